"""Rows of a NONMEM or Monolix table that record a dose, and no measurement."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geofpca.core import Indices
from geofpca.errors import option

from .columns import by_distinct
from .doubts import Doubt
from .hints import attempt
from .identity import DOSING
from .roles import Columns, written


def _doubt(column: pd.Series, rows: Indices, values: np.ndarray) -> Doubt | None:
    entries = column.iloc[rows]
    numbers = by_distinct(lambda own: pd.to_numeric(own.astype(object), errors="coerce"), entries)
    marked = numbers.to_numpy(float, na_value=np.nan) > 0
    # An amount may also stand beside a true measurement, but then that is seldom 0.
    if marked.all() or not marked.any():
        return None
    if str(column.name).lower() == "amt" and values[marked].any():
        return None
    kinds = {"" if pd.isna(entry) else written(entry) for entry in entries[~marked].unique()}
    if len(kinds) == 1 and (kind := kinds.pop()):
        advice = f"give {option('where', {column.name: 0 if kind == '0' else kind})}"
    else:
        advice = f"write 0 in all its other rows, and give {option('where', {column.name: 0})}"
    return Doubt.at(
        column,
        rows[marked],
        f"Column {column.name!r} marks {{rows}} as doses or as holding no measurement, in NONMEM's "
        f"way, but their values were kept. To leave them out, {advice}.",
    )


def dose_rows(columns: Columns, rows: Indices, values: np.ndarray) -> Iterator[Doubt]:
    """Among these `rows` of the table, which are the ones kept and have these `values`."""
    named = {str(column.name).lower(): column for column in columns.others}
    # MDV also marks values under a limit, which are wanted if their censoring is given.
    censored = columns.signed or any(role in ("censored", "below") for role, _ in columns.optional)
    usable = [n for n in DOSING if n in named and not (n == "mdv" and censored and "evid" in named)]
    found = filter(None, (attempt(partial(_doubt, named[n], rows, values)) for n in usable))
    if best := max(found, key=lambda own: (own.count, "write 0" not in own.text), default=None):
        yield best
