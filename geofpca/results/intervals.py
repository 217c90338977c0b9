"""Confidence intervals for the parameters, as arrays in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from geofpca.core import Array
from geofpca.core.geometry.parameters import Unpacked
from geofpca.core.inference.standard_errors import critical_value
from geofpca.errors import listing
from geofpca.estimation.found.model import DISPERSED, Model
from geofpca.estimation.search.candidate import NO_NOISE, NOT_CONVERGED, NOT_IDENTIFIED, SEPARATED

from .labels import Labels
from .sampling import Uncertainty

# Equal eigenvalues look this many standard errors apart about once in a hundred times.
_DISTINCT = 3.0
# The families that have each.
_OF_NOISE = {"noise_variance": ("gaussian",), "dispersion": DISPERSED}


class Margins(Protocol):
    """How far below and above an estimate its interval reaches, given rows of its errors."""

    def __call__(self, errors: Array, simultaneous: bool) -> Array: ...

    def of_log_variance(self, errors: Array) -> Array: ...


@dataclass(frozen=True)
class Wald:
    """From independent errors of the parameters, with Student's quantiles."""

    level: float
    freedom: float
    inflation: float = 1.0  # of the variances

    def __call__(self, errors: Array, simultaneous: bool) -> Array:
        variance = (errors**2).sum(0)
        neighbours = (errors[..., 1:] * errors[..., :-1]).sum(0) if simultaneous else None
        z = critical_value(self.level, variance, neighbours)
        half = -stdtrit(self.freedom, ndtr(-z)) * np.sqrt(variance * self.inflation)
        return np.stack([-half, half], axis=-1)

    def of_log_variance(self, errors: Array) -> Array:
        return self(errors, False)


class Skewed(Wald):
    """With χ² quantiles for the variances, which in small samples are far from symmetric."""

    def of_log_variance(self, errors: Array) -> Array:
        freedom = 2 / np.maximum((errors**2).sum(0), 1e-30)[..., None]
        quantiles = chdtri(freedom, [(1 - self.level) / 2, (1 + self.level) / 2])
        # With hardly any freedom even the upper quantile is tiny, and says nothing.
        lower = np.log(freedom / np.maximum(quantiles[..., :1], 1e-300))
        lower = np.where(freedom < 1, -ndtri((1 + self.level) / 2) * np.sqrt(2 / freedom), lower)
        return np.concatenate([lower, np.log(freedom / np.maximum(quantiles[..., 1:], 1e-200))], -1)


@dataclass(frozen=True)
class Percentile:
    """From the deviations of bootstrap replicates."""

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

    def of_log_variance(self, errors: Array) -> Array:
        return self(errors, False)


def _own_bounds(
    model: Model, errors: Array, margins: Margins, shift: Array, times: Array, simultaneous: bool
) -> dict[str, Array]:
    """Bounds on the last axis. Rows of `errors`, and `shift`, are laid out like `point.vector`."""
    point, lost = model.point, model.null_functions.shape[1]
    errs, shifts = point.unpack(errors), point.unpack(shift)
    kept = slice(model.kept)
    # Simultaneous bands follow a curve from each time to the next.
    times, back = np.unique(times, return_inverse=True)

    def around(estimate: Array, changes: Array) -> Array:
        return (estimate[..., None] + margins(changes, simultaneous))[..., back, :]

    def unbounded(bounds: Array, lower: float) -> Array:
        """Nothing bounds a component whose eigenvalue is zero."""
        return np.concatenate([bounds, np.broadcast_to([lower, np.inf], (lost, *bounds.shape[1:]))])

    def scaled(estimate: Array, changes: Array, shift: Array) -> Array:
        # A variance that is too low for the freedom it has lost is that much less sure, too.
        wider = np.exp(np.maximum(shift, 0) / 2)
        logs = margins.of_log_variance(changes * wider) + shift[..., None]
        # However biased, an estimate lies within its own interval.
        return estimate[..., None] * np.exp(logs.clip([-np.inf, 0], [0, 200]))

    def log_noise(parts: Unpacked) -> Array:
        level, *slopes = model.noise_means
        return parts.tau + parts.theta[..., : len(slopes)] @ np.array(slopes) / level

    shapes = around(
        model.eigenfunctions(times)[: point.rank], errs.B[:, kept] @ model.functions(times)
    )
    means = around(
        model.mean_and_effects(times), np.tensordot(errs.beta, model.mean_slopes(times), (1, 1))
    )
    bounds = {
        "eigenvalues": unbounded(
            scaled(model.eigenvalues[: point.rank], errs.zeta[:, kept], shifts.zeta[kept]), 0
        ),
        **{
            name: scaled(np.array(getattr(model, name)), log_noise(errs), log_noise(shifts))
            for name in _OF_NOISE
        },
        "eigenfunctions": unbounded(shapes, -np.inf),
        "mean_function": means[0],
    }
    if model.terms:
        bounds["effects"] = means[1:]
    if model.eigenvalue_terms:
        effects = model.per_unit(point.gamma)[..., None] + margins(
            model.per_unit(errs.gamma), False
        )
        bounds["eigenvalue_effects"] = unbounded(effects, -np.inf)
    return bounds


def _thresholds(model: Model, errors: Array, margins: Margins) -> Array:
    """Their bounds (outcome, threshold, bound), padded with NaN."""
    point, noise, each = model.point, model.noise, model.each
    bounds = np.full((len(each), max(len(own.thresholds) for own in each), 2), np.nan)
    for j, own in enumerate(each):
        if count := len(own.thresholds):
            gaps = point.unpack(errors).theta[:, noise.places(own.outcome or 0)]
            changes = np.pad(gaps.cumsum(1), ((0, 0), (1, 0)))
            bounds[j, :count] = own.thresholds[:, None] + margins(changes, False)
    return bounds


def _bounds(
    model: Model, errors: Array, margins: Margins, shift: Array, times: Array, simultaneous: bool
) -> dict[str, Array]:
    each = [_own_bounds(own, errors, margins, shift, times, simultaneous) for own in model.each]
    bounds, labels = each[0], Labels(model, "", ())
    for name in {"eigenfunctions", "mean_function", "effects"} & set(bounds):
        bounds[name] = labels.stack([own[name] for own in each], times, -2)
    bounds["thresholds"] = _thresholds(model, errors, margins)
    for name, families in _OF_NOISE.items():
        if set(families).isdisjoint(model.families):
            del bounds[name]
        elif model.several:
            bounds[name] = np.array([own[name] for own in each])
    return bounds


def _unshrunk(model: Model, errors: Array, n: float) -> Array:
    """With those of the components multiplied by 1 + ν/n.

    The imagined subjects come from a process that was fitted to the real ones, so they share its
    error. Held still in a bootstrap, they would divide a standard error by that ratio.
    """
    factors = np.ones(errors.shape[1])
    parts = model.point.unpack(factors)
    parts.B[:] = parts.zeta[:] = 1 + model.shrinkage / n
    return errors * factors


def formulas_of(
    uncertainty: Uncertainty, n: float, level: float
) -> list[tuple[Array, Wald, Array]]:
    """The errors, margins and shift of the sandwich and, where there is a bias, of the model."""
    bias, sandwich = uncertainty.bias, uncertainty.sandwich_errors
    if bias is None:
        return [(sandwich, Wald(level, n - 1), 0 * sandwich[0])]
    model = uncertainty.model
    rank = model.major if model.kept else model.point.rank
    # The mean is in effect adjusted for each further component's scores, as for a covariate.
    freedom = max(n - bias.absorbed - max(rank - 1, 0), 1)
    margins = Skewed(level, freedom, n / freedom)
    return [(errors, margins, bias.shift) for errors in (sandwich, uncertainty.plain_errors)]


def _widest(bounds: Sequence[Array]) -> Array:
    return np.where([True, False], np.min(bounds, axis=0), np.max(bounds, axis=0))


def by_formula(
    uncertainty: Uncertainty, n: float, level: float, times: Array, simultaneous: bool
) -> dict[str, Array]:
    """The wider of the sandwich's bounds and the model's. Few subjects make a poor sandwich."""
    formulas = formulas_of(uncertainty, n, level)
    each = [_bounds(uncertainty.model, *own, times, simultaneous) for own in formulas]
    return {name: _widest([own[name] for own in each]) for name in each[0]}


def around_mean(
    uncertainty: Uncertainty, n: float, level: float, times: Array, derivative: int
) -> list[Array]:
    """For each outcome, what `by_formula` adds to the mean or its slope: (time, bound)."""
    model, formulas = uncertainty.model, formulas_of(uncertainty, n, level)
    slopes = (own.mean_slopes(times, derivative)[0] for own in model.each)
    return [
        _widest([margins(model.point.unpack(e).beta @ own, False) for e, margins, _ in formulas])
        for own in slopes
    ]


def by_bootstrap(
    uncertainty: Uncertainty, draws: Array, n: float, level: float, times: Array, simultaneous: bool
) -> dict[str, Array]:
    """Percentiles, at the level that Student's quantiles would take."""
    model, bias = uncertainty.model, uncertainty.bias
    errors, shift = _unshrunk(model, draws - model.point.vector, n), 0 * model.point.vector
    if bias:
        # The replicates have the estimate's bias on top of it.
        shift = 2 * bias.shift
        level = 1 - 2 * ndtr(np.sqrt(n / (n - 1)) * stdtrit(n - 1, (1 - level) / 2))
    return _bounds(model, errors, Percentile(level), shift, times, simultaneous)


def _close_pairs(model: Model, errors: Array) -> list[int]:
    """Each component k whose eigenvalue cannot be told from that of k + 1."""
    gaps = -np.diff(model.point.zeta)
    spread = np.linalg.norm(np.diff(model.point.unpack(errors).zeta, axis=1), axis=0)
    return (np.flatnonzero((gaps < _DISTINCT * spread)[: model.rank]) + 1).tolist()


def doubts(model: Model, flaws: tuple[str, ...], errors: Array) -> tuple[list[str], list[int]]:
    """Warnings, and the components whose intervals are in doubt. Small ones get no warning."""
    notes, close = [], _close_pairs(model, errors)
    doubtful = {*close, *(k + 1 for k in close if k < model.rank)}
    if large := [k for k in close if k < model.sizeable]:
        pairs = ", ".join(f"{k} and {k + 1}" + " (not kept)" * (k == model.rank) for k in large)
        notes.append(
            f"The eigenvalues of components {pairs} are too close for their eigenfunctions to be "
            "told apart. Do not trust the intervals of those components."
        )
    if lost := range(model.point.rank + 1, model.rank + 1):
        doubtful.update(lost)
        notes.append(
            f"The fit is singular: the eigenvalue of component {listing(lost)} is zero, and its "
            "intervals are unbounded."
        )
    for flaw in (NOT_CONVERGED, NOT_IDENTIFIED, NO_NOISE, SEPARATED):
        if flaw in flaws:
            state = "unreliable" if flaw == NOT_CONVERGED else "singular"
            notes.append(f"The fit is {state} ({flaw}), so no component's intervals hold.")
            doubtful.update(range(1, model.rank + 1))
    return notes, sorted(doubtful)


def of_resamples(model: Model, draws: Array) -> tuple[list[str], list[int]]:
    """As `doubts`, for bootstrap replicates that lack some estimates."""
    lacking = np.isnan(model.point.unpack(draws).B).any(2)[:, : model.rank]
    failed = (lacking[:, : model.major].any(1) | np.isnan(draws).all(1)).sum()
    note = (
        f"{failed} of {len(draws)} resamples lost a component or did not converge, and count only "
        "for what they estimate."
    )
    # Those that small components alone are missing from go unmentioned, but for this.
    weak = lacking[~lacking[:, : model.major].any(1)].any(0)
    return [note] * bool(failed), (np.flatnonzero(weak) + 1).tolist()
