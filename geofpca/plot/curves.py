"""What the fit says of the population."""

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from geofpca import Fit, LongitudinalData
from geofpca.errors import FitWarning, listed, listing
from geofpca.internal import Array, Indices, Inside

from . import style
from .panels import by_outcome


def row_weights(data: LongitudinalData) -> Array:
    """Observed averages need the sampling weights that the fit had."""
    weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
    return np.repeat(weights, np.diff(data.offsets))


def _intervals(fit: Fit, level: float | None) -> xr.Dataset | None:
    if level is None or not Inside(fit).at_optimum:
        return None
    # The plot of eigenfunctions says itself when bands are doubtful.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return fit.intervals(level)


@by_outcome
def mean(
    fit: Fit, *, level: float | None = 0.95, response: bool = True, ax: Axes | None = None
) -> Axes:
    """The observations, if the fit has them, and the mean with its pointwise band.

    With a link or covariates that is the typical or the reference subject's, and under a transform
    the median. A second curve is then the population's average, which the observations follow.
    It is left out where it would rest on values far above any that was seen.
    `response=False` draws on the scale of the transform or the link, without that curve.
    """
    ax, scale, inside = style.axes(ax), style.Scale(fit, response), Inside(fit)
    curve = fit.mean(response=scale.response)
    if inside.has_observations:
        data, times = style.observations(fit, None)
        if not inside.linked:
            exact, values = (sides := style.sides(data)) == 0, scale.values(data.values)
            style.dots(ax, times[exact], values[exact])
            style.marks(ax, times, values, sides, style.COLOURS[1], alpha=0.4)
        elif scale.response:
            weights = row_weights(data)
            style.averages(ax, data, times, weights * data.values, weights * inside.sizes(data))
    time = style.label_time(ax, curve.time)
    # The legend says whose average it is.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        average = (
            fit.population_mean()
            if scale.response and inside.model.own.transform.has_average
            else curve
        )
    if (inside.linked and scale.response) or np.abs(average - curve).max() > 1e-6 * np.ptp(
        curve.values
    ):
        of_all = average.attrs["subjects"] == "all"
        label = "Population average" if of_all else "Average of reference subjects"
        supported = average.where(inside.supports_average(average))
        if supported.notnull().any():
            ax.plot(time, supported, "--", color=style.COLOURS[1], lw=2, label=label, zorder=3)
        if supported.isnull().any():
            ax.set_title("Average drawn only where data support it", loc="right", fontsize="small")
    ax.plot(time, curve, color=style.COLOURS[0], lw=2, label=scale.centre)
    if bounds := _intervals(fit, level):
        ax.fill_between(
            time,
            *scale.curves(bounds.mean_function.values.T),
            color=style.COLOURS[0],
            alpha=0.3,
            lw=0,
            label=f"{level:.0%} band",
        )
    scale.label(ax)
    ax.legend()
    return ax


@partial(by_outcome, family="ordinal")
def grades(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each grade's share of the population over time, stacked from the lowest.

    Dots are the observed shares, stacked likewise, so each belongs at the top of its grade's area.
    """
    ax, inside = style.axes(ax), Inside(fit)
    # The title says whose shares they are.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        shares = inside.grade_shares()
    if shares.attrs["subjects"] != "all":
        ax.set_title("Reference subjects", loc="right", fontsize="small")
    labels = [style.literal(level, 16) for level in shares.level.values]
    # They darken steadily, so their order survives in grey and for the colour-blind.
    colours = colormaps["viridis"](np.linspace(0.97, 0.25, len(labels)))
    time = style.label_time(ax, shares.time)
    ax.stackplot(time, 100 * shares.values.T, labels=labels, colors=colours, ec="white", lw=0.8)
    if inside.has_observations:
        data, times = style.observations(fit, None)
        (bins, middles), weights = style.stretches(data, times), row_weights(data)
        for grade, colour in zip(inside.model.own.grades.values[:-1], colours, strict=False):
            seen = np.bincount(bins, weights * (data.values <= grade)) / np.bincount(bins, weights)
            ax.plot(middles, 100 * seen, "o:", color="black", mfc=colour, lw=0.8, clip_on=False)
        ax.plot([], "o:", color="black", mfc="white", lw=0.8, label="Observed")
    ax.set(ylabel="Cumulative share (%)", ylim=(0, 100), xlim=time[[0, -1]])
    ax.legend(
        title=style.literal(fit.outcomes[0], 16),
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        fontsize="small",
        ncols=1 + len(labels) // 14,
        reverse=True,
    )
    return ax


def _shown(fit: Fit, components: int | None) -> Indices:
    """Where each bar's components start. The last bar has all that are left."""
    if components is not None:
        style.check_component(fit, components)
    return np.arange(min((components or Inside(fit).model.shown) + 1, fit.n_components))


def _label_bars(ax: Axes, fit: Fit, count: int) -> None:
    style.whole_ticks(ax)
    if count < fit.n_components:
        step = 1 + count // 8
        own = range(1, count - step + 1, step)
        ax.set_xticks([*own, count], [*map(str, own), f"{count} to {fit.n_components}"])
    ax.set_xlabel("Component")


def scree(fit: Fit, *, components: int | None = None, ax: Axes | None = None) -> Axes:
    """Each component's share of the variance, and their running total.

    Many small components share a last bar. With `components`, so many get their own. The total
    stays below 100% if a shrunk covariance has components that were not kept.
    """
    shown = _shown(fit, components)
    ax, shares = style.axes(ax), np.add.reduceat(100 * fit.explained_variance_ratio.values, shown)
    colours = [style.COLOURS[0]] * len(shown)
    colours[-1] = colours[-1] if shown[-1] + 1 == fit.n_components else "0.65"
    ax.bar(shown + 1, shares, color=colours, label="Component")
    ax.plot(shown + 1, shares.cumsum(), "o-", color=style.COLOURS[1], label="Cumulative")
    _label_bars(ax, fit, len(shown))
    ax.set(ylabel="Variance explained (%)", ylim=(0, 105), xlim=(0.3, len(shares) + 0.7))
    ax.legend(loc="center right")
    return ax


@by_outcome
def eigenfunctions(
    fit: Fit,
    components: int | Iterable[int] | None = None,
    *,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The eigenfunctions (up to four that matter, if not given), with pointwise bands."""
    components = listed(components) or list(range(1, min(Inside(fit).drawn, 4) + 1))
    for k in components:
        style.check_component(fit, k)
    ax, curves, bounds = style.axes(ax), fit.eigenfunctions(), _intervals(fit, level)
    time = style.label_time(ax, curves.time)
    ax.axhline(0, color="0.7", lw=0.8)
    for k in components:
        look, share = style.line(k - 1), fit.explained_variance_ratio.values[k - 1]
        ax.plot(time, curves[k - 1], label=f"{k} ({share:.1%})", **look)
        if bounds and np.isfinite(band := bounds.eigenfunctions.values[k - 1]).all():
            ax.fill_between(time, *band.T, color=look["color"], alpha=0.15, lw=0)
    if bounds and (doubtful := sorted(set(components) & set(bounds.attrs["doubtful"]))):
        ax.set_title(f"Unreliable bands: {listing(doubtful)}", loc="right", fontsize="small")
    scale = Inside(fit).scale_name
    ax.set_ylabel("Eigenfunction" + f" ({scale} scale)" * bool(scale))
    ax.legend(title="Component", ncols=min(2, len(components)), fontsize="small")
    return ax


@by_outcome
def modes(fit: Fit, component: int = 1, *, response: bool = True, ax: Axes | None = None) -> Axes:
    """The curves of subjects two standard deviations above and below the mean on one component."""
    return contrast(fit, component, 2, ("+2 sd", "−2 sd"), response=response, ax=ax)


def contrast(
    fit: Fit,
    component: int,
    score: float,
    labels: tuple[str, str],
    *,
    response: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """As `modes`, for a `score` of so many standard deviations."""
    style.check_component(fit, component)
    ax, scale, centre = style.axes(ax), style.Scale(fit, response), fit.mean()
    step = (score * fit.eigenvalues**0.5 * fit.eigenfunctions()).sel(component=component)
    time = style.label_time(ax, centre.time)
    high, middle, low = scale.curves([centre + step, centre, centre - step])
    ax.plot(time, high, "--", color=style.COLOURS[1], label=labels[0])
    ax.plot(time, middle, color="black", label=scale.centre)
    ax.plot(time, low, ":", color=style.COLOURS[0], lw=2, label=labels[1])
    scale.label(ax)
    style.legend_above(ax, f"Component {component}")
    return ax


def _surface(surface: xr.DataArray, label: str, limit: float, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    if "outcome" in surface.dims:
        count, names = surface.sizes["outcome"], map(style.literal, surface.outcome.values)
        edges = np.linspace(0, count, count * surface.sizes["time"] + 1)
        x, y, values = edges, edges, surface.values.reshape(len(edges) - 1, -1)
        ticks, labels = np.arange(count) + 0.5, list(names)
        ax.set_xticks(
            ticks, labels, rotation=45 * (count > 4), ha="right" if count > 4 else "center"
        )
        ax.set_yticks(ticks, labels)
        ax.tick_params(length=0)
        for draw in (ax.vlines, ax.hlines):
            draw(range(1, count), 0, count, color="black", lw=0.8)
        ax.set_xlabel(f"Each outcome over {style.literal(surface.time.attrs['long_name'])}")
    else:
        x, y = style.label_time(ax, surface.time), style.label_time(ax, surface.time, "y")
        values = surface.values
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def covariance(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The covariance of the curves between any two times. Several outcomes are scaled."""
    surface = fit.covariance()
    if fit.outcomes[1:]:
        surface = surface / fit.scale / fit.scale.rename(outcome="outcome_2")
    name = "the scaled outcomes" if fit.outcomes[1:] else style.latent_name(fit)
    return _surface(surface, f"Covariance of {name}", float(surface.max()) or 1, ax)


def correlation(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The correlation of the curves between any two times. It is blank where they do not vary."""
    own = not fit.outcomes[1:] and Inside(fit).scale_name
    label = f"Correlation of {style.latent_name(fit)}" if own else "Correlation"
    return _surface(fit.correlation(), label, 1, ax)


def outcome_shares(fit: Fit, *, components: int | None = None, ax: Axes | None = None) -> Axes:
    """Each outcome's share of each component. The bars are those of `scree`."""
    shown = _shown(fit, components)
    # Components that share a bar count by their variance, or equally if they have none.
    weights = fit.explained_variance_ratio.values[:, None] + 1e-100
    ax, shares = style.axes(ax), np.add.reduceat(weights * fit.outcome_shares.values, shown)
    shares *= 100 / np.add.reduceat(weights, shown)
    for j, (name, own) in enumerate(zip(fit.outcomes, shares.T, strict=True)):
        ax.bar(
            shown + 1,
            own,
            bottom=shares[:, :j].sum(1),
            label=style.literal(name, 24),
            edgecolor="white",
            color=style.COLOURS[j % 6],
            hatch=("", "//", "..", "xx")[j // 6],
        )
    _label_bars(ax, fit, len(shown))
    ax.set(ylabel="Share (%)", ylim=(0, 100))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", reverse=True)
    return ax
