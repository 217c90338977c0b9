"""The check that the subjects' curves keep the same time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.visits import Visits
from geofpca.errors import option
from geofpca.estimation.prepared.problem import LEAST_MEAN_SPLINES
from geofpca.estimation.search.pilot import Pilot

from .evidence import Evidence

# Time since the first visit must gain this much in −2 log L for each visit, and this much in all.
_GAIN, _CLEAR_GAIN = 0.1, 30.0
# Enough subjects and visits to tell, and the degree of the polynomial for a first look.
_SUBJECTS, _VISITS, _DEGREE = 60, 1000, 4


def _unexplained(visits: Visits, time: Array, values: Array) -> float:
    """The sum of squares around a common polynomial, with a level for each subject."""
    columns = np.vstack([np.cumprod([time - 0.5] * _DEGREE, 0), values])
    columns -= visits.spread(visits.sum(columns) / visits.counts)
    products = columns @ columns.T
    return float(1 / np.linalg.inv(products + 1e-12 * np.eye(len(products)))[-1, -1])


def staggered_start(seen: Evidence) -> Iterator[str]:
    problem, scaling = seen.problem, seen.model.scaling
    if scaling.domain.axis.relative or problem.options.latent:
        return
    share = max(_SUBJECTS / problem.n_subjects, _VISITS / problem.n_visits)
    visits = Visits.join(problem.parts.gather(lambda part: part.draw(share)))
    values = ((values := scaling.values_of(visits)) - values.mean()) / scaling.spread
    since = visits.time - visits.spread(visits.time[visits.offsets[:-1]])
    now, then = (_unexplained(visits, time, values) for time in (visits.time, since))
    if then > now * np.exp(-_GAIN) or not since.any():
        return
    plain = replace(problem, warp=None, options=replace(problem.options, mean_tension=0.0))
    now, then = (
        Pilot.of(
            plain, LEAST_MEAN_SPLINES, False, True, replace(visits, time=t, value=values)
        ).criterion
        for t in (visits.time, since / since.max())
    )
    if now - then > max(_GAIN * len(values), _CLEAR_GAIN):
        yield (
            "The curves differ in timing: they follow the time since each subject's first visit "
            f"clearly better than {problem.data.time_name} itself, by {(now - then) / 2:.0f} in "
            "log-likelihood. The mean and the components blur such shifts. Build the data with "
            f"{option('since_first_visit', True)}."
        )
