"""Checks that the values are of the kind that the model takes them for."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.errors import counted, listing, option
from geofpca.estimation.search.preliminary import best_transform

from .evidence import Evidence, exact

# A transform must gain this much in −2 log L for each visit, like errors that are 12% smaller,
# and more in all than chance gives. It is tried if a rough estimate reaches half of it.
_SKEW_GAIN, _CLEAR_SKEW_GAIN = 0.25, 30.0
_WORDS: dict[str | float | None, str] = {
    "log": "logarithms",
    "log1p": "logarithms",
    "sqrt": "square roots",
    "logit": "log odds",
    2.0: "squares",
    3.0: "cubes",
}
# Across a smaller ratio of the largest value to the least, even a cube is all but straight.
_LEAST_RATIO = 3**0.5
# Below these, whole numbers are too coarse and too skewed to pass for normal: the mean, the least.
_SMALL_COUNT, _LEAST_COUNT = 10, 1
# The noise variance of counts is at least their mean. This share of it leaves room for chance.
_LIKE_COUNTS = 0.7
# Values that should have occurred this often, and never did, lie beyond the end of a scale.
_MISSED = 4
# The longest usual scale of ratings runs from 0 to 10.
_MOST_GRADES = 11
# A pile has this many rows and this share of all, and this many times those of its neighbours.
_PILE_ROWS, _PILE_SHARE, _PILE_HEIGHT = 10, 0.03, 5


def _steps(part: LongitudinalData) -> tuple[float, int]:
    steps = np.delete(np.diff(part.values), part.offsets[1:-1] - 1)
    return float(steps @ steps), len(steps)


def _labels(seen: Evidence) -> list[str]:
    """Those of the grades, if the least and the largest value have one."""
    data, (low, high) = seen.problem.data, seen.tally[:2]
    labels = data._source.grade_names(data.outcomes[0])
    return [*labels.values()] if low in labels and high in labels and len(labels) > 2 else []


def _kind(seen: Evidence) -> str:
    """What the values look like: "binary", "counts", "ratings" or "continuous"."""
    low, high, n, at_low, at_high, fractional, total = seen.tally
    if seen.problem.options.censored:
        return "continuous"
    if at_low + at_high == n:
        return "binary"
    if _labels(seen):
        return "ratings"
    small = 0 <= low <= _LEAST_COUNT and total < _SMALL_COUNT * n
    if fractional or not (small or low == -high):
        return "continuous"
    (squares, pairs), mean = seen.parts.sum(_steps), total / n
    # Poisson counts, however their rates differ, have at least so many beyond either end.
    beyond = max(low * n * np.exp(-abs(mean)), at_high * mean / (high + 1))
    if small and squares > 2 * _LIKE_COUNTS * mean * pairs and beyond < _MISSED:
        return "counts"
    return "ratings" if high - low < _MOST_GRADES else "continuous"


def discrete(seen: Evidence) -> Iterator[str]:
    kind, (low, high) = _kind(seen), seen.tally[:2]
    if kind == "binary":
        coded = "Give" if (low, high) == (0, 1) else "Code them as 0 and 1, and give"
        yield (
            f"The values are all {low:g} or {high:g}, like yes and no. The model is for "
            "continuous values, so its curves may leave that range and its bands do not hold. "
            f"{coded} {option('family', 'binomial')}."
        )
    if kind == "counts" and not seen.model.scaling.transform:
        yield (
            f"The values look like counts: small whole numbers from {low:g} to {high:g}. The "
            "model is for continuous values, so its bands may reach below zero. Give "
            f"{option('family', 'poisson')}, or 'negative_binomial'."
        )
    if kind == "ratings":
        numbers = f"whole numbers from {low:g} to {high:g}, which do not vary like counts"
        what = (
            f"they have the labels {listing(labels, 6)}" if (labels := _labels(seen)) else numbers
        )
        yield (
            f"The values look like ratings: {what}. They were taken as evenly spaced, and their "
            f"bands may pass the ends of the scale. Give {option('family', 'ordinal')}."
        )


def _nearest(part: LongitudinalData, end: float) -> Array:
    """The few distinct values that lie nearest to this one, and their counts."""
    gaps, counts = np.unique(np.abs(part.values[exact(part)] - end), return_counts=True)
    return np.array([gaps, counts])[:, 1 : 1 + _PILE_HEIGHT]


def _times_of(part: LongitudinalData, value: float) -> Array:
    rows = exact(part)
    return np.array(np.unique(part.times[rows][part.values[rows] == value], return_counts=True))


def _pooled(tables: list[Array]) -> Array:
    """The counts of each distinct entry in order, from the parts' entries and counts."""
    entries, counts = np.hstack(tables)
    return np.bincount(np.unique(entries, return_inverse=True)[1], counts).astype(float)


def _piles(seen: Evidence) -> dict[float, int]:
    """The lowest or highest value, if far more rows have it than its neighbours, and how many."""
    tally, found = seen.tally, {}
    least = max(_PILE_ROWS, _PILE_SHARE * tally.n)
    for end, count in ((tally.low, tally.at_low), (tally.high, tally.at_high)):
        if count >= least and _kind(seen) == "continuous":
            beside = _pooled(seen.parts.gather(partial(_nearest, end=end)))[:_PILE_HEIGHT]
            # A baseline of zeros is no limit.
            spread = count - _pooled(seen.parts.gather(partial(_times_of, value=end))).max()
            if spread >= max(least, _PILE_HEIGHT * beside.max(initial=0)):
                found[end] = count
    return found


def pile_at_a_limit(seen: Evidence) -> Iterator[str]:
    for value, count in _piles(seen).items():
        end, role = ("lowest", "below") if value == seen.tally.low else ("highest", "censored")
        yield (
            f"{counted(count, 'row')} ({count / seen.tally.n:.0%}) hold exactly {value:g}, the "
            f"{end} value. That looks like a limit of measurement, and taking it as exact distorts "
            "the curves and the noise. If the true values lie beyond it, mark those rows with 1 "
            f"and the rest with 0 in a column, and read the data with {option(role, 'COLUMN')}. If "
            "they are no measurements, leave them out."
        )


def _shared_times(part: LongitudinalData) -> Array:
    """For each time that several visits share: itself, their number, and their least and most."""
    times, values = part.times[rows := exact(part)], part.values[rows]
    order = np.argsort(times)
    times, values = times[order], values[order]
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    extremes = (f.reduceat(values, starts) for f in (np.minimum, np.maximum))
    table = np.array([times[starts], np.diff(starts, append=len(times)), *extremes])
    return table[:, (table[1] > 1) | (len(part.subjects) < 100)]


def fixed_time(seen: Evidence) -> Iterator[str]:
    """As in a change from baseline, which is zero for everyone at the start."""
    shared = np.hstack(seen.parts.gather(_shared_times))
    times, place = np.unique(shared[0], return_inverse=True)
    counts = np.bincount(place, shared[1])
    low, high = np.full(len(times), np.inf), np.full(len(times), -np.inf)
    np.minimum.at(low, place, shared[2])
    np.maximum.at(high, place, shared[3])
    fixed = np.flatnonzero((low == high) & (counts >= max(5, seen.problem.data.n_subjects / 4)))
    # Rows that lie in a pile have been named as such.
    for k in fixed[~np.isin(low[fixed], list(_piles(seen)))][:1] if len(fixed) else ():
        later = seen.parts.gather(lambda p, t=times[k]: p.times[p.times > t].min(initial=np.inf))
        first = times[k] <= seen.span[0][0]
        how = f" with {seen.between(min(later), seen.grid[-1])}" if first else ""
        yield (
            f"Every value at {seen.at(times[k])} is {low[k]:g} "
            f"({counted(int(counts[k]), 'row')}), as in a change from baseline. Such rows have "
            "no noise, so they distort the components and the noise variance. Leave them out"
            f"{how}, or fit the values as they were measured."
        )


def skew(seen: Evidence) -> Iterator[str]:
    problem, (low, high) = seen.problem, seen.tally[:2]
    if problem.scaling.transform or problem.options.chooses_transform:
        return
    # A few grades have no skew.
    if not 0 <= _LEAST_RATIO * low < high or _kind(seen) in ("binary", "ratings"):
        return
    transform, gain, visits = best_transform(problem, _SKEW_GAIN / 2)
    if gain > max(_SKEW_GAIN * visits, _CLEAR_SKEW_GAIN):
        name, best = problem.data.value_name, transform.name
        advice = option("transform", best if problem.options.n_outcomes == 1 else {name: best})
        where = "low" if isinstance(best, float) else "high"
        yield (
            f"The {_WORDS[best]} of {name} would fit much better, by "
            f"{gain / 2 / visits:.2f} in log-likelihood for each visit. The values are skewed, or "
            f"vary more where they are {where}. Give {advice}."
        )
