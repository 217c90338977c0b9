"""The fit beside the posterior, and a verdict on whether they agree."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca import DataError, Fit, FitWarning
from geofpca.errors import check_level, counted, option
from geofpca.internal import Array, Inside

from . import compat, draws
from .parameters import levels_of, thresholds_of
from .recheck import recheck
from .wording import MAX_PARETO_K, summary

MAX_R_HAT, MIN_ESS = 1.01, 400
# Chains with up to this R-hat cannot have misplaced the posterior by so many of its sd.
_ROUGH_R_HAT, _FAR = 1.1, 6
_DRAW = ("chain", "draw")
_SOURCE = xr.DataArray(["mle", "posterior"], dims="source", name="source")


def _posterior(fit: Fit, idata: Any) -> xr.Dataset:
    """The reported quantities, with curves at enough times."""
    posterior = compat.group(idata, "posterior")
    if posterior is None or not {"eigenfunctions", "loadings"} & set(posterior):
        raise DataError("idata must come from bayes.sample, or from sampling bayes.model.")
    if posterior.sizes["component"] != fit.n_components:
        raise DataError(
            f"The fit has {counted(fit.n_components, 'component')}, but the posterior has "
            f"{posterior.sizes['component']}. Sample from this fit."
        )
    if len(np.unique(posterior.get("time", ()))) >= max(draws.FEW_TIMES + 1, 2 * fit.n_components):
        return posterior.sortby("time")
    sampled = compat.group(idata, "sampled") or posterior
    if "loadings" not in sampled:
        raise DataError("Comparing curves needs more times. Sample with time left out.")
    return draws.reported(fit, sampled, Inside(fit).labels.times(None))


def _by_subject(fit: Fit, idata: Any) -> xr.DataArray | None:
    """The draws of each subject's log density, if there are any. They must be of the fit's data."""
    places = {"log_likelihood": "value", "sampled": "log_likelihood", "posterior": "log_likelihood"}
    arrays = ((compat.group(idata, group) or xr.Dataset()).get(v) for group, v in places.items())
    found = next((a for a in arrays if a is not None and "subject" in a.dims), None)
    same = found is None or np.array_equal(found.subject, compat.subject_labels(fit.data.subjects))
    observed = compat.group(idata, "observed_data") or xr.Dataset()
    # An edited model may observe something else, such as the values' logarithms.
    if same and observed.sizes.get("observation", 0) in (0, fit.data.n_observations):
        return found
    raise DataError("The posterior is of other subjects than the fit. Sample from this fit.")


def _estimates(fit: Fit, posterior: xr.Dataset) -> xr.Dataset:
    time, model = posterior.time, Inside(fit).model
    curves = [
        fit.eigenvalues,
        fit.eigenfunctions(time),
        fit.mean(time),
        fit.effects(time),
        fit.eigenvalue_effects,
    ]
    found: dict[Any, Any] = {array.name: array for array in curves if array.size}
    found |= {name: getattr(fit, name) for name in levels_of(model)}
    if "ordinal" in model.families:
        found["thresholds"] = thresholds_of(fit)
    if serial := [own for own in model.each if own.own_noise[0].serial]:
        share, reach = np.transpose(
            [n.correlation(theta) for n, theta in (o.own_noise for o in serial)]
        )
        found["serial_share"] = "serial_outcome", share
        found["serial_range"] = "serial_outcome", reach * [own.own.domain.length for own in serial]
    shared = [
        name
        for name, array in xr.Dataset(found).items()
        if name in posterior and posterior[name].shape[2:] == array.shape
    ]
    return xr.Dataset(found)[shared].assign_coords(posterior[shared].drop_vars(_DRAW).coords)


def _bounds(fit: Fit, mle: xr.Dataset, level: float) -> xr.Dataset:
    """The fit's intervals, and NaN where it has none."""
    bounds = xr.full_like(mle, np.nan, float).expand_dims(bound=["lower", "upper"], axis=-1)
    if not Inside(fit).at_optimum:
        return bounds
    # Close eigenvalues are dealt with below, by their span.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return bounds.assign(fit.intervals(level, mle.time).assign_coords(time=mle.time))


def _judged(fit: Fit) -> int:
    """How many components the verdict is about: all only in the paper's model of a given size."""
    model = Inside(fit).model
    return fit.n_components if Inside(fit).size_given and not model.prior else model.major


def _is_mle(fit: Fit) -> bool:
    """Heavy tails maximise only a bound."""
    model = Inside(fit).model
    return Inside(fit).at_optimum and not (model.prior or model.penalty or model.noise.heavy)


def _groups(eigenvalues: xr.DataArray, judged: int) -> Array:
    """For each component, the first of the run of close eigenvalues that it belongs to."""
    gaps = -np.diff(np.log(eigenvalues.stack(sample=_DRAW).values), axis=0)
    apart = np.append(True, gaps.mean(1) > 3 * gaps.std(1))
    apart[judged : judged + 1] = True
    return np.maximum.accumulate(apart * np.arange(1, len(apart) + 1))


def _spans(mle: Array, sampled: Array, level: float) -> tuple[Array, bool]:
    """Principal angles to the posterior's central span, and whether few draws lie further out."""
    ours, theirs = (np.linalg.qr(a.mT)[0] for a in (mle, sampled))
    centre = np.linalg.eigh(np.tensordot(theirs, theirs, ((0, 2), (0, 2))))[1][:, -len(mle) :]
    overlap = ((centre.T @ theirs) ** 2).sum((1, 2))
    cosines = np.linalg.svd(centre.T @ ours, compute_uv=False)
    outside = (cosines**2).sum() < np.quantile(overlap, 1 - level) - 1e-12
    return np.degrees(np.arccos(np.minimum(cosines, 1))), bool(outside)


def _shapes(
    fit: Fit, mle: xr.DataArray, posterior: xr.Dataset, level: float
) -> tuple[xr.Dataset, list[str]]:
    """Distances between eigenfunctions, angles between spans, and where the two disagree."""
    position = pd.to_numeric(posterior.indexes["time"]).to_numpy(float)
    edges = np.concatenate([position[:1], (position[1:] + position[:-1]) / 2, position[-1:]])
    root = np.sqrt(np.diff(edges) / np.ptp(edges))
    # Several outcomes lie end to end, each in its own scale. Beyond its domain each is NaN.
    root = root / fit.scale.values[:, None] if fit.outcomes[1:] else root
    ours = np.nan_to_num(mle.values * root).reshape(len(mle), -1)
    sampled = np.nan_to_num(posterior.eigenfunctions.values * root).reshape(-1, *ours.shape)
    centre = sampled.mean(0)
    units = [a / np.linalg.norm(a, axis=1, keepdims=True) for a in (ours, centre)]

    judged = _judged(fit)
    groups, angles, where = _groups(posterior.eigenvalues, judged), np.empty(len(ours)), []
    for first in np.unique(groups):
        members = np.flatnonzero(groups == first)
        angles[members], outside = _spans(ours[members], sampled[:, members], level)
        if outside and first <= judged:
            several = f"the span of eigenfunctions {first} to {members[-1] + 1}"
            where.append(several if len(members) > 1 else f"eigenfunction {first}")
    columns = {
        "eigenfunction_distance": np.linalg.norm(units[0] - units[1], axis=1),
        "principal_angle": angles,
        "span": groups,
    }
    return xr.Dataset({name: ("component", column) for name, column in columns.items()}), where


def _outliers(result: xr.Dataset, varying: xr.Dataset, level: float) -> list[str]:
    """The numbers outside their posterior interval, and the curves outside their band."""
    where = []
    for name, own in varying.drop_vars("eigenfunctions", errors="ignore").items():
        if "time" in own.dims:
            worst = (abs(own - own.mean(_DRAW)) / own.std(_DRAW, skipna=False)).max("time")
            outside = abs(result[f"{name}_difference"]).max("time") > worst.quantile(level, _DRAW)
        else:
            mle, bounds = (
                result[name].sel(source="mle"),
                result[f"{name}_interval"].sel(source="posterior"),
            )
            outside = (mle < bounds.min("bound")) | (mle > bounds.max("bound"))
        for index in np.argwhere(outside.values):
            labels = [
                str(outside[dim].values[i]) for dim, i in zip(outside.dims, index, strict=True)
            ]
            where.append(f"{name}[{', '.join(labels)}]" if labels else str(name))
    return where


def _doubts(r_hat: float, ess: float, divergences: int, chains: int) -> list[str]:
    """Sentences on why the draws cannot settle the matter, each with its remedy."""
    mixed = chains == 1 or r_hat <= MAX_R_HAT
    checks = {
        f"R-hat is {r_hat:.3f}, and should be at most {MAX_R_HAT}": mixed,
        f"the bulk ESS is {ess:.0f}, and should be at least {MIN_ESS}": ess >= MIN_ESS,
        f"there were {counted(divergences, 'divergence')}": divergences == 0,
    }
    failed = "; ".join(message for message, passed in checks.items() if not passed)
    alone = f"R-hat compares chains, and there is only one. Sample with {option('chains', 4)}."
    poor = f"The draws are not reliable: {failed}. Raise draws, tune or target_accept."
    return [alone] * (chains == 1) + [poor] * bool(failed)


def _mixing(varying: xr.Dataset) -> tuple[float, float, float]:
    """The largest R-hat, the least ESS, and the eigenvalues' ESS as a share of the draws."""
    columns = [own.values.reshape(*own.shape[:2], -1) for own in varying.values()]
    values = np.concatenate(columns, axis=2)
    values = values[..., ~np.isnan(values).all((0, 1))]
    r_hat, ess = (own.x.values for own in compat.mixing(xr.Dataset({"x": ((*_DRAW, "k"), values)})))
    first = np.nan_to_num(ess[: varying.sizes["component"]], nan=1)
    return float(r_hat.max()), float(ess.min()), float(first.mean()) / values[..., 0].size


def _side_by_side(
    fit: Fit, mle: xr.Dataset, posterior: xr.Dataset, varying: xr.Dataset, level: float
) -> xr.Dataset:
    ours, centre, result = _bounds(fit, mle, level), posterior.mean(_DRAW), xr.Dataset()
    theirs = posterior.quantile([(1 - level) / 2, (1 + level) / 2], _DRAW, skipna=False)
    theirs = theirs.rename(quantile="bound").assign_coords(bound=["lower", "upper"])
    for name in mle:
        result[name] = xr.concat([mle[name], centre[name]], _SOURCE)
        both = xr.concat([ours[name], theirs[name]], _SOURCE)
        result[f"{name}_interval"] = both.transpose(..., "bound")
        spread = (
            varying[name].std(_DRAW, skipna=False).fillna(np.inf) if name in varying else np.inf
        )
        result[f"{name}_difference"] = (mle[name] - centre[name]) / spread
    return result


def _left_out(fit: Fit, by_subject: xr.DataArray | None, efficiency: float) -> xr.Dataset:
    cv = loo = pareto_k = np.full(fit.data.n_subjects, np.nan)
    if by_subject is not None:
        loo, pareto_k = compat.loo(by_subject, efficiency)
    if Inside(fit).at_optimum:
        cv = -fit.cross_validation.cv_score.values / 2
    return xr.Dataset(
        {"elpd": (("source", "subject"), [cv, loo]), "pareto_k": ("subject", pareto_k)},
        {"subject": compat.subject_labels(fit.data.subjects)},
    )


def _verdict(
    fault: str, doubts: list[str], where: list[str], far: bool, level: float
) -> tuple[str, str]:
    outside = f"Outside the posterior's central {level:.0%}: {'; '.join(where)}."
    if fault:
        return "disagrees", fault + f" {outside}" * bool(where and not doubts)
    if doubts and where and far:
        return "disagrees", f"{outside} The gap is too large for poor mixing to explain."
    if doubts:
        return "cannot tell", " ".join(doubts)
    if where:
        return "disagrees", outside
    return "agrees", f"Every estimate lies within the posterior's central {level:.0%}."


def compare(fit: Fit, idata: Any, *, level: float = 0.95) -> xr.Dataset:
    """The fit beside the posterior from `sample` or `pm.sample`, along the dimension `source`.

    `attrs["verdict"]` is "agrees", "disagrees" or "cannot tell", `attrs["reason"]` says why, and
    `attrs["summary"]` is a text to print. The fit disagrees wherever it lies outside the
    posterior's central region at `level`, and if independent code finds another log-likelihood.
    If the fit chose its own size or has shrinkage, components of under 5% do not count.
    """
    check_level(level)
    posterior, by_subject = _posterior(fit, idata), _by_subject(fit, idata)
    if (stats := compat.group(idata, "sample_stats")) is None:
        raise DataError("idata has no sample_stats, so divergences cannot be ruled out.")
    mle = _estimates(fit, posterior)
    posterior = posterior[list(mle)]
    along = [dim for dim in mle.eigenfunctions.dims if dim != "component"]
    scaled = mle.eigenfunctions / fit.scale**2 if fit.outcomes[1:] else mle.eigenfunctions
    flipped = (posterior.eigenfunctions * scaled).sum(along) < 0
    posterior["eigenfunctions"] = posterior.eigenfunctions * (1 - 2 * flipped)
    # A known mean or noise and a first threshold never move, so they have no diagnostics.
    spread = posterior.max(_DRAW, skipna=False) - posterior.min(_DRAW, skipna=False)
    moves = (spread > 1e-12 * abs(mle)).assign(eigenvalues=True)
    varying = posterior.where(moves).drop_vars([name for name in mle if not moves[name].any()])

    shapes, where = _shapes(fit, mle.eigenfunctions, posterior, level)
    major = {"component": slice(judged := _judged(fit))}
    r_hat, ess, efficiency = _mixing(varying.isel(major))
    result = shapes.assign(_side_by_side(fit, mle, posterior, varying, level))
    result = result.assign(_left_out(fit, by_subject, efficiency)).drop_attrs(deep=False)

    again, divergences = recheck(fit), int(stats.diverging.sum())
    rechecked, fault = float(again.log_density.sum()), ""
    if not abs(rechecked - fit.log_likelihood) <= again.tolerance:
        fault = (
            f"The fit's log-likelihood is {fit.log_likelihood:.2f}, but independent code finds "
            f"{rechecked:.2f} at the same estimates."
        )
    where = _outliers(result.isel(major), varying.isel(major), level) + where
    chains, length = (posterior.sizes[dim] for dim in _DRAW)
    gaps = result.isel(major)[
        [f"{name}_difference" for name in varying if name != "eigenfunctions"]
    ]
    far = r_hat <= _ROUGH_R_HAT and any((abs(gap) > _FAR).any() for gap in gaps.values())
    verdict, reason = _verdict(fault, _doubts(r_hat, ess, divergences, chains), where, far, level)
    result.attrs = {
        "verdict": verdict,
        "reason": reason,
        "r_hat": r_hat,
        "ess_bulk": ess,
        "divergences": divergences,
        # As in ArviZ: fewer draws can bear only a lighter tail.
        "pareto_k_limit": float(min(1 - 1 / np.log10(chains * length), MAX_PARETO_K)),
        "level": level,
        "estimator": "MLE" if _is_mle(fit) else "Fit",
        "components_judged": judged,
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_rechecked": rechecked,
    }
    return result.assign_attrs(summary=summary(result))
