"""Several outcomes as one curve, on a basis that is block diagonal by outcome."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.visits import STRIDE

from .basis import Basis


@dataclass(frozen=True)
class Stacked(Basis):
    """Outcome j has the basis `parts[j]`, times `weights[j]`, on its own stretch of time."""

    parts: tuple[Basis, ...] = ()
    weights: tuple[float, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Basis], weights: Sequence[float] | None = None) -> "Stacked":
        size = sum(part.size for part in parts)
        return cls(size, parts[0].natural, None, tuple(parts), tuple(weights or [1.0] * len(parts)))

    @cached_property
    def blocks(self) -> list[tuple[slice, Basis]]:
        ends = accumulate(part.size for part in self.parts)
        return [(slice(e - part.size, e), part) for e, part in zip(ends, self.parts, strict=True)]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @property
    def factors(self) -> Array:
        """The weight of each function."""
        return np.repeat(self.weights, self.sizes)

    def __call__(self, time: Array, derivative: int = 0) -> Array:
        values, (outcome, own) = np.zeros((len(time), self.size)), np.divmod(time, STRIDE)
        for j, (columns, part) in enumerate(self.blocks):
            if (rows := outcome == j).any():
                values[rows, columns] = self.weights[j] * part(own[rows], derivative)
        return values

    def of_outcome(self, outcome: int, time: Array) -> Array:
        return self.weights[outcome] * self.parts[outcome](time)

    @cached_property
    def roughness(self) -> Array:
        return block_diag(*(part.roughness for part in self.parts))

    def overlap(self, other: Basis) -> Array:
        assert isinstance(other, Stacked)
        pairs = zip(self.parts, other.parts, strict=True)
        plain = block_diag(*(own.overlap(theirs) for own, theirs in pairs))
        return plain * other.factors / self.factors[:, None]
