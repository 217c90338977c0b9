"""Data made ready for the core: checked, centred and standardised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis, spline_basis
from geofpca.core.geometry.parameters import MIN_TAU, Point
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.noise import Constant, Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.parts import Local, Parts
from geofpca.core.smoothers.covariance import Surface, smooth_covariance
from geofpca.core.smoothers.mean import local_linear_mean
from geofpca.core.solvers.em import warm_up
from geofpca.core.solvers.mean_penalty import FIRST_GUESS
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.starts import null_point
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError

from .covariates import Encoding, joined
from .model import Model
from .options import Options
from .scaling import Domain, Scaling, constant, tabulate
from .survey import Survey, check_is_data
from .workers import Workers

# A joint mean has at least enough splines for three bends, and no more than a fit can afford.
_LEAST_MEAN_SPLINES, _MOST_MEAN_SPLINES = 10, 40
# Values that keep less than this share of their spread around the mean differ only by rounding.
_NO_SPREAD = 1e-8
# A noise variance below these shares is the rounding of typed values: of the variance around the
# mean, and of the mean's own.
_NO_NOISE, _NO_NOISE_OF_MEAN = 1e-5, 1e-6
# The smoother's own variance is about 0.3 / (the observations in one bandwidth). Noise above this
# multiple is well clear of it.
_ABOVE_SMOOTHER = 2
# If a joint mean leaves less than this share of the noise, that noise was the smoother's error.
_LEFT_BY_JOINT_MEAN = 0.01


def in_memory(data: Data, task: str) -> LongitudinalData:
    if not isinstance(data, LongitudinalData):
        raise DataError(f"{task} needs a LongitudinalData in memory, and these data are on Dask.")
    return data


def design_of(options: Options, encoding: Encoding, n_basis: int) -> Design:
    return Design(
        spline_basis(n_basis, options.basis == "natural"),
        spline_basis(options.mean_n_basis) if options.mean_n_basis else None,
        encoding.columns(options.varying_effects),
        encoding.columns(options.constant_effects),
        encoding.columns(options.eigenvalue_effects),
    )


def noise_of(options: Options, scaling: Scaling) -> Noise:
    return Constant(options.noise_variance and options.noise_variance / scaling.spread**2)


def _smooth(parts: Parts[LongitudinalData], survey: Survey, domain: Domain) -> tuple[PPoly, float]:
    """The local linear mean and its bandwidth, in the user's units."""
    plain = Scaling(domain, constant(survey.level, domain), survey.spread, Encoding())
    mean = local_linear_mean(parts.apply(plain.visits))
    grid = np.linspace(domain.start, domain.end, len(mean.curve))
    if (np.diff(grid) <= 0).any():
        raise DataError(f"The times ({domain}) differ only by rounding. Subtract their start.")
    return CubicSpline(
        grid, survey.level + survey.spread * mean.curve
    ), mean.bandwidth * domain.length


def _mean_size(parts: Parts[LongitudinalData], survey: Survey, domain: Domain) -> int:
    """Enough splines for the penalty, and not their number, to set the mean's smoothness."""
    wanted = 4 + round(domain.length / (2 * _smooth(parts, survey, domain)[1]))
    return min(max(wanted, _LEAST_MEAN_SPLINES), _MOST_MEAN_SPLINES, 3 * len(survey.times) - 2)


def _known(mean: Any, parts: Parts[LongitudinalData], domain: Domain) -> PPoly:
    def observed(keep: Callable[[Array], Array]) -> Array:
        return np.concatenate(parts.gather(lambda part: keep(domain.inside(part.times))))

    return tabulate(mean, domain, observed) if callable(mean) else constant(float(mean), domain)


def _encoding(parts: Parts[LongitudinalData], options: Options) -> Encoding:
    groups = options.varying_effects + options.constant_effects, options.eigenvalue_effects
    if not any(groups):
        return Encoding()
    return Encoding.of(joined(parts.gather(lambda part: part._covariates)), *groups)


@dataclass(frozen=True)
class Problem:
    data: Data
    options: Options
    scaling: Scaling
    bandwidth: float | None
    workers: Workers

    @classmethod
    def prepare(
        cls, data: Data, options: Options, mean: Any, ends: Any, n_jobs: int = 1
    ) -> "Problem":
        check_is_data(data)
        workers = Workers.of(n_jobs, data.n_subjects)
        if not isinstance(data, LongitudinalData):
            workers = Workers()
        parts = data._parts(workers.threads)
        survey = Survey.of(data, parts)
        domain, bandwidth = Domain.of(data._axis, survey.times, ends), None
        if ends is not None:
            domain.check_covers(data)
        if options.mean == "local_linear":
            centre, bandwidth = _smooth(parts, survey, domain)
        elif options.mean == "joint":
            size = options.mean_n_basis or _mean_size(parts, survey, domain)
            options = replace(options, mean_n_basis=size)
            # Taking out the trend first keeps the rounding of later sums small.
            slope = survey.slope if size > 1 else 0.0
            line = [[slope], [survey.level + slope * (domain.start - survey.centre_time)]]
            centre = PPoly(line, [domain.start, domain.end])
        else:
            centre = _known(mean, parts, domain)

        (squares,) = parts.sum(lambda part: (((part.values - centre(part.times)) ** 2).sum(),))
        spread, noise = float(np.sqrt(squares / data.n_observations)), options.noise_variance
        if spread < _NO_SPREAD * survey.spread:
            raise DataError(
                "Every value lies on the mean curve, so there is no noise and no variation between "
                f"subjects to analyse. Check that {data.value_name!r} is the right column."
            )
        if noise and not np.exp(MIN_TAU) < noise / spread**2 < 1e8:
            raise DataError(
                f"noise_variance={noise:g} is out of all proportion to the variance of the values, "
                f"{spread**2:.3g}. Check its units."
            )
        scaling = Scaling(domain, centre, spread, _encoding(parts, options))
        return cls(data, options, scaling, bandwidth, workers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.data, self.options, self.scaling, self.bandwidth, Workers())

    @cached_property
    def parts(self) -> Parts[Visits]:
        return self.data._parts(self.workers.threads).apply(self.scaling.visits)

    @cached_property
    def surface(self) -> Surface:
        """The smoothed covariance, which needs a mean taken out beforehand."""
        visits = self.scaling.visits(in_memory(self.data, "The covariance smoother"))
        if self.options.mean == "joint":
            mean = local_linear_mean(Local((visits,))).curve
            smooth = np.interp(visits.time, np.linspace(0, 1, len(mean)), mean)
            visits = replace(visits, value=visits.value - smooth)
        return smooth_covariance(visits)

    def objective(self, n_basis: int) -> Objective:
        options = self.options
        design = design_of(options, self.scaling.encoding, n_basis)
        weight = FIRST_GUESS if options.mean_penalty is None else options.mean_penalty
        return Objective(
            Cohort.build(design, self.parts),
            smoothing=(weight,) * (1 + len(design.varying)) if design.mean else (),
            noise=noise_of(options, self.scaling),
        )

    def objective_of(self, model: Model) -> Objective:
        """The one that `model` minimises."""
        cohort = Cohort.build(model.design, self.parts)
        return Objective(cohort, model.penalty, model.smoothing, model.noise)

    def is_noise_free(self, basis: Basis, point: Point) -> bool:
        """Whether the noise at `point` is mere rounding, or the error of the smoothed mean."""
        if self.options.noise_variance:
            return False
        scaling, count, domain = self.scaling, self.data.n_observations, self.scaling.domain
        centre = scaling.centre(np.linspace(domain.start, domain.end, 101))
        least = max(_NO_NOISE, _NO_NOISE_OF_MEAN * float(centre.var()) / scaling.spread**2)
        if point.noise < least or self.bandwidth is None:
            return point.noise < least
        if point.noise * count * self.bandwidth / domain.length > _ABOVE_SMOOTHER:
            return False
        design = Design(basis, spline_basis(max(basis.size, _LEAST_MEAN_SPLINES)))
        if count < self.data.n_subjects * point.rank + point.B.size + design.mean_size:
            return False
        flat = replace(scaling, centre=constant(float(centre.mean()), domain))
        joint = Objective(Cohort.build(design, replace(self, scaling=flat).parts))
        start = warm_up(joint, Point.from_loadings(point.L, point.noise, null_point(joint).beta))
        return newton(joint, start, max_iterations=30).point.noise < max(
            least, _LEFT_BY_JOINT_MEAN * point.noise
        )
