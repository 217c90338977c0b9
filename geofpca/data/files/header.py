"""Finding the header among a file's first rows, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self, TypeVar

import pandas as pd

from geofpca.data.details import ROLES, Use
from geofpca.data.tables.columns import caseless
from geofpca.data.tables.hints import hint
from geofpca.data.tables.identity import companions
from geofpca.data.tables.roles import Roles, check_roles
from geofpca.data.tables.visit_names import timed
from geofpca.errors import DataError, DataWarning, NoColumn, listed, listing, option, warn
from geofpca.limits import MAX_COLUMNS

from .cells import is_number

T = TypeVar("T")

SEARCHED_ROWS = 100

_SUFFIX = re.compile(r"([\s_.:]*)(-?)([^\W\d_]*)[\s_]*(\d+(?:[.,]\d+)?)\s*([^\W\d_]*)")
_TIME = re.compile(r"-?\d[\d\s.,:/T-]*")
_VISIT = re.compile(r"\d|baseline|screening|^(bl|pre|post|end|final)$")


def plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#").strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_.-]+", "", plain(name))


def _find(header: Sequence[str], name: str) -> int:
    for same in (str.strip, plain, _loose):
        places = [j for j, cell in enumerate(header) if same(cell) == same(name)]
        if len(places) > 1:
            raise DataError(f"There are several columns called {name!r}. Rename all but one.")
        if places:
            return places[0]
    raise NoColumn(f"There is no column {name!r}. The columns are {listing(header, 30)}.", name)


def _numbered(
    header: Sequence[str], stem: str, taken: Sequence[int], labels: Sequence[str]
) -> dict[str, int]:
    """The columns that are `stem` and a number or one of the `labels`, by that ending."""
    start, found, labelled = r"[\s_.-]*".join(map(re.escape, _loose(stem))), {}, {}
    for j, cell in enumerate(header):
        if j not in taken and (named := re.match(start, plain(cell))):
            ending = plain(cell)[named.end() :]
            if (word := ending.strip(" _.:-") or plain(cell)) in labels:
                labelled[word] = j
            elif match := _SUFFIX.fullmatch(ending):
                found[j] = match.groups()
            else:
                raise DataError(
                    f"Column {cell!r} looks like a visit of {stem!r}, but does not end in one "
                    f"number. Rename it, or give its time: {option('time_labels', {word: 0})}."
                )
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
    return labelled | numbers


def _timed(header: Sequence[str], taken: Sequence[int], test: Any) -> dict[str, int]:
    """The columns whose whole name is a time by this test, by that name."""
    places = [j for j, cell in enumerate(header) if j not in taken and test(cell.strip())]
    if len(times := {header[j].strip(): j for j in places}) < len(places):
        raise DataError("Several columns are headed by the same time. Rename all but one.")
    return times


def by_position(name: object) -> str:
    """The name of a column in a file with no header."""
    number = {"subject": "1", "time": "2", "value": "3"}.get(str(name), str(name))
    if not re.fullmatch(r"[1-9]\d*", number := number.removeprefix("column ")):
        raise DataError(f"With no header, give each column's position from 1, not {name!r}.")
    return f"column {number}"


def _is_data(row: Sequence[str]) -> bool:
    return sum(is_number(cell) or bool(_TIME.fullmatch(cell.strip())) for cell in row) > 1


@dataclass(frozen=True)
class Places:
    """Positions in the header. In a wide table a time may instead be (text, column name)."""

    subjects: list[int]
    named: dict[str, int]  # every column that was asked for, but for the times and values
    times: Sequence[int | tuple[str, str]]
    values: list[int]
    unclaimed: Sequence[str] = ()  # columns of a wide table that look like further visits
    stems: Sequence[str] = ()  # the outcome of each of a wide table's `values`

    @property
    def used(self) -> list[int]:
        times = (j for j in self.times if isinstance(j, int))
        return sorted({*self.named.values(), *self.values, *times})


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is wanted of a file: the keywords of `read`."""

    subjects: list[str]
    time: str
    values: list[str]
    optional: Mapping[Use, str]
    signed: bool
    covariates: list[str]
    changing: list[str]  # those of the covariates that may change between visits
    categorical: list[str]
    where: Mapping[str, Any]
    wide: bool
    header: bool | None
    time_labels: Mapping[str, float] | None
    grades: Any  # as `check_grades` gives them
    time_unit: str | None
    missing: Any
    decimal: str | None
    date_format: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | int | None

    @classmethod
    def of(cls, roles: Roles, name: Callable[[Any], str], arguments: Mapping[str, Any]) -> Self:
        """Checked, from the arguments of `read`, with each column under its `name` in the file."""
        described, changing = listed(roles.covariates), listed(roles.visit_covariates)
        check_roles([], [], [*dict.fromkeys(described), *dict.fromkeys(changing)])
        categorical = listed(arguments["categorical"])
        named: dict[str, Any] = {
            "subjects": [*map(name, roles.subjects)],
            "time": name(roles.time),
            "values": [*map(name, roles.values)],
            "optional": {use: name(column) for use, column in roles.optional.items()},
            "signed": roles.signed,
            "covariates": [*dict.fromkeys(map(name, described + changing + categorical))],
            "changing": [*map(name, changing)],
            "categorical": [*map(name, categorical)],
            "where": {name(column): wanted for column, wanted in (roles.where or {}).items()},
        }
        own = cls(**{key.name: {**arguments, **named}[key.name] for key in fields(cls)})
        groups = own.subjects, [own.time, *own.values], own.covariates
        check_roles(*(list(map(plain, names)) for names in groups))
        if own.wide and own.header is False:
            raise DataError("A wide table needs its header, which holds the times.")
        if own.wide and changing:
            raise DataError("visit_covariates need a long table, with one row for each visit.")
        return own

    @property
    def times(self) -> list[str]:
        """The columns that hold times, with the visits' first."""
        others = (own for (role, _), own in self.optional.items() if ROLES[role].holds == "times")
        return [self.time, *others]

    def words(self, value: str | None = None) -> set[str]:
        """The grades that are no numbers, which this column of values or any may hold."""
        each = self.grades if isinstance(self.grades, dict) else {value: self.grades or ()}
        shared = value is None or ("outcome", None) in self.optional
        labels = (label for name, own in each.items() if shared or name == value for label in own)
        return {caseless(label) for label in labels if not is_number(label)}

    @property
    def _named(self) -> list[str]:
        return [*self.subjects, *self.covariates, *self.optional.values(), *self.where]

    def locate(self, header: Sequence[str]) -> Places:
        if len(header) > MAX_COLUMNS:
            raise DataError(f"The table has more than {MAX_COLUMNS:,} columns, which is the limit.")
        named = {name: _find(header, name) for name in self._named}
        subjects = [named[name] for name in self.subjects]
        if self.wide:
            return Places(subjects, named, *self._all_visits(header, list(named.values())))
        try:
            return Places(
                subjects,
                named,
                [_find(header, self.time)],
                [_find(header, name) for name in self.values],
            )
        except DataError as error:
            stems = plain(self.values[0]), plain(self.time)
            if self.values[1:] or sum(plain(cell).startswith(stems) for cell in header) < 3:
                raise
            raise DataError(
                f"{error} For a column at each visit, give {option('wide', True)}."
            ) from None

    def _all_visits(
        self, header: Sequence[str], taken: list[int]
    ) -> tuple[list[Any], list[int], list[str], list[str]]:
        """As `_visits` for each outcome in turn, and the outcome of each column."""
        times: list[Any] = []
        values: list[int] = []
        stems: list[str] = []
        for stem in self.values:
            # A longer name that starts like this one is another outcome's.
            longer = tuple(
                own
                for name in self.values
                if (own := _loose(name)) > _loose(stem) and own.startswith(_loose(stem))
            )
            others = [
                j for j, cell in enumerate(header) if longer and _loose(cell).startswith(longer)
            ]
            when, where, rest = self._visits(header, taken + others, stem)
            if set(where) & set(values) or (
                self.values[1:] and not _loose(header[where[0]]).startswith(_loose(stem))
            ):
                raise NoColumn(f"No column is {stem!r} and a number.", stem)
            times, values, stems = [*times, *when], values + where, stems + [stem] * len(where)
        return times, values, [c for c in rest if header.index(c) not in values], stems

    def _visits(
        self, header: Sequence[str], taken: list[int], value: str
    ) -> tuple[Sequence[int | tuple[str, str]], list[int], list[str]]:
        """The times and values of a wide table, and other columns that look like either."""
        labels = [caseless(str(label)) for label in self.time_labels or ()]

        def is_time(cell: str) -> bool:
            return bool(
                _TIME.fullmatch(cell) or (labels and (caseless(cell) in labels or timed(cell)))
            )

        def rest(*found: dict[str, int]) -> list[str]:
            used = {*taken, *(j for columns in found for j in columns.values())}
            return [c for j, c in enumerate(header) if j not in used and _VISIT.search(plain(c))]

        values = _numbered(header, value, taken, labels) or _timed(header, taken, is_time)
        if not values:
            # Columns such as week0 hold the values, unless other numbered ones might.
            values = _numbered(header, self.time, taken, labels) or _timed(header, taken, timed)
            if not values or any(re.search(r"\d", cell) for cell in rest(values)):
                stems = [re.sub(r"[\W_]*\d+$", "", cell) for cell in rest(values)]
                stem = max(stems, key=stems.count, default="")
                raise NoColumn(
                    f"No column is {value!r} and a number, and none is headed by a time. The "
                    f"columns are {listing(header, 30)}."
                    + (f" Name their stem, as in {option('value', stem)}." if stem else ""),
                    value,
                )
        times = _numbered(header, self.time, [*taken, *values.values()], labels)
        if not times:
            named = [(text, header[j]) for text, j in values.items()]
            return named, list(values.values()), rest(values)
        if alone := sorted(times.keys() ^ values.keys()):
            raise DataError(
                f"The columns of {self.time!r} and {value!r} do not pair up: number "
                f"{listing(alone)} has only one of the two."
            )
        return [times[number] for number in values], list(values.values()), []

    def roles(self, header: Sequence[str]) -> dict[int, str]:
        """The name under which each used column was asked for."""
        places = self.locate(header)
        values = zip(places.values, places.stems or self.values, strict=True)
        visits = dict.fromkeys(places.used, self.time) | dict(values)
        return visits | {j: name for name, j in places.named.items()}

    def kept(self, header: Sequence[str]) -> list[int]:
        """The columns to load: the first, the wanted ones, and a few that may explain repeats."""
        places = self.locate(header)
        if places.unclaimed:
            warn(
                f"The times are the numbers in {listing((header[j] for j in places.values), 3)}. "
                f"If {listing(places.unclaimed, 4)} hold times or further visits, rename them, "
                "name their stem as the time, or give time_labels.",
                DataWarning,
            )
        return sorted({0, *places.used, *companions(header, places.used)})

    def check_named(self) -> None:
        if self.header is False:
            raise DataError(
                "header=False is for text and spreadsheets. This file names its columns."
            )

    def table(
        self,
        header: Sequence[str],
        load: Callable[[int], pd.Series],
        glance: Callable[[int], pd.Series | None] | None = None,
    ) -> pd.DataFrame:
        """The kept columns, each loaded by its place. `glance` loads the unused ones, if given."""
        self.check_named()
        columns = {j: load(j) for j in self.locate(header).used}
        rows = pd.RangeIndex(1, len(next(iter(columns.values()))) + 1)
        kept = [
            columns[j].set_axis(rows).rename(header[j])
            if j in columns
            else hint(partial(glance or load, j), rows, header[j])
            for j in self.kept(header)
        ]
        return pd.concat(kept, axis=1)

    def fits(self, header: Sequence[str]) -> bool:
        try:
            self.locate(header)
        except DataError:
            return False
        return True

    def find_header(self, rows: Sequence[Sequence[str]]) -> tuple[int, list[str]] | None:
        """The first row that has all the columns, and its cells. −1 if there is no header."""
        if self.header is False:
            widths = [len(row) for row in rows]
            names = [by_position(k + 1) for k in range(max(widths, key=widths.count, default=0))]
            return (-1, names) if self.fits(names) else None
        start = next((index for index, row in enumerate(rows) if self.fits(row)), None)
        if start is None:
            return None
        header = list(rows[start])
        used = [header[j] for j in self.locate(header).used]
        if self.header is None and not self.wide and _is_data(used):
            # Some programs number the columns that have no names.
            numbers = [cell.strip() for cell in header if cell.strip()]
            if start or numbers not in ([str(k + j) for j in range(len(numbers))] for k in (0, 1)):
                return None
            if numbers[0] == "1":
                warn(
                    f"The first row ({listing(numbers, 3)}) was taken as the header. If it is a "
                    f"visit, give {option('header', False)}, or else {option('header', True)}.",
                    DataWarning,
                )
        return start, header

    def sheets(self, names: Sequence[str]) -> list[str]:
        """The sheets, or tables, to look in."""
        if self.sheet is None:
            return list(names)
        known = {str(k): name for k, name in enumerate(names, 1)} | {name: name for name in names}
        if str(self.sheet) not in known:
            raise DataError(f"There is no sheet {self.sheet!r}. The sheets are {listing(names)}.")
        return [known[str(self.sheet)]]

    def only(self, tables: Mapping[str, T]) -> T:
        if len(tables) > 1:
            raise DataError(
                f"The sheets {listing(tables)} all have these columns. Choose one, such as "
                f"{option('sheet', next(iter(tables)))}."
            )
        return next(iter(tables.values()))

    def failure(self, rows: Sequence[Sequence[str]]) -> DataError:
        """Why the row that is most like a header has not got the columns."""
        wanted = set(map(_loose, (*self._named, self.time, *self.values)))

        def likeness(row: Sequence[str]) -> tuple[int, int, int]:
            words = [cell for cell in row if any(map(str.isalpha, cell))]
            return (
                len(wanted & set(map(_loose, words))),
                len(words) * (len(row) > 1),
                sum(map(is_number, row)),
            )

        if not any(cell.strip() for row in rows for cell in row):
            return DataError("The data are empty: the file has no rows.")
        best = max(rows, key=likeness)
        if self.header is False:
            best = [by_position(k + 1) for k in range(max(map(len, rows)))]
        elif not likeness(best)[0] and _is_data(best) and not (self.wide or self.header):
            return DataError(
                f"The file has no header: it starts with {listing(best, 4)}. Give "
                f"{option('header', False)}, and the columns by position from 1. If numbers are "
                f"the columns' names, give {option('header', True)}."
            )
        try:
            self.locate(best)
        except DataError as error:
            return error
        return DataError(f"Most rows lack some of the columns {listing(sorted(wanted))}.")
