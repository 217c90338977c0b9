"""Starting points, and the search among them for the best optimum of a given rank."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from geofpca.core import Array
from geofpca.core.geometry import stiefel
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.chart import Straight
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective

from .em import em_step, warm_up
from .newton import Solution, newton

Solver = Callable[[Objective, Point], Solution]

# Two optima are the same if their objectives differ by less than this.
SAME_OPTIMUM = 1e-3
# Enough to find the best optimum of the bundled cohorts' hardest models.
_RANDOM_STARTS = 4
# The pilot's sampling error is far larger than this decrement.
_PILOT_TOLERANCE = 0.1
# With a smaller variance of every angle (about 4°), no rival span lies near.
_SHARP = 0.005
# Excess variances, relative to what the fit expects. Below the first a left-out component cannot
# displace a fitted one, and above the second it well might.
_LITTLE_LEFT, _MUCH_LEFT = 0.75, 2.0
# Ridges, as shares of the average coverage, that keep a new or a random component out of
# stretches of time with hardly any visits.
_NEW_RIDGE, _RANDOM_RIDGE = 0.02, 0.1
# A new component starts with at least the first of these variances, since EM cannot grow one from
# nothing. One that helps only below the second is taken as zero.
_FIRST_VARIANCE, _NO_VARIANCE = 0.05, 1e-5
# A smaller gain in F may be rounding.
_LEAST_GAIN = 1e-7


def unexplained(objective: Objective, point: Point) -> tuple[Array, Array]:
    """Directions for new components, best first, and the excess variance seen along each.

    They diagonalise ∂F/∂C, where C = LLᵀ. If no excess is positive, no larger rank does better
    nearby: that is the optimality condition for a covariance of any rank.
    """
    M = len(point.B)

    def slopes(terms: Likelihood) -> tuple[Array, Array]:
        return terms.pooled_A(slice(M)), terms.grams.weighed(terms.a[:M]) @ terms.a[:M].T

    expected, seen = objective.sum(point, slopes)
    # With next to no noise, rounding can leave a negative eigenvalue.
    least = _NEW_RIDGE * abs(np.trace(expected)) / M - 2 * min(np.linalg.eigvalsh(expected)[0], 0)
    metric = expected + least * np.eye(M)
    metric += (
        objective.penalty
        * objective.cohort.basis.roughness
        * np.trace(expected)
        / (M * len(objective.cohort))
    )
    complement = stiefel.complement(metric @ point.B)
    if not complement.size:
        return complement, np.empty(0)
    excess, vectors = eigh(
        complement.T @ (seen - expected) @ complement, complement.T @ metric @ complement
    )
    return complement @ vectors[:, ::-1] * np.sqrt(len(objective.cohort)), excess[::-1]


def null_point(objective: Objective, theta: Array | None = None) -> Point:
    """The fit with no components: a mean and noise."""
    M = objective.cohort.basis.size
    beta = np.zeros(objective.cohort.design.mean_size)
    theta = objective.noise.start if theta is None else theta
    point = Point.from_loadings(np.empty((M, 0)), 1.0, beta, theta)
    return em_step(objective, point)[0]


def resize(objective: Objective, point: Point, rank: int) -> Point:
    """The leading components of `point`, filled up from what it leaves unexplained."""
    if point.rank >= rank:
        return point.with_loadings(point.leading(rank).L)
    directions, excess = (a[..., : rank - point.rank] for a in unexplained(objective, point))
    new = directions * np.sqrt(np.maximum(excess, _FIRST_VARIANCE))
    return point.with_loadings(np.hstack([point.L, new]))


def project(point: Point, source: Basis, target: Basis) -> Point:
    """The nearest covariance in another basis."""
    return point if source == target else point.with_loadings(target.overlap(source) @ point.L)


def _grow(objective: Objective, point: Point) -> Point | None:
    """One more component, small enough to lower F, or None if none can."""
    directions, excess = unexplained(objective, point)
    loss = objective.loss(point)
    variance = excess[0]
    while variance > _NO_VARIANCE:
        L = np.column_stack([point.L, directions[:, 0] * np.sqrt(variance)])
        if objective.loss(grown := point.with_loadings(L)) < loss - _LEAST_GAIN:
            return grown
        variance /= 4
    return None


def settle(objective: Objective, start: Point, rank: int, solver: Solver = newton) -> Solution:
    """Solve from `start`, adding components for as long as the rank allows and one helps."""
    solution = solver(objective, start)
    for _ in range(rank + 2):
        if solution.point.rank >= rank or (grown := _grow(objective, solution.point)) is None:
            break
        larger = solver(objective, grown)
        solution = replace(larger, trace=solution.trace + larger.trace)
    return solution


def _random_points(objective: Objective, like: Point, rank: int) -> Iterator[Point]:
    M = len(like.B)
    gram, visits = objective.cohort.totals
    design = gram[:M, :M] / visits
    shape = np.linalg.solve(design + _RANDOM_RIDGE * np.eye(M), design)
    generator = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        L = shape @ generator.normal(size=(M, rank)) / np.sqrt(M * rank)
        yield warm_up(objective, Point.from_loadings(L, 1.0, like.beta, like.theta))


def _excess(objective: Objective, solution: Solution) -> float:
    """How strong the best component is that the solution leaves out."""
    return float(unexplained(objective.pilot, solution.point)[1].max(initial=0))


def _is_clear(objective: Objective, solution: Solution) -> bool:
    """Whether the span is sharply determined and leaves little unexplained.

    Rival optima come from a left-out component that could take the place of a fitted one, or from
    stretches of time where the data hardly pin the fit down.
    """
    end, r = solution.end, solution.point.rank
    if not (solution.converged and end.identified):
        return False
    if isinstance(end.chart, Straight):
        end = objective.expand(end.point)
    outward = slice(r * (r - 1) // 2, end.chart.places.loadings.stop)
    variance = 2 * np.linalg.eigvalsh(end.inverse[outward, outward]).max(initial=0)
    return variance < _SHARP and _excess(objective, solution) < _LITTLE_LEFT


def starting_points(
    objective: Objective, rank: int, hints: Sequence[Point] = ()
) -> Iterator[Point]:
    """From `hints`, which are fits of neighbouring models in this basis, and then from the data."""
    for hint in hints:
        start = resize(objective, hint, rank)
        # Under other noise an EM step costs nearly as much as Newton's.
        yield warm_up(objective, start) if hint.rank != rank and objective.noise.constant else start
    if objective.cohort.is_large:
        # The slow first steps need only some of the subjects.
        roughly = partial(newton, tolerance=_PILOT_TOLERANCE, straight_above=0)
        pilot = optimise(objective.pilot, rank, None, roughly, -np.inf)
        yield resize(objective, pilot.point, rank)
    null = null_point(objective)
    yield warm_up(objective, resize(objective, null, rank))
    # Spare components let EM rank the leading ones, rather than keep those it met first.
    spare = warm_up(objective, resize(objective, null, min(rank + 2, len(null.B))))
    yield warm_up(objective, spare.leading(rank))


def optimise(
    objective: Objective,
    rank: int,
    starts: Iterator[Point] | None = None,
    solver: Solver = newton,
    cutoff: float | None = None,
) -> Solution:
    """The best optimum from one start if that is clear, else from two, and more if doubt remains.

    An automatic search gives `cutoff`, and spends no random starts on a model whose objective
    stays above it.
    """

    def solve(start: Point) -> Solution:
        return settle(objective, start, rank, solver)

    starts = starts or starting_points(objective, rank)
    first = solve(next(starts))
    if objective.shrunk or _is_clear(objective, first):
        return first
    found = [first, solve(next(starts))]
    values = [solution.end.value for solution in found]
    doubtful = max(values) - min(values) > SAME_OPTIMUM or not all(s.converged for s in found)
    if cutoff is None:
        doubtful = doubtful or _excess(objective, first) > _MUCH_LEFT
    if doubtful and (cutoff is None or min(values) < cutoff):
        found += [solve(start) for start in _random_points(objective, first.point, rank)]
    if objective.penalty:
        # A lost component saves its penalty, which must not count in favour.
        most = max(solution.point.rank for solution in found)
        found = [solution for solution in found if solution.point.rank == most]
    return best_of(found)


def with_covariates(objective: Objective, solution: Solution, solver: Solver) -> Solution:
    """From the optimum with common eigenvalues to the one where covariates scale them."""
    point, count = solution.point, len(objective.cohort.design.scaling)
    if not count or point.gamma.size:
        return solution
    scaled = solver(objective, replace(point, gamma=np.zeros((point.rank, count))))
    return replace(scaled, trace=solution.trace + scaled.trace)


def best_of(solutions: Sequence[Solution]) -> Solution:
    """The lowest objective. Among equals, the first that converged."""
    least = min(solution.end.value for solution in solutions)
    equals = [s for s in solutions if s.end.value <= least + SAME_OPTIMUM]
    return next((s for s in equals if s.converged), equals[0])
