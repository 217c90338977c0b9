"""What the likelihood needs of each subject, in blocks of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from . import Array, Indices
from .basis import Basis

T = TypeVar("T")

# Numbers in one block's Gram matrices: few enough for the work arrays to stay in cache.
_BLOCK_NUMBERS = 2**17


@dataclass(frozen=True)
class Block:
    """Sufficient statistics of n subjects, who run along the last axis of every array.

    A subject's rows are Z = [Φᵀ X y]: M basis columns, p columns for a mean estimated in the
    likelihood (often none), and the values.
    """

    gram: Array  # ZᵀZ, shape (M + p + 1, M + p + 1, n)
    visits: Array  # (n,)
    covariates: Array  # those that scale the eigenvalues, shape (q, n)

    def __len__(self) -> int:
        return len(self.visits)

    @cached_property
    def pooled(self) -> Array:
        return self.gram.sum(-1)

    def take(self, subjects: Indices) -> "Block":
        return Block(*(a.take(subjects, -1) for a in (self.gram, self.visits, self.covariates)))

    def extend(self, other: "Block") -> "Block":
        pairs = (
            (self.gram, other.gram),
            (self.visits, other.visits),
            (self.covariates, other.covariates),
        )
        return Block(*(np.concatenate(pair, -1) for pair in pairs))


@dataclass(frozen=True)
class Curves:
    """Flat observations: subject i owns rows offsets[i] to offsets[i + 1]."""

    time: Array
    value: Array
    offsets: Indices
    covariates: Array | None = None  # (subjects, any number)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def visits(self) -> Indices:
        return np.diff(self.offsets)

    @property
    def owner(self) -> Indices:
        """The subject of each row."""
        return np.repeat(np.arange(len(self)), self.visits)

    def part(self, start: int, stop: int) -> "Curves":
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        covariates = None if self.covariates is None else self.covariates[start:stop]
        return Curves(self.time[rows], self.value[rows], offsets - offsets[0], covariates)

    def split(self, size: int) -> list["Curves"]:
        """Nearly equal parts of at most `size` subjects."""
        cuts = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int)
        return [self.part(start, stop) for start, stop in pairwise(cuts)]

    def repeat(self, counts: Indices) -> "Curves":
        """The curves in which subject i appears counts[i] times."""
        subjects = np.repeat(np.arange(len(self)), counts)
        visits = self.visits[subjects]
        offsets = np.append(0, np.cumsum(visits))
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[subjects] - offsets[:-1], visits)
        covariates = None if self.covariates is None else self.covariates[subjects]
        return Curves(self.time[rows], self.value[rows], offsets, covariates)


@dataclass(frozen=True)
class Layout:
    """The columns of a subject's rows. The tuples pick columns of the covariates."""

    basis: Basis
    mean: Basis | None = None  # for a mean estimated in the likelihood
    varying: tuple[int, ...] = ()  # effects on the mean that vary in time
    constant: tuple[int, ...] = ()  # effects on the mean that do not
    scaling: tuple[int, ...] = ()  # effects on the eigenvalues

    @property
    def mean_size(self) -> int:
        return self.mean.size * (1 + len(self.varying)) + len(self.constant) if self.mean else 0

    @property
    def block_size(self) -> int:
        return max(
            128, _BLOCK_NUMBERS // ((self.basis.size + 4) * (self.basis.size + self.mean_size))
        )

    def mean_map(self, covariates: Array) -> Array:
        """For each subject, the matrix that turns β into its mean's coefficients: (n, K, p)."""
        K = self.mean.size if self.mean else 0
        weights = np.column_stack([np.ones(len(covariates)), covariates[:, self.varying]])
        # The first basis function is the constant 1.
        shifts = np.eye(K, 1) * covariates[:, None, self.constant]
        return np.concatenate([np.kron(weights[:, None], np.eye(K)), shifts], axis=2)

    def rows(self, curves: Curves) -> Array:
        """Z = [Φᵀ X y]."""
        columns = [self.basis(curves.time)]
        if self.mean:
            columns.append(splines := self.mean(curves.time))
            if curves.covariates is not None:
                own = np.repeat(curves.covariates, curves.visits, axis=0)
                columns += [splines * own[:, [j]] for j in self.varying]
                columns.append(own[:, self.constant])
        return np.column_stack([*columns, curves.value])

    def block(self, curves: Curves) -> Block:
        covariates: Array = np.empty((0, len(curves)))
        if curves.covariates is not None:
            covariates = curves.covariates[:, self.scaling].T.copy()
        return Block(_grams(self.rows(curves), curves), curves.visits.astype(float), covariates)


def _grams(rows: Array, curves: Curves) -> Array:
    width = rows.shape[1]
    grams = np.empty((len(curves), width, width))
    # Subjects with equally many visits share one batched product, with no padding.
    for count in np.unique(curves.visits):
        group = np.flatnonzero(curves.visits == count)
        own = rows[curves.offsets[group, None] + np.arange(count)]
        grams[group] = np.ascontiguousarray(own.mT) @ own
    return np.ascontiguousarray(grams.transpose(1, 2, 0))


@dataclass(frozen=True)
class Cohort:
    """All the subjects, seen through one basis. Every computation maps or sums over its blocks."""

    layout: Layout
    blocks: tuple[Block, ...]

    @classmethod
    def build(cls, layout: Layout, curves: Curves) -> "Cohort":
        return cls(layout, tuple(map(layout.block, curves.split(layout.block_size))))

    @property
    def basis(self) -> Basis:
        return self.layout.basis

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        return map(function, self.blocks)

    def sum(self, function: Callable[[Block], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sum over blocks of each thing that `function` returns."""
        parts = self.map(function)
        total = next(parts)
        for part in parts:
            total = tuple(a + b for a, b in zip(total, part, strict=True))
        return total

    def join(self, function: Callable[[Block], tuple[Array, ...]]) -> tuple[Array, ...]:
        """Each array that `function` returns, joined along the subjects."""
        return tuple(np.concatenate(a, axis=-1) for a in zip(*self.map(function), strict=True))

    @cached_property
    def totals(self) -> tuple[Array, float]:
        """The pooled Gram matrix and the number of observations."""
        return self.sum(lambda block: (block.pooled, block.visits.sum()))

    def repeat(self, counts: Indices) -> "Cohort":
        """The cohort in which subject i appears counts[i] times."""
        blocks: list[Block] = []
        ends = np.cumsum([len(block) for block in self.blocks])
        for block, own in zip(self.blocks, np.split(counts, ends[:-1]), strict=True):
            if not own.any():
                continue
            if (own != 1).any():
                block = block.take(np.repeat(np.arange(len(block)), own))
            if blocks and len(blocks[-1]) + len(block) <= self.layout.block_size:
                block = blocks.pop().extend(block)
            blocks.append(block)
        return Cohort(self.layout, tuple(blocks))
