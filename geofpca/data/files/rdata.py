"""R's own files, .rds and .RData."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.timeaxis import SECONDS
from geofpca.errors import DataError, require
from geofpca.limits import check_rows

from .header import Request

_UNITS = {"secs": 1.0, "mins": 60.0} | SECONDS


def _durations(numbers: Any, seconds: float) -> Any:
    floats = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan)
    return np.round(floats * seconds * 1e6).astype("timedelta64[us]")


def _long_integers(numbers: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps its integers in the bits of doubles."""
    bits = np.ascontiguousarray(np.ma.getdata(numbers), float).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


_CLASSES = {
    "Date": lambda days, _: np.datetime64(0, "us") + _durations(days, 86400),
    "POSIXct": lambda seconds, _: np.datetime64(0, "us") + _durations(seconds, 1),
    "difftime": lambda lengths, about: pd.array(
        _durations(lengths, _UNITS[str(about["units"][0])])
    ),
    "integer64": _long_integers,
}


def read(path: Path, request: Request) -> pd.DataFrame:
    rdata = require("rdata", "files")
    # It warns of each class that it passes over for a plainer one, such as a tibble's.
    with warnings.catch_warnings(action="ignore"):
        content = rdata.conversion.convert(
            rdata.parser.parse_file(path), {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise DataError(f"{path.name} holds no data frame. Save one, with saveRDS(table, file).")
    headers = {name: list(map(str, frames[name].columns)) for name in request.sheets(list(frames))}
    fitting = {n: frames[n].set_axis(h, axis=1) for n, h in headers.items() if request.fits(h)}
    if not fitting:
        raise request.failure(list(headers.values()))
    table = request.only(fitting)
    check_rows(len(table))
    return table.iloc[:, request.kept(list(table))].set_axis(pd.RangeIndex(1, len(table) + 1))
