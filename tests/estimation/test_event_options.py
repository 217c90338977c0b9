"""A joint fit beside each of the other options, and through each way in and out."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from followed import ROLES, SIZE, cohort, wrap
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, FitWarning, LongitudinalData, plot
from geofpca.cli import main
from geofpca.internal import Inside, fitted_incidence, incidence

LINES = SIZE | {"n_basis": 2, "mean_n_basis": 2, "hazard_knots": [1.5], "hazard_effects": "z"}
WHEN = {"landmark": 1, "horizon": 2}


def logs(fit):
    return np.log(fit.hazard_ratios())


def altered(kind):
    """Data with the same true curves, and the options that fit them."""
    frame, rng = cohort(n=300), np.random.default_rng(1)
    value = frame.value
    if kind == "censored":
        return wrap(frame.assign(value=value.clip(-0.3), low=value < -0.3), below="low"), {}
    if kind == "counts":
        counts = frame.assign(value=rng.poisson(5 * np.exp(value)))
        return wrap(counts), {"family": "negative_binomial"}
    if kind == "ratings":
        grades = np.digitize(value + rng.logistic(size=len(frame)), [-1, 0, 1, 2])
        return wrap(frame.assign(value=grades)), {"family": "ordinal"}
    if kind == "two outcomes":
        other = rng.normal(size=300)[frame.subject] + rng.normal(size=len(frame))
        return wrap(frame.assign(other=other), value=["value", "other"]), {"n_components": 3}
    if kind == "typo":
        return wrap(frame.assign(value=value.mask(frame.index == 5, 8))), {"noise": "heavy"}
    if kind == "logs":
        return wrap(frame.assign(value=np.exp(value))), {"transform": "log"}
    options = {"constant_effects": "z", "eigenvalue_effects": "z", "noise": "varying"}
    return wrap(frame), options


@pytest.mark.filterwarnings("ignore:1 visit may be mistyped")
@pytest.mark.parametrize(
    "kind", ["censored", "counts", "ratings", "two outcomes", "typo", "logs", "effects"]
)
def test_the_association_is_found_and_the_fit_is_saved_whole(kind, tmp_path):
    data, options = altered(kind)
    fit = geofpca.fit(data, **LINES | options)
    own = logs(fit).sel(term="value")
    assert 0 < own.lower < 1 < own.upper
    fit.save(tmp_path / "fit.nc")
    saved = geofpca.load(tmp_path / "fit.nc")
    assert repr(saved) == repr(fit)
    for ask in (
        lambda f: f.risk(**WHEN),
        lambda f: f.features(between=(0, 2)),
        lambda f: f.intervals(time=[1]),
        logs,
    ):
        xr.testing.assert_allclose(ask(saved), ask(fit))
    assert np.isfinite(fit.risk(**WHEN).to_dataarray()).all()


def test_a_weight_of_two_is_a_subject_twice():
    frame = cohort(n=80)
    twice = pd.concat([frame, frame[frame.subject < 30].eval("subject = subject + 100")])
    weighted = wrap(frame.assign(w=1 + (frame.subject < 30)), weights="w")
    one, other = (geofpca.fit(data, **LINES) for data in (wrap(twice), weighted))
    assert_allclose(logs(one).estimate, logs(other).estimate, atol=1e-3)


def test_dates_give_the_risks_of_numbers():
    frame, start = cohort(n=80), pd.Timestamp("2020-01-01")
    dated = frame.assign(**{k: start + pd.to_timedelta(frame[k], "D") for k in ("time", "end")})
    days = {"domain": ("2020-01-01", "2020-01-05"), "hazard_knots": ["2020-01-02T12:00"]}
    found = geofpca.fit(wrap(dated), **LINES | days).risk(landmark="2020-01-02", horizon="2 days")
    expected = geofpca.fit(wrap(frame), **LINES).risk(**WHEN)
    assert_allclose(found.to_dataarray(), expected.to_dataarray(), atol=1e-6)


def test_dask_gives_the_same_fit_and_lazy_risks():
    dd, frame = pytest.importorskip("dask.dataframe"), cohort(n=80)
    data = geofpca.DistributedData.from_dask(dd.from_pandas(frame, npartitions=3), **ROLES)
    found, expected = (geofpca.fit(own, **LINES).risk(**WHEN) for own in (data, wrap(frame)))
    assert found.chunks
    xr.testing.assert_allclose(found.compute().sortby("subject"), expected, atol=1e-5)


def test_the_default_corrects_the_mean_for_who_left():
    frame = cohort(n=400)
    frame["value"] += np.random.default_rng(0).normal(size=len(frame))
    joint = geofpca.fit(wrap(frame), hazard_effects="z", domain=(0, 4))
    alone = geofpca.fit(LongitudinalData.from_frame(frame), domain=(0, 4))
    # The truth is 0.7, and whoever lies above it leaves sooner.
    assert alone.mean(3.5) + 0.1 < joint.mean(3.5) < 0.7 + 0.1
    assert joint.prune(0.5).hazard_ratios().sizes == {"term": 2}


def test_the_fitted_incidence_follows_the_observed_with_two_causes_and_late_entry():
    data = wrap(cohort(n=1500, causes=2, late=True), entry="entry")
    model, cuts = Inside(geofpca.fit(data, **LINES)).model, np.linspace(0, 1, 21)
    entry, end, cause = model.scaling.events.ends(data, model.scaling.domain)
    for k, fitted in enumerate(fitted_incidence(model, data, cuts)):
        _, lower, upper = incidence(end, cause, k + 1, np.ones(len(end)), cuts, entry)
        assert ((lower - 1e-9 <= fitted) & (fitted <= upper)).all()
        assert (upper - lower).max() < 0.2


def test_incidence_without_censoring_is_a_share():
    rng = np.random.default_rng(0)
    end, cause, at = rng.random(50).round(1), rng.integers(1, 3, 50), np.array([0.05, 0.3, 1])
    expected = ((end <= at[:, None]) & (cause == 2)).mean(1)
    assert_allclose(incidence(end, cause, 2, np.ones(50), at)[0], expected)


def test_late_entry_that_was_not_given_is_named():
    frame = cohort(n=200, late=True).query("entry > 0.8 or subject < 20")
    with pytest.warns(FitWarning, match="lies before first visits.*entry="):
        geofpca.fit(wrap(frame), **LINES)
    assert not geofpca.fit(wrap(frame, entry="entry"), **LINES).warnings


def test_a_category_with_no_event_is_named():
    frame = cohort(n=100)
    frame["z"] = np.where((frame.cause == 0) & (frame.subject % 2 == 0), "spared", "other")
    with pytest.warns(FitWarning, match=r"'z\[spared\]' runs off to zero"):
        geofpca.fit(wrap(frame), **LINES)


def test_few_events_are_named():
    with pytest.warns(FitWarning, match="events for 2 hazard ratios"):
        geofpca.fit(wrap(cohort(n=14)), **LINES | {"hazard_knots": None, "n_components": 1})


def test_the_plots_draw_what_the_fit_gives():
    fit = geofpca.fit(wrap(cohort()), **LINES)
    right = plot.risk(fit, 3, **WHEN).figure.axes[1]
    assert right.lines[0].get_ydata()[-1] == pytest.approx(
        1 - fit.risk(**WHEN).estimate.sel(subject=3).item(), abs=1e-4
    )
    fitted, observed = (line.get_ydata() for line in plot.survival(fit).lines)
    assert fitted[0] == 1
    assert fitted[-1] == pytest.approx(observed[-1], abs=0.1)
    assert "optimistic" in plot.calibration(fit, **WHEN).get_title("right")
    assert not plot.calibration(fit, data=wrap(cohort(1)), **WHEN).get_title("right")
    plt.close("all")
    with pytest.raises(DataError, match="one landmark"):
        plot.calibration(fit, landmark=[1, 2], horizon=1)


def test_the_command_line_gives_a_new_patients_risk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (frame := cohort(causes=2)).to_csv("old.csv", index=False)
    (new := cohort(1, 5).query("time <= 1")[["subject", "time", "value", "z"]]).to_csv("new.csv")
    fitting = "fit old.csv --event cause --event-time end --hazard-effects z --n-basis 2 --out a"
    assert main([*fitting.split(), "--landmark", "1"]) == 1
    assert "--landmark and --horizon together" in capsys.readouterr().err
    assert main(fitting.split()) == 0
    fit, report = geofpca.load("a/fit.nc"), (tmp_path / "a/report.html").read_text("utf-8")
    assert (
        f"{(frame.groupby('subject').cause.first() == 2).sum()} had the event cause = 2" in report
    )
    assert "These are optimistic" in report
    ratios = pd.read_csv("a/hazard_ratios.csv")
    assert_allclose(ratios.estimate, fit.hazard_ratios().estimate.values.ravel())
    for file, more in (("new.csv", ""), ("old.csv", "--event cause --event-time end --overwrite")):
        assert main(f"predict a/fit.nc {file} --landmark 1 --horizon 2 --out b {more}".split()) == 0
        data = fit.data if more else LongitudinalData.from_frame(new, covariates=["z"])
        expected = fit.risk(data, **WHEN).estimate.values.ravel()
        assert_allclose(pd.read_csv("b/risks.csv").estimate, expected)
    assert pd.read_csv("b/risk_accuracy.csv").optimistic.all()
