"""Each subject's curve and its band, as arrays in the user's units."""

import numpy as np

from geofpca.core import Array
from geofpca.core.inference.forecast import carried, with_heavy_tails
from geofpca.core.inference.standard_errors import coefficients, critical_value, root
from geofpca.core.likelihood.block import Block
from geofpca.data.container import LongitudinalData
from geofpca.estimation.model import Model

from .sampling import Uncertainty


def trajectories(
    model: Model,
    uncertainty: Uncertainty | None,
    data: LongitudinalData,
    times: Array,
    *,
    level: float,
    noise: bool,
    derivative: int,
    simultaneous: bool,
) -> tuple[Array, ...]:
    """Each subject's curve, its sd and its band, (subject, time). Plug-in without `uncertainty`."""
    errors, freedom = model.point.vector[None][:0], np.inf
    if uncertainty:
        # Twice, as in Prasad and Rao's correction: the plug-in variance is itself too small, by
        # about as much as the parameters' errors add.
        model, errors, freedom = uncertainty.model, root(2 * uncertainty.plain), uncertainty.freedom
    scaling, design, point = model.scaling, model.design, model.point
    order = np.argsort(times, kind="stable")
    bases = [basis for basis in (design.basis, design.mean) if basis]
    splines = np.hstack([scaling.domain.evaluate(b, times[order], derivative) for b in bases])
    # A t₄'s variance is twice its squared scale.
    share = noise * (1 - model.noise.correlation(point.theta)[0]) * (1 + model.noise.heavy)
    white = share * model.noise_variances(times[order]) / scaling.spread**2
    estimate, sd, half = np.empty((3, data.n_subjects, len(times)))
    step, start = max(1, 2**21 // (splines.shape[1] * (len(times) + len(errors) + 1))), 0
    for visits in scaling.visits(data).split(step):
        terms = model.noise.likelihood(block := Block(design, visits), point)
        mean, covariance, factor = coefficients(block, terms, errors, freedom)
        own, known, added = splines[None], 0 * white, white
        if noise and model.noise.serial:
            columns = np.vstack([*(basis(visits.time).T for basis in bases), visits.value])
            serial = carried(visits, terms, model.noise, columns, scaling.domain.unit(times[order]))
            own, known = splines - serial.columns[..., :-1], serial.columns[..., -1]
            added = white + serial.variance
        spread = own @ covariance
        variance = np.maximum(np.einsum("ntj,ntj->nt", spread, own), 0) + added
        neighbours = np.einsum("ntj,ntj->nt", spread[:, 1:], own[:, :-1]) if simultaneous else None
        z = critical_value(level, variance, neighbours)
        z = with_heavy_tails(z, white / variance) if noise and model.noise.heavy else z
        rows = slice(start, start := start + len(visits))
        estimate[rows, order] = scaling.spread * (np.einsum("ntj,nj->nt", own, mean) + known)
        sd[rows, order] = own_sd = scaling.spread * np.sqrt(variance * factor[:, None])
        half[rows, order] = z * own_sd
    estimate += scaling.centre(times, derivative)
    return estimate, sd, estimate - half, estimate + half
