"""Whether a fit makes sense where few were measured, which cross-validation cannot see."""

from dataclasses import replace
from typing import cast

import numpy as np

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.families import FAMILIES, highest_rate
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Prior, Ridge
from geofpca.core.visits import STRIDE, Visits
from geofpca.estimation.prepared.problem import Problem

# Curves that pass an end of the data by this share of their range are not of these data.
_BEYOND = 0.75
# The times at which they are looked at, evenly in time and again in the clock.
_GRID = np.linspace(0, 1, 41)
# A time has few visits if under so many lie within this share of the domain.
_FEW_VISITS, _NEAR = 15, 0.04
# A tighter ridge allows this many times less variance.
_STEP = 6


def is_absurd(problem: Problem, objective: Objective, point: Point) -> bool:
    """Whether some subject's curve lies far beyond all the values, at a time with few visits.

    Where visits are many, the data themselves say so, as when the steepest subjects leave early.
    """
    if all(FAMILIES[own.options.family].link == "logit" for own in problem.each):
        return False
    design, few = objective.cohort.design, objective.pilot
    u, Sigma = few.join(point, lambda terms: terms.scores)
    visits = Visits.join(few.cohort.map(lambda block: block.visits))
    times = np.sort(visits.time)
    for j, own in enumerate(problem.each):
        unit = np.append(_GRID, own.warp.inverse(_GRID) if own.warp else [])
        before, after = (np.searchsorted(times, unit + STRIDE * j + d) for d in (-_NEAR, _NEAR))
        unit, scaling = unit[after - before < _FEW_VISITS], own.scaling
        f = design.basis(unit + STRIDE * j) @ point.L
        curves = u.T @ f.T
        if design.mean:
            curves += design.mean(unit + STRIDE * j) @ point.beta[: design.mean.size]
        if FAMILIES[scaling.family].link == "log" and visits.details is not None:
            # As a multiple of the highest rate, since a modest error of a log is a vast count.
            curves -= highest_rate(visits, j)
            sd = np.sqrt(np.abs(np.einsum("tk,kln,tl->nt", f, Sigma, f, optimize=True)))
            rates, bands = np.expm1(np.minimum([curves, curves + 2 * sd], 50))
            beyond = np.maximum(rates, bands / 2)
        elif scaling.family == "gaussian" and own.survey:
            level = scaling.level(scaling.domain.start + scaling.domain.length * unit)
            low, high = own.survey.lowest, own.survey.highest
            beyond = np.abs((level + scaling.spread * curves - low) / (high - low) - 0.5) - 0.5
            if visits.details is not None:
                # The more values are censored, the less of their true range is seen.
                beyond *= np.mean(visits.details[0, visits.outcome == j] == 0)
        else:
            continue
        if beyond.max(initial=0) > _BEYOND:
            return True
    return False


def tighter(prior: Prior) -> Prior:
    """With a ridge that holds the curves more firmly."""
    if isinstance(prior, Ridge):
        return replace(prior, variances=tuple(own / _STEP for own in prior.variances))
    return replace(prior, ridge=prior.ridge and cast(Ridge, tighter(prior.ridge)))


def expected_cost(ridge: Ridge, objective: Objective, point: Point) -> float:
    """Of this optimum's covariance to the ridge, given the error of the estimate."""
    end = objective.expand(point, straight=True)
    information = replace(objective, prior=ridge).prior_information(end.chart)
    return ridge.value(point) + float(np.vdot(end.inverse, information))
