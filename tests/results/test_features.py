"""Features of curves, against dense grids and plain draws."""

import re
from functools import cache

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.core.inference.extremes import FEATURES, Grid
from geofpca.results import features

SIZE = {"n_basis": 5, "n_components": 2, "domain": (0, 1)}
WINDOW, TIME = (0.1, 0.8), np.linspace(0.1, 0.8, 701)
LINEAR = ["average", "area", "change"]


def dense(curves, time=TIME):
    """With the features along the last axis, as the time was."""
    slopes, area = np.gradient(curves, time, axis=-1, edge_order=2), simpson(curves, x=time)
    found = [area / np.ptp(time), area, curves[..., -1] - curves[..., 0]]
    for own in (curves, slopes):
        found += [own.max(-1), time[own.argmax(-1)], own.min(-1), time[own.argmin(-1)]]
    return np.stack(found, -1)


@cache
def fit_of(kind):
    if kind == "effects":
        return geofpca.fit(helpers.with_covariates(n=60), **SIZE, **helpers.EFFECTS)
    if kind == "outcomes":
        data = LongitudinalData.from_frame(helpers.two_outcomes(n=50), outcome="outcome")
        return geofpca.fit(data, **SIZE)
    if kind in ("rated", "poisson"):
        frame, reading, family = helpers.of_family(kind)
        return geofpca.fit(LongitudinalData.from_frame(frame, **reading), **SIZE | family)
    frame = helpers.table(n=50, visits=(4, 8))
    options = {
        "plain": {},
        "smoothed": {"mean": "local_linear"},
        "known": {"mean": lambda t: 2 * np.sin(3 * t)},
        "warped": {"knots": "visits", "noise": ["serial", "heavy"]},
        "shrunk": {"shrinkage": 10},
        "log": {"transform": "log"},
    }[kind]
    frame = frame.assign(value=np.exp(frame.value)) if kind == "log" else frame
    return geofpca.fit(LongitudinalData.from_frame(frame), **SIZE | options)


@given(speed=st.floats(1, 6), phase=st.floats(0, 7), power=st.floats(1, 1.5))
def test_a_coarse_uneven_grid_gives_what_a_fine_one_does(speed, phase, power):
    def curve(t):
        return np.sin(speed * t + phase) + 0.3 * t * t

    grid, fine = Grid(np.linspace(0, 1, 61) ** power), np.linspace(0, 1, 20_001)
    slopes = speed * np.cos(speed * grid.times + phase) + 0.6 * grid.times
    found = grid.features(curve(grid.times)[:, None], slopes[:, None])[:, 0]
    expected = dense(curve(fine), fine)
    values = [k for k, name in enumerate(FEATURES) if not name.endswith("_time")]
    assert_allclose(found[values], expected[values], atol=1e-3 * speed**2)
    # Near ties make the times themselves unstable, so the curve there is compared.
    assert_allclose(curve(found[[4, 6]]), expected[[3, 5]], atol=1e-4)


@pytest.mark.parametrize(
    "kind", ["plain", "smoothed", "known", "warped", "shrunk", "effects", "outcomes", "poisson"]
)
def test_areas_and_changes_equal_a_dense_computation(kind):
    fit = fit_of(kind)
    found = fit.features(between=WINDOW)
    assert found.feature.values.tolist() == list(FEATURES)
    expected = dense(fit.predict(time=TIME).estimate.values)
    assert_allclose(found.estimate.sel(feature=LINEAR), expected[..., :3], rtol=1e-7, atol=1e-7)
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()
    # A window of next to no length has the curve's own band.
    point, band = fit.features(between=(0.4, 0.4001)), fit.predict(time=0.40005).squeeze("time")
    for end in ("lower", "upper") if kind != "warped" else ():
        assert_allclose(point[end].sel(feature="average"), band[end], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("kind", "response"), [("plain", False), ("log", True), ("rated", True)])
def test_extremes_equal_those_of_many_plain_draws(kind, response, monkeypatch):
    monkeypatch.setattr(features, "_TOWARDS_PINNED", 0)
    fit, rng = fit_of(kind), np.random.default_rng(0)
    span, assumed = (
        features.window(fit._model, WINDOW),
        features.Assumed.of(fit._model, TIME[:1], None),
    )
    options = {"level": 0.9, "response": response, "seed": 0, "bounded": False}
    one = fit.data._slice(0, 1)
    found = features.of_subjects(fit._model, None, one, span=span, assumed=assumed, **options)
    mean, covariance = (own[..., 0] for own in fit._model.standard_scores(one))
    scores = rng.multivariate_normal(mean, covariance, 8000) * fit.eigenvalues.values**0.5
    curves = fit.mean(TIME).values + scores @ fit.eigenfunctions(TIME).values
    drawn = dense(fit._model.response.of(curves) if response else curves)
    for own, share in zip(found, (0.5, 0.05, 0.95), strict=False):
        assert ((drawn < own[0] - 0.002).mean(0) < share + 0.04).all()
        assert ((drawn < own[0] + 0.002).mean(0) > share - 0.04).all()
    assert_allclose(found[3][0, 4::2], np.isin(drawn[:, 4::2], TIME[[0, -1]]).mean(0), atol=0.06)


def test_the_steepest_slopes_bounds_lean_towards_the_slope_at_one_time(monkeypatch):
    fit, found = fit_of("shrunk"), []
    for share in (0, 1):
        monkeypatch.setattr(features, "_TOWARDS_PINNED", share)
        found.append(fit.features(between=WINDOW).isel(subject=0))
    free, pinned = (own.sel(feature="steepest_rise") for own in found)
    time = found[0].estimate.sel(feature="steepest_rise_time").item()
    band = fit.predict(time=time, derivative=1).isel(subject=0, time=0)
    assert pinned.lower == pytest.approx(band.lower.item(), abs=0.4 * band.sd.item())
    assert pinned.lower < free.lower
    assert pinned.upper == free.upper


def test_a_peak_is_no_lower_than_the_expected_curves_and_an_edge_is_said():
    fit = fit_of("plain")
    found = fit.features(between=WINDOW)
    excess = found.estimate.sel(feature="peak") - fit.predict(time=TIME).estimate.max("time")
    assert excess.min() > -1e-6
    assert excess.mean() > 0
    assert found.at_edge.sel(feature=LINEAR).isnull().all()
    assert found.at_edge.sel(feature="peak_time").median() < 0.1
    early = fit.features(between=(None, 0.2)).sel(feature="peak_time")
    assert early.at_edge.median() > 0.9
    assert early.estimate.median() == pytest.approx(0.2)


def test_a_level_curve_has_no_extreme_inside():
    fit = geofpca.fit(helpers.sample(n=40), mean=0, **SIZE)
    assert (fit.mean_features().at_edge.dropna("feature") == 1).all()


def test_a_subject_gets_the_same_alone_saved_or_on_dask(tmp_path):
    fit = fit_of("plain")
    found, frame = fit.features(), fit.data.to_frame()
    fit.save(tmp_path / "fit.nc", include_data=False)
    alone = geofpca.load(tmp_path / "fit.nc").features(
        LongitudinalData.from_frame(frame[frame.subject == 7])
    )
    xr.testing.assert_allclose(alone, found.sel(subject=[7]), rtol=0, atol=1e-10)
    assert not found.equals(fit.features(seed=1))
    dd = pytest.importorskip("dask.dataframe")
    lazy = fit.features(geofpca.DistributedData.from_dask(dd.from_pandas(frame, npartitions=3)))
    assert lazy.estimate.chunks
    assert_allclose(lazy.upper.sortby("subject"), found.upper, rtol=0, atol=1e-10)


def test_the_means_features_and_their_difference():
    fit, kinds = fit_of("effects"), [{"group": group, "age": 60} for group in "ba"]
    each = [dense(fit.mean(TIME, covariates=kind).values) for kind in kinds]
    found = fit.mean_features(WINDOW, covariates=kinds[0])
    assert_allclose(found.estimate, each[0], atol=2e-3)
    difference = fit.mean_features(WINDOW, covariates=kinds[0], versus={"group": "a"})
    assert re.match(r"group = b.* minus group = a.* between their peaks", difference.difference)
    assert "of the difference, group = b" in difference.estimate.long_name
    assert "difference" not in fit.mean_features(WINDOW, covariates=kinds[0]).attrs
    assert_allclose(difference.estimate, each[0] - each[1], atol=3e-3)
    # Group b adds t.
    assert difference.lower.sel(feature="change") < 0.7 < difference.upper.sel(feature="change")
    point = fit.mean_features((0.4, 0.4001), covariates={"group": "b"}, versus={"group": "a"})
    effect = fit.intervals(time=0.40005).effects.sel(term="group[b]").squeeze()
    # The peak's bounds come from 4,096 draws, whose standard error is 1% of the interval's width.
    for name, tolerance in (("average", 1e-5), ("peak", 0.02 * np.ptp(effect.values))):
        own = point.sel(feature=name)
        assert_allclose([own.lower, own.upper], effect, atol=tolerance)


def test_a_window_beyond_one_outcome_gives_nan_for_it():
    frame = helpers.two_outcomes(n=50).query("outcome == 'a' or time < 0.6")
    fit = geofpca.fit(
        LongitudinalData.from_frame(frame, outcome="outcome"), n_basis=3, n_components=2
    )
    for found in (fit.features(between=WINDOW), fit.mean_features(WINDOW)):
        assert found.estimate.sel(outcome="b").isnull().all()
        assert found.estimate.sel(outcome="a").notnull().all()
    assert fit.features().estimate.notnull().all()


def test_dates_come_back_as_dates():
    frame = helpers.table(n=40, visits=(4, 8))
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(365 * frame.time, "D")
    fit = geofpca.fit(LongitudinalData.from_frame(frame), n_basis=4, n_components=2)
    found = fit.mean_features(("2020-02-01", "2020-12-01"))
    assert pd.Timestamp(found.estimate_date.sel(feature="peak_time").item()).month in (6, 7)
    assert found.estimate_date.sel(feature="peak").isnull()
    assert found.estimate[1] / found.estimate[0] == pytest.approx(304)


def test_a_visit_covariate_is_held_and_shown():
    data = LongitudinalData.from_frame(helpers.with_doses(n=40), visit_covariates=["dose"])
    fit = geofpca.fit(data, constant_effects="dose", **SIZE)
    low, high = (fit.features(between=WINDOW, covariates={"dose": own}) for own in (0, 1))
    assert_allclose((high - low).estimate.sel(feature="average"), fit.effects([0]).item())
    assert_allclose(
        fit.features(between=WINDOW).assumed_dose, fit.predict(time=0.1).assumed_dose[:, 0]
    )


@pytest.mark.parametrize(
    ("between", "message"),
    [
        (0.5, "must be .start, end."),
        ((0.5, 0.5), "span some time"),
        ((0.6, 0.5), "after end"),
        ((0, 2), "outside the domain"),
    ],
)
def test_a_bad_window_is_named(between, message):
    with pytest.raises(DataError, match=message):
        fit_of("plain").features(between=between)


def test_the_slopes_of_random_walks_are_those_that_their_visits_can_show():
    rng, time = np.random.default_rng(0), np.linspace(0, 4, 201)
    walks = rng.normal(0, 0.02**0.5, (200, 201)).cumsum(1)
    values = walks[:, ::50] + 0.2 * rng.normal(size=(200, 5))
    data = LongitudinalData.from_lists([time[::50]] * 200, values)
    found = geofpca.fit(data, n_basis=20, shrinkage=10).features()
    assert found.slope_span == pytest.approx(0.8)
    rise, truth = found.sel(feature="steepest_rise"), (walks[:, 40:] - walks[:, :-40]).max(1) / 0.8
    assert ((rise.lower < truth) & (truth < rise.upper)).mean() > 0.85
    assert fit_of("effects").features().slope_span == 0


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_extremes_in_the_datas_units_are_those_of_the_curve_and_never_pass_zero():
    frame = helpers.table()
    data = geofpca.LongitudinalData.from_frame(frame.assign(value=frame.value.clip(0) ** 2))
    fit = geofpca.fit(data, transform="sqrt", n_basis=4, n_components=2)
    latent, own = (fit.features(response=given).estimate for given in (False, True))
    levels = {"feature": ["peak", "trough"]}
    assert (latent.sel(levels) < 0).any()
    assert_allclose(own.sel(levels), latent.sel(levels).clip(0) ** 2, rtol=1e-3, atol=1e-4)
    assert fit.features(response=True).lower.sel(levels).min() >= 0
