"""The maximum likelihood fit beside the posterior, and a verdict on whether they agree."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca import DataError, Fit, FitWarning
from geofpca.errors import check_level, counted
from geofpca.internal import Array, Inside

from . import compat

MAX_R_HAT, MIN_ESS, MAX_PARETO_K = 1.01, 400, 0.7
_DRAW = ("chain", "draw")
_SOURCE = xr.DataArray(["mle", "posterior"], dims="source", name="source")


def _draws(fit: Fit, idata: Any) -> tuple[xr.Dataset, xr.DataArray]:
    posterior, by_subject = compat.group(idata, "posterior"), compat.group(idata, "log_likelihood")
    if posterior is None or by_subject is None or "eigenfunctions" not in posterior:
        raise DataError("idata must be what bayes.sample returns.")
    if posterior.sizes["component"] != fit.n_components:
        raise DataError(
            f"The fit has {counted(fit.n_components, 'component')}, but the posterior has "
            f"{posterior.sizes['component']}. Sample from this fit."
        )
    if not np.array_equal(by_subject.subject, compat.subject_labels(fit.data.subjects)):
        raise DataError("The posterior is of other subjects than the fit. Sample from this fit.")
    posterior = posterior.sortby("time")
    if len(np.unique(posterior.time)) < max(10, 2 * fit.n_components):
        raise DataError("Comparing curves needs more times. Sample with time left out.")
    return posterior, by_subject["value"]


def _estimates(fit: Fit, posterior: xr.Dataset) -> xr.Dataset:
    time = posterior.time
    curves = [
        fit.eigenvalues,
        fit.eigenfunctions(time),
        fit.mean(time),
        fit.effects(time),
        fit.eigenvalue_effects,
    ]
    estimates = xr.Dataset({a.name: a for a in curves if a.size and a.name in posterior})
    return estimates.assign(noise_variance=fit.noise_variance).assign_coords(time=time)


def _bounds(fit: Fit, mle: xr.Dataset, level: float) -> xr.Dataset:
    if not Inside(fit).at_optimum:
        return xr.full_like(mle, np.nan).expand_dims(bound=["lower", "upper"], axis=-1)
    # Close eigenvalues are dealt with below, by their span.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return fit.intervals(level, mle.time).assign_coords(time=mle.time)


def _groups(eigenvalues: xr.DataArray) -> Array:
    """For each component, the first of the run of close eigenvalues that it belongs to."""
    gaps = -np.diff(np.log(eigenvalues.stack(sample=_DRAW).values), axis=0)
    apart = np.append(True, gaps.mean(1) > 3 * gaps.std(1))
    return np.maximum.accumulate(apart * np.arange(1, len(apart) + 1))


def _spans(mle: Array, draws: Array, level: float) -> tuple[Array, bool]:
    """Principal angles to the posterior's central span, and whether few draws lie further out."""
    ours, theirs = (np.linalg.qr(a.mT)[0] for a in (mle, draws))
    centre = np.linalg.eigh(np.tensordot(theirs, theirs, ((0, 2), (0, 2))))[1][:, -len(mle) :]
    overlap = ((centre.T @ theirs) ** 2).sum((1, 2))
    cosines = np.linalg.svd(centre.T @ ours, compute_uv=False)
    outside = (cosines**2).sum() < np.quantile(overlap, 1 - level) - 1e-12
    return np.degrees(np.arccos(np.minimum(cosines, 1))), bool(outside)


def _shapes(mle: xr.DataArray, posterior: xr.Dataset, level: float) -> tuple[xr.Dataset, list[str]]:
    """Distances between eigenfunctions, angles between spans, and where the two disagree."""
    position = pd.to_numeric(posterior.indexes["time"]).to_numpy(float)
    edges = np.concatenate([position[:1], (position[1:] + position[:-1]) / 2, position[-1:]])
    root = np.sqrt(np.diff(edges) / np.ptp(edges))
    ours = mle.values * root
    draws = posterior.eigenfunctions.values.reshape(-1, *ours.shape) * root
    centre = draws.mean(0)
    units = [a / np.linalg.norm(a, axis=1, keepdims=True) for a in (ours, centre)]

    groups, angles, where = _groups(posterior.eigenvalues), np.empty(len(ours)), []
    for first in np.unique(groups):
        members = np.flatnonzero(groups == first)
        angles[members], outside = _spans(ours[members], draws[:, members], level)
        if outside:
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
    for name, draws in varying.drop_vars("eigenfunctions", errors="ignore").items():
        if "time" in draws.dims:
            worst = (abs(draws - draws.mean(_DRAW)) / draws.std(_DRAW)).max("time")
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


def _doubts(r_hat: float, ess: float, divergences: int) -> list[str]:
    checks = {
        f"R-hat is {r_hat:.3f}, and should be at most {MAX_R_HAT}": r_hat <= MAX_R_HAT,
        f"the bulk ESS is {ess:.0f}, and should be at least {MIN_ESS}": ess >= MIN_ESS,
        f"there were {counted(divergences, 'divergence')}": divergences == 0,
    }
    return [message for message, passed in checks.items() if not passed]


def _summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    lines = [
        f"Verdict: {attrs['verdict']}. {attrs['reason']}",
        f"Sampler: R-hat at most {attrs['r_hat']:.3f}, bulk ESS at least {attrs['ess_bulk']:.0f}, "
        f"{counted(attrs['divergences'], 'divergence')}.",
        "",
        f"{'':16}{'MLE':<36}{'Posterior':<36}Difference",
    ]
    rows = [
        (f"Eigenvalue {k}", "eigenvalues", result.sel(component=k)) for k in result.component.values
    ]
    for label, name, row in [*rows, ("Noise variance", "noise_variance", result)]:
        cells = [
            f"{row[name].values[j]:.4g} "
            + "({:.4g} to {:.4g})".format(*row[f"{name}_interval"].values[j])
            for j in (0, 1)
        ]
        lines.append(
            f"{label:<16}{cells[0]:<36}{cells[1]:<36}{row[f'{name}_difference'].item():+.2f} sd"
        )
    lines.append("")
    for first, span in result[["principal_angle", "eigenfunction_distance", "span"]].groupby(
        "span"
    ):
        angles = ", ".join(f"{angle:.1f}°" for angle in span.principal_angle.values)
        if (size := span.sizes["component"]) > 1:
            lines.append(
                f"Eigenfunctions {first} to {first + size - 1} have close eigenvalues. "
                f"Angles between the spans: {angles}."
            )
        else:
            lines.append(
                f"Eigenfunction {first}: distance {span.eigenfunction_distance.item():.3f}, "
                f"angle {angles}."
            )
    cv, loo = result.elpd.sum("subject", skipna=False).values
    high = counted(int((result.pareto_k > MAX_PARETO_K).sum()), "subject")
    ending = f", {loo:.1f} by PSIS-LOO. Pareto k is above {MAX_PARETO_K} for {high}."
    if np.isnan(loo):
        ending = ". PSIS-LOO needs more draws."
    lines.append(f"Left-out log density: {cv:.1f} by CV{ending}")
    return "\n".join(lines)


def compare(fit: Fit, idata: Any, *, level: float = 0.95) -> xr.Dataset:
    """The fit beside the posterior, along the dimension `source`.

    `attrs["verdict"]` is "agrees", "disagrees" or "cannot tell", `attrs["reason"]` says why, and
    `attrs["summary"]` is a text to print. The fit disagrees wherever it lies outside the
    posterior's central region at `level`.
    """
    check_level(level)
    posterior, by_subject = _draws(fit, idata)
    mle = _estimates(fit, posterior)
    posterior = posterior[list(mle)]
    flipped = xr.dot(posterior.eigenfunctions, mle.eigenfunctions, dim="time") < 0
    posterior["eigenfunctions"] = posterior.eigenfunctions * (1 - 2 * flipped)
    # A known mean or noise is the same in every draw, so it has no spread and no diagnostics.
    spread = posterior.max(_DRAW) - posterior.min(_DRAW)
    varying = posterior[
        [name for name in posterior if (spread[name] > 1e-12 * abs(mle[name])).any()]
    ]

    ours, centre = _bounds(fit, mle, level), posterior.mean(_DRAW)
    theirs = posterior.quantile([(1 - level) / 2, (1 + level) / 2], _DRAW)
    theirs = theirs.rename(quantile="bound").assign_coords(bound=["lower", "upper"])
    result, where = _shapes(mle.eigenfunctions, posterior, level)
    for name in mle:
        result[name] = xr.concat([mle[name], centre[name]], _SOURCE)
        result[f"{name}_interval"] = xr.concat([ours[name], theirs[name]], _SOURCE).transpose(
            ..., "bound"
        )
        gap = mle[name] - centre[name]
        result[f"{name}_difference"] = (
            gap / varying[name].std(_DRAW) if name in varying else 0 * gap
        )
    where = _outliers(result, varying, level) + where

    r_hats, sizes = compat.mixing(varying)
    r_hat = float(r_hats.max(skipna=False).to_dataarray().max(skipna=False))
    ess = float(sizes.min(skipna=False).to_dataarray().min(skipna=False))
    stats = compat.group(idata, "sample_stats")
    if stats is None:
        raise DataError("idata has no sample_stats, so divergences cannot be ruled out.")
    divergences = int(stats.diverging.sum())

    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    loo, pareto_k = compat.loo(by_subject, float(sizes.eigenvalues.fillna(1).mean()) / total)
    cv = (
        np.full_like(loo, np.nan)
        if not Inside(fit).at_optimum
        else -fit.cross_validation.cv_score.values / 2
    )
    result["elpd"], result["pareto_k"] = (("source", "subject"), [cv, loo]), ("subject", pareto_k)

    verdict, reason = "agrees", f"Every estimate lies within the posterior's central {level:.0%}."
    if doubts := _doubts(r_hat, ess, divergences):
        verdict = "cannot tell"
        reason = (
            f"The draws are not reliable: {'; '.join(doubts)}. Raise draws, tune or target_accept."
        )
    elif where:
        verdict, reason = (
            "disagrees",
            f"Outside the posterior's central {level:.0%}: {'; '.join(where)}.",
        )
    result = result.assign_coords(subject=by_subject.subject.values).drop_attrs(deep=False)
    result.attrs = {
        "verdict": verdict,
        "reason": reason,
        "r_hat": r_hat,
        "ess_bulk": ess,
        "divergences": divergences,
        "level": level,
    }
    return result.assign_attrs(summary=_summary(result))
