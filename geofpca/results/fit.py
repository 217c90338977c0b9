"""The result of a fit, as labelled xarray objects."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geofpca.core.inference.standard_errors import root
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data, DistributedData
from geofpca.errors import (
    DataError,
    DataWarning,
    FitWarning,
    check_choice,
    check_level,
    is_number,
    quoted,
    warn,
)
from geofpca.estimation.checks import outlying
from geofpca.estimation.estimate import estimate
from geofpca.estimation.model import Model
from geofpca.estimation.new_data import check_new
from geofpca.estimation.options import Options
from geofpca.estimation.outcomes import again
from geofpca.estimation.problem import Problem, in_memory
from geofpca.estimation.record import Record, Table
from geofpca.estimation.scaling import JointScaling
from geofpca.estimation.survey import check_is_data
from geofpca.estimation.workers import Workers, one_blas_thread
from geofpca.limits import check_result

from . import bands, intervals, netcdf, storage, summary
from .assumed import Assumed
from .labels import Labels
from .sampling import Uncertainty, bootstrap, uncertainty


def _copy(table: Table) -> Table:
    return {name: column.copy() for name, column in table.items()}


def _check_derivative(derivative: int, response: bool = False) -> None:
    if derivative not in (0, 1):
        raise DataError(f"derivative must be 0 or 1, not {quoted(derivative)}.")
    if derivative and response:
        raise DataError("Slopes are on the link's scale. Give response=True or derivative=1.")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Functional principal components, in the data's own units. Made by `geofpca.fit`.

    Wherever `time` is left out it is 101 evenly spaced times across the domain, and wherever
    `data` is left out it is the data that were fitted. `derivative=1` gives slopes in time. With
    a `family`, curves are on the link's scale unless `response` is set.
    """

    _model: Model
    _record: Record
    _options: Options
    _data: Data | None
    _saved_uncertainty: Uncertainty | None = None

    @property
    def data(self) -> Any:
        """The data that were fitted: a `LongitudinalData`, or a `DistributedData`."""
        if self._data is None:
            raise DataError(
                "This fit was saved without its observations. It can score and predict data that "
                "you pass it, but cannot show or refit its own."
            )
        return self._data

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of what was measured."""
        model = self._model
        if not isinstance(model.scaling, JointScaling):
            return (self._record.source.value,)
        return (
            model.scaling.names if model.outcome is None else (model.scaling.names[model.outcome],)
        )

    @property
    def n_basis(self) -> Any:
        """A number. For several outcomes, this, `knots` and `noise` are dictionaries."""
        return self._by_outcome(lambda own: own.block[1].size)

    @property
    def n_components(self) -> int:
        return self._model.rank

    @property
    def penalty(self) -> float:
        """The weight of the eigenfunctions' roughness."""
        return self._model.penalty

    @property
    def knots(self) -> Any:
        """Where the knots lie: "even", or following the "visits"."""
        return self._by_outcome(lambda own: own.choice.knots)

    @property
    def noise(self) -> Any:
        """The noise model: "constant", or those of "varying", "serial" and "heavy" that it has."""
        return self._by_outcome(lambda own: own.choice.noise or "constant")

    @property
    def family(self) -> Any:
        """The distribution of a value, given its subject's curve."""
        return self._by_outcome(lambda own: own.own.family)

    @property
    def method(self) -> str:
        return self._options.method

    @property
    def domain(self) -> tuple[Any, Any]:
        domain = self._model.own.domain
        ends = domain.axis.decode(np.array([domain.start, domain.end]))
        start, end = ends.tolist() if domain.axis.kind == "numbers" else ends
        return start, end

    @property
    def time_unit(self) -> str | None:
        """The unit of time in eigenvalues, eigenfunctions, scores and slopes, where it is known."""
        return self._model.scaling.domain.axis.unit

    @property
    def bandwidth(self) -> float | None:
        """The standard deviation of a local linear mean's kernel, in `time_unit`."""
        return self._record.bandwidth

    @property
    def reference(self) -> dict[str, float | str]:
        """The covariates of the subject whom `mean`, `eigenvalues` and `covariance` describe."""
        covariates = self._model.scaling.encoding.covariates
        return {c.name: c.levels[0] if c.levels else c.centre for c in covariates}

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The variances of the scores, in falling order."""
        return self._labels.array("eigenvalues", self._model.eigenvalues.copy())

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each eigenvalue's share of their sum."""
        return self._labels.array("explained_variance_ratio", self._model.shares)

    @property
    def scale(self) -> xr.DataArray:
        """What each outcome is divided by for the eigenfunctions to be orthonormal."""
        scaling = self._model.scaling
        return self._labels.array(
            "scale", np.array(scaling.scales if isinstance(scaling, JointScaling) else [1.0])
        )

    @property
    def outcome_shares(self) -> xr.DataArray:
        """Each outcome's share of each component: its part of the eigenfunction's squared norm."""
        model = self._model
        squares = np.hstack([model.point.B, model.null_functions]) ** 2
        shares = [squares[own.block[0]].sum(0) for own in model.each]
        return self._labels.array("outcome_shares", np.transpose(shares))

    @property
    def outcome_explained(self) -> xr.DataArray:
        """How much of the variance of each outcome's visits the components explain."""
        shares = [own[0] for own in self._record.shares] or [np.nan]
        return self._labels.array("outcome_explained", np.array(shares))

    @property
    def eigenvalue_effects(self) -> xr.DataArray:
        """The change in each log eigenvalue for one unit of each covariate."""
        model = self._model
        effects = np.pad(
            model.per_unit(model.point.gamma), ((0, model.null_functions.shape[1]), (0, 0))
        )
        return self._labels.array("eigenvalue_effects", effects)

    @property
    def noise_variance(self) -> Any:
        """With any serial part, and averaged over the visits. For heavy tails, a squared scale.

        It is a float, or an array along several outcomes that is NaN for other families.
        """
        self._require_family("noise_variance")
        return self._options.noise_variance or self._of_noise("noise_variance")

    @property
    def dispersion(self) -> Any:
        """The negative binomial's α, in its variance μ + αμ². Shaped like `noise_variance`."""
        self._require_family("dispersion", "negative_binomial")
        return self._of_noise("dispersion")

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood, without any penalty. `print(fit)` names any approximation."""
        return self._record.log_likelihood

    @property
    def cv_score(self) -> float:
        """−2 × the leave-one-curve-out log-likelihood. Lower is better."""
        self._require_optimum("A CV score")
        assert self._record.cv_score is not None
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
        """The sizes tried under the chosen knots and noise, and why each was not selected."""
        keys = ["n_basis", "n_components", "penalty"]
        table = self._labels.dataset(_copy(self._record.selection), ("candidate",)).set_coords(keys)
        return table.set_index(candidate=keys[:2] if self._options.penalty == (0,) else keys)

    @property
    def choices(self) -> xr.Dataset:
        """Every choice of knots and noise that was tried, each at its best size."""
        table = self._labels.dataset(_copy(self._record.choices), ("choice",))
        return table.set_coords(["knots", "noise", "variance_functions"])

    @property
    def trace(self) -> xr.Dataset:
        """The iteration that led to this fit."""
        trace = _copy(self._record.trace)
        return self._labels.dataset(
            trace, ("iteration",), iteration=np.arange(len(trace["objective"]))
        )

    @property
    def cross_validation(self) -> xr.Dataset:
        """Each subject's part of `cv_score` and of `log_likelihood`."""
        self._require_optimum("A CV score")
        subjects, table = (
            in_memory(self.data, "CV by subject").subjects,
            _copy(self._record.by_subject),
        )
        return self._labels.dataset(table, ("subject",), subject=subjects)

    def mean(
        self, time: Any = None, *, derivative: int = 0, response: bool = False
    ) -> xr.DataArray:
        """The mean curve. As a `response` it is the typical subject's, whose scores are zero."""
        _check_derivative(derivative, response)

        def curve(own: Model, times: Any) -> Any:
            latent = own.mean_and_effects(times, derivative)[0]
            return own.family.response(latent) if response else latent

        return self._labels.curves("mean_function", time, curve)

    def population_mean(self, time: Any = None) -> xr.DataArray:
        """The probability or rate averaged over subjects. For Gaussian values it is `mean`."""
        return self._labels.curves("population_mean", time, Model.population_mean)

    def effects(self, time: Any = None) -> xr.DataArray:
        """The change in the mean for one unit of each covariate."""
        return self._labels.curves("effects", time, lambda own, t: own.mean_and_effects(t)[1:])

    def eigenfunctions(self, time: Any = None, *, derivative: int = 0) -> xr.DataArray:
        """The modes of variation: orthonormal over the domain, each with a positive integral."""
        _check_derivative(derivative)
        return self._labels.curves(
            "eigenfunctions", time, lambda own, t: own.eigenfunctions(t, derivative)
        )

    def noise_sd(self, time: Any = None) -> xr.DataArray:
        """The noise's standard deviation, with any serial part. For heavy tails, the t's scale."""
        self._require_family("noise_sd")
        return self._labels.curves("noise_sd", time, lambda own, t: np.sqrt(own.noise_variances(t)))

    def covariance(self, time: Any = None) -> xr.DataArray:
        """The covariance of the curves without the noise, within and across any outcomes."""
        return self._products("covariance", time)

    def correlation(self, time: Any = None) -> xr.DataArray:
        """As `covariance`, between −1 and 1. It is NaN where the curves do not vary."""
        return self._products("correlation", time)

    def scores(self, data: Data | None = None) -> xr.Dataset:
        """Each subject's expected scores and their standard deviations, given the fitted model."""
        data = self._subjects(data)
        arrays = dict(
            zip(
                ("estimate", "sd"),
                data._by_subject(self._model.scores, 2, self.n_components),
                strict=True,
            )
        )
        return self._labels.dataset(arrays, ("subject", "component"), subject=data.subjects)

    def log_density(self, data: Data | None = None) -> xr.DataArray:
        """The log density of each subject's values.

        Its coordinate `p_value`, the chance of lying further from the mean, compares subjects with
        different numbers of visits. It is NaN with censored values or another family.
        """
        data = self._subjects(data)
        density, p_value = data._by_subject(self._model.log_density, 2)
        coords = {"subject": data.subjects, "p_value": ("subject", p_value)}
        return xr.DataArray(density, coords, "subject", "log_density")

    def residuals(self, data: LongitudinalData | None = None) -> xr.DataArray:
        """Each value less its subject's estimated curve, in the order of `data.to_frame()`."""
        data = in_memory(self._subjects(data), "A residual")
        coords = {
            "subject": ("observation", data.subjects.to_numpy()[data._owner]),
            "time": ("observation", data._axis.decode(data.times)),
        }
        if self._model.scaling.each[1:]:
            coords["outcome"] = "observation", np.array(data.outcomes)[data._places]
        return xr.DataArray(self._model.residuals(data), coords, "observation", "residual")

    def outliers(self) -> xr.Dataset:
        """The visits that lie far from what the subject's others predict, the furthest first.

        `observation` is the row in `data.to_frame()`. Data that follow the model have none, 99
        times in 100.
        """
        self._require_family("outliers")
        found = _copy(self._outliers)
        found["time"] = self._model.scaling.domain.axis.decode(found["time"])
        return self._labels.dataset(found, ("observation",), observation=found.pop("observation"))

    def predict(
        self,
        data: Data | None = None,
        time: Any = None,
        level: float = 0.95,
        noise: bool = False,
        *,
        simultaneous: bool = False,
        derivative: int = 0,
        plug_in: bool = False,
        response: bool = False,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Each subject's curve given its visits, with a band.

        The band allows for the uncertainty of the fitted parameters and for unusually variable
        subjects, unless `plug_in` is set or the fit is no optimum of the likelihood. `noise` widens
        it to hold a new observation, whose estimate then takes in any serial correlation.
        `simultaneous` widens it to hold at all the times at once. `response` gives the subject's
        expected probability, or rate for one unit of exposure.

        A visit covariate stays as at the subject's latest visit, and `assumed_` variables show it.
        `covariates` gives other values for the mean: one, one for each time, a Series by subject,
        or a DataArray along subject and time. The scores stay as they are.
        """
        check_level(level)
        _check_derivative(derivative, response)
        if noise:
            self._require_family("noise=True")
        if noise and derivative:
            raise DataError("Noise has no derivative. Give either noise=True or derivative=1.")
        data, times = self._subjects(data), self._labels.times(time)
        plug_in = plug_in or self._record.cv_score is None
        assumed = Assumed.of(self._model, times, covariates)
        compute = partial(
            bands.trajectories,
            self._model,
            None if plug_in else self._uncertainty,
            times=times,
            assumed=assumed,
            level=level,
            noise=noise,
            derivative=derivative,
            simultaneous=simultaneous,
            response=response,
        )
        names = "estimate", "sd", "lower", "upper"
        shape = (len(self.outcomes),) * self._model.several + (len(times),)
        arrays = dict(zip(names, data._by_subject(compute, 4, *shape), strict=True))
        curves = self._labels.dataset(
            arrays, self._labels.dims(("subject", "time")), times, subject=data.subjects
        )
        shown, words = assumed.described(data)
        curves = curves.assign(shown).assign_attrs({"covariates": words} if words else {})
        return curves.assign_attrs(level=level, uncertainty="plug-in" if plug_in else "full")

    def intervals(
        self,
        level: float = 0.95,
        time: Any = None,
        *,
        simultaneous: bool = False,
        method: str = "sandwich",
        n_resamples: int = 400,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = False,
    ) -> xr.Dataset:
        """Confidence intervals for the eigenvalues, noise, eigenfunctions, mean and effects.

        `method` is "sandwich" or "bootstrap". With `simultaneous`, each curve's band holds at all
        the times at once. It warns of components whose intervals cannot be trusted.
        """
        check_level(level)
        check_choice("method", method, ("sandwich", "bootstrap"))
        self._require_optimum("An interval")
        times, model = self._labels.times(time), self._uncertainty.model
        errors = root(self._uncertainty.sandwich)
        check_result(
            "The intervals' work",
            max(len(errors), n_resamples * (method == "bootstrap")),
            self.n_components,
            len(times),
        )
        doubts = intervals.doubts(model, self._record.flaws, errors)
        notes, doubtful = list(doubts), sorted(set().union(*doubts.values()))
        wanted = (
            self._uncertainty.effective_size or self._record.n_subjects,
            level,
            times,
            simultaneous,
        )
        if method == "bootstrap":
            draws = bootstrap(self._problem, self._model, n_resamples, seed, n_jobs, progress)
            arrays = intervals.by_bootstrap(self._uncertainty, draws, *wanted)
            if failed := np.isnan(draws).any(1).sum():
                notes.append(
                    f"{failed} of {n_resamples} resamples lost a component or did not converge, "
                    "and count only for what they estimate."
                )
        else:
            arrays = intervals.by_formula(self._uncertainty, *wanted)
        for note in notes:
            warn(note, FitWarning)
        return xr.Dataset(
            {
                name: self._labels.array(name, a, times, after=("bound",))
                for name, a in arrays.items()
            },
            attrs=self._labels.attrs
            | {
                "level": level,
                "method": method,
                "warnings": "\n".join(notes),
                "doubtful": doubtful,
            },
        )

    def prune(self, fraction: float) -> "Fit":
        """Refit with the fewest components that explain this fraction of the variance."""
        if not is_number(fraction) or not 0 < fraction <= 1:
            raise DataError(f"fraction must be above 0 and at most 1, not {quoted(fraction)}.")
        explained = np.cumsum(self._model.eigenvalues)
        rank = int(np.argmax(explained >= fraction * explained[-1])) + 1
        if rank == self.n_components:
            return self
        return fitted(again(self._problem, self._model, rank))

    def to_datatree(self, *, include_data: bool = True) -> xr.DataTree:
        """Everything that `save` writes."""
        data = self._data if include_data else None
        if isinstance(data, DistributedData):
            warn(
                "The observations are on Dask, so the fit is saved without them. Give "
                "include_data=False to say that this is meant.",
                DataWarning,
            )
            data = None
        uncertainty = None if self._record.cv_score is None else self._uncertainty
        contents = storage.Contents(
            self._model,
            self._record,
            self._options,
            data,
            uncertainty,
        )
        curves = self.eigenvalues, self.explained_variance_ratio, self.mean(), self.eigenfunctions()
        overview = xr.Dataset({curve.name: curve for curve in curves}).assign(
            noise_variance=self._options.noise_variance or self._of_noise("noise_variance"),
            log_likelihood=self.log_likelihood,
        )
        return storage.to_tree(contents, overview)

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write a netCDF file, whole or not at all. Without the data it names no subject."""
        netcdf.write(self.to_datatree(include_data=include_data), Path(path))

    def __repr__(self) -> str:
        return self._summary.text()

    def _repr_html_(self) -> str:
        return self._summary.html()

    @property
    def _summary(self) -> summary.Summary:
        return summary.Summary.of(self._model, self._record, self._options)

    @property
    def _labels(self) -> Labels:
        return Labels(self._model, self._record.source.time, self.outcomes)

    def _by_outcome(self, of: Callable[[Model], Any]) -> Any:
        found = [*map(of, self._model.each)]
        return dict(zip(self.outcomes, found, strict=True)) if self._model.several else found[0]

    def _of_noise(self, name: str) -> Any:
        found = [getattr(own, name) for own in self._model.each]
        return self._labels.array(name, np.array(found)) if self._model.several else found[0]

    def _of_outcome(self, outcome: int) -> "Fit":
        """With the curves and noise of that one of several outcomes, in one outcome's shapes."""
        spread = None if self._record.cv_score is None else self._uncertainty
        return replace(
            self,
            _model=replace(self._model, outcome=outcome),
            _saved_uncertainty=spread
            and replace(spread, model=replace(spread.model, outcome=outcome)),
        )

    def _products(self, name: str, time: Any) -> xr.DataArray:
        model, times = self._model, self._labels.times(time)
        check_result(f"The {name}", *[len(self.outcomes) * len(times)] * 2)
        roots = self._labels.stack([own.eigenfunctions(times) for own in model.each], times)
        roots = (roots.T * np.sqrt(model.eigenvalues)).T
        if name == "correlation":
            sd = np.linalg.norm(roots, axis=0)
            roots /= np.where(sd > 0, sd, np.nan)
        return self._labels.array(name, np.tensordot(roots, roots, (0, 0)), times)

    @property
    def _problem(self) -> Problem:
        model = self._model
        warp, serial = model.design.basis.warp, model.noise.serial
        return Problem(
            self.data, self._options, model.scaling, self.bandwidth, Workers(), warp, serial
        )

    @cached_property
    def _outliers(self) -> Table:
        with one_blas_thread():
            return outlying(self.data, self._problem.objective_of(self._model), self._model)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        with one_blas_thread():
            return self._saved_uncertainty or uncertainty(self._problem, self._model)

    def _subjects(self, data: Data | None) -> Data:
        if data is None:
            return self.data
        check_is_data(data)
        if data is not self._data:
            check_new(data, self._model, self._record.source)
        return data

    def _require_family(self, what: str, family: str = "gaussian") -> None:
        if family not in (own := self._model.families):
            raise DataError(f"{what} is for family={family!r}, and this fit has family={own[0]!r}.")

    def _require_optimum(self, what: str) -> None:
        if self._record.cv_score is None:
            raise DataError(
                f"{what} holds only at an optimum of the likelihood, and this fit by "
                f"method={self.method!r} is not at one. Use method='newton'."
            )


def fitted(problems: dict[str, Problem], progress: bool = False) -> Fit:
    """Estimate, and warn of whatever is wrong with the result."""
    problem, model, record = estimate(problems, progress)
    for message in record.warnings:
        warn(message, FitWarning)
    # The workers that hold the data may be gone by the time that intervals are asked for.
    remote = isinstance(problem.data, DistributedData) and record.cv_score is not None
    spread = uncertainty(problem, model) if remote else None
    return Fit(model, record, problem.options, problem.data, spread)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, with this or any earlier version of geofpca."""
    return Fit(*storage.read(Path(path)))
