"""How and when each subject's follow-up ended, as the core sees it, and the hazard that suits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.hazard import Hazard
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataError, listing
from geofpca.estimation.asked.options import Options

from .covariates import Encoding
from .domain import Domain

# A step of the baseline has about this many events of its cause, and there are so many steps at
# most. Curves that drive the hazard leave it little else to follow.
_EVENTS_EACH, _MOST_STEPS = 20, 7


def span(data: Data, given: Any) -> Any:
    """The domain: from the first visit or entry to the last follow-up, unless one is given."""

    def ends(part: LongitudinalData) -> list[float]:
        times = np.concatenate(
            [part.times, *(part._traits.get(role, ()) for role in ("entry", "event_time"))]
        )
        return [times.min(), times.max()]

    observed = Domain.of(axis := data._axis, np.array(data._parts().gather(ends)), None)
    if given is None:
        return axis.decode(np.array([observed.start, observed.end]))
    domain = Domain.of(axis, np.empty(0), given)
    domain.check_covers(data)
    if not domain.holds(np.array([observed.start, observed.end])).all():
        ends_given = [axis.literal(end) for end in (domain.start, domain.end)]
        raise DataError(
            f"Subjects are followed from {observed}, beyond the domain, {domain}. Widen it, or "
            f"censor them at its ends with data.between({', '.join(ends_given)}) (--between "
            f"{' '.join(ends_given)})."
        )
    return given


def _ends(data: LongitudinalData, domain: Domain, causes: tuple[Any, ...]) -> Array:
    def unit(times: Array) -> Array:
        return domain.unit(domain.axis.convert(times, data._axis))

    if "event" not in data._traits:
        # Whoever came to a visit had lasted until then.
        last = unit(np.maximum.reduceat(data.times, data.offsets[:-1])).clip(0, 1)
        return np.array([0 * last, last, 0 * last])
    codes, own = data._traits["event"].astype(int), data._source.causes
    if unknown := [own[k - 1] for k in np.unique(codes) if k and own[k - 1] not in causes]:
        raise DataError(
            f"These data have the event {listing(unknown)}, but the fit knows only "
            f"{listing(causes)}. Code the events as the fit's were, or leave them out."
        )
    places = np.array([0, *(causes.index(label) + 1 if label in causes else 0 for label in own)])
    end = unit(data._traits["event_time"])
    entry = unit(data._traits["entry"]) if "entry" in data._traits else 0 * end
    # An event beyond the domain says only that the subject lasted through it.
    return np.array([entry.clip(0, 1), end.clip(0, 1), places[codes] * (end < 1 + 1e-9)])


def _origin(data: Data, ends: Array, domain: Domain) -> float:
    """Where follow-up starts. Visits before time 0 are screening, if no event comes before it."""
    if domain.axis.kind == "dates" or not domain.start < 0 < domain.end:
        return 0.0
    entry, end, cause = ends
    zero = float(domain.unit(np.zeros(1))[0])
    entered = "entry" in data._source.reading and (entry < zero).any()
    return 0.0 if entered or (end[cause > 0] < zero).any() else zero


def _given_knots(given: Any, domain: Domain) -> Array:
    if not ((knots := domain.unit(np.array(given, float))) * (1 - knots) > 0).all():
        raise DataError(f"hazard_knots must lie inside the domain, {domain}.")
    return knots


def _quantile_knots(times: Array, origin: float) -> Array:
    """From the times of one cause's events."""
    count = np.clip(len(times) // _EVENTS_EACH, 1, _MOST_STEPS)
    knots = np.unique(np.quantile(times, np.arange(1, count) / count, method="lower"))
    # Tied times could leave a step without an event.
    return knots[(knots > origin) & (knots < times.max())]


def time_at_risk(ends: Array, cuts: Array) -> Array:
    """Of all the subjects together, between each two cuts."""
    entry, end = ends[:2, :, None]
    return np.diff(np.minimum(cuts, end) - np.minimum(cuts, entry)).sum(0)


def _tuples(arrays: list[Array]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(array.tolist()) for array in arrays)


@dataclass(frozen=True)
class Events:
    hazard: Hazard
    causes: tuple[Any, ...]  # their labels
    counts: tuple[int, ...]  # of the fitted subjects' events

    @classmethod
    def of(cls, data: Data, domain: Domain, encoding: Encoding, options: Options) -> "Events":
        """It refuses follow-up that could not settle a hazard."""
        labels = data._source.causes
        ends = np.hstack(data._parts().gather(lambda part: _ends(part, domain, labels)))
        if not (seen := np.unique(ends[2][ends[2] > 0]).astype(int)).size:
            raise DataError(
                "No subject has an event, so there is no hazard to fit. Check that 0 stands for "
                "censored, or build the data without event and event_time."
            )
        times, origin = [ends[1, ends[2] == k] for k in seen], _origin(data, ends, domain)
        if options.hazard_knots is None:
            knots = [_quantile_knots(dated, origin) for dated in times]
        else:
            knots = [_given_knots(options.hazard_knots, domain)] * len(seen)
        rates = []
        for code, dated, inner in zip(seen, times, knots, strict=True):
            cuts = np.r_[0, inner, 1]
            counts = np.bincount(np.searchsorted(inner, dated), minlength=len(inner) + 1)
            for step in np.flatnonzero(counts == 0)[:1]:
                stretch = domain.axis.show_range(
                    *(domain.start + domain.length * cuts[step : step + 2])
                )
                which = f" {labels[code - 1]!r}" * (len(seen) > 1)
                raise DataError(
                    f"Nobody has the event{which} from {stretch}, so its hazard there would be "
                    "zero. Give fewer hazard_knots, or leave them out."
                )
            rates.append(np.log(counts / np.maximum(time_at_risk(ends, cuts.clip(origin)), 1e-9)))
        hazard = Hazard(
            _tuples(knots),
            encoding.columns(options.hazard_effects),
            options.n_outcomes,
            _tuples(rates),
            float(np.log(domain.length)),
            not options.beside_latent,
            origin,
        )
        return cls(hazard, tuple(labels[k - 1] for k in seen), tuple(map(len, times)))

    def start(self, domain: Domain) -> float:
        """The time from which subjects are at risk, unless they enter later."""
        return 0.0 if self.hazard.origin else domain.start

    def ends(self, data: LongitudinalData, domain: Domain) -> Array:
        """As `Visits.ends`."""
        return _ends(data, domain, self.causes)
