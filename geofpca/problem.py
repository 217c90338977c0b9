"""Data made ready for the core: checked, centred and standardised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .core.basis import Basis, spline_basis
from .core.cohort import Cohort, Curves, Layout
from .core.em import warm_up
from .core.newton import newton
from .core.objective import Objective
from .core.parameters import MIN_TAU, Point
from .core.smoothing import local_linear_mean
from .core.smoothness import FIRST_GUESS
from .core.starts import null_point
from .core.surface import Surface, smooth_covariance
from .covariates import Encoding
from .data.container import LongitudinalData
from .errors import DataError, quoted
from .options import Options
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


def _mean_size(data: LongitudinalData, domain: Domain) -> int:
    """Enough splines for the penalty, and not their number, to set the mean's smoothness."""
    distinct = len(np.unique(data.times[:: 1 + data.n_observations // 20_000]))
    wanted = 4 + round(domain.length / (2 * _smooth(data, domain)[1]))
    return min(max(wanted, 10), 40, max(4, 3 * distinct - 2))


def layout_of(options: Options, encoding: Encoding, n_basis: int) -> Layout:
    return Layout(
        spline_basis(n_basis, options.basis == "natural"),
        spline_basis(options.mean_n_basis) if options.mean_n_basis else None,
        encoding.columns(options.varying_effects),
        encoding.columns(options.constant_effects),
        encoding.columns(options.eigenvalue_effects),
    )


@dataclass(frozen=True)
class Problem:
    data: LongitudinalData
    options: Options
    scaling: Scaling
    bandwidth: float | None

    @classmethod
    def prepare(cls, data: LongitudinalData, options: Options, mean: Any, ends: Any) -> "Problem":
        _check_estimable(data)
        domain = Domain.of(data, ends)
        times, bandwidth = domain.inside(data.times), None
        if options.mean == "local_linear":
            centre, bandwidth = _smooth(data, domain)
        elif options.mean == "joint":
            # Taking out the trend first keeps the rounding of later sums small.
            trend = np.polyfit(domain.unit(times), data.values - data.values.mean(), 1)
            line = [[trend[0] / domain.length], [trend[1] + data.values.mean()]]
            centre = PPoly(line, [domain.start, domain.end])
            options = replace(
                options, mean_n_basis=options.mean_n_basis or _mean_size(data, domain)
            )
            if options.mean_n_basis == 1:
                centre = constant(float(data.values.mean()), domain)
        else:
            centre = (
                tabulate(mean, domain, times) if callable(mean) else constant(float(mean), domain)
            )
        spread = float(np.sqrt(np.mean((data.values - centre(times)) ** 2)))
        if spread < 1e-8 * data.values.std():
            raise DataError(
                "Every value lies on the mean curve, so there is no noise and no variation between "
                f"subjects to analyse. Check that {data.value_name!r} is the right column."
            )
        if (
            options.noise_variance
            and not np.exp(MIN_TAU) < options.noise_variance / spread**2 < 1e8
        ):
            raise DataError(
                f"noise_variance={options.noise_variance:g} is out of all proportion to the "
                f"variance of the values, {spread**2:.3g}. Check its units."
            )
        in_mean = options.varying_effects + options.constant_effects
        encoding = Encoding.of(data._covariates, in_mean, options.eigenvalue_effects)
        return cls(data, options, Scaling(domain, centre, spread, encoding), bandwidth)

    @cached_property
    def curves(self) -> Curves:
        return self.scaling.curves(self.data)

    @cached_property
    def surface(self) -> Surface:
        """The smoothed covariance, which needs a mean taken out beforehand."""
        curves = self.curves
        if self.options.mean == "joint":
            mean = local_linear_mean(curves).curve
            smooth = np.interp(curves.time, np.linspace(0, 1, len(mean)), mean)
            curves = replace(curves, value=curves.value - smooth)
        return smooth_covariance(curves)

    def objective(self, n_basis: int) -> Objective:
        options = self.options
        layout = layout_of(options, self.scaling.encoding, n_basis)
        weight = FIRST_GUESS if options.mean_penalty is None else options.mean_penalty
        return Objective(
            Cohort.build(layout, self.curves),
            smoothing=(weight,) * (1 + len(layout.varying)) if layout.mean else (),
            fixed_noise=options.noise_variance and options.noise_variance / self.scaling.spread**2,
        )

    def is_noise_free(self, basis: Basis, point: Point) -> bool:
        """Whether the noise at `point` is mere rounding, or the error of the smoothed mean."""
        if self.options.noise_variance or self.options.method == "local_linear":
            return False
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
        start = warm_up(joint, Point.from_loadings(point.L, point.noise, null_point(joint).beta))
        return newton(joint, start, max_iterations=30).point.noise < max(least, point.noise / 100)
