"""How the estimates would vary from sample to sample: by formula, or by the bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from geofpca import progress
from geofpca.core import Array
from geofpca.core.geometry.basis import spline_basis
from geofpca.core.inference import tails
from geofpca.core.inference.bias import Bias, of_variances
from geofpca.core.inference.standard_errors import (
    at_optimum,
    covariances,
    root,
    smoother_covariance,
)
from geofpca.core.smoothers.mean import binned, grid_size, responses, smooth_at
from geofpca.core.solvers.newton import TOLERANCE
from geofpca.core.visits import Visits
from geofpca.errors import check_count
from geofpca.estimation.asked.workers import Workers, one_blas_thread
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import start_of
from geofpca.estimation.optimum.solve import fit_specification
from geofpca.estimation.prepared.problem import Problem, in_memory


@dataclass(frozen=True)
class Uncertainty:
    """Covariances of `model.point.vector`: if the model holds, and by the sandwich formula."""

    model: Model  # the fit's own, widened if its mean is a smoother
    plain: Array
    sandwich: Array
    freedom: float  # of the subjects' tails
    bias: Bias | None = None  # a file of format 1 has none
    effective_size: float | None = None  # in subjects, given any weights. Format 1 has none

    @cached_property
    def plain_errors(self) -> Array:
        """Independent errors as rows. A shrunk covariance has up to a thousand."""
        return root(self.plain)

    @cached_property
    def sandwich_errors(self) -> Array:
        return root(self.sandwich)


def widened(model: Model, bandwidth: float | None) -> Model:
    """The same model, with spline coefficients that stand for the error of a local linear mean."""
    if bandwidth is None:
        return model
    size = int(np.clip(round(3 * model.scaling.domain.length / bandwidth), 6, 40))
    design, point = replace(model.design, mean=spline_basis(size)), model.point
    return replace(model, design=design, point=replace(point, beta=np.zeros(size)))


def _pooled_bins(visits: Visits, size: int) -> Array:
    return binned(visits, np.zeros(len(visits), np.intp), 1, size)


def uncertainty(problem: Problem, model: Model) -> Uncertainty:
    objective = model.objective(problem)
    at = at_optimum(objective, model.point)
    bias = of_variances(objective, at)
    both, freedom = covariances(objective, at), tails.freedom(objective, model.point)
    wide, effective = widened(model, problem.bandwidth), objective.cohort.effective_size
    if problem.bandwidth is None or wide.design.mean is None:
        return Uncertainty(model, *both, freedom, bias, effective)
    size, n = grid_size(problem.data.n_observations), problem.data.n_subjects
    (sums,) = problem.parts.sum(lambda visits: (_pooled_bins(visits, size),))
    on_grid = responses(sums, problem.bandwidth / model.scaling.domain.length)
    on_splines = on_grid @ wide.design.mean.projection(size).T
    (of_mean,) = problem.parts.sum(lambda visits: (smoother_covariance(visits, on_splines),))
    places = np.arange(len(wide.point.vector))
    beta = wide.point.unpack(places).beta
    others = np.delete(places, beta)
    joined = np.zeros((2, len(places), len(places)))
    joined[:, others[:, None], others], joined[:, beta[:, None], beta] = both, of_mean * n / (n - 1)
    shift = np.zeros(len(places))
    shift[others] = bias.shift
    return Uncertainty(wide, joined[0], joined[1], freedom, Bias(shift, 1.0), effective)


@dataclass(frozen=True)
class _Bootstrap:
    """Refits to resampled subjects, with the size, penalties and bandwidth held as they are."""

    model: Model
    wide: Model
    problem: Problem
    visits: Visits
    bandwidth: float | None

    def _recentred(self, visits: Visits) -> tuple[Visits, Array | None]:
        """The visits around their own local linear mean, and how far that mean has moved."""
        scaling, splines = self.model.scaling, self.wide.design.mean
        if self.bandwidth is None or splines is None:
            return visits, None
        size = grid_size(len(self.visits.time))
        grid, domain = np.linspace(0, 1, size), scaling.domain
        old = scaling.centre(domain.start + domain.length * grid) / scaling.spread
        old = CubicSpline(grid, old - old.mean())
        sums = _pooled_bins(replace(visits, value=visits.value + old(visits.time)), size)
        change = smooth_at(sums, self.bandwidth / domain.length) - old(grid)
        visits = replace(visits, value=visits.value - CubicSpline(grid, change)(visits.time))
        return visits, splines.projection(size) @ change

    def replicate(self, seed: np.random.SeedSequence) -> Array:
        """One replicate of the widened `point.vector`. It is NaN where there is no estimate."""
        start, n = self.model.point, len(self.visits)
        counts = np.bincount(np.random.default_rng(seed).integers(n, size=n), minlength=n)
        visits, change = self._recentred(self.visits.repeat(counts))
        problem = replace(self.problem, sample=visits)
        objective, solution = fit_specification(
            problem,
            self.model.specification._replace(n_components=start.rank),
            start_of(self.model),
            TOLERANCE,
        )
        point, vector = (
            problem.rescaled(objective, solution.point)[1].leading(start.rank),
            np.full_like(self.wide.point.vector, np.nan),
        )
        if solution.converged:
            B, zeta, tau, beta, gamma, theta = self.wide.point.unpack(vector)
            r = point.rank
            B[:r] = (point.B * np.where((point.B * start.B[:, :r]).sum(0) < 0, -1, 1)).T
            zeta[:r], zeta[r:], tau[()] = point.zeta, -700, point.tau
            theta[:] = point.theta
            beta[:] = point.beta if change is None else change
            gamma[:r, : point.gamma.shape[1]] = point.gamma
        return vector

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[Array]:
        return [self.replicate(seed) for seed in seeds]


def bootstrap(problem: Problem, model: Model, count: int, seed: int, n_jobs: int) -> Array:
    """Replicates of the widened `point.vector`, each from its own seed whoever computes it."""
    visits = model.scaling.visits(in_memory(problem.data, "The bootstrap")).sorted()
    refit = _Bootstrap(
        model,
        widened(model, problem.bandwidth),
        problem,
        visits,
        problem.bandwidth,
    )
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(
        check_count("n_resamples", count, 20)
    )
    with one_blas_thread():
        batches = Workers.of(n_jobs, 0).map(refit, (seeds[k : k + 5] for k in range(0, count, 5)))
        rows: list[Array] = []
        for batch in batches:
            rows += batch
            progress.detail(f"{len(rows)} of {count}")
        return np.array(rows)
