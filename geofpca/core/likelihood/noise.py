"""How a subject's visits become the rows that the likelihood sees.

A noise model owns the parameters τ and θ. It whitens a block's rows, and hands their Gram matrices
to the one likelihood. Nothing else in the core knows what kind of noise it is fitting.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import MIN_TAU, Point

from .block import Block
from .gaussian import Likelihood


class Noise(Protocol):
    @property
    def start(self) -> Array:
        """A first value of θ."""

    @property
    def limits(self) -> Array:
        """The lower and the upper limits of τ and θ. Equal limits fix a parameter."""

    def likelihood(self, block: Block, point: Point) -> Likelihood:
        """F for the block's subjects, with its derivatives in every parameter."""

    def variance(self, point: Point, time: Array) -> Array:
        """The noise's variance at these times."""


@dataclass(frozen=True)
class Constant:
    """The paper's noise: independent and Gaussian, with one variance, which may be `known`."""

    known: float | None = None

    @property
    def start(self) -> Array:
        return np.empty(0)

    @cached_property
    def limits(self) -> Array:
        return np.log([[self.known]] * 2) if self.known else np.array([[MIN_TAU], [np.inf]])

    def likelihood(self, block: Block, point: Point) -> Likelihood:
        return Likelihood(block.plain, point)

    def variance(self, point: Point, time: Array) -> Array:
        return np.full(len(time), point.noise)
