"""Small data sets, and slow, plain computations to hold the fast ones against."""

import numpy as np
import pandas as pd
from scipy.integrate import simpson
from scipy.stats import multivariate_normal

from geofpca import LongitudinalData
from geofpca.core.geometry.basis import Basis
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.objective import Objective
from geofpca.core.visits import Visits


def table(seed=0, n=60, visits=(2, 7), noise=0.3, times=None):
    """Two components, with variances 1 and 0.36, around the mean 2 sin 3t."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(visits[0], visits[1] + 1, n))
    time = times(rng, len(subject)) if times else rng.random(len(subject))
    scores = (rng.normal(size=(n, 2)) * [1, 0.6])[subject]
    value = 2 * np.sin(3 * time) + scores[:, 0] + scores[:, 1] * 2**0.5 * np.cos(np.pi * time)
    value += noise * rng.normal(size=len(time))
    return pd.DataFrame({"subject": subject, "time": time, "value": value})


def sample(*args, **kwargs):
    return LongitudinalData.from_frame(table(*args, **kwargs))


def curves(*args, **kwargs):
    data = sample(*args, **kwargs)
    return Visits(data.times, data.values - 2 * np.sin(3 * data.times), data.offsets)


def objective(M, *args, **kwargs):
    return Objective(Cohort.build(Design(Basis(M)), curves(*args, **kwargs)))


def random_point(seed, M, r):
    rng = np.random.default_rng(seed)
    return Point.from_loadings(rng.normal(size=(M, r)) / M**0.5, rng.uniform(0.1, 1))


def dense_log_density(fit, time, value):
    covariance = fit.covariance(time).values + fit.noise_variance * np.eye(len(time))
    return multivariate_normal(fit.mean(time).values, covariance).logpdf(value)


def by_subject(data):
    return zip(*(np.split(a, data.offsets[1:-1]) for a in (data.times, data.values)), strict=True)


def hide_one_visit(data, seed):
    """The data without one visit of each subject who has several, and those visits."""
    visits = np.diff(data.offsets)
    rows = (data.offsets[:-1] + np.random.default_rng(seed).integers(visits))[visits > 1]
    frame = data.to_frame().iloc[:, :3].set_axis(["subject", "time", "value"], axis=1)
    return LongitudinalData.from_frame(frame.drop(rows)), frame.loc[rows]


def predict_hidden(fit, hidden):
    bands = fit.predict(time=hidden.time, noise=True).sel(subject=hidden.subject.to_numpy())
    return pd.DataFrame({name: np.diag(bands[name]) for name in bands}, index=hidden.index)


def assert_taylor(objective, point):
    """Along a geodesic, the errors of the linear and quadratic models fall as h² and h³."""
    at = objective.expand(point)
    # Several directions, since along any one a term of the expansion may happen to vanish.
    directions = np.random.default_rng(0).normal(size=(4, at.chart.size)) / at.chart.size**0.5
    errors = []
    for steps in (2e-3 * directions, 1e-3 * directions):
        change = np.array([objective.value(at.chart.move(step)) for step in steps]) - at.value
        linear = change - steps @ at.gradient
        quadratic = linear - (steps @ at.hessian * steps).sum(1) / 2
        errors.append(np.linalg.norm([linear, quadratic], axis=1))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), [2, 3], atol=0.1)
    np.testing.assert_allclose(at.hessian, at.hessian.T, atol=1e-9 * np.abs(at.hessian).max())


def assert_curvatures(objective, point, rtol=1e-9):
    (block,), noise = blocks(objective), objective.noise
    terms = noise.likelihood(block, point)
    directions = np.random.default_rng(0).normal(size=terms.gradients().shape)
    own = [
        noise.likelihood(Block(block.design, one), point).hessian() for one in block.visits.split(1)
    ]
    expected = np.einsum("jn,njk,kn->n", directions, own, directions)
    np.testing.assert_allclose(terms.curvatures(directions), expected, rtol=rtol)


def assert_orthonormal(fit, atol=1e-7):
    time = np.linspace(*fit.domain, 2001)
    functions = fit.eigenfunctions(time).values
    gram = simpson(functions[:, None] * functions, x=time)
    np.testing.assert_allclose(gram, np.eye(fit.n_components), atol=atol)


EFFECTS = {"varying_effects": "group", "constant_effects": "age", "eigenvalue_effects": "age"}


def with_covariates(seed=0, n=150):
    """Group b adds t to the mean. A year of age adds 0.05, and 0.04 to the first log eigenvalue."""
    rng = np.random.default_rng(seed)
    group, age = rng.choice(list("abc"), n), rng.normal(50, 10, n)
    subject = np.repeat(np.arange(n), rng.integers(3, 8, n))
    time = rng.random(len(subject))
    first, second = rng.normal(size=(2, n))[:, subject] * [[1.5], [0.6]]
    value = np.sin(3 * time) + (group[subject] == "b") * time + 0.05 * age[subject]
    value += first * np.exp(0.02 * (age[subject] - 50)) + second * 3**0.5 * (2 * time - 1)
    value += 0.3 * rng.normal(size=len(time))
    covariates = {"group": group[subject], "age": age[subject]}
    return LongitudinalData.from_arrays(subject, time, value, covariates=covariates)


def with_doses(seed=0, n=100):
    """A unit of dose adds 0.5, the drug adds t while it is taken, and a year of age 0.05."""
    frame, rng = table(seed, n, (3, 7)), np.random.default_rng([seed, 2])
    age, start = rng.normal(50, 10, n)[frame.subject], rng.random(n)[frame.subject]
    dose, on = rng.integers(0, 4, len(frame)), frame.time > start
    value = frame.value + 0.5 * dose + on * frame.time + 0.05 * (age - 50)
    return frame.assign(value=value, age=age, dose=dose, drug=np.where(on, "on", "off"))


def two_outcomes(seed=0, n=120):
    """Two shared scores. Each outcome has its own times and units, and some subjects lack b."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        (z, w), age = rng.normal(size=2), rng.normal(50, 10)
        for t in rng.random(rng.integers(3, 7)):
            value = np.sin(3 * t) + z + 0.6 * w * np.cos(np.pi * t) + 0.2 * rng.normal()
            rows.append((subject, "a", t, value, age))
        for t in rng.random(rng.integers(0, 7)):
            rows.append((subject, "b", t, 100 + 10 * (w - z * t) + 3 * rng.normal(), age))
    return pd.DataFrame(rows, columns=["subject", "outcome", "time", "value", "age"])


def losses(objective, point):
    return objective.join(point, lambda terms: (terms.value,))[0]


def blocks(objective):
    return objective.cohort.map(lambda block: block)


def of_family(kind, seed=0, n=120):
    """A table with a latent curve of two components, and the keywords to read and to fit it."""
    frame, rng = table(seed, n, (4, 9), noise=0), np.random.default_rng([seed, 1])
    latent, size = frame.value - 1, rng.integers(1, 6, len(frame))
    chance, rate = 1 / (1 + np.exp(-latent)), size * np.exp(latent)
    noisy = latent + 0.4 * rng.normal(size=len(frame))
    limited = noisy.clip(np.where(size > 2, 0, -0.5), 2.5)
    value, reading, family = {
        "binary": (rng.binomial(1, chance), {}, "binomial"),
        "trials": (rng.binomial(size, chance), {"trials": "size"}, "binomial"),
        "poisson": (rng.poisson(rate), {"exposure": "size"}, "poisson"),
        "dispersed": (
            rng.negative_binomial(3, 3 / (3 + rate)),
            {"exposure": "size"},
            "negative_binomial",
        ),
        "censored": (limited, {"censored": "side"}, "gaussian"),
        "rated": (
            np.digitize(latent + rng.logistic(size=len(frame)), [-1, 0, 1.5]) + 1,
            {},
            "ordinal",
        ),
        "reads": (
            rng.binomial(10 * size, rng.beta(12 * chance, 12 * (1 - chance))),
            {"trials": "size"},
            "beta_binomial",
        ),
    }[kind]
    size *= 10 if kind == "reads" else 1
    frame = frame.assign(value=value, size=size, side=np.sign(noisy - limited))
    return frame, reading, {"family": family}
