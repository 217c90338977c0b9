"""The likelihood by quadrature: for censored values, the other families, and any event.

At a subject's mode, each visit has a weight and a working value. They give a Gaussian likelihood,
which serves the starts and the checks. F and its derivatives come from integral.py.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point

from .block import Block
from .families import Family, Terms
from .gaussian import Likelihood
from .hazard import Hazard
from .heavy import FREEDOM, Weighted
from .integral import Integral, Rows, Rule, add_linear, linear_columns

# Keeps the working value of an all but certain visit finite.
_LEAST_WEIGHT = 1e-10


class _Seen(Rows):
    """The visits. `families` are the outcomes', and `shape` (s, 1 + θ, rows) gives their s."""

    def __init__(
        self, block: Block, point: Point, families: Sequence[Family], shape: Array, weights: Any
    ) -> None:
        self.visits, self._rows, self._point = block.visits, block.rows[:, :-1], point
        assert self.visits.details is not None
        self.size, self.offset, self.constant = self.visits.details
        self._shape, self.s = shape, np.append(point.tau, point.theta) @ shape - np.log(weights)
        kinds = [*dict.fromkeys(families)]
        places = np.array([*map(kinds.index, families)])[self.visits.outcome]
        self._families = [(own, places == k) for k, own in enumerate(kinds)]
        self.f, y = block.loadings(point)
        self.fixed = self.visits.value - y + self.offset

    def terms(self, eta: Array) -> Terms:
        given = eta, self.visits.value, self.size, self.s
        if len(self._families) == 1:
            return self._families[0][0].terms(*given)
        count = len(self.s)
        whole = [np.zeros((count,) * axes + eta.shape) for axes in (0, 0, 0, 1, 1, 2)]
        for family, rows in self._families:
            own = family.terms(*(a[..., rows] for a in given))
            for total, part in zip(whole, own, strict=True):
                if part is not None:
                    total[(*map(slice, part.shape[:-1]), rows)] = part
        return Terms(*whole)

    @property
    def columns(self) -> list[tuple[Array, Indices]]:
        return linear_columns(self._rows, self._point)

    def add_gradient(self, g: Array, terms: Terms, v: Array) -> None:
        add_linear(g, self.visits.products(self._rows, terms.slope.T), v, self._point)
        for shape, by_s in zip(self._shape, () if terms.by_s is None else terms.by_s, strict=False):
            g[self._point.flat.noise] += self.visits.products(shape.T, by_s.T)

    def moments(self, terms: Terms, w: Array) -> tuple[Array, ...]:
        """E(w∂²F/∂η∂s) and E ∂²F/∂s²."""
        if terms.by_s is None:
            return np.zeros((1, len(w), len(self.fixed))), np.zeros((1, 1, len(self.fixed)))
        mixed = np.array([self.visits.times(w, own) for own in terms.by_both])
        return mixed, np.einsum("qj,stqj->stj", self.visits.spread(w[-1]), terms.by_s_twice)

    def add_hessian(self, hessian: Array, *moments: Array) -> None:
        (mixed, own), noise = moments, self._point.flat.noise
        for k, (columns, places) in enumerate(self.columns):
            across = (self._shape * mixed[:, None, k]).sum(0) @ columns
            hessian[np.ix_(noise, places)] += across
            hessian[np.ix_(places, noise)] += across.T
        in_s = np.einsum("stj,tkj->skj", own, self._shape)
        hessian[np.ix_(noise, noise)] += (self._shape @ in_s.mT).sum(0)

    def curvature(self, directions: Array, moves: Array, *moments: Array) -> Array:
        (mixed, own), s = moments, (directions[self._point.flat.noise] * self._shape).sum(1)
        return (s * (2 * (moves * mixed).sum(1) + (s * own).sum(1))).sum(0)


class Integrated(Likelihood):
    def __init__(
        self,
        block: Block,
        point: Point,
        families: Sequence[Family],
        shape: Array,
        rule: Rule,
        hazard: Hazard | None = None,
        weights: Any = 1.0,
    ) -> None:
        """`weights` divide the noise variances of the rows."""
        self.block, visits = block, block.visits
        seen = _Seen(block, point, families, shape, weights)
        followed = hazard.rows(block, point) if hazard else []
        self.integral = own = Integral([seen, *followed], point, block.covariates, rule)
        self.f, self.size, self.s = seen.f, seen.size, seen.s
        self.eta, at = own.etas[0], own.at_mode[0]
        self.weights = np.maximum(at.bend / 2, _LEAST_WEIGHT)
        self.working = (self.f * visits.spread(own.mode)).sum(0) - at.slope / 2 / self.weights
        working = np.column_stack([block.narrow[:, :-1], self.working + seen.fixed - seen.offset])
        super().__init__(
            block.grams(working, working * (point.noise * self.weights)[:, None]), point
        )
        # One who enters late is seen only for having lasted, so that chance is divided out.
        self._signed = [(1, own)]
        if before := hazard and hazard.rows(block, point, until_entry=True):
            self._signed.append((-1, Integral(before, point, block.covariates, rule)))
        self.value = visits.sum(seen.constant) + sum(k * part.value for k, part in self._signed)
        # There is no distance from the mean to judge a subject by, so none stands out.
        self.distance = self.grams.counts

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        return self.integral.scores()

    def gradients(self) -> Array:
        return np.sum([sign * own.gradients[0] for sign, own in self._signed], axis=0)

    def gradient(self) -> Array:
        return self.grams.total(self.gradients())

    def hessian(self) -> Array:
        return np.sum([sign * own.hessian() for sign, own in self._signed], axis=0)

    def curvatures(self, directions: Array) -> Array:
        return np.sum([sign * own.curvatures(directions) for sign, own in self._signed], axis=0)

    def score_slopes(self) -> Array:
        return self.integral.score_slopes()


class HeavyIntegrated(Integrated):
    """Beside a hazard, heavy-tailed visits have the weights that they have `alone`."""

    def __init__(self, alone: Weighted, *given: Any) -> None:
        super().__init__(*given, weights=alone.weights)  # type: ignore[misc]
        self._alone, self.value = alone, self.value + alone.cost

    @property
    def deviance(self) -> Array:
        return self.value + self._alone.deviance - self._alone.value

    @cached_property
    def _yielding(self) -> Array:
        rows = self._alone.yielding
        return np.pad(rows, ((0, self.point.flat.size - len(rows)), (0, 0)))

    def gradients(self) -> Array:
        # The event moves the scores a little, so those weights are not quite the best ones.
        visits, alone = self.block.visits, self._alone
        squares = (visits.spread(self.integral.chances) * (self.eta - visits.value) ** 2).sum(0)
        slack = squares * np.exp(-self.s[0]) - 1 + FREEDOM * (alone.weights - 1)
        return super().gradients() + visits.sum(self._yielding * (slack / np.sqrt(alone.curvature)))

    def hessian(self) -> Array:
        return super().hessian() - self.block.visits.weighed(self._yielding) @ self._yielding.T

    def curvatures(self, directions: Array) -> Array:
        return super().curvatures(directions) - self._alone.lost(directions)
