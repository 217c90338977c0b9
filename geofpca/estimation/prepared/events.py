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

from . import baseline
from .covariates import Encoding
from .domain import Domain

# Beside a simpler mean, the components can still bend as a curve of so many splines does.
_LEAST_SPLINES = 10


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


def _are_grouped(ends: Array, origin: float, options: Options) -> bool:
    splines = options.mean_n_basis or 1
    # Straight lines cannot bend towards a heap of events.
    straight = options.n_basis and max(*options.n_basis, splines) <= 2
    return not straight and baseline.are_grouped(ends, origin, max(splines, _LEAST_SPLINES))


def _at_next_visits(knots: Array, times: Array, data: Data, domain: Domain) -> Array:
    """Events that are dated between two rounds of visits stand for all the time between them."""

    def following(part: LongitudinalData) -> Array:
        visits = np.append(np.unique(domain.unit(part.times)), np.inf)
        return visits[np.searchsorted(visits, knots)]

    visits = np.min(data._parts().gather(following), axis=0)
    next_events = (times := np.sort(times))[np.searchsorted(times, knots, "right")]
    return np.where(visits < next_events, visits, knots)


def _knots(
    times: Array, origin: float, grouped: bool, data: Data, domain: Domain, options: Options
) -> Array:
    """Of the cause whose events are at these times."""
    if options.hazard_knots is not None:
        if not ((knots := domain.unit(np.array(options.hazard_knots))) * (1 - knots) > 0).all():
            raise DataError(f"hazard_knots must lie inside the domain, {domain}.")
        return knots
    knots = baseline.quantile_knots(times, origin, grouped)
    return _at_next_visits(knots, times, data, domain) if grouped else knots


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
        grouped = _are_grouped(ends, origin, options)
        knots = [_knots(dated, origin, grouped, data, domain, options) for dated in times]
        rates, middles = [], []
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
            exposure = baseline.time_at_risk(ends, cuts.clip(origin))
            rates.append(np.log(counts / np.maximum(exposure, 1e-9)))
            middles += [baseline.middles(ends, cuts.clip(origin))] if grouped else []
        hazard = Hazard(
            _tuples(knots),
            encoding.columns(options.hazard_effects),
            options.n_outcomes,
            _tuples(rates),
            float(np.log(domain.length)),
            not options.beside_latent,
            origin,
            _tuples(middles),
        )
        return cls(hazard, tuple(labels[k - 1] for k in seen), tuple(map(len, times)))

    def start(self, domain: Domain) -> float:
        """The time from which subjects are at risk, unless they enter later."""
        return 0.0 if self.hazard.origin else domain.start

    def ends(self, data: LongitudinalData, domain: Domain) -> Array:
        """As `Visits.ends`."""
        return _ends(data, domain, self.causes)
