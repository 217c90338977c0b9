"""The parameters and their priors as PyMC variables, which both forms of the model share."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from geofpca import Fit
from geofpca.internal import Array, Model, Shrinkage

from .compat import subject_labels
from .prior import Coordinates, ridge_covariance

# Of the gap between two thresholds. A grade so wide can hold 85% of the visits at one curve.
_GAP_SD = 5.0
# A fitted target follows so many axes of the data, and their noise. These keep this weight.
_FITTED_AXES, _VAGUE = 3, 1.0


class Curves(NamedTuple):
    """In the units of `Rows`."""

    L: Any  # (basis, column), in any rotation
    axes: Any  # L @ axes has the components as its columns, largest first
    beta: Any
    gamma: Any


class Noises(NamedTuple):
    """`sd` and `thresholds` are by outcome, and `share` and `reach` by serial outcome."""

    sd: Any  # or the root of the dispersion, or 1 where there is neither
    trend: Any
    share: Any
    reach: Any
    gaps: Any  # between the thresholds of all the ratings
    thresholds: list[Any]


def _noisy(model: Model) -> list[int]:
    """The outcomes whose noise or dispersion is estimated."""
    return [j for j, noise in enumerate(model.noise.each) if not noise.known]


def levels_of(model: Model) -> dict[str, Array]:
    """Which of these the fit has, each with 1 for the outcomes that have it and else NaN."""
    names = "noise_variance", "dispersion"
    found = {name: 1 + 0 * np.array([getattr(own, name) for own in model.each]) for name in names}
    return {name: marks for name, marks in found.items() if (marks == 1).any()}


def thresholds_of(fit: Fit) -> Any:
    """With a row of NaN for each outcome that is no rating."""
    return fit.thresholds.reindex(outcome=[*fit.outcomes]) if fit.outcomes[1:] else fit.thresholds


def _gaps(model: Model) -> list[Array]:
    return [np.diff(own.thresholds) for own in model.each]


def serial_outcomes(model: Model) -> list[int]:
    return [j for j, noise in enumerate(model.noise.each) if noise.serial]


def _limits(model: Model) -> tuple[Array, Array]:
    """The fit's own, for the coefficients of the log variance and for the log ranges."""
    each = [(noise, noise.limits(noise.start)[:, 1:]) for noise in model.noise.each]
    trends = np.hstack([limits[:, : noise.trend_size] for noise, limits in each])
    return trends, np.reshape([limits[:, -1] for noise, limits in each if noise.serial], (-1, 2)).T


def coords(space: Coordinates) -> dict[str, Any]:
    fit, model = space.fit, space.model
    found = {
        "subject": subject_labels(fit.data.subjects),
        "observation": np.arange(fit.data.n_observations),
        "basis": np.arange(1, len(space.frame) + 1),
        "component": np.arange(1, fit.n_components + 1),
        "column": np.arange(1, space.columns + 1),
        "anchor": np.arange(1, space.anchored + 1),
        "entry": np.arange(space.free.sum()),
        "mean_coefficient": np.arange(model.design.mean_size),
        "eigenvalue_term": model.eigenvalue_terms,
        "trend": np.arange(space.rows.trends.shape[1]),
        "outcome": fit.outcomes if model.several else (),
        "noisy_outcome": [fit.outcomes[j] for j in _noisy(model) if model.several],
        "serial_outcome": [fit.outcomes[j] for j in serial_outcomes(model)],
        "gap": np.arange(sum(map(len, _gaps(model)))),
        "threshold": fit.thresholds.threshold.values if "ordinal" in model.families else (),
    }
    return {name: labels for name, labels in found.items() if len(labels)}


def _normal(space: Coordinates) -> Any:
    """L, with independent normal columns."""
    r, M = space.columns, len(space.frame)
    # Each row of `places` is what one entry of T adds to L, flattened column by column.
    places = np.einsum("kl,jm->mklj", np.eye(r), space.frame)
    flat = pm.Normal("entries", dims="entry") @ places[space.free].reshape(-1, r * M)
    if space.anchored:
        # A χ variable is the root of a χ² one.
        squares = pm.ChiSquared("anchors_squared", r - np.arange(space.anchored), dims="anchor")
        flat += pt.sqrt(squares) @ places[np.diag_indices(space.anchored)].reshape(-1, r * M)
    return flat.reshape((r, M)).T


def prior_weights(model: Model, prior: Shrinkage) -> Array:
    """The degrees of freedom for each row of T.

    The target was fitted to these data, and follows them along its leading axes. With its full
    weight there, the data would count twice.
    """
    fitted = np.arange(len(prior.target)) < _FITTED_AXES + len(model.each) - 1
    return np.where(fitted, min(prior.subjects, _VAGUE), prior.subjects)


def _shrunk(space: Coordinates, prior: Shrinkage) -> Any:
    """L = frame·T⁻¹. The penalty is Σνⱼ·Tⱼₖ² − Σνₖ·log Tₖₖ², a term for each entry."""
    M, nu = space.columns, prior_weights(space.model, prior)
    T = pt.diag(pt.sqrt(pm.Gamma("anchors_squared", nu / 2, nu / 2, dims="anchor")))
    if M > 1:
        # Divided by M, or a random start would make T all but singular.
        sd = M / np.sqrt(nu[np.nonzero(space.free)[0]])
        T = T[np.nonzero(space.free)].set(pm.Normal("entries", 0, sd, dims="entry") / M)
    L = pt.linalg.solve_triangular(T.T, space.frame.T, lower=False).T
    if prior.ridge:
        precision = np.linalg.inv(ridge_covariance(space.model, prior.ridge.variances))
        pm.Potential("ridge", -(precision @ L * L).sum() / 2)
    pm.Deterministic("factor", L * np.sqrt(space.model.scaling.unit), dims=("basis", "column"))
    return L


def _shrunk_sd(model: Model, prior: Shrinkage, dims: str | None) -> Any:
    """Each noise's, whose variance has the prior of a covariance of one row."""

    def root(shape: Any, scale: Any, size: Any) -> Any:
        return pt.sqrt(pm.InverseGamma.dist(shape, scale, size=size))

    # The target of a t's scale takes the same correction as its estimate.
    shape = min(prior.subjects, _VAGUE) / 2
    scale = shape * np.exp(prior.taus) * [own.t_scale for own in model.each]
    how = {"dist": root, "transform": pm.distributions.transforms.log, "dims": dims}
    return pm.CustomDist("noise_sd", shape, scale.squeeze(), **how)


def curves(space: Coordinates) -> Curves:
    model, r = space.model, space.fit.n_components
    L = _shrunk(space, space.shrinkage) if space.shrinkage else _normal(space)
    beta, gamma = pt.zeros(0), pt.zeros((r, 0))
    if model.design.mean:
        beta = space.mean_root @ pm.Normal("mean_z", dims="mean_coefficient")
        pm.Deterministic("mean_coefficients", beta, dims="mean_coefficient")
    if model.design.scaling:
        dims = "component", "eigenvalue_term"
        gamma = pm.Normal("gamma", 0, space.priors.effect_sd, dims=dims)
        pm.Deterministic("eigenvalue_effects", model.per_unit(np.ones(1)) * gamma, dims=dims)
    if model.penalty:
        # The penalty tr(BᵀRB) = tr((LᵀL)⁻¹LᵀRL), as a prior on the span of L.
        roughness = pt.linalg.solve(L.T @ L, L.T @ model.design.basis.roughness @ L)
        pm.Potential("smoothness", -model.penalty / 2 * (roughness * np.eye(r)).sum())

    squares, axes = pt.linalg.eigh(L.T @ L)
    squares, axes = squares[::-1][:r], axes[:, ::-1][:, :r]
    axes = axes * pt.switch((L @ axes * model.coefficients).sum(0) < 0, -1, 1)
    pm.Deterministic("eigenvalues", squares * model.scaling.unit, dims="component")
    pm.Deterministic(
        "loadings", L @ axes * np.sqrt(model.scaling.unit), dims=("basis", "component")
    )
    return Curves(L, axes, beta, gamma)


def _ratings(space: Coordinates) -> tuple[Any, list[Any]]:
    """All the gaps, and each outcome's thresholds."""
    ends = np.cumsum([0, *map(len, _gaps(space.model))])
    gaps = pm.HalfNormal("threshold_gaps", _GAP_SD, dims="gap") if ends[-1] else pt.zeros(0)
    each = [
        np.tri(b - a + 1, b - a, -1) @ gaps[a:b] if b > a else pt.zeros(1)
        for a, b in pairwise(ends)
    ]
    if "ordinal" in space.model.families:
        fitted = thresholds_of(space.fit)
        # Among several ratings' labels, one's own need not lie together or in order.
        table = np.atleast_2d(fitted.values)
        ranks = np.where(np.isnan(table), 0, table.argsort().argsort())
        found = pt.stack([own[k] for own, k in zip(each, ranks, strict=True)]) + 0 * table
        pm.Deterministic("thresholds", found.reshape(fitted.shape), dims=fitted.dims)
    return gaps, each


def noises(space: Coordinates) -> Noises:
    model, rows, (trends, ranges) = space.model, space.rows, _limits(space.model)
    sd = pt.as_tensor(np.sqrt([noise.known or 1.0 for noise in model.noise.each]))
    dims = "noisy_outcome" if model.several else None
    if (noisy := _noisy(model)) and space.shrinkage:
        sd = pt.atleast_1d(_shrunk_sd(model, space.shrinkage, dims))
    elif noisy:
        sd = sd[noisy].set(pm.HalfNormal("noise_sd", space.priors.noise_sd, dims=dims))
    trend = pm.Uniform("noise_trend", *trends, dims="trend") if trends.size else pt.zeros(0)
    share = reach = pt.zeros(0)
    if serial := serial_outcomes(model):
        share = pm.Beta("serial_share", 2, 2, dims="serial_outcome")
        reach = pt.exp(pm.Uniform("serial_log_range", *ranges, dims="serial_outcome"))
        lengths = np.array([model.each[j].own.domain.length for j in serial])
        pm.Deterministic("serial_range", reach * lengths, dims="serial_outcome")

    marks = rows.outcome == np.arange(len(model.each))[:, None]
    relative = marks @ pt.exp(rows.trends @ trend) / marks.sum(1) if trends.size else 1
    level = sd**2 * relative * np.array([own.own.spread for own in model.each]) ** 2
    for name, own in levels_of(model).items():
        if model.several:
            pm.Deterministic(name, level * own, dims="outcome")
        else:
            pm.Deterministic(name, level[0])
    return Noises(sd, trend, share, reach, *_ratings(space))


def flattened(curve: Curves, noise: Noises) -> Any:
    """As the core takes them: L with the components as its columns, τ, β, γ and θ."""
    # Without effects on the eigenvalues any rotation will do, and spares the gradient of eigh.
    L = curve.L @ curve.axes if curve.gamma.type.shape[1] != 0 else curve.L
    levels = 2 * pt.log(noise.sd)
    pairs = pt.stack([pt.log(noise.share / (1 - noise.share)), pt.log(noise.reach)], axis=1)
    parts = L.T, levels[:1], curve.beta, curve.gamma, levels[1:] - levels[0], noise.trend, pairs
    # No fit has both serial noise and a rating, so their parts of θ never alternate.
    return pt.concatenate([part.ravel() for part in (*parts, noise.gaps)])


def estimates(space: Coordinates) -> dict[str, Array]:
    """The free variables at the fit."""
    model, r = space.model, space.columns
    point, (trends, ranges) = model.point, _limits(model)
    T = np.linalg.solve(space.frame, np.pad(point.L, ((0, 0), (0, r - point.rank))))
    T = T @ np.linalg.qr(T[:r].T)[0]
    T *= np.where(T.diagonal() < 0, -1, 1)
    T, unit = (np.linalg.inv(T), r) if space.shrinkage else (T, 1)
    gamma = np.zeros((r, len(model.design.scaling)))
    gamma[: point.rank, : point.gamma.shape[1]] = point.gamma

    each = [own.own_noise for own in model.each]
    variances = [model.noise.own(point, j).noise * model.each[j].t_scale for j in _noisy(model)]
    share, reach = np.reshape([n.correlation(theta) for n, theta in each if n.serial], (-1, 2)).T
    # Just inside the limits, where the sampler's own coordinates are finite.
    inward = np.array([[1e-9], [-1e-9]])
    trend = np.concatenate([theta[: noise.trend_size] for noise, theta in each])
    found = {
        "anchors_squared": T.diagonal()[: space.anchored] ** 2,
        "entries": T[space.free] * unit,
        "noise_sd": np.sqrt(variances) if model.several else np.sqrt(variances).squeeze(),
        "mean_z": np.linalg.solve(space.mean_root, point.beta),
        "gamma": gamma,
        "noise_trend": trend.clip(*trends + inward),
        "serial_share": share,
        "serial_log_range": np.log(reach).clip(*ranges + inward),
        "threshold_gaps": np.concatenate(_gaps(model)),
    }
    return {name: value for name, value in found.items() if value.size}
