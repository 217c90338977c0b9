"""Signs that a label does not stand for one subject, or a row for one visit."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.errors import is_number, listing, option
from geofpca.limits import MAX_OUTCOMES

from .columns import caseless, spellings
from .doubts import Doubt
from .hints import attempt

_NAMED = r"(?:{})?[_ .]?(?:{})[_ .]?(?:id|no|num|number|cd|code|name)?"
_SITE = re.compile(
    _NAMED.format("study|trial|clinical", "site|centre|center|clinic|hospital|study|trial|cohort"),
    re.IGNORECASE,
)
_MEASURE = re.compile(
    _NAMED.format("lab|lb|vs|eg|qs", "param|parameter|test|analyte|variable|measure|marker|assay")
    + "|dvid|ytype",
    re.IGNORECASE,
)
# NONMEM's columns that mark a dose, the surest first.
DOSING = ("mdv", "evid", "amt")
_GAPS = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"}
_MOST_COMPANIONS = 30
# Enough to see the pattern in, so that large tables are not searched whole.
_SEARCHED_ROWS = 50_000
_TIED = "Different values share one subject and time in {rows}."
_KEEP = f"If the rows are right as they are, give {option('duplicates', 'keep')}."


def is_telling(name: Hashable) -> bool:
    """Whether a column's name suggests that it tells subjects, measurements or doses apart."""
    text = str(name)
    return bool(_SITE.fullmatch(text) or _MEASURE.fullmatch(text)) or text.lower() in DOSING


def companions(names: Sequence[Hashable], taken: Sequence[int]) -> list[int]:
    """The places of the unused columns that are worth a look, the likeliest first."""
    texts = [str(name).strip() for name in names]
    # No advice could name a column that shares its name, or has none.
    counts = Counter(["", *texts])
    spare = [j for j, text in enumerate(texts) if j not in taken and counts[text] == 1]
    return sorted(spare, key=lambda j: not is_telling(names[j]))[:_MOST_COMPANIONS]


def misspelt(column: pd.Series) -> Iterator[Doubt]:
    if groups := spellings(column, caseless):
        yield Doubt.at(
            column,
            column.isin([text for group in groups for text in group[1:]]),
            f"Column {column.name!r} has labels that differ only in case or spacing, such as "
            f"{listing(groups[0], 3)}, with the rarer spelling in {{rows}}. They were kept apart. "
            f"Give {option('ignore_case', True)} to merge them, or {option('ignore_case', False)}.",
        )


def mistyped(column: pd.Series, labels: pd.Index) -> Iterator[Doubt]:
    """Labels that are numbers in some rows and text in others, as when two tables were joined."""
    if labels.dtype == object and labels.inferred_type.startswith("mixed"):
        numbers = {str(label).removesuffix(".0") for label in labels if is_number(label)}
        # One such pair may be meant.
        if len(both := [label for label in labels if label in numbers]) > 1:
            yield Doubt.at(
                column,
                column.isin(both),
                f"Column {column.name!r} holds labels such as {both[0]} both as numbers and, in "
                "{rows}, as text. They were kept apart. To merge them, convert the column with "
                "astype(str).",
            )


def rounded(column: pd.Series) -> Iterator[Doubt]:
    """Floats too large to tell neighbouring integers apart."""
    if column.dtype.kind == "f":
        most = 2.0**24 if column.dtype.itemsize == 4 else 2.0**53
        if (large := np.abs(column.to_numpy(float, na_value=0)) >= most).any():
            yield Doubt.at(
                column,
                large,
                f"Column {column.name!r} holds labels too long for its floating-point type in "
                "{rows}, so subjects may have been rounded together. One empty cell among integers "
                "does that. Load or export the column as text, or with dtype='Int64'.",
            )


def unfilled(column: pd.Series, codes: Indices) -> Iterator[Doubt]:
    """Labels that are written only in each subject's first row."""
    gaps = codes < 0
    if gaps.sum() > 1 and not gaps[0] and np.bincount(codes[~gaps]).max() == 1:
        yield Doubt.at(
            column,
            gaps,
            f"Column {column.name!r} names each subject once, and is empty in {{rows}}. If the "
            f"label is written only in a subject's first row, give {option('fill_down', True)}.",
        )


def _categories(column: pd.Series, rows: Indices) -> Indices | None:
    """Codes for a column that has a few kinds of entry."""
    codes, kinds = pd.factorize(column.iloc[rows].astype(object).replace("", None))
    return codes if 1 < len(kinds) <= len(rows) / 2 else None


def ways_apart(column: pd.Series, subject: list[str], one_outcome: bool) -> str:
    """The options that tell rows apart by this column, the likelier first.

    `column` has only rows that hold a value, so that each of its entries leaves some data.
    """
    texts = (str(entry).strip() for entry in column.dropna().unique())
    kinds = [text for text in texts if text.casefold() not in _GAPS]
    measures = option("where", {column.name: kinds[0]})
    if one_outcome and 1 < len(kinds) <= MAX_OUTCOMES:
        measures += f", or to fit them all {option('outcome', column.name)}"
    ways = [
        f"If it tells subjects apart, give {option('subject', [column.name, *subject])}.",
        f"If it says what was measured, give {measures}.",
    ]
    return " ".join(ways[::-1] if _MEASURE.fullmatch(str(column.name)) else ways)


def same_as_before(entries: Any) -> Any:
    return np.append(False, entries[1:] == entries[:-1])


@dataclass(frozen=True)
class Repeats:
    """The complete rows, sorted by subject, time and value."""

    rows: Indices  # their places in the table
    codes: Indices
    times: Array
    values: Array

    @cached_property
    def tied(self) -> Any:
        """The rows with the subject and time of the row before."""
        return same_as_before(self.codes) & same_as_before(self.times)

    @cached_property
    def copied(self) -> Any:
        return self.tied & same_as_before(self.values)

    @cached_property
    def _clashing(self) -> Any:
        """All the rows of each subject and time that has different values."""
        shared = self.tied | np.append(self.tied[1:], False)
        visit = np.cumsum(~self.tied[shared])
        shared[shared.copy()] = np.isin(visit, visit[(self.tied & ~self.copied)[shared]])
        return shared

    def _splits(self, column: pd.Series) -> bool:
        """Whether the column cuts subjects into series of their own."""
        seen = np.flatnonzero(self.codes <= self.codes[:_SEARCHED_ROWS][-1])
        if (kinds := _categories(column, self.rows[seen])) is None:
            return False
        seen, kinds = seen[kinds >= 0], kinds[kinds >= 0]
        table = pd.DataFrame({"id": self.codes[seen], "kind": kinds, "time": self.times[seen]})
        series = table.groupby(["id", "kind"]).time.agg(["min", "max"]).reset_index()
        several = (series.id.value_counts() > 1).mean()
        if _SITE.fullmatch(str(column.name)) and several > 0.5:
            return True
        if not several or len(series) > len(table) / 1.5:
            return False
        ties = table.duplicated(["id", "time"]).sum()
        if ties > len(table) / 10 and table.duplicated().sum() < ties / 10:
            return True
        # A series that starts before another has ended is no later period of one subject.
        series = series.sort_values(["id", "min", "max"])
        reach = series.groupby("id")["max"].cummax().groupby(series.id).shift()
        overlapping = series.id[series["min"] < reach].nunique() / series.id.nunique()
        if is_telling(column.name) and overlapping > 0.05:
            return True
        # In the table's own order each series comes in one piece, and the clock starts again.
        pieces = table[["id", "kind"]].iloc[np.argsort(self.rows[seen])].diff().ne(0).any(axis=1)
        return bool(overlapping > several / 2 and pieces.sum() == len(series))

    def _ties_are_the_rule(self) -> bool:
        """Replicates are few or alike, so ties that are neither suggest pooled series."""
        clashes = self.tied & ~self.copied
        if not clashes.any() or self._clashing.mean() < 0.2:
            return False
        visit = np.cumsum(~self.tied) - 1
        sizes = np.bincount(visit)
        spread = ((self.values - (np.bincount(visit, self.values) / sizes)[visit]) ** 2).sum()
        unlike = spread / self.tied.sum() > 1.2 * self.values.var()
        return bool(unlike or np.bincount(sizes)[2:].max() > 0.8 * len(sizes))

    def _pooled(self, column: pd.Series, subject: list[str], one_outcome: bool) -> Doubt | None:
        if str(column.name).lower() in DOSING or not self._splits(column):
            return None
        kinds = pd.Series(pd.factorize(column.iloc[self.rows].astype(object))[0])
        mixed = kinds.groupby(self.codes).transform("nunique").to_numpy() > 1
        by_ties = 5 * self._clashing.sum() > mixed.sum()
        return Doubt.at(
            column,
            self.rows[self._clashing if by_ties else mixed],
            f"{_TIED if by_ties else 'Separate series share one subject in {rows}.'} Column "
            f"{column.name!r} tells them apart, and they were pooled. "
            f"{ways_apart(column.iloc[np.sort(self.rows)], subject, one_outcome)} {_KEEP}",
        )

    def doubts(
        self,
        value: pd.Series,
        others: Sequence[pd.Series],
        subject: list[str],
        one_outcome: bool,
    ) -> Iterator[Doubt]:
        # Discrete values at tied times agree now and then by chance.
        if 2 * self.copied.sum() > self.tied.sum():
            yield Doubt.at(
                value,
                self.rows[self.copied],
                "There are exact copies of another row's subject, time and value in {rows}. Rows "
                f"entered twice make the noise look too small. Give {option('duplicates', 'drop')} "
                f"to leave them out. {_KEEP}",
            )
        looks = (attempt(partial(self._pooled, own, subject, one_outcome)) for own in others)
        if pooled := next(filter(None, looks), None):
            yield pooled
        elif self._ties_are_the_rule():
            yield Doubt.at(
                value,
                self.rows[self._clashing],
                f"{_TIED} If the table holds several measurements, choose one with where= "
                f"(--where). If labels repeat across sites, name both columns as subject. {_KEEP}",
            )
