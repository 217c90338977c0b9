"""Nodes and weights for expectations over a standard normal of a few dimensions."""

from enum import IntEnum
from functools import cache, reduce
from itertools import combinations, combinations_with_replacement, count, product
from operator import xor

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from geofpca.core import Array


class Grade(IntEnum):
    ROUGH = 0
    USUAL = 1
    REFINED = 2


# For each number of axes and each grade: Gauss-Hermite points along an axis, or else the step and
# the reach of a stretched grid.
_RULES: dict[int, tuple[int | tuple[float, float], ...]] = {
    0: (1, 1, 1),
    1: (15, (0.3, 18), (0.15, 25)),
    2: (5, (0.8, 8), (0.45, 15)),
    3: (4, 6, (0.8, 8)),
    4: (3, 4, 6),
}
# With more axes, there are two to these powers of quasi-random nodes.
_SCATTERED = 6, 8, 10
# For a posterior that is nearly normal, a smaller rule is turned in so many ways.
_TURNS = 1, 2, 6


def _grid(values: Array, axes: int) -> Array:
    return np.array([*product(values, repeat=axes)]).T


def _stretched(axes: int, step: float, reach: float) -> tuple[Array, Array]:
    """The trapezoid rule in t, for x = 2 sinh(t / 2).

    A subject with only zeros or only censored values has a posterior with an edge near its mode and
    a long tail. These nodes are dense for the one and reach out for the other, unlike Gauss's.
    """
    radius = 2.1 * np.arcsinh(reach / 2)
    t = _grid(step * np.arange(-(radius // step), radius // step + 1), axes)
    t = t[:, (t * t).sum(0) <= radius**2]
    nodes = 2 * np.sinh(t / 2)
    weights = np.exp(-(nodes**2).sum(0) / 2) * np.cosh(t / 2).prod(0)
    # Exact moments up to the fourth keep a normal posterior's gradient and Hessian exact.
    polynomials = np.array([np.ones(len(weights)), *(nodes**2 - 1)])
    pairs = [*combinations_with_replacement(range(1 + axes), 2)]
    products = np.array([polynomials[j] * polynomials[k] for j, k in pairs])
    exact = [(j == k) * (2.0 if j else 1.0) for j, k in pairs]
    return nodes, weights * (np.linalg.solve(products * weights @ products.T, exact) @ products)


def scattered(axes: int, power: int, seed: int = 0) -> tuple[Array, Array]:
    """At least two to this power of quasi-random nodes, with a normal's first three moments."""
    # Loading scipy.stats takes a moment.
    from scipy.stats.qmc import Sobol

    power = max(power, axes.bit_length() + 2)
    half = ndtri(Sobol(axes, seed=seed).random_base2(power - 1)).T
    nodes, size = np.hstack([half, -half]), 2**power
    root = np.linalg.cholesky(nodes @ nodes.T / size)
    return np.linalg.solve(root, nodes), np.full(size, 1 / size)


def _corners(axes: int) -> Array:
    """Few corners of the cube, among which any four axes have all their signs equally often."""
    codes: list[int] = []
    for code in count(1):
        if len(codes) == axes:
            break
        if all(reduce(xor, some) != code for k in (2, 3) for some in combinations(codes, k)):
            codes.append(code)
    runs = np.arange(2 ** codes[-1].bit_length())
    return 1.0 - 2 * (np.bitwise_count(runs & np.array(codes)[:, None]) % 2)


def _quartic(axes: int, turns: int) -> tuple[Array, Array]:
    """Stroud's rule, which is exact up to the fourth moments, in so many orientations.

    Louis's Hessian is a small difference of such moments where a posterior is all but normal.
    """
    corners, ends = _corners(axes), np.hstack([np.eye(axes), -np.eye(axes)])
    nodes = np.hstack([corners / np.sqrt(axes - 2), ends / np.sqrt(2)]) * np.sqrt(axes + 2)
    weights = np.r_[[(axes - 2) ** 2 / corners.shape[1]] * corners.shape[1], [4] * 2 * axes]
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(turns, axes, axes)))[0]
    return np.hstack([*frames @ nodes]), np.tile(weights / weights.sum() / turns, turns)


@cache
def rule(axes: int, grade: Grade, nearly_normal: bool = False) -> tuple[Array, Array]:
    """The nodes (axes, count), and their weights."""
    if nearly_normal and axes > 2:
        return _quartic(axes, _TURNS[grade])
    if axes not in _RULES:
        return scattered(axes, _SCATTERED[grade])
    if isinstance(size := _RULES[axes][grade], tuple):
        return _stretched(axes, *size)
    points, weights = roots_hermitenorm(size)
    return _grid(points, axes), _grid(weights / weights.sum(), axes).prod(0)
