"""The priors on the covariance, the process that one is drawn towards, and the mean's tension."""

from dataclasses import replace

import helpers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.noise import Noise, Serial
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Ridge, Shrinkage
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.process import SMOOTHNESSES, Process

M = 5
NOISES = {
    "constant": Noise(),
    "varying": Noise(varying=3),
    "serial": Noise(serial=Serial(0.01, 0.1, 1.0)),
}


def target(seed=9):
    L = helpers.random_point(seed, M, M).L
    return L @ L.T + 0.05 * np.eye(M)


def start(noise):
    L = np.linalg.cholesky(target(3))
    return Point.from_loadings(L, 0.3, None, noise.start + 0.1)


@given(st.integers(0, 999), st.floats(0.5, 200))
def test_shrinkage_is_the_deviance_of_imagined_curves(seed, subjects):
    point, C0 = helpers.random_point(seed, M, M), target()
    C = point.L @ point.L.T + 1e-3 * np.eye(M)
    point = point.with_loadings(np.linalg.cholesky(C))
    # These curves and errors have exactly the target as their second moments.
    curves, error = np.linalg.cholesky(C0).T * M**0.5, 0.2**0.5

    def deviance(C, noise):
        of_curves = multivariate_normal(cov=C).logpdf(curves).mean()
        return -2 * (of_curves + multivariate_normal(cov=noise).logpdf(error))

    expected = subjects * (deviance(C, point.noise) - deviance(C0, 0.2))
    assert Shrinkage(subjects, C0, (np.log(0.2),)).value(point) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("ridge", [None, Ridge(Basis(M), (2.0,))], ids=["alone", "ridge"])
def test_derivatives_of_shrinkage(noise, ridge):
    prior = Shrinkage(10, target(), (-1.0,), ridge)
    helpers.assert_taylor(replace(helpers.objective(M), noise=noise, prior=prior), start(noise))


def test_derivatives_of_the_ridge():
    objective = replace(helpers.objective(M), prior=Ridge(Basis(M), (0.1,)))
    helpers.assert_taylor(objective, helpers.random_point(0, M, 2))


def test_the_optimum_is_where_the_closed_em_step_stands_still():
    visits, C0, nu = helpers.curves(), target(), 10
    objective = replace(helpers.objective(M), prior=Shrinkage(nu, C0, (np.log(0.2),)))
    point = newton(objective, start(Noise())).point
    C, moments, squares = point.L @ point.L.T, nu * C0, nu * 0.2
    for one in visits.split(1):
        F = Basis(M)(one.time)
        gain = C @ F.T @ np.linalg.inv(F @ C @ F.T + point.noise * np.eye(len(F)))
        x, V = gain @ one.value, C - gain @ F @ C
        moments = moments + np.outer(x, x) + V
        squares += ((one.value - F @ x) ** 2).sum() + np.trace(F @ V @ F.T)
    assert_allclose(moments / (len(visits) + nu), C, atol=1e-6)
    assert squares / (len(visits.time) + nu) == pytest.approx(point.noise, rel=1e-5)


def test_the_information_is_the_curvature_at_the_target_and_some_is_borrowed():
    prior = Shrinkage(10, target(), (-1.0,))
    point = Point.from_loadings(np.linalg.cholesky(target()), np.exp(-1))
    slope, bend = prior.derivatives(point)
    assert_allclose(slope, 0, atol=1e-9)
    assert_allclose(prior.information(point), bend, atol=1e-8)
    left = bend - (root := prior.borrowed(point, Basis(M))) @ root.T
    assert np.linalg.eigvalsh(left)[0] > -1e-8
    assert left[-1, -1] < bend[-1, -1] / 10


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_the_gradient_of_the_process(smoothness, noise):
    objective = replace(helpers.objective(8), noise=noise)
    x = np.append(np.random.default_rng(0).normal(-0.5, 0.4, 8), noise.start)

    def criterion(x):
        return Process(smoothness, x[:7], x[7], x[8:]).criterion(objective)

    steps = 1e-5 * np.eye(len(x))
    slopes = [(criterion(x + step)[0] - criterion(x - step)[0]) / 2e-5 for step in steps]
    assert_allclose(criterion(x)[1], slopes, rtol=1e-4, atol=1e-4)


def matern(time, rate):
    lags = rate * np.abs(time - time[:, None])
    return (1 + lags) * np.exp(-lags)


def test_the_process_is_what_it_says():
    time, basis = np.linspace(0, 1, 9), Basis(40)
    process = Process(1.5, np.array([0, -1, 0.5, -1, 0.3, 0, np.log(0.4)]), -9.0, np.empty(0))
    u = 3**0.5 * (2 * time - 1)
    sd = 1 / np.sqrt(np.exp(2 - 0.6 * u) + 1 / 4)
    line = 1 + np.tanh(0.5) / np.e * (u + u[:, None]) + np.outer(u, u) / np.e**2
    expected = line + np.outer(sd, sd) * matern(time, 3**0.5 / 0.4)
    assert_allclose(basis(time) @ process.covariance(basis) @ basis(time).T, expected, atol=1e-3)


def test_the_mean_under_tension_is_universal_kriging():
    visits, basis, rate = helpers.curves(n=40), Basis(1), 8.0
    visits = replace(visits, value=visits.value + np.sin(9 * visits.time))
    splines = Basis(60)
    point = Point.from_loadings(np.ones((1, 1)), 0.3, np.zeros(splines.size))
    weight = 1.0
    objective = Objective(
        Cohort.build(Design(basis, splines, tensions=(rate,)), visits), 0, (weight,)
    )
    at = objective.expand(point)
    beta = -np.linalg.solve(at.hessian[2:, 2:], at.gradient[2:])

    same = visits.owner == visits.owner[:, None]
    signal, line = matern(visits.time, rate) / weight, np.vander(visits.time, 2)
    inverse = np.linalg.inv(signal + same + 0.3 * np.eye(len(same)))
    trend = line @ np.linalg.solve(line.T @ inverse @ line, line.T @ inverse @ visits.value)
    expected = trend + signal @ inverse @ (visits.value - trend)
    assert_allclose(splines(visits.time) @ beta, expected, atol=2e-3)
