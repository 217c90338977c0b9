"""The likelihood of rows whose noise has a shape θ, with the derivatives in θ added.

K = R⁻¹ and Kⱼ is its derivative in θⱼ. f = ΦᵀL are a subject's rows of loadings, and e = ỹ − fu its
residuals. In the symbols of gaussian.py,

    ∂F/∂θⱼ = (eᵀKⱼe + tr ΣfᵀKⱼf) / σ² + ∂log|R|/∂θⱼ

The Hessian's rows for θ follow from the same few products of Kⱼ[f e] with the rows Z. For the
level of one of several outcomes, Kⱼ is −K in its rows, so those products are known already.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point

from .block import Block
from .correlation import Independent
from .gaussian import Likelihood

# For central differences in the two parameters of serial correlation. Both the truncation and the
# rounding of a second difference are then near 10⁻⁸.
STEP = 1e-4


class _Rows(NamedTuple):
    """All that the gradient needs, which is far less than the Hessian does."""

    gradient: Array  # in θ, (k, n)
    moved: Array  # Kⱼ[f e], (k less the levels, r + 1, rows)
    quadratic: Array  # the gradient's first term, (k, rows)
    squares: Array  # eᵀKⱼe / σ², (k, rows)
    serial: Array | None  # its pairs' second derivatives with f and e held, (k, k, rows)


class _Slopes(NamedTuple):
    """Of the other parameters' gradient, in pieces: the whole would be large for each subject."""

    direct: Array  # in L and β with the scores held, (k less the levels, those, n)
    of_L: Array  # through the scores: what multiplies [W a], (k, r, r + 1, n)
    of_beta: Array  # and what multiplies W, (k, r, n)
    rest: Array  # in τ and γ, (k, those, n)
    own: Array  # in θ, (k, k, n)
    scores: Array  # of u, (k, r, n)


class Shaped(Likelihood):
    """`precision` gives K for any θ. The first of θ multiply `trends` (k, rows) to give log Λ.

    These start with the levels of any further outcomes. The rest of θ are pairs for serial
    correlation, and `serial` (pairs, rows) marks the rows of each.
    """

    def __init__(
        self,
        block: Block,
        point: Point,
        precision: Callable[[Array], Independent],
        trends: Array,
        serial: Any,
    ) -> None:
        self.block, self._precision, self._trends = block, precision, trends
        self._serial, self.K = serial, precision(point.theta)
        self._levels = len(block.design.basis.blocks) - 1
        self._KZ = self.K(block.narrow.T)
        super().__init__(block.grams(block.narrow, self._KZ.T), point)
        self.value = self.value + block.visits.sum(self.K.log_det)

    def _second_differences(self, V: Array, dual: Array, KV: Array) -> tuple[Array, Array, Array]:
        """For serial correlation: KⱼV, ∂log|R|, and the rows' second derivatives at a fixed V."""
        theta, first = self.point.theta, len(self._trends)

        def at(*steps: float) -> tuple[Array, Array, Array]:
            # Outcomes are independent, so all the pairs can move at once.
            pairs = theta[first:] + STEP * np.tile(steps, len(self._serial))
            K = self._precision(np.append(theta[:first], pairs))
            moved = K(V)
            return moved, K.log_det, (dual * (moved - KV)).sum(0) + K.log_det - self.K.log_det

        up, down = [at(1, 0), at(0, 1)], [at(-1, 0), at(0, -1)]
        KjV, log_det = (
            [(u[j] - d[j]) / (2 * STEP) for u, d in zip(up, down, strict=True)] for j in (0, 1)
        )
        one, two = (u[2] + d[2] for u, d in zip(up, down, strict=True))
        both = (at(1, 1)[2] + at(-1, -1)[2] - one - two) / 2
        marks, size = self._serial, 2 * len(self._serial)
        second = np.zeros((size, size, len(one)))
        for j, mark in enumerate(marks):
            second[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = mark * [[one, both], [both, two]]
        return (
            (marks[:, None, None] * KjV).reshape(size, *V.shape),
            (marks[:, None] * log_det).reshape(size, -1),
            second / STEP**2,
        )

    @cached_property
    def _rows(self) -> _Rows:
        point, visits = self.point, self.block.visits
        f, y = self.block.loadings(point)
        V = np.vstack([f, y - (f * visits.spread(self.u)).sum(0)])
        dual = np.vstack([visits.times(self.Sigma, f), V[-1]]) / point.noise

        marks, trends = self._trends[: self._levels], self._trends[self._levels :, None]
        KV, log_det, serial = self.K(V), self._trends, None
        KjV = -(trends * KV + self.K(trends * V)) / 2
        if point.theta.size > len(self._trends):
            moved, more, serial = self._second_differences(V, dual, KV)
            KjV, log_det = np.concatenate([KjV, moved]), np.concatenate([log_det, more])
        quadratic, squares = np.einsum("aj,kaj->kj", dual, KjV), dual[-1] * KjV[:, -1]
        if self._levels:
            quadratic = np.vstack([marks * -(dual * KV).sum(0), quadratic])
            squares = np.vstack([marks * -(dual[-1] * KV[-1]), squares])
        return _Rows(visits.sum(quadratic + log_det), KjV, quadratic, squares, serial)

    @cached_property
    def _W_and_a(self) -> Array:
        return np.concatenate([self.W[:, : self._M], self.a[None, : self._M]])

    @cached_property
    def _owned(self) -> Array:
        """Marks the entries of L and β that belong to each further outcome."""
        marks = np.zeros((self._levels, self.grams.width))
        for j, row in enumerate(marks):
            row[self.block.design.columns(j + 1)] = 1
        return np.hstack([np.tile(marks[:, : self._M], self.point.rank), marks[:, self.mean]])

    def _products(self) -> tuple[Array, Array]:
        """fᵀKⱼ[f e] for every θ, shape (k, r, r + 1, n), and the `direct` slopes."""
        point, KjV, M, n = self.point, self._rows.moved, self._M, len(self.block)
        k, r, noise = len(KjV), point.rank, point.noise
        # (k, basis, r + 1, n), and (k, columns of Z, n)
        with_Z = self.block.collected(KjV.reshape(k * (r + 1), KjV.shape[-1]).T, M)
        with_Z = with_Z.reshape(M, k, r + 1, n).transpose(1, 0, 2, 3)
        with_e = self.block.collected(KjV[:, r].T, self.grams.width - 1).swapaxes(0, 1)
        with_f = np.tensordot(point.L, with_Z, (0, 1)).swapaxes(0, 1)
        if self._levels:
            own = (self._owned[:, : r * M] * point.L.T.ravel()).reshape(-1, M)
            known = -own @ np.concatenate([self._loaded[:, :M], noise * self.a[None, :M]])
            known = known.reshape(r + 1, self._levels, r, n).transpose(1, 2, 0, 3)
            with_f = np.concatenate([known, with_f])
        in_L = np.einsum("kln,jmln->jkmn", self.Sigma, with_Z[:, :, :r])
        in_L = self._for_shared_L(in_L - self.u[:, None] * with_e[:, None, :M])
        direct = np.concatenate([in_L.reshape(k, r * M, n), -with_e[:, self.mean]], axis=1)
        return self._for_shared_L(with_f), direct * (2 / noise)

    @cached_property
    def _slopes(self) -> _Slopes:
        visits, rows, first, r = self.block.visits, self._rows, len(self._trends), self.point.rank
        with_f, direct = self._products()
        moves = np.einsum("kln,jlan->jkan", self.Sigma / self.point.noise, with_f)
        QE, du, b = moves[:, :, :r], moves[:, :, r], with_f[:, :, r] / self.point.noise
        energy = 2 * self.u * du - np.einsum("jkln,lkn->jkn", QE, self.Sigma)
        rest = [
            (energy.sum(1) - visits.sum(rows.squares))[:, None],
            self._for_gamma(-energy.transpose(1, 0, 2)).transpose(1, 0, 2),
        ]
        own = np.empty((len(b), len(b), len(visits)))
        own[:first] = -visits.outer(self._trends, rows.quadratic)
        if rows.serial is not None:
            own[first:, :first] = own[:first, first:].transpose(1, 0, 2)
            own[first:, first:] = visits.sum(rows.serial)
        own -= 2 * np.einsum("jkn,ikn->jin", b, du) + np.einsum("jkln,ilkn->jin", QE, QE)
        of_L = -2 * moves
        of_L[:, :, :r] += 2 * self.u[:, None] * b[:, None]
        return _Slopes(direct, self._for_shared_L(of_L), 2 * b, np.hstack(rest), own, du)

    @cached_property
    def _linear(self) -> NDArray[np.bool_]:
        """Marks L and β among the other parameters."""
        marks = np.zeros((at := self.point.flat).theta.start, bool)
        marks[at.loadings] = marks[at.beta] = True
        return marks

    def gradients(self) -> Array:
        if not self.point.theta.size:
            return super().gradients()
        return np.concatenate([super().gradients(), self._rows.gradient])

    def gradient_beyond_L(self) -> Array:
        if not self.point.theta.size:
            return super().gradient_beyond_L()
        return np.append(super().gradient_beyond_L(), self.grams.total(self._rows.gradient))

    def hessian(self) -> Array:
        if not self.point.theta.size:
            return super().hessian()
        slopes, total, weighed = self._slopes, self.grams.total, self.grams.weighed
        at, axes, own = self.point.flat, ((-2, -1), (0, 2)), total(slopes.own)
        mixed = np.empty((len(own), at.theta.start))
        in_L = np.tensordot(weighed(slopes.of_L), self._W_and_a, axes)
        mixed[:, at.loadings] = in_L.reshape(len(own), -1)
        mixed[:, at.beta] = np.tensordot(weighed(slopes.of_beta), self.W[:, self.mean], axes)
        levels = -self._owned * self.gradient()[: at.theta.start][self._linear]
        mixed[:, self._linear] += np.vstack([levels, total(slopes.direct)])
        mixed[:, ~self._linear] = total(slopes.rest)
        return np.block([[super().hessian(), mixed.T], [mixed, (own + own.T) / 2]])

    def curvatures(self, directions: Array) -> Array:
        if not self.point.theta.size:
            return super().curvatures(directions)
        slopes, at, levels = self._slopes, self.point.flat, self._levels
        others, shape = np.split(directions, [at.theta.start])
        delta = others[at.loadings].reshape(self.point.rank, self._M, len(self.block))
        in_L = np.einsum("kmn,lmn->kln", delta, self._W_and_a)
        in_beta = np.einsum("kin,in->kn", self.W[:, self.mean], others[at.beta])
        pull = (slopes.of_L * in_L).sum((1, 2)) + (slopes.of_beta * in_beta).sum(1)
        pull += (slopes.rest * others[~self._linear]).sum(1)
        pull[levels:] += np.einsum("jin,in->jn", slopes.direct, others[self._linear])
        if levels:
            pull[:levels] -= self._owned @ (super().gradients() * others)[self._linear]
        pull = 2 * pull + np.einsum("jin,in->jn", slopes.own, shape)
        return super().curvatures(others) + (shape * pull).sum(0)

    def score_slopes(self) -> Array:
        if not self.point.theta.size:
            return super().score_slopes()
        by_theta = self._for_shared_L(self._slopes.scores.transpose(1, 0, 2))
        return np.concatenate([super().score_slopes(), by_theta], axis=1)
