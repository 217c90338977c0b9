"""Cells of text as numbers, labels and missing entries."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.data.tables.columns import (
    AT_A_LIMIT,
    LIMIT,
    as_numbers,
    by_distinct,
    cell,
    coded,
    distinct,
    merge_spellings,
    refuse_labels,
    spaced,
)
from geofpca.data.tables.doubts import report
from geofpca.data.tables.grades import categories
from geofpca.data.tables.identity import rounded
from geofpca.data.tables.values import is_yes_or_no, without_signs
from geofpca.errors import DataError, option

_NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "null", ".", "<na>", "\\n"}
# These could be the name of a category, but not a number.
_NO_NUMBER = _NO_LABEL | {"n.a.", "none", "nil", "missing", "nat", "?", "-", "--", "–", "—", "#nv"}

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_LEAD = r"[1-9]\d{0,2}"
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_STYLES = {
    ".": rf"[+-]?(?:(?:\d+|{_LEAD}(?:[, ']\d{{3}})+|{_LAKHS})(?:\.\d*)?|\.\d+){_EXPONENT}",
    ",": rf"[+-]?(?:(?:\d+|{_LEAD}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}",
}
_ANY_STYLE = re.compile("|".join(_STYLES.values()), re.ASCII)
# Not a label such as #12, nor a spreadsheet's error such as #N/A.
COMMENT = re.compile(r"#q2:|#(?!\w*\d|N/A|NV$|[A-Z]+[!?])")
_WHOLE = re.compile(r"-?\d+")
_WHOLE_LABEL = re.compile(r"0|-?[1-9]\d{0,17}|(0|[1-9]\d{0,14})\.0", re.ASCII)
_SAME = str.maketrans(
    {"−": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None}
)


def to_text(entry: Any) -> str:
    """A cell as a spreadsheet would show it."""
    if isinstance(entry, bytes):
        return entry.decode(errors="backslashreplace").strip()
    if isinstance(entry, str):
        return entry.strip()
    if pd.api.types.is_scalar(entry) and pd.isna(entry):
        return ""
    if isinstance(entry, datetime.timedelta):
        return str(pd.Timedelta(entry))
    return str(int(entry)) if isinstance(entry, float) and entry.is_integer() else str(entry)


def is_gap(entry: Any) -> bool:
    return to_text(entry).casefold() in _NO_NUMBER


def gap_spellings(codes: Iterable[str]) -> set[str]:
    """The usual ways to write a missing number. Whole numbers are for the container to judge."""
    gaps = {*_NO_NUMBER, "NaN", "NaT", *(code for code in codes if not _WHOLE.fullmatch(code))}
    return {spell(gap) for gap in gaps for spell in (str, str.upper, str.title)}


def is_number(entry: Any) -> bool:
    return bool(_ANY_STYLE.fullmatch(to_text(entry).translate(_SAME)))


def _texts(column: pd.Series) -> pd.Series:
    plain = pd.api.types.infer_dtype(column, skipna=False) == "string" and not column.hasnans
    texts = [*map(str.strip if plain else to_text, column.tolist())]
    return pd.Series(texts, column.index, object, column.name)


def _matches(texts: pd.Series, pattern: str) -> np.ndarray:
    match = re.compile(pattern, re.ASCII).fullmatch
    return np.array([match(text) is not None for text in texts.tolist()], bool)


def _is_typed(column: pd.Series) -> np.ndarray:
    """The cells that the file itself stores as numbers."""
    if column.dtype.kind in "biuf":
        return np.ones(len(column), bool)
    return np.array([isinstance(entry, int | float | Decimal) for entry in column], bool)


def _evidence(texts: pd.Series) -> dict[str, np.ndarray]:
    """For each decimal mark, the cells that are numbers only with that mark."""
    point, comma = (_matches(texts, _STYLES[mark]) for mark in ".,")
    return {".": point & ~comma, ",": comma & ~point}


def marks_shown(texts: pd.Series) -> set[str]:
    """The decimal marks that some of these cells must have."""
    return {mark for mark, rows in _evidence(texts).items() if rows.any()}


@dataclass(frozen=True)
class Cells:
    """How one file writes its cells."""

    columns: Sequence[pd.Series]  # those that may show which decimal mark it uses
    codes: frozenset[str]
    decimal: str | None
    delimiter: str
    marks: frozenset[str]  # those of the columns that came as numbers

    @classmethod
    def of(
        cls, columns: Sequence[pd.Series], codes: Iterable[Any], decimal: str | None, about: Any
    ) -> "Cells":
        """`about` holds the attributes that the file's reader gave its table."""
        gaps = frozenset(to_text(code).casefold() for code in codes)
        marks = frozenset(about.get("marks", ()))
        return cls(columns, gaps, decimal, about.get("delimiter", ""), marks)

    def gapped(self, column: pd.Series, gaps: set[str] = _NO_NUMBER) -> pd.Series:
        """The cells as text, and NaN where they are missing."""
        texts, gaps = _texts(column), gaps | self.codes
        # Folding the case never shortens a text.
        entries, longest = texts.tolist(), max(map(len, gaps))
        found = {text for text in entries if len(text) <= longest and text.casefold() in gaps}
        return texts.mask([*map(found.__contains__, entries)]) if found else texts

    def text(self, column: pd.Series) -> pd.Series:
        """The cells that are not missing, as text."""
        return self.gapped(column).dropna()

    def _written(self, column: pd.Series) -> pd.Series:
        """The cells that are not typed numbers, in plain characters."""
        texts = self.gapped(column[~_is_typed(column)])
        return texts.map(lambda text: text.translate(_SAME).strip(), na_action="ignore")

    def share_of_numbers(self, column: pd.Series) -> float:
        """Among the distinct cells that are not missing."""
        if column.dtype.kind in "biuf":
            return 1.0
        texts = self.text(distinct(column)[1]).drop_duplicates()
        return float(np.mean([*map(is_number, texts)])) if len(texts) else 1.0

    @cached_property
    def _marks(self) -> frozenset[str]:
        written = (distinct(c)[1] for c in self.columns if c.dtype.kind not in "biuf")
        return self.marks.union(*(marks_shown(self._written(c).dropna()) for c in written))

    def _mark(self, texts: pd.Series) -> str:
        """The decimal mark of these cells, by their own evidence or else the file's."""
        own = _evidence(texts)
        if own["."].any() and own[","].any():
            rare = min(own.values(), key=np.sum)
            raise DataError(
                f"{cell(texts, rare)}, but other rows use the other decimal mark. Use one in all."
            )
        for mark in ".,":
            if own[mark].any():
                return mark
        # What is left is whole numbers, and those like 1,234 or 1.234.
        unclear = _matches(texts, r"[+-]?\d+,\d+" if self.delimiter != ";" else r"[+-]?\d+[.,]\d+")
        if self.delimiter != "," and _matches(texts, r"[+-]?\d+").any():
            # A program that writes 950 without decimals would not write 1.2 as 1.200.
            unclear |= _matches(texts, r"[+-]?\d+\.\d\d0")
        if not unclear.any() and not _matches(texts, r"[+-]?\d+\.\d+").any():
            return "."
        if len(self._marks) == 1:
            return min(self._marks)
        if unclear.any():
            raise DataError(
                f"{cell(texts, unclear)}, which may have decimals or thousands. Give the decimal "
                f"mark: {option('decimal', '.')} or {option('decimal', ',')}."
            )
        return "."

    @property
    def wordless(self) -> "Cells":
        """These cells, with the codes that are whole numbers left in for the container to judge."""
        return replace(self, codes=frozenset(c for c in self.codes if not _WHOLE.fullmatch(c)))

    def numbers(self, column: pd.Series, remedy: str = "") -> Array:
        """Finite floats, with NaN where a cell is missing."""
        if column.dtype.kind in "biuf":
            return as_numbers(column)
        return by_distinct(partial(self._numbers, remedy=remedy), column).to_numpy(float)

    def _numbers(self, column: pd.Series, remedy: str) -> Array:
        typed, written = _is_typed(column), self.wordless._written(column)
        texts = written.dropna()
        mark = self.decimal or self._mark(texts)
        if (wrong := ~_matches(texts, _STYLES[mark])).any():
            example = texts[wrong].iloc[0]
            if example.casefold().lstrip("+-") in ("inf", "infinity"):
                as_numbers(texts[wrong].iloc[:1])
            if not remedy and not typed.any():
                refuse_labels(texts, ~_matches(texts, _ANY_STYLE.pattern))
            if not remedy and LIMIT.match(example):
                raise DataError(f"{cell(texts, wrong)}, which is not a number. {AT_A_LIMIT}")
            raise DataError(
                f"{cell(texts, wrong)}, which is not a number. {remedy}Correct it or, to leave it "
                f"out, give {option('missing', example)}."
            )
        plain = str.maketrans({" ": None, "'": None, ".": None, ",": None} | {mark: "."})
        numbers = np.full(len(column), np.nan)
        numbers[typed] = column[typed].to_numpy(float, na_value=np.nan)
        filled = np.flatnonzero(~typed)[written.notna().to_numpy()]
        numbers[filled] = [float(text.translate(plain)) for text in texts.tolist()]
        return as_numbers(pd.Series(numbers, column.index, name=column.name))

    def values(self, column: pd.Series, signed: bool, graded: bool = False) -> Any:
        """As `numbers`, but labels and limits such as <50 stay as they are, for the container.

        Where some grades are words, "none" or a dash may be one, and is not taken as missing.
        """
        if (order := categories(column)) and all(map(_WHOLE.fullmatch, order)):
            return column.array
        # Words such as "under 5" may be a grade, which only the container can tell.
        bare, sides = without_signs(column, not graded) if signed else (column, np.zeros(1))
        try:
            numbers = self._with_words(bare) if graded else self.numbers(bare)
        except DataError:
            texts, words = self._words(bare)
            kinds = {*map(str.casefold, texts[words].unique())}
            mixed, categorical = words.sum() < texts.count(), column.dtype == "category"
            if (order and kinds) or (categorical and len(kinds) > 1 and not mixed):
                return column.array
            # One or two words among numbers are likelier to be notes than labels.
            stray = mixed and len(kinds) < 3
            if not kinds or (stray and not all(map(is_yes_or_no, kinds))):
                raise
            numbers = self._with_words(bare)
        if not sides.any():
            return numbers
        entries = numbers.astype(object)
        for side, sign in ((-1, "<"), (1, ">")):
            entries[sides == side] = [f"{sign}{number}" for number in entries[sides == side]]
        return entries

    def _words(self, column: pd.Series) -> tuple[pd.Series, pd.Series]:
        """The cells as text, and which are neither missing nor numbers."""
        texts = by_distinct(partial(self.gapped, gaps=_NO_LABEL), column)
        return texts, texts.notna() & ~by_distinct(lambda own: [*map(is_number, own)], texts)

    def _with_words(self, column: pd.Series) -> Any:
        texts, words = self._words(column)
        if words.sum() == texts.count():
            return texts.to_numpy(object, copy=True)
        numbers = self.numbers(column.astype(object).mask(words.to_numpy()))
        return np.where(words, texts.to_numpy(object), numbers.astype(object))

    def labels(self, column: pd.Series) -> pd.Series:
        """Text, or whole numbers if writing them as such loses nothing. So 007 and 7 differ."""
        if column.dtype.kind in "iuM":
            return (
                column.astype(np.int64)
                if column.dtype == "Int64" and not column.hasnans
                else column
            )
        if column.dtype.kind == "f":
            report(rounded(column))
        labels = merge_spellings(by_distinct(self._labels, column), spaced)
        return labels.astype(np.int64) if labels.dtype == "Int64" and not labels.hasnans else labels

    def _labels(self, column: pd.Series) -> pd.Series:
        texts = replace(self, codes=frozenset()).gapped(column, _NO_LABEL)
        known = texts.dropna().tolist()
        if not (joined := "".join(known)).isascii():
            texts = texts.map(
                lambda t: unicodedata.normalize("NFC", t.replace("\u200b", "")), na_action="ignore"
            )
            known = texts.dropna().tolist()
        if all(map(_WHOLE_LABEL.fullmatch, known)):
            numbers = [int(t.removesuffix(".0")) if isinstance(t, str) else None for t in texts]
            return pd.Series(numbers, texts.index, "Int64")
        if "+" in joined:
            firsts = texts.dropna().drop_duplicates()
            if (cut := _matches(firsts, r"\d[.,]\d+[Ee]\+\d\d")).any():
                raise DataError(
                    f"{cell(firsts, cut)}: a spreadsheet has rounded the label, and may have "
                    "merged subjects. Export that column again as text."
                )
        return coded(texts)

    def covariate(self, column: pd.Series, categorical: bool) -> pd.Series:
        """Numbers if most of the cells are, and otherwise text."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column
        if not categorical and column.dtype.kind != "b" and self.share_of_numbers(column) > 0.5:
            remedy = f"If these are categories, give {option('categorical', [column.name])}. "
            return pd.Series(self.numbers(column, remedy), column.index)
        texts = by_distinct(partial(self.gapped, gaps=_NO_LABEL), column)
        return texts.astype("category") if categorical else texts
