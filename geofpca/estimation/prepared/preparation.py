"""From data and options to a problem: checked, centred and standardised."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from geofpca.core import Array
from geofpca.core.geometry.parameters import MIN_TAU
from geofpca.core.geometry.warp import Warp
from geofpca.core.likelihood.noise import Serial
from geofpca.core.parts import Parts
from geofpca.core.smoothers.mean import local_linear_mean
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError
from geofpca.estimation.asked.keywords import Request
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.workers import Workers

from . import families
from .covariates import Encoding
from .domain import Domain
from .families import Grades
from .known_mean import tabulate
from .problem import LEAST_MEAN_SPLINES, Problem
from .scaling import Scaling, constant
from .survey import Sample, Survey
from .transform import Transform

# More splines in a joint mean than this would slow every step.
_MOST_MEAN_SPLINES = 40
# Values that keep less than this share of their spread around the mean differ only by rounding.
_NO_SPREAD = 1e-8
# Knots are even unless the visits' distribution in time strays this far from the uniform.
_EVEN_ENOUGH = 0.08
# Serial correlation reaches over at most this share of the span of the central 95% of the visits.
# With more it takes the place of smooth components, and with much less they take its place.
_LONGEST_RANGE = 0.25
# Unless it was asked for, it is only what is too quick for 20 splines to follow.
_QUICK_RANGE = 0.08
# Where the user has settled the components, the range is as good as free.
_FREE_RANGE = 20.0


def _plain(survey: Survey, domain: Domain) -> Scaling:
    centre = constant(survey.level, domain)
    return Scaling(domain, centre, survey.spread, Encoding(), weight=survey.weight)


def _smooth(parts: Parts[LongitudinalData], survey: Survey, domain: Domain) -> tuple[PPoly, float]:
    """The local linear mean and its bandwidth, in the user's units."""
    plain = _plain(survey, domain)
    mean = local_linear_mean(parts.apply(plain.visits))
    grid = np.linspace(domain.start, domain.end, len(mean.curve))
    if (np.diff(grid) <= 0).any():
        raise DataError(f"The times ({domain}) differ only by rounding. Subtract their start.")
    return CubicSpline(
        grid, survey.level + survey.spread * mean.curve
    ), mean.bandwidth * domain.length


def _mean_size(
    parts: Parts[LongitudinalData], survey: Survey, domain: Domain, warp: Warp | None
) -> int:
    """Enough splines for the penalty, and not their number, to set the mean's smoothness."""
    if warp is None:
        bandwidth = _smooth(parts, survey, domain)[1] / domain.length
    else:
        plain = _plain(survey, domain)
        clocked = parts.apply(lambda part: replace(v := plain.visits(part), time=warp(v.time)))
        bandwidth = local_linear_mean(clocked).bandwidth
    wanted = max(4 + round(1 / (2 * bandwidth)), LEAST_MEAN_SPLINES)
    return min(wanted, _MOST_MEAN_SPLINES, 3 * len(survey.times) - 2)


def _known(mean: Any, parts: Parts[LongitudinalData], domain: Domain) -> PPoly:
    def observed(keep: Callable[[Array], Array]) -> Array:
        return np.concatenate(parts.gather(lambda part: keep(domain.inside(part.times))))

    return tabulate(mean, domain, observed) if callable(mean) else constant(float(mean), domain)


def encoding_of(parts: Parts[LongitudinalData], options: Options) -> Encoding:
    on_mean = options.varying_effects + options.constant_effects
    on_hazard = options.hazard_effects if options.events else None
    return Encoding.of(parts, on_mean, options.eigenvalue_effects, on_hazard)


def _serial(sample: Sample, domain: Domain, options: Options) -> Serial | None:
    if not (apart := sample.gaps[sample.gaps > 0]).size:
        return None
    span = np.ptp(np.quantile(sample.times, [0.025, 0.975])) or domain.length
    longest = _FREE_RANGE if options.n_basis and options.n_components else _LONGEST_RANGE
    longest = _QUICK_RANGE if options.noise is None and not options.n_basis else longest
    reach = options.max_serial_range or longest * span
    scales = np.quantile(sample.gaps, 0.05), np.median(apart), reach
    return Serial(*(float(scale / domain.length) for scale in scales))


def _spread(
    data: Data, parts: Parts[LongitudinalData], centre: PPoly, survey: Survey, noise: float | None
) -> float:
    (squares,) = parts.sum(lambda part: (((part.values - centre(part.times)) ** 2).sum(),))
    spread = float(np.sqrt(squares / data.n_observations))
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
    return spread


def _warp(options: Options, sample: Sample | None, survey: Survey, domain: Domain) -> Warp | None:
    """The transformed time in which the knots are even, if they follow the visits."""
    if sample is None or options.knots == "even":
        return None
    warp = Warp.of(
        domain.unit(domain.inside(sample.times)), *domain.unit(domain.inside(survey.times[[0, -1]]))
    )
    return warp if options.knots == "visits" or warp.unevenness > _EVEN_ENOUGH else None


def problem_of(data: Data, asked: Request, n_jobs: int) -> Problem:
    """Of one outcome."""
    (options, mean, ends, _, name), workers = asked, Workers.for_data(n_jobs, data)
    parts = data._parts(workers.threads)
    parts = parts.apply(transform.apply) if (transform := Transform.of(name, data)) else parts
    level, grades = families.level(data, options.family) if options.latent else (0.0, Grades())
    survey = Survey.of(data, parts)
    domain, bandwidth = Domain.of(data._axis, survey.times, ends), None
    if ends is not None:
        domain.check_covers(data)
    sample = (
        None if (options.knots, options.noise) == ("even", ()) else Sample.of(data, parts, survey)
    )
    serial = _serial(sample, domain, options) if sample and not options.events else None
    if "serial" in (options.noise or ()) and not serial:
        raise DataError("Serial noise needs subjects who are seen at more than one time.")
    gross, tied = False, bool(sample and 2 * np.count_nonzero(sample.steps) < len(sample.steps))
    heavy = not tied if options.noise is None else "heavy" in options.noise
    if sample and heavy and not options.beside_latent:
        low, high = sample.fences
        if gross := bool(survey.lowest < low or survey.highest > high):
            parts = parts.apply(sample.tamed)
            survey = Survey.of(data, parts)

    linked = options.family != "gaussian"
    if linked and options.mean == "joint":
        centre = constant(level, domain)
    elif options.mean == "local_linear":
        centre, bandwidth = _smooth(parts, survey, domain)
    elif options.mean == "joint":
        # Taking out the trend first keeps the rounding of later sums small.
        # A hazard sees only what is left.
        slope = survey.slope if options.mean_n_basis != 1 and not options.events else 0.0
        line = [[slope], [survey.level + slope * (domain.start - survey.centre_time)]]
        centre = PPoly(line, [domain.start, domain.end])
    else:
        centre = _known(mean, parts, domain)
    spread = 1.0 if linked else _spread(data, parts, centre, survey, options.noise_variance)
    encoding = encoding_of(parts, options)
    scaling = Scaling(
        domain,
        centre,
        spread,
        encoding,
        0.0,
        options.family,
        options.latent,
        survey.weight,
        grades,
        transform,
    )

    warp = _warp(options, sample, survey, domain)
    if options.mean == "joint":
        size = options.mean_n_basis or _mean_size(parts, survey, domain, warp)
        options = replace(options, mean_n_basis=size)
        if warp and not linked:
            # A line in time is no spline in the clock, and would run on through a thin tail.
            scaling = replace(scaling, centre=constant(survey.level, domain))
    return Problem(data, options, scaling, bandwidth, workers, warp, serial, gross, survey, tied)
