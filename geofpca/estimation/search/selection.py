"""The search from end to end: the covariance, the noise, and the final fit."""

from dataclasses import replace
from functools import partial

from geofpca import progress
from geofpca.core.inference import tails
from geofpca.errors import DataWarning, counted, option, warn
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.asked.workers import Workers
from geofpca.estimation.prepared.outcomes import Prepared
from geofpca.estimation.prepared.problem import Problem

from . import steps
from .candidate import VARIABLE_SUBJECTS
from .comparison import Comparison, Entry, Result, preferred
from .given import among_given
from .preliminary import with_mean_size
from .subsample import for_search

# So many models are fitted in full at most, if each turns out worse than it seemed.
_MOST_FINALS = 4


def _covariance(
    comparison: Comparison, noise: tuple[OutcomeModel, ...], reduced: bool
) -> Comparison:
    """Shrunk covariances where they can be had, and `reduced` ranks, beside this noise."""
    sample, options = comparison.problem, comparison.problem.options
    progress.stage(f"Choosing on {sample.n_subjects:,} subjects")
    if options.may_shrink:
        steps.fit_shrunk(comparison, noise)
    if not options.may_shrink or (reduced and not options.shrinkage):
        steps.choose_reduced_rank(comparison, noise)
    return comparison


def _prefer(comparison: Comparison, reduced: bool, model: Specification, best: Entry) -> Entry:
    """Try a richer noise. The covariance may have been chosen only to stand in for it."""
    sample, (rival,) = comparison.problem, comparison.fit([model], best.start)
    (new,), (old,) = model.outcomes, best.specification.outcomes
    if heavy := new.heavy > old.heavy:
        # Heavy tails would take such subjects' signal for noise. Their bands widen instead.
        gain = tails.t_gain(sample.objective(best.specification), best.start.point)
        if best.score - rival.score < gain:
            comparison.entries[model] = rival._replace(flaws=(*rival.flaws, VARIABLE_SUBJECTS))
    if comparison.best is not rival:
        return comparison.best
    reduced = reduced and not sample.options.shrinkage
    if heavy and model.shrinkage:
        del comparison.entries[model]
        _covariance(comparison, model.noise, reduced)
    elif reduced and (new.serial > old.serial or not model.shrinkage):
        steps.choose_reduced_rank(comparison, model.noise)
    return comparison.best


def _covariance_and_noise(sample: Problem, reduced: bool) -> Comparison:
    """For one outcome's visits."""
    comparison = _covariance(Comparison(sample), (steps.first_noise(sample),), reduced)
    steps.choose_noise(sample, comparison.best, partial(_prefer, comparison, reduced))
    return comparison


def _alone(problem: Problem) -> tuple[Problem, OutcomeModel]:
    """An outcome's problem and noise, from its visits alone."""
    problem, noise = with_mean_size(problem), steps.first_noise(problem)
    options, alone = problem.options, replace(problem, options=problem.options.by_itself)
    if options.n_basis and (problem.optional_noise or noise.varying):
        (noise,) = among_given(alone, (noise,)).winner.specification.noise
    elif problem.optional_noise:
        comparison = _covariance_and_noise(for_search(alone)[0], reduced=False)
        (noise,) = comparison.best.specification.noise
    return problem, noise


def _in_full(problem: Problem, comparison: Comparison) -> Result:
    """The preferred model is fitted to all the data as if it had been given, and judged again."""
    sample, entries, whole = comparison.problem, comparison.entries, Comparison(problem)
    factor = problem.n_visits / sample.n_visits
    whole.in_full = comparison.in_full if factor == 1 else {}
    progress.stage(f"Fitting all {problem.n_subjects:,} subjects")
    for _ in range(_MOST_FINALS):
        if (model := comparison.best.specification) not in whole.in_full:
            whole.entries.clear()
            (final,) = whole.fit([model], full=True)
            entries[model] = final if factor == 1 else entries[model]._replace(flaws=final.flaws)
    best = preferred((entries[model] for model in whole.in_full), comparison.margin)
    final = Entry.of(winner := whole.in_full[best.specification])

    def for_all(entry: Entry) -> Entry:
        """As it would be, were the differences from the winner the same for each visit."""
        score, loss = factor * (entry.score - best.score), factor * (entry.loss - best.loss)
        subjects = sample.n_subjects * (factor != 1)
        return entry._replace(score=final.score + score, loss=final.loss + loss, sample=subjects)

    rivals = (for_all(entry) for entry in entries.values() if entry is not best)
    return Result(problem, winner, [final, *rivals])


def select(prepared: Prepared) -> Result:
    problem, options = prepared.each[0], prepared.each[0].options
    noise = (steps.first_noise(problem),)
    if joint := len(prepared.each) > 1 or options.events:
        # Bad follow-up is named before any search.
        prepared.together(prepared.each)
        progress.stage("Choosing each outcome's noise")
        workers = Workers.for_data(1 if options.n_basis else prepared.n_jobs, prepared.data)
        each, noise = zip(*workers.map(_alone, prepared.each), strict=True)
    problem = prepared.together(each) if joint else with_mean_size(problem)
    if options.n_basis:
        return among_given(problem, noise)
    sample, copies = for_search(problem)
    if copies:
        warn(
            f"The model was chosen without the {counted(copies, 'row')} that copy others, and then "
            f"fitted to all. To leave them out, give {option('duplicates', 'drop')}.",
            DataWarning,
        )
    if joint:
        return _in_full(problem, _covariance(Comparison(sample), noise, reduced=True))
    return _in_full(problem, _covariance_and_noise(sample, reduced=True))
