"""The plain form: the model as docs/method.md writes it, with every subject's scores sampled."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from geofpca.internal import FREEDOM, Array

from .parameters import Curves, Noises, serial_outcomes
from .prior import Coordinates
from .rows import Rows
from .scales import Scale
from .serial import process

# The dimension of each observed variable, where outcomes need several, starts with this.
SOME_ROWS = "observation_"
# The prior allows rates from which no count could be drawn.
_MOST_LOG_RATE = 25.0
# Stands for the infinite thresholds around all the grades, which would have no gradient.
_FAR = 1e6


def _rate(eta: Any, exposure: Array) -> Any:
    return exposure * pt.exp(pt.minimum(eta, _MOST_LOG_RATE))


# Each distribution and its parameters, from the curve, `Noises.sd` and the trials or exposure.
_KINDS: dict[str, Any] = {
    "gaussian": lambda eta, sd, n: (pm.Normal, {"mu": eta, "sigma": sd}),
    "heavy": lambda eta, sd, n: (pm.StudentT, {"nu": FREEDOM, "mu": eta, "sigma": sd}),
    "binomial": lambda eta, sd, n: (pm.Binomial, {"n": n.astype(int), "logit_p": eta}),
    "poisson": lambda eta, sd, n: (pm.Poisson, {"mu": _rate(eta, n)}),
    "negative_binomial": lambda eta, sd, n: (
        pm.NegativeBinomial,
        {"mu": _rate(eta, n), "alpha": 1 / sd**2},
    ),
    "beta_binomial": lambda eta, sd, n: (
        pm.BetaBinomial,
        {"n": n.astype(int), "alpha": pt.sigmoid(eta) / sd**2, "beta": pt.sigmoid(-eta) / sd**2},
    ),
}


def _named(name: str, variable: Any) -> Any:
    """Give the model a variable of the visits to look up, without storing it with every draw."""
    variable = pt.as_tensor(variable).copy(name)
    pm.modelcontext(None).add_named_variable(variable, ("observation",))
    return variable


def curve(space: Coordinates, parameters: Curves) -> Any:
    """The subject's curve at each visit, after any link or transform."""
    rows, (L, axes, beta, gamma) = space.rows, parameters
    z = pm.Normal("standard_scores", dims=("subject", "column"))
    if rows.covariates.size:
        z = (z @ axes * pt.exp(rows.covariates @ gamma.T / 2)) @ axes.T
    sd = pt.sqrt(pm.modelcontext(None)["eigenvalues"])
    pm.Deterministic("scores", z @ axes * sd, dims=("subject", "component"))

    mean = rows.centre + rows.predictors @ beta if rows.predictors.size else rows.centre
    deviation = (rows.functions @ L * z[rows.subject]).sum(1)
    return _named("curve", _named("mean", mean) + _named("deviation", deviation))


def _limits(rows: Rows, side: int) -> Array:
    """Of censoring on that side. An outcome's only limit holds for its exact values too."""
    limits = np.where(rows.side == side, rows.value, side * np.inf)
    for outcome in np.unique(rows.outcome):
        mine = rows.outcome == outcome
        if len(own := np.unique(rows.value[mine & (rows.side == side)])) == 1:
            limits[mine & (side * rows.value < side * own)] = own
    return limits


def _rating(grades: Array) -> dict[str, Any]:
    """For a `CustomDist` of the curve and the thresholds, whose values are the grades."""

    def dist(eta: Any, cuts: Any, size: Any) -> Any:
        return pt.as_tensor(grades)[(pm.Logistic.dist(eta, size=size)[..., None] > cuts).sum(-1)]

    def logp(value: Any, eta: Any, cuts: Any) -> Any:
        # Unlike `pm.OrderedLogistic`'s difference of two chances, this never rounds to zero.
        rank, edges = (
            (value[..., None] > grades[:-1]).sum(-1),
            pt.concatenate([[-_FAR], cuts, [_FAR]]),
        )
        low, high = edges[rank], edges[rank + 1]
        found = pt.log1mexp(low - high) - pt.softplus(low - eta) - pt.softplus(eta - high)
        return pt.switch(pt.eq(value, pt.as_tensor(grades)[rank]), found, -np.inf)

    return {"dist": dist, "logp": logp, "signature": "(),(k)->()"}


def _transformed(scale: Scale, heavy: bool, lower: Array, upper: Array) -> dict[str, Any]:
    """For a `CustomDist` of the curve and the noise's sd, whose values are in the data's units."""
    noise = partial(pm.StudentT.dist, FREEDOM) if heavy else pm.Normal.dist

    def dist(eta: Any, sd: Any, size: Any) -> Any:
        return scale.back(noise(mu=eta, sigma=sd, size=size), pt).clip(lower, upper)

    def logp(value: Any, eta: Any, sd: Any) -> Any:
        z, side = scale.there(value, pt), 1.0 * (value >= upper) - (value <= lower)
        exact = pm.logp(noise(mu=eta, sigma=sd), z) + scale.log_slope(value, pt)
        return pt.switch(side, pm.logcdf(pm.Normal.dist(), side * (eta - z) / sd), exact)

    return {"dist": dist, "logp": logp}


def observe(space: Coordinates, eta: Any, noise: Noises) -> None:
    """Add the noise to the curves `eta`, and the observed variable."""
    rows, model, built = space.rows, space.model, pm.modelcontext(None)
    sd = noise.sd[rows.outcome] * rows.spread
    if rows.trends.size:
        sd *= pt.exp(rows.trends @ noise.trend / 2)
    if serial := serial_outcomes(model):
        mine = np.flatnonzero(np.isin(rows.outcome, serial))
        which = np.searchsorted(serial, rows.outcome[mine])
        built.add_coord("serial_visit", mine)
        share, residual = noise.share[which], (rows.there(rows.value) - eta)[mine] / sd[mine]
        heavy = np.array([own.heavy for own in model.noise.each])[rows.outcome[mine]]
        drift = process(rows.gaps[mine], noise.reach[which], share, residual, heavy)
        eta = eta[mine].inc(sd[mine] * pt.sqrt(share) * drift)
        sd = sd[mine].set(sd[mine] * pt.sqrt(1 - share))

    kinds = [
        "heavy" if own.heavy else "censored" if scaling.kind["censored"] else own.family
        for own, scaling in zip(model.noise.each, model.scaling.each, strict=True)
    ]
    # Outcomes of a kind share a variable, unless they have grades or a transform of their own.
    labels = [
        f"{kind}_{j + 1}" if kind == "ordinal" or j in rows.scales else kind
        for j, kind in enumerate(kinds)
    ]
    for label in dict.fromkeys(labels[j] for j in rows.outcome):
        at: Any = slice(None)
        j, name, dim = labels.index(label), "value", "observation"
        if len(set(labels)) > 1:
            at = np.flatnonzero(np.array(labels)[rows.outcome] == label)
            name, dim = f"value_{label}", SOME_ROWS + label
            built.add_coord(dim, at)
        given = {"observed": rows.value[at], "dims": dim}
        lower, upper = (_limits(rows, side)[at] for side in (-1, 1))
        if j in rows.scales:
            parts = _transformed(rows.scales[j], kinds[j] == "heavy", lower, upper)
            pm.CustomDist(name, eta[at], sd[at], **parts, **given)
        elif kinds[j] == "ordinal":
            parts = _rating(np.array(model.scaling.each[j].grades.values))
            pm.CustomDist(name, eta[at], noise.thresholds[j], **parts, **given)
        elif kinds[j] == "censored":
            pm.Censored(name, pm.Normal.dist(eta[at], sd[at]), lower, upper, **given)
        else:
            distribution, parts = _KINDS[kinds[j]](eta[at], sd[at], rows.size[at])
            distribution(name, **parts, **given)
