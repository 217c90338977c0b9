"""Parquet and Feather, through Arrow."""

import re
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import pandas as pd

from geofpca.data.tables.foreign import plain_arrow, plain_column, plain_frame, small_arrow
from geofpca.data.tables.hints import attempt, hint, is_bulky
from geofpca.errors import DataError, require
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


@dataclass(frozen=True)
class ParquetParts:
    """Parquet files, and the fields in which they store each column."""

    fragments: list[Any]
    fields: dict[str, list[Any]]
    header: list[str]  # with a name twice if some part has it twice
    root: str
    opened: Any  # the only part's file, if it came open

    @classmethod
    def find(cls, source: Any, root: str, filesystem: Any = None) -> Self:
        """`source` is a path, a list of paths, or one of Arrow's open files."""
        pa, datasets = require("pyarrow", "files"), require("pyarrow.dataset", "files")
        if opened := source if isinstance(source, pa.NativeFile) else None:
            fragments = [datasets.ParquetFileFormat().make_fragment(source)]
        else:
            # With no schema given, Arrow would refuse any name that is repeated.
            dataset = datasets.dataset(source, pa.schema([]), "parquet", filesystem)
            fragments = list(dataset.get_fragments())
        fields, twice = {}, set()
        if not fragments:
            raise DataError(f"{root!r} is neither a file nor a folder of Parquet files.")
        keys = pd.DataFrame([_keys(part.path.removeprefix(root)) for part in fragments])
        for name, texts in keys.items():
            # Arrow's own guess would make one number of 007 and 7.
            plain = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts.dropna())
            fields[str(name)] = [pa.field(name, pa.int64() if plain else pa.string())]
        for part in fragments:
            for field in (schema := part.physical_schema):
                known = fields.setdefault(field.name, [])
                if not any(field.equals(own, check_metadata=True) for own in known):
                    known.append(field)
                if len(schema.get_all_field_indices(field.name)) > 1:
                    twice.add(field.name)
        return cls(fragments, fields, [*fields, *twice], root, opened)

    def without_files(self) -> Self:
        """Enough to load a part that is passed in, and small enough to send with each."""
        return replace(self, fragments=[])

    def _stored(self, fragment: Any, name: str, loaded: dict[str, Any]) -> Any:
        pa, schema = require("pyarrow", "files"), fragment.physical_schema
        if name not in schema.names:
            key = _keys(fragment.path.removeprefix(self.root)).get(name)
            return pa.chunked_array([pa.repeat(pa.scalar(key, pa.string()), _rows(fragment))])
        column = (loaded if name in loaded else _load(fragment, [name])).pop(name)
        return plain_arrow(column, schema.field(name))

    def _column(self, loaded: Sequence[tuple[Any, dict[str, Any]]], name: str) -> pd.Series:
        """In one type, whichever of the parts it comes from."""
        pa = require("pyarrow", "files")
        kind = _common_type({plain_arrow(pa.nulls(0, f.type), f).type for f in self.fields[name]})
        parts = [self._stored(fragment, name, own) for fragment, own in loaded]
        try:
            chunks = [chunk for part in parts for chunk in part.cast(kind).chunks]
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise DataError(
                f"The Parquet parts store {name!r} in types that do not mix ({error}). Write it "
                "as text in all of them."
            ) from None
        return plain_column(pa.chunked_array(chunks, kind))

    def _is_small(self, fragments: Sequence[Any], name: str) -> bool:
        """Whether an unused column is worth loading."""
        if self.header.count(name) > 1 or any(own.type.num_fields for own in self.fields[name]):
            return False
        # The parts of a table are alike, and there may be thousands.
        stored = (part for part in fragments if name in part.physical_schema.names)
        first = next(filter(_rows, stored), None)
        return first is None or not _is_large(first, name, self.opened)

    def frame(
        self, fragments: Sequence[Any], names: Sequence[str], asked: Collection[Any]
    ) -> pd.DataFrame:
        wanted = [n for n in names if n in asked or attempt(partial(self._is_small, fragments, n))]
        # Opening a part is slow. If one column spoils the lot, each is loaded by itself later.
        loaded = [(part, attempt(partial(_load, part, wanted)) or {}) for part in fragments]
        rows = pd.RangeIndex(sum(map(_rows, fragments)))

        def column(name: str) -> pd.Series | None:
            return self._column(loaded, name) if name in wanted else None

        return pd.DataFrame(
            {n: column(n) if n in asked else hint(partial(column, n), rows, n) for n in names}
        )


def _load(fragment: Any, names: Sequence[str]) -> dict[str, Any]:
    """Those of these columns that the part stores."""
    fields = [field for field in fragment.physical_schema if field.name in names]
    table = fragment.to_table(schema=require("pyarrow", "files").schema(fields))
    return dict(zip(table.column_names, table.columns, strict=True))


def _rows(fragment: Any) -> int:
    return sum(group.num_rows for group in fragment.row_groups)


def _is_large(fragment: Any, name: str, opened: Any) -> bool:
    """Judged without loading the column. Long entries that repeat take little room in a file."""
    pa, stored = require("pyarrow", "files"), fragment.metadata
    j = [stored.schema.column(k).path for k in range(stored.num_columns)].index(name)
    size = sum(group.metadata.column(j).total_uncompressed_size for group in fragment.row_groups)
    if (
        is_bulky(size, rows := _rows(fragment))
        or stored.schema.column(j).physical_type != "BYTE_ARRAY"
    ):
        return is_bulky(size, rows)
    # pyarrow 16 crashes on opening a part that was made from an open file.
    with nullcontext(opened) if opened else fragment.open() as file:
        reader = require("pyarrow.parquet", "files").ParquetFile(
            file, metadata=stored, read_dictionary=[name]
        )
        coded = reader.read_row_groups([g.id for g in fragment.row_groups], [name]).column(0)
    lengths = require("pyarrow.compute", "files").binary_length
    sizes = (
        lengths(own.dictionary).take(own.indices).cast(pa.int64()).sum() for own in coded.chunks
    )
    return is_bulky(sum(own.as_py() or 0 for own in sizes), rows)


def _through_polars(path: Path, request: Request, scan: str, error: Exception) -> pd.DataFrame:
    """pyarrow cannot open a file that has polars' 128-bit integers in any column."""
    if "more than 64 bits" not in str(error):
        raise error
    if not find_spec("polars"):
        raise DataError(
            f"{path.name} has a column of 128-bit integers, so that only polars can open it. Run: "
            "pip install polars"
        )
    source = getattr(require("polars", "files"), scan)(path, glob=False)
    header = source.collect_schema().names()
    check_rows(source.select(require("polars", "files").len()).collect().item())

    def column(j: int, asked: bool = True) -> pd.Series:
        names = [header[j]]
        return plain_frame(source.select(names), lambda _: names, names * asked)[header[j]]

    return request.table(header, column, partial(column, asked=False))


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    if not path.is_dir():
        # Arrow's threads close a file of their own opening late, and Windows cannot remove it.
        with require("pyarrow", "files").OSFile(str(path)) as file:
            return _read_parts(file, path, request)
    if not any(path.rglob("*.parquet")):
        raise DataError(f"{str(path)!r} is neither a file nor a folder of Parquet files.")
    return _read_parts(path.as_posix(), path, request)


def _read_parts(source: Any, path: Path, request: Request) -> pd.DataFrame:
    try:
        parts = ParquetParts.find(source, path.as_posix())
    except (NotImplementedError, OSError, ValueError) as error:
        return _through_polars(path, request, "scan_parquet", error)
    check_rows(sum(map(_rows, parts.fragments)))
    request.check_named()
    header, used = parts.header, request.locate(parts.header).used
    table = parts.frame(
        parts.fragments, [header[j] for j in request.kept(header)], [header[j] for j in used]
    )
    return table.set_axis(table.index + 1)


def read_feather(path: Path, request: Request) -> pd.DataFrame:
    ipc = require("pyarrow.ipc", "files")
    with require("pyarrow", "files").OSFile(str(path)) as file:
        try:
            schema = ipc.open_file(file).schema
        except (NotImplementedError, OSError, ValueError) as error:
            return _through_polars(path, request, "scan_ipc", error)

        def stored(j: int) -> tuple[Any, Any]:
            table = ipc.open_file(file, options=ipc.IpcReadOptions(included_fields=[j])).read_all()
            check_rows(len(table))
            return table.column(0), schema.field(j)

        return request.table(
            schema.names,
            lambda j: plain_column(*stored(j)),
            lambda j: None if schema.field(j).type.num_fields else small_arrow(*stored(j)),
        )
