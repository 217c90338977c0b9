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
from geofpca.core.visits import Visits

from .gamma import log_rising

# No count is anywhere near the exponential of this, and sums of such terms do not overflow.
_LARGEST_LOG = 60.0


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


def _logistic(eta: Array, y: Array, trials: Array) -> tuple[Terms, Array, Array]:
    """The binomial's terms, with p and log(1 + exp η)."""
    small = np.exp(-np.abs(eta))
    softplus, larger = np.maximum(eta, 0) + np.log1p(small), 1 / (1 + small)
    # A maximum is far quicker than a choice that no processor can foresee.
    p, twice = np.maximum(small, eta > 0) * larger, 2 * trials
    small *= larger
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
    rising, first, second = log_rising(k, y)
    by_k, pull = 2 * k * (first - softplus), 2 * k * p
    twice = bend - 2 * pull - by_k - 2 * k * k * second
    return _with_one_s(F - 2 * rising, slope, bend, slope + by_k, bend - pull, twice)


def _beta_binomial(eta: Array, y: Array, trials: Array, s: Array) -> Terms:
    odds, k = np.exp(eta.clip(-_LARGEST_LOG, _LARGEST_LOG)), np.exp(-s[0])
    q = 1 / (1 + odds)
    p = odds * q
    a, b = k * p, k * q
    (A, B), (by_a, by_b), (in_a, in_b) = log_rising(
        np.array([a, b]), np.reshape([y, trials - y], (2, *[1] * (eta.ndim - 1), -1))
    )
    K, by_k, in_k = log_rising(k, trials)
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
    above, below, gap = y > 0, y < top, np.minimum(s[1] - s[0], _LARGEST_LOG)
    inner, odds = above & below, np.exp((eta - s[0]).clip(-2 * _LARGEST_LOG, 2 * _LARGEST_LOG))
    # The odds of a lower grade and of a higher one, and then twice those chances.
    low, high = above / odds, odds * (below * np.exp(-gap))
    not_low, not_high = 1 / (1 + low), 1 / (1 + high)
    low, high = 2 * low * not_low, 2 * high * not_high
    between = np.where(inner, -np.expm1(-gap), 1)
    pull = 2 * (1 / between - 1)
    F, bends = -2 * np.log(not_low * not_high * between), np.array([low * not_low, high * not_high])
    twice = np.multiply.outer([[1, -1], [-1, 1]], np.broadcast_to(pull * (1 + pull / 2), eta.shape))
    twice[[0, 1], [0, 1]] += bends
    return Terms(F, high - low, bends.sum(0), np.array([pull + low, -pull - high]), -bends, twice)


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


def highest_rate(visits: Visits, outcome: int) -> float:
    """Of an outcome's counts, on the scale of its curves."""
    assert visits.details is not None
    rows = visits.outcome == outcome
    return float((np.log(visits.value[rows] + 0.5) - visits.details[1, rows]).max(initial=-50))
