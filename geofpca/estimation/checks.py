"""A fit's checks of itself. Each gives a warning in plain words, with the remedy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.inference import outliers
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.mean_penalty import FIRST_GUESS
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.starts import null_point, optimise
from geofpca.core.visits import STRIDE, Visits
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import counted, option, quoted

from .candidate import NO_NOISE
from .model import Model
from .problem import LEAST_MEAN_SPLINES, Problem
from .record import Record

# Real measurements stray to six standard deviations now and then. Typos go further.
_GROSS_RESIDUAL = 10.0
# A variance that rests on fewer subjects than this is uncertain by a factor of two or more.
_FEW_SUBJECTS = 10
# With fewer effective subjects than this, most of the weight lies on a handful.
_FEW_EFFECTIVE = 20
# A thin stretch with this share of the variance can double the leading eigenvalue.
_THIN_SHARE = 0.5
# Typical curves that leave the data's range by this many times its width are not of these data.
_OVERSHOOT = 1.0
# Logs must gain this much in −2 log L for each visit, like errors that are 12% smaller,
# and more in all than chance gives. They are tried if a rough estimate reaches half of it.
_LOG_GAIN, _CLEAR_LOG_GAIN = 0.25, 30.0
# What is left of normal values beyond a limit is skewed too, but gains well under this a visit.
_CENSORED_LOG_GAIN = 1.0
# Pure noise gives this gain in CV over no component at all in fewer than one sample in twenty, even
# to the best of many models.
_CLEAR_COMPONENT = 4.0
# With this gain over the fit's own mean alone, fitting the mean anew could not close the gap.
_BEYOND_DOUBT = 200.0
# Below these, whole numbers are too coarse and too skewed to pass for normal: the mean, the least.
_SMALL_COUNT, _LEAST_COUNT = 10, 1


def outlying(data: Data, objective: Objective, model: Model, limit: float = 0) -> dict[str, Any]:
    """The columns of `Fit.outliers`, for residuals beyond chance and beyond `limit`."""
    limit = max(limit, outliers.beyond_chance(data.n_observations))
    found, scaling = outliers.find(objective, model.point, limit), model.scaling
    outcome, unit = np.divmod(found.time, STRIDE)
    time: Any = np.empty(len(unit))
    value, spread = time.copy(), time.copy()
    for j, own in enumerate(scaling.each):
        rows = outcome == j
        time[rows], spread[rows] = own.domain.start + own.domain.length * unit[rows], own.spread
        value[rows] = own.centre(time[rows]) + own.spread * found.value[rows]
    if isinstance(data, LongitudinalData):
        time, value = data.times[found.row], data.values[found.row]
    named = {"outcome": np.array(data.outcomes)[outcome.astype(int)]} if scaling.each[1:] else {}
    return {
        "observation": found.row,
        "subject": data.subjects.to_numpy()[found.subject] if len(time) else np.empty(0, object),
        **named,
        "time": time,
        "value": value,
        "expected": value - spread * found.error,
        "residual": found.residual,
    }


def _ends(part: LongitudinalData) -> tuple[Array, Array]:
    """The earliest first visits, and the latest last ones."""
    first, last = part.times[part.offsets[:-1]], part.times[part.offsets[1:] - 1]
    return np.sort(first)[:_FEW_SUBJECTS], np.sort(last)[-_FEW_SUBJECTS:]


def _shared_times(part: LongitudinalData) -> Array:
    """For each time that several visits share: itself, their number, and their least and most."""
    order = np.argsort(part.times)
    times, values = part.times[order], part.values[order]
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    extremes = (f.reduceat(values, starts) for f in (np.minimum, np.maximum))
    table = np.array([times[starts], np.diff(starts, append=len(times)), *extremes])
    return table[:, (table[1] > 1) | (len(part.subjects) < 100)]


@dataclass(frozen=True)
class _Checks:
    problem: Problem
    objective: Objective
    model: Model
    record: Record

    @cached_property
    def parts(self) -> Any:
        return self.problem.data._parts()

    @cached_property
    def grid(self) -> Array:
        domain = self.model.scaling.domain
        return np.linspace(domain.start, domain.end, 201)

    @cached_property
    def variance(self) -> Array:
        """Of the curves, on the grid."""
        return self.model.eigenvalues @ self.model.eigenfunctions(self.grid) ** 2

    @cached_property
    def range(self) -> tuple[float, float]:
        extremes = np.array(self.parts.gather(lambda part: (part.values.min(), part.values.max())))
        return float(extremes.min()), float(extremes.max())

    def _between(self, start: float, end: float) -> str:
        axis, step = self.model.scaling.domain.axis, 10 ** np.floor(np.log10(end - start or 1) - 3)
        if axis.kind == "numbers":
            # Rounded outwards, so that no visit at either end is lost.
            start, end = (
                float(f"{f(t / step + e) * step:.15g}")
                for f, t, e in ((np.floor, start, 1e-9), (np.ceil, end, -1e-9))
            )
        ends = [axis.literal(float(time)) for time in (start, end)]
        return f"data.between({', '.join(ends)}) (--between {' '.join(ends)})"

    def fixed_time(self) -> Iterator[str]:
        """As in a change from baseline, which is zero for everyone at the start."""
        data, axis = self.problem.data, self.model.scaling.domain.axis
        shared = np.hstack(self.parts.gather(_shared_times))
        times, place = np.unique(shared[0], return_inverse=True)
        counts = np.bincount(place, shared[1])
        low, high = np.full(len(times), np.inf), np.full(len(times), -np.inf)
        np.minimum.at(low, place, shared[2])
        np.maximum.at(high, place, shared[3])
        for k in np.flatnonzero((low == high) & (counts >= max(5, data.n_subjects / 4)))[:1]:
            domain = self.model.scaling.domain
            later = self.parts.gather(
                lambda p, t=times[k]: p.times[p.times > t].min(initial=np.inf)
            )
            how = f" with {self._between(min(later), domain.end)}" * bool(
                times[k] <= self._span[0][0]
            )
            yield (
                f"Every value at {data.time_name} {axis.show(times[k])} is {low[k]:g} "
                f"({counted(int(counts[k]), 'row')}), as in a change from baseline. Such rows have "
                "no noise, so they distort the components and the noise variance. Leave them out"
                f"{how}, or fit the values as they were measured."
            )

    def discrete(self) -> Iterator[str]:
        (low, high), data = self.range, self.problem.data

        def tally(part: LongitudinalData) -> tuple[int, int, float]:
            values = part.values
            return ((values > low) & (values < high)).sum(), (values % 1 != 0).sum(), values.sum()

        inner, fractional, total = self.parts.sum(tally)
        if not inner:
            yield (
                f"The values are all {low:g} or {high:g}, like yes and no. The model is for "
                "continuous values, so its curves may leave that range and its bands do not hold. "
                "Give family='binomial' (--family binomial)."
            )
        elif (
            not fractional
            and 0 <= low <= _LEAST_COUNT
            and total < _SMALL_COUNT * data.n_observations
        ):
            yield (
                f"The values look like counts: small whole numbers from {low:g} to {high:g}. The "
                "model is for continuous values, so its bands may reach below zero. Give "
                "family='poisson' or 'negative_binomial' (--family poisson)."
            )

    def gross_outliers(self) -> Iterator[str]:
        data, axis = self.problem.data, self.model.scaling.domain.axis
        found = outlying(data, self.objective, self.model, _GROSS_RESIDUAL)
        if count := len(found["value"]):
            columns = (found[name][:3] for name in ("subject", "time", "value", "expected"))
            kinds = [f"{name} " for name in found.get("outcome", ())] or [""] * count
            named = "; ".join(
                f"subject {quoted(subject)} has {kind}{value:g} at {data.time_name} "
                f"{axis.show(time)}, where about {expected:.3g} is expected"
                for subject, time, value, expected, kind in zip(*columns, kinds[:3], strict=True)
            )
            heavy = {
                n: own.heavy for n, own in zip(data.outcomes, self.model.noise.each, strict=True)
            }
            remedy = (
                "The heavy-tailed noise gives such values little weight."
                if all(heavy[name] for name in found.get("outcome", data.outcomes))
                else "They can distort the whole fit."
                if self.model.noise.integrated
                else f"They can distort the whole fit, unless you give {option('noise', 'heavy')}."
            )
            yield (
                f"{counted(count, 'visit')} may be mistyped or otherwise an outlier: {named}"
                f"{'; …' * (count > 3)}. Check the rows that fit.outliers() lists. {remedy}"
            )

    @cached_property
    def _span(self) -> tuple[Array, Array]:
        first, last = (
            np.sort(np.concatenate(a)) for a in zip(*self.parts.gather(_ends), strict=True)
        )
        return first, last[::-1]

    def thin_stretch(self) -> Iterator[str]:
        few = min(_FEW_SUBJECTS, max(2, self.problem.data.n_subjects // 4))
        start, end = (float(own[few - 1]) for own in self._span)
        if not (total := self.variance.sum()) or start >= end:
            return
        axis = self.model.scaling.domain.axis
        before, after = (
            self.variance[side].sum() / total for side in (self.grid < start, self.grid > end)
        )
        if before + after > _THIN_SHARE:
            early, late = bool(before > after / 3), bool(after > before / 3)
            sides = [f"before {axis.show(start)}"] * early + [f"after {axis.show(end)}"] * late
            start, end = start if early else self._span[0][0], end if late else self._span[1][0]
            yield (
                f"Fewer than {few} subjects are seen {' or '.join(sides)}, yet "
                f"{before + after:.0%} of the curves' variance lies there, so the eigenvalues and "
                f"eigenfunctions are unsure. Keep the range {axis.show_range(start, end)} with "
                f"{self._between(start, end)}, and give no wider domain."
            )

    def overshoot(self) -> Iterator[str]:
        (low, high), mean = self.range, self.model.mean_and_effects(self.grid)[0]
        lower, upper = (mean + sign * 2 * np.sqrt(self.variance) for sign in (-1, 1))
        if (beyond := np.maximum(low - lower, upper - high)).max() > _OVERSHOOT * (high - low):
            k, axis = beyond.argmax(), self.model.scaling.domain.axis
            remedy = (
                "a smaller n_basis"
                if self.model.choice.knots == "visits"
                else option("knots", "visits")
            )
            yield (
                f"The model's spread far exceeds the data's. At {self.problem.data.time_name} "
                f"{axis.show(self.grid[k])} its curves run from {lower[k]:.3g} to {upper[k]:.3g}, "
                f"for values from {low:g} to {high:g}. Too few visits hold them there. Give "
                f"{remedy}, or keep a narrower range of time."
            )

    def _skewed(self, exact: Array, logs: Array) -> Iterator[str]:
        """What stands in for the comparison of fits, where values are censored."""
        if len(np.unique(logs)) < 2:
            return
        if np.log(exact.var() / logs.var()) - 2 * logs.mean() > _CENSORED_LOG_GAIN:
            yield (
                f"The logarithms of {self.problem.data.value_name} would fit much better, as its "
                "exact values are very skewed. Take logs of values and limits alike."
            )

    def logs(self) -> Iterator[str]:
        # Across less than a factor of three, a log is all but a straight line.
        if not 0 < 3 * self.range[0] < self.range[1]:
            return
        few, model, scaling = self.objective.pilot, self.model, self.model.scaling
        visits = Visits.join(few.cohort.map(lambda block: block.visits))
        values = (
            scaling.centre(scaling.domain.start + scaling.domain.length * visits.time)
            + scaling.spread * visits.value
        )
        logs = np.log(np.maximum(values, self.range[0]))
        if visits.details is not None and self.problem.options.censored:
            yield from self._skewed(values[exact := visits.details[0] == 0], logs[exact])
            return

        def rough(y: Array) -> float:
            """−2 log L for a level of each subject's own, with all else as noise."""
            level = visits.sum(y) / visits.counts
            within = ((y - visits.spread(level)) ** 2).mean() + 1e-300
            return float(
                (len(y) - len(level)) * np.log(within) + len(level) * np.log(level.var() + 1e-300)
            )

        if rough(values) - rough(logs) - 2 * logs.sum() < _LOG_GAIN / 2 * len(logs):
            return
        design = replace(
            model.design,
            mean=model.design.mean
            or spline_basis(LEAST_MEAN_SPLINES, False, model.design.basis.warp),
        )
        cohort = Cohort.build(design, replace(visits, value=(logs - logs.mean()) / logs.std()))
        rival = Objective(
            cohort,
            smoothing=few.smoothing or (FIRST_GUESS,),
            noise=Noise(serial=model.noise.serial),
        )
        roughly = partial(newton, tolerance=1.0, straight_above=0)
        solution = optimise(rival, max(model.point.rank, 1), None, roughly, -np.inf, hasty=True)
        gain = few.deviance(model.point) - solution.end.loss
        gain += 2 * visits.weighed(np.log(scaling.spread / logs.std()) - logs).sum()
        if gain > max(_LOG_GAIN * len(logs), _CLEAR_LOG_GAIN):
            yield (
                f"The logarithms of {self.problem.data.value_name} would fit much better, by "
                f"{gain / 2 / len(logs):.2f} in log-likelihood for each visit. The values are "
                "skewed, or vary more where they are high. Take logs, and fit again."
            )

    def no_component(self) -> Iterator[str]:
        point, n = self.model.point, self.problem.data.n_observations
        if not point.rank or self.record.cv_score is None:
            return
        score = self.record.cv_score - self.model.scaling.deviance(0.0, n)
        objective, noise = self.objective, self.objective.noise
        rest = np.concatenate([np.zeros(self.model.design.mean_columns.start), -point.beta, [1]])
        squares = max(rest @ objective.cohort.totals[0] @ rest, 1e-300)
        if noise.constant and n * (1 + np.log(squares / n)) - score > _BEYOND_DOUBT:
            return
        if noise.serial and not self.model.several:
            # With a longer range the noise would simply take the components' place.
            reach = noise.correlation(point.theta)[1]
            objective = replace(
                objective, noise=replace(noise, serial=noise.serial._replace(longest=reach))
            )
        objective = replace(objective, noise=replace(objective.noise, rough=True))

        def null(objective: Objective, rival: float) -> float:
            """The deviance with no component, or else one that stays far above the `rival`."""
            start = null_point(objective)
            if not noise.constant:
                far = rival + _BEYOND_DOUBT
                start = newton(objective, start, tolerance=0.1, straight_above=0, cutoff=far).point
            return objective.deviance(start)

        if objective.cohort.is_large:
            own = objective.pilot.deviance(point)
            if null(objective.pilot, own) - own > _BEYOND_DOUBT:
                return
        # Its own CV score would add about 2 for each of the noise's parameters and the mean's line.
        optimism = 2 * (1 + point.theta.size + min(point.beta.size, 2 * len(noise.each)))
        unevenness = objective.cohort.weights[1] / objective.cohort.weights[0]
        if null(objective, score) - score < (_CLEAR_COMPONENT - optimism) * unevenness:
            yield (
                "The components are not clearly there: the mean and the noise alone predict new "
                "subjects about as well. Do not interpret the eigenfunctions or the scores. More "
                "subjects, or more visits of each, may show them."
            )

    def uneven_weights(self) -> Iterator[str]:
        n, effective = self.problem.data.n_subjects, self.objective.cohort.effective_size
        if effective < min(_FEW_EFFECTIVE, n / 2):
            yield (
                f"The weights are so uneven that {n:,} subjects count for about {effective:.0f}. A "
                "few of them decide the fit, and its intervals do not hold. Check the largest "
                "weights, or trim them."
            )

    def never_together(self) -> Iterator[str]:
        if not self.model.several:
            return
        names = self.problem.data.outcomes

        def pairs(visits: Visits) -> tuple[Array]:
            seen = np.zeros((len(visits), len(names)))
            seen[visits.owner, visits.outcome] = 1
            return (seen.T @ seen,)

        for j, k in np.argwhere(np.triu(self.problem.parts.sum(pairs)[0] == 0))[:1]:
            yield (
                f"No subject has both {names[j]!r} and {names[k]!r}, so how they vary together is "
                "a guess. Check that the subjects' labels agree between the outcomes."
            )

    def shares(self) -> tuple[float, ...]:
        """Of the variance of a visit: the components', the serial noise's and the rest."""
        model, (gram, count) = self.model, self.objective.cohort.totals
        L = model.point.L
        curves = np.vdot(L, gram[: len(L), : len(L)] @ L) / count * model.scaling.spread**2
        serial = model.noise.correlation(model.point.theta)[0]
        parts = np.array([serial, model.white_share]) * model.noise_variance
        return tuple((np.append(curves, parts) / (curves + parts.sum())).tolist())


def checked(problem: Problem, objective: Objective, model: Model, record: Record) -> Record:
    """The record, with the warnings of the checks and each part's share of the variance."""
    whole = _Checks(problem, objective, model, record)
    each = [whole]
    if model.several:
        pairs = zip(problem.each, (own.alone for own in model.each), strict=True)
        each = [_Checks(own, own.objective_of(alone), alone, record) for own, alone in pairs]

    def of(*names: str, among: list[_Checks] = each) -> list[str]:
        return [
            f"Outcome {own.problem.data.value_name!r}: " * model.several + message
            for own in among
            for name in names
            # The other checks take the values for exact and continuous.
            if not own.problem.options.latent
            or name == "thin_stretch"
            or (name == "logs" and own.problem.options.censored)
            for message in getattr(own, name)()
        ]

    record = replace(record, shares=tuple(own.shares() for own in each))
    if found := [*of("fixed_time"), *whole.uneven_weights()]:
        # That is the cause of whatever else is wrong.
        return replace(record, warnings=tuple(found))
    smooth = [own for own in each if not [*own.discrete()]] if (found := of("discrete")) else each
    if (
        smooth
        and any(own.model.own.family == "gaussian" for own in each)
        and NO_NOISE not in record.flaws
    ):
        found += [*of("logs", among=smooth), *whole.gross_outliers()]
    found += [*of("thin_stretch", "overshoot"), *whole.no_component(), *whole.never_together()]
    return replace(record, warnings=(*record.warnings, *found))
