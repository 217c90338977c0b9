"""Times for the names of visits, such as "Baseline", "Week 4" and "m06"."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geofpca.errors import DataError, is_number, listing, option, quoted

from .columns import as_labels, caseless, cell
from .timeaxis import SECONDS

_UNITS = {
    word: unit
    for unit, words in {
        "minutes": "minute min",
        "hours": "hour hr h",
        "days": "day d",
        "weeks": "week wk w",
        "months": "month mon mth mo m",
        "years": "year yr y",
    }.items()
    for word in words.split()
}
_WORD, _NUMBER = f"({'|'.join(_UNITS)})s?", r"(-?\d+(?:\.\d+)?)"
_UNIT_FIRST = re.compile(rf"{_WORD}(?: - |[ _.])?{_NUMBER}", re.ASCII)
_UNIT_LAST = re.compile(rf"{_NUMBER}[ _-]?{_WORD}", re.ASCII)
_NAME = re.compile(
    r"base|screen|visit|enrol|random|final|follow|^(bl|sc|pre|post|end|v\d+|c\d+ ?d\d+|t\d+)\b"
)


def timed(name: str) -> tuple[float, str] | None:
    """The number in a name such as "Week 4", and the word for its unit."""
    if match := _UNIT_FIRST.fullmatch(caseless(name)):
        return float(match[2]), match[1]
    if match := _UNIT_LAST.fullmatch(caseless(name)):
        return float(match[1]), match[2]
    return None


def names_a_visit(text: str) -> bool:
    return bool(_NAME.search(caseless(text)) or timed(text))


def remedy(text: str) -> str:
    """For a time that cannot be read. Leaving out a named visit would bias the fit."""
    if names_a_visit(text):
        return f"Give that visit's time, such as {option('time_labels', {text: 0})}."
    return (
        f"If it names a visit, give its time, such as {option('time_labels', {text: 0})}. "
        f"Otherwise correct it or, to leave it out, give {option('missing', text)}."
    )


def check_labels(labels: Any) -> dict[str, float]:
    if not isinstance(labels, Mapping) or not all(map(is_number, labels.values())):
        raise DataError(f"time_labels must give a number for each name, not {quoted(labels)}.")
    return {caseless(str(name)): float(time) for name, time in labels.items()}


def _in_one_unit(
    names: Mapping[Any, tuple[float, str]], column: pd.Series, unit: str | None
) -> tuple[dict[Any, float], str | None]:
    words = {word for _, word in names.values()}
    # Beside hours, "30m" means minutes.
    brief = words & {"h", "hr", "hour"} or unit in ("seconds", "minutes", "hours")
    units = _UNITS | ({"m": "minutes"} if brief else {})
    found = {units[word] for word in words}
    if unit not in SECONDS:
        if len(found) > 1:
            raise DataError(
                f"Column {column.name!r} counts visits in {listing(sorted(found))}. Choose the "
                f"unit to convert them to, such as {option('time_unit', min(found))}."
            )
        return {name: number for name, (number, _) in names.items()}, unit or min(found, default="")
    return {n: t * (SECONDS[units[w]] / SECONDS[unit]) for n, (t, w) in names.items()}, unit


def as_visit_times(
    column: pd.Series, labels: Mapping[str, float], unit: str | None
) -> tuple[pd.Series, str | None]:
    """The column with numbers in place of its names, and their unit if the names give one."""
    if column.dtype.kind in "mM" or (column.dtype.kind in "biuf" and not labels):
        return column, unit
    codes, entries = as_labels(column)
    times, names = list(entries), {}
    for k, entry in enumerate(entries):
        key = f"{entry:.15g}" if is_number(entry) else caseless(str(entry))
        if key in labels:
            times[k] = labels[key]
        elif not isinstance(entry, str):
            continue
        elif parts := timed(entry):
            names[k] = parts
        else:
            try:
                times[k] = float(entry)
            except ValueError:
                dated = re.search(r"\d[-/.:]\w+[-/.:]\d", entry)
                advice = "Dates written as text need pandas.to_datetime." if dated else ""
                raise DataError(
                    f"{cell(column, codes == k)}, which is not a number. "
                    f"{advice or remedy(entry[:40])}"
                ) from None
    if all(re.search(r"[^\W\d]-\d", entries[k]) for k in names):
        # A dash is a minus sign, unless it joins every name to its number.
        names = {k: (abs(number), word) for k, (number, word) in names.items()}
    numbers, unit = _in_one_unit(names, column, unit)
    for k, number in numbers.items():
        times[k] = number
    if not all(isinstance(time, int | float) for time in times):
        return column, unit or None
    floats = np.append(np.array(times, float), np.nan)
    return pd.Series(floats[codes], column.index, name=column.name), unit or None
