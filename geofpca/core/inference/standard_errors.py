"""The sampling covariance of the parameters, and what it adds to each subject's curve."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpstrf
from scipy.special import ndtr, ndtri

from geofpca.core import Array
from geofpca.core.geometry.chart import Chart
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.likelihood.prior import Shrinkage
from geofpca.core.smoothers.mean import bin_weights, by_subject
from geofpca.core.visits import Visits

# A parameter of whose variance the others leave under this share is set by them.
_NO_VARIANCE = 1e-12


def _borrowed(objective: Objective, chart: Chart) -> Array | float:
    if not isinstance(objective.prior, Shrinkage):
        return 0.0
    flat = objective.prior.borrowed(chart.point, objective.cohort.basis)
    return (columns := chart.jacobian[:, : len(flat)] @ flat) @ columns.T


def at_optimum(objective: Objective, point: Point) -> Expansion:
    """With the curvature that the errors depend on, to which a fitted prior adds less."""
    at = objective.expand(point)
    return replace(at, hessian=at.hessian - _borrowed(objective, at.chart))


def covariances(objective: Objective, at: Expansion) -> tuple[Array, Array]:
    """The covariance of `point.vector` if the model holds, and by the sandwich formula.

    A penalty counts as a prior in both, so that its bias is allowed for on average.
    """
    point, chart, n = at.point, at.chart, len(objective.cohort)

    def moments(terms: Likelihood) -> tuple[Array, Array]:
        gradients = chart.jacobian @ terms.grams.weighed(terms.gradients())
        return gradients.sum(1), gradients @ gradients.T

    total, squares = objective.sum(point, moments)
    meat = (squares - np.outer(total, total) / n) * n / (n - 1)
    frame = chart.frame.reshape(len(chart.frame), point.B.size)
    stiff = (chart.frame @ objective.cohort.basis.roughness).reshape(frame.shape)
    tangent, beta = chart.places.loadings, chart.places.beta
    meat[tangent, tangent] += 4 * objective.penalty * stiff @ frame.T
    if objective.mean_penalty is not None:
        meat[beta, beta] += 4 * objective.mean_penalty
    meat += 2 * (objective.prior_information(chart) - _borrowed(objective, chart))
    embedding = block_diag(frame.T, np.eye(chart.size - len(frame)))
    bread = embedding @ at.inverse
    # Uneven weights add to the errors, as far as they are unrelated to the data.
    weight, squares = objective.cohort.weights
    return 2 * squares / weight * bread @ embedding.T, bread @ meat @ bread.T


def smoother_covariance(residuals: Visits, responses: Array) -> Array:
    """The sum over subjects of the squared influence on a linear smoother's coefficients.

    `responses` (2, grid, coefficients) is how they respond to the binned Σy and Σty.
    """
    sums = by_subject(residuals) * residuals.weighed(residuals.value)
    bins = bin_weights(residuals.time, responses.shape[1])
    influence = (sums @ bins) @ responses[0] + ((sums * residuals.time) @ bins) @ responses[1]
    return influence.T @ influence


def root(covariance: Array) -> Array:
    """Rows whose outer products add up to `covariance`, and no more of them than its rank."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    factor, order, rank, _ = dpstrf(covariance / sd / sd[:, None], _NO_VARIANCE)
    return np.triu(factor[:rank])[:, np.argsort(order)] * sd


def coefficients(
    terms: Likelihood, errors: Array, freedom: float, last: int = 0
) -> tuple[Array, Array, Array]:
    """Each subject's coefficients of the eigenfunctions' basis and then β, and their covariance.

    So many of the `last` of θ follow β. The rows of `errors` are independent errors of
    `point.vector`, carried through to first order. The third result is how much more variable than
    the model each subject has shown itself to be.
    """
    point, counts = terms.point, terms.grams.counts
    n, L = len(counts), point.L
    u, Sigma = terms.scores
    tail = slice(point.theta.size - last, None)
    estimate = np.hstack([(L @ u).T, np.tile(np.append(point.beta, point.theta[tail]), (n, 1))])

    own = point.unpack(errors)
    loadings = own.B * np.exp(point.zeta / 2)[:, None] + L.T * own.zeta[:, :, None] / 2
    flat = np.hstack([loadings.reshape(len(errors), L.size), errors[:, point.places.shared]])
    moves = L @ (flat @ terms.score_slopes()).transpose(2, 0, 1) + np.tensordot(
        u.T, loadings.T, (1, 1)
    )
    shared = np.hstack([own.beta, own.theta[:, tail]]).T
    moves = np.concatenate([moves, np.broadcast_to(shared, (n, *shared.shape))], axis=1)
    covariance = moves @ moves.mT
    covariance[:, : len(L), : len(L)] += L @ Sigma.transpose(2, 0, 1) @ L.T
    excess = np.maximum(terms.distance - counts, 0) / (freedom + counts - 2)
    return estimate, covariance, 1 + excess


def critical_value(level: float, variance: Array, neighbours: Array | None) -> Array:
    """How many standard deviations hold a normal curve at all the times along the last axis.

    `neighbours` are the covariances of successive times. It is the lesser of two upper bounds:
    Bonferroni's, and the chance of starting outside plus the expected number of crossings.
    Without them, each time is taken alone.
    """
    if neighbours is None:
        return np.array(ndtri((1 + level) / 2))
    scale = np.sqrt(variance[..., 1:] * variance[..., :-1])
    correlation = np.divide(np.abs(neighbours), scale, np.ones_like(scale), where=scale > 0)
    length = np.arccos(np.minimum(correlation, 1)).sum(-1, keepdims=True)
    low = np.full_like(length, ndtri((1 + level) / 2))
    high = np.full_like(length, -ndtri((1 - level) / (2 * max(variance.shape[-1], 1))))
    for _ in range(40):
        middle = (low + high) / 2
        enough = 2 * ndtr(-middle) + length / np.pi * np.exp(-(middle**2) / 2) < 1 - level
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high
