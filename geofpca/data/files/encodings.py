"""A text file's encoding, and its lines."""

import codecs
import re
from collections.abc import Generator
from pathlib import Path

import numpy as np

from geofpca.errors import DataError, option, quoted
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
        try:
            "\n".encode(name)
        except LookupError:
            raise DataError(f"encoding is {quoted(name)}, which is no known encoding.") from None
        valid, row = _decoded(path, name)
        if valid:
            return codecs.lookup(name).name, name == "cp1252" and not known, row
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
