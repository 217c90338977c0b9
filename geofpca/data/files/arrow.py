"""Parquet and Feather, through Arrow."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import pandas as pd

from geofpca.data.tables.foreign import plain_column
from geofpca.errors import DataError, listing, require
from geofpca.limits import check_rows

from .header import Request

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def _keys(path: str) -> dict[str, str | None]:
    """The columns that a part's folders stand for, as in site=A/id=007/part.parquet."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(name): None if text == _NO_KEY else unquote(text) for name, text in pairs}


def _common_type(types: set[Any]) -> Any:
    """One type that holds every part's entries, without merging any two."""
    pa = require("pyarrow", "files")
    if len(types := types - {pa.null()} or types) == 1:
        return types.pop()
    if all(map(pa.types.is_dictionary, types)) and len({t.value_type for t in types}) == 1:
        return pa.dictionary(pa.int32(), types.pop().value_type)
    types = {t.value_type if pa.types.is_dictionary(t) else t for t in types}
    try:
        schemas = [pa.schema({"column": one}) for one in types]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return pa.string()


def _frame(table: Any) -> pd.DataFrame:
    return pd.DataFrame({name: plain_column(table[name]) for name in table.column_names})


@dataclass(frozen=True)
class ParquetParts:
    """Parquet files, and one type for each column in all of them."""

    fragments: list[Any]
    types: dict[str, Any]
    root: str

    @classmethod
    def find(cls, source: Any, root: str, filesystem: Any = None) -> Self:
        pa, datasets = require("pyarrow", "files"), require("pyarrow.dataset", "files")
        dataset = datasets.dataset(source, format="parquet", filesystem=filesystem)
        fragments, types = list(dataset.get_fragments()), {}
        if not fragments:
            raise DataError(f"{root!r} is neither a file nor a folder of Parquet files.")
        keys = pd.DataFrame([_keys(part.path.removeprefix(root)) for part in fragments])
        for name, texts in keys.items():
            # Arrow's own guess would make one number of 007 and 7.
            plain = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts.dropna())
            types[str(name)] = {pa.int64() if plain else pa.string()}
        for part in fragments:
            for field in part.physical_schema:
                types.setdefault(field.name, set()).add(field.type)
        return cls(fragments, {name: _common_type(own) for name, own in types.items()}, root)

    def without_files(self) -> Self:
        """Enough to load a part that is passed in, and small enough to send with each."""
        return replace(self, fragments=[])

    def load(self, fragment: Any, names: Sequence[str]) -> Any:
        """These columns of one part, as an Arrow table."""
        pa, keys = require("pyarrow", "files"), _keys(fragment.path.removeprefix(self.root))
        stored = [name for name in names if name in fragment.physical_schema.names]
        table = fragment.to_table(columns=stored, schema=fragment.physical_schema)
        columns = {
            name: table[name]
            if name in stored
            else pa.repeat(pa.scalar(keys.get(name), pa.string()), len(table))
            for name in names
        }
        try:
            return pa.table({name: own.cast(self.types[name]) for name, own in columns.items()})
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise DataError(
                f"The Parquet parts store one of {listing(names)} in types that do not mix "
                f"({error}). Write it as text in all of them."
            ) from None

    def frame(self, fragments: Sequence[Any], names: Sequence[str]) -> pd.DataFrame:
        pa = require("pyarrow", "files")
        empty = pa.schema({name: self.types[name] for name in names}).empty_table()
        return _frame(pa.concat_tables([self.load(part, names) for part in fragments] or [empty]))


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    if path.is_dir() and not any(path.rglob("*.parquet")):
        raise DataError(f"{str(path)!r} is neither a file nor a folder of Parquet files.")
    parts = ParquetParts.find(path.as_posix(), path.as_posix())
    check_rows(sum(part.count_rows() for part in parts.fragments))
    return _numbered(parts.frame(parts.fragments, request.kept_names(list(parts.types))))


def read_feather(path: Path, request: Request) -> pd.DataFrame:
    dataset = require("pyarrow.dataset", "files").dataset(path, format="feather")
    check_rows(dataset.count_rows())
    return _numbered(_frame(dataset.to_table(request.kept_names(dataset.schema.names))))
