"""Starting points, and the search among them for the best optimum of a given rank."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from . import Array, stiefel
from .basis import Basis
from .cohort import Block
from .em import em_step, warm_up
from .likelihood import Likelihood
from .newton import Solution, newton
from .objective import Objective
from .parameters import Point

Solver = Callable[[Objective, Point], Solution]

# Two optima are the same if their objectives differ by less than this.
SAME_OPTIMUM = 1e-3
_RANDOM_STARTS = 4


def unexplained(objective: Objective, point: Point) -> tuple[Array, Array]:
    """Directions for new components, best first, and the excess variance seen along each.

    They diagonalise ∂F/∂C, where C = LLᵀ. If no excess is positive, no larger rank does better
    nearby: that is the optimality condition for a covariance of any rank.
    """
    M = len(point.B)

    def slopes(block: Block) -> tuple[Array, Array]:
        terms = Likelihood(block, point)
        return terms.A[:M, :M].sum(-1), terms.a[:M] @ terms.a[:M].T

    expected, seen = objective.cohort.sum(slopes)
    # The ridge keeps new components out of stretches of time with hardly any visits.
    metric = expected + 0.02 * np.trace(expected) / M * np.eye(M)
    metric += (
        objective.penalty
        * objective.cohort.basis.roughness
        * np.trace(expected)
        / (M * len(objective.cohort))
    )
    room = stiefel.complement(metric @ point.B)
    excess, vectors = eigh(room.T @ (seen - expected) @ room, room.T @ metric @ room)
    return room @ vectors[:, ::-1] * np.sqrt(len(objective.cohort)), excess[::-1]


def _with_loadings(point: Point, L: Array) -> Point:
    return Point.from_loadings(L, point.noise, point.beta)


def null_point(objective: Objective) -> Point:
    """The fit with no components: a mean and noise."""
    M = objective.cohort.basis.size
    beta = np.zeros(len(objective.cohort.totals[0]) - M - 1)
    return em_step(objective, Point.from_loadings(np.empty((M, 0)), 1.0, beta))[0]


def resize(objective: Objective, point: Point, rank: int) -> Point:
    """The leading components of `point`, filled up from what it leaves unexplained."""
    if point.rank >= rank:
        return _with_loadings(point, point.leading(rank).L)
    directions, excess = (a[..., : rank - point.rank] for a in unexplained(objective, point))
    new = directions * np.sqrt(np.maximum(excess, 0.05))
    return _with_loadings(point, np.hstack([point.L, new]))


def project(point: Point, source: Basis, target: Basis) -> Point:
    """The nearest covariance in another basis."""
    return point if source == target else _with_loadings(point, target.overlap(source) @ point.L)


def _grow(objective: Objective, point: Point) -> Point | None:
    """One more component, small enough to lower F, or None if none can."""
    directions, excess = unexplained(objective, point)
    loss = objective.losses(point).sum()
    variance = excess[0]
    while variance > 1e-5:
        L = np.column_stack([point.L, directions[:, 0] * np.sqrt(variance)])
        if objective.losses(grown := _with_loadings(point, L)).sum() < loss - 1e-7:
            return grown
        variance /= 4
    return None


def settle(objective: Objective, start: Point, rank: int, solver: Solver = newton) -> Solution:
    """Solve from `start`, adding components for as long as there is room and one helps."""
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
    # Gentle where visits are few, whatever the draw.
    design = gram[:M, :M] / visits
    shape = np.linalg.solve(design + 0.1 * np.eye(M), design)
    generator = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        yield _with_loadings(like, shape @ generator.normal(size=(M, rank)) / np.sqrt(M * rank))


def optimise(
    objective: Objective,
    rank: int,
    hints: Sequence[Point] = (),
    solver: Solver = newton,
    hopeless: float = np.inf,
) -> Solution:
    """The best optimum from at least two starts, and from more where those disagree.

    `hints` are fits of neighbouring models, in this basis and of any rank. No more starts are
    spent on a model whose objective stays above `hopeless`.
    """
    null = null_point(objective)
    starts = [resize(objective, hint, rank) for hint in hints]
    if len(starts) < 2:
        # Spare components let EM rank the leading ones, rather than keep those it met first.
        spare = resize(objective, null, min(rank + 2, len(null.B)))
        starts.append(warm_up(objective, spare).leading(rank))
    if len(starts) < 2:
        starts.append(resize(objective, null, rank))

    def solve(start: Point) -> Solution:
        return settle(objective, warm_up(objective, start), rank, solver)

    found = [solve(start) for start in starts]
    values = [solution.end.value for solution in found]
    doubtful = max(values) - min(values) > SAME_OPTIMUM or not all(s.converged for s in found)
    if doubtful and min(values) < hopeless:
        found += [solve(start) for start in _random_points(objective, null, rank)]
    if objective.penalty:
        # A lost component saves its penalty, which must not count in favour.
        most = max(solution.point.rank for solution in found)
        found = [solution for solution in found if solution.point.rank == most]
    return best_of(found)


def with_covariates(objective: Objective, solution: Solution, solver: Solver) -> Solution:
    """From the optimum with common eigenvalues to the one where covariates scale them."""
    point, count = solution.point, len(objective.cohort.layout.scaling)
    if not count or point.gamma.size:
        return solution
    scaled = solver(objective, replace(point, gamma=np.zeros((point.rank, count))))
    return replace(scaled, trace=solution.trace + scaled.trace)


def best_of(solutions: Sequence[Solution]) -> Solution:
    """The lowest objective. Among equals, the first that converged."""
    least = min(solution.end.value for solution in solutions)
    equals = [s for s in solutions if s.end.value <= least + SAME_OPTIMUM]
    return next((s for s in equals if s.converged), equals[0])
