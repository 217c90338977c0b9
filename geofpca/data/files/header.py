"""Finding the header among a file's first rows, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import DataError, DataWarning, listing, warn
from ...limits import MAX_COLUMNS
from .cells import option

SEARCHED_ROWS = 100

_SUFFIX = re.compile(r"([\s_.:]*)(-?)([^\W\d_]*)[\s_]*(\d+(?:[.,]\d+)?)\s*([^\W\d_]*)")
_TIME = re.compile(r"-?\d[\d\s.,:/T-]*")
_VISIT = re.compile(r"\d|baseline|screening|^(bl|pre|post|end|final)$")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#").strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_.-]+", "", _plain(name))


def _find(header: Sequence[str], name: str) -> int:
    for same in (str.strip, _plain, _loose):
        places = [j for j, cell in enumerate(header) if same(cell) == same(name)]
        if len(places) > 1:
            raise DataError(f"There are several columns called {name!r}. Rename all but one.")
        if places:
            return places[0]
    raise DataError(f"There is no column {name!r}. The columns are {listing(header, 30)}.")


def _numbered(header: Sequence[str], stem: str, taken: Sequence[int]) -> dict[str, int]:
    """The columns that are `stem` and a number, by that number."""
    start, found = r"[\s_.-]*".join(map(re.escape, _loose(stem))), {}
    for j, cell in enumerate(header):
        if j not in taken and (named := re.match(start, _plain(cell))):
            if not (match := _SUFFIX.fullmatch(_plain(cell)[named.end() :])):
                raise DataError(
                    f"Column {cell!r} looks like a visit of {stem!r}, but does not end in one "
                    "number. Rename it."
                )
            found[j] = match.groups()
    if len({(before, after) for _, _, before, _, after in found.values()}) > 1:
        raise DataError(
            f"The columns {listing(header[j] for j in found)} are not numbered in one way. Rename "
            "them to one pattern and one unit of time."
        )
    # A dash is a minus sign, unless it alone joins every name to its number.
    dashes = all(sign and not gap for gap, sign, *_ in found.values())
    numbers = {("" if dashes else g[1]) + g[3].replace(",", "."): j for j, g in found.items()}
    if len(numbers) < len(found):
        raise DataError(f"Several columns of {stem!r} have the same number. Rename all but one.")
    return numbers


def _timed(header: Sequence[str], taken: Sequence[int]) -> dict[str, int]:
    """The columns whose whole name is a number or a date, by that name."""
    places = [
        j for j, cell in enumerate(header) if j not in taken and _TIME.fullmatch(cell.strip())
    ]
    if len(times := {header[j].strip(): j for j in places}) < len(places):
        raise DataError("Several columns are headed by the same time. Rename all but one.")
    return times


@dataclass(frozen=True)
class Places:
    """Positions in the header. In a wide table a time may instead be (text, column name)."""

    described: list[int]  # the subject, then the covariates
    times: Sequence[int | tuple[str, str]]
    values: list[int]

    @property
    def used(self) -> list[int]:
        return sorted(
            {*self.described, *self.values, *(j for j in self.times if isinstance(j, int))}
        )


@dataclass(frozen=True)
class Request:
    subject: str
    time: str
    value: str
    covariates: tuple[str, ...]
    wide: bool

    def __post_init__(self) -> None:
        if len({_plain(name) for name in self.names}) < len(self.names):
            raise DataError(
                f"Each column can have only one role, but these are {listing(self.names)}."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return self.subject, self.time, self.value, *self.covariates

    def locate(self, header: Sequence[str], report: bool = False) -> Places:
        if len(header) > MAX_COLUMNS:
            raise DataError(f"The table has more than {MAX_COLUMNS:,} columns, which is the limit.")
        described = [_find(header, name) for name in (self.subject, *self.covariates)]
        if self.wide:
            return self._locate_wide(header, described, report)
        try:
            return Places(described, [_find(header, self.time)], [_find(header, self.value)])
        except DataError as error:
            if sum(_plain(cell).startswith(_plain(self.value)) for cell in header) < 3:
                raise
            raise DataError(
                f"{error} For a column at each visit, give {option('wide', True)}."
            ) from None

    def _locate_wide(self, header: Sequence[str], described: list[int], report: bool) -> Places:
        values = _numbered(header, self.value, described) or _timed(header, described)
        if not values:
            raise DataError(
                f"No column is {self.value!r} and a number, and none is headed by a time. The "
                f"columns are {listing(header, 30)}."
            )
        taken = [*described, *values.values()]
        times = _numbered(header, self.time, taken)
        if not times:
            others = [
                c for j, c in enumerate(header) if j not in taken and _VISIT.search(_plain(c))
            ]
            if others and report:
                visits = [header[j] for j in values.values()]
                warn(
                    f"The times are the numbers in {listing(visits, 3)}. "
                    f"If {listing(others, 4)} hold times or further visits, rename them or name "
                    "their stem as the time.",
                    DataWarning,
                )
            named = [(text, header[j]) for text, j in values.items()]
            return Places(described, named, list(values.values()))
        if alone := sorted(times.keys() ^ values.keys()):
            raise DataError(
                f"The columns of {self.time!r} and {self.value!r} do not pair up: number "
                f"{listing(alone)} has only one of the two."
            )
        return Places(described, [times[number] for number in values], list(values.values()))

    def header_row(self, rows: Sequence[Sequence[str]]) -> int | None:
        """The first row that has all the columns."""
        for index, row in enumerate(rows):
            try:
                self.locate(row)
            except DataError:
                continue
            return index
        return None

    def failure(self, rows: Sequence[Sequence[str]]) -> DataError:
        """Why the row that is most like a header has not got the columns."""
        wanted = set(map(_loose, self.names))

        def likeness(row: Sequence[str]) -> tuple[int, int]:
            words = sum(any(map(str.isalpha, cell)) for cell in row)
            return len(wanted & set(map(_loose, row))), words

        if not any(cell.strip() for row in rows for cell in row):
            return DataError("The data are empty: the file has no rows.")
        try:
            self.locate(max(rows, key=likeness))
        except DataError as error:
            return error
        raise AssertionError("A header was overlooked.")
