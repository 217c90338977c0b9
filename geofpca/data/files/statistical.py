"""Stata, SAS and SPSS files, with their date formats and value labels."""

from functools import partial
from pathlib import Path

import pandas as pd

from geofpca.data.tables.hints import attempt
from geofpca.errors import DataWarning, require, warn
from geofpca.limits import check_rows

from . import value_labels
from .calendars import by_format
from .encodings import standard_name
from .header import Request


def read(program: str, path: Path, request: Request) -> pd.DataFrame:
    reader = partial(
        getattr(require("pyreadstat", "files"), f"read_{program}"),
        encoding=request.encoding and standard_name(request.encoding),
    )
    about = reader(str(path), metadataonly=True)[1]
    check_rows(about.number_rows or 0)
    request.check_named()
    # This format does not say how many rows it has, but it fills its last line of 80 bytes.
    if program == "xport" and path.stat().st_size % 80:
        warn(f"{path.name} is cut short, so rows may be lacking. Copy it again.", DataWarning)
    header = about.column_names
    # The library's own conversion knows few formats, and wraps durations round at 24 hours.
    load = partial(reader, str(path), disable_datetime_conversion=True)
    kept, used = ([header[j] for j in own] for own in (request.kept(header), request.roles(header)))
    table = (attempt(lambda: load(usecols=kept)) or load(usecols=used))[0]
    table.index = pd.RangeIndex(1, len(table) + 1)
    for j, role in request.roles(list(table.columns)).items():
        if role not in request.values:
            years = role not in request.times or (
                request.time_unit in (None, "years") and ("origin", None) not in request.optional
            )
            name = table.columns[j]
            display = about.original_variable_types.get(name) or ""
            table[name] = by_format(table[name], program, display, years)
    return value_labels.apply(table, about.variable_value_labels, request)
