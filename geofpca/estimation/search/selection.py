"""The search from end to end: each of several outcomes alone, then all of them together."""

from dataclasses import replace
from typing import Any, NamedTuple

from geofpca import progress
from geofpca.core.likelihood.joint_noise import JointNoise
from geofpca.core.likelihood.prior import Shrinkage
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.prepared.events import Events
from geofpca.estimation.prepared.joint_problem import JointProblem, Shrunk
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


class _Alone(NamedTuple):
    """An outcome's problem and noise, and if they took a search, the best fit of each choice."""

    problem: Problem
    choice: Choice
    bests: dict[Choice, Fitted]

    def best(self, shrunk: bool) -> Fitted:
        """Of that kind of covariance: the winner, or else the best that has its noise, if any."""

        def order(choice: Choice) -> tuple[Any, ...]:
            unlike = choice != self.choice, choice.noise != self.choice.noise
            return bool(choice.shrinkage) != shrunk, *unlike, self.bests[choice].criterion

        return self.bests[min(self.bests, key=order)]

    @property
    def shrunk(self) -> Shrunk | None:
        best = self.best(True)
        if not isinstance(best.prior, Shrinkage):
            return None
        return Shrunk(best.basis, best.point, best.prior)


def _alone(problems: dict[str, Problem]) -> _Alone:
    first = next(iter(problems.values()))
    options, noise = first.options, first.options.noise
    settled = len(problems) == 1 and noise is not None and "varying" not in noise
    if options.n_basis and settled and not options.may_shrink:
        return _Alone(first, first_choice(problems), {})
    own = {knots: replace(p, options=p.options.by_itself) for knots, p in problems.items()}
    result = choose(own) if options.n_basis else automatic(own, whole=False)
    unopposed = noise is None and not (options.n_basis or options.may_shrink)
    if unopposed and calls_curves_noise(result.winner.leader):
        # No shrunk covariance can take its place here, so more components must.
        rest = result.winner.choice._replace(serial=False).noise
        own = {k: replace(p, options=replace(p.options, noise=rest)) for k, p in own.items()}
        result = automatic(own, whole=False)
    winner = result.winner
    found = {
        name: getattr(winner.problem.options, name)
        for name in ("mean_n_basis", "mean_tension", "ridge")
    }
    problem = replace(problems[winner.choice.knots], options=replace(options, **found))
    return _Alone(problem, winner.choice, result.rivals | {winner.choice: winner.best})


def _joined(prepared: Prepared, found: list[_Alone]) -> JointProblem:
    each, choices = [own.problem for own in found], [own.choice for own in found]
    joint = prepared.joined(each, [choice._replace(shrinkage=0.0) for choice in choices])
    if not all(own.bests for own in found):
        return joint
    noise, points = joint.noise(joint.choice), [own.bests[own.choice].point for own in found]
    assert isinstance(noise, JointNoise)
    sizes, shrunk = [own.best(False).size for own in found], [own.shrunk for own in found]
    worth_trying = all(shrunk) and any(choice.shrinkage for choice in choices)
    return replace(
        joint,
        sizes=tuple(size.n_basis for size in sizes),
        rank=max(size.n_components for size in sizes),
        theta=tuple(noise.joined([own.tau for own in points], [own.theta for own in points])),
        shrunk=tuple(filter(None, shrunk)) * worth_trying,
    )


def _of_visits(prepared: Prepared, options: Options) -> Result:
    if len(prepared.each) == 1:
        return choose(prepared.each[0])
    progress.stage("Choosing each outcome's noise")
    workers = Workers.for_data(prepared.n_jobs, prepared.data)
    # With a given basis there is too little to do for processes to pay.
    found = (map if options.n_basis else workers.map)(_alone, prepared.each)
    joint = _joined(prepared, list(found))
    return choose({joint.choice.knots: joint})


def select(prepared: Prepared) -> Result:
    first = next(iter(prepared.each[0].values()))
    if not first.options.events or first.scaling.events:
        return _of_visits(prepared, first.options)
    # Bad follow-up is named before any search.
    encoding = encoding_of(prepared.data._parts(), first.options)
    events = Events.of(prepared.data, first.scaling.domain, encoding, first.options)
    return with_events(_of_visits(prepared, first.options).winner, events)
