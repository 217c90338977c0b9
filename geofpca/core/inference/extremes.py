"""The features of curves that are known on a grid: their area, change and extremes."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.interpolate import CubicSpline

from geofpca.core import Array

LINEAR = "average", "area", "change"
EXTREMES = "peak", "trough", "steepest_rise", "steepest_fall"
FEATURES = (*LINEAR, *(name + suffix for name in EXTREMES for suffix in ("", "_time")))
LEVELS = [FEATURES.index(name) for name in EXTREMES[:2]]
SLOPES = [FEATURES.index(name) for name in EXTREMES[2:]]
TIMES = [k for k, name in enumerate(FEATURES) if name.endswith("_time")]


class Grid:
    """Rising times from 0 to 1, close enough for a parabola to follow any three.

    Curves have time on their first axis, along which NumPy compares many of them at once.
    """

    def __init__(self, times: Array) -> None:
        self.times, self._weights = times, CubicSpline(times, np.eye(len(times))).integrate(0, 1)

    def _summit(self, curves: Array, sign: int) -> tuple[Array, Array]:
        """The value and time of each curve's extreme, by a parabola around its place here."""
        count, size, times = len(curves), curves[0].size, self.times.astype(curves.dtype)
        flat = curves.reshape(count, size)
        best = flat == (flat.max(0) if sign > 0 else flat.min(0))
        rows = np.arange(count, dtype=np.min_scalar_type(count))[:, None]
        middle = (best * rows).max(0).clip(1, count - 2).astype(np.intp)
        places = middle * size + np.arange(-size, 0)
        y0, y1, y2 = (flat[k:].take(places) for k in range(3))
        t0, t1, t2 = (times.take(middle + k) for k in (-1, 0, 1))
        back, ahead = t0 - t1, t2 - t1
        before = (y0 - y1) / back
        bend = ((y2 - y1) / ahead - before) / (ahead - back)
        slope = before - bend * back
        # One that bends the other way runs uphill to an end, and a level one to the later end.
        tiny = np.finfo(slope.dtype).tiny
        curved = np.maximum(-2 * sign * bend, np.abs(slope) + tiny)
        step = np.minimum(np.maximum((sign * slope + tiny) / curved, back), ahead)
        value = y1 + step * (slope + bend * step)
        return value.reshape(curves.shape[1:]), (t1 + step).reshape(curves.shape[1:])

    def features(
        self, curves: Array, slopes: Array, response: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Of a rising `response` to the curves, which has these slopes, along the first axis."""
        values = response(curves)
        area = np.tensordot(self._weights.astype(curves.dtype), values, 1)
        summits = (self._summit(own, sign) for own in (curves, slopes) for sign in (1, -1))
        found = np.array([area, area, values[-1] - values[0], *chain(*summits)])
        # A parabola through the response itself could pass its bounds, as below zero.
        found[LEVELS] = response(found[LEVELS])
        return found

    def pinned(self, slopes: Array, times: Array) -> Array:
        """The slopes (time, subject, draw) at some `times` (k, subject), as (k, subject, draw)."""
        places = np.interp(times, self.times, np.arange(len(self.times)))
        below, subjects = places.astype(int).clip(max=len(self.times) - 2), range(slopes.shape[1])
        before, after = slopes[below, subjects], slopes[below + 1, subjects]
        return before + (places - below).astype(slopes.dtype)[..., None] * (after - before)


def at_edge(features: Array) -> Array:
    """The share of each feature's draws that are extremes at either end. A linear one has NaN."""
    times = features[TIMES]
    shares = ((times <= 0) | (times >= 1)).mean(-1).repeat(2, 0)
    return np.concatenate([np.nan * features[: len(LINEAR), ..., 0], shares])
