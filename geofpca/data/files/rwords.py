"""The integers, numbers and texts of R's serialisation, as bytes or as lines of ASCII."""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .rnodes import Damaged

NA_INTEGER = -(2**31)
# Bytes that are searched at once for the ends of lines.
_AT_ONCE = 2**16


class CutShort(EOFError):
    def __init__(self) -> None:
        super().__init__("it is cut short")


class Binary:
    """The usual form. `order` is that of the bytes in a number, as NumPy writes it."""

    def __init__(self, content: bytes, at: int, order: str) -> None:
        self.content, self.at, self.order = content, at, order
        self._integer = struct.Struct(f"{order}i").unpack_from

    def _advance(self, size: int) -> int:
        start, self.at = self.at, self.at + size
        if self.at > len(self.content):
            raise CutShort
        return start

    def integer(self) -> int:
        return self._integer(self.content, self._advance(4))[0]

    def length(self) -> int:
        if (count := self.integer()) == -1:
            # A long vector's length takes two more integers.
            count = (self.integer() << 32) + self.integer() % 2**32
        if count < 0:
            raise Damaged("a length is negative")
        return count

    def string(self, size: int) -> bytes:
        return self.content[self._advance(size) : self.at]

    def numbers(self, kind: str, count: int) -> Callable[[], Any]:
        """Steps over this many numbers, and gives a way to load them."""
        start = self._advance(count * np.dtype(kind).itemsize)
        return lambda: np.frombuffer(self.content, self.order + kind, count, start).astype(kind)

    def ends(self, count: int) -> Iterator[int]:
        """Steps over this many texts, and gives where each ends."""
        size_at = struct.Struct(f"{self.order}4xi").unpack_from
        content, at = self.content, self.at
        try:
            for _ in range(count):
                (size,) = size_at(content, at)
                at += 8 + size if size > 0 else 8
                yield at
        except struct.error:
            raise CutShort from None
        self._advance(at - self.at)


class Lines(Binary):
    """What `ascii = TRUE` writes: an entry on each line."""

    def __init__(self, content: bytes, at: int) -> None:
        # An editor may have dropped the end of the last line, whose NULL closes every table.
        super().__init__(content + b"\n" * content.endswith(b"\n254"), at, "=")

    def _line(self) -> bytes:
        start, self.at = self.at, self.content.find(b"\n", self.at) + 1
        if not self.at:
            raise CutShort
        return self.content[start : self.at - 1].rstrip(b"\r")

    def _skip(self, count: int) -> None:
        while count > _AT_ONCE and self.at < len(self.content):
            count -= self.content.count(b"\n", self.at, self.at + _AT_ONCE)
            self.at += _AT_ONCE
        for _ in range(count):
            self._line()

    def integer(self) -> int:
        try:
            return int(self._line())
        except ValueError:
            raise Damaged("a line lacks its whole number") from None

    def string(self, size: int) -> bytes:
        return self._line().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")

    def numbers(self, kind: str, count: int) -> Callable[[], Any]:
        start = self.at
        self._skip(count * (1 + (kind == "c16")))
        stop = self.at

        def number(line: bytes) -> float:
            if line == b"NA":
                return NA_INTEGER if kind == "i4" else np.nan
            return float.fromhex(line.decode()) if b"x" in line or kind == "u1" else float(line)

        def load() -> Any:
            numbers = [*map(number, self.content[start:stop].split())]
            return np.array(numbers, kind.replace("c16", "f8")).view(kind)

        return load

    def ends(self, count: int) -> Iterator[int]:
        for _ in range(count):
            self._line()
            self._skip(self.integer() >= 0)
            yield self.at


def opened(content: bytes) -> Binary:
    """The words of an .rds or .RData file, from behind the lines that name its form."""
    lines = content[:16].split(b"\n")[: 3 if content.startswith(b"RD") else 2]
    if len(lines) < 2 + content.startswith(b"RD"):
        raise CutShort if len(content) < 16 else ValueError("it does not start as R's files do")
    form, at = lines[-2].strip(), sum(len(line) + 1 for line in lines[:-1])
    if form not in (b"A", b"B", b"X"):
        raise ValueError("it does not start as R's files do")
    return Lines(content, at) if form == b"A" else Binary(content, at, ">" if form == b"X" else "<")
