"""Serial noise in the plain form, and the coordinates in which its shocks are sampled.

At a subject's visits the process is xⱼ = keptⱼ·xⱼ₋₁ + freshⱼ·shockⱼ, with standard normal shocks.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from geofpca.internal import FREEDOM, Array

from .recursion import arriving


class Whitened(Transform):
    """Each shock as its standard score, given the earlier ones, the values and all else.

    Given the shocks, the values pin the noise's parameters far more tightly than they do alone, so
    a chain in the shocks themselves creeps. These coordinates are independent of those parameters.
    Like any transform they leave the posterior as it is, even where an edit makes them inexact.
    """

    name, ndim_supp = "whitened", 0

    @staticmethod
    def _given(kept: Any, fresh: Any, seen: Any, weight: Any) -> tuple[Any, Any, Any]:
        """A shock's mean is centre − pull·xⱼ₋₁. Its precision comes third."""
        # A Kalman filter, from the last visit back: what this value and the later ones say of xⱼ.
        alone = 1 + fresh**2 * weight
        steps = kept**2 * weight / alone, (kept / alone) ** 2, fresh**2 / alone
        information = weight + arriving(*steps, reverse=True)
        precision = 1 + fresh**2 * information
        passed, own = kept / precision, weight * seen
        evidence = own + arriving(passed * own, passed, reverse=True)
        return fresh * evidence / precision, fresh * information * passed, precision

    def forward(self, value: Any, *inputs: Any) -> Any:
        (kept, fresh), (centre, pull, precision) = inputs[1:3], self._given(*inputs[1:5])
        return (value - centre + pull * arriving(fresh * value, kept)) * pt.sqrt(precision)

    def backward(self, value: Any, *inputs: Any) -> Any:
        (kept, fresh), (centre, pull, precision) = inputs[1:3], self._given(*inputs[1:5])
        own = centre + value / pt.sqrt(precision)
        return own - pull * arriving(fresh * own, kept / precision)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(self._given(*inputs[1:5])[2]) / 2


def _shocks(*parts: Any) -> Any:
    """Standard normal, whatever the `parts`. A transform sees only its variable's parameters."""
    return pm.CustomDist(
        "serial_shocks",
        *parts,
        dist=lambda *given: pm.Normal.dist(size=given[-1]),
        # Without this PyMC would put a bare normal in its place.
        logp=lambda value, *_: pm.logp(pm.Normal.dist(), value),
        transform=Whitened(),
        dims="serial_visit",
    )


def process(gaps: Array, reach: Any, share: Any, residual: Any, heavy: Array) -> Any:
    """Of unit variance and correlation exp(−|s − t| / reach), at visits with these `gaps`.

    The rest only orients the sampler. `residual` is each value less its curve, in sd of the noise.
    """
    # A tie has no new shock, and the root of zero has no gradient.
    apart = np.isfinite(gaps) & (gaps > 0)
    lost = -pt.expm1(-np.where(apart, gaps, 1) / reach)
    kept = (1 - lost) * apart + (gaps == 0)
    fresh = pt.sqrt(lost * (2 - lost)) * apart + np.isinf(gaps)
    weight = share / (1 - share)
    if heavy.any():
        # A value far from its curve says little about the process.
        weight *= FREEDOM / (FREEDOM + heavy * residual**2)
    new = fresh * _shocks(kept, fresh, residual / pt.sqrt(share), weight)
    return kept * arriving(new, kept) + new
