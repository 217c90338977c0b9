"""The columns of the rows Z = [Φᵀ X y], one row for each visit.

Φᵀ has the M basis functions, X has p columns for a mean estimated in the likelihood (often none),
and y has the values. A mean on the same basis shares its columns: X is always the p before y.
"""

from dataclasses import dataclass

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.geometry.basis import Basis
from geofpca.core.visits import STRIDE, Visits

# Small enough to stay near the cache, and large enough for threads not to wait on each other.
_BLOCK_NUMBERS = 2**19
# So many rows fill the cache by themselves: as they are, and at the nodes of a quadrature.
_BLOCK_VISITS = 2**15, 2**11
# However large the model, no array of a block has many more numbers than this, which is 256 MiB.
_MOST_NUMBERS = 2**25
# No model has more entries in L, as limits.py sees to.
_MOST_LOADINGS = 5_000
# With more columns than this for the mean, as for a trial's sites, a Gram matrix is mostly waste.
_WIDE_MEAN = 100


@dataclass(frozen=True)
class Design:
    """The bases and the effects. The tuples pick columns of the covariates."""

    basis: Basis
    mean: Basis | None = None  # for a mean estimated in the likelihood
    varying: tuple[int, ...] = ()  # effects on the mean that vary in time
    constant: tuple[int, ...] = ()  # effects on the mean that do not
    scaling: tuple[int, ...] = ()  # effects on the eigenvalues
    integrated: bool = False  # whether each row is needed at many nodes of a quadrature
    tensions: tuple[float, ...] = ()  # of each outcome's mean, if not zero

    @property
    def mean_size(self) -> int:
        if not self.mean:
            return 0
        return self.mean.size * (1 + len(self.varying)) + len(self.constant) * len(self.mean.blocks)

    @property
    def curves(self) -> list[tuple[int, Basis]]:
        """Where each smooth curve starts in β, and its basis: the means, then varying effects."""
        if not (mean := self.mean):
            return []
        starts = range(0, mean.size * (1 + len(self.varying)), mean.size)
        return [(start + own.start, basis) for start in starts for own, basis in mean.blocks]

    def stiffness(self, curve: int) -> Array:
        """The penalty of one of `curves`, but for its weight. Effects have no tension."""
        return self.curves[curve][1].stiffness(sum(self.tensions[curve : curve + 1]))

    def mean_penalty(self, weights: tuple[float, ...]) -> Array:
        penalty = np.zeros((self.mean_size,) * 2)
        for j, (weight, (start, basis)) in enumerate(zip(weights, self.curves, strict=True)):
            own = slice(start, start + basis.size)
            penalty[own, own] = weight * self.stiffness(j)
        return penalty

    @property
    def width(self) -> int:
        return self.basis.size * (self.mean != self.basis) + self.mean_size + 1

    @property
    def mean_columns(self) -> slice:
        return slice(self.width - 1 - self.mean_size, self.width - 1)

    @property
    def has_wide_mean(self) -> bool:
        return self.mean_size > _WIDE_MEAN

    @property
    def _most_rank(self) -> int:
        return min(self.basis.size, _MOST_LOADINGS // self.basis.size)

    @property
    def _most_parameters(self) -> int:
        return self._most_rank * (self.basis.size + len(self.scaling)) + self.mean_size

    @property
    def block_size(self) -> int:
        M = self.basis.size
        quick = max(384 if self.basis.sizes else 128, _BLOCK_NUMBERS // ((M + 4) * self.width))
        # A subject has rows of a Gram matrix, and rows of the Hessian for the eigenvalues' effects.
        gram = M * (M if self.basis.sizes else self.width)
        each = max(gram, self._most_rank * len(self.scaling) * self._most_parameters)
        return max(1, min(quick, _MOST_NUMBERS // each))

    @property
    def block_visits(self) -> int:
        # Under heavy tails each visit has a derivative in every parameter.
        return min(_BLOCK_VISITS[self.integrated], _MOST_NUMBERS // self._most_parameters)

    def columns(self, outcome: int) -> Indices:
        """Those that are not zero in the rows of one of several outcomes."""
        marks, count = np.zeros(self.width, bool), len(self.basis.blocks)
        marks[self.basis.blocks[outcome][0]] = marks[-1] = True
        mean = marks[self.mean_columns]
        for start, basis in self.curves[outcome::count]:
            mean[start : start + basis.size] = True
        mean[len(mean) - count * len(self.constant) :][outcome::count] = True
        return np.flatnonzero(marks)

    def effects(self, splines: Array, covariates: Array) -> list[Array]:
        """The columns of X that follow the mean's `splines`, for these covariates beside them."""
        levels = self.mean.constants if self.mean else []
        columns: list[Array] = [splines * covariates[..., [j]] for j in self.varying]
        return columns + [splines[..., levels] * covariates[..., [j]] for j in self.constant]

    def rows(self, visits: Visits) -> Array:
        """Z = [Φᵀ X y]."""
        columns = [self.basis(visits.time)]
        if self.mean and self.mean != self.basis:
            columns.append(self.mean(visits.time))
        if self.varying or self.constant:
            columns += self.effects(columns[-1], visits.row_covariates)
        return np.column_stack([*columns, visits.value])

    def own_rows(self, outcome: int, visits: Visits, rows: Indices) -> Array:
        """Those `rows` of Z, which are of one of several outcomes, in its `columns` alone."""
        time, mean = visits.time[rows] - STRIDE * outcome, self.mean
        bases = [self.basis, *([mean] if mean and mean != self.basis else [])]
        columns = [basis.of_outcome(outcome, time) for basis in bases]
        if self.varying or self.constant:
            splines, covariates = columns[-1], visits.row_covariates[rows]
            columns += [splines * covariates[:, [j]] for j in self.varying]
            columns += [splines[:, :1] * covariates[:, self.constant]]
        return np.column_stack([*columns, visits.value[rows]])
