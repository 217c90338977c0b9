"""Data made ready for the core: checked, centred and standardised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .core.basis import Basis
from .core.cohort import Cohort, Curves, Layout
from .core.em import warm_up
from .core.newton import newton
from .core.objective import Objective
from .core.parameters import Point
from .core.smoothing import local_linear_mean
from .core.starts import null_point
from .data.container import LongitudinalData
from .errors import DataError, quoted
from .options import Mean, is_number
from .scaling import Domain, Scaling, constant, tabulate


def check_is_data(data: object) -> None:
    if not isinstance(data, LongitudinalData):
        raise DataError(
            f"data must be a LongitudinalData, not a {type(data).__name__}. For a table, use "
            "LongitudinalData.from_frame(frame, subject=..., time=..., value=...)."
        )


def _check_estimable(data: LongitudinalData) -> None:
    check_is_data(data)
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
    if data.times.min() == data.times.max():
        raise DataError(
            f"There is only one distinct time ({data._axis.show(data.times[0])}), and a curve "
            f"needs at least two. Check that {data.time_name!r} is the right column."
        )
    low, high = float(data.values.min()), float(data.values.max())
    if high - low <= 1e-14 * abs(high):
        raise DataError(
            f"The values are constant (all {high:g}), so there is no variation to analyse. Check "
            f"that {data.value_name!r} is the right column."
        )
    if not 1e-70 < high - low < 1e70:
        raise DataError(f"The values span {high - low:.3g}. Express them in another unit.")


def _smooth(data: LongitudinalData, domain: Domain) -> tuple[PPoly, float]:
    """The local linear mean and its bandwidth, in the user's units."""
    level, spread = data.values.mean(), data.values.std()
    times = domain.unit(domain.inside(data.times))
    mean = local_linear_mean(Curves(times, (data.values - level) / spread, data.offsets))
    grid = np.linspace(domain.start, domain.end, len(mean.curve))
    if (np.diff(grid) <= 0).any():
        raise DataError(f"The times ({domain}) differ only by rounding. Subtract their start.")
    return CubicSpline(grid, level + spread * mean.curve), mean.bandwidth * domain.length


@dataclass(frozen=True)
class Problem:
    data: LongitudinalData
    scaling: Scaling
    mean: str  # "local_linear" or "known"
    bandwidth: float | None

    @classmethod
    def prepare(cls, data: LongitudinalData, mean: Mean, given_domain: Any) -> "Problem":
        _check_estimable(data)
        domain = Domain.of(data, given_domain)
        times = domain.inside(data.times)
        kind, bandwidth = "known", None
        if callable(mean):
            centre = tabulate(mean, domain, times)
        elif is_number(mean):
            centre = constant(float(mean), domain)
        elif isinstance(mean, str) and mean == "local_linear":
            kind, (centre, bandwidth) = mean, _smooth(data, domain)
        else:
            raise DataError(
                f"mean is {quoted(mean)}. Use 'local_linear', a number or a function of time."
            )
        spread = float(np.sqrt(np.mean((data.values - centre(times)) ** 2)))
        if spread < 1e-8 * data.values.std():
            raise DataError(
                "Every value lies on the mean curve, so there is no noise and no variation between "
                f"subjects to analyse. Check that {data.value_name!r} is the right column."
            )
        return cls(data, Scaling(domain, centre, spread), kind, bandwidth)

    @cached_property
    def curves(self) -> Curves:
        return self.scaling.curves(self.data)

    def objective(self, basis: Basis) -> Objective:
        return Objective(Cohort.build(Layout(basis), self.curves))

    def is_noise_free(self, basis: Basis, point: Point) -> bool:
        """Whether the noise at `point` is mere rounding, or the error of the smoothed mean."""
        spread, values = self.scaling.spread, self.data.values
        least = max(1e-5, 1e-6 * float(values.var()) / spread**2)
        if point.noise < least or self.bandwidth is None:
            return point.noise < least
        # The smoother's own variance is about 0.3 / (the observations in one bandwidth).
        if point.noise * len(values) * self.bandwidth / self.scaling.domain.length > 2:
            return False
        curves = replace(self.curves, value=(values - values.mean()) / spread)
        joint = Objective(Cohort.build(Layout(basis, Basis(max(basis.size, 10))), curves))
        if len(values) < len(curves) * point.rank + point.B.size + joint.cohort.layout.mean_size:
            return False
        start = warm_up(joint, replace(point, beta=null_point(joint).beta))
        return newton(joint, start, max_iterations=30).point.noise < max(least, point.noise / 100)
