"""What the checks of a fit look at, each part computed once."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.objective import Objective
from geofpca.data.container import LongitudinalData
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import Record
from geofpca.estimation.prepared.problem import Problem

# A variance that rests on fewer subjects than this is uncertain by a factor of two or more.
FEW_SUBJECTS = 10


class Tally(NamedTuple):
    """Of the values that are not censored."""

    low: float
    high: float
    n: int
    at_low: int
    at_high: int
    fractional: int
    total: float


def exact(part: LongitudinalData) -> Any:
    """Picks the rows that are not censored."""
    return part._details["censored"] == 0 if "censored" in part._details else slice(None)


def _extremes(part: LongitudinalData) -> tuple[float, float]:
    values = part.values[exact(part)]
    return values.min(initial=np.inf), values.max(initial=-np.inf)


def _counts(part: LongitudinalData, low: float, high: float) -> tuple[Any, ...]:
    y = part.values[exact(part)]
    return len(y), *map(np.count_nonzero, (y == low, y == high, y != np.rint(y))), y.sum()


def _ends(part: LongitudinalData) -> tuple[Array, Array]:
    first, last = part.times[part.offsets[:-1]], part.times[part.offsets[1:] - 1]
    return np.sort(first)[:FEW_SUBJECTS], np.sort(last)[-FEW_SUBJECTS:]


@dataclass(frozen=True)
class Evidence:
    """The whole fit, or what it implies for one outcome."""

    problem: Problem
    objective: Objective
    model: Model
    record: Record

    @cached_property
    def parts(self) -> Any:
        return self.problem.data._parts()

    @cached_property
    def grid(self) -> Array:
        domain = self.model.scaling.domain
        return np.linspace(domain.start, domain.end, 201)

    @cached_property
    def variance(self) -> Array:
        """Of the curves, on the grid."""
        return self.model.eigenvalues @ self.model.eigenfunctions(self.grid) ** 2

    @cached_property
    def tally(self) -> Tally:
        lows, highs = zip(*self.parts.gather(_extremes), strict=True)
        low, high = float(min(lows)), float(max(highs))
        return Tally(low, high, *self.parts.sum(partial(_counts, low=low, high=high)))

    @cached_property
    def span(self) -> tuple[Array, Array]:
        """The earliest first visits and the latest last ones, each from the outermost."""
        first, last = (
            np.sort(np.concatenate(a)) for a in zip(*self.parts.gather(_ends), strict=True)
        )
        return first, last[::-1]

    def at(self, time: float) -> str:
        return f"{self.problem.data.time_name} {self.model.scaling.domain.axis.show(time)}"

    def between(self, start: float, end: float) -> str:
        """The call and the flag that keep this range of time."""
        axis, step = self.model.scaling.domain.axis, 10 ** np.floor(np.log10(end - start or 1) - 3)
        if axis.kind == "numbers":
            # Rounded outwards, so that no visit at either end is lost.
            start, end = (
                float(f"{f(t / step + e) * step:.15g}")
                for f, t, e in ((np.floor, start, 1e-9), (np.ceil, end, -1e-9))
            )
        ends = [axis.literal(float(time)) for time in (start, end)]
        return f"data.between({', '.join(ends)}) (--between {' '.join(ends)})"


def shares(model: Model, objective: Objective) -> tuple[tuple[float, ...], ...]:
    """Of the variance of each outcome's visits, as `Record.shares` has them."""
    gram, found = objective.cohort.totals[0], []
    for own in model.each:
        (rows, _), (noise, theta) = own.block, own.own_noise
        # The outcome's first function is constant, so its square counts the visits.
        count = gram[rows.start, rows.start] / own.weight**2
        L = model.point.L[rows]
        each = np.einsum("jk,jk->k", L, gram[rows, rows] @ L) * own.own.spread**2 / count
        noises = np.array([noise.correlation(theta)[0], own.white_share]) * own.noise_variance
        rest = [each[model.kept :].sum()] * bool(model.kept)
        parts = np.r_[each[: model.kept].sum(), noises, rest]
        found.append(tuple((parts / parts.sum()).tolist()))
    return tuple(found)
