"""R's own files, .rds and .RData."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geofpca.data.tables.timeaxis import SECONDS
from geofpca.errors import DataError, require
from geofpca.limits import check_rows

from . import value_labels
from .header import Request

_UNITS = {"secs": 1.0, "mins": 60.0} | SECONDS


def _durations(numbers: Any, seconds: float) -> Any:
    floats = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan)
    return np.round(floats * seconds * 1e6).astype("timedelta64[us]")


def _long_integers(numbers: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps its integers in the bits of doubles."""
    bits = np.ascontiguousarray(np.ma.getdata(numbers), float).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


class _Labelled(NamedTuple):
    """A column that the package haven brought from Stata or SPSS."""

    codes: Any
    labels: value_labels.Labels

    @classmethod
    def of(cls, codes: Any, about: Mapping[str, Any]) -> "_Labelled":
        column, named = pd.Series(codes), about.get("labels")
        column = column.mask(column.isin(np.asarray(about.get("na_values", []))))
        if "na_range" in about:
            column = column.mask(column.between(*np.asarray(about["na_range"])))
        if named is None:
            return cls(column.array, {})
        texts = map(str, named[named.dims[0]].values)
        return cls(column.array, dict(zip(named.values.tolist(), texts, strict=True)))


def _table(columns: Mapping[str, Any], about: Mapping[str, Any]) -> pd.DataFrame:
    labelled = {name: own for name, own in columns.items() if isinstance(own, _Labelled)}
    plain = {**columns, **{name: own.codes for name, own in labelled.items()}}
    table = require("rdata", "files").conversion.DEFAULT_CLASS_MAP["data.frame"](plain, about)
    table.attrs = {str(name): own.labels for name, own in labelled.items()}
    return table


_CLASSES = {
    "data.frame": _table,
    "haven_labelled": _Labelled.of,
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
    kept = table.iloc[:, request.kept(list(table))].set_axis(pd.RangeIndex(1, len(table) + 1))
    return value_labels.apply(kept.copy(), table.attrs, request)
