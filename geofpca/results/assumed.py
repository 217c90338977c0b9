"""The covariates that a curve assumes: those given, and else each subject's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from geofpca.core import Array, Indices
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.data.tables.timeaxis import TimeAxis
from geofpca.errors import DataError, listing, quoted
from geofpca.estimation.found.model import Model
from geofpca.estimation.prepared.covariates import Covariate


def _encoded(covariate: Covariate, given: Any) -> Array:
    """With the covariate's terms along a further axis."""
    entries = np.asarray(given, object)
    column = pd.Series(entries.ravel()).infer_objects()
    if column.dtype.kind in "iuf":
        column = column.astype(float)
    if column.hasnans or (column.dtype.kind == "f" and np.isinf(column).any()):
        raise DataError(f"covariates gives {covariate.name!r} a missing or infinite value.")
    return covariate.encode(column).reshape(*entries.shape, len(covariate.terms))


def _on_mean(model: Model, given: Any) -> dict[Covariate, Any]:
    if not isinstance(given, Mapping):
        raise DataError(
            f"covariates must be a dictionary, as in {{'arm': 'b'}}, not {quoted(given)}."
        )
    known = model.on_mean
    if unknown := [name for name in given if name not in known]:
        has = f"Those are {listing(known)}" if known else "This fit has none"
        raise DataError(
            f"covariates names {listing(unknown)}, which is no effect on the mean. {has}."
        )
    # One entry of a labelled array is a plain value.
    bare = (own.item() if getattr(own, "shape", None) == () else own for own in given.values())
    return dict(zip(map(known.__getitem__, given), bare, strict=True))


def kind_of(model: Model, given: Any) -> tuple[float, ...]:
    """One kind of subject as the encoding's columns. What is not given is the reference's."""
    encoding = model.scaling.encoding
    kind = np.zeros(len(encoding.terms))
    for covariate, own in _on_mean(model, given).items():
        if is_list_like(own):
            raise DataError(f"Give one value of {covariate.name!r}, for one kind of subject.")
        kind[list(encoding.columns([covariate.name]))] = _encoded(covariate, own)
    return tuple(kind.tolist())


def _latest(data: LongitudinalData, own: Array, times: Array) -> Indices:
    """Each subject's last row at or before each time, or else its first. `own` are the rows'."""
    order, rows = np.argsort(times), np.lexsort((own, data._owner))
    passed = np.zeros((data.n_subjects, len(times) + 1), np.intp)
    np.add.at(passed, (data._owner, np.searchsorted(times[order], own)), 1)
    places = data.offsets[:-1, None] + np.maximum(passed.cumsum(1)[:, :-1] - 1, 0)
    return rows[places][:, np.argsort(order)]


def _places(labels: pd.Index, wanted: Any, name: str, dim: str) -> Indices:
    if labels.has_duplicates:
        twice = listing(labels[labels.duplicated()].unique(), 3)
        raise DataError(f"covariates has several of {name!r} for {dim} {twice}. Give one for each.")
    if ((places := labels.get_indexer(wanted)) < 0).any():
        raise DataError(f"covariates has no {name!r} for {dim} {listing(wanted[places < 0], 3)}.")
    return places


def _labelled(name: str, given: Any, times: Array, axis: TimeAxis) -> xr.DataArray:
    """Along subjects and these times, or either, or neither."""
    if isinstance(given, pd.Series):
        if given.index.equals(pd.Index(axis.decode(times))):
            raise DataError(
                f"The index of {name!r} could be the times or the subjects. Give a list for the "
                "times, or a DataArray along subject."
            )
        given = xr.DataArray(given.to_numpy(), {"subject": given.index.to_numpy()}, "subject")
    elif isinstance(given, xr.DataArray):
        if "time" in given.indexes:
            labels = pd.Index(axis.decode(axis.encode(given.time.values)))
            if not labels.equals(wanted := pd.Index(axis.decode(times))):
                given = given.isel(time=_places(labels, wanted, name, "time"))
    elif not is_list_like(given):
        given = xr.DataArray(np.asarray(given, object))
    elif not isinstance(given, Mapping | set) and not any(map(is_list_like, given := list(given))):
        given = xr.DataArray(np.asarray(given, object), dims="time")
    fits = isinstance(given, xr.DataArray) and set(given.dims) <= {"subject", "time"}
    if not fits or given.sizes.get("time", len(times)) != len(times):
        raise DataError(
            f"Give {name!r} one value, one for each of the {len(times)} times, a Series by "
            "subject, or a DataArray along subject and time."
        )
    return given


@dataclass(frozen=True)
class Assumed:
    """At the times of a prediction."""

    model: Model
    times: Array
    given: dict[Covariate, xr.DataArray]  # along subjects and times, or either, or neither

    @classmethod
    def of(cls, model: Model, times: Array, given: Any) -> "Assumed":
        axis, given = model.scaling.domain.axis, _on_mean(model, {} if given is None else given)
        return cls(
            model, times, {c: _labelled(c.name, own, times, axis) for c, own in given.items()}
        )

    def _of_subjects(self, covariate: Covariate, subjects: pd.Index) -> Array:
        own = self.given[covariate]
        if "subject" in own.dims:
            places = _places(own.get_index("subject"), subjects, covariate.name, "subject")
            own = own.isel(subject=places)
        own = own.expand_dims([dim for dim in ("subject", "time") if dim not in own.dims])
        return _encoded(covariate, own.transpose("subject", "time").values)

    def encoded(self, data: LongitudinalData) -> Array:
        """Shape (subject, time, term), with one time if nothing changes."""
        encoding, axis = self.model.scaling.encoding, self.model.scaling.domain.axis
        found = encoding.encode(data)[:, None]
        if encoding.changing:
            latest = _latest(data, axis.convert(data.times, data._axis), self.times)
            found = encoding.by_visit(data)[latest]
        elif self.given:
            found = np.repeat(found, len(self.times), axis=1)
        for covariate in self.given:
            columns = encoding.columns([covariate.name])
            found[..., columns] = self._of_subjects(covariate, data.subjects)
        return found

    def described(self, data: Data) -> tuple[dict[str, Any], str]:
        """What changes or was given, in its own units along (subject, time), and that in words."""
        encoding, arrays, words = self.model.scaling.encoding, {}, []
        for covariate in encoding.covariates:
            if covariate.changing or covariate in self.given:

                def numbers(
                    part: LongitudinalData, covariate: Covariate = covariate
                ) -> list[Array]:
                    own = self.encoded(part)[..., encoding.columns([covariate.name])]
                    places = np.arange(1, own.shape[2] + 1)
                    return [own @ places * covariate.spread + covariate.centre]

                (own,) = data._by_subject(numbers, 1, len(self.times))
                arrays[f"assumed_{covariate.name}"] = ("subject", "time"), _decoded(covariate, own)
                how = "given" if covariate in self.given else "at the subject's latest visit"
                words.append(f"{covariate.name} as {how}")
        return arrays, "; ".join(words)


def _decoded(covariate: Covariate, numbers: Any) -> Any:
    """It stays lazy on Dask."""
    if not covariate.levels:
        # Without the rounding of standardising.
        return numbers.round(12 - int(np.log10(abs(covariate.centre) + covariate.spread)))
    labels = np.array(covariate.levels, object)
    codes = xr.DataArray(numbers.astype(int))
    return xr.apply_ufunc(labels.take, codes, dask="parallelized", output_dtypes=[object]).data
