"""The plain form: the model as docs/method.md writes it, with every subject's scores sampled."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from geofpca.internal import FREEDOM, Array
from geofpca.limits import check_result

from .parameters import Curves, Noises, serial_outcomes
from .prior import Coordinates
from .rows import Rows

# The dimension of each observed variable, where outcomes need several, starts with this.
SOME_ROWS = "observation_"
_MOST_LOG_RATE = 25.0


def _named(name: str, variable: Any) -> Any:
    """Give the model a variable of the visits to look up, without storing it with every draw."""
    variable = pt.as_tensor(variable).copy(name)
    pm.modelcontext(None).add_named_variable(variable, ("observation",))
    return variable


def curve(space: Coordinates, parameters: Curves) -> Any:
    """The subject's curve at each visit, in the data's units or on the link's scale."""
    rows, (L, axes, beta, gamma) = space.rows, parameters
    z = pm.Normal("standard_scores", dims=("subject", "column"))
    if rows.covariates.size:
        z = (z @ axes * pt.exp(rows.covariates @ gamma.T / 2)) @ axes.T
    sd = pt.sqrt(pm.modelcontext(None)["eigenvalues"])
    pm.Deterministic("scores", z @ axes * sd, dims=("subject", "component"))

    mean = rows.centre + rows.predictors @ beta if rows.predictors.size else rows.centre
    deviation = (rows.functions @ L * z[rows.subject]).sum(1)
    return _named("curve", _named("mean", mean) + _named("deviation", deviation))


def _serial(rows: Rows, mine: Any, share: Any, reach: Any) -> Any:
    """A process of unit variance and correlation exp(−|s − t| / reach), at the rows `mine`.

    Each visit adds its own shock, which fades over the subject's later visits.
    """
    model, gaps, place = pm.modelcontext(None), rows.gaps[mine], np.arange(len(mine))
    model.add_coord("serial_visit", mine)
    # A tie has no new shock, and the root of zero has no gradient.
    apart = np.isfinite(gaps) & (gaps > 0)
    kept = pt.exp(-2 * np.where(apart, gaps, 1) / reach) * apart
    sizes = pt.sqrt(1 - kept) * (gaps > 0)
    # The shocks are standard normal. In units of their error given the data, chains mix far better.
    unit = pt.sqrt((1 - share**2 * (kept + (gaps == 0))) / (1 - share))
    shocks = pm.Normal("serial_shocks", 0, unit, dims="serial_visit") / unit

    before = place - np.maximum.accumulate(place * np.isinf(gaps)) + 1
    check_result("The plain form's pairs of visits", int(before.sum()), 10)
    later = np.repeat(place, before)
    earlier = later - (np.arange(len(later)) - np.repeat(before.cumsum() - before, before))
    lags = rows.clock[mine][later] - rows.clock[mine][earlier]
    return pt.zeros(len(mine))[later].inc((sizes * shocks)[earlier] * pt.exp(-lags / reach[later]))


def _limits(rows: Rows, side: int) -> Array:
    """Of censoring on that side. An outcome's only limit holds for its exact values too."""
    limits = np.where(rows.side == side, rows.value, side * np.inf)
    for outcome in np.unique(rows.outcome):
        mine = rows.outcome == outcome
        if len(own := np.unique(rows.value[mine & (rows.side == side)])) == 1:
            limits[mine & (side * rows.value < side * own)] = own
    return limits


def observe(space: Coordinates, eta: Any, noise: Noises) -> None:
    """Add the noise to the curves `eta`, and the observed variable."""
    rows, model, built = space.rows, space.model, pm.modelcontext(None)
    sd = noise.sd[rows.outcome] * rows.spread
    if rows.trends.size:
        sd *= pt.exp(rows.trends @ noise.trend / 2)
    if serial := serial_outcomes(model):
        mine = np.flatnonzero(np.isin(rows.outcome, serial))
        which = np.searchsorted(serial, rows.outcome[mine])
        share = noise.share[which]
        process = _serial(rows, mine, share, noise.reach[which])
        eta = eta[mine].inc(sd[mine] * pt.sqrt(share) * process)
        sd = sd[mine].set(sd[mine] * pt.sqrt(1 - share))

    kinds = np.array(
        [
            "heavy" if own.heavy else "censored" if scaling.kind["censored"] else own.family
            for own, scaling in zip(model.noise.each, model.scaling.each, strict=True)
        ]
    )[rows.outcome]
    for kind in dict.fromkeys(kinds.tolist()):
        at: Any = slice(None)
        name, dim = "value", "observation"
        if (kinds != kind).any():
            at, name, dim = np.flatnonzero(kinds == kind), f"value_{kind}", SOME_ROWS + kind
            built.add_coord(dim, at)
        given = {"observed": rows.value[at], "dims": dim}
        # The prior allows rates from which no count could be drawn.
        rate = rows.size[at] * pt.exp(pt.minimum(eta[at], _MOST_LOG_RATE))
        if kind == "gaussian":
            pm.Normal(name, eta[at], sd[at], **given)
        elif kind == "heavy":
            pm.StudentT(name, nu=FREEDOM, mu=eta[at], sigma=sd[at], **given)
        elif kind == "censored":
            lower, upper = (_limits(rows, side)[at] for side in (-1, 1))
            pm.Censored(name, pm.Normal.dist(eta[at], sd[at]), lower, upper, **given)
        elif kind == "binomial":
            pm.Binomial(name, rows.size[at].astype(int), logit_p=eta[at], **given)
        elif kind == "poisson":
            pm.Poisson(name, rate, **given)
        else:
            pm.NegativeBinomial(name, rate, 1 / sd[at] ** 2, **given)
