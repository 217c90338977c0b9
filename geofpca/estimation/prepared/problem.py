"""Standardised data, and the objectives that can be built on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from geofpca.core.geometry.basis import Basis, spline_basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.geometry.warp import Warp
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.noise import Noise, Serial
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Ridge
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
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.asked.workers import Workers
from geofpca.limits import MAX_BASIS

from .covariates import Encoding
from .scaling import Scaling, constant
from .survey import Survey

# A joint mean has at least enough splines for three bends.
LEAST_MEAN_SPLINES = 10
# A noise variance below these shares is the rounding of typed values: of the variance around the
# mean, and of the mean's own.
_NO_NOISE, _NO_NOISE_OF_MEAN = 1e-5, 1e-6
# The smoother's own variance is about 0.3 / (the observations in one bandwidth). Noise above this
# multiple is well clear of it.
_ABOVE_SMOOTHER = 2
# If a joint mean leaves less than this share of the noise, that noise was the smoother's error.
_LEFT_BY_JOINT_MEAN = 0.01
# A sample holds about this many subjects of every category, or it could not tell their effects.
_LEAST_OF_A_KIND = 30


def in_memory(data: Data, task: str) -> LongitudinalData:
    if not isinstance(data, LongitudinalData):
        raise DataError(f"{task} needs a LongitudinalData in memory, and these data are on Dask.")
    return data


def design_of(options: Options, encoding: Encoding, n_basis: int, warp: Warp | None) -> Design:
    return Design(
        spline_basis(n_basis, options.basis == "natural", warp),
        spline_basis(options.mean_n_basis, False, warp) if options.mean_n_basis else None,
        encoding.columns(options.varying_effects),
        encoding.columns(options.constant_effects),
        encoding.columns(options.eigenvalue_effects),
        options.latent or options.events,
        (options.mean_tension,) * bool(options.mean_tension),
    )


def noise_of(
    model: OutcomeModel,
    options: Options,
    scaling: Scaling,
    warp: Warp | None,
    serial: Serial | None,
) -> Noise:
    known = options.noise_variance and options.noise_variance / scaling.spread**2
    return Noise(
        known if FAMILIES[options.family].has_s else 1.0,
        model.varying,
        serial if model.serial else None,
        model.heavy,
        warp,
        family=options.family,
        integrated=options.latent,
        steps=scaling.grades.steps,
    )


def with_hazard(noise: Noise, scaling: Scaling) -> Noise:
    events = scaling.events
    return replace(noise, integrated=True, hazard=events.hazard) if events else noise


def ridge_of(basis: Basis, each: Sequence[Options]) -> Ridge | None:
    return Ridge(basis, tuple(own.ridge for own in each)) if all(o.ridge for o in each) else None


@dataclass(frozen=True)
class Problem:
    """preparation.py makes it."""

    data: Data
    options: Options
    scaling: Scaling
    bandwidth: float | None = None
    workers: Workers = field(default_factory=Workers)
    warp: Warp | None = None
    serial: Serial | None = None
    gross: bool = False  # whether some values lie absurdly far out
    survey: Survey | None = None  # gives the subjects their lots
    tied: bool = False  # whether most values repeat the one before
    sample: Visits | None = None  # if only these subjects are fitted

    def __getstate__(self) -> dict[str, Any]:
        # Without the cached parts, and a worker starts no workers of its own.
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        return own | {"workers": Workers()}

    @property
    def each(self) -> tuple["Problem", ...]:
        """The outcomes' own problems."""
        return (self,)

    def with_options(self, **changes: Any) -> "Problem":
        return replace(self, options=replace(self.options, **changes))

    @property
    def without_event(self) -> "Problem":
        return (
            replace(self, scaling=replace(self.scaling, events=None))
            if self.scaling.events
            else self
        )

    @property
    def n_times(self) -> int:
        """The number of distinct times, as far as it limits a basis."""
        return len(self.survey.times) if self.survey else MAX_BASIS

    @property
    def optional_noise(self) -> tuple[str, ...]:
        """The parts of the noise that the search may add or drop."""
        options = self.options
        # Where most residuals can be zero, any richer noise gains without limit.
        if options.noise is not None or options.family != "gaussian" or self.tied:
            return ()
        others = ("serial",) * bool(self.serial) + ("heavy",) * (not self.gross)
        return ("varying", *(() if options.beside_latent else others))

    @property
    def _standardise(self) -> Callable[[LongitudinalData], Visits]:
        """It is sent to wherever the parts are, so it must not hold the data."""
        scaling, survey = self.scaling, self.survey
        return lambda part: replace(
            scaling.visits(part),
            lots=survey.lots(scaling.transform.apply(part)) if survey else None,
        )

    @cached_property
    def parts(self) -> Parts[Visits]:
        if self.sample is not None:
            return Local((self.sample,), self.workers.threads)
        return self.data._parts(self.workers.threads).apply(self._standardise)

    @property
    def n_subjects(self) -> int:
        return self.data.n_subjects if self.sample is None else len(self.sample)

    @property
    def n_visits(self) -> int:
        return self.data.n_observations if self.sample is None else len(self.sample.time)

    def share_for(self, subjects: int, visits: int) -> float:
        """Of the subjects, for a sample that has so many. One of over half is not worth drawing."""
        share = max(subjects / self.n_subjects, visits / self.n_visits)
        return share if share < 0.5 else 1.0

    @property
    def few_visits(self) -> Visits:
        """Enough for a model of a dozen parameters."""
        if (share := self.share_for(300, 1500)) < 1:
            return self.drawn(share)
        return Visits.join(self.parts.gather(lambda part: part))

    def drawn(self, share: float, certain: Callable[[Visits], Any] = lambda _: 0) -> Visits:
        """About this share of the subjects, more with rare covariates, and the `certain` ones."""
        inverse = None
        if self.scaling.encoding.terms:
            (products,) = self.parts.sum(lambda part: ((w := np.asarray(part.covariates)).T @ w,))
            inverse = np.linalg.pinv(products, hermitian=True)

        def draw(part: Visits) -> Visits:
            chance = np.maximum(share, certain(part))
            if inverse is not None and (own := part.covariates) is not None:
                chance = np.maximum(chance, _LEAST_OF_A_KIND * (own @ inverse * own).sum(1))
            return part.draw(np.minimum(chance, 1))

        return Visits.join(self.parts.gather(draw))

    @cached_property
    def surface(self) -> Surface:
        """The smoothed covariance, which needs a mean taken out beforehand."""
        visits = self.scaling.visits(in_memory(self.data, "The covariance smoother"))
        if self.options.mean == "joint":
            mean = local_linear_mean(Local((visits,))).curve
            smooth = np.interp(visits.time, np.linspace(0, 1, len(mean)), mean)
            visits = replace(visits, value=visits.value - smooth)
        return smooth_covariance(visits)

    @cached_property
    def _cohorts(self) -> dict[Design, Cohort]:
        return {}

    def noise(self, models: Sequence[OutcomeModel]) -> Noise:
        noise = noise_of(models[0], self.options, self.scaling, self.warp, self.serial)
        return with_hazard(noise, self.scaling)

    def design(self, sizes: Sequence[int]) -> Design:
        return design_of(self.options, self.scaling.encoding, sizes[0], self.warp)

    def objective(self, specification: Specification) -> Objective:
        """Without the prior of a shrunk covariance, whose target has to be fitted."""
        options, design = self.options, self.design(specification.sizes)
        cohort = self._cohorts.get(design) or Cohort.build(design, self.parts)
        # Candidates mostly follow each other on one basis.
        self._cohorts.clear()
        self._cohorts[design] = cohort
        weight = FIRST_GUESS if options.mean_penalty is None else options.mean_penalty
        return Objective(
            cohort,
            specification.penalty,
            (weight,) * len(design.curves),
            self.noise(specification.outcomes),
            ridge_of(design.basis, [own.options for own in self.each]),
        )

    def rescaled(self, objective: Objective, point: Point) -> tuple[Objective, Point]:
        """On the basis in which the components are reported."""
        return objective, point

    def is_noise_free(self, basis: Basis, point: Point) -> bool:
        """Whether the noise at `point` is mere rounding, or the error of the smoothed mean."""
        if self.options.noise_variance or self.options.latent:
            return False
        scaling, count, domain = self.scaling, self.data.n_observations, self.scaling.domain
        centre = scaling.centre(np.linspace(domain.start, domain.end, 101))
        least = max(_NO_NOISE, _NO_NOISE_OF_MEAN * float(centre.var()) / scaling.spread**2)
        if point.noise < least or self.bandwidth is None:
            return point.noise < least
        if point.noise * count * self.bandwidth / domain.length > _ABOVE_SMOOTHER:
            return False
        design = Design(basis, spline_basis(max(basis.size, LEAST_MEAN_SPLINES)))
        if count < self.data.n_subjects * point.rank + point.B.size + design.mean_size:
            return False
        flat = replace(scaling, centre=constant(float(centre.mean()), domain))
        joint = Objective(Cohort.build(design, replace(self, scaling=flat).parts))
        start = warm_up(joint, Point.from_loadings(point.L, point.noise, null_point(joint).beta))
        return newton(joint, start, max_iterations=30).point.noise < max(
            least, _LEFT_BY_JOINT_MEAN * point.noise
        )
