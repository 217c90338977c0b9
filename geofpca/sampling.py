"""How the estimates would vary from sample to sample: by formula, or by the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from .core import Array, Indices
from .core.basis import spline_basis
from .core.cohort import Cohort, Curves
from .core.newton import newton
from .core.objective import Objective
from .core.smoothing import binned, grid_size, responses, smooth_at
from .core.starts import settle, with_covariates
from .core.uncertainty import covariances, smoother_covariance, tail_freedom
from .model import Model
from .problem import Problem


@dataclass(frozen=True)
class Uncertainty:
    """Covariances of `model.point.vector`: if the model holds, and by the sandwich formula."""

    model: Model  # the fit's own, widened if its mean is a smoother
    plain: Array
    sandwich: Array
    freedom: float  # of the subjects' tails


def widened(model: Model, bandwidth: float | None) -> Model:
    """The same model, with spline coefficients that stand for the error of a local linear mean."""
    if bandwidth is None:
        return model
    size = int(np.clip(round(3 * model.scaling.domain.length / bandwidth), 6, 40))
    layout, point = replace(model.layout, mean=spline_basis(size)), model.point
    return replace(model, layout=layout, point=replace(point, beta=np.zeros(size)))


def objective_of(problem: Problem, model: Model) -> Objective:
    objective = problem.objective(model.layout.basis.size)
    return replace(objective, penalty=model.penalty, smoothing=model.smoothing)


def _pooled_bins(curves: Curves, size: int) -> Array:
    return binned(curves, np.zeros(len(curves), np.intp), 1, size)


def uncertainty(problem: Problem, model: Model) -> Uncertainty:
    objective = objective_of(problem, model)
    both, freedom = covariances(objective, model.point), tail_freedom(objective, model.point)
    wide = widened(model, problem.bandwidth)
    if problem.bandwidth is None or wide.layout.mean is None:
        return Uncertainty(model, *both, freedom)
    size, n = grid_size(problem.data.n_observations), problem.data.n_subjects
    on_grid = responses(
        _pooled_bins(problem.curves, size), problem.bandwidth / model.scaling.domain.length
    )
    of_mean = smoother_covariance(problem.curves, on_grid @ wide.layout.mean.projection(size).T)
    places = np.arange(len(wide.point.vector))
    beta = wide.point.unpack(places)[3]
    others = np.delete(places, beta)
    joined = np.zeros((2, len(places), len(places)))
    joined[:, others[:, None], others], joined[:, beta[:, None], beta] = both, of_mean * n / (n - 1)
    return Uncertainty(wide, joined[0], joined[1], freedom)


class Bootstrap:
    """Refits to resampled subjects, with the size, penalties and bandwidth held as they are."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model = problem, model
        self._objective = objective_of(problem, model)
        self._wide = widened(model, problem.bandwidth)

    def _resampled(self, counts: Indices) -> tuple[Objective, Array | None]:
        """The objective for these subjects, and the change in a local linear mean."""
        problem, scaling, splines = self._problem, self._model.scaling, self._wide.layout.mean
        if problem.bandwidth is None or splines is None:
            return self._objective.repeat(counts), None
        size = grid_size(problem.data.n_observations)
        grid, domain = np.linspace(0, 1, size), scaling.domain
        old = scaling.centre(domain.start + domain.length * grid) / scaling.spread
        old = CubicSpline(grid, old - old.mean())
        curves = problem.curves.repeat(counts)
        sums = _pooled_bins(replace(curves, value=curves.value + old(curves.time)), size)
        change = smooth_at(sums, problem.bandwidth / domain.length) - old(grid)
        curves = replace(curves, value=curves.value - CubicSpline(grid, change)(curves.time))
        cohort = Cohort.build(self._model.layout, curves)
        return replace(self._objective, cohort=cohort), splines.projection(size) @ change

    def __call__(self, seed: np.random.SeedSequence) -> Array:
        """One replicate of the widened `point.vector`. It is NaN where there is no estimate."""
        start, n = self._model.point, self._problem.data.n_subjects
        counts = np.bincount(np.random.default_rng(seed).integers(n, size=n), minlength=n)
        objective, change = self._resampled(counts)
        solution = with_covariates(objective, settle(objective, start, start.rank), newton)
        point, vector = (
            solution.point.leading(start.rank),
            np.full_like(self._wide.point.vector, np.nan),
        )
        if solution.converged:
            B, zeta, tau, beta, gamma = self._wide.point.unpack(vector)
            r = point.rank
            B[:r] = (point.B * np.where((point.B * start.B[:, :r]).sum(0) < 0, -1, 1)).T
            zeta[:r], zeta[r:], tau[()] = point.zeta, -700, point.tau
            beta[:] = point.beta if change is None else change
            gamma[:r, : point.gamma.shape[1]] = point.gamma
        return vector
