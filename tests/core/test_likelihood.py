import pickle

import dense
import helpers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import geofpca
from geofpca.core.geometry.basis import Basis
from geofpca.core.likelihood import cohort, design
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective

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
    assert_allclose(
        helpers.losses(helpers.objective(M, seed, 5, (1, 8)), point), expected, atol=1e-10
    )


@pytest.mark.parametrize(("M", "r"), SIZES)
@pytest.mark.parametrize("seed", range(3))
def test_taylor_expansion_along_geodesics(M, r, seed):
    helpers.assert_taylor(helpers.objective(M, seed, 30, (1, 8)), helpers.random_point(seed, M, r))


@pytest.mark.parametrize(("M", "r"), SIZES)
def test_curvatures_equal_each_subjects_own_hessian(M, r):
    helpers.assert_curvatures(helpers.objective(M, 1, 6), helpers.random_point(1, M, r))


@pytest.mark.parametrize(("ready", "packed"), [(0, 0), (0, 2**30), (2**30, 2**30)])
def test_blocks_add_up_whether_kept_or_rebuilt(monkeypatch, ready, packed):
    point, whole = helpers.random_point(0, 5, 2), helpers.objective(5, 0, 300)
    hessian, losses = whole.expand(point).hessian, helpers.losses(whole, point)
    monkeypatch.setattr(design, "_BLOCK_NUMBERS", 1)
    monkeypatch.setattr(cohort, "_READY_BYTES", ready)
    monkeypatch.setattr(cohort, "_PACKED_BYTES", packed)
    split = helpers.objective(5, 0, 300)
    assert (len(helpers.blocks(whole)), len(helpers.blocks(split))) == (1, 3)
    assert_allclose(split.expand(point).hessian, hessian, atol=1e-9)
    for subject in (0, 100, 299):
        others = pickle.loads(pickle.dumps(Objective(split.cohort.without(subject))))
        assert_allclose(helpers.losses(others, point), np.delete(losses, subject))
        assert Objective(split.cohort.only(subject)).value(point) == pytest.approx(losses[subject])


def test_derivatives_stay_finite_as_an_eigenvalue_vanishes():
    point = helpers.random_point(0, 5, 3)
    point.zeta[-1] = -700
    terms = Likelihood(helpers.blocks(helpers.objective(5))[0].plain, point)
    assert np.isfinite(terms.hessian()).all()
    assert_allclose(terms.value, helpers.losses(helpers.objective(5), point.leading(2)))


@pytest.mark.parametrize(
    "options",
    [{}, {"mean": "local_linear", "basis": "natural"}, {"noise_variance": 0.2}, helpers.EFFECTS],
    ids=["joint", "smoothed", "known noise", "covariates"],
)
def test_a_fit_equals_the_dense_reference(options):
    data = helpers.with_covariates(n=40)
    fit = geofpca.fit(data, n_basis=5, n_components=2, **options)
    assert_allclose(fit.log_density(), expected := dense.of_fit(fit, data), atol=1e-9)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=1e-8)
