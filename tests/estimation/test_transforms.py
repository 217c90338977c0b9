"""Transforms of continuous values, against the same fit of values transformed by hand."""

import warnings

import helpers
import numpy as np
import pandas as pd
import pytest
from advice import advice
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import geofpca
from geofpca import DataError, FitWarning, LongitudinalData
from geofpca.estimation.prepared.transform import Transform

NORMAL = helpers.table(n=80, visits=(3, 8))
SKEWED = NORMAL.assign(value=np.exp(NORMAL.value))
SIZE = {"n_basis": 4, "n_components": 2, "domain": (0, 1)}


def fit_of(frame, reading=None, **options):
    return geofpca.fit(LongitudinalData.from_frame(frame, **reading or {}), **options)


@given(
    name=st.sampled_from(["log", "log1p", "sqrt", "logit", -1.0, 0.25, 2.0]),
    y=st.floats(0.01, 0.99),
)
def test_the_inverse_and_the_slope(name, y):
    own = Transform(name, 0.01, 1.0)
    assert own.inverse(own(y)) == pytest.approx(y)
    slope = (own(y + 1e-7) - own(y - 1e-7)) / 2e-7
    assert own.log_slope(np.array(y)) == pytest.approx(np.log(slope), abs=1e-5)
    assert (np.diff(own.inverse(np.linspace(-1e3, 1e3, 21))) >= 0).all()


@pytest.mark.parametrize(
    "options",
    [SIZE, SIZE | {"noise": ["varying", "serial", "heavy"]}, SIZE | {"mean": "local_linear"}, {}],
    ids=["plain", "noise", "smoother", "default"],
)
def test_log_is_the_fit_of_logs_with_the_jacobian(options):
    fit = fit_of(SKEWED, transform="log", **options)
    by_hand = fit_of(SKEWED.assign(value=np.log(SKEWED.value)), **options)
    assert fit.transform == "log"
    assert fit.data.to_frame().equals(LongitudinalData.from_frame(SKEWED).to_frame())
    assert fit.predict().equals(by_hand.predict())
    assert fit.log_likelihood == pytest.approx(by_hand.log_likelihood - NORMAL.value.sum())
    assert fit.cv_score == pytest.approx(by_hand.cv_score + 2 * NORMAL.value.sum())
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)
    assert fit.cross_validation.cv_score.sum() == pytest.approx(fit.cv_score)
    back, plain = fit.predict(response=True, noise=True), by_hand.predict(noise=True)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(back[name], np.exp(plain[name]))


def test_limits_are_transformed_and_have_no_jacobian_and_weights_count():
    frame = SKEWED.assign(
        value=SKEWED.value.clip(1), low=SKEWED.value < 1, w=1 + SKEWED.subject % 3
    )
    reading = {"below": "low", "weights": "w"}
    fit = fit_of(frame, reading, transform="log", **SIZE)
    frame["value"] = np.log(frame.value)
    by_hand = fit_of(frame, reading, **SIZE)
    assert_allclose(fit.predict().upper, by_hand.predict().upper, atol=1e-6)
    jacobian = (frame.w / frame.w.mean() * frame.value)[~frame.low].sum()
    assert fit.log_likelihood == pytest.approx(by_hand.log_likelihood - jacobian)
    scaled = frame.assign(value=10 * np.exp(frame.value))
    other = fit_of(scaled, reading, transform="log", **SIZE)
    exact = (frame.w / frame.w.mean())[~frame.low].sum()
    assert other.log_likelihood == pytest.approx(fit.log_likelihood - exact * np.log(10))


def test_a_power_of_one_has_the_plain_likelihood_and_a_half_is_the_root():
    frame = NORMAL.assign(value=NORMAL.value + 20)
    scores = [fit_of(frame, transform=own, **SIZE).cv_score for own in (None, 1, "sqrt", 0.5)]
    assert_allclose(scores[::2], scores[1::2])


@pytest.mark.parametrize("name", ["log", "log1p", 0.25])
def test_population_mean_is_the_average_of_simulated_values(name):
    fit, rng = fit_of(SKEWED, transform=name, **SIZE), np.random.default_rng(0)
    sd = np.sqrt(fit.covariance([0.4]).item() + fit.noise_variance)
    z = rng.normal(fit.mean([0.4]).item(), sd, 10**6)
    values = {"log": np.exp(z), "log1p": np.expm1(z), 0.25: np.maximum(1 + z / 4, 0) ** 4}[name]
    assert fit.population_mean([0.4]).item() == pytest.approx(values.mean(), rel=0.01)
    assert fit.mean([0.4], response=True).item() == pytest.approx(np.median(values), rel=0.01)


def test_a_negative_power_has_a_median_but_no_average(tmp_path):
    frame = NORMAL.assign(value=1 / (9 - NORMAL.value), arm=NORMAL.subject % 2)
    fit = fit_of(frame, {"covariates": ["arm"]}, transform=-1, constant_effects="arm", **SIZE)
    assert_allclose(fit.mean(response=True), 1 / (1 - fit.mean()))
    fit.save(tmp_path / "fit.nc", include_data=False)
    for own in (fit, geofpca.load(tmp_path / "fit.nc")):
        with pytest.warns(FitWarning, match="no finite average"):
            assert own.population_mean().isnull().all()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (NORMAL.value, None),
        (NORMAL.value + 10, None),
        (SKEWED.value, "log"),
        ((NORMAL.value + 4) ** 2, "sqrt"),
        (stats.logistic.cdf(NORMAL.value), "logit"),
        ((NORMAL.value + 4) ** (1 / 2), 2),
        (1e-9 * (NORMAL.value + 4) ** (1 / 3), 3),
        (np.expm1(NORMAL.value + 2).clip(0), "log1p"),
        ((NORMAL.value + 10).mask(NORMAL.index == 5, 1000), None),
    ],
)
@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_auto_finds_the_scale_on_which_values_are_normal(value, expected):
    fit = fit_of(NORMAL.assign(value=value), transform="auto", noise="auto", **SIZE)
    assert fit.transform == expected
    assert "Transform" in repr(fit)


@pytest.mark.parametrize(
    ("frame", "expected"), [(SKEWED, "log"), (NORMAL.assign(value=NORMAL.value + 6), None)]
)
def test_auto_with_censored_values(frame, expected):
    limit = frame.value.quantile(0.3)
    frame = frame.assign(value=frame.value.clip(limit), low=frame.value < limit)
    assert fit_of(frame, {"below": "low"}, transform="auto", **SIZE).transform == expected


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize(
    ("name", "entry"),
    [("log", 0), ("log", -0.5), ("sqrt", -0.5), ("logit", 2), (-1, 0), ("log1p", -3)],
)
def test_a_value_that_it_cannot_take_is_named_with_a_transform_that_will_do(name, entry):
    frame = SKEWED.assign(value=SKEWED.value.mask(SKEWED.index == 0, entry))
    with pytest.raises(
        DataError, match=f"transform=.?{name}.* cannot take.* for subject 0"
    ) as caught:
        fit_of(frame, transform=name, **SIZE)
    assert fit_of(frame, **SIZE, **advice(caught.value)[0].keywords).converged


def test_new_data_are_checked_too():
    with pytest.raises(DataError, match="cannot take"):
        fit_of(SKEWED, transform="log", **SIZE).predict(LongitudinalData.from_frame(NORMAL))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "exp"}, "transform is 'exp'"),
        ({"transform": 9}, "Box-Cox power from"),
        ({"transform": "log", "family": "poisson"}, "has its own link"),
        ({"transform": "auto", "mean": 0}, "cannot be 'auto'"),
    ],
)
def test_what_does_not_combine_is_named(options, message):
    with pytest.raises(DataError, match=message):
        fit_of(SKEWED, **options)


def test_a_typo_is_named_in_the_datas_units():
    frame = SKEWED.assign(value=SKEWED.value.mask(SKEWED.index == 5, 1e9))
    with pytest.warns(FitWarning, match=r"has 1e\+09"):
        found = fit_of(frame, transform="log", noise="heavy", **SIZE).outliers()
    assert found.expected[0] == pytest.approx(SKEWED.value[5], rel=2)


def test_each_outcome_has_its_own_and_is_saved_with_it(tmp_path):
    other = helpers.table(n=80, visits=(3, 8), noise=0.5)
    table = pd.concat(
        [SKEWED.assign(outcome="a"), other.assign(outcome="b", value=other.value + 9)]
    )
    fit = fit_of(table, {"outcome": "outcome"}, transform="auto", **SIZE)
    assert fit.transform == {"a": "log", "b": None}
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)
    fit.save(tmp_path / "fit.nc")
    saved = geofpca.load(tmp_path / "fit.nc")
    assert repr(saved) == repr(fit)
    assert saved.predict(response=True).equals(fit.predict(response=True))
    pruned = saved.prune(0.5)
    assert pruned.transform == fit.transform
    assert pruned.log_density().sum() == pytest.approx(pruned.log_likelihood)


def test_dask_gives_the_same():
    dd = pytest.importorskip("dask.dataframe")
    data = geofpca.DistributedData.from_dask(dd.from_pandas(SKEWED, npartitions=3))
    remote, local = (
        geofpca.fit(data, transform="auto", **SIZE),
        fit_of(SKEWED, transform="log", **SIZE),
    )
    assert remote.cv_score == pytest.approx(local.cv_score)


POSITIVE = NORMAL.assign(value=3.5 + 0.2 * NORMAL.value)


@pytest.mark.parametrize("power", [-3.0, -1.0, -0.01, 0.5, 3.0])
def test_no_result_of_a_power_depends_on_the_unit(power):
    def results(unit):
        fit = fit_of(POSITIVE.assign(value=unit * POSITIVE.value), transform=power, **SIZE)
        features = fit.features(fit.data, (0.1, 0.9), response=True).estimate[:5]
        timed = features.feature.str.endswith("_time")
        return [
            fit.cv_score - 2 * len(POSITIVE) * np.log(unit),
            fit.explained_variance_ratio,
            fit.scores().estimate / np.sqrt(fit.eigenvalues),
            fit.predict(time=[0, 0.5], response=True, noise=True).to_array() / unit,
            features.where(timed, features / unit),
            fit.mean_features(response=True).estimate.sel(feature="steepest_rise") / unit,
        ]

    expected = results(1.0)
    for unit in (1e-40, 1e-7, 1e-3, 1e2, 1e5, 1e40):
        for found, wanted in zip(results(unit), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-4, atol=1e-5, equal_nan=False)


def test_a_power_keeps_its_constant_unless_that_would_swamp_the_values(tmp_path):
    usual, large = (
        fit_of(POSITIVE.assign(value=unit * POSITIVE.value), transform=-3, **SIZE)
        for unit in (1, 1e5)
    )
    assert_allclose(usual.mean(), (usual.mean(response=True) ** -3 - 1) / -3)
    assert_allclose(large.mean(), large.mean(response=True) ** -3 / -3)
    assert_allclose(large.eigenvalues, 1e-30 * usual.eigenvalues, rtol=1e-6)
    assert "Box-Cox power -3, as y^-3 / -3" in repr(large)
    large.save(tmp_path / "fit.nc")
    assert geofpca.load(tmp_path / "fit.nc").predict().equals(large.predict())
    with pytest.raises(DataError, match=r"known mean .* nearer to 1"):
        geofpca.fit(large.data, transform=-3, mean=1 / 3, **SIZE)


@pytest.mark.parametrize("power", [-2.0, 3.0])
def test_a_response_has_the_slopes_and_the_spread_of_its_curves(power):
    fit, time = fit_of(POSITIVE, transform=power, **SIZE), np.linspace(0, 1, 2001)
    slopes = np.gradient(fit.mean(time, response=True), time, edge_order=2)
    found = fit.mean_features(response=True).estimate
    assert found.sel(feature="steepest_fall") == pytest.approx(slopes.min(), rel=0.01)
    bands = fit.predict(time=[0.5], response=True)
    assert_allclose(bands.sd, (bands.upper - bands.lower) / 2 / 1.96, rtol=0.01)


@pytest.mark.parametrize("lowest", [0, 45])
def test_values_that_trail_away_below_a_ceiling_are_advised_a_power_above_one(lowest):
    shortfall = np.exp(0.7 * NORMAL.value)
    frame = NORMAL.assign(value=100 - (100 - lowest) * (shortfall / shortfall.max()))
    with pytest.warns(FitWarning, match="The cubes of value .* where they are low") as caught:
        plain = fit_of(frame, **SIZE)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        advised = fit_of(frame, **SIZE, **advice(caught[0].message)[0].keywords)
    assert advised.transform == 3
    assert advised.cv_score < plain.cv_score - 0.25 * len(frame)
