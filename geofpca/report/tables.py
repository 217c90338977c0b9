"""The report's tables. A row is a dictionary, whose keys head the columns."""

from typing import Any, NamedTuple

import xarray as xr

from geofpca import Fit


class Table(NamedTuple):
    rows: list[dict[str, Any]]
    caption: str


def _interval(ends: xr.DataArray) -> str:
    return "{:.3g} to {:.3g}".format(*ends.values)


def components(fit: Fit, bounds: xr.Dataset | None) -> list[Table]:
    rows = [
        {
            "No.": k + 1,
            "Eigenvalue": f"{fit.eigenvalues.values[k]:.4g}",
            "95% interval": _interval(bounds.eigenvalues[k]) if bounds else "none",
            "Explained": f"{fit.explained_variance_ratio.values[k]:.1%}",
        }
        for k in range(fit.n_components)
    ]
    return [Table(rows, "Each eigenvalue is the variance of one component's scores.")]


def effects(fit: Fit, bounds: xr.Dataset | None) -> list[Table]:
    if not bounds:
        return []
    middle = {"time": bounds.sizes["time"] // 2}
    found: list[Any] = [
        (effect.term.item(), "mean", effect, bounds.effects.isel(middle).sel(term=effect.term))
        for effect in fit.effects().isel(middle)
    ]
    for term in fit.eigenvalue_effects.eigenvalue_term.values:
        for k in range(1, fit.n_components + 1):
            own = (
                a.eigenvalue_effects.sel(eigenvalue_term=term, component=k) for a in (fit, bounds)
            )
            found.append((term, f"log eigenvalue {k}", *own))
    rows = [
        {
            "Covariate": term,
            "On": on,
            "Effect": f"{size.item():.3g}",
            "95% interval": _interval(ends),
        }
        for term, on, size, ends in found
    ]
    caption = "For one unit of each covariate. Effects on the mean are at the middle of the domain."
    return [Table(rows, caption)] if rows else []


def unusual_subjects(fit: Fit) -> list[Table]:
    table = fit.log_density().sortby("p_value")[:5].to_dataframe()
    rows = [
        {"Subject": row.Index, "Log density": f"{row.log_density:.1f}", "p": f"{row.p_value:.2g}"}
        for row in table.itertuples()
    ]
    return [
        Table(rows, "The five subjects furthest from the model. Check their rows for mistakes.")
    ]
