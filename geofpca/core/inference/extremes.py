"""The features of curves that are known on a grid: their area, change and extremes."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from geofpca.core import Array, Indices

LINEAR = "average", "area", "change"
EXTREMES = "peak", "trough", "steepest_rise", "steepest_fall"
FEATURES = (*LINEAR, *(name + suffix for name in EXTREMES for suffix in ("", "_time")))
SLOPES = [FEATURES.index(name) for name in EXTREMES[2:]]
# A time at this share of the window from either end gives the slope there.
_HAIR = 1e-6


def _summit(times: Array, curves: Array, places: Indices) -> tuple[Array, Array]:
    """The value and time of each curve's extreme, by a parabola around its place on the grid."""
    middle = places.clip(1, len(times) - 2)
    flat = np.arange(0, curves.size, len(times)).reshape(places.shape) + middle
    (y0, y1, y2), t1 = (curves.take(flat + k) for k in (-1, 0, 1)), times.take(middle)
    back, ahead = t1 - times.take(middle - 1), times.take(middle + 1) - t1
    before = (y1 - y0) / back
    bend = ((y2 - y1) / ahead - before) / (back + ahead)
    slope = before + bend * back
    step = np.divide(slope, -2 * bend, np.zeros_like(slope), where=bend != 0)
    step = np.where(places == middle, step.clip(-back, ahead), times.take(places) - t1)
    return y1 + step * (slope + bend * step), t1 + step


class Grid:
    """Rising times across a window, close enough for a parabola to follow any three."""

    def __init__(self, times: Array) -> None:
        self.start, self.end = float(times[0]), float(times[-1])
        self.length, hair = self.end - self.start, _HAIR * (self.end - self.start)
        self.times = np.r_[times[0], times[0] + hair, times[1:-1], times[-1] - hair, times[-1]]

    @cached_property
    def _weights(self) -> Array:
        """Of an integral."""
        times = np.delete(self.times, [1, -2])
        weights = CubicSpline(times, np.eye(len(times))).integrate(self.start, self.end)
        return np.insert(weights, [1, -1], 0)

    def linear(self, area: Array, change: Array) -> Array:
        return np.array([area / self.length, area, change])

    def features(self, curves: Array) -> Array:
        """In the order of FEATURES along a first axis, for curves with time on their last."""
        steps = np.diff(self.times)
        slopes, between = np.diff(curves), self.times[:-1] + steps / 2
        slopes *= 1 / steps
        between[[0, -1]] = self.start, self.end
        found = [*self.linear(curves @ self._weights, curves[..., -1] - curves[..., 0])]
        for times, own in ((self.times, curves), (between, slopes)):
            found += [*_summit(times, own, own.argmax(-1)), *_summit(times, own, own.argmin(-1))]
        return np.array(found)

    def pinned(self, curves: Array, features: Array) -> Array:
        """The slopes of draws (subject, draw, time) where they are, as a rule, steepest."""
        times = np.median(features[np.add(SLOPES, 1)], -1)
        places = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        after, before = (curves[np.arange(len(curves)), :, places - k] for k in (0, 1))
        return (after - before) / np.diff(self.times)[places - 1, None]

    def at_edge(self, features: Array) -> Array:
        """For each of them, 1 where it is an extreme at either end, and NaN where it is linear."""
        times = features[len(LINEAR) + 1 :: 2]
        edge = (times <= self.times[1]) | (times >= self.times[-2])
        return np.concatenate([np.nan * features[: len(LINEAR)], edge.repeat(2, 0)])
