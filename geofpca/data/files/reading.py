"""The entry point: `geofpca.read`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geofpca.data.container import LongitudinalData
from geofpca.data.tables.assembly import Rules
from geofpca.data.tables.columns import by_distinct
from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.grades import Order, check_grades
from geofpca.data.tables.roles import Columns, Roles, filled_down, rows_where
from geofpca.data.tables.zones import in_utc, zoned
from geofpca.errors import DataError, check_choice, listed
from geofpca.limits import check_cells
from geofpca.progress import job

from . import formats
from .calendars import SERIALS
from .cells import Cells, to_text
from .header import Places, Request, by_position
from .rows import visits_only
from .unpacking import unpacked
from .visits import long_columns, wide_columns


def _chosen(
    table: pd.DataFrame, places: Places, request: Request, fill_down: bool, aliases: Any
) -> pd.DataFrame:
    """The rows that are wanted, before any is parsed: the others may hold anything."""
    table = table.copy(deep=False)

    def texts(j: int) -> pd.Series:
        return by_distinct(
            lambda own: pd.Series([to_text(e) or None for e in own], dtype=object), table.iloc[:, j]
        )

    for j in places.subjects if fill_down else ():
        table.isetitem(j, filled_down(table.iloc[:, j].mask(texts(j).isna())))
    conditions = []
    for name, wanted in request.where.items():
        also = (aliases.get(name, {}).get(str(entry)) for entry in listed(wanted))
        conditions.append((texts(places.named[name]), [*listed(wanted), *filter(None, also)]))
    gaps = any(column.hasnans for column, _ in conditions)
    subjects = [texts(j) if gaps else table.iloc[:, j] for j in places.subjects]
    kept, doubts = rows_where(conditions, subjects, fill_down)
    report(doubts)
    return table.iloc[kept]


def _visits(path: Path, request: Request, fill_down: bool) -> tuple[Columns, list[Doubt], Any]:
    """A file's parsed columns, any doubt on repeated subjects, and what it says about itself."""
    with unpacked(path, request.sheet) as (file, sheet):
        table = formats.read_table(file, replace(request, sheet=sheet))
    # pandas would copy the attributes at every step.
    about, table.attrs, places = table.attrs, {}, request.locate(list(table.columns))
    timed = {*places.times, *(places.named[name] for name in request.times[1:])}
    for j in set(places.used) - timed:
        # Only times need their zone. As labels or in a condition, they are written in UTC.
        if True in zoned(table.iloc[:, j]):
            table.isetitem(j, in_utc(table.iloc[:, j]))
    if (table := visits_only(table, places)).empty:
        raise DataError(f"The data are empty: {file.name} has a header but no rows.")
    table = _chosen(table, places, request, fill_down, about.get("aliases", {}))
    evidence = [table.iloc[:, j] for j in places.used if j not in places.subjects]
    check_cells(len(table), len(places.stems))
    cells = Cells.of(evidence, request.missing, request.decimal, about)
    if request.wide:
        return *wide_columns(table, places, request, cells), about
    return long_columns(table, places, request, cells), [], about


def _layout(request: Request, fill_down: bool) -> dict[str, Any]:
    """What a further file of the same study cannot show about itself."""
    remembered = {
        "wide": request.wide or None,
        "header": request.header,
        "fill_down": fill_down or None,
        # Dates written as numbers do not show that they are dates.
        "date_format": request.date_format if request.date_format in (*SERIALS, "%Y%m") else None,
    }
    return {key: own for key, own in remembered.items() if own is not None}


@job("Reading")
def read(
    path: str | os.PathLike[str],
    *,
    subject: str | list[str] = "subject",
    time: str = "time",
    value: str | list[str] = "value",
    outcome: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    wide: bool = False,
    time_unit: str | None = None,
    since_first_visit: bool = False,
    origin: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_labels: Mapping[str, float] | None = None,
    grades: Order = None,
    no_event: Any = None,
    header: bool | None = None,
    fill_down: bool = False,
    missing: str | float | Iterable[str | float] = (),
    duplicates: str = "warn",
    ignore_case: bool | None = None,
    censored: bool | str | Mapping[str, str] | None = None,
    below: str | Mapping[str, str] | None = None,
    trials: str | Mapping[str, str] | None = None,
    exposure: str | Mapping[str, str] | None = None,
    weights: str | None = None,
    event: str | None = None,
    event_time: str | None = None,
    entry: str | None = None,
    visit_covariates: Sequence[str] = (),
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
    subject, time, value, outcome, covariates, visit_covariates, weights, event, event_time, entry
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
    arguments = dict(locals())
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    roles, name = Roles.of(arguments), by_position if header is False else str
    codes = [to_text(code) for code in listed(missing)]
    rules = Rules(
        time_unit, since_first_visit, time_labels, codes, duplicates, ignore_case, grades, no_event
    )
    request = Request.of(
        roles, name, arguments | {"missing": codes, "grades": check_grades(grades)}
    )
    columns, repeats, about = _visits(Path(path).expanduser(), request, fill_down)
    reading = roles.reading(name) | _layout(request, fill_down)
    if repeats and duplicates == "warn":
        report(repeats)
        rules, reading = replace(rules, duplicates="keep"), reading | {"duplicates": "warn"}
    unit, gaps = time_unit or about.get("time_unit"), about.get("likely_gaps", {})
    rules = replace(
        rules, time_unit=unit, likely_gaps=gaps, value_labels=about.get("value_labels", {})
    )
    return LongitudinalData._from_columns(columns, rules, **reading)
