"""One outcome's typical curve in the data's units, over the times that the report describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from geofpca import Fit
from geofpca.internal import Array, Inside, Span
from geofpca.plot.times import Clock

# A tail is thin beyond this share of the subjects, as for a survival curve, within these counts.
_THIN, _LEAST, _PLENTY = 0.1, 5, 200
# One that is shorter than this share of the domain is kept.
_SHORT = 0.05
# A subject left early if this share of the window was still to come.
_EARLY = 0.25
# A turn is clear if it stands out by this share of the curve's range, and is so rarely at an end.
_STANDS_OUT, _RARELY = 0.1, 0.05


def _well_seen(first: Array, last: Array, start: float, end: float) -> tuple[float, float]:
    """The domain without its thin tails, to round times, from subjects' first and last visits."""
    count = min(int(np.clip(np.ceil(_THIN * len(first)), _LEAST, _PLENTY)), len(first))
    early, late, length = np.sort(first)[count - 1], np.sort(last)[-count], end - start
    step = 10 ** (np.floor(np.log10(length)) - 1)
    early = np.ceil(early / step) * step if early - start > _SHORT * length else start
    late = np.floor(late / step) * step if end - late > _SHORT * length else end
    return (float(early), float(late)) if early < late else (start, end)


@dataclass(frozen=True)
class Course:
    fit: Fit
    start: float
    end: float
    chosen: bool  # by the user
    thin: bool  # whether it reaches into a tail where few are seen
    lost: bool  # whether most subjects were last seen well before its end
    _found: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, between: Any = None) -> Self:
        """Over as much of `between` as this outcome's domain holds, or where enough are seen."""
        data, domain = Inside(fit).own_observations(None, "A report"), Inside(fit).model.own.domain
        first, last = data.times[data.offsets[:-1]], data.times[data.offsets[1:] - 1]
        span = Span.of(domain.axis, *between or (None, None))
        start, end = max(span.start, domain.start), min(span.end, domain.end)
        early, late = _well_seen(first, last, domain.start, domain.end)
        if not (chosen := bool(between) and start < end):
            start, end = early, late
        near = _SHORT * domain.length
        thin = start < early - near or end > late + near
        lost = float(np.median(last)) < end - _EARLY * (end - start)
        return cls(fit, start, end, chosen, thin, lost)

    @property
    def name(self) -> str:
        return self.fit.outcomes[0]

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.fit)

    @property
    def span(self) -> str:
        return self.clock.span(self.start, self.end)

    @property
    def between(self) -> Any:
        return tuple(Inside(self.fit).axis.decode(np.array([self.start, self.end])))

    @property
    def outside(self) -> list[tuple[float, float]]:
        """The rest of the domain."""
        domain = Inside(self.fit).model.own.domain
        return [(a, b) for a, b in ((domain.start, self.start), (self.end, domain.end)) if a < b]

    @property
    def times(self) -> Array:
        return np.linspace(self.start, self.end, 1001)

    @cached_property
    def latent(self) -> Array:
        """The mean at `times`, on the model's scale."""
        return Inside(self.fit).model.mean_and_effects(self.times)[0]

    @cached_property
    def curve(self) -> Array:
        return np.asarray(Inside(self.fit).model.response.of(self.latent))

    def features(
        self, kind: Mapping[str, Any] | None = None, versus: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """A row for each. The fit must be at an optimum."""
        if (key := repr((kind, versus))) not in self._found:
            found = self.fit.mean_features(
                self.between, response=True, covariates=kind, versus=versus
            )
            self._found[key] = found.to_dataframe()
        return self._found[key]

    @property
    def uncertain(self) -> bool:
        """Whether the mean was estimated, and has intervals."""
        return Inside(self.fit).at_optimum and bool(Inside(self.fit).model.point.beta.size)

    @cached_property
    def turns(self) -> dict[str, tuple[float, float]]:
        """The time and value of any clear "peak" and "trough" inside the window, in time order."""
        found, curve = {}, self.curve
        for name, sign in (("peak", 1), ("trough", -1)):
            k = int((sign * curve).argmax())
            if (sign * (curve[k] - curve[[0, -1]])).min() <= _STANDS_OUT * np.ptp(curve):
                continue
            if not self.uncertain:
                found[name] = self.times[k], curve[k]
            elif (rows := self.features()).at_edge[name] < _RARELY:
                found[name] = rows.estimate[f"{name}_time"], rows.estimate[name]
        return dict(sorted(found.items(), key=lambda turn: turn[1]))

    def contrasts(self, name: str) -> list[tuple[Any, Any]]:
        """Each category and the first, or a high and a low number, rounded."""
        own = Inside(self.fit).on_mean[name]
        if own.levels:
            return [(level, own.levels[0]) for level in own.levels[1:]]
        low, high = own.examples
        digits = 1 - int(np.floor(np.log10(high - low)))
        return [(round(high, digits), round(low, digits))]
