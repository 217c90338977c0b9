"""Whether a latent curve is on its way to infinity, as when a group has no event at all."""

import numpy as np

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.objective import Objective

# An average chance or rate this far from the whole cohort's, on the link's scale, is a factor of
# ten thousand. With a larger standard deviation, all but a few subjects are always 0 or always 1.
_FAR, _WIDE = 9.0, 25.0
# Averaging over normal scores shrinks a logit as this share of their variance would a probit.
_SHRINKING = 0.346


def is_separated(objective: Objective, point: Point) -> bool:
    noise = objective.noise
    # A rating's curve is at home anywhere between its thresholds.
    spans = np.array(
        [noise.own(point, j).theta.sum() * bool(o.steps) for j, o in enumerate(noise.each)]
    )
    linked = np.array([own.family != "gaussian" for own in noise.each])

    def beyond(block: Block) -> bool:
        (f, y), visits = block.loadings(point), block.visits
        variance = (f * f).sum(0) * linked[visits.outcome]
        far = np.abs(visits.value - y) - spans[visits.outcome] > _FAR * np.sqrt(
            1 + _SHRINKING * variance
        )
        return bool((far & linked[visits.outcome]).any() or variance.mean() > _WIDE**2)

    return any(objective.cohort.map(beyond))
