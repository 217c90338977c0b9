"""What a joint fit says of the event: hazard ratios, each subject's risk, and its accuracy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geofpca.core import Array, Indices
from geofpca.core.inference.survival import accuracy
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.integrated import Integrated
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.data.tables.timeaxis import Span
from geofpca.errors import DataError, DataWarning, is_number, listed, quoted, warn
from geofpca.estimation.found.model import Model
from geofpca.estimation.prepared.domain import Domain
from geofpca.estimation.prepared.events import Events

from .bands import Beliefs
from .drawing import normals, quantiles, root_of
from .intervals import formulas_of
from .labels import Labels
from .sampling import Uncertainty

NAMES = "estimate", "lower", "upper"
# Competing causes are taken to share out the events of each of so many stretches evenly.
_STRETCHES = 8
# So many draws lie beyond an interval, and so many resamples give those of the accuracy.
_BEYOND, _RESAMPLES = 12, 400
# The draws along one stretch take as much memory as a curve at so many times.
_ROOM = 100
# Times within this share of the domain are one time, and so are risks equal to so many places.
_TIED, _DECIMALS = 1e-7, 10


def events_of(model: Model, what: str) -> Events:
    if model.scaling.events is None:
        raise DataError(f"{what} needs a fit of data that were built with event and event_time.")
    return model.scaling.events


def _squeezed(found: xr.Dataset, **given: Any) -> xr.Dataset:
    """Without the dimensions that were given as one value, or a lone cause."""
    single = [name for name, own in given.items() if np.ndim(own) == 0]
    return found.squeeze(single).squeeze(["cause"] * (found.sizes["cause"] == 1), drop=True)


def hazard_ratios(
    labels: Labels, uncertainty: Uncertainty, n: float, level: float, weighted: bool
) -> xr.Dataset:
    model, events = uncertainty.model, events_of(labels.model, "hazard_ratios")
    hazard, encoding = events.hazard, model.scaling.encoding
    units = np.r_[encoding.spreads[[*hazard.effects]], [own.spread for own in model.scaling.each]]
    logs = hazard.log_ratios(model.point.theta) / units
    # As survival models do, it trusts the model's errors unless the subjects have uneven weights.
    formulas = formulas_of(uncertainty, n, level)[0 if weighted else -1 :]
    each = [
        margins(hazard.log_ratios(model.point.unpack(errors).theta) / units, False)
        for errors, margins, _ in formulas
    ]
    half = np.max(each, axis=0)[..., 1]
    # An estimate at its limit has no standard error, and the data say nothing of it.
    at_limit = np.abs(model.point.theta[-len(hazard.start) :]) >= hazard.limits[1]
    half[hazard.log_ratios(at_limit)] = np.inf
    with np.errstate(over="ignore"):
        ratios = np.roll(np.exp([logs, logs - half, logs + half]), hazard.outcomes, -1)
    terms = [*labels.outcomes, *(encoding.terms[j] for j in hazard.effects)]
    variables = {name: (("cause", "term"), own) for name, own in zip(NAMES, ratios, strict=True)}
    coords: dict[str, Any] = {"cause": [*events.causes], "term": terms}
    if any(scales := [own.scale_name for own in model.each]):
        scaled = zip_longest(terms, scales)
        coords["per_unit_of"] = "term", [f"{s}({term})" if s else term for term, s in scaled]
    return _squeezed(xr.Dataset(variables, coords))


def chances(model: Model, visits: Visits, times: Array, draws: Array, whole: bool = False) -> Array:
    """Of each cause between the first time and each other: (subject, time, cause, draw).

    `draws` (subject, draw, ...) weigh L's columns. If `whole`, they are the basis's coefficients,
    β and the hazard's parameters.
    """
    hazard, design, point = events_of(model, "").hazard, model.design, model.point
    if not whole:
        shared = np.append(point.beta, point.theta[-len(hazard.start) :])
        shared = np.broadcast_to(shared, (*draws.shape[:2], len(shared)))
        draws = np.concatenate([draws @ point.L.T, shared], 2)
    n, start, last = len(visits), times[0], times.max()
    even = np.linspace(start, last, _STRETCHES + 1)
    cuts = np.unique(np.r_[even, times, hazard.origin, *chain(*hazard.knots)].clip(start, last))
    # The mean may share the basis's columns.
    columns = np.r_[: design.basis.size, design.mean_columns]
    marks = hazard.marks(design)[:, columns]

    def cumulative(cause: int) -> Array:
        """The hazard between each two cuts: (subject, stretch, draw)."""
        rows = hazard.along(cause, design, visits, cuts, np.full(n, last))
        exposure, curves, baseline = (a.reshape(n, -1, *a.shape[1:])[:, :-1] for a in rows[1:])
        on_baseline, alpha = hazard.of(draws, cause)
        on_curves = alpha @ marks * draws[..., : len(columns)]
        eta = baseline @ on_baseline.mT + curves[..., columns] @ on_curves.mT
        at_points = FAMILIES["poisson"].response(eta) * exposure[..., None]
        return at_points.reshape(n, len(cuts) - 1, -1, draws.shape[1]).sum(2)

    by_cause = np.stack([cumulative(k) for k in range(hazard.n_causes)], 2)
    total = by_cause.sum(2, keepdims=True)
    # Differences of one rising curve add up to at most 1, however vast a hazard is.
    struck = np.diff(-np.expm1(-total.cumsum(1)), axis=1, prepend=0)
    found = np.pad(struck * by_cause / np.maximum(total, 1e-300), ((0, 0), (1, 0), (0, 0), (0, 0)))
    return found.cumsum(1)[:, np.searchsorted(cuts, times[1:])]


def _without_rounding(times: Array) -> Array:
    """Times that differ only by rounding, as one's origin can make them, become equal."""
    distinct = np.unique(times)
    firsts = distinct[np.diff(distinct, prepend=-np.inf) > _TIED]
    return firsts[np.searchsorted(firsts, times, "right") - 1]


def _tied_to(ends: Array, times: Array) -> Array:
    nearest = ends[np.abs(ends - times[:, None]).argmin(1)]
    return np.where(np.abs(nearest - times) <= _TIED, nearest, times)


class Followed(NamedTuple):
    """Subjects from one landmark on. Time runs from 0 to 1."""

    risks: Array  # (subject, horizon, cause)
    end: Array
    cause: Array
    weights: Array
    by: Array  # the horizons' ends
    places: Indices  # in the data


@dataclass(frozen=True)
class Outlook:
    """From each landmark over each horizon, as the data hold their times."""

    model: Model
    landmarks: Array
    horizons: Array

    @classmethod
    def of(cls, model: Model, landmark: Any, horizon: Any) -> "Outlook":
        events_of(model, "A risk")
        return cls(model, *cls.times(model.scaling.domain, landmark, horizon))

    @staticmethod
    def times(domain: Domain, landmark: Any, horizon: Any) -> tuple[Array, Array]:
        lengths = replace(domain.axis, kind="durations" if domain.axis.unit else "numbers")
        if all(map(is_number, listed(horizon))) or domain.axis.kind == "numbers":
            lengths = replace(lengths, kind="numbers")
        landmarks = domain.axis.encode(landmark, "landmark")
        horizons = lengths.encode(horizon, "horizon")
        if not (len(landmarks) and len(horizons) and (horizons > _TIED * domain.length).all()):
            raise DataError(f"Give a landmark and a positive horizon, not {quoted(horizon)}.")
        if (outside := landmarks[~domain.holds(landmarks)]).size:
            raise DataError(
                f"The landmark {domain.axis.show(outside[0])} lies outside the domain, {domain}."
            )
        if not domain.holds(np.array([last := landmarks.max() + horizons.max()])).all():
            raise DataError(
                f"The horizon ends at {domain.axis.show(last)}, but nobody was followed beyond "
                f"{domain.axis.show(domain.end)}. Give an earlier landmark or a shorter horizon."
            )
        return landmarks, horizons

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.landmarks), len(self.horizons), len(events_of(self.model, "").causes)

    def _chances(self, visits: Visits, landmark: float, draws: Array, whole: bool = False) -> Array:
        """Within each horizon."""
        times = self.model.scaling.domain.unit(landmark + np.append(0, self.horizons)).clip(0, 1)
        return chances(self.model, visits, times, draws, whole)

    def risks(
        self, uncertainty: Uncertainty | None, level: float, data: LongitudinalData
    ) -> list[Array]:
        """Those of NAMES, each (subject, landmark, horizon, cause). Bounds need `uncertainty`."""
        beliefs, size = (
            Beliefs(self.model, uncertainty),
            len(events_of(self.model, "").hazard.start),
        )
        found = np.full((len(NAMES), data.n_subjects, *self.shape), np.nan)
        room = _ROOM * (_STRETCHES + len(self.horizons)) * self.shape[2]
        for k, landmark in enumerate(self.landmarks):
            seen, places = until(data, self.model, landmark)
            for own in beliefs.of(seen, room, last=size) if len(places) else ():
                assert isinstance(own.terms, Integrated)
                integral, rows = own.terms.integral, places[own.rows]
                each = self._chances(own.visits, landmark, integral.v.T)
                found[0, rows, k] = np.einsum("nhcq,qn->nhc", each, integral.chances)
                if uncertainty:
                    z = normals(own.mean.shape[1], level, _BEYOND, 0)
                    drawn = own.mean[:, None] + z.T @ root_of(own.covariance).mT
                    each = self._chances(own.visits, landmark, drawn, whole=True)
                    found[1:, rows, k] = quantiles(each, level)[1:]
        # A very skewed risk can have its average beyond a quantile.
        return [found[0], np.minimum(found[0], found[1]), np.maximum(found[0], found[2])]

    def labelled(
        self, variables: dict[str, Any], landmark: Any, horizon: Any, **coords: Any
    ) -> xr.Dataset:
        dims = *coords, "landmark", "horizon", "cause"
        coords |= {
            "landmark": self.model.scaling.domain.axis.decode(self.landmarks),
            "horizon": self.horizons,
            "cause": [*events_of(self.model, "").causes],
        }
        found = xr.Dataset({name: (dims, own) for name, own in variables.items()}, coords)
        return _squeezed(found, landmark=landmark, horizon=horizon)

    def followed(self, data: LongitudinalData) -> Iterator[Followed]:
        """For each landmark, those who are at risk then and have had a visit."""
        if "event" not in data._traits:
            raise DataError("Risks are judged on data that were built with event and event_time.")
        domain, risks = self.model.scaling.domain, self.risks(None, 0, data)[0]
        entry, end, cause = events_of(self.model, "").ends(data, domain)
        end = _without_rounding(end)
        weights = np.ones(len(end)) if data._weights is None else data._weights
        for k, landmark in enumerate(self.landmarks):
            times = _tied_to(end, domain.unit(landmark + np.append(0, self.horizons)))
            at_risk = (entry <= times[0] + _TIED) & (end > times[0]) & ~np.isnan(risks[:, k, 0, 0])
            if not at_risk.any():
                raise DataError(
                    f"No subject is followed beyond the landmark {domain.axis.show(landmark)}, "
                    "with a visit by then."
                )
            # In an order that the subjects' labels do not decide, so that resamples do not either.
            rounded = risks[:, k].round(_DECIMALS)
            order = np.lexsort((rounded[:, 0, 0], weights, cause, end))
            rows = order[at_risk[order]]
            yield Followed(rounded[rows], end[rows], cause[rows], weights[rows], times[1:], rows)

    def _warn_of_no_score(self, k: int, h: int, c: int, followed: bool) -> None:
        start, causes = self.landmarks[k], events_of(self.model, "").causes
        period = self.model.scaling.domain.axis.show_range(start, start + self.horizons[h])
        which = f" {causes[c]!r}" * (len(causes) > 1)
        reason = (
            f"None or all of those at risk have the event{which} from {period}, so the AUC is NaN."
            if followed
            else f"Nobody is followed all the way from {period}, so both scores are NaN."
        )
        warn(f"{reason} Give another landmark or horizon.", DataWarning)

    def accuracy(self, data: LongitudinalData, level: float) -> dict[str, Array]:
        """Brier's score and the AUC, with bounds from resampling the subjects."""
        found, rng = np.empty((2, *self.shape, 1 + _RESAMPLES)), np.random.default_rng(0)
        for k, (risks, end, cause, weights, by, _) in enumerate(self.followed(data)):
            n = len(end)
            for b in range(1 + _RESAMPLES):
                own = weights * (np.bincount(rng.integers(n, size=n), minlength=n) if b else 1)
                for h, c in np.ndindex(self.shape[1:]):
                    found[:, k, h, c, b] = accuracy(
                        risks[:, h, c], end, cause, c + 1, float(by[h]), own
                    )
        for k, h, c in np.argwhere(np.isnan(found[1, ..., 0]))[:1]:
            self._warn_of_no_score(k, h, c, followed=not np.isnan(found[0, k, h, c, 0]))
        usable = np.where(np.isnan(found[..., :1]), 0, found[..., 1:])
        bounds = np.nanquantile(usable, [(1 - level) / 2, (1 + level) / 2], axis=-1)
        each = {"": found[..., 0], "_lower": bounds[0], "_upper": bounds[1]}
        return {
            name + end: own[j] + 0 * found[j, ..., 0]
            for j, name in enumerate(("brier", "auc"))
            for end, own in each.items()
        }


def until(data: LongitudinalData, model: Model, landmark: float) -> tuple[LongitudinalData, Any]:
    """The visits by then, as if all had lasted that long, and the places of those with any."""
    axis = model.scaling.domain.axis
    rows = Span(axis, -np.inf, landmark).holds(axis.convert(data.times, data._axis))
    seen = data._rows(rows)
    ends = np.full(seen.n_subjects, data._axis.convert(np.array([landmark]), axis)[0])
    traits = {"event": 0 * ends, "event_time": ends}
    return replace(seen, _traits=traits), np.unique(data._owner[rows])
