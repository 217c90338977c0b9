"""Delimited text in bulk, through pandas' parser, for files in which each line is one full row.

pandas pads short rows, and cannot say how a number was written. So the lines are counted first, and
a column is taken as numbers only where its text could tell nothing more.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib import NumpyVersion

from geofpca.core import Indices

from .cells import COMMENT

_CHUNK = 2**19
_NEWLINE, _RETURN, _QUOTE = b'\n\r"'
# Before 3.1, pandas rounds the last digit of a number unless it is asked not to.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if NumpyVersion(pd.__version__) < "3.1.0" else {}
)
# In these a byte below 128 is always that character.
_BYTEWISE = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+|mac-roman")


class Kind(NamedTuple):
    """What pandas may make of a column. It may always make text, or lossless whole numbers."""

    gaps: tuple[str, ...] = ()  # the ways to write a missing number
    fractions: bool = False  # whether it may make any finite numbers

    def holds(self, column: pd.Series, length: int) -> bool:
        """Whether the parsed column says all that its `length` bytes did."""
        if column.dtype == np.float64:
            return self.fractions and not np.isinf(column.to_numpy()).any()
        if column.dtype != np.int64:
            return not self.gaps and pd.api.types.infer_dtype(column, skipna=False) == "string"
        numbers = column.to_numpy()
        most, negative = max(int(numbers.max()), -int(numbers.min())), np.count_nonzero(numbers < 0)
        sizes = np.abs(numbers) if negative else numbers
        digits = sum(np.count_nonzero(sizes >= 10**k) for k in range(1, len(str(most))))
        # 007 is longer than 7.
        return self.fractions or (len(numbers) + negative + digits == length and most < 10**18)


class _Lines(NamedTuple):
    size: int
    passed: Indices  # blank lines and comments
    lengths: Indices  # the bytes of each column, in all the other lines
    spaced: bool  # whether there is any space


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Of whole lines."""
    while chunk := file.read(_CHUNK) + file.readline():
        yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


@dataclass(frozen=True)
class Layout:
    path: Path
    encoding: str
    delimiter: str
    width: int
    first: int  # the number of the first line below the header

    def _body(self) -> IO[bytes]:
        file = self.path.open("rb")
        top = b"".join(file.readline() for _ in range(self.first - 1))
        # A lone return ends a line too, and would have thrown the count out.
        file.seek(0, 2 if top.count(b"\r") > top.count(b"\r\n") else 1)
        return file

    def _starts_plainly(self) -> bool:
        with self.path.open("rb") as file:
            return (top := self._scan(file.readline())) is not None and not len(top.passed)

    def _edges(self, chunk: bytes, raw: Any) -> Indices | None:
        """Where cells end, or None if a quote is not around a cell of one line."""
        edges = np.flatnonzero((raw == ord(self.delimiter)) | (raw == _NEWLINE))
        if _QUOTE not in chunk:
            return edges
        quotes = np.flatnonzero(raw == _QUOTE)
        inside, before = np.searchsorted(quotes, edges) % 2 == 1, raw[quotes[::2] - 1]
        opening = (before == ord(self.delimiter)) | (before == _NEWLINE) | (before == _QUOTE)
        return edges[~inside] if opening.all() and _NEWLINE not in raw[edges[inside]] else None

    def _scan(self, chunk: bytes) -> _Lines | None:
        raw = np.frombuffer(chunk, np.uint8)
        if b"\x1a" in chunk or (edges := self._edges(chunk, raw)) is None:
            return None
        last = np.flatnonzero(raw[edges] == _NEWLINE)
        ends, counts = edges[last], np.diff(last, prepend=-1)
        starts, returns = np.append(0, ends[:-1] + 1), np.zeros(len(ends), bool)
        if _RETURN in chunk:
            returns = raw[ends - 1] == _RETURN
            if np.count_nonzero(raw == _RETURN) > returns.sum():
                return None
        filler, blank = f'{self.delimiter} \t"\r'.encode(), np.zeros(256, bool)
        blank[list(filler)] = True
        full, passed, first = counts == self.width, np.zeros(len(ends), bool), raw[starts]
        # Only a line that starts and ends with no content can be blank.
        empty = blank[first]
        empty[empty] = blank[raw[ends[empty] - 1 - returns[empty]]]
        for k in np.flatnonzero(~full | empty).tolist():
            line = chunk[starts[k] : ends[k]]
            comment = not full[k] and _QUOTE not in line and COMMENT.match(line.decode("latin-1"))
            passed[k] = bool(comment) or not line.strip(filler)
        # The last is how a byte-order mark begins.
        if not (full | passed).all() or 0xEF in first:
            return None
        if passed.any():
            edges, starts, returns = (
                edges[np.repeat(~passed, counts)],
                starts[~passed],
                returns[~passed],
            )
        sums = np.einsum("ij->j", edges.reshape(-1, self.width))
        sums[-1] -= returns.sum()
        lengths = np.diff(sums, prepend=starts.sum() - len(starts)) - len(starts)
        return _Lines(len(ends), np.flatnonzero(passed), lengths, b" " in chunk)

    def _lines(self) -> _Lines | None:
        count, passed, lengths = 0, [np.empty(0, np.intp)], np.zeros(self.width, np.intp)
        spaced = False
        with self._body() as file:
            for chunk in _chunks(file):
                if (own := self._scan(chunk)) is None:
                    return None
                passed.append(count + own.passed)
                count, lengths = count + own.size, lengths + own.lengths
                spaced |= own.spaced
        return _Lines(count, np.concatenate(passed), lengths, spaced)

    def _parse(
        self, lines: _Lines, columns: list[int], kinds: Mapping[int, Kind], mark: str
    ) -> pd.DataFrame:
        """The columns that have no kind come as Python's strings, which is slower."""
        gaps = {j: kind.gaps for j, kind in kinds.items() if kind.gaps}
        with self._body() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            # pandas is fastest given a path, with neither rows nor spaces to skip.
            plain = self.first == 2 and not len(lines.passed) and self._starts_plainly()
            return pd.read_csv(
                self.path if plain else file,
                sep=self.delimiter,
                header=0 if plain else None,
                names=range(self.width),
                usecols=columns if len(columns) < self.width else None,
                skiprows=lines.passed if len(lines.passed) else None,
                skipinitialspace=lines.spaced,
                encoding=self.encoding,
                compression=None,
                dtype={j: object for j in columns if j not in kinds} or None if kinds else object,
                na_filter=bool(gaps),
                keep_default_na=False,
                na_values=gaps or None,
                decimal=mark,
                **_EXACT,
            )

    def read(self, columns: list[int], kinds: Mapping[int, Kind], mark: str) -> pd.DataFrame | None:
        """These columns by line number, as text or as numbers. None if the lines are uneven."""
        if not (_BYTEWISE.fullmatch(self.encoding) and self.delimiter.isascii() and self.width > 1):
            return None
        if (lines := self._lines()) is None or lines.size == len(lines.passed):
            return None
        table = self._parse(lines, columns, kinds, mark)
        if doubtful := [j for j, own in kinds.items() if not own.holds(table[j], lines.lengths[j])]:
            table[doubtful] = self._parse(lines, doubtful, {}, mark)
        rows = pd.RangeIndex(self.first, self.first + lines.size)
        table.index = rows.delete(lines.passed) if len(lines.passed) else rows
        return table
