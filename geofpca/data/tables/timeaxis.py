"""Numbers, durations and dates as floats in one stated unit, and back."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.errors import DataError, counted, is_number, listing

from .columns import as_column, as_numbers

Kind = Literal["numbers", "durations", "dates"]

SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 * 86400 / 12,
    "years": 365.25 * 86400,
}
# pandas reads these words as the present moment, whatever the layout.
PRESENT = ("now", "today")
_EPOCH = np.datetime64(0, "s")
# NumPy's units that pandas lacks.
_CALENDAR_UNITS = {"M": "months", "Y": "years"}


def _in_fixed_units(times: Any, name: str) -> Any:
    """NumPy's durations in a unit that pandas has. Any other times stay as they are."""
    if isinstance(times, list | tuple):
        return [_in_fixed_units(t, name) if isinstance(t, np.timedelta64) else t for t in times]
    if not isinstance(times, np.ndarray | np.timedelta64) or times.dtype.kind != "m":
        return times
    unit, step = np.datetime_data(times.dtype)
    if unit == "generic" and not np.isnat(times).all():
        raise DataError(f"{name} is a duration with no unit. Give one, as in timedelta64(3, 'D').")
    if unit in _CALENDAR_UNITS:
        seconds = np.timedelta64(step * int(SECONDS[_CALENDAR_UNITS[unit]]), "s")
        return times / np.ones((), times.dtype) * seconds
    return times.astype("m8[ns]" if unit in ("ns", "ps", "fs", "as") else "m8[us]")


def _parse(column: pd.Series) -> tuple[Kind, Array]:
    """The kind of time in `column`, and its floats: seconds, unless they were plain numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "period":
        column, kind = column.map(lambda period: period.start_time, na_action="ignore"), "date"
    if kind in ("timedelta", "timedelta64") or column.dtype.kind == "m":
        return "durations", pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "s")
    if kind in ("date", "datetime", "datetime64") or column.dtype.kind == "M":
        if not pd.api.types.is_datetime64_dtype(column.dtype):
            column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
        return "dates", (column.to_numpy() - _EPOCH) / np.timedelta64(1, "s")
    remedy = "Correct it, or mark it as missing. Dates written as text need pandas.to_datetime."
    return "numbers", as_numbers(column, remedy)


@dataclass(frozen=True)
class TimeAxis:
    """How a user's times map to floats. Dates count from 1970, in UTC if they have a zone."""

    kind: Kind = "numbers"
    unit: str | None = None
    relative: bool = False  # counted from each subject's first visit

    @classmethod
    def infer(cls, column: pd.Series, unit: str | None) -> tuple["TimeAxis", Array]:
        kind, floats = _parse(column)
        if kind != "numbers":
            unit = unit or "days"
            if unit not in SECONDS:
                raise DataError(f"time_unit is {unit!r}. For {kind} use one of {listing(SECONDS)}.")
        axis = cls(kind, unit)
        return axis, floats if kind == "numbers" else floats / axis.seconds

    @property
    def seconds(self) -> float:
        """Seconds in one unit. Plain numbers are left as they are."""
        return 1.0 if self.kind == "numbers" else SECONDS[str(self.unit)]

    def encode(self, times: Any, name: str = "time") -> Array:
        """Floats for one time or several, which must be of this axis's kind."""
        if self.kind == "numbers" and isinstance(times, tuple) and all(map(is_number, times)):
            return np.array(times, float)
        times = _in_fixed_units(times, name)
        times = np.asarray(times)[None] if np.ndim(times) == 0 else times
        column = as_column(times, name)
        if column.empty:
            return np.empty(0)
        if self.kind != "numbers" and pd.api.types.infer_dtype(column) == "string":
            try:
                dates = self.kind == "dates"
                if not dates and pd.to_numeric(column, errors="coerce").notna().any():
                    raise ValueError("A bare number has no unit.")
                if column.isin(PRESENT).any():
                    raise ValueError("The result would change from day to day.")
                column = (
                    pd.to_datetime(column, format="ISO8601", utc=True)
                    if dates
                    else pd.to_timedelta(column)
                )
            except ValueError:
                example = "2020-01-31" if self.kind == "dates" else "3 days"
                raise DataError(
                    f"{name} holds {listing(column, 3)}. Write {self.kind} like {example!r}."
                ) from None
        kind, floats = _parse(column)
        if np.isnan(floats).any():
            raise DataError(f"{name} has a missing entry. Leave it out.")
        if kind != self.kind:
            raise DataError(f"{name} is given as {kind}, but the data's times are {self.kind}.")
        return floats / self.seconds

    def decode(self, floats: Array) -> Any:
        """The user's kind of time, as an array. Dates and durations keep microseconds."""
        if self.kind == "numbers":
            return floats.copy()
        durations = np.round(floats * self.seconds * 1e6).astype("timedelta64[us]")
        return durations if self.kind == "durations" else _EPOCH + durations

    def convert(self, floats: Array, source: "TimeAxis") -> Array:
        """Floats of another axis as floats of this one."""
        if source.kind != self.kind:
            ours: str = self.kind
            if self.relative:
                ours = "counted from the first visit. Give since_first_visit=True"
                if self.unit in SECONDS and self.unit != source.unit:
                    ours += f" and time_unit={self.unit!r}"
            raise DataError(f"These times are {source.kind}, but the fit's are {ours}.")
        if self.kind == "numbers" and self.unit and source.unit and self.unit != source.unit:
            raise DataError(f"These times are in {source.unit}, but the fit's are in {self.unit}.")
        return floats if source.seconds == self.seconds else floats * source.seconds / self.seconds

    def show(self, time: float, digits: int = 6) -> str:
        if self.kind == "dates":
            return str(pd.Timestamp(self.decode(np.array([time]))[0])).removesuffix(" 00:00:00")
        return f"{time:.{digits}g}"

    def literal(self, time: float) -> str:
        """As it would be typed, with all its digits."""
        if self.kind == "numbers":
            return repr(time).removesuffix(".0")
        length = pd.Timedelta(seconds=time * self.seconds) if self.kind == "durations" else None
        return repr(self.show(time) if length is None else str(length))

    def show_range(self, start: float, end: float) -> str:
        # Enough digits to tell the ends apart, as with seconds since 1970.
        digits = 5 + int(np.log10(1 + abs(start) / (end - start))) if end > start else 6
        unit = f" {self.unit}" if self.unit and self.kind != "dates" else ""
        return f"{self.show(start, digits)} to {self.show(end, digits)}{unit}"


@dataclass(frozen=True)
class Span:
    """A range of times, which may be open at either end."""

    axis: TimeAxis
    start: float
    end: float

    @classmethod
    def of(cls, axis: TimeAxis, start: Any, end: Any) -> "Span":
        low, high = (
            open_end
            if given is None or (isinstance(given, float) and given == open_end)
            else float(axis.encode([given], name)[0])
            for given, name, open_end in ((start, "start", -np.inf), (end, "end", np.inf))
        )
        if low > high:
            raise DataError(f"start ({axis.show(low)}) lies after end ({axis.show(high)}).")
        return cls(axis, low, high)

    def holds(self, times: Array) -> Any:
        """Which times lie inside, or outside by no more than rounding."""
        ends = np.array([end for end in (self.start, self.end) if np.isfinite(end)] or [0])
        slack = 1e-12 * np.ptp(ends) + 4 * np.spacing(np.abs(ends).max())
        if self.axis.kind != "numbers":
            slack += 1e-6 / self.axis.seconds
        return (times >= self.start - slack) & (times <= self.end + slack)

    def report(self, outside: int, total: int) -> str:
        return f"Left out {counted(outside, 'row')} of {total:,}, to keep the times {self}."

    def __str__(self) -> str:
        if np.isinf(self.start):
            return f"up to {self.axis.show(self.end)}"
        if np.isinf(self.end):
            return f"from {self.axis.show(self.start)} on"
        return f"from {self.axis.show_range(self.start, self.end)}"
