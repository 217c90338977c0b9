"""The visits as plain arrays, on the fit's bases. Nothing here comes from the core's likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geofpca import DataError, Fit
from geofpca.internal import Array, Indices, Inside, details_of, outcome_of_rows
from geofpca.limits import check_result

from .scales import Scale


@dataclass(frozen=True)
class Rows:
    """A subject's curve is centre + predictors·β + functions·L·z, after any link or transform."""

    subject: Indices
    outcome: Indices
    family: Indices  # its name
    value: Array  # in the data's units
    side: Array  # of any censoring
    size: Array  # the trials or the exposure
    centre: Array
    predictors: Array  # (visit, p)
    functions: Array  # (visit, M)
    spread: Array  # the unit of the noise
    trends: Array  # (visit, k): the functions of every outcome's log variance
    clock: Array  # time, with the outcome's domain as its unit
    gaps: Array  # since the subject's visit before, and infinite at its first of an outcome
    covariates: Array  # (subject, q): those that scale the eigenvalues, standardised
    scales: dict[int, Scale]  # of the outcomes that have a transform

    @classmethod
    def of(cls, fit: Fit) -> "Rows":
        model, data = Inside(fit).model, Inside(fit).observations(None, "The posterior")
        if data.weights is not None:
            raise DataError("Sampling weights have no posterior. Fit without them to cross-check.")
        if Inside(fit).has_event:
            raise DataError(
                "A fit with an event has no posterior here. To cross-check its curves, build the "
                "data without event and event_time."
            )
        design, count = model.design, data.n_observations
        check_result("The posterior's design", count, design.width)
        subject = np.repeat(np.arange(data.n_subjects), np.diff(data.offsets))
        standard = model.scaling.encoding.encode(data)
        terms = np.column_stack(
            [np.ones(count), model.in_units(model.scaling.encoding.by_visit(data))]
        )

        outcome, (centre, spread, clock, size) = np.zeros(count, np.intp), np.empty((4, count))
        functions, predictors = (
            np.empty((count, k)) for k in (design.basis.size, design.mean_size)
        )
        trends, scales = [], {}
        for j, (one, own) in enumerate(zip(Inside(fit).each, model.each, strict=True)):
            mine = outcome_of_rows(data) == data.outcomes[j]
            times, scaling = data.times[mine], own.own
            outcome[mine], spread[mine], size[mine] = (
                j,
                scaling.spread,
                Inside(one).sizes(data)[mine],
            )
            centre[mine], clock[mine] = scaling.level(times), scaling.clock(times) - scaling.offset
            functions[mine] = scaling.evaluate(design.basis, times) * scaling.spread
            predictors[mine] = np.einsum("jk,kpj->jp", terms[mine], own.mean_slopes(times))
            trends.append(np.zeros((count, own.own_noise[0].trend_size)))
            trends[-1][mine] = own.own_noise[0].trends(clock[mine]).T
            if (name := scaling.transform.name) is not None:
                scales[j] = Scale(name, data.values[mine], scaling.transform.unit)

        first = (np.diff(subject, prepend=-1) != 0) | (np.diff(outcome, prepend=-1) != 0)
        return cls(
            subject,
            outcome,
            np.array(model.families)[outcome],
            data.values,
            details_of(data).get("censored", np.zeros(count)),
            size,
            centre,
            predictors,
            functions,
            spread,
            np.hstack(trends),
            clock,
            np.where(first, np.inf, np.diff(clock, prepend=0.0)),
            standard[:, design.scaling],
            scales,
        )

    def _through(self, function: Callable[..., Array], values: Array, otherwise: Array) -> Array:
        found = otherwise.astype(float) if self.scales else otherwise
        for j, scale in self.scales.items():
            found[..., self.outcome == j] = function(scale, values[..., self.outcome == j])
        return found

    def there(self, values: Array) -> Array:
        """From the data's units, for values with the visits on their last axis."""
        return self._through(Scale.there, values, values)

    def back(self, values: Array) -> Array:
        return self._through(Scale.back, values, values)

    def jacobian(self, values: Array) -> Array:
        """What a transform adds to each row's log density. A censored one has a chance instead."""
        return self._through(Scale.log_slope, values, 0 * values) * (self.side == 0)

    @property
    def starts(self) -> Indices:
        """Each subject's first row."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))
