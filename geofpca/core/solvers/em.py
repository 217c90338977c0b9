"""The EM algorithm for the reduced-rank model (James, Hastie and Sugar)."""

import numpy as np
from scipy.linalg.lapack import dposv

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.gaussian import Likelihood, kronecker_sum
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Ridge, Shrinkage

from .newton import LINEAR_TOLERANCE, Solution, Step, Steps, Stop

# Over-relaxation: below 2 it still converges, and near it is fastest when EM is slow.
_STRIDE = 1.6
# Once a step lowers F by less than this for each subject, Newton's steps are the better buy.
_WORTHWHILE = 0.05


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve normal equations, leaving at zero what the design does not determine."""
    if not len(vector):
        return vector
    ridge = 1e-13 * matrix.diagonal().max() * np.eye(len(vector))
    _, solution, failed = dposv(matrix + ridge, vector, lower=True)
    return np.linalg.lstsq(matrix, vector)[0] if failed else solution


def em_step(objective: Objective, point: Point, stride: float = 1.0) -> tuple[Point, float]:
    """The next point, and F at the given one.

    The M step regresses the values on all the columns of L, and on the mean's, together. It also
    estimates the covariance of the scores and folds that into L, which speeds EM up greatly.
    A `stride` above one goes that much further, which is quicker still but may not lower F.
    θ is held still.
    """
    M, r = point.B.shape
    size, p, mean = r * M, point.beta.size, objective.cohort.design.mean_columns

    def moments(terms: Likelihood) -> tuple[float, Array, Array, Array, Array]:
        grams = terms.grams
        second = grams.weighed(terms.Sigma + np.einsum("kn,ln->kln", terms.u, terms.u))
        in_L = kronecker_sum((second, grams.square(M)))
        with_rest = grams.crossed(M, slice(mean.start, None), grams.weighed(terms.u))
        return grams.total(terms.value), second.sum(-1), in_L, with_rest, grams.pooled

    loss, second, in_L, with_rest, gram = objective.sum(point, moments)
    visits = objective.cohort.totals[1]
    with_rest = with_rest.transpose(1, 2, 0).reshape(p + 1, size)
    normal = np.empty((size + p,) * 2)
    normal[:size, :size] = in_L
    normal[size:, :size], normal[:size, size:] = with_rest[:-1], with_rest[:-1].T
    normal[size:, size:] = gram[mean, mean]
    target = np.concatenate([with_rest[-1], gram[-1, mean]])

    penalised = normal.copy()
    if objective.penalty:
        # With the eigenvalues held still, tr(BᵀRB) is quadratic in L.
        weights = np.diag(objective.penalty * point.noise * np.exp(-point.zeta))
        penalised[:size, :size] += np.kron(weights, objective.cohort.basis.roughness)
    if isinstance(objective.prior, Ridge):
        penalised[:size, :size] += point.noise / 2 * objective.prior.information(point)
    if objective.mean_penalty is not None:
        penalised[size:, size:] += point.noise * objective.mean_penalty
    solution = _solve(penalised, target)

    squares = gram[-1, -1] - 2 * solution @ target + solution @ normal @ solution
    variances, axes = np.linalg.eigh(second / objective.cohort.weights[0])
    L = solution[:size].reshape(r, M).T @ axes * np.sqrt(np.maximum(variances, 0))
    # Working values say nothing of the noise.
    noise = point.noise if objective.noise.integrated else max(squares / visits, 1e-10)
    if stride != 1:
        L = point.L + stride * (L @ axes.T - point.L)
        noise *= (noise / point.noise) ** (stride - 1)
    following = Point.from_loadings(L, noise, solution[size:], point.theta)
    return following.within(objective.noise.limits(point.theta)), float(loss)


def warm_up(objective: Objective, point: Point, steps: int = 30) -> Point:
    """EM steps, for as long as they gain enough to be cheaper than Newton's."""
    best, least = point, np.inf
    for _ in range(0 if objective.noise.integrated else steps):
        following, loss = em_step(objective, point, _STRIDE)
        if loss > least:
            return em_step(objective, best)[0]
        if least - loss < _WORTHWHILE * len(objective.cohort):
            return following
        best, least, point = point, loss, following
    return point


def shrunk_warm_up(objective: Objective, point: Point, steps: int = 10) -> Point:
    """The steps C ← (Σᵢ E[xᵢxᵢᵀ] + νC₀)/(n + ν), which lead to where the objective is convex."""
    prior, n = objective.prior, objective.cohort.weights[0]
    assert isinstance(prior, Shrinkage)

    def moments(terms: Likelihood) -> tuple[Array]:
        u, Sigma = terms.scores
        return (terms.grams.total(Sigma) + terms.grams.weighed(u) @ u.T,)

    for _ in range(steps):
        seen = point.L @ objective.sum(point, moments)[0] @ point.L.T
        C = (seen + prior.subjects * prior.target) / (n + prior.subjects)
        point = point.with_loadings(np.linalg.cholesky(C))
    return point


def em(objective: Objective, start: Point, *, max_iterations: int) -> Solution:
    """EM steps until Newton's method would find nothing more to gain."""
    point, trace = start, []
    for iteration in range(max_iterations):
        following, loss = em_step(objective, point)
        trace.append(Step(loss + objective.penalties(point), np.nan, 0.0, point.rank))
        # EM can crawl far from the optimum, so a small gain alone proves nothing.
        if iteration % 5 == 4 and trace[-2].value - trace[-1].value < LINEAR_TOLERANCE:
            at = objective.expand(point)
            if (
                point.rank
                and objective.value(smaller := point.leading(point.rank - 1))
                < at.value + LINEAR_TOLERANCE
            ):
                following = smaller
            elif (decrement := Steps(at).decrement) < max(
                LINEAR_TOLERANCE, objective.rounding(point)
            ):
                trace[-1] = trace[-1]._replace(decrement=decrement)
                return Solution(at, Stop.CONVERGED, tuple(trace))
        point = following
    at = objective.expand(point)
    trace.append(Step(at.value, Steps(at).decrement, 0.0, point.rank))
    return Solution(at, Stop.ITERATION_LIMIT, tuple(trace))
