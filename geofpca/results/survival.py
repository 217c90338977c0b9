"""The share of subjects who have had each event: as the fit has it."""

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.quadrature import scattered
from geofpca.core.visits import GOLDEN
from geofpca.data.container import LongitudinalData
from geofpca.estimation.found.model import Model

from .risk import chances, events_of

# Only covariates set subjects apart here, so this many stand for all.
_SUBJECTS, _AT_ONCE = 1000, 50
# Two to this power of scores are drawn. A steep hazard is too sharp an edge for a Gauss rule.
_POWER = 8


def fitted_incidence(model: Model, data: LongitudinalData, cuts: Array) -> Array:
    """(cause, cut), for cuts from 0 to 1. No subject's values are used, only who is at risk.

    As in Kaplan and Meier's curve, each stretch has the average hazard of those at risk in it.
    """
    point, events, visits = model.point, events_of(model, "Survival"), model.scaling.visits(data)
    lots = np.arange(len(visits)) * GOLDEN % 1
    visits = visits.repeat((lots < _SUBJECTS / len(visits)).astype(np.intp))
    nodes, weights = scattered(point.rank, _POWER) if point.rank else (np.empty((0, 1)), np.ones(1))
    struck, present = np.zeros((len(events.causes), len(cuts) - 1)), np.zeros(len(cuts) - 1)
    for own in visits.split(_AT_ONCE):
        assert own.ends is not None
        scale = np.ones((len(own), point.rank))
        if point.gamma.size and own.covariates is not None:
            scale = np.exp(own.covariates[:, model.design.scaling] @ point.gamma.T / 2)
        by_then = chances(model, own, cuts, scale[:, None] * nodes.T) @ weights
        by_then = np.pad(by_then, ((0, 0), (1, 0), (0, 0)))
        lasting = np.maximum(1 - by_then[:, :-1].sum(2, keepdims=True), 1e-12)
        # Where nobody is at risk, all count alike.
        at_risk = np.diff(np.clip(cuts, *own.ends[:2, :, None])) + 1e-12
        at_risk *= 1 if own.weights is None else own.weights[:, None]
        struck += np.einsum("nt,ntc->ct", at_risk, np.diff(by_then, axis=1) / lasting)
        present += at_risk.sum(0)
    each = struck / present
    lasting = np.append(1, np.cumprod(1 - each.sum(0))[:-1])
    return np.pad((lasting * each).cumsum(1), ((0, 0), (1, 0)))
