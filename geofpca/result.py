"""The result of a fit, as labelled xarray objects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from . import summary
from .core import Array
from .data.container import LongitudinalData
from .errors import DataError, FitWarning, quoted, warn
from .estimation import estimate
from .model import Model
from .options import Options, check_level, is_number
from .problem import Problem, check_is_data
from .record import Record

_GRID = 101


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Functional principal components, in the data's own units. Made by `geofpca.fit`.

    Wherever `time` is left out it is 101 evenly spaced times across the domain, and wherever
    `data` is left out it is the data that were fitted.
    """

    _model: Model
    _record: Record
    _options: Options
    _data: LongitudinalData

    @property
    def data(self) -> LongitudinalData:
        """The data that were fitted."""
        return self._data

    @property
    def n_basis(self) -> int:
        return self._model.basis.size

    @property
    def n_components(self) -> int:
        return self._model.rank

    @property
    def domain(self) -> tuple[Any, Any]:
        domain = self._model.scaling.domain
        ends = domain.axis.decode(np.array([domain.start, domain.end]))
        start, end = ends.tolist() if domain.axis.kind == "numbers" else ends
        return start, end

    @property
    def time_unit(self) -> str | None:
        """The unit of time in eigenvalues, eigenfunctions and scores, where it is known."""
        return self._model.scaling.domain.axis.unit

    @property
    def bandwidth(self) -> float | None:
        """The standard deviation of the local linear mean's kernel, in `time_unit`."""
        return self._record.bandwidth

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The variances of the scores, in falling order."""
        return self._array("eigenvalues", self._model.eigenvalues.copy(), self._components)

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each eigenvalue's share of their sum."""
        values = self._model.eigenvalues
        return xr.DataArray(
            values / (values.sum() or 1), self._components, name="explained_variance_ratio"
        )

    @property
    def noise_variance(self) -> float:
        return self._model.noise_variance

    @property
    def log_likelihood(self) -> float:
        """The full Gaussian log-likelihood."""
        return self._record.log_likelihood

    @property
    def cv_score(self) -> float:
        """−2 × the leave-one-curve-out log-likelihood. Lower is better."""
        return self._record.cv_score

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue or the noise is zero, or the model is not identified."""
        return self._record.singular

    @property
    def stop_reason(self) -> str:
        return self._record.stop_reason

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages that fitting warned with."""
        return self._record.warnings

    @property
    def selection(self) -> xr.Dataset:
        """Every candidate that was tried, with its score and the reason it was not selected."""
        table = self._record.selection.copy(deep=True)
        return table.set_index(candidate=["n_basis", "n_components"])

    @property
    def trace(self) -> xr.Dataset:
        """The iteration that led to this fit."""
        return self._record.trace.copy(deep=True)

    @property
    def cross_validation(self) -> xr.Dataset:
        """Each subject's part of `cv_score` and of `log_likelihood`."""
        return self._record.cross_validation.copy(deep=True)

    def mean(self, time: Any = None) -> xr.DataArray:
        """The mean curve."""
        times, coords = self._times(time)
        return self._array("mean_function", self._model.mean(times), coords)

    def eigenfunctions(self, time: Any = None) -> xr.DataArray:
        """The modes of variation: orthonormal over the domain, each with a positive integral."""
        times, coords = self._times(time)
        values = self._model.eigenfunctions(times)
        return self._array("eigenfunctions", values, self._components | coords)

    def covariance(self, time: Any = None) -> xr.DataArray:
        """The covariance of the curves, without the noise."""
        times, coords = self._times(time)
        roots = self._model.eigenfunctions(times).T * np.sqrt(self._model.eigenvalues)
        second = {"time_2": ("time_2", *coords["time"][1:])}
        return self._array("covariance", roots @ roots.T, coords | second)

    def scores(self, data: LongitudinalData | None = None) -> xr.Dataset:
        """Each subject's expected scores given its visits, and their standard deviations."""
        data = self._subjects(data)
        mean, covariance = self._model.scores(data)
        sd = np.sqrt(np.einsum("nkk->nk", covariance))
        return self._dataset(
            {"estimate": mean, "sd": sd}, {"subject": data.subjects} | self._components
        )

    def predict(
        self,
        data: LongitudinalData | None = None,
        time: Any = None,
        level: float = 0.95,
        noise: bool = False,
    ) -> xr.Dataset:
        """Each subject's curve given its visits, with a band. `noise` widens it for a new visit."""
        check_level(level)
        data, (times, coords) = self._subjects(data), self._times(time)
        mean, variance = self._model.trajectories(data, times)
        sd = np.sqrt(variance + (self.noise_variance if noise else 0))
        half = ndtri((1 + level) / 2) * sd
        bands = {"estimate": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        return self._dataset(bands, {"subject": data.subjects} | coords).assign_attrs(level=level)

    def prune(self, fraction: float) -> "Fit":
        """Refit with the fewest components that explain this fraction of the variance."""
        if not is_number(fraction) or not 0 < fraction <= 1:
            raise DataError(f"fraction must be above 0 and at most 1, not {quoted(fraction)}.")
        explained = np.cumsum(self._model.eigenvalues)
        rank = int(np.argmax(explained >= fraction * explained[-1])) + 1
        if rank == self.n_components:
            return self
        options = replace(self._options, n_basis=(self.n_basis,), n_components=(rank,))
        problem = Problem(self.data, self._model.scaling, self._record.mean, self.bandwidth)
        return fitted(problem, options)

    def __repr__(self) -> str:
        return summary.text(self._model, self._record)

    def _repr_html_(self) -> str:
        return summary.html(self._model, self._record)

    def _subjects(self, data: LongitudinalData | None) -> LongitudinalData:
        if data is None:
            return self.data
        check_is_data(data)
        return data

    def _times(self, time: Any) -> tuple[Array, dict[str, Any]]:
        """Floats for the model, and the coordinate that labels them."""
        domain = self._model.scaling.domain
        if time is None:
            times: Array = np.linspace(domain.start, domain.end, _GRID)
        else:
            times = domain.axis.encode(time)
        attrs = {"long_name": self._record.names[1]}
        if (
            self.time_unit
            and domain.axis.kind == "numbers"
            and self.time_unit != attrs["long_name"]
        ):
            attrs["units"] = self.time_unit
        return domain.inside(times), {"time": ("time", domain.axis.decode(times), attrs)}

    @property
    def _components(self) -> dict[str, Any]:
        return {"component": np.arange(1, self.n_components + 1)}

    @property
    def _attrs(self) -> dict[str, str]:
        return {"time_unit": self.time_unit} if self.time_unit else {}

    def _array(self, name: str, values: Array, coords: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, coords, tuple(coords), name, self._attrs)

    def _dataset(self, arrays: dict[str, Array], coords: dict[str, Any]) -> xr.Dataset:
        variables = {name: (tuple(coords), values) for name, values in arrays.items()}
        return xr.Dataset(variables, coords, self._attrs)


def fitted(problem: Problem, options: Options, progress: bool = False) -> Fit:
    """Estimate, and warn of whatever is wrong with the result."""
    model, record = estimate(problem, options, progress)
    for message in record.warnings:
        warn(message, FitWarning)
    return Fit(model, record, options, problem.data)
