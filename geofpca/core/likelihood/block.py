"""A block of subjects: their rows, and the Gram matrices that the likelihood reads."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import Visits

from .design import Design

T = TypeVar("T")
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

    def columns(self, M: int) -> Array:
        """The first M."""
        return self.gram[:, :M]

    def moments(self, mean: slice, beta: Array) -> Array:
        """Zᵀ(y − Xβ)."""
        return self.gram[-1] - beta @ self.gram[:, mean] if beta.size else self.gram[-1]

    def squares(self, mean: slice, shifts: Array) -> Array:
        """|Xδ|², for each subject's own δ."""
        return (shifts * np.einsum("ijn,jn->in", self.gram[mean, mean], shifts)).sum(0)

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


@dataclass(frozen=True, kw_only=True)
class Fleeting(Grams):
    """For rows that are whitened anew at each point. `gram` has only the basis's rows.

    The rest is needed only in sums and products, which come far more cheaply from the rows.
    """

    visits: Visits
    rows: Array
    weighted: Array  # R⁻¹Z

    @cached_property
    def pooled(self) -> Array:
        return self.visits.weighed(self.rows.T) @ self.weighted

    def columns(self, M: int) -> Array:
        return self.gram.swapaxes(0, 1)

    def moments(self, mean: slice, beta: Array) -> Array:
        return self.visits.sum(self.weighted.T * (self.rows[:, -1] - self.rows[:, mean] @ beta))

    def squares(self, mean: slice, shifts: Array) -> Array:
        shifts = self.visits.spread(shifts)
        moved, weighted = ((own.T[mean] * shifts).sum(0) for own in (self.rows, self.weighted))
        return self.visits.sum(moved * weighted)


class Block:
    """Some subjects' visits, seen through one design. `keep` says how much is cached."""

    def __init__(self, design: Design, visits: Visits, keep: Keep = "ready") -> None:
        self.design, self.visits, self._keep = design, visits, keep
        self._plain: Grams | None = None
        self._arrays: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.visits)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Whatever depends on the visits alone."""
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

    def _products(self, rows: Array, weighted: Array, count: int) -> Array:
        """The first `count` rows of ZᵀR⁻¹Z."""
        visits, design = self.visits, self.design
        if not design.basis.sizes:
            return visits.products(rows[:, :count], weighted)
        # No column but the values' is shared by two outcomes, so most products are zero.
        gram = np.zeros((count, design.width, len(self)))
        for outcome, (own, series) in visits.by_outcome.items():
            first = (columns := design.columns(outcome))[columns < count]
            left, right = rows[np.ix_(own, first)], weighted[np.ix_(own, columns)]
            gram[np.ix_(first, columns)] += series.products(left, right)
        return gram

    @property
    def _subjects(self) -> tuple[Array, Array, Array | None]:
        return self.visits.counts.astype(float), self.covariates, self.visits.weights

    def grams(self, rows: Array, weighted: Array) -> Grams:
        """From the rows Z and R⁻¹Z."""
        gram = self._products(rows, weighted, self.design.basis.size)
        return Fleeting(gram, *self._subjects, visits=self.visits, rows=rows, weighted=weighted)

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
        grams = Grams(self._products(rows, rows, self.design.width), *self._subjects)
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
