"""The range of time on which the curves are defined."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.data.tables.timeaxis import Span, TimeAxis
from geofpca.errors import DataError, counted, listing, quoted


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

    def holds(self, times: Array) -> Any:
        return Span(self.axis, self.start, self.end).holds(times)

    def inside(self, times: Array) -> Array:
        """`times`, which may overshoot the domain by no more than rounding."""
        outside = times[~self.holds(times)]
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
            rows = ~self.holds(times)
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
