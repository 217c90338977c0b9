"""A smooth clock u(t) that runs fast where visits are dense, and slowly where they are thin."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import ndtr

from geofpca.core import Array
from geofpca.core.cached import cached_property

# The share of the clock that follows plain time, so that a thin stretch can still have a trend.
_PLAIN_SHARE = 0.2
# No one time counts for more than this share of the visits. A baseline that everyone has would
# otherwise let curves jump straight after it.
_MOST_AT_ONE_TIME = 0.05
# The visits' distribution is a mixture of this many normals, at evenly spaced quantiles. Each one's
# standard deviation spans this share of the visits, which irons out the chance gaps between them.
_KERNELS, _KERNEL_SHARE = 40, 0.1


@dataclass(frozen=True, eq=False)
class Warp:
    """From 0 at the first visit to 1 at the last, and level beyond them."""

    nodes: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, times: Array, first: float, last: float) -> "Warp":
        """For visits like `times`, which run from `first` to `last`."""
        distinct, counts = np.unique(np.append(times, [first, last]), return_counts=True)
        weights = np.minimum(counts, max(_MOST_AT_ONE_TIME * len(times), 1))
        ranks = np.cumsum(weights) - weights / 2
        ranks = (ranks - ranks[0]) / (ranks[-1] - ranks[0])
        shares = (np.arange(_KERNELS) + 0.5) / _KERNELS
        low, high = (np.clip(shares + s * _KERNEL_SHARE, shares[0], shares[-1]) for s in (-1, 1))
        centres, below, above = np.interp([shares, low, high], ranks, distinct)
        widths = np.tile(np.maximum(above - below, 1e-12) * _KERNEL_SHARE / (high - low), 3)
        # Reflected at both ends, so that evenly spread visits give an even clock.
        means = np.concatenate([centres, 2 * first - centres, 2 * last - centres])

        nodes = np.union1d(centres, [first, last])
        while True:
            z = (nodes[:, None] - means) / widths
            mass, density = ndtr(z).sum(1), (np.exp(-z * z / 2) / widths).sum(1)
            # Halve each piece across which the density changes much, so that a cubic can follow it.
            floor = density + _KERNELS / (last - first) / 10
            coarse = np.abs(np.diff(np.log(floor))) > 0.2
            finer = np.union1d(nodes, ((nodes[:-1] + nodes[1:]) / 2)[coarse])
            if len(finer) == len(nodes):
                break
            nodes = finer
        scale, plain = (1 - _PLAIN_SHARE) / (mass[-1] - mass[0]), _PLAIN_SHARE / (last - first)
        values = scale * (mass - mass[0]) + plain * (nodes - first)
        return cls(nodes, values, scale * density / np.sqrt(2 * np.pi) + plain)

    @cached_property
    def _spline(self) -> CubicHermiteSpline:
        return CubicHermiteSpline(self.nodes, self.values, self.slopes)

    def __call__(self, time: Array) -> Array:
        return self._spline(np.clip(time, self.nodes[0], self.nodes[-1])).clip(0, 1)

    def slope(self, time: Array) -> Array:
        inside = np.clip(time, self.nodes[0], self.nodes[-1])
        return np.where(np.abs(inside - time) < 1e-12, self._spline(inside, 1), 0)

    def inverse(self, clock: Array) -> Array:
        time = np.interp(clock, self.values, self.nodes)
        for _ in range(4):
            time = time - (self._spline(time) - clock) / self._spline(time, 1)
        return np.clip(time, self.nodes[0], self.nodes[-1])

    @property
    def unevenness(self) -> float:
        """How far the clock strays from plain time."""
        return float(np.abs(self.values - self.nodes).max())
