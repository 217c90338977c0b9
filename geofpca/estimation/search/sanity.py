"""Whether a fit makes sense where few were measured, which cross-validation cannot see."""

from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.likelihood.prior import Prior, Ridge
from geofpca.core.visits import STRIDE, Visits
from geofpca.estimation.prepared.problem import Problem

# Curves that pass an end of the data by this share of their range are not of these data.
# Nor are a rate's bands that pass it by the second.
_BEYOND, _BAND_BEYOND = 0.75, 1.8
# The times at which they are looked at, evenly in time and again in the clock.
_GRID = np.linspace(0, 1, 41)
# A time has few visits if under so many lie within this share of the domain.
_FEW_VISITS, _NEAR = 15, 0.04
# A tighter ridge allows this many times less variance.
_STEP = 6


def _band_sd(design: Design, end: Expansion, u: Array, Sigma: Array, unit: Array) -> Array:
    """Of each subject's curve, nearly as its band has it: the estimates' errors count twice."""
    point, jacobian, splines = end.point, end.chart.jacobian, design.basis(unit)
    slopes = jacobian[:, : point.L.size].reshape(len(jacobian), *point.L.T.shape) @ splines.T
    mean = np.zeros((len(jacobian), 1, len(unit)))
    if design.mean:
        mean[end.chart.places.beta][: design.mean.size, 0] = design.mean(unit).T
    slopes, f = np.hstack([slopes, mean]).T, splines @ point.L
    errors, scores = 4 * slopes @ end.inverse @ slopes.mT, np.vstack([u, np.ones(u.shape[1])])
    variance = (errors @ scores * scores).sum(1) + (np.tensordot(f, Sigma, 1) * f[..., None]).sum(1)
    return np.sqrt(np.abs(np.minimum(variance.T, (f * f).sum(1) + errors[:, -1, -1])))


def is_absurd(problem: Problem, objective: Objective, end: Expansion) -> bool:
    """Whether some subject's curve lies far beyond all the values, at a time with few visits.

    Where visits are many, the data themselves say so, as when the steepest subjects leave early.
    """
    if all(FAMILIES[own.options.family].link == "logit" for own in problem.each):
        return False
    design, few, point = objective.cohort.design, objective.pilot, end.point
    scores = cache(lambda: few.join(point, lambda terms: terms.scores))
    visits = Visits.join(few.cohort.map(lambda block: block.visits))
    times = np.sort(visits.time)
    for j, own in enumerate(problem.each):
        unit = np.append(_GRID, own.warp.inverse(_GRID) if own.warp else [])
        before, after = (np.searchsorted(times, unit + STRIDE * j + d) for d in (-_NEAR, _NEAR))
        unit, scaling = unit[after - before < _FEW_VISITS], own.scaling
        if not unit.size:
            continue
        u, Sigma = scores()
        curves = (design.basis(unit + STRIDE * j) @ point.L @ u).T
        if design.mean:
            curves += design.mean(unit + STRIDE * j) @ point.beta[: design.mean.size]
        if FAMILIES[scaling.family].link == "log" and visits.details is not None:
            # As a multiple of the highest rate, since a modest error of a log is a vast count.
            rows = visits.outcome == j
            curves -= (np.log(visits.value[rows] + 0.5) - visits.details[1, rows]).max(initial=-50)
            sd = _band_sd(design, end, u, Sigma, unit + STRIDE * j)
            rates, bands = np.expm1(np.minimum([curves, curves + 2 * sd], 50))
            beyond = np.maximum(rates, bands * _BEYOND / _BAND_BEYOND)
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
