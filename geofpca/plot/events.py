"""The event of a joint fit: one subject's outlook, and the model beside what happened."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from geofpca import Fit, LongitudinalData
from geofpca.errors import DataError, quoted
from geofpca.internal import (
    Array,
    Inside,
    Outlook,
    events_of,
    fitted_incidence,
    incidence,
    one_subject,
    time_axis,
    until,
)

from . import style
from .panels import by_outcome
from .subjects import places_of
from .times import Clock

_TIMES = 41
# Calibration has up to so many groups, of at least so many subjects.
_MOST_GROUPS, _LEAST_IN_GROUP = 10, 40


def _causes(fit: Fit) -> list[str]:
    return [style.literal(label, 24) for label in events_of(Inside(fit).model, "This plot").causes]


def _shares(ax: Axes, causes: list[str], shares: Array) -> Array:
    """Label the axis, and give what to draw: survival for one cause, and else the risk of each."""
    ax.set(ylabel="Has had the event" if causes[1:] else "Free of the event", ylim=(-0.02, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return shares if causes[1:] else 1 - shares


def _at(fit: Fit, times: Array) -> Any:
    return style.positions(fit.mean([]).time, Inside(fit).axis.decode(times))


def _one_outlook(fit: Fit, landmark: Any, horizon: Any) -> Outlook:
    if np.ndim(landmark) or np.ndim(horizon):
        raise DataError("This plot takes one landmark and one horizon.")
    return Outlook.of(Inside(Inside(fit).whole).model, landmark, horizon)


@by_outcome
def risk(
    fit: Fit,
    subject: Hashable,
    *,
    landmark: Any,
    horizon: Any,
    data: LongitudinalData | None = None,
    level: float = 0.95,
    response: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A subject's visits until the landmark, its curve, and on the right its survival from then."""
    outlook, whole = _one_outlook(fit, landmark, horizon), Inside(fit).whole
    data = Inside(fit).observations(data, "This plot")
    start, length = outlook.landmarks[0], outlook.horizons[0]
    seen, any_visit = until(one_subject(data, places_of(data, subject)[0]), outlook.model, start)
    if not len(any_visit):
        raise DataError(f"Subject {quoted(subject)} has no visit by the landmark.")
    ax, scale, axis = style.axes(ax), style.Scale(fit, response), Inside(fit).axis
    times = np.linspace(outlook.model.scaling.domain.start, start + length, 101)
    curve = fit.predict(seen, axis.decode(times), level, response=scale.response).isel(subject=0)
    ax.plot(x := style.label_time(ax, curve.time), curve.estimate, color="0.3")
    ax.fill_between(x, curve.lower, curve.upper, color="0.3", alpha=0.12, lw=0)
    own, sides = Inside(fit).own_rows(seen), style.sides(seen)
    x = _at(fit, axis.convert(seen.times, time_axis(seen)))
    y = scale.values(seen.values / np.where(own, Inside(fit).sizes(seen), 1))
    style.marks(ax, x[own], y[own], sides[own], "0.3")
    ax.plot(x[own & (sides == 0)], y[own & (sides == 0)], "o", color="0.3", markersize=4)
    ax.axvline(_at(fit, outlook.landmarks)[0], color="0.5", lw=1, ls=":")
    ax.set_title(style.literal(f"{data.subject_name} {subject}"), loc="right", fontsize="small")
    scale.label(ax)

    ahead, right, causes = np.linspace(0, length, _TIMES), ax.twinx(), _causes(fit)
    found = whole.risk(seen, landmark=landmark, horizon=ahead[1:], level=level).to_dataarray()
    shares = np.pad(found.values.reshape(3, _TIMES - 1, -1), ((0, 0), (1, 0), (0, 0)))
    for k, (middle, *ends) in enumerate(_shares(right, causes, shares).transpose(2, 0, 1)):
        right.plot(x := _at(fit, start + ahead), middle, label=causes[k], **style.line(k))
        right.fill_between(x, *ends, color=style.line(k)["color"], alpha=0.15, lw=0)
    if causes[1:]:
        right.legend(title="Cause", fontsize="small")
    else:
        right.yaxis.label.set_color(style.COLOURS[0])
    return ax


def survival(fit: Fit, *, data: LongitudinalData | None = None, ax: Axes | None = None) -> Axes:
    """The fitted survival beside Kaplan and Meier's, with its 95% band, or each cause's risk."""
    causes, model = _causes(fit), Inside(fit).model
    data, domain = Inside(fit).observations(data, "This plot"), model.scaling.domain
    if data.events is None:
        raise DataError("This plot needs data that were built with event and event_time.")
    entry, end, cause = events_of(model, "").ends(data, domain)
    weights = np.ones(len(end)) if data.weights is None else np.asarray(data.weights)
    ax, (coarse, fine) = style.axes(ax), (np.linspace(0, end.max(), k) for k in (_TIMES, 500))
    style.label_time(ax, fit.mean([]).time)
    x, steps = (_at(fit, domain.start + domain.length * own) for own in (coarse, fine))
    for k, fitted in enumerate(_shares(ax, causes, fitted_incidence(model, data, coarse))):
        middle, *ends = _shares(ax, causes, incidence(end, cause, k + 1, weights, fine, entry))
        colour = style.line(k)["color"]
        names = [f"{causes[k]}, {own}" for own in ("fitted", "observed")]
        names = names if causes[1:] else ["Fitted", "Kaplan-Meier"]
        ax.plot(x, fitted, color=colour, lw=2, ls="--", label=names[0])
        ax.step(steps, middle, where="post", color=colour, lw=1, label=names[1])
        ax.fill_between(steps, ends[0], ends[1], step="post", color=colour, alpha=0.12, lw=0)
    ax.legend(fontsize="small")
    return ax


def calibration(
    fit: Fit,
    *,
    landmark: Any,
    horizon: Any,
    data: LongitudinalData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """In groups of like risk, the share who had the event against their average risk."""
    outlook, causes = _one_outlook(fit, landmark, horizon), _causes(fit)
    data = Inside(fit).observations(data, "This plot")
    ((risks, end, cause, weights, (by,), _),) = outlook.followed(data)
    ax, count = style.axes(ax), np.clip(len(end) // _LEAST_IN_GROUP, min(2, len(end)), _MOST_GROUPS)
    for k, own in enumerate(risks[:, 0].T):
        groups = np.array_split(np.argsort(own), count)
        x = [np.average(own[g], weights=weights[g]) for g in groups]
        y, *ends = np.transpose(
            [incidence(end[g], cause[g], k + 1, weights[g], by) for g in groups]
        )
        look = {"fmt": "os^Dv"[k % 5], "color": style.line(k)["color"], "label": causes[k]}
        ax.errorbar(x, y, np.abs(ends - y), lw=1, markersize=5, **look)
    top, start = min(1.02, 1.05 * max(ax.dataLim.max)), outlook.landmarks[0]
    ax.plot([0, top], [0, top], color="0.5", lw=1, ls=":")
    period = style.literal(Clock(fit).span(start, start + outlook.horizons[0]))
    ax.set(xlabel=f"Predicted risk {period}", ylabel="Observed, with 95% interval")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    if Inside(fit).has_fitted(data):
        ax.set_title("On the fitted subjects, so optimistic", loc="right", fontsize="small")
    if causes[1:]:
        ax.legend(title="Cause", fontsize="small")
    return ax
