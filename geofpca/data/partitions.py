"""Dask tables, brought into partitions that each hold whole subjects."""

import os
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from geofpca.errors import listed, require

from .files.arrow import ParquetParts
from .tables.columns import caseless, pick
from .tables.foreign import as_hint
from .tables.grades import categories
from .tables.hints import hint
from .tables.identity import is_telling
from .tables.roles import Roles, written

_PARTITION_ROWS = 2_000_000
_KEY = "geofpca key"


def _needed(header: Sequence[Hashable], roles: Roles) -> list[Any]:
    # Every column is shuffled, so of the unused ones only the likeliest are worth their cost.
    return [name for name in roles.wanted(header) if name in roles.names or is_telling(name)]


def read_parquet(path: Any, roles: Roles) -> Any:
    """As Dask's own reader, except that no label is rounded, merged or split by its type."""
    dask, fsspec = require("dask.dataframe", "dask"), require("fsspec", "dask")
    given = [os.fspath(one) for one in listed(path)]
    filesystem, _, paths = fsspec.core.get_fs_token_paths(given)
    if not paths or not filesystem.exists(paths[0]):
        raise FileNotFoundError(f"There is no file {given[0]!r}.")
    root = os.path.commonpath(paths) if len(paths) > 1 else paths[0]
    # A folder such as site=A is part of the table, even if all the chosen files lie in it.
    root = root if paths == [root] else root.partition("=")[0].rpartition("/")[0]
    parts = ParquetParts.find(paths if len(paths) > 1 else paths[0], root, filesystem)
    groups: list[list[Any]] = []
    for fragment in parts.fragments:
        step = max(
            1, fragment.num_row_groups * _PARTITION_ROWS // max(fragment.metadata.num_rows, 1)
        )
        pieces = [fragment.subset(row_group_ids=[group.id]) for group in fragment.row_groups]
        groups += [pieces[start : start + step] for start in range(0, len(pieces), step)]
    names = _needed(parts.header, roles)
    load = partial(parts.without_files().frame, names=names, asked=roles.names)
    return dask.from_map(load, groups or [[]], meta=load([]), enforce_metadata=False)


def _kinds(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    known = {
        k: column.astype(object)
        for k, n in enumerate(names)
        if len(column := pick(frame, n).dropna())
    }
    return pd.DataFrame(
        [(k, pd.api.types.infer_dtype(column)) for k, column in known.items()],
        columns=["column", "kind"],
        dtype=object,
    )


def _order(column: pd.Series) -> pd.Series:
    return pd.Series([repr(categories(column))] * (len(column) > 0), dtype=object)


def _portable(column: pd.Series) -> pd.Series:
    """An unused column, in the one type that can always be joined to other partitions'."""
    return hint(lambda: as_hint(column).astype(object), column.index, column.name).astype(object)


def _keyed(
    frame: pd.DataFrame, kinds: dict[Hashable, set[str]], hints: list[Hashable]
) -> pd.DataFrame:
    """With labels that survive being joined to other partitions', and a key to shuffle by."""
    frame, key = frame.copy(), 0
    for name in frame.columns:
        frame[name] = _portable(frame[name]) if name in hints else pick(frame, name)
    for name, found in kinds.items():
        labels = pick(frame, name)
        if found <= {"integer", "floating"} and len(found) > 1:
            whole = labels.astype(object).map(lambda x: x if x % 1 else int(x), na_action="ignore")
            labels = pd.Series(list(whole), labels.index, object).where(labels.notna(), None)
        elif len(found) > 1:
            labels = labels.astype(object).map(written, na_action="ignore").astype(object)
        elif labels.dtype.kind in "iu" or isinstance(labels.dtype, pd.CategoricalDtype):
            # Joined to a partition with a gap, plain integers would become floats.
            labels = labels.convert_dtypes() if labels.dtype.kind in "iu" else labels.astype(object)
        frame[name] = labels
        # Spellings of one label must meet, to be compared.
        codes, distinct = pd.factorize(labels)
        texts = pd.Series([*(caseless(written(label)) for label in distinct), ""], dtype=object)
        key += pd.util.hash_array(texts.to_numpy())[codes]
    return frame.assign(**{_KEY: key >> 12})


def by_subject(frame: Any, roles: Roles) -> Any:
    """The needed columns, shuffled so that each subject's rows lie in one partition."""
    if frame.index.name in roles.names and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    frame = frame[_needed(list(frame.columns), roles)]
    # The declared types are only the first partition's.
    for name in roles.values:
        if isinstance(kind := frame._meta.dtypes.get(name), pd.CategoricalDtype) and kind.ordered:
            orders = frame[name].map_partitions(_order, meta=(None, object)).compute()
            # Categories that differ between partitions give no one order.
            frame = frame.astype({name: object}) if orders.nunique() > 1 else frame
    meta = pd.DataFrame({"column": [], "kind": []}, dtype=object)
    seen = frame[roles.subjects].map_partitions(_kinds, roles.subjects, meta=meta).compute()
    kinds = {name: set(seen.kind[seen.column == k]) for k, name in enumerate(roles.subjects)}
    hints = [name for name in frame.columns if name not in roles.names]
    keyed = frame.map_partitions(
        _keyed, kinds, hints, meta=_keyed(frame._meta, kinds, hints), enforce_metadata=False
    )
    # A shuffle by tasks can be repeated for one lost partition, without starting over.
    return keyed.shuffle(on=_KEY, shuffle_method="tasks")[list(frame.columns)]
