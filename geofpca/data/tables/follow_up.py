"""Each subject's time under observation: its checks, and its cut to a window."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.data.details import FOLLOW_UP, ROLES
from geofpca.errors import DataError, counted, listing

from .doubts import Doubt
from .roles import Columns
from .timeaxis import Span, TimeAxis

# Two columns may hold one time, of which one was stored in single precision.
_ROUNDING = 2e-7
# Visits may go on after a diagnosis, but a wrong unit or clock affects more than this share.
_MANY = 0.5
# No two units of time differ by less than this factor. And a correlation of so many standard errors
# shows that the visits go on until the end of follow-up.
_LEAST_FACTOR, _CLEARLY = 2.9, 3

_IF_MISSING = {
    "event": "Write the code for censored, such as 0, where there was no event.",
    "event_time": "For a censored subject it is the last time known to be free of the event.",
    "entry": "For a subject who was followed from the start, write that time, such as 0.",
}


def check_given(columns: Columns, no_event: Any) -> None:
    given = [role for role in FOLLOW_UP if columns.get(role) is not None]
    given += ["no_event"] * bool(no_event)
    if given and (lacking := [role for role in ("event", "event_time") if role not in given]):
        needed = " and ".join(f"{role} (--{role.replace('_', '-')})" for role in lacking)
        raise DataError(
            f"{given[0]} needs {needed} too. Follow-up is described by how it ended (event) and "
            "when (event_time)."
        )


def _name(columns: Columns, role: str) -> str:
    return f"{ROLES[role].each} {columns.optional[role, None].name!r}"


def _slack(times: Array, axis: TimeAxis) -> Any:
    return 1e-6 / axis.seconds if axis.kind == "dates" else _ROUNDING * np.abs(times)


def checked(
    traits: Mapping[str, Any], columns: Columns, labels: pd.Index, axis: TimeAxis
) -> dict[str, Any]:
    """The traits, with no gap in the follow-up and no entry after its end."""

    def whom(wrong: Any) -> str:
        return f"{counted(wrong.sum(), 'subject')}: {listing(labels[wrong], 3)}"

    for role, advice in _IF_MISSING.items():
        if role in traits and (gaps := pd.isna(traits[role])).any():
            raise DataError(f"The {_name(columns, role)} is missing for {whom(gaps)}. {advice}")
    if "entry" not in traits:
        return dict(traits)
    entry, end = traits["entry"], traits["event_time"]
    if (late := entry > end + _slack(end, axis)).any():
        raise DataError(
            f"The {_name(columns, 'entry')} lies after the {_name(columns, 'event_time')} for "
            f"{whom(late)} (the first has {axis.show(entry[late][0])} and "
            f"{axis.show(end[late][0])}). Both are times on the visits' clock, and not lengths of "
            "follow-up. Correct them, or leave out subjects who were never at risk."
        )
    return {**traits, "entry": np.minimum(entry, end)}


def _in_smaller_unit(last: Array, end: Array) -> bool:
    """Whether the ends follow the `last` visits, and yet all lie many times further from 0."""
    seen = last > 0
    last, end = last[seen], end[seen]
    if not (len(last) and np.ptp(last) and np.ptp(end) and (end > _LEAST_FACTOR * last).all()):
        return False
    return bool(np.corrcoef(last, end)[0, 1] > max(0.5, _CLEARLY / np.sqrt(len(end))))


def doubts(fields: Mapping[str, Any], columns: Columns, rows: Indices) -> Iterator[Doubt]:
    """About a container's fields, whose visits come from these `rows` of the table."""
    traits, times, axis = fields["_traits"], fields["times"], fields["_axis"]
    firsts, sizes = fields["offsets"][:-1], np.diff(fields["offsets"])
    end, name = traits["event_time"], _name(columns, "event_time")
    if (late := times > np.repeat(end + _slack(end, axis), sizes)).any():
        advice = "Correct the times, or delete those rows if the event changes the curve."
        if (affected := np.logical_or.reduceat(late, firsts)).sum() > max(2, _MANY * len(affected)):
            advice = (
                "So many subjects have them that it may be in another unit, or count from another "
                f"start. It must be written as {columns.time.name!r} is."
            )
        text = f"Visits lie after the {name} in {{rows}}, and were kept. {advice}"
        yield Doubt.at(columns.time, rows[late], text)
    lasts = firsts + sizes - 1
    if axis.kind == "numbers" and _in_smaller_unit(times[lasts], end):
        text = (
            f"The {name} is many times the last visit's {columns.time.name!r} in {{rows}}, one for "
            "each subject, so the two may have different units. Write both in the same unit."
        )
        yield Doubt.at(columns.time, rows[lasts], text)
    if "entry" in traits:
        empty = end == traits["entry"]
    else:
        empty = (end == 0) & (np.minimum.reduceat(times, firsts) >= 0)
    if empty.any():
        text = (
            f"Follow-up has no length in {{rows}}, one for each such subject: the {name} is at its "
            "start. They were kept, but spend no time at risk. If the times are rounded, move the "
            "end by half a step. If the event came before the start, leave the subject out."
        )
        yield Doubt.at(columns.time, rows[firsts[empty]], text)


def cut(traits: Mapping[str, Any], span: Span, earliest: float) -> dict[str, Any]:
    """Censored at the window's end, and entering at its start. `earliest` is the first visit."""
    inside = span.holds(end := traits["event_time"])
    end = np.where(inside, end, end.clip(span.start, span.end))
    found = {**traits, "event": traits["event"] * inside, "event_time": end}
    if "censored_as" in traits:
        found["censored_as"] = traits["censored_as"] * inside
    # A window that opens before the study does adds no time at risk.
    if "entry" in traits or span.start > earliest:
        found["entry"] = np.minimum(np.maximum(traits.get("entry", -np.inf), span.start), end)
    return found


def events_lost(before: int, after: int) -> str:
    if before == after:
        return ""
    return f" Follow-up was cut to that range, which keeps {after:,} of {counted(before, 'event')}."
