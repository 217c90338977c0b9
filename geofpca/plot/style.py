"""What all the plots share: colours, axes and safe labels."""

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geofpca import Fit, LongitudinalData
from geofpca.errors import DataError, check_count
from geofpca.internal import SECONDS, Inside, details_of, time_axis

# Okabe and Ito's colours. Lines differ in dashes too, so colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def literal(text: object, longest: int = 50) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    shown = " ".join(str(text).split())
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    # The space keeps a leading underscore from hiding a legend entry.
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def positions(time: xr.DataArray, values: Any = None) -> Any:
    """Where to draw these times, or `values` of the same kind. Durations become numbers."""
    values = time.values if values is None else values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s") / SECONDS[time.attrs.get("time_unit", "days")]
    return values


def label_time(ax: Axes, time: xr.DataArray, which: str = "x") -> Any:
    """Name an axis after the user's time column, and give the positions of `time` on it."""
    axis, name = ax.xaxis if which == "x" else ax.yaxis, time.attrs.get("long_name", "time")
    unit = time.attrs.get("time_unit")
    if time.dtype.kind == "M":
        locator = mdates.AutoDateLocator(maxticks=7, minticks=3)
        axis.set_major_locator(locator)
        axis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    elif unit and unit != name:
        name = f"{name} ({unit})"
    axis.set_label_text(literal(name))
    return positions(time)


def value_name(fit: Fit) -> str:
    return literal(", ".join(fit.outcomes))


def response_name(fit: Fit) -> str:
    """Of one outcome's values, as proportions or rates if it has a link."""
    link = Inside(fit).model.family.link
    return {"logit": "Probability of ", "log": "Rate of "}.get(link, "") + value_name(fit)


def latent_name(fit: Fit) -> str:
    link = Inside(fit).model.family.link
    return {"logit": "log odds of ", "log": "log rate of "}.get(link, "") + value_name(fit)


def observations(fit: Fit, data: LongitudinalData | None) -> tuple[LongitudinalData, Any]:
    """The given or the fitted data, and where their times go on the fit's axis."""
    data = Inside(fit).own_observations(data, "This plot")
    return data, positions(fit.mean([]).time, time_axis(data).decode(data.times))


def thinned(count: int, most: int = 20_000) -> Any:
    """Which of so many points to draw, since more would only make a blot."""
    return (
        np.arange(count)
        if count <= most
        else np.sort(np.random.default_rng(0).choice(count, most, False))
    )


def dots(ax: Axes, x: Any, y: Any, colour: str = "0.45") -> None:
    shown = thinned(len(x))
    alpha = float(np.clip(20 / np.sqrt(len(shown)), 0.12, 0.8))
    ax.plot(x[shown], y[shown], ".", color=colour, alpha=alpha, markersize=5, markeredgewidth=0)
    if len(shown) < len(x):
        ax.set_title(f"{len(shown):,} of {len(x):,} points", loc="right", fontsize="small")


def marks(ax: Axes, x: Any, y: Any, sides: Any, colour: str, **look: Any) -> None:
    """Censored values, as open triangles that point to where the true ones lie."""
    for side, marker in ((-1, "v"), (1, "^")):
        if (rows := np.flatnonzero(sides == side)).size:
            rows = rows[thinned(len(rows), 2000)]
            ax.plot(x[rows], y[rows], marker, color=colour, mfc="none", markersize=4, **look)


def sides(data: LongitudinalData) -> Any:
    return details_of(data).get("censored", np.zeros(data.n_observations))


def averages(ax: Axes, data: LongitudinalData, x: Any, y: Any, sizes: Any) -> None:
    """Of y over sizes, in a dozen stretches of time that have equally many visits."""
    edges = np.unique(np.quantile(data.times, np.arange(12) / 12, method="lower"))
    bins = np.searchsorted(edges, data.times, "right") - 1
    order, counts = np.argsort(data.times), np.bincount(bins)
    middles = x[order[counts.cumsum() - counts // 2 - 1]]
    pooled = np.bincount(bins, y) / np.bincount(bins, sizes)
    ax.plot(middles, pooled, "o", color="0.3", markersize=4, label="Observed average")


def check_component(fit: Fit, component: int) -> None:
    if check_count("component", component) > fit.n_components:
        raise DataError(f"There is no component {component}. The fit has {fit.n_components}.")


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
