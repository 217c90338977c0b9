"""Each outcome made ready by itself, and the joint problem of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofpca.core import Array
from geofpca.data.distributed import Data
from geofpca.errors import DataError, option
from geofpca.estimation.asked.keywords import Request
from geofpca.estimation.asked.workers import Workers
from geofpca.limits import MAX_COEFFICIENTS, MAX_PARAMETERS

from .events import Events, span
from .joint_problem import JointProblem
from .preparation import encoding_of, problem_of
from .problem import Problem
from .scaling import MARGIN, JointScaling

# Where the search chooses the size, it tries at least so many splines and components.
_USUAL_BASIS, _USUAL_RANK = 20, 6


def _scale(problem: Problem, given: float | None) -> float:
    if given or problem.options.family != "gaussian":
        return given or 1.0
    assert problem.survey
    return float(problem.survey.spread / np.sqrt(1 - 1 / problem.data.n_observations))


@dataclass(frozen=True)
class Prepared:
    """Data that are ready for the search."""

    data: Data
    each: Sequence[Problem]  # for each outcome
    scales: Sequence[float | None] = (None,)
    n_jobs: int = 1

    def together(self, each: Sequence[Problem]) -> Problem:
        """The problem of all the outcomes and any event, from each outcome's."""
        problem = self._joined(each) if each[1:] else each[0]
        if not problem.options.events:
            return problem
        scaling = problem.scaling
        events = Events.of(self.data, scaling.domain, scaling.encoding, problem.options)
        return replace(problem, scaling=replace(scaling, events=events))

    def _joined(self, each: Sequence[Problem]) -> JointProblem:
        data = self.data
        encoding = encoding_of(data._parts(), each[0].options)
        each = [replace(own, scaling=replace(own.scaling, encoding=encoding)) for own in each]
        counts = [own.data.n_observations * own.scaling.weight for own in each]
        scales = list(map(_scale, each, self.scales))
        scaling = JointScaling.of([own.scaling for own in each], data.outcomes, scales, counts)
        return JointProblem(
            data,
            each[0].options,
            scaling=replace(scaling, weight=sum(counts) / data.n_observations),
            workers=Workers.for_data(self.n_jobs, data),
            outcomes=tuple(each),
        )


def _range(data: Data) -> Array:
    ends = np.array(data._parts().gather(lambda part: (part.times.min(), part.times.max())))
    return np.array([ends.min(), ends.max()])


def _own_ends(data: Data, whole: Array) -> Any:
    """The outcome's range of time. An end that is nearly the whole data's becomes that."""
    own = _range(data)
    if own[0] == own[1]:
        return None
    return data._axis.decode(np.where(np.abs(own - whole) <= MARGIN * np.ptp(own), whole, own))


def _problem(data: Data, asked: Request, n_jobs: int) -> Problem:
    problem = problem_of(data, asked, n_jobs)
    if asked.options.mean == "known" and problem.scaling.transform.unit:
        raise DataError(
            f"A known mean is on the Box-Cox scale, which cannot hold values of this size under "
            f"a power of {asked.transform:g}. Express them in a unit in which they are nearer to 1."
        )
    return problem


def _check_size(problems: Sequence[Problem]) -> None:
    """Refuse a model whose Hessian, with the copies that a step makes, would fill the memory."""
    options, designs = problems[0].options, [problem.design([1]) for problem in problems]
    given = sum(problem.options.n_basis[-1] for problem in problems if problem.options.n_basis)
    size = given or max([_USUAL_BASIS, *(options.n_components or ())])
    rank = min(size, options.n_components[-1] if options.n_components else _USUAL_RANK)
    if shrunk := options.may_shrink:
        rank = size
    parts = {
        "the covariance": size * rank if shrunk else min(size * rank, MAX_PARAMETERS),
        "the mean and its effects": sum(design.mean_size for design in designs),
        "eigenvalue_effects": rank * len(designs[0].scaling),
    }
    if (total := sum(parts.values())) <= MAX_COEFFICIENTS:
        return
    of_covariance = (
        f"Shrinkage fits n_basis² of them. Lower n_basis, or give {option('shrinkage', 0)}."
        if shrunk
        else "Lower n_basis or n_components."
    )
    remedies = (
        of_covariance,
        "Merge categories, make varying effects constant, or lower mean_n_basis.",
        "Merge categories, or lower n_components.",
    )
    (largest, count), remedy = max(zip(parts.items(), remedies, strict=True), key=lambda p: p[0][1])
    raise DataError(
        f"The model would have {total:,} coefficients, above the limit of {MAX_COEFFICIENTS:,}, "
        f"and {count:,} of them are for {largest}. {remedy}"
    )


def prepare(data: Data, asked: Sequence[Request], n_jobs: int = 1) -> Prepared:
    if asked[0].options.events:
        asked = [own._replace(domain=span(data, own.domain)) for own in asked]
    if len(asked) == 1:
        each = [_problem(data, asked[0], n_jobs)]
        _check_size(each)
        return Prepared(data, each)
    whole, each = _range(data), []
    for name, own in zip(data.outcomes, asked, strict=True):
        rows = data._of_outcome(name)
        try:
            own = own._replace(domain=_own_ends(rows, whole)) if own.domain is None else own
            each.append(_problem(rows, own, n_jobs))
        except DataError as error:
            raise DataError(f"Outcome {name!r}: {error}") from None
    _check_size(each)
    return Prepared(data, each, [own.scale for own in asked], n_jobs)
