"""The reduced-rank model in PyMC, with the scores integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from geofpca import Fit
from geofpca.internal import Inside, Point

from .compat import subject_labels
from .prior import Coordinates, Priors


class Deviances(Op):
    """The core's F for each subject, and its gradients, at the flat parameters (L, τ, β, γ, θ)."""

    def __init__(self, space: Coordinates) -> None:
        self.objective, self._shape = space.objective, (space.rank, len(space.frame))

        self._places = space.places

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, [pt.as_tensor(inputs[0])], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        (r, M), at, flat = self._shape, self._places, inputs[0]
        gamma = flat[at.gamma].reshape(r, len(self.objective.cohort.design.scaling))
        # The likelihood depends on B and ζ only through L, so B need not be orthonormal here.
        point = Point(
            flat[at.loadings].reshape(r, M).T,
            np.zeros(r),
            flat[at.tau],
            flat[at.beta],
            gamma,
            flat[at.theta],
        )
        likelihood = self.objective.noise.likelihood
        # A step too far overflows, and the sampler then turns back.
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.objective.cohort.join(
                lambda block: ((terms := likelihood(block, point)).value, terms.gradients())
            )

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "Only first derivatives are given.")]
        return [outputs[1] @ cotangents[0]]

    # PyTensor 3's name for the same method.
    pullback = L_op


def _level(fit: Fit, theta: Any) -> Any:
    """What turns σ² into the fit's `noise_variance`."""
    model = Inside(fit).model
    if not model.noise.varying:
        return model.t_scale
    trends = model.noise.trends(model.scaling.visits(fit.data).time)
    return model.t_scale * pt.exp(theta[: len(trends)] @ trends).mean()


def build(fit: Fit, space: Coordinates, *, with_data: bool = True) -> pm.Model:
    objective, priors, r, design = (
        space.objective,
        space.priors,
        space.rank,
        Inside(fit).model.design,
    )
    M, scaling = len(space.frame), Inside(fit).model.scaling
    coords = {
        "subject": subject_labels(fit.data.subjects),
        "basis": np.arange(1, M + 1),
        "component": np.arange(1, r + 1),
        "anchor": np.arange(1, space.anchored + 1),
        "entry": np.arange(space.free.sum()),
        "mean_coefficient": np.arange(design.mean_size),
        "noise_parameter": np.arange(space.limits.shape[1]),
        "eigenvalue_term": Inside(fit).model.eigenvalue_terms,
    }
    with pm.Model(coords={name: labels for name, labels in coords.items() if len(labels)}) as built:
        # Each row of `places` is what one entry of T adds to L, flattened column by column.
        places = np.einsum("kl,jm->mklj", np.eye(r), space.frame)
        flat = pm.Normal("entries", dims="entry") @ places[space.free].reshape(-1, r * M)
        if space.anchored:
            # A χ variable is the root of a χ² one.
            squares = pm.ChiSquared("anchors_squared", r - np.arange(space.anchored), dims="anchor")
            flat += pt.sqrt(squares) @ places[np.diag_indices(space.anchored)].reshape(-1, r * M)
        L = flat.reshape((r, M)).T

        noise, beta, gamma = space.known_noise, np.empty(0), None
        if noise is None:
            noise = pm.HalfNormal("noise_sd", priors.noise_sd) ** 2
        if design.mean:
            beta = space.mean_root @ pm.Normal("mean_z", dims="mean_coefficient")
        theta = None
        if space.limits.size:
            theta = pm.Uniform("noise_shape", *space.limits, dims="noise_parameter")
        squares, axes = pt.linalg.eigh(L.T @ L)
        ordered = (L @ axes)[:, ::-1]
        if design.scaling:
            gamma = pm.Normal("gamma", 0, priors.effect_sd, dims=("component", "eigenvalue_term"))
        if objective.penalty:
            # The penalty tr(BᵀRB) = tr((LᵀL)⁻¹LᵀRL), as a prior on the span of L.
            roughness = pt.linalg.solve(L.T @ L, L.T @ design.basis.roughness @ L)
            pm.Potential("smoothness", -objective.penalty / 2 * (roughness * np.eye(r)).sum())

        units = scaling.spread**2 * scaling.domain.length
        pm.Deterministic("eigenvalues", squares[::-1] * units, dims="component")
        pm.Deterministic(
            "noise_variance", pt.as_tensor(noise) * _level(fit, theta) * scaling.spread**2
        )
        pm.Deterministic("loadings", ordered * np.sqrt(units), dims=("basis", "component"))
        if with_data:
            # Covariates scale the eigenvalues, so with them L's columns must be the components.
            parts = [
                flat if gamma is None else ordered.T.ravel(),
                pt.log(pt.as_tensor(noise, dtype="float64"))[None],
                beta,
            ]
            parts += [own.ravel() for own in (gamma, theta) if own is not None]
            F = Deviances(space)(pt.concatenate(parts))[0]
            density = -scaling.deviance(F, np.diff(fit.data.offsets)) / 2
            pm.Potential("log_likelihood", density, dims="subject")
    return built


def model(fit: Fit, *, priors: Priors | None = None) -> pm.Model:
    """The PyMC model with the data, basis, mean, covariates and penalty of `fit`.

    Its potential `log_likelihood` holds each subject's log density. `eigenvalues`,
    `noise_variance` and `loadings` are deterministic variables in the data's units.
    """
    return build(fit, Coordinates.of(fit, priors))


def mle_point(fit: Fit, *, priors: Priors | None = None) -> dict[str, Any]:
    """The fit's estimates as values of the free variables of `model(fit)`."""
    space = Coordinates.of(fit, priors)
    values = space.values(Inside(fit).model.point)
    if space.known_noise:
        del values["noise_sd"]
    return {name: value for name, value in values.items() if value.size}
