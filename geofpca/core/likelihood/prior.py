"""Priors on the covariance C = LLᵀ of the basis coefficients, as terms that are added to F.

Derivatives are in the first of the flat parameters: L column by column, and then τ. With several
outcomes they run on to the further ones' levels of noise, which start θ.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from geofpca.core import Array
from geofpca.core.cached import cached_property
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.geometry.stacked import Stacked

# A ridge forgets over this many knots, so that it asks for no more smoothness than the basis does.
_RIDGE_REACH = 2.0
# The data show each curve's level well, so it may have this many times the variance.
_FREER_LEVEL = 10.0
# A fitted target follows this many components, with the curvature of a prior whose log sd is 1.5.
_FOLLOWED, _VAGUE = 3, 2 / 1.5**2


@lru_cache(256)
def _precision(basis: Basis) -> Array:
    """Of a free level plus an Ornstein-Uhlenbeck process of unit variance, in the clock."""
    ends, reach = basis.spline([0.0, 1.0]), _RIDGE_REACH / basis.size
    own = (ends.T @ ends + basis.clock_products / reach + reach * basis.slope_products) / 2
    return own - np.outer(own[0], own[0]) / (own[0, 0] + 1 / _FREER_LEVEL)


@dataclass(frozen=True)
class Ridge:
    """tr(LᵀPL): a weak prior that no component is far larger anywhere than the values' spread."""

    basis: Basis
    variances: tuple[float, ...]  # of each outcome's values, on the scale of its curves

    @cached_property
    def precision(self) -> Array:
        weights = self.basis.weights if isinstance(self.basis, Stacked) else (1.0,)
        each = zip(self.basis.blocks, weights, self.variances, strict=True)
        return block_diag(*(_precision(own) * w**2 / v for (_, own), w, v in each))

    def moved(self, source: Basis, basis: Basis) -> "Ridge":
        """The same prior, on a basis with the span of its own."""
        return replace(self, basis=basis)

    def value(self, point: Point) -> float:
        return float(np.vdot(point.L, self.precision @ point.L))

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        return 2 * (point.L.T @ self.precision).ravel(), self.information(point)

    def information(self, point: Point) -> Array:
        return np.kron(np.eye(point.rank), 2 * self.precision)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """ν·[log|C| + tr(C⁻¹C₀)] less its least value, as if ν more curves had been drawn from C₀.

    Each outcome's noise is drawn towards exp τ₀ like one more component, or it would often vanish.
    """

    subjects: float  # ν
    target: Array  # C₀
    taus: tuple[float, ...]  # τ₀
    ridge: Ridge | None = None  # since a variance far above C₀ costs only its logarithm

    @cached_property
    def _least(self) -> float:
        logs = np.linalg.slogdet(self.target)[1] + sum(self.taus)
        return float(logs + len(self.target) + len(self.taus))

    def moved(self, source: Basis, basis: Basis) -> "Shrinkage":
        turn, ridge = basis.overlap(source), self.ridge and self.ridge.moved(source, basis)
        return replace(self, target=turn @ self.target @ turn.T, ridge=ridge)

    def _levels(self, point: Point) -> Array:
        """What turns the flat parameters from τ on into each outcome's log noise variance."""
        count, at = len(self.taus), point.flat
        if count == 1:
            return np.ones((1, 1))
        levels = np.zeros((count, at.theta.start - at.tau + count - 1))
        levels[:, 0], levels[1:, 1 - count :] = 1, np.eye(count - 1)
        return levels

    def _excess(self, point: Point) -> Array:
        """τ − τ₀."""
        return point.tau + np.append(0, point.theta[: len(self.taus) - 1]) - self.taus

    def value(self, point: Point) -> float:
        if point.rank < len(self.target):
            return np.inf
        wanted = np.append((point.B * (self.target @ point.B)).sum(0), np.exp(self.taus))
        logs = np.append(point.zeta, self._excess(point) + self.taus)
        own = self.subjects * float((logs + wanted * np.exp(-logs)).sum() - self._least)
        return own + (self.ridge.value(point) if self.ridge else 0)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        K, ratios, levels = _inverse(point), np.exp(-self._excess(point)), self._levels(point)
        S = K @ self.target @ K.T
        slope = self.subjects * (K - S @ K) + (
            point.L.T @ self.ridge.precision if self.ridge else 0
        )
        gradient = np.append(2 * slope, self.subjects * (1 - ratios) @ levels)
        return gradient, self._hessian(K, S, levels.T * ratios @ levels)

    def information(self, point: Point) -> Array:
        """The Hessian that the imagined curves would give on average."""
        levels = self._levels(point)
        return self._hessian(_inverse(point), np.eye(point.rank), levels.T @ levels)

    def borrowed(self, point: Point, basis: Basis) -> Array:
        """A root of the part of that information which came from the data, through the target.

        The target follows the data in about these ways: the covariance of the leading components,
        the size and the decay of the rest, and the noise.
        """
        # Components of the standardised outcomes, so that their scales change nothing.
        factors = basis.factors[:, None] if isinstance(basis, Stacked) else 1.0
        axes = np.linalg.svd(factors * point.L)[2]
        leading = min(_FOLLOWED + len(self.taus) - 1, point.rank)
        pairs = zip(*np.tril_indices(leading), strict=True)
        ways = [np.outer(axes[j], axes[k]) for j, k in pairs]
        rest = np.log(np.maximum(np.arange(point.rank) + 1, leading) / leading)
        ways += [axes.T * own @ axes for own in (np.sign(rest), rest)]
        of_curves = np.array([(point.L @ way).T.ravel() / 2 for way in ways])
        moves = block_diag(of_curves, np.linalg.pinv(self._levels(point)).T)
        pull = moves @ self.information(point)
        whole = np.linalg.cholesky(pull @ moves.T + _VAGUE * np.eye(len(moves)))
        return np.linalg.solve(whole, pull).T

    def _hessian(self, K: Array, S: Array, of_noise: Array) -> Array:
        """For K = L⁻¹ and S = KC₀Kᵀ."""
        M, nu, turn = len(K), self.subjects, 2 * S @ K - K
        both = np.array([K, turn]).reshape(2, -1)
        own = (nu * both.T @ both[::-1]).reshape(M, M, M, M).transpose(0, 3, 2, 1).copy()
        own += (2 * nu * S)[:, None, :, None] * (K.T @ K)[:, None]
        own[range(M), :, range(M)] += 2 * self.ridge.precision if self.ridge else 0
        hessian = np.zeros((M * M + len(of_noise),) * 2)
        hessian[: M * M, : M * M], hessian[M * M :, M * M :] = own.reshape(M * M, -1), nu * of_noise
        return hessian


def _inverse(point: Point) -> Array:
    return (point.B * np.exp(-point.zeta / 2)).T


Prior = Shrinkage | Ridge
