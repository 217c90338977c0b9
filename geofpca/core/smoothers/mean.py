"""The local linear mean, with its bandwidth chosen by cross-validation over subjects."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from geofpca.core import Array, Indices
from geofpca.core.parts import Parts
from geofpca.core.visits import Visits

# Up to this many subjects, ten folds would be too uneven, so each subject is a fold.
_FEW_SUBJECTS = 30
# In observations' worth of information: with the first a local line merely interpolates, and with
# the second it stands alone.
_NO_TRUST, _FULL_TRUST = 1, 4
# The ratio of successive bandwidths. CV cannot tell closer ones apart.
_RUNG = 0.7


def fingerprints(visits: Visits) -> Array:
    """A number for each subject, set by its data alone and not by labels or the order of rows."""
    return np.add.reduceat(np.cos(37 * visits.time + 11 * visits.value**2), visits.offsets[:-1])


def _few(parts: Parts[Visits], subjects: int) -> Array | None:
    return (
        np.unique(np.concatenate(parts.gather(fingerprints))) if subjects <= _FEW_SUBJECTS else None
    )


def folds(visits: Visits, few: Array | None = None) -> tuple[Indices, int]:
    """Each subject's fold, and their number: ten, or one for each of a `few` fingerprints."""
    if few is not None:
        return np.searchsorted(few, fingerprints(visits)), len(few)
    return np.floor(100 * fingerprints(visits)).astype(np.intp) % 10, 10


def _linear_bins(time: Array, size: int) -> tuple[Indices, Array]:
    """For a grid of `size` points on [0, 1]: the point left of each time, and the next's share."""
    position = time * (size - 1)
    left = np.minimum(position.astype(np.intp), size - 2)
    return left, position - left


def bin_weights(time: Array, size: int) -> csr_array:
    """How each time is shared between its two grid points, shape (len(time), size)."""
    left, share = _linear_bins(time, size)
    entries = np.column_stack([1 - share, share]).ravel(), (left[:, None] + [0, 1]).ravel()
    return csr_array((*entries, 2 * np.arange(len(time) + 1)), (len(time), size))


def by_subject(visits: Visits) -> csr_array:
    """The matrix that sums each subject's rows."""
    return csr_array((np.ones(len(visits.time)), np.arange(len(visits.time)), visits.offsets))


def binned(visits: Visits, group: Indices, groups: int, size: int) -> Array:
    """Σ1, Σt, Σt², Σy and Σty around each grid point, shape (5, groups, size)."""
    left, share = _linear_bins(visits.time, size)
    cell, t, y = np.repeat(group, visits.counts) * size + left, visits.time, visits.value
    sums = np.empty((5, groups * size))
    for total, term in zip(
        sums, map(visits.weighed, (np.ones_like(t), t, t * t, y, t * y)), strict=True
    ):
        total[:] = np.bincount(cell, term * (1 - share), len(total))
        total[1:] += np.bincount(cell, term * share, len(total))[:-1]
    return sums.reshape(5, groups, size)


def trust(information: Array) -> Array:
    """How far a local fit stands alone, given the observations' worth of information it has.

    The rest comes from the next wider bandwidth, which bridges gaps and steadies thin tails.
    """
    ramp = np.clip((information - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST), 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def bandwidth_ladder(size: int) -> Array:
    """From twice the domain down to about one step of the grid."""
    return 2 * _RUNG ** np.arange(int(np.log(2 * (size - 1)) / -np.log(_RUNG)) + 1)


def kernel(size: int, bandwidth: float) -> Array:
    """Gaussian weights between the points of the grid, with a peak of one."""
    lags = np.arange(1 - size, size) / ((size - 1) * bandwidth)
    # Weights that are all but zero would only slow the products down as subnormal numbers.
    weights = np.exp(-0.5 * np.minimum(lags**2, 200))
    return np.lib.stride_tricks.sliding_window_view(weights, size)[::-1].copy()


@cache
def _kernels(size: int) -> Array:
    return np.array([kernel(size, bandwidth) for bandwidth in bandwidth_ladder(size)])


def _estimates(design: Array, values: Array, count: int) -> Array:
    """The curves for the `count` widest bandwidths, from binned (Σ1, Σt, Σt²) and (Σy, Σty)."""
    grid, K = np.linspace(0, 1, design.shape[-1]), _kernels(design.shape[-1])[:count]
    (weight, first, second), (y, ty) = design[:, None] @ K, values[:, None] @ K
    weight += 1e-30
    centre = first / weight
    lever = (grid - centre) / (np.maximum(second / weight - centre**2, 0) + 1e-10)
    curves = (y + lever * (ty - centre * y)) / weight
    doubts = 1 - trust(weight / (1 + lever * (grid - centre)))
    wider = values[0].sum(-1, keepdims=True) / (design[0].sum(-1, keepdims=True) + 1e-30)
    for curve, doubt in zip(curves, doubts, strict=True):
        curve += doubt * (wider - curve)
        wider = curve
    return curves


@dataclass(frozen=True)
class LocalMean:
    curve: Array  # on an even grid over [0, 1]
    bandwidth: float


def grid_size(observations: int) -> int:
    return 101 if observations < 5000 else 201 if observations < 100_000 else 401


def _cross_validate(held_out: Array, observations: int) -> LocalMean:
    """The smoother with the least error on left-out folds, from the binned sums of each fold."""
    everyone = held_out.sum(1, keepdims=True)
    sums = np.concatenate([everyone - held_out, everyone], axis=1)
    bandwidths = bandwidth_ladder(sums.shape[-1])
    curves = _estimates(np.maximum(sums[:3], 0), sums[3:], len(bandwidths))
    errors = (curves[:, :-1] * (held_out[0] * curves[:, :-1] - 2 * held_out[3])).sum((1, 2))
    # Near-ties go to the wider bandwidth, so that rounding does not decide.
    best = int(np.argmax(errors <= errors.min() + 1e-9 * observations))
    return LocalMean(curves[best, -1], float(bandwidths[best]))


def _rungs(bandwidth: float, size: int) -> int:
    return int((bandwidth_ladder(size) > 0.99 * bandwidth).sum())


def smooth_at(sums: Array, bandwidth: float) -> Array:
    """The curve for a given bandwidth, from the pooled sums (5, 1, size)."""
    return _estimates(sums[:3], sums[3:], _rungs(bandwidth, sums.shape[-1]))[-1, 0]


def responses(sums: Array, bandwidth: float) -> Array:
    """How that curve responds to each binned Σy and Σty, shape (2, size, size)."""
    size = sums.shape[-1]
    units = np.eye(2 * size).reshape(2 * size, 2, size).transpose(1, 0, 2).copy()
    return _estimates(sums[:3], units, _rungs(bandwidth, size))[-1].reshape(2, size, size)


def local_linear_mean(parts: Parts[Visits]) -> LocalMean:
    """Smooth the pooled observations. Kernel weights are interpolated from a grid."""
    subjects, observations = parts.sum(lambda visits: (len(visits), len(visits.time)))
    few, size = _few(parts, subjects), grid_size(observations)
    (sums,) = parts.sum(lambda visits: (binned(visits, *folds(visits, few), size),))
    return _cross_validate(sums, observations)
