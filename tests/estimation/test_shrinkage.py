"""A shrunk covariance, and the default's choice between it and the paper's reduced rank."""

from dataclasses import replace

import dense
import designs
import helpers
import numpy as np
import pandas as pd
import pytest
from advice import advice
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, FitWarning, LongitudinalData
from geofpca.estimation.found.record import start_of
from geofpca.estimation.optimum.solve import LOOSE
from geofpca.estimation.search.candidate import Candidate

SHRUNK = {"n_basis": 6, "shrinkage": 10}
FRAME = helpers.table()
quiet = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")


def fit_of(frame, reading=None, **options):
    return geofpca.fit(LongitudinalData.from_frame(frame, **reading or {}), **options)


@pytest.mark.parametrize("noise", ["constant", "varying"])
def test_the_likelihood_equals_the_dense_one(noise):
    data = helpers.with_covariates(n=40)
    fit = geofpca.fit(data, **SHRUNK, noise=noise, varying_effects="group", constant_effects="age")
    assert (fit.shrinkage, fit.n_components, fit.converged) == (10, 6, True)
    assert fit.log_likelihood == pytest.approx(dense.of_fit(fit, data).sum(), abs=1e-7)


@pytest.mark.parametrize("noise", ["constant", "varying"])
def test_approximate_cv_is_near_the_exact(noise):
    fits = (fit_of(FRAME, **SHRUNK, noise=noise, cv=cv) for cv in ("approximate", "exact"))
    approximate, exact = (fit.cv_score + 2 * fit.log_likelihood for fit in fits)
    assert approximate == pytest.approx(exact, rel=0.05)


def test_its_weight_fades_as_subjects_grow():
    gaps = []
    for n in (100, 4000):
        data = geofpca.simulate(n_subjects=n, eigenvalues=[1, 0.5, 0.2], seed=0).data
        own, paper = (geofpca.fit(data, n_basis=3, n_components=3, shrinkage=s) for s in (10, 0))
        gaps.append(float(abs(own.covariance() - paper.covariance()).max()))
    assert gaps[1] < gaps[0] / 10


def test_a_given_basis_has_no_shrinkage_unless_it_is_asked_for():
    rough = designs.wandering(np.random.default_rng(0)).sample(200, random_state=0)
    plain, either = (fit_of(rough, n_basis=8, shrinkage=given) for given in (None, "auto"))
    assert (plain.shrinkage, set(plain.choices.shrinkage.values)) == (0, {0})
    assert either.shrinkage > 0
    assert either.cv_score < plain.cv_score


def test_a_given_rank_is_kept():
    rough = designs.wandering(np.random.default_rng(0)).sample(200, random_state=0)
    alone, beside = (fit_of(rough, n_components=2, shrinkage=given) for given in (None, 10))
    assert [(own.n_components, own.shrinkage) for own in (alone, beside)] == [(2, 0), (2, 10)]


def test_heavy_tails_ignore_a_typo():
    typo = FRAME.assign(value=FRAME.value.mask(FRAME.index == 5, 300))
    with pytest.warns(FitWarning, match="has 300"):
        wrong = fit_of(typo, **SHRUNK, noise="heavy")
    clean = fit_of(FRAME, **SHRUNK, noise="heavy")
    assert_allclose(wrong.eigenvalues[:2], clean.eigenvalues[:2], rtol=0.05)


def test_weights_count_as_repeats():
    twice = FRAME[FRAME.subject < 20].assign(subject=lambda f: f.subject + 100)
    repeated = pd.concat([FRAME, twice])
    model = {"n_basis": 4, "mean": lambda t: 2 * np.sin(3 * t)}
    weighted = FRAME.assign(w=1 + (FRAME.subject < 20))
    # Weights are scaled to average one over the visits, and so the imagined subjects with them.
    one = fit_of(weighted, {"weights": "w"}, shrinkage=10 / weighted.w.mean(), **model)
    other = fit_of(repeated, shrinkage=10, **model)
    assert_allclose(one.eigenvalues[:2], other.eigenvalues[:2], rtol=0.01)


@quiet
@pytest.mark.slow
def test_workers_and_dask_change_nothing():
    dd = pytest.importorskip("dask.dataframe")
    frame = designs.wandering(np.random.default_rng(1)).sample(200, random_state=0)
    here = fit_of(frame)
    assert here.shrinkage
    spread = geofpca.DistributedData.from_dask(dd.from_pandas(frame, 3))
    for other in (fit_of(frame, n_jobs=2), geofpca.fit(spread)):
        assert_allclose(other.covariance(), here.covariance(), atol=1e-4)
        assert_allclose(other.intervals().noise_variance, here.intervals().noise_variance, 1e-4)


@pytest.mark.parametrize(
    "options",
    [{"method": "em"}, {"penalty": 1e-3}, {"eigenvalue_effects": "age"}, {"cv": "paper"}],
    ids=lambda options: next(iter(options)),
)
def test_what_does_not_combine_is_named_and_the_advice_works(options):
    data, options = helpers.with_covariates(n=40), options | {"n_basis": 4, "n_components": 1}
    with pytest.raises(DataError, match=f"shrinkage cannot.*{next(iter(options))}") as caught:
        geofpca.fit(data, shrinkage=10, **options)
    assert geofpca.fit(data, **advice(caught.value)[0].keywords, **options).converged


@pytest.mark.parametrize("wrong", [-1, "much", True, [3, 10]])
def test_bad_shrinkage(wrong):
    with pytest.raises(DataError, match="shrinkage"):
        fit_of(FRAME, shrinkage=wrong)


def test_where_the_papers_model_is_true_the_default_is_its_estimator():
    data = geofpca.simulate(seed=0).data
    default, named = (geofpca.fit(data, mean=0, **size) for size in ({}, {"n_basis": 5}))
    assert (default.shrinkage, default.n_basis, default.n_components) == (0, 5, 3)
    assert_allclose(default.covariance(), named.covariance(), atol=1e-4)
    assert default.choices.shrinkage.max() > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_wandering_curves_are_not_called_noise(seed):
    frame = designs.wandering(np.random.default_rng(seed))
    curves = fit_of(frame).predict(time=np.arange(30)).estimate.values.ravel()
    assert np.sqrt(np.mean((curves - frame.true) ** 2)) < 1


@quiet
@pytest.mark.parametrize(
    "form", ["counts", *(pytest.param(own, marks=pytest.mark.slow) for own in ("one", "outcomes"))]
)
@pytest.mark.parametrize("design", designs.THIN)
def test_curves_are_sane_where_few_are_seen(design, form, request):
    if form != "counts" and design in (designs.ceiling, designs.staggered):
        reason = "A shrunk covariance of any weight follows each subject's trend back in time."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    rng = np.random.default_rng(0)
    frame, value, family = design(rng), "value", "poisson" if form == "counts" else "gaussian"
    if form == "outcomes":
        frame, value = designs.as_two_outcomes(frame, rng), ["value", "other"]
    frame = designs.as_counts(frame, rng) if form == "counts" else frame
    fit = fit_of(frame, {"value": value}, family=family)
    curves, bands = designs.excess(fit, fit.data, response=form == "counts")
    assert curves < 1
    assert bands < 2


def test_curves_that_run_off_under_the_greatest_weight_are_warned_of():
    with pytest.warns(FitWarning) as caught:
        fit = fit_of(designs.staggered(np.random.default_rng(0)), noise="constant")
    assert fit.shrinkage == 1000
    assert any("spread far exceeds the data's" in str(own.message) for own in caught)


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_counts_that_drift_apart_have_sane_bands_where_one_is_seen(seed):
    rng = np.random.default_rng(seed)
    frame = designs.long_stay(rng)
    slopes = rng.normal(0, 0.5, frame.subject.nunique())[frame.subject]
    frame["value"] *= np.exp(slopes * np.tanh(frame.time / 5))
    fit = fit_of(designs.as_counts(frame, rng), family="poisson")
    assert (designs.excess(fit, fit.data, response=True) < [1, 2]).all()


@pytest.mark.parametrize("seed", range(2))
def test_censored_curves_are_sane_where_few_are_seen(seed):
    frame = designs.staggered(np.random.default_rng(seed))
    limit, whole = frame.value.quantile(0.2), geofpca.LongitudinalData.from_frame(frame)
    frame = frame.assign(value=frame.value.clip(limit), low=frame.value < limit)
    curves, bands = designs.excess(fit_of(frame, {"below": "low"}), whole)
    assert curves < 1
    assert bands < 2


def test_curves_that_differ_in_timing_are_told_so_and_the_advice_works():
    frame, size = designs.staggered(np.random.default_rng(0)), {"n_basis": 2, "n_components": 1}
    with pytest.warns(FitWarning) as caught:
        before = fit_of(frame, **size)
    (told,) = (str(own.message) for own in caught if "differ in timing" in str(own.message))
    after = fit_of(frame, advice(told)[0].keywords, **size)
    assert after.noise_variance < before.noise_variance / 4


def test_the_mean_follows_a_sharp_peak():
    frame = helpers.table(n=100, visits=(6, 12), noise=0.1)
    peak = 4 * np.exp(-(((frame.time - 0.4) / 0.015) ** 2))
    fit = fit_of(frame.assign(value=frame.value + peak))
    assert fit.mean(0.4) - fit.mean([0.35, 0.45]).mean() == pytest.approx(4, rel=0.1)
    assert fit.eigenvalues[2:].sum() < 0.02 * fit.eigenvalues.sum()


@quiet
def test_the_mean_does_not_swing_across_a_gap_and_its_band_widens_there():
    frame = helpers.table(n=150, noise=0.1, times=lambda rng, k: (0.7 + 0.6 * rng.random(k)) % 1)
    fit = fit_of(frame.assign(value=frame.value + np.sin(45 * frame.time)), knots="even")
    gap, seen = np.linspace(0.3, 0.7, 41), np.linspace(0.05, 0.25, 21)
    assert abs(fit.mean(gap) - 2 * np.sin(3 * gap)).max() < 2
    inside, outside = (fit.intervals(time=t).mean_function.diff("bound").max() for t in (gap, seen))
    assert inside > 4 * outside


@pytest.mark.parametrize("seed", range(3))
def test_much_noise_does_not_give_a_smooth_mean_many_splines(seed):
    fit = fit_of(helpers.table(seed, 200, noise=3), n_components=1, noise="constant")
    assert fit._model.design.mean.size <= 20


def test_a_loose_shrunk_fit_does_not_lose_for_a_direction_that_still_bends_the_wrong_way():
    fit = fit_of(FRAME, n_basis=4, shrinkage=10)
    for tolerance in (LOOSE, 1e-6):
        model = fit._model
        candidate = Candidate.fit(
            fit._problem, start_of(model), tolerance, None, model.specification
        )
        end = candidate.solution.end
        end = replace(end, hessian=end.hessian - 1.01 * np.diag(end.hessian.diagonal()))
        assert not end.identified
        flaws = replace(candidate, solution=replace(candidate.solution, end=end)).flaws
        assert ("not identified" in flaws) == (tolerance < LOOSE)
