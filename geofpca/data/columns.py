"""Turning a user's columns into labels and floats, or saying why that cannot be done."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices
from ..errors import DataError, listing, quoted


def as_column(values: Any, name: str) -> pd.Series:
    """A one-dimensional column, whose index names its rows in messages."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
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
        return column
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise DataError(f"There is no column {name!r}. The columns are {listing(frame.columns, 30)}.")


def cell(column: pd.Series, wrong: Any) -> str:
    """Names the first entry of `column` that is marked `wrong`."""
    rows = np.flatnonzero(wrong)
    more = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    where = f"row {quoted(column.index[rows[0]])}{more}"
    return f"Column {column.name!r} holds {quoted(column.iloc[rows[0]])} in {where}"


def _number(entry: object) -> float:
    try:
        return float(entry) if not isinstance(entry, complex | np.complexfloating) else np.nan  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


def as_numbers(column: pd.Series, remedy: str = "Correct it, or mark it as missing.") -> Array:
    """Finite floats, with NaN where an entry is missing."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = np.array([_number(entry) for entry in column], dtype=float)
        if (text := np.isnan(numbers) & column.notna().to_numpy()).any():
            raise DataError(f"{cell(column, text)}, which is not a number. {remedy}")
    if (infinite := np.isinf(numbers)).any():
        raise DataError(
            f"{cell(column, infinite)}. Infinite values cannot be used: correct it, or mark it as "
            "missing."
        )
    return numbers


def as_labels(column: pd.Series) -> tuple[Indices, pd.Index]:
    """Each row's position among the sorted distinct labels (−1 if missing), and those labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    try:
        codes, labels = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"Column {column.name!r} holds a label that cannot identify anything ({error}). Use "
            "numbers, text, dates or tuples."
        ) from None
    labels = labels.infer_objects()
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    return np.append(np.argsort(order), -1)[codes], labels[order].rename(None)


def per_subject(column: pd.Series, codes: Indices, labels: pd.Index) -> pd.Series:
    """A covariate with one entry for each subject: floats, or else categories."""
    column = column.infer_objects()
    if column.dtype.kind in "iuf":
        column = pd.Series(as_numbers(column), name=column.name)
    elif column.dtype.kind in "mM":
        raise DataError(f"Covariate {column.name!r} holds times. Convert it to a number.")
    elif not isinstance(column.dtype, pd.CategoricalDtype):
        # Numbers with a little text among them are a mistake, not categories.
        distinct = column.dropna().unique()
        numeric = sum(
            isinstance(e, str | float | int) and np.isfinite(_number(e)) for e in distinct
        )
        if len(distinct) / 2 < numeric < len(distinct) and numeric > 5:
            as_numbers(column)
        column = column.map(str, na_action="ignore").astype("category")
    groups = column.reset_index(drop=True)[codes >= 0].groupby(codes[codes >= 0])
    if (changing := groups.nunique().to_numpy() > 1).any():
        raise DataError(
            f"Covariate {column.name!r} changes within subject {listing(labels[changing], 3)}. "
            "Covariates describe the subject: use one value for each, such as that at baseline."
        )
    return groups.first()
