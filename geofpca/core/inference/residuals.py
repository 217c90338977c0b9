"""Whether values that are integrated over by quadrature are spread as their family says."""

import numpy as np
from scipy.special import betainc, expit, ndtr, ndtri, pdtr

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.correlation import Independent
from geofpca.core.likelihood.families import FAMILIES
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.integrated import Integrated
from geofpca.core.likelihood.left_out import LeftOut
from geofpca.core.likelihood.objective import Objective

# A count with a smaller variance is too far from normal to tell. Yes or no has at most a quarter.
_LEAST_VARIANCE = 0.5
# Chances are kept so far from 0 and 1, which is seven standard deviations.
_LEAST_CHANCE = 1e-12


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


def zeros(objective: Objective, point: Point) -> tuple[float, float, float]:
    """Of one outcome's counts: those seen, those expected, and the difference's standard error."""

    def sums(terms: Likelihood) -> tuple[float, float, float]:
        assert isinstance(terms, Integrated)
        visits = terms.block.visits
        F = (
            FAMILIES[objective.noise.family]
            .terms(terms.eta, 0 * visits.value, terms.size, terms.s)
            .F
        )
        expected = visits.sum((np.exp(-F / 2) * visits.spread(terms.integral.chances)).sum(0))
        seen = visits.sum(1.0 * (visits.value == 0))
        return seen.sum(), expected.sum(), ((seen - expected) ** 2).sum()

    seen, expected, squares = objective.sum(point, sums)
    return seen, expected, np.sqrt(squares)


def _chances(
    family: str, eta: Array, y: Array, size: Array, s: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Those of a smaller value, and of one that is no larger."""
    if family == "gaussian":
        below = ndtr((y - eta) * np.exp(-s[0] / 2))
        return np.where(size < 0, 0, below), np.where(size > 0, 1, below)
    if family == "ordinal":
        return expit(s[0] - eta) * (y > 0), np.where(y < size, expit(s[1] - eta), 1)
    k = np.exp(-s[0])
    if family == "beta_binomial":
        # Its own sums have a term for each trial, so the visit's chance of success stands in.
        a, b = (np.maximum(k * expit(own), _LEAST_CHANCE) for own in (eta, -eta))
        return (below := betainc(a, b, rng.beta(a + y, b + size - y))), below

    def at_most(y: Array) -> Array:
        if family == "poisson":
            return pdtr(y, FAMILIES[family].response(eta))
        if family == "negative_binomial":
            return betainc(k, y + 1, expit(-eta - s[0]))
        return np.where(y < size, betainc(np.maximum(size - y, 1), y + 1, expit(-eta)), 1)

    return at_most(np.maximum(y - 1, 0)) * (y > 0), at_most(y)


def quantile_residuals(objective: Objective, point: Point) -> Array:
    """Dunn and Smyth's randomised ones, around one draw of each subject's curve.

    If the model holds they are independent and standard normal. Around the expected curve, which
    follows its own visits, they would be too small.
    """

    def of_block(terms: Likelihood) -> tuple[Array]:
        assert isinstance(terms, Integrated)
        visits, (count, n) = terms.block.visits, terms.integral.chances.shape
        rng = np.random.default_rng([n, rows := len(visits.time)])
        node = (terms.integral.chances.cumsum(0) < rng.random(n)).sum(0).clip(max=count - 1)
        given = terms.eta[visits.spread(node), np.arange(rows)], visits.value, terms.size, terms.s
        chances = rng.random(rows)
        for j, own in enumerate(objective.noise.each):
            mine = visits.outcome == j
            eta, y, size, s = (array[..., mine] for array in given)
            low, high = _chances(own.family, eta, y, size, s, rng)
            chances[mine] = low + (high - low) * chances[mine]
        return (ndtri(chances.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)),)

    return objective.join(point, of_block)[0]
