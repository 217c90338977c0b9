"""A choice of knots and noise, and the rivals that the options allow."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from .options import NOISES, Options

# The log variance is a line, a parabola or a cubic. More would chase single visits.
VARIANCE_SIZES = (2, 3, 4)
# The numbers of imagined subjects that are tried: for few subjects, as a rule, and the least.
SHRINKAGES = (100.0, 10.0, 4.0)


class Choice(NamedTuple):
    """The paper's model, unless it says otherwise."""

    knots: str = "even"
    varying: int = 0  # the number of functions in the log variance
    serial: bool = False
    heavy: bool = False
    each: tuple[Any, ...] = ()  # the choices of several outcomes, which the other fields sum up
    shrinkage: float = 0.0

    @classmethod
    def of(cls, each: Sequence["Choice"]) -> "Choice":
        knots, varying, serial, heavy, _, shrinkage = map(max, zip(*each, strict=True))
        return cls(knots, varying, serial, heavy, tuple(each), shrinkage)

    def without(self, outcome: int, part: str) -> "Choice":
        """With one outcome's noise lacking that part."""
        each: list[Any] = list(self.each or [self])
        each[outcome] = each[outcome]._replace(**{part: 0 if part == "varying" else False})
        return Choice.of(each) if self.each else each[0]

    @property
    def noise(self) -> tuple[str, ...]:
        return tuple(name for name in NOISES if getattr(self, name))

    @property
    def departures(self) -> tuple[int, int]:
        """How far it is from the paper's model."""
        if self.each:
            return sum(own.departures[0] for own in self.each), sum(
                own.varying for own in self.each
            )
        return (self.knots != "even") + len(self.noise), self.varying

    def rivals(self, part: str, options: Options, knots: list[str]) -> Iterator["Choice"]:
        """The choices that differ from this one by one step in that part."""
        free = options.noise is None and options.family == "gaussian"
        if part == "knots":
            yield from (self._replace(knots=other) for other in knots if other != self.knots)
        elif part == "shrinkage":
            less = (nu for nu in SHRINKAGES if nu < self.shrinkage and options.shrinkage is None)
            yield from (self._replace(shrinkage=nu) for nu in islice(less, 1))
        elif part == "varying" and self.varying:
            near = [size for size in VARIANCE_SIZES if abs(size - self.varying) == 1]
            yield from (self._replace(varying=size) for size in near + [0] * free)
        elif part == "varying" and free:
            # A line would miss a variance that is largest in the middle, or at both ends.
            sizes = VARIANCE_SIZES[bool(self.shrinkage) : 2]
            yield from (self._replace(varying=size) for size in sizes)
        elif free and not options.beside_latent:
            yield self._replace(**{part: not getattr(self, part)})  # type: ignore[arg-type]
            if part == "heavy" and not self.heavy and self.noise:
                # The other parts may be there only to make room for the outliers.
                yield Choice(self.knots, heavy=True, shrinkage=self.shrinkage)


PAPER = Choice()
