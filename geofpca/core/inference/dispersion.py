"""Whether counts and proportions vary as much as their family says."""

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.correlation import Independent
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.integrated import Integrated
from geofpca.core.likelihood.left_out import LeftOut
from geofpca.core.likelihood.objective import Objective

# A count with a smaller variance is too far from normal to tell. Yes or no has at most a quarter.
_LEAST_VARIANCE = 0.5


def dispersion(objective: Objective, point: Point) -> tuple[float, float]:
    """Pearson's χ² over its degrees of freedom, and that ratio's standard error if it is one."""

    def sums(terms: Likelihood) -> tuple[Array]:
        assert isinstance(terms, Integrated)
        visits, w = terms.block.visits, terms.weights
        left = LeftOut.of(visits, terms.f, terms.working, Independent(1 / w, np.ones(len(w))), 1.0)
        # A squared residual, one less its leverage, and the variance of the first.
        rows = np.array([left.a**2 / w, left.d / w, (2 + 1 / w) * left.d / w])
        return (rows[:, w > _LEAST_VARIANCE].sum(1),)

    ((squares, freedom, variance),) = objective.sum(point, sums)
    return (squares / freedom, np.sqrt(variance) / freedom) if freedom > 1 else (1.0, np.inf)
