"""Designs in which few subjects are seen over much of the domain."""

import numpy as np
import pandas as pd


def _table(curves):
    rows = [(i, *row) for i, own in enumerate(curves) for row in zip(*own, strict=True)]
    return pd.DataFrame(rows, columns=["subject", "time", "value"])


def ceiling(rng):
    """A dip from a limit of 40, with a few subjects watched long before it."""

    def one():
        start = -rng.integers(20, 51) if rng.random() < 0.1 else min(0, rng.integers(-4, 5))
        time = np.arange(start, rng.integers(13, 47))
        time = time[(rng.random(len(time)) < 0.45) | (time == 0)]
        width = np.where(time < 0, rng.uniform(2, 5), rng.uniform(6, 14))
        dip = rng.normal(16, 4) * np.maximum(1 - np.abs(time) / width, 0)
        return time, np.minimum(40 - dip + 1.5 * (dip > 0) * rng.normal(size=len(time)), 40).round(
            1
        )

    return _table(one() for _ in range(40))


def long_stay(rng):
    """Short stays in hospital, and one of three months."""

    def one(last):
        time = np.linspace(rng.uniform(0, 0.5), last, int(np.clip(0.7 * last, 2, 17)))
        drift = np.cumsum(rng.normal(0, 0.05, len(time)) * np.sqrt(np.gradient(time)))
        return time, np.exp(rng.normal(0, 0.55) + drift + rng.normal(0, 0.08, len(time)))

    return _table(one(last) for last in [96, *(1.5 + rng.lognormal(1.2, 0.9, 69)).clip(max=25)])


def nominal_times(rng):
    """A drug's concentration, at twelve times that lie ever further apart."""
    time = np.array([0.5, 1, 2, 3, 6, 9, 12, 24, 48, 72, 96, 120])

    def one():
        size, fall, rise = rng.lognormal(np.log([11, 0.03, 1.2]), 0.25)
        curve = size * (np.exp(-fall * time) - np.exp(-rise * time))
        return time, curve * rng.lognormal(0, 0.12, len(time))

    return _table(one() for _ in range(30))


def staggered(rng):
    """Yields that rise from each subject's own start."""

    def one():
        time = np.arange(rng.integers(1, 9) + rng.poisson(0.5), 24)
        since = time - time[0] + 1
        curve = rng.normal(110, 20) * since**0.6 * np.exp(-0.1 * since) * (1 - np.exp(-since / 1.5))
        return time, curve + rng.normal(0, 6, len(time))

    return _table(one() for _ in range(40))


def wandering(rng):
    """Rough curves, seen weekly with little noise. The column `true` is without it."""
    time = np.arange(30)
    root = np.linalg.cholesky(0.85 ** np.abs(time - time[:, None]))
    frame = _table((time, 50 + rng.normal(0, 2) + 4 * root @ rng.normal(size=30)) for _ in time)
    return frame.assign(true=frame.value, value=rng.normal(frame.value, 0.7))


THIN = ceiling, long_stay, nominal_times, staggered


def as_two_outcomes(frame, rng):
    other = rng.normal(-0.5 * frame.value, 0.2 * frame.value.std())
    return frame.assign(other=other)


def as_counts(frame, rng):
    return frame.assign(value=rng.poisson(8 * frame.value / frame.value.mean()))


def excess(fit, data, **how):
    """How far the curves and the bands pass the ends of the data, in units of their range."""
    found = fit.predict(time=np.linspace(*fit.domain, 200), **how)
    frame, worst = data.to_frame(), np.full(2, -np.inf)
    for name in data.outcomes:
        several = len(data.outcomes) > 1
        own = found.sel(outcome=name) if several else found
        values = frame.value[frame.outcome == name] if several else frame.value
        ends = [(own.estimate, own.estimate), (own.lower, own.upper)]
        beyond = [max(values.min() - low.min(), high.max() - values.max()) for low, high in ends]
        worst = np.maximum(worst, np.array(beyond, float) / np.ptp(values))
    return worst
