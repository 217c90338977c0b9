"""The simple process that a rich covariance is drawn towards, and its fit by maximum likelihood.

A curve is a random level and slope, plus a Matérn process whose log sd is a quadratic, all in the
basis's clock. φ holds the log sd of the level and of the slope, the inverse tanh of their
correlation, the quadratic's three coefficients, and the log range.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis, spline_basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective

SMOOTHNESSES = (1.5, 0.5, 2.5)
# Vague normal priors on φ, for standardised values. They settle only what the data leave open.
_CENTRE, _SD = np.array([[-1, -1.5, 0, -1, 0, 0, -1.2], [3, 3, 1.5, 3, 0.7, 0.7, 1.5]])
_LIMITS = np.array([[-12, -12, -4, -12, -1.6, -1.6, -4], [4, 4, 4, 4, 1.6, 1.6, 0]])
# The sd levels off here, or a steep quadratic would run away where nobody is seen.
_MOST_SD = 2.0
# A prior in proportion to the noise's sd keeps it off zero, where few visits cannot tell.
_OFF_ZERO = 1.0
# Few visits hardly tell rough curves from noise. Taking them as smooth makes bands too narrow,
# while the opposite mistake costs little, so a smooth process must gain this much in F.
_AGAINST_SMOOTH = 4.0
# Every direction keeps these shares of the noise's and the curves' variance, so that C₀ inverts.
_LEAST_OF_NOISE, _LEAST_OF_CURVES = 1e-4, 1e-9
# A fit stops at this slope of F for each root of a subject, a fraction of a standard error away.
_SLOPE, _MOST_EVALUATIONS = 0.15, 60


def at_covariance(point: Point, C: Array) -> Point:
    """For the likelihood alone. It sees B and ζ only through L, so B need not be orthonormal."""
    M = len(C)
    return replace(point, B=np.linalg.cholesky(C), zeta=np.zeros(M), gamma=np.empty((M, 0)))


def with_slope(terms: Likelihood) -> tuple[float, Array]:
    """F, and its derivative in C."""
    a = terms.a[: len(terms.point.B)]
    in_C = terms.pooled_A(slice(len(a))) - terms.grams.weighed(a) @ a.T
    return terms.grams.total(terms.value), in_C


def minimum(
    criterion: Callable[[Array], tuple[float, Array]],
    start: Array,
    subjects: int,
    evaluations: int,
    limits: Array | None = None,
) -> tuple[float, Array]:
    """The least value of a sum over subjects that comes with its gradient, and where it lies."""

    def scaled(x: Array) -> tuple[float, Array]:
        value, gradient = criterion(x)
        return value / subjects, gradient / subjects

    options = {"ftol": 0, "gtol": _SLOPE / subjects**0.5, "maxfun": evaluations, "maxcor": 20}
    found = minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return found.fun * subjects, found.x


@lru_cache(32)
def _grid(basis: Basis) -> tuple[Array, Array, Array]:
    """On a grid in the clock: the distances, the quadratics, and the projection onto the basis."""
    count = max(80, 3 * basis.size)
    clock = (np.arange(count) + 0.5) / count
    projection = np.linalg.pinv(basis.spline(clock))
    return np.abs(clock - clock[:, None]), spline_basis(3)(clock), projection


def _matern(distance: Array, smoothness: float) -> tuple[Array, Array]:
    """The correlation, and its derivative in the log range."""
    x = np.sqrt(2 * smoothness) * distance
    shapes = {0.5: (1, x), 1.5: (1 + x, x * x), 2.5: (1 + x + x * x / 3, x * x * (1 + x) / 3)}
    (shape, slope), decay = shapes[smoothness], np.exp(-x)
    return shape * decay, slope * decay


@dataclass(frozen=True)
class Process:
    smoothness: float
    phi: Array
    tau: float
    theta: Array

    @classmethod
    def first_guess(cls, theta: Array) -> "Process":
        return cls(SMOOTHNESSES[0], _CENTRE, -2.0, theta)

    @property
    def range(self) -> float:
        return float(np.exp(self.phi[6]))

    @property
    def penalty(self) -> float:
        """−2 log of its priors."""
        squares = float((((self.phi - _CENTRE) / _SD) ** 2).sum())
        return squares - _OFF_ZERO * self.tau + _AGAINST_SMOOTH * (self.smoothness > 0.5)

    def _covariance(self, basis: Basis) -> tuple[Array, Callable[[Array], Array]]:
        """C₀, and what turns a gradient in it into one in φ."""
        distance, quadratics, projection = _grid(basis)
        (level, slope), rho = np.exp(self.phi[:2]), np.tanh(self.phi[2])
        line = np.array([[level**2, level * slope * rho], [level * slope * rho, slope**2]])
        correlation, by_range = _matern(distance / self.range, self.smoothness)
        lines = projection @ quadratics[:, :2]
        free = np.exp(quadratics @ self.phi[3:6])
        room = 1 / (1 + (free / _MOST_SD) ** 2)
        scaled = projection * free * np.sqrt(room)

        def chain(gradient: Array) -> Array:
            of_line, on_grid = lines.T @ gradient @ lines, scaled.T @ gradient @ scaled
            by_rho = 2 * of_line[0, 1] * level * slope * (1 - rho**2)
            by_sd = 2 * (on_grid * correlation).sum(1) * room @ quadratics
            return np.r_[2 * (of_line * line).sum(1), by_rho, by_sd, np.vdot(on_grid, by_range)]

        return scaled @ correlation @ scaled.T + lines @ line @ lines.T, chain

    def covariance(self, basis: Basis) -> Array:
        return self._floored(self._covariance(basis)[0])

    def _floored(self, C: Array) -> Array:
        least = _LEAST_OF_NOISE * np.exp(self.tau) + _LEAST_OF_CURVES * np.trace(C)
        return C + least * np.eye(len(C))

    def point(self, basis: Basis, beta: Array | None = None) -> Point:
        L = np.linalg.cholesky(self.covariance(basis))
        return Point.from_loadings(L, np.exp(self.tau), beta, self.theta)

    def criterion(self, objective: Objective) -> tuple[float, Array]:
        """F with the priors, and its gradient in (φ, τ, θ). The objective has no mean."""
        C, chain = self._covariance(objective.cohort.basis)
        noise = Point(C[:, :0], C[0, :0], self.tau, np.empty(0), C[:0, :0], self.theta)
        point = at_covariance(noise, self._floored(C))
        F, in_C, in_noise = objective.sum(point, lambda t: (*with_slope(t), t.gradient_beyond_L()))
        in_noise[0] += _LEAST_OF_NOISE * point.noise * np.trace(in_C) - _OFF_ZERO
        in_phi = chain(in_C) + 2 * (self.phi - _CENTRE) / _SD**2
        return F + self.penalty, np.append(in_phi, in_noise)

    def fitted(
        self, objective: Objective, most: int = _MOST_EVALUATIONS
    ) -> tuple[float, "Process"]:
        """The least criterion from this start, and the process that has it."""

        def at(x: Array) -> Process:
            return replace(self, phi=x[:7], tau=float(x[7]), theta=x[8:])

        limits = np.hstack([_LIMITS, objective.noise.limits(self.theta).clip(max=25)])
        start, n = np.r_[self.phi, self.tau, self.theta].clip(*limits), len(objective.cohort)
        value, best = minimum(lambda x: at(x).criterion(objective), start, n, most, limits.T)
        return value, at(best)
