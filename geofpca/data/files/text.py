"""Delimited text: its encoding, its delimiter, and its rows as cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from geofpca.errors import DataError, DataWarning, option, quoted, warn
from geofpca.limits import check_rows

from .cells import COMMENT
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
_OPEN = re.compile(r'^[^"]*("[^"]*"[^"]*)*[,;\t|] *"[^"]*$')
_DELIMITERS = (",", ";", "\t", "|", *_SPACED)

Row = tuple[int, list[str]]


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
        line = line.lstrip("\ufeff").rstrip("\x1a")
        # A lone quote in a comment must not swallow the rows below.
        yield line.replace('"', "") if COMMENT.match(line) and _OPEN.search(line) else line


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


def _dialect(content: bytes, encoding: str, request: Request) -> tuple[str, int, list[str]]:
    """The delimiter, how many rows come before the header, and the header."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.delimiter or "", request.delimiter)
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
        if header := request.find_header(rows):
            regular = all(len(row) == len(header[1]) for row in rows[header[0] + 1 :])
            # A title may name the columns too, so a true delimiter goes before spaces. With no
            # header to go by, commas come last, since they may be decimal marks.
            rank = delimiter in _SPACED, not regular, delimiter == ","
            found.append((rank, delimiter, *header))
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


def _has_row_names(rows: list[Row], width: int, subject: int, quotes: bool, wide: bool) -> bool:
    """Whether each row starts with a name of its own that has no header cell, as R writes them."""
    rows = [(number, cells) for number, cells in rows if not COMMENT.match(cells[0])]
    if not rows or any(len(cells) != width + 1 for _, cells in rows):
        return False
    if not any(cells[-1].strip() for _, cells in rows):
        return False
    names = [cells[0] for _, cells in rows]
    # An unquoted decimal comma adds a cell too, but then it is the subjects that differ.
    repeats = len({cells[subject + 1] for _, cells in rows}) < len(rows) == len(set(names))
    return quotes or (repeats and not wide) or names[:2] == ["1", "2"][: len(names)]


def read(path: Path, request: Request) -> pd.DataFrame:
    """The kept columns as text. The attribute `delimiter` says what separated them."""
    content = path.read_bytes()
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - SEARCHED_ROWS)
    encoding, guessed = _encoding(content, request.encoding)
    delimiter, start, header = _dialect(content, encoding, request)
    places, columns, width = request.locate(header), request.kept(header), len(header)
    needed = max(j for j in (*places.subjects, *places.times, *places.values) if isinstance(j, int))

    def body() -> Iterator[Row]:
        return islice(_rows(_lines(content, encoding), delimiter, True), start + 1, None)

    top = list(islice(body(), 10 * SEARCHED_ROWS))
    quotes = bool(top) and next(islice(_lines(content, encoding), top[0][0] - 1, None))[0] == '"'
    row_names = (quotes or delimiter != "," or not request.wide) and _has_row_names(
        top, width, places.subjects[0], quotes, request.wide
    )
    if row_names and not quotes and 0 not in places.used:
        warn(
            f"Each row has one cell more than the header, so the first, such as "
            f"{quoted(top[0][1][0])} in row {top[0][0]}, was taken as R's row name. If it is the "
            "last column that lacks a name, give it one.",
            DataWarning,
        )
    numbers, kept, names = [], [], set()
    for number, cells in body():
        if cells == header or (COMMENT.match(cells[0]) and len(cells) != width + row_names):
            continue
        if row_names:
            if len(cells) != width + 1 or cells[0] in names:
                raise _ragged(number, cells, width, delimiter)
            names.add(cells[0])
            cells = cells[1:]
        if len(cells) != width:
            # Cells may have shifted, unless the row is sure to be left out and so reported.
            harmless = len(cells) <= needed and not (request.wide and delimiter in _SPACED)
            if not harmless and (len(cells) < width or any(map(str.strip, cells[width:]))):
                raise _ragged(number, cells, width, delimiter)
            cells += [""] * (width - len(cells))
        numbers.append(number)
        kept.append(tuple(cells[j] for j in columns))
    table = pd.DataFrame(kept, numbers, [header[j].strip() for j in columns], object)
    used = table.iloc[:, [columns.index(j) for j in places.used]].to_numpy().flat
    if guessed and (odd := next((c for c in used if not c.replace("\xa0", "").isascii()), None)):
        warn(
            f"{path.name} is not UTF-8, and was read as Windows-1252. If {quoted(odd)} is "
            f"misspelt, give its encoding, such as {option('encoding', 'cp1250')}.",
            DataWarning,
        )
    table.attrs["delimiter"] = delimiter
    return table
