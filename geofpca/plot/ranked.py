"""One feature of every subject's curve, in order."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from geofpca import Fit, LongitudinalData
from geofpca.errors import check_choice
from geofpca.internal import FEATURES, Inside, Span, some_subjects

from . import style
from .panels import by_outcome
from .times import Clock

# More intervals than this would merge.
_MOST_SUBJECTS = 400
# Skewed values get a log axis if they span this ratio.
_WIDE_RATIO = 30


def _label(ax: Axes, fit: Fit, feature: str, scale: style.Scale) -> None:
    name, clock = (style.response_name if scale.response else style.latent_name)(fit), Clock(fit)
    if Inside(fit).linked and not Inside(fit).levels:
        name = name[0].lower() + name[1:]
    words = feature.removesuffix("_time").replace("_", " ")
    if feature.endswith("_time"):
        style.label_time(ax, fit.mean([]).time, "y")
        unit = "" if clock.dates else clock.unit or Inside(fit).source.time
        ax.set_ylabel(f"Time of {words}" + f" ({style.literal(unit)})" * (unit not in ("", "time")))
    elif feature == "area":
        ax.set_ylabel(f"Area under {name}\n(× {style.literal(clock.units)})")
    elif feature == "change":
        ax.set_ylabel(f"Change in {name}")
    elif feature.startswith("steepest"):
        ax.set_ylabel(f"{words.capitalize()} of {name}\n({style.literal(clock.per)})")
    else:
        if Inside(fit).levels:
            scale.label(ax)
        ax.set_ylabel(f"{words.title()} of {name}")


def _tame(ax: Axes, estimate: Any, lower: Any, upper: Any) -> None:
    """Bounds that come back from a log can soar, and must not flatten the estimates."""
    low, top = np.quantile(estimate[np.isfinite(estimate)], [0, 1])
    if lower.min() > 0 and top > _WIDE_RATIO * low:
        ax.set_yscale("log")
        ax.set_ylim(max(lower.min(), low / 10) / 1.2, min(upper.max(), top * 10) * 1.2)
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    elif 0 < (room := max(top - low, np.median(upper - lower))) < np.inf:
        bottom, ceiling = max(lower.min(), low - room), min(upper.max(), top + room)
        ax.set_ylim(bottom - room / 20, ceiling + room / 20)


@by_outcome
def features(
    fit: Fit,
    feature: str = "peak",
    between: tuple[Any, Any] | None = None,
    data: LongitudinalData | None = None,
    level: float = 0.95,
    response: bool = True,
    *,
    ax: Axes | None = None,
) -> Axes:
    """One of `fit.features` for each subject, sorted, with intervals and the mean curve's value.

    An extreme that is likelier than not at an end of the window is marked apart. Of more than 400
    subjects, so many are picked at random.
    """
    check_choice("feature", feature, FEATURES)
    inside, scale, clock = Inside(fit), style.Scale(fit, response), Clock(fit)
    data = inside.observations(data, "This plot")
    shown = some_subjects(data, style.thinned(data.n_subjects, _MOST_SUBJECTS))
    found = fit.features(shown, between, level, response=scale.response).sel(feature=feature)
    ax, found = style.axes(ax), found.sortby("estimate")
    _label(ax, fit, feature, scale)
    if found.estimate.isnull().all():
        ax.text(0.5, 0.5, "The window passes\nthis outcome's domain", ha="center", va="center")
        ax.set(xticks=[], yticks=[])
        return ax
    suffix = "_date" * (clock.dates and feature.endswith("_time"))
    estimate, lower, upper = (
        found[name + suffix].values for name in ("estimate", "lower", "upper")
    )
    places, edge = np.arange(1, len(estimate) + 1), found.at_edge.values > 0.5
    size, width = np.clip([300 / len(places), 150 / len(places)], [2.5, 0.5], [5, 1.5])
    for own, label, marker, colour in (
        (~edge, "Inside the window" if edge.any() else "Subject", "o", style.COLOURS[0]),
        (edge, "At an end of the window", "x", style.COLOURS[1]),
    ):
        if own.any():
            ax.vlines(places[own], lower[own], upper[own], color=colour, alpha=0.3, lw=width)
            ax.plot(places[own], estimate[own], marker, color=colour, ms=size, label=label)
    if inside.at_optimum:
        centre = fit.mean_features(between, level, response=scale.response).sel(feature=feature)
        bent = scale.response and inside.scale_name
        kind = "Reference" if inside.on_mean else "Typical" if bent else "Mean"
        label = f"{kind} curve" + ", at an end" * bool(centre.at_edge > 0.5)
        height: Any = centre["estimate" + suffix].values[()]
        ax.axhline(height, color="black", ls="--", lw=1, label=label)
    if inside.skewed and scale.response and not feature.endswith("_time"):
        _tame(ax, estimate, lower, upper)
    domain, span = inside.model.own.domain, Span.of(inside.axis, *between or (None, None))
    window = clock.span(max(span.start, domain.start), min(span.end, domain.end))
    who = "Subjects" if shown is data else f"{len(places):,} of {data.n_subjects:,} subjects"
    ax.set_xlabel(f"{who}, with {level:.0%} intervals\nCurves {style.literal(window, 70)}")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.legend(fontsize="small", markerscale=5 / size)
    return ax
