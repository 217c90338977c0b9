"""From a curve on the model's scale to the data's units: a chance, a rate, a grade or a value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from geofpca.core import Array

# Even steps, since a wide normal makes the logistic curve too sharp for Gauss's rule.
_NODES = np.linspace(-6, 6, 97)
_WEIGHTS = softmax(-(_NODES**2) / 2)
# The exponential of more than this overflows when it is squared.
_LARGEST_LOG = 300.0


def averaged(function: Callable[[Array], Any], mean: Array, sd: Array) -> Array:
    """Over a normal argument."""
    return np.asarray(
        sum(w * function(mean + sd * x) for x, w in zip(_NODES, _WEIGHTS, strict=True))
    )


class Response(NamedTuple):
    """An increasing function, which `link` names if it is the identity or the inverse of log."""

    of: Callable[[Any], Any]
    link: str | None  # None if it has no moments
    median: bool = False  # whether a subject's curve is given as its median, and not its mean
    slope: Callable[[Array], Array] | None = None  # its derivative, if differences lose digits

    @classmethod
    def of_grades(cls, grades: tuple[float, ...], thresholds: Array) -> "Response":
        """The expected grade."""
        rises = np.diff(grades)
        return cls(lambda eta: grades[0] + expit(np.subtract.outer(eta, thresholds)) @ rises, "")

    def spread(self, mean: Array, sd: Array) -> Array:
        """What stands in for a standard deviation if it has none: half of its central 68%."""
        return np.asarray(self.of(mean + sd) - self.of(mean - sd)) / 2

    def moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Its mean and standard deviation, for a normal curve."""
        if self.link is None:
            return np.nan * (mean + sd), np.nan * (mean + sd)
        if self.link == "identity":
            return mean, sd
        if self.link == "log":
            average = self.of(mean + sd**2 / 2)
            return average, average * np.sqrt(np.expm1(np.minimum(sd**2, _LARGEST_LOG)))
        first, second = averaged(lambda eta: np.array([y := self.of(eta), y * y]), mean, sd)
        return first, np.sqrt(np.maximum(second - first**2, 0))


def chances(thresholds: Array, mean: Array, sd: Array) -> Array:
    """Of each grade, on a last axis, for a normal curve."""
    below = averaged(lambda eta: expit(thresholds - eta[..., None]), mean, sd)
    return np.diff(below, prepend=0, append=1).clip(0)
