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
    """Those two shares over the visits, for each number of components kept, from none.

    Of several outcomes, they are those of the one that loses most.
    """
    point, noise, blocks = point.leading(point.rank), objective.noise, objective.cohort.basis.blocks

    def sums(block: Block, terms: Likelihood) -> tuple[Array, Array, Array]:
        visits, (u, Sigma) = block.visits, terms.scores
        relative = noise.relative_variance(point.theta, noise.trends(visits.time))
        each = (visits.outcome == np.arange(len(blocks))[:, None]) @ visits.weighed(relative)
        return terms.grams.total(u * u), terms.grams.total(Sigma), each

    known, unknown, visits = (np.sum(a, 0) for a in zip(*objective.map(point, sums), strict=True))
    gram, shares = objective.cohort.totals[0], []
    for (rows, _), count in zip(blocks, visits, strict=True):
        products = point.L[rows].T @ gram[rows, rows] @ point.L[rows]
        of_noise = np.full(point.rank, 1 / (point.noise * count))
        shares.append(products.diagonal() * [of_noise, known / np.vdot(products, unknown)])
    beyond = np.cumsum(np.flip(shares, 2), 2)[..., ::-1].max(0)
    of_noise, of_error = np.pad(beyond, ((0, 0), (0, 1)))
    return of_noise, of_error


def components_to_keep(objective: Objective, point: Point) -> int:
    of_noise, of_error = left_out(objective, point)
    return max(1, int(((of_noise > _OF_NOISE) | (of_error > _OF_ERROR)).sum()))
