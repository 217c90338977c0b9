"""What Newton's method minimises: F summed over a cohort, plus any penalties and prior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry import stiefel
from geofpca.core.geometry.chart import Chart, Normal, Straight
from geofpca.core.geometry.parameters import Point
from geofpca.core.parts import Local

from .block import Block
from .cohort import Cohort
from .gaussian import Likelihood
from .noise import Noise
from .prior import Prior, Shrinkage

T = TypeVar("T")

# In a Hessian with a unit diagonal, a curvature below this is rounding, and the direction is flat.
_FLAT = 1e-8
# The most curvature that an unfinished gradient can fake along a flat valley.
_FAKED = 1e-5
# The objective is exactly quadratic in β, so there only the machine's precision is flat.
_FLAT_MEAN = 1e-12
# The likelihood at the latest point is kept for one block or, if it is dear, up to this size.
_KEPT_NUMBERS = 2**23
# About how many numbers a quadrature keeps of each visit.
_AT_NODES = 700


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
        scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), _FLAT))
        return hessian * scale * scale[:, None], scale

    @cached_property
    def _root(self) -> Array | None:
        """The inverse of the scaled Hessian's Cholesky factor, if no direction is nearly flat."""
        factor, failed = dpotrf(self.scaled[0], lower=True)
        if failed or not len(factor):
            return None
        root = dtrtri(factor, lower=True)[0]
        # The trace of the inverse is at least its largest eigenvalue.
        return root if (root * root).sum() * (_FLAT + _FAKED) < 1 else None

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.scaled[0])

    @cached_property
    def identified(self) -> bool:
        """Whether the objective curves upwards in every direction."""
        hessian, scale = self.scaled
        # A flat valley that bends in these coordinates shows a curvature of the order of whatever
        # gradient is left.
        least = _FLAT + min(3 * float(np.linalg.norm(self.gradient[self.free] * scale)), _FAKED)
        if self._root is not None or (self._spectrum[0] > least).all():
            return True
        mean = np.isin(self.free, np.arange(self.chart.size)[self.chart.places.beta])
        own, mixed = hessian[np.ix_(mean, mean)], hessian[np.ix_(mean, ~mean)]
        if (np.linalg.eigvalsh(own) < _FLAT_MEAN).any():
            return False
        rest = hessian[np.ix_(~mean, ~mean)] - mixed.T @ np.linalg.solve(own, mixed)
        return bool((np.linalg.eigvalsh(rest) > least).all())

    @cached_property
    def inverse(self) -> Array:
        """The inverse Hessian, zero in fixed coordinates and in flat directions."""
        if (rows := self._root) is None:
            values, vectors = self._spectrum
            curved = np.abs(values) > _FLAT
            rows = (vectors[:, curved] / np.sqrt(np.abs(values[curved]))).T
        root = np.zeros((len(rows), self.chart.size))
        root[:, self.free] = rows * self.scaled[1]
        return root.T @ root


@dataclass
class _Last:
    """What has been computed at the latest point, which is often asked for again."""

    point: Point | None = None
    terms: dict[Block, Likelihood] = field(default_factory=dict)
    derivatives: tuple[Any, ...] = ()

    def at(self, point: Point) -> "_Last":
        if point is not self.point:
            self.point, self.terms, self.derivatives = point, {}, ()
        return self


@dataclass(frozen=True)
class Objective:
    """ΣFᵢ + penalty·tr(BᵀRB) + βᵀΩβ + prior. Ω weighs the stiffness of the mean's curves."""

    cohort: Cohort
    penalty: float = 0.0
    smoothing: tuple[float, ...] = ()  # the weights in Ω, for the design's curves
    noise: Noise = field(default_factory=Noise)
    prior: Prior | None = None
    _last: _Last = field(default_factory=_Last, init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.cohort, self.penalty, self.smoothing, self.noise, self.prior)

    def smoothed(self, smoothing: tuple[float, ...]) -> "Objective":
        """With other weights in Ω. F is the same, so it need not be computed again."""
        other = replace(self, smoothing=smoothing)
        vars(other._last).update(vars(self._last))
        return other

    def with_noise(self, **changes: Any) -> "Objective":
        return replace(self, noise=replace(self.noise, **changes))

    @property
    def shrunk(self) -> bool:
        """Whether its prior keeps the rank full."""
        return isinstance(self.prior, Shrinkage)

    @property
    def pilot(self) -> "Objective":
        """For the cohort's pilot sample."""
        if (pilot := self.cohort.pilot) is self.cohort:
            return self
        return replace(self, cohort=pilot, penalty=self.penalty * len(pilot) / len(self.cohort))

    @cached_property
    def mean_penalty(self) -> Array | None:
        """Ω."""
        design = self.cohort.design
        if not design.mean or not any(self.smoothing):
            return None
        return design.mean_penalty(self.smoothing)

    def prior_information(self, chart: Chart) -> Array:
        """In the chart's coordinates."""
        information = self.prior.information(chart.point) if self.prior else np.empty((0, 0))
        jacobian = chart.jacobian[:, : len(information)]
        return jacobian @ information @ jacobian.T

    @cached_property
    def _keeps(self) -> bool:
        cohort, width = self.cohort, self.cohort.design.width
        if not isinstance(cohort.parts, Local):
            return False
        if self.noise.constant:
            return len(cohort) <= cohort.design.block_size
        each = _AT_NODES * (1 + 4 * self.noise.refined) if self.noise.integrated else 3 * width
        return width**2 * len(cohort) + each * cohort.n_visits <= _KEPT_NUMBERS

    def _on_blocks(
        self, point: Point, function: Callable[[Block, Likelihood], T]
    ) -> Callable[[Block], T]:
        """`function` of a block's likelihood."""
        likelihood = self.noise.likelihood
        if not self._keeps:
            return lambda block: function(block, likelihood(block, point))
        terms = self._last.at(point).terms

        def reusing(block: Block) -> T:
            if block not in terms:
                terms[block] = likelihood(block, point)
            return function(block, terms[block])

        return reusing

    def map(self, point: Point, function: Callable[[Block, Likelihood], T]) -> list[T]:
        return self.cohort.map(self._on_blocks(point, function))

    def sum(
        self, point: Point, function: Callable[[Likelihood], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        return self.cohort.sum(self._on_blocks(point, lambda _, terms: function(terms)))

    def join(
        self, point: Point, function: Callable[[Likelihood], tuple[Array, ...]]
    ) -> tuple[Array, ...]:
        return self.cohort.join(self._on_blocks(point, lambda _, terms: function(terms)))

    def loss(self, point: Point) -> float:
        """F, without the penalties."""
        return float(self.sum(point, lambda terms: (terms.grams.total(terms.value),))[0])

    def deviance(self, point: Point) -> float:
        """F at its most exact, for comparing models."""
        return float(self.sum(point, lambda terms: (terms.grams.total(terms.deviance),))[0])

    def value(self, point: Point) -> float:
        return self.loss(point) + self.penalties(point)

    def rounding(self, point: Point) -> float:
        """A generous bound on the rounding error of `value`."""
        gram, visits = self.cohort.totals
        size = gram[-1, -1] / point.noise + visits * (1 + abs(point.tau))
        return self.noise.resolution[0] or 4e-15 * size

    def penalties(self, point: Point) -> float:
        total = self.prior.value(point) if self.prior else 0.0
        if self.penalty:
            total += self.penalty * np.vdot(point.B, self.cohort.basis.roughness @ point.B)
        if self.mean_penalty is not None:
            total += np.vdot(point.beta, self.mean_penalty @ point.beta)
        return float(total)

    def derivatives(self, point: Point) -> tuple[Any, ...]:
        """F, and its gradient and Hessian in the flat parameters."""
        if not (last := self._last.at(point)).derivatives:
            last.derivatives = self.sum(
                point, lambda own: (own.grams.total(own.value), own.gradient(), own.hessian())
            )
        return last.derivatives

    def expand(self, point: Point, straight: bool = False) -> Expansion:
        """In normal coordinates, or in `straight` ones where the model allows them."""
        point = point.within(self.noise.limits(point.theta))
        loss, flat_gradient, flat_hessian = self.derivatives(point)
        straight = straight and not (self.penalty or point.gamma.size)
        chart = (Straight if straight else Normal)(point, self.noise.limits(point.theta))
        tangent, beta = chart.places.loadings, chart.places.beta
        if self.prior:
            slope, bend = self.prior.derivatives(point)
            flat_gradient, flat_hessian = flat_gradient.copy(), flat_hessian.copy()
            flat_gradient[: len(slope)] += slope
            flat_hessian[: len(slope), : len(slope)] += bend
        gradient = chart.jacobian @ flat_gradient
        hessian = chart.hessian(flat_gradient, flat_hessian)
        if self.penalty:
            R, frame, B = 2 * self.penalty * self.cohort.basis.roughness, chart.frame, point.B
            gradient[tangent] += np.tensordot(frame, B.T @ R)
            hessian[tangent, tangent] += np.tensordot(
                frame @ R, frame, ((1, 2), (1, 2))
            ) + stiefel.connection(B, frame, R @ B)
        if self.mean_penalty is not None:
            gradient[beta] += 2 * self.mean_penalty @ point.beta
            hessian[beta, beta] += 2 * self.mean_penalty
        value = float(loss) + self.penalties(point)
        return Expansion(chart, value, float(loss), gradient, hessian, chart.free(gradient))
