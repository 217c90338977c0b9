"""Normal coordinates around a point."""

from typing import Any

import numpy as np

from geofpca.core import Array, Indices

from . import stiefel
from .parameters import Point


class Chart:
    """Coordinates (tangent frame, ζ, τ, β, γ, θ) in which straight lines are geodesics.

    The likelihood is differentiated in the flat parameters. A chart carries those derivatives over
    to the manifold. `limits` holds the lower and the upper limits of τ and θ.
    """

    def __init__(self, point: Point, limits: Array) -> None:
        self.point, self._limits = point, limits
        self.frame = stiefel.frame(point.B)
        d, r, M = self.frame.shape
        self.places = at = point.places_with(d, r)
        self.size, flat = at.size, point.flat
        self._roots = np.exp(point.zeta / 2)[:, None]

        # Row j is how the flat parameters change along coordinate j.
        self.jacobian = np.zeros((at.size, flat.size))
        self.jacobian[at.loadings, flat.loadings] = (self.frame * self._roots).reshape(d, r * M)
        stretch = np.eye(r)[:, :, None] * point.L.T / 2
        self.jacobian[at.zeta, flat.loadings] = stretch.reshape(r, r * M)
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
            stiefel.geodesic(point.B, self.velocity(step).T),
            point.zeta + step[at.zeta],
            point.tau + step[at.tau],
            point.beta + step[at.beta],
            point.gamma + step[at.gamma].reshape(point.gamma.shape),
            point.theta + step[at.theta],
        ).within(self._limits)

    def acceleration(self, steps: Array) -> Array:
        """The second derivative of Lᵀ along each of `steps` (n, size), shape (n, r, M)."""
        B, velocity, rate = self.point.B, self.velocity(steps), steps[:, self.places.zeta, None]
        bend = stiefel.acceleration(B, velocity) + velocity * rate + B.T * rate**2 / 4
        return bend * self._roots

    def hessian(self, gradient: Array, hessian: Array) -> Array:
        """The intrinsic Hessian, from the flat gradient and Hessian."""
        B, tangent, zeta = self.point.B, self.places.loadings, self.places.zeta
        by_B = gradient[self.point.flat.loadings].reshape(B.T.shape) * self._roots
        result = self.jacobian @ hessian @ self.jacobian.T
        result[tangent, tangent] += stiefel.connection(B, self.frame, by_B.T)
        mixed = (self.frame * by_B).sum(-1) / 2
        result[tangent, zeta] += mixed
        result[zeta, tangent] += mixed.T
        result[zeta, zeta] += np.diag((by_B * B.T).sum(-1) / 4)
        return result
