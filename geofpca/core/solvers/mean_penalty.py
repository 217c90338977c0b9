"""How smooth a mean estimated in the likelihood should be, by restricted maximum likelihood."""

import numpy as np
from scipy.linalg import eigh

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective

# A fixed ladder lets the alternation with Newton's method end exactly, and soon.
LADDER = 10 ** np.arange(-9, 3.1, 0.5)
# 10⁻³, which is mid-way, and about right for a mean with one or two bends.
FIRST_GUESS = float(LADDER[12])
# With less information than this on any bend, the data cannot tell a curve from a line.
_NO_INFORMATION = 1e-6
# Criteria this close are a tie, which goes to the smoother curve, so rounding does not decide.
_TIE = 1e-6
# Under heavy tails a bend that rests on a few stray visits may have no curvature, or a negative
# one, which would pass for a signal that needs no smoothing. On average it has over 0.7 of the
# curvature under normal noise.
_LEAST_SHARE = 0.7


def _convex(curvature: Array, plain: Array) -> Array:
    """With at least its share of the `plain` curvature in every direction."""
    # With next to no noise, rounding can leave even that a negative eigenvalue.
    least = 1e-10 * np.abs(plain.diagonal()).max() - 2 * min(np.linalg.eigvalsh(plain)[0], 0)
    plain = plain + least * np.eye(len(plain))
    shares, axes = eigh(curvature, plain)
    return curvature + plain @ (axes * np.maximum(_LEAST_SHARE - shares, 0)) @ axes.T @ plain


def _restricted(information: Array, signal: Array) -> Array:
    """−2 log of the restricted likelihood for each weight, less that of a straight line."""
    total = np.maximum(information, 0) + LADDER[:, None]
    return (np.log(total / LADDER[:, None]) - signal**2 / total).sum(1)


def best_mean(objective: Objective, point: Point) -> Array:
    """β for one outcome's mean at its likeliest smoothness, with the covariance held."""
    F, normal, target = objective.sum(
        point, lambda t: (t.grams.total(t.value), t.pooled_A(t.mean), t.grams.total(t.a[t.mean]))
    )
    F, target = F + point.beta @ (2 * target + normal @ point.beta), target + normal @ point.beta
    normal = normal + 1e-12 * normal.diagonal().max() * np.eye(len(normal))
    ((_, basis),) = objective.cohort.design.curves
    curved = np.isin(np.arange(len(target)), np.arange(2, basis.size))
    # What is left once the line and any effects have been fitted.
    whole = np.block([[normal, target[:, None]], [target, F]])
    rest, free = np.append(curved, True), np.append(~curved, False)
    across = whole[np.ix_(free, rest)]
    left = whole[np.ix_(rest, rest)] - across.T @ np.linalg.solve(whole[free][:, free], across)
    if basis.size > 2:
        information, axes = eigh(left[:-1, :-1], basis.roughness[2:, 2:])
        weight = LADDER[_restricted(information, left[-1, :-1] @ axes).argmin()]
        normal[: basis.size, : basis.size] += weight * basis.roughness
    return np.linalg.solve(normal, target)


def tune(objective: Objective, point: Point) -> tuple[float, ...]:
    """The best weight for each of the mean's curves, given the covariance and the other weights."""
    curves, penalty = objective.cohort.design.curves, objective.mean_penalty
    if penalty is None or all(basis.size < 3 for _, basis in curves):
        return objective.smoothing
    (_, gradient, hessian), beta = objective.derivatives(point), point.flat.beta
    # As a function of β alone the objective is βᵀ(normal)β − 2βᵀ(target) and a constant.
    normal = hessian[beta, beta] / 2
    if objective.noise.heavy:
        plain = objective.with_noise(heavy=False)
        normal = _convex(normal, plain.sum(point, lambda own: (own.pooled_A(own.mean),))[0])
    target = normal @ point.beta - gradient[beta] / 2
    normal += penalty
    normal += 1e-10 * np.diag(normal.diagonal())
    weights, inverse = list(objective.smoothing), None
    for j, (start, basis) in enumerate(curves):
        if basis.size < 3:
            continue
        R, weight, curved = (
            objective.cohort.design.stiffness(j)[2:, 2:],
            weights[j],
            slice(start + 2, start + basis.size),
        )
        if inverse is None:
            inverse = np.linalg.pinv(normal, 1e-15, hermitian=True)
        precision = np.linalg.pinv(inverse[curved, curved], 1e-15, hermitian=True)
        information, axes = eigh(precision - weight * R, R)
        signal = axes.T @ precision @ inverse[curved] @ target
        criterion = _restricted(information, signal)
        # A mild prior against a straight line, whose bands would deny any chance of curvature.
        if information.max() > _NO_INFORMATION:
            criterion += np.log(LADDER) / 2
        weights[j] = float(LADDER[criterion <= criterion.min() + _TIE][-1])
        if weights[j] != weight:
            normal[curved, curved] += (weights[j] - weight) * R
            inverse = None
    return tuple(weights)
