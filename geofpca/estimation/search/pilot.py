"""A simple process and a mean, fitted to a few hundred subjects before any model is.

They settle the knots and the mean's shape for the automatic search, and give a shrunk covariance
its target. Values of other families stand in by their empirical link, and a grade as so many
successes.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logit

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis, spline_basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.inference.leverage import supports
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.mean_penalty import TENSIONS, Mean, best_mean
from geofpca.core.solvers.process import SMOOTHNESSES, Process
from geofpca.core.visits import Visits
from geofpca.estimation.prepared.problem import Problem

# Enough for eight parameters, whose weight in the fit fades as the subjects grow.
_SUBJECTS, _VISITS = 300, 1500
# The splines of a rich covariance: as a rule, and where subjects have visits enough to show more.
_RICH, _RICHER, _DENSE = 20, 32, 16
# The splines of a process that is no target, and serves only to judge the knots and the mean.
_PLAIN = 10
# The most splines of a mean: of few subjects, and of many.
_MOST_MEAN, _MOST_MEAN_OF_MANY, _MANY = 100, 40, 4000
# Fewer splines are far quicker, and serve if they miss under this share of the noise variance.
_SMALLER, _NEGLIGIBLE = (10, 14, 20), 0.03
# In −2 log of the restricted likelihood: what twice the splines, or other knots, must gain.
_CLEAR_GAIN = 4.0
# Beside other noise each evaluation is dear, and a target need not be exact.
_FEW_EVALUATIONS = 20
# Yes and no have log odds of only ±1.1 by the empirical link, whatever the truth is.
_UNDERSTATED = 4.0


def few_of(problem: Problem) -> Problem:
    """For as many of its subjects as a pilot needs, if those are under half."""
    share = max(_SUBJECTS / problem.n_subjects, _VISITS / problem.n_visits)
    return problem.sampled(share) if share < 0.5 else problem


def missed(rich: Basis, covariance: Array, size: int) -> float:
    """The variance, on average over the clock, that a basis of this smaller size leaves out."""
    inside = spline_basis(size, rich.natural, rich.warp).overlap(rich)
    outside = np.eye(rich.size) - inside.T @ inside
    return float(np.vdot(outside @ covariance @ outside.T, rich.clock_products))


def _working(problem: Problem) -> Visits:
    """Some subjects' values, on the scale of the curves."""
    visits = Visits.join(few_of(problem).parts.gather(lambda part: part))
    if visits.details is None or (family := problem.options.family) == "gaussian":
        return replace(visits, details=None)
    (size, offset, _), y = visits.details, visits.value + 0.5
    link = logit(y / (size + 1)) if FAMILIES[family].link == "logit" else np.log(y)
    return replace(visits, value=link - offset, details=None)


@dataclass
class Pilot:
    design: Design  # in which every effect is constant
    visits: Visits
    noise: Noise
    process: Process
    tensions: tuple[float, ...]
    many: bool  # whether the subjects are so many that size is dear
    mean: Mean = field(default_factory=lambda: Mean(0.0, 0.0, 0.0, np.empty(0)))
    criterion: float = np.inf

    @classmethod
    def of(
        cls,
        problem: Problem,
        n_basis: int,
        heavy: bool,
        free: bool = False,
        visits: Visits | None = None,
    ) -> "Pilot":
        """If the mean is `free`, its size and tension are chosen too."""
        own, known = problem.design(n_basis), problem.options.noise_variance
        design = Design(own.basis, own.mean, (), own.varying + own.constant)
        noise = Noise(known and known / problem.scaling.spread**2, heavy=heavy, rough=True)
        many = problem.n_subjects >= _MANY
        tensions = TENSIONS if free else (problem.options.mean_tension,)
        pilot = cls(
            design,
            visits or _working(problem),
            noise,
            Process.first_guess(noise.start),
            tensions,
            many,
        )
        most = _MOST_MEAN_OF_MANY if many or own.varying else _MOST_MEAN
        most = min(most, len(np.unique(pilot.visits.time)) + 2) if free else 0
        turns = [SMOOTHNESSES[:1]] * 2 + [SMOOTHNESSES] * problem.options.may_shrink
        for turn, smoothnesses in enumerate(turns):
            # Beside a mere guess at the noise, every wiggle of the mean could look real.
            pilot._fit_mean(most if turn else 0)
            objective = pilot._around_mean(noise)
            fits = (replace(pilot.process, smoothness=s).fitted(objective) for s in smoothnesses)
            pilot.criterion, pilot.process = min(fits, key=lambda fit: fit[0])
        if design.mean:
            pilot._fit_mean(most)
            pilot.criterion = pilot.mean.criterion + pilot.process.penalty
        return pilot

    def _fit_mean(self, most: int) -> None:
        """With twice the splines, up to the `most`, for as long as that clearly helps."""

        def fit(design: Design, beta: Array) -> Mean:
            objective = Objective(Cohort.build(design, self.visits), noise=self.noise)
            return best_mean(objective, self.process.point(design.basis, beta), self.tensions)

        if not (splines := self.design.mean):
            return
        beta = self.mean.beta
        self.mean = fit(self.design, beta if beta.size else np.zeros(self.design.mean_size))
        while splines.size < most:
            more, beta = (
                spline_basis(min(2 * splines.size, most), False, splines.warp),
                self.mean.beta,
            )
            beta = np.append(more.overlap(splines) @ beta[: splines.size], beta[splines.size :])
            mean = fit(design := replace(self.design, mean=more), beta)
            if mean.criterion > self.mean.criterion - _CLEAR_GAIN:
                break
            self.design, self.mean, splines = design, mean, more

    def _around_mean(self, noise: Noise) -> Objective:
        rows = Block(self.design, self.visits).rows
        residuals = rows[:, -1] - rows[:, self.design.mean_columns] @ self.mean.beta
        visits = replace(self.visits, value=residuals)
        return Objective(Cohort.build(Design(self.design.basis), visits), noise=noise)

    def under(self, noise: Noise, near: Point | None = None) -> Process:
        """The process beside that noise, whose shape may be known to lie `near` some point's."""
        if (noise := replace(noise, rough=True)) == self.noise:
            return self.process
        theta, objective = near.theta if near else noise.start, self._around_mean(noise)
        # A rough process may have taken the place of that very noise, and would not give it back.
        starts = [replace(self.process, theta=theta), Process.first_guess(theta)][
            : 1 if near else 2
        ]
        fits = (start.fitted(objective, _FEW_EVALUATIONS) for start in starts)
        return min(fits, key=lambda fit: fit[0])[1]

    @property
    def n_basis(self) -> int:
        """The fewest splines that miss next to nothing of the process."""
        rich = self.design.basis
        C, least = self.process.covariance(rich), _NEGLIGIBLE * np.exp(self.process.tau)
        most = _SMALLER[1] if self.many else rich.size
        return next((M for M in _SMALLER if most > M and missed(rich, C, M) < least), most)

    def beta(self, design: Design) -> Array:
        """A start for the design with the effects as they were asked for."""
        beta, own = np.zeros(design.mean_size), self.design
        if own.mean:
            effects = self.mean.beta[own.mean.size :]
            levels = [start for start, _ in design.curves[1:]]
            levels += range(design.mean_size - len(design.constant), design.mean_size)
            beta[: own.mean.size], beta[levels] = self.mean.beta[: own.mean.size], effects
        return beta


def piloted(problems: dict[str, Problem], heavy: bool) -> tuple[Problem, Pilot]:
    """The problem with the better knots, and with the mean and the ridge that suit it."""
    options = next(iter(problems.values())).options
    free = options.mean_is_free
    if len(problems) > 1 and not supports(problems["even"].objective(4).cohort, amply=True):
        problems = {"visits": problems["visits"]}
    size = _RICH if options.may_shrink else _PLAIN
    pilots = {knots: Pilot.of(own, size, heavy, free) for knots, own in problems.items()}
    knots = min(pilots, key=lambda knots: pilots[knots].criterion + _CLEAR_GAIN * (knots != "even"))
    problem, pilot = problems[knots], pilots[knots]
    if knots == "even" and options.may_shrink and problem.n_visits >= _DENSE * problem.n_subjects:
        pilot = Pilot.of(problem, _RICHER, heavy, free)
    held = options.shrinkage != 0 and options.method == "newton"
    spread = float(pilot.visits.value.var())
    spread *= _UNDERSTATED if FAMILIES[options.family].link == "logit" else 1
    options = replace(
        problem.options,
        mean_n_basis=pilot.design.mean.size if pilot.design.mean else None,
        mean_tension=pilot.mean.tension,
        ridge=(1.0 if options.family == "gaussian" else spread) * held,
    )
    return replace(problem, options=options), pilot
