"""The paper's two-step Newton iteration: a slower way to the same optimum."""

from dataclasses import replace

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Objective

from .newton import (
    LINEAR_TOLERANCE,
    Solution,
    Step,
    Steps,
    Stop,
    descend,
    without_vanishing_component,
)

# Newton's first steps in B tend to overshoot, so they are cut to these fractions.
_EARLY_STEPS = (0.25, 0.5, 0.75)


def alternating(objective: Objective, start: Point, *, max_iterations: int) -> Solution:
    """A Newton step in (ζ, τ) with B held still, then one in B with the rest held still."""
    at = objective.expand(start)
    trace: list[Step] = []
    damping = 0.0
    while True:
        decrement = Steps(at).decrement
        trace.append(Step(at.value, decrement, damping, at.point.rank))
        if decrement < max(LINEAR_TOLERANCE, objective.rounding(at.point)):
            return Solution(at, Stop.CONVERGED, tuple(trace))
        if len(trace) > max_iterations:
            return Solution(at, Stop.ITERATION_LIMIT, tuple(trace))
        before = at
        early = _EARLY_STEPS[len(trace) - 1] if len(trace) <= len(_EARLY_STEPS) else 1.0
        for in_B, length in ((False, 1.0), (True, early)):
            part = replace(at, free=at.free[at.chart.in_B[at.free] == in_B])
            at, damping = descend(objective, part, Steps(part), 0.0, length) or (at, damping)
        if at is before:
            return Solution(at, Stop.NO_DESCENT, tuple(trace))
        if (smaller := without_vanishing_component(objective, before.point, at)) is not None:
            at = objective.expand(smaller)
