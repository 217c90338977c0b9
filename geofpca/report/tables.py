"""The report's tables. A row is a dictionary, whose keys head the columns."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geofpca import Fit, FitWarning
from geofpca.internal import Inside
from geofpca.plot.times import Clock

_MOST_OUTLIERS = 15


class Table(NamedTuple):
    rows: list[dict[str, Any]]
    caption: str


class Facts(NamedTuple):
    facts: Mapping[str, str]
    outcomes: Sequence[tuple[str, Mapping[str, str]]] = ()  # each of several, with its own


def _interval(ends: xr.DataArray) -> str:
    return "{:.3g} to {:.3g}".format(*ends.values)


def components(fit: Fit, bounds: xr.Dataset | None) -> list[Table]:
    shown = Inside(fit).model.shown
    rows = [
        {
            "No.": k + 1,
            "Eigenvalue": f"{fit.eigenvalues.values[k]:.4g}",
            "95% interval": _interval(bounds.eigenvalues[k]) if bounds else "none",
            "Explained": f"{fit.explained_variance_ratio.values[k]:.1%}",
        }
        for k in range(shown)
    ]
    caption = "Each eigenvalue is the variance of one component's scores."
    if shown < fit.n_components:
        rest = (
            f"{shown + 1} to {fit.n_components}",
            f"{fit.eigenvalues.values[shown:].sum():.4g}",
            "",
            f"{fit.explained_variance_ratio.values[shown:].sum():.1%}",
        )
        rows.append(dict(zip(rows[0], rest, strict=True)))
        caption += " The last row sums up the small ones, which eigenvalues.csv lists."
    if unkept := Inside(fit).model.unkept_share:
        caption += f" Components that were not kept hold the other {unkept:.1%} of the variance."
    return [Table(rows, caption)]


def parameters(fit: Fit, bounds: xr.Dataset | None) -> list[Table]:
    """Of the families that have thresholds or a dispersion."""
    if not bounds:
        return []
    tables = []
    for own in Inside(fit).each:
        name, model = own.outcomes[0], Inside(own).model
        ends = bounds.sel(outcome=name) if fit.outcomes[1:] else bounds
        if Inside(own).levels:
            labels = own.thresholds.threshold.values
            found = {
                f"Threshold {label}": (value, ends.thresholds.sel(threshold=label))
                for label, value in zip(labels, model.thresholds, strict=True)
            }
            caption = (
                f"Where the curve of {name} passes a threshold, the grades above it are as likely "
                "as those below."
            )
        elif np.isfinite(model.dispersion):
            found = {"Dispersion": (model.dispersion, ends.dispersion)}
            plain = "binomial" if model.family.link == "logit" else "Poisson"
            caption = f"With no dispersion, {name} would vary about its curve as a {plain} does."
        else:
            continue
        rows = [
            {
                "Parameter": label,
                "Estimate": f"{value:.3g}",
                "95% interval": _interval(interval) if interval.any() else "fixed",
            }
            for label, (value, interval) in found.items()
        ]
        tables.append(Table(rows, caption))
    return tables


def effects(fit: Fit, bounds: xr.Dataset | None) -> list[Table]:
    if not bounds:
        return []
    found: list[Any] = []
    for own in Inside(fit).each:
        time, on = (
            own.mean().time.values[[50]],
            f"mean of {own.outcomes[0]}" if own is not fit else "mean",
        )
        if own.effects([]).term.size:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                ends = own.intervals(time=time).effects.isel(time=0)
            effects = own.effects(time).isel(time=0)
            found += [(e.term.item(), on, e, ends.sel(term=e.term)) for e in effects]
    for term in fit.eigenvalue_effects.eigenvalue_term.values:
        for k in range(1, Inside(fit).model.shown + 1):
            pair = (
                a.eigenvalue_effects.sel(eigenvalue_term=term, component=k) for a in (fit, bounds)
            )
            found.append((term, f"log eigenvalue {k}", *pair))
    rows = [
        {
            "Covariate": term,
            "On": on,
            "Effect": f"{size.item():.3g}",
            "95% interval": _interval(ends),
        }
        for term, on, size, ends in found
    ]
    caption = (
        "For one unit of a number, or for a category against the first. Effects on the mean are "
        "at the middle of the domain."
    )
    if set(Inside(fit).model.families) - {"gaussian", "ordinal"}:
        caption += " For probabilities they are log odds ratios, and for rates log ratios."
    caption += " For ratings they are log odds ratios of a higher grade." * bool(Inside(fit).levels)
    caption += " Under a transform they are on its scale." * Inside(fit).transformed
    return [Table(rows, caption)] if rows else []


def tests(fit: Fit) -> list[Table]:
    if not Inside(fit).at_optimum:
        return []
    rows = [
        {
            "Covariate": row.covariate,
            "On": row.on,
            "F": f"{row.statistic:.3g}",
            "df": f"{row.df:.0f}, {row.residual_df:.0f}",
            "p": f"{row.p_value:.2g}",
        }
        for row in fit.effect_tests().to_dataframe().itertuples()
    ]
    caption = "Joint tests that a covariate makes no difference, at any time or for any category."
    return [Table(rows, caption)] if rows else []


def groups(found: xr.Dataset) -> list[Table]:
    rows = [
        {
            "Group": own.cluster.item(),
            "Share": f"{own.share.item():.0%}",
            "Likeliest for": f"{(found.group == own.cluster).sum().item():,}",
            "Certainty": f"{own.certainty.item():.0%}",
        }
        for own in (found.sel(cluster=k) for k in found.cluster.values)
    ]
    tried = [
        {
            "Groups": own.Index,
            "BIC": "chosen"
            if own.Index == len(rows)
            else f"{own.bic - found.bic.sel(n_groups=len(rows)).item():+.1f}",
            "Note": "a group is too small" * own.too_small,
        }
        for own in found[["bic", "too_small"]].to_dataframe().itertuples()
    ]
    caption = (
        "Certainty is the average chance that a subject is in its likeliest group. Skewed values, "
        "or a few very variable subjects, can look like groups."
    )
    criterion = Table(tried, "The numbers of groups tried, with BIC above the chosen one's.")
    return [Table(rows, caption), *[criterion] * (len(tried) > 1)]


def unusual_subjects(fit: Fit) -> list[Table]:
    if Inside(fit).model.noise.integrated:
        return []
    table = fit.log_density().sortby("p_value")[:5].to_dataframe()
    rows = [
        {"Subject": row.Index, "Log density": f"{row.log_density:.1f}", "p": f"{row.p_value:.2g}"}
        for row in table.itertuples()
    ]
    return [
        Table(rows, "The five subjects furthest from the model. Check their rows for mistakes.")
    ]


def outliers(fit: Fit) -> list[Table]:
    if Inside(fit).linked:
        return []
    found, axis, clock = fit.outliers().to_dataframe(), Inside(fit).axis, Clock(fit)
    rows = [
        {
            "Subject": row.subject,
            **({"Outcome": row.outcome} if "outcome" in found else {}),
            "Time": clock.bare(axis.encode(row.time)[0]),
            "Value": f"{row.value:.4g}",
            "Expected": f"{row.expected:.4g}",
            "Residual": f"{row.residual:.1f}",
        }
        for row in found[:_MOST_OUTLIERS].itertuples()
    ]
    caption = "Outliers: visits far from what the subject's others predict, in standard deviations."
    caption += " Residuals are on the scale of any transform." * Inside(fit).transformed
    caption += f" All {len(found):,} are in outliers.csv." * (len(found) > len(rows))
    return [Table(rows, caption)] if rows else []


def choices(fit: Fit) -> list[Table]:
    shrunk = bool(fit.choices.shrinkage.any())
    rows = [
        {
            "Knots": row.knots,
            "Noise": row.noise.replace("+", " + ").replace(
                "varying", "varying" if fit.outcomes[1:] else f"varying ({row.variance_functions})"
            ),
            "Basis": row.n_basis,
            "Rank": "full" if row.shrinkage else row.n_components,
            **({"Shrinkage": f"{row.shrinkage:g}" if row.shrinkage else "none"} if shrunk else {}),
            "CV": "chosen" if row.selected else f"{row.cv_score - fit.cv_score:+.0f}",
        }
        for row in fit.choices.to_dataframe().itertuples()
    ]
    caption = (
        "The kinds of covariance and noise that were tried, with CV scores above the chosen one's. "
        "A lower score does not win if it is within the margin, or if the fit is unsound. "
        "choices.csv has each one's reason."
    )
    caption += shrunk * (
        " Shrinkage draws a covariance of full rank towards a simple process, as if by so many "
        "more subjects."
    )
    return [Table(rows, caption)] if rows[1:] else []
