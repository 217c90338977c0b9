"""The first-order bias of maximum likelihood's variances, for correcting their intervals."""

from typing import NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Expansion, Objective

# A first-order correction is not carried past this share of an estimate.
_MOST = 0.6
# Eigenvalues that are all but equal turn freely, and their errors of angle stop at about this.
_MOST_ANGLE = 0.25


class Bias(NamedTuple):
    shift: Array  # to add to `point.vector`: zero but for ζ, τ and θ
    absorbed: float  # how many of the subjects' degrees of freedom the mean takes


def of_variances(objective: Objective, at: Expansion) -> Bias:
    """Each parameter takes a degree of freedom, as in REML, and errors of angle part eigenvalues.

    The mean takes its own from the components that it can mimic, and from the noise. Each direction
    in which an eigenfunction can leave their span takes one from the noise. Uneven sampling
    weights make each of them count for more.
    """
    point, places, cohort = at.point, at.chart.places, objective.cohort
    inverse, unevenness = at.inverse, cohort.weights[1] / cohort.weights[0]
    M, r = point.B.shape
    mean = cohort.design.mean_columns

    def information(terms: Likelihood) -> tuple[Array, Array]:
        return terms.grams.weighed(terms.W[:, mean]) @ terms.W[:, mean].mT, terms.pooled_A(mean)

    by_component, in_all = objective.sum(point, information)
    of_mean = 2 * inverse[places.beta, places.beta]
    taken = np.einsum("kij,ij->k", by_component, of_mean)
    lost = np.zeros(places.size)
    lost[places.zeta] = taken
    lost[places.tau] = np.vdot(in_all, of_mean) - taken.sum() + r * (M - r)
    if sizes := cohort.basis.sizes:
        # Each further outcome's noise bears its part of that.
        lost[places.theta][: len(sizes) - 1] = lost[places.tau] * np.divide(sizes[1:], M)
    step = inverse @ lost * unevenness

    # Lawley: λₖ is too large by Σₗ (λₖ − λₗ)·Var(angle between k and l), with λₗ = 0 outside.
    angles = 2 * unevenness * inverse.diagonal()[places.loadings]
    first, second = np.nonzero(~np.tri(r, dtype=bool))
    within = np.zeros((r, r))
    within[first, second] = within[second, first] = np.minimum(angles[: len(first)], _MOST_ANGLE)
    ratios = np.exp(point.zeta - point.zeta[:, None])
    outward = angles[len(first) :].reshape(r, M - r).sum(1)
    step[places.zeta] -= (within * (1 - ratios)).sum(1) + outward

    shift, own = np.zeros(point.places.size), point.places
    shift[own.zeta] = -np.log1p(-step[places.zeta].clip(-_MOST, _MOST))
    shift[own.tau] = -np.log1p(-step[places.tau].clip(-_MOST, _MOST))
    shift[own.theta] = step[places.theta].clip(-_MOST, _MOST)
    return Bias(shift, float(taken.max(initial=0)))
