"""Fitting the candidates of one choice of knots and noise, each from its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from geofpca import progress
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Prior
from geofpca.core.solvers.starts import project
from geofpca.errors import counted
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.prepared.problem import Problem

from .candidate import Candidate, Criterion
from .preference import REFIT_MARGIN, SIZE_MATTERS, Ranking, SubjectScores

K = TypeVar("K")

# The most that a better local optimum is expected to lower a score by.
_OPTIMUM_MARGIN = 15.0
# Each parameter adds about 2 to a CV score, and seldom less than this.
_LEAST_OPTIMISM = 1.5


class Size(NamedTuple):
    n_basis: int
    n_components: int
    penalty: float
    sizes: tuple[int, ...] = ()  # of several outcomes' bases, which add up to `n_basis`

    @classmethod
    def of(cls, objective: Objective, rank: int) -> "Size":
        basis = objective.cohort.basis
        return cls(basis.size, rank, objective.penalty, basis.sizes)

    @property
    def setting(self) -> tuple[int, float, tuple[int, ...]]:
        """All but the rank."""
        return self.n_basis, self.penalty, self.sizes

    @property
    def parameters(self) -> float:
        """Of the covariance."""
        return self.n_components * (self.n_basis - (self.n_components - 1) / 2)


@dataclass(frozen=True)
class Fitted:
    """What is kept of every candidate."""

    size: Size
    basis: Basis
    point: Point
    loss: float
    criterion: Criterion
    n_refitted: int
    flaws: tuple[str, ...]
    prior: Prior | None = None
    scores: SubjectScores | None = None  # in an automatic search
    refined: bool = False  # its quadrature
    sample: int = 0  # the subjects that it was fitted to, if they were not all


def carried(earlier: dict[K, Fitted], old: "Comparison", new: "Comparison") -> dict[K, Fitted]:
    """The scores expected on the subjects of `new`, which has fitted the leader of `old` too."""
    before, after = old.best, new.fitted[old.size]
    factor = new.problem.n_visits / old.problem.n_visits

    def rescaled(own: Fitted) -> Fitted:
        score = after.criterion.score + factor * (own.criterion.score - before.criterion.score)
        return replace(
            own,
            loss=after.loss + factor * (own.loss - before.loss),
            criterion=own.criterion._replace(score=score),
            scores=None,
            sample=own.sample or old.problem.n_subjects,
        )

    return {key: rescaled(own) for key, own in earlier.items()}


class Comparison:
    """The candidates so far. `overall` ranks the choices."""

    def __init__(self, problem: Problem, choice: Choice, overall: Ranking) -> None:
        self.problem, self.choice = problem, choice
        self._overall = overall
        self.fitted: dict[Size, Fitted] = {}
        self.ranking = Ranking(problem, bar=overall.bar)
        # Sizes that the user gave are ranked by CV alone.
        self.prefers_small = not (options := problem.options).n_basis
        self._rough = self.prefers_small and (options.method, options.start) == ("newton", "auto")
        self.leads = True  # whether this is the best choice so far
        self._led: list[Size] = []

    @property
    def leader(self) -> Candidate:
        assert self.ranking.leader is not None
        return self.ranking.leader

    @property
    def size(self) -> Size:
        return Size.of(self.leader.objective, self.leader.rank)

    @property
    def best(self) -> Fitted:
        return self.fitted[self.size]

    def announce(self) -> None:
        choice, size = self.choice, self.size
        parts = [counted(size.n_components, "component"), f"n_basis {size.n_basis}"]
        parts = [f"shrinkage {choice.shrinkage:g}"] if choice.shrinkage else parts
        parts += [f"{'+'.join(choice.noise)} noise"] * bool(choice.noise)
        progress.detail(f"best so far: {', '.join(parts)}")

    def start_for(self, objective: Objective) -> Point:
        """The leader's estimates, for another basis or noise model."""
        point, own = self.leader.solution.point, self.leader.objective
        theta = objective.noise.inherit(own.noise, point.theta)
        return replace(project(point, own.cohort.basis, objective.cohort.basis), theta=theta)

    def adopt(self, fitted: Fitted) -> None:
        """Fit a candidate that was fitted to fewer subjects, from where it ended there."""
        self.fitted.pop(size := fitted.size, None)
        objective = self.problem.objective(size.sizes or size.n_basis, self.choice)
        prior = fitted.prior if self.problem.held else None
        noise = replace(objective.noise, refined=fitted.refined)
        objective = replace(objective, penalty=size.penalty, prior=prior, noise=noise)
        self.fit_ranks(objective, [size.n_components], fitted.point)

    def finish(self, sketches: Sequence[Fitted]) -> None:
        """Fit in full the last of these that proves sound, and make it the leader."""
        self._rough, self.ranking = False, Ranking(self.problem)
        for fitted in reversed(sketches):
            self.adopt(fitted)
            while self.ranking.leader is None:
                # It lost a component, and so repeats a candidate that is still a sketch.
                rank = self.fitted[fitted.size].point.rank
                self.adopt(fitted := self.fitted[fitted.size._replace(n_components=rank)])
            if not self.leader.unsound:
                break

    @property
    def leaders(self) -> list[Fitted]:
        """Those that have led, in their order."""
        return [self.fitted[size] for size in self._led]

    def fit_ranks(
        self, objective: Objective, ranks: Sequence[int], hint: Point | None = None
    ) -> list[Fitted]:
        """Side by side, unless they have been fitted already."""
        if self.ranking.leader:
            own = self.leader.objective
            objective = replace(objective, smoothing=own.smoothing)
            if self._rough and own.noise.refined:
                objective = objective.with_noise(refined=True)
        # The largest first, so that workers finish together.
        new = sorted((r for r in ranks if Size.of(objective, r) not in self.fitted), reverse=True)
        jobs = [
            (r, [hint] if hint else self._hints(objective, r), self._cutoff(objective, r))
            for r in new
        ]
        fit = partial(Candidate.fit, self.problem, objective, self._rough)
        fits: dict[int, Candidate] = {}
        for candidate in self.problem.workers.map(fit, jobs):
            # A worker's copy of the cohort comes back without its blocks.
            if (found := candidate.objective).cohort is not objective.cohort:
                own = objective.smoothed(found.smoothing)
                candidate = replace(
                    candidate, objective=replace(own, prior=found.prior, noise=found.noise)
                )
            fits[candidate.rank] = candidate

        def order(c: Candidate) -> tuple[bool, int, float]:
            # The most promising first, which spares the others their refits. Singular ones last.
            return (
                c.solution.point.rank < c.rank,
                c.rank if c.flaws or self.prefers_small else 0,
                c.score,
            )

        for candidate in sorted(fits.values(), key=order):
            self._enter(candidate)
        return [self.fitted[Size.of(objective, rank)] for rank in ranks]

    def _cutoff(self, objective: Objective, rank: int) -> float | None:
        """A fit whose objective stays above this cannot win."""
        options = self.problem.options
        if options.n_basis and options.n_components:
            return None
        count = Size.of(objective, rank).parameters
        if not self.prefers_small:
            return self.ranking.score + _OPTIMUM_MARGIN - _LEAST_OPTIMISM * count
        cutoff = np.inf
        for leader in (self.ranking.leader, self._overall.leader):
            if leader and not leader.unsound and self._rough:
                extra = count - Size.of(leader.objective, leader.rank).parameters
                needed = np.sign(extra) * SIZE_MATTERS * self.problem.visits_each
                # Heavy tails must beat the leader with its t gain, as they get none themselves.
                needed += leader.t_gain.sum() * objective.noise.heavy
                cutoff = min(cutoff, leader.solution.end.value - _LEAST_OPTIMISM * extra - needed)
        return cutoff

    def _hints(self, objective: Objective, rank: int) -> list[Point]:
        """The nearest rank with this basis and penalty, and with those just before."""
        basis = objective.cohort.basis
        here = basis.size, objective.penalty, basis.sizes
        settings = {size.setting for size in self.fitted}
        before = max((other for other in settings if other < here), default=None)
        if self.prefers_small and self.ranking.leader and before is None:
            before = min((other for other in settings if other > here), default=None)
        hints = []
        for setting in (here, before):
            if group := [t for k, t in self.fitted.items() if k.setting == setting]:
                near = min(group, key=lambda entry: abs(entry.size.n_components - rank - 0.1))
                theta = objective.noise.inherit(objective.noise, near.point.theta)
                hints.append(replace(project(near.point, near.basis, basis), theta=theta))
        return hints

    def _smaller_equivalent(self, candidate: Candidate) -> Fitted | None:
        """The smaller candidate that this one repeats with zero eigenvalues, if there is one."""
        point, rank = candidate.solution.point, candidate.rank
        if point.rank == rank or point.rank not in (
            self.problem.options.n_components or range(1, rank)
        ):
            return None
        (smaller,) = self.fit_ranks(candidate.objective, [point.rank], point)
        return smaller if smaller.loss < candidate.loss + REFIT_MARGIN else None

    def _complexity(self, size: Size) -> float:
        """What the ranking prefers less of."""
        if not self.prefers_small:
            return 0
        return size.n_basis if self.problem.options.n_components else size.parameters

    def _note(self, candidate: Candidate) -> None:
        size, basis = Size.of(candidate.objective, candidate.rank), candidate.objective.cohort.basis
        self.fitted[size] = Fitted(
            size,
            basis,
            candidate.solution.point,
            candidate.loss,
            candidate.criterion,
            candidate.n_refitted,
            candidate.flaws,
            candidate.objective.prior,
            SubjectScores.of(candidate) if self.prefers_small else None,
            candidate.objective.noise.refined,
        )

    def update(self, leader: Candidate) -> None:
        """Take the leader back after it has had more refits."""
        if leader is not self.leader:
            self.ranking.amend(leader)
            self._note(leader)

    def _enter(self, candidate: Candidate) -> None:
        size = Size.of(candidate.objective, candidate.rank)
        if smaller := self._smaller_equivalent(candidate):
            self._note(candidate)
            same = {name: getattr(smaller, name) for name in ("criterion", "n_refitted", "scores")}
            self.fitted[size] = replace(self.fitted[size], **same)
            return
        complexity = self._complexity(size) if self.prefers_small else None
        # A rival's refits can wait until it challenges the overall leader.
        self._note(
            candidate := self.ranking.enter(candidate, complexity, self.leads or not self._rough)
        )
        if candidate is self.ranking.leader:
            self._led.append(size)
            if self.leads:
                self.announce()
