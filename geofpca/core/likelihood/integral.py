"""An integral over each subject's scores, by adaptive quadrature, and its derivatives.

The integrand is the scores' normal density times that of some rows, each of which sees the scores
through one number η. With g the gradient that a subject would have if its scores v were known,

    ∂F = E g        ∂²F = E ∂g − Cov(g) / 2        ∂E v = −Cov(v, g) / 2
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from geofpca.core import Array, Indices
from geofpca.core.cached import cached_property
from geofpca.core.geometry.parameters import Point
from geofpca.core.visits import Visits

from .families import Terms
from .gaussian import inverse_root
from .grams import triangle

Rule = tuple[Array, Array]  # the nodes of a quadrature, and their weights

# Newton's method for a mode ends at a step this short, which leaves an error of its square.
_AT_MODE, _MOST_STEPS = 1e-4, 60
# No step is trusted to move any η further than this.
_LONGEST_STEP = 4.0


class Rows(ABC):
    """η = `fixed` + `f`·u, for standardised scores u. Every subject has at least one row."""

    visits: Visits
    f: Array
    fixed: Array

    def eta(self, u: Array) -> Array:
        return self.fixed + (self.f * self.visits.spread(u)).sum(0)

    @abstractmethod
    def terms(self, eta: Array) -> Terms: ...

    @property
    @abstractmethod
    def columns(self) -> list[tuple[Array, Indices]]:
        """For each of w = (v, 1): what it multiplies in ∂η, and the places of those parameters."""

    @abstractmethod
    def add_gradient(self, g: Array, terms: Terms, v: Array) -> None:
        """To g (parameter, node, subject)."""

    @abstractmethod
    def moments(self, terms: Terms, w: Array) -> tuple[Array, ...]:
        """The expectations that the next two need, for each row. `w` is times the chances."""

    @abstractmethod
    def add_hessian(self, hessian: Array, *moments: Array) -> None:
        """All of E ∂g but ∂η ∂ηᵀ ∂²F/∂η²."""

    @abstractmethod
    def curvature(self, directions: Array, moves: Array, *moments: Array) -> Array:
        """The same for each row's own direction, which `moves` its η for each of w."""


class Integral:
    """For subjects whose eigenvalues have the `covariates` (q, n), and who have `weights`."""

    def __init__(self, each: Sequence[Rows], point: Point, covariates: Array, rule: Rule) -> None:
        self._each, self._point, self._covariates = each, point, covariates
        self.mode, spread, log_det, self.at_mode = self._mode()
        nodes, weights = rule
        # Scattered nodes must not turn when a component changes its sign.
        nodes = nodes * np.where(point.B.sum(0) < 0, -1, 1)[:, None]
        self._u = self.mode[:, None] + np.einsum("lkn,lq->kqn", spread, nodes)
        self.etas = [own.eta(self.mode) + nodes.T @ own.visits.times(spread, own.f) for own in each]
        self._terms = [own.terms(eta) for own, eta in zip(each, self.etas, strict=True)]
        F = self._total([own.F for own in self._terms]) + (self._u**2).sum(0)
        F -= ((nodes**2).sum(0) + 2 * np.log(weights))[:, None]
        least = F.min(0)
        chances = np.exp((least - F) / 2)
        self.chances = chances / chances.sum(0)
        self.value = least - 2 * np.log(chances.sum(0)) + log_det

    def _total(self, rows: Sequence[Array]) -> Array:
        first, *rest = (own.visits.sum(part) for own, part in zip(self._each, rows, strict=True))
        return sum(rest, first)

    def _mode(self) -> tuple[Array, Array, Array, list[Terms]]:
        """Of u, with the inverse root and the log determinant of its curvature, and the terms."""
        each, n = self._each, self._covariates.shape[1]
        u, step = np.zeros((2, self._point.rank, n))
        best = np.full(n, np.inf)
        for steps in range(_MOST_STEPS + 1):
            pairs = [(own, own.terms(own.eta(u))) for own in each]
            value = self._total([at.F for _, at in pairs]) + (u * u).sum(0)
            # The beta-binomial and the t bend the other way, far out in their tails.
            bends = (
                own.visits.outer(own.f * np.maximum(at.bend / 2, 0), own.f) for own, at in pairs
            )
            spread, log_det = inverse_root(sum(bends, np.zeros((len(u), *u.shape))), 1.0)
            if steps == _MOST_STEPS or (steps and np.abs(step).max(initial=0) < _AT_MODE):
                break
            pull = self._total([own.f * at.slope for own, at in pairs]) / 2 + u
            newton = -np.einsum("kln,kn->ln", spread, np.einsum("kln,ln->kn", spread, pull))
            for own in each:
                moves = np.abs((own.f * own.visits.spread(newton)).sum(0))
                longest = np.maximum.reduceat(moves, own.visits.offsets[:-1])
                newton /= np.maximum(longest / _LONGEST_STEP, 1)
            # A subject whose last step overshot goes half of the way back.
            worse = value > best + 1e-9 * np.abs(best)
            u = u + np.where(worse, -step / 2, newton)
            step, best = np.where(worse, step / 2, newton), np.where(worse, best, value)
        return u, spread, log_det, [at for _, at in pairs]

    def _mean_of(self, at_nodes: Array) -> Array:
        return np.einsum("...qn,qn->...n", at_nodes, self.chances)

    @cached_property
    def v(self) -> Array:
        """The weights of L's columns at the nodes, (r, nodes, n)."""
        if not (gamma := self._point.gamma).size:
            return self._u
        return self._u * np.exp(gamma @ self._covariates / 2)[:, None]

    def scores(self) -> tuple[Array, Array]:
        mean = self._mean_of(self.v)
        errors = self.v - mean[:, None]
        return mean, np.einsum("kqn,lqn->kln", errors * self.chances, errors)

    @cached_property
    def gradients(self) -> tuple[Array, Array]:
        """E g, and g's deviations from it at the nodes times the roots of their chances."""
        at = self._point.flat
        g = np.zeros((at.size, *self.chances.shape))
        for own, terms in zip(self._each, self._terms, strict=True):
            own.add_gradient(g, terms, self.v)
        if self._point.gamma.size:
            by_gamma = (1 - self._u**2)[:, None] * self._covariates[:, None]
            g[at.gamma] = by_gamma.reshape(-1, *self.chances.shape)
        mean = self._mean_of(g)
        g -= mean[:, None]
        g *= np.sqrt(self.chances)
        return mean, g

    @cached_property
    def _by_row(self) -> list[tuple[Array, ...]]:
        """For each kind of row, E(wwᵀ∂²F/∂η²) and then its own `moments`."""
        w = np.concatenate([self.v, np.ones((1, *self.chances.shape))])
        (places, entries), found = triangle(len(w)), []
        first, second = np.divmod(places, len(w))
        pairs = w[first] * (w := w * self.chances)[second]
        for own, terms in zip(self._each, self._terms, strict=True):
            found.append((own.visits.times(pairs, terms.bend)[entries], *own.moments(terms, w)))
        return found

    def hessian(self) -> Array:
        at, weights = self._point.flat, self._each[0].visits.weights
        weights = np.ones(self.chances.shape[1]) if weights is None else weights
        hessian = np.zeros((at.size, at.size))
        for own, moments in zip(self._each, self._by_row, strict=True):
            bends, *rest = map(own.visits.weighed, moments)
            for one, other in combinations_with_replacement(enumerate(own.columns), 2):
                (k, (left, rows)), (j, (right, columns)) = one, other
                hessian[rows[:, None], columns] += (block := (left.T * bends[k, j]) @ right)
                if k != j:
                    hessian[columns[:, None], rows] += block.T
            own.add_hessian(hessian, *rest)
        if size := self._point.gamma.size:
            w, squares = self._covariates, weights * self._mean_of(self._u**2)
            blocks = np.einsum("kl,kn,pn,qn->kplq", np.eye(len(squares)), squares, w, w)
            hessian[at.gamma, at.gamma] = blocks.reshape(size, size)
        spread = self.gradients[1]
        spread = (spread if (weights == 1).all() else spread * weights**0.5).reshape(at.size, -1)
        return hessian - spread @ spread.T / 2

    def curvatures(self, directions: Array) -> Array:
        at, rows = self._point.flat, []
        for own, (bends, *rest) in zip(self._each, self._by_row, strict=True):
            by_row = own.visits.spread(directions)
            moves = np.array([(part.T * by_row[places]).sum(0) for part, places in own.columns])
            along = np.einsum("kj,klj,lj->j", moves, bends, moves)
            rows.append(along + own.curvature(by_row, moves, *rest))
        total = self._total(rows)
        if self._point.gamma.size:
            in_gamma = directions[at.gamma].reshape(*self._point.gamma.shape, -1)
            total += (self._mean_of(self._u**2) * (in_gamma * self._covariates).sum(1) ** 2).sum(0)
        return total - (np.einsum("pqn,pn->qn", self.gradients[1], directions) ** 2).sum(0) / 2

    def score_slopes(self) -> Array:
        return -np.einsum("kqn,pqn->kpn", self.v * np.sqrt(self.chances), self.gradients[1]) / 2


def linear_columns(rows: Array, point: Point) -> list[tuple[Array, Indices]]:
    """As `Rows.columns`, where η is rows Z without their last times the columns of L, and β."""
    (M, r), at = point.B.shape, point.flat
    mean = rows[:, rows.shape[1] - point.beta.size :], np.r_[at.beta]
    return [*((rows[:, :M], k * M + np.arange(M)) for k in range(r)), mean]


def add_linear(g: Array, by_column: Array, v: Array, point: Point) -> None:
    """The gradient in L and β, from that in the coefficient of each of those rows' columns."""
    at, M = point.flat, len(point.B)
    # Row by row, so that each product is still in the cache when it is added.
    for place, row in enumerate(g[at.loadings]):
        row += v[place // M] * by_column[place % M]
    g[at.beta] += by_column[len(by_column) - point.beta.size :]
