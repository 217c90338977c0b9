"""Intervals from quasi-random draws of normal coefficients."""

from functools import lru_cache

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.quadrature import scattered


@lru_cache(8)
def normals(width: int, level: float, beyond: int, seed: int) -> Array:
    """(width, draw), with so many `beyond` an interval. All subjects share them."""
    power = min(int(np.ceil(np.log2(beyond / (1 - level)))), 13)
    return scattered(width, power, seed)[0]


def root_of(covariance: Array) -> Array:
    size = np.trace(covariance, 0, -2, -1)[..., None, None]
    ridge = np.where(size > 0, 1e-13 * size, 1) * np.eye(covariance.shape[-1])
    return np.linalg.cholesky(covariance + ridge) * (size > 0)


def quantiles(draws: Array, level: float) -> Array:
    """The median and the bounds along the last axis, on a new first one."""
    ordered, count = np.sort(draws), draws.shape[-1]
    places = (np.array([1, 1 - level, 1 + level]) / 2 * count - 0.5).clip(0, count - 1.001)
    below = places.astype(int)
    found = ordered[..., below] + places % 1 * (ordered[..., below + 1] - ordered[..., below])
    return np.moveaxis(found, -1, 0)
