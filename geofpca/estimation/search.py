"""Which bases, penalties and numbers of components to try, and in what order.

The order runs from small to large and from rough to smooth, so that each candidate can start from
its neighbours. A path from a large penalty down would lose wiggly components for good.
"""

from dataclasses import replace

from geofpca.core.inference.leverage import supports
from geofpca.core.likelihood.objective import Objective

from .candidate import Candidate
from .comparison import Contest, Tried
from .problem import Problem

_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_PENALTIES = tuple(float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 3))
_MOST_COMPONENTS = 20


def _best(entries: list[Tried]) -> Tried:
    """A tie goes to the earlier entry."""
    best = entries[0]
    for entry in entries[1:]:
        if entry.standing.beats(best.standing):
            best = entry
    return best


def _search_ranks(contest: Contest, objective: Objective, start: int | None = None) -> Tried:
    """The given ranks, or else a climb from the best rank so far."""
    M = objective.cohort.basis.size
    if given := contest.problem.options.n_components:
        return _best(contest.heat(objective, [rank for rank in given if rank <= M]))
    most = max(1, min(M, _MOST_COMPONENTS, len(objective.cohort) - 2))
    start = min(start or (contest.leader.rank if contest.leader else 1), most)
    low, high = max(start - 1, 1), min(start + 1, most)
    while True:
        best = _best(contest.heat(objective, range(low, high + 1)))
        if best.point.rank == high < most:
            high += 1
        elif low > 1 and (best.key.n_components == low or best.standing.unsound):
            low -= 1
        else:
            return best


def _follow_penalty(contest: Contest, objective: Objective, rank: int) -> None:
    """Raise the penalty until the score has clearly turned, then settle the rank there."""
    penalties = _PENALTIES
    for _ in range(3):
        path: list[Tried] = []
        for penalty in penalties:
            path += contest.heat(replace(objective, penalty=penalty), [rank])
            best = _best(path)
            if penalty > 5 * best.key.penalty and path[-1].standing.score > best.standing.score + 5:
                break
        chosen = _search_ranks(contest, replace(objective, penalty=best.key.penalty), rank).key
        if chosen.n_components == rank:
            return
        rank = chosen.n_components
        penalties = tuple(penalty for penalty in _PENALTIES if penalty > chosen.penalty / 5)


def _search_basis(contest: Contest, objective: Objective) -> Tried:
    penalties = contest.problem.options.penalty or (0.0,)
    return _best([_search_ranks(contest, replace(objective, penalty=p)) for p in penalties])


def _search_sizes(contest: Contest, least: int) -> None:
    """The bases that the design supports, for as long as they help.

    An automatic penalty comes afterwards, on a basis somewhat richer than the best without.
    """
    problem, idle = contest.problem, 0
    supported: list[int] = []
    for M in (least, *(M for M in _SIZES if least < M)):
        objective = problem.objective(M)
        if not supported or supports(objective.cohort):
            supported.append(M)
            _search_basis(contest, objective)
        assert contest.leader is not None
        best = contest.leader.objective.cohort.basis.size
        idle = 0 if best == M else idle + 1
        # Knots that are not nested make scores jump about, most of all in small bases.
        if (M >= 10 and idle >= 4) or (M >= 15 and idle >= 2):
            break
    rich = next((M for M in supported if max(10, 1.25 * best) <= M), supported[-1])
    if problem.options.penalty is None and rich > 2 and contest.leader:
        _follow_penalty(contest, problem.objective(rich), contest.leader.rank)


def search(problem: Problem, progress: bool) -> tuple[Candidate, list[Tried]]:
    """The winner, and the record of every candidate."""
    options, contest = problem.options, Contest(problem, progress)
    least = (options.n_components or (1,))[0]
    with contest.bar:
        if not options.n_basis:
            _search_sizes(contest, least)
        for M in (M for M in options.n_basis or () if least <= M):
            objective = problem.objective(M)
            best = _search_basis(contest, objective)
            if options.penalty is None and M > 2:
                _follow_penalty(contest, objective, best.key.n_components)
    assert contest.leader is not None
    return contest.leader, list(contest.tried.values())
