"""How a fit came about: the candidates, the iteration and the cross-validation, labelled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .candidate import NO_NOISE, NOT_CONVERGED, NOT_IDENTIFIED, SINGULAR, ZERO_EIGENVALUE, Candidate
from .errors import counted
from .problem import Problem
from .selection import Tried


@dataclass(frozen=True)
class Record:
    overview: str  # the data, in a line
    names: tuple[str, str, str]  # of the subject, time and value columns
    mean: str
    bandwidth: float | None
    cv: str
    log_likelihood: float
    cv_score: float
    stop_reason: str
    converged: bool
    singular: bool
    warnings: tuple[str, ...]
    selection: xr.Dataset
    trace: xr.Dataset
    cross_validation: xr.Dataset


def _warnings(candidate: Candidate, flaws: tuple[str, ...]) -> tuple[str, ...]:
    solution = candidate.solution
    positive = solution.point.rank
    remedy = (
        f"Fit n_components={positive}." if positive else "The data show only noise around the mean."
    )
    messages = {
        NOT_CONVERGED: (
            f"The fit did not converge ({solution.stop}, after "
            f"{counted(len(solution.trace) - 1, 'step')}), so its estimates and CV score are not "
            "reliable. Try a smaller n_basis or n_components, or raise max_iterations."
        ),
        ZERO_EIGENVALUE: (
            f"The fit is singular: from component {positive + 1} on the eigenvalues are zero, and "
            f"the eigenfunctions mean nothing. {remedy}"
        ),
        NOT_IDENTIFIED: (
            "The fit is singular: the visit times do not identify this model, and other estimates "
            "fit equally well. Use a smaller n_basis or n_components."
        ),
        NO_NOISE: (
            "The fit is singular: the noise variance is practically zero, apart from any error "
            "of the smoothed mean. Either the data are "
            "noise-free, or there are too few visits for this many components. Bands will be too "
            "narrow if the values do have noise."
        ),
    }
    return tuple(messages[flaw] for flaw in flaws)


def _selection(
    problem: Problem, tried: Sequence[Tried], chosen: Candidate, flaws: tuple[str, ...]
) -> xr.Dataset:
    def deviance(F: float) -> float:
        return problem.scaling.deviance(F, problem.data.n_observations)

    rows = []
    for entry in tried:
        selected = (entry.n_basis, entry.n_components) == (chosen.basis.size, chosen.rank)
        reasons = [flaw for flaw in entry.flaws if flaw != NO_NOISE] or ["higher CV score"]
        rows.append(
            {
                "n_basis": entry.n_basis,
                "n_components": entry.n_components,
                "cv_score": deviance(entry.standing.score),
                "log_likelihood": -deviance(entry.loss) / 2,
                "converged": entry.converged,
                "singular": not SINGULAR.isdisjoint(flaws if selected else entry.flaws),
                "n_refitted": entry.n_refitted,
                "selected": selected,
                "reason": "" if selected else "; ".join(reasons),
            }
        )
    rows.sort(key=lambda row: (row["n_basis"], row["n_components"]))
    columns = {name: ("candidate", np.array([row[name] for row in rows])) for name in rows[0]}
    return xr.Dataset(columns).set_coords(["n_basis", "n_components"])


def record(problem: Problem, cv: str, chosen: Candidate, tried: Sequence[Tried]) -> Record:
    data, deviance, solution = problem.data, problem.scaling.deviance, chosen.solution
    scores, visits = chosen.scores, np.diff(data.offsets)
    flaws = chosen.flaws
    if NO_NOISE not in flaws and problem.is_noise_free(chosen.basis, solution.point):
        flaws += (NO_NOISE,)
    value, decrement, damping, rank = np.array(solution.trace).T
    trace = {
        "objective": deviance(value, data.n_observations),
        "decrement": decrement,
        "damping": damping,
        "n_components": rank.astype(int),
    }
    by_subject = {
        "cv_score": deviance(scores.loss + scores.optimism, visits),
        "log_likelihood": -deviance(scores.loss, visits) / 2,
        "first_order": scores.first_order,
        "second_order": scores.second_order,
        "refitted": np.isfinite(scores.refitted),
    }
    overview = (
        f"{counted(data.n_subjects, 'subject')}, {counted(data.n_observations, 'observation')}"
    )
    if data.n_dropped:
        overview += f" ({counted(data.n_dropped, 'incomplete row')} left out)"
    return Record(
        overview=overview,
        names=(data.subject_name, data.time_name, data.value_name),
        mean=problem.mean,
        bandwidth=problem.bandwidth,
        cv=cv,
        log_likelihood=float(-deviance(solution.end.loss, data.n_observations) / 2),
        cv_score=float(deviance(scores.total, data.n_observations)),
        stop_reason=str(solution.stop),
        converged=solution.converged,
        singular=not SINGULAR.isdisjoint(flaws),
        warnings=_warnings(chosen, flaws),
        selection=_selection(problem, tried, chosen, flaws),
        trace=xr.Dataset(
            {name: ("iteration", column) for name, column in trace.items()},
            {"iteration": np.arange(len(value))},
        ),
        cross_validation=xr.Dataset(
            {name: ("subject", column) for name, column in by_subject.items()},
            {"subject": data.subjects},
        ),
    )
