"""Excel and OpenDocument workbooks."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from geofpca.errors import require

from .cells import to_text
from .header import SEARCHED_ROWS, Request

# No time of follow-up in hours reaches a later year.
_LAST_YEAR = 1907


def _unmerge(rows: list[list[Any]], ranges: Any, start: int, values: list[int]) -> None:
    """A cell merged downwards stands in each of its rows. A value was still measured only once."""
    for (top, left), (bottom, _) in ranges or ():
        if start < top < len(rows) and left < len(rows[top]) and left not in values:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _elapsed(cells: list[Any]) -> list[Any]:
    """Hours past 24 in a format such as h:mm come as dates, at the start of the calendar."""
    written_dates = [cell for cell in cells if isinstance(cell, datetime.date)]
    if not written_dates or any(date.year > _LAST_YEAR for date in written_dates):
        return cells
    dates = {date: pd.Timestamp(date) for date in written_dates}
    first, last = min(dates.values()), max(dates.values())
    clocks = any(isinstance(c, datetime.time | datetime.timedelta) for c in cells)
    hours = any(date != date.normalize() for date in dates.values())
    if not clocks and not (hours and first.dayofyear < 32 and first.year == last.year == 1900):
        return cells

    def written(date: pd.Timestamp) -> str:
        # Excel takes 1900 for a leap year, and on a Mac it may count from 1904.
        zero = "1899-12-31" if date < pd.Timestamp("1900-03-01") else "1899-12-30"
        length = date - pd.Timestamp("1904-01-01" if first.year >= 1904 else zero)
        return f"{length.days * 24 + date.hour}:{date.time().isoformat()[3:]}"

    return [written(dates[cell]) if cell in dates else cell for cell in cells]


def read(path: Path, request: Request) -> pd.DataFrame:
    with path.open("rb") as file:
        book = require("python_calamine", "files").CalamineWorkbook.from_filelike(file)
    tables, seen = {}, []
    for name in request.sheets(book.sheet_names):
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        top = [[to_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS]]
        seen += top
        if found := request.find_header(top):
            start, header = found
            if request.wide:
                header = [*map(to_text, _elapsed(rows[start]))]
            _unmerge(rows, sheet.merged_cell_ranges, start, request.locate(header).values)
            table = pd.DataFrame(rows, range(1, len(rows) + 1), header, object)[start + 1 :]
            tables[name] = table[(table != "").any(axis=1)]
    if not tables:
        raise request.failure(seen)
    table = request.only(tables)
    header = list(table.columns)
    timed = [j for j, role in request.roles(header).items() if role in request.times]
    if timed:
        cells = _elapsed(table.iloc[:, timed].to_numpy().T.ravel().tolist())
        for k, j in enumerate(timed):
            table.isetitem(
                j, pd.Series(cells[k * len(table) : (k + 1) * len(table)], table.index, object)
            )
    return table.iloc[:, request.kept(header)]
