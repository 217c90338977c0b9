"""What the visit times alone say about a basis."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh

from geofpca.core import Array
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort

# A function needs about five visits' worth of coverage for its variance to be estimated at all.
_LEAST_COVERAGE = 5
# With this share of even coverage it cannot rest on one subject, and needs no closer look.
_AMPLE_COVERAGE = 0.1
# One subject who gives over half of a function's coverage outweighs all the others.
_MOST_LEVERAGE = 0.5


def _spectrum(cohort: Cohort) -> tuple[Array, Array]:
    M = cohort.basis.size
    values, vectors = np.linalg.eigh(cohort.totals[0][:M, :M])
    return np.maximum(values, 1e-12 * values[-1]), vectors


def leverage(cohort: Cohort) -> Callable[[Block], Array]:
    """For a block, a close bound on each subject's largest share of the visits to any function."""
    values, vectors = _spectrum(cohort)
    inverse, M = vectors / values @ vectors.T, len(values)

    def norms(block: Block) -> Array:
        grams = block.plain
        shares = (inverse[own, own] @ gram for own, gram in grams.blocks(M))
        return grams.weighed(np.sqrt(np.abs(sum(np.einsum("ijn,jin->n", s, s) for s in shares))))

    return norms


def coverage(cohort: Cohort) -> float:
    """The least Σf(t)² over the visits, among the basis's functions with ∫f² = 1 in its clock.

    With evenly spread visits that is their number.
    """
    M = cohort.basis.size
    return float(eigvalsh(cohort.totals[0][:M, :M], cohort.basis.clock_products)[0])


def supports(cohort: Cohort, amply: bool = False) -> bool:
    """Whether the visits pin down every function of the basis.

    A thinly covered function lets the variance explode where hardly anyone was seen, which
    cross-validation cannot notice. Unless `amply`, one is allowed if it rests on several subjects.
    """
    if (least := coverage(cohort)) < _LEAST_COVERAGE:
        return False
    if least > _AMPLE_COVERAGE * cohort.totals[1] or cohort.basis.size <= 2:
        return True
    shares = leverage(cohort)
    return not amply and max(cohort.map(lambda block: float(shares(block).max()))) < _MOST_LEVERAGE
