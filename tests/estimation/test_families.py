"""Censored values, yes-or-no outcomes, counts, shares and ratings."""

from functools import cache

import dense
import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import geofpca
from geofpca import DataError, FitWarning, LongitudinalData

KINDS = "binary", "trials", "poisson", "dispersed", "censored", "rated", "reads"
EVERY = pytest.mark.parametrize("kind", KINDS)
SIZE = {"n_basis": 3, "n_components": 2, "domain": (0, 1)}


@cache
def case(kind, rank=2):
    frame, reading, family = helpers.of_family(kind)
    data = LongitudinalData.from_frame(frame, **reading)
    return frame, reading, geofpca.fit(data, **SIZE | {"n_components": rank}, **family)


@EVERY
@pytest.mark.filterwarnings("ignore:The values are overdispersed.*try more components")
@pytest.mark.filterwarnings("ignore:There are too many zeros")
@pytest.mark.parametrize("rank", [1, 2])
def test_density_and_scores_equal_brute_force(kind, rank):
    frame, reading, fit = case(kind, rank)
    densities, scores = dense.by_brute_force(fit, frame[frame.subject < 15], reading)
    assert_allclose(fit.log_density()[:15], densities, atol=0.002)
    assert_allclose(fit.scores().estimate[:15], scores, atol=0.01)
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)
    assert "adaptive quadrature" in repr(fit)


@pytest.mark.parametrize(
    ("value", "family", "expected"),
    [
        ("low", "binomial", [-0.4067306, 5.6527285, -0.1165509, 3.9595845]),
        ("count", "poisson", [-0.7345540, 2.7782062, -0.1597854, 1.9134517]),
    ],
)
def test_one_constant_component_is_glmers_random_intercept(value, family, expected):
    """From tests/reference/glmer.R: the intercept, the slope, an effect and the variance."""
    frame = geofpca.datasets.table("pbcseq")
    frame = frame.assign(
        time=frame.day / frame.day.max(), low=frame.albumin < 3.5, count=frame.bili.round()
    )
    data = LongitudinalData.from_frame(
        frame,
        subject="id",
        value=value,
        covariates="trt",
        exposure="albumin" if value == "count" else None,
    )
    fit = geofpca.fit(
        data,
        family=family,
        n_basis=1,
        n_components=1,
        mean_n_basis=2,
        mean_penalty=0,
        constant_effects="trt",
    )
    (start, end), effect = fit.mean([0, 1]).values, fit.effects(0).item()
    found = [start - effect * fit.reference["trt"], end - start, effect, fit.eigenvalues.item()]
    assert_allclose(found, expected, rtol=0.002)


def test_skewed_posteriors_get_more_nodes(tmp_path):
    """Many patients' bilirubin is always low or always high, which says little of their curves."""
    frame = geofpca.datasets.table("pbcseq").rename(columns={"id": "subject", "day": "time"})
    frame = frame.assign(value=frame.bili > 2)
    fit = geofpca.fit(
        LongitudinalData.from_frame(frame), family="binomial", n_basis=2, n_components=2
    )
    exact = dense.by_brute_force(fit, frame[frame.subject <= 25], {})[0]
    fit.save(tmp_path / "fit.nc")
    assert_allclose(geofpca.load(tmp_path / "fit.nc").log_density()[:25], exact, atol=0.002)


def test_with_nothing_censored_it_is_the_gaussian_fit():
    frame = helpers.table().assign(side=0)
    one, other = (
        geofpca.fit(LongitudinalData.from_frame(frame, censored=c)) for c in ("side", None)
    )
    assert (one.log_likelihood, one.cv_score) == (other.log_likelihood, other.cv_score)
    assert one.predict().identical(other.predict())


def test_a_limit_that_says_nothing_leaves_the_gaussian_fit():
    frame = helpers.table().assign(side=0)
    options = SIZE | {"mean_n_basis": 5, "mean_penalty": 0}
    plain = geofpca.fit(LongitudinalData.from_frame(frame), **options)
    frame.loc[len(frame)] = 0, 0.5, 12.0, -1
    fit = geofpca.fit(LongitudinalData.from_frame(frame, censored="side"), **options)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert_allclose(fit.eigenvalues, plain.eigenvalues, rtol=1e-3)
    assert_allclose(fit.predict().upper, plain.predict().upper, atol=0.01)


@pytest.mark.parametrize("kind", ["trials", "dispersed", "rated", "reads"])
def test_cv_is_close_to_refitting(kind):
    frame, reading, family = helpers.of_family(kind, n=50)
    data = LongitudinalData.from_frame(frame, **reading)
    quick, exact = (
        geofpca.fit(data, **SIZE | {"n_components": 1}, **family, cv=cv)
        for cv in ("approximate", "exact")
    )
    gaps = [fit.cv_score + 2 * fit.log_likelihood for fit in (quick, exact)]
    assert gaps[0] == pytest.approx(gaps[1], rel=0.1)


@pytest.mark.parametrize("kind", ["trials", "poisson", "censored"])
def test_the_default_finds_both_components_without_a_warning(kind):
    frame, reading, family = helpers.of_family(kind, n=200)
    fit = geofpca.fit(LongitudinalData.from_frame(frame, **reading), **family)
    assert_allclose(fit.eigenvalues, [1, 0.36], rtol=0.35)


def test_the_typical_subject_is_not_the_average():
    fit, time = case("binary")[2], [0.1, 0.5]
    rng = np.random.default_rng(0)
    latent = rng.multivariate_normal(fit.mean(time), fit.covariance(time), 200_000)
    assert_allclose(fit.population_mean(time), expit(latent).mean(0), atol=0.002)
    assert_allclose(fit.mean(time, response=True), expit(fit.mean(time)))


@pytest.mark.parametrize(("kind", "response"), [("binary", expit), ("poisson", np.exp)])
def test_predictions_on_the_scale_of_the_response(kind, response):
    fit = case(kind)[2]
    link, own = (fit.predict(time=0.3, response=r).isel(subject=0, time=0) for r in (False, True))
    draws = response(np.random.default_rng(0).normal(link.estimate, link.sd, 200_000))
    assert_allclose([own.estimate, own.sd], [draws.mean(), draws.std()], rtol=0.01)
    assert_allclose([own.lower, own.upper], response([link.lower, link.upper]))


@EVERY
def test_a_saved_fit_opens_whole(kind, tmp_path):
    fit = case(kind)[2]
    fit.save(tmp_path / "fit.nc")
    saved = geofpca.load(tmp_path / "fit.nc")
    assert repr(saved) == repr(fit)
    assert saved.data.to_frame().equals(fit.data.to_frame())
    assert_allclose(saved.predict(response=True).upper, fit.predict(response=True).upper)
    assert abs(saved.residuals().median()) < 0.5


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = case("dispersed", 1)[2]
    one, other = fit.intervals(), fit.intervals(method="bootstrap", n_resamples=40)
    assert "noise_variance" not in one
    for name in ("dispersion", "eigenvalues"):
        assert_allclose(one[name], other[name], rtol=0.25)


def mixed():
    kinds = ["censored", "trials", "dispersed"]
    frames = [helpers.of_family(kind, n=70)[0].assign(outcome=kind) for kind in kinds]
    data = LongitudinalData.from_frame(
        pd.concat(frames),
        outcome="outcome",
        censored={"censored": "side"},
        trials={"trials": "size"},
        exposure={"dispersed": "size"},
    )
    return data, {"trials": "binomial", "dispersed": "negative_binomial"}


def test_each_of_several_outcomes_has_its_own_family():
    data, family = mixed()
    fit = geofpca.fit(data, family=family, **SIZE)
    assert fit.family == family | {"censored": "gaussian"}
    assert_allclose(fit.noise_variance, [0.16, np.nan, np.nan], rtol=0.3)
    assert_allclose(fit.dispersion, [np.nan, 1 / 3, np.nan], rtol=0.3)
    curves = fit.predict(response=True).estimate
    assert 0 < curves.sel(outcome="trials").min() < curves.sel(outcome="trials").max() < 1
    assert fit.prune(0.5).family == fit.family


def test_dask_and_scikit_learn_give_the_same_scores():
    dd, wrapped = map(pytest.importorskip, ("dask.dataframe", "geofpca.sklearn"))
    frame, reading, fit = case("trials")
    data = geofpca.DistributedData.from_dask(dd.from_pandas(frame, npartitions=3), **reading)
    remote = geofpca.fit(data, family="binomial", **SIZE).scores().estimate
    assert_allclose(remote.sortby("subject"), fit.scores().estimate, atol=2e-3)
    step = wrapped.FunctionalPCA(**SIZE, options={"family": "binomial"})
    assert_allclose(step.fit_transform(wrapped.by_subject(fit.data)), fit.scores().estimate)


@pytest.mark.parametrize(
    ("kind", "column", "entry", "message"),
    [
        ("poisson", "value", -1, "a negative count in 1 row"),
        ("poisson", "value", 0.5, "a fractional count"),
        ("poisson", "size", 0, "exposure missing, zero or negative"),
        ("binary", "value", 2, "a third value"),
        ("trials", "value", 9, "more successes than trials"),
        ("trials", "size", 7.5, "a fractional number of trials"),
        ("censored", "side", 2, "Censoring is −1"),
    ],
)
def test_one_bad_entry_is_named(kind, column, entry, message):
    frame, reading, family = helpers.of_family(kind)
    frame[column] = frame[column].astype(float).mask(frame.index == 3, entry)
    with pytest.raises(DataError, match=message):
        geofpca.fit(LongitudinalData.from_frame(frame, **reading), **family)


@pytest.mark.parametrize(
    ("kind", "changes", "options", "message"),
    [
        ("poisson", {"value": 0}, {}, "all zeros"),
        ("binary", {"value": 1}, {}, "all successes"),
        ("censored", {"side": -1}, {}, "Every value of 'value' is censored"),
        ("censored", {}, {"family": "poisson"}, "a censored value"),
        ("censored", {}, {"noise": "heavy"}, "noise='heavy' cannot be used with censored"),
        ("trials", {}, {"family": "gaussian"}, "have trials, which only family='binomial'"),
        ("binary", {}, {"family": "logit"}, "family is 'logit'"),
        ("binary", {}, {"method": "em"}, "method='em' cannot be used with family='binomial'"),
        ("binary", {}, {"mean": "local_linear"}, "mean='local_linear' cannot"),
        ("poisson", {}, {"noise_variance": 1}, "noise_variance cannot"),
    ],
)
def test_what_cannot_be_fitted_is_named(kind, changes, options, message):
    frame, reading, family = helpers.of_family(kind)
    data = LongitudinalData.from_frame(frame.assign(**changes), **reading)
    with pytest.raises(DataError, match=message):
        geofpca.fit(data, **family | options)


def test_what_a_family_lacks_is_refused_by_name():
    fit = case("binary")[2]
    asked = {
        "noise_variance": lambda: fit.noise_variance,
        "dispersion": lambda: fit.dispersion,
        "noise_sd": fit.noise_sd,
        "outliers": fit.outliers,
        "noise=True": lambda: fit.predict(noise=True),
    }
    for name, ask in asked.items():
        with pytest.raises(DataError, match=f"{name} is for .* has family='binomial'"):
            ask()


@pytest.mark.parametrize(
    "size", [pytest.param({}, marks=pytest.mark.slow), SIZE], ids=["default", "given"]
)
@pytest.mark.parametrize("by", ["time", "group", "subject"])
def test_separation_is_flagged_and_finite(by, size):
    frame = helpers.of_family("binary", n=60)[0]
    frame["arm"] = frame.subject % 2
    frame["value"] = {
        "time": frame.time > 0.5,
        "group": frame.value * frame.arm,
        "subject": frame.arm,
    }[by]
    data = LongitudinalData.from_frame(frame, covariates="arm")
    with pytest.warns(FitWarning) as caught:
        fit = geofpca.fit(
            data, family="binomial", constant_effects=["arm"] * (by == "group"), **size
        )
    assert any("separation" in str(own.message) for own in caught)
    assert fit.singular
    assert np.isfinite(fit.predict(response=True).to_dataarray()).all()


def test_new_data_must_mean_the_same_by_their_labels():
    frame = helpers.of_family("binary")[0]
    frame["value"] = np.where(frame.value, "sick", "fine")
    fit = geofpca.fit(LongitudinalData.from_frame(frame), family="binomial", **SIZE)
    assert fit.log_likelihood == case("binary")[2].log_likelihood
    assert "for 'sick' against 'fine'" in repr(fit)
    frame["value"] = pd.Categorical(frame.value, ["sick", "fine"])
    with pytest.raises(DataError, match="are 0 for 'sick', 1 for 'fine'"):
        fit.scores(LongitudinalData.from_frame(frame))


def test_a_typo_among_censored_values_is_found():
    frame, reading, _ = helpers.of_family("censored")
    frame.loc[row := frame.index[frame.side == 0][5], "value"] = 8
    with pytest.warns(FitWarning):
        fit = geofpca.fit(LongitudinalData.from_frame(frame, **reading), **SIZE)
    assert fit.outliers().time[0] == frame.time[row]


def test_new_counts_without_their_exposure_are_warned_of():
    frame, _, fit = case("poisson")
    with pytest.warns(geofpca.DataWarning, match="taken as 1"):
        fit.scores(LongitudinalData.from_frame(frame))


def test_raw_viral_loads_are_told_to_take_logs():
    frame = helpers.of_family("censored", n=40)[0]
    raw = LongitudinalData.from_frame(
        frame.assign(value=50 * 30**frame.value, side=frame.side.clip(upper=0)), censored="side"
    )
    with pytest.warns(FitWarning) as caught:
        geofpca.fit(raw, n_basis=2, n_components=1)
    assert any("transform='log'" in str(own.message) for own in caught)
    positive = LongitudinalData.from_frame(frame.assign(value=frame.value + 0.6), censored="side")
    assert not geofpca.fit(positive, **SIZE).warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_default_keeps_a_component_of_vast_variance(seed):
    """Most subjects change once from yes to no, as in a trial of a cure."""
    rng, time = np.random.default_rng(seed), np.array([0, 1, 2, 3, 6, 9, 12.0])
    scores = rng.normal(size=(300, 2)) * [9, 3]
    values = scores[:, :1] - 3 + (scores[:, 1:] - 3) * time > rng.logistic(size=(300, 7))
    data = geofpca.LongitudinalData.from_lists([time] * 300, values)
    assert geofpca.fit(data, family="binomial").n_components >= 2
