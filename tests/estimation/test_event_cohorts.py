"""Cohorts as real ones are: with ties, a closing day, rare causes, screening and late entry."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from followed import trial, wrap
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, DataWarning, FitWarning, LongitudinalData
from geofpca.core.inference.survival import accuracy

SIZE = {"n_basis": 2, "n_components": 2, "mean_n_basis": 5}
KINDS = {
    "closing day": {},
    "rare cause": {"rare": 0.02},
    "at visits": {"dated": "next", "rare": 0.02},
    "midway": {"dated": "midway"},
    "screening": {"screening": True},
    "age scale": {"age_scale": True, "rare": 0.05},
}


def built(frame):
    return wrap(frame, entry="entry" if frame.entry.any() else None)


def log_ratio(fit):
    return np.log(fit.hazard_ratios().estimate.values.flat[0])


@pytest.fixture(scope="module", params=[*enumerate(KINDS)], ids=KINDS)
def fitted(request):
    """A table, its fit, and a landmark."""
    seed, kind = request.param
    frame = trial(seed, **KINDS[kind])
    return frame, geofpca.fit(built(frame), **SIZE), 63 if frame.entry.any() else 2


def test_risks_are_probabilities_that_rise_with_the_horizon(fitted):
    _, fit, landmark = fitted
    risks = fit.risk(landmark=landmark, horizon=[0.5, 1, 2, 3]).to_dataarray()
    total = risks.sel(variable="estimate")
    total = total.sum("cause") if "cause" in total.dims else total
    assert fit.converged
    assert 0 <= risks.min() <= risks.max() <= 1
    assert total.max() <= 1
    assert total.diff("horizon").min() >= 0


def test_no_risk_jumps_at_a_tied_time(fitted):
    _, fit, landmark = fitted
    risks = fit.risk(landmark=landmark, horizon=[1 - 1e-5, 1, 1 + 1e-5]).estimate
    assert np.abs(risks.diff("horizon")).max() < 1e-4


def test_renaming_subjects_moves_no_interval(fitted):
    frame, fit, landmark = fitted
    renamed = built(frame.assign(subject=frame.subject * 37 % 307))
    one, other = (fit.risk_accuracy(d, landmark=landmark, horizon=3) for d in (fit.data, renamed))
    xr.testing.assert_allclose(one, other)


def test_renaming_subjects_moves_no_bootstrap_interval():
    frame = trial(n=60)[["subject", "time", "value"]]
    one, other = (
        geofpca.fit(LongitudinalData.from_frame(own), n_basis=2, n_components=1).intervals(
            method="bootstrap", n_resamples=20, n_jobs=1
        )
        for own in (frame, frame.assign(subject=-frame.subject))
    )
    xr.testing.assert_allclose(one, other, atol=1e-4)


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 365.25])
def test_scores_do_not_jump_on_the_closing_day(unit):
    frame = trial()
    fit = geofpca.fit(wrap(frame.assign(time=frame.time * unit, end=frame.end * unit)), **SIZE)
    scores = fit.risk_accuracy(landmark=2 * unit, horizon=np.array([3 - 1e-4, 3]) * unit)
    assert np.abs(scores.to_dataarray().diff("horizon")).max(skipna=False) < 1e-3


def test_scores_with_ties_and_two_causes_are_those_of_rs_survival():
    """From tests/reference/accuracy.R."""
    i = np.arange(1, 201)
    end, cause, risk = 1.0 + 7 * i % 11 % 5, i * i % 7 % 3, 13 * i % 40 / 40
    found = [accuracy(risk, end, cause, k, by, np.ones(200)) for by in (3, 5) for k in (1, 2)]
    brier, auc = np.transpose(found)
    assert_allclose(brier, [0.3481445205, 0.3288924658, 0.3387811421, 0.3326450237], rtol=1e-9)
    assert_allclose(auc, [0.4679468842, 0.5009211171, 0.5011497971, 0.4987989990], rtol=1e-9)


def test_a_score_that_is_not_defined_says_why():
    fit = geofpca.fit(wrap(frame := trial()), **SIZE)
    shorter = wrap(frame.assign(end=frame.end.clip(upper=4), cause=frame.cause * (frame.end < 4)))
    with pytest.warns(DataWarning, match="Nobody is followed all the way from 2 to 5"):
        scores = fit.risk_accuracy(shorter, landmark=2, horizon=3)
    assert np.isnan(scores.brier)
    with pytest.warns(DataWarning, match="None or all of those at risk have the event"):
        scores = fit.risk_accuracy(wrap(frame[frame.cause == 0]), landmark=2, horizon=3)
    assert np.isnan(scores.auc)
    assert scores.brier > 0


@pytest.mark.parametrize(("landmark", "horizon"), [(5, 1), (5, 1e-12), (6, 1), (-1, 2)])
def test_a_period_beyond_the_domain_is_refused(landmark, horizon):
    fit = geofpca.fit(wrap(trial(n=100)), **SIZE)
    with pytest.raises(DataError, match=r"horizon|landmark"):
        fit.risk(landmark=landmark, horizon=horizon)


def test_a_rare_cause_leaves_the_other_its_baseline(tmp_path):
    frame = trial(n=600, rare=0.01)
    both, alone = (geofpca.fit(wrap(frame, no_event=k), **SIZE) for k in (0, [0, 2]))
    assert log_ratio(both) == pytest.approx(log_ratio(alone), abs=0.01)
    both.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(geofpca.load(tmp_path / "fit.nc").hazard_ratios(), both.hazard_ratios())


@pytest.mark.parametrize("dated", ["next", "midway"])
@pytest.mark.parametrize("options", [{}, SIZE | {"mean_n_basis": 20}], ids=["default", "flexible"])
def test_events_dated_in_heaps_give_nearly_the_fit_of_exact_dates(dated, options):
    heaped, exact = (geofpca.fit(wrap(trial(dated=d)), **options) for d in (dated, "exactly"))
    assert heaped.converged
    assert log_ratio(heaped) == pytest.approx(log_ratio(exact), abs=0.1)
    times = np.linspace(0, 4, 17)
    assert_allclose(heaped.mean(times), exact.mean(times), atol=0.15)
    assert "Event times" in repr(heaped)
    assert "Event times" not in repr(exact)


def test_a_screening_visit_adds_no_time_at_risk():
    frame = trial()
    early = pd.concat([frame[:1].assign(time=-1.0), frame])
    one, other = (geofpca.fit(wrap(own), **SIZE) for own in (frame, early))
    risks = [fit.risk(one.data, landmark=0, horizon=1).estimate.mean() for fit in (one, other)]
    assert float(risks[1]) == pytest.approx(float(risks[0]), rel=0.01)
    assert "At risk" in repr(other)


def test_event_times_in_a_smaller_unit_are_named():
    frame = trial()
    fit = geofpca.fit(wrap(frame), **SIZE)
    with pytest.warns(DataWarning, match="different units"):
        wrap(frame.assign(end=12 * frame.end))
    survivor = frame[frame.subject == frame.subject[frame.cause == 0].iloc[0]]
    with pytest.warns(DataWarning, match="the visits' unit of time"):
        fit.scores(wrap(survivor.assign(end=60)))


def test_advice_on_a_long_follow_up_counts_the_events_that_a_cut_drops():
    frame = trial().query("time < 3")
    frame = frame.assign(end=np.where(frame.end > 2, 2 + 6 * (frame.end - 2), frame.end))
    ends = frame[frame.cause > 0].groupby("subject").end.first()
    with pytest.warns(FitWarning, match=f"drop {(ends > 2).sum()} of {len(ends)} events") as said:
        geofpca.fit(wrap(frame), **SIZE)
    assert "between" not in str(said[0].message)


def test_a_grade_that_is_death_is_named():
    frame = trial(n=150)
    frame["value"] = np.digitize(frame.value, [0, 1])
    deaths = frame[frame.cause > 0].groupby("subject", as_index=False).last()
    frame = pd.concat([frame, deaths.assign(time=deaths.end, value=3)])
    with pytest.warns(FitWarning) as said:
        geofpca.fit(LongitudinalData.from_frame(frame), family="ordinal", n_basis=1, n_components=1)
    assert re.match("No visit follows a value of 3.*event=", str(said[0].message))


def test_a_ratio_says_which_scale_it_is_on():
    frame = trial(n=100)
    data = wrap(frame.assign(value=np.exp(frame.value), z=frame.subject % 2))
    ratios = geofpca.fit(data, transform="log", hazard_effects="z", **SIZE).hazard_ratios()
    assert ratios.per_unit_of.values.tolist() == ["log(value)", "z"]


def test_a_ratio_that_runs_off_stops_and_has_no_bounds():
    """All the events come to the subjects with the highest curves, in their order."""
    level, t = np.linspace(-1, 1, 40), np.linspace(0, 0.5, 5)
    y = np.random.default_rng(0).normal(level[:, None], 0.01, (40, 5))
    traits = {"subject": np.arange(40), "end": np.minimum(2 - level, 2), "cause": 1 * (level > 0)}
    frame = pd.DataFrame(traits | {"z": 0, "time": [t] * 40, "value": [*y]})
    data = wrap(frame.explode(["time", "value"]).astype(float), covariates=None)
    knots = np.arange(1.1, 1.95, 0.1)
    with pytest.warns(FitWarning) as said:
        fit = geofpca.fit(data, n_basis=1, n_components=1, mean_n_basis=1, hazard_knots=knots)
    assert fit.converged
    assert any("runs off" in str(own.message) for own in said)
    assert fit.hazard_ratios().to_dataarray().values[1:, 0].tolist() == [0, np.inf]
