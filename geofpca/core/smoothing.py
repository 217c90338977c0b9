"""The local linear mean, with its bandwidth chosen by cross-validation over subjects."""

from dataclasses import dataclass

import numpy as np

from . import Array, Indices
from .cohort import Curves


def folds(curves: Curves, count: int) -> Indices:
    """A fold for each subject, set by its data alone so that labels and row order do not matter."""
    key = np.add.reduceat(np.cos(37 * curves.time + 11 * curves.value**2), curves.offsets[:-1])
    return np.argsort(np.argsort(key)) % count


def linear_bins(time: Array, size: int) -> tuple[Indices, Array]:
    """For a grid of `size` points on [0, 1]: the point left of each time, and the next's share."""
    position = time * (size - 1)
    left = np.minimum(position.astype(np.intp), size - 2)
    return left, position - left


def _bin(curves: Curves, group: Indices, size: int) -> Array:
    """Σ1, Σt, Σt², Σy and Σty around each grid point, shape (5, groups, size)."""
    left, share = linear_bins(curves.time, size)
    cell = np.repeat(group, curves.visits) * size + left
    t, y, cells = curves.time, curves.value, (group.max() + 1) * size
    sums = np.empty((5, cells))
    for total, term in zip(sums, (np.ones_like(t), t, t * t, y, t * y), strict=True):
        total[:] = np.bincount(cell, term * (1 - share), cells)
        total[1:] += np.bincount(cell, term * share, cells)[:-1]
    return sums.reshape(5, -1, size)


def trust(information: Array) -> Array:
    """How far a local fit stands alone, given the observations' worth of information it has.

    The rest comes from the next wider bandwidth, which bridges gaps and steadies thin tails.
    """
    ramp = np.clip((information - 1) / 3, 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def kernel(size: int, bandwidth: float) -> Array:
    """Gaussian weights between the points of the grid, with a peak of one."""
    lags = np.arange(1 - size, size) / ((size - 1) * bandwidth)
    # Weights that are all but zero would only slow the products down as subnormal numbers.
    weights = np.exp(-0.5 * np.minimum(lags**2, 200))
    return np.lib.stride_tricks.sliding_window_view(weights, size)[::-1].copy()


def _line_weights(smoothed: Array, grid: Array) -> tuple[Array, Array, Array]:
    """Weights on the smoothed Σy and Σty that give the local line's height, and its trust."""
    count, first, second = smoothed[:3]
    count = count + 1e-30
    centre = first / count
    spread = np.maximum(second / count - centre**2, 0) + 1e-10
    lever = (grid - centre) / spread
    return (1 - lever * centre) / count, lever / count, trust(count / (1 + lever * (grid - centre)))


@dataclass(frozen=True)
class LocalMean:
    curve: Array  # on an even grid over [0, 1]
    bandwidths: Array  # from the widest down to the chosen one

    @property
    def bandwidth(self) -> float:
        return float(self.bandwidths[-1])


def local_linear_mean(curves: Curves) -> LocalMean:
    """Smooth the pooled observations. Kernel weights are interpolated from a grid."""
    size = 101 if len(curves.time) < 5000 else 201 if len(curves.time) < 100_000 else 401
    grid = np.linspace(0, 1, size)
    held_out = _bin(curves, folds(curves, len(curves) if len(curves) <= 30 else 10), size)
    everyone = held_out.sum(1, keepdims=True)
    training = np.concatenate(
        [np.maximum(everyone[:3] - held_out[:3], 0), everyone[3:] - held_out[3:]]
    )
    sums = np.concatenate([training, everyone], axis=1)

    bandwidths = 2 * 0.7 ** np.arange(int(np.log(2 * (size - 1)) / -np.log(0.7)) + 1)
    estimate = np.broadcast_to(
        sums[3].sum(-1, keepdims=True) / sums[0].sum(-1, keepdims=True), sums[0].shape
    )
    errors, estimates = [], []
    for bandwidth in bandwidths:
        smoothed = (sums.reshape(-1, size) @ kernel(size, bandwidth)).reshape(sums.shape)
        on_y, on_ty, weight = _line_weights(smoothed, grid)
        estimate = estimate + weight * (on_y * smoothed[3] + on_ty * smoothed[4] - estimate)
        predicted = estimate[:-1]
        errors.append((predicted * (held_out[0] * predicted - 2 * held_out[3])).sum())
        estimates.append(estimate[-1])
    # Near-ties go to the wider bandwidth, so that rounding does not decide.
    best = int(np.argmax(np.array(errors) <= min(errors) + 1e-9 * len(curves.time)))
    return LocalMean(estimates[best], bandwidths[: best + 1])
