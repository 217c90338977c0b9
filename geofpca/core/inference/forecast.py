"""A new observation of a subject: what its visits say of the noise, and how that is spread."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import gammaln, ndtr, stdtrit

from geofpca.core import Array
from geofpca.core.likelihood.correlation import Markov
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.heavy import FREEDOM
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.shaped import Shaped
from geofpca.core.visits import STRIDE, Visits


class Carried(NamedTuple):
    """The serial noise at new times, were the residuals at the visits equal to some columns."""

    columns: Array  # (subject, time, column)
    variance: Array  # what stays unknown, (subject, time)


def carried(
    visits: Visits, terms: Likelihood, noise: Noise, columns: Array, time: Array
) -> Carried:
    """For `columns` (column, rows) and one outcome's sorted times.

    Only the visit on either side matters.
    """
    assert isinstance(terms, Shaped)
    assert isinstance(terms.K, Markov)
    K, point = terms.K, terms.point
    outcome = int(time.max(initial=0) // STRIDE)
    share, reach = noise.each[outcome].correlation(noise.own(point, outcome).theta)
    root = np.sqrt(K.variance)
    expected, white = ((columns - K.white * K(columns)) / root).T, K.white / root
    variance = K.white / K.variance - white**2 * K.diagonal
    with_next = -white * np.roll(white, -1) * K.beside

    passed = np.zeros((len(visits), len(time) + 1), np.intp)
    np.add.at(passed, (visits.owner, np.searchsorted(time, visits.time)), 1)
    right = visits.offsets[:-1, None] + passed.cumsum(1)[:, :-1]
    has_left, has_right = right > visits.offsets[:-1, None], right < visits.offsets[1:, None]
    left, right = right - has_left, right - ~has_right
    has_left &= visits.outcome[left] == outcome
    has_right &= visits.outcome[right] == outcome
    back = has_left * np.exp(-np.abs(time - visits.time[left]) / reach)
    ahead = has_right * np.exp(-np.abs(visits.time[right] - time) / reach).clip(max=1 - 1e-12)
    both = 1 - (back * ahead) ** 2
    from_left, from_right = back * (1 - ahead**2) / both, ahead * (1 - back**2) / both

    unknown = share * (1 - back**2) * (1 - ahead**2) / both
    unknown += from_left**2 * variance[left] + from_right**2 * variance[right]
    unknown += 2 * from_left * from_right * with_next[left]
    scale = noise.relative_variance(point.theta, noise.trends(time))
    moved = from_left[..., None] * expected[left] + from_right[..., None] * expected[right]
    return Carried(moved * np.sqrt(scale)[:, None], point.noise * scale * np.maximum(unknown, 0))


@cache
def _quantiles() -> RectBivariateSpline:
    """The log of what `with_heavy_tails` gives, on a grid."""
    z, angle = np.linspace(0.01, 6, 40)[:, None, None], np.linspace(0, np.pi / 2, 41)[:, None]
    logs, shape = np.arange(-16, 3, 0.4), FREEDOM / 2
    chances = 0.4 * np.exp(shape * (np.log(shape) + logs - np.exp(logs)) - gammaln(shape))
    sd = np.sqrt(np.cos(angle) ** 2 + np.sin(angle) ** 2 / 2 * np.exp(-logs))
    low, high = np.log(z / 2) + 0 * angle, np.log(-2 * stdtrit(FREEDOM, ndtr(-z))) + 0 * angle
    for _ in range(30):
        middle = (low + high) / 2
        beyond = (ndtr(-np.exp(middle) / sd) @ chances)[..., None] > ndtr(-z)
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return RectBivariateSpline(z.ravel(), angle.ravel(), (high - np.log(z))[..., 0])


def with_heavy_tails(z: Array, share: Array) -> Array:
    """What takes the place of the normal quantile z, where a t has this share of the variance."""
    z, angle = np.broadcast_arrays(z, np.arcsin(np.sqrt(share.clip(0, 1))))
    return z * np.exp(_quantiles()(z, angle, grid=False))
