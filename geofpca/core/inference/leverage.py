"""What the visit times alone say about a basis."""

from collections.abc import Callable

import numpy as np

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
        share = inverse @ block.plain.gram[:M, :M]
        return np.sqrt(np.abs(np.einsum("ijn,jin->n", share, share)))

    return norms


def supports(cohort: Cohort) -> bool:
    """Whether the visits pin down every function of the basis.

    A function's coverage is Σf(t)² over the visits, where ∫f² = 1. With evenly spread visits that
    is their number. A thinly covered function that also rests on one subject lets the variance
    explode where nobody was seen, which cross-validation cannot notice.
    """
    coverage, observations = _spectrum(cohort)[0][0], cohort.totals[1]
    if coverage < _LEAST_COVERAGE:
        return False
    if coverage > _AMPLE_COVERAGE * observations or cohort.basis.size <= 2:
        return True
    shares = leverage(cohort)
    return max(cohort.map(lambda block: float(shares(block).max()))) < _MOST_LEVERAGE
