"""Tables and columns of polars, Arrow and their like, as pandas."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from geofpca.errors import DataError


def _converted(series: "nw.Series[Any]") -> pd.Series:
    if series.dtype.is_integer() and series.null_count():
        # As floats, integers above 2^53 would be rounded together.
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps))
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        coded = series.to_native().to_pandas()
        return coded if coded.cat.categories.is_unique else coded.astype(object)
    if series.dtype == nw.Categorical or series.dtype.is_nested():
        return pd.Series(series.to_list(), dtype=object)
    return pd.Series(np.asarray(series.to_numpy()))


def plain_column(values: Any) -> Any:
    """Another library's column as a pandas one, with dictionaries as categories."""
    if isinstance(values, pd.Series):
        if not str(values.dtype).startswith("dictionary<"):
            return values
        plain = plain_column(values.array.__arrow_array__())
        return plain.set_axis(values.index).rename(values.name)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        import pyarrow

        values = pyarrow.chunked_array(getattr(values, "chunks", [values]), values.type)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _converted(series) if isinstance(series, nw.Series) else values


def plain_frame(frame: Any, wanted: Callable[[Sequence[Hashable]], list[Any]]) -> pd.DataFrame:
    """A pandas table. Of another library's, only the columns that `wanted` picks are converted."""
    if isinstance(frame, pd.DataFrame):
        return frame
    table = nw.from_native(frame, pass_through=True)
    if isinstance(table, nw.LazyFrame) and table.implementation.is_polars():
        table = table.select(wanted(table.collect_schema().names())).collect()
    if not isinstance(table, nw.DataFrame):
        raise DataError(
            f"from_frame needs a pandas, polars or Arrow table, not a {type(frame).__name__}."
        )
    return pd.DataFrame({name: _converted(table[name]) for name in wanted(table.columns)})
