"""Intervals for the parameters and bands for subjects' curves, as arrays in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from geofpca.core import Array
from geofpca.core.inference.errors import coefficients, critical_value, root
from geofpca.core.likelihood.block import Block
from geofpca.data.container import LongitudinalData
from geofpca.errors import listing
from geofpca.estimation.candidate import NO_NOISE, NOT_CONVERGED, NOT_IDENTIFIED
from geofpca.estimation.model import Model

from .sampling import Uncertainty

# Equal eigenvalues look this many standard errors apart about once in a hundred times.
_DISTINCT = 3.0

Margins = Callable[[Array, bool], Array]


def _widest(level: float, variance: Array, neighbours: Array | None) -> Array:
    if neighbours is None:
        return np.array(ndtri((1 + level) / 2))
    return critical_value(level, variance, neighbours)


@dataclass(frozen=True)
class Wald:
    """Margins from independent errors of the parameters, with Student's quantiles."""

    level: float
    freedom: int

    def __call__(self, errors: Array, simultaneous: bool) -> Array:
        variance = (errors**2).sum(0)
        neighbours = (errors[..., 1:] * errors[..., :-1]).sum(0) if simultaneous else None
        half = -stdtrit(self.freedom, ndtr(-_widest(self.level, variance, neighbours))) * np.sqrt(
            variance
        )
        return np.stack([-half, half], axis=-1)


@dataclass(frozen=True)
class Percentile:
    """Margins from the deviations of bootstrap replicates."""

    level: float

    def __call__(self, errors: Array, simultaneous: bool) -> Array:
        # A replicate that lost a component says nothing of that component's shape.
        errors = np.where(np.isnan(errors).all(0), 0, errors)
        if not simultaneous or not errors.size:
            ends = [(1 - self.level) / 2, (1 + self.level) / 2]
            return np.moveaxis(np.nanquantile(errors, ends, axis=0, method="weibull"), 0, -1)
        scale = np.sqrt(np.nanmean(errors**2, axis=0))
        worst = (np.abs(errors) / np.maximum(scale, 1e-300)).max(-1, keepdims=True)
        half = np.nanquantile(worst, self.level, axis=0, method="weibull") * scale
        return np.stack([-half, half], axis=-1)


def intervals(
    model: Model, errors: Array, margins: Margins, times: Array, simultaneous: bool
) -> dict[str, Array]:
    """Bounds on the last axis, from rows of `errors` laid out like `model.point.vector`."""
    point, lost = model.point, model.null_functions.shape[1]
    B, zeta, tau, beta, gamma, _ = point.unpack(errors)
    # Simultaneous bands follow a curve from each time to the next.
    times, back = np.unique(times, return_inverse=True)

    def around(estimate: Array, changes: Array) -> Array:
        return (estimate[..., None] + margins(changes, simultaneous))[..., back, :]

    def unbounded(bounds: Array, lower: float) -> Array:
        """Nothing bounds a component whose eigenvalue is zero."""
        return np.concatenate([bounds, np.broadcast_to([lower, np.inf], (lost, *bounds.shape[1:]))])

    def scaled(estimate: Array, changes: Array) -> Array:
        return estimate[..., None] * np.exp(np.minimum(margins(changes, False), 200))

    shapes = around(model.eigenfunctions(times)[: point.rank], B @ model.functions(times))
    means = around(
        model.mean_and_effects(times), np.tensordot(beta, model.mean_slopes(times), (1, 1))
    )
    bounds = {
        "eigenvalues": unbounded(scaled(model.eigenvalues[: point.rank], zeta), 0),
        "noise_variance": scaled(np.array(model.noise_variance), tau),
        "eigenfunctions": unbounded(shapes, -np.inf),
        "mean_function": means[0],
    }
    if model.terms:
        bounds["effects"] = means[1:]
    if model.eigenvalue_terms:
        effects = model.per_unit(point.gamma)[..., None] + margins(model.per_unit(gamma), False)
        bounds["eigenvalue_effects"] = unbounded(effects, -np.inf)
    return bounds


def _close_pairs(model: Model, errors: Array) -> list[int]:
    """Each component k whose eigenvalue cannot be told from that of k + 1."""
    gaps = -np.diff(model.point.zeta)
    spread = np.linalg.norm(np.diff(model.point.unpack(errors).zeta, axis=1), axis=0)
    return (np.flatnonzero(gaps < _DISTINCT * spread) + 1).tolist()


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
    scaling, design = model.scaling, model.design
    order = np.argsort(times, kind="stable")
    bases = filter(None, (design.basis, design.mean))
    splines = np.hstack([scaling.domain.evaluate(b, times[order], derivative) for b in bases])
    splines *= scaling.spread
    added = noise * model.noise_variances(times[order])
    estimate, sd, half = np.empty((3, data.n_subjects, len(times)))
    step, start = max(1, 2**21 // (splines.shape[1] * (len(times) + len(errors) + 1))), 0
    for visits in scaling.visits(data).split(step):
        mean, covariance, factor = coefficients(
            Block(design, visits), model.noise, model.point, errors, freedom
        )
        spread = splines @ covariance
        variance = np.maximum(np.einsum("ntj,tj->nt", spread, splines), 0)
        variance += added
        neighbours = np.einsum("ntj,tj->nt", spread[:, 1:], splines[:-1]) if simultaneous else None
        rows = slice(start, start := start + len(visits))
        estimate[rows, order], sd[rows, order] = (
            mean @ splines.T,
            np.sqrt(variance * factor[:, None]),
        )
        half[rows] = _widest(level, variance, neighbours) * sd[rows]
    estimate += scaling.centre(times, derivative)
    return estimate, sd, estimate - half, estimate + half


def doubts(model: Model, flaws: tuple[str, ...], errors: Array) -> dict[str, Sequence[int]]:
    """Warnings, each with the components whose intervals it puts in doubt."""
    notes: dict[str, Sequence[int]] = {}
    if close := _close_pairs(model, errors):
        pairs = ", ".join(f"{k} and {k + 1}" for k in close)
        notes[
            f"The eigenvalues of components {pairs} are too close for their eigenfunctions to be "
            "told apart. Do not trust the intervals of those components."
        ] = [*close, *(k + 1 for k in close)]
    if lost := range(model.point.rank + 1, model.rank + 1):
        notes[
            f"The fit is singular: the eigenvalue of component {listing(lost)} is zero, and its "
            "intervals are unbounded."
        ] = lost
    for flaw in (NOT_CONVERGED, NOT_IDENTIFIED, NO_NOISE):
        if flaw in flaws:
            state = "unreliable" if flaw == NOT_CONVERGED else "singular"
            message = f"The fit is {state} ({flaw}), so no component's intervals hold."
            notes[message] = range(1, model.rank + 1)
    return notes
