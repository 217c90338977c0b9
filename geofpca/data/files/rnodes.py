"""R's objects as nodes of a tree, and the vectors that R saves in a form of their own (ALTREP)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from geofpca.limits import check_rows

# No object has more classes than this, and a longer list of them is not worth loading.
_MOST_CLASSES = 1000

Kind = Literal["vector", "list", "pairs", "environment", "S4", "unknown vector", "other"]


class Damaged(ValueError):
    """The file holds what R would never write."""

    def __init__(self, how: str) -> None:
        super().__init__(f"it is damaged, since {how}")


def _nothing() -> None:
    return None


@dataclass(slots=True, eq=False)
class Node:
    """`load` gives a masked array for a vector, nodes for a list or pairs, and a symbol's name.

    For an unknown vector it gives the words that name its class.
    The attributes of pairs are their tagged entries, and those of an environment its variables.
    """

    kind: Kind = "other"
    size: int = 0  # known without loading
    load: Callable[[], Any] = _nothing
    attributes: dict[str, "Node"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> list[Any]:
        """An attribute's entries, with None for NA."""
        entries = self.attributes[name].load() if name in self.attributes else None
        return entries.tolist() if isinstance(entries, np.ndarray) else []

    @property
    def classes(self) -> set[str]:
        """With the older classes, such as data.frame, that an S4 class extends."""
        return {
            entry
            for name in ("class", ".S3Class")
            if (own := self.attributes.get(name)) and own.kind == "vector"
            if own.size <= _MOST_CLASSES
            for entry in self[name]
        }

    @property
    def names(self) -> list[str | None]:
        """One for each entry, or none at all."""
        own = self.attributes.get("names")
        if own is None or (own.kind == "vector" and own.size != self.size):
            return []
        return self["names"]


def masked_texts(entries: list[str | None]) -> Any:
    texts = np.array(entries, object)
    return np.ma.array(texts, mask=pd.isna(texts))


def _as_character(number: float | None, penalty: int) -> str | None:
    """As R writes it: to 15 digits, and as a power of ten if that is shorter by over `penalty`."""
    if number is None or isinstance(number, int) or not np.isfinite(number):
        return None if pd.isna(number) else str(number).title()
    short = float(f"{number + 0.0:.15g}")
    fixed = f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(short, trim="-")
    power = np.format_float_scientific(short, trim="-")
    return power if len(fixed) > len(power) + penalty else fixed


def _sequence(state: Node, dtype: str) -> Node:
    """Such as 1:n, which is saved as its length, start and step."""
    numbers = state.load().tolist() if (state.kind, state.size) == ("vector", 3) else []
    if not numbers or not all(isinstance(own, int | float) and np.isfinite(own) for own in numbers):
        raise Damaged("a sequence lacks its length, start or step")
    count, start, step = numbers

    def load() -> Any:
        check_rows(count)
        return np.ma.array(start + step * np.arange(int(count)), dtype=dtype)

    return Node("vector", int(count), load)


def _deferred(numbers: Node, penalty: Node) -> Node:
    """Numbers that as.character has yet to write out."""

    def load() -> Any:
        spell = cache(partial(_as_character, penalty=penalty.load()[0]))
        return masked_texts([*map(spell, numbers.load().tolist())])

    return Node("vector", numbers.size, load) if numbers.kind == "vector" else numbers


def expanded(about: Node, state: Node, attributes: dict[str, Node]) -> Node:
    """The vector that an ALTREP class, which `about` names, has saved as this `state`."""
    if about.kind != "pairs" or about.size < 2:
        raise Damaged("a vector's ALTREP class has no name")
    form, package = (str(own.load()) for own in about.load()[:2])
    # The first versions of R with these classes saved a list, where later ones save a pair.
    parts = state.load() if state.kind in ("pairs", "list") else []
    if form in ("compact_intseq", "compact_realseq"):
        plain = _sequence(state, "i4" if form == "compact_intseq" else "f8")
    elif form == "deferred_string" and len(parts) == 2:
        plain = _deferred(*parts)
    elif package == "base" and form.startswith("wrap_") and parts:
        plain = parts[0]
    elif package == "arrow" and state.kind == "vector":
        plain, attributes = state, state.attributes | attributes
    else:
        # Another class's state may look like the vector, as that of a sequence does, and not be it.
        what = f"the ALTREP class {form!r} of the R package {package!r}"
        plain = Node("unknown vector", 0, lambda: what)
    return Node(plain.kind, plain.size, plain.load, attributes)
