"""Spline bases that are orthonormal in L²[0, 1]."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from geofpca.core import Array
from geofpca.core.cached import cached_property

from .warp import Warp

# Four nodes integrate a product of two cubics exactly, and ten one of two cubics of cubics.
_gauss = cache(np.polynomial.legendre.leggauss)


def quadrature(breaks: Array, order: int = 4) -> tuple[Array, Array]:
    """Nodes and weights that are exact for products of splines with these breakpoints."""
    nodes, weights = _gauss(order)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@dataclass(frozen=True)
class Basis:
    """`size` orthonormalised cubic B-splines with equally spaced knots.

    Sizes 1 to 3 are the constant, linear and quadratic polynomials, for designs too thin for a
    cubic. A `natural` basis has no curvature at either end, and two more knots to make up for it.
    With a `warp` they are splines in its clock, and still orthonormal in time.
    """

    size: int
    natural: bool = False
    warp: Warp | None = None

    @property
    def blocks(self) -> list[tuple[slice, "Basis"]]:
        """Each outcome's columns and basis. Its first function is constant."""
        return [(slice(0, self.size), self)]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the outcomes' bases, if there are several."""
        return ()

    @property
    def constants(self) -> list[int]:
        """The columns of the constant functions."""
        return [columns.start for columns, _ in self.blocks]

    @property
    def _constrained(self) -> bool:
        return self.natural and self.size > 2

    @cached_property
    def breaks(self) -> Array:
        return np.linspace(0, 1, self.size if self._constrained else max(self.size - 2, 2))

    def _in_time(self, *others: Array) -> tuple[Array, Array]:
        """Quadrature over [0, 1], for products with functions that break at `others`."""
        if not (warp := self.warp):
            return quadrature(np.unique(np.concatenate([self.breaks, *others])))
        breaks = np.concatenate([[0, 1], warp.inverse(self.breaks), warp.nodes, *others])
        return quadrature(np.unique(breaks), 10)

    @cached_property
    def spline(self) -> BSpline:
        """All the basis functions as one vector-valued spline, in the clock."""
        count = self.size + 2 * self._constrained
        degree = min(3, count - 1)
        knots = np.pad(self.breaks, degree, mode="edge")
        coefficients = np.eye(count)
        if self._constrained:
            # The outermost coefficients follow from the others through f''(0) = f''(1) = 0.
            ends = BSpline(knots, coefficients, degree)([0.0, 1.0], 2)
            coefficients = coefficients[:, 1:-1]
            coefficients[[0, -1]] = -np.linalg.solve(ends[:, [0, -1]], ends[:, 1:-1])
        # The constant and the line come first, so that a penalty leaves whole coordinates free.
        greville = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid") if degree else [0]
        coefficients = np.column_stack([np.ones(count), greville, coefficients[:, 1:-1]])
        coefficients = coefficients[:, : self.size]
        nodes, weights = self._in_time()
        values = BSpline(knots, coefficients, degree)(self.warp(nodes) if self.warp else nodes)
        root = np.linalg.cholesky(values.T * weights @ values)
        return BSpline(knots, np.linalg.solve(root, coefficients.T).T, degree)

    def _in_clock(self, clock: Array, derivative: int) -> Array:
        if derivative > self.spline.k:
            # SciPy before 1.17 writes out of bounds when asked for these zeros.
            return np.zeros((*np.shape(clock), self.size))
        return self.spline(clock, derivative)

    def __call__(self, time: Array, derivative: int = 0) -> Array:
        """The functions at `time`, shape (len(time), size). With a warp, `derivative` is 0 or 1."""
        if not self.warp:
            return self._in_clock(time, derivative)
        values = self._in_clock(self.warp(time), derivative)
        return values * self.warp.slope(time)[..., None] if derivative else values

    def of_outcome(self, outcome: int, time: Array) -> Array:
        """The functions of that one of `blocks`, at its own times."""
        return self(time)

    @cached_property
    def roughness(self) -> Array:
        """R = ∫ φ''φ''ᵀ, in the clock."""
        nodes, weights = quadrature(self.breaks)
        curvature = self._in_clock(nodes, 2)
        curvature[:, :2] = 0
        return curvature.T * weights @ curvature

    @cached_property
    def slope_products(self) -> Array:
        """∫ φ'φ'ᵀ, in the clock."""
        nodes, weights = quadrature(self.breaks)
        return (slopes := self._in_clock(nodes, 1)).T * weights @ slopes

    def stiffness(self, tension: float) -> Array:
        """The precision of any line plus a Matérn process of smoothness 3/2 and this decay rate.

        Such a curve returns to its line across a gap. With no tension it is a smoothing spline.
        """
        if not tension or self.size < 3:
            return self.roughness
        k, (ends, slopes) = tension, (self._in_clock(np.array([0.0, 1.0]), d) for d in (0, 1))
        across = k**2 * (ends.T * [-1, 1]) @ slopes
        whole = self.roughness + 2 * k**2 * self.slope_products + k**4 * self.clock_products
        whole += 2 * k**3 * ends.T @ ends + 2 * k * slopes.T @ slopes + across + across.T
        whole -= whole[:, :2] @ np.linalg.solve(whole[:2, :2], whole[:2])
        whole[:2] = whole[:, :2] = 0
        return (whole + whole.T) / (8 * k**3)

    @cached_property
    def clock_products(self) -> Array:
        """∫ φφᵀ in the clock, which without a warp is the identity."""
        nodes, weights = quadrature(self.breaks)
        return (values := self._in_clock(nodes, 0)).T * weights @ values

    def projection(self, size: int) -> Array:
        """Projects a function, given on an even grid of `size` points, onto this basis."""
        grid = np.linspace(0, 1, size)
        nodes, weights = self._in_time(grid)
        return self(nodes).T * weights @ CubicSpline(grid, np.eye(size))(nodes)

    def overlap(self, other: "Basis") -> Array:
        """∫ φψᵀ: projects coefficients in `other` onto this basis."""
        nodes, weights = self._in_time(other.breaks)
        return self(nodes).T * weights @ other(nodes)


@lru_cache(256)
def spline_basis(size: int, natural: bool = False, warp: Warp | None = None) -> Basis:
    """A shared basis, so that its quadrature is done once."""
    return Basis(size, natural, warp)
