"""Values that are no plain numbers: two labels, or a limit such as <50."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array

from .columns import LIMIT, by_distinct, caseless, distinct

_WORDS = {
    word: float(event)
    for event, words in enumerate(
        ("no n false f absent negative neg failure", "yes y true t present positive pos success")
    )
    for word in words.split()
}


def is_yes_or_no(text: str) -> bool:
    return caseless(text) in _WORDS


def without_signs(column: pd.Series, words: bool = True) -> tuple[pd.Series, Array]:
    """The entries without a leading < or >, and −1 or 1 where they had one.

    With `words`, "less than" and its like count as those signs.
    """
    if column.dtype.kind != "O":
        return column, np.zeros(len(column))
    column = column.astype(object)

    def split(entry: Any) -> tuple[float, Any]:
        match = LIMIT.match(entry) if isinstance(entry, str) else None
        if not match or not (words or str(match.lastgroup).endswith("sign")):
            return 0.0, entry
        group = str(match.lastgroup)
        return -1.0 if group.startswith("below") else 1.0, match[group]

    sides = by_distinct(lambda own: np.array([split(e)[0] for e in own], float), column).to_numpy()
    bare = column.to_numpy(copy=True)
    bare[sides != 0] = by_distinct(lambda own: [split(e)[1] for e in own], column[sides != 0])
    return pd.Series(bare, column.index, object, column.name), sides


def two_labels(column: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    """A column of two words as 0 and 1, and the words if their order is a choice. Else as it is."""
    if column.dtype.kind != "O":
        return column, ()
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    entries = column.cat.categories if categorical else distinct(column)[1].dropna()
    if not all(isinstance(e, str) and not re.match(r"\W*(\d|inf$)", e) for e in entries):
        return column, ()
    words, codes = list(dict.fromkeys(map(caseless, entries))), _WORDS
    if (named := not all(map(is_yes_or_no, words))) or (
        len(words) == 2 and len({*map(codes.get, words)}) == 1
    ):
        if len(words) != 2:
            return column, ()
        words = words if categorical else sorted(words, key=lambda w: (codes.get(w, 0.5), w))
        codes, named = {words[0]: 0.0, words[1]: 1.0}, True
    numbers = by_distinct(
        lambda own: own.map(lambda e: codes[caseless(e)], na_action="ignore").astype(float),
        column.astype(object),
    )
    return numbers, tuple(words) if named else ()
