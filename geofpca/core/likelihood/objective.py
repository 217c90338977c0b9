"""What Newton's method minimises: F summed over a cohort, plus any roughness penalties."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry import stiefel
from geofpca.core.geometry.parameters import MIN_TAU, Chart, Point

from .cohort import Cohort
from .design import Block
from .gaussian import Likelihood

T = TypeVar("T")


@dataclass(frozen=True)
class Expansion:
    """The objective to second order around a point, in the coordinates of `chart`."""

    chart: Chart
    value: float
    loss: float  # F alone
    gradient: Array
    hessian: Array
    free: Indices  # the coordinates that may move

    @property
    def point(self) -> Point:
        return self.chart.point

    @cached_property
    def scaled(self) -> tuple[Array, Array]:
        """The Hessian of the free coordinates with a unit diagonal, and the scale that gives it."""
        hessian = self.hessian
        if len(self.free) < len(hessian):
            hessian = hessian[np.ix_(self.free, self.free)]
        scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-8))
        return hessian * scale * scale[:, None], scale

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.scaled[0])

    @cached_property
    def identified(self) -> bool:
        """Whether the objective curves upwards in every direction."""
        hessian, scale = self.scaled
        # A flat valley that bends in these coordinates shows a curvature of the order of whatever
        # gradient is left.
        least = 1e-8 + min(3 * float(np.linalg.norm(self.gradient[self.free] * scale)), 1e-5)
        if (self._spectrum[0] > least).all():
            return True
        # The objective is quadratic in β, so there even a slight curvature is real.
        mean = (self.free >= self.chart.beta.start) & (self.free < self.chart.beta.stop)
        own, mixed = hessian[np.ix_(mean, mean)], hessian[np.ix_(mean, ~mean)]
        if (np.linalg.eigvalsh(own) < 1e-12).any():
            return False
        rest = hessian[np.ix_(~mean, ~mean)] - mixed.T @ np.linalg.solve(own, mixed)
        return bool((np.linalg.eigvalsh(rest) > least).all())

    @cached_property
    def inverse(self) -> Array:
        """The inverse Hessian, zero in fixed coordinates and in flat directions."""
        values, vectors = self._spectrum
        curved = np.abs(values) > 1e-8
        root = np.zeros((self.chart.size, curved.sum()))
        root[self.free] = self.scaled[1][:, None] * vectors[:, curved]
        return root / np.abs(values[curved]) @ root.T


@dataclass(frozen=True)
class Objective:
    """ΣFᵢ + penalty·tr(BᵀRB) + βᵀΩβ, where Ω weighs the roughness of the mean's curves."""

    cohort: Cohort
    penalty: float = 0.0
    smoothing: tuple[float, ...] = ()  # the weights in Ω: the mean's, then each varying effect's
    fixed_noise: float | None = None
    _last: list[Likelihood] = field(default_factory=list, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.cohort, self.penalty, self.smoothing, self.fixed_noise)

    @cached_property
    def mean_penalty(self) -> Array | None:
        """Ω."""
        design = self.cohort.design
        if not design.mean or not any(self.smoothing):
            return None
        curves = np.kron(np.diag(self.smoothing), design.mean.roughness)
        return np.pad(curves, (0, len(design.constant)))

    def _on_blocks(self, point: Point, function: Callable[[Likelihood], T]) -> Callable[[Block], T]:
        """`function` of a block's likelihood. A cohort of one block reuses its last likelihood."""
        if len(self.cohort.sizes) > 1 or len(self.cohort) > self.cohort.design.block_size:
            return lambda block: function(Likelihood(block, point))
        last = self._last

        def reusing(block: Block) -> T:
            if not (last and last[0].point is point and last[0].block is block):
                last[:] = [Likelihood(block, point)]
            return function(last[0])

        return reusing

    def map(self, point: Point, function: Callable[[Likelihood], T]) -> list[T]:
        return self.cohort.map(self._on_blocks(point, function))

    def sum(
        self, point: Point, function: Callable[[Likelihood], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        return self.cohort.sum(self._on_blocks(point, function))

    def join(
        self, point: Point, function: Callable[[Likelihood], tuple[Array, ...]]
    ) -> tuple[Array, ...]:
        return self.cohort.join(self._on_blocks(point, function))

    def loss(self, point: Point) -> float:
        """F, without the penalties."""
        return float(self.sum(point, lambda terms: (terms.value.sum(),))[0])

    def value(self, point: Point) -> float:
        return self.loss(point) + self.penalties(point)

    def rounding(self, point: Point) -> float:
        """A generous bound on the rounding error of `value`."""
        gram, visits = self.cohort.totals
        return 4e-15 * (gram[-1, -1] / point.noise + visits * (1 + abs(point.tau)))

    def penalties(self, point: Point) -> float:
        total = 0.0
        if self.penalty:
            total += self.penalty * np.vdot(point.B, self.cohort.basis.roughness @ point.B)
        if self.mean_penalty is not None:
            total += np.vdot(point.beta, self.mean_penalty @ point.beta)
        return float(total)

    def expand(self, point: Point) -> Expansion:
        if self.fixed_noise is not None:
            point = replace(point, tau=float(np.log(self.fixed_noise)))

        loss, flat_gradient, flat_hessian = self.sum(
            point, lambda terms: (terms.value.sum(), terms.gradient, terms.hessian())
        )
        chart = Chart(point)
        gradient = chart.jacobian @ flat_gradient
        hessian = chart.hessian(flat_gradient, flat_hessian)
        if self.penalty:
            R, frame, B = 2 * self.penalty * self.cohort.basis.roughness, chart.frame, point.B
            gradient[chart.tangent] += np.tensordot(frame, B.T @ R)
            hessian[chart.tangent, chart.tangent] += np.tensordot(
                frame @ R, frame, ((1, 2), (1, 2))
            ) + stiefel.connection(B, frame, R @ B)
        if self.mean_penalty is not None:
            gradient[chart.beta] += 2 * self.mean_penalty @ point.beta
            hessian[chart.beta, chart.beta] += 2 * self.mean_penalty

        free = np.arange(chart.size)
        if self.fixed_noise is not None or (point.tau <= MIN_TAU and gradient[chart.tau] > 0):
            free = np.delete(free, chart.tau)
        value = float(loss) + self.penalties(point)
        return Expansion(chart, value, float(loss), gradient, hessian, free)
