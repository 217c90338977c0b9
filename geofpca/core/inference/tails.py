"""Subjects who differ in how variable they are: a multivariate t in place of the normal."""

import numpy as np
from scipy.special import gammaln

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective

_FREEDOMS = np.array([3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100.0])[:, None]
# A t must gain this much log-likelihood, which normal data give less than once in a hundred.
_CLEAR_GAIN = 3
# The relative change of a t's scale at which its search ends.
_SETTLED = 1e-6


def _gains(counts: Array, distance: Array, scale: Array) -> Array:
    """In log-likelihood over the normal, (freedom, subject), for t's of these squared scales."""
    nu, q = _FREEDOMS, np.maximum(distance, 0)
    constant = gammaln((nu + counts) / 2) - gammaln(nu / 2) - counts / 2 * np.log(nu * scale / 2)
    return constant - (nu + counts) / 2 * np.log1p(q / (nu * scale)) + q / 2


def freedom(objective: Objective, point: Point) -> float:
    """That of the likeliest t with the fitted mean and covariance, or else infinity."""

    def gains(terms: Likelihood) -> tuple[Array]:
        return (terms.grams.total(_gains(terms.grams.counts, terms.distance, 1 - 2 / _FREEDOMS)),)

    (gain,) = objective.sum(point, gains)
    return float(_FREEDOMS[gain.argmax(), 0]) if gain.max() > _CLEAR_GAIN else np.inf


def t_gain(objective: Objective, point: Point) -> float:
    """How much the likeliest t, of any scale, lowers F."""

    def by_subject(terms: Likelihood) -> tuple[Array, ...]:
        return terms.grams.counts, terms.distance, terms.grams.weighed(np.ones(len(terms.grams)))

    return _best_gain(*objective.join(point, by_subject))


def _best_gain(counts: Array, distance: Array, sampling: Array) -> float:
    scale, q = np.ones_like(_FREEDOMS), np.maximum(distance, 0)
    tops, visits = sampling * (_FREEDOMS + counts), np.average(counts, weights=sampling)
    for _ in range(30):
        weights, before = tops / (_FREEDOMS + q / scale), scale
        # At the optimum the weights average one, and dividing by their sum leads there sooner.
        scale = np.maximum((weights @ q / weights.sum(1) / visits)[:, None], 1e-12)
        if np.abs(scale / before - 1).max() < _SETTLED:
            break
    return 2 * float((_gains(counts, distance, scale) @ sampling).max())
