"""Whether an effect on the mean is zero at all times: a score test with a sandwich variance.

It looks only along the effect's smoothest few shapes, without their penalty, so its size does not
depend on the smoothness that was chosen. Under no effect each subject's score is as likely to have
either sign, and the statistic over n is then close to a beta variable, even with few subjects.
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
    df, others = len(total), len(design.varying + design.constant) - len(columns)
    if not df or (residual := n - df - others - 1) < 1:
        return FTest(np.nan, df, 0)
    share = min(float(total @ _solve(squares, total)) / n, 1 - 1e-15)
    return FTest(share / (1 - share) * residual / df, df, residual)
