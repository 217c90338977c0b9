"""Plots of several outcomes, with a panel for each."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, cast

from matplotlib.axes import Axes

from geofpca import Fit
from geofpca.errors import DataError, check_choice, listing
from geofpca.internal import Inside

from . import style

_PANEL_INCHES = 3.6, 2.9


def _shape(count: int) -> tuple[int, int]:
    columns = 2 if count in (2, 4) else 3
    return -(-count // columns), columns


def size(count: int) -> tuple[float, float]:
    """Of a figure with so many panels, in inches."""
    rows, columns = _shape(count)
    return _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows


def _panels(ax: Axes | None, count: int) -> list[Axes]:
    """They take the place of `ax`."""
    ax = style.axes(ax, size(count))
    if (place := ax.get_subplotspec()) is None:
        raise DataError("These axes cannot be split into panels. Give the outcome to draw.")
    figure, grid = ax.figure, place.subgridspec(*_shape(count))
    ax.remove()
    return [figure.add_subplot(grid[k]) for k in range(count)]


def by_outcome(draw: Callable[..., Axes], family: str | None = None) -> Callable[..., Axes]:
    """Adds the keyword `outcome`. Without it each outcome gets a panel, and the first is given.

    With a `family`, the plot is for its outcomes alone.
    """

    @wraps(draw)
    def drawn(fit: Fit, *arguments: Any, outcome: str | None = None, **options: Any) -> Axes:
        each = dict(zip(fit.outcomes, Inside(fit).each, strict=True))
        if outcome is not None:
            check_choice("outcome", outcome, fit.outcomes)
            each = {outcome: each[outcome]}
        if not (kept := {name: own for name, own in each.items() if family in (None, own.family)}):
            raise DataError(f"This plot needs family={family!r}, and {listing(each)} had another.")
        if len(each := kept) == 1:
            return draw(*each.values(), *arguments, **options)
        if data := options.get("data"):
            Inside(fit).observations(data, "This plot")
            each = {name: own for name, own in each.items() if name in data.outcomes}
        axes, explained = _panels(options.pop("ax", None), len(each)), set[str]()
        for (name, own), ax in zip(each.items(), axes, strict=True):
            draw(own, *arguments, **options | {"ax": ax})
            if ax.get_ylabel() not in (style.response_name(own), style.latent_name(own)):
                ax.set_title(style.literal(name), loc="left", fontsize="medium")
            labels = set(ax.get_legend_handles_labels()[1])
            if legend := ax.get_legend():
                labels.add(legend.get_title().get_text())
                if labels <= explained:
                    legend.remove()
            explained |= labels
        return axes[0]

    signature = inspect.signature(draw)
    extra = inspect.Parameter("outcome", inspect.Parameter.KEYWORD_ONLY, default=None)
    cast(Any, drawn).__signature__ = signature.replace(
        parameters=[*signature.parameters.values(), extra]
    )
    return drawn
