"""Fitting candidates, and keeping track of the one that cross-validation favours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.inference.hidden_visits import visit_errors
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.starts import SAME_OPTIMUM, project
from geofpca.data.container import LongitudinalData

from .candidate import PREDICTS_POORLY, Candidate
from .problem import Problem

# The most that a better local optimum, or refitting, is expected to lower a score by.
_OPTIMUM_MARGIN = 15.0
_REFIT_MARGIN = 1.0
# A model may predict visits this much worse than a smaller one, since that check is noisy too.
_PREDICTION_SLACK = 1.15
# With more observations than this, the density and the predictions no longer disagree.
_SMALL_DATA = 20_000
# Each parameter adds about 2 to a CV score, and seldom less than this.
_LEAST_OPTIMISM = 1.5


class Key(NamedTuple):
    n_basis: int
    n_components: int
    penalty: float

    @classmethod
    def of(cls, objective: Objective, rank: int) -> "Key":
        return cls(objective.cohort.basis.size, rank, objective.penalty)


class Merit(NamedTuple):
    """A sound fit beats any unsound one. Otherwise the lower score wins."""

    unsound: bool
    score: float

    def beats(self, other: "Merit") -> bool:
        return self < (other.unsound, other.score - SAME_OPTIMUM)


@dataclass(frozen=True)
class Outcome:
    """What is kept of every candidate."""

    key: Key
    basis: Basis
    point: Point
    loss: float
    merit: Merit
    n_refitted: int
    flaws: tuple[str, ...]


class Comparison:
    """The candidates so far. Those of one basis are fitted side by side, from earlier fits."""

    def __init__(self, problem: Problem, progress: bool) -> None:
        self.problem = problem
        self.outcomes: dict[Key, Outcome] = {}
        self.leader: Candidate | None = None
        self.bar = tqdm(desc="Fitting", unit=" models", delay=1, leave=False, disable=not progress)
        self._merit = Merit(True, np.inf)
        self._least_error = np.inf

    def fit_ranks(
        self, objective: Objective, ranks: Sequence[int], hint: Point | None = None
    ) -> list[Outcome]:
        if self.leader:
            objective = replace(objective, smoothing=self.leader.objective.smoothing)
        # The largest first, so that workers finish together.
        new = sorted((r for r in ranks if Key.of(objective, r) not in self.outcomes), reverse=True)
        jobs = [
            (
                self.problem,
                objective,
                r,
                [hint] if hint else self._hints(objective, r),
                self._cutoff(objective, r),
            )
            for r in new
        ]
        fits: dict[int, Candidate] = {}
        for candidate in self.problem.workers.map(_fit, jobs):
            # A worker's copy of the cohort comes back without its blocks.
            own = replace(objective, smoothing=candidate.objective.smoothing)
            fits[candidate.rank] = replace(candidate, objective=own)
            self.bar.update()
        # The most promising first, which spares the others their refits. Singular ones come last.
        for candidate in sorted(
            fits.values(),
            key=lambda c: (c.solution.point.rank < c.rank, c.rank if c.flaws else 0, c.score),
        ):
            self._enter(candidate)
        return [self.outcomes[Key.of(objective, rank)] for rank in ranks]

    @property
    def _rival(self) -> float:
        return np.inf if self._merit.unsound else self._merit.score

    def _cutoff(self, objective: Objective, rank: int) -> float | None:
        options = self.problem.options
        if options.n_basis and options.n_components:
            return None
        return (
            self._rival
            + _OPTIMUM_MARGIN
            - _LEAST_OPTIMISM * rank * (objective.cohort.basis.size - (rank - 1) / 2)
        )

    def _hints(self, objective: Objective, rank: int) -> list[Point]:
        """The nearest rank with this basis and penalty, and with those just before."""
        basis = objective.cohort.basis
        here = basis.size, objective.penalty
        settings = {(key.n_basis, key.penalty) for key in self.outcomes}
        hints = []
        for setting in (here, max((other for other in settings if other < here), default=None)):
            if group := [t for k, t in self.outcomes.items() if (k.n_basis, k.penalty) == setting]:
                near = min(group, key=lambda entry: abs(entry.key.n_components - rank - 0.1))
                hints.append(project(near.point, near.basis, basis))
        return hints

    def _predicts_well(self, candidate: Candidate) -> bool:
        """Whether it beats the mean alone and keeps up with the models that led before it.

        Only a fully automatic search of small data asks this, and it always keeps its first model.
        """
        data, options = self.problem.data, self.problem.options
        chosen_by_user = options.n_basis or options.n_components or options.eigenvalue_effects
        if (
            chosen_by_user
            or data.n_observations > _SMALL_DATA
            or not isinstance(data, LongitudinalData)
        ):
            return True
        end, visits = candidate.solution.end, self.problem.scaling.visits(data)
        error, of_mean = visit_errors(candidate.objective, end, candidate.refits, visits)
        if self.leader and error > min(of_mean, _PREDICTION_SLACK * self._least_error):
            return False
        self._least_error = min(self._least_error, error)
        return True

    def _smaller_equivalent(self, candidate: Candidate) -> Outcome | None:
        """The smaller candidate that this one repeats with zero eigenvalues, if there is one."""
        point, rank = candidate.solution.point, candidate.rank
        if point.rank == rank or point.rank not in (
            self.problem.options.n_components or range(1, rank)
        ):
            return None
        (smaller,) = self.fit_ranks(candidate.objective, [point.rank], point)
        return smaller if smaller.loss < candidate.solution.end.loss + _REFIT_MARGIN else None

    def _enter(self, candidate: Candidate) -> None:
        key, flaws = Key.of(candidate.objective, candidate.rank), candidate.flaws
        if smaller := self._smaller_equivalent(candidate):
            merit, n_refitted = smaller.merit, smaller.n_refitted
        else:
            rival = -np.inf if candidate.unsound and not self._merit.unsound else self._rival
            rival = np.inf if self.problem.options.cv == "exact" else rival + _REFIT_MARGIN
            candidate = candidate.refined(rival, self.problem.workers)
            merit, n_refitted = (
                Merit(candidate.unsound, candidate.score),
                len(candidate.refits),
            )
            if merit.beats(self._merit):
                if self._predicts_well(candidate):
                    self.leader, self._merit = candidate, merit
                else:
                    flaws += (PREDICTS_POORLY,)
        end, basis = candidate.solution.end, candidate.objective.cohort.basis
        self.outcomes[key] = Outcome(key, basis, end.point, end.loss, merit, n_refitted, flaws)


def _fit(job: tuple[Problem, Objective, int, list[Point], float | None]) -> Candidate:
    return Candidate.fit(*job)
