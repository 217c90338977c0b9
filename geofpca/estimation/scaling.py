"""Between the user's units and the core's: time on [0, 1], values centred and standardised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.data.tables.timeaxis import Span, TimeAxis
from geofpca.errors import DataError, counted, listing, quoted

from .covariates import Encoding


@dataclass(frozen=True)
class Domain:
    axis: TimeAxis
    start: float
    end: float

    @classmethod
    def of(cls, axis: TimeAxis, observed: Array, given: Any) -> "Domain":
        """The given (start, end), or else the observed range."""
        ends = [observed.min(), observed.max()] if given is None else axis.encode(given, "domain")
        if len(ends) != 2 or not 0 < float(ends[1]) - float(ends[0]) < 1e40:
            raise DataError(f"domain must be (start, end) with start < end, not {quoted(given)}.")
        return cls(axis, float(ends[0]), float(ends[1]))

    @property
    def length(self) -> float:
        return self.end - self.start

    def __str__(self) -> str:
        return self.axis.show_range(self.start, self.end)

    def inside(self, times: Array) -> Array:
        """`times`, which may overshoot the domain by no more than rounding."""
        outside = times[~Span(self.axis, self.start, self.end).holds(times)]
        if len(outside):
            more = f" (and {len(outside) - 1:,} more)" if len(outside) > 1 else ""
            raise DataError(
                f"Time {self.axis.show(outside[0], 12)}{more} is outside the domain, {self}. "
                "Curves are not extrapolated: leave such times out, or fit with a wider domain."
            )
        return np.clip(times, self.start, self.end)

    def check_covers(self, data: Data) -> None:
        def outside(part: LongitudinalData) -> tuple[int, int, list[Any], list[float]]:
            times = self.axis.convert(part.times, part._axis)
            rows = ~Span(self.axis, self.start, self.end).holds(times)
            owners = np.unique(part._owner[rows])
            return rows.sum(), len(owners), list(part.subjects[owners[:3]]), list(times[rows][:1])

        count, owners, subjects, times = data._parts().sum(outside)
        if count:
            given = [self.axis.literal(end) for end in (self.start, self.end)]
            raise DataError(
                f"The data have {counted(count, 'row')} outside the domain, {self}, from "
                f"{counted(owners, 'subject')}: {listing(subjects[:3])}{', …' * (owners > 3)}. The "
                f"first is at time {self.axis.show(times[0], 12)}. Curves are not extrapolated: "
                f"leave such visits out with data.between({', '.join(given)}) (--between "
                f"{' '.join(given)}), or fit with a wider domain."
            )

    def unit(self, times: Array) -> Array:
        return (times - self.start) / self.length

    def evaluate(self, basis: Basis, times: Array, derivative: int = 0) -> Array:
        """A basis stretched over the domain, shape (time, size)."""
        return basis(self.unit(times), derivative) / self.length**derivative


@dataclass(frozen=True)
class Scaling:
    """A value y at time t reaches the core as (y − centre(t)) / spread."""

    domain: Domain
    centre: PPoly
    spread: float
    encoding: Encoding

    def visits(self, data: LongitudinalData) -> Visits:
        times = self.domain.inside(self.domain.axis.convert(data.times, data._axis))
        values = (data.values - self.centre(times)) / self.spread
        return Visits(
            self.domain.unit(times), values, data.offsets, self.encoding.encode(data._covariates)
        )

    def deviance(self, F: Any, visits: Any) -> Any:
        """−2 log-likelihood in the user's units, from the core's F."""
        return F + visits * (np.log(2 * np.pi) + 2 * np.log(self.spread))


def constant(value: float, domain: Domain) -> PPoly:
    return PPoly([[value]], [domain.start, domain.end])


def tabulate(
    function: Callable[[Any], Any],
    domain: Domain,
    observed: Callable[[Callable[[Array], Array]], Array],
) -> PPoly:
    """A known mean as piecewise polynomials, so that a fit holds numbers and no code.

    Pieces are halved until they match to ten digits. Any observed time that is still off, as at a
    jump, starts a piece of its own, where the match is exact. `observed` filters the times.
    """

    def evaluate(times: Array) -> Array:
        try:
            values = np.asarray(function(domain.axis.decode(times.ravel())), dtype=float)
            values = np.broadcast_to(values, times.size)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The mean function must take an array of times and give a number for each: {error}"
            ) from error
        if not (finite := np.isfinite(values)).all():
            where = domain.axis.show(times.ravel()[~finite][0])
            raise DataError(f"The mean function is not finite at time {where}.")
        return values.reshape(times.shape)

    nodes = np.linspace(0, 1, 6, endpoint=False)[:, None]

    def pieces(breaks: Array) -> PPoly:
        widths = np.diff(breaks)
        values = evaluate(breaks[:-1] + nodes * widths)
        local = np.linalg.solve(np.vander(nodes[:, 0]), values - values[0])
        local[-1] = values[0]
        # A last, straight piece holds the value and the slope at the very end.
        slope = np.polyval(np.polyder(local[:, -1]), 1) / widths[-1]
        last = [0, 0, 0, 0, slope, evaluate(breaks[-1:])[0]]
        coefficients = np.column_stack([local / widths ** np.arange(6)[::-1, None], last])
        return PPoly(coefficients, np.append(breaks, domain.end + domain.length))

    breaks = np.unique(np.linspace(domain.start, domain.end, 129))
    rough = evaluate(breaks)
    tolerance = 1e-10 * np.ptp(rough) + 1e-14 * np.abs(rough).max()
    for _ in range(30):
        probes = breaks[:-1] + np.array([[0.5], [0.08], [0.6], [0.999]]) * np.diff(breaks)
        off = (np.abs(pieces(breaks)(probes) - evaluate(probes)) > tolerance).any(0)
        if not off.any() or len(breaks) > 10_000:
            break
        breaks = np.union1d(breaks, probes[0, off])
    table = pieces(breaks)
    off = observed(
        lambda times: np.unique(times[np.abs(table(times) - evaluate(times)) > 10 * tolerance])
    )
    return pieces(np.union1d(breaks, off))
