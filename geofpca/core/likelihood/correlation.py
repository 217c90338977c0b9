"""The noise's covariance σ²R over a block's rows, as the operator K = R⁻¹.

R = Λ^½ (N + aC) Λ^½. Λ and N are diagonal: the variance's change in time, and the independent part.
C is the correlation exp(−|s − t| / range) within each subject.

C is Markov. With B taking from each row φ = exp(−gap / range) times the row before, B(N + aC)Bᵀ is
tridiagonal, so LAPACK solves all the subjects at once, in time linear in the visits. Ties are fine.
"""

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs

from geofpca.core import Array
from geofpca.core.cached import cached_property


class Independent:
    """R is diagonal. Arrays of rows have the visits along their last axis."""

    def __init__(self, variance: Array, white: Array) -> None:
        self.variance = variance  # Λ
        self.white = variance * white  # ΛN

    def __call__(self, rows: Array) -> Array:
        """K times each of `rows`."""
        return rows / self.white

    @cached_property
    def log_det(self) -> Array:
        """One term for each row."""
        return np.log(self.white)

    @cached_property
    def diagonal(self) -> Array:
        """Of K."""
        return 1 / self.white


class Markov(Independent):
    """`links` are φ for each row, and zero at a subject's first."""

    def __init__(self, variance: Array, white: Array, serial: float | Array, links: Array) -> None:
        super().__init__(variance, white)
        self._links, self._scale = links[1:], 1 / np.sqrt(variance)
        main = white + serial * (1 - links**2)
        main[1:] += self._links**2 * white[:-1]
        # LAPACK's wrapper refuses an empty band, so a lone row gets a zero.
        bands = (main, -self._links * white[:-1]) if len(main) > 1 else (main[[0, 0]], np.zeros(1))
        self._pivots, self._lower, _ = dpttrf(*bands)

    def __call__(self, rows: Array) -> Array:
        if not len(self._links) or not rows.size:
            return rows * self._scale**2 / self._pivots[0]
        work = np.multiply(rows, self._scale, order="C")
        spare = self._links * work[..., :-1]
        work[..., 1:] -= spare
        flat = work.reshape(-1, work.shape[-1]).T
        work = dpttrs(self._pivots, self._lower, flat, overwrite_b=True)[0].T.reshape(rows.shape)
        work[..., :-1] -= np.multiply(self._links, work[..., 1:], out=spare)
        work *= self._scale
        return work

    @cached_property
    def log_det(self) -> Array:
        return np.log(self._pivots[: len(self.variance)] * self.variance)

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """The main and the next diagonal of the tridiagonal matrix's inverse."""
        band = np.ones((2, len(self._pivots)))
        band[0, 1:] = -(self._lower**2)
        main = dtbtrs(band, (1 / self._pivots)[:, None], diag="U")[0][: len(self.variance), 0]
        return main, -self._lower[: len(self._links)] * main[1:]

    @cached_property
    def diagonal(self) -> Array:
        (main, beside), links = self._bands, self._links
        return (main + np.append(links * (links * main[1:] - 2 * beside), 0)) * self._scale**2

    @cached_property
    def beside(self) -> Array:
        """K between each row and the next, and zero for the last."""
        (main, beside), links = self._bands, self._links
        lower, following = self._lower[: len(links)], np.append(links[1:], 0)[: len(links)]
        ahead = following * np.append(beside[1:], 0)[: len(links)]
        entries = beside - links * main[1:] + (lower + links) * ahead
        return np.append(entries * self._scale[:-1] * self._scale[1:], 0)
