"""From a table's cells, long or wide, to parsed columns with a row for each visit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.details import ROLES, keywords
from geofpca.data.tables.doubts import Doubt
from geofpca.data.tables.grades import categories, has_words
from geofpca.data.tables.hints import attempt
from geofpca.data.tables.identity import ways_apart
from geofpca.data.tables.roles import Columns
from geofpca.errors import DataError, listing, option

from .cells import Cells, gap_spellings
from .dates import as_times
from .header import Places, Request


def _repeated(
    subjects: list[pd.Series], others: list[pd.Series], one_outcome: bool
) -> Iterator[Doubt]:
    """A wide table has one row for each subject."""
    labels = pd.concat(subjects, axis=1)

    def explained(other: pd.Series) -> tuple[int, str] | None:
        if pd.concat([labels, other.astype(str)], axis=1)[twice].duplicated().any():
            return None
        ways = ways_apart(other, [str(column.name) for column in subjects], one_outcome)
        return other.nunique(), f"Column {other.name!r} tells them apart. {ways}"

    if (twice := labels.duplicated(keep=False) & labels.notna().all(axis=1)).any():
        found = filter(None, (attempt(partial(explained, other)) for other in others))
        _, apart = min(found, key=lambda own: own[0], default=(0, "They may be copies."))
        yield Doubt.at(
            labels,
            twice,
            f"The wide table repeats subjects, such as {listing(labels[twice].iloc[0])}, in "
            f"{{rows}}, and their rows were pooled. {apart} Give "
            f"{option('duplicates', 'drop')} to leave out copies, or 'keep' if all is right.",
        )


def _booleans(column: pd.Series) -> pd.Series | None:
    """The column as booleans, if it holds true and false as text."""
    if pd.api.types.is_numeric_dtype(column):
        return None
    words = column.astype(object).where(_filled(column.to_numpy(object))).astype("string")
    flags = words.str.strip().str.lower().map({"true": True, "false": False})
    return flags if flags.notna().any() and flags.notna().equals(words.notna()) else None


def _described(table: pd.DataFrame, places: Places, request: Request, cells: Cells) -> Columns:
    """The columns that describe each of the table's rows. Time and value are yet to come."""

    def column(name: str) -> pd.Series:
        return table.iloc[:, places.named[name]].rename(name)

    def parsed(role: str, name: str) -> pd.Series:
        if ROLES[role].holds == "labels":
            return cells.labels(column(name))
        if ROLES[role].holds == "times":
            times = as_times([column(name)], cells, request)
            return times.set_axis(table.index).rename(name)
        if role in keywords("censored") and (flags := _booleans(column(name))) is not None:
            return flags
        return pd.Series(cells.numbers(column(name)), table.index, name=name)

    optional = {use: parsed(use[0], name) for use, name in request.optional.items()}
    covariates = {
        name: cells.covariate(column(name), name in request.categorical).rename(name)
        for name in request.covariates
    }
    return Columns(
        [cells.labels(column(name)) for name in request.subjects],
        pd.Series(np.broadcast_to(np.nan, len(table)), table.index, copy=False),
        [],
        covariates=[own for name, own in covariates.items() if name not in request.changing],
        visit_covariates=[own for name, own in covariates.items() if name in request.changing],
        optional=optional,
        others=[table.iloc[:, j] for j in sorted({*range(table.shape[1])} - {*places.used})],
        signed=request.signed,
    )


def _filled(entries: Any) -> Any:
    filled = pd.notna(entries)
    if entries.dtype == object:
        filled[filled] = ~pd.Series(entries[filled], dtype=object).isin(gap_spellings(()))
    return filled


def _stacked(
    table: pd.DataFrame, places: Places, request: Request, cells: Cells
) -> tuple[Any, Any, pd.Series, Any]:
    """The column, row, time and value of a wide table's filled cells, parsed all together."""
    values, first = table.iloc[:, places.values].to_numpy().T, table.iloc[:, places.values[0]]
    ordered = (
        len(order := categories(first)) > 2
        and has_words(pd.Series(order))
        and all(categories(table.iloc[:, j]) == order for j in places.values)
    )
    graded = bool(request.words())
    paired = [j for j in places.times if isinstance(j, int)]
    headed = [j for j in places.times if not isinstance(j, int)]
    if paired:
        times = table.iloc[:, paired].to_numpy().T
    else:
        times = np.broadcast_to(np.array(headed, object)[:, :1], values.shape)
    kept = pd.notna(values) if graded or ordered else _filled(values)
    kept |= bool(paired) and _filled(times)
    # Every heading is then read, and a subject with no visit is reported.
    kept[0] = kept[:, 0] = True
    columns, rows = np.nonzero(kept)

    def parsed(parse: Callable[[list[pd.Series]], Any], entries: Any, names: Sequence[str]) -> Any:
        try:
            return parse([pd.Series(entries[kept], table.index[rows], entries.dtype, request.time)])
        except DataError:
            # Each column may have a style of its own, and a message must name the one at fault.
            own = zip(entries, kept, names, strict=True)
            return parse([pd.Series(e[k], table.index[k], e.dtype, name) for e, k, name in own])

    time = parsed(
        lambda own: as_times(own, cells, request, bool(request.time_labels)),
        times,
        table.columns[paired] if paired else [name for _, name in headed],
    )
    if ordered:
        stacked = pd.Series(values[kept], table.index[rows], first.dtype, request.values[0])
        return columns, rows, time, cells.values(stacked, request.signed, graded)
    value = parsed(
        lambda own: np.concatenate([cells.values(c, request.signed, graded) for c in own]),
        values,
        table.columns[places.values],
    )
    return columns, rows, time, value


def long_columns(table: pd.DataFrame, places: Places, request: Request, cells: Cells) -> Columns:
    written = [table.iloc[:, j] for j in places.times]
    time = as_times(written, cells, request, bool(request.time_labels))
    values = []
    for j, name in zip(places.values, request.values, strict=True):
        entries = cells.values(table.iloc[:, j], request.signed, bool(request.words(name)))
        values.append(pd.Series(entries, table.index, None, name, False))
    time = time.set_axis(table.index).rename(request.time)
    return _described(table, places, request, cells)._replace(time=time, values=values)


def wide_columns(
    table: pd.DataFrame, places: Places, request: Request, cells: Cells
) -> tuple[Columns, list[Doubt]]:
    """The columns, and any doubt on subjects that the table repeats."""
    sources, rows, time, value = _stacked(table, places, request, cells)
    columns, several = _described(table, places, request, cells), len(request.values) > 1
    series = columns.subject + ([] if (outcome := columns.get("outcome")) is None else [outcome])
    doubts = list(_repeated(series, list(columns.others), outcome is None and not several))
    columns = columns._replace(others=()).take(rows)
    index, name = columns.time.index, "value" if several else request.values[0]
    columns = columns._replace(
        time=time.set_axis(index).rename(request.time),
        values=[pd.Series(value, index, name=name, copy=False)],
    )
    if several:
        stems = pd.Series(np.array(places.stems, object)[sources], index, name="outcome")
        columns = columns._replace(optional={**columns.optional, ("outcome", None): stems})
    return _without_blanks(columns, not isinstance(places.times[0], int)), doubts


def _without_blanks(columns: Columns, shared_times: bool) -> Columns:
    """An empty cell is a visit that never was. A subject with none keeps a row, to be reported."""
    blank = columns.values[0].isna() & (columns.time.isna() | shared_times)
    lost = blank.groupby(level=0).transform("all") & ~blank.index.duplicated()
    return columns.take((~blank | lost).to_numpy())
