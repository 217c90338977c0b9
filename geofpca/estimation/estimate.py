"""From prepared data to a model and the record of how it was found."""

from dataclasses import replace

import numpy as np

from geofpca.core.inference.truncation import components_to_keep
from geofpca.core.likelihood.objective import Objective
from geofpca.data.distributed import Data
from geofpca.errors import DataError

from .asked.options import Options
from .asked.specification import OutcomeModel, Specification
from .found.checks import checked
from .found.checks.evidence import shares
from .found.model import Model
from .found.record import Record, of_search, of_smoother
from .prepared.joint_problem import JointProblem
from .prepared.outcomes import Prepared
from .prepared.problem import Problem
from .prepared.scaling import JointScaling, Scaling
from .search.candidate import NO_NOISE, NOT_CONVERGED, ZERO_EIGENVALUE
from .search.comparison import Comparison, Result
from .search.selection import select

# For the covariance smoother: enough splines to hold its surface, and the share it keeps.
_SMOOTHER_BASIS = 30
_SMOOTHER_SHARE = 0.95


def _by_smoothing(problem: Problem) -> tuple[Problem, Objective, Model, Record]:
    options, surface = problem.options, problem.surface
    rank = options.n_components[0] if options.n_components else 0
    size = options.n_basis[0] if options.n_basis else max(_SMOOTHER_BASIS, rank)
    objective = problem.objective(Specification((OutcomeModel(size),), rank))
    if not rank:
        explained = np.cumsum((surface.components(objective.cohort.basis) ** 2).sum(0))
        rank = 1 + int((explained < _SMOOTHER_SHARE * explained.max(initial=0)).sum())
    point = surface.point(objective, rank)
    model = Model.at(problem.scaling, objective, point, rank)
    flaws = (ZERO_EIGENVALUE,) if point.rank < rank else ()
    return problem, objective, model, of_smoother(problem, model, objective.value(point), flaws)


def _by_likelihood(result: Result) -> tuple[Problem, Objective, Model, Record]:
    problem, chosen, entries = result
    objective, point = chosen.objective, chosen.solution.point
    # If even the best model is in doubt, the checks and the summary say where and how far.
    flaws = tuple(flaw for flaw in chosen.flaws if flaw not in chosen.doubts)
    if problem.options.method == "em" and NOT_CONVERGED in flaws and len(entries) > 1:
        raise DataError(
            "EM converged for no candidate, and CV cannot compare fits away from their optimum. "
            "Raise max_iterations, or give one n_basis and one n_components."
        )
    objective, point = problem.rescaled(objective, point)
    model = Model.at(problem.scaling, objective, point, chosen.specification.n_components)
    if objective.shrunk:
        # A given basis keeps all its components, so that the fit is exactly its own model.
        given = problem.options.n_components or (problem.options.n_basis and [point.rank])
        kept = min(given[-1], point.rank) if given else components_to_keep(objective, point)
        kept = kept if given else min(kept, sum(outcome.n_times for outcome in problem.each))
        model = replace(model, kept=kept)
    # With more components than visits, a shrunk covariance has no need of noise.
    telling = (model.kept or 0) * problem.n_subjects < problem.n_visits
    alone = zip(problem.each, (own.alone for own in model.each), strict=True)
    if (
        NO_NOISE not in flaws
        and telling
        and any(own.is_noise_free(m.design.basis, m.point) for own, m in alone)
    ):
        flaws += (NO_NOISE,)
    record = of_search(model, result, flaws)
    return problem, objective, model, record.keeping(model.kept) if model.kept else record


def _checked(
    problem: Problem, objective: Objective, model: Model, record: Record
) -> tuple[Problem, Model, Record]:
    return problem, model, checked(problem, objective, model, record)


def estimate(prepared: Prepared) -> tuple[Problem, Model, Record]:
    """The problem that was solved, its model, and the record with the checks' warnings."""
    first = prepared.each[0]
    if first.options.method == "local_linear":
        return _checked(*_by_smoothing(first))
    return _checked(*_by_likelihood(select(prepared)))


def problem_behind(model: Model, data: Data, options: Options, bandwidth: float | None) -> Problem:
    """The problem that a model solves, also one that was loaded from a file."""

    def of_outcome(each: Model, rows: Data, scaling: Scaling) -> Problem:
        design = each.alone.design
        settled = replace(
            options.plain_noise,
            **each.own.kind,
            mean_n_basis=design.mean.size if design.mean else None,
            mean_tension=sum(design.tensions),
            ridge=model.ridge.variances[each.outcome or 0] if model.ridge else 0.0,
        )
        warp, serial = each.block[1].warp, each.own_noise[0].serial
        return Problem(rows, settled, scaling, bandwidth, warp=warp, serial=serial)

    if not isinstance(scaling := model.scaling, JointScaling):
        return of_outcome(model, data, scaling)
    outcomes = tuple(
        of_outcome(each, data._of_outcome(name), each.alone.scaling)
        for name, each in zip(scaling.names, model.each, strict=True)
    )
    return JointProblem(data, outcomes[0].options, scaling=scaling, outcomes=outcomes)


def with_rank(
    problem: Problem, model: Model, record: Record, rank: int
) -> tuple[Problem, Model, Record]:
    """As `estimate`, for the model's specification with another number of components."""
    if model.kept:
        model = replace(model, kept=rank)
        kept = replace(record.keeping(rank), shares=shares(model, model.objective(problem)))
        return problem, model, kept
    specification = model.specification._replace(n_components=rank)
    problem = problem.with_options(n_basis=specification.sizes[:1], n_components=(rank,))
    if problem.options.method == "local_linear":
        return _checked(*_by_smoothing(problem))
    entries = (comparison := Comparison(problem)).fit([specification])
    return _checked(*_by_likelihood(Result(problem, comparison.in_full[specification], entries)))
