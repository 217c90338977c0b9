"""A fitted model as plain arrays in the user's units: its curves, and what it says of subjects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import chdtrc

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.inference.distance import heavy_tailed_p_values
from geofpca.core.inference.residuals import quantile_residuals
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.families import FAMILIES, Family, highest_rate
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Prior, Ridge, Shrinkage
from geofpca.core.solvers.starts import unexplained
from geofpca.data.container import LongitudinalData
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.covariates import Covariate
from geofpca.estimation.prepared.problem import Problem
from geofpca.estimation.prepared.scaling import Scaling

from .response import Response, averaged

# A smaller integral is within the optimiser's error, so its sign would be arbitrary.
_NO_INTEGRAL = 1e-6
# Nobody interprets a component with less than this share of the variance.
_MINOR = 0.05
# A smaller share would be shown as 0.0%.
_WORTH_MENTIONING = 0.0005
# So many components are all shown. Of more, at least so many are.
_FEW, _LEAST_SHOWN = 5, 3
# An average has no support if more than this share of it lies above the largest value seen.
_FROM_TAIL = 1 / 3
# The families that have a dispersion.
DISPERSED = "negative_binomial", "beta_binomial"


def _signed(B: Array, basis: Basis) -> Array:
    """With each ∫ψ positive or, where that vanishes, ψ at the end of the domain."""
    # The other basis functions are orthogonal to the constants, whose rows hold the integrals.
    integrals, at_end = B[basis.constants].sum(0), basis(np.ones(1))[0] @ B
    return B * np.where(
        np.where(np.abs(integrals) > _NO_INTEGRAL, integrals, at_end) < 0, -1.0, 1.0
    )


def _noise_means(objective: Objective, point: Point) -> list[tuple[float, ...]]:
    noise = objective.noise
    if not noise.varying:
        return [(1.0,)]

    def sums(block: Block) -> tuple[Array, Array]:
        relative = noise.relative_variance(point.theta, trends := noise.trends(block.visits.time))
        marks = block.visits.weighed(block.visits.outcome == np.arange(len(noise.each))[:, None])
        return (marks * relative) @ np.vstack([np.ones_like(relative), trends]).T, marks.sum(1)

    totals, counts = objective.cohort.sum(sums)
    return [*map(tuple, (totals / counts[:, None]).tolist())]


def _t_scale(objective: Objective, point: Point, outcome: int) -> float:
    """The bound overstates a t's scale where visits are few, so the deviance sets it."""
    if not objective.noise.each[outcome].heavy:
        return 1.0
    # A t₄'s squared scale is half its variance, so the shift is at most log 2.
    shifts, fine = np.linspace(-np.log(2), 0, 4), np.linspace(-np.log(2), 0.1, 800)
    deviances = [objective.deviance(objective.noise.shifted(point, outcome, s)) for s in shifts]
    return float(np.exp(fine[Polynomial.fit(shifts, deviances, 3)(fine).argmin()]))


def _highest(objective: Objective, outcome: int) -> float | None:
    if FAMILIES[objective.noise.each[outcome].family].link != "log":
        return None
    return max(objective.cohort.map(lambda block: highest_rate(block.visits, outcome)))


class Levels(NamedTuple):
    """What is kept of one outcome's visits, so that results do not need them."""

    # The means over the visits of the noise's relative variance, and of its slopes in θ.
    means: tuple[float, ...] = (1.0,)
    # A t's squared scale, relative to the variance that its weights multiply.
    t_scale: float = 1.0
    # The highest rate of its counts on the scale of the curves, if it has counts.
    highest: float | None = None


@dataclass(frozen=True)
class Model:
    """With several outcomes, curves and noise are to be asked of `each`."""

    scaling: Scaling
    design: Design
    noise: Noise
    point: Point  # the positive eigenvalues only, largest first
    null_functions: Array  # the eigenfunctions' coefficients for any zero eigenvalues
    penalty: float
    smoothing: tuple[float, ...]
    levels: tuple[Levels, ...] = (Levels(),)
    outcome: int | None = None  # the one of several whose curves and noise are given
    kind: tuple[float, ...] = ()  # the encoded covariates of the mean, if not the reference's
    prior: Prior | None = None
    # How many components of a shrunk covariance are given. The rest count as serial noise does.
    kept: int | None = None

    @classmethod
    def at(cls, scaling: Scaling, objective: Objective, point: Point, rank: int) -> "Model":
        """With `rank` components, in falling order and with signs by the rule."""
        design, point = objective.cohort.design, point.leading(point.rank)
        null_functions, means = point.B[:, :0], _noise_means(objective, point)
        if point.rank < rank:
            spare = unexplained(objective, point)[0][:, : rank - point.rank]
            null_functions = np.linalg.qr(np.hstack([point.B, spare]))[0][:, point.rank :]
        point = replace(point, B=np.ascontiguousarray(_signed(point.B, design.basis)))
        return cls(
            scaling,
            design,
            objective.noise,
            point,
            np.ascontiguousarray(_signed(null_functions, design.basis)),
            objective.penalty,
            objective.smoothing,
            tuple(
                Levels(own, _t_scale(objective, point, j), _highest(objective, j))
                for j, own in enumerate(means)
            ),
            prior=objective.prior,
        )

    @property
    def several(self) -> bool:
        return self.outcome is None and len(self.levels) > 1

    @property
    def each(self) -> list["Model"]:
        """This model, as seen by each outcome."""
        return (
            [replace(self, outcome=j) for j in range(len(self.levels))] if self.several else [self]
        )

    @property
    def own(self) -> Scaling:
        """The outcome's scaling."""
        return self.scaling if self.outcome is None else self.scaling.each[self.outcome]

    @property
    def own_noise(self) -> tuple[Noise, Array]:
        """The outcome's noise model, and its θ."""
        j = self.outcome or 0
        return self.noise.each[j], self.noise.own(self.point, j).theta

    @property
    def noise_means(self) -> tuple[float, ...]:
        return self.levels[self.outcome or 0].means

    @property
    def t_scale(self) -> float:
        return self.levels[self.outcome or 0].t_scale

    @property
    def highest(self) -> float | None:
        return self.levels[self.outcome or 0].highest

    @property
    def white_share(self) -> float:
        """The variance of the independent noise, as a multiple of `noise_variance`."""
        noise, theta = self.own_noise
        # A t₄'s variance is twice its squared scale.
        return (1 - noise.correlation(theta)[0]) * (1 + noise.heavy)

    @property
    def rank(self) -> int:
        return self.kept or self.point.rank + self.null_functions.shape[1]

    @property
    def major(self) -> int:
        """How many of the components are large enough to interpret."""
        return min(self.sizeable, self.rank)

    @property
    def sizeable(self) -> int:
        """As `major`, with any that a shrunk covariance has but does not give."""
        variances = np.exp(self.point.zeta)
        return max(1, int((variances >= _MINOR * variances.sum()).sum()))

    @property
    def shown(self) -> int:
        """How many components get a row or a curve of their own. The rest are summed up."""
        count = max(self.major, _LEAST_SHOWN)
        return self.rank if self.rank <= max(_FEW, count + 1) else count

    @property
    def ridge(self) -> Ridge | None:
        return self.prior.ridge if isinstance(self.prior, Shrinkage) else self.prior

    @property
    def shrinkage(self) -> float:
        return self.prior.subjects if isinstance(self.prior, Shrinkage) else 0.0

    @cached_property
    def eigenvalues(self) -> Array:
        values = np.exp(self.point.zeta[: self.kept]) * self.scaling.unit
        return np.pad(values, (0, self.null_functions.shape[1]))

    @property
    def unkept_variance(self) -> float:
        """The sum of the eigenvalues that a shrunk covariance has but does not give."""
        return float(np.exp(self.point.zeta[self.rank :]).sum() * self.scaling.unit)

    @property
    def shares(self) -> Array:
        """Of the whole covariance, so that none depends on how many components are kept."""
        return self.eigenvalues / (self.eigenvalues.sum() + self.unkept_variance or 1)

    @property
    def unkept_share(self) -> float:
        """What those shares leave over, or zero if that is too little to mention."""
        rest = 1 - float(self.shares.sum())
        return rest if self.kept and rest >= _WORTH_MENTIONING else 0.0

    @property
    def family(self) -> Family:
        return FAMILIES[self.own.family]

    @property
    def scale_name(self) -> str:
        """Of the outcome's transform or link. It is empty if the curves are in the data's units."""
        name = self.own.transform.name or self.family.link
        return name.replace("identity", "") if isinstance(name, str) else "Box-Cox"

    @property
    def response(self) -> Response:
        if grades := self.own.grades.values:
            return Response.of_grades(grades, self.thresholds)
        if transform := self.own.transform:
            link = "log" * (transform.name == "log") if transform.has_average else None
            slope = transform.inverse_slope if isinstance(transform.name, float) else None
            return Response(transform.inverse, link, median=True, slope=slope)
        return Response(self.family.response, self.family.link)

    @property
    def thresholds(self) -> Array:
        """Between a rating's grades. Other outcomes have none."""
        noise, theta = self.own_noise
        return noise.thresholds(theta) if self.own.grades.values else np.empty(0)

    @property
    def families(self) -> list[str]:
        return [own.own.family for own in self.each]

    @property
    def noise_level(self) -> float:
        """The noise variance or the dispersion, whichever the family has."""
        return self.point.noise * self.t_scale * self.noise_means[0] * self.own.spread**2

    @property
    def noise_variance(self) -> float:
        return self.noise_level if self.own.family == "gaussian" else np.nan

    @property
    def dispersion(self) -> float:
        return self.noise_level if self.own.family in DISPERSED else np.nan

    def noise_variances(self, times: Array) -> Array:
        trends = self.noise.trends(self.own.clock(times))
        relative = self.noise.relative_variance(self.point.theta, trends)
        return relative * (self.noise_variance / self.noise_means[0])

    @property
    def knots(self) -> str:
        return "visits" if self.block[1].warp else "even"

    @property
    def outcome_model(self) -> OutcomeModel:
        noise = self.own_noise[0]
        return OutcomeModel(self.block[1].size, noise.varying, bool(noise.serial), noise.heavy)

    @property
    def specification(self) -> Specification:
        outcomes = tuple(each.outcome_model for each in self.each)
        rank = self.design.basis.size if self.kept else self.rank
        return Specification(outcomes, rank, self.penalty, self.shrinkage)

    @property
    def block(self) -> tuple[slice, Basis]:
        """The outcome's rows of B, and its basis."""
        return self.design.basis.blocks[self.outcome or 0]

    @property
    def weight(self) -> float:
        """What multiplies that basis in the design."""
        return float(self.design.basis(np.array([self.own.offset]))[0, self.block[0].start])

    @property
    def terms(self) -> list[str]:
        """The names of the effects on the mean."""
        return [self.scaling.encoding.terms[j] for j in self.design.varying + self.design.constant]

    @property
    def on_mean(self) -> dict[str, Covariate]:
        """The covariates that have those effects."""
        return {c.name: c for c in self.scaling.encoding.covariates if c.terms[0] in self.terms}

    @property
    def eigenvalue_terms(self) -> list[str]:
        return [self.scaling.encoding.terms[j] for j in self.design.scaling]

    def in_units(self, covariates: Array) -> Array:
        """What multiplies each effect on the mean, from the encoding's columns on the last axis."""
        columns = self.design.varying + self.design.constant
        return (covariates * self.scaling.encoding.spreads)[..., columns]

    def functions(self, times: Array, derivative: int = 0) -> Array:
        """The orthonormal basis over the domain, shape (M, time)."""
        factor = self.own.spread / np.sqrt(self.scaling.unit)
        return self.own.evaluate(self.design.basis, times, derivative).T * factor

    @property
    def coefficients(self) -> Array:
        """Of the eigenfunctions, shape (M, component)."""
        return np.hstack([self.point.B[:, : self.kept], self.null_functions])

    def eigenfunctions(self, times: Array, derivative: int = 0) -> Array:
        """Shape (component, time)."""
        return self.coefficients.T @ self.functions(times, derivative)

    def mean_slopes(self, times: Array, derivative: int = 0) -> Array:
        """The matrices that turn β into the mean and then each effect: (1 + term, p, time)."""
        design, spreads = self.design, self.scaling.encoding.spreads
        if design.mean is None:
            return np.empty((1, 0, len(times)))
        units = np.diag(1 / spreads)[list(design.varying + design.constant)]
        covariates = np.vstack([self.kind or np.zeros(len(spreads)), units])[:, None]
        splines = self.own.evaluate(design.mean, times, derivative)
        own = np.eye(len(covariates))[:, :1, None] * splines
        return np.concatenate([own, *design.effects(splines, covariates)], 2).mT * self.own.spread

    def mean_and_effects(self, times: Array, derivative: int = 0) -> Array:
        """Shape (1 + term, time)."""
        curves = self.point.beta @ self.mean_slopes(times, derivative)
        curves[0] += self.own.level(times, derivative)
        return curves

    def marginal(self, times: Array, covariates: Array) -> tuple[Array, Array]:
        """The mean and sd of the curves, for encoded covariates (kind, 1 or time, term)."""
        curves, point = self.mean_and_effects(times), self.point
        mean = curves[0] + (self.in_units(covariates) * curves[1:].T).sum(-1)
        variances = np.exp(point.zeta[None]) * self.scaling.unit
        if point.gamma.size:
            variances = variances * np.exp(covariates[:, 0, self.design.scaling] @ point.gamma.T)
        return mean, np.sqrt(variances @ (point.B.T @ self.functions(times)) ** 2)

    def expected(self, times: Array, covariates: Array) -> Array:
        """The response averaged over the scores and any noise, for such covariates."""
        return self.response.moments(*self._with_noise(times, covariates))[0]

    def _with_noise(self, times: Array, covariates: Array) -> tuple[Array, Array]:
        """As `marginal`, with any noise that a transform bends too."""
        mean, sd = self.marginal(times, covariates)
        if self.own.transform:
            # A t has no exponential moments, so a normal of its variance stands in.
            share = self.white_share + self.own_noise[0].correlation(self.own_noise[1])[0]
            sd = np.sqrt(sd**2 + share * self.noise_variances(times))
        return mean, sd

    def supports_average(self, times: Array, average: Array) -> Array:
        """Marks where that average rests on values that were seen, and not on the model's tail."""
        if self.highest is not None:
            largest = np.exp(self.highest + self.own.level(times))
        elif self.own.transform:
            largest = np.full(len(times), self.own.transform.most)
        else:
            return np.ones(len(times), bool)
        reference, back = np.zeros((1, 1, len(self.scaling.encoding.terms))), self.response.of
        mean, sd = self._with_noise(times, reference)
        capped = averaged(lambda eta: np.minimum(back(eta), largest), mean, sd)[0]
        whole = self.expected(times, reference)[0]
        return (average <= largest) & (whole - capped <= _FROM_TAIL * np.abs(whole))

    def per_unit(self, gamma: Array) -> Array:
        """Effects on the log eigenvalues, for one of each covariate's own units."""
        if not gamma.size:
            return np.zeros((*gamma.shape[:-1], len(self.design.scaling)))
        return gamma / self.scaling.encoding.spreads[list(self.design.scaling)]

    @property
    def alone(self) -> "Model":
        """What it implies for the outcome by itself, at the reference subject's eigenvalues."""
        if (j := self.outcome) is None:
            return self
        design, (rows, basis), count = self.design, self.block, len(self.levels)
        curves, beta = design.curves[j::count], self.point.beta
        shifts = beta[len(beta) - count * len(design.constant) :][j::count]
        point = self.noise.own(self.point, j)
        point = replace(
            point, beta=np.concatenate([*(beta[s : s + b.size] for s, b in curves), shifts])
        )
        point = point.with_loadings(self.weight * self.point.L[rows])
        relative = self.noise_means[0] * self.point.noise / point.noise
        return Model(
            replace(self.own, offset=0.0),
            replace(
                design,
                basis=basis,
                mean=curves[0][1] if curves else None,
                scaling=(),
                tensions=design.tensions[j : j + 1],
            ),
            self.own_noise[0],
            point,
            point.B[:, :0],
            0.0,
            self.smoothing[j::count],
            (Levels((relative,), self.t_scale),),
        )

    def objective(self, problem: Problem) -> Objective:
        """The one that it minimises, on that problem's subjects."""
        cohort = Cohort.build(self.design, problem.parts)
        return Objective(cohort, self.penalty, self.smoothing, self.noise, self.prior)

    def _cohort(self, data: LongitudinalData) -> Cohort:
        return Cohort.build(self.design, self.scaling.visits(data), keep="nothing")

    def scores(self, data: LongitudinalData) -> tuple[Array, Array]:
        """The conditional means and standard deviations of the scores, (subject, component)."""
        mean, covariance = self._cohort(data).join(
            lambda b: self.noise.likelihood(b, self.point).scores
        )
        roots = np.eye(self.point.rank, self.rank) * np.sqrt(self.eigenvalues)
        return mean.T @ roots, np.sqrt(np.einsum("kkn->nk", covariance)) @ roots

    def standard_scores(self, data: LongitudinalData) -> tuple[Array, Array]:
        """Their conditional mean (r, subject) and covariance, in each subject's own prior sd."""

        def moments(block: Block) -> tuple[Array, Array]:
            mean, covariance = self.noise.likelihood(block, self.point).scores
            if not self.point.gamma.size:
                return mean[: self.kept], covariance[: self.kept, : self.kept]
            sd = np.exp(self.point.gamma @ block.covariates / 2)
            return mean / sd, covariance / sd / sd[:, None]

        mean, covariance = self._cohort(data).join(moments)
        return mean, covariance

    def log_density(self, data: LongitudinalData) -> tuple[Array, Array]:
        """Each subject's log density, and the chance of a larger distance from the mean."""
        noise, detailed, at_t_scale = self.noise, self.scaling.detailed(data), self.point
        for j, levels in enumerate(self.levels):
            at_t_scale = noise.shifted(at_t_scale, j, np.log(levels.t_scale))

        def of_block(block: Block) -> tuple[Array, Array]:
            terms = noise.likelihood(block, self.point)
            if detailed:
                return terms.deviance, np.full(len(block), np.nan)
            if noise.heavy:
                return terms.deviance, heavy_tailed_p_values(block, noise, at_t_scale)
            return terms.deviance, chdtrc(block.visits.counts, np.maximum(terms.distance, 0))

        F, chance = self._cohort(data).join(of_block)
        return -self.scaling.by_subject(F, data) / 2, chance

    def quantile_residuals(self, data: LongitudinalData) -> Array:
        """For a fit by quadrature."""
        return quantile_residuals(Objective(self._cohort(data), noise=self.noise), self.point)

    def residuals(self, data: LongitudinalData) -> Array:
        """Each value less its subject's estimated curve, as a proportion, rate or grade."""
        point, M = self.point, self.design.basis.size
        responses = [own.response for own in replace(self, outcome=None).each]

        def of_block(block: Block) -> tuple[Array]:
            rows, u = block.rows, self.noise.likelihood(block, point).scores[0]
            own = (rows[:, :M] @ point.L * u.T[block.visits.owner])[:, : self.kept].sum(1)
            visits, curve = block.visits, rows[:, self.design.mean_columns] @ point.beta + own
            residuals = visits.value - curve
            for j, (scaling, response) in enumerate(zip(self.scaling.each, responses, strict=True)):
                if scaling.family != "gaussian" and visits.details is not None:
                    size, offset, _ = visits.details[:, mine := visits.outcome == j]
                    y, grades = visits.value[mine], scaling.grades.values
                    seen = np.take(grades, y.astype(int)) if grades else y / size
                    eta = curve[mine] + offset - np.log(size) * (response.link == "log")
                    residuals[mine] = seen - response.of(eta)
            return (residuals,)

        return self._cohort(data).join(of_block)[0] * self.scaling.spreads(data)
