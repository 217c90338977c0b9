"""Other layouts of longitudinal data, rewritten as a long table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca.data.details import DETAILS, ROLES
from geofpca.errors import DataError, listed, listing, quoted

from .columns import as_column
from .hints import hint
from .identity import is_telling
from .roles import Columns, Roles, check_sides

# What netCDF leaves wherever nothing was written, by the type of the variable.
NETCDF_FILLS = {
    "f4": 15 * 2.0**119, "f8": 15 * 2.0**119, "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


def _entries(sequence: Any, name: str) -> list[Any]:
    if not pd.api.types.is_list_like(sequence, allow_sets=False):
        raise DataError(f"{name} must be a sequence, not {quoted(sequence)}.")
    if isinstance(sequence, xr.DataArray | pd.DataFrame):
        sequence = sequence.to_numpy()
    return [None if entry is np.ma.masked else entry for entry in sequence]


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The entries for each role that has any."""
    # Here a dictionary is by subject, and so is for all the outcomes.
    sides = arguments["censored"], arguments["below"]
    check_sides(*(own if isinstance(own, bool | None) else "values" for own in sides))
    given = {role: own for role in ROLES if (own := arguments.get(role)) is not None}
    return {r: own for r, own in given.items() if r not in DETAILS or not isinstance(own, bool)}


def _columns(named: Mapping[str, Any] | None) -> dict[str, pd.Series]:
    return {} if named is None else {name: as_column(own, name) for name, own in named.items()}


def flatten_arrays(arguments: Mapping[str, Any]) -> Columns:
    """A long table's columns, from the arguments of `from_arrays`."""
    subject, time, value = (as_column(arguments[k], k) for k in ("subject", "time", "value"))
    covariates, named = _columns(arguments["covariates"]).values(), _columns(_given(arguments))
    changing = _columns(arguments["visit_covariates"] or None).values()
    lengths = [*map(len, [subject, time, value, *covariates, *named.values(), *changing])]
    if len(set(lengths)) > 1:
        raise DataError(
            "subject, time, value and any covariates, origin or outcome must be equally long, "
            f"but their lengths are {listing(lengths)}."
        )
    optional: dict[Any, pd.Series] = {(role, None): own for role, own in named.items()}
    signed = arguments["censored"] is True
    return Columns([subject], time, [value], [*covariates], [*changing], optional, signed=signed)


def flatten_lists(arguments: Mapping[str, Any]) -> Columns:
    """A long table's columns, from the arguments of `from_lists`."""
    times, values, subjects = (arguments[name] for name in ("times", "values", "subjects"))
    given, changing = _given(arguments), arguments["visit_covariates"] or {}
    each = {role: given.pop(role) for role in list(given) if ROLES[role].each}
    # These are laid out like the values.
    beside = ({} if arguments["outcomes"] is None else {"outcomes": arguments["outcomes"]}) | given
    if both := set(beside) & set(changing):
        raise DataError(f"A visit covariate is called {both.pop()!r}. Rename it.")
    beside = {**beside, **changing}
    if isinstance(times, Mapping) or isinstance(values, Mapping):
        keyed = isinstance(times, Mapping) and isinstance(values, Mapping)
        if not keyed or times.keys() != values.keys() or subjects is not None:
            raise DataError(
                "As dictionaries, times and values need the same keys, and no subjects=."
            )
        subjects = list(times)
        beside = {
            name: [own.get(label, ()) for label in subjects] if isinstance(own, Mapping) else own
            for name, own in beside.items()
        }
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
    beside = {
        name: [_entries(own, name) for own in _entries(given, name)]
        for name, given in beside.items()
    }
    for i, label in enumerate(labels):
        times[i] = _entries(times[i], f"The times of subject {quoted(label)}")
        values[i] = _entries(values[i], f"The values of subject {quoted(label)}")
        if len(times[i]) != len(values[i]):
            raise DataError(
                f"Subject {quoted(label)} has {len(times[i])} times but {len(values[i])} values."
            )
        for name, own in beside.items():
            if len(own) != len(labels) or len(own[i]) != len(values[i]):
                raise DataError(f"{name} needs an entry for each value of subject {quoted(label)}.")
        if not times[i]:
            # An incomplete row, so that the loss of this subject is reported.
            times[i], values[i] = [None], [None]
    described = [labels.rename("subject")]
    for named in (arguments["covariates"], each):
        for name, own in () if named is None else named.items():
            entries = [own.get(label) for label in labels] if isinstance(own, Mapping) else own
            described.append(as_column(entries, name))
    for column in described:
        if len(column) != len(labels):
            raise DataError(
                f"{column.name!r} has {len(column)} entries for {len(labels)} subjects."
            )
    subject, *extra = (column.repeat([len(own) for own in times]) for column in described)
    time, value = chain.from_iterable(times), chain.from_iterable(values)
    optional: dict[Any, pd.Series] = {(role, None): extra.pop() for role in reversed(each)}
    by_visit = []
    for name, lists in beside.items():
        flat = chain.from_iterable(own or [None] for own in lists)
        column = as_column(flat, "outcome" if name == "outcomes" else name)
        if name in changing:
            by_visit.append(column)
        else:
            optional[column.name, None] = column
    measured = as_column(time, "time"), [as_column(value, "value")]
    signed = arguments["censored"] is True
    return Columns([subject], *measured, extra, by_visit, optional, signed=signed)


def flatten_xarray(source: Any, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """A long table without the padding, and its roles, now with the name of the values."""
    value, time = roles.value, roles.time
    if isinstance(source, xr.DataArray):
        value = roles.values[0] or source.name or "value"
        source = source.to_dataset(name=value)
    if not isinstance(source, xr.Dataset):
        raise DataError(f"from_xarray needs a DataArray or Dataset, not a {type(source).__name__}.")
    if value is None:
        others = [name for name in source.data_vars if name not in roles.names]
        if len(others) != 1:
            raise DataError(f"Say which variable holds the values with value=: {listing(others)}.")
        (value,) = others
    roles = replace(roles, value=value)
    for name in roles.names:
        if name not in source.variables and not (name in roles.subjects and name in source.dims):
            raise DataError(
                f"There is no variable {name!r}. The variables are {listing(source.variables)}."
            )
    values, series = source[roles.values[0]], roles.subjects + listed(roles.given.get("outcome"))
    keys = [dim for name in (*series, *(roles.where or ())) for dim in source[name].dims]
    if set(values.dims) != {*keys, *source[time].dims} or values.ndim > len(set(keys)) + 1:
        raise DataError(
            f"{value!r} has the dimensions {listing(values.dims)}, which are not just those of "
            f"{roles.subject!r} and {time!r}. Select along the others first."
        )
    for name in roles.names:
        if not set(source[name].dims) <= set(values.dims):
            raise DataError(f"{name!r} has dimensions that {value!r} does not.")

    def spread(name: Any) -> pd.Series:
        entries = source[name].variable.set_dims(dict(values.sizes)).values.ravel()
        if entries.dtype.kind == "f" and (fill := NETCDF_FILLS.get(entries.dtype.str[1:])):
            entries = np.where(entries == fill, np.nan, entries)
        return pd.Series(entries)

    frame = pd.DataFrame({name: spread(name) for name in roles.names})
    for name, own in source.variables.items():
        if is_telling(name) and own.dims == values.dims and name not in roles.names:
            frame[name] = hint(partial(spread, name), frame.index, name)
    if values.ndim > 1:
        padding = frame[roles.values].isna().all(axis=1) & (
            frame[time].isna() | (source[time].ndim == 1)
        )
        # A subject with nothing but padding keeps one incomplete row, so that it is reported.
        labels = [frame[name] for name in roles.subjects]
        lost = padding.groupby(labels, dropna=False).transform("all")
        frame = frame[~padding | (lost & ~frame.duplicated(roles.subjects))]
    return frame, roles
