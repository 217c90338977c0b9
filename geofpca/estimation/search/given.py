"""The choice among the sizes that the user gave, each of which is fitted in full."""

from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.problem import Problem

from . import steps
from .comparison import Comparison, Entry, Result, preferred

# The weight that shrinkage="auto" tries, and the gain for each visit that richer noise needs.
# A fit that gives `n_basis` keeps its estimates, so these cannot follow the default's.
_SHRINKAGE, _NOISE_MARGIN = 10.0, 0.02


def _sizes(problem: Problem, noise: tuple[OutcomeModel, ...]) -> Comparison:
    options, comparison = problem.options, Comparison(problem)
    bases = [*zip(*(outcome.options.n_basis or () for outcome in problem.each), strict=True)]
    if options.may_shrink:
        weight = options.shrinkage or _SHRINKAGE
        comparison.fit([Specification(noise, 0).resized(sizes, 0, weight) for sizes in bases])
    rank, start = (options.n_components or (1,))[0], None
    for sizes in [sizes for sizes in bases if not options.shrinkage and sum(sizes) >= rank]:
        for penalty in options.penalty or (0.0,):
            (first,) = comparison.fit(
                [Specification(noise, 0, penalty).resized(sizes, rank)], start
            )
            best = steps.choose_rank(comparison, first)
            rank, start = best.specification.n_components, best.start
        if options.penalty is None:
            steps.choose_penalty(comparison, best)
    return comparison


def among_given(problem: Problem, noise: tuple[OutcomeModel, ...]) -> Result:
    """The noise of several outcomes, or beside an event, has been chosen already."""
    tried = {noise: _sizes(problem, noise)}
    best, options = tried[noise].best, problem.options

    def prefer(model: Specification, best: Entry) -> Entry:
        tried[model.noise] = _sizes(problem, model.noise)
        return preferred([best, tried[model.noise].best], _NOISE_MARGIN * problem.n_visits)

    if len(problem.each) == 1 and not problem.scaling.events:
        best = steps.choose_noise(problem, best, prefer)
        # A varying log variance starts as a line, and may become a parabola and a cubic.
        for count in (3, 4) if noise[0].varying and not options.variance_functions else ():
            if best.specification.outcomes[0].varying == count - 1:
                best = prefer(best.specification.with_noise(varying=count), best)
    winner, model = tried[best.specification.noise], best.specification
    if model not in winner.in_full:
        del winner.entries[model]
        winner.fit([model], best.start)
    entries = [entry for each in tried.values() for entry in each.entries.values()]
    return Result(problem, winner.in_full[winner.best.specification], entries)
