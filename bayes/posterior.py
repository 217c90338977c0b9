"""Sampling the posterior, and laying the draws out for ArviZ."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import norm

from geofpca import DataError, Fit
from geofpca.errors import check_choice, check_count, listed
from geofpca.internal import Array, Inside, Workers, one_blas_thread, outcome_of_rows, time_axis
from geofpca.limits import check_result

from . import chains as sampler
from . import compat
from .draws import DRAW, NUMBERS, evaluated, few_times, for_each, labelled, reported, trajectories
from .fast import Marginal
from .graph import build, form_of
from .plain import SOME_ROWS
from .prior import Coordinates, Priors

EXTRAS = ("scores", "trajectories", "posterior_predictive", "prior_predictive")
# Variables that only serve the sampler. A user's own are reported beside the numbers and curves.
_WORKING = {
    *("entries", "anchors_squared", "mean_z", "gamma", "noise_sd", "serial_log_range"),
    *("standard_scores", "serial_shocks", "loadings", "mean_coefficients", "log_likelihood"),
    *("scores", "parameters"),
}


@contextmanager
def _quietly() -> Iterator[None]:
    """For PyMC's passes over the draws, which would log what they sample."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with compat.uncompiled():
            yield
    finally:
        logger.setLevel(level)


def _observed(fit: Fit) -> xr.Dataset:
    data = fit.data
    described = {
        "subject": np.repeat(compat.subject_labels(data.subjects), np.diff(data.offsets)),
        "time": time_axis(data).decode(data.times),
        **({"outcome": outcome_of_rows(data)} if fit.outcomes[1:] else {}),
    }
    coords = {f"observation_{name}": ("observation", own) for name, own in described.items()}
    values = {"value": ("observation", data.values.copy())}
    return xr.Dataset(values, {"observation": np.arange(data.n_observations), **coords})


def _joined(group: xr.Dataset) -> xr.Dataset:
    """With the observed variables of different kinds of outcome as one `value`."""
    dims = {name: str(own.dims[-1]) for name, own in group.items() if own.dims}
    parts = {name: dim for name, dim in dims.items() if dim.startswith(SOME_ROWS)}
    if not parts:
        return group.drop_attrs()
    arrays = [group[name].rename({dim: "observation"}) for name, dim in parts.items()]
    whole = xr.concat(arrays, "observation").sortby("observation")
    return group.drop_dims(parts.values()).assign(value=whole).drop_attrs()


def _observed_in(model: Any) -> xr.Dataset:
    """What an edited model observes, which need not be the values as they are."""
    with compat.uncompiled():
        arrays = {v.name: model.rvs_to_values[v].eval()[None, None] for v in model.observed_RVs}
    return _joined(labelled(model, arrays)).isel(chain=0, draw=0, drop=True)


class _Draws:
    """What follows from the draws `free` of a model of either form."""

    def __init__(
        self, space: Coordinates, model: Any, form: str, free: xr.Dataset, seed: Any
    ) -> None:
        self._space, self._model, self._free, self._fast = space, model, free, form == "fast"
        self._generator = np.random.default_rng(seed)
        self.sampled = free.merge(evaluated(model, free, (v.name for v in model.deterministics)))

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal(self._space)

    @cached_property
    def _flat(self) -> Array:
        if self._fast:
            return self.sampled.parameters.values
        model = build(self._space, None)
        free = self._free[[variable.name for variable in model.free_RVs]]
        return evaluated(model, free, ["parameters"]).parameters.values

    @cached_property
    def _weights(self) -> Array:
        return for_each(lambda flat: [self._marginal.weights(flat, self._generator)], self._flat)[0]

    @cached_property
    def _left_out(self) -> Any:
        return norm(*for_each(self._marginal.left_out, self._flat))

    def _by_visit(self, values: Array) -> xr.Dataset:
        return labelled(self._model, {"value": values})

    def scores(self) -> xr.DataArray:
        if not self._fast:
            return self.sampled.scores
        loadings = self.sampled.loadings / np.sqrt(self.sampled.eigenvalues)
        (L,) = for_each(lambda flat: [self._marginal.point(flat).L], self._flat)
        scores = self._weights @ (L.mT @ loadings.values) * np.sqrt(self._space.model.scaling.unit)
        labels = {"subject": list(self._model.coords["subject"]), "component": loadings.component}
        return xr.DataArray(scores, labels, (*DRAW, "subject", "component"))

    def by_subject(self) -> xr.Dataset:
        if self._fast:
            return self.sampled.log_likelihood.to_dataset(name="value")
        (values,) = for_each(lambda flat: [self._marginal.log_density(flat)], self._flat)
        subjects = {"subject": list(self._model.coords["subject"])}
        return xr.Dataset(
            {"value": ((*DRAW, "subject"), values)}, {**self._free[[*DRAW]].coords, **subjects}
        )

    def by_visit(self) -> xr.Dataset:
        if self._fast:
            return self._by_visit(self._left_out.logpdf(self._space.rows.value))
        with _quietly():
            idata = compat.container({"posterior": self._free})
            options = {"extend_inferencedata": False, "progressbar": False}
            found = pm.compute_log_likelihood(idata, model=self._model, **options)
        return _joined(compat.dataset(found))

    def predictive(self, layout: str) -> xr.Dataset:
        """For the same subjects."""
        if not self._fast:
            return self.forward()
        if layout == "visit":
            return self._by_visit(self._left_out.rvs(random_state=self._generator))
        (values,) = for_each(
            lambda flat, own: [self._marginal.simulate(flat, self._generator, own)],
            self._flat,
            self._weights,
        )
        return self._by_visit(values)

    def forward(self) -> xr.Dataset:
        """The observed variables, with whatever has no draws taken from its prior."""
        with _quietly(), warnings.catch_warnings():
            # The only potential of our own is a prior on what has been drawn already.
            warnings.filterwarnings("ignore", "The effect of Potentials")
            found = pm.sample_posterior_predictive(
                self._free, self._model, random_seed=self._generator, progressbar=False
            )
        return _joined(compat.dataset(found.posterior_predictive))


def _checked(model: Any, fit: Fit, others: list[Any]) -> str:
    """The form that an edited model came from."""
    if any(given is not None for given in others):
        raise DataError("A model has its own form and priors. Give those to bayes.model.")
    if not isinstance(model, pm.Model) or not {"loadings", "eigenvalues"} <= set(model.named_vars):
        raise DataError("model must be what bayes.model returns, with any changes of yours.")
    sizes = {"observation": fit.data.n_observations, "component": fit.n_components}
    if any(len(model.coords[dim]) != size for dim, size in sizes.items()):
        raise DataError("The model is of another fit. Make it with bayes.model(fit).")
    if not model.observed_RVs:
        raise DataError("The model has no observed variable. Add one, around model['curve'].")
    if model.discrete_value_vars:
        raise DataError("NUTS cannot sample discrete variables. Use pm.sample, and then compare.")
    return "plain" if "scores" in model.named_vars else "fast"


def _prior_draws(
    space: Coordinates, model: Any, edited: bool, settings: sampler.Settings, seed: Any
) -> xr.Dataset:
    if space.model.penalty and not edited:
        # The smoothness prior is a potential, which only a chain can follow.
        return sampler.run(build(space, None), "fast", settings, 1, seed)[0]
    with compat.uncompiled():
        shape = settings.chains, settings.draws
        values = pm.draw(model.free_RVs, np.prod(shape), np.random.default_rng(seed))
    pairs = zip(model.free_RVs, values, strict=True)
    return labelled(model, {v.name: own.reshape(shape + own.shape[1:]) for v, own in pairs})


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
    form: str | None = None,
    model: Any = None,
    layout: str | None = None,
    cores: int = 1,
) -> Any:
    """Sample the posterior of `model(fit)` by NUTS, each chain from its own random start.

    It returns what the installed ArviZ takes natively. The draws are in the data's units, at
    `time`, with the eigenfunctions' signs aligned to the fit.

    Parameters
    ----------
    include
        Any of "scores", "trajectories", "posterior_predictive" and "prior_predictive".
    form, model
        The form of `bayes.model`, or else such a model that you have edited.
    layout
        With "subject", LOO leaves out whole subjects, and curves have 101 times. With "visit", it
        leaves out single visits, there are predictive draws to match, and curves have so few
        times that all traces fit one figure. It is "visit" if `form` or `model` is given.
    cores
        How many chains run at once, or -1 for one on every core.
    """
    space, extras, data = Coordinates.of(fit, priors), set(map(str, listed(include))), fit.data
    edited = model is not None
    layout = layout or ("visit" if edited or form else "subject")
    check_choice("layout", layout, ("subject", "visit"))
    form = _checked(model, fit, [form, priors]) if edited else form_of(space, form)
    if edited and (form, layout) == ("plain", "subject"):
        raise DataError("An edited plain model has a likelihood only by visit. Leave out layout.")
    for extra in extras:
        check_choice("include", extra, EXTRAS)
    extras |= {"posterior_predictive"} if layout == "visit" else set()
    total = check_count("draws", draws, 4) * check_count("chains", chains)
    if not 0 < target_accept < 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    settings = sampler.Settings(draws, check_count("tune", tune), chains, target_accept, progress)
    cores = Workers.of(-1, 0).processes if cores == -1 else check_count("cores", cores)
    times = Inside(fit).labels.times(time)
    each = len(times) * len(fit.outcomes) if "trajectories" in extras else fit.n_components
    check_result("The draws", total, max(data.n_subjects, len(times)), each)
    if extras & {"posterior_predictive", "prior_predictive"}:
        check_result("The predictive draws", total, data.n_observations)

    seeds, built = np.random.SeedSequence(random_seed).spawn(4), model or build(space, form)
    free, stats = sampler.run(built, form, settings, min(cores, chains), seeds[0])
    with one_blas_thread():
        found, observed = _Draws(space, built, form, free, seeds[1]), _observed(fit)
        own = found.sampled[[name for name in found.sampled if name not in _WORKING]]
        if layout == "visit" and time is None:
            times = few_times(fit, own)
        posterior = reported(fit, found.sampled, times)
        posterior = posterior.merge(own.drop_vars(NUMBERS, errors="ignore"))
        if extras & {"scores", "trajectories"}:
            scores = found.scores()
            if "scores" in extras:
                posterior["scores"] = scores
            if "trajectories" in extras:
                posterior["trajectories"] = trajectories(fit, posterior, scores, times)
        groups = {
            "posterior": posterior,
            "sampled": found.sampled,
            "sample_stats": stats,
            "log_likelihood": found.by_visit() if layout == "visit" else found.by_subject(),
        }
        if "posterior_predictive" in extras:
            groups["posterior_predictive"] = found.predictive(layout)
        if "prior_predictive" in extras:
            free = _prior_draws(space, built, edited, settings, seeds[2])
            prior = _Draws(space, built, form, free, seeds[3])
            groups["prior"] = reported(fit, prior.sampled, times)
            groups["prior_predictive"] = prior.forward()
    groups["observed_data"] = _observed_in(built) if edited else observed
    for name, group in groups.items():
        if group.sizes.get("observation") == data.n_observations:
            groups[name] = group.assign_coords(observed.coords)
    return compat.container(groups)
