"""R's serialisation, as a tree in which vectors stay bytes until they are asked for.

A workspace may hold anything beside its table, so every kind of object can be stepped over.
"""

from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from geofpca.errors import DataError

from .encodings import Decoder
from .rnodes import Damaged, Node, expanded, masked_texts
from .rwords import NA_INTEGER, Binary, opened

# R itself runs out of stack at about 25,000 levels, each of which takes one or two steps here.
MOST_DEPTH = 60_000
# A vector is one object, however long. Each takes some 300 bytes here, and 4 or more in a file.
MOST_OBJECTS = 5_000_000

# R's own numbers for its types.
_SYMBOL, _PAIR, _ENVIRONMENT, _CHARACTERS, _TEXT = 1, 2, 4, 9, 16
_BYTECODE, _POINTER, _WEAK, _S4 = 21, 22, 23, 25
_ALTREP, _FIRST_SHARED, _SHARED, _NULL, _REFERENCE = 238, 244, 243, 254, 255
_PAIRS, _BUILT_IN, _LISTS, _ANNOTATED = (_PAIR, 3, 5, 6, 17), (7, 8), (19, 20), (239, 240)
_PACKAGES, _CONSTANTS = (247, 248, 249), (241, 242, 250, 251, 252, 253, _NULL)
_LOGICAL, _NUMBERS = 10, {10: "i4", 13: "i4", 14: "f8", 15: "c16", 24: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_CONSTANT = Node()

# A step yields the steps whose results it needs, so that depth costs no recursion.
_Step = Generator[Any, Any, Any]


def _too_much(what: str) -> DataError:
    return DataError(
        f"The file holds {what}, which is the limit. Save the table by itself and without columns "
        "of lists, with saveRDS(table, file)."
    )


def _masked(load: Callable[[], Any], kind: int) -> Any:
    numbers = load()
    gaps = numbers == NA_INTEGER if numbers.dtype.kind == "i" else False
    return np.ma.array(numbers != 0 if kind == _LOGICAL else numbers, mask=gaps)


class _Parser:
    def __init__(self, words: Binary, decoder: Decoder) -> None:
        self.words, self.decoder, self.objects = words, decoder, 0
        self.seen: list[Node] = []

    def counted(self, count: int) -> range:
        """Objects are counted when they are announced, so that too many cost no time."""
        self.objects += count
        if self.objects > MOST_OBJECTS:
            raise _too_much(f"more than {MOST_OBJECTS:,} objects")
        return range(count)

    def text(self, flags: int) -> str | None:
        if (size := self.words.integer()) < 0:
            return None
        mark = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN else None
        return self.decoder.decode(self.words.string(size), mark)

    def texts(self, start: int, count: int) -> Any:
        words = self.words
        words.at = start
        edges = [start, *words.ends(count)]
        # Most texts repeat, and are decoded once.
        stored = [words.content[start:stop] for start, stop in pairwise(edges)]
        known = {}
        for entry, at in dict(zip(stored, edges, strict=False)).items():
            words.at = at
            known[entry] = self.text(words.integer())
        return masked_texts([*map(known.get, stored)])

    def vector(self, kind: int) -> Node:
        count = self.words.length()
        if kind in _NUMBERS:
            numbers = self.words.numbers(_NUMBERS[kind], count)
            return Node("vector", count, partial(_masked, numbers, kind))
        node = Node("vector", count, partial(self.texts, self.words.at, count))
        deque(self.words.ends(count), 0)
        return node

    def entries(self) -> _Step:
        entries = []
        for _ in self.counted(self.words.length()):
            flags = self.words.integer()
            entries.append(_CONSTANT if flags == _NULL else (yield self.item(flags)))
        return Node("list", len(entries), lambda: entries)

    def pairs(self, flags: int) -> _Step:
        """A linked list, of which calls and functions are kinds."""
        entries: list[Node] = []
        node = Node("pairs" if flags & 255 == _PAIR else "other", load=lambda: entries)
        while flags & 255 in _PAIRS:
            self.counted(1)
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else _CONSTANT
            entries.append((yield self.item()))
            if tag.kind == "other" and isinstance(name := tag.load(), str):
                node.attributes[name] = entries[-1]
            flags = self.words.integer()
        # R ends most lists with NULL, but a pair may have its second entry there.
        entries += [] if flags & 255 == _NULL else [(yield self.item(flags))]
        node.size = len(entries)
        return node

    def environment(self) -> _Step:
        self.seen.append(node := Node("environment"))
        self.words.integer()
        yield self.item()
        plain, hashed = (yield self.item()), (yield self.item())
        for variables in [plain, *(hashed.load() if hashed.kind == "list" else ())]:
            node.attributes |= variables.attributes
        yield self.item()
        return node

    def code(self) -> _Step:
        yield self.item()
        for _ in self.counted(self.words.length()):
            kind = self.words.integer()
            yield self.code() if kind == _BYTECODE else self.call(kind)

    def call(self, kind: int) -> _Step:
        """An expression inside compiled code."""
        while kind in (_PAIR, 6, _FIRST_SHARED, *_ANNOTATED):
            self.counted(1)
            if kind == _FIRST_SHARED:
                _, kind = self.words.integer(), self.words.integer()
            for _ in range(1 + (kind in _ANNOTATED)):
                yield self.item()
            yield self.call(self.words.integer())
            kind = self.words.integer()
        if kind == _SHARED:
            self.words.integer()
        else:
            yield self.item()

    def item(self, flags: int | None = None) -> _Step:
        words = self.words
        flags = words.integer() if flags is None else flags
        if (kind := flags & 255) in _CONSTANTS:
            return _CONSTANT
        if kind == _REFERENCE:
            if not 0 < (place := flags >> 8 or words.integer()) <= len(self.seen):
                raise Damaged("it refers to an object that it does not hold")
            return self.seen[place - 1]
        if kind in _PAIRS:
            return (yield from self.pairs(flags))
        if kind == _ALTREP:
            self.counted(1)
            about, state, attributes = (yield self.item()), (yield self.item()), (yield self.item())
            return expanded(about, state, attributes.attributes)
        if kind == _ENVIRONMENT:
            self.counted(1)
            return (yield from self.environment())
        if kind in _NUMBERS or kind == _TEXT:
            node = self.vector(kind)
        elif kind in _LISTS:
            node = yield from self.entries()
        else:
            node = yield from self.other(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            node.attributes = (yield self.item()).attributes
        return node

    def other(self, kind: int, flags: int) -> _Step:
        """What holds no data, or holds it only in its attributes."""
        words, node = self.words, Node("S4" if kind == _S4 else "other")
        if kind in (_SYMBOL, _POINTER, _WEAK, *_PACKAGES):
            self.counted(1)
            self.seen.append(node)
        if kind in (_SYMBOL, _CHARACTERS):
            name = self.text(words.integer() if kind == _SYMBOL else flags)
            node.load = lambda: name
        elif kind in _PACKAGES:
            words.integer()
            self.vector(_TEXT)
        elif kind == _POINTER:
            yield self.item()
            yield self.item()
        elif kind in _BUILT_IN:
            words.string(words.length())
        elif kind == _BYTECODE:
            words.integer()
            yield self.code()
        elif kind not in (_WEAK, _S4):
            raise ValueError(f"it holds an object of the unknown type {kind}")
        return node


def parse(content: bytes, decoder: Decoder) -> Node:
    """The object of an .rds file. Those of an .RData file are the result's attributes."""
    words = opened(content)
    version, _, _ = (words.integer() for _ in range(3))
    if version > 2:
        decoder.native = words.string(words.length()).decode("latin-1")
    steps, result = [_Parser(words, decoder).item()], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as done:
            steps.pop()
            result = done.value
        if len(steps) > MOST_DEPTH:
            raise _too_much(f"objects that are nested more than {MOST_DEPTH:,} deep")
    assert isinstance(result, Node)
    return result
