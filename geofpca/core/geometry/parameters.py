"""A point of the parameter space, and normal coordinates around it.

The covariance of the basis coefficients is LLᵀ with L = B exp(ζ/2), and the noise variance is
exp τ. β holds the coefficients of a mean estimated in the likelihood. A subject with covariates w
has the eigenvalues exp(ζ + γw). β and γ are empty in the plain model.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofpca.core import Array, Indices

from . import stiefel

# Below this share of the variance, rounding swamps the residual sum of squares.
MIN_TAU = float(np.log(1e-8))


@dataclass(frozen=True)
class Point:
    B: Array  # (M, r)
    zeta: Array  # (r,)
    tau: float
    beta: Array  # (p,)
    gamma: Array  # (r, q)

    @classmethod
    def from_loadings(cls, L: Array, noise: float, beta: Array | None = None) -> "Point":
        B, roots, _ = np.linalg.svd(L, full_matrices=False)
        return cls(
            B,
            2 * np.log(np.maximum(roots, 1e-10)),
            float(np.log(max(noise, np.exp(MIN_TAU)))),
            np.empty(0) if beta is None else beta,
            np.empty((len(roots), 0)),
        )

    @property
    def rank(self) -> int:
        return len(self.zeta)

    @property
    def noise(self) -> float:
        return float(np.exp(self.tau))

    @cached_property
    def L(self) -> Array:
        return self.B * np.exp(self.zeta / 2)

    @property
    def vector(self) -> Array:
        """(B, ζ, τ, β, γ) in one row: coordinates that do not depend on any chart."""
        return np.concatenate(
            [self.B.T.ravel(), self.zeta, [self.tau], self.beta, self.gamma.ravel()]
        )

    def unpack(self, vectors: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """Bᵀ, ζ, τ, β and γ from arrays whose last axis is laid out like `vector`."""
        shapes = self.B.T.shape, (self.rank,), (), self.beta.shape, self.gamma.shape
        parts = np.split(vectors, np.cumsum([math.prod(shape) for shape in shapes[:-1]]), axis=-1)
        return tuple(p.reshape(vectors.shape[:-1] + s) for p, s in zip(parts, shapes, strict=True))

    def take(self, components: Indices) -> "Point":
        return replace(
            self, B=self.B[:, components], zeta=self.zeta[components], gamma=self.gamma[components]
        )

    def leading(self, rank: int) -> "Point":
        """The largest components, by falling eigenvalue."""
        return self.take(np.argsort(-self.zeta, kind="stable")[:rank])


class Chart:
    """Coordinates (tangent frame, ζ, τ, β, γ) in which straight lines are geodesics.

    The likelihood is differentiated in the flat parameters (L, τ, β, γ). A chart carries those
    derivatives over to the manifold.
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self.frame = stiefel.frame(point.B)
        d, r, M = self.frame.shape
        self.tangent = slice(0, d)
        self.zeta = slice(d, d + r)
        self.tau = d + r
        self.beta = slice(self.tau + 1, self.tau + 1 + point.beta.size)
        self.gamma = slice(self.beta.stop, self.beta.stop + point.gamma.size)
        self.size: int = self.gamma.stop
        self._roots = np.exp(point.zeta / 2)[:, None]

        stretch = np.eye(r)[:, :, None] * point.L.T / 2
        moves = np.concatenate([self.frame * self._roots, stretch])
        # Row j is how the flat parameters change along coordinate j.
        self.jacobian = np.zeros((self.size, r * M + self.size - self.tau))
        self.jacobian[: self.tau, : r * M] = moves.reshape(self.tau, r * M)
        self.jacobian[self.tau :, r * M :] = np.eye(self.size - self.tau)

    def velocity(self, steps: Array) -> Array:
        """The change of Bᵀ along each of `steps` (..., size), shape (..., r, M)."""
        d, r, M = self.frame.shape
        flat = steps[..., self.tangent] @ self.frame.reshape(d, r * M)
        return flat.reshape(*steps.shape[:-1], r, M)

    def move(self, step: Array) -> Point:
        at = self.point
        return Point(
            stiefel.geodesic(at.B, self.velocity(step).T),
            at.zeta + step[self.zeta],
            max(at.tau + step[self.tau], MIN_TAU),
            at.beta + step[self.beta],
            at.gamma + step[self.gamma].reshape(at.gamma.shape),
        )

    def acceleration(self, steps: Array) -> Array:
        """The second derivative of Lᵀ along each of `steps` (n, size), shape (n, r, M)."""
        B, velocity, rate = self.point.B, self.velocity(steps), steps[:, self.zeta, None]
        bend = stiefel.acceleration(B, velocity) + velocity * rate + B.T * rate**2 / 4
        return bend * self._roots

    def hessian(self, gradient: Array, hessian: Array) -> Array:
        """The intrinsic Hessian, from the flat gradient and Hessian."""
        B = self.point.B
        by_B = gradient[: B.size].reshape(B.T.shape) * self._roots
        result = self.jacobian @ hessian @ self.jacobian.T
        result[self.tangent, self.tangent] += stiefel.connection(B, self.frame, by_B.T)
        mixed = (self.frame * by_B).sum(-1) / 2
        result[self.tangent, self.zeta] += mixed
        result[self.zeta, self.tangent] += mixed.T
        result[self.zeta, self.zeta] += np.diag((by_B * B.T).sum(-1) / 4)
        return result
