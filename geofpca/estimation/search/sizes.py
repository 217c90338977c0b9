"""How the number of components, the size of the basis and the penalty are chosen.

This is the order in which they are tried, and when to stop. preference.py says which of two is
better. Each candidate starts from its neighbours. Penalties rise, since a path from a large one
down would lose wiggly components for good.
"""

from dataclasses import replace

from geofpca.core.inference.leverage import supports
from geofpca.core.likelihood.objective import Objective
from geofpca.limits import MAX_PARAMETERS

from .comparison import Comparison, Fitted

# Steps of about a quarter, since closer sizes differ less than CV can tell.
_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
# From next to no effect, up to eigenfunctions that are all but straight.
_PENALTIES = tuple(float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 3))
# More than anyone can interpret, and each costs a fit.
_MOST_COMPONENTS = 20
# A path of penalties has turned once it is this factor past its best, and this many points worse.
_PAST_BEST, _WORSE = 5, 5
# The best penalty and the best rank depend on each other, but agree within this many rounds.
_PENALTY_ROUNDS = 3
# Knots that are not nested make scores jump about, so the search goes this many sizes past a loss.
PATIENCE = 2
# The first search tries every basis up to this size.
_ALWAYS_TRIED = 10
# Larger models wait until the rest is settled, as they may only mimic the noise or shrinkage.
MODEST_RANK, MODEST_BASIS = 6, 20
# A parameter adds about 2 to a CV score, and seldom more than this.
_MOST_OPTIMISM = 3.0
# A penalty needs spare functions to smooth: this many times the best basis, and this many at least.
_RICHER, _LEAST_RICH = 1.25, 10


def _best(entries: list[Fitted]) -> Fitted:
    """A tie goes to the earlier entry."""
    best = entries[0]
    for entry in entries[1:]:
        if entry.criterion.beats(best.criterion):
            best = entry
    return best


def _most_components(objective: Objective, modest: bool = False) -> int:
    M = objective.cohort.basis.size
    return max(
        1,
        min(
            M,
            MODEST_RANK if modest else _MOST_COMPONENTS,
            len(objective.cohort) - 2,
            MAX_PARAMETERS // M,
        ),
    )


def _search_ranks(comparison: Comparison, objective: Objective, start: int | None = None) -> Fitted:
    """The given ranks, or else a climb from the best rank so far."""
    M = objective.cohort.basis.size
    if given := comparison.problem.options.n_components:
        return _best(comparison.fit_ranks(objective, [rank for rank in given if rank <= M]))
    most, leader = _most_components(objective), comparison.ranking.leader
    start = min(start or (leader.rank if leader else 1), most)
    low, high = max(start - 1, 1), min(start + 1, most)
    while True:
        best = _best(comparison.fit_ranks(objective, range(low, high + 1)))
        if best.point.rank == high < most:
            high += 1
        elif low > 1 and (best.size.n_components == low or best.criterion.unsound):
            low -= 1
        else:
            return best


def _follow_penalty(comparison: Comparison, objective: Objective, rank: int) -> None:
    """Raise the penalty until the score has clearly turned, then settle the rank there."""
    penalties = _PENALTIES
    for _ in range(_PENALTY_ROUNDS):
        path: list[Fitted] = []
        for penalty in penalties:
            path += comparison.fit_ranks(replace(objective, penalty=penalty), [rank])
            best = _best(path)
            if (
                penalty > _PAST_BEST * best.size.penalty
                and path[-1].criterion.score > best.criterion.score + _WORSE
            ):
                break
        chosen = _search_ranks(comparison, replace(objective, penalty=best.size.penalty), rank).size
        if chosen.n_components == rank:
            return
        rank = chosen.n_components
        penalties = tuple(
            penalty for penalty in _PENALTIES if penalty > chosen.penalty / _PAST_BEST
        )


def under_basis(comparison: Comparison, objective: Objective) -> None:
    """The ranks and penalties for a basis that the user gave, by CV alone."""
    options, M = comparison.problem.options, objective.cohort.basis.size
    if (options.n_components or (1,))[0] <= M:
        penalised = (replace(objective, penalty=p) for p in options.penalty or (0.0,))
        best = _best([_search_ranks(comparison, one) for one in penalised])
        if options.penalty is None and M > 2:
            _follow_penalty(comparison, objective, best.size.n_components)


def given(comparison: Comparison) -> None:
    for M in comparison.problem.options.n_basis or ():
        under_basis(comparison, comparison.problem.objective(M, comparison.choice))


def beyond(n_basis: int) -> list[int]:
    """The usual sizes above this one, from the nearest."""
    return [M for M in _SIZES if n_basis < M]


def settle_rank(comparison: Comparison, objective: Objective, modest: bool = False) -> None:
    """Add components while each clearly helps, or else drop them while none is missed."""
    if ranks := comparison.problem.options.n_components:
        comparison.fit_ranks(objective, [r for r in ranks if r <= objective.cohort.basis.size])
        return
    most = _most_components(objective, modest)
    for step in (1, -1):
        while comparison.size.n_basis == objective.cohort.basis.size:
            if not 1 <= (rank := comparison.leader.rank + step) <= most:
                break
            comparison.fit_ranks(objective, [rank])
            if comparison.leader.rank != rank:
                break


def _supported(comparison: Comparison, M: int) -> Objective | None:
    problem = comparison.problem
    objective = problem.objective(M, comparison.choice)
    least = (problem.options.n_components or (1,))[0]
    return objective if objective.prior or least == M or supports(objective.cohort) else None


def _try_basis(comparison: Comparison, objective: Objective, modest: bool) -> None:
    options, leader = comparison.problem.options, comparison.ranking.leader
    most = _most_components(objective, modest)
    rank = min(leader.rank if leader else 1, most)
    # A larger basis may pay only together with one more component.
    larger = leader is not None and objective.cohort.basis.size > comparison.size.n_basis
    for penalty in options.penalty or (0.0,):
        penalised = replace(objective, penalty=penalty)
        if not options.n_components:
            ranks = [rank]
            if larger and rank < most:
                (more,) = comparison.fit_ranks(penalised, [rank + 1])
                # One component less saves its share of the optimism, and no more.
                saved = _MOST_OPTIMISM * (objective.cohort.basis.size - rank)
                ranks *= (
                    not more.scores
                    or more.criterion.unsound
                    or comparison.ranking.shortfall(more.scores) < saved
                )
            comparison.fit_ranks(penalised, ranks)
        settle_rank(comparison, penalised, modest)


def automatic(comparison: Comparison, modest: bool = False, down: bool = True) -> None:
    """From the leader's basis down, and then up, for as long as that helps."""
    least = (comparison.problem.options.n_components or (1,))[0]
    ladder = [least, *(M for M in _SIZES if least < M)]
    here = comparison.size.n_basis if comparison.ranking.leader else 0
    for path in ([M for M in ladder[::-1] if here >= M and down], [M for M in ladder if here < M]):
        losses = 0
        for M in path:
            if here and ladder.index(M) > ladder.index(comparison.size.n_basis) + PATIENCE:
                break
            if objective := _supported(comparison, M):
                _try_basis(comparison, objective, modest)
            losses = 0 if comparison.size.n_basis == M else losses + 1
            full = modest and (comparison.leader.rank >= MODEST_RANK or M == MODEST_BASIS)
            if (here or M >= _ALWAYS_TRIED) and (losses >= PATIENCE or full):
                break


def richer(best: int) -> list[int]:
    """From the best basis without a penalty up to one that leaves a penalty enough to smooth."""
    enough = next((M for M in _SIZES if max(_LEAST_RICH, _RICHER * best) <= M), _SIZES[-1])
    return [M for M in _SIZES if best <= M <= enough]


def penalise_on(comparison: Comparison, rich: Objective | None) -> None:
    if rich and rich.cohort.basis.size > 2:
        comparison.prefers_small = False
        _follow_penalty(comparison, rich, comparison.leader.rank)


def penalise(comparison: Comparison) -> None:
    supported = (_supported(comparison, M) for M in richer(comparison.size.n_basis)[::-1])
    penalise_on(comparison, next(filter(None, supported), None))
