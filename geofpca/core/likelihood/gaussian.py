"""The one likelihood: F = −2 log L − m log 2π for each subject of a block, and its derivatives.

For a subject with rows Z = [Φᵀ X y], residuals ỹ = y − Xβ and covariance P = σ²I + ΦᵀLLᵀΦ:

    Q = σ²I + LᵀΦΦᵀL       u = Q⁻¹LᵀΦỹ       Σ = σ²Q⁻¹
    W = Q⁻¹LᵀΦZ            a = ZᵀP⁻¹ỹ        A = ZᵀP⁻¹Φᵀ
    F = ỹᵀP⁻¹ỹ + (m − r) log σ² + log|Q|

u and Σ are the conditional mean and covariance of the standardised scores. Nothing divides by an
eigenvalue, so all of it stays finite as one goes to zero. Derivatives are in the flat parameters:
L column by column, then τ, β and γ. The rows are already whitened, and
subjects run along the last axis. What is given for each subject is without its sampling weight, and
every sum over subjects is with it.

Stretching L and σ together only rescales the quantities above. That gives the Hessian's product
with the direction (L, τ = 2) for free, and from it the Hessian's row for τ.
"""

from functools import reduce

import numpy as np

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point

from .grams import Grams, triangle

# From matrices of this size on, BLAS is worth turning the subjects' axis to the front and back.
_MANY = 8
# With this many basis functions and so few components, products with A are quicker without A.
_WIDE, _FEW = 20, 4


def inverse_root(Q: Array, least: float) -> tuple[Array, Array]:
    """R⁻¹ and log|RRᵀ| for each RRᵀ = Q + least·I, row by row across all subjects at once."""
    r, _, n = Q.shape
    # Row k holds column k of R and, after it, row k of R⁻¹.
    work, pivots = np.zeros((r, 2 * r, n)), np.empty((r, n))
    work[:, :r] = Q
    for k in range(r):
        row = work[k, k : r + k + 1]
        row[-1] = 1
        if k:
            row[:-1] -= np.einsum("jn,jin->in", work[:k, k], work[:k, k : r + k])
        # Q has no negative eigenvalue, so a negative pivot can only be rounding.
        pivots[k] = np.maximum(row[0], 0) + least
        row *= 1 / np.sqrt(pivots[k])
    return work[:, r:], np.log(pivots).sum(0)


def _times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ijn,jn->in", matrix, vector)


def _inner(left: Array, right: Array) -> Array:
    """leftᵀ·right for each subject."""
    if min(*left.shape[:2], right.shape[1]) < _MANY:
        return np.einsum("kin,kjn->ijn", left, right)
    first = np.ascontiguousarray(left.transpose(2, 0, 1))
    second = np.array(first if right is left else right.transpose(2, 0, 1), order="C")
    return np.ascontiguousarray((first.mT @ second).transpose(1, 2, 0))


def _rows(array: Array) -> Array:
    """All axes but the subjects' as one."""
    return array.reshape(-1, array.shape[-1])


def _distinct(symmetric: Array) -> Array:
    return _rows(symmetric)[triangle(len(symmetric))[0]]


def _tiled(tiles: Array, r: int, M: int) -> Array:
    """A matrix of r × r tiles, from one for each distinct entry of a symmetric matrix."""
    rows = M * triangle(r)[1][:, None] + np.arange(M)[:, None]
    return tiles.reshape(-1, M).take(rows, 0).reshape(r * M, r * M)


def kronecker_sum(*pairs: tuple[Array, Array]) -> Array:
    """Σᵢ symmetricᵢ ⊗ otherᵢ: for each pair, one product over the first's distinct entries."""
    products = reduce(np.add, (_distinct(first) @ _rows(other).T for first, other in pairs))
    return _tiled(products, *map(len, pairs[0]))


class Likelihood:
    """F for the subjects of `grams` at `point`. The rest is computed when asked for."""

    def __init__(self, grams: Grams, point: Point) -> None:
        self.grams, self.point = grams, point
        L, noise = point.L, point.noise
        self._M, r = M, _ = L.shape
        self._slim = M >= _WIDE and r <= _FEW
        self.mean = slice((last := grams.width - 1) - point.beta.size, last)

        self._loaded = grams.loaded(L)
        Q = L.T @ self._loaded[:, :M]
        # Covariates scale each subject's own columns of L.
        self._scale = np.exp(point.gamma @ grams.covariates / 2) if point.gamma.size else None
        if self._scale is not None:
            self._loaded *= self._scale[:, None]
            Q *= self._scale[:, None] * self._scale
        self._root, log_det = inverse_root(Q, noise)

        self._moments = grams.moments(self.mean, point.beta)
        self._z = _times(self._root, self._residual(self._loaded))
        self.distance: Array = (self._residual(self._moments) - (self._z**2).sum(0)) / noise
        self.value: Array = self.distance + (grams.counts - r) * point.tau + log_det

    @property
    def deviance(self) -> Array:
        """F at its most exact, where `value` is only a bound."""
        return self.value

    def _residual(self, products: Array) -> Array:
        """Products with ỹ, from products with the columns of Z on the last axis but one."""
        if not self.point.beta.size:
            return products[..., -1, :]
        return products[..., -1, :] - self.point.beta @ products[..., self.mean, :]

    @cached_property
    def u(self) -> Array:
        return np.einsum("kin,kn->in", self._root, self._z)

    @cached_property
    def Sigma(self) -> Array:
        return self.point.noise * _inner(self._root, self._root)

    @cached_property
    def _whitened(self) -> Array:
        """R⁻¹LᵀΦZ. This and W skip the zeros of the triangular R⁻¹."""
        loaded = self._loaded[:, :-1]
        whitened = np.empty(loaded.shape)
        for k, row in enumerate(whitened):
            np.einsum("kn,kjn->jn", self._root[k, : k + 1], loaded[: k + 1], out=row)
        return whitened

    @cached_property
    def W(self) -> Array:
        W = np.empty_like(self._whitened)
        for k, row in enumerate(W):
            np.einsum("kn,kjn->jn", self._root[k:, k], self._whitened[k:], out=row)
        return W

    @cached_property
    def a(self) -> Array:
        explained = np.einsum("kjn,kn->jn", self._whitened, self._z)
        return (self._moments[:-1] - explained) / self.point.noise

    @cached_property
    def _noise_A(self) -> Array:
        """σ²A, for the basis's columns of Z."""
        whitened = self._whitened[:, : self._M]
        A = _inner(whitened, whitened)
        return np.subtract(self.grams.square(self._M), A, out=A)

    def _kronecker(self, with_A: Array, with_a: Array) -> Array:
        """The sum over subjects of with_A ⊗ σ²A + with_a ⊗ aaᵀ."""
        M, a = self._M, self.a[: self._M]
        if not self._slim:
            return kronecker_sum((with_A, self._noise_A), (with_a, np.einsum("in,jn->ijn", a, a)))
        # σ²A is the Gram matrix less one outer product for each component.
        first, second = _distinct(with_A), _distinct(with_a)
        tiles = _rows(second[:, None] * a) @ a.T
        for row in self._whitened[:, :M]:
            tiles -= _rows(first[:, None] * row) @ row.T
        tiles = tiles.reshape(-1, M, M)
        for own, gram in self.grams.blocks(M):
            tiles[:, own, own] += np.tensordot(first, gram, (1, 2))
        return _tiled(tiles, len(with_A), M)

    def _through_A(self, delta: Array) -> Array:
        """δᵀ(σ²A)δ for each subject's own δ, of shape (M, r, n)."""
        explained = _inner(self._whitened[:, : self._M].swapaxes(0, 1), delta)
        pulled = np.zeros(delta.shape)
        for own, gram in self.grams.blocks(self._M):
            pulled[own] = _inner(gram, delta[own])
        return _inner(pulled, delta) - _inner(explained, explained)

    def pooled_A(self, columns: slice) -> Array:
        """The sum over subjects of ZᵀP⁻¹Z, for these columns of Z."""
        whitened = self._whitened[:, columns]
        explained = (self.grams.weighed(whitened) @ whitened.mT).sum(0)
        return (self.grams.pooled[columns, columns] - explained) / self.point.noise

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """The conditional mean (r, n) and covariance (r, r, n) of the weights of L's columns."""
        if self._scale is None:
            return self.u, self.Sigma
        return self.u * self._scale, self.Sigma * self._scale * self._scale[:, None]

    def _for_shared_L(self, derivative: Array) -> Array:
        """A derivative (..., r, M, n) in each subject's own L, as one in the L they share."""
        return derivative if self._scale is None else derivative * self._scale[:, None]

    def _shared_W(self, columns: slice) -> Array:
        return self._for_shared_L(self.W[:, columns])

    def _for_gamma(self, derivative: Array) -> Array:
        """A derivative (r, ..., n) in the log eigenvalues, as one in γ: (rq, ..., n)."""
        if self._scale is None:
            return derivative[:0]
        spread = np.einsum("k...n,qn->kq...n", derivative, self.grams.covariates)
        return spread.reshape(self.point.gamma.size, *derivative.shape[1:])

    @cached_property
    def _half_slope(self) -> Array:
        """∂F/∂Lᵀ / 2, shape (r, M, n)."""
        slope = np.einsum("kn,jn->kjn", self.scores[0], self.a[: self._M])
        return np.subtract(self._shared_W(slice(self._M)), slope, out=slope)

    @cached_property
    def _energy(self) -> Array:
        """The expected squares of the standardised scores."""
        return self.point.noise * np.einsum("kin,kin->in", self._root, self._root) + self.u**2

    @cached_property
    def _beyond_L(self) -> tuple[Array, Array]:
        """In τ, β and γ: each subject's gradient, and how it changes as L and σ stretch."""
        by_tau = self.grams.counts - self.point.rank + self._energy.sum(0) - self.distance
        a, squares = self.a[self.mean], self.u**2
        gradient = [by_tau[None], -2 * a, self._for_gamma(1 - self._energy)]
        stretch = [(self.distance - squares.sum(0))[None], 2 * a, self._for_gamma(squares)]
        return np.concatenate(gradient), 2 * np.concatenate(stretch)

    def gradients(self) -> Array:
        """Each subject's gradient, shape (parameters, n)."""
        return np.concatenate([2 * _rows(self._half_slope), self._beyond_L[0]])

    @cached_property
    def _by_L(self) -> Array:
        return 2 * self.grams.total(self._half_slope)

    def gradient(self) -> Array:
        return np.append(self._by_L, self.gradient_beyond_L())

    def gradient_beyond_L(self) -> Array:
        """Which is far cheaper, where the components are many."""
        return self.grams.total(self._beyond_L[0])

    def _gamma_rows(self) -> Array:
        """Each subject's Hessian rows for γ, with zero in the column of τ."""
        u, Sigma, n = self.u, self.Sigma, len(self.grams)
        W, a, uu = self.W[:, : self._M], self.a[: self._M], u[:, None] * u
        with_L = (Sigma + uu)[:, :, None] * W[:, None] - (Sigma * u[:, None])[:, :, None] * a
        pairs = np.eye(len(u))[:, :, None] * self._energy - Sigma * (Sigma + 2 * uu)
        parts = [
            2 * self._for_shared_L(with_L).reshape(len(u), -1, n),
            np.zeros((len(u), 1, n)),
            2 * u[:, None] * self.W[:, self.mean],
            self._for_gamma(pairs).transpose(1, 0, 2),
        ]
        return self._for_gamma(np.concatenate(parts, axis=1))

    def _mixed(self) -> Array:
        """Half of the Hessian between β and L."""
        M, mean, weighed, whitened = self._M, self.mean, self.grams.weighed, self._whitened
        (r, p, _), u = whitened[:, mean].shape, weighed(self.scores[0]) / self.point.noise
        mixed = (self._shared_W(mean) @ weighed(self.a[:M]).T).transpose(1, 0, 2)
        if mean.stop <= M and not self._slim:
            # The mean is in the basis's own columns, whose products are at hand.
            return (mixed + (self._noise_A[mean] @ u.T).mT).reshape(p, r * M)
        mixed = mixed + self.grams.crossed(M, mean, u).transpose(1, 2, 0)
        # What the components explain of that product, in whichever order is the cheaper.
        if p < 2 * r:
            mixed -= (_inner(whitened[:, mean], whitened[:, :M]) @ u.T).mT
            return mixed.reshape(p, r * M)
        explained = sum(row[mean] @ _rows(u[:, None] * row[:M]).T for row in whitened)
        return mixed.reshape(p, r * M) - explained

    def hessian(self) -> Array:
        """The sum of the subjects' Hessians. In L it is three matrix products."""
        point, M, mean, at = self.point, self._M, self.mean, self.point.flat
        r, size, p = point.rank, point.B.size, point.beta.size
        (u, Sigma), a, slope = self.scores, self.a[:M], _rows(self._half_slope)
        uu = np.einsum("kn,ln->kln", u, u)
        weighed, total = self.grams.weighed, self.grams.total
        in_L = self._kronecker(weighed(uu + Sigma) / point.noise, weighed(uu - Sigma))
        in_L = in_L.reshape(r, M, r, M)
        in_L -= (weighed(slope) @ slope.T).reshape(r, M, r, M).transpose(2, 1, 0, 3)

        hessian = np.zeros((at.gamma.stop,) * 2)
        np.multiply(in_L.reshape(size, size), 2, out=hessian[at.loadings, at.loadings])
        if p:
            mixed = self._mixed()
            hessian[at.beta, at.loadings], hessian[at.loadings, at.beta] = 2 * mixed, 2 * mixed.T
            hessian[at.beta, at.beta] = 2 * self.pooled_A(mean)
        if self._scale is not None:
            rows = hessian[at.gamma] = total(self._gamma_rows())
            hessian[:, at.gamma] = rows.T

        L = point.L.T.ravel()
        stretch = np.append(4 * weighed(u) @ a.T - self._by_L, total(self._beyond_L[1]))
        by_tau = (stretch - hessian[:, at.loadings] @ L) / 2
        by_tau[at.tau] -= by_tau[at.loadings] @ L / 2
        hessian[at.tau] = hessian[:, at.tau] = by_tau
        return hessian

    def curvatures(self, directions: Array) -> Array:
        """δᵢᵀHᵢδᵢ for each subject's own direction (parameters, n), without forming any Hᵢ."""
        point, M, mean, at = self.point, self._M, self.mean, self.point.flat
        r, p = point.rank, point.beta.size
        # Split off a stretch of L and σ, so that what remains leaves τ alone.
        stretch = directions[at.tau] / 2
        rest = directions.copy()
        rest[at.loadings] -= point.L.T.reshape(-1, 1) * stretch
        rest[at.tau] = 0

        delta, (u, Sigma) = rest[at.loadings].reshape(r, M, len(self.grams)), self.scores
        along, uu = _times(delta, self.a[:M]), u[:, None] * u
        turn = _inner(delta.swapaxes(0, 1), self._half_slope.swapaxes(0, 1))
        total = 2 * (
            (uu + Sigma) / point.noise * self._through_A(delta.swapaxes(0, 1))
            + (uu - Sigma) * along[:, None] * along
            - turn * turn.transpose(1, 0, 2)
        ).sum((0, 1))
        if p:
            shift = rest[at.beta]
            moved = 2 * np.einsum("kin,kn->in", delta, u)
            shifted = _times(self._whitened[:, mean], shift)
            own = self.grams.between(moved, mean, shift) + self.grams.squares(mean, shift)
            own -= (shifted * (shifted + _times(self._whitened[:, :M], moved))).sum(0)
            total += 2 * own / point.noise
            total += 4 * (along * _times(self._shared_W(mean), shift)).sum(0)
        if self._scale is not None:
            twice = 2 * rest
            twice[at.gamma] /= 2
            total += (rest[at.gamma] * _times(self._gamma_rows(), twice)).sum(0)

        both = directions + rest
        with_L = both[at.loadings].reshape(delta.shape)
        product = 4 * (u * _times(with_L, self.a[:M])).sum(0)
        product -= 2 * np.einsum("kin,kin->n", with_L, self._half_slope)
        return total + stretch * (product + (both[at.shared] * self._beyond_L[1]).sum(0))

    def score_slopes(self) -> Array:
        """The derivatives of the conditional mean in `scores`, shape (r, parameters, n)."""
        M, (u, Sigma) = self._M, self.scores
        by_L = Sigma[:, :, None] * self.a[:M] - self._shared_W(slice(M))[:, None] * u[:, None]
        by_gamma = self._for_gamma(self.Sigma * self.u[:, None]).transpose(1, 0, 2)
        others = [-_times(self.Sigma, self.u)[:, None], -self.W[:, self.mean], by_gamma]
        by_L = by_L.reshape(len(u), self.point.B.size, len(self.grams))
        return np.concatenate([by_L, self._for_shared_L(np.concatenate(others, axis=1))], axis=1)
