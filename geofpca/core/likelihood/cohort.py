"""All the subjects, seen through one basis. Every computation maps or sums over their blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.geometry.basis import Basis
from geofpca.core.parts import Local, Parts, add
from geofpca.core.visits import Visits

from .block import Block, Keep
from .design import Design
from .grams import triangle

T = TypeVar("T")

# Blocks are kept ready up to the first size in all, and packed up to the second. Beyond that they
# are rebuilt from the observations on every pass, which about doubles the time.
_READY_BYTES, _PACKED_BYTES = 2**27, 3 * 2**28
# A pilot takes about this many subjects, and pays once that is a quarter of them or less.
PILOT_SUBJECTS, _LARGE = 1000, 4000


def _affordable(design: Design, subjects: int, visits: int) -> Keep:
    if count := len(design.basis.sizes):
        # Several outcomes keep only rows: their own columns and their marks, or else all columns.
        columns = design.width // count + count + design.width * design.integrated
        return "ready" if 8 * visits * columns <= 2 * _READY_BYTES else "nothing"
    if design.has_wide_mean and visits < subjects * design.width:
        # Such blocks keep their rows, and of the Gram matrices only the basis's part.
        numbers = design.width * (visits + subjects * design.basis.size)
        return "ready" if 8 * numbers <= _PACKED_BYTES else "nothing"
    places, entries = triangle(design.width)
    if 8 * subjects * entries.size <= _READY_BYTES:
        return "ready"
    return "packed" if 8 * subjects * places.size <= _PACKED_BYTES else "nothing"


@dataclass(frozen=True)
class Part:
    """One part's visits, and their blocks."""

    design: Design
    visits: Visits
    keep: Keep
    omitted: int | None = None  # a subject to leave out
    whole: list[Block] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        # Rebuilding the blocks is cheaper than sending them.
        return Part, (self.design, self.visits, self.keep, self.omitted)

    @cached_property
    def blocks(self) -> list[Block]:
        if not self.whole:
            few = self.design.block_visits * len(self.visits) // max(len(self.visits.time), 1) + 1
            pieces = self.visits.split(min(self.design.block_size, few))
            self.whole[:] = [Block(self.design, piece, self.keep) for piece in pieces]
        if (row := self.omitted) is None:
            return self.whole
        blocks = []
        for block in self.whole:
            blocks.append(block.without(row) if 0 <= row < len(block) else block)
            row -= len(block)
        return [block for block in blocks if len(block)]


@dataclass(frozen=True)
class Cohort:
    design: Design
    parts: Parts[Part]
    sizes: tuple[int, ...]  # the subjects in each part

    @classmethod
    def build(
        cls, design: Design, visits: Visits | Parts[Visits], keep: Keep | None = None
    ) -> "Cohort":
        parts = Local((visits,)) if isinstance(visits, Visits) else visits
        sizes, rows = zip(*parts.gather(lambda part: (len(part), len(part.time))), strict=True)
        keep = keep or _affordable(design, sum(sizes), sum(rows))
        return cls(design, parts.apply(lambda part: Part(design, part, keep)), sizes)

    @property
    def basis(self) -> Basis:
        return self.design.basis

    def __len__(self) -> int:
        return sum(self.sizes)

    def map(self, function: Callable[[Block], T]) -> list[T]:
        results = self.parts.piecewise(lambda part: part.blocks, function, list)
        return [result for part in results for result in part]

    def sum(self, function: Callable[[Block], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sum over blocks of each thing that `function` returns."""
        return add(self.parts.piecewise(lambda part: part.blocks, function, add))

    def join(self, function: Callable[[Block], tuple[Array, ...]]) -> tuple[Array, ...]:
        """Each array that `function` returns, joined along the subjects."""
        return tuple(np.concatenate(a, axis=-1) for a in zip(*self.map(function), strict=True))

    @cached_property
    def totals(self) -> tuple[Array, float]:
        """The pooled Gram matrix and the number of observations, with any weights."""
        return self.sum(lambda block: ((own := block.plain).pooled, float(own.total(own.counts))))

    @cached_property
    def weights(self) -> tuple[float, float]:
        """The sum of the subjects' weights, and of their squares."""

        def sums(block: Block) -> tuple[float, float]:
            own = block.visits.weights
            return (len(block), len(block)) if own is None else (own.sum(), float(own @ own))

        return self.sum(sums)

    @property
    def effective_size(self) -> float:
        """How many subjects of equal weight would say as much (Kish)."""
        return self.weights[0] ** 2 / self.weights[1]

    @cached_property
    def n_visits(self) -> int:
        return int(self.sum(lambda block: (len(block.visits.time),))[0])

    def _find(self, subject: int) -> tuple[int, int]:
        index = int(np.searchsorted(np.cumsum(self.sizes), subject, "right"))
        return index, subject - sum(self.sizes[:index])

    def only(self, subject: int) -> "Cohort":
        index, row = self._find(subject)
        return Cohort.build(
            self.design, self.parts.pick(index).apply(lambda c: c.visits.part(row, row + 1))
        )

    def without(self, subject: int) -> "Cohort":
        index, row = self._find(subject)
        sizes = tuple(size - (k == index) for k, size in enumerate(self.sizes))
        return Cohort(
            self.design, self.parts.apply(lambda c: replace(c, omitted=row), index), sizes
        )

    @property
    def is_large(self) -> bool:
        return len(self) >= _LARGE

    @property
    def pilot(self) -> "Cohort":
        """Enough of the subjects for a first idea: all, or a sample that is brought here."""
        return self._sample if self.is_large else self

    @cached_property
    def _sample(self) -> "Cohort":
        share = PILOT_SUBJECTS / len(self)
        drawn = self.parts.gather(lambda part: part.visits.draw(share))
        return Cohort.build(self.design, Visits.join(drawn))
