"""Standardised observations as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from . import Array, Indices
from .cached import cached_property

# Transposing so many subjects at a time is about twice as fast as all at once.
_IN_CACHE = 64
# From so many entries of its matrix on, a subject's rows are better multiplied all at once.
_WIDE = 64
# Sums that agree to so many places differ only by rounding.
_TIED_DECIMALS = 8
# Time runs from 0 to 1. With several outcomes, outcome j's runs from j times this on.
STRIDE = 2
# The fractional parts of its multiples are spread evenly, however many are taken.
GOLDEN = (5**0.5 - 1) / 2


def even_cuts(count: int, most: int) -> list[tuple[int, int]]:
    """The starts and stops of nearly equal runs of at most `most` things."""
    return list(pairwise(np.linspace(0, count, -(-count // most) + 1).astype(int).tolist()))


def _gathered(array: Array, rows: Indices) -> Array:
    """array[rows], read in the order in which it lies in memory."""
    if array.flags.f_contiguous:
        return array.T.take(rows, 1).transpose(1, 2, 0)
    return array.take(rows, 0) if array.flags.c_contiguous else array[rows]


@dataclass(frozen=True)
class Visits:
    """Flat observations: subject i owns rows offsets[i] to offsets[i + 1]."""

    time: Array
    value: Array
    offsets: Indices
    covariates: Array | None = None  # (subjects, any number)
    lots: Array | None = None  # for each subject, from 0 to 1, to draw samples by
    # For censored values, proportions and counts, (3, rows): the side of the censoring or the
    # trials, the latent curve's offset, and the part of F that no parameter changes.
    details: Array | None = None
    weights: Array | None = None  # of the subjects, for sampling
    # (rows, any number): all the covariates at each visit, if some change between visits.
    changing: Array | None = None
    ends: Array | None = None  # (3, subjects): the entry, the end of follow-up, and its cause or 0

    @classmethod
    def join(cls, parts: Sequence["Visits"]) -> "Visits":
        time, value, counts = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("time", "value", "counts")
        )

        def joined(name: str, axis: int = 0) -> Array | None:
            arrays = [own for part in parts if (own := getattr(part, name)) is not None]
            return np.concatenate(arrays, axis) if arrays else None

        return cls(
            time,
            value,
            np.append(0, np.cumsum(counts)),
            joined("covariates"),
            joined("lots"),
            joined("details", 1),
            joined("weights"),
            joined("changing"),
            joined("ends", 1),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def counts(self) -> Indices:
        return np.diff(self.offsets)

    @cached_property
    def _equals(self) -> list[tuple[Indices, Indices]]:
        """The groups of subjects with equally many visits, and their rows (subject, visit)."""
        groups = (np.flatnonzero(self.counts == count) for count in np.unique(self.counts))
        return [(g, self.offsets[g, None] + np.arange(self.counts[g[0]])) for g in groups]

    def products(self, left: Array, right: Array) -> Array:
        """leftᵀ·right over each subject's rows, with the subjects along the last axis."""
        result = np.empty((len(self), left.shape[1], right.shape[1]))
        # One batched product for each group needs no padding.
        for subjects, rows in self._equals:
            result[subjects] = _gathered(left, rows).mT @ _gathered(right, rows)
        turned = np.empty((*result.shape[1:], len(self)))
        for start in range(0, len(self), _IN_CACHE):
            run = slice(start, start + _IN_CACHE)
            turned[..., run] = result[run].transpose(1, 2, 0)
        return turned

    def combined(self, rows: Array, factors: Array) -> Array:
        """Each subject's sum of its `rows` times their factors, with the subjects last."""
        layout = factors, np.arange(len(rows)), self.offsets
        return (csr_array(layout, (len(self), len(rows))) @ rows).T.copy()

    def outer(self, left: Array, right: Array) -> Array:
        """As `products`, for arrays that have the rows along their last axis."""
        if len(left) * len(right) < _WIDE:
            return self.sum(left[:, None] * right)
        return self.products(left.T, right.T)

    def times(self, matrices: Array, rows: Array) -> Array:
        """Each subject's matrix (i, j, subjects) times each of its rows (j, rows)."""
        if len(matrices) * len(rows) < _WIDE:
            return np.einsum("ijn,jn->in", self.spread(matrices), rows)
        result, matrices = np.empty((rows.shape[1], len(matrices))), matrices.transpose(2, 1, 0)
        for subjects, own in self._equals:
            result[own] = _gathered(rows.T, own) @ matrices[subjects]
        return result.T

    def sum(self, rows: Array) -> Array:
        """Over each subject's rows, along the last axis."""
        return np.add.reduceat(rows, self.offsets[:-1], axis=-1)

    def spread(self, subjects: Any) -> Any:
        """Each subject's entry in every one of its rows, along the last axis."""
        return np.repeat(subjects, self.counts, axis=-1)

    @property
    def row_covariates(self) -> Array:
        """Shape (rows, any number)."""
        if self.changing is not None:
            return self.changing
        if self.covariates is None:
            return np.empty((len(self.time), 0))
        return np.repeat(self.covariates, self.counts, axis=0)

    def weighed(self, rows: Any) -> Any:
        """Each row, along the last axis, times its subject's sampling weight."""
        return rows if self.weights is None else rows * self.spread(self.weights)

    @cached_property
    def gaps(self) -> Array:
        """The time since the subject's visit before, and infinity for its first of an outcome."""
        gaps = np.diff(self.time, prepend=0.0)
        gaps[1:][np.diff(self.outcome) != 0] = np.inf
        gaps[self.offsets[:-1]] = np.inf
        return gaps

    @property
    def outcome(self) -> Indices:
        """Of each row."""
        return (self.time / STRIDE).astype(np.intp)

    @cached_property
    def by_outcome(self) -> dict[int, tuple[Indices, "Visits"]]:
        """Each outcome's rows, and those as visits of all the subjects, though some have none."""
        outcome, found = self.outcome, {}
        for j in np.unique(outcome).tolist():
            rows = np.flatnonzero(outcome == j)
            found[j] = (
                rows,
                Visits(self.time[rows], self.value[rows], np.searchsorted(rows, self.offsets)),
            )
        return found

    @property
    def owner(self) -> Indices:
        """The subject of each row."""
        return np.repeat(np.arange(len(self)), self.counts)

    def in_order(self) -> "Visits":
        """With each subject's outcomes in their order, which other data need not share."""
        if not (np.delete(np.diff(self.time), self.offsets[1:-1] - 1) < 0).any():
            return self
        return self._of(slice(None), np.lexsort((self.time, self.owner)), self.offsets)

    def rows(self, kept: Any) -> "Visits":
        """The marked rows, among which every subject has one."""
        return self._of(slice(None), kept, np.append(0, self.sum(1 * kept).cumsum()))

    def part(self, start: int, stop: int) -> "Visits":
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        return self._of(slice(start, stop), rows, offsets - offsets[0])

    def _of(self, subjects: Any, rows: Any, offsets: Indices) -> "Visits":
        covariates, lots, weights = (
            None if a is None else a[subjects] for a in (self.covariates, self.lots, self.weights)
        )
        details = None if self.details is None else self.details[:, rows]
        changing = None if self.changing is None else self.changing[rows]
        time, value = self.time[rows], self.value[rows]
        ends = None if self.ends is None else self.ends[:, subjects]
        return Visits(time, value, offsets, covariates, lots, details, weights, changing, ends)

    def split(self, size: int) -> list["Visits"]:
        """Nearly equal parts of at most `size` subjects."""
        return [self.part(*cut) for cut in even_cuts(len(self), size)]

    def repeat(self, counts: Indices) -> "Visits":
        """The visits in which subject i appears counts[i] times."""
        return self.take(np.repeat(np.arange(len(self)), counts))

    def sorted(self) -> "Visits":
        """In an order that the subjects' data decide, and not their labels."""
        sums = [self.sum(own) for own in (self.value * self.time, self.value, self.time)]
        traits = self.weights, self.ends, None if self.covariates is None else self.covariates.T
        keys = np.vstack([*(own for own in traits if own is not None), *sums])
        return self.take(np.lexsort(keys.round(_TIED_DECIMALS)))

    def take(self, subjects: Indices) -> "Visits":
        kept = self.counts[subjects]
        offsets = np.append(0, np.cumsum(kept))
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[subjects] - offsets[:-1], kept)
        return self._of(subjects, rows, offsets)

    def draw(self, chance: float | Array) -> "Visits":
        """The subjects whose lots are below their chance, with lots that run from 0 to 1 again."""
        lots = np.arange(len(self)) * GOLDEN % 1 if self.lots is None else self.lots
        return replace(self, lots=lots / chance).repeat((lots < chance).astype(np.intp))
