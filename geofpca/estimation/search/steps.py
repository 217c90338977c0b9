"""The steps that change one thing about a model for as long as that helps."""

from collections.abc import Callable, Iterable

from geofpca.core.inference import outliers
from geofpca.core.inference.truncation import components_to_keep
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.problem import Problem
from geofpca.limits import MAX_PARAMETERS

from .candidate import IMPLAUSIBLE, WEIGHTS
from .comparison import Comparison, Entry, preferred

# Of a shrunk covariance: its splines, the most that several outcomes share (its cost grows with
# their sixth power), its prior's weight, and the visits of each outcome that a subject must have.
_SHRUNK = (10, 20, WEIGHTS[0], 0), (20, 20, WEIGHTS[0], 0), (32, 48, WEIGHTS[1], 20)
# Of a reduced rank, in steps of about a quarter, since closer sizes differ less than CV can tell.
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50)
# Without a shrunk covariance to start from, it starts with cubics.
CUBIC = 4
# Knots that are not nested make scores jump about, so a walk goes this many sizes past its best.
_PATIENCE = 2
# The most components of a reduced rank: by itself, and as the rival of a shrunk covariance.
_MOST_COMPONENTS, _MOST_BESIDE_SHRUNK = 20, 6
# The log of a varying noise variance is a parabola.
VARIANCE_FUNCTIONS = 3
# An outlier lies so many standard deviations from its prediction.
_OUTLYING = 6.0
# From next to no effect, up to eigenfunctions that are all but straight.
_PENALTIES = tuple(float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 3))
# A path of penalties has turned once it is this factor past its best, and this many points worse.
_PAST_BEST = 5


def first_noise(problem: Problem) -> OutcomeModel:
    """That which was asked for, or else constant noise unless some values are gross."""
    options = problem.options
    parts = ("heavy",) * problem.gross if options.noise is None else options.noise
    count = options.variance_functions or (2 if options.n_basis else VARIANCE_FUNCTIONS)
    return OutcomeModel(0, count * ("varying" in parts), "serial" in parts, "heavy" in parts)


def capped(problem: Problem, n_basis: int, spare: int = 0) -> tuple[int, ...]:
    """No outcome gets more splines than its distinct times, and two `spare` put a knot at each."""
    return tuple(min(n_basis, outcome.n_times + spare) for outcome in problem.each)


def _has_outliers(problem: Problem, entry: Entry) -> bool:
    objective = problem.objective(entry.specification)
    return bool(outliers.find(objective, entry.start.point, _OUTLYING).row.size)


def choose_noise(
    problem: Problem, best: Entry, prefer: Callable[[Specification, Entry], Entry]
) -> Entry:
    """Add each part to one outcome's noise in turn. `prefer` fits a rival, and gives the better."""
    parts = problem.optional_noise
    if "heavy" in parts and _has_outliers(problem, best):
        best = prefer(best.specification.with_noise(heavy=True), best)
    if "serial" in parts:
        best = prefer(best.specification.with_noise(serial=True), best)
    if "varying" in parts:
        count = problem.options.variance_functions or VARIANCE_FUNCTIONS
        best = prefer(best.specification.with_noise(varying=count), best)
    return best


def fit_shrunk(comparison: Comparison, noise: tuple[OutcomeModel, ...]) -> None:
    """With each number of splines. While the curves are implausible, the prior's weight rises."""
    problem, options, tried = comparison.problem, comparison.problem.options, set()
    for n_basis, shared, least, visits in _SHRUNK:
        sizes = capped(problem, min(n_basis, max(shared // options.n_outcomes, 2)), spare=2)
        if sizes in tried or problem.n_visits < visits * problem.n_subjects * len(sizes):
            continue
        tried.add(sizes)
        for weight in [options.shrinkage] if options.shrinkage else WEIGHTS[WEIGHTS.index(least) :]:
            (entry,) = comparison.fit(
                [Specification(noise, 0).resized(sizes, 0, weight)], full=True
            )
            if IMPLAUSIBLE not in entry.flaws:
                break


def _most_components(problem: Problem, n_basis: int) -> int:
    rival = problem.options.may_shrink and not problem.options.n_basis
    most = _MOST_BESIDE_SHRUNK + 2 * len(problem.each[1:]) if rival else _MOST_COMPONENTS
    return max(1, min(n_basis, most, problem.n_subjects - 2, MAX_PARAMETERS // n_basis))


def _walk(
    comparison: Comparison, first: Entry, paths: Iterable[list[Specification]], patience: int
) -> Entry:
    """Along the first of these paths that leads to a better model, for as long as it does."""
    best = first
    for path in paths:
        seen, losses = [first], 0
        for model in path:
            seen += comparison.fit([model], best.start)
            best = preferred(seen, comparison.margin)
            # Any smaller model may be the first sound one.
            smaller = model.n_parameters < first.specification.n_parameters
            losses = 0 if best is seen[-1] or (smaller and not best.sound) else losses + 1
            if losses == patience:
                break
        if best is not first:
            break
    return best


def choose_rank(comparison: Comparison, best: Entry) -> Entry:
    problem, model = comparison.problem, best.specification

    def ranked(ranks: Iterable[int]) -> list[Specification]:
        return [model._replace(n_components=rank) for rank in ranks if rank <= model.n_basis]

    if given := problem.options.n_components:
        return preferred(comparison.fit(ranked(given), best.start), comparison.margin)
    rank, most = model.n_components, _most_components(problem, model.n_basis)
    paths = ranked(range(rank + 1, most + 1)), ranked(range(rank - 1, 0, -1))
    return _walk(comparison, best, paths, 1)


def _choose_basis(comparison: Comparison, best: Entry) -> Entry:
    problem, model = comparison.problem, best.specification
    least = (problem.options.n_components or (1,))[0]
    ladder = dict.fromkeys(capped(problem, M) for M in _SIZES)
    models = [model.resized(sizes, model.n_components) for sizes in ladder if sum(sizes) >= least]
    smaller = [other for other in models[::-1] if other.n_basis < model.n_basis]
    larger = [other for other in models if other.n_basis > model.n_basis]
    return _walk(comparison, best, (smaller, larger), _PATIENCE)


def choose_penalty(comparison: Comparison, best: Entry) -> None:
    """Raise the penalty until the score has clearly turned, and choose the rank again there.

    A path from a large penalty down would lose wiggly components for good.
    """
    ranks, least = set(), 0.0
    while (model := best.specification).n_components not in ranks and model.n_basis > 2:
        ranks.add(model.n_components)
        path: list[Entry] = []
        for penalty in (penalty for penalty in _PENALTIES if penalty > least):
            path += comparison.fit([model._replace(penalty=penalty)], [best, *path][-1].start)
            best = preferred(path, 0)
            past = penalty > _PAST_BEST * best.specification.penalty
            if past and path[-1].score > best.score + _PAST_BEST:
                break
        best = choose_rank(comparison, best)
        least = best.specification.penalty / _PAST_BEST


def choose_reduced_rank(comparison: Comparison, noise: tuple[OutcomeModel, ...]) -> None:
    """From the best model so far, the rank and the basis in turns until neither changes."""
    problem, options, start = comparison.problem, comparison.problem.options, None
    rank = (options.n_components or (1,))[0]
    sizes = tuple(max(M, -(-rank // len(noise))) for M in capped(problem, CUBIC))
    if comparison.entries:
        model, start = comparison.best[:2]
        sizes, rank = model.sizes, model.n_components
        if model.shrinkage:
            sizes = tuple(min(M, _SHRUNK[0][0]) for M in sizes)
            rank = components_to_keep(problem.objective(model), start.point)
            rank = min(rank, _most_components(problem, sum(sizes)))
    for penalty in options.penalty or (0.0,):
        (best,) = comparison.fit([Specification(noise, 0, penalty).resized(sizes, rank)], start)
        seen = set()
        while best.specification not in seen:
            seen.add(best.specification)
            best = _choose_basis(comparison, choose_rank(comparison, best))
    if options.penalty is None:
        # A penalty needs spare splines to smooth.
        model = best.specification
        sizes = capped(problem, max(_SHRUNK[0][0], *(M + M // 4 for M in model.sizes)))
        (best,) = comparison.fit([model.resized(sizes, model.n_components)], best.start)
        choose_penalty(comparison, best)
