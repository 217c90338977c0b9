"""Which bases, penalties and numbers of components to try, and in what order.

The order runs from small to large and from rough to smooth, so that each candidate can start from
its neighbours. A path from a large penalty down would lose wiggly components for good.
"""

from dataclasses import replace

from geofpca.core.inference.leverage import supports
from geofpca.core.likelihood.objective import Objective

from .candidate import Candidate
from .comparison import Comparison, Outcome
from .problem import Problem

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
# From each size on, the search ends after so many sizes without a gain. Knots that are not nested
# make scores jump about, most of all in small bases.
_PATIENCE = {10: 4, 15: 2}
# A penalty needs spare functions to smooth: this many times the best basis, and this many at least.
_RICHER, _LEAST_RICH = 1.25, 10


def _best(entries: list[Outcome]) -> Outcome:
    """A tie goes to the earlier entry."""
    best = entries[0]
    for entry in entries[1:]:
        if entry.merit.beats(best.merit):
            best = entry
    return best


def _search_ranks(
    comparison: Comparison, objective: Objective, start: int | None = None
) -> Outcome:
    """The given ranks, or else a climb from the best rank so far."""
    M = objective.cohort.basis.size
    if given := comparison.problem.options.n_components:
        return _best(comparison.fit_ranks(objective, [rank for rank in given if rank <= M]))
    most = max(1, min(M, _MOST_COMPONENTS, len(objective.cohort) - 2))
    start = min(start or (comparison.leader.rank if comparison.leader else 1), most)
    low, high = max(start - 1, 1), min(start + 1, most)
    while True:
        best = _best(comparison.fit_ranks(objective, range(low, high + 1)))
        if best.point.rank == high < most:
            high += 1
        elif low > 1 and (best.key.n_components == low or best.merit.unsound):
            low -= 1
        else:
            return best


def _follow_penalty(comparison: Comparison, objective: Objective, rank: int) -> None:
    """Raise the penalty until the score has clearly turned, then settle the rank there."""
    penalties = _PENALTIES
    for _ in range(_PENALTY_ROUNDS):
        path: list[Outcome] = []
        for penalty in penalties:
            path += comparison.fit_ranks(replace(objective, penalty=penalty), [rank])
            best = _best(path)
            if (
                penalty > _PAST_BEST * best.key.penalty
                and path[-1].merit.score > best.merit.score + _WORSE
            ):
                break
        chosen = _search_ranks(comparison, replace(objective, penalty=best.key.penalty), rank).key
        if chosen.n_components == rank:
            return
        rank = chosen.n_components
        penalties = tuple(
            penalty for penalty in _PENALTIES if penalty > chosen.penalty / _PAST_BEST
        )


def _search_basis(comparison: Comparison, objective: Objective) -> Outcome:
    penalties = comparison.problem.options.penalty or (0.0,)
    return _best([_search_ranks(comparison, replace(objective, penalty=p)) for p in penalties])


def _search_sizes(comparison: Comparison, least: int) -> None:
    """The bases that the design supports, for as long as they help.

    An automatic penalty comes afterwards, on a basis somewhat richer than the best without.
    """
    problem, since_best = comparison.problem, 0
    supported: list[int] = []
    for M in (least, *(M for M in _SIZES if least < M)):
        objective = problem.objective(M)
        if not supported or supports(objective.cohort):
            supported.append(M)
            _search_basis(comparison, objective)
        assert comparison.leader is not None
        best = comparison.leader.objective.cohort.basis.size
        since_best = 0 if best == M else since_best + 1
        if any(size <= M and since_best >= patience for size, patience in _PATIENCE.items()):
            break
    rich = next((M for M in supported if max(_LEAST_RICH, _RICHER * best) <= M), supported[-1])
    if problem.options.penalty is None and rich > 2 and comparison.leader:
        _follow_penalty(comparison, problem.objective(rich), comparison.leader.rank)


def search(problem: Problem, progress: bool) -> tuple[Candidate, list[Outcome]]:
    """The winner, and the record of every candidate."""
    options, comparison = problem.options, Comparison(problem, progress)
    least = (options.n_components or (1,))[0]
    with comparison.bar:
        if not options.n_basis:
            _search_sizes(comparison, least)
        for M in (M for M in options.n_basis or () if least <= M):
            objective = problem.objective(M)
            best = _search_basis(comparison, objective)
            if options.penalty is None and M > 2:
                _follow_penalty(comparison, objective, best.key.n_components)
    assert comparison.leader is not None
    return comparison.leader, list(comparison.outcomes.values())
