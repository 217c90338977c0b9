"""What the visit times alone say about a basis."""

import numpy as np

from . import Array
from .cohort import Block, Cohort


def _spectrum(cohort: Cohort) -> tuple[Array, Array]:
    M = cohort.basis.size
    values, vectors = np.linalg.eigh(cohort.totals[0][:M, :M])
    return np.maximum(values, 1e-12 * values[-1]), vectors


def least_coverage(cohort: Cohort) -> float:
    """How many observations' worth of information the least observed function of the basis has.

    It is the least Σf(t)² over the visits, among functions with ∫f² = 1. With evenly spread visits
    that is their number. It is zero if some function vanishes at every visit.
    """
    return float(_spectrum(cohort)[0][0])


def leverage(cohort: Cohort) -> Array:
    """For each subject, a close upper bound on its largest share of the visits to any function."""
    values, vectors = _spectrum(cohort)
    inverse, M = vectors / values @ vectors.T, len(values)

    def norms(block: Block) -> tuple[Array]:
        share = inverse @ block.gram[:M, :M]
        return (np.sqrt(np.abs(np.einsum("ijn,jin->n", share, share))),)

    return cohort.join(norms)[0]
