"""The Stiefel manifold {B : BᵀB = I} of M × r matrices, with the canonical metric.

The metric is ⟨Δ, Δ⟩ = tr Δᵀ(I − BBᵀ/2)Δ (Edelman, Arias and Smith). A matrix is flattened column
by column, so entry (m, k) has index kM + m.
"""

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgeqrf, dorgqr, dormqr

from geofpca.core import Array


def complement(B: Array) -> Array:
    """An orthonormal basis of the directions orthogonal to B, shape (M, M − r)."""
    M, r = B.shape
    if r == 0:
        return np.eye(M)
    # LAPACK directly, since NumPy's checks cost more than a factorisation this small.
    reflectors, scales, *_ = dgeqrf(B)
    return dormqr("L", "N", reflectors, scales, np.eye(M), M)[0][:, r:]


def frame(B: Array) -> Array:
    """An orthonormal frame of the tangent space, shape (Mr − r(r + 1)/2, r, M).

    Each element is a transposed tangent vector: rotations within B first, then moves out of it.
    """
    M, r = B.shape
    first, second = np.nonzero(~np.tri(r, dtype=bool))
    pairs = np.arange(len(first))
    vectors = np.zeros((len(pairs) + r * (M - r), r, M))
    vectors[pairs, first] = B.T[second]
    vectors[pairs, second] = -B.T[first]
    outward = vectors[len(pairs) :].reshape(r, M - r, r, M)
    outward[np.arange(r), :, np.arange(r)] = complement(B).T
    return vectors


def geodesic(B: Array, velocity: Array) -> Array:
    """Where the geodesic from B with this velocity is at time one."""
    r = B.shape[1]
    if r == 0:
        return B
    generator = np.zeros((2 * r, 2 * r))
    rotation = B.T @ velocity
    outward = velocity - B @ rotation
    Q = dorgqr(*dgeqrf(outward)[:2])[0]
    R = Q.T @ outward
    generator[:r, :r] = (rotation - rotation.T) / 2
    generator[r:, :r], generator[:r, r:] = R, -R.T
    end = np.hstack([B, Q]) @ expm(generator)[:, :r]
    # One step towards the polar factor stops rounding errors from building up.
    return end @ (1.5 * np.eye(r) - 0.5 * end.T @ end)


def bending(B: Array, velocities: Array, gradients: Array) -> Array:
    """⟨gradient, second derivative at B of the geodesic⟩ for n pairs, transposed: (r, M, n)."""
    turn = B.T @ velocities
    outward = velocities - B @ turn
    along = np.einsum("kin,lin->kln", gradients, velocities)
    squares = np.einsum("kin,lin->kln", outward, outward)
    return (turn * along - squares * (B.T @ gradients)).sum((0, 1))


def connection(B: Array, vectors: Array, gradient: Array) -> Array:
    """What turns a Euclidean Hessian in the frame `vectors` into the intrinsic one.

    It is the symmetric form Δ ↦ bending(Δ, gradient), for the Euclidean gradient.
    """
    turn = vectors @ B
    outward = vectors - turn @ B.T
    image = -turn @ gradient.T - gradient.T @ B @ outward
    shape = len(vectors), B.size
    form = image.reshape(shape) @ vectors.reshape(shape).T
    return (form + form.T) / 2
