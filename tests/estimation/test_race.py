"""The automatic search of large data, on samples of the subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import LongitudinalData
from geofpca.estimation.prepared.survey import Survey
from geofpca.estimation.search import subsamples


@pytest.fixture(scope="module")
def frame():
    return geofpca.simulate(n_subjects=4000, mean=10, seed=0).data.to_frame()


@pytest.fixture(scope="module")
def fit(frame):
    return geofpca.fit(LongitudinalData.from_frame(frame))


def test_the_winner_is_fitted_to_everyone(fit):
    named = geofpca.fit(fit.data, n_basis=5, n_components=3)
    assert fit.cv_score == pytest.approx(named.cv_score, abs=1e-3)
    assert_allclose(fit.covariance(), named.covariance(), atol=1e-4)
    losers = fit.selection.to_dataframe().query("not selected")
    assert losers.reason.str.contains("on a sample of").all()
    smaller = geofpca.fit(fit.data, n_basis=5, n_components=2).cv_score - fit.cv_score
    assert losers.cv_score[5, 2] - fit.cv_score == pytest.approx(smaller, rel=0.2)


def test_order_labels_units_and_workers_change_nothing(frame, fit):
    other = frame.assign(subject=-frame.subject, time=12 * frame.time, value=5 + 3 * frame.value)
    again = geofpca.fit(LongitudinalData.from_frame(other.sample(frac=1, random_state=0)), n_jobs=2)
    assert list(again.selection.reason.values) == list(fit.selection.reason.values)
    gaps = (own.selection.cv_score - own.cv_score for own in (fit, again))
    assert_allclose(*gaps, atol=1e-3)


def test_a_weak_component_wins_on_the_larger_sample(monkeypatch):
    monkeypatch.setattr(subsamples, "_SAMPLES", ((300, 50), (20_000, 1000)))
    data = geofpca.simulate(n_subjects=3000, eigenvalues=[1, 0.5, 0.01], seed=0).data
    assert geofpca.fit(data).n_components == 3
    monkeypatch.setattr(subsamples, "_SAMPLES", subsamples._SAMPLES[:1])
    assert geofpca.fit(data).n_components == 2


@pytest.mark.slow
def test_a_typo_outside_the_sample_is_still_met(frame, fit):
    typo = frame.assign(value=frame.value.mask(frame.index == 7, 100 * frame.value))
    with pytest.warns(geofpca.FitWarning, match="1 visit may be mistyped"):
        wrong = geofpca.fit(LongitudinalData.from_frame(typo))
    assert wrong.noise == ("heavy",)
    assert_allclose(wrong.eigenvalues, fit.eigenvalues, rtol=0.02)


def test_a_rare_category_is_in_the_sample(frame):
    sites = frame.assign(
        site=np.where(frame.subject < 2, "a", np.where(frame.subject % 2, "b", "c"))
    )
    data = LongitudinalData.from_frame(sites, covariates=["site"])
    fit = geofpca.fit(data, constant_effects="site")
    assert (fit.n_basis, fit.n_components) == (5, 3)
    assert not fit.selection.reason.str.contains("not identified").all()


def test_subjects_with_the_same_rows_are_drawn_one_by_one():
    values = np.random.default_rng(0).random(6000) < 0.1
    data = LongitudinalData.from_arrays(np.arange(6000) // 2, np.arange(6000) % 2, values)
    drawn = Survey.of(data, data._parts()).lots(data) < 0.2
    assert drawn.mean() == pytest.approx(0.2, abs=0.01)
    assert values.reshape(-1, 2)[drawn].mean() == pytest.approx(values.mean(), abs=0.01)
