"""A first look at the data: whether they can be fitted, and their range, level and trend."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.parts import Parts
from geofpca.core.visits import GOLDEN, Visits
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError, quoted
from geofpca.limits import MAX_BASIS

# The quantiles of about this many visits are exact enough.
_SAMPLE = 50_000
# A value is gross if it lies this many widths outside the central 90% of them. Even a lognormal
# sample seldom reaches so far.
_GROSS = 6
# An odd multiplier that scatters the bits of whatever it multiplies.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
# Lots read standardised rows to this many steps a unit, which a change of units seldom alters.
_STEPS = 1e6 * np.pi


def check_is_data(data: object) -> None:
    if not isinstance(data, Data):
        raise DataError(
            f"data must be a LongitudinalData, not a {type(data).__name__}. For a table, use "
            "LongitudinalData.from_frame(frame, subject=..., time=..., value=...)."
        )


def lots_of(time: Array, value: Array, offsets: Indices) -> Array:
    """A number from 0 to 1 for each subject, as if at random, but set by its standardised rows.

    So no sample depends on labels, units, partitions or the order of the rows.
    """
    size = np.minimum(np.abs(value), 1e6)
    bits = np.rint(_STEPS * (7 * time + size)).astype(np.uint64) * _SCATTER
    mixed = np.add.reduceat(bits ^ (bits >> np.uint64(32)), offsets[:-1]) * _SCATTER
    lots = ((mixed ^ (mixed >> np.uint64(29))) * _SCATTER >> np.uint64(11)) / 2.0**53
    # Subjects with the same rows, as coarse values give, must not all be drawn together.
    order = np.argsort(lots)
    earlier = np.arange(len(lots)) - np.searchsorted(lots[order], lots[order])
    alike = (earlier > 0) | np.append(earlier[1:] > 0, False)
    lots[order] += alike * (earlier * GOLDEN + lots[order].sum())
    return lots % 1


def _extremes(part: LongitudinalData) -> tuple[Array, Array]:
    return np.append(np.unique(part.times)[:MAX_BASIS], part.times.max()), np.array(
        [part.values.min(), part.values.max()]
    )


def _check_estimable(data: Data, times: Array, low: float, high: float) -> None:
    if data.n_subjects < 2:
        raise DataError(
            f"There is only one subject ({quoted(data.subjects[0])}), and variation between "
            f"subjects needs at least two. Check that {data.subject_name!r} is the right column."
        )
    if data.n_observations == data.n_subjects:
        raise DataError(
            "Every subject has only one visit, so noise cannot be told from variation between "
            f"subjects. Check that {data.subject_name!r} repeats across a subject's visits."
        )
    if len(times) == 1:
        raise DataError(
            f"There is only one distinct time ({data._axis.show(times[0])}), and a curve needs at "
            f"least two. Check that {data.time_name!r} is the right column."
        )
    if high - low <= 1e-14 * abs(high):
        raise DataError(
            f"The values are constant (all {high:g}), so there is no variation to analyse. Check "
            f"that {data.value_name!r} is the right column."
        )
    for name, span, limit in (
        ("values", high - low, 1e70),
        ("times", float(times[-1]) - float(times[0]), 1e40),
    ):
        if not 1 / limit < span < limit:
            raise DataError(f"The {name} span {span:.3g}. Express them in another unit.")


@dataclass(frozen=True)
class Survey:
    times: Array  # the distinct ones or, if they are many, the earliest and the last
    level: float
    spread: float
    centre_time: float
    slope: float
    lowest: float
    highest: float
    weight: float  # the average over the visits of any sampling weights

    @classmethod
    def of(cls, data: Data, parts: Parts[LongitudinalData]) -> "Survey":
        times, values = (
            np.unique(np.concatenate(a)) for a in zip(*parts.gather(_extremes), strict=True)
        )
        _check_estimable(data, times, float(values[0]), float(values[-1]))
        start, low, count = times[0], values[0], data.n_observations

        def sums(part: LongitudinalData) -> tuple[float, float, float]:
            weights = part._row_weights()
            if weights is None:
                return part.n_observations, (part.times - start).sum(), (part.values - low).sum()
            return weights.sum(), weights @ (part.times - start), weights @ (part.values - low)

        def squares(part: LongitudinalData) -> tuple[Array]:
            d, weights = np.array([part.times, part.values]) - centre, part._row_weights()
            return ((d if weights is None else d * weights) @ d.T,)

        total, t, y = parts.sum(sums)
        centre = np.array([[start + t / total], [low + y / total]])
        (products,) = parts.sum(squares)
        (tt, ty), (_, yy) = products
        return cls(
            times,
            float(centre[1, 0]),
            float(np.sqrt(yy / total)),
            float(centre[0, 0]),
            float(ty / tt),
            float(values[0]),
            float(values[-1]),
            float(total / count),
        )

    def lots(self, part: LongitudinalData) -> Array:
        time = (part.times - self.times[0]) / (self.times[-1] - self.times[0])
        return lots_of(time, (part.values - self.level) / self.spread, part.offsets)


@dataclass(frozen=True)
class Sample:
    """The rows of all the subjects or, if they are many, of some."""

    times: Array
    gaps: Array  # between a subject's successive visits
    values: Array
    steps: Array  # from each value to the subject's next

    @classmethod
    def of(cls, data: Data, parts: Parts[LongitudinalData], survey: Survey) -> "Sample":
        share = max(_SAMPLE / data.n_observations, 100 / data.n_subjects)

        def rows(part: LongitudinalData) -> tuple[Array, ...]:
            drawn = Visits(part.times, part.values, part.offsets)
            if share < 1:
                drawn = replace(drawn, lots=survey.lots(part)).draw(share)
            gaps, steps = np.delete(np.diff([drawn.time, drawn.value]), drawn.offsets[1:-1] - 1, 1)
            return drawn.time, gaps, drawn.value, steps

        return cls(*(np.concatenate(own) for own in zip(*parts.gather(rows), strict=True)))

    def tamed(self, part: LongitudinalData) -> LongitudinalData:
        """With gross values drawn in, so that they do not set the scale."""
        return replace(part, values=part.values.clip(*self.fences))

    @cached_property
    def fences(self) -> tuple[float, float]:
        low, high = np.quantile(self.values, [0.05, 0.95])
        reach = _GROSS * (high - low) or np.inf
        return low - reach, high + reach
