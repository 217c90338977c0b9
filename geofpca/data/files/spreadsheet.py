"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

import pandas as pd

from geofpca.errors import require

from .cells import to_text
from .header import SEARCHED_ROWS, Request


def _unmerge(rows: list[list[Any]], ranges: Any, start: int, values: list[int]) -> None:
    """A cell merged downwards stands in each of its rows. A value was still measured only once."""
    for (top, left), (bottom, _) in ranges or ():
        if start < top < len(rows) and left < len(rows[top]) and left not in values:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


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
            _unmerge(rows, sheet.merged_cell_ranges, start, request.locate(header).values)
            table = pd.DataFrame(rows, range(1, len(rows) + 1), header, object)[start + 1 :]
            tables[name] = table[(table != "").any(axis=1)]
    if not tables:
        raise request.failure(seen)
    table = request.only(tables)
    return table.iloc[:, request.kept(list(table.columns))]
