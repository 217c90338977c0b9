"""Several outcomes with shared scores."""

from dataclasses import replace

import dense
import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.internal import Inside

SIZE = {"n_basis": {"a": 4, "b": 3}, "n_components": 2}
NOISES = {"a": "varying", "b": ["serial", "varying"]}
FRAME = helpers.two_outcomes()
FEW = FRAME[FRAME.subject < 50]


def wrap(frame, **options):
    return LongitudinalData.from_frame(frame, outcome="outcome", **options)


@pytest.fixture(scope="module")
def fit():
    return geofpca.fit(wrap(FRAME), **SIZE)


@pytest.fixture(scope="module")
def rich():
    data = wrap(FEW, covariates=["age"])
    return geofpca.fit(data, noise=NOISES, knots={"b": "visits"}, constant_effects="age", **SIZE)


@pytest.fixture(scope="module")
def shrunk():
    return geofpca.fit(wrap(FRAME), n_basis={"a": 4, "b": 3}, shrinkage=10)


def moments(fit, rows):
    """The mean, the curves' covariance and the noise's at these rows, from the public curves."""
    at = {
        "outcome": xr.DataArray(rows.outcome.to_numpy(str)),
        "time": xr.DataArray(rows.time.values),
    }
    times, count = np.unique(rows.time), len(rows)
    mean = fit.mean(times)
    if fit.reference:
        mean = mean + (rows.age.iloc[0] - fit.reference["age"]) * fit.effects(times)[0]
    functions, sd = fit.eigenfunctions(times).sel(at).values, fit.noise_sd(times).sel(at).values
    correlation = np.eye(count)
    for own in Inside(fit).each:
        noise, theta = Inside(own).model.own_noise
        (share, reach), marks = noise.correlation(theta), (rows.outcome == own.outcomes[0]).values
        gaps = np.abs(rows.time.values - rows.time.values[:, None]) / np.ptp(own.domain)
        correlation += share * np.exp(-gaps / reach) * np.outer(marks, marks) * (1 - np.eye(count))
    curves = functions.T * fit.eigenvalues.values @ functions
    return mean.sel(at).values, curves, correlation * np.outer(sd, sd)


@pytest.mark.parametrize("name", ["fit", "rich", "shrunk"])
def test_likelihood_equals_the_dense_one(name, request):
    fit = request.getfixturevalue(name)
    for subject, rows in FRAME[FRAME.subject < 8].groupby("subject"):
        mean, curves, noise = moments(fit, rows)
        places = range(len(rows))
        expected = dense.log_density(places, rows.value, mean.item, curves.item, noise.item)
        assert fit.log_density().sel(subject=subject) == pytest.approx(expected)
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)
    assert fit.cross_validation.cv_score.sum() == pytest.approx(fit.cv_score)


def test_a_new_observation_is_predicted_as_by_dense_conditioning(rich):
    rows = FRAME[FRAME.subject == 4]
    # The new data list the outcomes in another order than the fit.
    table = rows.pivot(index=["subject", "age", "time"], columns="outcome", values="value")
    new = LongitudinalData.from_frame(table.reset_index(), value=["b", "a"], covariates=["age"])
    found = rich.predict(new, [0.5], noise=True, plug_in=True).isel(subject=0, time=0)
    wanted = rows.iloc[[0, 0]].assign(outcome=["a", "b"], time=0.5)
    mean, curves, noise = moments(rich, pd.concat([wanted, rows]))
    P = curves + noise
    gain = np.linalg.solve(P[2:, 2:], P[2:, :2]).T
    assert_allclose(found.estimate, mean[:2] + gain @ (rows.value - mean[2:]))
    assert_allclose(found.sd**2, np.diag(P[:2, :2] - gain @ P[2:, :2]))


def test_derivatives_under_each_outcomes_own_noise():
    data = wrap(FEW, covariates=["age"])
    noise = {"a": ["varying", "serial"], "b": "serial"}
    fit = geofpca.fit(data, noise=noise, varying_effects="age", eigenvalue_effects="age", **SIZE)
    objective, point = Inside(fit).objective("A test"), Inside(fit).model.point
    point = replace(point, theta=objective.noise.start + 0.1, zeta=point.zeta + 0.3)
    helpers.assert_taylor(objective, point)
    helpers.assert_curvatures(objective, point, 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("M", [3, 7])
def test_derivatives_in_the_levels_of_three_weighted_outcomes(seed, M):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(weight=rng.uniform(1, 3, FRAME.subject.max() + 1)[FRAME.subject])
    frame.loc[(frame.outcome == "a") & (rng.random(len(frame)) < 0.5), "outcome"] = "c"
    noise = {"a": "constant", "b": "constant", "c": ["constant", "varying", "serial"][seed]}
    fit = geofpca.fit(wrap(frame, weights="weight"), n_basis=M, n_components=2, noise=noise)
    objective, point = Inside(fit).objective("A test"), Inside(fit).model.point
    point = replace(point, theta=objective.noise.start + 0.1, beta=point.beta + 0.1)
    helpers.assert_taylor(objective, point)


def test_optimum_equals_glmmtmb():
    """From tests/reference/outcomes.R."""
    data, sizes = geofpca.datasets.pbcseq(["log_bili", "albumin"]), {"log_bili": 3, "albumin": 2}
    with pytest.warns(geofpca.FitWarning, match="mistyped"):
        fit = geofpca.fit(data, n_basis=sizes, n_components=3, mean_n_basis=sizes, mean_penalty=0)
    assert fit.log_likelihood == pytest.approx(-2368.14624292, abs=1e-5)
    assert_allclose(fit.noise_variance, [0.11161124, 0.11323571], rtol=1e-4)
    at_start = [[0.96286226, -0.19364438], [-0.19364438, 0.09899665]]
    assert_allclose(fit.covariance([0]).squeeze(), at_start, rtol=1e-3)


def test_one_outcome_in_a_list_or_a_column_is_the_plain_call():
    own = FRAME[FRAME.outcome == "a"]
    plain = geofpca.fit(LongitudinalData.from_frame(own))
    for data in (LongitudinalData.from_frame(own, value=["value"]), wrap(own)):
        xr.testing.assert_identical(geofpca.fit(data, scale=3).predict(), plain.predict())


@pytest.mark.parametrize("scale", ["sd", 1, {"a": 0.1, "b": 30}])
def test_the_scale_only_rotates(fit, scale):
    other = geofpca.fit(fit.data, scale=scale, **SIZE)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood)
    assert_allclose(other.covariance(), fit.covariance(), atol=1e-8)
    assert_allclose(other.predict().sd, fit.predict().sd, rtol=1e-4)
    scaled = other.eigenfunctions(np.linspace(*other.domain, 2001)) / other.scale
    products = (scaled * scaled.rename(component="other")).integrate("time")
    assert_allclose(products.sum("outcome"), np.eye(2), atol=1e-5)
    assert_allclose((scaled**2).integrate("time"), other.outcome_shares, atol=1e-5)
    rebuilt = other.mean() + xr.dot(other.scores().estimate, other.eigenfunctions())
    assert_allclose(rebuilt.transpose("subject", ...), other.predict().estimate, atol=1e-9)


def test_the_default_finds_the_model_in_any_units():
    other = FRAME.assign(value=FRAME.value.mask(FRAME.outcome == "b", 5 + 1e6 * FRAME.value))
    one, two = (geofpca.fit(wrap(frame)) for frame in (FRAME, other))
    assert (one.n_components, one.noise) == (2, {"a": "constant", "b": "constant"})
    assert one.n_basis == two.n_basis
    assert_allclose(one.scale, FRAME.groupby("outcome").value.std())
    assert_allclose(one.scores().estimate, two.scores().estimate, atol=1e-4)
    assert_allclose(one.noise_variance, [0.04, 9], rtol=0.2)
    assert one.selection.cv_score.unstack().dims == ("n_basis", "n_components")


def test_outcomes_on_different_ranges():
    frame = FRAME.assign(time=FRAME.time.mask(FRAME.outcome == "b", 2 + FRAME.time / 4))
    fit = geofpca.fit(wrap(frame), **SIZE)
    same = geofpca.fit(
        wrap(FRAME),
        domain=dict(FRAME.groupby("outcome").time.apply(lambda t: (t.min(), t.max()))),
        **SIZE,
    )
    assert fit.log_likelihood == pytest.approx(same.log_likelihood)
    curves = fit.predict(time=[0.5, 1.5, 2.125]).estimate
    assert_allclose(
        curves[:, [0, 1], [0, 2]].values.diagonal(0, 1, 2),
        same.predict(time=[0.5]).estimate[..., 0],
        atol=1e-4,
    )
    assert np.isnan(curves.sel(time=1.5)).all()
    assert np.isnan(fit.intervals(time=[0.5]).mean_function.sel(outcome="b")).all()
    with pytest.raises(DataError, match=r"'b' at time .* outside that outcome's domain"):
        fit.scores(wrap(FRAME))


def test_an_outcome_is_predicted_from_the_other(fit):
    new = helpers.two_outcomes(seed=1)
    only = new[new.outcome == "a"].rename(columns={"value": "a"})
    hidden = new[(new.outcome == "b") & new.subject.isin(only.subject) & new.time.between(0.1, 0.9)]
    only = only[only.time.between(*fit.domain)]
    curves = fit.predict(LongitudinalData.from_frame(only, value="a"), hidden.time.values)
    guess = curves.estimate.sel(outcome="b", subject=hidden.subject.values).values.diagonal()
    level = fit.mean(hidden.time.values).sel(outcome="b").values
    assert np.mean((guess - hidden.value) ** 2) < 0.3 * np.mean((level - hidden.value) ** 2)
    with pytest.raises(DataError, match="hold 'a', 'c', but the fit is of 'a', 'b'"):
        fit.scores(wrap(new.replace({"outcome": {"b": "c"}})))


def test_correlation_and_explained_shares(fit):
    at = {"outcome": "a", "outcome_2": "b", "time": 0.2, "time_2": 0.7}
    # a varies by z + 0.6 w cos(πt), and b by 10 (w − z t).
    one, other = np.array([1, 0.6 * np.cos(0.2 * np.pi)]), np.array([-0.7, 1])
    truth = one @ other / np.linalg.norm(one) / np.linalg.norm(other)
    assert fit.correlation([0.2, 0.7]).sel(at) == pytest.approx(truth, abs=0.15)
    assert_allclose(fit.outcome_explained, [1.18 / 1.22, 133 / 142], atol=0.02)


def test_intervals_agree_with_the_bootstrap(fit):
    formula, resampled = (
        fit.intervals(time=[0.5], method=m, n_resamples=60) for m in ("sandwich", "bootstrap")
    )
    assert formula.eigenfunctions.dims == ("component", "outcome", "time", "bound")
    for name in ("noise_variance", "mean_function"):
        assert_allclose(*(own[name].diff("bound") for own in (formula, resampled)), rtol=0.35)


def test_a_typo_gives_heavy_tails_to_its_own_outcome(fit):
    row = FRAME.index[FRAME.outcome == "b"][5]
    frame = FRAME.assign(value=FRAME.value.mask(FRAME.index == row, 4000))
    with pytest.warns(geofpca.FitWarning, match="has b 4000 at time"):
        wrong = geofpca.fit(wrap(frame))
    assert wrong.noise == {"a": "constant", "b": ("heavy",)}
    assert wrong.outliers().outcome[0] == "b"
    assert wrong.noise_variance.values[0] == pytest.approx(fit.noise_variance.values[0], rel=0.05)
    assert_allclose(wrong.predict().estimate, fit.predict().estimate, atol=6)


def test_saving_and_pruning(rich, tmp_path):
    rich.save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(noise=True), rich.predict(noise=True))
    xr.testing.assert_identical(loaded.residuals(), rich.residuals())
    assert repr(loaded) == repr(rich)
    chosen = {"n_basis": rich.n_basis, "knots": rich.knots, "noise": rich.noise}
    direct = geofpca.fit(rich.data, n_components=1, constant_effects="age", **chosen)
    assert loaded.prune(0.1).log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-3)


CANDIDATES = {"n_basis": [1, 3], "n_components": [1, 2], "penalty": [0, 1e-3]}


@pytest.mark.slow
def test_processes_do_not_change_the_candidates():
    one, two = (geofpca.fit(wrap(FEW), n_jobs=n, **CANDIDATES) for n in (1, 2))
    xr.testing.assert_allclose(one.selection, two.selection)


def test_candidates_and_penalties():
    one = geofpca.fit(wrap(FEW), **CANDIDATES)
    assert one.selection.sizes["candidate"] == 8
    assert one.cv_score == one.selection.cv_score.min()
    assert geofpca.fit(wrap(FRAME), penalty="auto").n_components == 2


def test_dask_gives_the_same(fit):
    dd = pytest.importorskip("dask.dataframe")
    data = geofpca.DistributedData.from_dask(dd.from_pandas(FRAME, 3), outcome="outcome")
    there = geofpca.fit(data, **SIZE)
    xr.testing.assert_allclose(there.predict().sortby("subject"), fit.predict(), atol=1e-5)
    assert geofpca.fit(data).n_components == 2


def test_outcomes_of_different_subjects_are_pointed_out():
    apart = FRAME[(FRAME.outcome == "a") == (FRAME.subject % 2 == 0)]
    with pytest.warns(geofpca.FitWarning, match="No subject has both 'a' and 'b'"):
        geofpca.fit(wrap(apart), n_basis=1, n_components=1)


def test_copied_rows_do_not_raise_the_rank():
    with pytest.warns(geofpca.DataWarning, match="chosen without"):
        assert geofpca.fit(wrap(pd.concat([FRAME] * 2), duplicates="keep")).n_components == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0}, "scale must be"),
        ({"scale": {"c": 1}}, "scale names 'c', but the outcomes are 'a', 'b'"),
        ({"n_basis": {"a": 4}}, "every outcome"),
        ({"n_basis": 2, "n_components": 5}, "more than n_basis=4"),
        ({"method": "em"}, "is for one outcome"),
        ({"mean": {"a": 0}}, "known for every outcome"),
        ({"domain": {"b": (0, 0.5)}}, "Outcome 'b': The data have"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DataError, match=message):
        geofpca.fit(wrap(FRAME), **options)
