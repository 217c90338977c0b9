"""Cells of text as times: numbers, dates in their usual spellings, or durations."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import DataError
from ..columns import cell
from .cells import Cells, option

_CLOCK = re.compile(r"(.*?\d)(?:,? +|T|:(?=\d\d:\d\d:\d\d$))(\d{1,2}:\d\d.*)")
_DURATION = r"-?\d+:\d\d(:\d\d(\.\d+)?)?|-?[\d.]+ ?(days?|hours?|minutes?|seconds?)( \+?[\d:.]+)?"
_CERTAIN = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d%b%Y", "%d%b%y", "%Y-%b-%d",
    "%Y-%m", "%m/%Y", "%m.%Y",
    *(f"%d{gap}%{month}{gap}%{year}" for gap in "- /" for month in "bB" for year in "Yy"),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
    "%a, %d %b %Y", "%A, %B %d, %Y",
)  # fmt: skip
# Rival readings of three numbers, of which a file must follow one throughout.
_ORDERS = (
    [f"%d{gap}%m{gap}{year}" for gap in "/-." for year in ("%Y", "%y")],
    [f"%m{gap}%d{gap}{year}" for gap in "/-" for year in ("%Y", "%y")],
    [f"%y{gap}%m{gap}%d" for gap in "/-."],
)


def _parse(texts: pd.Series, formats: Sequence[str]) -> pd.Series:
    """By the first format that fits each cell, and NaT where none does."""
    dates = pd.Series(pd.NaT, texts.index, "datetime64[us, UTC]")
    for layout in formats:
        if not (rest := dates.isna()).any():
            break
        tried = pd.to_datetime(texts[rest], format=layout, errors="coerce", utc=True)
        # A short year must not pass for the first century.
        dates[rest] = tried.where(tried.dt.year.between(1700, 2250)).dt.as_unit("us")
    return dates


def _days(texts: pd.Series) -> list[pd.Series]:
    """Each reading that fits the most cells."""
    certain = _parse(texts.mask(texts.str.fullmatch(r"\d{1,7}"), ""), _CERTAIN)
    readings = [certain.fillna(_parse(texts[certain.isna()], order)) for order in _ORDERS]
    most = max(reading.count() for reading in readings)
    fitting = [reading for reading in readings if reading.count() == most]
    # Days pass for two-digit years, but then scatter the dates over decades.
    spans = [reading.max() - reading.min() for reading in fitting]
    if len(fitting) > 1 and fitting[-1] is readings[-1] and spans[-1] > min(spans):
        fitting.pop()
    return fitting


def _dates(texts: pd.Series, date_format: str | None, fail: "_Failure") -> pd.Series:
    parts = [match.groups() if (match := _CLOCK.fullmatch(text)) else (text, "") for text in texts]
    days, clocks = (pd.Series(part, texts.index, object) for part in zip(*parts, strict=True))
    if date_format:
        if re.search("%[HI]", date_format):
            days, clocks = texts, clocks.map(lambda _: "")
        try:
            dates = _parse(days, [date_format])
        except (ValueError, re.error) as error:
            raise DataError(
                f"date_format is {date_format!r}, which cannot be used: {error}"
            ) from None
    else:
        dates, *rivals = _days(days)
        for rival in rivals if dates.notna().all() else ():
            if (differ := rival != dates).any():
                gap = re.sub(r"\d", "", sample := days[differ].iloc[0])[:1]
                year = "%Y" if re.search(r"\d{4}", sample) else "%y"
                orders = [("%d", "%m", year), ("%m", "%d", year), ("%y", "%m", "%d")]
                choices = (option("date_format", gap.join(o)) for o in orders[: 2 + (year == "%y")])
                raise fail(differ, f"whose order is unclear. Give {' or '.join(choices)}.")
    if (timed := clocks != "").any():
        offsets = pd.to_datetime(
            "2000-01-01 " + clocks[timed], format="mixed", errors="coerce", utc=True
        )
        dates[timed] += (offsets - pd.Timestamp("2000-01-01", tz="UTC")).dt.as_unit("us")
    if dates.hasnans:
        example = texts[dates.isna()].iloc[0][:40]
        raise fail(
            dates.isna(),
            f"which is neither a number nor a date like the others. Correct it, give "
            f"{option('missing', example)}, or give the layout, such as "
            f"{option('date_format', '%d.%m.%Y')}.",
        )
    short = ~days.str.contains(r"\d{4}")
    if short.any() and dates.max().year - dates.min().year > 70:
        raise fail(short, "whose century is unclear. Write the years with four digits.")
    return dates.dt.tz_localize(None)


class _Failure:
    """Makes errors that name a distinct text by the first cell that holds it."""

    def __init__(self, columns: list[pd.Series], distinct: pd.Series) -> None:
        self._columns, self._distinct = columns, distinct

    def __call__(self, wrong: pd.Series, why: str) -> DataError:
        marked = ((column, column.isin(self._distinct[wrong])) for column in self._columns)
        return DataError(f"{cell(*next(pair for pair in marked if pair[1].any()))}, {why}")


def _pass_for_numbers(texts: pd.Series) -> bool:
    """Whether most are dates such as 20200304, or all are months such as 03.2020."""
    compact = texts[np.array([bool(re.fullmatch(r"(19|20)\d{6}", text)) for text in texts], bool)]
    months = all(re.fullmatch(r"(0\d|1[012])\.(19|20)\d\d", text) for text in texts)
    return months or (
        2 * len(compact) > len(texts) and 2 * _parse(compact, ["%Y%m%d"]).count() > len(texts)
    )


def as_times(columns: list[pd.Series], cells: Cells, date_format: str | None) -> pd.Series:
    """The columns one after another, all read in one way."""
    kinds = {column.dtype.kind for column in columns}
    if kinds in ({"M"}, {"m"}):
        return pd.concat(columns)
    sample = pd.concat(
        [column.iloc[:: 1 + len(column) // 2000] for column in columns], ignore_index=True
    )
    seen = cells.text(sample)
    if (
        not date_format
        and cells.share_of_numbers(sample) > 0.5
        and (seen.empty or not _pass_for_numbers(seen))
    ):
        return pd.Series(np.concatenate([cells.numbers(column, times=True) for column in columns]))

    texts = [cells.text(column) for column in columns]
    distinct = pd.Series(pd.concat(texts).unique(), dtype=object)
    fail = _Failure(texts, distinct)
    if distinct.empty:
        return pd.Series(np.full(sum(map(len, columns)), np.nan))
    if not date_format and (lengths := distinct.str.fullmatch(_DURATION)).mean() > 0.5:
        complete = distinct.where(lengths).str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)
        if (times := pd.to_timedelta(complete, errors="coerce")).hasnans:
            raise fail(times.isna(), "which is not a duration like the others. Correct it.")
    else:
        times = _dates(distinct, date_format, fail)
    places = [
        pd.Index(distinct).get_indexer(text.reindex(column.index))
        for text, column in zip(texts, columns, strict=True)
    ]
    return times.reindex(np.concatenate(places))
