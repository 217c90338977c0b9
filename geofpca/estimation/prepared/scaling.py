"""Between the user's units and the core's: time on [0, 1], values centred and standardised."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from geofpca.core import Array, Indices
from geofpca.core.geometry.basis import Basis
from geofpca.core.visits import STRIDE, Visits
from geofpca.data.container import LongitudinalData
from geofpca.errors import DataError

from . import families
from .covariates import Encoding
from .domain import Domain
from .events import Events
from .transform import Transform

# Within this share of its domain's length, one outcome's curves have had little time to change.
MARGIN = 0.05


@dataclass(frozen=True)
class Scaling:
    """A value y at time t reaches the core as (transform(y) − centre(t)) / spread."""

    domain: Domain
    centre: PPoly
    spread: float
    encoding: Encoding
    offset: float = 0.0  # where this outcome's time starts in the core
    family: str = "gaussian"  # for any other, the centre is an offset on the link's scale
    latent: bool = False  # whether the fit was by quadrature
    weight: float = 1.0  # the average over the visits of any sampling weights, which is their unit
    grades: families.Grades = field(default_factory=families.Grades)
    transform: Transform = field(default_factory=Transform)
    events: Events | None = None  # of all the outcomes together

    @property
    def each(self) -> tuple["Scaling", ...]:
        return (self,)

    @property
    def unit(self) -> float:
        """Of an eigenvalue."""
        return self.spread**2 * self.domain.length

    @property
    def kind(self) -> dict[str, Any]:
        """The options that say what the values are."""
        return {"family": self.family, "censored": self.latent and self.family == "gaussian"}

    def clock(self, times: Array) -> Array:
        return self.offset + self.domain.unit(times).clip(0, 1)

    def evaluate(self, basis: Basis, times: Array, derivative: int = 0) -> Array:
        """A basis stretched over the domain, shape (time, size)."""
        return basis(self.clock(times), derivative) / self.domain.length**derivative

    def level(self, times: Array, derivative: int = 0) -> Array:
        return self.centre(np.clip(times, self.domain.start, self.domain.end), derivative)

    def covers(self, times: Array) -> Any:
        """Which times are near enough to the domain to be taken as if at its end."""
        return np.abs(self.domain.unit(times) - 0.5) <= 0.5 + MARGIN

    def spreads(self, data: LongitudinalData) -> Array:
        """Of each row."""
        return np.array([own.spread for own in self.each])[self.places(data)]

    def places(self, data: LongitudinalData) -> Indices:
        """Each row's outcome among these."""
        return np.zeros(data.n_observations, np.intp)

    def by_subject(self, F: Array, data: LongitudinalData) -> Array:
        """Each subject's `deviance`."""
        terms = np.log(2 * np.pi) + 2 * np.log([own.spread for own in self.each])
        terms = terms[places := self.places(data)]
        for j, own in enumerate(self.each):
            if own.transform:
                terms[places == j] += own.transform.deviances(data, places == j)
        return F + np.add.reduceat(terms, data.offsets[:-1])

    def values_of(self, visits: Visits) -> Array:
        """One outcome's, no longer standardised."""
        time = self.domain.start + self.domain.length * visits.time
        return self.centre(time) + self.spread * visits.value

    def sampling(self, data: LongitudinalData) -> Array | None:
        """The subjects' weights as the core sees them."""
        return None if data._weights is None else data._weights / self.weight

    def visits(self, data: LongitudinalData) -> Visits:
        times = self.domain.inside(self.domain.axis.convert(data.times, data._axis))
        detailed = self.detailed(data)
        rows = np.ones(len(times), bool) if detailed else slice(None)
        values, details = self._values(data, rows, times, detailed)
        return self._visits(data, self.domain.unit(times), values, details)

    def _visits(
        self, data: LongitudinalData, clock: Array, values: Array, details: Array | None
    ) -> Visits:
        covariates, weights = self.encoding.encode(data), self.sampling(data)
        changing = self.encoding.by_visit(data) if self.encoding.changing else None
        ends = self.events.ends(data, self.domain) if self.events else None
        return Visits(
            clock, values, data.offsets, covariates, None, details, weights, changing, ends
        )

    def detailed(self, data: LongitudinalData) -> bool:
        return any(own.latent for own in self.each) or bool(
            self.events or np.any(data._details.get("censored", 0))
        )

    def _values(
        self, data: LongitudinalData, rows: Any, times: Array, detailed: bool
    ) -> tuple[Array, Array | None]:
        """The marked rows' values as the core sees them, and their details."""
        y, centre = self.transform(self.transform.checked(data, rows)), self.level(times)
        values = (y - centre) / self.spread if self.family == "gaussian" else y
        if not detailed:
            return values, None
        size = families.sizes(data, rows, self.family)
        if self.family == "ordinal":
            values, size = (
                families.ranks(data, rows, self.grades),
                size * len(self.grades.values) - 1,
            )
        return values, families.details(y, size, self.family, centre, self.spread)

    def deviance(self, F: Any, visits: Any) -> Any:
        """−2 log-likelihood of the fitted data in the user's units, from the core's F."""
        jacobian = sum(own.transform.jacobian for own in self.each) / self.weight
        return F + visits * (np.log(2 * np.pi) + 2 * np.log(self.spread)) + jacobian


@dataclass(frozen=True, kw_only=True)
class JointScaling(Scaling):
    """Of several outcomes. The domain spans theirs, and the spread is their geometric mean."""

    parts: tuple[Scaling, ...]
    names: tuple[str, ...]
    scales: tuple[float, ...]  # what each is divided by when components are made orthonormal

    @classmethod
    def of(
        cls, parts: Sequence[Scaling], names: Sequence[str], scales: Sequence[float], counts: Any
    ) -> "JointScaling":
        start, end = min(p.domain.start for p in parts), max(p.domain.end for p in parts)
        domain = Domain(parts[0].domain.axis, start, end)
        return cls(
            domain,
            constant(0.0, domain),
            float(np.exp(np.average(np.log([part.spread for part in parts]), weights=counts))),
            parts[0].encoding,
            parts=tuple(replace(part, offset=STRIDE * j) for j, part in enumerate(parts)),
            names=tuple(names),
            scales=tuple(scales),
        )

    @property
    def each(self) -> tuple[Scaling, ...]:
        return self.parts

    @property
    def _units(self) -> Array:
        return np.array([part.unit for part in self.parts]) / np.square(self.scales)

    @property
    def unit(self) -> float:
        return float(np.exp(np.log(self._units).mean()))

    @property
    def weights(self) -> tuple[float, ...]:
        """Of the outcomes' bases, for orthonormal coefficients to be orthonormal components."""
        return tuple(np.sqrt(self.unit / self._units).tolist())

    def places(self, data: LongitudinalData) -> Indices:
        return np.array([self.names.index(name) for name in data.outcomes])[data._places]

    def visits(self, data: LongitudinalData) -> Visits:
        times = self.domain.inside(self.domain.axis.convert(data.times, data._axis))
        places, (clock, values) = self.places(data), np.empty((2, data.n_observations))
        details = np.empty((3, len(times))) if self.detailed(data) else None
        for j, (name, part) in enumerate(zip(self.names, self.parts, strict=True)):
            own = times[rows := places == j]
            if (outside := own[~part.covers(own)]).size:
                raise DataError(
                    f"{name!r} at time {self.domain.axis.show(outside[0], 12)} is outside that "
                    f"outcome's domain, {part.domain}. Curves are not extrapolated: leave such "
                    "visits out, or fit with a wider domain."
                )
            clock[rows] = part.clock(own)
            values[rows], own_details = part._values(data, rows, own, details is not None)
            if details is not None:
                details[:, rows] = own_details
        return self._visits(data, clock, values, details)


def constant(value: float, domain: Domain) -> PPoly:
    return PPoly([[value]], [domain.start, domain.end])
