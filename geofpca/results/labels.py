"""The names, coordinates and units that a fit's arrays are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geofpca.core import Array
from geofpca.estimation.found.model import Model
from geofpca.limits import check_result

_GRID = 101

_DIMS = {
    "eigenvalues": ("component",),
    "explained_variance_ratio": ("component",),
    "noise_variance": (),
    "dispersion": (),
    "noise_sd": ("time",),
    "population_mean": ("time",),
    "mean_function": ("time",),
    "eigenfunctions": ("component", "time"),
    "covariance": ("time", "time_2"),
    "correlation": ("time", "time_2"),
    "outcome_shares": ("component", "outcome"),
    "outcome_explained": ("outcome",),
    "scale": ("outcome",),
    "effects": ("term", "time"),
    "eigenvalue_effects": ("component", "eigenvalue_term"),
}


@dataclass(frozen=True)
class Labels:
    model: Model
    time_name: str
    outcomes: tuple[str, ...]

    def times(self, time: Any) -> Array:
        """Floats for the user's times, or for an even grid if there are none."""
        domain = self.model.own.domain
        if time is None:
            return np.linspace(domain.start, domain.end, _GRID)
        times, design = domain.inside(domain.axis.encode(time)), self.model.design
        check_result("The curves", len(times), design.basis.size + design.mean_size)
        return times

    @property
    def attrs(self) -> dict[str, Any]:
        unit = self.model.scaling.domain.axis.unit
        return {"time_unit": unit} if unit else {}

    def coords(self, dims: tuple[str, ...], times: Array | None, **given: Any) -> dict[str, Any]:
        model, axis = self.model, self.model.scaling.domain.axis
        known = given | {
            "component": np.arange(1, model.rank + 1),
            "term": np.array(model.terms, str),
            "eigenvalue_term": np.array(model.eigenvalue_terms, str),
            "outcome": list(self.outcomes),
            "outcome_2": list(self.outcomes),
            "bound": ["lower", "upper"],
        }
        if times is not None:
            # Not "units", which would turn plain numbers into durations on the way through netCDF.
            attrs = {"long_name": self.time_name} | self.attrs
            known |= {dim: (dim, axis.decode(times), attrs) for dim in ("time", "time_2")}
        return {dim: known[dim] for dim in dims if dim in known}

    def array(
        self,
        name: str,
        values: Array,
        times: Array | None = None,
        after: tuple[str, ...] = (),
        before: tuple[str, ...] = (),
    ) -> xr.DataArray:
        dims = before + self.dims(_DIMS[name] + after, not _DIMS[name])
        return xr.DataArray(values, self.coords(dims, times), dims, name, self.attrs)

    def dims(self, dims: tuple[str, ...], first: bool = False) -> tuple[str, ...]:
        """With several outcomes, one goes before each time, or else `first`."""
        if not self.model.several:
            return dims
        before = {"time": ("outcome",), "time_2": ("outcome_2",)}
        return ("outcome",) * first + tuple(d for dim in dims for d in (*before.get(dim, ()), dim))

    def stack(self, each: Sequence[Array], times: Array, axis: int = -1) -> Array:
        """The outcomes' arrays, whose `axis` is time, as one. Each is NaN beyond its own domain."""
        if not self.model.several:
            return each[0]
        values, covered = (
            np.stack(each, axis - 1),
            [own.covers(times) for own in self.model.scaling.each],
        )
        return np.where(
            np.reshape(covered, (len(each), len(times)) + (1,) * (-1 - axis)), values, np.nan
        )

    def curves(self, name: str, time: Any, of: Callable[[Model, Array], Array]) -> xr.DataArray:
        """What `of` gives for each outcome's model, with time on its last axis."""
        times = self.times(time)
        return self.array(
            name, self.stack([of(own, times) for own in self.model.each], times), times
        )

    def dataset(
        self,
        arrays: dict[str, Any],
        dims: tuple[str, ...],
        times: Array | None = None,
        **given: Any,
    ) -> xr.Dataset:
        variables = {name: (dims, values) for name, values in arrays.items()}
        return xr.Dataset(variables, self.coords(dims, times, **given), self.attrs)
