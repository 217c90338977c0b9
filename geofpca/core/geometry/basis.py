"""Spline bases that are orthonormal in L²[0, 1]."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from geofpca.core import Array

# Four Gauss-Legendre nodes integrate a product of two cubics exactly.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def quadrature(breaks: Array) -> tuple[Array, Array]:
    """Nodes and weights that are exact for products of splines with these breakpoints."""
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


@dataclass(frozen=True)
class Basis:
    """`size` orthonormalised cubic B-splines with equally spaced knots.

    Sizes 1 to 3 are the constant, linear and quadratic polynomials, for designs too thin for a
    cubic. A `natural` basis has no curvature at either end, and two more knots to make up for it.
    """

    size: int
    natural: bool = False

    @property
    def _constrained(self) -> bool:
        return self.natural and self.size > 2

    @cached_property
    def breaks(self) -> Array:
        return np.linspace(0, 1, self.size if self._constrained else max(self.size - 2, 2))

    @cached_property
    def spline(self) -> BSpline:
        """All the basis functions as one vector-valued spline."""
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
        nodes, weights = quadrature(self.breaks)
        values = BSpline(knots, coefficients, degree)(nodes)
        root = np.linalg.cholesky(values.T * weights @ values)
        return BSpline(knots, np.linalg.solve(root, coefficients.T).T, degree)

    def __call__(self, time: Array, derivative: int = 0) -> Array:
        """The functions at `time`, shape (len(time), size)."""
        if derivative > self.spline.k:
            # SciPy before 1.17 writes out of bounds when asked for these zeros.
            return np.zeros((*np.shape(time), self.size))
        return self.spline(time, derivative)

    @cached_property
    def roughness(self) -> Array:
        """R = ∫ φ''φ''ᵀ."""
        nodes, weights = quadrature(self.breaks)
        curvature = self(nodes, 2)
        curvature[:, :2] = 0
        return curvature.T * weights @ curvature

    def projection(self, size: int) -> Array:
        """Projects a function, given on an even grid of `size` points, onto this basis."""
        grid = np.linspace(0, 1, size)
        nodes, weights = quadrature(np.union1d(grid, self.breaks))
        return self(nodes).T * weights @ CubicSpline(grid, np.eye(size))(nodes)

    def overlap(self, other: "Basis") -> Array:
        """∫ φψᵀ: projects coefficients in `other` onto this basis."""
        nodes, weights = quadrature(np.union1d(self.breaks, other.breaks))
        return self(nodes).T * weights @ other(nodes)


@cache
def spline_basis(size: int, natural: bool = False) -> Basis:
    """A shared basis, so that its quadrature is done once."""
    return Basis(size, natural)
