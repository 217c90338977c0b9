"""How one visit's value depends on the latent curve η: −2 log density, and its derivatives.

s is the log of the noise variance or, for the negative binomial, of the dispersion α in its
variance μ + αμ². η has a row for each node of a quadrature, and a column for each visit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, log_ndtr, polygamma, softmax

from geofpca.core import Array

# No count is anywhere near the exponential of this, and sums of such terms do not overflow.
_LARGEST_LOG = 60.0


class Terms(NamedTuple):
    """Without the parts that no parameter changes. Those in s are None where there is no s."""

    F: Array
    slope: Array
    bend: Array
    by_s: Any = None
    by_both: Any = None
    by_s_twice: Any = None


def _logistic(eta: Array, y: Array, trials: Array) -> tuple[Terms, Array, Array]:
    """The binomial's terms, with p and log(1 + exp η)."""
    small = np.exp(-np.abs(eta))
    softplus, larger = np.maximum(eta, 0) + np.log1p(small), 1 / (1 + small)
    small *= larger
    p, twice = np.where(eta > 0, larger, small), 2 * trials
    return (
        Terms(twice * softplus - 2 * y * eta, twice * p - 2 * y, twice * small * larger),
        p,
        softplus,
    )


def _binomial(eta: Array, y: Array, trials: Array, s: Array) -> Terms:
    return _logistic(eta, y, trials)[0]


def _poisson(eta: Array, y: Array, size: Array, s: Array) -> Terms:
    twice = 2 * _rate(eta)
    return Terms(twice - 2 * y * np.minimum(eta, _LARGEST_LOG), twice - 2 * y, twice)


def _negative_binomial(eta: Array, y: Array, size: Array, s: Array) -> Terms:
    """In η + s it is a binomial with y + 1/α trials."""
    k = np.exp(-s)
    (F, slope, bend, *_), p, softplus = _logistic(eta + s, y, y + k)
    by_k, pull = 2 * k * (digamma(y + k) - digamma(k) - softplus), 2 * k * p
    twice = bend - 2 * pull - by_k - 2 * k * k * (polygamma(1, y + k) - polygamma(1, k))
    return Terms(
        F - 2 * (gammaln(y + k) - gammaln(k)), slope, bend, slope + by_k, bend - pull, twice
    )


def _gaussian(eta: Array, y: Array, side: Array, s: Array) -> Terms:
    """`side` is −1 or 1 where the value is known only to lie below or above y."""
    inverse = np.exp(-s / 2)
    z = (eta - y) * inverse
    square, slope = z * z, 2 * inverse * z
    terms = Terms(square + s, slope, 2 * inverse**2 + 0 * z, 1 - square, -slope, square)
    if (rows := side != 0).any():
        t, factor = z[..., rows] * side[rows], side[rows] * inverse[rows]
        log_chance = log_ndtr(t)
        hazard = np.exp(-t * t / 2 - np.log(2 * np.pi) / 2 - log_chance)
        bend = np.clip(hazard * (t + hazard), 0, 1)
        mixed = hazard - bend * t
        own = (
            -2 * log_chance,
            -2 * hazard * factor,
            2 * bend * factor**2,
            hazard * t,
            mixed * factor,
            -mixed * t / 2,
        )
        for whole, part in zip(terms, own, strict=True):
            whole[..., rows] = part
    return terms


def _rate(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _LARGEST_LOG))


class Family(NamedTuple):
    terms: Callable[[Array, Array, Array, Array], Terms]  # of η, y, the trials or side, and s
    link: str
    response: Callable[[Any], Any]  # the link's inverse
    has_s: bool

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the response, for a normal η."""
        if self.link == "identity":
            return mean, sd
        if self.link == "log":
            average = _rate(mean + sd**2 / 2)
            return average, average * np.sqrt(np.expm1(np.minimum(sd**2, _LARGEST_LOG)))
        # Even steps, since a wide normal makes the logistic curve too sharp for Gauss's rule.
        nodes = np.linspace(-6, 6, 97)
        weights, first, second = softmax(-(nodes**2) / 2), 0 * mean, 0 * mean
        for node, weight in zip(nodes, weights, strict=True):
            p = expit(mean + sd * node)
            first, second = first + weight * p, second + weight * p * p
        return first, np.sqrt(np.maximum(second - first**2, 0))


FAMILIES = {
    "gaussian": Family(_gaussian, "identity", np.asarray, True),
    "binomial": Family(_binomial, "logit", expit, False),
    "poisson": Family(_poisson, "log", _rate, False),
    "negative_binomial": Family(_negative_binomial, "log", _rate, True),
}
