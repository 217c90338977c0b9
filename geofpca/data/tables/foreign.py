"""Tables and columns of polars, Arrow and their like, as pandas."""

import json
import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import UUID

import narwhals as nw
import numpy as np
import pandas as pd

from geofpca.errors import DataError

from .hints import hint, is_bulky

# How pandas wrote the frequencies of periods before 2.2.
_OLD_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_UNUSUAL = ("dictionary<", "extension<", "run_end", "string_view", "binary_view", "fixed_size_bin")


def _periods(ordinals: Any, about: bytes) -> Any:
    import pyarrow as pa

    frequency = re.sub(
        r"[A-Z]+", lambda m: _OLD_FREQUENCIES.get(m[0], m[0]), json.loads(about)["freq"], count=1
    )
    numbers = ordinals.fill_null(np.iinfo(np.int64).min).to_numpy()
    starts = pd.PeriodIndex.from_ordinals(numbers, freq=frequency).to_timestamp()
    return pa.array(starts.as_unit("us"))


def _identifiers(array: Any) -> Any:
    """Sixteen bytes that are not text are a UUID, though only a new Arrow says so."""
    import pyarrow as pa

    coded = array.dictionary_encode()
    entries = coded.dictionary.to_pylist()
    texts = [entry.decode(errors="replace").rstrip("\0") for entry in entries]
    if not all(text and text.isprintable() and "\ufffd" not in text for text in texts):
        texts = [str(UUID(bytes=entry)) for entry in entries]
    return pa.array(texts, pa.string()).take(coded.indices)


def _plain_chunk(array: Any, about: dict[bytes, bytes]) -> Any:
    import pyarrow as pa
    import pyarrow.compute

    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "pandas.period":
            return _periods(array.storage, kind.__arrow_ext_serialize__())
        return _plain_chunk(array.storage, {})
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        return _periods(array, about[b"ARROW:extension:metadata"])
    if pa.types.is_dictionary(kind):
        codes, entries = array.indices.cast(pa.int32()), _plain_chunk(array.dictionary, {})
        return pa.DictionaryArray.from_arrays(codes, entries, ordered=kind.ordered)
    if pa.types.is_run_end_encoded(kind):
        return _plain_chunk(pyarrow.compute.run_end_decode(array), {})
    if kind in (pa.string_view(), pa.binary_view()):
        plain = pa.large_string() if kind == pa.string_view() else pa.large_binary()
        try:
            return array.cast(plain)
        except pa.ArrowNotImplementedError:  # before pyarrow 18
            return pa.array(array.to_pylist(), plain)
    return _identifiers(array) if kind == pa.binary(16) else array


def plain_arrow(values: Any, field: Any = None) -> Any:
    """An Arrow column in the types that every version can work with, and that mean what they say.

    The `field` names the column's extension type, where nothing has registered that yet.
    """
    import pyarrow as pa

    chunks = getattr(values, "chunks", [values]) or [pa.nulls(0, values.type)]
    about = {} if field is None else field.metadata or {}
    return pa.chunked_array([_plain_chunk(chunk, about) for chunk in chunks])


def _converted(series: "nw.Series[Any]") -> pd.Series:
    if series.dtype in (nw.Int128, nw.UInt128):
        # NumPy has no such type.
        entries = pd.Series(series.to_list(), dtype=object)
        narrow = entries.dropna().between(-(2**63), 2**63 - 1).all()
        return _converted(series.cast(nw.Int64)) if narrow else entries
    if series.dtype.is_integer() and series.null_count():
        # As floats, integers above 2^53 would be rounded together.
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps))
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories, ordered=True))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        coded, chunks = series.to_native().to_pandas(), series.to_native().chunks
        orders = [own.dictionary for own in chunks if len(own.dictionary)]
        # Joined, the labels come as they were first met, which is no order.
        if coded.cat.ordered and not all(own.equals(orders[0]) for own in orders):
            coded = coded.cat.as_unordered()
        return coded if coded.cat.categories.is_unique else coded.astype(object)
    if series.dtype == nw.Categorical or series.dtype.is_nested():
        return pd.Series(series.to_list(), dtype=object)
    column = pd.Series(np.asarray(series.to_numpy()))
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:
        # Python may not know the zone's name, and the times are then right in UTC.
        column = column.dt.tz_localize("UTC")
        with suppress(LookupError, ValueError):
            return column.dt.tz_convert(series.dtype.time_zone)
    return column


def plain_column(values: Any, field: Any = None) -> Any:
    """Another library's column as a pandas one, with dictionaries as categories."""
    if isinstance(values, pd.Series):
        if not str(values.dtype).startswith(_UNUSUAL):
            return values
        plain = plain_column(values.array.__arrow_array__())
        return plain.set_axis(values.index).rename(values.name)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        values = plain_arrow(values, field)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _converted(series) if isinstance(series, nw.Series) else values


def small_arrow(values: Any, field: Any = None) -> pd.Series | None:
    """As `plain_column`, if an unused column is worth converting."""
    nested = getattr(values.type, "storage_type", values.type).num_fields
    if nested or is_bulky(values.get_total_buffer_size(), len(values)):
        return None
    return plain_column(values, field)


def _is_flat(kind: Any) -> bool:
    # For some other types polars does not raise an error, but panics.
    words = (nw.String, nw.Categorical, nw.Enum, nw.Boolean, nw.Date)
    return kind.is_integer() or kind.is_float() or kind in words


def _small(series: "nw.Series[Any]") -> pd.Series | None:
    if not _is_flat(series.dtype):
        return None
    if series.dtype == nw.String and series.implementation.is_polars():
        size = series.to_native().str.len_bytes().cast(float).sum()
        return None if is_bulky(size, len(series)) else _converted(series)
    return _converted(series)


def as_hint(column: pd.Series) -> pd.Series:
    """An unused pandas column, in a type from which rows can be taken."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return hint(lambda: small_arrow(column.array.__arrow_array__()), column.index, column.name)


def _collected(table: Any, names: list[Any], asked: Sequence[Hashable]) -> Any:
    with suppress(Exception):
        kinds = table.collect_schema()
        return table.select([n for n in names if n in asked or _is_flat(kinds[n])]).collect()
    return table.select([name for name in names if name in asked]).collect()


def plain_frame(
    frame: Any, wanted: Callable[[Sequence[Hashable]], list[Any]], asked: Sequence[Hashable]
) -> pd.DataFrame:
    """A pandas table. Of another library's, only the columns that `wanted` picks are converted.

    Those of them that were not `asked` for are hints.
    """
    if isinstance(frame, pd.DataFrame):
        return frame
    if type(frame).__module__.startswith("pyarrow") and hasattr(frame, "column_names"):
        # narwhals refuses a table in which any name is repeated.
        table, names = frame, wanted(frame.column_names)

        def load(name: str) -> Any:
            convert = plain_column if name in asked else small_arrow
            return convert(table.column(name), table.schema.field(name))

    else:
        table = nw.from_native(frame, pass_through=True)
        if isinstance(table, nw.LazyFrame) and table.implementation.is_polars():
            table = _collected(table, wanted(table.to_native().collect_schema().names()), asked)
        if not isinstance(table, nw.DataFrame):
            raise DataError(
                f"from_frame needs a pandas, polars or Arrow table, not a {type(frame).__name__}."
            )
        names = wanted(table.columns)

        def load(name: str) -> Any:
            return (_converted if name in asked else _small)(table.get_column(name))

    rows = pd.RangeIndex(len(table))
    return pd.DataFrame(
        {n: load(n) if n in asked else hint(partial(load, n), rows, n) for n in names}
    )
