"""The check that a baseline value does not count twice, as a visit and as a covariate."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.estimation.prepared.covariates import Encoding

from .evidence import Evidence

# So many subjects show a repeated value well enough, and it lies among so many first visits.
_SUBJECTS, _VISITS = 500, 4
# Up to this share of the subjects may break the pattern, as when their baseline was imputed.
_MOST_EXCEPTIONS = 0.2
# With fewer distinct values, subjects could well be in the same order by chance.
_LEAST_DISTINCT = 10
# At the next visit, noise must put this many times as many subjects out of order, and so many more.
_TIMES_AS_MANY, _MORE = 3, 5
# A correlation of 1, but for rounding.
_EXACT = 1 - 1e-9


class Early(NamedTuple):
    """The first few visits of some subjects, padded with NaN, and their encoded covariates."""

    times: Array
    values: Array
    covariates: Array


def _early(part: LongitudinalData, encoding: Encoding) -> Early:
    part = part._slice(0, min(part.n_subjects, _SUBJECTS))
    rows = part.offsets[:-1, None] + np.arange(_VISITS)
    present = rows < part.offsets[1:, None]
    times, values = (
        np.where(present, a[rows * present], np.nan) for a in (part.times, part.values)
    )
    return Early(times, values, encoding.encode(part))


def _baselines(times: Array) -> Iterator[Any]:
    """Marks of each subject's baseline visit, for each of the ways in which one is defined."""
    starts, counts = np.unique(times[:, 0], return_counts=True)
    # A screening visit may come first.
    at_start, until_zero = times == starts[counts.argmax()], times <= 0
    for marks in (at_start, until_zero):
        yield marks & ~np.roll(marks & (np.arange(_VISITS) > 0), -1, axis=1)
    for visit in range(2):
        yield np.broadcast_to(np.arange(_VISITS) == visit, times.shape)


def _out_of_order(x: Array, y: Array) -> int:
    """The fewest points to leave out, for the rest to lie on a rising or a falling curve."""

    def longest_rise(y: Array) -> int:
        ends: list[float] = []
        for value in y[np.lexsort((y, x))].tolist():
            place = bisect_right(ends, value)
            ends[place : place + 1] = [value]
        return len(ends)

    return len(x) - max(longest_rise(y), longest_rise(-y))


def _repeats(columns: Array, baseline: Array, following: Array) -> bool:
    """Whether the covariate is a function of these values, noise and all.

    A separate measurement, however well correlated, is about as close to the following values.
    """
    x: Array = np.unique(columns, axis=0, return_inverse=True)[1].ravel().astype(float)
    distinct = [len(np.unique(a, axis=0)) for a in (x, baseline, np.column_stack([x, baseline]))]
    one_for_one = len(set(distinct)) == 1
    # An exact line is no accident, however few the subjects.
    if one_for_one and distinct[0] > 2 and abs(np.corrcoef(columns[:, 0], baseline)[0, 1]) > _EXACT:
        return True
    if one_for_one and 2 * distinct[0] <= len(x):
        # They match one for one, as grades and the categories made of them do.
        x = baseline
    elif columns.shape[1] > 1 or min(distinct) < _LEAST_DISTINCT:
        return False
    exceptions = _out_of_order(x, baseline)
    if exceptions > _MOST_EXCEPTIONS * len(x):
        return False
    return _out_of_order(x, following) >= _TIMES_AS_MANY * exceptions + _MORE


def _remedy(seen: Evidence, times: Array, name: str) -> str:
    """For baseline visits at these times."""
    as_visit = f"keep those visits, and leave {name!r} out of the effects"
    visits = "each subject's baseline visit"
    if not np.ptp(times):
        later = seen.parts.gather(lambda own: own.times[own.times > times[0]].min(initial=np.inf))
        if min(later) >= seen.span[1][0]:
            return f"To adjust for baseline with only one later visit, {as_visit}."
        visits = f"the visits at {seen.at(times[0])}"
        # With several outcomes, that would cut the others' visits too.
        if seen.problem.options.n_outcomes == 1:
            visits += f" with {seen.between(min(later), seen.grid[-1])}"
    return f"To adjust for baseline, keep the covariate and leave out {visits}. Or else {as_visit}."


def as_visit_and_covariate(seen: Evidence) -> Iterator[str]:
    if not (names := list(seen.model.on_mean)):
        return
    encoding = seen.model.scaling.encoding
    parts = seen.parts.gather(partial(_early, encoding=encoding))
    times, values, covariates = (np.concatenate(a)[:_SUBJECTS] for a in zip(*parts, strict=True))
    for marks in _baselines(times):
        subjects, visits = np.nonzero(marks[:, :-1] & np.isfinite(times[:, 1:]))
        if 2 * len(subjects) < np.isfinite(times[:, 1]).sum() or not len(subjects):
            continue
        baseline, following = values[subjects, visits], values[subjects, visits + 1]
        for name in names:
            if _repeats(covariates[subjects][:, encoding.columns([name])], baseline, following):
                yield (
                    f"Covariate {name!r} repeats each subject's baseline value of "
                    f"{seen.problem.data.value_name!r}, which is also fitted as a visit. It "
                    "predicts those rows without error, which distorts the effects and the noise. "
                    + _remedy(seen, times[subjects, visits], name)
                )
                return
