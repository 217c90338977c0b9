"""Two slower ways to the same optimum as joint Newton: the paper's two-step Newton, and EM."""

from dataclasses import replace

import numpy as np

from .em import em_step
from .newton import TOLERANCE, Solution, Step, Steps, Stop, descend, without_idle_component
from .objective import Objective
from .parameters import Point

# Newton's first steps in B tend to overshoot, so they are cut to these fractions.
_EARLY_STEPS = (0.25, 0.5, 0.75)
# Both methods converge linearly, so the last digits are dear.
_TOLERANCE = 100 * TOLERANCE


def alternating(objective: Objective, start: Point, *, max_iterations: int) -> Solution:
    """A Newton step in (ζ, τ) with B held still, then one in B with the rest held still."""
    at = objective.expand(start)
    trace: list[Step] = []
    damping = 0.0
    while True:
        decrement = Steps(at).decrement
        trace.append(Step(at.value, decrement, damping, at.point.rank))
        if decrement < max(_TOLERANCE, objective.rounding(at.point)):
            return Solution(at, Stop.CONVERGED, tuple(trace))
        if len(trace) > max_iterations:
            return Solution(at, Stop.ITERATION_LIMIT, tuple(trace))
        before = at
        early = _EARLY_STEPS[len(trace) - 1] if len(trace) <= len(_EARLY_STEPS) else 1.0
        for in_B, length in ((False, 1.0), (True, early)):
            part = replace(at, free=at.free[(at.free < at.chart.tangent.stop) == in_B])
            at, damping = descend(objective, part, Steps(part), 0.0, length) or (at, damping)
        if at is before:
            return Solution(at, Stop.NO_DESCENT, tuple(trace))
        if (smaller := without_idle_component(objective, before.point, at)) is not None:
            at = objective.expand(smaller)


def em(objective: Objective, start: Point, *, max_iterations: int) -> Solution:
    """EM steps until Newton's method would find nothing more to gain."""
    point, trace = start, []
    for iteration in range(max_iterations):
        following, loss = em_step(objective, point)
        trace.append(Step(loss + objective.penalties(point), np.nan, 0.0, point.rank))
        # EM can crawl far from the optimum, so a small gain alone proves nothing.
        if iteration % 5 == 4 and trace[-2].value - trace[-1].value < _TOLERANCE:
            at = objective.expand(point)
            if (
                point.rank
                and objective.value(smaller := point.leading(point.rank - 1))
                < at.value + _TOLERANCE
            ):
                following = smaller
            elif (decrement := Steps(at).decrement) < max(_TOLERANCE, objective.rounding(point)):
                trace[-1] = trace[-1]._replace(decrement=decrement)
                return Solution(at, Stop.CONVERGED, tuple(trace))
        point = following
    at = objective.expand(point)
    trace.append(Step(at.value, Steps(at).decrement, 0.0, point.rank))
    return Solution(at, Stop.ITERATION_LIMIT, tuple(trace))
