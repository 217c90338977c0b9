"""The likelihood of rows whose noise has a shape θ, with the derivatives in θ added.

K = R⁻¹ and Kⱼ is its derivative in θⱼ. f = ΦᵀL are a subject's rows of loadings, and e = ỹ − fu its
residuals. In the symbols of gaussian.py,

    ∂F/∂θⱼ = (eᵀKⱼe + tr ΣfᵀKⱼf) / σ² + ∂log|R|/∂θⱼ

The Hessian's rows for θ follow from the same few products of Kⱼ[f e] with the rows Z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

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
    moved: Array  # Kⱼ[f e], (k, r + 1, rows)
    errors: Array  # e / σ²
    second: Array  # the second derivatives with f and e held, (k, k, rows)


class _Slopes(NamedTuple):
    mixed: Array  # of the other parameters' gradient, (k, others, n)
    own: Array  # (k, k, n)
    scores: Array  # of u, (k, r, n)


class Shaped(Likelihood):
    """`precision` gives K for any θ. The first of θ multiply `trends` (k, rows) to give log Λ.

    The rest are pairs for serial correlation, and `serial` (pairs, rows) marks the rows of each.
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
        point, visits, first = self.point, self.block.visits, len(self._trends)
        k, noise = point.theta.size, point.noise
        f, y = self.block.loadings(point)
        V = np.vstack([f, y - (f * visits.spread(self.u)).sum(0)])
        dual = np.vstack([visits.times(self.Sigma, f), V[-1]]) / noise

        KV, trends = self.K(V), self._trends[:, None]
        KjV, log_det = -(trends * KV + self.K(trends * V)) / 2, self._trends
        second = np.empty((k, k, len(y)))
        if k > first:
            moved, more, second[first:, first:] = self._second_differences(V, dual, KV)
            KjV, log_det = np.concatenate([KjV, moved]), np.concatenate([log_det, more])
        quadratic = np.einsum("aj,kaj->kj", dual, KjV)
        second[:first] = -trends * quadratic
        second[first:, :first] = second[:first, first:].transpose(1, 0, 2)
        return _Rows(visits.sum(quadratic + log_det), KjV, dual[-1], second)

    @cached_property
    def _slopes(self) -> _Slopes:
        point, visits, M, (_, KjV, errors, second) = (
            self.point,
            self.block.visits,
            self._M,
            self._rows,
        )
        r, k, noise = point.rank, point.theta.size, point.noise
        # (k, basis, r + 1, n), and (k, columns of Z, n)
        with_Z = self.block.collected(KjV.reshape(k * (r + 1), -1).T, M)
        with_Z = with_Z.reshape(M, k, r + 1, len(visits)).transpose(1, 0, 2, 3)
        with_e = self.block.collected(KjV[:, r].T, self.grams.width - 1).swapaxes(0, 1)
        with_f = np.tensordot(point.L, with_Z, (0, 1)).swapaxes(0, 1)
        if self._scale is not None:
            with_f *= self._scale[:, None]
        E, b, inverse = with_f[:, :, :r], with_f[:, :, r], self.Sigma / noise

        du, QE = np.einsum("kln,jln->jkn", inverse, b), np.einsum("kln,jlan->jkan", inverse, E)
        da = (with_e - np.einsum("kin,jkn->jin", self.W, b)) / noise
        half = np.einsum("kln,jmln->jkmn", inverse, with_Z[:, :, :r])
        half -= np.einsum("jkln,lmn->jkmn", QE, self.W[:, :M])
        half -= du[:, :, None] * self.a[:M] + self.u[:, None] * da[:, None, :M]
        energy = 2 * self.u * du - np.einsum("jkln,lkn->jkn", QE, self.Sigma)
        mixed = [
            2 * self._for_shared_L(half).reshape(k, r * M, len(visits)),
            (energy.sum(1) - visits.sum(errors * KjV[:, -1]))[:, None],
            -2 * da[:, self.mean],
            self._for_gamma(-energy.transpose(1, 0, 2)).transpose(1, 0, 2),
        ]
        own = visits.sum(second) - 2 * np.einsum("jkn,ikn->jin", b, du) / noise
        own -= np.einsum("jkln,ilkn->jin", QE, QE)
        return _Slopes(np.concatenate(mixed, axis=1), own, du)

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
        mixed, own = map(self.grams.total, (self._slopes.mixed, self._slopes.own))
        return np.block([[super().hessian(), mixed.T], [mixed, (own + own.T) / 2]])

    def curvatures(self, directions: Array) -> Array:
        if not self.point.theta.size:
            return super().curvatures(directions)
        others, shape = np.split(directions, [self.point.flat.theta.start])
        pull = 2 * np.einsum("jin,in->jn", self._slopes.mixed, others)
        pull += np.einsum("jin,in->jn", self._slopes.own, shape)
        return super().curvatures(others) + (shape * pull).sum(0)

    def score_slopes(self) -> Array:
        if not self.point.theta.size:
            return super().score_slopes()
        by_theta = self._for_shared_L(self._slopes.scores.transpose(1, 0, 2))
        return np.concatenate([super().score_slopes(), by_theta], axis=1)
