"""Each subject's curve and its band, as arrays in the user's units."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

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
# Of the logarithm of a rate, at which its band reaches twice the rate.
_MODEST_LOG_SD = 0.35
# The parameters' errors take a rate's 95% band no further than this multiple of the highest rate.
_MOST_RATE = 2.8


class Subjects(NamedTuple):
    """A block of them, with their coefficients of the basis and of the mean."""

    rows: slice
    visits: Visits
    terms: Likelihood
    mean: Array  # (subject, coefficient)
    covariance: Array
    factor: Array  # how much more variable than the model each has shown itself to be


class Beliefs:
    """About subjects' curves, given their visits. They are plug-in without `uncertainty`."""

    def __init__(self, model: Model, uncertainty: Uncertainty | None) -> None:
        self.model, self.errors, self._freedom = model, model.point.vector[None][:0], np.inf
        if uncertainty:
            # Twice, as in Prasad and Rao's correction: the plug-in variance is itself too small, by
            # about as much as the parameters' errors add.
            self.errors, self._freedom = np.sqrt(2) * uncertainty.plain_errors, uncertainty.freedom
            self.model = replace(uncertainty.model, outcome=model.outcome)

    def of(
        self, data: LongitudinalData, times: int, whole: bool = False, last: int = 0
    ) -> Iterator[Subjects]:
        """In blocks that leave room for so many `times`.

        `whole` takes in unkept components, and so many of the `last` of θ follow β.
        """
        model, design, start = self.model, self.model.design, 0
        width = design.basis.size + design.mean_size
        step = max(1, 2**21 // (width * (times + len(self.errors) + 1)))
        for visits in model.scaling.visits(data).in_order().split(step):
            terms = model.noise.likelihood(Block(design, visits), model.point)
            mean, covariance, factor = coefficients(terms, self.errors, self._freedom, last)
            if model.kept and not whole:
                # A curve is its kept components, and what the rest would add is part of its error.
                spare, rest = model.point.B[:, model.kept :], np.zeros_like(mean)
                rest[:, : len(spare)] = mean[:, : len(spare)] @ spare @ spare.T
                mean, covariance = mean - rest, covariance + rest[:, None] * rest[..., None]
            rows = slice(start, start := start + len(visits))
            yield Subjects(rows, visits, terms, mean, covariance, factor)


class Curves:
    """One outcome's curves at sorted times. With `noise` they are those of a new observation."""

    def __init__(
        self, model: Model, times: Array, noise: bool = False, derivative: int = 0
    ) -> None:
        self.model, self._clock, own = model, model.own.clock(times), model.own
        self._bases = [basis for basis in (model.design.basis, model.design.mean) if basis]
        self._splines = [own.evaluate(basis, times, derivative) for basis in self._bases]
        self.level, self._noise = (
            own.level(times, derivative),
            model.own_noise[0] if noise else Noise(),
        )
        white = model.white_share * model.noise_variances(times) / own.spread**2
        self._white = white if noise else np.zeros(len(times))

    def summed(self, weights: Array) -> "Curves":
        """With each row of `weights` in place of a time, as a sum over the times."""
        other = copy(self)
        other._splines, other.level = [weights @ own for own in self._splines], weights @ self.level
        return other

    def ceiling(self, errors: Array) -> Array:
        """The variance for a subject with no visits at all, unless that is modest."""
        point, mean = self.model.point, self._splines[-1] if self._bases[1:] else np.empty((1, 0))
        of_mean = point.unpack(errors).beta[:, : mean.shape[1]] @ mean.T
        unseen = ((self._splines[0] @ point.L) ** 2).sum(1) + (of_mean**2).sum(0)
        modest = _MODEST_SD if self.model.highest is None else _MODEST_LOG_SD
        return np.maximum(unseen, modest**2) + self._white / self.model.white_share

    def room(self, subjects: Subjects, centre: Array) -> Array | float:
        """The most variance for each one's log rate, since a modest error of it is a vast count."""
        if self.model.highest is None:
            return np.inf
        f, Sigma = self._splines[0] @ self.model.point.L, subjects.terms.scores[1]
        plug_in = np.einsum("tk,kln,tl->nt", f, Sigma, f, optimize=True)
        left = self.model.highest + np.log(_MOST_RATE) - (centre - self.level)
        return np.maximum((left.clip(0) / 2) ** 2, plug_in)

    def columns(self, covariates: Array) -> Array:
        return self._columns(self._splines, covariates)

    def _columns(self, splines: list[Array], covariates: Array) -> Array:
        """Those of the basis and of β, (1 or subject, time, column)."""
        effects = self.model.design.effects(splines[-1], covariates)
        lead = np.broadcast_shapes((1, 1), *(own.shape[:-1] for own in (*splines, *effects)))
        return np.concatenate(
            [np.broadcast_to(a, (*lead, a.shape[-1])) for a in splines + effects], 2
        )

    def of(
        self, subjects: Subjects, covariates: Array, level: float, simultaneous: bool
    ) -> tuple[Array, Array, Array]:
        """The curves, their variances and the bands' multiples."""
        _, visits, terms, mean, covariance, _ = subjects
        own, known, added = self.columns(covariates), 0 * self._white, self._white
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
        return centre + self.level, variance, z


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
    beliefs, order = Beliefs(model, uncertainty), np.argsort(times, kind="stable")
    model, errors = beliefs.model, beliefs.errors
    curves = [Curves(own, times[order], noise, derivative) for own in model.each]
    bounded &= not (derivative or model.point.gamma.size)
    ceilings = [own.ceiling(errors) if bounded else np.inf for own in curves]
    estimate, sd, half = np.empty((3, data.n_subjects, len(curves), len(times)))
    for subjects in beliefs.of(data, len(times), noise):
        rows = subjects.rows
        covariates = assumed.encoded(data._slice(rows.start, rows.stop))
        covariates = covariates[:, order] if covariates.shape[1] > 1 else covariates
        for j, own in enumerate(curves):
            centre, variance, z = own.of(subjects, covariates, level, simultaneous)
            estimate[rows, j, order] = centre
            most = np.minimum(ceilings[j], own.room(subjects, centre)) if bounded else np.inf
            widened = np.minimum(variance * subjects.factor[:, None], most)
            sd[rows, j, order] = own_sd = own.model.own.spread * np.sqrt(widened)
            half[rows, j, order] = z * own_sd
    if model.several:
        estimate[:, unknown := ~np.array([own.own.covers(times) for own in model.each])] = np.nan
        sd[:, unknown] = np.nan
    arrays = estimate, sd, lower, upper = estimate, sd, estimate - half, estimate + half
    for j, back in enumerate(own.response for own in model.each if response):
        mean, spread = back.moments(estimate[:, j], sd[:, j])
        sd[:, j] = back.spread(estimate[:, j], sd[:, j]) if back.link is None else spread
        estimate[:, j] = back.of(estimate[:, j]) if back.median else mean
        lower[:, j], upper[:, j] = back.of(lower[:, j]), back.of(upper[:, j])
    return arrays if model.several else tuple(array[:, 0] for array in arrays)
