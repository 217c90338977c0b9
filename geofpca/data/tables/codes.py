"""Numbers and dates that stand for something else: a missing entry, or a date."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.errors import listing, option

from .columns import by_distinct, caseless, to_number
from .doubts import Doubt
from .timeaxis import TimeAxis


def _either_precision(codes: Any) -> Array:
    """Stata, among others, stores 999.9 in single precision."""
    return np.union1d(codes, np.array(codes, np.float32))


_LONG = (999, 999.9, 999.99, 9999, 99999, 999999, 777, 888, 7777, 8888)
_SHORT_CODES = np.array([-1, -7, -8, -9, -77, -88, -99, 99])
_CODES = _either_precision([*_LONG, *np.negative(_LONG), *_SHORT_CODES])
# The zero and the end of time in common programs and databases.
PLACEHOLDERS = pd.to_datetime(
    ["1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01",
     "1904-01-01", "1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31", "2100-01-01"]
).to_numpy("datetime64[D]")  # fmt: skip
PLACEHOLDERS = np.append(
    PLACEHOLDERS, np.array(["0001-01-01", "1582-10-14", "9999-09-09", "9999-12-31"], "M8[D]")
)
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|skip|invalid|inapplicable|(n.t|not) know"
    r"|no (answer|response|data)"
    r"|not (applicable|available|asked|answered|done|measured|recorded|stated)|^(n/?a|dk)$"
)


def is_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(caseless(label)))


def _gap(code: float, rest: Array) -> float:
    """How far `code` lies outside the range of `rest`."""
    return float(max(rest.min() - code, code - rest.max()))


def _is_far(code: float, rest: Array) -> bool:
    return bool(len(rest) and np.ptp(rest) and _gap(code, rest) > 3 * np.ptp(rest))


@dataclass(frozen=True)
class Missing:
    """The codes that the user gave for a missing entry."""

    texts: frozenset[str]
    numbers: Array
    dates: Any

    @classmethod
    def of(cls, given: Iterable[Any]) -> Self:
        texts = frozenset(caseless(str(code)) for code in given)
        numbers = [t.replace(",", ".") for t in texts if re.fullmatch(r"-?\d+([.,]\d*)?", t, re.A)]
        dates = [t[:10] for t in texts if re.match(r"\d{4}-(0[1-9]|1[012])-[0-3]\d", t, re.A)]
        return cls(texts, _either_precision(np.array(numbers, float)), np.array(dates, "M8[D]"))

    def holds(self, entry: Any) -> bool:
        return caseless(str(entry)) in self.texts or to_number(entry) in self.numbers

    def in_text(self, column: pd.Series) -> pd.Series:
        """Without the codes that are words. Numbers are left for when they have been parsed."""
        if not self.texts or column.dtype.kind in "biufmM":
            return column
        words = {text for text in self.texts if not re.fullmatch(r"-?[\d.,]+", text)}
        coded = by_distinct(
            lambda own: [isinstance(e, str) and caseless(e) in words for e in own], column
        )
        return column.mask(coded.to_numpy(bool))

    def in_numbers(self, numbers: Array) -> Array:
        coded = np.isin(numbers, self.numbers)
        return np.where(coded, np.nan, numbers) if coded.any() else numbers

    def in_times(
        self, times: Array, axis: TimeAxis, column: pd.Series
    ) -> tuple[Array, list[Doubt]]:
        """A number that is a code for the values may well be a time too, so it must lie far out."""
        if axis.kind == "dates" and len(self.dates):
            return np.where(np.isin(_days(times, axis), self.dates), np.nan, times), []
        if axis.kind != "numbers" or not (coded := np.isin(times, self.numbers)).any():
            return times, []
        rest, doubts = times[~coded & np.isfinite(times)], []
        for code in np.unique(times[coded]):
            if _is_far(code, rest) or code in _suspects(times):
                times = np.where(times == code, np.nan, times)
            else:
                text = (
                    f"Column {column.name!r} holds {code:g} in {{rows}}. That is a code for "
                    "missing, but was kept, since it lies among the other times. If it is not a "
                    "time, empty those cells."
                )
                doubts.append(Doubt.at(column, times == code, text))
        return times, doubts


def _days(times: Array, axis: TimeAxis) -> Any:
    return np.floor(times * axis.seconds / 86400 + 1e-9).astype("M8[D]")


def _suspects(numbers: Array) -> list[float]:
    """The usual codes that stand out from the other numbers."""
    # Most numbers are no code by their size alone, which is quicker to see.
    coded = (numbers <= -1) | (numbers >= 99)
    coded[coded] = pd.Series(numbers[coded], copy=False).isin(_CODES)
    if not coded.any():
        return []
    rest, counts = np.unique(numbers[~coded & np.isfinite(numbers)], return_counts=True)
    if len(rest) < 2:
        return []
    found = []
    for code, count in zip(*np.unique(numbers[coded], return_counts=True), strict=True):
        if code in _SHORT_CODES:
            # These are ordinary values of many measurements, such as day −9 or 99%.
            apart = len(rest) > 4 and rest[0] > np.ptp(rest) / 2
            below = code < 0 <= rest[0] and (code < -9 or apart or (code == -9 and rest[0] > 0))
            lone = below or (
                _is_far(code, rest) and (code == -99 or (len(rest) > 4 and abs(code) > 8))
            )
        else:
            nearest = np.argsort(np.abs(rest - code))[:10]
            lone = _gap(code, rest) > 0.02 * abs(code) or count > 4 * counts[nearest].max()
        if lone:
            found.append(float(code))
    return found


def _without_limits(numbers: Array, sides: Array) -> Array:
    """A censored row holds its limit. That may well be −1, on a log scale, or 999, but not −99."""
    limits, exact = (np.abs(sides) == 1) & (numbers == -1), numbers[np.abs(sides) != 1]
    for code in np.intersect1d(numbers[sides > 0], _CODES[_CODES > 0]):
        if not _is_far(code, exact[np.isfinite(exact)]):
            limits |= (sides > 0) & (numbers == code)
    return numbers[~limits]


def undeclared(
    column: pd.Series, numbers: Array, labels: Mapping[float, str], sides: Array | None = None
) -> Iterator[Doubt]:
    """Codes for missing that the user has not named. The file has `labels` for some."""
    labelled = [code for code in sorted(labels) if (numbers == code).any()]
    suspects = _suspects(numbers if sides is None else _without_limits(numbers, sides))
    if found := sorted({*labelled, *suspects}):
        codes = [int(code) if code.is_integer() else float(f"{code:.7g}") for code in found]
        named = f", labelled {listing(labels[code] for code in labelled)}," if labelled else ""
        yield Doubt.at(
            column,
            np.isin(numbers, found),
            f"Column {column.name!r} holds {listing(codes)}{named} in {{rows}}, out of keeping "
            "with its other values. If that means missing, give "
            f"{option('missing', codes if len(codes) > 1 else codes[0])}.",
        )


def _placeholders(column: pd.Series, days: Any) -> Iterator[Doubt]:
    numbers, usual = days.view(np.int64), PLACEHOLDERS.view(np.int64)
    coded = np.isin(numbers, usual[(usual >= numbers.min()) & (usual <= numbers.max())])
    if not coded.any() or not len(rest := days[~coded & ~np.isnat(days)].astype(float)):
        return
    for day in np.unique(days[coded]):
        if _gap(day.astype(float), rest) > 5 * 365:
            yield Doubt.at(
                column,
                days == day,
                f"Column {column.name!r} holds {day} in {{rows}}, years from its other dates. If "
                f"that stands for an unknown date, give {option('missing', str(day))}.",
            )


def _date_layouts(times: Array, unit: str | None) -> list[str]:
    """The values of `date_format` under which these numbers would be likely dates."""
    low, high = times.min(), times.max()
    if low < 10_000:
        return []
    whole = not (times % 1).any()
    if whole and 190_001 <= low <= high <= 210_012:
        return ["%Y%m"] if np.isin(times % 100, np.arange(1, 13)).all() else []
    if whole and 19_000_101 <= low <= high <= 21_001_231:
        valid = (times % 100 <= 31) & np.isin(times // 100 % 100, np.arange(1, 13))
        return ["%Y%m%d"] if valid.all() else []
    if unit in ("hours", "days", "weeks", "months", "years") and 3e8 < low <= high < 4e9:
        return ["unix"]
    # 1980 to 2050 in a spreadsheet. Fewer days may be an age, but no one lives that many weeks.
    if unit in (None, "weeks", "months", "years") and high < 54_789:
        return ["excel"] if low > 29_221 else ["sas", "excel"] if unit else []
    return []


def odd_dates(column: pd.Series, times: Array, axis: TimeAxis) -> Iterator[Doubt]:
    """Dates that stand for an unknown one, and dates that are written as numbers."""
    if axis.kind == "dates":
        yield from _placeholders(column, _days(times, axis))
    if axis.kind != "numbers" or not (known := np.isfinite(times)).any():
        return
    if layouts := _date_layouts(times[known], axis.unit):
        ways = " or ".join(option("date_format", layout) for layout in layouts)
        yield Doubt.at(
            column,
            known,
            f"The times in {column.name!r} look like dates, but were taken as plain numbers in "
            f"{{rows}}. Read them as dates with {ways}, or in memory with pandas.to_datetime.",
        )
