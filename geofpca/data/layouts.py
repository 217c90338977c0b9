"""Other layouts of longitudinal data, rewritten as a long table."""

from collections.abc import Hashable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError, listing, quoted
from .columns import as_column


def _entries(sequence: Any, name: str) -> list[Any]:
    if not pd.api.types.is_list_like(sequence, allow_sets=False):
        raise DataError(f"{name} must be a sequence, not {quoted(sequence)}.")
    if isinstance(sequence, xr.DataArray | pd.DataFrame):
        sequence = sequence.to_numpy()
    return [None if entry is np.ma.masked else entry for entry in sequence]


def flatten_lists(
    times: Any, values: Any, subjects: Any, covariates: Mapping[str, Any]
) -> list[pd.Series]:
    """The columns of subject, time, value and covariates, from sequences for every subject."""
    if isinstance(times, Mapping) or isinstance(values, Mapping):
        both = isinstance(times, Mapping) and isinstance(values, Mapping)
        if not both or times.keys() != values.keys() or subjects is not None:
            raise DataError(
                "As dictionaries, times and values need the same keys, and no subjects=."
            )
        subjects = list(times)
        times, values = list(times.values()), [values[label] for label in subjects]
    times, values = _entries(times, "times"), _entries(values, "values")
    labels = as_column(range(len(times)) if subjects is None else subjects, "subjects")
    if not len(labels) == len(times) == len(values):
        raise DataError(
            f"There are {len(labels)} subjects, {len(times)} sequences of times and {len(values)} "
            "of values. Give one of each for every subject."
        )
    if (repeated := labels.duplicated()).any():
        raise DataError(f"subjects repeats {listing(labels[repeated])}. Give each its own label.")
    for i, label in enumerate(labels):
        times[i] = _entries(times[i], f"The times of subject {quoted(label)}")
        values[i] = _entries(values[i], f"The values of subject {quoted(label)}")
        if len(times[i]) != len(values[i]):
            raise DataError(
                f"Subject {quoted(label)} has {len(times[i])} times but {len(values[i])} values."
            )
        if not times[i]:
            # An incomplete row, so that the loss of this subject is reported.
            times[i], values[i] = [None], [None]
    described = [labels.rename("subject"), *(as_column(v, name) for name, v in covariates.items())]
    for column in described:
        if len(column) != len(labels):
            raise DataError(
                f"{column.name!r} has {len(column)} entries for {len(labels)} subjects."
            )
    subject, *extra = (column.repeat([len(own) for own in times]) for column in described)
    time, value = chain.from_iterable(times), chain.from_iterable(values)
    return [subject, as_column(time, "time"), as_column(value, "value"), *extra]


def flatten_xarray(
    source: Any,
    subject: Hashable,
    time: Hashable,
    value: Hashable | None,
    covariates: list[Hashable],
) -> tuple[pd.DataFrame, Hashable]:
    """A long table without the padding, and the name of its column of values."""
    if isinstance(source, xr.DataArray):
        value = value or source.name or "value"
        source = source.to_dataset(name=value)
    if not isinstance(source, xr.Dataset):
        raise DataError(f"from_xarray needs a DataArray or Dataset, not a {type(source).__name__}.")
    if value is None:
        others = [name for name in source.data_vars if name not in (subject, time, *covariates)]
        if len(others) != 1:
            raise DataError(f"Say which variable holds the values with value=: {listing(others)}.")
        (value,) = others
    names = (subject, time, value, *covariates)
    for name in names:
        if name not in source.variables and not (name == subject and name in source.dims):
            raise DataError(
                f"There is no variable {name!r}. The variables are {listing(source.variables)}."
            )
    labels, times, values = source[subject], source[time], source[value]
    if set(values.dims) != {*labels.dims, *times.dims} or values.ndim > 2:
        raise DataError(
            f"{value!r} has the dimensions {listing(values.dims)}, which are not just those of "
            f"{subject!r} and {time!r}. Select along the others first."
        )
    for name in covariates:
        if not set(source[name].dims) <= set(values.dims):
            raise DataError(f"Covariate {name!r} has dimensions that {value!r} does not.")
    spread = {name: source[name].broadcast_like(values).transpose(*values.dims) for name in names}
    frame = pd.DataFrame({name: array.values.ravel() for name, array in spread.items()})
    if values.ndim == 2:
        padding = frame[value].isna() & (frame[time].isna() | (times.ndim == 1))
        # A subject with nothing but padding keeps one incomplete row, so that it is reported.
        lost = ~frame[subject].isin(frame[subject][~padding]) & ~frame[subject].duplicated()
        frame = frame[~padding | lost]
    return frame, value
