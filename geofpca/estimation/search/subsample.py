"""The subjects on whom a model is chosen."""

from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.visits import STRIDE, Visits
from geofpca.estimation.prepared.problem import Problem

# The least of each in the sample.
_SUBJECTS, _VISITS = 100, 6000
# Rounded values at tied times agree by chance in fewer rows than this share.
_MANY_COPIES = 0.05


def _with_extremes(problem: Problem, share: float) -> Visits:
    """A random sample would miss a typo or a far visit, and so what it does to a model."""

    def signed(part: Visits) -> Array:
        time = part.time % STRIDE
        return np.array([time, -time, part.value, -part.value])

    highest = np.max(problem.parts.gather(lambda part: signed(part).max(1)), axis=0)[:, None]
    (counts,) = problem.parts.sum(lambda part: ((signed(part) == highest).sum(1),))
    return problem.drawn(
        share, lambda part: part.sum((signed(part) == highest)[counts == 1].sum(0))
    )


def for_search(problem: Problem) -> tuple[Problem, int]:
    """The problem of a sample, and the number of copied rows that were left out of it.

    A model gains without limit from passing through a value that is there twice.
    """
    visits = _with_extremes(problem, problem.share_for(_SUBJECTS, _VISITS))
    copied = (visits.gaps == 0) & (np.diff(visits.value, prepend=0) == 0)
    copied &= np.array([outcome.options.family == "gaussian" for outcome in problem.each])[
        visits.outcome
    ]
    copied &= copied.mean() >= _MANY_COPIES and (~copied).sum() > len(visits)
    if copied.any():
        # A shrunk covariance has a component for every visit, and would pass through the copies.
        problem = problem.with_options(shrinkage=problem.options.shrinkage or 0.0)
    return replace(problem, sample=visits.rows(~copied)), int(copied.sum())
