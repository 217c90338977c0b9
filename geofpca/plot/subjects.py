"""What the fit says of each subject."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geofpca import Fit, LongitudinalData
from geofpca.errors import DataError, listed, listing
from geofpca.internal import Indices, Inside, one_subject, time_axis

from . import style
from .panels import by_outcome


def places_of(data: LongitudinalData, subjects: Hashable | Sequence[Hashable]) -> Indices:
    one = isinstance(subjects, tuple) and subjects in data.subjects
    wanted = pd.Index([subjects] if one else listed(subjects), dtype=object, tupleize_cols=False)
    if ((places := data.subjects.astype(object).get_indexer(wanted)) < 0).any():
        text = isinstance(first := data.subjects[0], str) and not isinstance(wanted[0], str)
        hint = f" The labels are text, such as {first!r}." * text
        raise DataError(f"There is no subject {listing(wanted[places < 0])}.{hint}")
    return places


def scores(
    fit: Fit,
    components: int | Sequence[int] | None = None,
    *,
    data: LongitudinalData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two components' scores against each other, or a histogram of one's."""
    components = listed(components) or list(range(1, min(fit.n_components, 2) + 1))
    if len(components) > 2:
        raise DataError(f"Scores can be drawn for one or two components, not {len(components)}.")
    for k in components:
        style.check_component(fit, k)
    ax, estimates = style.axes(ax), fit.scores(data).estimate.sel(component=list(components)).values
    names = [f"Score {k} ({fit.explained_variance_ratio.values[k - 1]:.1%})" for k in components]
    if len(components) == 1:
        ax.hist(estimates, bins=25, color=style.COLOURS[0])
    else:
        style.dots(ax, estimates[:, 0], estimates[:, 1], style.COLOURS[0])
    ax.set(xlabel=names[0], ylabel=[*names, "Subjects"][1])
    return ax


@by_outcome
def trajectories(
    fit: Fit,
    subjects: Hashable | Sequence[Hashable] | None = None,
    *,
    data: LongitudinalData | None = None,
    level: float = 0.95,
    response: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Subjects' visits and curves with bands. By default a low, a middling and a high one."""
    data = Inside(fit).observations(data, "This plot")
    times, own = (
        style.positions(fit.mean([]).time, time_axis(data).decode(data.times)),
        Inside(fit).own_rows(data),
    )
    if subjects is None:
        order = np.argsort(fit.scores(data).estimate.values[:, 0])
        places = np.unique(order[(np.array([0.1, 0.5, 0.9]) * len(order)).astype(int)])
    else:
        places = places_of(data, subjects)
    ax, scale = style.axes(ax), style.Scale(fit, response)
    centre = fit.mean(response=scale.response)
    time = style.label_time(ax, centre.time)
    ax.plot(time, centre, color="0.6", lw=1, label=scale.centre)
    values, sides = data.values / np.where(own, Inside(fit).sizes(data), 1), style.sides(data)
    for index, i in enumerate(places):
        curve, look = (
            fit.predict(one_subject(data, i), level=level, response=scale.response).isel(subject=0),
            style.line(index),
        )
        rows = data.offsets[i] + np.flatnonzero(own[data.offsets[i] : data.offsets[i + 1]])
        ax.plot(time, curve.estimate, label=style.literal(data.subjects[i], 24), **look)
        ax.fill_between(time, curve.lower, curve.upper, color=look["color"], alpha=0.15, lw=0)
        x, y, exact = times[rows], scale.values(values[rows]), sides[rows] == 0
        style.marks(ax, x, y, sides[rows], look["color"])
        ax.plot(x[exact], y[exact], "os^Dv"[index % 5], color=look["color"], markersize=4)
    scale.label(ax)
    style.legend_above(ax, style.literal(data.subject_name), 2)
    return ax
