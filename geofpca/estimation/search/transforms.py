"""Which transform suits an outcome, for `transform="auto"` and for the warning of skew.

One small model is fitted to a few hundred subjects under each, and the likelihoods are compared in
the data's units.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Ridge
from geofpca.core.solvers.mean_penalty import FIRST_GUESS
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.starts import optimise
from geofpca.core.visits import Visits
from geofpca.data.distributed import Data
from geofpca.estimation.asked.choice import VARIANCE_SIZES
from geofpca.estimation.asked.specification import Specification
from geofpca.estimation.prepared.preparation import problems_of
from geofpca.estimation.prepared.problem import Problem
from geofpca.estimation.prepared.transform import Transform

from .pilot import few_of
from .preference import CHOICE_MATTERS, cut_down

# The small model: its splines for the covariance and for the mean, and its components.
_BASIS, _MEAN, _RANK = 4, 12, 2
# It need only come within about a point of its optimum.
_ROUGHLY = partial(newton, tolerance=1.0, straight_above=0, max_iterations=30)
# Its mean is hardly held back, since a misfit would pass for noise that is not normal.
_SMOOTHING = FIRST_GUESS / 100
# In −2 log L. Normal values gain less than this from the best of them, but for one sample in 100.
_CLEAR_GAIN = 10.0
# For values that trail away below a ceiling, such as the scores of a test that most people pass.
_POWERS = 2.0, 3.0


class Found(NamedTuple):
    transform: Transform
    gain: float  # in −2 log L, over the values as they are
    visits: int  # on which it was measured


def _candidates(low: float, high: float) -> list[str | float]:
    if low < 0:
        return []
    concave = ["log", "sqrt", *["logit"] * (high < 1)] if low else ["log1p", "sqrt"]
    return [*concave, *_POWERS]


def _roughly(visits: Visits, z: Array) -> float:
    """−2 log L for a level of each subject's own, with all else as noise."""
    level = visits.sum(z) / visits.counts
    within = ((z - visits.spread(level)) ** 2).mean() + 1e-300
    return float((len(z) - len(level)) * np.log(within) + len(level) * np.log(level.var() + 1e-300))


def _by_small_model(problem: Problem, visits: Visits, z: Array) -> Array:
    """Each subject's −2 log L, with any noise that could stand in for a transform in the fit."""
    options, own, warp = problem.options, problem.design(_BASIS), problem.warp
    effects = own.varying + own.constant
    design = Design(own.basis, spline_basis(_MEAN, False, warp), (), effects, (), own.integrated)
    varying = VARIANCE_SIZES[1] * (options.noise is None or "varying" in options.noise)
    noise = Noise(None, varying, None, problem.gross, warp, True, integrated=own.integrated)
    details = None if visits.details is None else visits.details * [[1], [0], [0]]
    cohort = Cohort.build(design, replace(visits, value=(z - z.mean()) / z.std(), details=details))
    objective = Objective(cohort, 0.0, (_SMOOTHING,), noise, Ridge(design.basis, (1.0,)))
    point = optimise(objective, _RANK, None, _ROUGHLY, -np.inf, hasty=True).point
    (deviance,) = objective.join(point, lambda terms: (terms.grams.weighed(terms.deviance),))
    return deviance + visits.sum(visits.weighed(_exact(visits))) * np.log(z.var())


def _exact(visits: Visits) -> Array:
    return np.ones(len(visits.time)) if visits.details is None else 1.0 * (visits.details[0] == 0)


def best_transform(problem: Problem, screen: float = -np.inf) -> Found:
    """For an untransformed outcome. None is fitted unless a rough look gains `screen` a visit."""
    ends = np.array(problem.data._parts().gather(lambda p: (p.values.min(), p.values.max())))
    low, high = float(ends.min()), float(ends.max())
    visits = Visits.join(few_of(problem).parts.gather(lambda part: part))
    y, count = problem.scaling.values_of(visits).clip(low, high), len(visits.time)
    # Standardising has left its rounding on the zeros.
    y[y < low + 1e-12 * (high - low)] = low
    least, weights = y[y > 0].min(initial=high), visits.weighed(_exact(visits))
    # Measured against the largest value, a power keeps its digits in any unit.
    each = [Transform(name, least, unit=high) for name in _candidates(low, high) if np.ptp(y)]
    # The rough look would take a limit for a value.
    if visits.details is None:
        rough = (_roughly(visits, own(y)) - 2 * own.log_slope(y).sum() for own in each)
        each *= bool(_roughly(visits, y) - min(rough, default=np.inf) > screen * count)
    if not each:
        return Found(Transform(), 0.0, count)
    plain, *others = (
        _by_small_model(problem, visits, own(y)) - 2 * visits.sum(weights * own.log_slope(y))
        for own in (Transform(), *each)
    )
    best = int(np.sum(others, axis=1).argmin())
    # Logs shrink a typo too, which is no reason to take them.
    gain = float(cut_down(plain - others[best]).sum())
    clear = gain > max(_CLEAR_GAIN, CHOICE_MATTERS * count)
    return Found(each[best] if clear else Transform(), gain, count)


def with_transforms(data: Data, asked: list[Specification], n_jobs: int) -> list[Specification]:
    """What was asked, with each "auto" settled."""
    if all(own.transform != "auto" for own in asked):
        return asked
    settled = list(asked)
    for j, (name, own) in enumerate(zip(data.outcomes, asked, strict=True)):
        if own.transform == "auto":
            rows, plain = (
                data._of_outcome(name) if asked[1:] else data,
                own._replace(transform=None),
            )
            *_, problem = problems_of(rows, plain, n_jobs).values()
            settled[j] = own._replace(transform=best_transform(problem).transform.name)
    return settled
