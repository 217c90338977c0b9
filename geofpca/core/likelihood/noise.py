"""How a subject's visits become the rows that the likelihood sees.

A noise model owns the parameters τ and θ. It whitens a block's rows, and hands their Gram matrices
to the one likelihood. Nothing else in the core knows what kind of noise it is fitting.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import expit

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.geometry.warp import Warp
from geofpca.core.visits import Visits

from .block import Block
from .correlation import Independent, Markov
from .families import FAMILIES
from .gaussian import Likelihood
from .hazard import Hazard
from .heavy import FINE, FREEDOM, ROUGH, Weighted
from .integrated import HeavyIntegrated, Integrated
from .quadrature import Grade, rule
from .shaped import Shaped

# Of each coefficient of the log variance. That allows a factor of a million from end to end.
_STEEPEST = 4.0
# Of the log odds of the serial part: from a thousandth of the noise to all but a thousandth.
_MOST_LOG_ODDS = 7.0
# Below this correlation at a short gap there is none, and its range means nothing.
_NO_CORRELATION = 0.002
# A grade that somebody has keeps its thresholds much further apart than this.
_LEAST_STEP = 1e-7
# A negative binomial with less dispersion is a Poisson, and its gamma functions lose their digits.
_LEAST_LOG_DISPERSION = -11.0


class Serial(NamedTuple):
    """The time scales of serial correlation, which come from the visits."""

    short_gap: float
    usual_gap: float
    longest: float  # the limit of the range


@dataclass(frozen=True)
class Noise:
    """The paper's noise, unless a part is given. The parts combine freely.

    θ holds the coefficients of the log variance, without its constant. The log odds
    of the serial part and the log of its range follow. For ratings it holds the gaps between the
    thresholds, of which the first is zero. The parameters of any hazard come last.
    """

    known: float | None = None  # the variance
    varying: int = 0  # the number of polynomials in the log variance
    serial: Serial | None = None
    heavy: bool = False
    warp: Warp | None = None  # the clock of those polynomials
    rough: bool = False  # whether the objective is needed only to about a hundredth
    family: str = "gaussian"
    integrated: bool = False  # whether the scores are integrated out numerically
    refined: bool = False  # whether that takes more nodes than usual
    steps: tuple[float, ...] = ()  # a start for the gaps between a rating's thresholds
    hazard: Hazard | None = None

    def rule(self, rank: int) -> tuple[Array, Array]:
        """Of any quadrature. Beside exact Gaussian values, a hazard bends the posterior little."""
        grade = Grade(Grade.USUAL - self.rough + self.refined)
        return rule(rank, grade, bool(self.hazard and self.hazard.beside_exact))

    @property
    def constant(self) -> bool:
        return not (self.varying or self.serial or self.heavy or self.integrated)

    @property
    def trend_size(self) -> int:
        return max(self.varying - 1, 0)

    @property
    def each(self) -> tuple["Noise", ...]:
        """The outcomes' own noise models."""
        return (self,)

    def places(self, outcome: int) -> Indices:
        """Of that outcome's own θ in the whole."""
        return np.arange(len(self._start))

    def own(self, point: Point, outcome: int) -> Point:
        """With the τ and θ of that outcome's own model."""
        return replace(point, theta=point.theta[self.places(0)]) if self.hazard else point

    def shifted(self, point: Point, outcome: int, shift: float) -> Point:
        """With that outcome's log variance moved."""
        return replace(point, tau=point.tau + shift)

    def rows_with(self, name: str, trends: Array) -> Any:
        """For each outcome whose noise has this part, the marks of its rows."""
        return np.ones((int(bool(getattr(self, name))), trends.shape[1]), bool)

    @property
    def start(self) -> Array:
        """A first value of θ."""
        return np.append(self._start, self.hazard.start if self.hazard else ())

    def inherit(self, other: "Noise", theta: Array) -> Array:
        """A first value of θ, from that of another noise model."""
        own, last = np.split(theta, [len(other._start)])
        first = self.hazard.start if self.hazard and not other.hazard else last
        return np.append(self._inherited(other, own), first)

    def limits(self, theta: Array) -> Array:
        """The lower and the upper limits of τ and θ. Equal limits fix a parameter."""
        if not self.hazard:
            return self._limited(theta)
        return np.hstack([self._limited(theta[: -len(self.hazard.start)]), self.hazard.limits])

    @property
    def _start(self) -> Array:
        serial = (
            [-1, np.log(min(self.serial.usual_gap, self.serial.longest / 2))] if self.serial else []
        )
        return np.r_[np.zeros(self.trend_size), serial, self.steps]

    def _inherited(self, other: "Noise", theta: Array) -> Array:
        if self.steps:
            return theta
        start, shared = self._start, min(self.trend_size, other.trend_size)
        start[:shared] = theta[:shared]
        if self.serial and other.serial and not other.uncorrelated(theta):
            start[-2:] = theta[-2:]
        return start

    @property
    def least_tau(self) -> float:
        return MIN_TAU if self.family == "gaussian" else _LEAST_LOG_DISPERSION

    @cached_property
    def _limits(self) -> Array:
        limits = [np.log([self.known] * 2) if self.known else [self.least_tau, np.inf]]
        limits += [[-_STEEPEST, _STEEPEST]] * self.trend_size
        limits += [[_LEAST_STEP, np.inf]] * len(self.steps)
        if serial := self.serial:
            ranges = np.log([min(serial.usual_gap, serial.longest) / 100, serial.longest])
            limits += [[-_MOST_LOG_ODDS, _MOST_LOG_ODDS], ranges]
        return np.array(limits).T

    def _limited(self, theta: Array) -> Array:
        if not self.uncorrelated(theta):
            return self._limits
        limits = self._limits.copy()
        limits[:, -2:] = theta[-2:].clip(*limits[:, -2:])
        return limits

    @property
    def resolution(self) -> tuple[float, float]:
        """The error of the objective, and the size of its jumps.

        Heavy tails' weights are found by iteration, and jump where an outlier changes places. The
        gradient by quadrature differs a little from that of its F.
        """
        if not (self.heavy or self.integrated):
            return 0.0, 0.0
        return (ROUGH[0], 10.0) if self.rough else (FINE[0], 1.0)

    def correlation(self, theta: Array) -> tuple[float, float]:
        """The serial part's share of σ², and its range."""
        return (float(expit(theta[-2])), float(np.exp(theta[-1]))) if self.serial else (0.0, 1.0)

    def at_longest(self, theta: Array) -> bool:
        """Whether a serial part's range is at its limit."""
        serial = None if self.uncorrelated(theta) else self.serial
        return serial is not None and bool(self.correlation(theta)[1] > 0.999 * serial.longest)

    def uncorrelated(self, theta: Array) -> bool:
        """Whether a serial part has vanished."""
        if not self.serial:
            return False
        share, reach = self.correlation(theta)
        return bool(share * np.exp(-self.serial.short_gap / reach) < _NO_CORRELATION)

    def trends(self, time: Array) -> Array:
        """The functions of the log variance, shape (coefficients, time)."""
        if not self.varying:
            return np.empty((0, len(time)))
        return spline_basis(self.varying)(self.warp(time) if self.warp else time).T[1:].copy()

    def relative_variance(self, theta: Array, trends: Array) -> Array:
        """Λ, where the functions of the log variance are `trends`."""
        return np.exp(theta[: self.trend_size] @ trends)

    def precision(self, gaps: Array, trends: Array, theta: Array, weights: Array) -> Independent:
        variance, (share, reach) = self.relative_variance(theta, trends), self.correlation(theta)
        if not self.serial:
            return Independent(variance, 1 / weights)
        return Markov(variance, (1 - share) / weights, share, np.exp(-gaps / reach))

    def thresholds(self, theta: Array) -> Array:
        """Of a rating."""
        return np.append(0, np.cumsum(theta))

    def shape(self, visits: Visits, trends: Array) -> Array:
        """What turns τ and θ into each row's s, as families.py has it: (s, 1 + θ, rows)."""
        last = np.zeros((len(self.start) - len(self._start), len(visits.time)))
        plain, outcome = np.vstack([np.ones(len(visits.time)), trends]), visits.outcome
        if not any(rated := [own.family == "ordinal" for own in self.each]):
            return np.vstack([plain, last])[None]
        gaps = [(j, k) for j, own in enumerate(self.each) for k in range(len(own.steps))]
        whose, places = np.reshape(gaps, (-1, 2)).T[..., None]
        below, above = ((outcome == whose) & (visits.value - k > places) for k in (1, 0))
        plain *= ~np.array(rated)[outcome]
        return np.array([np.vstack([plain, below, last]), np.vstack([0 * plain, above, last])])

    def likelihood(self, block: Block, point: Point) -> Likelihood:
        """F for the block's subjects, with its derivatives in every parameter."""
        if self.constant and block.visits.details is None:
            return Likelihood(block.plain, point)
        block, key = block.held(), tuple(part.varying for part in self.each)
        trends = block.cached(key, lambda: self.trends(block.visits.time))
        accuracy = ROUGH if self.rough else FINE
        if block.visits.details is not None:
            shape = block.cached((key, self.hazard), lambda: self.shape(block.visits, trends))
            each = [FAMILIES[own.family] for own in self.each]
            given = block, point, each, shape, self.rule(point.rank), self.hazard
            if not self.heavy:
                return Integrated(*given)
            plain = replace(point, theta=point.theta[: len(self._start)])
            return HeavyIntegrated(Weighted(block, plain, self, trends, accuracy), *given)
        if self.heavy:
            return Weighted(block, point, self, trends, accuracy)
        gaps = block.visits.gaps
        precision = partial(self.precision, gaps, trends, weights=np.ones(len(gaps)))
        return Shaped(block, point, precision, trends, self.rows_with("serial", trends))

    def draw(self, theta: Array, gaps: Array, generator: np.random.Generator) -> Array:
        """Noise for rows with these gaps, before it is multiplied by σ and by Λ^½."""
        share, reach = self.correlation(theta)
        white = (
            generator.standard_t(FREEDOM, len(gaps))
            if self.heavy
            else generator.standard_normal(len(gaps))
        )
        if not self.serial:
            return white
        links = np.exp(-gaps / reach)
        band = np.array([np.ones(len(gaps)), -np.roll(links, -1)])
        serial = solve_banded(
            (1, 0), band, np.sqrt(1 - links**2) * generator.standard_normal(len(gaps))
        )
        return np.sqrt(1 - share) * white + np.sqrt(share) * serial
