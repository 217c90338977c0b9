"""From prepared data to a model and the record of how it was found."""

from dataclasses import replace

import numpy as np

from geofpca.core.inference.truncation import components_to_keep
from geofpca.core.likelihood.objective import Objective
from geofpca.errors import DataError

from .asked.options import Options
from .found.checks import checked
from .found.checks.evidence import shares
from .found.model import Model
from .found.record import Record, of_search, of_smoother
from .prepared.joint_problem import JointProblem
from .prepared.outcomes import Prepared
from .prepared.problem import Problem
from .prepared.scaling import JointScaling
from .search.candidate import ABSURD, NO_NOISE, NOT_CONVERGED, ZERO_EIGENVALUE
from .search.selection import choose, select
from .search.subsamples import Result

# For the covariance smoother: enough splines to hold its surface, and the share it keeps.
_SMOOTHER_BASIS = 30
_SMOOTHER_SHARE = 0.95


def _by_smoothing(problem: Problem) -> tuple[Problem, Objective, Model, Record]:
    options, surface = problem.options, problem.surface
    rank = options.n_components[0] if options.n_components else 0
    objective = problem.objective(
        options.n_basis[0] if options.n_basis else max(_SMOOTHER_BASIS, rank)
    )
    if not rank:
        explained = np.cumsum((surface.components(objective.cohort.basis) ** 2).sum(0))
        rank = 1 + int((explained < _SMOOTHER_SHARE * explained.max(initial=0)).sum())
    point = surface.point(objective, rank)
    model = Model.at(problem.scaling, objective, point, rank)
    flaws = (ZERO_EIGENVALUE,) if point.rank < rank else ()
    return problem, objective, model, of_smoother(problem, model, objective.value(point), flaws)


def _by_likelihood(result: Result) -> tuple[Problem, Objective, Model, Record]:
    winner = result.winner
    problem, chosen = winner.problem, winner.leader
    objective, point, flaws = chosen.objective, chosen.solution.point, chosen.flaws
    # The checks say where and how far, if even the best model is absurd.
    flaws = tuple(flaw for flaw in flaws if flaw != ABSURD)
    if problem.options.method == "em" and NOT_CONVERGED in flaws and len(winner.fitted) > 1:
        raise DataError(
            "EM converged for no candidate, and CV cannot compare fits away from their optimum. "
            "Raise max_iterations, or give one n_basis and one n_components."
        )
    objective, point = problem.rescaled(objective, point)
    model = Model.at(problem.scaling, objective, point, chosen.rank)
    if objective.shrunk:
        # A given basis keeps all its components, so that the fit is exactly its own model.
        given = problem.options.n_components or (problem.options.n_basis and [point.rank])
        kept = min(given[-1], point.rank) if given else components_to_keep(objective, point)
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
    """The problem of the chosen knots, its model, and the record with the checks' warnings."""
    first = next(iter(prepared.each[0].values()))
    if first.options.method == "local_linear":
        return _checked(*_by_smoothing(first))
    return _checked(*_by_likelihood(select(prepared)))


def with_rank(
    problem: Problem, model: Model, record: Record, rank: int
) -> tuple[Problem, Model, Record]:
    """As `estimate`, for the model's own choices and another number of components."""
    if model.kept:
        model = replace(model, kept=rank)
        kept = replace(record.keeping(rank), shares=shares(model, model.objective(problem)))
        return problem, model, kept

    def settled(own: Model) -> Options:
        choice, mean = own.choice, own.alone.design.mean
        options = replace(problem.options, noise=(), **own.own.kind).settled(
            own.block[1].size, rank, model.penalty, choice.knots, choice.noise
        )
        return replace(
            options,
            mean_n_basis=mean.size if mean else None,
            mean_tension=sum(own.alone.design.tensions),
            ridge=model.ridge.variances[own.outcome or 0] if model.ridge else 0.0,
        )

    if not isinstance(scaling := model.scaling, JointScaling):
        problem = replace(problem, options=settled(model))
        return estimate(Prepared(problem.data, [{model.choice.knots: problem}]))
    each = tuple(
        Problem(
            problem.data._of_outcome(name),
            settled(own),
            own.alone.scaling,
            warp=own.block[1].warp,
            serial=own.own_noise[0].serial,
        )
        for name, own in zip(scaling.names, model.each, strict=True)
    )
    joint = JointProblem(
        problem.data,
        each[0].options,
        scaling=scaling,
        outcomes=each,
        choice=model.choice,
        theta=tuple(model.point.theta),
    )
    return _checked(*_by_likelihood(choose({model.choice.knots: joint})))
