"""A safeguarded Newton iteration that moves all the parameters at once, along geodesics."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from geofpca.core import Array
from geofpca.core.geometry.chart import Straight
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Expansion, Objective

# The stopping rule: Newton's step expects to gain less than half of this in −2 log L.
TOLERANCE = 1e-9
# EM and the alternating method converge linearly, so their last digits are dear.
LINEAR_TOLERANCE = 100 * TOLERANCE
MAX_ITERATIONS = 200

# Keeps a flat direction from stalling the iteration, and is too small to slow it.
_RIDGE = 1e-10
# No coordinate is trusted further than this: radians for B, log units for the variances.
_LONGEST_STEP = 2.0
# Damping starts from the first of these, and at the second no step is left to try.
_LEAST_DAMPING, _MOST_DAMPING = 2e-3, 1e12
# It rises more slowly than it falls, so that full steps return soon after a hard stretch.
_DAMPING_RISE, _DAMPING_FALL = 5, 8
# A log eigenvalue that falls this much in one step may be on its way to minus infinity.
_VANISHING = 0.3
# A step that gains less than this share of the decrement, and not half, has met a jump.
_LEAST_PROGRESS = 0.05
# After so many steps, the rest seldom gain more than this multiple of the last two, or than all so
# far. Under heavy tails a descent can pause, until more outliers have given way.
_FAIR_TRIAL, _OUTLOOK = 3, 2


class Stop(StrEnum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    NO_DESCENT = "no step lowers the objective"
    GIVEN_UP = "given up"


class Step(NamedTuple):
    """One line of the trace: the state before a step, and the damping that led to it."""

    value: float
    decrement: float  # gᵀH⁻¹g, twice the gain that Newton's step expects
    damping: float
    rank: int


@dataclass(frozen=True)
class Solution:
    end: Expansion
    stop: Stop
    trace: tuple[Step, ...]

    @property
    def point(self) -> Point:
        return self.end.point

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED


def _balanced(hessian: Array, scale: Array) -> tuple[Array, Array]:
    """Rescaled until no entry exceeds one, as in any convex Hessian with a unit diagonal.

    Where a curvature passes through zero, damping would otherwise not restrain its coordinate.
    """
    for _ in scale:
        if (excess := (sizes := np.abs(hessian)) * (sizes > 1.01)).max() == 0:
            break
        # Two coordinates can tie, and then the flatter one goes, so that rounding does not decide.
        shrink, worst = np.ones(len(scale)), (excess.sum(1) * scale**1e-3).argmax()
        shrink[worst] = 1 / sizes[worst].max()
        hessian, scale = hessian * shrink * shrink[:, None], scale * shrink
    return hessian, scale


class Steps:
    """Newton's step from one expansion, and its damped relatives."""

    def __init__(self, at: Expansion) -> None:
        self._at = at
        self._hessian, self._scale = at.scaled
        if isinstance(at.chart, Straight):
            self._hessian, self._scale = _balanced(*at.scaled)
        self._gradient = at.gradient[at.free] * self._scale
        self._spectrum: tuple[Array, Array] | None = None
        self.full = self.damped(0.0)
        self.decrement = float(-at.gradient @ self.full)

    def damped(self, damping: float) -> Array:
        step = np.zeros(self._at.chart.size)
        if len(self._gradient):
            step[self._at.free] = -self._scale * self._solve(damping + _RIDGE)
        return step

    def _solve(self, shift: float) -> Array:
        if self._spectrum is None:
            shifted = self._hessian + shift * np.eye(len(self._gradient))
            _, solution, failed = dposv(shifted, self._gradient, lower=True)
            if not failed:
                return solution
            self._spectrum = np.linalg.eigh(self._hessian)
        # Mirroring negative curvature turns the step away from a saddle.
        values, vectors = self._spectrum
        return vectors @ (self._gradient @ vectors / (np.abs(values) + shift))


def descend(
    objective: Objective, at: Expansion, steps: Steps, damping: float, length: float = 1.0
) -> tuple[Expansion, float] | None:
    """Damp the step until the objective falls. Gives the new state and the damping used."""
    allowed = at.value + objective.rounding(at.point)
    first, rough = True, steps.decrement < objective.noise.resolution[1]
    while damping < (1 if rough else _MOST_DAMPING):
        step = length * (steps.damped(damping) if damping else steps.full)
        longest = np.abs(np.delete(step, at.chart.places.beta)).max()
        point = at.chart.move(step / max(1.0, longest / _LONGEST_STEP))
        # The first try's value is not computed separately, unless a prior's wall often stops it.
        if (first and not objective.shrunk) or objective.value(point) <= allowed:
            trial = objective.expand(point, isinstance(at.chart, Straight))
            if trial.value <= allowed:
                return trial, damping
        first, damping = False, max(_DAMPING_RISE * damping, _LEAST_DAMPING)
    return None


def without_vanishing_component(objective: Objective, before: Point, at: Expansion) -> Point | None:
    """The point without a shrinking component that no longer helps, if there is one.

    On the log scale Newton would need dozens of steps to take its eigenvalue to zero.
    """
    point = at.point
    if not point.rank or point.rank != before.rank or objective.shrunk:
        return None
    least = int(point.zeta.argmin())
    if point.zeta[least] > before.zeta[least] - _VANISHING:
        return None
    smaller = point.take(np.delete(np.arange(point.rank), least))
    # Dropping a component always saves its penalty, which must not count in favour.
    column = point.B[:, least]
    saved = objective.penalty * column @ objective.cohort.basis.roughness @ column
    return smaller if objective.value(smaller) + saved <= at.value else None


def _is_hopeless(trace: list[Step], cutoff: float) -> bool:
    if len(trace) <= _FAIR_TRIAL:
        return False
    first, lately = (trace[k].value - trace[-1].value for k in (0, -3))
    return trace[-1].value - max(first, _OUTLOOK * lately) > cutoff


def newton(
    objective: Objective,
    start: Point,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    straight_above: float = np.inf,
    cutoff: float = np.inf,
) -> Solution:
    """Minimise from `start`. The result has fewer components if eigenvalues went to zero.

    Steps follow geodesics once the decrement is below `straight_above`, and straight lines before.
    It gives up once the objective looks set to stay above `cutoff`.
    """
    # A full rank has many close eigenvalues, whose eigenfunctions turn too freely for geodesics.
    straight_above = 0 if objective.shrunk else straight_above
    at = objective.expand(start, straight_above < np.inf)
    trace: list[Step] = []
    damping = 0.0
    while True:
        steps = Steps(at)
        if (straight := isinstance(at.chart, Straight)) and steps.decrement < straight_above:
            at, straight = objective.expand(at.point), False
            steps = Steps(at)
        trace.append(Step(at.value, steps.decrement, damping, at.point.rank))
        if steps.decrement < max(tolerance, objective.rounding(at.point)):
            return Solution(at, Stop.CONVERGED, tuple(trace))
        if len(trace) > max_iterations:
            return Solution(at, Stop.ITERATION_LIMIT, tuple(trace))
        if _is_hopeless(trace, cutoff):
            return Solution(at, Stop.GIVEN_UP, tuple(trace))
        eased = damping / _DAMPING_FALL if damping > _LEAST_DAMPING / 2 else 0.0
        moved = descend(objective, at, steps, eased)
        if steps.decrement < objective.noise.resolution[1] and not (
            moved and at.value - moved[0].value > _LEAST_PROGRESS * steps.decrement
        ):
            return Solution(moved[0] if moved else at, Stop.CONVERGED, tuple(trace))
        if moved is None or (
            objective.noise.resolution[1]
            and moved[1] > 1
            and at.value - moved[0].value < objective.rounding(at.point)
        ):
            return Solution(at, Stop.NO_DESCENT, tuple(trace))
        before, (at, damping) = at, moved
        if (smaller := without_vanishing_component(objective, before.point, at)) is not None:
            at = objective.expand(smaller, straight)
