"""Columns that were not asked for. They may explain a warning, and can never stop the reading."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")

# Bytes. A column with more in each row holds notes or images, and no labels.
_MOST_IN_A_ROW = 200
_SMALL_ANYWAY = 2**20


def is_bulky(size: float, rows: int) -> bool:
    return size > _SMALL_ANYWAY + _MOST_IN_A_ROW * rows


def attempt(look: Callable[[], T]) -> T | None:
    """What a look at an unused column finds, or None if it fails in any way."""
    try:
        with np.errstate(all="ignore"):
            return look()
    except Exception:
        return None


def hint(load: Callable[[], pd.Series | None], rows: pd.Index, name: Hashable) -> pd.Series:
    """An unused column, which is blank if it cannot be had."""
    column = attempt(load)
    if column is None or len(column) != len(rows):
        return pd.Series(np.broadcast_to(np.nan, len(rows)), rows, name=name, copy=False)
    return column.set_axis(rows).rename(name)
