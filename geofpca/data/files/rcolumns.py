"""The columns of R's tables, by their classes, as arrays that pandas takes."""

from datetime import timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.data.tables.timeaxis import SECONDS
from geofpca.data.tables.zones import UNKNOWN_ZONE, in_zones, offsets_by_clock
from geofpca.errors import DataError

from . import value_labels
from .rnodes import Damaged, Node

_UNITS = {"secs": 1.0, "mins": 60.0} | SECONDS
# Seconds. Microseconds overflow soon after, and R too shows dates that lie far beyond as NA.
_LONGEST = 9e12
_EPOCH = np.datetime64(0, "us")
_CLOCK = "year", "mon", "mday", "hour", "min", "sec"


def _floats(entries: Any) -> Array:
    floats = np.ma.getdata(entries).astype(float)
    # R's NA is a signalling NaN, on which all of NumPy's arithmetic warns.
    floats[np.ma.getmaskarray(entries) | np.isnan(floats)] = np.nan
    return floats


def _durations(numbers: Any, seconds: float) -> Any:
    """Infinite ones, such as the minimum of no dates, are missing."""
    floats = _floats(numbers)
    floats[np.abs(floats) > _LONGEST / seconds] = np.nan
    return np.round(floats * seconds * 1e6).astype("timedelta64[us]")


def _plain(entries: Any) -> Any:
    gaps, kind = np.ma.getmaskarray(entries), entries.dtype.kind
    if kind in "ib":
        return (pd.arrays.IntegerArray if kind == "i" else pd.arrays.BooleanArray)(
            entries.data, gaps
        )
    if kind == "f":
        return _floats(entries)
    return pd.array(entries.data, "string") if kind == "O" else entries.data


def _factor(node: Node, codes: Any) -> Any:
    # After addNA, one of the levels is itself missing.
    places, levels = pd.factorize(np.array([None, *node["levels"]], object))
    if ((codes := codes.filled(0)) < 0).any() or (codes >= len(places)).any():
        raise Damaged("a factor has a code with no level")
    return pd.Categorical.from_codes(places[codes], levels.tolist(), "ordered" in node.classes)


def _named_zone(node: Node) -> ZoneInfo | None:
    """None where the zone was that of the computer, whose name R does not save."""
    try:
        return ZoneInfo(node["tzone"][0])
    except (LookupError, OSError, TypeError, ValueError):
        return None


def _in_zone(utc: Any, node: Node) -> pd.Series:
    return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(_named_zone(node) or UNKNOWN_ZONE)


def _saved_offsets(parts: dict[str, Node], summer: Any) -> pd.Series:
    """A POSIXlt's own offsets in seconds, with any gap filled from its rows of the same season."""
    saved = _floats(parts["gmtoff"].load()) if "gmtoff" in parts else np.nan
    seconds = pd.Series(np.resize(saved, len(summer)))
    if "zone" in parts:
        # strptime leaves the name empty where it has moved the clock away from a written offset.
        seconds[np.resize(parts["zone"].load().filled("") == "", len(summer))] = np.nan
    return seconds.groupby(summer).ffill().groupby(summer).bfill().ffill().bfill()


def _broken_down(node: Node) -> pd.Series:
    """What strptime gives: the clock's reading, and perhaps its zone."""
    parts, rows = dict(zip(map(str, node.names), node.load(), strict=True)), length(node)
    year, month, day, hour, minute, second, summer = (
        np.resize(_floats(parts[name].load()), rows) for name in (*_CLOCK, "isdst")
    )
    months = 12 * (year - 70) + month
    months[np.abs(months) > _LONGEST / SECONDS["months"]] = np.nan
    seconds = ((day - 1) * 24 + hour) * 3600 + minute * 60 + second
    clock = months.astype("M8[M]").astype("M8[us]") + _durations(seconds, 1)
    # R goes by the zone's name, and keeps offsets that may be missing or out of date.
    if named := _named_zone(node):
        return _in_zone(clock - offsets_by_clock(clock, named, summer > 0), node)
    if (offsets := _saved_offsets(parts, summer > 0)).hasnans:
        return pd.Series(clock)
    zones = offsets.map({own: timezone(timedelta(seconds=own)) for own in offsets.unique()})
    return in_zones(pd.Series(clock - _durations(offsets.to_numpy(), 1)), zones)


def length(node: Node) -> int:
    """A column's number of entries, without loading it."""
    if node.kind == "list" and "POSIXlt" in node.classes:
        return max((part.size for part in node.load()), default=0)
    return node.size


def _holds_scalars(node: Node) -> bool:
    """Whether a column of lists has one plain entry in each."""
    return "data.frame" not in node.classes and all(
        one.kind == "vector" and one.size == 1 and not one.attributes for one in node.load()
    )


def check_flat(node: Node, name: str) -> None:
    """That the column has one entry in a row, if that shows without loading it."""
    if node.kind == "unknown vector":
        raise DataError(
            f"Column {name!r} is saved in {node.load()}, which geofpca does not know. Save the "
            "table again, with saveRDS(table, file, version = 2)."
        )
    if node.kind not in ("vector", "list"):
        named = f" of the class {min(node.classes)!r}" if node.classes else ""
        raise DataError(f"Column {name!r} is an object{named}. Make a plain vector of it.")
    nested = node.kind == "list" and "POSIXlt" not in node.classes and not _holds_scalars(node)
    if nested or np.prod(node["dim"][1:]) != 1:
        raise DataError(
            f"Column {name!r} is a list or a matrix, with several entries in a row. Make a column "
            "of the one that is meant."
        )


def loaded(node: Node, timed: bool) -> Any:
    """A flat column. With `timed`, a number of seconds is wanted as the duration that it is."""
    classes, entries = node.classes, node.load()
    if "POSIXlt" in classes:
        return _broken_down(node)
    if node.kind == "list":
        return np.array([one.load().tolist()[0] for one in entries], object)
    if "factor" in classes:
        return _factor(node, entries)
    if "Date" in classes:
        return _EPOCH + _durations(entries, 86400)
    if "POSIXct" in classes:
        return _in_zone(_EPOCH + _durations(entries, 1), node)
    if "difftime" in classes:
        return _durations(entries, _UNITS[node["units"][0]])
    if "Period" in classes:
        # The package lubridate keeps only the seconds in the vector itself.
        units = ("minute", "hour", "day", "month", "year")
        longer = sum(_floats(node.attributes[u].load()) * SECONDS[f"{u}s"] for u in units)
        return _durations(_floats(entries) + longer, 1)
    if timed and classes & {"Duration", "Interval"}:
        return _durations(entries, 1)
    if "integer64" in classes:
        # The package bit64 keeps its integers in the bits of doubles.
        bits = np.ma.getdata(entries).view(np.int64)
        return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)
    column = pd.Series(_plain(entries))
    # The package haven keeps SPSS's codes for missing.
    if node["na_values"]:
        column = column.mask(column.isin(node["na_values"]))
    if node["na_range"]:
        column = column.mask(column.between(*node["na_range"]))
    return column.array


def labels(node: Node) -> value_labels.Labels:
    """Those that the package haven brought from Stata or SPSS."""
    if "haven_labelled" not in node.classes or not node["labels"]:
        return {}
    return dict(zip(node["labels"], node.attributes["labels"]["names"], strict=True))
