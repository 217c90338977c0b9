"""The steps that change one thing about a model for as long as that helps."""

from collections.abc import Callable, Iterable

from geofpca.core.inference import outliers
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.problem import Problem
from geofpca.limits import MAX_BASIS, MAX_PARAMETERS

from .candidate import IMPLAUSIBLE, MOST_SHRINKAGE
from .comparison import Comparison, Entry, preferred
from .optimum import LOOSE

# Steps of about a quarter, since closer sizes differ less than CV can tell.
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50)
# Knots that are not nested make scores jump about, so a walk goes this many sizes past its best.
_PATIENCE = 2
# The most components of a reduced rank: by itself, and as the rival of a shrunk covariance.
_MOST_COMPONENTS, MOST_BESIDE_SHRUNK = 20, 6
# The splines of a shrunk covariance, the weight of its prior, and the visits that it needs of an
# average subject. Several outcomes together have at most so many splines.
_SHRUNK, _MOST_TOGETHER = ((10, 7.0, 0), (20, 7.0, 0), (32, 100.0, 20)), 20
# The log of a varying noise variance is a parabola.
VARIANCE_FUNCTIONS = 3
# Heavy tails are tried if a visit lies so many standard deviations from its prediction.
_OUTLYING = 10.0
# From next to no effect, up to eigenfunctions that are all but straight.
_PENALTIES = tuple(float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 3))
# A path of penalties has turned once it is this factor past its best, and this many points worse.
_PAST_BEST = 5


def first_model(problem: Problem, n_basis: int, varying: int = VARIANCE_FUNCTIONS) -> OutcomeModel:
    """With the noise that was asked for, or else constant noise unless some values are gross."""
    noise = ("heavy",) * problem.gross if problem.options.noise is None else problem.options.noise
    varying = problem.options.variance_functions or varying
    return OutcomeModel(
        n_basis, varying * ("varying" in noise), "serial" in noise, "heavy" in noise
    )


def capped(problem: Problem, n_basis: int, spare: int = 0) -> tuple[int, ...]:
    """No outcome gets more splines than its distinct times, and two `spare` put a knot at each."""
    return tuple(min(n_basis, outcome.n_times + spare) for outcome in problem.each)


def _has_outliers(problem: Problem, entry: Entry) -> bool:
    objective = problem.objective(entry.specification)
    return bool(outliers.find(objective, entry.start.point, _OUTLYING).row.size)


def noise_step(
    problem: Problem, best: Entry, prefer: Callable[[Specification, Entry], Entry]
) -> Entry:
    """Add each part to one outcome's noise in turn. `prefer` fits a rival, and gives the better."""
    varying = problem.options.variance_functions or VARIANCE_FUNCTIONS
    for part, value in {"heavy": True, "serial": True, "varying": varying}.items():
        if part in problem.optional_noise and (part != "heavy" or _has_outliers(problem, best)):
            best = prefer(best.specification.with_noise(0, **{part: value}), best)
    return best


def shrunk_step(comparison: Comparison, model: Specification, count: int) -> None:
    """For one of so many outcomes, or all. While the curves are implausible, the weight rises."""
    problem = comparison.problem
    most, tried = max(_MOST_TOGETHER // count, 2) if count > 1 else MAX_BASIS, set()
    for n_basis, weight, visits in _SHRUNK:
        sizes, given = capped(problem, min(n_basis, most), spare=2), problem.options.shrinkage
        if sizes not in tried and problem.n_visits >= visits * problem.n_subjects:
            tried.add(sizes)
            for each in (
                [given] if given else dict.fromkeys([weight, _SHRUNK[-1][1], MOST_SHRINKAGE])
            ):
                if IMPLAUSIBLE not in comparison.fit([model.resized(sizes, 0, each)])[0].flaws:
                    break


def most_components(problem: Problem, n_basis: int) -> int:
    most = (
        MOST_BESIDE_SHRUNK
        if problem.options.may_shrink and not problem.options.n_basis
        else _MOST_COMPONENTS
    )
    most += 2 * (len(problem.each) - 1)
    return max(1, min(n_basis, most, problem.n_subjects - 2, MAX_PARAMETERS // n_basis))


def _walk(
    comparison: Comparison,
    best: Entry,
    path: Iterable[Specification],
    patience: int,
    tolerance: float | None,
) -> Entry:
    seen, losses = [best], 0
    for model in path:
        seen += comparison.fit([model], best.start, tolerance)
        best = preferred(seen, comparison.margin)
        losses = 0 if best is seen[-1] else losses + 1
        if losses == patience:
            break
    return best


def rank_step(comparison: Comparison, best: Entry, tolerance: float | None = LOOSE) -> Entry:
    """More components while each helps, and then fewer while none is missed."""
    problem, model = comparison.problem, best.specification
    if given := problem.options.n_components:
        models = [model._replace(n_components=r) for r in given if r <= model.n_basis]
        return preferred(comparison.fit(models, best.start, tolerance), comparison.margin)
    rank, most = model.n_components, most_components(problem, model.n_basis)
    for ranks in (range(rank + 1, most + 1), range(rank - 1, 0, -1)):
        if best.specification == model:
            path = (model._replace(n_components=r) for r in ranks)
            best = _walk(
                comparison, best, path, 1 if best.sound or ranks.step > 0 else rank, tolerance
            )
    return best


def _basis_step(comparison: Comparison, best: Entry) -> Entry:
    problem, model = comparison.problem, best.specification
    least = (problem.options.n_components or (1,))[0]
    ladder = [*dict.fromkeys(capped(problem, M) for M in _SIZES)]
    ladder = [sizes for sizes in ladder if sum(sizes) >= least]
    smaller = [sizes for sizes in ladder[::-1] if sum(sizes) < model.n_basis]
    for path in (smaller, [sizes for sizes in ladder if sum(sizes) > model.n_basis]):
        if best.specification == model:
            models = (model.resized(sizes, model.n_components) for sizes in path)
            patience = _PATIENCE if best.sound or path is not smaller else len(path)
            best = _walk(comparison, best, models, patience, LOOSE)
    return best


def reduced_rank_step(comparison: Comparison, model: Specification, start: Entry | None) -> Entry:
    """From this model, the rank and the basis in turns until neither changes."""
    (best,) = comparison.fit([model], start and start.start, LOOSE)
    seen = set()
    while best.specification not in seen:
        seen.add(best.specification)
        best = _basis_step(comparison, rank_step(comparison, best))
    return best


def penalty_step(comparison: Comparison, best: Entry, tolerance: float | None) -> Entry:
    """Raise the penalty until the score has clearly turned, and choose the rank again there.

    A path from a large penalty down would lose wiggly components for good.
    """
    ranks, least = set(), 0.0
    while (model := best.specification).n_components not in ranks and model.n_basis > 2:
        ranks.add(model.n_components)
        path: list[Entry] = []
        for penalty in (penalty for penalty in _PENALTIES if penalty > least):
            last = path[-1] if path else best
            path += comparison.fit([model._replace(penalty=penalty)], last.start, tolerance)
            best = preferred(path, 0)
            if (
                penalty > _PAST_BEST * best.specification.penalty
                and path[-1].score > best.score + _PAST_BEST
            ):
                break
        best = rank_step(comparison, best, tolerance)
        least = best.specification.penalty / _PAST_BEST
    return best
