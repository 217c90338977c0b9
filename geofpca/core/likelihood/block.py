"""A block of subjects: their rows, and the Gram matrices that the likelihood reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.visits import Visits

from .design import Design

Keep = Literal["ready", "packed", "nothing"]


@dataclass(frozen=True)
class Grams:
    """Sufficient statistics of n subjects' whitened rows Z. Subjects run along the last axis."""

    gram: Array  # ZᵀZ, shape (M + p + 1, M + p + 1, n)
    counts: Array  # of visits, (n,)
    covariates: Array  # those that scale the eigenvalues, shape (q, n)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def pooled(self) -> Array:
        return self.gram.sum(-1)

    def take(self, subjects: Indices) -> "Grams":
        return Grams(*(a.take(subjects, -1) for a in (self.gram, self.counts, self.covariates)))


class Block:
    """Some subjects' visits, seen through one design. `keep` says how much is cached."""

    def __init__(self, design: Design, visits: Visits, keep: Keep = "ready") -> None:
        self.design, self.visits, self._keep = design, visits, keep
        self._plain: Grams | None = None
        self._rows: Array | None = None

    def __len__(self) -> int:
        return len(self.visits)

    @property
    def rows(self) -> Array:
        rows = self.design.rows(self.visits) if self._rows is None else self._rows
        if self._keep == "ready":
            self._rows = rows
        return rows

    def grams(self, rows: Array) -> Grams:
        """Of these rows, which a noise model has whitened."""
        visits = self.visits
        covariates: Array = np.empty((0, len(self)))
        if visits.covariates is not None:
            covariates = visits.covariates[:, self.design.scaling].T.copy()
        return Grams(visits.products(rows, rows), visits.counts.astype(float), covariates)

    @property
    def plain(self) -> Grams:
        """Of the rows as they are. No parameter changes them, so they are worth keeping."""
        if self._plain is not None:
            kept = self._plain
            return (
                kept
                if self._keep == "ready"
                else replace(kept, gram=kept.gram[self.design.distinct[1]])
            )
        grams = self.grams(self.design.rows(self.visits) if self._rows is None else self._rows)
        if self._keep == "ready":
            self._plain = grams
        elif self._keep == "packed":
            distinct = grams.gram.reshape(-1, len(self))[self.design.distinct[0]]
            self._plain = replace(grams, gram=distinct)
        return grams

    def without(self, subject: int) -> "Block":
        kept = np.arange(len(self)) != subject
        block = Block(self.design, self.visits.repeat(kept.astype(np.intp)), self._keep)
        if self._plain is not None:
            block._plain = self._plain.take(np.flatnonzero(kept))
        if self._rows is not None:
            block._rows = self._rows[kept[self.visits.owner]]
        return block
