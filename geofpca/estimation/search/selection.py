"""The search from end to end: each of several outcomes alone, then all of them together."""

from dataclasses import replace

from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.asked.progress import Progress
from geofpca.estimation.prepared.outcomes import Prepared
from geofpca.estimation.prepared.problem import Problem

from .comparison import Fitted
from .subsamples import Result, automatic, search_for


def choose(problems: dict[str, Problem], shown: bool) -> Result:
    """The comparison whose leader is the fit. `shown` is whether there is a progress bar."""
    first, progress = next(iter(problems.values())), Progress(shown)
    with progress.bar:
        if first.options.n_basis:
            search = search_for(first)(problems, progress)
            search.run()
            return Result.of(search)
        result = automatic(problems, progress)
        if first.options.penalty is None:
            progress.stage("Choosing the penalty")
            search_for(first).penalise(result.winner)
        return result


def _alone(problems: dict[str, Problem], shown: bool) -> tuple[Choice, Fitted | None]:
    """The outcome's choice of knots and noise, and its best candidate if that took a search."""
    options = next(iter(problems.values())).options
    noise = options.noise
    if options.n_basis and len(problems) == 1 and noise is not None and "varying" not in noise:
        return Choice(next(iter(problems)), 0, "serial" in noise, "heavy" in noise), None
    own = {knots: replace(p, options=p.options.by_itself) for knots, p in problems.items()}
    winner = choose(own, shown).winner
    return winner.choice, winner.best


def select(prepared: Prepared, shown: bool) -> Result:
    if len(prepared.each) == 1:
        return choose(prepared.each[0], shown)
    choices, bests = zip(*(_alone(problems, shown) for problems in prepared.each), strict=True)
    joint = prepared.joined(choices)
    if all(bests):
        noise = joint.noise(joint.choice)
        joint = replace(
            joint,
            sizes=tuple(best.size.n_basis for best in bests),
            rank=max(best.size.n_components for best in bests),
            theta=tuple(noise.joined([b.point.tau for b in bests], [b.point.theta for b in bests])),
        )
    return choose({joint.choice.knots: joint}, shown)
