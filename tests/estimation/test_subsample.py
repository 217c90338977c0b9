"""The automatic search of large data, on a sample of the subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import LongitudinalData
from geofpca.estimation.prepared.survey import Survey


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


@pytest.mark.parametrize("typo", [100, -10])
def test_one_typo_among_many_subjects_is_harmless(frame, fit, typo):
    wrong = frame.assign(value=frame.value.mask(frame.index == 7, typo * frame.value))
    with pytest.warns(geofpca.FitWarning, match="1 visit may be mistyped"):
        other = geofpca.fit(LongitudinalData.from_frame(wrong))
    assert other.noise == ("heavy",)
    assert_allclose(other.eigenvalues, fit.eigenvalues, rtol=0.02)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_one_far_visit_among_many_subjects_is_harmless(frame, fit):
    far = LongitudinalData.from_frame(frame.assign(time=frame.time.mask(frame.index == 7, 10)))
    times, few = np.linspace(0.05, 0.95, 10), LongitudinalData.from_frame(frame[100:400])
    ours, theirs = (each.predict(few, times).estimate for each in (geofpca.fit(far), fit))
    assert np.sqrt(((ours - theirs) ** 2).mean()) < 0.1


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
