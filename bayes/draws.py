"""From draws of a model's variables to labelled quantities in the data's units."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pytensor
import xarray as xr

from geofpca import DataError, Fit
from geofpca.internal import Array, Inside, Model

from . import compat

DRAW = ("chain", "draw")
# ArviZ 1 refuses to draw more panels than this, and it gives one to each time of each curve.
_PANELS, FEW_TIMES = 40, 9
# The model's variables that mean something as they are.
NUMBERS = (
    "eigenvalues",
    "noise_variance",
    "dispersion",
    "thresholds",
    "serial_share",
    "serial_range",
    "eigenvalue_effects",
)


def labelled(model: Any, arrays: Mapping[str, Array]) -> xr.Dataset:
    """Draws (chain, draw, ...) of the model's variables, under its dimensions."""
    found = xr.Dataset()
    for name, array in arrays.items():
        dims = model.named_vars_to_dims.get(name) or [None] * (array.ndim - 2)
        found[name] = (*DRAW, *(dim or f"{name}_dim_{k}" for k, dim in enumerate(dims))), array
    known = {dim: model.coords.get(dim) or range(size) for dim, size in found.sizes.items()}
    return found.assign_coords({dim: list(labels) for dim, labels in known.items()})


def for_each(function: Callable[..., Any], *arrays: Any) -> list[Array]:
    """Each array that `function` gives for one draw of these, as (chain, draw, ...)."""
    values = [np.asarray(array) for array in arrays]
    found: list[Array] = []
    for index in np.ndindex(shape := values[0].shape[:2]):
        results = function(*(array[index] for array in values))
        found = found or [np.empty(shape + np.shape(own)) for own in results]
        for whole, own in zip(found, results, strict=True):
            whole[index] = own
    return found


def evaluated(model: Any, free: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The model's named variables, at each draw of those that are `free`."""
    inputs, names = [model[name] for name in free], list(names)
    with compat.uncompiled():
        function = pytensor.function(inputs, [model[n] for n in names], on_unused_input="ignore")
    return labelled(model, dict(zip(names, for_each(function, *free.values()), strict=True)))


def reported(fit: Fit, sampled: xr.Dataset, times: Array) -> xr.Dataset:
    """The numbers, and the curves at these times."""
    model, labels = Inside(fit).model, Inside(fit).labels
    B = (sampled.loadings / np.sqrt(sampled.eigenvalues)).values
    beta = sampled["mean_coefficients"].values if "mean_coefficients" in sampled else B[..., :0, 0]
    if (B.shape[2], beta.shape[2]) != (model.design.basis.size, model.design.mean_size):
        raise DataError(
            "The posterior has another basis or mean than the fit. Sample from this fit."
        )

    def means(own: Model) -> Array:
        curves = np.tensordot(beta, own.mean_slopes(times), (2, 1))
        curves[:, :, 0] += own.own.level(times)
        return curves

    mean = labels.stack([*map(means, model.each)], times)
    curves = {
        "eigenfunctions": labels.stack([B.mT @ own.functions(times) for own in model.each], times),
        "mean_function": mean[:, :, 0],
        "effects": mean[:, :, 1:],
    }
    return sampled[[name for name in NUMBERS if name in sampled]].assign(
        {name: labels.array(name, a, times, before=DRAW) for name, a in curves.items() if a.size}
    )


def few_times(fit: Fit, others: xr.Dataset) -> Array:
    """As many as leave room in one figure for every trace, with those of `others`."""
    room = _PANELS - sum(own[0, 0].size for own in others.values())
    curves = (1 + len(Inside(fit).model.terms) + fit.n_components) * len(fit.outcomes)
    domain, count = Inside(fit).model.scaling.domain, int(np.clip(room // curves, 1, FEW_TIMES))
    return domain.start + domain.length * (np.arange(count) + 0.5) / count


def trajectories(
    fit: Fit, posterior: xr.Dataset, scores: xr.DataArray, times: Array
) -> xr.DataArray:
    model = Inside(fit).model
    found = xr.dot(scores, posterior.eigenfunctions, dim="component") + posterior.mean_function
    if model.terms:
        own = model.in_units(Inside(fit).assumed(times))
        terms = xr.DataArray(own, dims=("subject", "time", "term"))
        found += xr.dot(terms, posterior.effects, dim="term")
    return found
