"""The search on a growing sample of the subjects, and the full fit of its winner.

A first sample gets the whole search. On a larger one the leader meets only those that might win
with more data. Since a larger model must gain a fixed amount for each visit, a sample of fixed size
can tell, and the cost of choosing does not grow with the data.
"""

from dataclasses import dataclass

import numpy as np

from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.asked.progress import Progress
from geofpca.estimation.prepared.problem import Problem

from .comparison import Comparison, Fitted, Size
from .knots_and_noise import Search
from .preference import Ranking
from .several_outcomes import JointSearch

# The least visits and subjects in each sample. On the last, the standard error of a gain is about a
# fifth of the least that matters. A sample of over half of the data is not worth drawing.
_SAMPLES, _MOST_SHARE = ((6_000, 300), (24_000, 1_200)), 0.5
# The sample has missed gross values if they add this much to the variance of the residuals.
_MISSED = 0.1


@dataclass(frozen=True)
class Result:
    winner: Comparison
    rivals: dict[Choice, Fitted]  # the best size of every other choice of knots and noise

    @classmethod
    def of(cls, search: Search, earlier: dict[Choice, Fitted] | None = None) -> "Result":
        found = (earlier or {}) | {
            c: own.best for c, own in search.comparisons.items() if own.fitted
        }
        return cls(search.leading, {c: best for c, best in found.items() if c != search.choice})


def search_for(problem: Problem) -> type[Search]:
    return JointSearch if problem.each[1:] else Search


def _carry(old: Result, new: Comparison, reference: Size) -> dict[Choice, Fitted]:
    """Put the earlier fits on the scale of `new`, by a candidate that both have fitted."""
    before, pair = old.winner.problem, (old.winner.fitted[reference], new.fitted[reference])
    scale = *pair, new.problem.n_visits / before.n_visits, before.n_subjects
    earlier = {size: fitted.rescaled(*scale) for size, fitted in old.winner.fitted.items()}
    new.fitted = earlier | new.fitted
    return {choice: fitted.rescaled(*scale) for choice, fitted in old.rivals.items()}


def _contenders(search: Search) -> list[tuple[Choice, Fitted]]:
    """The larger models that have lost so far, but might win with more subjects."""
    leading, lead = search.leading, search.choice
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
    search.choice, first = old.winner.choice, old.winner.size
    search.leading.adopt(old.winner.best)
    search.challenge(search.leading)
    rivals = _carry(old, search.leading, first)
    for choice, fitted in contenders:
        search.under(choice).adopt(fitted)
        search.challenge(search.under(choice))
    search.climb()
    return Result.of(search, rivals)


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


def _on_samples(problems: dict[str, Problem], progress: Progress, heavy: bool) -> Result:
    whole, result, contenders = next(iter(problems.values())), None, []
    for visits, subjects in _SAMPLES:
        share, own = max(visits / whole.n_visits, subjects / whole.n_subjects), problems
        if share <= _MOST_SHARE:
            own = {knots: problem.sampled(share) for knots, problem in problems.items()}
        search = search_for(whole)(own, progress, heavy)
        progress.stage(f"Choosing on {search.problem.n_subjects:,} subjects")
        if result is None:
            search.run()
            result = Result.of(search)
        else:
            result = _rematch(result, contenders, search)
        if own is problems:
            break
        contenders = _contenders(search)
        if not contenders and not search.lacks_support:
            break
    assert result is not None
    return result


def automatic(problems: dict[str, Problem], progress: Progress, heavy: bool = False) -> Result:
    result = _on_samples(problems, progress, heavy)
    sketched, problem = result.winner, problems[result.winner.choice.knots]
    progress.stage(f"Fitting all {problem.n_subjects:,} subjects")
    if sketched.problem is problem:
        sketched.finish(sketched.leaders)
        return result
    if _missed_gross_values(sketched, problem):
        return automatic(problems, progress, heavy=True)
    final = Comparison(problem, sketched.choice, Ranking(problem), progress)
    final.finish(sketched.leaders)
    return Result(final, _carry(result, final, sketched.size))
