"""The search on a growing sample of the subjects, and the full fit of its winner.

A first sample gets the whole search. On a larger one the leader meets only those that might win
with more data. Since a larger model must gain a fixed amount for each visit, a sample of fixed size
can tell, and the cost of choosing does not grow with the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from geofpca import progress
from geofpca.core.likelihood.prior import Ridge
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.prepared.problem import Problem

from .comparison import Comparison, Fitted, carried
from .covariance import search_for, searches
from .knots_and_noise import Search, first_choice
from .pilot import Pilot, piloted
from .preference import Ranking
from .sanity import expected_cost

# The least visits and subjects in each sample. On the last, the standard error of a gain is about a
# fifth of the least that matters. A sample of over half of the data is not worth drawing.
_SAMPLES, _MOST_SHARE = ((6_000, 300), (24_000, 1_200)), 0.5
# The sample has missed gross values if they add this much to the variance of the residuals.
_MISSED = 0.1
# Without its ridge a fit is sane if it is expected to cost the ridge at most this many times more.
_SANE = 2.0


@dataclass(frozen=True)
class Result:
    winner: Comparison
    rivals: dict[Choice, Fitted]  # the best size of every other choice of knots and noise

    @classmethod
    def of(cls, *searches: Search) -> "Result":
        """The last search has the winner."""
        found, last = {c: best for own in searches for c, best in own.bests.items()}, searches[-1]
        return cls(last.leading, {c: best for c, best in found.items() if c != last.choice})


def carry(old: Result, new: Comparison) -> dict[Choice, Fitted]:
    """Give `new` the earlier sizes on its own scale, and return the earlier rivals on it."""
    new.fitted = carried(old.winner.fitted, old.winner, new) | new.fitted
    return carried(old.rivals, old.winner, new)


def _contenders(search: Search) -> list[tuple[Choice, Fitted]]:
    """The larger models that have lost so far, but might win with more subjects."""
    leading, lead = search.leading, search.choice
    if lead.shrinkage:
        return []
    larger = [
        (leading.ranking, lead, fitted)
        for size, fitted in sorted(leading.fitted.items(), key=lambda item: item[0].parameters)
        if size.parameters > leading.size.parameters and fitted.point.rank == size.n_components
    ]
    rivals = Result.of(search).rivals.items()
    larger += [(search.ranking, c, best) for c, best in rivals if c.departures > lead.departures]
    return [(c, o) for ranking, c, o in larger if o.scores and ranking.may_win_with_more(o.scores)]


def _rematch(old: Result, contenders: list[tuple[Choice, Fitted]], search: Search) -> Result:
    """The earlier winner against the contenders, and then against larger sizes if those help."""
    search.leading.adopt(old.winner.best)
    search.challenge(search.leading)
    search.earlier = carry(old, search.leading)
    for choice, fitted in contenders:
        search.under(choice).adopt(fitted)
        search.challenge(search.under(choice))
    search.climb()
    return Result.of(search)


def _missed_gross_values(sample: Comparison, problem: Problem) -> bool:
    """Whether other subjects lie so much further out than any in the sample that it matters."""
    if (
        problem.options.noise is not None
        or sample.choice.heavy
        or problem.each[1:]
        or problem.options.beside_latent
    ):
        return False
    scores = sample.leader.scores
    furthest = (scores.distance - scores.counts).max()
    (excess,) = problem.objective(sample.size.n_basis, sample.choice).sum(
        sample.leader.solution.point,
        lambda terms: (np.maximum(terms.distance - terms.grams.counts - furthest, 0).sum(),),
    )
    return bool(excess > _MISSED * problem.n_visits)


def _share(whole: Problem, stage: int) -> float:
    visits, subjects = _SAMPLES[stage]
    return max(visits / whole.n_visits, subjects / whole.n_subjects)


def sample_of(whole: Problem, stage: int) -> Problem:
    share = _share(whole, stage)
    return whole.sampled(share) if share <= _MOST_SHARE else whole


def _on_samples(whole: Problem, pilot: Pilot | None, heavy: bool) -> Result:
    result, contenders = None, []
    for stage in range(len(_SAMPLES)):
        own = sample_of(whole, stage)
        progress.stage(f"Choosing on {own.n_subjects:,} subjects")
        if result is None:
            *others, search = searches({own.knots: own}, pilot, heavy)
            result = Result.of(*others, search)
        else:
            search = search_for(own)({own.knots: own}, result.winner.choice, heavy)
            result = _rematch(result, contenders, search)
        if own is whole or not (contenders := _contenders(search)):
            break
    assert result is not None
    return result


def in_full(sketched: Comparison, problem: Problem) -> Comparison:
    """The winner on all the subjects, and by maximum likelihood alone if that is sane."""
    if isinstance(ridge := sketched.leader.objective.prior, Ridge):
        free = Comparison(replace(problem, held=False), sketched.choice, Ranking(problem))
        free.finish([sketched.best])
        leaders = free.leader, sketched.leader
        costs = [expected_cost(ridge, own.objective, own.solution.point) for own in leaders]
        if not free.leader.unsound and costs[0] < _SANE * (costs[1] + 1):
            return free
        if free.leader.separated:
            # If even the first model separates, so do the data, and a ridge would only hide that.
            free.finish(sketched.leaders[:1])
            if free.leader.separated:
                return free
    final = Comparison(problem, sketched.choice, Ranking(problem))
    final.finish(sketched.leaders)
    return final


def automatic(problems: dict[str, Problem], heavy: bool = False, whole: bool = True) -> Result:
    """Unless `whole`, the winner is left as it was sketched."""
    problem, pilot = next(iter(problems.values())), None
    # No sample could be trusted to hold a gross value, and so to show what it does.
    heavy |= problem.gross and problem.options.noise is None and _share(problem, 0) <= _MOST_SHARE
    # Several outcomes have each had their pilot, and the other methods need one only for knots.
    if (problem.options.method == "newton" and not problem.each[1:]) or len(problems) > 1:
        problem, pilot = piloted(problems, first_choice(problems, heavy).heavy)
    result = _on_samples(problem, pilot, heavy)
    sampled = (sketched := result.winner).problem is not problem
    if sampled and _missed_gross_values(sketched, problem):
        return automatic(problems, True, whole)
    if not whole:
        return result
    progress.stage(f"Fitting all {problem.n_subjects:,} subjects")
    final = in_full(sketched, problem)
    if sampled:
        return Result(final, carry(result, final))
    final.fitted = sketched.fitted | final.fitted
    return Result(final, result.rivals)
