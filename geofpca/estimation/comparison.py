"""Fitting the candidates of one choice of knots and noise, each from its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.starts import project

from .candidate import Candidate, Merit
from .choice import Choice
from .problem import Problem
from .ranking import REFIT_MARGIN, Ranking

# The most that a better local optimum is expected to lower a score by.
_OPTIMUM_MARGIN = 15.0
# Each parameter adds about 2 to a CV score, and seldom less than this.
_LEAST_OPTIMISM = 1.5


class Key(NamedTuple):
    n_basis: int
    n_components: int
    penalty: float

    @classmethod
    def of(cls, objective: Objective, rank: int) -> "Key":
        return cls(objective.cohort.basis.size, rank, objective.penalty)

    @property
    def parameters(self) -> float:
        """Of the covariance."""
        return self.n_components * (self.n_basis - (self.n_components - 1) / 2)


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
    """The candidates so far. `overall` ranks the choices, and spares a losing one its refits."""

    def __init__(self, problem: Problem, choice: Choice, overall: Ranking, bar: Any) -> None:
        self.problem, self.choice, self._overall, self._bar = problem, choice, overall, bar
        self.outcomes: dict[Key, Outcome] = {}
        self.ranking = Ranking(problem)
        # Sizes that the user gave are ranked by CV alone.
        self.prefers_small = not problem.options.n_basis

    @property
    def leader(self) -> Candidate:
        assert self.ranking.leader is not None
        return self.ranking.leader

    @property
    def key(self) -> Key:
        return Key.of(self.leader.objective, self.leader.rank)

    def fit_ranks(
        self, objective: Objective, ranks: Sequence[int], hint: Point | None = None
    ) -> list[Outcome]:
        """Side by side, unless they have been fitted already."""
        if self.ranking.leader:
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
            if candidate.objective.cohort is not objective.cohort:
                own = objective.smoothed(candidate.objective.smoothing)
                candidate = replace(candidate, objective=own)
            fits[candidate.rank] = candidate
            self._bar.update()

        def order(c: Candidate) -> tuple[bool, int, float]:
            # The most promising first, which spares the others their refits. Singular ones last.
            return (
                c.solution.point.rank < c.rank,
                c.rank if c.flaws or self.prefers_small else 0,
                c.score,
            )

        for candidate in sorted(fits.values(), key=order):
            self._enter(candidate)
        return [self.outcomes[Key.of(objective, rank)] for rank in ranks]

    def _cutoff(self, objective: Objective, rank: int) -> float | None:
        """A fit whose objective stays above this cannot win."""
        options = self.problem.options
        if options.n_basis and options.n_components:
            return None
        rival = (
            min(self.ranking.score, self._overall.score)
            if self.prefers_small
            else self.ranking.score
        )
        margin = 0 if self.prefers_small else _OPTIMUM_MARGIN
        return rival + margin - _LEAST_OPTIMISM * Key.of(objective, rank).parameters

    def _hints(self, objective: Objective, rank: int) -> list[Point]:
        """The nearest rank with this basis and penalty, and with those just before."""
        basis = objective.cohort.basis
        here = basis.size, objective.penalty
        settings = {(key.n_basis, key.penalty) for key in self.outcomes}
        before = max((other for other in settings if other < here), default=None)
        if self.prefers_small and self.ranking.leader and before is None:
            before = min((other for other in settings if other > here), default=None)
        hints = []
        for setting in (here, before):
            if group := [t for k, t in self.outcomes.items() if (k.n_basis, k.penalty) == setting]:
                near = min(group, key=lambda entry: abs(entry.key.n_components - rank - 0.1))
                theta = objective.noise.inherit(objective.noise, near.point.theta)
                hints.append(replace(project(near.point, near.basis, basis), theta=theta))
        return hints

    def _smaller_equivalent(self, candidate: Candidate) -> Outcome | None:
        """The smaller candidate that this one repeats with zero eigenvalues, if there is one."""
        point, rank = candidate.solution.point, candidate.rank
        if point.rank == rank or point.rank not in (
            self.problem.options.n_components or range(1, rank)
        ):
            return None
        (smaller,) = self.fit_ranks(candidate.objective, [point.rank], point)
        return smaller if smaller.loss < candidate.loss + REFIT_MARGIN else None

    def _size(self, key: Key) -> float:
        """What the ranking prefers less of."""
        if not self.prefers_small:
            return 0
        return key.n_basis if self.problem.options.n_components else key.parameters

    def _enter(self, candidate: Candidate) -> None:
        key = Key.of(candidate.objective, candidate.rank)
        if smaller := self._smaller_equivalent(candidate):
            merit, n_refitted = smaller.merit, smaller.n_refitted
        else:
            size = self._size(key) if self.prefers_small else None
            refit = not self.prefers_small or not self._overall.outclasses(candidate)
            candidate = self.ranking.enter(candidate, size, refit)
            merit, n_refitted = candidate.merit, candidate.n_refitted
        basis, point = candidate.objective.cohort.basis, candidate.solution.point
        self.outcomes[key] = Outcome(
            key, basis, point, candidate.loss, merit, n_refitted, candidate.flaws
        )


def _fit(job: tuple[Problem, Objective, int, list[Point], float | None]) -> Candidate:
    return Candidate.fit(*job)
