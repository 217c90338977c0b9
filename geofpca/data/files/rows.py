"""Rows under the header that are not visits: comments, units, repeated headers and totals."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.tables.columns import by_distinct
from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.packing import may_hold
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
_SUM = re.compile(r"(\w+ )?totals?|sum|summe|gesamt|overall")
_TYPE = re.compile(
    r"[<(\[]?(numeric(al)?|categor(y|ical)|continuous|discrete|nominal|ordinal|number|num|real"
    r"|(big|small|u)?int(eger)?|float|double|dbl|decimal|[iuf](?=(8|16|32|64)$)|str(ing)?|text|object"
    r"|(var)?char(acter)?|chr|factor|fct|bool(ean)?|logical|lgl|date(time)?|dttm|timestamp)"
    r"\d*([(\[].*[)\]])?[>)\]]?"
)
_STATISTICS = ("sum", "mean", "median", "var", "std", "sem", "min", "max", "count")
# A summary may have been worked out before the values above it were rounded.
_SLACK = 0.002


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
    if not may_hold(first, "#"):
        return np.zeros(len(table), bool)
    marked = _where(first, COMMENT.match)
    if not marked.any():
        return marked
    measured = marked.copy()
    measured[marked] = table.iloc[marked, places.values].map(is_number).any(axis=1)
    if 0 not in places.used:
        # A visit's value may be missing or a word, but its time starts with a digit.
        timed = table.iloc[marked, [j for j in places.times if isinstance(j, int)]]
        measured[marked] |= (
            timed.map(lambda cell: to_text(cell)[:1].isdigit()).any(axis=1).to_numpy(bool)
        )
    if 2 * measured.sum() > len(table) or 0 not in places.used:
        # They are labels such as #A, or notes on true visits.
        return marked & ~measured
    if measured.any():
        text = "Passed over {rows} with a value behind a #, as comments. To use them, remove the #."
        report([Doubt.at(table, measured, text)])
    return marked


def _types(table: pd.DataFrame, places: Places) -> Any:
    """A row under the header, or under its units, that gives each column's type."""
    found = np.zeros(len(table), bool)
    measured = [*places.values, *(j for j in places.times if isinstance(j, int))]
    for k in range(min(2, len(table))):
        found[k] = all(_TYPE.fullmatch(to_text(table.iat[k, j]).lower()) for j in measured)
    return found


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


def _numbers(column: pd.Series) -> pd.Series:
    """Near enough to compare rows by: the last point or comma is the decimal mark."""

    def number(cell: Any) -> float:
        text = re.sub(r"[.,](?=.*[.,])|[^\w.,+-]", "", to_text(cell).replace("−", "-"))
        return float(text.replace(",", ".")) if is_number(cell) else np.nan

    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, copy=True)
    rest = np.isnan(numbers)
    numbers[rest] = [*map(number, column[rest])]
    return pd.Series(numbers)


def _sums_up(values: pd.DataFrame, own: Any, rest: Any, keys: list[Any], label: str) -> bool:
    """Whether the `own` rows hold one statistic of the `rest` that have the same keys."""
    given = values[own].to_numpy()
    digits = next((d for d in range(7) if np.allclose(given.round(d), given, 1e-12, 0, True)), 7)
    key = pd.DataFrame(dict(enumerate(keys))).groupby([*range(len(keys))]).ngroup().to_numpy()
    groups = values[rest].groupby(key[rest])
    for statistic in _STATISTICS[: 4 if _TOTAL.fullmatch(label) else None]:
        expected = groups.agg(statistic).reindex(key[own]).to_numpy(float)
        if np.isclose(given, expected, _SLACK, 0.51 / 10**digits)[~np.isnan(given)].all():
            return True
    return False


def _untimed(times: Any, usual: Any) -> bool:
    return all(is_gap(time) or not (re.search(r"\d", time) or time in usual) for time in times)


def _judged(table: pd.DataFrame, places: Places, labels: pd.Series, named: Any) -> tuple[Any, Any]:
    """Of the rows `named` like summaries, those that look like one, and those that still may be."""
    words = by_distinct(
        lambda own: [to_text(c).lower().rstrip(":") for c in own], labels
    ).to_numpy()
    values = pd.DataFrame({j: _numbers(table.iloc[:, j]) for j in places.values})
    times, others = (
        [
            by_distinct(lambda own: [*map(to_text, own)], table.iloc[:, j]).to_numpy(object)
            for j in own
            if isinstance(j, int)
        ]
        for own in (
            [] if places.stems else places.times,
            {*places.named.values()} - {*places.subjects},
        )
    )
    whole, blocks = np.zeros(len(table)), np.cumsum(~named & np.append(False, named[:-1]))
    found, doubtful, kept = np.zeros((3, len(table)), bool)
    low, high = values[~named].min(axis=None), values[~named].max(axis=None)
    for word in dict.fromkeys(words[named]):
        own = named & (words == word)
        # A visit has a subject, a time like the others', and a value that is no "5.2 (1.3)".
        unlike = (
            table.iloc[own, places.subjects[0]].map(is_gap).all()
            or any(_untimed(time[own], time[~named]) for time in times)
            or (values[own].isna().all(axis=None) and not np.isnan(low))
        )
        rest = ~named | kept
        keyings = [whole], [whole, *times], [whole, *times, *others], [blocks]
        counted = values[own].notna().any(axis=None)
        if unlike or (counted and any(_sums_up(values, own, rest, keys, word) for keys in keyings)):
            found |= own
        elif not _SUM.fullmatch(word) or (values[own] > 2 * high - low).any(axis=None):
            doubtful |= own
        else:
            kept |= own
    # Beside a sure summary stand others, such as the IQR, that are not worked out here.
    found |= doubtful & found.any()
    return found, doubtful & ~found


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
    if not (named := found).any():
        return found
    found, doubtful = _judged(table, places, labels, named)
    if numbered:
        # `_strays` speaks of the end of a wide table.
        doubtful = named & ~found & ~(footer & bool(places.stems))
    if doubtful.any():
        text = (
            f"Kept {{rows}} labelled {listing(labels[doubtful].unique(), 4)}, whose values are no "
            "sum or average of the others. If they are summaries all the same, delete them."
        )
        report([Doubt.at(table, doubtful, text)])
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
    for finder in (_headers, _comments, _types, _units, _summaries):
        if (found := finder(table, places)).any():
            table = table[~found]
    report(_strays(table, places))
    return table
