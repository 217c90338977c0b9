"""What all the plots share: colours, axes and safe labels."""

from typing import Any

import matplotlib.dates as mdates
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
# So few times get an observed average each, if each has so many visits.
_FEW_TIMES, _SHARED = 25, 10
# More labels of grades than this would touch.
_MOST_TICKS = 12
# Curves that come back from a transform can soar. Its axis ends at this multiple of the data's top.
_HEADROOM = 1.25
# The room around a legend, in inches.
_CLEAR = 0.1


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    # Loading pyplot takes a moment, and the report does without it.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def legend_above(ax: Axes, title: str, columns: int = 1) -> None:
    """In the freer upper corner, with the axis raised until it covers no curve. Call it last."""
    legend = ax.legend(title=title, loc="upper right", ncols=columns, fontsize="small")
    wide, high = np.add(legend.get_window_extent().size, _CLEAR * ax.figure.dpi) / ax.bbox.size
    (left, right), (low, top) = ax.get_xlim(), ax.get_ylim()
    bands = [np.asarray(path.vertices) for own in ax.collections for path in own.get_paths()]
    x, y = np.vstack([*(np.asarray(own.get_xydata()) for own in ax.lines), *bands]).T
    x, shown = (x - left) / (right - left), np.isfinite(y)
    if y[shown].max() > top:
        # Curves that leave by the top would follow the axis up.
        return legend.set_loc("best")
    tallest: dict[Any, float] = {
        "upper right": y[shown & (x >= 1 - wide)].max(initial=low),
        "upper left": y[shown & (x <= wide)].max(initial=low),
    }
    legend.set_loc(corner := min(tallest, key=tallest.__getitem__))
    # A legend of very many subjects must not squash their curves.
    ax.set_ylim(low, max(top, low + (tallest[corner] - low) / max(1 - high, 0.5)), auto=None)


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
    link = "" if Inside(fit).levels else Inside(fit).model.family.link
    return {"logit": "Probability of ", "log": "Rate of "}.get(link, "") + value_name(fit)


def latent_name(fit: Fit) -> str:
    """Of one outcome's curves on the model's scale."""
    model, name = Inside(fit).model, value_name(fit)
    if transform := model.own.transform:
        return transform.formula(name)
    above = "".join(f" above {literal(own[0], 16)}" for own in Inside(fit).levels.values())
    return (
        {"logit": "log odds of ", "log": "log rate of "}.get(model.family.link, "") + name + above
    )


class Scale:
    """Of one outcome's vertical axis: the data's units if `response`, and else the model's."""

    def __init__(self, fit: Fit, response: bool) -> None:
        self._fit, self._inside = fit, Inside(fit)
        self.response = response or not self._inside.scale_name
        self._most = self._inside.model.own.transform.most

    def curves(self, latent: Any) -> Any:
        return self._inside.model.response.of(latent) if self.response else latent

    def values(self, values: Any) -> Any:
        """Of visits. Those of a family have no place on its link's scale, so they are NaN."""
        if self.response:
            self._most = values.max(initial=self._most)
            return values
        return values * np.nan if self._inside.linked else self._inside.model.own.transform(values)

    @property
    def centre(self) -> str:
        """What `fit.mean` is on this scale."""
        adjusted = bool(self._inside.on_mean)
        if self._inside.linked:
            return "Typical" + " reference" * adjusted + " subject"
        name = "median" if self.response and self._inside.transformed else "mean"
        return f"Reference subject's {name}" if adjusted else name.title()

    def label(self, ax: Axes) -> None:
        """Once all is drawn."""
        low, top = ax.dataLim.intervaly[0], _HEADROOM * self._most
        if self.response and self._inside.transformed and max(low, 0) < top < ax.dataLim.y1:
            ax.set_ylim(low - (top - low) / 20, top)
        ax.set_ylabel((response_name if self.response else latent_name)(self._fit))
        for levels in self._inside.levels.values() if self.response else ():
            grades, step = self._inside.model.own.grades.values, -(-len(levels) // _MOST_TICKS)
            ax.set_yticks(grades[::step], [literal(own, 16) for own in levels[::step]])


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


def stretches(data: LongitudinalData, x: Any) -> tuple[Any, Any]:
    """Each row's bin, and the bins' middles: the shared times, or a dozen of as many visits."""
    edges, counts = np.unique(data.times, return_counts=True)
    if len(edges) > _FEW_TIMES or counts.min() < _SHARED:
        edges = np.unique(np.quantile(data.times, np.arange(12) / 12, method="lower"))
    bins = np.searchsorted(edges, data.times, "right") - 1
    order, counts = np.argsort(data.times), np.bincount(bins)
    return bins, x[order[counts.cumsum() - counts // 2 - 1]]


def averages(ax: Axes, data: LongitudinalData, x: Any, y: Any, sizes: Any) -> None:
    """Of y over sizes, in `stretches`."""
    bins, middles = stretches(data, x)
    pooled = np.bincount(bins, y) / np.bincount(bins, sizes)
    ax.plot(middles, pooled, "o", color="0.3", markersize=4, label="Observed average")


def check_component(fit: Fit, component: int) -> None:
    if check_count("component", component) > fit.n_components:
        raise DataError(f"There is no component {component}. The fit has {fit.n_components}.")


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
