"""A comparison in words and rows, for the console and for the page."""

from typing import Any

import numpy as np
import xarray as xr

from geofpca.errors import counted

MAX_PARETO_K = 0.7
_NUMBERS = {
    "eigenvalues": "Eigenvalue",
    "noise_variance": "Noise variance",
    "dispersion": "Dispersion",
    "thresholds": "Threshold",
    "serial_share": "Serial share",
    "serial_range": "Serial range",
}


def _cell(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.4g}" + f" ({lower:.4g} to {upper:.4g})" * (not np.isnan(lower))


def estimator(result: xr.Dataset) -> str:
    """What to call the estimates. A comparison that an earlier version saved does not say."""
    return str(result.attrs.get("estimator", "Fit"))


def judged(result: xr.Dataset) -> xr.Dataset:
    """Without the minor components that the verdict leaves out."""
    return result.isel(component=slice(result.attrs.get("components_judged")))


def numbers(result: xr.Dataset) -> list[dict[str, str]]:
    """A row for each eigenvalue that is judged, and for each parameter of the noise."""
    rows, result = [], judged(result)
    for name in filter(result.__contains__, _NUMBERS):
        differences = result[f"{name}_difference"]
        for index in np.ndindex(differences.shape):
            own = result.isel(dict(zip(differences.dims, index, strict=True)))
            # A rating's first threshold is zero by definition.
            if np.isnan(own[name][0]) or (name == "thresholds" and own[name][0] == 0):
                continue
            labels = [
                str(own[dim].item())
                for dim in differences.dims
                if dim in ("component", "threshold") or "outcome" in result.dims
            ]
            mle, posterior = (
                _cell(own[name].values[j], *own[f"{name}_interval"].values[j]) for j in (0, 1)
            )
            rows.append(
                {
                    "": " ".join([_NUMBERS[name], *labels]),
                    estimator(result): mle,
                    "Posterior": posterior,
                    "Difference": f"{differences.values[index]:+.2f} sd",
                }
            )
    return rows


def _shapes(result: xr.Dataset) -> dict[str, str]:
    found, table = {}, judged(result)[["principal_angle", "eigenfunction_distance", "span"]]
    for first, span in table.groupby("span"):
        angles = ", ".join(f"{angle:.1f}°" for angle in span.principal_angle.values)
        if (size := span.sizes["component"]) > 1:
            found[f"Eigenfunctions {first} to {first + size - 1}"] = (
                f"their eigenvalues are close. Angles between the spans: {angles}"
            )
        else:
            distance = span.eigenfunction_distance.item()
            found[f"Eigenfunction {first}"] = f"distance {distance:.3f}, angle {angles}"
    if (minor := result.eigenvalues[:, table.sizes["component"] :]).size:
        # The draws hold only the kept eigenvalues, so they give no share of the whole variance.
        mle, posterior = minor.sum("component").values
        found["Not judged"] = (
            f"{counted(minor.sizes['component'], 'minor component')}, with a variance of "
            f"{mle:.3g} by the fit and {posterior:.3g} by the posterior"
        )
    return found


def doubtful(result: xr.Dataset) -> tuple[Any, str]:
    """The subjects whose Pareto k is above its limit, and that limit."""
    # A comparison that an earlier version saved has no limit of its own.
    limit = result.attrs.get("pareto_k_limit", MAX_PARETO_K)
    return result.pareto_k.values > limit, f"{limit:.2g}"


def facts(result: xr.Dataset) -> dict[str, str]:
    attrs, (cv, loo) = result.attrs, result.elpd.sum("subject", skipna=False).values
    high, limit = doubtful(result)
    ending = (
        f", {loo:.1f} by PSIS-LOO. Pareto k is above {limit} for {counted(high.sum(), 'subject')}"
    )
    if np.isnan(loo):
        ending = ". PSIS-LOO needs enough draws of each subject's log density"
    r_hat = "no R-hat" if np.isnan(attrs["r_hat"]) else f"R-hat at most {attrs['r_hat']:.3f}"
    return {
        "Sampler": f"{r_hat}, bulk ESS at least {attrs['ess_bulk']:.0f}, "
        f"{counted(attrs['divergences'], 'divergence')}",
        "Log-likelihood": f"{attrs['log_likelihood']:.2f} by the fit, "
        f"{attrs['log_likelihood_rechecked']:.2f} by independent code",
        **_shapes(result),
        "Left-out log density": f"{cv:.1f} by CV{ending}",
    }


def summary(result: xr.Dataset) -> str:
    rows, (first, *rest) = numbers(result), [f"{k}: {fact}." for k, fact in facts(result).items()]
    width = max(15, *(len(row[""]) for row in rows)) + 1
    table = [
        f"{{:<{width}}}{{:<36}}{{:<36}}{{}}".format(*r) for r in (rows[0], *map(dict.values, rows))
    ]
    verdict = f"Verdict: {result.attrs['verdict']}. {result.attrs['reason']}"
    return "\n".join([verdict, first, "", *table, "", *rest])
