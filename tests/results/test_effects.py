"""The mean of a chosen kind of subject, and the joint tests of effects."""

import warnings

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import geofpca
from geofpca import DataError, LongitudinalData, plot

SIZE = {"n_basis": 3, "n_components": 2}
TIME = [0.7, 0.1, 0.4]


@pytest.fixture(scope="module")
def fit():
    return geofpca.fit(helpers.with_covariates(), **SIZE, **helpers.EFFECTS)


def test_a_kinds_mean_adds_its_effects(fit):
    effects, years = fit.effects(TIME), 60 - fit.reference["age"]
    curve = fit.mean(TIME, covariates={"group": "b", "age": 60})
    assert_allclose(
        curve, fit.mean(TIME) + effects.sel(term="group[b]") + years * effects.sel(term="age")
    )
    assert "lower" not in fit.mean(TIME).coords
    bounds = fit.intervals(0.8, TIME, covariates={"group": "b"}).mean_function
    curve = fit.mean(TIME, covariates={"group": "b"}, level=0.8)
    assert_allclose(np.transpose([curve.lower, curve.upper]), bounds)
    slope = fit.mean([0.5], covariates={"group": "b"}, derivative=1)
    assert_allclose(
        slope, np.diff(fit.mean([0.5 - 1e-5, 0.5 + 1e-5], covariates={"group": "b"})) / 2e-5
    )
    assert slope.lower < slope < slope.upper


def test_its_band_is_that_of_a_fit_with_it_as_the_reference():
    frame = helpers.with_covariates().to_frame()
    turned = frame.assign(group=frame.group.cat.reorder_categories(["c", "a", "b"]))
    options = SIZE | {"varying_effects": "group", "mean_n_basis": 5, "mean_penalty": 0}
    one, other = (
        geofpca.fit(LongitudinalData.from_frame(f, covariates=["group"]), **options)
        for f in (frame, turned)
    )
    curve = one.mean(TIME, covariates={"group": "c"})
    assert_allclose(curve, other.mean(TIME), atol=1e-5)
    assert_allclose(
        np.transpose([curve.lower, curve.upper]),
        other.intervals(time=TIME).mean_function,
        atol=1e-5,
    )
    xr.testing.assert_allclose(one.effect_tests(), other.effect_tests(), rtol=1e-4)


def test_the_test_is_a_dense_score_test():
    frame = helpers.with_covariates().to_frame()
    data = LongitudinalData.from_frame(frame, covariates=["group", "age"])
    fit = geofpca.fit(data, varying_effects="group", constant_effects="age", mean_n_basis=2, **SIZE)
    line = np.column_stack([np.ones(len(frame)), frame.time])
    rest = np.column_stack([line, frame.age])
    tested = np.hstack([line * (frame.group == level).to_numpy()[:, None] for level in "bc"])
    same = frame.subject.to_numpy() == frame.subject.to_numpy()[:, None]
    K = np.linalg.inv(
        same * fit.covariance(frame.time).values + fit.noise_variance * np.eye(len(frame))
    )
    away = np.eye(len(frame)) - rest @ np.linalg.solve(rest.T @ K @ rest, rest.T @ K)
    scores = np.add.reduceat(
        away @ tested * (K @ away @ frame.value.to_numpy())[:, None], data.offsets[:-1]
    )
    share = scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)) / data.n_subjects
    found = fit.effect_tests().sel(effect="group")
    assert (found.df, found.residual_df) == (4, 144)
    assert found.p_value.item() == pytest.approx(stats.beta.sf(share, 2, 72), rel=1e-6)


def test_true_effects_are_found(fit):
    assert list(fit.effect_tests().effect) == ["group", "age", "age on eigenvalues"]
    assert (fit.effect_tests().p_value[:2] < 0.001).all()
    smaller = geofpca.fit(fit.data, **SIZE, **helpers.EFFECTS | {"eigenvalue_effects": ()})
    ratio = 2 * (fit.log_likelihood - smaller.log_likelihood)
    assert 2 * fit.effect_tests().statistic[2] == pytest.approx(ratio, rel=0.3)


@pytest.mark.slow
def test_null_effects_are_uniform():
    p_values = []
    for seed in range(60):
        frame = helpers.table(seed, n=30).assign(arm=lambda f: f.subject % 2)
        data = LongitudinalData.from_frame(frame, covariates=["arm"])
        p_values.append(
            geofpca.fit(data, varying_effects="arm", **SIZE).effect_tests().p_value.item()
        )
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def levels(seed, n, kinds=2, **roles):
    """Four visits of subjects whose levels have heavy tails, whatever their arm."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), 4)
    value = rng.standard_t(4, n)[subject] + 0.3 * rng.normal(size=4 * n)
    arm = (subject % kinds).astype(str)
    return LongitudinalData.from_arrays(
        subject, rng.random(4 * n), value, covariates={"arm": arm}, **roles
    )


LEVEL = {"n_basis": 1, "n_components": 1, "mean": 0, "eigenvalue_effects": "arm"}


def test_on_one_eigenvalue_it_is_levenes_test_of_the_subjects_averages():
    data = levels(0, 90, kinds=3)
    squares = data.values.reshape(-1, 4).mean(1) ** 2
    expected = stats.f_oneway(*squares.reshape(-1, 3).T)
    found = geofpca.fit(data, **LEVEL).effect_tests().squeeze()
    assert (found.df, found.residual_df) == (2, 87)
    assert_allclose([found.statistic, found.p_value], expected, rtol=1e-4)


@pytest.mark.slow
def test_heavy_tailed_scores_keep_the_size_and_intervals_own_up():
    p_values, contradicted = [], 0
    for seed in range(150):
        fit = geofpca.fit(levels(seed, 60), **LEVEL)
        p_values.append(fit.effect_tests().p_value.item())
        with warnings.catch_warnings(record=True, action="always") as caught:
            bounds = fit.intervals(time=[])
        contradicts = bool(bounds.eigenvalue_effects.prod() > 0 and p_values[-1] > 0.05)
        assert len(caught) == ("Go by the test" in bounds.attrs["warnings"]) == contradicts
        contradicted += contradicts
    assert contradicted
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.99, 150, 0.05)


@pytest.mark.slow
def test_weights_that_follow_the_covariate_keep_the_size():
    weights = np.repeat(np.resize([1, 6], 100), 4)
    fits = (geofpca.fit(levels(seed, 100, weights=weights), **LEVEL) for seed in range(150))
    rejected = sum(fit.effect_tests().p_value.item() < 0.05 for fit in fits)
    assert rejected <= stats.binom.ppf(0.99, 150, 0.05)


@pytest.mark.parametrize("kind", ["poisson", "censored", "outcomes", "heavy"])
def test_an_effect_on_the_eigenvalues_is_told_from_none_in_every_model(kind):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(240), 6)
    arm, site = subject % 2, subject // 2 % 3
    latent = rng.normal(size=240)[subject] * (0.4 + 0.6 * arm)
    value = latent + 0.3 * rng.normal(size=len(subject))
    frame = pd.DataFrame({"subject": subject, "time": rng.random(len(subject)), "value": value})
    frame = frame.assign(arm=arm, site=site.astype(str), weight=1 + subject % 5)
    columns, reading, options = {
        "poisson": ({"value": rng.poisson(np.exp(1 + latent))}, {}, {"family": "poisson"}),
        "censored": ({"value": value.clip(-1), "c": -1 * (value < -1)}, {"censored": "c"}, {}),
        "outcomes": ({"of": np.resize(["a", "b"], len(value))}, {"outcome": "of"}, {}),
        "heavy": ({}, {}, {"noise": "heavy"}),
    }[kind]
    data = LongitudinalData.from_frame(
        frame.assign(**columns), covariates=["arm", "site"], weights="weight", **reading
    )
    options |= {"n_basis": 1, "n_components": 1, "eigenvalue_effects": ["arm", "site"]}
    found = geofpca.fit(data, **options).effect_tests()
    assert list(found.df) == [1, 2]
    assert found.p_value[0] < 1e-4 < 0.01 < found.p_value[1]


def test_three_visit_times_leave_three_degrees_of_freedom():
    frame = helpers.table(n=80, visits=(3, 3), times=lambda _, count: np.arange(count) % 3 / 2)
    data = LongitudinalData.from_frame(frame.assign(arm=frame.subject % 2), covariates=["arm"])
    fit = geofpca.fit(data, varying_effects="arm", n_basis=2, n_components=2)
    assert fit.effect_tests().df == 3


def test_each_outcome_has_its_own_test_and_band():
    frame = helpers.two_outcomes()
    for role, shape in (("constant_effects", 1), ("varying_effects", frame.time)):
        own = frame.assign(value=frame.value + (frame.outcome == "b") * frame.age * shape)
        data = LongitudinalData.from_frame(own, outcome="outcome", covariates=["age"])
        fit = geofpca.fit(data, **SIZE, **{role: "age"})
        p_values = fit.effect_tests().p_value
        assert p_values.sel(effect="age on b") < 1e-3 < p_values.sel(effect="age on a")
    assert fit.mean(TIME, covariates={"age": 60}).lower.dims == ("outcome", "time")


def test_probabilities_have_bands_and_tests():
    frame, _, options = helpers.of_family("binary")
    frame["arm"] = np.where(frame.groupby("subject").value.transform("mean") > 0.6, "high", "low")
    data = LongitudinalData.from_frame(frame, covariates=["arm"])
    with pytest.warns(geofpca.FitWarning):
        fit = geofpca.fit(data, constant_effects="arm", n_basis=1, n_components=1, **options)
    curve = fit.mean(covariates={"arm": "low"}, response=True)
    assert (
        (curve.lower > 0) & (curve.lower < curve) & (curve < curve.upper) & (curve.upper < 1)
    ).all()
    assert fit.effect_tests().p_value < 1e-10


def test_they_survive_saving_without_the_data(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    geofpca.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    loaded = geofpca.load(tmp_path / "again.nc")
    xr.testing.assert_identical(loaded.effect_tests(), fit.effect_tests())
    xr.testing.assert_identical(*(f.mean(covariates={"group": "c"}) for f in (loaded, fit)))
    assert [line.get_label() for line in plot.effect(loaded, "group").lines] == ["a", "b", "c"]


def test_what_is_no_kind_of_subject_is_named(fit, cd4_fit):
    assert cd4_fit.effect_tests().sizes == {"effect": 0}
    for cause, call in {
        "This fit has none": lambda: cd4_fit.mean(covariates={"age": 30}),
        "knows only 'a', 'b', 'c'": lambda: fit.mean(covariates={"group": "d"}),
        "was a number": lambda: fit.mean(covariates={"age": "old"}),
        "Give one value": lambda: fit.mean(covariates={"age": [40, 60]}),
        "must be a dictionary": lambda: fit.mean(covariates="b"),
        "no effect on the mean": lambda: plot.effect(fit, "sex"),
    }.items():
        with pytest.raises(DataError, match=cause):
            call()
