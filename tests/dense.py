"""The model written out plainly, visit by visit with dense matrices. It imports none of geofpca."""

from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import (
    betabinom,
    binom,
    gamma,
    logistic,
    multivariate_normal,
    nbinom,
    norm,
    poisson,
)


def log_density(time, value, mean, covariance, noise):
    """For one subject. `mean(t)`, `covariance(s, t)` and `noise(j, k)` each give one number."""
    matrix = np.array(
        [[covariance(s, t) + noise(j, k) for k, t in enumerate(time)] for j, s in enumerate(time)]
    )
    return multivariate_normal([mean(t) for t in time], matrix).logpdf(value)


def noise_of(fit, time, share=0.0, reach=1.0):
    """The noise's covariance between two of these visits, with this serial part."""
    sd = fit.noise_sd(time).values
    return lambda j, k: (
        sd[j] * sd[k] * (1 if j == k else share * np.exp(-abs(time[j] - time[k]) / reach))
    )


def of_fit(fit, data, *serial):
    """Each subject's log density, from nothing but the fit's public curves."""
    densities = []
    for place, (_, own) in enumerate(data.to_frame().groupby(data.subject_name)):
        time, value = own[data.time_name].to_numpy(), own[data.value_name].to_numpy()
        person = data.covariates.iloc[place]

        def level(term, person=person):
            name, _, category = term.rstrip("]").partition("[")
            return person[name] == category if category else person[name] - fit.reference[name]

        effects, scaling = fit.effects(time), fit.eigenvalue_effects
        mean = fit.mean(time).values + np.array([*map(level, effects.term.values)]) @ effects.values
        shift = scaling.values @ np.array([*map(level, scaling.eigenvalue_term.values)], float)
        variances = fit.eigenvalues.values * np.exp(shift)
        functions = dict(zip(time, fit.eigenfunctions(time).values.T, strict=True))
        densities.append(
            log_density(
                time,
                value,
                dict(zip(time, mean, strict=True)).get,
                lambda s, t, f=functions, v=variances: (v * f[s] * f[t]).sum(),
                noise_of(fit, time, *serial),
            )
        )
    return np.array(densities)


def heavy_log_density(covariance, scales, value, freedom=4):
    """With t noise of these squared scales on top, by a grid over every visit's weight."""
    logs = np.arange(-12, 3.1, 0.6)
    chances = gamma(freedom / 2, scale=2 / freedom).pdf(np.exp(logs)) * np.exp(logs) * 0.6
    grid = np.array(list(product(range(len(logs)), repeat=len(value))))
    matrices = covariance + np.eye(len(value)) * (scales / np.exp(logs[grid]))[:, None]
    squares = np.linalg.inv(matrices) @ value @ value
    densities = np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * matrices))
    return np.log(densities @ chances[grid].prod(1))


def by_brute_force(fit, frame, reading):
    """Each subject's log density and expected scores, by sums over an even grid of scores."""
    axis = np.linspace(-7, 7, 141)
    z = np.array([*product(axis, repeat=fit.n_components)])
    prior = norm.logpdf(z).sum(1) + fit.n_components * np.log(axis[1] - axis[0])
    scores, found = z * fit.eigenvalues.values**0.5, []
    for _, own in frame.groupby("subject"):
        time, y = own.time.to_numpy(), own.value.to_numpy()
        latent = fit.mean(time).values + scores @ fit.eigenfunctions(time).values
        size = own["size"].to_numpy() if reading else 1
        if fit.family == "gaussian":
            given = norm(latent, fit.noise_sd(time).values)
            sides = [own.side.to_numpy() == side for side in (-1, 0, 1)]
            each = np.select(sides, [given.logcdf(y), given.logpdf(y), given.logsf(y)])
        elif fit.family == "binomial":
            each = binom.logpmf(y, size, 1 / (1 + np.exp(-latent)))
        elif fit.family == "beta_binomial":
            a, b = (1 / (1 + np.exp(sign * latent)) / fit.dispersion for sign in (-1, 1))
            each = betabinom.logpmf(y, size, a, b)
        elif fit.family == "ordinal":
            cuts = np.r_[-np.inf, fit.thresholds, np.inf]
            each = np.log(logistic.cdf(cuts[y] - latent) - logistic.cdf(cuts[y - 1] - latent))
        elif fit.family == "poisson":
            each = poisson.logpmf(y, size * np.exp(latent))
        else:
            each = nbinom.logpmf(
                y, 1 / fit.dispersion, 1 / (1 + fit.dispersion * size * np.exp(latent))
            )
        joint = each.sum(1) + prior
        found.append([logsumexp(joint), *softmax(joint) @ scores])
    return np.array(found)[:, 0], np.array(found)[:, 1:]
