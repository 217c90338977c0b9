"""A point of the parameter space, and where each parameter lies in a vector.

The covariance of the basis coefficients is LLᵀ with L = B exp(ζ/2). β holds the coefficients of a
mean estimated in the likelihood. A subject with covariates w has the eigenvalues exp(ζ + γw). τ is
the log of the noise's overall variance, and θ is whatever else a noise model needs. β, γ and θ are
empty in the paper's model.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property

# Below this share of the variance, rounding swamps the residual sum of squares.
MIN_TAU = float(np.log(1e-8))


class Places(NamedTuple):
    """Named slices of a vector of parameters."""

    loadings: slice  # L or B, column by column, or else the tangent frame at B
    zeta: slice  # empty where the loadings are L
    tau: int
    beta: slice
    gamma: slice
    theta: slice

    @property
    def size(self) -> int:
        return int(self.theta.stop)

    @property
    def shared(self) -> slice:
        """τ, β, γ and θ, which are the same in every system of coordinates."""
        return slice(self.tau, self.size)

    @property
    def noise(self) -> Indices:
        """τ and θ."""
        return np.append(self.tau, np.arange(self.theta.start, self.theta.stop))


@cache
def _places(loadings: int, zeta: int, beta: int, gamma: int, theta: int) -> Places:
    ends = accumulate((0, loadings, zeta, 1, beta, gamma, theta))
    first, second, tau, *rest = (slice(*pair) for pair in pairwise(ends))
    return Places(first, second, tau.start, *rest)


class Unpacked(NamedTuple):
    """Views of arrays whose last axis was laid out like `Point.vector`."""

    B: NDArray[Any]  # transposed: (..., r, M)
    zeta: NDArray[Any]
    tau: NDArray[Any]
    beta: NDArray[Any]
    gamma: NDArray[Any]
    theta: NDArray[Any]


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Point:
    B: Array  # (M, r)
    zeta: Array  # (r,)
    tau: float
    beta: Array  # (p,)
    gamma: Array  # (r, q)
    theta: Array = field(default_factory=_nothing)

    @classmethod
    def from_loadings(
        cls, L: Array, noise: float, beta: Array | None = None, theta: Array | None = None
    ) -> "Point":
        B, roots, _ = np.linalg.svd(L, full_matrices=False)
        return cls(
            B,
            2 * np.log(np.maximum(roots, 1e-10)),
            float(np.log(max(noise, np.exp(MIN_TAU)))),
            _nothing() if beta is None else beta,
            np.empty((len(roots), 0)),
            _nothing() if theta is None else theta,
        )

    def with_loadings(self, L: Array) -> "Point":
        """With this mean and noise, and no effects on the eigenvalues."""
        return Point.from_loadings(L, self.noise, self.beta, self.theta)

    @property
    def rank(self) -> int:
        return len(self.zeta)

    @property
    def noise(self) -> float:
        return float(np.exp(self.tau))

    @cached_property
    def L(self) -> Array:
        return self.B * np.exp(self.zeta / 2)

    def places_with(self, loadings: int, zeta: int) -> Places:
        return _places(loadings, zeta, self.beta.size, self.gamma.size, self.theta.size)

    @property
    def flat(self) -> Places:
        """Of (L, τ, β, γ, θ), in which the likelihood is differentiated."""
        return self.places_with(self.B.size, 0)

    @property
    def places(self) -> Places:
        """Of `vector`."""
        return self.places_with(self.B.size, self.rank)

    @property
    def vector(self) -> Array:
        """(B, ζ, τ, β, γ, θ) in one row: coordinates that do not depend on any chart."""
        parts = self.B.T.ravel(), self.zeta, [self.tau], self.beta, self.gamma.ravel(), self.theta
        return np.concatenate(parts)

    def unpack(self, vectors: NDArray[Any]) -> Unpacked:
        at, lead = self.places, vectors.shape[:-1]
        return Unpacked(
            vectors[..., at.loadings].reshape(lead + self.B.T.shape),
            vectors[..., at.zeta],
            vectors[..., at.tau],
            vectors[..., at.beta],
            vectors[..., at.gamma].reshape(lead + self.gamma.shape),
            vectors[..., at.theta],
        )

    def take(self, components: Indices) -> "Point":
        return replace(
            self, B=self.B[:, components], zeta=self.zeta[components], gamma=self.gamma[components]
        )

    def leading(self, rank: int) -> "Point":
        """The largest components, by falling eigenvalue."""
        return self.take(np.argsort(-self.zeta, kind="stable")[:rank])

    def within(self, limits: Array) -> "Point":
        """With τ and θ brought inside their lower and upper `limits`."""
        if not self.touches(limits):
            return self
        kept = np.append(self.tau, self.theta).clip(*limits)
        same = kept[0] == self.tau and (kept[1:] == self.theta).all()
        return self if same else replace(self, tau=float(kept[0]), theta=kept[1:])

    def touches(self, limits: Array) -> bool:
        """Whether τ or any of θ lies on or beyond its limits."""
        given = zip((self.tau, *self.theta), *limits.tolist(), strict=True)
        return not all(lower < value < upper for value, lower, upper in given)
