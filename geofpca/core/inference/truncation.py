"""How many components of a full-rank covariance are worth giving."""

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective

# The components that are left out have at most the first share of the noise's variance, and add
# at most the second to the squared error of the subjects' curves.
_OF_NOISE, _OF_ERROR = 0.2, 0.02


def left_out(objective: Objective, point: Point) -> tuple[Array, Array]:
    """Those two shares over the visits, for each number of components kept, from none."""
    point, noise = point.leading(point.rank), objective.noise

    def sums(block: Block, terms: Likelihood) -> tuple[Array, Array, float]:
        visits, (u, Sigma) = block.visits, terms.scores
        relative = noise.relative_variance(point.theta, noise.trends(visits.time))
        return terms.grams.total(u * u), terms.grams.total(Sigma), visits.weighed(relative).sum()

    known, unknown, visits = (sum(own) for own in zip(*objective.map(point, sums), strict=True))
    products = point.L.T @ objective.cohort.totals[0][: len(point.B), : len(point.B)] @ point.L
    shares = products.diagonal() * [
        np.full(point.rank, 1 / (point.noise * visits)),
        known / np.vdot(products, unknown),
    ]
    of_noise, of_error = np.pad(np.cumsum(shares[:, ::-1], 1)[:, ::-1], ((0, 0), (0, 1)))
    return of_noise, of_error


def components_to_keep(objective: Objective, point: Point) -> int:
    of_noise, of_error = left_out(objective, point)
    return max(1, int(((of_noise > _OF_NOISE) | (of_error > _OF_ERROR)).sum()))
