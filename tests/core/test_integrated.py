"""The derivatives of the likelihood by quadrature, against finite differences."""

from dataclasses import replace
from itertools import product

import helpers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import digamma, gammaln, polygamma

from geofpca.core.geometry.basis import Basis
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.gamma import log_rising
from geofpca.core.likelihood.hazard import Hazard
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.quadrature import Grade, rule

DESIGN = Design(Basis(5), Basis(4), (0,), (1,), (1,), integrated=True)
EVERY = pytest.mark.parametrize("family", [*FAMILIES, "events"])


@pytest.fixture
def fine(monkeypatch):
    """The derivatives are those of the integral, so F must be exact to hold them against it."""
    points, weights = np.polynomial.hermite_e.hermegauss(45)

    def exact(_, axes):
        grid = np.array([*product(range(45), repeat=axes)], int)
        return points[grid].T, (weights / weights.sum())[grid].prod(1)

    monkeypatch.setattr(Noise, "rule", exact)


def with_events(rank, heavy=False):
    """Two causes, and late entry."""
    (objective, point), rng = case("gaussian", rank), np.random.default_rng(1)
    visits, end = helpers.blocks(objective)[0].visits, rng.uniform(0.2, 1, 25)
    ends = np.array([end * rng.random(25) * (rng.random(25) < 0.6), end, rng.integers(3, size=25)])
    visits = replace(visits, ends=ends, details=visits.details * [[0], [1], [1]])
    hazard = Hazard(((0.4,), (0.6,)), (0,), 1, ((0.1, -0.3), (-0.5, 0.2)))
    noise = replace(objective.noise, hazard=hazard, heavy=heavy)
    theta = noise.start + 0.4 * rng.normal(size=len(noise.start))
    return Objective(Cohort.build(DESIGN, visits), noise=noise), replace(point, theta=theta)


def case(family, rank, seed=0):
    if family == "events":
        return with_events(rank)
    rng, visits, gaussian = (
        np.random.default_rng(seed),
        helpers.curves(seed, 25, (1, 6)),
        family == "gaussian",
    )
    rows = len(visits.time)
    size = rng.integers(-1, 2, rows) if gaussian else np.full(rows, 3)
    visits = replace(
        visits,
        value=visits.value if gaussian else rng.integers(0, 4, rows).astype(float),
        covariates=rng.normal(size=(25, 2)),
        details=np.array([size, 0.1 * rng.normal(size=rows), np.zeros(rows)]),
    )
    noise = Noise(
        None if FAMILIES[family].has_s else 1.0, 2 * gaussian, family=family, integrated=True
    )
    noise = replace(noise, steps=(0.5, 1.0) * (family == "ordinal"))
    point = helpers.random_point(seed, 5, rank)
    point = replace(
        point,
        zeta=point.zeta - 2,
        tau=0.0,
        beta=0.2 * rng.normal(size=DESIGN.mean_size),
        gamma=0.2 * rng.normal(size=(rank, 1)),
        theta=noise.start + 0.2,
    )
    return Objective(Cohort.build(DESIGN, visits), noise=noise), point


@EVERY
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_taylor_and_curvatures(family, rank, fine):
    helpers.assert_taylor(*case(family, rank))
    helpers.assert_curvatures(*case(family, rank), rtol=1e-5)


@EVERY
def test_score_slopes(family, fine):
    objective, point = case(family, 2)
    (block,), chart, noise = (
        helpers.blocks(objective),
        objective.expand(point).chart,
        objective.noise,
    )
    step = 1e-4 * np.random.default_rng(0).normal(size=chart.size)
    ahead, behind = (noise.likelihood(block, chart.move(s)).scores[0] for s in (step, -step))
    slopes = step @ chart.jacobian @ noise.likelihood(block, point).score_slopes()
    assert_allclose(slopes, (ahead - behind) / 2, atol=1e-8)


def test_heavy_tails_beside_a_hazard_have_close_derivatives(fine):
    """As without one, the weights' pull on each other is left out."""
    objective, point = with_events(2, heavy=True)
    helpers.assert_curvatures(objective, point, rtol=1e-5)
    at = objective.expand(point)
    for step in 1e-2 * np.random.default_rng(0).normal(size=(4, at.chart.size)):
        ahead, behind = (objective.value(at.chart.move(s)) for s in (step, -step))
        assert (ahead - behind) / 2 == pytest.approx(step @ at.gradient, rel=0.02)
        assert ahead + behind - 2 * at.value == pytest.approx(step @ at.hessian @ step, rel=0.05)


@pytest.mark.parametrize("axes", range(3, 13))
def test_the_rule_beside_a_hazard_has_a_normals_first_four_moments(axes):
    (nodes, weights), rng = rule(axes, Grade.USUAL, True), np.random.default_rng(axes)
    directions = rng.normal(size=(5, axes))
    z = directions @ nodes / np.linalg.norm(directions, axis=1)[:, None]
    assert_allclose([z**k @ weights - m for k, m in enumerate([1, 0, 1, 0, 3])], 0, atol=1e-12)
    assert weights.min() > 0


@given(seed=st.integers(0, 999), rank=st.integers(0, 5))
def test_quadrature_is_exact_for_exact_values(seed, rank):
    objective, point = case("gaussian", rank, seed)
    (block,) = helpers.blocks(objective)
    values = [
        Objective(
            Cohort.build(DESIGN, replace(block.visits, details=details)), noise=Noise(varying=2)
        ).value(point)
        for details in (None, 0 * block.visits.details)
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


@given(x=st.floats(1e-20, 1e4), steps=st.integers(0, 10**5))
def test_the_quick_gamma_functions_are_scipys(x, steps):
    high, low = (np.array([gammaln(z), digamma(z), polygamma(1, z)]) for z in (x + steps, x))
    assert_allclose(log_rising(np.array([x]), steps)[:, 0], high - low, rtol=1e-9, atol=3e-8)
