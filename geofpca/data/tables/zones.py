"""Times with a zone and times without one, put on one clock.

Times with a zone are held in UTC, and plain dates are by the local clock. Left so, midnight in
Tokyo would fall nine hours before its own date.
"""

from collections.abc import Iterable, Iterator
from datetime import timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geofpca.data.details import ROLES

from .codes import PLACEHOLDERS, Missing
from .columns import as_joint_labels
from .doubts import Doubt
from .roles import Columns

# R does not save the name of the computer's own zone.
UNKNOWN_ZONE = timezone(timedelta(0), "unknown")

_DAY = np.timedelta64(1, "D")
# pandas applies a zone's rules only within about these years, and placeholders lie beyond.
_FIRST, _LAST = np.array(["1700-01-01", "2250-01-01"], "M8[us]")
# Between times that lie further apart, a zone's half day is under 1% of the distance.
_NEAR = 50 * _DAY


def in_zones(utc: pd.Series, zones: pd.Series) -> pd.Series:
    """Times in UTC, each in its own zone. Those whose zone is None stay plain."""
    codes, distinct = pd.factorize(zones.to_numpy())
    aware = utc.dt.tz_localize("UTC")
    if not len(distinct):
        return utc
    if len(distinct) == 1 and utc[codes < 0].isna().all():
        return aware.dt.tz_convert(distinct[0])
    times = utc.to_numpy(object)
    for k, zone in enumerate(distinct):
        times[codes == k] = aware[codes == k].dt.tz_convert(zone).to_numpy(object)
    return pd.Series(times, utc.index, object)


def _zone(column: pd.Series) -> tzinfo | None:
    # Arrow's dates and pandas' periods have no such attribute.
    return (
        column.dt.tz
        if hasattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz")
        else None
    )


def zoned(column: pd.Series) -> set[bool]:
    """Holds True if some dates have a zone, and False if some are plain. Empty for other data."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return {_zone(column) is not None}
    if column.dtype == "category":
        return zoned(pd.Series(column.cat.categories))
    # Dates in several zones can only be held as objects.
    if pd.api.types.infer_dtype(column) not in ("date", "datetime"):
        return set()
    return {getattr(own, "tzinfo", None) is not None for own in column.dropna()}


def in_utc(column: pd.Series) -> pd.Series:
    """Without their zone. Plain dates stay as they are."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    column = column.astype(object) if column.dtype == "category" else column
    return pd.to_datetime(column, utc=True, cache=False).dt.tz_localize(None)


def _offsets_at(utc: Any, zone: tzinfo) -> Any:
    """How far the zone's clock is ahead of UTC at these times."""
    times = pd.DatetimeIndex(np.where(np.isnat(utc), _FIRST, utc).clip(_FIRST, _LAST))
    return (times.tz_localize("UTC").tz_convert(zone).tz_localize(None) - times).to_numpy("m8[us]")


def offsets_by_clock(clock: Any, zone: tzinfo, summer: Any = False) -> Any:
    """The offsets at these readings of a local clock.

    `summer` decides in the hour that the clock repeats or skips.
    """
    before, after = _offsets_at(clock - _DAY, zone), _offsets_at(clock + _DAY, zone)
    small, large = np.minimum(before, after), np.maximum(before, after)
    small_fits, large_fits = (_offsets_at(clock - own, zone) == own for own in (small, large))
    return np.where(np.where(small_fits == large_fits, summer, large_fits), large, small)


class _Dates(NamedTuple):
    column: pd.Series
    times: Any  # in UTC, unless they are plain
    offsets: Any  # NaT where they are plain
    zone: tzinfo | None  # that of the first that has one

    @classmethod
    def of(cls, column: pd.Series) -> "_Dates":
        times = in_utc(column).to_numpy("M8[us]")
        if column.dtype.kind == "M":
            offsets = np.full(len(times), "NaT", "m8[us]")
            if zone := _zone(column):
                offsets = np.where(np.isnat(times), offsets, _offsets_at(times, zone))
            return cls(column, times, offsets, zone)
        aware = [own if getattr(own, "tzinfo", None) else None for own in column]
        offsets = pd.to_timedelta([own and own.utcoffset() for own in aware]).to_numpy("m8[us]")
        return cls(column, times, offsets, next((own.tzinfo for own in aware if own), None))

    @property
    def plain(self) -> Any:
        return np.isnat(self.offsets) & ~np.isnat(self.times)

    def moved(self, rows: Any, shift: Any) -> pd.Series:
        times = np.where(rows, self.times + shift, self.times)
        return pd.Series(times, self.column.index, name=self.column.name)


def _nearest_offsets(own: _Dates, visits: _Dates, subjects: Any) -> Any:
    """For each subject's one time, the offset at that subject's nearest visit."""
    time = pd.Series(own.times).groupby(subjects).transform("first").to_numpy("M8[us]")
    order = np.argsort(np.abs(time - visits.times))
    nearest = pd.Series(visits.offsets[order]).groupby(subjects[order]).first()
    return nearest.loc[subjects].fillna(pd.Timedelta(0)).to_numpy("m8[us]")


def _unknown_zone(own: _Dates, others: Iterable[_Dates]) -> Iterator[Doubt]:
    # Times at midnight in UTC were dates, and need no zone.
    timed = (own.times != own.times.astype("M8[D]")) & ~np.isnat(own.offsets)
    near = (o for o in others if (timed & o.plain & (abs(own.times - o.times) < _NEAR)).any())
    if own.zone is UNKNOWN_ZONE and (plain := next(near, None)):
        text = (
            f"The file does not name the time zone of {own.column.name!r}, so it was taken as UTC "
            f"in {{rows}}. Beside the plain dates in {plain.column.name!r}, those times may be "
            f"hours off. Name the zone in R, as in attr(table${own.column.name}, 'tzone') <- "
            "'Europe/Paris', and save the table again."
        )
        yield Doubt.at(own.column, timed, text)


def _joined(
    dates: dict[str, _Dates], subjects: list[pd.Series], missing: Missing
) -> tuple[dict[str, pd.Series], list[Doubt]]:
    # A place's zone, unlike UTC or another fixed offset, says what the local clock is at any time.
    zones = (own.zone for own in dates.values() if own.zone and own.zone.utcoffset(None) is None)
    place = next(zones, None)
    local = any(dates[role].plain.any() for role in dates.keys() & {"time", "origin"})

    def moved(own: _Dates) -> pd.Series:
        if local:
            return own.moved(~own.plain, _offsets_at(own.times, place) if place else own.offsets)
        # Dates that stand for a missing entry must still be recognised.
        coded = np.isin(own.times.astype("M8[D]"), [*missing.dates, *PLACEHOLDERS])
        if place:
            return own.moved(own.plain & ~coded, -offsets_by_clock(own.times, place))
        offsets = _nearest_offsets(own, dates["time"], as_joint_labels(subjects)[0])
        return own.moved(own.plain & ~coded, -offsets)

    doubts = [d for own in dates.values() if not place for d in _unknown_zone(own, dates.values())]
    return {role: moved(own) for role, own in dates.items()}, doubts


def on_one_clock(columns: Columns, missing: Missing) -> Columns:
    """If a visit or an origin is plain, all times go by the local clock.

    Whole days then stay whole when summer time begins. Otherwise the visits go into UTC, and the
    plain dates join them.
    """
    given = {"time": columns.time} | {
        role: own for (role, _), own in columns.optional.items() if ROLES[role].holds == "times"
    }
    given = {role: missing.in_text(own) for role, own in given.items()}
    kinds = {role: own for role, column in given.items() if (own := zoned(column))}
    if "time" not in kinds or True not in (both := set().union(*kinds.values())):
        return columns
    if False in both:
        dates = {role: _Dates.of(given[role]) for role in kinds}
        found, doubts = _joined(dates, columns.subject, missing)
    else:
        found, doubts = {role: in_utc(given[role]) for role in kinds}, []
    return columns._replace(
        time=found.pop("time"),
        optional={**columns.optional, **{(role, None): own for role, own in found.items()}},
        doubts=[*columns.doubts, *doubts],
    )
