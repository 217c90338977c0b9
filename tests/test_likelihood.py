import helpers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from geofpca.core import cohort
from geofpca.core.basis import Basis
from geofpca.core.likelihood import Likelihood

SIZES = [(1, 1), (4, 1), (4, 4), (6, 3), (9, 2)]


@pytest.mark.parametrize(("M", "r"), [*SIZES, (3, 0)])
@given(seed=st.integers(0, 999))
def test_likelihood_is_the_multivariate_normal(M, r, seed):
    curves, point = helpers.curves(seed, 5, (1, 8)), helpers.random_point(seed, M, r)
    expected = []
    for i in range(5):
        own = curves.part(i, i + 1)
        f = Basis(M)(own.time) @ point.L
        normal = multivariate_normal(cov=f @ f.T + point.noise * np.eye(len(f)))
        expected.append(-2 * normal.logpdf(own.value) - len(f) * np.log(2 * np.pi))
    assert_allclose(helpers.objective(M, seed, 5, (1, 8)).losses(point), expected, atol=1e-10)


@pytest.mark.parametrize(("M", "r"), SIZES)
@pytest.mark.parametrize("seed", range(3))
def test_taylor_expansion_along_geodesics(M, r, seed):
    helpers.assert_taylor(helpers.objective(M, seed, 30, (1, 8)), helpers.random_point(seed, M, r))


@pytest.mark.parametrize(("M", "r"), SIZES)
def test_curvatures_equal_each_subjects_own_hessian(M, r):
    (block,), point = helpers.objective(M, 1, 6).cohort.blocks, helpers.random_point(1, M, r)
    helpers.assert_curvatures(block, point)


def test_blocks_add_up(monkeypatch):
    point = helpers.random_point(0, 5, 2)
    whole = helpers.objective(5, 0, 300)
    monkeypatch.setattr(cohort, "_BLOCK_NUMBERS", 1)
    split = helpers.objective(5, 0, 300)
    assert (len(whole.cohort.blocks), len(split.cohort.blocks)) == (1, 3)
    assert_allclose(split.expand(point).hessian, whole.expand(point).hessian, atol=1e-9)
    counts = np.random.default_rng(0).integers(0, 3, 300)
    assert split.repeat(counts).value(point) == pytest.approx(counts @ whole.losses(point))


def test_derivatives_stay_finite_as_an_eigenvalue_vanishes():
    point = helpers.random_point(0, 5, 3)
    point.zeta[-1] = -700
    terms = Likelihood(helpers.objective(5).cohort.blocks[0], point)
    assert np.isfinite(terms.hessian()).all()
    assert_allclose(terms.value, helpers.objective(5).losses(point.leading(2)))
