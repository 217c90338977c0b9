"""Spreadsheets and the files of statistical packages, through the libraries that read them."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ...errors import DataError, listing, require
from ...limits import check_bytes, check_rows
from ..layouts import flatten_xarray
from .cells import option, to_text
from .header import SEARCHED_ROWS, Request

_SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"PAR1\x15": "Parquet",
    b"\x89HDF": "netCDF",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"$FL2@(#)": "SPSS",
    b"$FL3@(#)": "SPSS",
}
_READSTAT = {"Stata": "dta", "SAS": "sas7bdat", "SAS transport": "xport", "SPSS": "sav"}


def kind_of(path: Path) -> str | None:
    """By the file's first bytes, since extensions often lie. None means text."""
    if path.is_dir():
        return "Parquet"
    with path.open("rb") as file:
        start = file.read(32)
    by_name = {".dta": "Stata", ".parquet": "Parquet"}.get(path.suffix.lower())
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), by_name)


def _spreadsheet(path: Path, request: Request, sheet: str | int | None) -> pd.DataFrame:
    calamine = require("python_calamine", "files")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(
                sum(item.file_size for item in archive.infolist()), f"{path.name}, unpacked,"
            )
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if sheet is not None:
        by_number = dict(zip(map(str, range(1, len(names) + 1)), names, strict=True))
        if (chosen := str(sheet) if str(sheet) in names else by_number.get(str(sheet))) is None:
            raise DataError(f"There is no sheet {sheet!r}. The sheets are {listing(names)}.")
        names = [chosen]
    tables, seen = {}, []
    for name in names:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        top = [[to_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS]]
        seen += top
        if (start := request.header_row(top)) is not None:
            table = pd.DataFrame(rows, range(1, len(rows) + 1), top[start], object)[start + 1 :]
            tables[name] = table[(table != "").any(axis=1)]
    if not tables:
        raise request.failure(seen)
    if len(tables) > 1:
        raise DataError(
            f"The sheets {listing(tables)} all have these columns. Choose one, such as "
            f"{option('sheet', next(iter(tables)))}."
        )
    return tables.popitem()[1]


def _wanted(header: list[str], request: Request) -> list[str]:
    return [header[j] for j in request.locate(header, report=True).used]


def _parquet(path: Path, request: Request) -> pd.DataFrame:
    source = require("pyarrow.dataset", "files").dataset(
        path, format="parquet", partitioning="hive"
    )
    check_rows(source.count_rows())
    table = source.to_table(_wanted(source.schema.names, request))
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)


def _statistical(path: Path, kind: str, request: Request) -> pd.DataFrame:
    reader = getattr(require("pyreadstat", "files"), f"read_{_READSTAT[kind]}")
    about = reader(str(path), metadataonly=True)[1]
    check_rows(about.number_rows or 0)
    table = reader(str(path), usecols=_wanted(about.column_names, request))[0]
    # Value labels make categories of covariates. Times and values keep their numbers.
    for name in table.columns[request.locate(list(table.columns)).described[1:]]:
        if (labels := about.variable_value_labels.get(name)) and table[name].dropna().isin(
            labels
        ).all():
            table[name] = table[name].map(labels)
    return table


def _netcdf(path: Path, request: Request) -> pd.DataFrame:
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    with xr.open_dataset(path, engine=engine, decode_timedelta=False) as source:
        if "format_version" in source.attrs and "geofpca_version" in source.attrs:
            raise DataError(f"{path.name} is a saved fit, not data. Open it with geofpca.load.")
        header = list(dict.fromkeys(map(str, (*source.variables, *source.dims))))
        places = replace(request, wide=False).locate(header)
        subject, *covariates = (header[j] for j in places.described)
        time, value = (header[j] for j in (*places.times, *places.values) if isinstance(j, int))
        check_rows(math.prod(source[value].shape))
        table = flatten_xarray(source, subject, time, value, list(covariates))[0]
        table.attrs["time_unit"] = source[time].attrs.get("units")
        return table


def read_table(path: Path, kind: str, request: Request, sheet: str | int | None) -> pd.DataFrame:
    """At least the wanted columns, indexed by row number."""
    try:
        if kind == "spreadsheet":
            return _spreadsheet(path, request, sheet)
        readers: dict[str, Any] = {"Parquet": _parquet, "netCDF": _netcdf}
        table = (
            readers[kind](path, request) if kind in readers else _statistical(path, kind, request)
        )
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise DataError(f"{path.name} cannot be read as a {kind} file: {error}") from error
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table
