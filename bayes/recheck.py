"""The log-likelihood at the estimates, computed again without the core's likelihood.

Gaussian values have their density from a dense covariance matrix. With heavy tails each visit's
weight is integrated out by importance sampling, and so are the scores for censored values and other
families.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from geofpca import Fit
from geofpca.internal import FREEDOM, Array, Inside

from .rows import Rows

# How far the fit's log-likelihood may lie from the true one, for each visit: by rounding, by
# quadrature, and by the approximation for heavy tails, which on real cohorts is up to 0.012 low.
_ROUNDING, _QUADRATURE, _HEAVY = 1e-6, 0.005, 0.03
# Independent runs, which show the Monte Carlo error.
_RUNS = 4
# In each run: sweeps that learn the weights, draws of them, and nodes for the scores.
_SWEEPS, _DRAWS, _NODES = 30, 100, 512
# A visit's possible log weights. The lowest explains a value that is a million sd out.
_LOG_WEIGHTS = np.arange(-30, 3.1, 0.75)
# The numbers held at once.
_AT_ONCE = 2**21


class Recheck(NamedTuple):
    log_density: Array  # of each subject
    tolerance: float  # of their sum, beside the fit's


class _Visits(NamedTuple):
    """The fitted model, at each visit."""

    y: Array  # the value, after any transform
    size: Array
    side: Array
    mean: Array
    loadings: Array  # (visit, r), of scores with unit variance
    white: Array  # the sd of the independent noise, or the t's scale
    serial: Array  # the sd of the serial noise
    reach: Array  # its range
    heavy: Array
    dispersion: Array
    below: Array  # the thresholds around a rating's grade
    above: Array

    @classmethod
    def of(cls, fit: Fit, rows: Rows) -> "_Visits":
        model, found = Inside(fit).model, np.zeros((7, len(rows.value)))
        for j, own in enumerate(model.each):
            mine, (noise, theta) = rows.outcome == j, own.own_noise
            share, reach = noise.correlation(theta)
            # The fit gives its log-likelihood at the scale that Newton's method found.
            variance = own.noise_variances(fit.data.times[mine]) / own.t_scale
            found[:2, mine] = np.sqrt(np.outer([1 - share, share], variance))
            found[2:5, mine] = np.array([reach, noise.heavy, own.dispersion])[:, None]
            if grades := own.own.grades.values:
                rank = np.searchsorted(grades, rows.value[mine])
                found[5:, mine] = np.r_[-np.inf, own.thresholds, np.inf][[rank, rank + 1]]
        point, loadings = model.point, rows.functions @ model.point.L
        if point.gamma.size:
            loadings *= np.exp(rows.covariates @ point.gamma.T / 2)[rows.subject]
        mean = rows.centre + rows.predictors @ point.beta
        return cls(rows.there(rows.value), rows.size, rows.side, mean, loadings, *found)


def _shared(rows: Rows, visits: _Visits, own: Any) -> Array:
    """The covariance without the independent noise, for the rows `own` (subject, visit)."""
    clock, outcome, sd = (a[own, None] for a in (rows.clock, rows.outcome, visits.serial))
    serial = np.exp(-abs(clock - clock.mT) / visits.reach[own, None]) * (outcome == outcome.mT)
    return visits.loadings[own] @ visits.loadings[own].mT + sd * serial * sd.mT


def _normal(y: Array, shared: Array, white: Array) -> Array:
    covariance = shared + white[..., None] * np.eye(y.shape[1])
    squares = (y * np.linalg.solve(covariance, y[..., None])[..., 0]).sum(1)
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def _gaussian(rows: Rows, visits: _Visits, own: Any, generator: np.random.Generator) -> Array:
    y, shared = (visits.y - visits.mean)[own], _shared(rows, visits, own)
    if not visits.heavy.any():
        return _normal(y, shared, visits.white[own] ** 2)
    white = visits.white[own, None] ** 2 * np.exp(-_LOG_WEIGHTS * visits.heavy[own, None])
    prior = softmax(FREEDOM / 2 * (_LOG_WEIGHTS - np.exp(_LOG_WEIGHTS)))

    def draw(chances: Array) -> Any:
        places = (chances.cumsum(2)[..., :-1] < generator.random((*own.shape, 1))).sum(2)
        return (*np.indices(own.shape), places)

    # Each weight is proposed from its chances given the others, averaged over a short chain.
    chances, proposal = np.broadcast_to(prior, white.shape), np.zeros(white.shape)
    for _ in range(_SWEEPS):
        now = white[draw(chances)]
        inverse = np.linalg.inv(shared + now[..., None] * np.eye(own.shape[1]))
        left_out = 1 / inverse.diagonal(0, 1, 2)
        error = (inverse @ y[..., None]) * left_out[..., None]
        variances = np.maximum(left_out - now, 0)[..., None] + white
        chances = softmax(np.log(prior) - (np.log(variances) + error**2 / variances) / 2, axis=2)
        proposal += chances / _SWEEPS
    logs = [
        _normal(y, shared, white[at]) + np.log(prior[at[-1]] / proposal[at]).sum(1)
        for at in map(draw, [proposal] * _DRAWS)
    ]
    return logsumexp(logs, axis=0) - np.log(_DRAWS)


def _rate(eta: Array, v: _Visits) -> Array:
    return v.size * np.exp(eta.clip(-60, 60))


def _censored(eta: Array, v: _Visits) -> Array:
    z = (eta - v.y) / v.white
    return np.where(v.side, stats.norm.logcdf(v.side * z), stats.norm.logpdf(v.y, eta, v.white))


def _rating(eta: Array, v: _Visits) -> Array:
    # In the nearer tail, where chances do not round to one.
    sign = np.where(v.below > eta, -1, 1)
    return np.log(abs(expit(sign * (v.above - eta)) - expit(sign * (v.below - eta))) + 1e-300)


# The log densities of visits, given their curves.
_DENSITIES: dict[str, Callable[[Array, _Visits], Array]] = {
    "gaussian": _censored,
    # By the rarer side, whose chance does not round to one.
    "binomial": lambda eta, v: stats.binom.logpmf(
        np.where(eta > 0, v.size - v.y, v.y), v.size, expit(-abs(eta))
    ),
    "poisson": lambda eta, v: stats.poisson.logpmf(v.y, _rate(eta, v)),
    "negative_binomial": lambda eta, v: stats.nbinom.logpmf(
        v.y, 1 / v.dispersion, 1 / (1 + v.dispersion * _rate(eta, v))
    ),
    "beta_binomial": lambda eta, v: stats.betabinom.logpmf(
        v.y, v.size, *expit([eta.clip(-60, 60), -eta.clip(-60, 60)]) / v.dispersion
    ),
    "ordinal": _rating,
}


def _given_curve(rows: Rows, visits: _Visits, at: Any, curve: Array) -> Array:
    """The log densities of the rows `at`, for each of their curves (row, node)."""
    found = np.empty_like(curve)
    for family in set(rows.family[at]):
        mine = rows.family[at] == family
        found[mine] = _DENSITIES[family](curve[mine], _Visits(*(a[at[mine], None] for a in visits)))
    return found


def _sampled(
    rows: Rows, visits: _Visits, own: Any, guess: Array, generator: np.random.Generator
) -> Array:
    """`guess` (2, subject, r) has a mean and sd to start from. A poor one only adds noise."""
    r, centre = guess.shape[2], guess[0]
    root = guess[1][..., None] * np.eye(r)
    if not r:
        return (
            _given_curve(rows, visits, at := own.ravel(), visits.mean[at, None])
            .reshape(own.shape)
            .sum(1)
        )
    for _ in range(3):
        nodes = stats.t.ppf(stats.qmc.Sobol(r, seed=generator).random(_NODES), 6)
        nodes = nodes * generator.choice([-1, 1], (len(own), 1, r))
        z = centre[:, None] + nodes @ root.mT
        curves = visits.mean[own, None] + visits.loadings[own] @ z.mT
        logs = _given_curve(rows, visits, own.ravel(), curves.reshape(-1, _NODES))
        logs = logs.reshape(curves.shape).sum(1) + np.linalg.slogdet(root)[1][:, None]
        logs += stats.norm.logpdf(z).sum(2) - stats.t.logpdf(nodes, 6).sum(2)
        # The next round starts from the moments that this one found.
        weights = softmax(logs, axis=1)[..., None]
        centre = (weights * z).sum(1)
        spread = (weights * (z - centre[:, None])).mT @ (z - centre[:, None])
        root = np.linalg.cholesky(spread + 0.02 * root @ root.mT)
    return logsumexp(logs, axis=1) - np.log(_NODES)


def recheck(fit: Fit) -> Recheck:
    rows, model, generator = Rows.of(fit), Inside(fit).model, np.random.default_rng(0)
    visits, counts, r = _Visits.of(fit, rows), np.diff(fit.data.offsets), model.point.rank
    exact = not (model.noise.heavy or model.noise.integrated)
    if model.noise.integrated:
        sd = np.sqrt(model.eigenvalues[:r])
        if model.point.gamma.size:
            sd = sd * np.exp(rows.covariates @ model.point.gamma.T / 2)
        guess = fit.scores()[["estimate", "sd"]].to_dataarray().values[..., :r] / sd

    runs = np.empty((1 if exact else _RUNS, len(counts)))
    for count in np.unique(counts):
        each = count * (_NODES if model.noise.integrated else count + len(_LOG_WEIGHTS))
        alike = np.flatnonzero(counts == count)
        for subjects in np.array_split(alike, min(len(alike), 1 + len(alike) * each // _AT_ONCE)):
            own = rows.starts[subjects, None] + np.arange(count)
            for run in runs:
                run[subjects] = (
                    _sampled(rows, visits, own, guess[:, subjects], generator)
                    if model.noise.integrated
                    else _gaussian(rows, visits, own, generator)
                )
    runs += np.add.reduceat(rows.jacobian(rows.value), rows.starts)
    if exact:
        return Recheck(runs[0], _ROUNDING * len(rows.value))
    error = np.sqrt(runs.var(0, ddof=1).sum() / _RUNS)
    allowed = (_HEAVY if model.noise.heavy else _QUADRATURE) * len(rows.value)
    return Recheck(logsumexp(runs, axis=0) - np.log(_RUNS), allowed + 4 * error)
