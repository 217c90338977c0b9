"""The search for several outcomes, from what each one's own search found.

An outcome alone may show too little of a mode that the others share, or take it for noise. So
larger bases are tried again beside them, and so is simpler noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Ridge, Shrinkage
from geofpca.core.solvers.coupling import correlations, coupled
from geofpca.core.solvers.em import shrunk_warm_up
from geofpca.core.solvers.starts import null_point
from geofpca.estimation.prepared.joint_problem import JointProblem, Shrunk

from . import sizes
from .comparison import Comparison
from .knots_and_noise import Search
from .pilot import missed

# Rank and resolutions agree within two rounds, as a rule.
_MOST_ROUNDS = 3
# A shrunk covariance costs the sixth power of its splines. So all the outcomes have at most the
# first number, or the second where one is seen so often that it took more than these by itself.
_MOST_SHRUNK, _SHRUNK_SIZES = (42, 52), (2, 4, 7, 10, 14, 20)


def _affordable(each: Sequence[Shrunk]) -> tuple[int, ...]:
    """The sizes for a shrunk covariance. What is least missed goes first."""
    found = [own.basis.size for own in each]
    most = _MOST_SHRUNK[max(found) > _SHRUNK_SIZES[-1]]

    def loss(j: int) -> tuple[float, int]:
        basis, _, prior = each[j]
        smaller = max((M for M in _SHRUNK_SIZES if found[j] > M), default=found[j])
        lost = missed(basis, prior.target, smaller) / np.exp(prior.taus[0])
        return lost if smaller < found[j] else np.inf, smaller

    while sum(found) > most:
        j = min(range(len(found)), key=loss)
        found[j] = loss(j)[1]
    return tuple(found)


def _fit_near(comparison: Comparison, objective: Objective, leading: Comparison) -> None:
    """At the leader's rank and penalty, and from its estimates."""
    leader = leading.leader
    objective = replace(objective, penalty=leader.objective.penalty)
    comparison.fit_ranks(objective, [leader.rank], leading.start_for(objective))


class JointSearch(Search):
    problem: JointProblem

    def _shrink(self, comparison: Comparison, near: Point | None = None) -> None:
        """Towards the outcomes' own targets, coupled, and from their own fits."""
        problem, each = self.problem, self.problem.shrunk
        own_sizes = tuple(own.basis.size for own in each)
        objective = problem.objective(
            own_sizes if problem.options.n_basis else _affordable(each), problem.choice
        )
        design, basis = objective.cohort.design, objective.cohort.basis
        turns = [part.overlap(own.basis) for own, (_, part) in zip(each, basis.blocks, strict=True)]
        targets = [T @ own.prior.target @ T.T for T, own in zip(turns, each, strict=True)]
        fits = [(L := T @ own.point.L) @ L.T for T, own in zip(turns, each, strict=True)]
        null = replace(null_point(objective), tau=each[0].point.tau, theta=np.array(problem.theta))
        R, beta = correlations(objective, targets, null)
        ridges = [own.prior.ridge.variances[0] for own in each if own.prior.ridge]
        prior = Shrinkage(
            comparison.choice.shrinkage,
            coupled(basis, targets, R),
            tuple(own.prior.taus[0] for own in each),
            Ridge(design.basis, tuple(ridges)) if len(ridges) == len(each) else None,
        )
        start = replace(null, beta=beta).with_loadings(np.linalg.cholesky(coupled(basis, fits, R)))
        objective = replace(objective, prior=prior)
        comparison.fit_ranks(objective, [basis.size], shrunk_warm_up(objective, start))

    def _enrich(self) -> None:
        """Give every outcome the next larger basis, for as long as that helps."""
        leading, problem, losses = self.leading, self.problem, 0
        own = leading.size.sizes
        while losses < sizes.PATIENCE:
            larger = ([*sizes.beyond(M), M][0] for M in own)
            each = enumerate(zip(larger, own, strict=True))
            before, own = own, tuple(M if problem.supports(j, M) else m for j, (M, m) in each)
            if own == before:
                return
            _fit_near(leading, problem.objective(own, self.choice), leading)
            losses = 0 if leading.size.sizes == own and not leading.leader.unsound else losses + 1

    def _simplify_noise(self) -> None:
        for outcome, own in enumerate(self.problem.each):
            # No other outcome can account for stray values.
            parts = [part for part in self.choice.each[outcome].noise if part != "heavy"]
            for part in parts * (own.options.noise is None):
                rival = self.under(self.choice.without(outcome, part))
                if not rival.fitted:
                    leading = self.leading
                    _fit_near(
                        rival, self.problem.objective(leading.size.sizes, rival.choice), leading
                    )
                    if part == "serial":
                        sizes.settle_rank(rival, rival.leader.objective)
                    self.challenge(rival)

    def climb(self) -> None:
        for _ in range(_MOST_ROUNDS):
            sizes.settle_rank(self.leading, self.leading.leader.objective)
            size = self.leading.size
            self._enrich()
            if self.leading.size == size or self.leading.leader.unsound:
                break
        self.challenge(self.leading)

    def sizes_given(self) -> None:
        problem = self.problem
        for own in zip(*(part.options.n_basis or () for part in problem.each), strict=True):
            sizes.under_basis(self.leading, problem.objective(own, self.choice))

    def run(self) -> None:
        problem, options, first = self.problem, self.problem.options, self.leading
        if options.n_basis:
            return self.sizes_given()
        own, ranks = problem.sizes, options.n_components or (problem.rank,)
        while sum(own) < ranks[0]:
            own = tuple(M + 1 for M in own)
        for penalty in options.penalty or (0.0,):
            objective = replace(problem.objective(own, self.choice), penalty=penalty)
            first.fit_ranks(objective, [rank for rank in ranks if rank <= sum(own)])
        self.climb()
        self._simplify_noise()
        if self.choice != first.choice:
            self.climb()

    @staticmethod
    def penalise(comparison: Comparison) -> None:
        problem = comparison.problem
        assert isinstance(problem, JointProblem)
        rich = tuple(
            max((M for M in sizes.richer(best) if problem.supports(j, M)), default=best)
            for j, best in enumerate(comparison.size.sizes)
        )
        sizes.penalise_on(comparison, problem.objective(rich, comparison.choice))
