"""One covariance of several outcomes, from each one's own and a correlation between them.

Outcome j's curve is Cⱼ^½ applied to white noise, and the outcomes' white noises have the
correlations R. So each outcome keeps its own covariance, whatever R is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective

from .process import at_covariance, minimum, with_slope

# R = TTᵀ, for a triangle with a unit diagonal whose rows are then scaled to unit length. Its other
# entries have a normal prior of this sd, which keeps R from being singular.
_SD = 2.0
_MOST_EVALUATIONS = 30


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _spread(basis: Basis, R: Array) -> Array:
    return R.repeat(basis.sizes, 0).repeat(basis.sizes, 1)


def coupled(basis: Basis, each: Sequence[Array], R: Array) -> Array:
    """Of the stacked `basis`, from the covariance of `each` outcome in its own part."""
    pairs = [(_root(C), part) for C, (_, part) in zip(each, basis.blocks, strict=True)]
    whole = np.block([[D @ own.overlap(other) @ E for E, other in pairs] for D, own in pairs])
    return whole * _spread(basis, R)


def _with_mean(objective: Objective, point: Point) -> Point:
    """By generalised least squares."""
    if not point.beta.size:
        return point
    normal, slope = objective.sum(point, lambda t: (t.pooled_A(t.mean), t.grams.total(t.a[t.mean])))
    penalty = 0 if objective.mean_penalty is None else objective.mean_penalty
    return replace(point, beta=np.linalg.lstsq(normal + penalty, slope + normal @ point.beta)[0])


def correlations(objective: Objective, each: Sequence[Array], point: Point) -> tuple[Array, Array]:
    """The likeliest R beside the point's noise, and the β that it was fitted around."""
    basis, n, count = objective.cohort.basis, len(objective.cohort), len(each)
    whole, below = coupled(basis, each, np.ones((count, count))), np.tril_indices(count, -1)
    point = _with_mean(objective, at_covariance(point, whole * _spread(basis, np.eye(count))))
    marks = np.eye(count).repeat(basis.sizes, 0)

    def rows(x: Array) -> Array:
        T = np.eye(count)
        T[below] = x
        return T / np.linalg.norm(T, axis=1, keepdims=True)

    def criterion(x: Array) -> tuple[float, Array]:
        T = rows(x)
        F, in_C = objective.sum(at_covariance(point, whole * _spread(basis, T @ T.T)), with_slope)
        in_T = 2 * marks.T @ (in_C * whole) @ marks @ T
        in_x = (in_T - T * (in_T * T).sum(1, keepdims=True)) * T.diagonal()[:, None]
        return F + x @ x / _SD**2, in_x[below] + 2 * x / _SD**2

    T = rows(minimum(criterion, 0.0 * below[0], n, _MOST_EVALUATIONS)[1])
    return T @ T.T, point.beta
