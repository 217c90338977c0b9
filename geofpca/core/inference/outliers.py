"""Visits that lie far from what the model and the subject's other visits predict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from geofpca.core import Array, Indices
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.correlation import Independent
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.integrated import Integrated
from geofpca.core.likelihood.left_out import LeftOut
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective

# The chance that data which follow the model have any visit listed as an outlier.
_FALSE_ALARM = 0.01
# The weight of a visit that has been set aside: too small to pull, and too large for rounding.
_ASIDE = 1e-8
# A subject with more outliers than this is itself the outlier.
_MOST_ROUNDS = 20
# Outliers inflate a Gaussian fit's variances, and so hide each other. Residuals are therefore
# measured against no more than this multiple of the median subject's spread.
_MOST_INFLATION = 1.5


class Outliers(NamedTuple):
    subject: Indices
    row: Indices
    time: Array
    value: Array
    error: Array  # the value less its prediction
    residual: Array  # that error, standardised


def beyond_chance(visits: int) -> float:
    """The residual that none of so many visits is likely to reach."""
    return float(-ndtri(_FALSE_ALARM / 2 / visits))


def _of_block(
    block: Block, noise: Noise, point: Point, limit: float
) -> tuple[Indices, Array, Array]:
    """The rows beyond `limit`, their errors, and those standardised."""
    visits, (f, y) = block.visits, block.loadings(point)
    trends, aside = noise.trends(visits.time), np.zeros(len(y), bool)
    for _ in range(_MOST_ROUNDS):
        weights = np.where(aside, _ASIDE, 1)
        K = noise.precision(visits.gaps, trends, point.theta, weights)
        left, white = LeftOut.of(visits, f, y, K, point.noise), point.noise * K.white
        residual = left.error / np.sqrt(np.maximum(1 / left.d - white, 0) + white * weights)
        # One outlier makes its neighbours look wrong, so only each subject's worst goes at a time.
        size = np.where(aside, 0, np.abs(residual))
        worst = (size == visits.spread(np.maximum.reduceat(size, visits.offsets[:-1]))) & (
            size > limit
        )
        if not worst.any():
            break
        aside |= worst
    rows = np.flatnonzero(np.abs(residual) > limit)
    return rows, left.error[rows], residual[rows]


def _among_exact(
    block: Block, terms: Likelihood, noise: Noise, limit: float
) -> tuple[Indices, Array, Array]:
    """As `_of_block`, for the exact Gaussian values. The others count by their working values."""
    visits = block.visits
    assert isinstance(terms, Integrated)
    assert visits.details is not None
    K = Independent(1 / terms.weights, np.ones(len(visits.time)))
    left = LeftOut.of(visits, terms.f, terms.working, K, 1.0)
    gaussian = np.array([own.family == "gaussian" for own in noise.each])[visits.outcome]
    size = np.abs(residual := left.error * np.sqrt(left.d)) * (gaussian & (visits.details[0] == 0))
    worst = size == visits.spread(np.maximum.reduceat(size, visits.offsets[:-1]))
    rows = np.flatnonzero(worst & (size > limit))
    return rows, left.error[rows], residual[rows]


def find(objective: Objective, point: Point, limit: float) -> Outliers:
    """Those whose standardised left-out residual is beyond `limit`."""
    noise = replace(objective.noise, heavy=False)
    if objective.noise.heavy:
        objective = replace(objective, noise=noise)
    # A χ² variable's median is about 0.6 below its degrees of freedom.
    median, most, sizes = np.transpose(
        objective.map(
            point,
            lambda b, t: (
                np.median(t.distance / (b.visits.counts - 0.6)),
                t.distance.max(),
                len(b),
            ),
        )
    )
    typical = np.average(median, weights=sizes)
    scale = float(np.clip(_MOST_INFLATION * np.sqrt(max(typical, 0)), 1e-3, 1))

    def search(block: Block, terms: Likelihood) -> tuple[int, int, Outliers | None]:
        visits = block.visits
        if noise.integrated:
            rows, error, residual = _among_exact(block, terms, noise, limit)
            found = visits.owner[rows], rows, visits.time[rows], visits.value[rows]
            return len(visits), len(visits.time), Outliers(*found, error, residual)
        # No visit's squared residual exceeds its subject's distance, so most need no closer look.
        if not (suspect := terms.distance > (limit * scale) ** 2).any():
            return len(visits), len(visits.time), None
        # Where they are most of the subjects, it is cheaper to use the rows that are there.
        suspect |= suspect.mean() > 0.5
        few = block if suspect.all() else Block(block.design, visits.repeat(suspect.astype(int)))
        rows, error, residual = _of_block(few, noise, point, limit * scale)
        rows = np.flatnonzero(visits.spread(suspect))[rows]
        found = visits.owner[rows], rows, visits.time[rows], visits.value[rows]
        return len(visits), len(visits.time), Outliers(*found, error, residual / scale)

    subjects = rows = 0
    parts = [Outliers(*np.empty((2, 0), np.intp), *np.empty((4, 0)))]
    suspected = noise.integrated or most.max() > (limit * scale) ** 2
    for n, count, own in objective.map(point, search) if suspected else ():
        if own:
            parts.append(own._replace(subject=own.subject + subjects, row=own.row + rows))
        subjects, rows = subjects + n, rows + count
    joined = Outliers(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(-np.abs(joined.residual), kind="stable")
    return Outliers._make(column[order] for column in joined)
