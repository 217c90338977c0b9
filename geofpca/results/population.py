"""The mean response of all the subjects, each with its own covariates and weight."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from geofpca.core import Array
from geofpca.core.parts import Parts, add
from geofpca.core.visits import even_cuts
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError, FitWarning, listing, warn
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.response import chances

from .assumed import Assumed

# So many curves' values at a time stay in the cache.
_AT_ONCE = 2**16
# A saved average has so many even pieces, and as many in any clock, with nodes on a finer lattice.
_PIECES, _LATTICE = 200, 200_000
# It keeps the step at a time that has so many visits, and at least this many for each subject.
_SHARED, _SHARED_SHARE = 5, 0.01

# What is averaged, from a model, times and encoded covariates. Its first axis is the covariates'.
Quantity = Callable[[Model, Array, Array], Array]


class Tabulated(NamedTuple):
    """One outcome's average, as its excess over that of subjects like the reference."""

    times: Array
    excess: Array


def grade_chances(model: Model, times: Array, covariates: Array) -> Array:
    return chances(model.thresholds, *model.marginal(times, covariates))


def _of_reference(model: Model, times: Array, of: Quantity = Model.expected) -> Array:
    return of(model, times, np.zeros((1, 1, len(model.scaling.encoding.terms))))[0]


def _of_all(
    parts: Parts[LongitudinalData], model: Model, times: Array, of: Quantity = Model.expected
) -> Array:
    def sums(data: LongitudinalData) -> tuple[Array, float]:
        covariates = Assumed(model, times, {}).encoded(data)
        weights: NDArray[Any] = np.ones(data.n_subjects) if data._weights is None else data._weights
        if covariates.shape[1] == 1:
            covariates, kinds = np.unique(covariates, axis=0, return_inverse=True)
            weights = np.bincount(kinds.ravel(), weights)
        return np.tensordot(weights, of(model, times, covariates), 1), weights.sum()

    def of_part(part: LongitudinalData) -> tuple[Array, ...]:
        cuts = even_cuts(part.n_subjects, 1 + _AT_ONCE // len(times))
        return add(sums(part._slice(*cut)) for cut in cuts)

    if not len(times):
        return times
    total, weight = parts.sum(of_part)
    return total / weight


def _matters(model: Model) -> list[str]:
    """The covariates for which the reference subject does not stand in for all."""
    if any(own.response.link != "identity" for own in model.each):
        return [covariate.name for covariate in model.scaling.encoding.covariates]
    # Without a link, the mean at a number's average is the average of the means.
    return [name for name, own in model.on_mean.items() if own.levels or own.changing]


def _shared_times(part: LongitudinalData) -> Array:
    times, counts = np.unique(part.times, return_counts=True)
    return times[counts >= max(_SHARED, _SHARED_SHARE * part.n_subjects)]


def tabulated(model: Model, data: Data) -> tuple[Tabulated, ...]:
    """Each outcome's average, or none if the model alone gives them."""
    if not _matters(model):
        return ()
    parts, steps, found = data._parts(), np.empty(0), []
    if model.scaling.encoding.changing:
        steps = np.concatenate(parts.gather(_shared_times))
    for own in model.each:
        domain, warp, unit = own.own.domain, own.block[1].warp, np.linspace(0, 1, _PIECES + 1)
        times = np.linspace(domain.start, domain.end, _PIECES + 1)
        if warp:
            places = np.setdiff1d(*np.rint(_LATTICE * np.array([warp.inverse(unit), unit])))
            times = np.append(times, domain.start + domain.length * places / _LATTICE)
        times = np.union1d(times, [steps, np.nextafter(steps, -np.inf)])
        found.append(Tabulated(times, _of_all(parts, own, times) - _of_reference(own, times)))
    return tuple(found)


def _interpolated(saved: Sequence[Tabulated], model: Model, times: Array) -> Array:
    own = saved[model.outcome or 0]
    stepped = not model.own.transform.has_average or model.scaling.encoding.changing
    excess = np.interp(times, *own) if stepped else CubicSpline(*own)(times)
    return _of_reference(model, times) + excess


def average(
    model: Model, data: Data | None, saved: Sequence[Tabulated], of: Quantity = Model.expected
) -> tuple[Callable[[Model, Array], Array], str]:
    """What gives an outcome's average at some times, and whose it is: "all" or "reference"."""
    if not (names := _matters(model)):
        return partial(_of_reference, of=of), "all"
    if data is not None:
        # Data on Dask may have gone with their client.
        with suppress(DataError):
            return partial(_of_all, data._parts(), of=of), "all"
    if saved:
        return partial(_interpolated, saved), "all"
    # Files before format 3 do not have it.
    warn(
        f"This fit lacks its data, so population_mean cannot average over {listing(names)}, "
        "and is that of subjects like fit.reference. Ask the fit that has its data.",
        FitWarning,
    )
    return partial(_of_reference, of=of), "reference"
