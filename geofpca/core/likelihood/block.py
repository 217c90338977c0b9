"""A block of subjects: their rows, and the Gram matrices that the likelihood reads."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import Visits

from .design import Design

Keep = Literal["ready", "packed", "nothing"]


@cache
def triangle(size: int) -> tuple[Indices, Indices]:
    """The places of a symmetric matrix's distinct entries, and which of them each entry is."""
    upper = np.triu(np.arange(size * size).reshape(size, size))
    places, entries = np.unique(upper + np.triu(upper, 1).T, return_inverse=True)
    return places, entries.reshape(size, size)


@dataclass(frozen=True)
class Grams:
    """Sufficient statistics of n subjects' whitened rows Z. Subjects run along the last axis."""

    gram: Array  # ZᵀZ, shape (width, width, n)
    counts: Array  # of visits, (n,)
    covariates: Array  # those that scale the eigenvalues, shape (q, n)
    weights: Array | None = None  # for sampling, (n,). Every sum over subjects must use them

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def pooled(self) -> Array:
        return self.total(self.gram)

    def weighed(self, subjects: Array) -> Array:
        """Each subject's entries, along the last axis, times its weight."""
        return subjects if self.weights is None else subjects * self.weights

    def total(self, subjects: Array) -> Any:
        """The weighted sum along the last axis."""
        return subjects.sum(-1) if self.weights is None else subjects @ self.weights

    def take(self, subjects: Indices) -> "Grams":
        gram, counts, covariates = (
            a.take(subjects, -1) for a in (self.gram, self.counts, self.covariates)
        )
        return Grams(
            gram, counts, covariates, None if self.weights is None else self.weights[subjects]
        )


class Block:
    """Some subjects' visits, seen through one design. `keep` says how much is cached."""

    def __init__(self, design: Design, visits: Visits, keep: Keep = "ready") -> None:
        self.design, self.visits, self._keep = design, visits, keep
        self._plain: Grams | None = None
        self._arrays: dict[Hashable, Array] = {}

    def __len__(self) -> int:
        return len(self.visits)

    def cached(self, key: Hashable, make: Callable[[], Array]) -> Array:
        """An array that depends on the visits alone."""
        if key in self._arrays:
            return self._arrays[key]
        made = make()
        if self._keep == "ready":
            self._arrays[key] = made
        return made

    @property
    def rows(self) -> Array:
        return self.cached("rows", lambda: self.design.rows(self.visits))

    @property
    def covariates(self) -> Array:
        """Those that scale the eigenvalues, shape (q, n)."""
        if self.visits.covariates is None:
            return np.empty((0, len(self)))
        return self.visits.covariates[:, self.design.scaling].T.copy()

    def loadings(self, point: Point) -> tuple[Array, Array]:
        """Each subject's own ΦᵀL, shape (r, rows), and the values less their mean."""
        rows, M = self.rows, len(point.B)
        f = point.L.T @ rows[:, :M].T
        if point.gamma.size:
            f *= self.visits.spread(np.exp(point.gamma @ self.covariates / 2))
        return f, rows[:, -1] - rows[:, self.design.mean_columns] @ point.beta

    def grams(self, rows: Array, weighted: Array) -> Grams:
        """ZᵀR⁻¹Z, from the rows Z and R⁻¹Z."""
        visits, design = self.visits, self.design
        if not design.basis.sizes:
            gram = visits.products(rows, weighted)
        else:
            # No column but the values' is shared by two outcomes, so most products are zero.
            gram = np.zeros((design.width, design.width, len(self)))
            for outcome, (own, series) in visits.by_outcome.items():
                cells = np.ix_(own, columns := design.columns(outcome))
                gram[np.ix_(columns, columns)] += series.products(rows[cells], weighted[cells])
        return Grams(gram, visits.counts.astype(float), self.covariates, visits.weights)

    def held(self) -> "Block":
        """One that caches its rows, for as long as it is itself held."""
        return self if self._keep == "ready" else Block(self.design, self.visits)

    @property
    def plain(self) -> Grams:
        """Of the rows as they are. No parameter changes them, so they are worth keeping."""
        if self._plain is not None:
            kept = self._plain
            return (
                kept
                if self._keep == "ready"
                else replace(kept, gram=kept.gram[triangle(self.design.width)[1]])
            )
        rows = self.design.rows(self.visits)
        grams = self.grams(rows, rows)
        if self._keep == "ready":
            self._plain = grams
        elif self._keep == "packed":
            distinct = grams.gram.reshape(-1, len(self))[triangle(self.design.width)[0]]
            self._plain = replace(grams, gram=distinct)
        return grams

    def without(self, subject: int) -> "Block":
        kept = np.arange(len(self)) != subject
        block = Block(self.design, self.visits.repeat(kept.astype(np.intp)), self._keep)
        if self._plain is not None:
            block._plain = self._plain.take(np.flatnonzero(kept))
        return block
