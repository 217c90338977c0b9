"""Leave-one-curve-out cross-validation, by expansion around the optimum and by refitting.

Without curve i the optimum moves by about δᵢ = H⁻¹gᵢ, and the curve's loss rises by about
gᵢᵀδᵢ + 1.5 δᵢᵀHᵢδᵢ. That rise is the curve's optimism. With sampling weights, each curve's loss is
its weight times its F.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.solvers.newton import Steps, newton

from .leverage import leverage

# Beyond any of these, the expansion for one curve is often off by more than a point of CV.
_LARGE_FIRST_ORDER, _LARGE_SECOND_ORDER, _LARGE_LEVERAGE = 3.0, 0.3, 0.3
# If the second-order terms stay under these shares of the first-order total, together and one by
# one, then all higher orders come to a few percent at most.
_THIN_TOGETHER, _THIN_ALONE = 0.13, 0.0125
# About this many curves are enough to show how much two models' scores differ from curve to curve.
_PANEL = 5000
# A refit needs only the accuracy of one curve's loss, and starts next to its optimum.
_REFIT_TOLERANCE, _ROUGH_TOLERANCE, _REFIT_ITERATIONS = 1e-3, 0.2, 40
# Steps, in radians or log units, short enough to take unchecked: to start a refit, and to end it.
_SAFE_START, _SAFE_END = 0.5, 0.1


@dataclass(frozen=True)
class CurveScores:
    """Cross-validation for the listed `curves`. Any others are known only by their total."""

    curves: Indices
    loss: Array  # Fᵢ at the full fit
    counts: Array  # of visits
    distance: Array  # the squared Mahalanobis distance from the mean
    weights: Array
    first_order: Array
    second_order: Array
    lone: Any  # marks the curves that nearly alone cover some stretch of time
    refitted: Array  # the optimism by refitting, NaN where the curve was not refitted
    total_loss: float
    other_optimism: float
    panel: Indices  # places in these arrays, of curves that are listed for every model
    unreliable: Indices  # places in these arrays, the most doubtful first

    @property
    def optimism(self) -> Array:
        expansion = self.first_order + self.second_order
        return np.where(np.isnan(self.refitted), expansion, self.refitted)

    @property
    def total(self) -> float:
        return float(self.total_loss + self.other_optimism + self.optimism.sum())


def _doubt(first: Array, second: Array, share: Array, leniency: float) -> Array:
    """Above one where a curve's expansion cannot be trusted.

    Besides those with large terms, these are the curves that nearly alone cover some stretch of
    time. The fit bends to such a curve, so its gradient is small although much depends on it.
    """
    terms = np.maximum(first / _LARGE_FIRST_ORDER, np.abs(second) / _LARGE_SECOND_ORDER)
    return np.maximum(terms / leniency, share / _LARGE_LEVERAGE)


def approximate(
    objective: Objective,
    at: Expansion,
    *,
    separate: bool = False,
    list_all: bool = True,
    leniency: float = 1,
) -> CurveScores:
    """The second-order expansion at an optimum, listing all the curves or only doubtful ones.

    With `separate` it is the paper's formula, which leaves out the mixed derivatives between B
    and the other parameters. `leniency` multiplies the size of the terms that are still trusted.
    """
    chart, point, shares = at.chart, at.point, leverage(objective.cohort)
    in_B = chart.in_B
    if separate:
        at = replace(at, hessian=at.hessian * (in_B[:, None] == in_B))
    inverse = at.inverse

    def expand(block: Block, terms: Likelihood) -> tuple[Indices, Array, Array]:
        weighed, n = terms.grams.weighed, len(block)
        flat_gradients = weighed(terms.gradients())
        gradients = chart.jacobian @ flat_gradients
        steps, second = inverse @ gradients, np.zeros(n)
        for part in (steps * in_B[:, None], steps * ~in_B[:, None]) if separate else (steps,):
            second += 1.5 * weighed(terms.curvatures(chart.jacobian.T @ part))
            second += 1.5 * chart.bends(part, flat_gradients)
        first = (gradients * steps).sum(0)
        # The imagined subjects cover every stretch of time.
        share = np.zeros(n) if objective.shrunk else shares(block)
        table = np.array([weighed(terms.deviance), first, second, share])
        lots = np.zeros(n) if block.visits.lots is None else block.visits.lots
        panel = lots < _PANEL / len(objective.cohort)
        listed = list_all | panel | (_doubt(first, second, table[3], leniency) > 1)
        sums = [n, table[0].sum(), table[1:3, ~listed].sum(), first.sum(), np.abs(second).sum()]
        return (
            np.flatnonzero(listed),
            np.vstack([table, panel, terms.grams.counts, terms.distance, weighed(np.ones(n))])[
                :, listed
            ],
            np.array(sums),
        )

    rows, tables, sums = zip(*objective.map(point, expand), strict=True)
    starts = np.cumsum([0, *(int(part[0]) for part in sums[:-1])])
    curves = np.concatenate([start + own for start, own in zip(starts, rows, strict=True)])
    (
        (loss, first, second, share, panel, counts, distance, weights),
        (_, total, others, all_first, all_second),
    ) = (
        np.hstack(tables),
        np.sum(sums, axis=0),
    )
    thin = all_second < _THIN_TOGETHER * all_first and np.abs(second).max(initial=0) < max(
        _LARGE_SECOND_ORDER, _THIN_ALONE * all_first
    )
    doubt = share / _LARGE_LEVERAGE if thin else _doubt(first, second, share, leniency)
    doubtful = np.flatnonzero(doubt > 1)
    order = doubtful[np.argsort(-doubt[doubtful], kind="stable")]
    return CurveScores(
        curves,
        loss,
        counts,
        distance,
        weights,
        first,
        second,
        share > _LARGE_LEVERAGE,
        np.full(len(loss), np.nan),
        total,
        others,
        np.flatnonzero(panel),
        order,
    )


def refit_without(objective: Objective, at: Expansion, curve: int, rough: bool = False) -> float:
    """The loss of this curve under the fit to all the others."""
    alone, start = replace(objective, cohort=objective.cohort.only(curve)), at.point
    gradient = at.chart.jacobian @ alone.sum(at.point, lambda terms: (terms.gradient(),))[0]
    step = at.inverse @ gradient
    if step @ gradient < _LARGE_FIRST_ORDER and np.abs(step).max() < _SAFE_START:
        start = at.chart.move(step)
    objective = replace(objective, cohort=objective.cohort.without(curve))
    objective = objective.with_noise(rough=True)
    others = newton(
        objective,
        start,
        tolerance=_ROUGH_TOLERANCE if rough else _REFIT_TOLERANCE,
        max_iterations=_REFIT_ITERATIONS,
        straight_above=0 if rough else np.inf,
    )
    point = others.point
    # The last step is worth taking, but not worth checking.
    safe = _SAFE_START if rough else _SAFE_END
    if others.converged and np.abs(step := Steps(others.end).full).max() < safe:
        point = others.end.chart.move(step)
    return alone.deviance(point)
