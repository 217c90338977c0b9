"""The curves of different kinds of subject: by a covariate, or by the groups that were found."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from geofpca import Fit, cluster
from geofpca.errors import DataError, listing, quoted
from geofpca.internal import Inside

from . import style
from .panels import by_outcome

# More bands than this would hide each other.
_MOST_BANDS = 4
# A longer legend would hide the curves.
_MOST_NAMED = 20


@by_outcome
def effect(
    fit: Fit,
    covariate: str | None = None,
    *,
    level: float | None = 0.95,
    response: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The mean of each category with its band, or at a number's 10th and 90th percentiles.

    Of very many categories, only the highest and the lowest on average are named.
    """
    if not (known := Inside(fit).on_mean):
        raise DataError("The fit has no effect on the mean. Give it constant or varying effects.")
    if (own := known.get(covariate := covariate or next(iter(known)))) is None:
        raise DataError(
            f"{quoted(covariate)} has no effect on the mean. These do: {listing(known)}."
        )
    ax, scale, kinds = style.axes(ax), style.Scale(fit, response), own.examples
    curves = {
        kind: fit.mean(covariates={covariate: kind}, response=scale.response, level=level or 0.95)
        for kind in kinds
    }
    time, title = style.label_time(ax, curves[kinds[0]].time), style.literal(covariate)
    if len(kinds) > _MOST_NAMED:
        lowest, *others, highest = sorted(kinds, key=lambda kind: curves[kind].values.mean())
        ax.plot(time, np.transpose([curves[kind] for kind in others]), color="0.7", lw=0.5)
        kinds, title = (highest, lowest), f"{title}: highest and lowest of {len(kinds)}"
    for index, kind in enumerate(kinds):
        curve, look = curves[kind], style.line(index)
        ax.plot(
            time,
            curve,
            lw=2,
            label=style.literal(kind if own.levels else f"{kind:.3g}", 24),
            **look,
        )
        if level and "lower" in curve.coords and len(kinds) <= _MOST_BANDS:
            ax.fill_between(time, curve.lower, curve.upper, color=look["color"], alpha=0.15, lw=0)
    scale.label(ax)
    ax.legend(title=title, fontsize="small", ncols=1 + len(kinds) // 7)
    return ax


@by_outcome
def groups(
    fit: Fit, groups: xr.Dataset | None = None, *, response: bool = True, ax: Axes | None = None
) -> Axes:
    """The curves of `geofpca.cluster(fit)`, over the visits of each group's likeliest members."""
    groups = cluster(Inside(fit).whole) if groups is None else groups
    if not isinstance(groups, xr.Dataset) or not np.array_equal(
        np.ravel(groups.attrs.get("eigenvalues", ())), fit.eigenvalues
    ):
        raise DataError("groups must be what geofpca.cluster gave for this fit.")
    ax, scale, inside = style.axes(ax), style.Scale(fit, response), Inside(fit)
    curves = groups.curve.sel(outcome=fit.outcomes[0]) if "outcome" in groups.dims else groups.curve
    if inside.has_observations and not inside.linked and "group" in groups:
        data, times = style.observations(fit, None)
        places = groups.get_index("subject").get_indexer(data.subjects)
        if groups.sizes["subject"] == fit.data.n_subjects and (places >= 0).all():
            members = np.repeat(groups.group.values[places], np.diff(data.offsets))
            colours = np.array([style.line(k)["color"] for k in range(len(curves))])
            shown = style.thinned(len(times), 5000)
            own = times[shown], scale.values(data.values[shown])
            ax.scatter(*own, 8, colours[members[shown] - 1], alpha=0.25, linewidths=0)
    time = style.label_time(ax, curves.time)
    for index, (curve, share) in enumerate(zip(curves.values, groups.share.values, strict=True)):
        label, look = f"{index + 1} ({share:.0%})", style.line(index)
        ax.plot(time, scale.curves(curve), lw=2.5, label=label, **look)
    scale.label(ax)
    ax.legend(title="Group", fontsize="small", ncols=1 + len(curves) // 4)
    return ax
