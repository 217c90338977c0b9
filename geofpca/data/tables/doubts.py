"""A warning about some rows, in a form that partitions of the data can add up."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geofpca.errors import DataWarning, rows_named, warn


@dataclass(frozen=True)
class Doubt:
    text: str  # with "{rows}" where the rows are to be named
    count: int
    examples: tuple[Any, ...]

    @classmethod
    def at(cls, column: pd.Series | pd.DataFrame, marked: Any, text: str) -> Self:
        """About the rows that `marked` picks, as a mask or by position."""
        rows = np.unique(np.arange(len(column))[np.asarray(marked)])
        return cls(text, len(rows), tuple(column.index[rows[:3]]))


def report(doubts: Iterable[Doubt]) -> None:
    """One warning for each text."""
    same: dict[str, list[Doubt]] = {}
    for doubt in doubts:
        same.setdefault(doubt.text, []).append(doubt)
    for text, group in same.items():
        examples = [row for doubt in group for row in doubt.examples]
        rows = rows_named(examples, sum(doubt.count for doubt in group))
        warn(text.replace("{rows}", rows), DataWarning)
