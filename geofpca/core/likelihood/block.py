"""A block of subjects: their rows, from which their Gram matrices are made."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import Visits

from .design import Design
from .grams import ByOutcome, Fleeting, Grams, Outcome, triangle

T = TypeVar("T")
Keep = Literal["ready", "packed", "nothing"]


class Block:
    """Some subjects' visits, seen through one design. `keep` says how much is cached."""

    def __init__(self, design: Design, visits: Visits, keep: Keep = "ready") -> None:
        self.design, self.visits, self._keep = design, visits, keep
        self._plain: Grams | None = None
        self._arrays: dict[Hashable, Any] = {}

    def __new__(cls, design: Design | None = None, *_: Any, **__: Any) -> "Block":
        return super().__new__(_Several if design and design.basis.sizes else cls)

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
    def narrow(self) -> Array:
        """The same. Of several outcomes, each row ends in the columns of its own."""
        return self.rows

    def collected(self, other: Array, count: int) -> Array:
        """So many of Z's columns times each subject's rows of `other`: (count, its columns, n)."""
        return self.visits.products(self.rows[:, :count], other)

    def widened(self, narrow: Array) -> Array:
        """With all the columns of Z, from the transpose of what is laid out like `narrow`."""
        return narrow

    def _fitted(self, L: Array, beta: Array) -> tuple[Array, Array]:
        rows = self.rows
        return L.T @ rows[:, : len(L)].T, rows[:, -1] - rows[:, self.design.mean_columns] @ beta

    @property
    def covariates(self) -> Array:
        """Those that scale the eigenvalues, shape (q, n)."""
        if self.visits.covariates is None:
            return np.empty((0, len(self)))
        return self.visits.covariates[:, self.design.scaling].T.copy()

    def loadings(self, point: Point) -> tuple[Array, Array]:
        """Each subject's own ΦᵀL, shape (r, rows), and the values less their mean."""
        f, y = self._fitted(point.L, point.beta)
        if point.gamma.size:
            f *= self.visits.spread(np.exp(point.gamma @ self.covariates / 2))
        return f, y

    @property
    def _subjects(self) -> tuple[Array, Array, Array | None]:
        return self.visits.counts.astype(float), self.covariates, self.visits.weights

    def grams(self, rows: Array, weighted: Array) -> Grams:
        """From the `narrow` rows Z and R⁻¹Z."""
        gram = self.visits.products(rows[:, : self.design.basis.size], weighted)
        return Fleeting(gram, *self._subjects, visits=self.visits, rows=rows, weighted=weighted)

    def held(self) -> "Block":
        """One that caches its rows, for as long as it is itself held."""
        return self if self._keep == "ready" else Block(self.design, self.visits)

    @property
    def plain(self) -> Grams:
        """Of the rows as they are. No parameter changes them, so they are worth keeping."""
        if self.design.has_wide_mean and len(self.visits.time) < len(self) * self.design.width:
            # The rows are smaller than their Gram matrices would be.
            return self.cached("grams", lambda: self.grams(rows := self.rows, rows))
        if self._plain is not None:
            kept = self._plain
            return (
                kept
                if self._keep == "ready"
                else replace(kept, gram=kept.gram[triangle(self.design.width)[1]])
            )
        rows = self.design.rows(self.visits)
        grams = Grams(self.visits.products(rows, rows), *self._subjects)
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


class _Several(Block):
    """Of several outcomes, whose rows are zero in all the other outcomes' columns."""

    @cached_property
    def _each(self) -> list[tuple[int, Indices, Visits, Indices]]:
        """Each outcome that is here, its rows, those as visits, and its columns."""
        return [(j, *own, self.design.columns(j)) for j, own in self.visits.by_outcome.items()]

    @property
    def narrow(self) -> Array:
        def make() -> Array:
            rows = np.zeros((len(self.visits.time), max(len(own[-1]) for own in self._each)))
            for j, own, _, columns in self._each:
                rows[own, -len(columns) :] = self.design.own_rows(j, self.visits, own)
            return rows

        return self.cached("narrow", make)

    def collected(self, other: Array, count: int) -> Array:
        found, rows = np.zeros((count, other.shape[1], len(self))), self.narrow
        for _, own, series, columns in self._each if other.size else ():
            first, live = columns[columns < count], np.flatnonzero((right := other[own]).any(0))
            left = rows[own, -len(columns) :][:, : len(first)]
            found[first[:, None], live] += series.products(left, right[:, live])
        return found

    def widened(self, narrow: Array) -> Array:
        wide = np.zeros((self.design.width, narrow.shape[1]))
        for _, own, _, columns in self._each:
            wide[columns[:, None], own] = narrow[-len(columns) :, own]
        return wide

    def _fitted(self, L: Array, beta: Array) -> tuple[Array, Array]:
        weights, rows = np.zeros((self.design.width, L.shape[1] + 1)), self.narrow
        weights[: len(L), :-1], weights[self.design.mean_columns, -1], weights[-1, -1] = L, -beta, 1
        found = np.empty((weights.shape[1], len(rows)))
        for _, own, _, columns in self._each:
            found[:, own] = weights[columns].T @ rows[own, -len(columns) :].T
        return found[:-1], found[-1]

    def grams(self, rows: Array, weighted: Array) -> Grams:
        parts, blocks = [], self.design.basis.blocks
        for j, own, series, columns in self._each:
            left, right = (a[own, -len(columns) :] for a in (rows, weighted))
            gram = series.products(left[:, : blocks[j][1].size], right)
            parts.append(Outcome(blocks[j][0], columns, gram, series, left, right))
        return ByOutcome(np.empty((0, self.design.width, len(self))), *self._subjects, parts=parts)

    @property
    def plain(self) -> Grams:
        return self.grams(rows := self.narrow, rows)
