"""How hard the optimum of one candidate is looked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.alternating import alternating
from geofpca.core.solvers.em import em, em_step
from geofpca.core.solvers.mean_penalty import tune
from geofpca.core.solvers.newton import TOLERANCE, Solution, newton
from geofpca.core.solvers.starts import (
    null_point,
    optimise,
    resize,
    settle,
    starting_points,
    with_covariates,
)
from geofpca.estimation.prepared.problem import Problem

_SOLVERS = {"newton": newton, "alternating": alternating, "em": em}
# As in the authors' package.
_EM_START_STEPS = 50
# The mean's smoothness settles in two or three rounds. More would be a cycle.
_MOST_ROUNDS = 8
# Under the dearer noise models an automatic fit stops within 0.003 standard errors of the optimum,
# and within this power of ten of the best smoothness, on which the mean depends little.
_HASTY_TOLERANCE, _HASTY_SMOOTHNESS = 1e-5, 0.75
# Where a step is dear, straight ones lead to within the first decrement. The second is 0.0003
# standard errors, which on large data is not worth another pass.
_NEARLY_THERE, _LARGE_TOLERANCE = 1e-4, 1e-7
# The decrements at which a sketch stops: if it cannot win, and if it may. A clear win is by tens.
_LOSING_TOLERANCE, _WINNING_TOLERANCE = 1.0, 0.03
# A sketch that needs more steps than this is too ill-posed to win.
_SKETCH_ITERATIONS = 30
# In a subject's log density, on average. That moves no estimate by much of its standard error.
_QUADRATURE_ERROR = 0.001


def _rungs(one: tuple[float, ...], other: tuple[float, ...]) -> float:
    """How many powers of ten two smoothnesses lie apart."""
    return float(np.abs(np.log10(np.divide(one, other))).max(initial=0))


def _roughly(
    problem: Problem, objective: Objective, rank: int, hints: Sequence[Point], cutoff: float
) -> tuple[Objective, Solution]:
    """Near enough to the optimum to compare models. One that stays above `cutoff` cannot win."""
    most = min(problem.options.max_iterations, _SKETCH_ITERATIONS)
    # Other noise may yet win through the ranking's credit for a t, which F does not show.
    hopeless = cutoff if objective.noise.heavy else np.inf
    steps = partial(newton, max_iterations=most, straight_above=0, cutoff=hopeless)

    def solver(objective: Objective, start: Point) -> Solution:
        first = steps(objective, start, tolerance=_LOSING_TOLERANCE)
        # A shrunk covariance is only ever preferred by a clear margin.
        if (
            objective.shrunk
            or not first.converged
            or (first.end.value > cutoff and first.end.identified)
        ):
            return first
        return steps(objective, first.point, tolerance=_WINNING_TOLERANCE)

    start = next(starting_points(objective, rank, hints))
    if problem.options.mean_penalty is None:
        objective = objective.smoothed(tune(objective, start))
    solution = settle(objective, start, rank, solver)
    if problem.options.mean_penalty is None and solution.converged and solution.end.value < cutoff:
        smoothing = tune(objective, solution.point)
        if _rungs(smoothing, objective.smoothing) > _HASTY_SMOOTHNESS:
            objective = objective.smoothed(smoothing)
            solution = settle(objective, solution.point, rank, solver)
    return objective, with_covariates(objective, solution, solver)


def sketch(
    problem: Problem, objective: Objective, rank: int, hints: Sequence[Point], cutoff: float
) -> tuple[Objective, Solution]:
    """As `_roughly`, and again with a finer quadrature if one that might win has failed."""
    objective, solution = _roughly(problem, objective, rank, hints, cutoff)
    noise, end = objective.noise, solution.end
    coarse = noise.integrated and not noise.refined and end.value < cutoff
    if coarse and not (solution.converged and end.identified):
        return _roughly(problem, objective.with_noise(refined=True), rank, [end.point], cutoff)
    return objective, solution


def _graded(objective: Objective, point: Point) -> Objective:
    """With a refined quadrature, if the usual one differs too much from both its neighbours."""
    usual = replace(objective.noise, refined=False)

    def gap(other: Noise) -> float:
        def of_block(block: Block) -> tuple[float]:
            F, rival = (noise.likelihood(block, point).value for noise in (usual, other))
            return (np.abs(F - rival).sum() / 2,)

        return objective.cohort.sum(of_block)[0] / len(objective.cohort)

    rough, refined = replace(usual, rough=True), replace(usual, refined=True)
    needed = gap(rough) > _QUADRATURE_ERROR and gap(refined) > _QUADRATURE_ERROR
    return replace(objective, noise=refined if needed else usual)


def solve(
    problem: Problem,
    objective: Objective,
    rank: int,
    hints: Sequence[Point],
    cutoff: float | None,
) -> tuple[Objective, Solution]:
    """The optimum, and its objective once the smoothness of a joint mean has settled."""
    options = problem.options
    solver: Callable[..., Solution] = partial(
        _SOLVERS[options.method], max_iterations=options.max_iterations
    )
    hasty, rungs = not options.n_basis, 0.0
    if options.method == "newton":
        large, dear = objective.cohort.is_large, objective.shrunk or not objective.noise.constant
        if large or dear:
            tolerance = (
                _HASTY_TOLERANCE if hasty and dear else _LARGE_TOLERANCE if large else TOLERANCE
            )
            solver = partial(solver, straight_above=_NEARLY_THERE, tolerance=tolerance)
        rungs = _HASTY_SMOOTHNESS * ((hasty and dear) or objective.noise.integrated)
    if objective.noise.integrated:
        # A coarse quadrature leads most of the way.
        rough = objective.with_noise(rough=True)
        rough, near = _roughly(problem, rough, rank, hints, np.inf)
        objective = _graded(objective.smoothed(rough.smoothing), near.point)
        solution = settle(objective, near.point, rank, solver)
    elif options.start == "auto" and options.method != "em":
        starts = starting_points(objective, rank, hints)
        start = next(starts)
        if options.mean_penalty is None:
            # The first start is close enough for the smoothness, which saves solving twice.
            objective = objective.smoothed(tune(objective, start))
        solution = optimise(objective, rank, chain([start], starts), solver, cutoff, hasty)
    else:
        start = null_point(objective)
        if options.start == "local_linear":
            start = problem.surface.point(objective, rank, start.beta)
        start = resize(objective, start, rank)
        for _ in range(_EM_START_STEPS if options.start == "em" else 0):
            start = em_step(objective, start)[0]
        solution = settle(objective, start, rank, solver)
    solution = with_covariates(objective, solution, solver)

    seen = {objective.smoothing}
    while options.mean_penalty is None and solution.converged and len(seen) < _MOST_ROUNDS:
        smoothing = tune(objective, solution.point)
        if smoothing in seen or _rungs(smoothing, objective.smoothing) < rungs:
            break
        seen.add(smoothing)
        objective = objective.smoothed(smoothing)
        solution = with_covariates(
            objective, settle(objective, solution.point, rank, solver), solver
        )
    return objective, solution
