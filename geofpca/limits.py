"""Sizes past which work is refused at once, rather than left to run out of memory."""

import math
from typing import Any

from .errors import DataError, option

MAX_FILE_BYTES = 2**30
MAX_ROWS = 25_000_000
MAX_COLUMNS = 20_000
# A subject's sums grow with the square of this number.
MAX_OUTCOMES = 20
MAX_BASIS = 200
# Enough for the sites of nearly any trial.
MAX_CATEGORIES = 500
# The Hessian has the square of this many entries.
MAX_PARAMETERS = 4_000
# With the mean's and the effects' coefficients. A fit of this size takes 2 to 3 GiB.
MAX_COEFFICIENTS = 5_000
MAX_RESULT = 200_000_000


def check_result(what: str, *shape: int) -> None:
    if math.prod(shape) > MAX_RESULT:
        raise DataError(
            f"{what} would hold {' × '.join(f'{size:,}' for size in shape)} numbers, above the "
            f"limit of {MAX_RESULT:,}. Ask for fewer times or subjects at once."
        )


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise DataError(
            f"The data have more than {MAX_ROWS:,} rows, the limit for data in memory. Use "
            "geofpca.DistributedData."
        )


def check_outcomes(count: int, some: dict[Any, Any] | None = None) -> None:
    """`some` is a condition that keeps a few, if a column names them."""
    if count > MAX_OUTCOMES:
        remedy = f"Choose some, as in {option('where', some)}" if some else "Name fewer columns"
        raise DataError(
            f"There are {count:,} outcomes, above the limit of {MAX_OUTCOMES}. {remedy}."
        )


def check_cells(rows: int, visits: int) -> None:
    """Of a wide table, which has a column for each of its `visits`."""
    if visits > 1 and rows * visits > MAX_ROWS:
        raise DataError(
            f"The wide table has {rows:,} × {visits:,} cells, above the limit of {MAX_ROWS:,}. "
            "Export it with one row for each visit, which leaves out the empty cells."
        )


def check_bytes(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"{name} is larger than {MAX_FILE_BYTES / 2**30:g} GiB, the limit for one file. Keep "
            "only the columns you need, or use geofpca.DistributedData."
        )
