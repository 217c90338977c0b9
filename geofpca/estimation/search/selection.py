"""The search from end to end: each of several outcomes alone, then all of them together."""

from dataclasses import replace

from geofpca import progress
from geofpca.core.likelihood.joint_noise import JointNoise
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.prepared.events import Events
from geofpca.estimation.prepared.outcomes import Prepared
from geofpca.estimation.prepared.preparation import encoding_of
from geofpca.estimation.prepared.problem import Problem

from .comparison import Fitted
from .covariance import calls_curves_noise, search_for, searches
from .events import with_events
from .knots_and_noise import first_choice
from .subsamples import Result, automatic


def choose(problems: dict[str, Problem]) -> Result:
    """The comparison whose leader is the fit."""
    first = next(iter(problems.values()))
    if first.options.n_basis:
        return Result.of(*searches(problems))
    result = automatic(problems)
    if first.options.penalty is None:
        progress.stage("Choosing the penalty")
        search_for(first).penalise(result.winner)
    return result


def _alone(problems: dict[str, Problem]) -> tuple[Problem, Choice, Fitted | None]:
    """The outcome's problem and noise, and its best candidate if they took a search."""
    first = next(iter(problems.values()))
    options, noise = first.options, first.options.noise
    if options.n_basis and len(problems) == 1 and noise is not None and "varying" not in noise:
        return first, first_choice(problems), None
    own = {knots: replace(p, options=p.options.by_itself) for knots, p in problems.items()}
    winner = (choose(own) if options.n_basis else automatic(own, whole=False)).winner
    if noise is None and not options.n_basis and calls_curves_noise(winner.leader):
        # No shrunk covariance can take its place here, so more components must.
        rest = winner.choice._replace(serial=False).noise
        own = {k: replace(p, options=replace(p.options, noise=rest)) for k, p in own.items()}
        winner = automatic(own, whole=False).winner
    found = {
        name: getattr(winner.problem.options, name)
        for name in ("mean_n_basis", "mean_tension", "ridge")
    }
    problem = replace(problems[winner.choice.knots], options=replace(options, **found))
    return problem, winner.choice, winner.best


def select(prepared: Prepared) -> Result:
    first = next(iter(prepared.each[0].values()))
    if not first.options.events or first.scaling.events:
        return _of_visits(prepared)
    # Bad follow-up is named before any search.
    encoding = encoding_of(prepared.data._parts(), first.options)
    events = Events.of(prepared.data, first.scaling.domain, encoding, first.options)
    return with_events(_of_visits(prepared).winner, events)


def _of_visits(prepared: Prepared) -> Result:
    if len(prepared.each) == 1:
        return choose(prepared.each[0])
    progress.stage("Choosing each outcome's noise")
    workers = Workers.for_data(prepared.n_jobs, prepared.data)
    first = next(iter(prepared.each[0].values()))
    # With a given basis there is too little to do for processes to pay.
    found = (map if first.options.n_basis else workers.map)(_alone, prepared.each)
    each, choices, bests = zip(*found, strict=True)
    joint = prepared.joined(each, choices)
    if all(bests):
        noise = joint.noise(joint.choice)
        assert isinstance(noise, JointNoise)
        joint = replace(
            joint,
            sizes=tuple(best.size.n_basis for best in bests),
            rank=max(best.size.n_components for best in bests),
            theta=tuple(noise.joined([b.point.tau for b in bests], [b.point.theta for b in bests])),
        )
    return choose({joint.choice.knots: joint})
