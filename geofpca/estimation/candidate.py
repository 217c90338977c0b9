"""One model of a given size: its optimum, its cross-validation and what is wrong with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.inference import crossval, tails
from geofpca.core.inference.crossval import CurveScores
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.solvers.alternating import alternating
from geofpca.core.solvers.em import em, em_step
from geofpca.core.solvers.mean_penalty import tune
from geofpca.core.solvers.newton import Solution, newton
from geofpca.core.solvers.starts import (
    SAME_OPTIMUM,
    null_point,
    optimise,
    resize,
    settle,
    starting_points,
    with_covariates,
)
from geofpca.data.container import LongitudinalData

from .problem import Problem
from .workers import Workers

NOT_CONVERGED = "did not converge"
ZERO_EIGENVALUE = "zero eigenvalue"
NOT_IDENTIFIED = "not identified"
NO_NOISE = "no noise"
SINGULAR = frozenset({ZERO_EIGENVALUE, NOT_IDENTIFIED, NO_NOISE})

_SOLVERS = {"newton": newton, "alternating": alternating, "em": em}
# As in the authors' package.
_EM_START_STEPS = 50
# The mean's smoothness settles in two or three rounds. More would be a cycle.
_MOST_ROUNDS = 8
# A candidate of the automatic search that needs more steps than this is too ill-posed to win.
_HASTY_ITERATIONS = 60
# Under the dearer noise models it stops within 0.003 standard errors of the optimum, and within
# this power of ten of the best smoothness, on which the mean depends little.
_HASTY_TOLERANCE, _HASTY_SMOOTHNESS = 1e-5, 0.75
# On large data, straight steps lead to within the first decrement. The second is 0.0003 standard
# errors, which is not worth another pass.
_NEARLY_THERE, _LARGE_TOLERANCE = 1e-4, 1e-7


def _solve(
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
    if hasty and options.method == "newton":
        solver = partial(newton, max_iterations=min(options.max_iterations, _HASTY_ITERATIONS))
        if not objective.noise.constant:
            solver, rungs = partial(solver, tolerance=_HASTY_TOLERANCE), _HASTY_SMOOTHNESS
    if options.method == "newton" and objective.cohort.is_large:
        solver = partial(solver, straight_above=_NEARLY_THERE, tolerance=_LARGE_TOLERANCE)
    if options.start == "auto" and options.method != "em":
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
        if (
            smoothing in seen
            or np.abs(np.log10(np.divide(smoothing, objective.smoothing))).max() < rungs
        ):
            break
        seen.add(smoothing)
        objective = objective.smoothed(smoothing)
        solution = with_covariates(
            objective, settle(objective, solution.point, rank, solver), solver
        )
    return objective, solution


class Merit(NamedTuple):
    """A sound fit beats any unsound one. Otherwise the lower score wins."""

    unsound: bool
    score: float

    def beats(self, other: "Merit") -> bool:
        return self < (other.unsound, other.score - SAME_OPTIMUM)


def _refit(objective: Objective, at: Expansion, curves: Sequence[int]) -> list[float]:
    return [crossval.refit_without(objective, at, curve) for curve in curves]


@dataclass(frozen=True)
class Candidate:
    objective: Objective
    rank: int
    solution: Solution
    scores: CurveScores
    pending: tuple[int, ...]  # the places in `scores` of the curves still to be refitted

    @classmethod
    def fit(
        cls,
        problem: Problem,
        objective: Objective,
        rank: int,
        hints: Sequence[Point],
        cutoff: float | None,
    ) -> "Candidate":
        objective, solution = _solve(problem, objective, rank, hints, cutoff)
        cv = problem.options.cv
        list_all = cv == "exact" or isinstance(problem.data, LongitudinalData)
        scores = crossval.approximate(
            objective, solution.end, separate=cv == "paper", list_all=list_all
        )
        pending: Sequence[int] = ()
        if cv == "exact":
            pending = range(len(objective.cohort))
        elif cv == "approximate" and solution.converged:
            pending = scores.unreliable.tolist()
        return cls(objective, rank, solution, scores, tuple(pending))

    def refined(self, rival: float, workers: Workers) -> "Candidate":
        """With the pending curves refitted, unless it becomes clear that `rival` scores better."""
        scores, pending = self.scores, list(self.pending)
        scores = replace(scores, refitted=scores.refitted.copy())

        def may_win() -> bool:
            # A pending curve's second-order term may be wild, so it must not rule the model out.
            return bool(pending) and scores.total - scores.second_order[pending].sum() <= rival

        if not may_win():
            return self
        curves = scores.curves[pending].tolist()
        batch = 1 if workers.processes == 1 else -(-len(curves) // (4 * workers.processes))
        batches = (curves[start : start + batch] for start in range(0, len(curves), batch))
        done = workers.map(partial(_refit, self.objective, self.solution.end), batches)
        for loss in chain.from_iterable(done):
            place = pending.pop(0)
            scores.refitted[place] = loss - scores.loss[place]
            if not may_win():
                break
        return replace(self, scores=scores, pending=tuple(pending))

    @property
    def score(self) -> float:
        """The CV score, which a wild term of a curve that is still pending cannot lower."""
        wild = np.minimum(self.scores.second_order[list(self.pending)], 0)
        return self.scores.total - float(wild.sum())

    @property
    def by_subject(self) -> Array:
        """The scores of the panel's subjects, in the same way."""
        scores, pending = self.scores, list(self.pending)
        each = scores.loss + scores.optimism
        each[pending] -= np.minimum(scores.second_order[pending], 0)
        return each[scores.panel]

    @cached_property
    def relief(self) -> Array:
        """What those scores would gain from letting subjects differ in how variable they are."""
        scores, panel = self.scores, self.scores.panel
        if self.objective.noise.heavy:
            return np.zeros(len(panel))
        # At the fit itself. A t would also forgive a subject whom the others predict absurdly.
        return tails.relief(scores.counts[panel], scores.distance[panel])

    @property
    def doubt(self) -> float:
        """The most that the pending refits are expected to lower the score by."""
        return float(np.maximum(self.scores.second_order[list(self.pending)], 0).sum())

    @property
    def loss(self) -> float:
        return self.scores.total_loss

    @property
    def merit(self) -> Merit:
        return Merit(self.unsound, self.score)

    @property
    def n_refitted(self) -> int:
        return int(np.isfinite(self.scores.refitted).sum())

    @property
    def flaws(self) -> tuple[str, ...]:
        solution = self.solution
        found = {
            NOT_CONVERGED: not solution.converged,
            ZERO_EIGENVALUE: solution.point.rank < self.rank,
            NOT_IDENTIFIED: solution.converged and not solution.end.identified,
            NO_NOISE: solution.point.tau <= MIN_TAU,
        }
        return tuple(flaw for flaw, present in found.items() if present)

    @property
    def unsound(self) -> bool:
        """Whether the expansion behind the CV score does not hold at all."""
        return not (self.solution.converged and self.solution.end.identified)
