"""One model of a given size: its optimum, its cross-validation and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .core import crossval, solvers
from .core.crossval import CurveScores
from .core.em import em_step
from .core.newton import Solution, newton
from .core.objective import Objective
from .core.parameters import MIN_TAU, Point
from .core.smoothness import tune
from .core.starts import Solver, null_point, optimise, resize, settle, with_covariates
from .problem import Problem

NOT_CONVERGED = "did not converge"
ZERO_EIGENVALUE = "zero eigenvalue"
NOT_IDENTIFIED = "not identified"
NO_NOISE = "no noise"
PREDICTS_POORLY = "predicts hidden visits poorly"
SINGULAR = frozenset({ZERO_EIGENVALUE, NOT_IDENTIFIED, NO_NOISE})

_SOLVERS = {"newton": newton, "alternating": solvers.alternating, "em": solvers.em}
# As in the authors' package.
_EM_START_STEPS = 50


def _solve(
    problem: Problem,
    objective: Objective,
    rank: int,
    hints: Sequence[Point],
    hopeless: float | None,
) -> tuple[Objective, Solution]:
    """The optimum, and its objective once the smoothness of a joint mean has settled."""
    options = problem.options
    solver: Solver = partial(_SOLVERS[options.method], max_iterations=options.max_iterations)
    if options.start == "auto" and options.method != "em":
        solution = optimise(objective, rank, hints, solver, hopeless)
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
    while options.mean_penalty is None and solution.converged and len(seen) < 8:
        if (smoothing := tune(objective, solution.end)) in seen:
            break
        seen.add(smoothing)
        objective = replace(objective, smoothing=smoothing)
        solution = with_covariates(
            objective, settle(objective, solution.point, rank, solver), solver
        )
    return objective, solution


@dataclass(frozen=True)
class Candidate:
    objective: Objective
    rank: int
    solution: Solution
    scores: CurveScores
    pending: tuple[int, ...]  # the curves still to be refitted
    refits: dict[int, Point] = field(default_factory=dict)  # the fits without those that were

    @classmethod
    def fit(
        cls,
        problem: Problem,
        objective: Objective,
        rank: int,
        hints: Sequence[Point],
        hopeless: float | None,
    ) -> "Candidate":
        objective, solution = _solve(problem, objective, rank, hints, hopeless)
        cv = problem.options.cv
        scores = crossval.approximate(objective, solution.end, separate=cv == "paper")
        pending: Sequence[int] = ()
        if cv == "exact":
            pending = range(len(objective.cohort))
        elif cv == "approximate" and solution.converged:
            pending = crossval.unreliable(objective, scores).tolist()
        return cls(objective, rank, solution, scores, tuple(pending))

    def refined(self, rival: float) -> "Candidate":
        """With the pending curves refitted, unless it becomes clear that `rival` scores better."""
        scores, pending, refits = self.scores, list(self.pending), dict(self.refits)
        refitted = scores.refitted.copy()
        scores = replace(scores, refitted=refitted)
        # A pending curve's second-order term may be wild, so it must not rule the candidate out.
        while pending and scores.total - scores.second_order[pending].sum() <= rival:
            curve = pending.pop(0)
            refits[curve], loss = crossval.refit_without(self.objective, self.solution.end, curve)
            refitted[curve] = loss - scores.loss[curve]
        return replace(self, scores=scores, pending=tuple(pending), refits=refits)

    @property
    def score(self) -> float:
        """The CV score, which a wild term of a curve that is still pending cannot lower."""
        wild = np.minimum(self.scores.second_order[list(self.pending)], 0)
        return self.scores.total - float(wild.sum())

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
