"""Choosing the size of the basis and the number of components by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .candidate import PREDICTS_POORLY, Candidate
from .core.basis import Basis
from .core.design import least_coverage
from .core.objective import Objective
from .core.parameters import Point
from .core.starts import SAME_OPTIMUM, project
from .core.visits import visit_errors
from .options import Options
from .problem import Problem

_LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_MOST_COMPONENTS = 20
_LEAST_COVERAGE = 5.0
# The most that a better local optimum, or refitting, is expected to lower a score by.
_OPTIMUM_MARGIN = 15.0
_REFIT_MARGIN = 1.0
# A model may predict visits this much worse than a smaller one, since that check is noisy too.
_PREDICTION_SLACK = 1.15
_SMALL_DATA = 20_000  # observations


class Standing(NamedTuple):
    """A sound fit beats any unsound one. Otherwise the lower score wins."""

    unsound: bool
    score: float

    def beats(self, other: "Standing") -> bool:
        return self < (other.unsound, other.score - SAME_OPTIMUM)


@dataclass(frozen=True)
class Tried:
    """What is kept of every candidate."""

    n_basis: int
    n_components: int
    point: Point
    loss: float
    standing: Standing
    n_refitted: int
    converged: bool
    flaws: tuple[str, ...]


class Search:
    """Walks through the candidates from small to large, each started from its neighbours."""

    def __init__(self, problem: Problem, options: Options, progress: bool) -> None:
        self._problem, self._options = problem, options
        self.tried: dict[tuple[int, int], Tried] = {}
        self._best: Candidate | None = None
        self._standing = Standing(True, np.inf)
        self._least_error = np.inf
        self._bar = tqdm(desc="Fitting", unit=" models", delay=1, leave=False, disable=not progress)

    def run(self) -> Candidate:
        with self._bar:
            for objective in self._objectives():
                self._search_ranks(objective)
        assert self._best is not None
        return self._best

    def _objectives(self) -> Iterator[Objective]:
        """The given bases, or those that the design supports, for as long as they help."""
        given, ranks = self._options.n_basis, self._options.n_components or (1,)
        if given:
            yield from (self._problem.objective(Basis(M)) for M in given if ranks[0] <= M)
            return
        idle = 0
        for M in (ranks[0], *(M for M in _LADDER if ranks[0] < M)):
            objective, before = self._problem.objective(Basis(M)), self._best
            if not self.tried or least_coverage(objective.cohort) >= _LEAST_COVERAGE:
                yield objective
            idle = 0 if self._best is not before else idle + 1
            # Knots that are not nested make scores jump about, most of all in small bases.
            if (M >= 10 and idle >= 4) or (M >= 15 and idle >= 2):
                return

    def _search_ranks(self, objective: Objective) -> None:
        M, given = objective.cohort.basis.size, self._options.n_components
        if given:
            for rank in given:
                if rank <= M:
                    self._try(objective, rank)
            return
        # Climb from the best rank so far: upwards, or else downwards.
        most = max(1, min(M, _MOST_COMPONENTS, len(objective.cohort) - 2))
        best = first = self._try(objective, min(self._best.rank if self._best else 1, most))
        while best.point.rank == best.n_components < most:
            if not (larger := self._try(objective, best.n_components + 1)).standing.beats(
                best.standing
            ):
                break
            best = larger
        while 1 < best.n_components <= first.n_components:
            smaller = self._try(objective, best.n_components - 1)
            if best.standing.beats(smaller.standing) and not best.standing.unsound:
                break
            best = smaller

    def _hints(self, basis: Basis, rank: int) -> list[Point]:
        """The nearest rank in this basis, and the nearest rank in the basis before."""
        hints = []
        smaller = max((M for M, _ in self.tried if basis.size > M), default=0)
        for size in (basis.size, smaller):
            if ranks := [r for M, r in self.tried if size == M]:
                nearest = min(ranks, key=lambda r: abs(r - rank - 0.1))
                hints.append(project(self.tried[size, nearest].point, Basis(size), basis))
        return hints

    def _predicts_well(self, objective: Objective, candidate: Candidate) -> bool:
        """Whether it beats the mean alone and keeps up with the models that led before it.

        Only a fully automatic search of small data asks this, and it always keeps its first model.
        """
        problem, options = self._problem, self._options
        if options.n_basis or options.n_components or problem.data.n_observations > _SMALL_DATA:
            return True
        rows, end = objective.cohort.layout.rows(problem.curves), candidate.solution.end
        error, of_mean = visit_errors(objective, end, candidate.refits, problem.curves, rows)
        if self._best and error > min(of_mean, _PREDICTION_SLACK * self._least_error):
            return False
        self._least_error = min(self._least_error, error)
        return True

    def _try(self, objective: Objective, rank: int, hints: list[Point] | None = None) -> Tried:
        options, basis = self._options, objective.cohort.basis
        if (basis.size, rank) in self.tried:
            return self.tried[basis.size, rank]
        rival = np.inf if self._standing.unsound else self._standing.score
        hopeless = np.inf
        if not (options.n_basis and options.n_components):
            # Each parameter adds about 2 to the score.
            hopeless = rival + _OPTIMUM_MARGIN - 1.5 * rank * (basis.size - (rank - 1) / 2)
        candidate = Candidate.fit(
            objective, rank, options, hints or self._hints(basis, rank), hopeless
        )
        solution, positive = candidate.solution, candidate.solution.point.rank

        twin, flaws = None, candidate.flaws
        if positive < rank and positive in (options.n_components or range(1, rank)):
            twin = self._try(objective, positive, [solution.point])
        if twin and twin.loss < solution.end.loss + SAME_OPTIMUM:
            # Zero eigenvalues make this the smaller model over again, so it cannot beat that one.
            standing, n_refitted = twin.standing, twin.n_refitted
        else:
            if options.cv == "exact":
                rival = np.inf
            elif candidate.unsound and not self._standing.unsound:
                rival = -np.inf
            candidate = candidate.refined(objective, rival + _REFIT_MARGIN)
            standing = Standing(candidate.unsound, candidate.score)
            n_refitted = int(np.isfinite(candidate.scores.refitted).sum())
            if standing.beats(self._standing):
                if self._predicts_well(objective, candidate):
                    self._best, self._standing = candidate, standing
                else:
                    flaws += (PREDICTS_POORLY,)

        self._bar.update()
        tried = self.tried[basis.size, rank] = Tried(
            basis.size,
            rank,
            solution.point,
            solution.end.loss,
            standing,
            n_refitted,
            solution.converged,
            flaws,
        )
        return tried
