"""Events: each cause has the hazard h₀(t)·exp(γᵀz + αᵀX(t)), with X the subject's true curves.

h₀ is constant between the knots of its cause. The log density of a follow-up is then that of
Poisson counts: a one at the event, and zeros at the points of a quadrature in time, with its
weights as exposures.

Where events are dated in heaps, that density grows without limit as a curve spikes at the heaps.
As in a life table, X and the events are then taken at the middle of each step.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import STRIDE, Visits

from .block import Block
from .design import Design
from .families import FAMILIES, Terms
from .integral import Rows, add_linear, linear_columns

# Time is integrated over with so many Gauss points between any two knots or even cuts.
_POINTS, _PIECES = 3, 6
# The limit of each α. Where the visits show hardly any curves, the events alone would drive it to
# infinity, and no quadrature can follow so steep a hazard.
STEEPEST = 10.0


class Followed(NamedTuple):
    """Times within each subject's follow-up, as rows."""

    visits: Visits  # the value is the cause at the end of follow-up, and else zero
    exposure: Array
    curves: Array  # all the outcomes' columns of Z, but for the values'
    baseline: Array  # the columns of the baseline's steps and of the covariates


@dataclass(frozen=True)
class Hazard:
    """Its part of θ holds, cause by cause: the logs of the steps, γ, and α for each outcome."""

    knots: tuple[tuple[float, ...], ...]  # for each cause
    effects: tuple[int, ...]  # columns of the covariates
    outcomes: int
    rates: tuple[tuple[float, ...], ...]  # for each cause, a start for the logs of the steps
    log_length: float = 0.0  # of the domain, in the units of the density
    beside_exact: bool = False  # whether all the values are Gaussian, and none censored
    origin: float = 0.0  # nobody is at risk before it
    # For grouped events, the middle of each step of each cause.
    middles: tuple[tuple[float, ...], ...] = ()

    @property
    def n_causes(self) -> int:
        return len(self.knots)

    @cached_property
    def start(self) -> Array:
        ratios = np.zeros(len(self.effects) + self.outcomes)
        return np.concatenate([np.append(steps, ratios) for steps in self.rates])

    @cached_property
    def limits(self) -> Array:
        """The lower and the upper limits of its part of θ."""
        upper = np.full(len(self.start), np.inf)
        for cause in range(self.n_causes):
            self.of(upper, cause)[1][:] = STEEPEST
        return np.array([-upper, upper])

    def of(self, theta: Any, cause: int) -> tuple[Any, Any]:
        """From θ on the last axis: that cause's coefficients of `Followed.baseline`, and its α."""
        sizes = [len(steps) + len(self.effects) + self.outcomes for steps in self.rates]
        start = theta.shape[-1] - sum(sizes[cause:])
        stop = start + sizes[cause]
        return theta[..., start : stop - self.outcomes], theta[..., stop - self.outcomes : stop]

    def log_ratios(self, theta: Any) -> Any:
        """γ and α from θ on the last axis, as (..., cause, parameter)."""
        parts = (np.concatenate(self.of(theta, k), -1) for k in range(self.n_causes))
        return np.stack([part[..., -len(self.effects) - self.outcomes :] for part in parts], -2)

    def along(
        self, cause: int, design: Design, visits: Visits, cuts: Array, ends: Array
    ) -> Followed:
        """Between the `cuts` up to each subject's end, and then at that end itself."""
        nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
        half = np.diff(np.minimum(cuts, ends[:, None]))[..., None] / 2
        time = np.c_[(cuts[:-1, None] + half * (1 + nodes)).reshape(len(ends), -1), ends]
        exposure = np.c_[(half * weights).reshape(len(ends), -1), 0 * ends]
        kept = np.c_[exposure[:, :-1] > 0, np.ones(len(ends), bool)]
        time, offsets = time[kept], np.append(0, kept.sum(1).cumsum())
        exposure = exposure[kept] * (time > self.origin)
        step = np.searchsorted(self.knots[cause], time)
        time = np.take(self.middles[cause], step) if self.middles else time
        rows = Visits(time, 0 * time, offsets, visits.covariates, weights=visits.weights)
        outcomes = (replace(rows, time=time + STRIDE * j) for j in range(self.outcomes))
        curves = np.sum([design.rows(outcome)[:, :-1] for outcome in outcomes], axis=0)
        steps = np.eye(len(self.rates[cause]))[step]
        return Followed(rows, exposure, curves, np.c_[steps, rows.row_covariates[:, self.effects]])

    def marks(self, design: Design) -> Array:
        """Which outcome each column of `Followed.curves` is of, (outcome, column)."""
        columns = np.arange(design.width - 1)
        return np.array([np.isin(columns, design.columns(j)) for j in range(self.outcomes)], float)

    def _ends(self, entry: Array, end: Array, code: Array) -> Array:
        """Of the time at risk."""
        for k, middles in enumerate(self.middles):
            middle = np.take(middles, np.searchsorted(self.knots[k], end))
            end = np.where((code == k + 1) & (middle > entry), middle, end)
        return end

    def rows(self, block: Block, point: Point, until_entry: bool = False) -> list[Rows]:
        """For each cause, from the origin. `until_entry` has none if nobody is late."""
        assert block.visits.ends is not None
        entry, end, code = block.visits.ends
        if until_entry and not (entry > self.origin).any():
            return []

        def make(cause: int) -> Followed:
            cuts = np.union1d(self.knots[cause], np.linspace(self.origin, 1, _PIECES + 1))
            stop = entry if until_entry else self._ends(entry, end, code)
            found = self.along(cause, block.design, block.visits, cuts, stop)
            found.visits.value[found.visits.offsets[1:] - 1] = 0 if until_entry else code
            return found

        followed = (
            block.cached((self, knots, until_entry), partial(make, k))
            for k, knots in enumerate(self.knots)
        )
        return [_Cause(self, k, rows, block, point) for k, rows in enumerate(followed)]


class _Cause(Rows):
    """η is the log hazard. It is linear in L and β for a given α, and in α for given curves."""

    def __init__(
        self, hazard: Hazard, cause: int, followed: Followed, block: Block, point: Point
    ) -> None:
        self.visits, self._exposure, self._curves, self._baseline = followed
        self._point, self._marks = point, hazard.marks(block.design)
        self._seen, self._log_length = self.visits.value == cause + 1, hazard.log_length
        self._places = hazard.of(np.arange(point.flat.size), cause)
        baseline, alpha = hazard.of(point.theta, cause)
        self._alpha = alpha @ self._marks
        # Each column's coefficient, for each of (v, 1).
        self._coefficients = np.zeros((point.rank + 1, len(self._alpha)))
        self._coefficients[:-1, : len(point.B)] = point.L.T
        self._coefficients[-1, len(self._alpha) - point.beta.size :] = point.beta
        both = self._coefficients * self._alpha @ self._curves.T
        self.f, self.fixed = both[:-1], both[-1] + self._baseline @ baseline
        if point.gamma.size:
            self.f = self.f * self.visits.spread(np.exp(point.gamma @ block.covariates / 2))

    def terms(self, eta: Array) -> Terms:
        twice = 2 * self._exposure * FAMILIES["poisson"].response(eta)
        return Terms(
            twice - 2 * self._seen * (eta - self._log_length), twice - 2 * self._seen, twice
        )

    @cached_property
    def columns(self) -> list[tuple[Array, Indices]]:
        linear = linear_columns(self._curves * self._alpha, self._point)
        found = [
            (np.c_[columns, self._curves @ (own * self._marks).T], np.r_[places, self._places[1]])
            for (columns, places), own in zip(linear, self._coefficients, strict=True)
        ]
        found[-1] = np.c_[found[-1][0], self._baseline], np.r_[found[-1][1], self._places[0]]
        return found

    def add_gradient(self, g: Array, terms: Terms, v: Array) -> None:
        both = self.visits.products(np.c_[self._curves, self._baseline], terms.slope.T)
        by_column, g[self._places[0]] = np.split(both, [len(self._alpha)])
        add_linear(g, by_column * self._alpha[:, None, None], v, self._point)
        by_curve = np.tensordot(self._coefficients[:, None] * self._marks, by_column, 1)
        g[self._places[1]] = (by_curve[:-1] * v[:, None]).sum(0) + by_curve[-1]

    def moments(self, terms: Terms, w: Array) -> tuple[Array, ...]:
        """E(w∂F/∂η)."""
        return (self.visits.times(w, terms.slope),)

    def add_hessian(self, hessian: Array, *moments: Array) -> None:
        each = (linear_columns(own, self._point) for own in (self._curves, self._marks))
        for pull, (columns, places), (marks, _) in zip(moments[0], *each, strict=True):
            hessian[np.ix_(self._places[1], places)] += (across := marks * (pull @ columns))
            hessian[np.ix_(places, self._places[1])] += across.T

    def curvature(self, directions: Array, moves: Array, *moments: Array) -> Array:
        moved = linear_columns(
            self._curves * (directions[self._places[1]].T @ self._marks), self._point
        )
        mixed = np.array([(columns.T * directions[places]).sum(0) for columns, places in moved])
        return 2 * (mixed * moments[0]).sum(0)
