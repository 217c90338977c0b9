"""Leave-one-curve-out cross-validation, by expansion around the optimum and by refitting.

Without curve i the optimum moves by about δᵢ = H⁻¹gᵢ, and the curve's loss rises by about
gᵢᵀδᵢ + 1.5 δᵢᵀHᵢδᵢ. That rise is the curve's optimism.
"""

from dataclasses import dataclass, replace

import numpy as np

from . import Array, Indices
from .cohort import Block
from .design import leverage
from .newton import Steps, newton
from .objective import Expansion, Objective
from .parameters import Point

_LARGE_FIRST_ORDER, _LARGE_SECOND_ORDER, _LARGE_LEVERAGE = 3.0, 0.3, 0.3


@dataclass(frozen=True)
class CurveScores:
    """Cross-validation for each curve."""

    loss: Array  # Fᵢ at the full fit
    first_order: Array
    second_order: Array
    refitted: Array  # the optimism by refitting, NaN where the curve was not refitted

    @property
    def optimism(self) -> Array:
        expansion = self.first_order + self.second_order
        return np.where(np.isnan(self.refitted), expansion, self.refitted)

    @property
    def total(self) -> float:
        return float(self.loss.sum() + self.optimism.sum())


def approximate(objective: Objective, at: Expansion, *, separate: bool = False) -> CurveScores:
    """The second-order expansion at an optimum.

    With `separate` it is the paper's formula, which leaves out the mixed derivatives between B
    and the other parameters.
    """
    chart, point = at.chart, at.point
    in_B = np.arange(chart.size) < chart.tangent.stop
    if separate:
        at = replace(at, hessian=at.hessian * (in_B[:, None] == in_B))
    inverse = at.inverse

    def expand(block: Block) -> tuple[Array, Array, Array]:
        terms = objective.terms(block, point)
        flat_gradients = terms.gradients()
        gradients = chart.jacobian @ flat_gradients
        steps = inverse @ gradients
        curvature = np.zeros(len(block))
        for part in (steps * in_B[:, None], steps * ~in_B[:, None]) if separate else (steps,):
            curvature += terms.curvatures(chart.jacobian.T @ part)
            bend = chart.acceleration(part.T).reshape(len(block), -1)
            curvature += np.einsum("nj,jn->n", bend, flat_gradients[: point.B.size])
        return terms.value, (gradients * steps).sum(0), 1.5 * curvature

    loss, first, second = objective.cohort.join(expand)
    return CurveScores(loss, first, second, np.full(len(loss), np.nan))


def refit_without(objective: Objective, at: Expansion, curve: int) -> tuple[Point, float]:
    """The fit to all the other curves, and the loss of this one under it."""
    chosen = (np.arange(len(objective.cohort)) == curve).astype(np.intp)
    alone, start = objective.repeat(chosen), at.point
    (flat,) = alone.cohort.sum(lambda block: (alone.terms(block, at.point).gradient,))
    gradient = at.chart.jacobian @ flat
    step = at.inverse @ gradient
    if step @ gradient < _LARGE_FIRST_ORDER and np.abs(step).max() < 0.5:
        start = at.chart.move(step)
    others = newton(objective.repeat(1 - chosen), start, tolerance=1e-3, max_iterations=40)
    point = others.point
    # The last step is worth taking, but not worth checking.
    if others.converged and np.abs(step := Steps(others.end).full).max() < 0.1:
        point = others.end.chart.move(step)
    return point, float(alone.losses(point)[0])


def unreliable(objective: Objective, scores: CurveScores) -> Indices:
    """The curves whose expansion cannot be trusted, the most doubtful first.

    Besides those with large terms, these are the curves that nearly alone cover some stretch of
    time. The fit bends to such a curve, so its gradient is small although much depends on it.
    """
    first, second = scores.first_order, np.abs(scores.second_order)
    doubt = leverage(objective.cohort) / _LARGE_LEVERAGE
    # Where the second-order terms are small and spread thin, the rest is a few percent at most.
    if second.sum() > 0.13 * first.sum() or second.max() > 0.0125 * first.sum():
        doubt = np.maximum.reduce([doubt, second / _LARGE_SECOND_ORDER, first / _LARGE_FIRST_ORDER])
    curves = np.flatnonzero(doubt > 1)
    return curves[np.argsort(-doubt[curves], kind="stable")]
