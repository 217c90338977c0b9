"""A comparison as one figure."""

import math

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geofpca.plot.fonts import lettered
from geofpca.plot.style import COLOURS, label_time, literal, whole_ticks

from .wording import doubtful, estimator, judged

# With several outcomes each takes a row of panels, and later components say little.
_MOST_SHOWN = 4
_SOURCES = (("mle", "", COLOURS[0], "-"), ("posterior", "Posterior", COLOURS[1], "--"))


def _curves(ax: Axes, comparison: xr.Dataset, name: str, title: str) -> None:
    for source, label, colour, line in _SOURCES:
        own = comparison.sel(source=source)
        time = label_time(ax, comparison.time)
        ax.plot(time, own[name], line, color=colour, label=label or estimator(comparison))
        ax.fill_between(time, *own[f"{name}_interval"].values.T, color=colour, alpha=0.2, lw=0)
    ax.set_title(title)


def _eigenvalues(ax: Axes, comparison: xr.Dataset) -> None:
    for (source, _, colour, _), shift, marker in zip(_SOURCES, (-0.1, 0.1), "os", strict=True):
        own = comparison.sel(source=source)
        ax.plot(own.component + shift, own.eigenvalues, marker, color=colour)
        ax.vlines(own.component + shift, *own.eigenvalues_interval.values.T, color=colour)
    whole_ticks(ax)
    ax.set(title="Eigenvalues", xlabel="Component", yscale="log")


def _left_out(ax: Axes, comparison: xr.Dataset) -> None:
    cv, loo = comparison.elpd.values
    high, limit = doubtful(comparison)
    ax.axhline(0, color="0.6", lw=1)
    ax.plot(loo[~high], (cv - loo)[~high], ".", color="0.25", alpha=0.6)
    if high.any():
        ax.plot(loo[high], (cv - loo)[high], "x", color=COLOURS[1], label=f"k > {limit}")
        ax.legend()
    ax.set(title="Left-out log density", xlabel="PSIS-LOO", ylabel="CV − PSIS-LOO")


@lettered
def plot(comparison: xr.Dataset) -> Figure:
    """The mean, eigenfunctions, eigenvalues and left-out densities of both analyses."""
    several = "outcome" in comparison.dims
    each = (
        [comparison.sel(outcome=name) for name in comparison.outcome] if several else [comparison]
    )
    others = [_eigenvalues, *[_left_out] * bool(comparison.pareto_k.notnull().any())]
    width = min(judged(comparison).sizes["component"], _MOST_SHOWN if several else 99) + 1
    count = len(each) * width + len(others)
    columns = width if several else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3.6 * columns, 2.8 * rows + 0.6), layout="constrained")
    axes = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
    for own in each:
        of = f", {literal(own.outcome.item(), 20)}" if several else ""
        _curves(next(axes), own, "mean_function", f"Mean{of}")
        for k in range(1, width):
            _curves(next(axes), own.sel(component=k), "eigenfunctions", f"Eigenfunction {k}{of}")
    for draw in others:
        draw(next(axes), comparison)
    figure.axes[0].legend()
    level, verdict = comparison.attrs["level"], comparison.attrs["verdict"]
    figure.suptitle(
        f"{estimator(comparison)} against posterior, with {level:.0%} intervals: {verdict}"
    )
    return figure


def traces(eigenvalues: xr.DataArray) -> Figure:
    """Each chain's path, for the first few eigenvalues."""
    shown = eigenvalues.isel(component=slice(_MOST_SHOWN))
    figure = Figure(figsize=(10.8, 2.8), layout="constrained")
    (axes,) = figure.subplots(1, shown.sizes["component"], squeeze=False)
    for ax, k in zip(axes, shown.component.values, strict=True):
        ax.set_prop_cycle(color=COLOURS)
        ax.plot(shown.sel(component=k).T, lw=0.5, alpha=0.7)
        ax.set(title=f"Eigenvalue {k}", xlabel="Draw")
    return figure
