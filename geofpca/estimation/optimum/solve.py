"""The one function that fits a specification."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Prior
from geofpca.core.solvers import starts
from geofpca.core.solvers.alternating import alternating
from geofpca.core.solvers.em import em, em_step
from geofpca.core.solvers.mean_penalty import tune
from geofpca.core.solvers.newton import TOLERANCE, Solution, newton
from geofpca.estimation.asked.specification import Specification
from geofpca.estimation.prepared.problem import Problem

from .target import coupled_target, fitted_target

# Newton's decrements at which a fit stops: on its way with a coarse quadrature, when it is only to
# be compared, and on large data, where that is 0.0003 standard errors.
_COARSE, LOOSE, _LARGE = 1.0, 0.03, 1e-7
# Where a step is expensive, straight steps lead to within this decrement.
_NEARLY_THERE = 1e-4
# The most Newton steps at a loose tolerance, EM steps for start="em", and rounds of smoothing.
_LOOSE_STEPS, _EM_STEPS, _ROUNDS = 30, 50, 8
# Under quadrature, the mean is not refitted for a weight that moved by fewer powers of ten.
_SAME_SMOOTHING = 0.75
# In a subject's log density, on average. That moves no estimate by much of its standard error.
_QUADRATURE_ERROR = 0.001

Fitted = tuple[Objective, Solution]


class Start(NamedTuple):
    """An earlier fit to the same values, of any size and noise."""

    point: Point
    basis: Basis
    noise: Noise
    smoothing: tuple[float, ...]
    prior: Prior | None

    @classmethod
    def of(cls, objective: Objective, solution: Solution) -> "Start":
        basis, noise = objective.cohort.basis, objective.noise
        return cls(solution.point, basis, noise, objective.smoothing, objective.prior)

    def point_for(self, objective: Objective) -> Point:
        point = starts.project(self.point, self.basis, objective.cohort.basis)
        return replace(point, theta=objective.noise.inherit(self.noise, point.theta))


def fit_specification(
    problem: Problem,
    specification: Specification,
    start: Start | None = None,
    tolerance: float | None = None,
    cutoff: float | None = None,
) -> Fitted:
    """The optimum, and the objective whose optimum it is.

    With a `tolerance` this is one run of Newton's method, in which the smoothing and the prior of
    any `start` are held. Otherwise further starts guard against local optima, unless the
    objective stays above the `cutoff`.
    """
    objective, rank, points = problem.objective(specification), specification.n_components, []
    if problem.scaling.events and not tolerance:
        # The visits alone are quick to fit, and lead most of the way.
        visits = Start.of(*fit_specification(problem.without_event, specification))
        points = [visits.point_for(objective)]
    elif start:
        objective, points = objective.smoothed(start.smoothing), [start.point_for(objective)]
    if specification.shrinkage and start and start.prior and tolerance:
        objective = replace(objective, prior=start.prior.moved(start.basis, objective.cohort.basis))
    elif specification.shrinkage:
        objective, point = _with_target(problem, specification, objective)
        points = [point]
    if not tolerance:
        return _best_optimum(problem, objective, rank, points, cutoff)
    loose = tolerance >= LOOSE
    objective = objective.with_noise(rough=loose, refined=bool(start and start.noise.refined))
    point = next(starts.starting_points(objective, rank, points))
    if not start and problem.options.mean_penalty is None:
        objective = objective.smoothed(tune(objective, point))
    solver = _straight(problem, tolerance) if loose else partial(newton, tolerance=tolerance)
    solution = starts.settle(objective, point, rank, solver)
    return objective, starts.with_covariates(objective, solution, solver)


def _with_target(
    problem: Problem, specification: Specification, objective: Objective
) -> tuple[Objective, Point]:
    weight = specification.shrinkage
    if len(problem.each) == 1:
        return fitted_target(problem, objective, weight)
    alone = [
        fit_specification(outcome, Specification((model,), model.n_basis, 0.0, weight))
        for outcome, model in zip(problem.each, specification.outcomes, strict=True)
    ]
    return coupled_target(objective, alone, weight)


def _straight(problem: Problem, tolerance: float) -> starts.Solver:
    most = min(problem.options.max_iterations, _LOOSE_STEPS)
    return partial(newton, tolerance=tolerance, max_iterations=most, straight_above=0)


def _solver(problem: Problem, objective: Objective) -> starts.Solver:
    method, large = problem.options.method, objective.cohort.is_large
    solvers: dict[str, Callable[..., Solution]] = {"alternating": alternating, "em": em}
    solver = partial(solvers.get(method, newton), max_iterations=problem.options.max_iterations)
    if method == "newton" and (large or objective.shrunk or not objective.noise.constant):
        tolerance = _LARGE if large else TOLERANCE
        return partial(solver, straight_above=_NEARLY_THERE, tolerance=tolerance)
    return solver


def _smoothed(
    objective: Objective, solution: Solution, rank: int, solver: starts.Solver, rounds: int
) -> Fitted:
    """Alternate between the mean's smoothness, by restricted likelihood, and all the rest."""
    seen, least = {objective.smoothing}, _SAME_SMOOTHING * objective.noise.integrated
    while solution.converged and len(seen) < rounds:
        smoothing = tune(objective, solution.point)
        if (
            smoothing in seen
            or np.abs(np.log10(smoothing) - np.log10(objective.smoothing)).max() < least
        ):
            break
        seen.add(smoothing)
        objective = objective.smoothed(smoothing)
        solution = starts.settle(objective, solution.point, rank, solver)
        solution = starts.with_covariates(objective, solution, solver)
    return objective, solution


def _by_coarse_quadrature(
    problem: Problem, objective: Objective, rank: int, start: Point, rounds: int
) -> tuple[Objective, Point]:
    """A point near the optimum, and the objective with the quadrature that it needs there."""

    def solver(objective: Objective, start: Point) -> Solution:
        first = _straight(problem, _COARSE)(objective, start)
        return _straight(problem, LOOSE)(objective, first.point) if first.converged else first

    solution = starts.settle(objective, start, rank, solver)
    coarse, solution = _smoothed(objective, solution, rank, solver, min(rounds, 2))
    point, usual = (
        starts.with_covariates(coarse, solution, solver).point,
        coarse.with_noise(rough=False),
    )
    refined, values = usual.with_noise(refined=True), usual.join(point, lambda t: (t.value,))[0]
    gaps = (other.join(point, lambda t: (t.value,))[0] - values for other in (coarse, refined))
    needed = all(np.abs(gap).mean() / 2 > _QUADRATURE_ERROR for gap in gaps)
    return refined if needed else usual, point


def _best_optimum(
    problem: Problem, objective: Objective, rank: int, hints: list[Point], cutoff: float | None
) -> Fitted:
    options, solver = problem.options, _solver(problem, objective)
    rounds = _ROUNDS if options.mean_penalty is None else 0
    if options.start == "auto" and options.method != "em":
        objective = objective.with_noise(rough=True) if objective.noise.integrated else objective
        points = starts.starting_points(objective, rank, hints)
        start = next(points)
        # The first start is close enough for the smoothness, which saves solving twice.
        objective = objective.smoothed(tune(objective, start)) if rounds else objective
        if objective.noise.integrated:
            objective, start = _by_coarse_quadrature(problem, objective, rank, start, rounds)
            solution = starts.settle(objective, start, rank, solver)
        else:
            solution = starts.optimise(objective, rank, chain([start], points), solver, cutoff)
    else:
        start = starts.null_point(objective)
        if options.start == "local_linear":
            start = problem.surface.point(objective, rank, start.beta)
        start = starts.resize(objective, start, rank)
        for _ in range(_EM_STEPS * (options.start == "em")):
            start = em_step(objective, start)[0]
        solution = starts.settle(objective, start, rank, solver)
    solution = starts.with_covariates(objective, solution, solver)
    return _smoothed(objective, solution, rank, solver, rounds)
