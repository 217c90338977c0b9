"""The search's last step for data with an event: the size is chosen again, with the hazard in.

The visits alone settle the knots and the noise, and give a start. They choose too small a size,
since the event shows something of each curve too.
"""

from dataclasses import replace

from geofpca import progress
from geofpca.estimation.prepared.events import Events

from .comparison import Comparison
from .covariance import search_for
from .subsamples import Result, carry, in_full, sample_of

# The correction for who left rests on the components' shapes, of which CV sees little. Straight
# ones doubled the bias of the mean where the true ones bent, so the basis is at least cubic.
_CUBIC = 4


def with_events(visits: Comparison, events: Events) -> Result:
    """From the comparison that won on the visits alone."""
    choice, best = visits.choice, visits.best
    options = replace(visits.problem.options, noise=choice.noise, knots=choice.knots)
    scaling = replace(visits.problem.scaling, events=events)
    problem = replace(visits.problem, options=options, scaling=scaling, held=True)
    some = problem if options.n_basis else sample_of(problem, 0)
    least = 0 if options.n_basis else _CUBIC
    each = tuple(max(M, least) for M in best.size.sizes or [best.size.n_basis])
    sizes = each if each[1:] else each[0]
    objective = replace(some.objective(sizes, choice), penalty=best.size.penalty)
    progress.stage("Fitting the event")
    search = search_for(problem)({choice.knots: some}, choice)
    search.leading.fit_ranks(objective, [best.size.n_components], visits.start_for(objective))
    search.challenge(search.leading)
    if options.n_basis:
        search.sizes_given()
        return Result(search.leading, {})
    search.climb()
    final = in_full(search.leading, problem)
    if some is problem:
        final.fitted = search.leading.fitted | final.fitted
    else:
        carry(Result(search.leading, {}), final)
    return Result(final, {})
