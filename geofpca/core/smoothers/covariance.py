"""The covariance smoother of Yao, Müller and Wang, on binned products of residuals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.likelihood.objective import Objective
from geofpca.core.parts import Local
from geofpca.core.visits import Visits

from .mean import bandwidth_ladder, bin_weights, by_subject, folds, kernel, local_linear_mean, trust

# With this many visits, a bandwidth may be narrow enough to need a finer grid.
_FINE_FROM = 20_000


@dataclass(frozen=True)
class Surface:
    covariance: Array  # on an even grid over [0, 1]²
    noise: float  # may be negative
    bandwidth: float

    def components(self, basis: Basis) -> Array:
        """L for the positive part of the surface's projection onto `basis`, largest first."""
        projection = basis.projection(len(self.covariance))
        values, vectors = np.linalg.eigh(projection @ self.covariance @ projection.T)
        positive = values > 1e-10
        return (vectors[:, positive] * np.sqrt(values[positive]))[:, ::-1]

    def point(self, objective: Objective, rank: int, beta: Array | None = None) -> Point:
        """The leading components. A noise that is not positive gives way to the likeliest one."""
        L = self.components(objective.cohort.basis)[:, :rank]
        noise = self.noise
        if noise <= 0:
            best = minimize_scalar(
                lambda tau: objective.value(
                    Point.from_loadings(L, np.exp(tau), beta, objective.noise.start)
                ),
                bounds=(MIN_TAU, 2),
                options={"xatol": 1e-8},
            )
            noise = np.exp(best.x)
        return Point.from_loadings(L, noise, beta, objective.noise.start).within(
            objective.noise.limits(objective.noise.start)
        )


def _bin_pairs(visits: Visits, size: int) -> Array:
    """The counts and the sums of products over pairs of distinct visits, (2, folds, size, size)."""
    (fold, count), weights = folds(visits), bin_weights(visits.time, size)
    sums = np.empty((2, count, size, size))
    root = np.sqrt(visits.weighed(np.ones_like(visits.value)))
    for total, factor in zip(sums, (root, root * visits.value), strict=True):
        rows = (weights * factor[:, None]).tocsr()
        subjects, owners = by_subject(visits) @ rows, fold[visits.owner]
        for k in range(len(total)):
            everything, same = subjects[fold == k], rows[owners == k]
            total[k] = (everything.T @ everything - same.T @ same).toarray()
    return sums


def _intercept(moments: list[list[Array]], targets: list[Array]) -> tuple[Array, Array]:
    """The intercept of a local regression on (1, x, z), and how much information it has."""
    (count, x, z), (_, xx, xz), (_, _, zz) = moments
    count = np.maximum(count, 0) + 1e-30
    x, z = x / count, z / count
    xx, zz = (np.maximum(square / count - mean**2, 0) + 1e-9 for square, mean in ((xx, x), (zz, z)))
    limit = (1 - 1e-9) * np.sqrt(xx * zz)
    xz = np.clip(xz / count - x * z, -limit, limit)
    on_x, on_z = np.array([zz * x - xz * z, xx * z - xz * x]) / (xx * zz - xz**2)
    reach = 1 + on_x * x + on_z * z
    return (reach * targets[0] - on_x * targets[1] - on_z * targets[2]) / count, count / reach


def _local_plane(counts: Array, products: Array, bandwidth: float) -> tuple[Array, Array]:
    grid = np.linspace(0, 1, counts.shape[-1])
    K = [kernel(len(grid), bandwidth) * (grid - grid[:, None]) ** power for power in range(3)]
    left = [k @ counts for k in K]
    count, x, xx = (side @ K[0].T for side in left)
    xz, weighted = left[1] @ K[1].T, products @ K[0].T
    xy = K[1] @ weighted
    return _intercept(
        [[count, x, x.mT], [x, xx, xz], [x.mT, xz, xx.mT]], [K[0] @ weighted, xy, xy.mT]
    )


def _ridge(counts: Array, products: Array, bandwidth: float) -> tuple[Array, Array]:
    """The surface's diagonal, by a fit that is linear along it and quadratic across it."""
    grid = np.linspace(0, 1, len(counts))
    lag = grid - grid[:, None]
    K = kernel(len(grid), bandwidth)
    weights = K[:, :, None] * K[:, None]
    terms = [np.ones(1), lag[:, :, None] + lag[:, None], lag**2 / bandwidth]
    moments = [[(weights * counts * a * b).sum((1, 2)) for b in terms] for a in terms]
    return _intercept(moments, [(weights * products * a).sum((1, 2)) for a in terms])


def smooth_covariance(visits: Visits) -> Surface:
    """Smooth the products of centred values, choosing the bandwidth by CV over subjects."""
    size = 51 if len(visits.time) < _FINE_FROM else 101
    held_out = _bin_pairs(visits, size)
    everyone = held_out.sum(1, keepdims=True)
    counts, products = np.concatenate([everyone - held_out, everyone], axis=1)

    estimate = np.zeros_like(counts)
    best = np.inf, estimate[-1], 0.0
    for bandwidth in bandwidth_ladder(size):
        local, information = _local_plane(counts, products, bandwidth)
        estimate = estimate + trust(information) * (local - estimate)
        error = (estimate[:-1] * (held_out[0] * estimate[:-1] - 2 * held_out[1])).sum()
        if error < best[0] - 1e-9 * len(visits.time):
            best = error, (estimate[-1] + estimate[-1].T) / 2, float(bandwidth)
    _, covariance, bandwidth = best

    ridge, information = _ridge(counts[-1], products[-1], bandwidth)
    diagonal = covariance.diagonal() + trust(information) * (ridge - covariance.diagonal())
    variance = local_linear_mean(Local((replace(visits, value=visits.value**2),))).curve
    grid = np.linspace(0, 1, size)
    excess = np.interp(grid, np.linspace(0, 1, len(variance)), variance) - diagonal
    # The middle half of the domain, away from the bias at its ends.
    return Surface(covariance, float(excess[np.abs(grid - 0.5) <= 0.25].mean()), bandwidth)
