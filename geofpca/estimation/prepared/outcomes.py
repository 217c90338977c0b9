"""From data with several outcomes to their joint problem, by way of each one's own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError, is_number, listing, quoted
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.found.model import Model
from geofpca.estimation.search.subsamples import choose

from .joint_problem import JointProblem
from .preparation import encoding_of, prepare
from .problem import Problem
from .scaling import MARGIN, JointScaling


class Wish(NamedTuple):
    """What the user asked of one outcome."""

    options: Options
    mean: Any
    ends: Any
    scale: Any


def by_outcome(name: str, given: Any, outcomes: Sequence[str]) -> list[Any]:
    """A keyword's value for each outcome. Those that a dictionary leaves out get None."""
    if not isinstance(given, Mapping):
        return [given] * len(outcomes)
    known = {str(key): value for key, value in given.items()}
    if unknown := [key for key in known if key not in outcomes]:
        raise DataError(
            f"{name} names {listing(unknown)}, but the outcomes are {listing(outcomes)}."
        )
    return [known.get(outcome) for outcome in outcomes]


def check_scale(scale: Any) -> None:
    if not (scale > 0 if is_number(scale) else isinstance(scale, str) and scale == "sd"):
        raise DataError(f"scale must be 'sd' or a positive number, not {quoted(scale)}.")


@contextmanager
def _about(outcome: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Outcome {outcome!r}: {error}") from None


def _range(data: Data) -> Array:
    ends = np.array(data._parts().gather(lambda part: (part.times.min(), part.times.max())))
    return np.array([ends.min(), ends.max()])


def _own_ends(data: Data, whole: Array) -> Any:
    """The outcome's range of time. An end that is nearly the whole data's becomes that."""
    own = _range(data)
    if own[0] == own[1]:
        return None
    return data._axis.decode(np.where(np.abs(own - whole) <= MARGIN * np.ptp(own), whole, own))


def joined(
    data: Data,
    options: Options,
    scaling: JointScaling,
    each: Sequence[Problem],
    choices: Sequence[Choice],
    workers: Workers,
) -> JointProblem:
    choice = Choice.of(choices)
    return JointProblem(
        data,
        options,
        scaling=scaling,
        bandwidth=None,
        workers=workers,
        outcomes=tuple(each),
        choice=choice,
    )


def _alone(problems: dict[str, Problem], progress: bool) -> tuple[Choice, Any]:
    """The outcome's choice of knots and noise, and its best candidate if that took a search."""
    options = next(iter(problems.values())).options
    noise = options.noise
    if options.n_basis and len(problems) == 1 and noise is not None and "varying" not in noise:
        return Choice(next(iter(problems)), 0, "serial" in noise, "heavy" in noise), None
    plain: dict[str, Any] = {
        "n_components": None,
        "penalty": (0.0,),
        "cv": "approximate",
        "n_outcomes": 1,
    }
    options = replace(options, eigenvalue_effects=(), **plain)
    own = {
        knots: replace(problem, options=replace(options, mean_n_basis=problem.options.mean_n_basis))
        for knots, problem in problems.items()
    }
    winner = choose(own, progress).winner
    return winner.choice, winner.best


def prepare_outcomes(
    data: Data, wishes: Sequence[Wish], n_jobs: int, progress: bool
) -> dict[str, Problem]:
    options, whole, given = wishes[0].options, _range(data), [w.options.n_basis for w in wishes]
    if len({len(own or ()) for own in given}) > 1:
        raise DataError("n_basis must give every outcome as many sizes, or be left out.")
    if len({wish.options.mean for wish in wishes}) > 1:
        raise DataError("The mean must be known for every outcome, or for none.")
    options.check_rank(sum(own[-1] for own in given if own))
    encoding, each, choices, bests, scales = encoding_of(data._parts(), options), [], [], [], []
    for name, wish in zip(data.outcomes, wishes, strict=True):
        own = data._of_outcome(name)
        with _about(name):
            ends = _own_ends(own, whole) if wish.ends is None else wish.ends
            problems = prepare(own, wish.options, wish.mean, ends, n_jobs)
        choice, best = _alone(problems, progress)
        problem = problems[choice.knots]
        assert problem.survey
        sd = problem.survey.spread / np.sqrt(1 - 1 / own.n_observations)
        sd = sd if wish.options.family == "gaussian" else 1.0
        scales.append(float(wish.scale if is_number(wish.scale) else sd))
        each.append(replace(problem, scaling=replace(problem.scaling, encoding=encoding)))
        choices.append(choice)
        bests.append(best)
    counts = [own.data.n_observations * own.scaling.weight for own in each]
    scaling = JointScaling.of([own.scaling for own in each], data.outcomes, scales, counts)
    scaling = replace(scaling, weight=sum(counts) / data.n_observations)
    joint = joined(
        data,
        options,
        scaling,
        each,
        choices,
        Workers.of(n_jobs, data.n_subjects) if isinstance(data, LongitudinalData) else Workers(),
    )
    if all(bests):
        noise = joint.noise(joint.choice)
        theta = noise.joined([b.point.tau for b in bests], [b.point.theta for b in bests])
        joint = replace(
            joint,
            sizes=tuple(best.size.n_basis for best in bests),
            rank=max(best.size.n_components for best in bests),
            theta=tuple(theta),
        )
    return {joint.choice.knots: joint}


def again(problem: Problem, model: Model, rank: int) -> dict[str, Problem]:
    """The problem that a model of one outcome or several came from, for another rank."""

    def settled(own: Model) -> Options:
        choice, mean = own.choice, own.alone.design.mean
        options = replace(problem.options, noise=(), **own.own.kind).settled(
            own.block[1].size, rank, model.penalty, choice.knots, choice.noise
        )
        return replace(options, mean_n_basis=mean.size if mean else None)

    if not isinstance(scaling := model.scaling, JointScaling):
        return {model.choice.knots: replace(problem, options=settled(model))}
    each = [
        Problem(
            problem.data._of_outcome(name),
            settled(own),
            own.alone.scaling,
            None,
            Workers(),
            own.block[1].warp,
            own.own_noise[0].serial,
        )
        for name, own in zip(scaling.names, model.each, strict=True)
    ]
    joint = joined(problem.data, each[0].options, scaling, each, model.choice.each, Workers())
    return {model.choice.knots: replace(joint, theta=tuple(model.point.theta))}
