"""The noise of several outcomes, each with a model of its own and independent of the others'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.visits import STRIDE

from .correlation import Independent, Markov
from .noise import Noise


@dataclass(frozen=True)
class JointNoise(Noise):
    """τ is the first outcome's. θ starts with each further one's log variance, relative to that.

    Each outcome's coefficients of the log variance follow, and then each one's serial pair or the
    gaps between its thresholds.
    """

    parts: tuple[Noise, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Noise]) -> "JointNoise":
        return cls(
            varying=len(parts) + sum(part.trend_size for part in parts),
            serial=next((part.serial for part in parts if part.serial), None),
            heavy=any(part.heavy for part in parts),
            integrated=any(part.integrated for part in parts),
            parts=tuple(parts),
        )

    @property
    def each(self) -> tuple[Noise, ...]:
        return self.parts

    @cached_property
    def _places(self) -> list[Indices]:
        """Of each outcome's own θ in the whole."""
        trend, pair, places = len(self.parts) - 1, self.trend_size, []
        for part in self.parts:
            own = np.arange(trend, trend := trend + part.trend_size)
            more = 2 * bool(part.serial) + len(part.steps)
            places.append(np.append(own, np.arange(pair, pair := pair + more)))
        return places

    def places(self, outcome: int) -> Indices:
        return self._places[outcome]

    def joined(self, levels: Sequence[float], thetas: Sequence[Array]) -> Array:
        """θ, from each outcome's own τ and θ."""
        theta = np.empty(len(self.parts) - 1 + sum(map(len, thetas)))
        theta[: len(self.parts) - 1] = np.subtract(levels[1:], levels[0])
        theta[np.concatenate(self._places)] = np.concatenate(thetas)
        return theta

    def own(self, point: Point, outcome: int) -> Point:
        level = point.theta[outcome - 1] if outcome else 0.0
        return replace(point, tau=point.tau + level, theta=point.theta[self._places[outcome]])

    def shifted(self, point: Point, outcome: int, shift: float) -> Point:
        theta = point.theta.copy()
        if outcome:
            theta[outcome - 1] += shift
            return replace(point, theta=theta)
        theta[: len(self.parts) - 1] -= shift
        return replace(point, tau=point.tau + shift, theta=theta)

    @property
    def _start(self) -> Array:
        return self.joined([0.0] * len(self.parts), [part.start for part in self.parts])

    def _inherited(self, other: Noise, theta: Array) -> Array:
        assert isinstance(other, JointNoise)
        olds = zip(self.parts, other.parts, other._places, strict=True)
        thetas = [part.inherit(old, theta[places]) for part, old, places in olds]
        return self.joined([0.0, *theta[: len(self.parts) - 1]], thetas)

    def _limited(self, theta: Array) -> Array:
        limits = np.tile([[MIN_TAU], [-MIN_TAU]], 1 + len(theta))
        for j, (part, places) in enumerate(zip(self.parts, self._places, strict=True)):
            limits[:, 1 + places] = part.limits(theta[places])[:, 1:]
            limits[:, j] = 0 if part.known else [part.least_tau, -MIN_TAU]
        return limits

    def trends(self, time: Array) -> Array:
        outcome, own = np.divmod(time, STRIDE)
        marks = outcome == np.arange(len(self.parts))[:, None]
        pairs = zip(self.parts, marks, strict=True)
        return np.vstack(
            [marks[1:], *(part.trends(own) * mark for part, mark in pairs)], dtype=float
        )

    def _outcome(self, trends: Array) -> Indices:
        return (np.arange(1, len(self.parts)) @ trends[: len(self.parts) - 1]).astype(np.intp)

    def rows_with(self, name: str, trends: Array) -> Any:
        having = [j for j, part in enumerate(self.parts) if getattr(part, name)]
        return self._outcome(trends) == np.array(having, np.intp)[:, None]

    def precision(self, gaps: Array, trends: Array, theta: Array, weights: Array) -> Independent:
        variance = self.relative_variance(theta, trends)
        if not self.serial:
            return Independent(variance, 1 / weights)
        pairs = zip(self.parts, self._places, strict=True)
        table = np.array([part.correlation(theta[places]) for part, places in pairs])
        share, reach = table[self._outcome(trends)].T
        return Markov(variance, (1 - share) / weights, share, np.exp(-gaps / reach) * (share > 0))
