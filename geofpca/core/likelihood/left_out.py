"""What a subject's other visits say about each one."""

from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.visits import Visits

from .correlation import Independent
from .gaussian import inverse_root


class LeftOut(NamedTuple):
    """P⁻¹ỹ and the diagonal of P⁻¹, row by row."""

    a: Array
    d: Array

    @classmethod
    def of(cls, visits: Visits, f: Array, y: Array, K: Independent, noise: float) -> "LeftOut":
        """For rows of loadings `f` (r, rows), values `y` less their mean, and noise σ²K⁻¹."""
        Kf, Ky = K(f), K(y)
        root = inverse_root(visits.outer(f, Kf), noise)[0]
        gain = visits.times(root, Kf)
        fitted = (gain * visits.spread(visits.sum(gain * y))).sum(0)
        rest = np.maximum(K.diagonal - (gain * gain).sum(0), 1e-14 * K.diagonal)
        return cls((Ky - fitted) / noise, rest / noise)

    @property
    def error(self) -> Array:
        """Each value less its prediction from the others, whose variance is 1 / d."""
        return self.a / self.d
