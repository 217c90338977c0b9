"""What a small model settles before the search: any transform, and the splines of the mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.visits import Visits
from geofpca.data.distributed import Data
from geofpca.estimation.asked.keywords import Request
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.optimum.solve import LOOSE
from geofpca.estimation.prepared.preparation import problem_of
from geofpca.estimation.prepared.problem import LEAST_MEAN_SPLINES, Problem
from geofpca.estimation.prepared.transform import Transform

from .candidate import Candidate
from .comparison import margin_for
from .steps import CUBIC, VARIANCE_FUNCTIONS, capped

_MOST_MEAN_SPLINES = 100
# Logs shrink a typo too, so this share of the subjects' largest gains is cut down to the next.
_CUT = 0.03


def small_model(problem: Problem, visits: Visits, mean_n_basis: int, varying: int = 0) -> Candidate:
    """Two cubic components for these visits, whatever the options say of the covariance."""
    plain = {"eigenvalue_effects": (), "noise_variance": None, "method": "newton", "start": "auto"}
    mean = {"mean": "joint", "mean_n_basis": mean_n_basis, "cv": "expansion"}
    problem = replace(problem, sample=visits).with_options(**plain, **mean)
    (M,) = capped(problem, CUBIC)
    model = Specification((OutcomeModel(M, varying, heavy=problem.gross),), 2)
    return Candidate.fit(problem, None, LOOSE, None, model)


def with_mean_size(problem: Problem) -> Problem:
    """With twice the splines for the mean, for as long as that helps."""
    size, most = problem.options.mean_n_basis, min(_MOST_MEAN_SPLINES, problem.n_times + 2)
    if problem.options.n_basis or not (size and problem.options.mean_is_free and size < most):
        return problem
    visits = problem.few_visits
    score = small_model(problem, visits, size).score
    while size < most:
        rival = small_model(problem, visits, more := min(2 * size, most)).score
        if rival >= score - margin_for(len(visits), len(visits.time)):
            break
        size, score = more, rival
    return problem.with_options(mean_n_basis=size)


class Transformed(NamedTuple):
    transform: Transform
    gain: float  # in CV score, over the values as they are
    visits: int  # on which it was measured


def _candidates(low: float, high: float) -> list[str | float]:
    if low < 0:
        return []
    return [*(["log", *["logit"] * (high < 1)] if low else ["log1p"]), "sqrt", 2.0, 3.0]


def _random_intercept(visits: Visits, z: Array) -> float:
    """Roughly −2 log L, for a level of each subject with all else as noise."""
    level = visits.sum(z) / visits.counts
    within = ((z - visits.spread(level)) ** 2).mean() + 1e-300
    return float((len(z) - len(level)) * np.log(within) + len(level) * np.log(level.var() + 1e-300))


def best_transform(problem: Problem, screen: float = -np.inf) -> Transformed:
    """For an untransformed outcome. None is fitted unless a first look gains `screen` a visit."""
    problem = problem.without_event
    ends = np.array(problem.data._parts().gather(lambda p: (p.values.min(), p.values.max())))
    low, high, visits = float(ends.min()), float(ends.max()), problem.few_visits
    y, count = problem.scaling.values_of(visits).clip(low, high), len(visits.time)
    # Standardising has left its rounding on the zeros.
    y[y < low + 1e-12 * (high - low)] = low
    least = y[y > 0].min(initial=high)
    # Measured against the largest value, a power keeps its digits in any unit.
    each = [Transform(name, least, unit=high) for name in _candidates(low, high) if np.ptp(y)]
    # The first look would take a limit for a value.
    if (details := visits.details) is None:
        rough = (_random_intercept(visits, f(y)) - 2 * f.log_slope(y).sum() for f in each)
        each *= bool(_random_intercept(visits, y) - min(rough, default=np.inf) > screen * count)
    if not each:
        return Transformed(Transform(), 0.0, count)
    exact = visits.weighed(np.ones(count) if details is None else details[0] == 0)
    # Noise that varies in time could stand in for a transform in the fit.
    varying = VARIANCE_FUNCTIONS * ("varying" in (problem.options.noise or problem.optional_noise))
    size = problem.options.mean_n_basis or LEAST_MEAN_SPLINES

    def by_subject(f: Transform) -> Array:
        z, sides = f(y), None if details is None else details * [[1], [0], [0]]
        standard = replace(visits, value=(z - z.mean()) / z.std(), details=sides)
        scores = small_model(problem, standard, size, varying).scores
        jacobian = visits.sum(exact * (np.log(z.var()) - 2 * f.log_slope(y)))
        return scores.loss + scores.optimism + jacobian

    plain, *others = map(by_subject, (Transform(), *each))
    gains = plain - others[best := int(np.sum(others, axis=1).argmin())]
    gain = float(np.minimum(gains, np.quantile(gains, 1 - _CUT, method="lower")).sum())
    return Transformed(
        each[best] if gain > margin_for(len(visits), count) else Transform(), gain, count
    )


def with_transforms(data: Data, asked: list[Request], n_jobs: int) -> list[Request]:
    """What was asked, with each transform="auto" settled."""

    def settled(name: str, request: Request) -> Request:
        if request.transform != "auto":
            return request
        rows = data._of_outcome(name) if asked[1:] else data
        problem = problem_of(rows, request._replace(transform=None), n_jobs)
        return request._replace(transform=best_transform(problem).transform.name)

    return [*map(settled, data.outcomes, asked)]
