"""Cells of text as times: numbers, dates in their usual spellings, or durations."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geofpca.data.tables.codes import Missing
from geofpca.data.tables.columns import by_distinct, cell, coded
from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.timeaxis import PRESENT
from geofpca.data.tables.visit_names import names_a_visit, remedy
from geofpca.data.tables.zones import in_zones, zoned
from geofpca.errors import DataError, option

from .calendars import SERIALS, from_serial
from .cells import Cells, is_gap, is_number
from .header import Request

_CLOCK = re.compile(r"(.*?\d)(?:,? +|T|:(?=\d\d:\d\d:\d\d$))(\d{1,2}:\d\d.*)")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d)?(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?")
_UP_TO_ZONE = re.compile(r"^.*?\d:\d\d[\d:.]*|^.*\d(?= ?[+-]\d{4}|Z)")
_DURATION = r"-?\d+:\d\d(:\d\d(\.\d+)?)?|-?[\d.]+ ?(days?|hours?|minutes?|seconds?)( \+?[\d:.]+)?"
_MONTHS = ("%Y-%m", "%m/%Y", "%m.%Y")
_CERTAIN = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d%b%Y", "%d%b%y", "%Y-%b-%d",
    *_MONTHS,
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
_ZONE = re.compile(r"(.*\d(?: ?[AaPp][Mm])?) +(?![AaPp][Mm]$)([A-Z]{2,5}|[A-Z]\w+/[\w/-]+)")
# Such as GMT+2, which pandas would take in POSIX's way, for two hours behind.
_SHIFTED = re.compile(
    r"(.*\d:\d\d(?:\.\d+)?(?: ?[AP]M)?) *\(?((?![AP]M\b)[A-Z]{1,5} ?[+−–-][^()]*?)\)?(?: \(.*\))?",
    re.IGNORECASE,
)
_SHIFT = re.compile(r"([A-Z]+) ?([+−–-]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?")
# Hours ahead of UTC. IST and CST each name several zones, and are left out.
_ZONES = {
    name: hours
    for hours, names in {
        0: "UTC GMT WET", 1: "CET MEZ BST WEST WAT", 2: "CEST MESZ EET SAST CAT",
        3: "EEST MSK EAT", 8: "AWST SGT HKT", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT",
        11: "AEDT", 12: "NZST", 13: "NZDT", -4: "EDT", -5: "EST CDT", -6: "MDT", -7: "MST PDT",
        -8: "PST AKDT", -9: "AKST", -10: "HST",
    }.items()
    for name in names.split()
}  # fmt: skip


def _parse(texts: pd.Series, formats: Sequence[str]) -> pd.Series:
    """By the first format that fits each cell, and NaT where none does."""
    dates = pd.Series(pd.NaT, texts.index, "datetime64[us, UTC]")
    for layout in formats:
        if not (rest := dates.isna() & ~texts.isin(PRESENT)).any():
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


def _lead(zone: str, known: dict[str, float]) -> float:
    """Hours ahead of UTC, or NaN if they are not certain."""
    if not (match := _SHIFT.fullmatch(zone.upper())):
        return known.get(zone, np.nan)
    hours = (int(match[3]) + int(match[4] or 0) / 60) * (1 if match[2] == "+" else -1)
    return hours if match[1] in ("GMT", "UTC", "UT") or known.get(match[1]) == hours else np.nan


def _named_zones(texts: pd.Series, shifts: bool, fail: "_Failure") -> tuple[pd.Series, pd.Series]:
    """The texts without the names of zones, and the lead over UTC of each that had one."""
    matches = [(shifts and _SHIFTED.fullmatch(text)) or _ZONE.fullmatch(text) for text in texts]
    names = pd.Series([match[2] if match else "UTC" for match in matches], texts.index, object)
    known = _ZONES | ({"CST": -6} if "CDT" in set(names) else {})
    hours = names.map({name: _lead(name, known) for name in set(names)})
    if hours.hasnans:
        raise fail(
            hours.isna(),
            f"where the name of the time zone, {names[hours.isna()].iloc[0]}, gives no certain "
            "offset. Write the offset, such as +02:00, or remove the name.",
        )
    bare = [match[1] if match else text for match, text in zip(matches, texts, strict=True)]
    lead = pd.to_timedelta(hours[[*map(bool, matches)]], "h").dt.as_unit("us")
    return pd.Series(bare, texts.index, object), lead


def _written_zones(texts: pd.Series, layout: str) -> pd.Series:
    """Each one's zone, or None. Those that end alike behind the time of day have the same."""
    endings = texts.str.replace(_UP_TO_ZONE, "", regex=True)
    first = endings.notna() & ~endings.duplicated()
    parsed = (pd.to_datetime(text, format=layout, errors="coerce") for text in texts[first])
    return endings.map(dict(zip(endings[first], (own.tzinfo for own in parsed), strict=True)))


def _dates(texts: pd.Series, date_format: str | None, fail: "_Failure") -> pd.Series:
    lead, zones = pd.Series(dtype="m8[us]"), pd.Series(None, texts.index, object)
    if "%Z" not in (date_format or ""):
        texts, lead = _named_zones(texts, not re.search("%z|GMT|UTC", date_format or ""), fail)
    parts = [match.groups() if (match := _CLOCK.fullmatch(text)) else (text, "") for text in texts]
    days, clocks = (pd.Series(part, texts.index, object) for part in zip(*parts, strict=True))
    if date_format:
        if re.search("%[HI]", date_format):
            days, clocks = texts, clocks.map(lambda _: "")
        try:
            # A workbook's own date cells have become ISO text, whatever the layout of the rest.
            dates = _parse(days, [date_format, *(["%Y-%m-%d"] if fail.typed else [])])
        except (ValueError, re.error) as error:
            raise DataError(
                f"date_format is {date_format!r}, which cannot be used: {error}"
            ) from None
        if re.search("%[zZ]", date_format):
            zones = _written_zones(days, date_format).astype(object)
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
        stamps = "2000-01-01 " + clocks[timed]
        offsets = pd.to_datetime(stamps, format="mixed", errors="coerce", utc=True)
        zones[timed] = _written_zones(stamps[offsets.notna()], "mixed")
        dates[timed] += (offsets - pd.Timestamp("2000-01-01", tz="UTC")).dt.as_unit("us")
    if dates.hasnans:
        example = texts[dates.isna()].iloc[0]
        if names_a_visit(example) and dates.notna().any():
            raise fail(
                dates.isna(), "which is not a date like the others. Write that visit's date."
            )
        if dates.isna().all() and not date_format and not re.search(r"\d{4}|\d[-/.]\d", example):
            raise fail(dates.isna(), f"which is neither a number nor a date. {remedy(example)}")
        raise fail(
            dates.isna(),
            f"which is neither a number nor a date like the others. Correct it, give "
            f"{option('missing', example)}, or give the layout, such as "
            f"{option('date_format', '%d.%m.%Y')}.",
        )
    short = ~days.str.contains(r"\d{4}")
    if short.any() and dates.max().year - dates.min().year > 70:
        raise fail(short, "whose century is unclear. Write the years with four digits.")
    partial = _parse(days, _MONTHS).notna()
    if not date_format and partial.any() and not partial.all():
        fail.doubt(
            partial,
            f"has a month with no day, such as {days[partial].iloc[0]!r}, in {{rows}} among full "
            "dates. The first of the month was taken. Complete those dates or, to leave them "
            f"out, give {option('missing', days[partial].iloc[0])}.",
        )
    dates[lead.index] -= lead
    zones[lead.index] = lead.map({own: datetime.timezone(own) for own in lead.unique()})
    return in_zones(dates.dt.tz_localize(None), zones)


class _Failure:
    """Makes errors that name a distinct text by the first cell that holds it."""

    def __init__(self, columns: list[pd.Series], distinct: pd.Series, typed: bool) -> None:
        self._columns, self._distinct, self.typed = columns, distinct, typed

    def doubt(self, odd: pd.Series, why: str) -> None:
        for column in self._columns:
            if (marked := column.isin(self._distinct[odd])).any():
                report([Doubt.at(column, marked, f"Column {column.name!r} {why}")])

    def __call__(self, wrong: pd.Series, why: str) -> DataError:
        marked = ((column, column.isin(self._distinct[wrong])) for column in self._columns)
        return DataError(f"{cell(*next(pair for pair in marked if pair[1].any()))}, {why}")


def pass_for_numbers(texts: pd.Series) -> bool:
    """Whether most are dates such as 20200304, or all are months such as 03.2020."""
    compact = texts[np.array([bool(re.fullmatch(r"(19|20)\d{6}", text)) for text in texts], bool)]
    months = all(re.fullmatch(r"(0\d|1[012])\.(19|20)\d\d", text) for text in texts)
    return months or (
        2 * len(compact) > len(texts) and 2 * _parse(compact, ["%Y%m%d"]).count() > len(texts)
    )


def _swapped(column: pd.Series, cells: Cells, undo: bool) -> pd.Series:
    """A spreadsheet may take day for month wherever it can, and leave the rest as text."""
    typed = np.array([isinstance(entry, datetime.date) for entry in column], bool)
    dates = column[typed]
    if any(date.day > 12 for date in dates) or not typed.any():
        if undo:
            raise DataError(f"Column {column.name!r} has no date cells that can all be swapped.")
        return column
    if undo:
        return column.map(
            lambda d: d.replace(day=d.month, month=d.day) if isinstance(d, datetime.date) else d
        )
    texts = cells.text(column[~typed])
    written = texts[np.array([bool(re.match(r"\d\d?[-/.]\d\d?[-/.]\d", t)) for t in texts], bool)]
    unlike = np.flatnonzero(typed)[[date.day != date.month for date in dates]]
    if len(written) and len(unlike):
        text = (
            f"Column {column.name!r} mixes text such as {written.iloc[0]!r} with date cells, none "
            "after the 12th of a month, in {rows}. The spreadsheet has probably swapped their day "
            f"and month. To swap them back, give {option('date_format', 'swapped')}."
        )
        report([Doubt.at(column, unlike, text)])
    return column


def _with_names(column: pd.Series, cells: Cells) -> pd.Series:
    """Numbers as floats, and the names of visits as the text that they are."""
    texts = cells.wordless.gapped(column).to_numpy()
    named = np.array([isinstance(text, str) and not is_number(text) for text in texts], bool)
    if not named.any():
        return pd.Series(cells.numbers(column))
    times = np.where(named, texts, np.nan)
    times[~named] = cells.numbers(column[~named])
    return pd.Series(times, dtype=object)


def _as_numbers(column: pd.Series, cells: Cells) -> pd.Series:
    if column.dtype.kind in "iuf" and not cells.wordless.codes:
        return pd.Series(cells.numbers(column), copy=False)
    return by_distinct(lambda own: _with_names(own, cells), column)


def _as_timestamps(columns: list[pd.Series], example: str, alone: bool) -> pd.Series | None:
    """Times such as 2020-03-04 10:15:00, which are too many to look at one by one.

    If they are `alone`, no other column holds times, and their zones are not worth keeping.
    """
    if not (match := _STAMP.fullmatch(example)):
        return None
    if (entries := pd.concat(columns, ignore_index=True)).isin(PRESENT).any():
        return None
    layout = f"%Y-%m-%d{match[1]}%H:%M{':%S' * bool(match[2])}{'.%f' * bool(match[3])}"
    layout += "%z" * bool(match[4])
    stamps = pd.to_datetime(entries, format=layout, errors="coerce", utc=True, cache=False)
    if not (
        entries[stamps.isna()].map(is_gap).all()
        and 1700 <= stamps.min().year <= stamps.max().year <= 2250
    ):
        return None
    stamps = stamps.dt.tz_localize(None).dt.as_unit("us")
    if alone or not match[4]:
        return stamps
    return in_zones(stamps, _written_zones(entries.where(stamps.notna()), layout))


def as_times(
    columns: list[pd.Series], cells: Cells, request: Request, named: bool = False
) -> pd.Series:
    """The columns one after another, all read in one way. If `named`, none of them holds dates."""
    kinds, date_format = {column.dtype.kind for column in columns}, request.date_format
    if kinds in ({"M"}, {"m"}) or all(zoned(own) == {True} for own in columns):
        return pd.concat(columns)
    if date_format in SERIALS:
        numbers = np.concatenate([cells.numbers(column) for column in columns])
        numbers[np.isin(numbers, Missing.of(cells.codes).numbers)] = np.nan
        return pd.Series(from_serial(numbers, str(date_format)))
    sample = pd.concat(
        [c.iloc[k : k + 50] for c in columns for k in range(0, len(c) or 1, max(50, len(c) // 40))],
        ignore_index=True,
    )
    seen = cells.text(sample)
    kinds_seen = pd.Series(seen.unique(), dtype=object)
    plain = [
        is_number(text) or not re.search(r"\d", text) or names_a_visit(text) for text in kinds_seen
    ]
    lasting = len(seen) and kinds_seen.str.fullmatch(_DURATION).mean() > 0.5
    counted = seen.empty or (np.mean(plain) > 0.5 and not lasting and not pass_for_numbers(seen))
    if named or (counted and not date_format):
        return pd.concat([_as_numbers(column, cells) for column in columns])

    typed = any(isinstance(entry, datetime.date) for entry in sample)
    if typed or date_format == "swapped":
        columns = [_swapped(column, cells, date_format == "swapped") for column in columns]
        date_format = None if date_format == "swapped" else date_format
    plain_stamps = not (date_format or typed or seen.empty or any(":" in c for c in cells.codes))
    alone = len(request.times) == 1
    if plain_stamps and (stamps := _as_timestamps(columns, seen.iloc[0], alone)) is not None:
        return stamps
    texts = [by_distinct(lambda own: coded(cells.gapped(own)), column) for column in columns]
    joined = texts[0] if len(texts) == 1 else coded(pd.concat(texts).astype(object))
    distinct = pd.Series(joined.cat.categories, dtype=object)
    fail = _Failure(texts, distinct, typed)
    if distinct.empty:
        return pd.Series(np.full(sum(map(len, columns)), np.nan))
    if not date_format and (lengths := distinct.str.fullmatch(_DURATION)).mean() > 0.5:
        complete = distinct.where(lengths).str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)
        if (times := pd.to_timedelta(complete, errors="coerce")).hasnans:
            example = distinct[times.isna()].iloc[0]
            raise fail(times.isna(), f"which is not a duration like the others. {remedy(example)}")
    else:
        times = _dates(distinct, date_format, fail)
    return pd.Series(times.array.take(joined.cat.codes.to_numpy(), allow_fill=True), copy=False)
