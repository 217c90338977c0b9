"""The entry point: `geofpca.read`."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.container import LongitudinalData
from geofpca.data.tables.assembly import Rules
from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.identity import ways_apart
from geofpca.data.tables.roles import Columns, Roles, filled_down, rows_where
from geofpca.errors import DataError, check_choice, listed, listing, option

from . import formats
from .calendars import SERIALS
from .cells import Cells, to_text
from .dates import as_times
from .header import Places, Request, by_position
from .rows import visits_only
from .unpacking import unpacked


def _chosen(
    table: pd.DataFrame, places: Places, request: Request, fill_down: bool, aliases: Any
) -> pd.DataFrame:
    """The rows that are wanted, before any is parsed: the others may hold anything."""
    table = table.copy(deep=False)

    def texts(j: int) -> pd.Series:
        return (column := table.iloc[:, j].astype(object).map(to_text)).mask(column == "")

    for j in places.subjects if fill_down else ():
        table.isetitem(j, filled_down(table.iloc[:, j].mask(texts(j).isna())))
    conditions = []
    for name, wanted in request.where.items():
        also = (aliases.get(name, {}).get(str(entry)) for entry in listed(wanted))
        conditions.append((texts(places.named[name]), [*listed(wanted), *filter(None, also)]))
    subjects = [texts(j) for j in places.subjects if conditions]
    kept, doubts = rows_where(conditions, subjects, fill_down)
    report(doubts)
    return table.iloc[kept]


def _repeated(subjects: list[pd.Series], others: list[pd.Series]) -> Iterator[Doubt]:
    """A wide table has one row for each subject."""
    labels = pd.concat(subjects, axis=1)
    if (twice := labels.duplicated(keep=False) & labels.notna().all(axis=1)).any():
        apart = (
            f"Column {other.name!r} tells them apart. "
            f"{ways_apart(other, [str(column.name) for column in subjects])}"
            for other in sorted(others, key=lambda other: other.astype(str).nunique())
            if not pd.concat([labels, other.astype(str)], axis=1)[twice].duplicated().any()
        )
        yield Doubt.at(
            labels,
            twice,
            f"The wide table repeats subjects, such as {listing(labels[twice].iloc[0])}, in "
            f"{{rows}}, and their rows were pooled. {next(apart, 'They may be copies.')} Give "
            f"{option('duplicates', 'drop')} to leave out copies, or 'keep' if all is right.",
        )


def _columns(
    table: pd.DataFrame, places: Places, request: Request, cells: Cells, date_format: str | None
) -> Columns:
    """The table's parsed columns, with a row for each visit."""

    def column(name: str) -> pd.Series:
        return table.iloc[:, places.named[name]].rename(name)

    def times_of(columns: list[pd.Series], name: str, named: bool) -> pd.Series:
        index = np.tile(table.index, len(columns))
        return as_times(columns, cells, date_format, named).set_axis(index).rename(name)

    def long(own: pd.Series) -> pd.Series:
        return pd.concat([own] * len(places.values))

    times = [
        table.iloc[:, j] if isinstance(j, int) else pd.Series(j[0], table.index, name=j[1])
        for j in places.times
    ]
    time = times_of(times, request.time, bool(request.time_labels))
    value = np.concatenate([cells.numbers(table.iloc[:, j]) for j in places.values])
    origin = None
    if request.origin is not None:
        origin = long(times_of([column(request.origin)], request.origin, False))
    return Columns(
        [long(cells.labels(column(name))) for name in request.subjects],
        time,
        pd.Series(value, time.index, name=request.value),
        [
            long(cells.covariate(column(name), name in request.categorical).rename(name))
            for name in request.covariates
        ],
        origin,
        [
            long(table.iloc[:, j])
            for j in range(table.shape[1])
            if j not in places.used and not request.wide
        ],
    )


def _without_blanks(columns: Columns, shared_times: bool) -> Columns:
    """An empty cell is a visit that never was. A subject with none keeps a row, to be reported."""
    blank = columns.value.isna() & (columns.time.isna() | shared_times)
    lost = blank.groupby(level=0).transform("all") & ~blank.index.duplicated()
    return columns.take((~blank | lost).to_numpy())


def read(
    path: str | os.PathLike[str],
    *,
    subject: str | list[str] = "subject",
    time: str = "time",
    value: str = "value",
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    wide: bool = False,
    time_unit: str | None = None,
    since_first_visit: bool = False,
    origin: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_labels: Mapping[str, float] | None = None,
    header: bool | None = None,
    fill_down: bool = False,
    missing: str | float | Iterable[str | float] = (),
    duplicates: str = "warn",
    ignore_case: bool | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> LongitudinalData:
    """Read text, a workbook, Parquet, Feather, netCDF, or a file of Stata, SAS, SPSS or R.

    The file may be compressed, and "-" is standard input. Keywords that are not described here are
    those of `LongitudinalData.from_frame`.

    Parameters
    ----------
    subject, time, value, covariates
        Column names, in any case and spacing.
    categorical
        Covariates whose numbers stand for categories.
    wide
        One row for each subject. The columns named `value` and a number hold the visits. That
        number is the time, unless columns named `time` and the same number give it.
    header
        False if there is none. Columns are then given by their position, from 1.
    date_format
        A layout such as "%d/%m/%Y". "excel", "sas", "stata" and "unix" are dates written as
        numbers, and "swapped" exchanges day and month in a workbook's date cells.
    decimal, delimiter, encoding, sheet
        These are detected. Give one where a message says that the file is ambiguous.

    Raises
    ------
    DataError
        If the file cannot be read with certainty.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    name = by_position if header is False else str
    given = Roles(subject, time, value, covariates, origin, where)
    codes = [to_text(code) for code in listed(missing)]
    rules = Rules(time_unit, since_first_visit, time_labels, codes, duplicates, ignore_case)
    request = Request(
        subjects=tuple(map(name, given.subjects)),
        time=name(time),
        value=name(value),
        covariates=tuple(dict.fromkeys(map(name, listed(covariates) + listed(categorical)))),
        categorical=tuple(map(name, listed(categorical))),
        origin=None if origin is None else name(origin),
        where={name(column): wanted for column, wanted in (where or {}).items()},
        wide=wide,
        header=header,
        time_labels=time_labels,
        time_unit=time_unit,
        missing=codes,
        delimiter=delimiter,
        encoding=encoding,
    )
    with unpacked(Path(path).expanduser(), sheet) as (file, sheet):
        table = formats.read_table(file, replace(request, sheet=sheet))
    # pandas would copy the attributes at every step.
    about, table.attrs, places = table.attrs, {}, request.locate(list(table.columns))
    if (table := visits_only(table, places)).empty:
        raise DataError(f"The data are empty: {file.name} has a header but no rows.")
    table = _chosen(table, places, request, fill_down, about.get("aliases", {}))
    evidence = [table.iloc[:, j] for j in places.used if j not in places.subjects]
    cells = Cells.of(evidence, codes, decimal, about.get("delimiter", ""))
    columns = _columns(table, places, request, cells, date_format)

    roles = Roles(list(request.subjects), time, value, (), request.origin, request.where)
    remembered = {
        "wide": wide or None,
        "header": header,
        "fill_down": fill_down or None,
        # Dates written as numbers do not show that they are dates.
        "date_format": date_format if date_format in (*SERIALS, "%Y%m") else None,
    }
    reading = roles.reading | {key: own for key, own in remembered.items() if own is not None}
    if wide:
        if duplicates == "warn":
            others = [table.iloc[:, j] for j in range(table.shape[1]) if j not in places.used]
            if doubts := list(_repeated([c[: len(table)] for c in columns.subject], others)):
                report(doubts)
                rules, reading = replace(rules, duplicates="keep"), reading | {"duplicates": "warn"}
        columns = _without_blanks(columns, not isinstance(places.times[0], int))
    rules = replace(
        rules,
        time_unit=time_unit or about.get("time_unit"),
        likely_gaps=about.get("likely_gaps", {}),
    )
    return LongitudinalData._from_columns(columns, rules, **reading)
