"""How one visit's value depends on the latent curve η: −2 log density, and its derivatives.

η has a row for each node of a quadrature, and a column for each visit. s holds the visit's other
parameters along its first axis. As a rule there is one: the log of the noise variance, of α in the
negative binomial's variance μ + αμ², or of 1 / (a + b) for the beta-binomial's beta(a, b). A rating
has two, the thresholds below and above its grade.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from geofpca.core import Array

# No count is anywhere near the exponential of this, and sums of such terms do not overflow.
_LARGEST_LOG = 60.0
# Stirling's series for log Γ and its derivatives, in 1/x². From x = 6 on it has eleven digits.
_STIRLING, _POWERS = 1 / np.array([[1188, -1680, 1260, -360, 12]]), np.arange(9, 0, -2)
_SERIES = _STIRLING * [_POWERS**0, _POWERS, _POWERS * (_POWERS + 1)]


class Terms(NamedTuple):
    """Without the parts that no parameter changes. Those in s are None where there is no s."""

    F: Array
    slope: Array
    bend: Array
    by_s: Any = None  # (s, ...)
    by_both: Any = None
    by_s_twice: Any = None  # (s, s, ...)


def _with_one_s(*terms: Array) -> Terms:
    F, slope, bend, by_s, by_both, by_s_twice = terms
    return Terms(F, slope, bend, by_s[None], by_both[None], by_s_twice[None, None])


def _log_gamma(x: Array) -> tuple[Array, Array, Array]:
    """With its first two derivatives, several times faster than SciPy gives the three."""
    # x(x + 1)…(x + 5) is w(w + 4)(w + 6).
    w, rise, z = x * (x + 5), 2 * x + 5, x + 6
    a, b, c = 1 / w, 1 / (w + 4), 1 / (w + 6)
    inverse, log, total = 1 / z, np.log(z), a + b + c
    square = inverse * inverse
    plain, first, second = (np.polyval(own, square) for own in _SERIES)
    return (
        (z - 0.5) * log - z + inverse * plain + np.log(a * b * c * np.sqrt(2 * np.pi)),
        log - inverse / 2 - square * first - rise * total,
        inverse + square * (0.5 + inverse * second) + rise**2 * (a * a + b * b + c * c) - 2 * total,
    )


def _log_rising(x: Array, steps: Array) -> list[Array]:
    """log Γ(x + steps) − log Γ(x), and its first two derivatives in x."""
    return [high - low for high, low in zip(_log_gamma(x + steps), _log_gamma(x), strict=True)]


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
    k = np.exp(-s[0])
    (F, slope, bend, *_), p, softplus = _logistic(eta + s[0], y, y + k)
    rising, first, second = _log_rising(k, y)
    by_k, pull = 2 * k * (first - softplus), 2 * k * p
    twice = bend - 2 * pull - by_k - 2 * k * k * second
    return _with_one_s(F - 2 * rising, slope, bend, slope + by_k, bend - pull, twice)


def _beta_binomial(eta: Array, y: Array, trials: Array, s: Array) -> Terms:
    odds, k = np.exp(eta.clip(-_LARGEST_LOG, _LARGEST_LOG)), np.exp(-s[0])
    q = 1 / (1 + odds)
    p = odds * q
    a, b = k * p, k * q
    (A, by_a, in_a), (B, by_b, in_b), (K, by_k, in_k) = map(
        _log_rising, (a, b, k), (y, trials - y, trials)
    )
    in_a, in_b, move = a * in_a, b * in_b, 2 * a * q
    slope, by_s = move * (by_b - by_a), 2 * (a * by_a + b * by_b - k * by_k)
    return _with_one_s(
        2 * (K - A - B),
        slope,
        slope * (q - p) - move * (q * in_a + p * in_b),
        by_s,
        move * (in_a - in_b) - slope,
        -2 * (a * in_a + b * in_b - k * k * in_k) - by_s,
    )


def _ordinal(eta: Array, y: Array, top: Array, s: Array) -> Terms:
    """For grades from 0 to `top`.

    The chance is the product of three: that of a success at the threshold below, that of a failure
    at the one above, and 1 − exp(−gap) for the gap between them.
    """
    above, below = 1.0 * (y > 0), 1.0 * (y < top)
    low, high = _logistic(eta - s[0], above, above)[0], _logistic(eta - s[1], 0 * y, below)[0]
    inner = above * below
    gap = np.where(inner, s[1] - s[0], 1)
    pull = 2 * inner / np.expm1(np.minimum(gap, _LARGEST_LOG))
    stiff = pull * (1 + pull / 2)
    across = np.broadcast_to(-stiff, eta.shape)
    return Terms(
        low.F + high.F - 2 * inner * np.log(-np.expm1(-gap)),
        low.slope + high.slope,
        low.bend + high.bend,
        np.array([pull - low.slope, -pull - high.slope]),
        -np.array([low.bend, high.bend]),
        np.array([[low.bend + stiff, across], [across, high.bend + stiff]]),
    )


def _gaussian(eta: Array, y: Array, side: Array, s: Array) -> Terms:
    """`side` is −1 or 1 where the value is known only to lie below or above y."""
    inverse = np.exp(-s[0] / 2)
    z = (eta - y) * inverse
    square, slope = z * z, 2 * inverse * z
    terms = square + s[0], slope, 2 * inverse**2 + 0 * z, 1 - square, -slope, square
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
    return _with_one_s(*terms)


def _rate(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _LARGEST_LOG))


class Family(NamedTuple):
    terms: Callable[[Array, Array, Array, Array], Terms]  # of η, y, the trials or side, and s
    link: str
    response: Callable[[Any], Any]  # the link's inverse
    has_s: bool  # whether it has a variance or a dispersion


FAMILIES = {
    "gaussian": Family(_gaussian, "identity", np.asarray, True),
    "binomial": Family(_binomial, "logit", expit, False),
    "poisson": Family(_poisson, "log", _rate, False),
    "negative_binomial": Family(_negative_binomial, "log", _rate, True),
    "beta_binomial": Family(_beta_binomial, "logit", expit, True),
    "ordinal": Family(_ordinal, "logit", expit, False),
}
