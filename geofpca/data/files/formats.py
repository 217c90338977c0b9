"""The file formats: how each is recognised, and which reader takes it.

A reader is given a path and a `Request`. It returns a table with at least the wanted columns,
indexed by row number.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from geofpca.errors import DataError

from . import arrow, netcdf, rdata, spreadsheet, statistical, text
from .header import Request


class Format(NamedTuple):
    name: str
    read: Callable[[Path, Request], pd.DataFrame]
    signatures: tuple[bytes, ...]  # what a file starts with, since extensions often lie
    extensions: tuple[str, ...] = ()  # for files with no signature


_PARQUET = Format("Parquet", arrow.read_parquet, (b"PAR1\x15",), (".parquet",))
FORMATS = (
    Format("spreadsheet", spreadsheet.read, (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    _PARQUET,
    Format("Feather", arrow.read_feather, (b"ARROW1\0", b"FEA1")),
    Format("netCDF", netcdf.read, (b"\x89HDF", b"CDF\x01", b"CDF\x02")),
    Format("Stata", partial(statistical.read, "dta"), (b"<stata_dta>",), (".dta",)),
    Format("SAS", partial(statistical.read, "sas7bdat"), (bytes(12) + b"\xc2\xea\x81\x60",)),
    Format("SAS transport", partial(statistical.read, "xport"), (b"HEADER RECORD*",)),
    Format("SPSS", partial(statistical.read, "sav"), (b"$FL2@(#)", b"$FL3@(#)")),
    Format(
        "RDS",
        rdata.read,
        (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n", b"A\r\n2\r\n", b"A\r\n3\r\n"),
        (".rds",),
    ),
    Format("RData", rdata.read, (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")),
)
_BINARY = re.compile(rb"[\0-\x08]")
_NOT_READ = {
    "a Zstandard archive": (b"\x28\xb5\x2f\xfd",),
    "a 7-Zip archive": (b"7z\xbc\xaf",),
    "a RAR archive": (b"Rar!\x1a",),
    "an LZ4 archive": (b"\x04\x22\x4d\x18",),
    "a PDF document": (b"%PDF-",),
    "an SQLite database": (b"SQLite format 3\0",),
    "an Access database": (b"\0\x01\0\0Standard ",),
    "a MATLAB file": (b"MATLAB 5.0", b"MATLAB 7.3"),
    "a NumPy array": (b"\x93NUMPY",),
    "a Python pickle": (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    "an Avro file": (b"Obj\x01",),
    "a SAS CPORT file": (b"**COMPRESSED**",),
    "a web page or XML": (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html", b"<HTML", b"<table"),
    "JSON": (b'{"', b"[{", b"{\n", b"[\n", b"{\r\n", b"[\r\n"),
}
_NOT_READ_BY_NAME = {
    ".tar": "a tar archive",
    ".tgz": "a tar archive",
    ".por": "an SPSS portable file",
    ".fst": "an fst file",
    ".qs": "a qs file",
    ".orc": "an ORC file",
    ".duckdb": "a DuckDB database",
    ".docx": "a Word document",
    ".numbers": "a Numbers document",
}


def _format_of(path: Path) -> Format | None:
    """None means text."""
    if path.is_dir():
        return _PARQUET
    with path.open("rb") as file:
        start, suffix = file.read(256), path.suffix.lower()
    other = next((name for name, marks in _NOT_READ.items() if start.startswith(marks)), None)
    if other := other or _NOT_READ_BY_NAME.get(suffix):
        remedy = "Unpack it first" if "archive" in other else "Export the table as CSV or Parquet"
        raise DataError(f"{path.name} is {other}, which geofpca does not read. {remedy}.")
    known = [f for f in FORMATS if start.startswith(f.signatures)]
    # Text goes by any name: NONMEM's tables are often called .dta.
    if (
        not known
        and start
        and (start[:2] in (b"\xff\xfe", b"\xfe\xff") or not _BINARY.search(start))
    ):
        return None
    return next(iter(known or [f for f in FORMATS if suffix in f.extensions]), None)


def read_table(path: Path, request: Request) -> pd.DataFrame:
    if (found := _format_of(path)) is None:
        return text.read(path, request)
    try:
        return found.read(path, request)
    except (DataError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise DataError(
            f"{path.name} cannot be read as a {found.name} file: {str(error).rstrip('.')}. If it "
            "is damaged or incomplete, copy or save it again."
        ) from error
