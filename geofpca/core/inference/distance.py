"""The chance of lying further from the mean than a subject does, when the noise has heavy tails.

The Mahalanobis distance is the least sum of squares of the standard normal variables that could
have given the subject's values. A t variable is a rising function of a normal one, so the same
definition holds here, and the distance is again about χ² with a degree of freedom for each visit.
The likelihood's own distance will not do, since its weights all but remove an outlying value.
"""

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.heavy import FREEDOM
from geofpca.core.likelihood.left_out import LeftOut
from geofpca.core.likelihood.noise import Noise

# So many rounds of reweighting settle nearly every chance to within a hundredth of itself.
_ROUNDS = 20
# A smaller error has the weight of this one, which avoids dividing zero by zero.
_LEAST_ERROR = 1e-4
# A value counts as no further from the mean than so many scales of the noise and so many standard
# deviations of the curves. Its chance is nil by then, and smaller weights are lost in rounding.
_MOST_SCALES, _MOST_SD = 1e6, 100.0
# Among many visits, one wild value adds little to the sum of squares. So the worst visit is also
# judged by itself, at this share of the level, which adds at most that share of false alarms.
_FOR_WORST_VISIT = 0.05
# The density of the t at zero, over that of the normal.
_DENSITY_RATIO = 0.375 * np.sqrt(2 * np.pi)


def _normal_scores(errors: Array) -> tuple[Array, Array]:
    """For t errors: the sizes z of their normal scores, and the weights that lower Σz²."""
    size = np.maximum(np.abs(errors), _LEAST_ERROR)
    z = -ndtri(stdtr(FREEDOM, -size))
    slope = _DENSITY_RATIO * np.exp((z**2 - (FREEDOM + 1) * np.log1p(size**2 / FREEDOM)) / 2)
    return z, z * slope / size


def heavy_tailed_p_values(block: Block, noise: Noise, point: Point) -> Array:
    """One for each subject. The point's noise variance must be the t's squared scale."""
    visits, (f, y) = block.visits, block.loadings(point)
    trends = noise.trends(visits.time)
    heavy = noise.rows_with("heavy", trends).any(0)
    of_curves = (f * f).sum(0)
    of_noise = point.noise * noise.relative_variance(point.theta, trends)
    reach = _MOST_SCALES * np.sqrt(of_noise) + _MOST_SD * np.sqrt(of_curves)
    y = y.clip(-reach, reach)
    # Starting from the distance to the mean keeps a gross value from dragging its neighbours.
    weights = _normal_scores(y / np.sqrt(of_curves + of_noise))[1]
    for _ in range(_ROUNDS):
        used = np.where(heavy, weights, 1)
        K = noise.precision(visits.gaps, trends, point.theta, used)
        a, white = LeftOut.of(visits, f, y, K, point.noise).a, point.noise * K.white
        z, weights = _normal_scores(a * np.sqrt(white / used))
    # Each t error counts by its normal score, in place of its weighted square.
    distance = visits.sum(a * y + heavy * (z**2 - white * a**2))
    worst = np.maximum.reduceat(heavy * z, visits.offsets[:-1])
    of_worst = 2 * ndtr(-worst) * visits.counts / _FOR_WORST_VISIT
    return np.minimum(chdtrc(visits.counts, np.maximum(distance, 0)), of_worst)
