import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp

from geofpca.core.geometry import stiefel
from geofpca.core.geometry.basis import Basis


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("M", [1, 2, 3, 4, 5, 12])
def test_basis_is_orthonormal_by_adaptive_quadrature(M, natural):
    basis = Basis(M, natural)
    gram, _ = quad_vec(lambda t: np.outer(basis(t), basis(t)), 0, 1, points=basis.breaks)
    assert_allclose(gram, np.eye(M), atol=1e-12)


@pytest.mark.parametrize("M", [1, 2, 3, 4, 9])
def test_basis_holds_the_polynomials_of_its_degree(M):
    t = np.linspace(0, 1, 50)
    values, power = Basis(M)(t), t ** min(M - 1, 3)
    assert_allclose(values @ np.linalg.lstsq(values, power)[0], power, atol=1e-12)


def test_natural_basis_has_no_curvature_at_the_ends():
    assert_allclose(Basis(7, natural=True)(np.array([0.0, 1.0]), 2), 0, atol=1e-9)


def test_roughness_of_a_cubic():
    t = np.linspace(0, 1, 50)
    cubic = np.linalg.lstsq(Basis(8)(t), t**3)[0]
    assert cubic @ Basis(8).roughness @ cubic == pytest.approx(12)


def test_projection_onto_a_finer_basis_keeps_the_function():
    t = np.linspace(0, 1, 50)
    assert_allclose(Basis(7)(t) @ Basis(7).overlap(Basis(5)), Basis(5)(t), atol=1e-12)


@st.composite
def tangents(draw):
    M = draw(st.integers(2, 7))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    B = np.linalg.qr(rng.normal(size=(M, draw(st.integers(1, M)))))[0]
    frame = stiefel.frame(B)
    return B, frame, np.tensordot(rng.normal(size=len(frame)), frame, 1).T / 3


@given(tangents())
def test_frame_is_orthonormal_in_the_canonical_metric(case):
    B, frame, velocity = case
    M, r = B.shape
    products = np.einsum("akm,mn,bkn->ab", frame, np.eye(M) - B @ B.T / 2, frame)
    assert_allclose(products, np.eye(M * r - r * (r + 1) // 2), atol=1e-12)
    assert_allclose(B.T @ velocity, -velocity.T @ B, atol=1e-12)


@given(tangents())
def test_geodesic_solves_the_geodesic_equation(case):
    B, _, velocity = case

    def motion(_, state):
        Y, V = state.reshape(2, *B.shape)
        return np.ravel([V, -V @ V.T @ Y - Y @ (Y.T @ V @ Y.T @ V + V.T @ V)])

    path = solve_ivp(motion, (0, 1), np.ravel([B, velocity]), rtol=1e-10, atol=1e-12)
    assert_allclose(stiefel.geodesic(B, velocity).ravel(), path.y[: B.size, -1], atol=1e-7)
