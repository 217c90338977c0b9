"""R's serialisation, as a tree in which vectors stay bytes until they are asked for.

A workspace may hold anything beside its table, so every kind of object can be stepped over.
"""

import codecs
import struct
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

# R's own numbers for its types.
_SYMBOL, _ENVIRONMENT, _CHARACTERS, _TEXT = 1, 4, 9, 16
_BYTECODE, _POINTER, _WEAK, _S4 = 21, 22, 23, 25
_COMPACT, _FIRST_SHARED, _SHARED, _NULL, _REFERENCE = 238, 244, 243, 254, 255
_PAIRS, _BUILT_IN, _LISTS, _ANNOTATED = (2, 3, 5, 6, 17), (7, 8), (19, 20), (239, 240)
_PACKAGES, _CONSTANTS = (247, 248, 249), (241, 242, 250, 251, 252, 253, _NULL)
_LOGICAL, _NUMBERS = 10, {10: "i4", 13: "i4", 14: "f8", 15: "c16", 24: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_NA = -(2**31)

# A step yields the steps whose results it needs, so that depth costs no recursion.
_Step = Generator[Any, Any, Any]


@dataclass
class Node:
    """`load` gives a masked array, or a list of nodes, or None for what is no vector."""

    load: Callable[[], Any] = lambda: None
    attributes: dict[str, "Node"] = field(default_factory=dict)
    is_list: bool = False

    def __getitem__(self, name: str) -> list[Any]:
        """An attribute's entries, with None for NA."""
        entries = self.attributes[name].load() if name in self.attributes else None
        return entries.tolist() if isinstance(entries, np.ndarray) else []


def _texts(entries: list[str | None]) -> Any:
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


def _expanded(kind: str, state: Node) -> Any:
    """A vector that R keeps in a short form, such as 1:n."""
    if kind in ("compact_intseq", "compact_realseq"):
        count, start, step = state.load()
        numbers = start + step * np.arange(int(count))
        return np.ma.array(numbers, dtype="i4" if kind == "compact_intseq" else "f8")
    if kind == "deferred_string":
        numbers, (penalty,) = (own.load().tolist() for own in state.load())
        return _texts([*map(cache(partial(_as_character, penalty=penalty)), numbers)])
    return state.load()[0].load() if kind.startswith("wrap_") else None


class _Stream:
    def __init__(self, content: bytes, order: str) -> None:
        self.content: Any = content
        self.order, self.at, self.encoding = order, 0, "utf-8"
        self.seen: list[Node] = []

    def advance(self, size: int) -> int:
        start, self.at = self.at, self.at + size
        if not start <= self.at <= len(self.content):
            raise EOFError("it is cut short")
        return start

    def integer(self) -> int:
        return struct.unpack_from(f"{self.order}i", self.content, self.advance(4))[0]

    def string(self, size: int) -> bytes:
        return self.content[self.advance(size) : self.at]

    def numbers(self, kind: str, count: int) -> Callable[[], Any]:
        start = self.advance(count * np.dtype(kind).itemsize)
        return lambda: np.frombuffer(self.content, self.order + kind, count, start).astype(kind)

    def edges(self, count: int) -> list[int]:
        """Steps over this many texts, and gives where each starts and the last ends."""
        size_at = struct.Struct(f"{self.order}4xi").unpack_from
        edges, content, at = [self.at], self.content, self.at
        for _ in range(count):
            (size,) = size_at(content, at)
            at += 8 + size if size > 0 else 8
            edges.append(at)
        self.advance(at - self.at)
        return edges

    def text(self, flags: int) -> str | None:
        if (size := self.integer()) < 0:
            return None
        encoding = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN else self.encoding
        return self.string(size).decode(encoding, "backslashreplace")

    def texts(self, start: int, count: int) -> Any:
        self.at = start
        edges = self.edges(count)
        # Most texts repeat, and are decoded once.
        stored = [self.content[start:stop] for start, stop in pairwise(edges)]
        known = {}
        for entry, at in dict(zip(stored, edges, strict=False)).items():
            self.at = at
            known[entry] = self.text(self.integer())
        return _texts([*map(known.get, stored)])

    def pairs(self, flags: int) -> _Step:
        """A linked list. Its tagged entries are its attributes too."""
        entries: list[Node] = []
        node = Node(lambda: entries)
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()).load() if flags & _HAS_TAG else None
            entries.append((yield self.item()))
            if isinstance(tag, str):
                node.attributes[tag] = entries[-1]
            flags = self.integer()
        # R ends most lists with NULL, but a pair may have its second entry there.
        entries += [] if flags & 255 == _NULL else [(yield self.item(flags))]
        return node

    def code(self) -> _Step:
        yield self.item()
        for _ in range(self.integer()):
            kind = self.integer()
            yield self.code() if kind == _BYTECODE else self.call(kind)

    def call(self, kind: int) -> _Step:
        """An expression inside compiled code."""
        if kind == _SHARED:
            self.integer()
        elif kind in (2, 6, _FIRST_SHARED, *_ANNOTATED):
            if kind == _FIRST_SHARED:
                _, kind = self.integer(), self.integer()
            for _ in range(1 + (kind in _ANNOTATED)):
                yield self.item()
            for _ in range(2):
                yield self.call(self.integer())
        else:
            yield self.item()

    def item(self, flags: int | None = None) -> _Step:
        flags = self.integer() if flags is None else flags
        kind, node = flags & 255, Node()
        if kind in _CONSTANTS:
            return node
        if kind == _REFERENCE:
            return self.seen[(flags >> 8 or self.integer()) - 1]
        if kind in _PAIRS:
            return (yield self.pairs(flags))
        if kind == _COMPACT:
            about, state, attributes = (yield self.item()), (yield self.item()), (yield self.item())
            form = about.load()[0].load()
            return Node(partial(_expanded, form, state), attributes.attributes, form == "wrap_list")
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, *_PACKAGES):
            self.seen.append(node)
        if kind in (_SYMBOL, _CHARACTERS):
            name = self.text(self.integer() if kind == _SYMBOL else flags)
            node.load = lambda: name
        elif kind in _NUMBERS:
            node.load = partial(_masked, self.numbers(_NUMBERS[kind], self.integer()), kind)
        elif kind == _TEXT or kind in _PACKAGES:
            if kind != _TEXT:
                self.integer()
            count = self.integer()
            node.load = partial(self.texts, self.at, count) if kind == _TEXT else node.load
            self.edges(count)
        elif kind in _LISTS:
            entries = []
            for _ in range(self.integer()):
                entries.append((yield self.item()))
            node.load, node.is_list = lambda: entries, True
        elif kind in (_ENVIRONMENT, _POINTER):
            if kind == _ENVIRONMENT:
                self.integer()
            for _ in range(4 if kind == _ENVIRONMENT else 2):
                yield self.item()
        elif kind in _BUILT_IN:
            self.string(self.integer())
        elif kind == _BYTECODE:
            self.integer()
            yield self.code()
        elif kind not in (_WEAK, _S4):
            raise ValueError(f"it holds an object of the unknown type {kind}")
        if flags & _HAS_ATTRIBUTES:
            node.attributes = (yield self.item()).attributes
        return node


def _masked(load: Callable[[], Any], kind: int) -> Any:
    numbers = load()
    gaps = numbers == _NA if numbers.dtype.kind == "i" else False
    return np.ma.array(numbers != 0 if kind == _LOGICAL else numbers, mask=gaps)


class _Lines(_Stream):
    """What `ascii = TRUE` writes: an entry on each line."""

    def __init__(self, content: bytes) -> None:
        super().__init__(b"", "")
        self.content = tuple(content.splitlines())

    def integer(self) -> int:
        return int(self.content[self.advance(1)])

    def string(self, size: int) -> bytes:
        line = self.content[self.advance(1)].replace(b"\\?", b"?")
        return line.decode("unicode_escape").encode("latin-1")

    def numbers(self, kind: str, count: int) -> Callable[[], Any]:
        lines = self.content[self.advance(count * (1 + (kind == "c16"))) : self.at]

        def number(line: bytes) -> float:
            if line == b"NA":
                return _NA if kind == "i4" else np.nan
            return float.fromhex(line.decode()) if b"x" in line or kind == "u1" else float(line)

        return lambda: np.array([*map(number, lines)], kind.replace("c16", "f8")).view(kind)

    def edges(self, count: int) -> list[int]:
        edges = [self.at]
        for _ in range(count):
            self.advance(1)
            self.advance(self.integer() >= 0)
            edges.append(self.at)
        return edges


def parse(content: bytes) -> Node:
    """The object of an .rds file. Those of an .RData file are the result's attributes."""
    if content.startswith(b"RD"):
        content = content.partition(b"\n")[2]
    form, _, content = content.partition(b"\n")
    if form.strip() not in (b"A", b"B", b"X"):
        raise ValueError("it does not start as R's files do")
    stream = _Lines(content) if b"A" in form else _Stream(content, ">" if form == b"X" else "<")
    version, _, _ = (stream.integer() for _ in range(3))
    if version > 2:
        try:
            native = codecs.lookup(stream.string(stream.integer()).decode()).name
        except LookupError:
            native = "ascii"
        stream.encoding = "utf-8" if native == "ascii" else native
    steps, result = [stream.item()], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as done:
            steps.pop()
            result = done.value
    assert isinstance(result, Node)
    return result
