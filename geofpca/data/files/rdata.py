"""R's own files, .rds and .RData."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.tables.timeaxis import SECONDS
from geofpca.errors import DataError
from geofpca.limits import check_rows

from . import value_labels
from .header import Request
from .rstream import Node, parse

_UNITS = {"secs": 1.0, "mins": 60.0} | SECONDS


def _durations(numbers: Any, seconds: float) -> Any:
    floats = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan)
    return np.round(floats * seconds * 1e6).astype("timedelta64[us]")


def _plain(entries: Any) -> Any:
    gaps, kind = np.ma.getmaskarray(entries), entries.dtype.kind
    if kind in "ib":
        return (pd.arrays.IntegerArray if kind == "i" else pd.arrays.BooleanArray)(
            entries.data, gaps
        )
    return pd.array(entries.data, "string") if kind == "O" else entries.data


def _factor(node: Node, codes: Any) -> Any:
    # After addNA, one of the levels is itself missing.
    places, levels = pd.factorize(np.array([None, *node["levels"]], object))
    ordered = "ordered" in node["class"]
    return pd.Categorical.from_codes(places[codes.filled(0)], levels.tolist(), ordered)


def _broken_down(node: Node) -> Any:
    """What strptime gives: the clock's reading, and perhaps its lead over UTC."""
    parts = {
        name: part.load().astype(float).filled(np.nan)
        for name, part in zip(node["names"], node.load(), strict=True)
        if name != "zone"
    }
    months = (12 * (parts["year"] - 70) + parts["mon"]).astype("M8[M]").astype("M8[us]")
    seconds = ((parts["mday"] - 1) * 24 + parts["hour"]) * 3600 + parts["min"] * 60 + parts["sec"]
    lead = parts.get("gmtoff", np.zeros(1))
    return months + _durations(seconds - (0 if np.isnan(lead + 0 * seconds).all() else lead), 1)


def _column(node: Node, name: str, timed: bool) -> Any:
    """With `timed`, a number of seconds is wanted as the duration that it is."""
    classes = set(node["class"])
    if "POSIXlt" in classes:
        return _broken_down(node)
    entries = node.load()
    if node.is_list and "data.frame" not in classes:
        cells: list[Any] = [None if one.attributes else one.load() for one in entries]
        if all(isinstance(one, np.ndarray) and len(one) == 1 for one in cells):
            return np.array([one.tolist()[0] for one in cells], object)
    if not isinstance(entries, np.ndarray) or np.prod(node["dim"][1:]) != 1:
        raise DataError(
            f"Column {name!r} is a list or a matrix, with several entries in a row. Make a column "
            "of the one that is meant."
        )
    if "factor" in classes:
        return _factor(node, entries)
    if classes & {"Date", "POSIXct"}:
        return np.datetime64(0, "us") + _durations(entries, 86400 if "Date" in classes else 1)
    if "difftime" in classes:
        return _durations(entries, _UNITS[node["units"][0]])
    if "Period" in classes:
        # The package lubridate keeps only the seconds in the vector itself.
        units = ("minute", "hour", "day", "month", "year")
        return _durations(
            entries + sum(np.array(node[u], float) * SECONDS[f"{u}s"] for u in units), 1
        )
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


def _labels(node: Node) -> value_labels.Labels:
    """Those that the package haven brought from Stata or SPSS."""
    if "haven_labelled" not in node["class"] or not node["labels"]:
        return {}
    return dict(zip(node["labels"], node.attributes["labels"]["names"], strict=True))


def read(path: Path, request: Request) -> pd.DataFrame:
    content = parse(path.read_bytes())
    objects = content.attributes
    if "data.frame" in content["class"]:
        objects = {path.stem: content}
    elif content.is_list:
        objects = dict(zip(map(str, content["names"]), content.load(), strict=False))
    frames = {n: one for n, one in objects.items() if one.is_list and "data.frame" in one["class"]}
    if not frames:
        raise DataError(f"{path.name} holds no data frame. Save one, with saveRDS(table, file).")
    headers = {name: [*map(str, frames[name]["names"])] for name in request.sheets(list(frames))}
    if not (fitting := {name: name for name, own in headers.items() if request.fits(own)}):
        raise request.failure(list(headers.values()))
    header, nodes = headers[chosen := request.only(fitting)], frames[chosen].load()
    roles = request.roles(header)

    def column(j: int) -> pd.Series:
        timed = roles.get(j) in request.times
        check_rows(len(entries := _column(nodes[j], header[j], timed)))
        return pd.Series(entries)

    table = request.table(header, column)
    return value_labels.apply(table, {header[j]: _labels(nodes[j]) for j in roles}, request)
