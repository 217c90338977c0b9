"""The check that the subjects' curves keep the same time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.visits import Visits
from geofpca.errors import option
from geofpca.estimation.search.preliminary import small_model

from .evidence import Evidence

# Time since the first visit must gain this much in −2 log L for each visit, and this much in all.
_GAIN, _CLEAR_GAIN = 0.1, 30.0
# Enough subjects and visits to tell, and the splines of the mean and of that time's effect.
_SUBJECTS, _VISITS, _MEAN, _EFFECT = 60, 1000, 20, 6
# First visits within this share of the domain are at one time.
_STAGGERED = 0.03


def _effect_of_start(visits: Visits, values: Array) -> tuple[Array, float]:
    """What the time since the first visit adds to a common curve and a level for each subject.

    The second result is its gain in −2 log L for each visit, by least squares.
    """
    since = visits.time - visits.spread(visits.time[visits.offsets[:-1]])
    effects = np.vstack([since == 0, spline_basis(_EFFECT)(since / (since.max() or 1)).T[2:]])
    columns = np.vstack([spline_basis(_MEAN)(visits.time).T[1:], effects, values])
    columns = (columns - visits.spread(visits.sum(columns) / visits.counts)).T
    fits = [np.linalg.lstsq(columns[:, :k], columns[:, -1], 1e-6)[0] for k in (_MEAN - 1, -1)]
    before, after = (((columns[:, -1] - columns[:, : len(b)] @ b) ** 2).sum() + 1e-12 for b in fits)
    return fits[1][-len(effects) :] @ effects, float(np.log(before / after))


def staggered_start(seen: Evidence) -> Iterator[str]:
    problem, scaling = seen.problem.without_event, seen.model.scaling
    if scaling.domain.axis.relative or problem.options.latent:
        return
    visits = problem.drawn(max(_SUBJECTS / problem.n_subjects, _VISITS / problem.n_visits))
    if np.ptp(np.quantile(visits.time[visits.offsets[:-1]], [0.1, 0.9])) < _STAGGERED:
        return
    values = ((values := scaling.values_of(visits)) - values.mean()) / scaling.spread
    effect, gain = _effect_of_start(visits, values)
    if gain < _GAIN:
        return
    plain = replace(problem, warp=None)
    now, then = (
        small_model(plain, replace(visits, value=each), _MEAN).score
        for each in (values, values - effect)
    )
    if now - then > max(_GAIN * len(values), _CLEAR_GAIN):
        yield (
            "The curves differ in timing: they follow the time since each subject's first visit, "
            f"which gains {(now - then) / 2:.0f} in log-likelihood over {problem.data.time_name} "
            "alone. The mean and the components blur such shifts. Build the data with "
            f"{option('since_first_visit', True)}, or give that time as a visit covariate."
        )
