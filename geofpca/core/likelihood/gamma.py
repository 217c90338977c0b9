"""log Γ with its first two derivatives, several times faster than SciPy gives the three."""

import numpy as np

from geofpca.core import Array

# Stirling's series for each of them, in 1/x². From x = 4 on it is exact to eight decimals.
_STIRLING, _POWERS = 1 / np.array([-1680, 1260, -360, 12]), np.arange(7, 0, -2)
_SERIES = (_STIRLING * [_POWERS**0, _POWERS, _POWERS * (_POWERS + 1)]).T[..., None]
# So many numbers at a time stay in the cache.
_AT_ONCE = 2**13


def _of_run(x: Array) -> Array:
    """Without a constant, by way of x + 4. The product x(x + 1)(x + 2)(x + 3) is w(w + 2)."""
    w, z = x * (x + 3), x + 4
    inverse, log, product = 1 / z, np.log(z), 1 / (w * (w + 2))
    square, rise = inverse * inverse, (w + 1) * (4 * x + 6) * product
    found = _SERIES[0] * square
    for terms in _SERIES[1:-1]:
        found += terms
        found *= square
    plain, first, second = found + _SERIES[-1]
    found[0] = (z - 0.5) * log - z + inverse * plain + np.log(product)
    found[1] = log - inverse * (0.5 + inverse * first) - rise
    found[2] = inverse + square * (0.5 + inverse * second) + rise * rise - (12 * w + 22) * product
    return found


def log_rising(x: Array, steps: Array) -> Array:
    """log Γ(x + steps) − log Γ(x), and its two derivatives in x, along a new first axis."""
    high, low = (x + steps).ravel(), x.ravel()
    found = np.empty((3, x.size))
    for run in (slice(start, start + _AT_ONCE) for start in range(0, x.size, _AT_ONCE)):
        np.subtract(_of_run(high[run]), _of_run(low[run]), out=found[:, run])
    return found.reshape(3, *x.shape)
