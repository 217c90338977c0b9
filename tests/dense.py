"""The model written out plainly, visit by visit with dense matrices. It imports none of geofpca."""

import numpy as np
from scipy.stats import multivariate_normal


def log_density(time, value, mean, covariance, noise):
    """For one subject. `mean(t)`, `covariance(s, t)` and `noise(j, k)` each give one number."""
    matrix = np.array(
        [[covariance(s, t) + noise(j, k) for k, t in enumerate(time)] for j, s in enumerate(time)]
    )
    return multivariate_normal([mean(t) for t in time], matrix).logpdf(value)


def of_fit(fit, data):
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
                lambda j, k: fit.noise_variance * (j == k),
            )
        )
    return np.array(densities)
