"""The search from end to end: each outcome's noise, the covariance of all, and the final fit."""

from dataclasses import replace
from typing import NamedTuple

from geofpca import progress
from geofpca.core.inference.truncation import components_to_keep
from geofpca.errors import DataWarning, counted, option, warn
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.prepared.outcomes import Prepared
from geofpca.estimation.prepared.problem import Problem

from . import given, steps
from .candidate import Candidate
from .comparison import Comparison, Entry, preferred
from .optimum import LOOSE
from .preliminary import mean_size
from .subsample import for_search

# The reduced rank starts with so many splines: by itself, and from a shrunk covariance.
_FIRST_SIZES = 4, 10
# So many models are fitted in full at most, if each turns out worse than it seemed.
_MOST_FINALS = 4


class Result(NamedTuple):
    problem: Problem
    winner: Candidate
    entries: list[Entry]  # of every candidate, with scores for all the subjects


def _reduced_rank(comparison: Comparison, noise: tuple[OutcomeModel, ...]) -> None:
    """From the best model so far, if there is one."""
    problem, options, best = comparison.problem, comparison.problem.options, None
    if options.shrinkage:
        return
    rank = (options.n_components or (1,))[0]
    model = Specification(noise, 0, (options.penalty or (0.0,))[0])
    model = model.resized(
        tuple(max(M, -(-rank // len(noise))) for M in steps.capped(problem, _FIRST_SIZES[0])), rank
    )
    if comparison.entries:
        model = (best := comparison.best).specification
    if best and model.shrinkage:
        objective = problem.objective(model)
        rank = min(
            components_to_keep(objective, best.start.point),
            steps.most_components(problem, model.n_basis),
        )
        model = model.resized(tuple(min(M, _FIRST_SIZES[1]) for M in model.sizes), rank)
    best = steps.reduced_rank_step(comparison, model, best)
    for penalty in (options.penalty or ())[1:]:
        steps.reduced_rank_step(comparison, best.specification._replace(penalty=penalty), best)
    if options.penalty is None:
        # A penalty needs spare splines to smooth.
        model = best.specification
        richer = model.resized(
            steps.capped(problem, max(10, *(M + M // 4 for M in model.sizes))), model.n_components
        )
        steps.penalty_step(comparison, comparison.fit([richer], best.start, LOOSE)[0], LOOSE)


def _covariance(problem: Problem, noise: tuple[OutcomeModel, ...], reduced: bool) -> Comparison:
    """Shrunk covariances where they can be had, and `reduced` ranks, beside this noise."""
    comparison, options = Comparison(problem, margin=True), problem.options
    progress.stage(f"Choosing on {problem.n_subjects:,} subjects")
    if options.may_shrink:
        steps.shrunk_step(comparison, Specification(noise, 0), options.n_outcomes)
    if not options.may_shrink or reduced:
        _reduced_rank(comparison, noise)
    return comparison


def _covariance_and_noise(sample: Problem, reduced: bool) -> Comparison:
    """For one outcome's visits."""
    comparison = _covariance(sample, (steps.first_model(sample, 0),), reduced)

    def prefer(model: Specification, best: Entry) -> Entry:
        comparison.fit([model], best.start, LOOSE)
        return comparison.best

    best = steps.noise_step(sample, before := comparison.best, prefer)
    model = best.specification
    if best is not before and reduced and (model.outcomes[0].serial or not model.shrinkage):
        # Components may only have stood in for that noise.
        _reduced_rank(comparison, model.noise)
    return comparison


def _with_mean(problem: Problem) -> Problem:
    return problem.with_options(mean_n_basis=mean_size(problem))


def _alone(problem: Problem) -> tuple[Problem, OutcomeModel]:
    """An outcome's problem and noise, from its visits alone."""
    options = problem.options
    if options.n_basis:
        noise = given.first_noise(problem)
        if problem.optional_noise or (noise.varying and not options.variance_functions):
            comparisons = given.among_given(replace(problem, options=options.by_itself), (noise,))
            (noise,) = comparisons[-1].best.specification.noise
        return problem, noise
    if not (problem := _with_mean(problem)).optional_noise:
        return problem, steps.first_model(problem, 0)
    sample, _ = for_search(replace(problem, options=problem.options.by_itself))
    return problem, _covariance_and_noise(sample, reduced=False).best.specification.noise[0]


def _in_full(problem: Problem, comparison: Comparison) -> Result:
    """The preferred model is fitted to all the data as if it had been given, and scored again."""
    sample, whole = comparison.problem, Comparison(problem, margin=True)
    factor = problem.n_visits / sample.n_visits
    finals = whole.in_full = comparison.in_full if factor == 1 else {}
    progress.stage(f"Fitting all {problem.n_subjects:,} subjects")
    for _ in range(_MOST_FINALS):
        if (model := (best := comparison.best).specification) not in finals:
            whole.entries.clear()
            (final,) = whole.fit([model])
            comparison.entries[model] = final if factor == 1 else best._replace(flaws=final.flaws)
    best = preferred(map(comparison.entries.__getitem__, finals), comparison.margin)
    final, entries = Entry.of(finals[best.specification]), comparison.entries
    if factor != 1:
        for model, entry in entries.items():
            entries[model] = entry._replace(
                score=final.score + factor * (entry.score - best.score),
                loss=final.loss + factor * (entry.loss - best.loss),
                sample=sample.n_subjects,
            )
    return Result(
        problem, finals[best.specification], [*(entries | {best.specification: final}).values()]
    )


def _as_given(problem: Problem, noise: tuple[OutcomeModel, ...]) -> Result:
    *_, last = comparisons = given.among_given(problem, noise)
    if (model := (best := last.best).specification) not in last.in_full:
        del last.entries[model]
        last.fit([model], best.start)
    entries = [entry for each in comparisons for entry in each.entries.values()]
    return Result(problem, last.in_full[last.best.specification], entries)


def select(prepared: Prepared) -> Result:
    problem, options = prepared.each[0], prepared.each[0].options
    if len(prepared.each) == 1 and not options.events:
        if options.n_basis:
            return _as_given(problem, (given.first_noise(problem),))
        sample, copies = for_search(problem := _with_mean(problem))
        comparison = _covariance_and_noise(sample, reduced=True)
    else:
        # Bad follow-up is named before any search.
        prepared.together(prepared.each)
        progress.stage("Choosing each outcome's noise")
        workers = Workers.for_data(1 if options.n_basis else prepared.n_jobs, prepared.data)
        each, noise = zip(*workers.map(_alone, prepared.each), strict=True)
        problem = prepared.together(each)
        if options.n_basis:
            return _as_given(problem, noise)
        sample, copies = for_search(problem)
        comparison = _covariance(sample, noise, reduced=True)
    if copies:
        warn(
            f"The model was chosen without the {counted(copies, 'row')} that copy others, and then "
            f"fitted to all. To leave them out, give {option('duplicates', 'drop')}.",
            DataWarning,
        )
    return _in_full(problem, comparison)
