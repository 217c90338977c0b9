"""Areas, changes and extremes of subjects' curves and of the mean, with intervals.

A curve is a normal vector of coefficients times some columns. Its linear features are therefore
normal, and the others are read off draws of that vector.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from geofpca.core import Array
from geofpca.core.geometry.basis import quadrature
from geofpca.core.inference.extremes import FEATURES, LEVELS, LINEAR, SLOPES, TIMES, Grid, at_edge
from geofpca.core.visits import even_cuts
from geofpca.data.container import LongitudinalData
from geofpca.data.tables.timeaxis import Span
from geofpca.errors import DataError, listed, quoted
from geofpca.estimation.found.model import Model

from .assumed import Assumed
from .bands import Beliefs, Curves
from .drawing import normals, quantiles, root_of
from .intervals import formulas_of
from .labels import Labels
from .sampling import Uncertainty

NAMES = "estimate", "lower", "upper", "at_edge"
# The grid has so many times for each spline, and at least so many.
_FOR_EACH_SPLINE, _LEAST_TIMES = 3, 31
# Exact integrals take Gauss's rule on so many pieces.
_PIECES = 500
# Without a derivative, a response's slope is its change over this share of the window.
_STEP = 1e-7
# Single precision holds numbers from this to its inverse, with room for their products.
_SINGLE = 1e-20
# So many draws lie beyond an interval: of a subject's, and of a mean's, which is drawn only once.
_BEYOND, _BEYOND_MEAN = 12, 200
# In simulations of 50 subjects, bounds cover about 90% with none of it and 99% with a half.
_TOWARDS_PINNED = 0.25
# Curves are rough if their slopes have this many times the variance of those between visits.
_ROUGH = 2.0
# The draws of a few subjects at a time stay in the cache.
_AT_ONCE = 2**19


def window(model: Model, between: Any) -> Span:
    domain = model.scaling.domain
    if len(ends := [None] * 2 if between is None else listed(between)) != 2:
        raise DataError(f"between must be (start, end), not {quoted(between)}.")
    span = Span.of(domain.axis, *ends)
    domain.inside(np.array([end for end in (span.start, span.end) if np.isfinite(end)]))
    if max(span.start, domain.start) >= min(span.end, domain.end):
        raise DataError(f"between must span some time, and {quoted(between)} does not.")
    return span


def slope_span(model: Model, visits_each: float) -> float:
    """The time over which a subject's slopes are taken: zero, or an average gap between visits.

    A rough curve has no slope, and its splines' slopes would only show how many there are.
    """
    basis, unit, gap = model.design.basis, np.linspace(0, 1, 201), 1 / max(visits_each, 2)

    def variance(span: float) -> float:
        before, after = map(basis, _around(unit, span, 0, 1))
        return float((((after - before) @ model.point.L / span) ** 2).sum())

    rough = bool(model.shrinkage) and variance(1e-6) > _ROUGH * variance(gap)
    return gap * model.scaling.domain.length * rough


def _around(times: Array, span: float, start: float, end: float) -> tuple[Array, Array]:
    """The ends of spans around the times, moved inwards where they would pass these."""
    before = np.clip(times - span / 2, start, end - span)
    return before, before + span


def _factors(width: int, level: float, beyond: int, seed: int) -> Array:
    """Ones for the mean, and then the draws."""
    return np.insert(normals(width, level, beyond, seed), 0, 1, 0)


class _Window:
    """One outcome's curves across it, as functions of the coefficients."""

    def __init__(self, model: Model, start: float, end: float, response: bool, span: float) -> None:
        self.model, self._start, self._length = model, start, end - start
        mean = model.alone.design.mean
        size = max(model.block[1].size, mean.size if mean else 0)
        self.grid = Grid(self._spaced(max(_LEAST_TIMES, _FOR_EACH_SPLINE * size)))
        times = start + self._length * self.grid.times
        self.curves, self._slopes = (Curves(model, times, derivative=k) for k in (0, 1))
        if span:
            ends = _around(times, span, model.own.domain.start, model.own.domain.end)
            quotients = np.kron([-1, 1], np.eye(len(times))) / span
            self._slopes = Curves(model, np.concatenate(ends)).summed(quotients)
        self.exact = not response or model.response.link == "identity"
        nodes, weights = quadrature(start + self._length * self._spaced(_PIECES))
        area, change = np.r_[0, 0, weights], np.r_[-1, 1, 0 * weights]
        sums = np.array([area / self._length, area, change])
        self._linear = Curves(model, np.r_[start, end, nodes]).summed(sums)

    @classmethod
    def of(
        cls, model: Model, span: Span, response: bool, slopes_over: float = 0
    ) -> "_Window | None":
        """None if the window passes the ends of one of several outcomes' domains."""
        own, given = model.own, np.array([span.start, span.end])
        start, end = given.clip(own.domain.start, own.domain.end)
        inside = start < end and own.covers(given[np.isfinite(given)]).all()
        return cls(model, start, end, response, slopes_over) if inside else None

    def _spaced(self, count: int) -> Array:
        """Shares of the window: half evenly spaced, and half as the knots are."""
        shares, warp = np.linspace(0, 1, 20 * count), self.model.block[1].warp
        clock = self.model.own.domain.unit(self._start + self._length * shares)
        clock = clock + (warp(clock) if warp else 0)
        return np.interp(np.linspace(clock[0], clock[-1], count), clock, shares)

    def factors(self, covariates: Array, mean: Array, root: Array) -> Array:
        """What multiplies the draws for the curves and their slopes: (2, time, subject, factor)."""
        both, factors = (self.curves, self._slopes), np.concatenate([mean[..., None], root], 2)
        found = np.array([(own.columns(covariates) @ factors).swapaxes(0, 1) for own in both])
        found *= self.model.own.spread
        found[..., 0] += np.array([own.level for own in both])[..., None]
        return found

    def drawn(self, factors: Array, draws: Array) -> tuple[Array, Array]:
        """The features (feature, subject, draw) as the grid has them, and the slopes."""
        curves, slopes = both = np.empty((*factors.shape[:-1], draws.shape[1]), factors.dtype)
        # A product for each subject: in one for all, BLAS rounds a row by where it lies.
        np.matmul(factors.swapaxes(1, 2), draws.astype(both.dtype), out=both.swapaxes(1, 2))
        if self.exact:
            return self.grid.features(curves, slopes), slopes
        back, step = self.model.response.of, _STEP * self._length
        if derivative := self.model.response.slope:
            slopes = derivative(curves) * slopes
        else:
            slopes = (back(curves + step * slopes) - back(curves)) / step
        return self.grid.features(curves, slopes, back), slopes

    def pinned(self, slopes: Array, medians: Array) -> Array:
        """At the median times of the steepest."""
        return self.grid.pinned(slopes, medians[np.add(SLOPES, 1)])

    def in_units(self, features: Array, start: bool = True) -> Array:
        """From the grid's time, for features on the last axis. A difference has no `start`."""
        features[..., [FEATURES.index("area"), *TIMES]] *= self._length
        features[..., TIMES] += self._start * start
        return features

    def linear(self, covariates: Array, mean: Array, root: Array) -> tuple[Array, Array]:
        """Those features (subject, feature), and their independent errors on a further axis."""
        columns = self._linear.columns(covariates) * self.model.own.spread
        return (columns @ mean[..., None])[..., 0] + self._linear.level, columns @ root


def _lean(found: Array, pinned: Array, level: float) -> None:
    """Widen the bounds of the steepest slopes in `found`, which follow the medians.

    Draws may be rougher than the true curve, which visits can hardly tell, and then their steepest
    slopes are too steep. The slope at one fixed time errs the other way, so a bound that it would
    widen goes part of the way.
    """
    _, lower, upper = quantiles(pinned, level)
    found[1, SLOPES] += np.minimum(lower - found[1, SLOPES], 0) * _TOWARDS_PINNED
    found[2, SLOPES] += np.maximum(upper - found[2, SLOPES], 0) * _TOWARDS_PINNED


def _by_draws(own: _Window, factors: Array, draws: Array, level: float) -> Array:
    """Those of NAMES, each (subject, feature)."""
    count, levels = factors.shape[2], own.exact * factors[0, 0, :, 0]
    # Around each curve's own level, single precision is ample and twice as quick.
    factors[0, ..., 0] -= levels
    single = own.exact and all(_SINGLE < np.abs(part).max() < 1 / _SINGLE for part in factors)
    found = np.empty((len(NAMES), len(FEATURES), count))
    for few in (
        slice(*cut) for cut in even_cuts(count, 1 + _AT_ONCE // draws[0].size // len(factors[0]))
    ):
        features, slopes = own.drawn(factors[:, :, few].astype("f4" if single else "f8"), draws)
        found[:3, :, few], found[3, :, few] = quantiles(features, level), at_edge(features)
        _lean(found[..., few], own.pinned(slopes, found[0, :, few]), level)
    found[:3, LEVELS] += levels
    own.in_units(found[:3].mT)
    return found.mT


def _normal(centre: Array, errors: Array, level: float) -> Array:
    """The estimates and bounds, (3, subject, feature)."""
    half = ndtri((1 + level) / 2) * np.linalg.norm(errors, axis=-1)
    return np.array([centre, centre - half, centre + half])


def of_subjects(
    model: Model,
    uncertainty: Uncertainty | None,
    data: LongitudinalData,
    *,
    span: Span,
    assumed: Assumed,
    level: float,
    response: bool,
    seed: int,
    bounded: bool,
    slopes_over: float = 0.0,
) -> list[Array]:
    """Those of NAMES, each (subject, feature) or (subject, outcome, feature)."""
    beliefs = Beliefs(model, uncertainty)
    model = beliefs.model
    windows = (_Window.of(own, span, response, slopes_over) for own in model.each)
    each = {j: own for j, own in enumerate(windows) if own}
    found = np.full((len(NAMES), data.n_subjects, len(model.each), len(FEATURES)), np.nan)
    draws = _factors(model.design.basis.size + model.design.mean_size, level, _BEYOND, seed)
    for rows, _, _, mean, covariance, factor in beliefs.of(data, 4 * _LEAST_TIMES):
        covariates, plain = assumed.encoded(data._slice(rows.start, rows.stop)), root_of(covariance)
        for j, own in each.items():
            widened = factor
            if bounded and not model.point.gamma.size and factor.max() > 1:
                # As in the bands, but for the whole curve at once.
                variance = ((own.curves.columns(covariates) @ plain) ** 2).sum(-1)
                widened = factor.clip(max=(own.curves.ceiling(beliefs.errors) / variance).min(1))
            given = covariates, mean, plain * np.sqrt(widened.clip(1))[:, None, None]
            found[:, rows, j] = _by_draws(own, own.factors(*given), draws, level)
            if own.exact:
                found[:3, rows, j, : len(LINEAR)] = _normal(*own.linear(*given), level)
    return list(found if model.several else found[:, :, 0])


def _of_means(
    own: _Window, kinds: Array, mean: Array, root: Array, level: float, seed: int
) -> Array:
    """Those of NAMES for the first kind, less any second kind's."""
    draws = _factors(len(mean), level, _BEYOND_MEAN, seed)
    given, signs = (kinds[:, None], mean[None], root[None]), np.array([1, -1])[: len(kinds)]
    features, slopes = own.drawn(factors := own.factors(*given), draws)
    found = np.vstack([quantiles(signs @ features, level), at_edge(features).max(1)])
    _lean(found, signs @ own.pinned(slopes, np.median(features, -1)), level)
    # The features of the fitted mean itself, which is what the user sees.
    found[0] = own.drawn(factors, np.eye(len(draws), 1))[0][..., 0] @ signs
    own.in_units(found[:3], start=len(kinds) == 1)
    if own.exact:
        centre, errors = (np.tensordot(signs, part, 1)[None] for part in own.linear(*given))
        found[:3, : len(LINEAR)] = _normal(centre, errors, level)[:, 0]
    return found


def of_means(
    uncertainty: Uncertainty,
    n: float,
    kinds: Array,
    *,
    span: Span,
    level: float,
    response: bool,
    seed: int,
) -> Array:
    """For the encoded covariates of one or two `kinds`, as widely as the mean's band has it."""
    model = uncertainty.model
    point, M = model.point, model.design.basis.size
    mean, roots = np.append(np.zeros(M), point.beta), []
    for errors, margins, _ in formulas_of(uncertainty, n, level):
        student = margins(np.ones(1), False)[1] / ndtri((1 + level) / 2)
        errors = np.pad(student * point.unpack(errors).beta, ((0, 0), (M, 0)))
        roots.append(root_of(errors.T @ errors))
    found = np.full((len(NAMES), len(model.each), len(FEATURES)), np.nan)
    for j, outcome in enumerate(model.each):
        if own := _Window.of(outcome, span, response):
            each = np.array([_of_means(own, kinds, mean, root, level, seed) for root in roots])
            found[:, j] = each[0]
            found[1:3, j] = each[:, :3].min((0, 1)), each[:, :3].max((0, 1))
    return found if model.several else found[:, 0]


def labelled(labels: Labels, arrays: Any, span: Span, dates: bool, **coords: Any) -> xr.Dataset:
    """With `dates`, any times that are dates are given as such too."""
    model, domain = labels.model, labels.model.scaling.domain
    dims = (*coords, *["outcome"] * model.several, "feature")
    found = labels.dataset(
        dict(zip(NAMES, arrays, strict=True)), dims, feature=[*FEATURES], **coords
    )
    if dates and domain.axis.kind == "dates":
        for name in NAMES[:3]:
            times = found[name].where(found.feature.str.endswith("_time"))
            found[f"{name}_date"] = xr.apply_ufunc(
                domain.axis.decode, times, dask="parallelized", output_dtypes=["datetime64[us]"]
            )
    ends = np.clip([span.start, span.end], domain.start, domain.end)
    return found.assign_attrs(between=domain.axis.show_range(*ends))


def as_differences(
    found: xr.Dataset, covariates: Mapping[str, Any], versus: Mapping[str, Any]
) -> xr.Dataset:
    """With attributes that say whose features were subtracted from whose."""

    def described(kind: Mapping[str, Any]) -> str:
        entries = ", ".join(f"{name} = {entry}" for name, entry in kind.items())
        return entries or "the reference subject"

    between = f"{described(covariates)} minus {described({**covariates, **versus})}"
    for name in NAMES[:3]:
        found[name].attrs["long_name"] = f"{name} of the difference, {between}"
    found.feature.attrs["long_name"] = "difference in feature"
    return found.assign_attrs(
        difference=f"{between}. Each entry is one curve's feature minus the other's, so 'peak' is "
        "the difference between their peaks, and may lie below 'trough'."
    )
