"""A fitted model as plain arrays in the user's units: its curves, and what it says of subjects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .core import Array
from .core.basis import Basis, quadrature
from .core.cohort import Cohort, Layout
from .core.likelihood import Likelihood
from .core.parameters import Point
from .data.container import LongitudinalData
from .scaling import Scaling


def signs(basis: Basis, B: Array) -> Array:
    """The signs that make each ∫ψ positive or, where that vanishes, ψ at the end of the domain."""
    nodes, weights = quadrature(basis.breaks)
    integral, end = weights @ basis(nodes) @ B, basis(np.ones(1))[0] @ B
    return np.where(np.where(np.abs(integral) > 1e-6, integral, end) < 0, -1.0, 1.0)


def standard_form(basis: Basis, point: Point) -> Point:
    """The same model, with components in falling order and signs by the rule."""
    point = point.leading(point.rank)
    return replace(point, B=point.B * signs(basis, point.B))


@dataclass(frozen=True)
class Model:
    scaling: Scaling
    basis: Basis
    point: Point  # in standard form, with positive eigenvalues only
    idle: Array  # the eigenfunctions' coefficients for any zero eigenvalues

    @property
    def rank(self) -> int:
        return self.point.rank + self.idle.shape[1]

    @cached_property
    def eigenvalues(self) -> Array:
        values = np.exp(self.point.zeta) * self.scaling.spread**2 * self.scaling.domain.length
        return np.pad(values, (0, self.idle.shape[1]))

    @property
    def noise_variance(self) -> float:
        return self.point.noise * self.scaling.spread**2

    def mean(self, times: Array) -> Array:
        return self.scaling.centre(times)

    def eigenfunctions(self, times: Array) -> Array:
        """Shape (component, time)."""
        domain = self.scaling.domain
        values = self.basis(domain.unit(times)) @ np.hstack([self.point.B, self.idle])
        return values.T / np.sqrt(domain.length)

    def scores(self, data: LongitudinalData) -> tuple[Array, Array]:
        """The conditional means (subject, component) and covariances of the scores."""
        cohort = Cohort.build(Layout(self.basis), self.scaling.curves(data))
        mean, covariance = cohort.join(lambda block: Likelihood(block, self.point).scores)
        roots = np.eye(self.point.rank, self.rank) * np.sqrt(self.eigenvalues)
        return mean.T @ roots, roots.T @ covariance.transpose(2, 0, 1) @ roots

    def trajectories(self, data: LongitudinalData, times: Array) -> tuple[Array, Array]:
        """The conditional means and variances of the subjects' curves, (subject, time)."""
        mean, covariance = self.scores(data)
        functions = self.eigenfunctions(times)
        products = (functions[:, None] * functions).reshape(self.rank**2, len(times))
        variance = covariance.reshape(len(mean), -1) @ products
        return self.mean(times) + mean @ functions, np.maximum(variance, 0)
