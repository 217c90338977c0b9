"""Each subject's Gram matrix ZᵀR⁻¹Z, and the few things that the likelihood asks of it."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.visits import Visits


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

    @property
    def width(self) -> int:
        return self.gram.shape[1]

    def square(self, M: int) -> Array:
        """The basis's block."""
        return self.gram[:M, :M]

    def blocks(self, M: int) -> list[tuple[slice, Array]]:
        """The parts of that along its diagonal, outside which it is zero."""
        return [(slice(M), self.square(M))]

    def loaded(self, L: Array) -> Array:
        """LᵀΦZ, shape (r, width, n)."""
        return (L.T @ self.gram[: len(L)].reshape(len(L), -1)).reshape(-1, *self.gram.shape[1:])

    def crossed(self, M: int, columns: slice, u: Array) -> Array:
        """The sum over subjects of ΦZ for these columns of Z, times each of u: (M, column, r)."""
        return self.gram[:M, columns] @ u.T

    def between(self, moves: Array, mean: slice, shifts: Array) -> Array:
        """mᵀΦXδ, for each subject's own m and δ."""
        return (moves * np.einsum("ijn,jn->in", self.gram[: len(moves), mean], shifts)).sum(0)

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

    def moments(self, mean: slice, beta: Array) -> Array:
        return self.visits.combined(self.weighted, self.rows[:, -1] - self.rows[:, mean] @ beta)

    def squares(self, mean: slice, shifts: Array) -> Array:
        shifts = np.repeat(shifts.T, self.visits.counts, 0)
        moved, weighted = (np.vecdot(own[:, mean], shifts) for own in (self.rows, self.weighted))
        return self.visits.sum(moved * weighted)


class Outcome(NamedTuple):
    """One of several, as in `Fleeting`."""

    basis: slice
    columns: Indices  # all those of Z that are not zero in its rows
    gram: Array
    visits: Visits  # of every subject, though some have none
    rows: Array
    weighted: Array


@dataclass(frozen=True, kw_only=True)
class ByOutcome(Grams):
    """No column but the values' is shared by two outcomes, so `gram` has only its shape."""

    parts: list[Outcome]

    @cached_property
    def pooled(self) -> Array:
        pooled = np.zeros((self.width,) * 2)
        for _, columns, _, visits, rows, weighted in self.parts:
            left = rows.T if self.weights is None else rows.T * visits.spread(self.weights)
            pooled[columns[:, None], columns] += left @ weighted
        return pooled

    def blocks(self, M: int) -> list[tuple[slice, Array]]:
        return [(own.basis, own.gram[:, : len(own.gram)]) for own in self.parts]

    def square(self, M: int) -> Array:
        square = np.zeros((M, M, len(self)))
        for basis, own in self.blocks(M):
            square[basis, basis] = own
        return square

    def loaded(self, L: Array) -> Array:
        loaded = np.zeros((L.shape[1], self.width, len(self)))
        for own in self.parts:
            loaded[:, own.columns] += np.tensordot(L[own.basis].T, own.gram, 1)
        return loaded

    def crossed(self, M: int, columns: slice, u: Array) -> Array:
        crossed = np.zeros((M, self.width, len(u)))
        for own in self.parts:
            crossed[own.basis, own.columns] = own.gram @ u.T
        return crossed[:, columns]

    def between(self, moves: Array, mean: slice, shifts: Array) -> Array:
        whole = np.zeros((self.width, len(self)))
        whole[mean] = shifts
        pulls = (np.einsum("ijn,jn->in", own.gram, whole[own.columns]) for own in self.parts)
        each = zip(self.parts, pulls, strict=True)
        return np.sum([(moves[own.basis] * pull).sum(0) for own, pull in each], axis=0)

    def squares(self, mean: slice, shifts: Array) -> Array:
        whole, found = np.zeros((self.width, len(self))), np.zeros(len(self))
        whole[mean] = shifts
        for _, columns, _, visits, *both in self.parts:
            left, right = (
                np.einsum("ij,ji->i", own, visits.spread(whole[columns])) for own in both
            )
            found += np.bincount(visits.owner, left * right, len(self))
        return found

    def moments(self, mean: slice, beta: Array) -> Array:
        residual, found = np.zeros(self.width), np.zeros((self.width, len(self)))
        residual[mean], residual[-1] = -beta, 1
        for _, columns, _, visits, rows, weighted in self.parts:
            found[columns] += visits.combined(weighted, rows @ residual[columns])
        return found
