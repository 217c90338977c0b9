"""Each subject's curve and its band, as arrays in the user's units."""

from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.inference.forecast import carried, with_heavy_tails
from geofpca.core.inference.standard_errors import coefficients, critical_value
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.noise import Noise
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.estimation.found.model import Model

from .assumed import Assumed
from .sampling import Uncertainty

# In standard deviations of all the values around their trend.
_MODEST_SD = 2.5


class _Curves:
    """One outcome's curves at sorted times. With `noise` they are those of a new observation."""

    def __init__(self, model: Model, times: Array, noise: bool, derivative: int) -> None:
        self.model, self._clock, own = model, model.own.clock(times), model.own
        self._bases = [basis for basis in (model.design.basis, model.design.mean) if basis]
        self._splines = [own.evaluate(basis, times, derivative) for basis in self._bases]
        self._level, self._noise = (
            own.level(times, derivative),
            model.own_noise[0] if noise else Noise(),
        )
        white = model.white_share * model.noise_variances(times) / own.spread**2
        self._white = white if noise else np.zeros(len(times))

    def ceiling(self, errors: Array) -> Array:
        """The variance for a subject with no visits at all, unless that is modest."""
        point, mean = self.model.point, self._splines[-1] if self._bases[1:] else np.empty((1, 0))
        of_mean = point.unpack(errors).beta[:, : mean.shape[1]] @ mean.T
        unseen = ((self._splines[0] @ point.L) ** 2).sum(1) + (of_mean**2).sum(0)
        return np.maximum(unseen, _MODEST_SD**2) + self._white / self.model.white_share

    def _columns(self, splines: list[Array], covariates: Array) -> Array:
        """Those of the basis and of β, (1 or subject, time, column)."""
        effects = self.model.design.effects(splines[-1], covariates)
        lead = np.broadcast_shapes((1, 1), *(own.shape[:-1] for own in (*splines, *effects)))
        return np.concatenate(
            [np.broadcast_to(a, (*lead, a.shape[-1])) for a in splines + effects], 2
        )

    def of(
        self,
        visits: Visits,
        terms: Likelihood,
        covariates: Array,
        mean: Array,
        covariance: Array,
        level: float,
        simultaneous: bool,
    ) -> tuple[Array, Array, Array]:
        """From the subjects' coefficients: the curves, their variances and the bands' multiples."""
        own, known, added = self._columns(self._splines, covariates), 0 * self._white, self._white
        if self._noise.serial:
            splines = [basis(visits.time) for basis in self._bases]
            columns = np.vstack([self._columns(splines, visits.row_covariates)[0].T, visits.value])
            serial = carried(visits, terms, self.model.noise, columns, self._clock)
            own, known = own - serial.columns[..., :-1], serial.columns[..., -1]
            added = self._white + serial.variance
        spread = own @ covariance
        variance = np.maximum(np.einsum("ntj,ntj->nt", spread, own), 0) + added
        neighbours = np.einsum("ntj,ntj->nt", spread[:, 1:], own[:, :-1]) if simultaneous else None
        z = critical_value(level, variance, neighbours)
        z = with_heavy_tails(z, self._white / variance) if self._noise.heavy else z
        centre = self.model.own.spread * (np.einsum("ntj,nj->nt", own, mean) + known)
        return centre + self._level, variance, z


def trajectories(
    model: Model,
    uncertainty: Uncertainty | None,
    data: LongitudinalData,
    times: Array,
    *,
    assumed: Assumed,
    level: float,
    noise: bool,
    derivative: int,
    simultaneous: bool,
    response: bool,
    bounded: bool,
) -> tuple[Array, ...]:
    """Each subject's curve, its sd and its band. Plug-in without `uncertainty`.

    Their shape is (subject, time), or (subject, outcome, time) for several outcomes. If `bounded`,
    no subject's oddness makes its band wider than the `ceiling`.
    """
    errors, freedom = model.point.vector[None][:0], np.inf
    if uncertainty:
        # Twice, as in Prasad and Rao's correction: the plug-in variance is itself too small, by
        # about as much as the parameters' errors add.
        errors, freedom = np.sqrt(2) * uncertainty.plain_errors, uncertainty.freedom
        model = replace(uncertainty.model, outcome=model.outcome)
    design, order = model.design, np.argsort(times, kind="stable")
    curves = [_Curves(own, times[order], noise, derivative) for own in model.each]
    bounded &= not (derivative or model.point.gamma.size)
    ceilings = [own.ceiling(errors) if bounded else np.inf for own in curves]
    estimate, sd, half = np.empty((3, data.n_subjects, len(curves), len(times)))
    width = design.basis.size + design.mean_size
    step, start = max(1, 2**21 // (width * (len(times) + len(errors) + 1))), 0
    for visits in model.scaling.visits(data).in_order().split(step):
        terms = model.noise.likelihood(Block(design, visits), model.point)
        mean, covariance, factor = coefficients(terms, errors, freedom)
        if model.kept and not noise:
            # A curve is its kept components, and what the rest would add is part of its error.
            spare, rest = model.point.B[:, model.kept :], np.zeros_like(mean)
            rest[:, : len(spare)] = mean[:, : len(spare)] @ spare @ spare.T
            mean, covariance = mean - rest, covariance + rest[:, None] * rest[..., None]
        rows = slice(start, start := start + len(visits))
        covariates = assumed.encoded(data._slice(rows.start, rows.stop))
        covariates = covariates[:, order] if covariates.shape[1] > 1 else covariates
        for j, own in enumerate(curves):
            centre, variance, z = own.of(
                visits, terms, covariates, mean, covariance, level, simultaneous
            )
            estimate[rows, j, order] = centre
            widened = np.minimum(variance * factor[:, None], ceilings[j])
            sd[rows, j, order] = own_sd = own.model.own.spread * np.sqrt(widened)
            half[rows, j, order] = z * own_sd
    if model.several:
        estimate[:, unknown := ~np.array([own.own.covers(times) for own in model.each])] = np.nan
        sd[:, unknown] = np.nan
    arrays = estimate, sd, lower, upper = estimate, sd, estimate - half, estimate + half
    for j, back in enumerate(own.response for own in model.each if response):
        mean, sd[:, j] = back.moments(estimate[:, j], sd[:, j])
        estimate[:, j] = back.of(estimate[:, j]) if back.median else mean
        lower[:, j], upper[:, j] = back.of(lower[:, j]), back.of(upper[:, j])
    return arrays if model.several else tuple(array[:, 0] for array in arrays)
