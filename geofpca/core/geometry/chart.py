"""Coordinates around a point: normal ones on the manifold, and straight ones for a quick approach.

The likelihood is differentiated in the flat parameters. A chart carries those derivatives over to
its own coordinates, which end with τ, β, γ and θ. `limits` holds the lower and the upper limits of
τ and θ.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from geofpca.core import Array, Indices

from . import stiefel
from .parameters import Point

# With fewer components and coordinates, one dense product is quicker than many small ones.
_MANY, _LARGE = 6, 128


class Chart(ABC):
    """`frame` (d, r, M) has the changes of Bᵀ, and `stretches` counts the coordinates for ζ."""

    def __init__(self, point: Point, limits: Array, frame: Array, stretches: int) -> None:
        self.point, self._limits, self.frame = point, limits, frame
        d, r, M = frame.shape
        self.places = at = point.places_with(d, stretches)
        self.size, flat = at.size, point.flat
        self._roots = np.exp(point.zeta / 2)[:, None]

        # Row j is how the flat parameters change along coordinate j.
        self.jacobian = np.zeros((at.size, flat.size))
        self.jacobian[at.loadings, flat.loadings] = (frame * self._roots).reshape(d, r * M)
        np.fill_diagonal(self.jacobian[at.shared, flat.shared], 1)

    @property
    def in_B(self) -> Any:
        """Marks the coordinates that move B."""
        return np.arange(self.size) < self.places.loadings.stop

    def free(self, gradient: Array) -> Indices:
        """The coordinates that may move: all but those that press against a limit."""
        if not self.point.touches(self._limits):
            return np.arange(self.size)
        noise, (lower, upper) = self.places.noise, self._limits
        now, slope = np.append(self.point.tau, self.point.theta), gradient[noise]
        held = (lower == upper) | ((now <= lower) & (slope > 0)) | ((now >= upper) & (slope < 0))
        return np.delete(np.arange(self.size), noise[held])

    def velocity(self, steps: Array) -> Array:
        """The change of Bᵀ along each of `steps` (..., size), shape (..., r, M)."""
        d, r, M = self.frame.shape
        flat = steps[..., self.places.loadings] @ self.frame.reshape(d, r * M)
        return flat.reshape(*steps.shape[:-1], r, M)

    def move(self, step: Array) -> Point:
        point, at = self.point, self.places
        return Point(
            *self._components(step),
            point.tau + step[at.tau],
            point.beta + step[at.beta],
            point.gamma + step[at.gamma].reshape(point.gamma.shape),
            point.theta + step[at.theta],
        ).within(self._limits)

    def hessian(self, gradient: Array, hessian: Array) -> Array:
        """In these coordinates, from the flat gradient and Hessian."""
        return self.jacobian @ hessian @ self.jacobian.T

    @abstractmethod
    def _components(self, step: Array) -> tuple[Array, Array]:
        """B and ζ after the step."""

    @abstractmethod
    def bends(self, steps: Array, gradients: Array) -> Array:
        """What the paths' bending adds to the curvature. Both have a column for each path."""


class Normal(Chart):
    """Coordinates (tangent frame, ζ, τ, β, γ, θ) in which straight lines are geodesics."""

    def __init__(self, point: Point, limits: Array) -> None:
        r = point.rank
        super().__init__(point, limits, stiefel.frame(point.B), r)
        stretch = np.eye(r)[:, :, None] * point.L.T / 2
        self.jacobian[self.places.zeta, point.flat.loadings] = stretch.reshape(r, point.B.size)

    def _components(self, step: Array) -> tuple[Array, Array]:
        B, zeta = self.point.B, self.point.zeta
        return stiefel.geodesic(B, self.velocity(step).T), zeta + step[self.places.zeta]

    def bends(self, steps: Array, gradients: Array) -> Array:
        (d, r, M), B, rate = self.frame.shape, self.point.B, steps[self.places.zeta]
        shape = r, M, steps.shape[1]
        velocity = (self.frame.reshape(d, r * M).T @ steps[self.places.loadings]).reshape(shape)
        by_B = gradients[self.point.flat.loadings].reshape(shape) * self._roots[:, None]
        with_zeta = (
            np.einsum("kin,kin->kn", velocity, by_B) + rate / 4 * (B.T[:, None] @ by_B)[:, 0]
        )
        return stiefel.bending(B, velocity, by_B) + (rate * with_zeta).sum(0)

    def hessian(self, gradient: Array, hessian: Array) -> Array:
        """The intrinsic Hessian."""
        B, tangent, zeta = self.point.B, self.places.loadings, self.places.zeta
        by_B = gradient[self.point.flat.loadings].reshape(B.T.shape) * self._roots
        result = super().hessian(gradient, hessian)
        result[tangent, tangent] += stiefel.connection(B, self.frame, by_B.T)
        mixed = (self.frame * by_B).sum(-1) / 2
        result[tangent, zeta] += mixed
        result[zeta, tangent] += mixed.T
        result[zeta, zeta] += np.diag((by_B * B.T).sum(-1) / 4)
        return result


class Straight(Chart):
    """Coordinates that move L along straight lines, each column away from the larger ones.

    Close eigenvalues and vanishing ones are ordinary points here, so from afar Newton's method
    needs fewer steps. Components lose their identity, which a penalty or γ would need.
    """

    def __init__(self, point: Point, limits: Array) -> None:
        (M, r), order = point.B.shape, np.argsort(-point.zeta, kind="stable")
        axes = np.hstack([point.B[:, order], stiefel.complement(point.B)]).T
        column, axis = np.nonzero(~np.tri(r, M, -1, dtype=bool))
        frame = np.zeros((len(axis), r, M))
        frame[np.arange(len(axis)), order[column]] = axes[axis]
        super().__init__(point, limits, frame, 0)
        self._axes, self._pairs = axes, (order[column], axis)

    def hessian(self, gradient: Array, hessian: Array) -> Array:
        if self.point.rank < _MANY and self.size < _LARGE:
            return super().hessian(gradient, hessian)
        (M, r), size = self.point.B.shape, self.point.B.size
        # Each coordinate moves one column of L, so most of the Jacobian is zero.
        turns = self._roots[:, None] * self._axes
        for _ in range(2):
            turned = turns @ hessian[:size].reshape(r, M, hessian.shape[1])
            hessian = np.vstack([turned[self._pairs], hessian[size:]]).T
        return hessian

    def _components(self, step: Array) -> tuple[Array, Array]:
        moved = self.point.with_loadings(self.point.L + (self.velocity(step) * self._roots).T)
        return moved.B, moved.zeta

    def bends(self, steps: Array, gradients: Array) -> Array:
        return np.zeros(steps.shape[1])
