"""The result of a fit, as labelled xarray objects."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca.core.inference.extremes import FEATURES
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data, DistributedData
from geofpca.errors import (
    DataError,
    DataWarning,
    FitWarning,
    check_choice,
    check_count,
    check_level,
    is_number,
    option,
    quoted,
    warn,
)
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.workers import one_blas_thread
from geofpca.estimation.estimate import problem_behind, with_rank
from geofpca.estimation.found.checks import outlying
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.new_data import check_new
from geofpca.estimation.found.record import Record, Table
from geofpca.estimation.prepared.problem import Problem, in_memory
from geofpca.estimation.prepared.survey import check_is_data
from geofpca.limits import check_result
from geofpca.progress import job

from . import bands, digest, features, intervals, netcdf, storage
from .assumed import Assumed, kind_of
from .effects import Effect, contradictions, labelled, tested
from .estimates import Estimates, check_derivative, copied
from .risk import Outlook, events_of, hazard_ratios
from .sampling import Uncertainty, bootstrap, uncertainty

# Sums of the same shares in another order differ by less than this.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """Functional principal components, in the data's own units. Made by `geofpca.fit`.

    Wherever `time` is left out it is 101 evenly spaced times across the domain, and wherever
    `data` is left out it is the data that were fitted. `derivative=1` gives slopes in time. With
    a `family` or a `transform`, curves are on its scale unless `response` is set.
    """

    _saved_uncertainty: Uncertainty | None = None
    _saved_effects: tuple[Effect, ...] | None = None
    _whole: "Fit | None" = None  # the fit that this is a view of, whose uncertainty it shares

    def mean(
        self,
        time: Any = None,
        *,
        derivative: int = 0,
        response: bool = False,
        covariates: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> xr.DataArray:
        """The mean curve. As a `response` it is the typical subject's, whose scores are zero.

        With `covariates`, such as {"arm": "b"}, it is that of subjects who have those and otherwise
        the reference's. Its coordinates `lower` and `upper` are then a pointwise band at `level`.
        """
        check_level(level)
        check_derivative(derivative, response)
        fit, times = self._of_kind(covariates), self._labels.times(time)

        def curve(margins: Iterable[Any]) -> xr.DataArray:
            pairs = zip(fit._model.each, margins, strict=False)
            latent = ((own, own.mean_and_effects(times, derivative)[0] + m) for own, m in pairs)
            each = [own.response.of(eta) if response else eta for own, eta in latent]
            return self._labels.array("mean_function", self._labels.stack(each, times), times)

        mean = curve(repeat(0))
        if covariates is None or self._record.cv_score is None:
            return mean
        around = intervals.around_mean(fit._uncertainty, self._size, level, times, derivative)
        lower, upper = (curve(own[:, end] for own in around).variable for end in (0, 1))
        return mean.assign_coords(lower=lower, upper=upper)

    @job("Testing effects")
    def effect_tests(self) -> xr.Dataset:
        """For each `effect`, an F test that it is zero at all times and for all its categories."""
        self._require_optimum("A test")
        return labelled(self._effects)

    @job("Scoring")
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

    @job("Scoring")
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

    @job("Finding outliers")
    def outliers(self) -> xr.Dataset:
        """The visits that lie far from what the subject's others predict, the furthest first.

        `observation` is the row in `data.to_frame()`. Data that follow the model have none, 99
        times in 100.
        """
        self._require_family("outliers")
        found = copied(self._outliers)
        found["time"] = self._model.scaling.domain.axis.decode(found["time"])
        return self._labels.dataset(found, ("observation",), observation=found.pop("observation"))

    @job("Predicting")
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
        expected probability, grade, or rate for one unit of exposure. Under a transform it gives
        the median curve, in the data's units.

        A visit covariate stays as at the subject's latest visit, and `assumed_` variables show it.
        `covariates` gives other values for the mean: one, one for each time, a Series by subject,
        or a DataArray along subject and time. The scores stay as they are.
        """
        check_level(level)
        check_derivative(derivative, response)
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
            bounded=self._options.automatic,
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

    @job("Computing features")
    def features(
        self,
        data: Data | None = None,
        between: tuple[Any, Any] | None = None,
        level: float = 0.95,
        *,
        response: bool = False,
        covariates: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Each subject's average, area, change, peak, trough and steepest slopes, and their times.

        They are those of the subject's true curve `between` two times, with intervals. The first
        three are exact unless `response` bends the curve. The rest are medians of seeded draws,
        and `at_edge` is the chance that an extreme lies at an end of the window. Rough curves'
        slopes are taken over the attribute `slope_span`. A visit covariate is held as at the
        window's start, or as `covariates` gives it.
        """
        check_level(level)
        data, model = self._subjects(data), self._model
        span = features.window(model, between)
        assumed = Assumed.of(
            model, np.array([max(span.start, model.scaling.domain.start)]), covariates
        )
        over = features.slope_span(model, self._record.n_observations / self._record.n_subjects)
        compute = partial(
            features.of_subjects,
            model,
            None if self._record.cv_score is None else self._uncertainty,
            span=span,
            assumed=assumed,
            level=level,
            response=response,
            seed=check_count("seed", seed, 0),
            bounded=self._options.automatic,
            slopes_over=over,
        )
        shape = (len(self.outcomes),) * model.several + (len(FEATURES),)
        with one_blas_thread():
            arrays = data._by_subject(compute, len(features.NAMES), *shape)
        found = features.labelled(self._labels, arrays, span, True, subject=data.subjects)
        held = {
            name: ("subject", own[:, 0]) for name, (_, own) in assumed.described(data)[0].items()
        }
        return found.assign(held).assign_attrs(level=level, slope_span=over)

    def mean_features(
        self,
        between: tuple[Any, Any] | None = None,
        level: float = 0.95,
        *,
        response: bool = False,
        covariates: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The `features` of the `mean` of subjects with these `covariates`, with intervals.

        With `versus`, such as {"arm": "placebo"}, those of that second kind are subtracted. It has
        the first kind's other covariates. The "peak" is then the difference between the two curves'
        peaks, which may lie below that between their troughs. The attribute `difference` says so.
        """
        check_level(level)
        self._require_optimum("An interval")
        span, kinds = (
            features.window(self._model, between),
            [kind_of(self._model, covariates or {})],
        )
        if versus is not None:
            kind_of(self._model, versus)
            kinds.append(kind_of(self._model, {**(covariates or {}), **versus}))
        with one_blas_thread():
            arrays = features.of_means(
                self._uncertainty,
                self._size,
                np.array(kinds),
                span=span,
                level=level,
                response=response,
                seed=check_count("seed", seed, 0),
            )
        found = features.labelled(self._labels, arrays, span, versus is None)
        if versus is not None:
            found = features.as_differences(found, covariates or {}, versus)
        return found.assign_attrs(level=level)

    def probabilities(
        self,
        data: Data | None = None,
        time: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Each subject's chance of each `level` of a rating, given its visits, as in `predict`."""
        self._require_family("probabilities", "ordinal")
        return self._ratings.probabilities(self.predict(data, time, covariates=covariates))

    def hazard_ratios(self, level: float = 0.95) -> xr.Dataset:
        """For one unit of each covariate, and of each outcome's true curve on its own scale."""
        check_level(level)
        events_of(self._model, "hazard_ratios")
        weighted = "weights" in self._record.source.reading
        found = hazard_ratios(self._labels, self._uncertainty, self._size, level, weighted)
        return found.assign_attrs(level=level)

    @job("Computing risks")
    def risk(
        self, data: Data | None = None, *, landmark: Any, horizon: Any, level: float = 0.95
    ) -> xr.Dataset:
        """Each subject's chance of the event within the `horizon`, if free of it at the `landmark`.

        It rests on the visits until then, and is NaN for a subject who has none. The bounds are
        for the risk that its true curves give. Sequences of either add that dimension.
        """
        check_level(level)
        outlook, data = Outlook.of(self._model, landmark, horizon), self._subjects(data)
        with one_blas_thread():
            arrays = data._by_subject(
                partial(outlook.risks, self._uncertainty, level), 3, *outlook.shape
            )
        found = outlook.labelled(
            dict(zip(("estimate", "lower", "upper"), arrays, strict=True)),
            landmark,
            horizon,
            subject=data.subjects,
        )
        return found.assign_attrs(level=level)

    @job("Judging risks")
    def risk_accuracy(
        self,
        data: LongitudinalData | None = None,
        *,
        landmark: Any,
        horizon: Any,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The `brier` score and the `auc` of `risk`, weighted for censoring, with intervals.

        On the fitted subjects they are optimistic, and the attribute `optimistic` says so.
        """
        check_level(level)
        outlook = Outlook.of(self._model, landmark, horizon)
        data = in_memory(self._subjects(data), "Accuracy")
        with one_blas_thread():
            found = outlook.labelled(outlook.accuracy(data, level), landmark, horizon)
        return found.assign_attrs(level=level, optimistic=int(self._has_fitted(data)))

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
        progress: bool | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Confidence intervals for the eigenvalues, eigenfunctions, mean, effects and the rest.

        `method` is "sandwich" or "bootstrap". With `simultaneous`, each curve's band holds at all
        the times at once. The attribute `doubtful` lists the components whose intervals cannot be
        trusted, and those large enough to interpret get a warning. `covariates` say whose mean it
        is, as in `mean`.
        """
        check_level(level)
        check_choice("method", method, ("sandwich", "bootstrap"))
        self._require_optimum("An interval")
        with job("Computing intervals", progress):
            spread = self._of_kind(covariates)._uncertainty
        times, model = self._labels.times(time), spread.model
        errors = spread.sandwich_errors
        check_result(
            "The intervals' work",
            max(len(errors), n_resamples * (method == "bootstrap")),
            self.n_components,
            len(times),
        )
        notes, doubtful = intervals.doubts(model, self._record.flaws, errors)
        wanted = self._size, level, times, simultaneous
        if method == "bootstrap":
            with job("Resampling", progress):
                draws = bootstrap(self._problem, self._model, n_resamples, seed, n_jobs)
            arrays = intervals.by_bootstrap(spread, draws, *wanted)
            failures, weak = intervals.of_resamples(model, draws)
            notes, doubtful = notes + failures, sorted({*doubtful, *weak})
        else:
            arrays = intervals.by_formula(spread, *wanted)
        if model.eigenvalue_terms and (self._data or self._saved_effects):
            ends = arrays["eigenvalue_effects"][: model.major]
            notes += contradictions(model, ends, level, lambda: self._effects)
        for note in notes:
            warn(note, FitWarning)
        thresholds = arrays.pop("thresholds")
        bounds = {k: self._labels.array(k, a, times, after=("bound",)) for k, a in arrays.items()}
        if "ordinal" in model.families:
            found = self._ratings.thresholds(
                lambda own: thresholds[(own.outcome or 0) * model.several][: len(own.thresholds)],
                "bound",
            )
            bounds["thresholds"] = (
                found.reindex(outcome=list(self.outcomes)) if model.several else found
            )
        return xr.Dataset(
            bounds,
            attrs=self._labels.attrs
            | {
                "level": level,
                "method": method,
                "warnings": "\n".join(notes),
                "doubtful": doubtful,
            },
        )

    @job("Fitting")
    def prune(self, fraction: float) -> "Fit":
        """Refit with the fewest components that explain this fraction of the variance.

        A shrunk covariance needs no refit, and keeps its largest components as they are. If all
        that it has kept explain less than a fraction below 1, they stay, with a warning.
        """
        if not is_number(fraction) or not 0 < fraction <= 1:
            raise DataError(f"fraction must be above 0 and at most 1, not {quoted(fraction)}.")
        explained = np.cumsum(self._model.eigenvalues)
        wanted = fraction * (explained[-1] + self._model.unkept_variance)
        rank = min(int((explained < wanted).sum()) + 1, self.n_components)
        if fraction < 1 and explained[-1] < wanted * (1 - _ROUNDING):
            warn(
                f"The components that this fit keeps explain {self._model.shares.sum():.2%} of the "
                f"variance, which is less than {100 * fraction:g}%, so none was dropped. To keep "
                f"more, fit again with {option('shrinkage', self.shrinkage)} and a larger "
                "n_components.",
                FitWarning,
            )
        if rank == self.n_components:
            return self
        with one_blas_thread():
            problem, model, record = with_rank(self._problem, self._model, self._record, rank)
            return fitted(problem, model, record, self._options)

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
            self._effects if uncertainty and (self._data or self._saved_effects) else None,
            None if data else self._digest or digest.of(self._model, self._data),
        )
        curves = self.eigenvalues, self.explained_variance_ratio, self.mean(), self.eigenfunctions()
        overview = xr.Dataset({curve.name: curve for curve in curves}).assign(
            noise_variance=self._options.noise_variance or self._of_noise("noise_variance"),
            log_likelihood=self.log_likelihood,
        )
        return storage.to_tree(contents, overview)

    @job("Saving")
    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write a netCDF file, whole or not at all. Without the data it names no subject."""
        netcdf.write(self.to_datatree(include_data=include_data), Path(path))

    def _of_outcome(self, outcome: int) -> "Fit":
        """With the curves and noise of that one of several outcomes, in one outcome's shapes."""
        return self._viewed(outcome=outcome)

    def _of_kind(self, covariates: Any) -> "Fit":
        """With the mean of such subjects."""
        return self if covariates is None else self._viewed(kind=kind_of(self._model, covariates))

    def _viewed(self, **view: Any) -> "Fit":
        return replace(self, _model=replace(self._model, **view), _whole=self._whole or self)

    @property
    def _problem(self) -> Problem:
        model = replace(self._model, outcome=None)
        return problem_behind(model, self.data, self._options, self.bandwidth)

    @cached_property
    def _outliers(self) -> Table:
        with one_blas_thread():
            return outlying(self.data, self._model.objective(self._problem), self._model)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._whole:
            spread, own = self._whole._uncertainty, self._model
            return replace(spread, model=replace(spread.model, outcome=own.outcome, kind=own.kind))
        with one_blas_thread():
            return self._saved_uncertainty or uncertainty(self._problem, self._model)

    @property
    def _size(self) -> float:
        """The number of subjects, or with weights their effective number."""
        return self._uncertainty.effective_size or self._record.n_subjects

    @cached_property
    def _effects(self) -> tuple[Effect, ...]:
        if not self._model.scaling.encoding.covariates:
            return ()
        with one_blas_thread():
            return self._saved_effects or tested(self._problem, self._model)

    def _has_fitted(self, data: LongitudinalData) -> bool:
        """Whether most of these visits were fitted. Labels may recur in another cohort."""
        if not isinstance(fitted := self._data, LongitudinalData):
            return False
        rows = (
            pd.MultiIndex.from_arrays([d.times, d.values, d.subjects[d._owner].to_flat_index()])
            for d in (data, fitted)
        )
        return data is fitted or bool(next(rows).isin(next(rows)).mean() > 0.5)

    def _subjects(self, data: Data | None) -> Data:
        if data is None:
            return self.data
        check_is_data(data)
        if data is not self._data:
            check_new(data, self._model, self._record.source, self._data)
        return data


def fitted(problem: Problem, model: Model, record: Record, options: Options | None = None) -> Fit:
    """The fit, which warns of whatever is wrong with it."""
    for message in record.warnings:
        warn(message, FitWarning)
    # The workers that hold the data may be gone by the time that intervals are asked for.
    remote = isinstance(problem.data, DistributedData)
    spread = uncertainty(problem, model) if remote and record.cv_score is not None else None
    tests = tested(problem, model) if spread else None
    kept = digest.of(model, problem.data) if remote else None
    return Fit(model, record, options or problem.options, problem.data, spread, tests, _digest=kept)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, with this or any earlier version of geofpca."""
    contents = storage.read(Path(path))
    return Fit(*contents[:-1], _digest=contents.digest)
