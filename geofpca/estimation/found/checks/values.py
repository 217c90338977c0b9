"""Checks that the values are of the kind that the model takes them for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.inference.dispersion import dispersion
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.mean_penalty import FIRST_GUESS
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.starts import optimise
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.errors import counted, option
from geofpca.estimation.prepared.problem import LEAST_MEAN_SPLINES
from geofpca.estimation.search.pilot import Pilot

from .evidence import Evidence, exact

# Logs must gain this much in −2 log L for each visit, like errors that are 12% smaller,
# and more in all than chance gives. They are tried if a rough estimate reaches half of it.
_LOG_GAIN, _CLEAR_LOG_GAIN = 0.25, 30.0
# What is left of normal values beyond a limit is skewed too, but gains well under this a visit.
_CENSORED_LOG_GAIN = 1.0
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
# Bands are a fifth too narrow at this dispersion, and chance stays within so many standard errors.
_OVERDISPERSED, _CLEARLY = 1.5, 3


def _steps(part: LongitudinalData) -> tuple[float, int]:
    steps = np.delete(np.diff(part.values), part.offsets[1:-1] - 1)
    return float(steps @ steps), len(steps)


def _kind(seen: Evidence) -> str:
    """What the values look like: "binary", "counts", "ratings" or "continuous"."""
    low, high, n, at_low, at_high, fractional, total = seen.tally
    if seen.problem.options.censored:
        return "continuous"
    if at_low + at_high == n:
        return "binary"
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
    if kind == "counts":
        yield (
            f"The values look like counts: small whole numbers from {low:g} to {high:g}. The "
            "model is for continuous values, so its bands may reach below zero. Give "
            f"{option('family', 'poisson')}, or 'negative_binomial'."
        )
    if kind == "ratings":
        yield (
            f"The values look like ratings: whole numbers from {low:g} to {high:g}, which do not "
            "vary like counts. There is no ordinal family yet, so the grades were taken as evenly "
            "spaced. The curves are average grades, and their bands may pass the ends of the "
            "scale. A family for counts would understate how much subjects differ."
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
            f"and the rest with 0 in a column, and give {option(role, 'COLUMN')}. If they are no "
            "measurements, leave them out."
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


def _gain_by_logs(seen: Evidence, visits: Visits, values: Array, logs: Array) -> float:
    """In −2 log L, on the pilot sample. It is zero where a rough look shows too little."""

    def rough(y: Array) -> float:
        """−2 log L for a level of each subject's own, with all else as noise."""
        level = visits.sum(y) / visits.counts
        within = ((y - visits.spread(level)) ** 2).mean() + 1e-300
        return float(
            (len(y) - len(level)) * np.log(within) + len(level) * np.log(level.var() + 1e-300)
        )

    if rough(values) - rough(logs) - 2 * logs.sum() < _LOG_GAIN / 2 * len(logs):
        return 0.0
    few, model = seen.objective.pilot, seen.model
    mean = model.design.mean or spline_basis(LEAST_MEAN_SPLINES, False, model.design.basis.warp)
    standard = replace(visits, value=(logs - logs.mean()) / logs.std())
    jacobian = 2 * visits.weighed(np.log(model.scaling.spread / logs.std()) - logs).sum()
    if model.kept:
        # Its many components would flatter it beside any small rival, so two processes compare.
        own, other = (
            Pilot.of(seen.problem, LEAST_MEAN_SPLINES, False, visits=v) for v in (visits, standard)
        )
        return float(own.criterion - other.criterion + jacobian)
    rival = Objective(
        Cohort.build(replace(model.design, mean=mean), standard),
        smoothing=few.smoothing or (FIRST_GUESS,),
        noise=Noise(serial=model.noise.serial),
    )
    roughly = partial(newton, tolerance=1.0, straight_above=0)
    solution = optimise(rival, max(model.point.rank, 1), None, roughly, -np.inf, hasty=True)
    return float(few.deviance(model.point) - solution.end.loss + jacobian)


def skew(seen: Evidence) -> Iterator[str]:
    low, high, n, at_low, *_ = seen.tally
    # Across less than a factor of three a log is all but straight, and a few grades have no skew.
    if not 0 <= 3 * low < high or _kind(seen) in ("binary", "ratings"):
        return
    visits = Visits.join(seen.objective.pilot.cohort.map(lambda block: block.visits))
    values, name = np.maximum(seen.values_of(visits), low), seen.problem.data.value_name
    if censored := seen.problem.options.censored:
        values = values[slice(None) if visits.details is None else visits.details[0] == 0]
    if len(positive := values[values > 1e-9 * high]) < 2 or not np.ptp(positive):
        return
    # With a smaller shift the zeros would lie far out, or gain merely by being equal.
    shift = 0.0 if low else float(f"{np.quantile(positive, at_low / n):.1g}")
    logs = np.log(values + shift)
    if censored:
        if np.log(values.var() / logs.var()) - 2 * logs.mean() < _CENSORED_LOG_GAIN:
            return
        why = "as its exact values are very skewed"
    else:
        gain = _gain_by_logs(seen, visits, values, logs)
        if gain < max(_LOG_GAIN * len(logs), _CLEAR_LOG_GAIN):
            return
        why = (
            f"by {gain / 2 / len(logs):.2f} in log-likelihood for each visit. The values are "
            "skewed, or vary more where they are high"
        )
    what = f"{name} + {shift:g}, since it has {counted(at_low, 'zero')}" if shift else name
    yield (
        f"The logarithms of {name} would fit much better, {why}. Take logs of {what}"
        f"{', limits included' * censored}, and fit again."
    )


def overdispersion(seen: Evidence) -> Iterator[str]:
    ratio, error = dispersion(seen.objective, seen.model.point)
    if ratio > max(_OVERDISPERSED, 1 + _CLEARLY * error):
        family = seen.problem.options.family
        remedy = (
            f"Give {option('family', 'negative_binomial')}."
            if family == "poisson"
            else "There is no beta-binomial family yet. Fit the log odds, log((successes + 0.5) / "
            "(failures + 0.5)), as continuous values with no family and no trials."
        )
        remedy += " Or try more components." * bool(seen.problem.options.n_components)
        yield (
            f"The values are overdispersed: around the subjects' curves they vary {ratio:.3g} "
            f"times as much as the {family} family allows. The overdispersion passes for "
            f"components, and the bands are too narrow. {remedy}"
        )
