"""The columns of the rows Z = [Φᵀ X y], one row for each visit.

Φᵀ has the M basis functions, X has p columns for a mean estimated in the likelihood (often none),
and y has the values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry.basis import Basis
from geofpca.core.visits import Visits

# Small enough to stay near the cache, and large enough for threads not to wait on each other.
_BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Design:
    """The bases and the effects. The tuples pick columns of the covariates."""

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
