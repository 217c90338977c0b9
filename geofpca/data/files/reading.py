"""The entry point: `geofpca.read`."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import DataError, DataWarning, check_choice, counted, listed, warn
from ...limits import check_file
from ..container import LongitudinalData, Reading
from . import binary, text
from .cells import Cells, is_far, option
from .dates import as_times
from .header import Request


def _table(
    path: Path, request: Request, sheet: str | int | None, **dialect: str | None
) -> tuple[pd.DataFrame, str]:
    """The file's table, indexed by row number, and its delimiter if it is text."""
    if (kind := binary.kind_of(path)) is None:
        return text.read_table(path, request, **dialect)
    return binary.read_table(path, kind, request, sheet), ""


def _check_codes(column: pd.Series) -> None:
    for code in (-99, -999, -9999, 999, 9999) if column.dtype.kind == "f" else ():
        if is_far(column, code):
            warn(
                f"Column {column.name!r} holds {code} in {counted((column == code).sum(), 'row')}, "
                "far from its other values. If that means missing, give "
                f"{option('missing', str(code))}.",
                DataWarning,
            )


def read(
    path: str | os.PathLike[str],
    *,
    subject: str = "subject",
    time: str = "time",
    value: str = "value",
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    wide: bool = False,
    time_unit: str | None = None,
    since_first_visit: bool = False,
    missing: str | float | Iterable[str | float] = (),
    decimal: str | None = None,
    date_format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> LongitudinalData:
    """Read delimited text, Excel, Parquet, Stata, SAS, SPSS or netCDF.

    Parameters
    ----------
    subject, time, value, covariates
        Column names, in any case and spacing.
    categorical
        Covariates whose numbers stand for categories.
    wide
        One row for each subject. The columns named `value` and a number hold the visits. That
        number is the time, unless columns named `time` and the same number give it.
    time_unit, since_first_visit
        As in `LongitudinalData.from_frame`.
    missing
        Codes for a missing entry, beyond the usual ones.
    decimal, date_format, delimiter, encoding, sheet
        These are detected. Give one where a message says that the file is ambiguous.

    Raises
    ------
    DataError
        If the file cannot be read with certainty.
    """
    path, categories = Path(path).expanduser(), list(map(str, listed(categorical)))
    extras = tuple(dict.fromkeys([*map(str, listed(covariates)), *categories]))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    check_file(path)
    request = Request(str(subject), str(time), str(value), extras, wide)
    table, separator = _table(path, request, sheet, delimiter=delimiter, encoding=encoding)
    if table.empty:
        raise DataError(f"The data are empty: {path.name} has a header but no rows.")
    places = request.locate(list(table.columns), report=True)
    subjects, *described = (table.iloc[:, j] for j in places.described)
    times = [
        table.iloc[:, j] if isinstance(j, int) else pd.Series(j[0], table.index, name=j[1])
        for j in places.times
    ]
    values = [table.iloc[:, j] for j in places.values]

    cells = Cells.of([*times, *values, *described], listed(missing), decimal, separator)
    first = {subject: cells.labels(subjects)}
    for name, column in zip(extras, described, strict=True):
        first[name] = cells.covariate(column, categorical=name in categories)
    frame = pd.concat([pd.DataFrame(first)] * len(values))
    frame[time] = as_times(times, cells, date_format).array
    frame[value] = np.concatenate([cells.numbers(column) for column in values])
    if wide:
        # An empty cell is a visit that never was. A subject with none keeps a row, to be reported.
        blank = frame[value].isna() & (frame[time].isna() | (not isinstance(places.times[0], int)))
        lost = blank.groupby(level=0).transform("all") & ~frame.index.duplicated()
        frame = frame[~blank | lost]
    for name in (time, value, *extras):
        _check_codes(frame[name])
    data = LongitudinalData.from_frame(
        frame,
        subject=subject,
        time=time,
        value=value,
        covariates=extras,
        time_unit=time_unit or table.attrs.get("time_unit"),
        since_first_visit=since_first_visit,
    )
    return replace(data, _reading=Reading(tuple(sorted(cells.codes)), wide))
