"""One model of a given size: its optimum, its cross-validation and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .core import Array, crossval
from .core.basis import Basis
from .core.crossval import CurveScores
from .core.newton import Solution, newton
from .core.objective import Objective
from .core.parameters import MIN_TAU, Point
from .core.starts import optimise, unexplained
from .options import Options

NOT_CONVERGED = "did not converge"
ZERO_EIGENVALUE = "zero eigenvalue"
NOT_IDENTIFIED = "not identified"
NO_NOISE = "no noise"
PREDICTS_POORLY = "predicts hidden visits poorly"
SINGULAR = frozenset({ZERO_EIGENVALUE, NOT_IDENTIFIED, NO_NOISE})


@dataclass(frozen=True)
class Candidate:
    basis: Basis
    rank: int
    solution: Solution
    idle: Array  # unit directions for the components whose eigenvalue is zero
    scores: CurveScores
    pending: tuple[int, ...]  # the curves still to be refitted
    refits: dict[int, Point] = field(default_factory=dict)  # the fits without those that were

    @classmethod
    def fit(
        cls,
        objective: Objective,
        rank: int,
        options: Options,
        hints: Sequence[Point],
        hopeless: float,
    ) -> "Candidate":
        solver = partial(newton, max_iterations=options.max_iterations)
        solution = optimise(objective, rank, hints, solver, hopeless)
        scores = crossval.approximate(objective, solution.end, separate=options.cv == "paper")
        pending: Sequence[int] = ()
        if options.cv == "exact":
            pending = range(len(objective.cohort))
        elif options.cv == "approximate":
            pending = crossval.unreliable(objective, scores).tolist()

        point = solution.point
        idle = point.B[:, :0]
        if point.rank < rank:
            spare = unexplained(objective, point)[0][:, : rank - point.rank]
            idle = np.linalg.qr(np.hstack([point.B, spare]))[0][:, point.rank :]
        return cls(objective.cohort.basis, rank, solution, idle, scores, tuple(pending))

    def refined(self, objective: Objective, rival: float) -> "Candidate":
        """With the pending curves refitted, unless it becomes clear that `rival` scores better."""
        scores, pending, refits = self.scores, list(self.pending), dict(self.refits)
        refitted = scores.refitted.copy()
        scores = replace(scores, refitted=refitted)
        # A pending curve's second-order term may be wild, so it must not rule the candidate out.
        while pending and scores.total - scores.second_order[pending].sum() <= rival:
            curve = pending.pop(0)
            refits[curve], loss = crossval.refit_without(objective, self.solution.end, curve)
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
