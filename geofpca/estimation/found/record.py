"""How a fit came about: the candidates, the iteration and the cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofpca.core.likelihood.prior import Shrinkage
from geofpca.core.solvers.newton import Step
from geofpca.core.solvers.starts import SAME_OPTIMUM
from geofpca.data.container import LongitudinalData
from geofpca.data.source import Source
from geofpca.errors import counted, option
from geofpca.estimation.asked.choice import Choice
from geofpca.estimation.prepared.problem import Problem
from geofpca.estimation.search.candidate import (
    ABSURD,
    GIVEN_UP,
    NO_NOISE,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    SEPARATED,
    SINGULAR,
    ZERO_EIGENVALUE,
    Criterion,
)
from geofpca.estimation.search.comparison import Fitted, Size
from geofpca.estimation.search.subsamples import Result

from .model import Model

Table = dict[str, NDArray[Any]]

_MIGHT_HAVE_WON = ", and might have won"


@dataclass(frozen=True)
class Record:
    n_subjects: int
    n_observations: int
    source: Source
    bandwidth: float | None
    log_likelihood: float
    cv_score: float | None  # None where the method cannot give one
    stop_reason: str
    flaws: tuple[str, ...]
    warnings: tuple[str, ...]
    selection: Table
    trace: Table
    by_subject: Table
    choices: Table
    # Of the variance of each outcome's visits: the components', the serial noise's, the independent
    # noise's and, with shrinkage, that of the components which are not kept.
    shares: tuple[tuple[float, ...], ...] = ()

    @property
    def converged(self) -> bool:
        return NOT_CONVERGED not in self.flaws

    @property
    def singular(self) -> bool:
        return not SINGULAR.isdisjoint(self.flaws)

    def keeping(self, rank: int) -> "Record":
        """With the selected model listed by the components that it keeps, in any rival's place."""

        def listed(table: Table) -> Table:
            return table | {
                "n_components": np.where(table["selected"], rank, table["n_components"])
            }

        table = listed(self.selection)
        sizes, chosen = table["n_basis"], table["selected"]
        rows = np.flatnonzero(chosen | (sizes != sizes[chosen]) | (table["n_components"] != rank))
        rows = rows[np.lexsort((table["n_components"][rows], sizes[rows]))]
        selection = {name: column[rows] for name, column in table.items()}
        return replace(self, selection=selection, choices=listed(self.choices))

    @property
    def unsettled(self) -> list[str]:
        """The rivals that might have won, but lost since they did not converge."""
        names = (
            (self.choices, "{noise} noise with {knots} knots"),
            (self.selection, "n_basis {n_basis} with n_components {n_components}"),
        )
        found = (
            name.format_map({column: own[k] for column, own in table.items()})
            for table, name in names
            for k, reason in enumerate(table["reason"])
            if _MIGHT_HAVE_WON in reason
        )
        return list(dict.fromkeys(found))


def _warning(flaw: str, model: Model, stop: str) -> str:
    positive = model.point.rank
    remedy = (
        f"Give {option('n_components', positive)}." if positive else "The data show only noise."
    )
    known = " If the values do have noise, give its noise_variance." * (not model.several)
    return {
        NOT_CONVERGED: (
            f"The fit did not converge ({stop}), so its estimates and CV score are not reliable. "
            "Try a smaller n_basis or n_components, or raise max_iterations."
        ),
        ZERO_EIGENVALUE: (
            f"The fit is singular: from component {positive + 1} on the eigenvalues are zero, and "
            f"the eigenfunctions mean nothing. {remedy}"
        ),
        NOT_IDENTIFIED: (
            "The fit is singular: the visit times do not identify this model, and other estimates "
            "fit equally well. Use a smaller n_basis or n_components, or a penalty."
        ),
        SEPARATED: (
            "The fit is singular through separation: some times, covariates or subjects have only "
            "zeros or only successes, and the latent curves would run off to infinity. They were "
            "stopped at finite values that mean little. Merge categories, or keep a narrower range."
        ),
        NO_NOISE: (
            "The fit is singular: the noise variance is practically zero, apart from any error of "
            "the smoothed mean. Either the data are noise-free, or there are too few visits for "
            f"this many components.{known}"
        ),
    }[flaw]


def _unscored(problem: Problem, flaws: tuple[str, ...]) -> bool:
    """Whether the estimate may be far from any optimum, where the CV expansion means nothing."""
    method = problem.options.method
    return method == "local_linear" or (method == "em" and NOT_CONVERGED in flaws)


def _might_have_won(loser: Fitted, winner: Fitted) -> bool:
    """By Akaike's criterion, since CV means little away from an optimum."""
    shrunk = any(isinstance(own.prior, Shrinkage) for own in (loser, winner))
    own, best = (
        o.criterion.score if shrunk else o.loss + 2 * (o.size.parameters + o.point.theta.size)
        for o in (loser, winner)
    )
    cut_short = NOT_CONVERGED in loser.flaws and {GIVEN_UP, SEPARATED, ABSURD}.isdisjoint(
        loser.flaws
    )
    return cut_short and bool(own < best)


def _reason(loser: Fitted, flaws: Sequence[str], winner: Fitted) -> str:
    lower = loser.criterion.score < winner.criterion.score - SAME_OPTIMUM
    reason = "; ".join(flaws) or ("not clearly better" if lower else "higher CV score")
    reason += _MIGHT_HAVE_WON * _might_have_won(loser, winner)
    return reason + f", on a sample of {loser.sample:,} subjects" * bool(loser.sample)


def _largest(size: Size) -> int:
    return max(size.sizes, default=size.n_basis)


def _each(entries: Iterable[object]) -> str:
    return ", ".join(map(str, entries))


def _table(rows: Sequence[dict[str, Any]]) -> Table:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _selection(
    problem: Problem, fits: Sequence[Fitted], size: Size, flaws: tuple[str, ...]
) -> Table:
    def deviance(F: float) -> float:
        return problem.scaling.deviance(F, problem.data.n_observations)

    rows, best = [], next(entry for entry in fits if entry.size == size)
    # Several outcomes' sizes are listed by the largest, with the best of those that share it.
    ranked = sorted(
        fits,
        key=lambda entry: (entry.size == size, not entry.criterion.unsound, -entry.criterion.score),
    )
    listed = {(_largest(e.size), e.size.n_components, e.size.penalty): e for e in ranked}
    for index, entry in sorted(listed.items()):
        selected = entry.size == size
        reason = _reason(entry, [flaw for flaw in entry.flaws if flaw != NO_NOISE], best)
        rows.append(
            dict(zip(Size._fields, index, strict=False))
            | ({"sizes": _each(entry.size.sizes)} if size.sizes else {})
            | {
                "cv_score": np.nan
                if _unscored(problem, entry.flaws)
                else deviance(entry.criterion.score),
                "log_likelihood": -deviance(entry.loss) / 2,
                "converged": NOT_CONVERGED not in entry.flaws,
                "singular": not SINGULAR.isdisjoint(flaws if selected else entry.flaws),
                "n_refitted": entry.n_refitted,
                "selected": selected,
                "reason": "" if selected else reason,
            }
        )
    return _table(rows)


def _choice_row(choice: Choice, size: Size, score: float, reason: str) -> dict[str, Any]:
    each = choice.each or (choice,)
    return {
        "knots": _each(own.knots for own in each),
        "noise": _each("+".join(own.noise) or "constant" for own in each),
        "variance_functions": choice.varying or 1,
        "shrinkage": choice.shrinkage,
        "n_basis": _largest(size),
        "n_components": size.n_components,
        "cv_score": score,
        "selected": not reason,
        "reason": reason,
    }


def only_choice(choice: Choice, size: Size, score: float | None) -> Table:
    return _table([_choice_row(choice, size, np.nan if score is None else score, "")])


def _choices(result: Result) -> Table:
    rows, problem, chosen = [], result.winner.problem, result.winner.best
    everyone = result.rivals | {result.winner.choice: chosen}
    for choice in sorted(everyone, key=lambda choice: (choice.departures, choice)):
        best = everyone[choice]
        reason = _reason(best, best.flaws * best.criterion.unsound, chosen) * (best is not chosen)
        score = problem.scaling.deviance(best.criterion.score, problem.data.n_observations)
        rows.append(_choice_row(choice, best.size, score, reason))
    return _table(rows)


def _record(
    problem: Problem,
    model: Model,
    fits: Sequence[Fitted],
    flaws: tuple[str, ...],
    stop: str,
    trace: Sequence[Step],
    by_subject: Table,
    notes: tuple[str, ...] = (),
) -> Record:
    data, basis = problem.data, model.design.basis
    size = Size(basis.size, basis.size if model.kept else model.rank, model.penalty, basis.sizes)
    selection = _selection(problem, fits, size, flaws)
    log_likelihood, score = (
        selection[n][selection["selected"]].item() for n in ("log_likelihood", "cv_score")
    )
    value, decrement, damping, rank = np.reshape(trace, (-1, 4)).T
    stopped = f"{stop}, after {counted(len(trace) - 1, 'step')}"
    return Record(
        n_subjects=data.n_subjects,
        n_observations=data.n_observations,
        source=data._source,
        bandwidth=problem.bandwidth,
        log_likelihood=log_likelihood,
        cv_score=None if _unscored(problem, flaws) else score,
        stop_reason=stop,
        flaws=flaws,
        warnings=notes + tuple(_warning(flaw, model, stopped) for flaw in flaws),
        selection=selection,
        trace={
            "objective": problem.scaling.deviance(value, data.n_observations),
            "decrement": decrement,
            "damping": damping,
            "n_components": rank.astype(int),
        },
        by_subject=by_subject,
        choices=only_choice(model.choice, size, score),
    )


def of_search(model: Model, result: Result, flaws: tuple[str, ...]) -> Record:
    winner = result.winner
    problem, chosen, fits = winner.problem, winner.leader, list(winner.fitted.values())
    scores = chosen.scores
    by_subject: Table = {}
    if isinstance(problem.data, LongitudinalData):
        constant = problem.scaling.by_subject(np.zeros(len(scores.loss)), problem.data)
        deviance = scores.loss + scores.weights * constant
        by_subject = {
            "cv_score": deviance + scores.optimism,
            "log_likelihood": -deviance / 2,
            "first_order": scores.first_order,
            "second_order": scores.second_order,
            "refitted": np.isfinite(scores.refitted),
        }
    solution = chosen.solution
    record = _record(problem, model, fits, flaws, str(solution.stop), solution.trace, by_subject)
    return replace(record, choices=_choices(result)) if result.rivals else record


def of_smoother(problem: Problem, model: Model, loss: float, flaws: tuple[str, ...]) -> Record:
    notes: tuple[str, ...] = ()
    if (noise := problem.surface.noise) <= 0 and not problem.options.noise_variance:
        notes = (
            f"The smoother's estimate of the noise variance is negative "
            f"({noise * problem.scaling.spread**2:.4g}). It was replaced by "
            f"{model.noise_variance:.4g}, the most likely value given the smoothed covariance.",
        )
    size = Size(model.design.basis.size, model.rank, 0.0)
    only = Fitted(size, model.design.basis, model.point, loss, Criterion(True, np.nan), 0, flaws)
    return _record(problem, model, [only], flaws, "closed form", (), {}, notes)
