"""Choosing the basis, the penalty and the number of components by cross-validation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .candidate import PREDICTS_POORLY, Candidate
from .core.basis import Basis
from .core.design import supports
from .core.objective import Objective
from .core.parameters import Point
from .core.starts import SAME_OPTIMUM, project
from .core.visits import visit_errors
from .problem import Problem

_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_PENALTIES = tuple(float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 3))
_MOST_COMPONENTS = 20
# The most that a better local optimum, or refitting, is expected to lower a score by.
_OPTIMUM_MARGIN = 15.0
_REFIT_MARGIN = 1.0
# A model may predict visits this much worse than a smaller one, since that check is noisy too.
_PREDICTION_SLACK = 1.15
_SMALL_DATA = 20_000  # observations


class Key(NamedTuple):
    n_basis: int
    n_components: int
    penalty: float

    @classmethod
    def of(cls, objective: Objective, rank: int) -> "Key":
        return cls(objective.cohort.basis.size, rank, objective.penalty)


class Standing(NamedTuple):
    """A sound fit beats any unsound one. Otherwise the lower score wins."""

    unsound: bool
    score: float

    def beats(self, other: "Standing") -> bool:
        return self < (other.unsound, other.score - SAME_OPTIMUM)


@dataclass(frozen=True)
class Tried:
    """What is kept of every candidate."""

    key: Key
    basis: Basis
    point: Point
    loss: float
    standing: Standing
    n_refitted: int
    flaws: tuple[str, ...]


class Search:
    """Walks through the candidates, from small to large and from rough to smooth.

    Each starts from its neighbours. A path from a large penalty down would lose wiggly components.
    """

    def __init__(self, problem: Problem, progress: bool) -> None:
        self._problem, self._options = problem, problem.options
        self.tried: dict[Key, Tried] = {}
        self._best: Candidate | None = None
        self._standing = Standing(True, np.inf)
        self._least_error = np.inf
        self._bar = tqdm(desc="Fitting", unit=" models", delay=1, leave=False, disable=not progress)

    def run(self) -> Candidate:
        options, least = self._options, (self._options.n_components or (1,))[0]
        with self._bar:
            if options.n_basis:
                for M in (M for M in options.n_basis if least <= M):
                    self._search_penalties(self._problem.objective(M))
            else:
                self._search_sizes(least)
        return self._leader

    @property
    def _leader(self) -> Candidate:
        assert self._best is not None
        return self._best

    def _search_sizes(self, least: int) -> None:
        """The bases that the design supports, for as long as they help.

        An automatic penalty comes afterwards, on a basis somewhat richer than the best without.
        """
        penalties, idle = self._options.penalty, 0
        supported: list[int] = []
        for M in (least, *(M for M in _SIZES if least < M)):
            objective, before = self._problem.objective(M), self._best
            if not supported or supports(objective.cohort):
                supported.append(M)
                for penalty in penalties or (0.0,):
                    self._search_ranks(replace(objective, penalty=penalty))
            idle = 0 if self._best is not before else idle + 1
            # Knots that are not nested make scores jump about, most of all in small bases.
            if (M >= 10 and idle >= 4) or (M >= 15 and idle >= 2):
                break
        wanted = max(10, 1.25 * self._leader.objective.cohort.basis.size)
        rich = next((M for M in supported if wanted <= M), supported[-1])
        if penalties is None and rich > 2:
            self._follow_penalty(self._problem.objective(rich), self._leader.rank)

    def _search_penalties(self, objective: Objective) -> None:
        for penalty in self._options.penalty or (0.0,):
            best = self._search_ranks(replace(objective, penalty=penalty))
        if self._options.penalty is None and objective.cohort.basis.size > 2:
            self._follow_penalty(objective, best.key.n_components)

    def _follow_penalty(self, objective: Objective, rank: int) -> None:
        """Raise the penalty until the score has clearly turned, then settle the rank there."""
        penalties = _PENALTIES
        for _ in range(3):
            best = None
            for penalty in penalties:
                latest = self._try(replace(objective, penalty=penalty), rank)
                if best is None or not best.standing.beats(latest.standing):
                    best = latest
                elif (
                    penalty > 5 * best.key.penalty
                    and latest.standing.score > best.standing.score + 5
                ):
                    break
            assert best is not None
            chosen = self._search_ranks(replace(objective, penalty=best.key.penalty), rank).key
            if chosen.n_components == rank:
                return
            rank = chosen.n_components
            penalties = tuple(penalty for penalty in _PENALTIES if penalty > chosen.penalty / 5)

    def _search_ranks(self, objective: Objective, start: int | None = None) -> Tried:
        M, given = objective.cohort.basis.size, self._options.n_components
        if given:
            tried = [self._try(objective, rank) for rank in given if rank <= M]
            return min(tried, key=lambda entry: entry.standing)
        # Climb from the best rank so far: upwards, or else downwards.
        most = max(1, min(M, _MOST_COMPONENTS, len(objective.cohort) - 2))
        start = min(start or (self._best.rank if self._best else 1), most)
        best = self._try(objective, start)
        while best.point.rank == (rank := best.key.n_components) < most:
            if not (larger := self._try(objective, rank + 1)).standing.beats(best.standing):
                break
            best = larger
        while 1 < (rank := best.key.n_components) <= start:
            smaller = self._try(objective, rank - 1)
            if best.standing.beats(smaller.standing) and not best.standing.unsound:
                break
            best = smaller
        return best

    def _hints(self, basis: Basis, key: Key) -> list[Point]:
        """The nearest rank with this basis and penalty, and with those just before."""
        here = key.n_basis, key.penalty
        settings = {(other.n_basis, other.penalty) for other in self.tried}
        before = max((setting for setting in settings if setting < here), default=None)
        hints = []
        for setting in (here, before):
            if group := [t for k, t in self.tried.items() if (k.n_basis, k.penalty) == setting]:
                near = min(group, key=lambda t: abs(t.key.n_components - key.n_components - 0.1))
                hints.append(project(near.point, near.basis, basis))
        return hints

    def _predicts_well(self, candidate: Candidate) -> bool:
        """Whether it beats the mean alone and keeps up with the models that led before it.

        Only a fully automatic search of small data asks this, and it always keeps its first model.
        """
        problem, options = self._problem, self._options
        chosen_by_user = options.n_basis or options.n_components or options.eigenvalue_effects
        if chosen_by_user or problem.data.n_observations > _SMALL_DATA:
            return True
        end = candidate.solution.end
        error, of_mean = visit_errors(candidate.objective, end, candidate.refits, problem.curves)
        if self._best and error > min(of_mean, _PREDICTION_SLACK * self._least_error):
            return False
        self._least_error = min(self._least_error, error)
        return True

    def _try(self, objective: Objective, rank: int, hints: list[Point] | None = None) -> Tried:
        options, basis, key = self._options, objective.cohort.basis, Key.of(objective, rank)
        if key in self.tried:
            return self.tried[key]
        if self._best:
            objective = replace(objective, smoothing=self._best.objective.smoothing)
        rival = np.inf if self._standing.unsound else self._standing.score
        hopeless = None
        if not (options.n_basis and options.n_components):
            # Each parameter adds about 2 to the score.
            hopeless = rival + _OPTIMUM_MARGIN - 1.5 * rank * (basis.size - (rank - 1) / 2)
        hints = hints or self._hints(basis, key)
        candidate = Candidate.fit(self._problem, objective, rank, hints, hopeless)
        solution, flaws, twin = candidate.solution, candidate.flaws, None

        positive = solution.point.rank
        if positive < rank and positive in (options.n_components or range(1, rank)):
            twin = self._try(objective, positive, [solution.point])
        if twin and twin.loss < solution.end.loss + _REFIT_MARGIN:
            # Zero eigenvalues make this the smaller model over again, so it cannot beat that one.
            standing, n_refitted = twin.standing, twin.n_refitted
        else:
            if options.cv == "exact":
                rival = np.inf
            elif candidate.unsound and not self._standing.unsound:
                rival = -np.inf
            candidate = candidate.refined(rival + _REFIT_MARGIN)
            standing, n_refitted = (
                Standing(candidate.unsound, candidate.score),
                len(candidate.refits),
            )
            if standing.beats(self._standing):
                if self._predicts_well(candidate):
                    self._best, self._standing = candidate, standing
                else:
                    flaws += (PREDICTS_POORLY,)

        self._bar.update()
        loss = solution.end.loss
        self.tried[key] = Tried(key, basis, solution.point, loss, standing, n_refitted, flaws)
        return self.tried[key]
