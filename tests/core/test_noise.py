"""Varying, serial and heavy-tailed noise, against dense matrices and finite differences."""

from dataclasses import replace

import dense
import helpers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geofpca.core.geometry.basis import Basis
from geofpca.core.inference import tails
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.left_out import LeftOut
from geofpca.core.likelihood.noise import Noise, Serial
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.newton import newton

SERIAL = Serial(0.02, 0.1, 1.0)
NOISES = {
    "varying": Noise(varying=4),
    "serial": Noise(serial=SERIAL),
    "both": Noise(varying=3, serial=SERIAL),
}
DESIGNS = {"plain": Design(Basis(5)), "covariates": Design(Basis(4), Basis(5), (0,), (1,), (1,))}
EVERY = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
EITHER = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


def case(noise, design, seed=0, n=30, rank=2):
    """With tied times, and subjects seen once."""
    rng = np.random.default_rng(seed)
    visits = helpers.curves(seed, n, (1, 8))
    visits = replace(visits, time=visits.time.round(1), covariates=rng.normal(size=(n, 2)))
    point = replace(
        helpers.random_point(seed, design.basis.size, rank),
        beta=0.2 * rng.normal(size=design.mean_size),
        gamma=0.3 * rng.normal(size=(rank, len(design.scaling))),
        theta=noise.start + 0.5 * rng.normal(size=len(noise.start)),
    )
    return Objective(Cohort.build(design, visits), noise=noise), point


def matrices(noise, block, point):
    """Each subject's covariance of the curve, of the serial and of the white noise, and values."""
    (f, y), (share, reach) = block.loadings(point), noise.correlation(point.theta)
    for rows in np.split(np.arange(len(y)), block.visits.offsets[1:-1]):
        time = block.visits.time[rows]
        sd = (point.noise * noise.relative_variance(point.theta, noise.trends(time))) ** 0.5
        serial = share * np.outer(sd, sd) * np.exp(-np.abs(time - time[:, None]) / reach)
        yield f[:, rows].T @ f[:, rows], serial, (1 - share) * sd**2, y[rows]


@EVERY
@EITHER
@given(seed=st.integers(0, 999), n=st.integers(1, 4), rank=st.integers(0, 3))
def test_likelihood_and_left_out_visits_equal_dense_ones(noise, design, seed, n, rank):
    objective, point = case(noise, design, seed, n, rank)
    (block,) = helpers.blocks(objective)
    terms, expected = noise.likelihood(block, point), []
    for curve, serial, white, y in matrices(noise, block, point):
        inverse = np.linalg.inv(P := curve + serial + np.diag(white))
        K = np.linalg.inv(serial + np.diag(white)) * point.noise
        F = y @ inverse @ y + np.linalg.slogdet(P)[1]
        expected.append(([F], inverse @ y, inverse.diagonal(), np.append(K.diagonal(1), 0)))
    F, a, d, beside = map(np.concatenate, zip(*expected, strict=True))
    assert_allclose(terms.value, F, atol=1e-9)
    assert_allclose(LeftOut.of(block.visits, *block.loadings(point), terms.K, point.noise), [a, d])
    assert_allclose(getattr(terms.K, "beside", 0), beside, atol=1e-10)


@EVERY
@EITHER
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_taylor(noise, design, rank):
    helpers.assert_taylor(*case(noise, design, rank=rank))


@EVERY
@EITHER
def test_curvatures_and_score_slopes(noise, design):
    objective, point = case(noise, design)
    helpers.assert_curvatures(objective, point, rtol=1e-6)
    (block,), chart = helpers.blocks(objective), objective.expand(point).chart
    step = 1e-5 * np.random.default_rng(0).normal(size=chart.size)
    ahead, behind = (noise.likelihood(block, chart.move(s)).scores[0] for s in (step, -step))
    slopes = step @ chart.jacobian @ noise.likelihood(block, point).score_slopes()
    assert_allclose(slopes, (ahead - behind) / 2, atol=1e-11)


@pytest.mark.parametrize("noise", [Noise(), NOISES["both"]], ids=["alone", "with both"])
@EITHER
def test_heavy_tails_have_an_exact_gradient_and_a_close_hessian(noise, design):
    objective, point = case(replace(noise, heavy=True), design, n=200)
    helpers.assert_curvatures(objective, point, rtol=1e-5)
    # Near the optimum, where the Hessian is used. Far from it the weights jump about.
    best = newton(objective, point).end
    generator = np.random.default_rng(0)
    at = objective.expand(best.chart.move(0.03 * generator.normal(size=best.chart.size)))
    # The weights are settled to 10⁻⁴, which bounds the accuracy of the gradient.
    for step in 2e-4 * generator.normal(size=(4, at.chart.size)):
        ahead, behind = (objective.value(at.chart.move(s)) for s in (step, -step))
        assert (ahead - behind) / 2 == pytest.approx(step @ at.gradient, abs=1e-5)
        assert ahead + behind - 2 * at.value == pytest.approx(step @ at.hessian @ step, rel=0.05)


@pytest.mark.parametrize("noise", [Noise(), NOISES["both"]], ids=["alone", "with both"])
def test_heavy_tails_come_close_to_quadrature(noise):
    objective, point = case(noise := replace(noise, heavy=True), DESIGNS["plain"], n=60)
    (block,) = helpers.blocks(objective)
    few, terms = block.visits.counts <= 3, noise.likelihood(block, point)
    exact = np.array(
        [
            -2 * dense.heavy_log_density(curve + serial, white, y) - len(y) * np.log(2 * np.pi)
            for curve, serial, white, y in matrices(noise, block, point)
            if len(y) <= 3
        ]
    )
    assert (terms.value[few] > exact).all()
    assert_allclose(
        terms.deviance[block.visits.counts == 1], exact[block.visits.counts[few] == 1], atol=1e-4
    )
    assert np.abs(terms.deviance[few] - exact).mean() < 0.05


@given(seed=st.integers(0, 999))
def test_the_gain_of_a_t_is_that_of_the_likeliest_scale(seed):
    rng = np.random.default_rng(seed)
    counts, weights = rng.integers(1, 9, 200), rng.uniform(0.5, 2, 200)
    distance = counts * rng.f(counts, 4)

    def gains(freedom, log_scale):
        t = stats.f.logpdf(distance, counts, freedom, scale=counts * np.exp(log_scale))
        return 2 * weights * (t - stats.chi2.logpdf(distance, counts))

    def best(freedom):
        return gains(
            freedom, optimize.minimize_scalar(lambda s: -gains(freedom, s).sum(), (-1, 1)).x
        )

    expected = max(map(best, tails._FREEDOMS.ravel()), key=sum)
    assert tails._best_gain(counts, distance, weights) == pytest.approx(expected.sum(), abs=1e-4)
