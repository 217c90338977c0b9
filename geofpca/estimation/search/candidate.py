"""One fitted specification: its cross-validation score, and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.inference import crossval
from geofpca.core.inference.separation import is_separated
from geofpca.core.likelihood.families import FAMILIES, highest_rate
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.parts import Local
from geofpca.core.solvers.newton import Solution
from geofpca.core.visits import STRIDE, Visits
from geofpca.estimation.asked.specification import Specification
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.optimum.solve import Start, fit_specification
from geofpca.estimation.prepared.problem import Problem

NOT_CONVERGED = "did not converge"
ZERO_EIGENVALUE = "zero eigenvalue"
NOT_IDENTIFIED = "not identified"
NO_NOISE = "no noise"
SEPARATED = "separation"
IMPLAUSIBLE = "curves far beyond the data"
CURVES_AS_NOISE = "serial noise as slow as the curves"
VARIABLE_SUBJECTS = "variable subjects explain the large residuals better"
SINGULAR = frozenset({ZERO_EIGENVALUE, NOT_IDENTIFIED, NO_NOISE, SEPARATED})
# With any of these the CV score does not hold, or cannot see what is wrong.
UNSOUND = frozenset(
    {NOT_CONVERGED, NOT_IDENTIFIED, SEPARATED, IMPLAUSIBLE, CURVES_AS_NOISE, VARIABLE_SUBJECTS}
)

# At a loose tolerance or under quadrature, refits are for CV terms so many times too large.
_LENIENCY = 4
# At a loose tolerance, only so many of the most doubtful subjects are refitted.
_LOOSE_REFITS = 3
# Curves that pass an end of the data by this share of their range are implausible.
_BEYOND = 1.0
# They are not judged over the gap to one visit that lies this share of the span from all others.
_FAR = 0.25
# The weights of a shrunk covariance's prior. Under the last, curves follow their trends.
WEIGHTS = 6.0, 100.0, 1000.0


def _is_implausible(problem: Problem, objective: Objective, point: Point) -> bool:
    """Whether some subject's curve lies far beyond all the values. CV sees only measured times."""
    design, few = objective.cohort.design, objective.pilot
    scores = few.join(point, lambda terms: terms.scores[:1])[0]
    visits = Visits.join(few.cohort.map(lambda block: block.visits))
    for j, outcome in enumerate(problem.each):
        scaling, survey, rows = outcome.scaling, outcome.survey, visits.outcome == j
        assert survey
        if not rows.any():
            continue
        times = np.sort(visits.time[rows] - STRIDE * j)
        ends, inner = times[[0, -1]], times.take([1, -2], mode="wrap")
        ends = np.where(np.abs(ends - inner) > _FAR * np.ptp(ends), inner, ends)
        grid, warp = np.linspace(*ends), outcome.warp
        grid = np.append(grid, warp.inverse(np.linspace(*warp(ends))) if warp else [])
        curves = (design.basis(grid + STRIDE * j) @ point.L @ scores).T
        if design.mean:
            curves += design.mean(grid + STRIDE * j) @ point.beta[: design.mean.size]
        # Nobody reads a curve after its event.
        read = True if visits.ends is None else grid <= visits.ends[1, :, None]
        if FAMILIES[scaling.family].link == "log":
            highest = curves.max(where=read, initial=-np.inf)
            beyond = np.expm1(min(highest - highest_rate(visits, j), 1))
        elif scaling.family == "gaussian":
            level = scaling.level(scaling.domain.start + scaling.domain.length * grid)
            low, high = survey.lowest, survey.highest
            shares = (level + scaling.spread * curves - low) / (high - low)
            # The more values are censored, the less of their true range is seen.
            exact = 1 if visits.details is None else np.mean(visits.details[0, rows] == 0)
            beyond = (np.abs(shares - 0.5).max(where=read, initial=0) - 0.5) * exact
        else:
            continue
        if beyond > _BEYOND:
            return True
    return False


def _doubts(problem: Problem, objective: Objective, point: Point, weight: float) -> tuple[str, ...]:
    """The flaws that only an automatic search looks for."""
    if problem.options.n_basis:
        return ()
    noise = objective.noise
    slow = any(
        "serial" in outcome.optional_noise and part.at_longest(noise.own(point, j).theta)
        for j, (outcome, part) in enumerate(zip(problem.each, noise.each, strict=True))
    )
    far = weight < WEIGHTS[-1] and _is_implausible(problem, objective, point)
    return (IMPLAUSIBLE,) * far + (CURVES_AS_NOISE,) * slow


def _refit(objective: Objective, at: Expansion, rough: bool, curves: Sequence[int]) -> list[float]:
    return [crossval.refit_without(objective, at, curve, rough) for curve in curves]


@dataclass(frozen=True)
class Candidate:
    specification: Specification
    objective: Objective
    solution: Solution
    scores: crossval.CurveScores
    pending: tuple[int, ...]  # the places in `scores` of the subjects still to be refitted
    loose_refits: bool
    doubts: tuple[str, ...]

    @classmethod
    def fit(
        cls,
        problem: Problem,
        start: Start | None,
        tolerance: float | None,
        cutoff: float | None,
        specification: Specification,
    ) -> "Candidate":
        objective, solution = fit_specification(problem, specification, start, tolerance, cutoff)
        cv = problem.options.cv_of(specification.shrinkage)
        leniency = _LENIENCY if tolerance or objective.noise.integrated else 1
        scores = crossval.approximate(
            objective,
            solution.end,
            separate=cv == "paper",
            list_all=cv == "exact" or isinstance(objective.cohort.parts, Local),
            leniency=leniency,
        )
        pending = range(len(objective.cohort)) if cv == "exact" else list[int]()
        if cv == "approximate" and solution.converged:
            pending = scores.unreliable[: _LOOSE_REFITS if tolerance else None].tolist()
        elif cv == "expansion":
            scores.second_order[scores.unreliable] = scores.second_order[scores.unreliable].clip(0)
        loose = leniency > 1 and cv != "exact"
        doubts = _doubts(problem, objective, solution.point, specification.shrinkage)
        return cls(specification, objective, solution, scores, tuple(pending), loose, doubts)

    def refined(self, rival: float, workers: Workers) -> "Candidate":
        """With the pending subjects refitted, until it is clear that `rival` scores better."""
        scores = replace(self.scores, refitted=self.scores.refitted.copy())
        pending = list(self.pending)

        def may_win() -> bool:
            # A pending second-order term may be far off, so it must not rule the model out.
            return bool(pending) and scores.total - scores.second_order[pending].sum() <= rival

        curves = scores.curves[pending].tolist() if may_win() else []
        size = 1 if workers.processes == 1 else len(curves) // (4 * workers.processes) + 1
        batches = (curves[first : first + size] for first in range(0, len(curves), size))
        refit = partial(_refit, self.objective, self.solution.end, self.loose_refits)
        for loss in chain.from_iterable(workers.map(refit, batches)):
            place = pending.pop(0)
            scores.refitted[place] = loss - scores.loss[place]
            if not may_win():
                break
        return replace(self, scores=scores, pending=tuple(pending))

    @property
    def score(self) -> float:
        """The CV score, which the term of a subject who is still pending cannot lower."""
        doubtful = np.minimum(self.scores.second_order[list(self.pending)], 0)
        return self.scores.total - float(doubtful.sum())

    @cached_property
    def flaws(self) -> tuple[str, ...]:
        objective, solution, point = self.objective, self.solution, self.solution.point
        # A prior identifies every parameter, though a loose fit may stop where it seems not to.
        identified = (objective.shrunk and objective.noise.rough) or solution.end.identified
        found = {
            NOT_CONVERGED: not solution.converged,
            ZERO_EIGENVALUE: point.rank < self.specification.n_components,
            NOT_IDENTIFIED: solution.converged and not identified,
            NO_NOISE: point.tau <= MIN_TAU and not objective.shrunk,
            SEPARATED: objective.noise.integrated and is_separated(objective, point),
        }
        return tuple(flaw for flaw, present in found.items() if present) + self.doubts
