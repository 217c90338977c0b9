"""One model of a given size: its optimum, its cross-validation and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.inference import crossval, tails
from geofpca.core.inference.crossval import CurveScores
from geofpca.core.inference.separation import is_separated
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.parts import Local
from geofpca.core.solvers.newton import Solution, Stop
from geofpca.core.solvers.starts import SAME_OPTIMUM
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.prepared.problem import Problem

from .optimum import sketch, solve
from .sanity import is_absurd, tighter

NOT_CONVERGED = "did not converge"
GIVEN_UP = "given up, as it could not win"
ZERO_EIGENVALUE = "zero eigenvalue"
NOT_IDENTIFIED = "not identified"
NO_NOISE = "no noise"
SEPARATED = "separation"
ABSURD = "curves far beyond the data"
SINGULAR = frozenset({ZERO_EIGENVALUE, NOT_IDENTIFIED, NO_NOISE, SEPARATED})

# A sketch refits only the curves whose terms are this many times too large, and so could decide.
# Where refits are dear, the chosen model leaves out those that would change its score by tenths.
_SKETCH_LENIENCY, _DEAR_LENIENCY = 10, 4
# The default refits a shrunk covariance only for a term that has this share of the optimism.
_TELLING = 0.02
# Curves that are still absurd under a ridge this many steps tighter are given up.
_MOST_TIGHTENINGS = 2


class Criterion(NamedTuple):
    """A sound fit beats any unsound one. Otherwise the lower score wins."""

    unsound: bool
    score: float

    def beats(self, other: "Criterion") -> bool:
        return self < (other.unsound, other.score - SAME_OPTIMUM)


def _refit(objective: Objective, at: Expansion, rough: bool, curves: Sequence[int]) -> list[float]:
    return [crossval.refit_without(objective, at, curve, rough) for curve in curves]


def _scored(
    options: Options, objective: Objective, solution: Solution
) -> tuple[CurveScores, tuple[int, ...], bool]:
    """The approximate CV, the curves that need refits, and whether those may be rough."""
    cv, noise, automatic = options.cv, objective.noise, not options.n_basis
    dear = cv != "exact" and (noise.integrated or (automatic and not noise.constant))
    # No choice is left to a shrunk covariance's last score, and its refits are the dearest.
    hasty = noise.rough or (objective.shrunk and automatic and cv != "exact")
    scores = crossval.approximate(
        objective,
        solution.end,
        separate=cv == "paper",
        list_all=cv == "exact" or isinstance(objective.cohort.parts, Local),
        leniency=_SKETCH_LENIENCY if hasty else _DEAR_LENIENCY if dear else 1,
    )
    doubtful, second, pending = scores.unreliable, scores.second_order, list[int]()
    several = hasty and bool(objective.cohort.basis.sizes)
    if objective.shrunk and (noise.rough or several):
        # Such refits are too dear, and a wild term must not lower the score.
        second[doubtful] = second[doubtful].clip(0)
    elif cv == "exact":
        pending += range(len(objective.cohort))
    elif cv == "approximate" and solution.converged:
        least = _TELLING * (scores.total - scores.total_loss) if hasty and objective.shrunk else -1
        pending += doubtful[~(np.abs(second[doubtful]) < least)].tolist()
    return scores, tuple(pending), hasty or dear


@dataclass(frozen=True)
class Candidate:
    objective: Objective
    rank: int
    solution: Solution
    scores: CurveScores
    pending: tuple[int, ...]  # the places in `scores` of the curves still to be refitted
    hasty: bool = False  # whether refits may be rough
    absurd: bool = False  # where few were measured. Only the default's search looks

    @classmethod
    def fit(
        cls,
        problem: Problem,
        objective: Objective,
        rough: bool,
        job: tuple[int, Sequence[Point], float | None],
    ) -> "Candidate":
        """For a rank, hints and a cutoff. A `rough` fit is a sketch, only to be compared."""
        rank, hints, cutoff = job
        objective = objective.with_noise(rough=rough)
        for tries in range(_MOST_TIGHTENINGS, -1, -1):
            objective, solution = (
                sketch(problem, objective, rank, hints, cutoff)
                if rough and cutoff is not None
                else solve(problem, objective, rank, hints, cutoff)
            )
            absurd = problem.options.ridge > 0 and is_absurd(problem, objective, solution.point)
            if not (absurd and tries and objective.prior):
                break
            objective, hints = replace(objective, prior=tighter(objective.prior)), [solution.point]
        return cls(
            objective, rank, solution, *_scored(problem.options, objective, solution), absurd
        )

    def trusting(self, term: float) -> "Candidate":
        """With no refit pending for a second-order term between zero and this."""
        second = self.scores.second_order
        doubtful = (second < 0) | (second >= term) | self.scores.lone
        return replace(self, pending=tuple(place for place in self.pending if doubtful[place]))

    def refined(self, rival: float, workers: Workers) -> "Candidate":
        """With the pending curves refitted, unless it becomes clear that `rival` scores better."""
        scores, pending = self.scores, list(self.pending)
        scores = replace(scores, refitted=scores.refitted.copy())

        def may_win() -> bool:
            # A pending curve's second-order term may be wild, so it must not rule the model out.
            second = scores.second_order[pending]
            if self.objective.noise.rough:
                # A sketch is refitted only to find out whether its lead is false.
                second = np.minimum(second, 0)
            return bool(pending) and scores.total - second.sum() <= rival

        if not may_win():
            return self
        curves = scores.curves[pending].tolist()
        batch = 1 if workers.processes == 1 else -(-len(curves) // (4 * workers.processes))
        batches = (curves[start : start + batch] for start in range(0, len(curves), batch))
        done = workers.map(partial(_refit, self.objective, self.solution.end, self.hasty), batches)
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
    def t_gain(self) -> Array:
        """What those scores would gain from letting subjects differ in how variable they are."""
        scores, panel = self.scores, self.scores.panel
        if self.objective.noise.heavy:
            return np.zeros(len(panel))
        # At the fit itself. A t would also forgive a subject whom the others predict absurdly.
        return tails.t_gain(scores.counts[panel], scores.distance[panel], scores.weights[panel])

    @property
    def loss(self) -> float:
        return self.scores.total_loss

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.unsound, self.score)

    @property
    def n_refitted(self) -> int:
        return int(np.isfinite(self.scores.refitted).sum())

    @cached_property
    def separated(self) -> bool:
        return self.objective.noise.integrated and is_separated(self.objective, self.solution.point)

    @property
    def flaws(self) -> tuple[str, ...]:
        solution = self.solution
        found = {
            NOT_CONVERGED: not solution.converged,
            GIVEN_UP: solution.stop is Stop.GIVEN_UP,
            ZERO_EIGENVALUE: solution.point.rank < self.rank,
            NOT_IDENTIFIED: solution.converged and not solution.end.identified,
            NO_NOISE: solution.point.tau <= MIN_TAU and not self.objective.shrunk,
            SEPARATED: self.separated,
            ABSURD: self.absurd,
        }
        return tuple(flaw for flaw, present in found.items() if present)

    @property
    def unsound(self) -> bool:
        """Whether the CV score does not hold at all, or cannot see what is wrong."""
        # A sketch of so many parameters may stop where some direction still bends the wrong way.
        sketched = self.objective.shrunk and self.objective.noise.rough
        settled = self.solution.converged and (sketched or self.solution.end.identified)
        return self.separated or self.absurd or not settled
