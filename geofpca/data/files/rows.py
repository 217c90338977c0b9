"""Rows under the header that are not visits: comments, units, repeated headers and totals."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.visit_names import names_a_visit
from geofpca.errors import listing, quoted

from .cells import COMMENT, is_gap, is_number, to_text
from .header import Places, plain

_TOTAL = re.compile(
    r"(\w+ |sub-?)?(totals?|mean|average|avg|median)( ?[(±].*)?|sum|overall|summary|variance"
    r"|mittelwert|summe|gesamt|moyenne|promedio"
)
# These could be a person's name or initials.
_STATISTIC = re.compile(
    r"all|n|count|s\.?d\.?|sem?|cv ?%?|var|iqr|m(in|ax)(imum)?"
    r"|std|st(d|andard)?\.? ?(dev|err)[\w.]*"
)


def _where(column: pd.Series, test: Any) -> Any:
    """Which cells are text that passes the test."""
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    passing = [cell for cell in column.unique() if isinstance(cell, str) and test(cell.strip())]
    return column.isin(passing).to_numpy(bool) if passing else np.zeros(len(column), bool)


def _headers(table: pd.DataFrame, places: Places) -> Any:
    def repeats(j: int) -> Any:
        name = plain(table.columns[j])
        return _where(table.iloc[:, j], lambda cell: plain(cell) == name)

    if table.iloc[:, places.values[0]].dtype.kind != "O":
        return np.zeros(len(table), bool)
    found = repeats(places.subjects[0])
    if found.any():
        name = plain(table.columns[places.values[0]])
        found = found.copy()
        found[found] = [plain(to_text(c)) == name for c in table.iloc[found, places.values[0]]]
    return found


def _comments(table: pd.DataFrame, places: Places) -> Any:
    first = table.iloc[:, 0]
    if isinstance(first.dtype, pd.StringDtype) and not first.str.contains("#", regex=False).any():
        return np.zeros(len(table), bool)
    marked = _where(first, COMMENT.match)
    if not marked.any():
        return marked
    measured = marked.copy()
    measured[marked] = table.iloc[marked, places.values].map(is_number).any(axis=1)
    if 2 * measured.sum() > len(table) or 0 not in places.used:
        # They are labels such as #A, or notes on true visits.
        return marked & ~measured
    if measured.any():
        text = "Passed over {rows} with a value behind a #, as comments. To use them, remove the #."
        report([Doubt.at(table, measured, text)])
    return marked


def _units(table: pd.DataFrame, places: Places) -> Any:
    """A first row that goes on with the header, in words."""
    found = np.zeros(len(table), bool)
    if len(table) < 2:
        return found
    times = [table.iat[0, j] for j in places.times if isinstance(j, int)]
    values = [cell for j in places.values if not is_gap(cell := table.iat[0, j])]
    label, below = (table.iat[k, places.subjects[-1]] for k in (0, 1))
    words = all(
        isinstance(cell, str) and not is_number(cell) and not re.match(r"\s*[<>≤≥]", cell)
        for cell in values
    )
    timeless = all(
        isinstance(cell, str)
        and not re.search(r"\d", cell)
        and (is_gap(label) or not names_a_visit(cell) or cell.lower().startswith("visit"))
        for cell in times
    )
    if values and words and timeless and label != below and not re.search(r"\d", to_text(label)):
        found[0] = True
        text = (
            f"Passed over {{rows}} under the header, which holds {listing([*times, *values], 3)}. "
            "It looks like units or descriptions. Delete it, or start it with #."
        )
        report([Doubt.at(table, found, text)])
    return found


def _summaries(table: pd.DataFrame, places: Places) -> Any:
    """Totals and statistics below the subjects. Only a wide table has them in between too."""
    labels = table.iloc[:, places.subjects[0]]
    last = [
        to_text(c).lower().rstrip(":") for j in (0, places.subjects[0]) for c in table.iloc[-1:, j]
    ]
    if not places.stems and not any(_TOTAL.fullmatch(c) or _STATISTIC.fullmatch(c) for c in last):
        return np.zeros(len(table), bool)
    if len(places.subjects) == 1 and labels.dtype.kind == "O":
        # The word may stand in the first column, with the subject's left empty.
        labels = labels.astype(object).where(
            ~_where(labels, is_gap), table.iloc[:, 0].astype(object)
        )
    total, statistic = (
        _where(labels, lambda cell, words=words: words.fullmatch(cell.lower().rstrip(":")))
        for words in (_TOTAL, _STATISTIC)
    )
    if not (found := total | statistic).any() or found.all():
        return np.zeros(len(table), bool)
    footer = np.logical_and.accumulate(found[::-1])[::-1]
    numbered = not _where(labels[~found], lambda cell: not re.search(r"\d", cell)).any()
    if not places.stems:
        found = footer
    elif not numbered:
        found = total | footer
    if not numbered and not (found & total).any():
        return np.zeros(len(table), bool)
    if found.any():
        text = (
            f"Left out {{rows}} labelled {listing(labels[found].unique(), 4)}, as summaries of the "
            f"others. Delete them or, if {quoted(labels[found].iloc[0])} is a subject, rename it."
        )
        report([Doubt.at(table, found, text)])
    return found


def _strays(table: pd.DataFrame, places: Places) -> Iterator[Doubt]:
    """A last row of a wide table whose label alone has no number may be a summary too."""
    labels = table.iloc[:, places.subjects[-1]]
    if not places.stems:
        return
    words = _where(labels, lambda cell: not is_gap(cell) and not re.search(r"\d", cell))
    if 0 < 2 * words.sum() < len(words) and words[-words.sum() :].all():
        text = (
            f"The wide table ends in {{rows}} labelled {listing(labels[words], 4)}, unlike its "
            "numbered subjects. They were kept. If they are summaries, delete them."
        )
        yield Doubt.at(table, words, text)


def visits_only(table: pd.DataFrame, places: Places) -> pd.DataFrame:
    for finder in (_headers, _comments, _units, _summaries):
        if (found := finder(table, places)).any():
            table = table[~found]
    report(_strays(table, places))
    return table
