"""Delimited text: its delimiter, and its rows as cells."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

import pandas as pd

from geofpca.errors import DataError, DataWarning, option, quoted, warn
from geofpca.limits import MAX_FILE_BYTES, check_cells

from . import bulk, encodings
from .cells import COMMENT, gap_spellings, is_number, marks_shown
from .dates import pass_for_numbers
from .header import SEARCHED_ROWS, Places, Request

# Runs of spaces, and then wider runs only, for cells that have single spaces inside.
_SPACED = {" ": re.compile(r'"[^"]*"|\S+'), "  ": re.compile(r"\S+(?: \S+)*")}
_DELIMITERS = (",", ";", "\t", "|", *_SPACED)

Row = tuple[int, list[str]]
Lines = Callable[[], Iterator[str]]  # from the top, at each call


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
        lines = (line.split(delimiter) for line in cell.splitlines()[1:])
        if any(len(own) >= max(len(cells), 3) and any(map(is_number, own)) for own in lines):
            raise DataError(
                f"A quote in row {number} runs on over the next rows. Close or remove it."
            )


def _dialect(lines: Lines, request: Request) -> tuple[str, int, list[str]]:
    """The delimiter, how many rows come before the header, and the header."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.delimiter or "", request.delimiter)
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise DataError(f"delimiter must be one character, 'tab' or 'space', not {given!r}.")
    if declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', next(lines(), "")):
        given = given or declared[1]
    seen, found = [], []
    for delimiter in [given] if given else _DELIMITERS:
        rows = [cells for _, cells in islice(_rows(lines(), delimiter, False), SEARCHED_ROWS)]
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


def _row_by_row(
    rows: Iterator[Row],
    header: list[str],
    columns: list[int],
    delimiter: str,
    request: Request,
    row_names: bool,
) -> pd.DataFrame:
    """For a file whose lines are uneven, and to say what is wrong with one."""
    places, width = request.locate(header), len(header)
    needed = max(j for j in (*places.subjects, *places.times, *places.values) if isinstance(j, int))
    numbers, kept, names = [], [], set()
    for number, cells in rows:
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
    return pd.DataFrame(kept, numbers, columns, object)


def _kinds(
    top: list[Row], columns: list[int], places: Places, request: Request, delimiter: str
) -> tuple[dict[int, bulk.Kind], str]:
    """What the first rows say that pandas may make of the columns, and their decimal mark."""
    if request.wide or request.words() or (request.where and delimiter != ","):
        return {}, "."
    rows = [cells for _, cells in top if len(cells) > columns[-1] and not COMMENT.match(cells[0])]
    gaps = gap_spellings(request.missing)
    seen = {
        j: pd.Series([c for row in rows if (c := row[j].strip()) not in gaps], dtype=object)
        for j in columns
    }
    measured = {*places.values, *(places.named[name] for name in request.covariates)}
    measured -= {
        *places.subjects,
        *(places.named[n] for n in (*request.categorical, *request.where)),
    }
    (time,) = places.times
    assert isinstance(time, int)
    if not (request.date_format or request.time_labels or pass_for_numbers(seen[time])):
        measured.add(time)
    marks = {j: marks_shown(seen[j]) for j in measured}
    mark = request.decimal or min(set().union(*marks.values()), default=".")
    mark = "." if mark == delimiter else mark
    usable = request.decimal in (None, mark)
    kinds = {}
    for j, texts in seen.items():
        numbers = [*map(is_number, texts)]
        if not any(numbers) or all(re.fullmatch(r"0|-?[1-9]\d*", text) for text in texts):
            kinds[j] = bulk.Kind()
        elif all(numbers) and usable and marks.get(j) == {mark}:
            kinds[j] = bulk.Kind(tuple(gaps), fractions=True)
        elif (
            all(numbers)
            and j not in places.used
            and 2 * texts.nunique() > SEARCHED_ROWS + len(texts)
        ):
            # Such a column is no category, so nothing rests on how it is written.
            kinds[j] = bulk.Kind(("", "NA"), fractions=True)
    return kinds, mark


def read(path: Path, request: Request) -> pd.DataFrame:
    """The kept columns, as text unless they are plain numbers.

    The attribute `delimiter` says what separated them, and `marks` which decimal mark those had.
    """
    with ExitStack() as stack:
        # A note in an unused column may be of any length.
        stack.callback(csv.field_size_limit, csv.field_size_limit(MAX_FILE_BYTES))
        return _read(path, request, stack)


def _read(path: Path, request: Request, stack: ExitStack) -> pd.DataFrame:
    encoding, guessed, count = encodings.detect(path, request.encoding)

    def lines() -> Iterator[str]:
        # An error would keep the file open, and Windows cannot remove an open file.
        return stack.enter_context(closing(encodings.lines(path, encoding)))

    delimiter, start, header = _dialect(lines, request)
    places, columns, width = request.locate(header), request.kept(header), len(header)
    check_cells(count - start - 1, len(places.stems))

    def body() -> Iterator[Row]:
        return islice(_rows(lines(), delimiter, True), start + 1, None)

    top = list(islice(body(), SEARCHED_ROWS * (1 if request.wide else 10)))
    first = top[0][0] if top else 1
    quotes = bool(top) and next(islice(lines(), first - 1, None))[0] == '"'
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
    table, marks = None, set()
    if top and not row_names and delimiter not in _SPACED:
        kinds, mark = _kinds(top, columns, places, request, delimiter)
        table = bulk.Layout(path, encoding, delimiter, width, first).read(columns, kinds, mark)
        if table is not None:
            marks = {mark for j in places.used if table[j].dtype == float}
    if table is None:
        table = _row_by_row(body(), header, columns, delimiter, request, row_names)
    if guessed:
        encodings.report_guess(
            table[places.used], path.name, lambda cell: not cell.replace("\xa0", "").isascii()
        )
    table.columns = [header[j].strip() for j in columns]
    table.attrs = {"delimiter": delimiter, "marks": marks}
    return table
