"""The EM algorithm for the reduced-rank model (James, Hastie and Sugar)."""

import numpy as np
from scipy.linalg.lapack import dposv

from . import Array
from .cohort import Block
from .likelihood import Likelihood
from .objective import Objective
from .parameters import Point


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve normal equations, leaving at zero what the design does not determine."""
    if not len(vector):
        return vector
    ridge = 1e-13 * matrix.diagonal().max() * np.eye(len(vector))
    _, solution, failed = dposv(matrix + ridge, vector, lower=True)
    return np.linalg.lstsq(matrix, vector)[0] if failed else solution


def em_step(objective: Objective, point: Point) -> tuple[Point, float]:
    """The next point, and F at the given one.

    The M step regresses the values on all the columns of L, and on the mean's, together. It also
    estimates the covariance of the scores and folds that into L, which speeds EM up greatly.
    """
    M, r = point.B.shape
    size, mean = r * M, slice(M, -1)

    def moments(block: Block) -> tuple[float, Array, Array, Array]:
        terms = Likelihood(block, point)
        n = len(block)
        second = (terms.Sigma + terms.u[:, None] * terms.u).reshape(r * r, n)
        in_L = second @ block.gram[:M, :M].reshape(M * M, n).T
        with_rest = block.gram[M:, :M] @ terms.u.T
        return terms.value.sum(), second.sum(-1), in_L, with_rest

    loss, second, in_L, with_rest = objective.cohort.sum(moments)
    gram, visits = objective.cohort.totals
    with_rest = with_rest.mT.reshape(len(gram) - M, size)
    normal = np.empty((size + point.beta.size,) * 2)
    normal[:size, :size] = in_L.reshape(r, r, M, M).transpose(0, 2, 1, 3).reshape(size, size)
    normal[size:, :size], normal[:size, size:] = with_rest[:-1], with_rest[:-1].T
    normal[size:, size:] = gram[mean, mean]
    target = np.concatenate([with_rest[-1], gram[-1, mean]])

    penalised = normal.copy()
    if objective.penalty:
        # With the eigenvalues held still, tr(BᵀRB) is quadratic in L.
        weights = np.diag(objective.penalty * point.noise * np.exp(-point.zeta))
        penalised[:size, :size] += np.kron(weights, objective.cohort.basis.roughness)
    if objective.mean_penalty is not None:
        penalised[size:, size:] += point.noise * objective.mean_penalty
    solution = _solve(penalised, target)

    squares = gram[-1, -1] - 2 * solution @ target + solution @ normal @ solution
    variances, axes = np.linalg.eigh(second.reshape(r, r) / len(objective.cohort))
    L = solution[:size].reshape(r, M).T @ axes * np.sqrt(np.maximum(variances, 0))
    noise = objective.fixed_noise or squares / visits
    return Point.from_loadings(L, noise, solution[size:]), float(loss)


def warm_up(objective: Objective, point: Point, steps: int = 30) -> Point:
    """EM steps, for as long as they gain enough to be cheaper than Newton's."""
    previous = np.inf
    for _ in range(steps):
        point, loss = em_step(objective, point)
        if previous - loss < 0.05 * len(objective.cohort):
            break
        previous = loss
    return point
