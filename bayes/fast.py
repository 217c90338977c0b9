"""The fast form: the scores are integrated out by the fit's own likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from geofpca.internal import Array, Block, Cohort, LeftOut, Point

from .prior import Coordinates


class Marginal:
    """What the core says at the flat parameters (L, τ, β, γ, θ), in the data's units."""

    def __init__(self, space: Coordinates) -> None:
        model, data, r = space.model, space.fit.data, space.columns
        self._rows, self._noise = space.rows, model.noise
        self._block = Block(model.design, model.scaling.visits(data))
        self._cohort = Cohort.build(model.design, self._block.visits)
        self._constant = model.scaling.by_subject(np.zeros(data.n_subjects), data)
        shapes: Any = (len(space.frame), r), r, (r, len(model.design.scaling))
        B, zeta, gamma = map(np.zeros, shapes)
        self._blank = replace(model.point, B=B, zeta=zeta, gamma=gamma)

    def point(self, flat: Array) -> Point:
        # The likelihood depends on B and ζ only through L, so B need not be orthonormal here.
        blank, at = self._blank, self._blank.flat
        L, gamma = flat[at.loadings].reshape(blank.B.T.shape).T, flat[at.gamma]
        return Point(
            L,
            blank.zeta,
            flat[at.tau],
            flat[at.beta],
            gamma.reshape(blank.gamma.shape),
            flat[at.theta],
        )

    def log_density(self, flat: Array) -> Array:
        point, likelihood = self.point(flat), self._noise.likelihood
        (F,) = self._cohort.join(lambda block: (likelihood(block, point).deviance,))
        return -(F + self._constant) / 2

    def with_gradients(self, flat: Array, value: Array) -> tuple[Array, Array]:
        """Each subject's log density of these values, and its gradient."""
        point, cohort, rows = self.point(flat), self._cohort, self._rows
        moved: Any = 0.0
        if not np.array_equal(value, rows.value):
            standard = (rows.there(value) - rows.centre) / rows.spread
            cohort = Cohort.build(cohort.design, replace(self._block.visits, value=standard))
            moved = np.add.reduceat(rows.jacobian(value) - rows.jacobian(rows.value), rows.starts)
        likelihood = self._noise.likelihood
        F, gradients = cohort.join(lambda b: ((t := likelihood(b, point)).value, t.gradients()))
        return moved - (F + self._constant) / 2, -gradients / 2

    def weights(self, flat: Array, generator: np.random.Generator) -> Array:
        """A draw of each subject's weights of L's columns given its visits, (subject, r)."""
        point = self.point(flat)
        u, Sigma = self._cohort.join(lambda block: self._noise.likelihood(block, point).scores)
        spreads, axes = np.linalg.eigh(Sigma.T)
        shocks = np.sqrt(np.abs(spreads)) * generator.standard_normal(u.T.shape)
        return u.T + np.einsum("nkj,nj->nk", axes, shocks)

    def simulate(self, flat: Array, rng: np.random.Generator, weights: Any = None) -> Array:
        """Values at the same visits, for new subjects unless their `weights` are given."""
        rows, point, noise = self._rows, self.point(flat), self._noise
        if weights is None:
            scales = np.exp(rows.covariates @ point.gamma.T / 2)
            weights = scales * rng.standard_normal(scales.shape)
        errors = np.empty(len(rows.value))
        for j, own in enumerate(noise.each):
            mine = rows.outcome == j
            errors[mine] = own.draw(noise.own(point, j).theta, rows.gaps[mine], rng)
        relative = noise.relative_variance(point.theta, noise.trends(self._block.visits.time))
        curve = rows.predictors @ point.beta + (
            rows.functions @ point.L * weights[rows.subject]
        ).sum(1)
        errors *= np.sqrt(point.noise * relative) * rows.spread
        return rows.back(rows.centre + curve + errors)

    def left_out(self, flat: Array) -> tuple[Array, Array]:
        """The mean and sd of each value after any transform, given its subject's others."""
        point, visits, rows = self.point(flat), self._block.visits, self._rows
        trends, weights = self._noise.trends(visits.time), np.ones(len(rows.value))
        K = self._noise.precision(visits.gaps, trends, point.theta, weights)
        left = LeftOut.of(visits, *self._block.loadings(point), K, point.noise)
        return rows.there(rows.value) - left.error * rows.spread, rows.spread / np.sqrt(left.d)


class LogDensities(Op):
    """`Marginal.with_gradients`, for PyTensor."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        # A step too far overflows, and the sampler then turns back.
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.marginal.with_gradients(*inputs)

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        first, second = (
            grad_not_implemented(self, k, inputs[k], "Only first derivatives are given.")
            for k in (0, 1)
        )
        once = isinstance(cotangents[1].type, DisconnectedType)
        return [outputs[1] @ cotangents[0] if once else first, second]

    # PyTensor 3's name for the same method.
    pullback = L_op


def observe(space: Coordinates, flat: Any) -> None:
    """One observed variable holds all the visits, and has a log density for each subject."""
    marginal, values = Marginal(space), space.rows.value
    densities = LogDensities(marginal)

    def simulate(flat: Array, _: Array, rng: np.random.Generator, size: Any) -> Array:
        return marginal.simulate(flat, rng)

    # The second argument only tells PyMC the shape.
    pm.CustomDist(
        "value",
        flat,
        np.zeros(len(values)),
        logp=lambda value, flat, _: densities(flat, value)[0],
        random=simulate,
        signature="(p),(n)->(n)",
        observed=values,
        dims="observation",
    )
    pm.Deterministic("log_likelihood", densities(flat, values)[0], dims="subject")
