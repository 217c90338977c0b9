"""All that the top floor may use beyond the public interface. It is not for users.

The command line, the report, the plots, scikit-learn and bayes import from here, and never read
a private attribute themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .core import Array, Indices
from .core.geometry.parameters import Point
from .core.geometry.stiefel import complement
from .core.inference.extremes import FEATURES
from .core.inference.survival import incidence
from .core.likelihood.block import Block
from .core.likelihood.cohort import Cohort
from .core.likelihood.heavy import FREEDOM
from .core.likelihood.left_out import LeftOut
from .core.likelihood.objective import Objective
from .core.likelihood.prior import Shrinkage
from .core.visits import even_cuts
from .data.container import LongitudinalData
from .data.details import DETAILS, ROLES
from .data.distributed import Data
from .data.source import Source
from .data.tables.timeaxis import SECONDS, Span, TimeAxis
from .estimation.asked.workers import Workers, one_blas_thread
from .estimation.found.model import DISPERSED, Model
from .estimation.prepared.covariates import Covariate
from .estimation.prepared.domain import Domain
from .estimation.prepared.events import span
from .estimation.prepared.families import role_of
from .estimation.prepared.problem import in_memory
from .progress import job, watched
from .results import population, summary
from .results.assumed import Assumed
from .results.fit import Fit
from .results.labels import Labels
from .results.netcdf import write as write_netcdf
from .results.risk import Outlook, events_of, until
from .results.survival import fitted_incidence

__all__ = [
    "DETAILS",
    "DISPERSED",
    "FEATURES",
    "FREEDOM",
    "ROLES",
    "SECONDS",
    "Array",
    "Block",
    "Cohort",
    "Domain",
    "Indices",
    "Inside",
    "LeftOut",
    "Model",
    "Outlook",
    "Point",
    "Shrinkage",
    "Span",
    "Workers",
    "complement",
    "details_of",
    "events_of",
    "fitted_incidence",
    "habits_of",
    "incidence",
    "job",
    "one_blas_thread",
    "one_subject",
    "outcome_of_rows",
    "pieces_of",
    "some_subjects",
    "source_of",
    "span",
    "time_axis",
    "until",
    "visit_covariates_of",
    "watched",
    "with_habits",
    "with_times",
    "write_netcdf",
]


@dataclass(frozen=True)
class Inside:
    """What lies behind a fit's labelled arrays."""

    fit: Fit

    @property
    def model(self) -> Model:
        return self.fit._model

    @property
    def labels(self) -> Labels:
        return self.fit._labels

    @property
    def source(self) -> Source:
        return self.fit._record.source

    @property
    def axis(self) -> TimeAxis:
        return self.model.scaling.domain.axis

    @property
    def at_optimum(self) -> bool:
        """Whether it has a CV score and intervals."""
        return self.fit._record.cv_score is not None

    @property
    def has_observations(self) -> bool:
        return isinstance(self.fit._data, LongitudinalData)

    @property
    def shares(self) -> tuple[float, ...]:
        """Of the variance, as `Record.shares` has them. Format 1 has none."""
        return (self.fit._record.shares or ((),))[self.model.outcome or 0]

    @property
    def size_given(self) -> bool:
        return bool(self.fit._options.n_basis or self.fit._options.n_components)

    @property
    def drawn(self) -> int:
        """How many components get pictures: only the major ones, or two, if no size was given."""
        model = self.model
        return model.shown if self.size_given else min(max(model.major, 2), model.rank)

    @property
    def summary(self) -> summary.Summary:
        return self.fit._summary

    @property
    def each(self) -> list[Fit]:
        """For each outcome, a fit that gives its curves and noise in one outcome's shapes."""
        count = len(self.fit.outcomes)
        return [self.fit._of_outcome(j) for j in range(count)] if count > 1 else [self.fit]

    @property
    def whole(self) -> Fit:
        """The fit of all the outcomes, if this is one of `each`."""
        return self.fit if self.model.outcome is None else self.fit._viewed(outcome=None)

    @property
    def linked(self) -> bool:
        """Whether no outcome is Gaussian, so that there is no noise and no outlier."""
        return "gaussian" not in self.model.families

    @property
    def latent(self) -> bool:
        """Whether any outcome is censored, or of another family."""
        return any(own.own.latent for own in self.model.each)

    @property
    def has_event(self) -> bool:
        return self.model.scaling.events is not None

    @property
    def transformed(self) -> bool:
        """Whether any outcome has a transform."""
        return any(own.own.transform for own in self.model.each)

    @property
    def skewed(self) -> bool:
        """Whether one outcome's curves can soar in the data's units."""
        return self.transformed or self.model.family.link == "log"

    @property
    def scale_name(self) -> str:
        """Of one outcome's transform or link. It is empty if the curves are in the data's units."""
        return self.model.scale_name

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The labels of each rated outcome's grades."""
        return self.fit._ratings.levels

    def supports_average(self, average: xr.DataArray) -> Array:
        """Marks where one outcome's `population_mean` rests on values like those seen."""
        return self.model.supports_average(self.labels.times(average.time), average.values)

    def grade_shares(self) -> xr.DataArray:
        """One rating's, along `time` and `level`, averaged as in `population_mean`."""
        of, subjects = population.average(self.model, self.fit._data, (), population.grade_chances)
        coords = self.labels.coords(("time",), times := self.labels.times(None))
        coords["level"] = self.levels[self.fit.outcomes[0]]
        return xr.DataArray(
            of(self.model, times), coords, [*coords], "share", {"subjects": subjects}
        )

    def sizes(self, data: LongitudinalData) -> Array:
        """What turns one outcome's values into proportions or rates. It is 1 for Gaussian ones."""
        role, ones = role_of(self.model.own.family) or "", np.ones(data.n_observations)
        return data._details.get(role, ones) if self.linked else ones

    @property
    def on_mean(self) -> dict[str, Covariate]:
        """The covariates that have an effect on the mean."""
        return self.model.on_mean

    def assumed(self, times: Array) -> Array:
        """The encoded covariates that `predict` takes, (subject, time, term)."""
        found = Assumed.of(self.model, times, None).encoded(self.fit.data)
        return np.broadcast_to(found, (len(found), len(times), found.shape[2]))

    def own_rows(self, data: LongitudinalData) -> Any:
        """Marks the rows of this fit's outcomes."""
        if self.model.outcome is None:
            return np.ones(data.n_observations, bool)
        return np.isin(data.outcomes, self.fit.outcomes)[data._places]

    def own_observations(self, data: Data | None, task: str) -> LongitudinalData:
        """As `observations`, without those of other outcomes."""
        data = self.observations(data, task)
        return data if self.model.outcome is None else data._of_outcome(self.fit.outcomes[0])

    def observations(self, data: Data | None, task: str) -> LongitudinalData:
        """The given or the fitted data, checked against the fit. `task` names who needs them."""
        return in_memory(self.fit._subjects(data), task)

    def has_fitted(self, data: LongitudinalData) -> bool:
        return self.fit._has_fitted(data)

    def objective(self, task: str) -> Objective:
        """What the fit minimised."""
        self.observations(None, task)
        return self.model.objective(self.fit._problem)


def time_axis(data: Data) -> TimeAxis:
    return data._axis


def source_of(data: Data) -> Source:
    return data._source


def details_of(data: LongitudinalData) -> Mapping[str, Array]:
    """Those of "censored", "trials" and "exposure" that the rows have."""
    return data._details


def visit_covariates_of(data: LongitudinalData) -> dict[str, Any]:
    table = data._visit_covariates
    return {} if table is None else {name: column.array for name, column in table.items()}


def outcome_of_rows(data: LongitudinalData) -> Any:
    return np.array(data.outcomes, object)[data._places]


def one_subject(data: LongitudinalData, place: int) -> LongitudinalData:
    return data._slice(place, place + 1)


def some_subjects(data: LongitudinalData, places: Indices) -> LongitudinalData:
    """Those at these distinct places, in the data's order."""
    return data if len(places) == data.n_subjects else data._rows(np.isin(data._owner, places))


def pieces_of(data: LongitudinalData, most: int) -> list[LongitudinalData]:
    """Runs of at most so many subjects."""
    return [data._slice(*cut) for cut in even_cuts(data.n_subjects, most)]


def habits_of(source: Source, axis: TimeAxis) -> tuple[Any, ...]:
    """What bare times and values do not show: where time counts from, and any labels."""
    return axis.relative, "origin" in source.reading, dict(source.levels), dict(source.scales)


def with_habits(data: LongitudinalData, habits: tuple[Any, ...]) -> LongitudinalData:
    relative, origin, *labels = habits
    # Rows that an older version pickled have no scales.
    labels = [*labels, {}][:2]
    if data.outcomes == (data.value_name,):
        labels = [dict(zip(data.outcomes, own.values(), strict=False)) for own in labels]
    levels, scales = ({name: own[name] for name in data.outcomes if name in own} for own in labels)
    reading = {**data._source.reading, **({"origin": None} if origin else {})}
    source = replace(data._source, reading=reading, levels=levels, scales=scales)
    return replace(data, _source=source, _axis=replace(data._axis, relative=relative))


def with_times(data: LongitudinalData, times: Array, axis: TimeAxis) -> LongitudinalData:
    """The same visits at other times, which must keep their order."""
    return replace(data, times=times, _axis=replace(axis, relative=data._axis.relative))
