"""Whether a covariate has any effect: score tests, with variances estimated under the null.

That of the mean looks only along the effect's smoothest few shapes, without their penalty, so its
size does not depend on the smoothness that was chosen. Under no effect each subject's score is as
likely to have either sign, and the statistic over n is then close to a beta variable, even with few
subjects.

That of the eigenvalues is Koenker's: it regresses the squared scores on the covariate, and pools
their variance over all the subjects. A sandwich at the estimate would not do. One extreme subject
both makes an effect and is explained by it, so the sandwich is least when the error is greatest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.special import fdtrc

from geofpca.core import Array, Indices
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.newton import newton

# A level, a slope and two bends. Each further shape would cost power against the usual effects.
_SHAPES = 4
# A shape with less than this share of its information left is one that the visits cannot show.
_UNSEEN = 1e-8
# The fit without the effect ends at this decrement, or after so many steps.
_TOLERANCE, _MOST_STEPS = 1e-4, 30


class FTest(NamedTuple):
    statistic: float
    df: float
    residual_df: float

    @property
    def p_value(self) -> float:
        return float(fdtrc(self.df, self.residual_df, self.statistic))


def _pillai(square: float, n: float, others: int, responses: int, terms: int) -> FTest:
    """From a score statistic, which is n times Pillai's trace in a regression on so many terms."""
    df, least = responses * terms, min(responses, terms)
    if not df or (residual := least * (n - 1 - others - max(responses, terms))) < 1:
        return FTest(np.nan, df, 0)
    share = min(square / (n * least), 1 - 1e-15)
    return FTest(share / (1 - share) * residual / df, df, residual)


def _shapes(design: Design, columns: tuple[int, ...], outcome: int) -> tuple[Indices, Array]:
    """The places in β of these covariates' effects on one outcome, and the shapes to test."""
    count, places, shapes = len(design.basis.blocks), [], []
    for column in columns:
        if column in design.varying:
            start, basis = design.curves[(1 + design.varying.index(column)) * count + outcome]
            places.append(start + np.arange(basis.size))
            shapes.append(eigh(basis.roughness, basis.clock_products)[1][:, :_SHAPES])
        else:
            later = len(design.constant) - design.constant.index(column)
            places.append(np.array([design.mean_size - later * count + outcome]))
            shapes.append(np.ones((1, 1)))
    return np.concatenate(places), block_diag(*shapes)


def _slopes(objective: Objective, point: Point) -> tuple[Array, Array]:
    """Of F in β: the gradient, and the Hessian that it has on average."""

    def own(terms: Likelihood) -> tuple[Array, Array]:
        return terms.gradient()[point.flat.beta], 2 * terms.pooled_A(terms.mean)

    return objective.sum(point, own)


def _solve(matrix: Array, right: Array) -> Array:
    """Leaving at zero what the visits do not determine."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    inverse = np.linalg.pinv(matrix * scale * scale[:, None], 1e-12, hermitian=True)
    return inverse * scale * scale[:, None] @ right


def _without(objective: Objective, point: Point, rest: Indices) -> tuple[Point, Array]:
    """The best β that is zero but for the `rest`, with the covariance held, and its Hessian."""
    size, penalty = len(point.beta), objective.mean_penalty
    penalty = np.zeros((size, size)) if penalty is None else 2 * penalty
    point = replace(point, beta=point.beta * np.isin(range(size), rest))
    for _ in range(_MOST_STEPS):
        gradient, hessian = _slopes(objective, point)
        gradient, step = gradient + penalty @ point.beta, np.zeros(size)
        step[rest] = -_solve((hessian + penalty)[np.ix_(rest, rest)], gradient[rest])
        if -step @ gradient < _TOLERANCE:
            break
        value, tries = objective.value(point), (step / 2**k for k in range(20))
        moved = (replace(point, beta=point.beta + own) for own in tries)
        if (better := next((own for own in moved if objective.value(own) < value), None)) is None:
            break
        point = better
    return point, hessian


def of_mean(objective: Objective, point: Point, columns: tuple[int, ...], outcome: int) -> FTest:
    """That the effects of these columns of the covariates on that outcome are all zero."""
    design, n = objective.cohort.design, len(objective.cohort)
    tested, shapes = _shapes(design, columns, outcome)
    rest = np.delete(np.arange(design.mean_size), tested)
    null, hessian = _without(objective, point, rest)

    # Each shape, less what the rest of the mean can mimic of it.
    directions = np.zeros((design.mean_size, shapes.shape[1]))
    directions[tested] = shapes
    directions /= np.sqrt(np.maximum((directions * (hessian @ directions)).sum(0), 1e-300))
    directions[rest] = -_solve(hessian[np.ix_(rest, rest)], hessian[rest] @ directions)
    information, axes = np.linalg.eigh(directions.T @ hessian @ directions)
    seen = information > _UNSEEN
    directions = directions @ axes[:, seen] / np.sqrt(information[seen])

    def moments(terms: Likelihood) -> tuple[Array, Array]:
        scores = terms.grams.weighed(directions.T @ terms.gradients()[null.flat.beta])
        return scores.sum(1), scores @ scores.T

    total, squares = objective.sum(null, moments)
    others = len(design.varying + design.constant) - len(columns)
    return _pillai(float(total @ _solve(squares, total)), n, others, 1, len(total))


def of_eigenvalues(
    objective: Objective, point: Point, columns: tuple[int, ...], without: Objective
) -> FTest:
    """That these columns scale no eigenvalue. `without` is the objective that lacks them."""
    tested = np.isin(objective.cohort.design.scaling, columns)
    start = replace(point, gamma=point.gamma[:, ~tested] if point.gamma.size else point.gamma)
    null = newton(without, start, tolerance=_TOLERANCE, max_iterations=_MOST_STEPS).point

    def of_subjects(terms: Likelihood) -> tuple[Array, ...]:
        grams, (mean, covariance) = terms.grams, terms.scores
        prior = np.exp(null.gamma @ grams.covariates) if null.gamma.size else 1
        # The share of a score's variance that the visits show is what its square should come to.
        shown = 1 - np.einsum("kkn->kn", covariance) / prior
        return mean**2 / prior - shown, shown, grams.weighed(np.ones(len(grams)))

    if not null.rank:
        return FTest(np.nan, 0, 0)
    excess, shown, weights = without.join(null, of_subjects)
    (covariates,) = objective.cohort.join(lambda block: (block.covariates,))
    own, rest = covariates[tested], np.vstack([np.ones(len(weights)), covariates[~tested]])
    # For each component, the covariate less what the eigenvalue and its other effects can mimic.
    informed = (rest * information for information in weights * shown**2)
    apart = np.array([own - _solve(a @ rest.T, a @ own.T).T @ rest for a in informed])

    total = (apart * (weights * excess)[:, None]).sum(-1).ravel()
    spread = (apart * (weights * shown)[:, None]).reshape(len(total), -1)

    def square(pooling: Array) -> float:
        sizes = np.maximum(shown**2 @ pooling, 1e-300)
        relative = excess * np.sqrt(pooling / sizes[:, None])
        variance = np.kron(relative @ relative.T, np.ones((len(own),) * 2)) * (spread @ spread.T)
        return float(total @ _solve(variance, total))

    # Pooling by the weights is too bold where they follow the scores, and by their squares where
    # they follow the covariate.
    least, n = min(square(weights), square(weights**2)), objective.cohort.effective_size
    return _pillai(least, n, len(rest) - 1, null.rank, len(own))
