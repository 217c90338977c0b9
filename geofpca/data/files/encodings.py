"""The encoding of a file's text, and a text file's lines."""

import codecs
import re
from collections.abc import Callable, Generator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from geofpca.errors import DataError, DataWarning, option, quoted, warn
from geofpca.limits import check_rows

from .cells import COMMENT
from .header import SEARCHED_ROWS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OPEN = re.compile(r'^[^"]*("[^"]*"[^"]*)*[,;\t|] *"[^"]*$')

# Windows-1252 has letters where Latin-1 has control codes, but for five.
_WINDOWS = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(0x80, 0xA0)}


def standard_name(encoding: str) -> str:
    try:
        "\n".encode(encoding)
    except LookupError:
        raise DataError(f"encoding is {quoted(encoding)}, which is no known encoding.") from None
    return codecs.lookup(encoding).name


def report_guess(
    table: pd.DataFrame, name: str, doubtful: Callable[[str], bool], tried: str = "UTF-8"
) -> None:
    """Warns if one of the table's texts rests on the guess of Windows-1252."""
    texts = (c for _, own in table.items() if own.dtype.kind == "O" for c in own.unique())
    if odd := next((c for c in texts if isinstance(c, str) and doubtful(c)), None):
        warn(
            f"{name} is not {tried}, and was read as Windows-1252. If {quoted(odd)} is "
            f"misspelt, give its encoding, such as {option('encoding', 'cp1250')}.",
            DataWarning,
        )


class Decoder:
    """For R's texts, each of which may be marked with an encoding of its own."""

    def __init__(self, given: str | None) -> None:
        self.given = given and standard_name(given)
        self.native: str | None = None  # that of the computer that saved the file
        self.guessed: set[str] = set()

    def decode(self, stored: bytes, mark: str | None) -> str:
        if stored.isascii():
            return stored.decode()
        # Text is often marked as UTF-8 without being so.
        for name in filter(None, (mark, self.given, self.native, "utf-8")):
            with suppress(LookupError, UnicodeError):
                text = stored.decode(name)
                # R reads latin1 as Windows-1252.
                return text.translate(_WINDOWS) if standard_name(name) == "iso8859-1" else text
        self.guessed.add(text := stored.decode("latin-1").translate(_WINDOWS))
        return text


def _decoded(path: Path, encoding: str) -> tuple[bool, int]:
    """Whether all of it decodes, and the last row or else the first bad one."""
    decoder, ends = codecs.getincrementaldecoder(encoding)(), np.zeros(2, int)
    with path.open("rb") as file:
        while True:
            chunk = file.read(2**18)
            try:
                if "\0" in decoder.decode(chunk, final=not chunk):
                    raise DataError("The file is not text, nor any other kind that geofpca reads.")
            except UnicodeError as error:
                return False, int(ends[0]) + chunk.count(b"\n", 0, getattr(error, "start", 0)) + 1
            if not chunk:
                return True, int(ends.max())
            ends += [np.count_nonzero(np.frombuffer(chunk, np.uint8) == end) for end in b"\n\r"]
            check_rows(ends.max() - SEARCHED_ROWS)


def detect(path: Path, given: str | None) -> tuple[str, bool, int]:
    """The encoding, whether it is only a guess, and the number of lines."""
    with path.open("rb") as file:
        start = file.read(2000)
    known = given or next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[::2], start[1::2]
    if not known and 2 * max(even.count(0), odd.count(0)) > len(even):
        known = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    for name in [known] if known else ["utf-8", "cp1252"]:
        valid, row = _decoded(path, name := standard_name(name))
        if valid:
            return name, name == "cp1252" and not known, row
    raise DataError(
        f"Row {row} is not valid text in {known or 'UTF-8 or Windows-1252'}. Give the file's "
        f"encoding, such as {option('encoding', 'cp1250')}."
    )


def lines(path: Path, encoding: str) -> Generator[str, None, None]:
    with path.open(encoding=encoding, newline="") as file:
        for line in file:
            # Joined files keep their byte-order marks, and old programs end a file with Ctrl-Z.
            line = line.lstrip("\ufeff").rstrip("\x1a")
            # A lone quote in a comment must not swallow the rows below.
            yield line.replace('"', "") if COMMENT.match(line) and _OPEN.search(line) else line
