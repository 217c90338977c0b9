"""Sampling the posterior, and putting the draws in the user's units."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geofpca import DataError, Fit
from geofpca.errors import check_choice, check_count, listed
from geofpca.internal import Array, Inside, NoiseLevel, Point, one_blas_thread, time_axis
from geofpca.limits import check_result

from . import compat
from .graph import build
from .prior import Coordinates, Priors

EXTRAS = ("scores", "trajectories", "posterior_predictive", "prior_predictive")
_DRAW = ("chain", "draw")
_DIMS = {
    "scores": ("subject", "component"),
    "trajectories": ("subject", "time"),
    "log_likelihood": ("subject",),
    "value": ("observation",),
}


def points(space: Coordinates, draws: xr.Dataset) -> Iterator[Point]:
    """The point of each draw of the free variables, chain by chain."""
    arrays = {str(name): array.values for name, array in draws.items()}
    for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
        yield space.point({name: array[index] for name, array in arrays.items()})


class _Quantities:
    """What is reported of one draw."""

    def __init__(self, fit: Fit, space: Coordinates, times: Array, seed: np.random.SeedSequence):
        self._model, self._objective, self._times = Inside(fit).model, space.objective, times
        model, self._generator = Inside(fit).model, np.random.default_rng(seed)
        self._reference = np.hstack([model.point.B, model.null_functions])
        self._functions, self._slopes = model.functions(times), model.mean_slopes(times)
        self._centre, self._data, self._visits = (
            model.scaling.centre(times),
            fit.data,
            Inside(fit).model.scaling.visits(fit.data),
        )
        self._rows = model.design.rows(self._visits)
        self._trends = model.noise.trends(self._visits.time)
        self._observed_centre = model.scaling.centre(fit.data.times)
        covariates = (
            model.scaling.encoding.encode(fit.data.covariates) * model.scaling.encoding.spreads
        )
        self._weights = covariates[:, model.design.varying + model.design.constant]

    def __call__(self, point: Point, wanted: set[str], conditional: bool) -> dict[str, Any]:
        point = replace(point, B=point.B * np.where((point.B * self._reference).sum(0) < 0, -1, 1))
        model = replace(self._model, point=point, null_functions=point.B[:, :0])
        variances = model.noise.relative_variance(point.theta, self._trends)
        model = replace(model, levels=(NoiseLevel((float(variances.mean()),), model.t_scale),))
        means, functions = point.beta @ self._slopes, point.B.T @ self._functions
        found = {
            "eigenvalues": model.eigenvalues,
            "eigenfunctions": functions,
            "noise_variance": model.noise_variance,
            "mean_function": self._centre + means[0],
        }
        if len(means) > 1:
            found["effects"] = means[1:]
        if point.gamma.size:
            found["eigenvalue_effects"] = model.per_unit(point.gamma)

        cohort, normal = self._objective.cohort, self._generator.standard_normal
        if conditional:
            F, u, Sigma = self._objective.join(point, lambda terms: (terms.deviance, *terms.scores))
            found["log_likelihood"] = -model.scaling.deviance(F, self._visits.counts) / 2
        if not wanted:
            return found
        if conditional:
            spreads, axes = np.linalg.eigh(Sigma.T)
            weights = u.T + np.einsum(
                "nkj,nj->nk", axes, np.sqrt(np.abs(spreads)) * normal(u.T.shape)
            )
        else:
            weights = normal((len(cohort), point.rank))
            if point.gamma.size:
                weights *= np.exp(
                    point.gamma @ cohort.join(lambda b: (b.plain.covariates,))[0] / 2
                ).T
        scores = weights * np.sqrt(model.eigenvalues)
        if "scores" in wanted:
            found["scores"] = scores
        if "trajectories" in wanted:
            found["trajectories"] = (
                found["mean_function"] + self._weights @ means[1:] + scores @ functions
            )
        if "value" in wanted:
            M, rows = len(point.B), self._rows
            signal = (rows[:, :M] @ point.L * weights[self._visits.owner]).sum(1) + rows[
                :, model.design.mean_columns
            ] @ point.beta
            noisy = signal + np.sqrt(point.noise * model.t_scale * variances) * model.noise.draw(
                point.theta, self._visits.gaps, self._generator
            )
            found["value"] = self._observed_centre + model.scaling.spread * noisy
        return found


def _observed(fit: Fit) -> xr.Dataset:
    data = fit.data
    coords = {
        "observation": np.arange(data.n_observations),
        "observation_subject": (
            "observation",
            np.repeat(compat.subject_labels(data.subjects), np.diff(data.offsets)),
        ),
        "observation_time": ("observation", time_axis(data).decode(data.times)),
    }
    return xr.Dataset({"value": ("observation", data.values.copy())}, coords)


def _label(fit: Fit, rows: Iterable[dict[str, Any]], like: xr.Dataset, times: Array) -> xr.Dataset:
    columns = defaultdict(list)
    for row in rows:
        for name, value in row.items():
            columns[name].append(value)
    shape, labels = tuple(like.sizes[dim] for dim in _DRAW), Inside(fit).labels
    result = xr.Dataset(
        coords={dim: np.arange(size) for dim, size in zip(_DRAW, shape, strict=True)}
    )
    for name, column in columns.items():
        values = np.reshape(column, shape + np.shape(column[0]))
        if name in _DIMS:
            coords = labels.coords(
                _DIMS[name], times, subject=compat.subject_labels(fit.data.subjects)
            )
            result[name] = xr.DataArray(values, coords, _DRAW + _DIMS[name])
        else:
            result[name] = labels.array(name, values, times, before=_DRAW)
    return result


def sample(
    fit: Fit,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: int | None = None,
    priors: Priors | None = None,
    time: Any = None,
    include: str | Iterable[str] = (),
    target_accept: float = 0.9,
    progress: bool = False,
) -> Any:
    """Sample the posterior of `model(fit)` by NUTS, each chain from its own random start.

    It returns what the installed ArviZ takes natively. The draws are in the data's units, at
    `time`, with the eigenfunctions' signs aligned to the fit. `include` may add "scores",
    "trajectories", "posterior_predictive" and "prior_predictive".
    """
    space, extras = Coordinates.of(fit, priors), set(map(str, listed(include)))
    times, data = Inside(fit).labels.times(time), fit.data
    for extra in extras:
        check_choice("include", extra, EXTRAS)
    total = check_count("draws", draws, 4) * check_count("chains", chains)
    check_count("tune", tune)
    if not 0 < target_accept < 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    check_result(
        "The draws",
        total,
        max(data.n_subjects, len(times)),
        len(times) if "trajectories" in extras else space.rank,
    )
    if extras & {"posterior_predictive", "prior_predictive"}:
        check_result("The predictive draws", total, data.n_observations)
    sampler_seed, extras_seed = np.random.SeedSequence(random_seed).spawn(2)
    quantities = _Quantities(fit, space, times, extras_seed)

    def run(with_data: bool, wanted: set[str]) -> tuple[xr.Dataset, xr.Dataset]:
        compiled = compat.compile_model(build(fit, space, with_data=with_data))
        with one_blas_thread():
            free, stats = compat.nuts(
                compiled,
                draws=draws,
                tune=tune,
                chains=chains,
                cores=1,
                seed=int(sampler_seed.generate_state(1)[0]),
                target_accept=target_accept,
                progress_bar=progress,
            )
            rows = (quantities(point, wanted, with_data) for point in points(space, free))
            return _label(fit, rows, free, times), stats

    wanted = extras & {"scores", "trajectories"} | (
        {"value"} if "posterior_predictive" in extras else set()
    )
    found, stats = run(True, wanted)
    reported = [str(name) for name in found if name not in ("log_likelihood", "value")]
    observed = _observed(fit)
    groups = {
        "posterior": found[reported],
        "sample_stats": stats,
        "log_likelihood": found[["log_likelihood"]].rename(log_likelihood="value"),
        "observed_data": observed,
    }
    if "value" in found:
        groups["posterior_predictive"] = found[["value"]].assign_coords(observed.coords)
    if "prior_predictive" in extras:
        prior = run(False, {"value"})[0]
        groups["prior"] = prior.drop_vars("value")
        groups["prior_predictive"] = prior[["value"]].assign_coords(observed.coords)
    return compat.container(groups)
