"""The one likelihood: F = −2 log L − m log 2π for each subject of a block, and its derivatives.

For a subject with rows Z = [Φᵀ X y], residuals ỹ = y − Xβ and covariance P = σ²I + ΦᵀLLᵀΦ:

    Q = σ²I + LᵀΦΦᵀL       u = Q⁻¹LᵀΦỹ       Σ = σ²Q⁻¹
    W = Q⁻¹LᵀΦZ            a = ZᵀP⁻¹ỹ        A = ZᵀP⁻¹Z
    F = ỹᵀP⁻¹ỹ + (m − r) log σ² + log|Q|

u and Σ are the conditional mean and covariance of the standardised scores. Nothing divides by an
eigenvalue, so all of it stays finite as one goes to zero. Derivatives are in the flat parameters:
L column by column, then τ, β and γ. Subjects run along the last axis.
"""

from functools import cached_property

import numpy as np

from . import Array, Indices
from .cohort import Block
from .parameters import Point


def _inverse_root(Q: Array, least: float) -> tuple[Array, Array]:
    """R⁻¹ and log|Q| for each Q = RRᵀ, by elimination across all subjects at once."""
    r, _, n = Q.shape
    work = np.zeros((r, 2 * r, n))
    work[:, :r] = Q
    work[np.arange(r), r + np.arange(r)] = 1
    pivots = np.empty((r, n))
    for k in range(r):
        # Q ⪰ least·I, so a smaller pivot can only be rounding.
        np.maximum(work[k, k], least, out=pivots[k])
        live = slice(k + 1, r + k + 1)
        work[k + 1 :, live] -= (work[k + 1 :, k] / pivots[k])[:, None] * work[k, live]
    return work[:, r:] / np.sqrt(pivots)[:, None], np.log(pivots).sum(0)


def _times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ijn,jn->in", matrix, vector)


def _inner(left: Array, right: Array) -> Array:
    """leftᵀ·right for each subject."""
    return np.einsum("kin,kjn->ijn", left, right)


def _rows(array: Array) -> Array:
    """All axes but the subjects' as one."""
    return array.reshape(-1, array.shape[-1])


class Likelihood:
    """F for the subjects of `block` at `point`. The rest is computed when asked for."""

    def __init__(self, block: Block, point: Point) -> None:
        self.block, self.point = block, point
        L, noise, gram = point.L, point.noise, block.gram
        self._M, r = M, _ = L.shape
        self._mean = slice(M, len(gram) - 1)

        self._loaded = (L.T @ gram[:M].reshape(M, -1)).reshape(r, *gram.shape[1:])
        Q = L.T @ self._loaded[:, :M]
        # Covariates scale each subject's own columns of L.
        self._scale = np.exp(point.gamma @ block.covariates / 2) if point.gamma.size else None
        if self._scale is not None:
            self._loaded *= self._scale[:, None]
            Q *= self._scale[:, None] * self._scale
        Q[np.arange(r), np.arange(r)] += noise
        self._root, log_det = _inverse_root(Q, noise)

        self._moments = self._residual(gram)
        self._z = _times(self._root, self._residual(self._loaded))
        self.distance: Array = (self._residual(self._moments) - (self._z**2).sum(0)) / noise
        self.value: Array = self.distance + (block.visits - r) * point.tau + log_det

    def _residual(self, products: Array) -> Array:
        """Products with ỹ, from products with the columns of Z on the last axis but one."""
        if not self.point.beta.size:
            return products[..., -1, :]
        return products[..., -1, :] - self.point.beta @ products[..., self._mean, :]

    @cached_property
    def u(self) -> Array:
        return np.einsum("kin,kn->in", self._root, self._z)

    @cached_property
    def Sigma(self) -> Array:
        return self.point.noise * _inner(self._root, self._root)

    @cached_property
    def _whitened(self) -> Array:
        return np.einsum("ikn,kjn->ijn", self._root, self._loaded[:, :-1])

    @cached_property
    def W(self) -> Array:
        return _inner(self._root, self._whitened)

    @cached_property
    def a(self) -> Array:
        explained = np.einsum("kjn,kn->jn", self._whitened, self._z)
        return (self._moments[:-1] - explained) / self.point.noise

    @cached_property
    def A(self) -> Array:
        """Only its first M columns."""
        A = _inner(self._whitened, self._whitened[:, : self._M])
        np.subtract(self.block.gram[:-1, : self._M], A, out=A)
        A *= 1 / self.point.noise
        return A

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """The conditional mean (r, n) and covariance (r, r, n) of the weights of L's columns."""
        if self._scale is None:
            return self.u, self.Sigma
        return self.u * self._scale, self.Sigma * self._scale * self._scale[:, None]

    def _for_shared_L(self, derivative: Array) -> Array:
        """A derivative (..., r, M, n) in each subject's own L, as one in the L they share."""
        return derivative if self._scale is None else derivative * self._scale[:, None]

    def _for_gamma(self, derivative: Array) -> Array:
        """A derivative (r, ..., n) in the log eigenvalues, as one in γ: (rq, ..., n)."""
        spread = np.einsum("k...n,qn->kq...n", derivative, self.block.covariates)
        return spread.reshape(self.point.gamma.size, *derivative.shape[1:])

    @cached_property
    def _half_slope(self) -> Array:
        """∂F/∂Lᵀ / 2, shape (r, M, n)."""
        return self._for_shared_L(self.W[:, : self._M] - self.u[:, None] * self.a[: self._M])

    @cached_property
    def _energy(self) -> Array:
        """The expected squares of the standardised scores."""
        return np.einsum("kkn->kn", self.Sigma) + self.u**2

    def gradients(self) -> Array:
        """Each subject's gradient, shape (parameters, n)."""
        by_tau = self.block.visits - self.point.rank + self._energy.sum(0) - self.distance
        parts = [2 * _rows(self._half_slope), by_tau[None], -2 * self.a[self._mean]]
        if self._scale is not None:
            parts.append(self._for_gamma(1 - self._energy))
        return np.concatenate(parts)

    def _border(self) -> tuple[Array, Indices]:
        """Each subject's Hessian rows for τ and γ, in all the flat parameters, and their places."""
        M, mean, u, Sigma = self._M, self._mean, self.u, self.Sigma
        W, a, tau = self.W[:, :M], self.a[:M], self.point.B.size
        gamma = tau + 1 + self.point.beta.size
        places = np.append(tau, gamma + np.arange(self.point.gamma.size))
        rows = np.empty((len(places), gamma + self.point.gamma.size, len(self.block)))

        Su, Wu = _times(Sigma, u), np.einsum("kjn,kn->jn", self.W, u)
        squared = np.einsum("ijn,ijn->in", Sigma, Sigma)
        shrinkage = np.einsum("kkn->kn", Sigma) - squared - 2 * u * Su
        with_L = u[:, None] * (a - Wu[:M]) + Su[:, None] * a - _inner(Sigma, W)
        rows[0, :tau] = 2 * _rows(self._for_shared_L(with_L))
        rows[0, tau] = self.distance + (shrinkage - u**2).sum(0)
        rows[0, tau + 1 : gamma] = 2 * (self.a[mean] - Wu[mean])
        if self._scale is not None:
            uu = u[:, None] * u
            with_L = (Sigma + uu)[:, :, None] * W[:, None] - (Sigma * u[:, None])[:, :, None] * a
            with_L = 2 * self._for_shared_L(with_L).reshape(len(u), tau, -1)
            pairs = np.eye(len(u))[:, :, None] * self._energy - Sigma * (Sigma + 2 * uu)
            rows[1:, :tau] = self._for_gamma(with_L)
            rows[1:, tau] = rows[0, gamma:] = self._for_gamma(-shrinkage)
            rows[1:, tau + 1 : gamma] = self._for_gamma(2 * u[:, None] * self.W[:, mean])
            rows[1:, gamma:] = self._for_gamma(self._for_gamma(pairs).transpose(1, 0, 2))
        return rows, places

    def _shared_W(self, columns: slice) -> Array:
        return self._for_shared_L(self.W[:, columns])

    def hessian(self) -> Array:
        """The sum of the subjects' Hessians. In L it is three matrix products."""
        M, r, size, mean = self._M, self.point.rank, self.point.B.size, self._mean
        u, Sigma = self.scores
        a, slope, uu = self.a[:M], _rows(self._half_slope), u[:, None] * u
        paired = _rows(uu + Sigma) @ _rows(self.A[:M]).T
        paired += _rows(uu - Sigma) @ _rows(a[:, None] * a).T
        crossed = (slope @ slope.T).reshape(r, M, r, M).transpose(2, 1, 0, 3)
        in_L = paired.reshape(r, r, M, M).transpose(0, 2, 1, 3) - crossed

        rows, places = self._border()
        hessian = np.empty((rows.shape[1],) * 2)
        hessian[:size, :size] = 2 * in_L.reshape(size, size)
        hessian[places] = rows.sum(-1)
        hessian[:, places] = hessian[places].T
        if p := self.point.beta.size:
            beta, whitened = slice(size + 1, size + 1 + p), self._whitened[:, mean]
            mixed = (self.A[mean] @ u.T).mT + (self._shared_W(mean) @ a.T).transpose(1, 0, 2)
            hessian[beta, :size] = 2 * mixed.reshape(p, size)
            hessian[:size, beta] = hessian[beta, :size].T
            own = self.block.pooled[mean, mean] - (whitened @ whitened.mT).sum(0)
            hessian[beta, beta] = 2 * own / self.point.noise
        return hessian

    def curvatures(self, directions: Array) -> Array:
        """δᵢᵀHᵢδᵢ for each subject's own direction (parameters, n), without forming any Hᵢ."""
        M, r, size, mean = self._M, self.point.rank, self.point.B.size, self._mean
        delta = directions[:size].reshape(r, M, len(self.block))
        u, Sigma = self.scores
        along, uu = _times(delta, self.a[:M]), u[:, None] * u
        stiff = np.einsum("kin,ijn->kjn", delta, self.A[:M])
        turn = np.einsum("kin,lin->kln", delta, self._half_slope)
        half = (
            (uu + Sigma) * np.einsum("kin,lin->kln", stiff, delta)
            + (uu - Sigma) * along[:, None] * along
            - turn * turn.transpose(1, 0, 2)
        ).sum((0, 1))
        if p := self.point.beta.size:
            shift = directions[size + 1 : size + 1 + p]
            moved = np.einsum("kin,kn->in", delta, u)
            half += 2 * (shift * _times(self.A[mean], moved)).sum(0)
            half += 2 * (along * _times(self._shared_W(mean), shift)).sum(0)
            own = (shift * _times(self.block.gram[mean, mean], shift)).sum(0)
            half += (own - (_times(self._whitened[:, mean], shift) ** 2).sum(0)) / self.point.noise
        rows, places = self._border()
        # The border's entries stand twice in the Hessian, except where they cross.
        twice = 2 * directions
        twice[places] /= 2
        return 2 * half + (directions[places] * _times(rows, twice)).sum(0)

    def score_slopes(self) -> Array:
        """The derivatives of the conditional mean in `scores`, shape (r, parameters, n)."""
        M, (u, Sigma) = self._M, self.scores
        by_L = Sigma[:, :, None] * self.a[:M] - self._shared_W(slice(M))[:, None] * u[:, None]
        by_tau = -self._for_shared_L(_times(self.Sigma, self.u)[:, None])
        parts = [
            by_L.reshape(len(u), self.point.B.size, len(self.block)),
            by_tau,
            -self._shared_W(self._mean),
        ]
        if self._scale is not None:
            by_gamma = self._for_gamma(self.Sigma * self.u[:, None]).transpose(1, 0, 2)
            parts.append(self._for_shared_L(by_gamma))
        return np.concatenate(parts, axis=1)
