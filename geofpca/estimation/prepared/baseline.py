"""Where the baseline hazard steps, and whether the events are grouped in time.

Time runs from 0 to 1, and `ends` holds each subject's entry, end of follow-up and cause, as rows.
"""

import numpy as np
from scipy.special import betainc

from geofpca.core import Array

# A step has about this many events of its cause, and there are so many steps at most. Curves that
# drive the hazard leave it little else to follow.
_EVENTS_EACH, _MOST_STEPS = 20, 7
# With grouped events the curves are seen only once in each step, so the steps are finer.
_GROUPED_EVENTS_EACH, _MOST_GROUPED_STEPS = 4, 12
# A heap of events lies within one of these widths, and is compared with this much time beside it.
_HEAP_WIDTHS, _BESIDE = (0.005, 0.02, 0.05), 0.1
# Its rate is over this many times theirs, at this level of significance.
_HEAP_RATIO, _HEAP_LEVEL = 2.5, 1e-3


def time_at_risk(ends: Array, cuts: Array) -> Array:
    """Of all the subjects together, between each two cuts along the first axis."""

    def until(times: Array) -> Array:
        """The sum of the times, each cut off at the cut."""
        below = np.searchsorted(times := np.sort(times), cuts)
        return np.append(0, times.cumsum())[below] + (len(times) - below) * cuts

    return np.diff(until(ends[1]) - until(ends[0]), axis=0)


def are_grouped(ends: Array, origin: float, splines: int) -> bool:
    """Whether events come in heaps, as they do when they are dated at rounds of visits.

    A curve of so many `splines` cannot follow more heaps than that, so smaller ones do no harm.
    """
    times = np.sort(ends[1, ends[2] > 0])
    for width in _HEAP_WIDTHS:
        # A heap at the end of follow-up lies at the end of its window.
        starts = np.minimum(np.unique(times), ends[1].max() - width)
        cuts = starts + np.array([-_BESIDE, 0, width + 1e-9, width + _BESIDE])[:, None]
        before, within, after = np.diff(np.searchsorted(times, cuts), axis=0)
        earlier, during, later = time_at_risk(ends, cuts.clip(origin)) + 1e-12
        # Given the events before and within a window, the number within is binomial.
        share = _HEAP_RATIO * during / (_HEAP_RATIO * during + earlier)
        rises = betainc(within, before + 1, share) < _HEAP_LEVEL
        falls = within * later > _HEAP_RATIO * after * during
        if (rises & falls & (within >= len(times) / splines)).any():
            return True
    return False


def quantile_knots(times: Array, origin: float, grouped: bool) -> Array:
    """From the times of one cause's events."""
    least, most = (
        (_GROUPED_EVENTS_EACH, _MOST_GROUPED_STEPS) if grouped else (_EVENTS_EACH, _MOST_STEPS)
    )
    count = np.clip(len(times) // least, 1, most)
    knots = np.unique(np.quantile(times, np.arange(1, count) / count, method="lower"))
    # Tied times could leave a step without an event.
    return knots[(knots > origin) & (knots < times.max())]


def middles(ends: Array, cuts: Array) -> Array:
    """The average of the time at risk between each two cuts."""
    entry, end = (times[:, None].clip(cuts[:-1], cuts[1:]) for times in ends[:2])
    exposure = (end - entry).sum(0)
    moment = (end**2 - entry**2).sum(0) / 2
    return np.divide(moment, exposure, cuts[1:].copy(), where=exposure > 0)
