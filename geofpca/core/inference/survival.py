"""Kaplan and Meier's curve, and how well risks foretold the events of censored subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geofpca.core import Array

_Z = 1.96


def kaplan_meier(
    end: Array, ended: Any, weights: Array, first: Any = False, entry: Array | None = None
) -> Callable[..., Array]:
    """The chance of lasting through a time, or with `before` of lasting until it.

    Those who `ended` are its events. Any marked as `first` leave before the others of their time.
    """
    times, places = np.unique(end, return_inverse=True)
    events, leaving, early = (np.bincount(places, weights * own) for own in (ended, 1, first))
    present = leaving[::-1].cumsum()[::-1] - early
    if entry is not None:
        arrivals = np.bincount(np.searchsorted(times, entry, "right"), weights, len(times) + 1)
        present -= arrivals[::-1].cumsum()[::-1][1:]
    lasting = np.append(1, np.cumprod(1 - events / np.maximum(present, np.maximum(events, 1e-300))))

    def at(time: Any, before: bool = False) -> Array:
        return lasting[np.searchsorted(times, time, "left" if before else "right")]

    return at


def incidence(
    end: Array, cause: Array, which: int, weights: Array, at: Any, entry: Array | None = None
) -> Array:
    """The share with that cause by each time (Aalen and Johansen), and its 95% bounds.

    The bounds are Wilson's, for as many subjects as would leave those still at risk (Peto).
    """
    times, places = np.unique(end, return_inverse=True)
    lasting = kaplan_meier(end, cause > 0, weights, entry=entry)
    own, every = (np.bincount(places, weights * marks) for marks in (cause == which, cause > 0))
    steps = (lasting(times, True) - lasting(times)) * own / np.maximum(every, 1e-300)
    share = np.append(0, steps.cumsum())[np.searchsorted(times, at, "right")].clip(0, 1)
    last = np.minimum(at, times[-1])
    present = len(end) - np.searchsorted(np.sort(end), last)
    present -= 0 if entry is None else len(end) - np.searchsorted(np.sort(entry), last, "right")
    n = np.maximum(present * weights.mean() ** 2 / (weights**2).mean(), 1)
    pull = _Z**2 * lasting(last, True) / n
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.array([share, *((share + pull / 2 + k * half) / (1 + pull) for k in (-1, 1))])


def accuracy(
    risk: Array, end: Array, cause: Array, which: int, by: float, weights: Array
) -> tuple[float, float]:
    """Brier's score and the AUC, for an event of that cause `by` that time.

    Each subject whose fate is known stands in for those who were censored before it was. Whoever
    is censored at `by` itself is known to have lasted. Both are NaN if follow-up stops before then.
    """
    followed = kaplan_meier(end, cause == 0, weights, cause > 0)
    if not followed(by, before=True):
        return np.nan, np.nan
    struck = (cause > 0) & (end <= by)
    known = np.where(struck | (end >= by), followed(np.minimum(end, by), before=True), 0)
    own = np.divide(weights, known, np.zeros(len(end)), where=known > 0)
    case = struck & (cause == which)
    places = np.unique(risk, return_inverse=True)[1]
    cases, others = (np.bincount(places, own * marks) for marks in (case, ~case))
    pairs = cases.sum() * others.sum()
    auc = cases @ (others.cumsum() - others / 2) / pairs if pairs else np.nan
    return float(own @ (case - risk) ** 2 / own.sum()), float(auc)
