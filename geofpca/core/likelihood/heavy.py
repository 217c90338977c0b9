"""Heavy tails: each visit's independent noise is Student's t, a normal with an unknown weight w.

The objective is the variational bound min over w of F(w) + Σ ν(w − log w), with F(w) the Gaussian
likelihood for those weights. The weights are found afresh at every point, so the objective depends
on the parameters alone, and its gradient is the Gaussian one with the weights held still.
"""

from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.special import gammaln, logsumexp

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import Visits

from .block import Block
from .correlation import Independent
from .left_out import LeftOut
from .shaped import STEP, Shaped

# Heavy enough to ignore any typo, and light enough to cost about 1% on normal noise.
FREEDOM = 4
# The weights are settled once no log weight moves by more, or after so many rounds. Those that are
# slower lie along a ridge of the bound, where they matter little.
FINE, ROUGH = (1e-4, 40), (0.02, 12)
# EM's step for a weight is lengthened towards Newton's, but stays below 2, where it still descends.
_LONGEST_STRIDE = 1.7
# Where a weight is about to tip over, its curvature vanishes. It counts as at least this.
_LEAST_CURVATURE = 0.5

_SHAPE = FREEDOM / 2
_CONSTANT = (
    (FREEDOM + 1) * (np.log1p(1 / FREEDOM) - 1)
    + 2 * (gammaln(_SHAPE) - gammaln(_SHAPE + 0.5))
    + np.log(_SHAPE)
)
# Log weights around the chosen one, spaced for the trapezoid rule to be exact to five digits.
_GRID = np.arange(-6, 4.1, 0.5)[:, None]


class Model(Protocol):
    """What is needed of a noise model."""

    def precision(
        self, gaps: Array, trends: Array, theta: Array, weights: Array
    ) -> Independent: ...

    def rows_with(self, name: str, trends: Array) -> Any: ...


def _curvature(left: LeftOut, white: Array, weights: Array) -> Array:
    """Of the bound, in each log weight."""
    share, square = white * left.d, white * left.a**2
    return share - square - share * (share - 2 * square) + FREEDOM * weights


def _settle(
    visits: Visits,
    f: Array,
    y: Array,
    trends: Array,
    point: Point,
    noise: Model,
    accuracy: tuple[float, int],
) -> Array:
    K = noise.precision(visits.gaps, trends, point.theta, np.ones(len(y)))
    # Starting from the distance to the mean keeps a gross value from dragging its neighbours.
    weights = (FREEDOM + 1) / (FREEDOM + y**2 / ((f * f).sum(0) + point.noise * K.variance))
    heavy, (settled, most_rounds) = noise.rows_with("heavy", trends).any(0), accuracy
    weights[~heavy] = 1
    rows, moving = np.arange(len(y)), np.ones(len(visits), bool)
    for _ in range(most_rounds):
        own = weights[rows]
        K = noise.precision(visits.gaps, trends, point.theta, own)
        left, white = LeftOut.of(visits, f, y, K, point.noise), point.noise * K.white
        squares = np.maximum(1 + white * (left.a**2 - left.d), 0) / own
        step = np.log((FREEDOM + 1) / (FREEDOM + squares) / own)
        stride = (FREEDOM + 1) / np.maximum(_curvature(left, white, own), 1)
        step *= np.where(np.abs(step) < 1, stride.clip(1, _LONGEST_STRIDE), 1) * heavy[rows]
        weights[rows] = own * np.exp(step * visits.spread(moving))
        # Each subject stops by itself, so that its weights do not depend on its block.
        moving &= np.maximum.reduceat(np.abs(step), visits.offsets[:-1]) > settled
        if not moving.any():
            break
        if moving.mean() < 0.5:
            kept = visits.spread(moving)
            visits, moving = visits.repeat(moving.astype(np.intp)), moving[moving]
            rows, f, y, trends = rows[kept], f[:, kept], y[kept], trends[:, kept]
    return weights


class Weighted(Shaped):
    def __init__(
        self, block: Block, point: Point, noise: Model, trends: Array, accuracy: tuple[float, int]
    ) -> None:
        (self._f, self._y), visits = block.loadings(point), block.visits
        self._heavy = noise.rows_with("heavy", trends).any(0)
        self.weights = w = _settle(visits, self._f, self._y, trends, point, noise, accuracy)
        precision = partial(noise.precision, visits.gaps, trends, weights=w)
        super().__init__(block, point, precision, trends, noise.rows_with("serial", trends))
        self.cost = visits.sum(self._heavy * (FREEDOM * (w - np.log(w)) + _CONSTANT))
        self.value = self.value + self.cost

    def _left_out(self, K: Independent) -> LeftOut:
        return LeftOut.of(self.block.visits, self._f, self._y, K, self.point.noise)

    @cached_property
    def _left(self) -> LeftOut:
        return self._left_out(self.K)

    @cached_property
    def deviance(self) -> Array:
        """The bound, with each visit's weight in turn integrated out rather than chosen."""
        left, white, w = self._left, self.point.noise * self.K.white, self.weights
        weights = w * np.exp(_GRID)
        variance = np.maximum(1 / left.d - white, 0) + white * np.exp(-_GRID)
        terms = _SHAPE * (np.log(_SHAPE * weights) - weights) - gammaln(_SHAPE)
        terms -= (np.log(variance) + left.error**2 / variance) / 2
        integral = logsumexp(terms, axis=0) + np.log(_GRID[1, 0] - _GRID[0, 0])
        chosen = left.a**2 / left.d - np.log(left.d) + FREEDOM * (w - np.log(w)) + _CONSTANT
        return self.value - self.block.visits.sum(self._heavy * (2 * integral + chosen))

    @cached_property
    def yielding(self) -> Array:
        """Rows (parameters, visits) whose squares are the curvature lost as the weights move.

        Each weight answers the parameters by itself. Their pull on each other is a few percent.
        """
        point, visits, M, (a, d) = self.point, self.block.visits, self._M, self._left
        white, u = point.noise * self.K.white, visits.spread(self.u)
        # P⁻¹Z and P⁻¹f
        explained = visits.times(self.W.swapaxes(0, 1), self.K(self._f))
        t = self.block.widened(self._KZ)[:-1] - explained
        t /= point.noise
        scale = 1 if self._scale is None else visits.spread(self._scale)
        h = point.L.T @ t[:M] * scale
        by_L = ((a * u - h) * scale)[:, None] * t[:M] + (a * h * scale)[:, None] * visits.spread(
            self.a[:M]
        )
        by_zeta = h * (2 * a * u - h)
        parts = [2 * by_L.reshape(-1, len(a)), [a * a - by_zeta.sum(0)], 2 * a * t[self.mean]]
        if self._scale is not None:
            covariates = visits.spread(self.grams.covariates)
            parts.append((by_zeta[:, None] * covariates).reshape(-1, len(a)))
        for step in STEP * np.eye(point.theta.size):
            left = self._left_out(K := self._precision(point.theta + step))
            parts.append([(K.white / self.K.white * (left.d - left.a**2) - d + a * a) / STEP])
        return np.concatenate(parts) * (self._heavy * white / np.sqrt(self.curvature))

    @cached_property
    def curvature(self) -> Array:
        """In each log weight."""
        white = self.point.noise * self.K.white
        return np.maximum(_curvature(self._left, white, self.weights), _LEAST_CURVATURE)

    def hessian(self) -> Array:
        return super().hessian() - self.block.visits.weighed(self.yielding) @ self.yielding.T

    def lost(self, directions: Array) -> Array:
        """Of each subject's curvature, as its weights yield."""
        visits, rows = self.block.visits, self.yielding
        return visits.sum(np.einsum("ij,ij->j", rows, visits.spread(directions[: len(rows)])) ** 2)

    def curvatures(self, directions: Array) -> Array:
        return super().curvatures(directions) - self.lost(directions)
