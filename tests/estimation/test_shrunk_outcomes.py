"""A shrunk covariance of several outcomes, whose target couples those of each."""

from dataclasses import replace

import designs
import helpers
import numpy as np
import pytest
from advice import advice
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.stacked import Stacked
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.coupling import correlations, coupled
from geofpca.report.page import page

pytestmark = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")

SHRUNK = {"n_basis": {"a": 4, "b": 3}, "shrinkage": 10}
FRAME, TIME = helpers.two_outcomes(n=60), [0.2, 0.5, 0.8]


def data_of(frame=FRAME, **reading):
    return LongitudinalData.from_frame(frame, outcome="outcome", **reading)


def walks(seed=0, n=40):
    """Two Brownian motions with the correlation −0.8, at 6 visits each."""
    rng = np.random.default_rng(seed)
    time = np.sort(rng.random((n, 6)))
    steps = rng.multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], time.shape)
    curves = (steps * np.sqrt(np.diff(time, prepend=0))[..., None]).cumsum(1)
    values = (curves + 0.1 * rng.normal(size=curves.shape)) * [1, 50]
    return LongitudinalData.from_arrays(
        np.repeat(np.arange(n), 12), time.repeat(2), values.ravel(), outcome=["a", "b"] * time.size
    )


@pytest.fixture(scope="module")
def fit():
    data = data_of(covariates=["age"])
    return geofpca.fit(data, **SHRUNK, constant_effects="age", noise={"b": "varying"})


def objective_of(fit):
    model = fit._model
    cohort = Cohort.build(model.design, model.scaling.visits(fit.data))
    return Objective(cohort, 0.0, model.smoothing, model.noise, model.prior)


def test_it_is_an_optimum_in_the_reported_basis_and_its_derivatives_hold(fit):
    assert (fit.shrinkage, fit.n_components, fit.converged) == (10, 7, True)
    objective, point = objective_of(fit), fit._model.point
    assert np.abs(objective.expand(point).gradient).max() < 1e-2
    moved = replace(point, zeta=point.zeta + 0.3, tau=point.tau - 0.2, theta=point.theta + 0.3)
    helpers.assert_taylor(objective, moved)


def test_each_noise_is_drawn_towards_its_own_target(fit):
    prior, point, noise = fit._model.prior, fit._model.point, fit._model.noise
    for j, target in enumerate(prior.taus):
        shifted = noise.shifted(point, j, 0.5)
        before, after = (np.exp(noise.own(own, j).tau - target) for own in (point, shifted))
        expected = 10 * (0.5 + 1 / after - 1 / before)
        assert prior.value(shifted) - prior.value(point) == pytest.approx(expected)


def test_coupling_keeps_each_covariance_and_scales_the_rest():
    each = [(L := helpers.random_point(M, M, M).L) @ L.T for M in (4, 6)]
    R = np.array([[1, -0.7], [-0.7, 1]])
    whole = coupled(Stacked.of([Basis(4), Basis(6)]), each, R)
    assert_allclose(whole[:4, :4], each[0], atol=1e-10)
    assert_allclose(whole[4:, 4:], each[1], atol=1e-10)
    assert np.linalg.eigvalsh(whole)[0] > 0
    twice = coupled(Stacked.of([Basis(4)] * 2), [each[0]] * 2, R)
    assert_allclose(twice, np.kron(R, each[0]), atol=1e-10)


def test_the_correlation_is_the_likeliest():
    fit = geofpca.fit(walks(n=100), n_basis=5, shrinkage=10)
    objective, point, target = objective_of(fit), fit._model.point, fit._model.prior.target
    each = [target[:5, :5], target[5:, 5:]]
    R, beta = correlations(objective, each, point)

    def loss(rho):
        whole = coupled(objective.cohort.basis, each, np.array([[1, rho], [rho, 1]]))
        return objective.loss(replace(point, beta=beta).with_loadings(np.linalg.cholesky(whole)))

    assert R[0, 1] == pytest.approx(minimize_scalar(loss, bounds=(-0.99, 0.99)).x, abs=0.02)
    assert R[0, 1] == pytest.approx(-0.8, abs=0.1)


def test_approximate_cv_is_near_the_exact():
    fits = (geofpca.fit(data_of(), **SHRUNK, cv=cv) for cv in ("approximate", "exact"))
    approximate, exact = (fit.cv_score + 2 * fit.log_likelihood for fit in fits)
    assert approximate == pytest.approx(exact, rel=0.05)


def test_scales_only_rotate_it():
    usual, other = (geofpca.fit(data_of(), **SHRUNK, scale=scale) for scale in ("sd", 1))
    assert_allclose(other.covariance(TIME), usual.covariance(TIME), rtol=1e-6)
    assert_allclose(other.predict(time=TIME).sd, usual.predict(time=TIME).sd, rtol=1e-4)


def test_pruned_it_is_saved_whole_and_reported(fit, tmp_path):
    few = fit.prune(0.9)
    assert (few.outcome_explained < fit.outcome_explained).all()
    few.save(tmp_path / "fit.nc")
    again = geofpca.load(tmp_path / "fit.nc")
    assert (again.shrinkage, again.n_components, repr(again)) == (10, few.n_components, repr(few))
    assert again.predict(time=TIME).equals(few.predict(time=TIME))
    assert "as if by 10 more subjects" in page(again, [], again.intervals())


def test_too_many_splines_are_refused_and_the_advice_works():
    options = {"n_basis": 32, "n_components": 1}
    with pytest.raises(DataError, match="63 basis functions in all, not 64") as caught:
        geofpca.fit(data_of(), shrinkage=10, **options)
    assert not geofpca.fit(data_of(), **options, **advice(caught.value)[0].keywords).shrinkage


def test_the_default_tries_both_kinds_of_covariance():
    fit = geofpca.fit(data_of(helpers.two_outcomes(n=201)), noise="constant")
    assert set(fit.choices.shrinkage.values > 0) == {False, True}


@pytest.mark.slow
def test_bases_do_not_keep_growing_behind_a_fit_that_does_not_converge():
    # Values at a ceiling have no noise, so no reduced rank converges. The largest basis is 50.
    rng = np.random.default_rng(1)
    frame = designs.as_two_outcomes(designs.ceiling(rng), rng)
    fit = geofpca.fit(LongitudinalData.from_frame(frame, value=["value", "other"]))
    assert fit.converged
    assert fit.selection.n_basis.max() < 50


@pytest.mark.slow
def test_the_default_takes_it_for_rough_curves_here_and_on_dask():
    dd, data = pytest.importorskip("dask.dataframe"), walks()
    fit = geofpca.fit(data, n_jobs=2)
    assert (fit.shrinkage > 0, fit.warnings) == (True, ())
    across = fit.correlation([0.8]).sel(outcome="a", outcome_2="b").item()
    assert across == pytest.approx(-0.8, abs=0.15)
    table = dd.from_pandas(data.to_frame().astype({"outcome": str}), 2)
    other = geofpca.fit(geofpca.DistributedData.from_dask(table, outcome="outcome"))
    assert_allclose(other.covariance(TIME), fit.covariance(TIME), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_wandering_curves_are_found(seed):
    rng = np.random.default_rng(seed)
    frame = designs.as_two_outcomes(designs.wandering(rng), rng)
    fit = geofpca.fit(LongitudinalData.from_frame(frame, value=["value", "other"]))
    curves = fit.predict(time=np.arange(30), plug_in=True).estimate.sel(outcome="value")
    assert np.sqrt(np.mean((curves.values.ravel() - frame.true) ** 2)) < 1
