"""Delimited text: its encoding, its delimiter, and its rows as cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ...errors import DataError, DataWarning, quoted, warn
from ...limits import MAX_FILE_BYTES, check_bytes, check_rows
from .cells import option
from .header import SEARCHED_ROWS, Request

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Runs of spaces, and then wider runs only, for cells that have single spaces inside.
_SPACED = {" ": re.compile(r'"[^"]*"|\S+'), "  ": re.compile(r"\S+(?: \S+)*")}
_COMMENT = re.compile(r"#(?!\w*\d)")
_DELIMITERS = (",", ";", "\t", "|", *_SPACED)

Row = tuple[int, list[str]]


def _content(path: Path) -> bytes:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                content = file.read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{path.name} is a damaged gzip file: {error}.") from None
        check_bytes(len(content), f"{path.name}, unpacked,")
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - SEARCHED_ROWS)
    return content


def _encoding(content: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
    known = given or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2], content[1:2000:2]
    if not known and 2 * max(even.count(0), odd.count(0)) > len(even):
        known = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    for name in [known] if known else ["utf-8", "cp1252"]:
        try:
            if "\0" in content.decode(name):
                raise DataError("The file is not text, nor any other kind that geofpca reads.")
            return name, name == "cp1252" and not known
        except LookupError:
            raise DataError(f"encoding is {quoted(name)}, which is no known encoding.") from None
        except UnicodeError as error:
            row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    raise DataError(
        f"Row {row} is not valid text in {known or 'UTF-8 or Windows-1252'}. Give the file's "
        f"encoding, such as {option('encoding', 'cp1250')}."
    )


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    for line in io.TextIOWrapper(io.BytesIO(content), encoding, newline=""):
        # Joined files keep their byte-order marks, and old programs end a file with Ctrl-Z.
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _rows(lines: Iterator[str], delimiter: str, strict: bool) -> Iterator[Row]:
    """The rows that are not blank, each with the number of its first line."""
    if pattern := _SPACED.get(delimiter):
        for number, line in enumerate(lines, 1):
            if cells := [cell.strip('"') for cell in pattern.findall(line)]:
                yield number, cells
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > number and strict:
                _check_quotes(cells, number, delimiter)
            if any(map(str.strip, cells)):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Row {number} cannot be read ({error}). Is a quote left open?"
            ) from None


def _check_quotes(cells: list[str], number: int, delimiter: str) -> None:
    """A cell may span lines, but one that holds what look like whole rows has swallowed them."""
    for cell in cells:
        if any(line.count(delimiter) >= max(len(cells) - 1, 2) for line in cell.splitlines()[1:]):
            raise DataError(
                f"A quote in row {number} runs on over the next rows. Close or remove it."
            )


def _dialect(content: bytes, encoding: str, request: Request, given: str | None) -> tuple[str, int]:
    """The delimiter, and how many rows come before the header."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise DataError(f"delimiter must be one character, 'tab' or 'space', not {given!r}.")
    if declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', next(_lines(content, encoding), "")):
        given = given or declared[1]
    seen, found = [], []
    for delimiter in [given] if given else _DELIMITERS:
        rows = [
            cells
            for _, cells in islice(
                _rows(_lines(content, encoding), delimiter, False), SEARCHED_ROWS
            )
        ]
        seen += rows
        if (start := request.header_row(rows)) is not None:
            regular = all(len(row) == len(rows[start]) for row in rows[start:])
            # A title may name the columns too, so a true delimiter goes before spaces.
            found.append(((delimiter in _SPACED, not regular), delimiter, start))
    if not found:
        raise request.failure(seen)
    return min(found, key=lambda entry: entry[0])[1:]


def _ragged(number: int, cells: list[str], width: int, delimiter: str) -> DataError:
    remedy = (
        "Mark empty cells with NA"
        if delimiter in _SPACED
        else "Quote any cell that holds the delimiter"
    )
    return DataError(
        f"Row {number} has {len(cells)} cells, but the header has {width}. {remedy}, or give the "
        f"right one, such as {option('delimiter', ';')}."
    )


def read_table(
    path: Path, request: Request, delimiter: str | None, encoding: str | None
) -> tuple[pd.DataFrame, str]:
    """The wanted columns as text, indexed by row number, and the delimiter."""
    content = _content(path)
    encoding, guessed = _encoding(content, encoding)
    delimiter, start = _dialect(content, encoding, request, delimiter)
    rows = islice(_rows(_lines(content, encoding), delimiter, True), start, None)
    _, header = next(rows)
    places, width = request.locate(header, report=True), len(header)
    used = places.used
    needed = max(
        j for j in (places.described[0], *places.times, *places.values) if isinstance(j, int)
    )

    numbers: list[int] = []
    kept, row_names, last_name = [], None, 0
    for number, cells in rows:
        if row_names is None:
            # R writes row names with no header cell above them.
            row_names = (
                delimiter != "," and len(cells) == width + 1 and cells[0] == "1" and bool(cells[-1])
            )
        if row_names:
            if len(cells) != width + 1 or not cells[0].isdecimal() or int(cells[0]) <= last_name:
                raise _ragged(number, cells, width, delimiter)
            last_name, cells = int(cells[0]), cells[1:]
        if cells == header or (_COMMENT.match(cells[0]) and len(cells) != width):
            continue
        if len(cells) != width:
            # Cells may have shifted, unless the row is sure to be left out and so reported.
            harmless = len(cells) <= needed and not (request.wide and delimiter in _SPACED)
            if not harmless and (len(cells) < width or any(map(str.strip, cells[width:]))):
                raise _ragged(number, cells, width, delimiter)
            cells += [""] * (width - len(cells))
        numbers.append(number)
        kept.append(tuple(cells[j] for j in used))
    if guessed and (
        odd := next((c for row in kept for c in row if not c.replace("\xa0", "").isascii()), None)
    ):
        warn(
            f"{path.name} is not UTF-8, and was read as Windows-1252. If {quoted(odd)} is "
            f"misspelt, give its encoding, such as {option('encoding', 'cp1250')}.",
            DataWarning,
        )
    return pd.DataFrame(kept, numbers, [header[j].strip() for j in used], object), delimiter
