"""Turning a user's columns into labels and floats, or saying why that cannot be done."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.errors import DataError, listing, option, quoted

from .doubts import Doubt
from .foreign import plain_column
from .packing import FEW, numbered, packed

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ]?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?\d\d(\d\d)?)([ t]\d\d?:.*)?",
    re.IGNORECASE,
)
_LESS, _MORE = r"(?:less|lower|smaller|fewer)", r"(?:more|greater|higher|larger)"
_OR_EQUAL = r"(?:\s+or\s+equal(?:\s+to)?)?"
_BELOW = rf"{_LESS}[\s_-]*than{_OR_EQUAL}|below|under|at\s+most|not?\s+{_MORE}\s+than|lt"
_ABOVE = rf"{_MORE}[\s_-]*than{_OR_EQUAL}|above|over|at\s+least|not?\s+{_LESS}\s+than|gt"
# Words make a limit only beside a number, since "below average" and "under 5 years" are labels.
_NUMBER = r"[+−-]?[.,]?\d(?:[.,'’\s]?\d)*(?:e[+−-]?\d+)?"
# One of its groups holds what is left, and is named after the side of the true value.
LIMIT = re.compile(
    r"\s*(?:[<≤]=?\s*(?P<below_sign>.*)|[>≥]=?\s*(?P<above_sign>.*)"
    rf"|(?:{_BELOW})[\s:]*(?P<below_words>{_NUMBER})|(?:{_ABOVE})[\s:]*(?P<above_words>{_NUMBER})"
    rf"|(?P<below_after>{_NUMBER})\s+(?:or|and)\s+(?:{_LESS}|below|under)"
    rf"|(?P<above_after>{_NUMBER})\s+(?:or|and)\s+(?:{_MORE}|above|over))\s*\Z",
    re.IGNORECASE | re.DOTALL,
)
_CORRECT = "Correct it, or mark it as missing."
AT_A_LIMIT = f"If it is a value beyond a limit of detection, give {option('censored', True)}."


def as_column(values: Any, name: str) -> pd.Series:
    """A one-dimensional column, whose index names its rows in messages."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    values = plain_column(values)
    if not pd.api.types.is_list_like(values, allow_sets=False) or getattr(values, "ndim", 1) != 1:
        raise DataError(
            f"{name!r} must be a one-dimensional sequence, with one entry for each row."
        )
    if isinstance(values, pd.Series):
        column = values
    elif isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(values)
    elif hasattr(values, "__array__"):
        column = pd.Series(np.asarray(values))
    else:
        column = pd.Series(list(values), dtype=object)
        # Inferring with a gap would turn integer labels into floats.
        column = column if column.hasnans else column.infer_objects()
    return column.rename(name)


def pick(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column or index level called `name`."""
    if not isinstance(name, Hashable):
        raise DataError(f"Give a column's name, not a {type(name).__name__}.")
    if name in frame.columns:
        if isinstance(column := frame[name], pd.DataFrame):
            raise DataError(f"There are several columns called {name!r}. Rename all but one.")
        return plain_column(column)
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise DataError(f"There is no column {name!r}. The columns are {listing(frame.columns, 30)}.")


def cell(column: pd.Series, wrong: Any) -> str:
    """Names the first entry of `column` that is marked `wrong`."""
    rows = np.flatnonzero(wrong)
    more = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    where = f"row {quoted(column.index[rows[0]])}{more}"
    return f"Column {column.name!r} holds {quoted(column.iloc[rows[0]])} in {where}"


def to_number(entry: object) -> float:
    try:
        return float(entry) if not isinstance(entry, complex | np.complexfloating) else np.nan  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


def refuse_labels(column: pd.Series, words: Any) -> None:
    """Where most entries are such `words`, calling them missing would throw the data away."""
    labels = sorted({entry for entry in column[words] if isinstance(entry, str)})
    if len(labels) > max(2, column[~words].dropna().astype(str).nunique()) and not any(
        map(LIMIT.match, labels)
    ):
        raise DataError(
            f"Column {column.name!r} holds labels ({listing(labels, 6)}), which are not numbers. "
            "Check that it is the right column."
        )


def as_numbers(column: pd.Series, remedy: str = _CORRECT) -> Array:
    """Finite floats, with NaN where an entry is missing."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = by_distinct(
            lambda own: np.array([*map(to_number, own)], float), column
        ).to_numpy()
        if (text := np.isnan(numbers) & column.notna().to_numpy()).any():
            if remedy == _CORRECT:
                refuse_labels(column, text)
            remedy = AT_A_LIMIT if LIMIT.match(str(column[text].iloc[0])) else remedy
            raise DataError(f"{cell(column, text)}, which is not a number. {remedy}")
    if (infinite := np.isinf(numbers)).any():
        raise DataError(
            f"{cell(column, infinite)}. Infinite values cannot be used: correct it, or mark it as "
            "missing."
        )
    return numbers


def distinct(column: pd.Series) -> tuple[Indices, pd.Series]:
    """Each row's place among the distinct entries, and those in the order in which they come.

    Mixed types are left as they are, since 1, 1.0 and True are equal.
    """
    if (keys := packed(column)) is not None:
        codes, first = numbered(keys)
        return codes, pd.Series(column.array[first], name=column.name)
    entries = column
    if column.dtype == object:
        if pd.api.types.infer_dtype(column) != "string":
            return np.arange(len(column)), column
        # Among nothing but text, pandas 2 compares labels only up to a NUL.
        entries = np.append(column.to_numpy(), np.array([None]))
    codes, found = pd.factorize(entries, use_na_sentinel=False, size_hint=FEW)
    codes = codes[: len(column)]
    return codes, pd.Series(found[: codes.max(initial=-1) + 1], None, column.dtype, column.name)


def by_distinct(function: Callable[[pd.Series], Any], column: pd.Series) -> pd.Series:
    """What `function` makes of each entry, which it is shown only once."""
    codes, firsts = distinct(column)
    try:
        result = pd.Series(function(firsts))
    except DataError:
        # Shown every row, it can name and count those that are at fault.
        function(column)
        raise
    entries = result.array.take(codes)
    return pd.Series(entries, column.index, result.dtype, column.name, copy=False)


def coded(texts: pd.Series) -> pd.Series:
    """As categories in their first order, with which later passes over the rows are quick."""
    places, categories = np.arange(len(texts)), pd.Index(texts.to_numpy(), object)
    if not categories.is_unique or categories.hasnans:
        codes, firsts = distinct(texts)
        known = firsts.notna().to_numpy()
        places = np.where(known, np.cumsum(known) - 1, -1)[codes]
        categories = pd.Index(firsts[known].to_numpy(), object)
    return pd.Series(pd.Categorical.from_codes(places, categories), texts.index, name=texts.name)


def _has_unused(column: pd.Series) -> bool:
    seen = np.zeros(len(column.cat.categories) + 1, bool)
    seen[column.cat.codes.to_numpy()] = True
    return not seen[:-1].all()


def as_labels(column: pd.Series) -> tuple[Indices, pd.Index]:
    """Each row's position among the sorted distinct labels (−1 if missing), and those labels."""
    try:
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = column.cat.remove_unused_categories() if _has_unused(column) else column
            codes, labels = used.cat.codes.to_numpy(), used.cat.categories.astype(object)
        elif column.dtype == object:
            # Among nothing but text, pandas 2 compares labels only up to a NUL.
            codes, found = pd.factorize(np.append(column.to_numpy(), np.array([None])))
            codes, labels = codes[:-1], pd.Index(found, object, tupleize_cols=False)
        else:
            codes, labels = pd.factorize(column, size_hint=FEW)
    except TypeError as error:
        raise DataError(
            f"Column {column.name!r} holds a label that cannot identify anything ({error}). Use "
            "numbers, text, dates or tuples."
        ) from None
    labels = labels.infer_objects()
    try:
        order = (labels if (keys := packed(labels)) is None else keys).argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    places = np.full(len(order) + 1, -1)
    places[order] = np.arange(len(order))
    return places[codes], labels[order].rename(None)


def as_joint_labels(columns: Sequence[pd.Series]) -> tuple[Indices, pd.Index]:
    """As `as_labels`. The labels of several columns are tuples."""
    if len(columns) == 1:
        return as_labels(columns[0])
    codes, labels = zip(*map(as_labels, columns), strict=True)
    joint = pd.MultiIndex(labels, codes)
    known = np.min(codes, axis=0) >= 0
    places = np.full(len(known), -1)
    # Ranks are dense after each column, so the products stay small.
    rank = np.zeros(known.sum(), np.intp)
    for own, names in zip(codes, labels, strict=True):
        _, first, rank = np.unique(
            rank * len(names) + own[known], return_index=True, return_inverse=True
        )
    places[known] = rank
    return places, pd.Index(list(joint[known][first]), object, tupleize_cols=False)


def spaced(text: str) -> str:
    """With one kind of space, and one way to write each accent."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\u200b", ""))
    return " ".join(text.split())


def caseless(text: str) -> str:
    return spaced(text).casefold()


def spellings(column: pd.Series, key: Callable[[str], str]) -> list[list[str]]:
    """The groups of texts that differ, but have the same `key`. The commonest comes first."""
    if column.dtype.kind in "biufmM":
        return []
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    entries = column.cat.categories if categorical else distinct(column)[1].dropna()
    texts = entries.tolist()
    if pd.api.types.infer_dtype(entries) != "string":
        texts = [entry for entry in texts if isinstance(entry, str)]
    # Labels of one case and with no space, as most are, can be cleared all at once.
    joined = "".join(texts)
    if " " not in joined and joined in (same := key(joined), same.upper()):
        return []
    groups: dict[str, set[str]] = {}
    for text in texts:
        groups.setdefault(key(text), set()).add(text)
    rivals = [group for group in groups.values() if len(group) > 1]
    counts = column.value_counts() if rivals else {}
    # A category may have no row.
    used = sorted(sorted(text for text in group if counts[text]) for group in rivals)
    return [sorted(group, key=lambda text: -counts[text]) for group in used if len(group) > 1]


def merge_spellings(column: pd.Series, key: Callable[[str], str]) -> pd.Series:
    """With one spelling for all the texts that have the same `key`."""
    chosen = {text: spaced(group[0]) for group in spellings(column, key) for text in group}
    if not chosen:
        return column
    merged = column.astype(object).map(lambda text: chosen.get(text, text))
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = dict.fromkeys(chosen.get(text, text) for text in column.cat.categories)
        return merged.astype(pd.CategoricalDtype(list(order), column.cat.ordered))
    return merged


def as_covariate(column: pd.Series) -> pd.Series:
    """Floats, or else categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return pd.Series(as_numbers(column), column.index, name=column.name)
    kinds = column.dropna().unique()
    if column.dtype.kind in "mM":
        raise DataError(
            f"Covariate {column.name!r} holds times. Convert it to a number or, to count time "
            f"from it, as age counts from birth, give {option('origin', column.name)}."
        )
    # Numbers with a little text among them are a mistake, not categories.
    numeric = sum(isinstance(e, str | float | int) and np.isfinite(to_number(e)) for e in kinds)
    if len(kinds) / 2 < numeric < len(kinds) and numeric > 5:
        as_numbers(column, "Correct it or, if these are categories, use astype('category').")
    return by_distinct(lambda own: own.map(str, na_action="ignore").astype("category"), column)


def like_dates(column: pd.Series) -> Iterator[Doubt]:
    """A covariate's text that may be dates, though a fertiliser is called 10-10-10 too."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    kinds = column.dropna().unique()[:200]
    if 2 * sum(bool(_DATE.fullmatch(str(entry))) for entry in kinds) > len(kinds):
        yield Doubt.at(
            column,
            column.notna(),
            f"Covariate {column.name!r} looks like dates in {{rows}}, but was taken as categories. "
            f"If that is right, give {option('categorical', [column.name])}, or in memory use "
            "astype('category'). To count time from it, as age counts from birth, give "
            f"{option('origin', column.name)} instead.",
        )


def per_subject(
    column: pd.Series, codes: Indices, labels: pd.Index, role: str, advice: str
) -> pd.Series:
    """Each subject's one entry, which may be given in only some of its rows."""
    groups = column.reset_index(drop=True)[codes >= 0].groupby(codes[codes >= 0])
    if (changing := groups.nunique().to_numpy() > 1).any():
        seen = column[codes == changing.argmax()].dropna().unique()
        raise DataError(
            f"{role} {column.name!r} changes within subject {listing(labels[changing], 3)} (the "
            f"first has {listing(seen, 3)}). It describes the subject: {advice}"
        )
    return groups.first()
