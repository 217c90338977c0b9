"""Sampling the posterior, and laying the draws out for ArviZ."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from geofpca import DataError, Fit, FitWarning
from geofpca.errors import check_choice, check_count, listed, listing, quoted, warn
from geofpca.internal import Inside, Workers, job, one_blas_thread, watched
from geofpca.limits import check_result

from . import chains as sampler
from . import compat
from .derived import Derived, observed_by, observed_in
from .draws import DRAW, NUMBERS, few_times, labelled, reported, trajectories
from .graph import build, form_of
from .prior import Coordinates, Priors

EXTRAS = ("scores", "trajectories", "posterior_predictive", "prior_predictive")
# Variables that only serve the sampler. A user's own are reported beside the numbers and curves.
_WORKING = {
    *("entries", "anchors_squared", "mean_z", "gamma", "noise_sd", "serial_log_range"),
    *("standard_scores", "serial_shocks", "loadings", "mean_coefficients", "log_likelihood"),
    *("scores", "parameters", "factor", "threshold_gaps"),
}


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
    if "scores" in model.named_vars:
        return "plain"
    if not np.array_equal(observed_in(model).get("value", ()), fit.data.values):
        raise DataError(
            "An edited fast form must observe the fit's own values. Edit the plain one."
        )
    return "fast"


def _seeds(given: Any) -> list[np.random.SeedSequence]:
    """For the chains and what follows from them, and the same for the prior."""
    if isinstance(given, np.random.Generator | np.random.RandomState):
        given = int.from_bytes(given.bytes(16))
    try:
        return np.random.SeedSequence(given).spawn(4)
    except (TypeError, ValueError):
        raise DataError(
            "random_seed must be a whole number from 0 up or a NumPy Generator, not "
            f"{quoted(given)}."
        ) from None


def _prior_draws(
    space: Coordinates, model: Any, edited: bool, settings: sampler.Settings, seed: Any
) -> xr.Dataset:
    if model.potentials and not edited:
        # Only a chain can follow a potential. Its bar would break into the job's own line.
        silent = replace(settings, progress_bar=False)
        return sampler.run(build(space, None), "fast", silent, 1, seed)[0]
    if model.potentials:
        names = listing(own.name for own in model.potentials)
        warn(f"The draws from the prior ignore the model's potentials: {names}.", FitWarning)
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
    random_seed: int | np.random.Generator | None = None,
    priors: Priors | None = None,
    time: Any = None,
    include: str | Iterable[str] = (),
    target_accept: float = 0.9,
    progress: bool | None = None,
    form: str | None = None,
    model: Any = None,
    layout: str | None = None,
    cores: int = 1,
) -> Any:
    """Sample the posterior of `model(fit)` by NUTS, each chain from its own random start.

    It returns what the installed ArviZ takes natively. The draws are in the fit's units, at
    `time`, with the eigenfunctions' signs aligned to it. Predictive draws are in the data's.

    Parameters
    ----------
    include
        Any of "scores", "trajectories", "posterior_predictive" and "prior_predictive".
    progress
        Whether to show progress. By default it is shown in a terminal or a notebook.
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
    progress = watched(progress)
    settings = sampler.Settings(draws, check_count("tune", tune), chains, target_accept, progress)
    cores = Workers.of(-1, 0).processes if cores == -1 else check_count("cores", cores)
    times = Inside(fit).labels.times(time)
    each = len(times) * len(fit.outcomes) if "trajectories" in extras else fit.n_components
    check_result("The draws", total, max(data.n_subjects, len(times)), each)
    if form == "plain" or extras & {"scores", "trajectories"}:
        check_result("The draws of the scores", total, data.n_subjects, space.columns)
    if extras & {"posterior_predictive", "prior_predictive"}:
        check_result("The predictive draws", total, data.n_observations)

    seeds, built = _seeds(random_seed), model or build(space, form)
    free, stats = sampler.run(built, form, settings, min(cores, chains), seeds[0])
    with job("Working through the draws", progress), one_blas_thread():
        found, observed = Derived(space, built, form, free, seeds[1]), observed_by(fit)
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
                curves = trajectories(fit, posterior, scores, times)
                # They are whole curves, which is what the bands of `predict` are to hold.
                if space.shrinkage:
                    curves += xr.DataArray(found.minor(times), dims=(*DRAW, "subject", "time"))
                posterior["trajectories"] = curves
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
            prior = Derived(space, built, form, free, seeds[3])
            groups["prior"] = reported(fit, prior.sampled, times)
            groups["prior_predictive"] = prior.forward()
    groups["observed_data"] = observed_in(built) if edited else observed
    for name, group in groups.items():
        if group.sizes.get("observation") == data.n_observations:
            groups[name] = group.assign_coords(observed.coords)
    return compat.container(groups)
