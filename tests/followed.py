"""A simulated cohort whose hazards follow its curves."""

import numpy as np
import pandas as pd

from geofpca import LongitudinalData

SIZE = {"n_basis": 3, "n_components": 2, "mean_n_basis": 4, "domain": (0, 4)}
ROLES = {"event": "cause", "event_time": "end", "covariates": ["z"]}
TIME = np.linspace(0, 4, 401)


def cohort(seed=0, n=150, causes=1, late=False):
    """The first cause has a hazard ratio of e for each unit of the curve, and the second 1/e."""
    rng, middles = np.random.default_rng(seed), TIME[1:] - 0.005
    scores, z = rng.normal(size=(n, 2)) * [0.8, 0.4], rng.normal(size=n)

    def curves(t):
        return 0.2 * t + scores[:, :1] + scores[:, 1:] * (t - 2) / 2

    rates = [0.15 * np.exp(0.5 * z[:, None] + curves(middles)), 0.1 * np.exp(-curves(middles))]
    times = [
        [np.interp(rng.exponential(), h.cumsum() / 100, TIME[1:], right=9) for h in own]
        for own in rates[:causes]
    ]
    every = np.vstack([rng.uniform(2, 6, n).clip(max=4), times])
    end, entry = every.min(0), late * rng.uniform(-1, 1.5, n).clip(0)
    t = entry[:, None] + np.c_[np.zeros(n), rng.uniform(0, 4, (n, 7))]
    y, (i, j) = curves(t) + 0.3 * rng.normal(size=t.shape), np.nonzero(t < end[:, None])
    traits = {"z": z, "end": end, "cause": every.argmin(0), "entry": entry}
    return pd.DataFrame(
        {"subject": i, "time": t[i, j], "value": y[i, j]} | {k: own[i] for k, own in traits.items()}
    )


def wrap(frame, **roles):
    return LongitudinalData.from_frame(frame, **ROLES | roles)


def trial(seed=0, n=300, rare=0.0, dated="exactly", screening=False, age_scale=False):
    """Yearly visits until a closing day at 5. The baseline falls, and the log hazard ratio is 0.7.

    A second cause has the `rare` rate. Events are `dated` exactly, at the "next" visit or "midway".
    """
    rng, grid = np.random.default_rng(seed), np.linspace(0, 5, 501)
    level, slope = rng.normal(size=(2, n, 1)) * [[[1]], [[0.15]]]

    def curves(t):
        return level + (0.1 + slope) * t

    cumulative = (0.2 * np.exp(0.7 * curves(grid[1:]) - 0.4 * grid[1:])).cumsum(1) / 100
    first = [np.interp(rng.exponential(), own, grid[1:], right=9) for own in cumulative]
    every = np.array([np.full(n, 5), first, rng.exponential(size=n) / max(rare, 1e-9)])
    end, cause = every.min(0), every.argmin(0)
    t = np.tile(np.arange(-1.0 * screening, 5), (n, 1))
    y, (i, j) = curves(t) + 0.4 * rng.normal(size=t.shape), np.nonzero(t < end[:, None])
    if dated != "exactly":
        end = np.where(cause > 0, np.ceil(end) - (dated == "midway") / 2, end)
    entry = age_scale * rng.integers(60, 64, n)
    traits = {"z": level[:, 0], "end": entry + end, "cause": cause, "entry": entry}
    return pd.DataFrame(
        {"subject": i, "time": entry[i] + t[i, j], "value": y[i, j]}
        | {name: own[i] for name, own in traits.items()}
    )
