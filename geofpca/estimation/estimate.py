"""From prepared data to a model and the record of how it was found."""

import numpy as np

from geofpca.core.likelihood.objective import Objective
from geofpca.errors import DataError

from .asked.workers import one_blas_thread
from .found.checks import checked
from .found.model import Model
from .found.record import Record, of_search, of_smoother
from .prepared.problem import Problem
from .search.candidate import NO_NOISE, NOT_CONVERGED, ZERO_EIGENVALUE
from .search.subsamples import choose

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


def _by_likelihood(
    problems: dict[str, Problem], progress: bool
) -> tuple[Problem, Objective, Model, Record]:
    result = choose(problems, progress)
    winner = result.winner
    problem, chosen = winner.problem, winner.leader
    objective, point, flaws = chosen.objective, chosen.solution.point, chosen.flaws
    if problem.options.method == "em" and NOT_CONVERGED in flaws and len(winner.fitted) > 1:
        raise DataError(
            "EM converged for no candidate, and CV cannot compare fits away from their optimum. "
            "Raise max_iterations, or give one n_basis and one n_components."
        )
    objective, point = problem.rescaled(objective, point)
    model = Model.at(problem.scaling, objective, point, chosen.rank)
    alone = zip(problem.each, (own.alone for own in model.each), strict=True)
    if NO_NOISE not in flaws and any(
        own.is_noise_free(m.design.basis, m.point) for own, m in alone
    ):
        flaws += (NO_NOISE,)
    return problem, objective, model, of_search(model, result, flaws)


def estimate(problems: dict[str, Problem], progress: bool) -> tuple[Problem, Model, Record]:
    """The problem of the chosen knots, its model, and the record with the checks' warnings."""
    first = next(iter(problems.values()))
    with one_blas_thread():
        problem, objective, model, record = (
            _by_smoothing(first)
            if first.options.method == "local_linear"
            else _by_likelihood(problems, progress)
        )
        return problem, model, checked(problem, objective, model, record)
