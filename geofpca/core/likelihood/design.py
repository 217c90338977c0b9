"""What the likelihood needs of each subject, for a block of subjects at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry.basis import Basis
from geofpca.core.visits import Visits

# Small enough to stay near the cache, and large enough for threads not to wait on each other.
_BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Block:
    """Sufficient statistics of n subjects, who run along the last axis of every array.

    A subject's rows are Z = [Φᵀ X y]: M basis columns, p columns for a mean estimated in the
    likelihood (often none), and the values.
    """

    gram: Array  # ZᵀZ, shape (M + p + 1, M + p + 1, n)
    counts: Array  # of visits, (n,)
    covariates: Array  # those that scale the eigenvalues, shape (q, n)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def pooled(self) -> Array:
        return self.gram.sum(-1)

    def take(self, subjects: Indices) -> "Block":
        return Block(*(a.take(subjects, -1) for a in (self.gram, self.counts, self.covariates)))


@dataclass(frozen=True)
class Design:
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

    @cached_property
    def distinct(self) -> tuple[Indices, Indices]:
        """The flat places of ZᵀZ's distinct entries, and which of them each entry repeats."""
        M, width = self.basis.size, self.basis.size + self.mean_size + 1
        column = np.arange(width)
        if self.mean == self.basis:
            column[M : 2 * M] -= M
        first = np.minimum.outer(column, column) * width + np.maximum.outer(column, column)
        places, entries = np.unique(first, return_inverse=True)
        return places, entries.reshape(width, width)

    def pack(self, block: Block) -> Block:
        """A block for keeping, with only the distinct entries."""
        return replace(block, gram=block.gram.reshape(-1, len(block))[self.distinct[0]])

    def unpack(self, block: Block) -> Block:
        return replace(block, gram=block.gram[self.distinct[1]])

    def mean_map(self, covariates: Array) -> Array:
        """For each subject, the matrix that turns β into its mean's coefficients: (n, K, p)."""
        K = self.mean.size if self.mean else 0
        weights = np.column_stack([np.ones(len(covariates)), covariates[:, self.varying]])
        # The first basis function is the constant 1.
        shifts = np.eye(K, 1) * covariates[:, None, self.constant]
        return np.concatenate([np.kron(weights[:, None], np.eye(K)), shifts], axis=2)

    def rows(self, visits: Visits) -> Array:
        """Z = [Φᵀ X y]."""
        columns = [self.basis(visits.time)]
        if self.mean:
            columns.append(splines := self.mean(visits.time))
            if visits.covariates is not None:
                own = np.repeat(visits.covariates, visits.counts, axis=0)
                columns += [splines * own[:, [j]] for j in self.varying]
                columns.append(own[:, self.constant])
        return np.column_stack([*columns, visits.value])

    def block(self, visits: Visits) -> Block:
        covariates: Array = np.empty((0, len(visits)))
        if visits.covariates is not None:
            covariates = visits.covariates[:, self.scaling].T.copy()
        return Block(_grams(self.rows(visits), visits), visits.counts.astype(float), covariates)


def _grams(rows: Array, visits: Visits) -> Array:
    width = rows.shape[1]
    grams = np.empty((len(visits), width, width))
    # Subjects with equally many visits share one batched product, with no padding.
    for count in np.unique(visits.counts):
        group = np.flatnonzero(visits.counts == count)
        own = rows[visits.offsets[group, None] + np.arange(count)]
        grams[group] = np.ascontiguousarray(own.mT) @ own
    return np.ascontiguousarray(grams.transpose(1, 2, 0))
