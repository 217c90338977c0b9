"""A fit's checks of itself. Each gives a warning in plain words, with the remedy."""

from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import NamedTuple

from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.objective import Objective
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import Record
from geofpca.estimation.prepared.problem import Problem

from . import baseline, events, spread, support, timing, values, visits
from .evidence import Evidence, shares
from .visits import outlying

__all__ = ["checked", "outlying"]

_EXPLAINS = " This may explain the warnings that follow."


class Check(NamedTuple):
    find: Callable[[Evidence], Iterator[str]]
    families: Container[str] | None = None  # of the outcomes that it takes singly, if it does
    cause: bool = False  # whether it is a fault of the data, which can bring the others about


CHECKS = (
    Check(values.pile_at_a_limit, ["gaussian"], cause=True),
    Check(values.fixed_time, ["gaussian"], cause=True),
    Check(baseline.as_visit_and_covariate, FAMILIES, cause=True),
    Check(support.uneven_weights, cause=True),
    Check(values.discrete, ["gaussian"], cause=True),
    Check(values.skew, ["gaussian"], cause=True),
    Check(timing.staggered_start, ["gaussian"], cause=True),
    Check(spread.overdispersion, spread.WIDER, cause=True),
    Check(spread.many_zeros, [*spread.WIDER, *spread.WIDER.values()], cause=True),
    Check(events.event_as_value, FAMILIES, cause=True),
    Check(events.late_entry, cause=True),
    Check(events.unsure_hazard),
    Check(visits.gross_outliers),
    Check(support.thin_stretch, FAMILIES),
    Check(support.overshoot, ["gaussian"]),
    Check(support.no_component),
    Check(support.never_together),
)


def checked(problem: Problem, objective: Objective, model: Model, record: Record) -> Record:
    """The record, with the warnings of all the checks and each part's share of the variance."""
    whole = Evidence(problem, objective, model, record)
    each = [whole]
    if model.several:
        pairs = zip(problem.each, (own.alone for own in model.each), strict=True)
        each = [Evidence(own, alone.objective(own), alone, record) for own, alone in pairs]

    def findings(check: Check) -> Iterator[str]:
        if check.families is None:
            yield from check.find(whole)
        for own in each:
            if own.problem.options.family in (check.families or ()):
                name = f"Outcome {own.problem.data.value_name!r}: " * model.several
                yield from (name + message for message in check.find(own))

    causes = [message for check in CHECKS if check.cause for message in findings(check)]
    rest = [*record.warnings, *(m for check in CHECKS if not check.cause for m in findings(check))]
    warnings = (*(message + _EXPLAINS * bool(rest) for message in causes), *rest)
    return replace(record, warnings=warnings, shares=shares(model, objective))
