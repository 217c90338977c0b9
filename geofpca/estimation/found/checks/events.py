"""Checks that the follow-up can bear the hazard, and that no event passes for a value."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from geofpca.core.likelihood.hazard import Hazard
from geofpca.core.visits import STRIDE, Visits
from geofpca.data.container import LongitudinalData
from geofpca.errors import counted, listing, option
from geofpca.estimation.prepared.baseline import time_at_risk

from .evidence import Evidence

# With this share of the time at risk before first visits, and no event in it, entry was late.
_UNSEEN = 0.2
# So it was if that time should have had this many events, and this share of them all.
_MISSING_EVENTS, _MISSING_SHARE = 5, 0.03
# A log hazard ratio beyond this, for a category or for one sd, is on its way to infinity.
_RUNAWAY = 8.0
# With fewer events for each hazard ratio, they are biased and their intervals too short.
_EVENTS_EACH = 5
# A value marks an event if this share of its rows end a subject's visits, and chance is this small.
_FINAL, _BY_CHANCE = 0.95, 1e-4


def _before_first_visits(hazard: Hazard, visits: Visits) -> tuple[float, float, float, int]:
    """The time at risk before them and in all, and the events expected and seen before them."""
    assert visits.ends is not None
    entry, end, _ = visits.ends
    first = np.minimum.reduceat(visits.time % STRIDE, visits.offsets[:-1])
    early, expected = np.array([entry, np.minimum(first, end).clip(entry)]), 0.0
    for knots, log_rates in zip(hazard.knots, hazard.rates, strict=True):
        cuts = np.r_[0, knots, 1].clip(hazard.origin)
        expected += float(time_at_risk(early, cuts) @ np.exp(log_rates))
    before, whole = (time_at_risk(a, np.array([hazard.origin, 1]))[0] for a in (early, visits.ends))
    return before, whole, expected, int((end < first).sum())


def late_entry(seen: Evidence) -> Iterator[str]:
    if not (events := seen.model.scaling.events) or "entry" in seen.record.source.reading:
        return
    tally = partial(_before_first_visits, events.hazard)
    before, whole, expected, ended = seen.problem.parts.sum(tally)
    missing = expected > max(_MISSING_EVENTS, _MISSING_SHARE * sum(events.counts))
    if (before > _UNSEEN * whole or missing) and not ended:
        start = events.start(seen.model.scaling.domain)
        yield (
            f"Every subject is taken to be at risk from {seen.at(start)}, yet "
            f"{before / whole:.0%} of that time lies before first visits. If only those who lasted "
            "until a visit are in the data, the hazard is too low. Say when each came under "
            f"observation with {option('entry', 'COLUMN')}, or count time from then with "
            f"{option('since_first_visit', True)}."
        )


def unsure_hazard(seen: Evidence) -> Iterator[str]:
    if not (events := seen.model.scaling.events):
        return
    hazard, terms = events.hazard, seen.model.scaling.encoding.terms
    names = np.array([*(terms[j] for j in hazard.effects), *seen.problem.data.outcomes])
    logs = hazard.log_ratios(seen.model.point.theta)
    for label, count, own in zip(events.causes, events.counts, logs, strict=True):
        which = f" of {label!r}" * (len(logs) > 1)
        if (far := names[np.abs(own) > _RUNAWAY]).size:
            yield (
                f"The hazard ratio{which} for {listing(far.tolist())} runs off to zero or "
                "infinity, and means little. A category may have no event, or a value may define "
                "the event. Merge categories, or leave that term out."
            )
        elif count < _EVENTS_EACH * len(names):
            yield (
                f"With {counted(count, 'event')}{which} for {counted(len(names), 'hazard ratio')}, "
                "these and the risks are less sure than their intervals say. Give fewer "
                f"hazard_effects or outcomes{', or merge causes' * (len(logs) > 1)}."
            )


def _final_rows(part: LongitudinalData, value: float, closing: float) -> tuple[int, int]:
    """How many subjects' last visits have this value, and how many come before `closing`."""
    lasts = part.offsets[1:] - 1
    final = part.values[lasts] == value
    return int(final.sum()), int((part.times[lasts[final]] < closing).sum())


def event_as_value(seen: Evidence) -> Iterator[str]:
    """As when the worst grade is death. Its rows are at times that only the dying have."""
    tally, (first, last) = seen.tally, (times[0] for times in seen.span)
    share_last = seen.problem.data.n_subjects / seen.problem.data.n_observations
    for value, count in ((tally.low, tally.at_low), (tally.high, tally.at_high)):
        if share_last**count > _BY_CHANCE:
            continue
        # A steep trend puts its extreme at the last round of visits alone.
        closing = last - (last - first) / 10
        final, early = seen.parts.sum(partial(_final_rows, value=value, closing=closing))
        if final >= _FINAL * count and early > final / 2:
            yield (
                f"No visit follows a value of {value:g} in {counted(final, 'subject')}, so it may "
                "mark an event such as death. The mean is then distorted wherever such rows have "
                "times of their own. Leave them out, and describe the event with "
                f"{option('event', 'COLUMN')} and {option('event_time', 'COLUMN')}."
            )
