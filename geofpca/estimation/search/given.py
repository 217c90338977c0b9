"""The choice among the sizes that the user gave, each of which is fitted in full."""

from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.problem import Problem

from . import steps
from .comparison import Comparison, Entry, margin_for, preferred

# Given noise="varying", the log variance is a line. It becomes a parabola and then a cubic if each
# lowers the CV score by this much for each visit.
_VARIANCE_FUNCTIONS, _VARIANCE_MARGIN = (2, 3, 4), 0.02
# The weight of the prior that shrinkage="auto" tries.
_SHRINKAGE = 10.0


def _sizes(problem: Problem, noise: tuple[OutcomeModel, ...]) -> Comparison:
    """Ranked by their CV scores alone."""
    options, comparison = problem.options, Comparison(problem, margin=False)
    bases = [*zip(*(outcome.options.n_basis or () for outcome in problem.each), strict=True)]
    if options.may_shrink:
        weight = options.shrinkage or _SHRINKAGE
        comparison.fit([Specification(noise, 0).resized(sizes, 0, weight) for sizes in bases])
    ranks, last = options.n_components or (1,), None
    for sizes in (sizes for sizes in bases if not options.shrinkage and sum(sizes) >= ranks[0]):
        for penalty in options.penalty or (0.0,):
            model = Specification(noise, 0, penalty).resized(sizes, ranks[0])
            if last and not options.n_components:
                model = model.resized(sizes, last.specification.n_components)
            (first,) = comparison.fit([model], last and last.start)
            last = steps.rank_step(comparison, first, None)
        if options.penalty is None and last:
            steps.penalty_step(comparison, last, None)
    return comparison


def among_given(problem: Problem, noise: tuple[OutcomeModel, ...]) -> list[Comparison]:
    """A comparison for each noise model that was tried, with the winner's last.

    The noise of several outcomes, or beside an event, has been chosen already.
    """
    tried = {noise: _sizes(problem, noise)}
    best, options = tried[noise].best, problem.options
    usual = margin_for(problem.n_subjects, problem.n_visits)

    def prefer(model: Specification, best: Entry, margin: float = usual) -> Entry:
        if model.noise not in tried:
            tried[model.noise] = _sizes(problem, model.noise)
        return preferred([best, tried[model.noise].best], margin)

    if len(problem.each) == 1 and not problem.scaling.events:
        best = steps.noise_step(problem, best, prefer)
        free = "varying" in (options.noise or ()) and not options.variance_functions
        for count in _VARIANCE_FUNCTIONS[1:] * free:
            if best.specification.outcomes[0].varying == count - 1:
                richer = best.specification.with_noise(0, varying=count)
                best = prefer(richer, best, _VARIANCE_MARGIN * problem.n_visits)
    winner = tried.pop(best.specification.noise)
    return [*tried.values(), winner]


def first_noise(problem: Problem) -> OutcomeModel:
    return steps.first_model(problem, 0, _VARIANCE_FUNCTIONS[0])
