"""Censored values, proportions and counts: the scores are integrated out by adaptive quadrature.

At a subject's mode, each visit has a weight and a working value. They give a Gaussian likelihood,
which places the nodes and serves the starts. F and its derivatives come from the nodes: with g the
gradient that a subject would have if its scores v were known,

    ∂F = E g        ∂²F = E ∂g − Cov(g) / 2        ∂E v = −Cov(v, g) / 2
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point

from .block import Block
from .families import FAMILIES, Terms
from .gaussian import Likelihood, inverse_root
from .quadrature import Grade, rule

# Newton's method for a mode ends at a step this short, which leaves an error of its square.
_AT_MODE, _MOST_STEPS = 1e-4, 60
# No step is trusted to move the latent curve further than this.
_LONGEST_STEP = 4.0
# Keeps the working value of an all but certain visit finite.
_LEAST_WEIGHT = 1e-10


class Integrated(Likelihood):
    """`families` are the outcomes'. `shape` (s, 1 + k, rows) turns τ and θ into their s."""

    def __init__(
        self, block: Block, point: Point, families: Sequence[str], shape: Array, grade: Grade
    ) -> None:
        self.block, self._visits = block, block.visits
        visits, rows = block.visits, block.rows
        assert visits.details is not None
        self.size, offset, constant = visits.details
        self._shape, self.s = shape, np.append(point.tau, point.theta) @ shape
        names = np.array(families)[visits.outcome]
        self._families = [(FAMILIES[name], names == name) for name in dict.fromkeys(families)]
        self.f, y = block.loadings(point)
        self._fixed = visits.value - y + offset

        mode, at = self._mode()
        self.weights = np.maximum(at.bend / 2, _LEAST_WEIGHT)
        self.working = (self.f * visits.spread(mode)).sum(0) - at.slope / 2 / self.weights
        working = np.column_stack([rows[:, :-1], self.working + visits.value - y])
        super().__init__(
            block.grams(working, working * (point.noise * self.weights)[:, None]), point
        )

        nodes, weights = rule(point.rank, grade)
        # Scattered nodes must not turn when a component changes its sign.
        nodes = nodes * np.where(point.B.sum(0) < 0, -1, 1)[:, None]
        self._u = mode[:, None] + np.einsum("lkn,lq->kqn", self._spread, nodes)
        along = np.einsum("lkj,kj->lj", visits.spread(self._spread), self.f)
        self.eta = self._eta(mode) + nodes.T @ along
        self._terms = self._of(self.eta)
        F = visits.sum(self._terms.F) + (self._u**2).sum(0)
        F -= ((nodes**2).sum(0) + 2 * np.log(weights))[:, None]
        least = F.min(0)
        chances = np.exp((least - F) / 2)
        self.chances = chances / chances.sum(0)
        self.value = least - 2 * np.log(chances.sum(0)) + self._log_det + visits.sum(constant)
        # There is no distance from the mean to judge a subject by, so none stands out.
        self.distance = self.grams.counts

    def _eta(self, u: Array) -> Array:
        return self._fixed + (self.f * self._visits.spread(u)).sum(0)

    def _of(self, eta: Array) -> Terms:
        given = eta, self._visits.value, self.size, self.s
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

    def _mode(self) -> tuple[Array, Terms]:
        """Of the standardised scores."""
        visits, f = self._visits, self.f
        u, step = np.zeros((2, len(f), len(visits)))
        best, pairs = np.full(len(visits), np.inf), f[:, None] * f
        for _ in range(_MOST_STEPS):
            at = self._of(self._eta(u))
            value = visits.sum(at.F) + (u * u).sum(0)
            # Only the beta-binomial bends the other way, far out in its tails.
            bends = visits.sum(pairs * np.maximum(at.bend, 0)) / 2
            self._spread, self._log_det = inverse_root(bends, 1.0)
            if np.isfinite(best).all() and np.abs(step).max(initial=0) < _AT_MODE:
                break
            pull = np.einsum("kln,ln->kn", self._spread, visits.sum(f * at.slope) / 2 + u)
            newton = -np.einsum("kln,kn->ln", self._spread, pull)
            moves = np.abs((f * visits.spread(newton)).sum(0))
            newton /= np.maximum(np.maximum.reduceat(moves, visits.offsets[:-1]) / _LONGEST_STEP, 1)
            # A subject whose last step overshot goes half of the way back.
            worse = value > best + 1e-9 * np.abs(best)
            u = u + np.where(worse, -step / 2, newton)
            step, best = np.where(worse, step / 2, newton), np.where(worse, best, value)
        else:
            at = self._of(self._eta(u))
        return u, at

    def _mean_of(self, at_nodes: Array) -> Array:
        return np.einsum("...qn,qn->...n", at_nodes, self.chances)

    @cached_property
    def _v(self) -> Array:
        """The weights of L's columns at the nodes, (r, nodes, n)."""
        return self._u if self._scale is None else self._u * self._scale[:, None]

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        mean = self._mean_of(self._v)
        errors = self._v - mean[:, None]
        return mean, np.einsum("kqn,lqn->kln", errors * self.chances, errors)

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        """E g, and g's deviations from it at the nodes times the roots of their chances."""
        visits, terms, at = self._visits, self._terms, self.point.flat
        by_column = visits.products(self.block.rows, terms.slope.T)
        g = np.zeros((at.size, *self.chances.shape))
        g[at.loadings] = (self._v[:, None] * by_column[: self._M]).reshape(-1, *g.shape[1:])
        g[at.beta], g[at.gamma] = by_column[self.mean], self._for_gamma(1 - self._u**2)
        if terms.by_s is not None:
            pairs = zip(self._shape, terms.by_s, strict=True)
            g[at.noise] = sum(visits.products(shape.T, by_s.T) for shape, by_s in pairs)
        mean = self._mean_of(g)
        g -= mean[:, None]
        g *= np.sqrt(self.chances)
        return mean, g

    def gradients(self) -> Array:
        return self._gradients[0]

    def gradient(self) -> Array:
        return self.grams.total(self._gradients[0])

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array]:
        """For w = (v, 1), each row's E(wwᵀ∂²F/∂η²), E(w∂²F/∂η∂s) and E ∂²F/∂s²."""
        terms, chances = self._terms, self._visits.spread(self.chances)
        w = self._visits.spread(np.concatenate([self._v, np.ones((1, *self.chances.shape))]))
        bends = np.einsum("kqj,lqj->klj", w * (chances * terms.bend), w)
        if terms.by_s is None:
            return bends, 0 * bends[:1], 0 * bends[:1, :1]
        mixed = np.einsum("kqj,sqj->skj", w, chances * terms.by_both)
        return bends, mixed, np.einsum("qj,stqj->stj", chances, terms.by_s_twice)

    def hessian(self) -> Array:
        at, rows, weighed = self.point.flat, self.block.rows, self.grams.weighed
        bends, mixed, own = map(self._visits.weighed, self._by_row)
        # η is linear in each column of L and in β, through these columns of the rows.
        columns = [rows[:, : self._M]] * self.point.rank + [rows[:, self.mean]]
        linear, hessian = np.r_[at.loadings, at.beta], np.zeros((at.size, at.size))
        joined = np.hstack(columns)
        widths = [own.shape[1] for own in columns]
        in_eta = [
            own.T @ (joined * np.repeat(bend, widths, 0).T)
            for own, bend in zip(columns, bends, strict=True)
        ]
        hessian[np.ix_(linear, linear)] = np.vstack(in_eta)
        across = hessian[np.ix_(at.noise, linear)] = sum(
            shape @ (joined * np.repeat(with_s, widths, 0).T)
            for shape, with_s in zip(self._shape, mixed, strict=True)
        )
        hessian[np.ix_(linear, at.noise)] = np.transpose(across)
        in_s = np.einsum("stj,tkj->skj", own, self._shape)
        hessian[np.ix_(at.noise, at.noise)] = (self._shape @ in_s.mT).sum(0)
        if self._scale is not None:
            w, squares = self.grams.covariates, weighed(self._mean_of(self._u**2))
            blocks = np.einsum("kl,kn,pn,qn->kplq", np.eye(len(squares)), squares, w, w)
            hessian[at.gamma, at.gamma] = blocks.reshape((self.point.gamma.size,) * 2)
        spread = self._gradients[1]
        return hessian - weighed(spread).reshape(at.size, -1) @ spread.reshape(at.size, -1).T / 2

    def curvatures(self, directions: Array) -> Array:
        at, rows, visits = self.point.flat, self.block.rows.T, self._visits
        by_row, (bends, mixed, own) = visits.spread(directions), self._by_row
        in_L = by_row[at.loadings].reshape(self.point.rank, self._M, rows.shape[1])
        moves = np.vstack(
            [(in_L * rows[: self._M]).sum(1), (by_row[at.beta] * rows[self.mean]).sum(0)]
        )
        s = (by_row[at.noise] * self._shape).sum(1)
        total = visits.sum(
            np.einsum("kj,klj,lj->j", moves, bends, moves)
            + (s * (2 * (moves * mixed).sum(1) + (s * own).sum(1))).sum(0)
        )
        if self._scale is not None:
            in_gamma = directions[at.gamma].reshape(*self.point.gamma.shape, -1)
            total += (
                self._mean_of(self._u**2) * (in_gamma * self.grams.covariates).sum(1) ** 2
            ).sum(0)
        return total - (np.einsum("pqn,pn->qn", self._gradients[1], directions) ** 2).sum(0) / 2

    def score_slopes(self) -> Array:
        return -np.einsum("kqn,pqn->kpn", self._v * np.sqrt(self.chances), self._gradients[1]) / 2
