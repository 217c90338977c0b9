"""The population's mean is over the subjects' covariates too, with their weights."""

from dataclasses import replace

import helpers
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import geofpca
from geofpca import LongitudinalData, plot

TIME = [0.7, 0.1, 0.4]
ROLES = {"covariates": ["arm", "age"], "weights": "weight"}
MODEL = {"n_basis": 1, "n_components": 1, "mean_n_basis": 4, "constant_effects": ["arm", "age"]}


def table(family, n=200):
    """Arm b is higher and more varied, and each of its subjects stands for three."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n), 6)
    time, b, age = rng.random(6 * n), subject % 2, rng.normal(size=n)[subject]
    latent = time - 1 + 1.5 * b + 0.3 * age + (0.5 + 0.4 * b) * rng.normal(size=n)[subject]
    value = rng.poisson(np.exp(latent)) if family == "poisson" else rng.binomial(1, expit(latent))
    columns = {"subject": subject, "time": time, "value": value, "age": age, "weight": 1 + 2 * b}
    return pd.DataFrame(columns).assign(arm=np.where(b, "b", "a"))


def fitted(family):
    data = LongitudinalData.from_frame(table(family), **ROLES)
    return geofpca.fit(data, family=family, eigenvalue_effects="arm", **MODEL)


@pytest.fixture(scope="module")
def counts():
    return fitted("poisson")


@pytest.mark.parametrize(("family", "response"), [("poisson", np.exp), ("binomial", expit)])
def test_it_is_the_weighted_average_of_each_subjects_integral(family, response):
    fit, frame = fitted(family), table(family)
    each = frame.groupby("subject").first()
    b, age = each.arm.to_numpy() == "b", each.age.to_numpy() - fit.reference["age"]
    centres = fit.mean(TIME).values + np.column_stack([b, age]) @ fit.effects(TIME).values
    sd = np.sqrt(fit.eigenvalues.item() * np.exp(fit.eigenvalue_effects.item() * b))
    nodes, chances = np.polynomial.hermite_e.hermegauss(40)
    curves = centres + np.multiply.outer(np.outer(nodes, sd), fit.eigenfunctions(TIME).values[0])
    expected = np.average(np.average(response(curves), 0, chances), 0, each.weight)
    assert_allclose(fit.population_mean(TIME), expected, rtol=1e-6)
    observed = np.average(frame.value, weights=frame.weight)
    assert fit.population_mean().mean() == pytest.approx(observed, rel=0.1)


def test_a_visit_covariate_is_as_at_the_latest_visit():
    frame = helpers.with_doses()
    data = LongitudinalData.from_frame(frame, visit_covariates=["dose"])
    fit = geofpca.fit(data, n_basis=2, n_components=2, constant_effects="dose")
    doses = fit.predict(time=TIME).assumed_dose.mean("subject") - fit.reference["dose"]
    assert_allclose(fit.population_mean(TIME), fit.mean(TIME) + doses * fit.effects(TIME)[0])
    assert fit.population_mean([]).shape == (0,)


def test_each_outcome_has_its_own():
    frame = helpers.two_outcomes().assign(old=lambda f: (f.age > 55).astype(str))
    data = LongitudinalData.from_frame(frame, outcome="outcome", covariates=["old"])
    fit = geofpca.fit(data, n_basis=2, n_components=2, varying_effects="old")
    share = (frame.groupby("subject").old.first() == "True").mean()
    assert_allclose(fit.population_mean(TIME), fit.mean(TIME) + share * fit.effects(TIME)[0])


def test_dask_gives_the_same_mean_and_tests(counts, tmp_path):
    frame = pytest.importorskip("dask.dataframe").from_pandas(table("poisson"), 2)
    data = geofpca.DistributedData.from_dask(frame, **ROLES)
    fit = geofpca.fit(data, family="poisson", eigenvalue_effects="arm", **MODEL)
    xr.testing.assert_allclose(fit.population_mean(), counts.population_mean(), rtol=1e-3)
    assert_allclose(fit.effect_tests().statistic, counts.effect_tests().statistic, rtol=1e-2)
    assert_allclose(without_data(fit, tmp_path).population_mean(), fit.population_mean())


def lines(fit):
    ax = plot.mean(fit, level=None)
    plt.close(ax.figure)
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


def without_data(fit, folder):
    fit.save(path := folder / "fit.nc", include_data=False)
    return geofpca.load(path)


def test_it_is_saved_without_the_data(counts, tmp_path):
    loaded, time = without_data(without_data(counts, tmp_path), tmp_path), [0.7123, 0.013]
    assert_allclose(loaded.population_mean(), counts.population_mean(), rtol=1e-12)
    assert_allclose(loaded.population_mean(time), counts.population_mean(time), rtol=1e-7)
    assert "Population average" in lines(loaded)


def test_each_outcomes_is_saved_in_its_own_clock(tmp_path):
    frame = helpers.two_outcomes().assign(old=lambda f: (f.age > 55).astype(str))
    frame = frame.assign(time=frame.time**4)
    data = LongitudinalData.from_frame(frame, outcome="outcome", covariates=["old"])
    fit = geofpca.fit(data, n_basis=2, n_components=2, varying_effects="old", knots="visits")
    time = np.geomspace(1e-4, 0.9, 30)
    saved = without_data(fit, tmp_path).population_mean(time)
    assert_allclose(saved, fit.population_mean(time), atol=1e-4)


def test_the_saved_one_steps_where_many_change_their_dose(tmp_path):
    frame = helpers.with_doses().assign(time=lambda f: np.round(7 * f.time) / 7)
    frame = frame.drop_duplicates(["subject", "time"])
    data = LongitudinalData.from_frame(frame, visit_covariates=["dose"])
    fit = geofpca.fit(data, n_basis=2, n_components=2, constant_effects="dose")
    time = 3 / 7 + np.array([-1e-6, 0, 1e-6, 0.05])
    assert_allclose(without_data(fit, tmp_path).population_mean(time), fit.population_mean(time))


def test_an_older_file_without_its_data_says_whose_mean_it_gives(counts):
    older = replace(counts, _data=None, _saved_uncertainty=counts._uncertainty)
    with pytest.warns(geofpca.FitWarning, match="cannot average over 'arm', 'age'"):
        curve = older.population_mean(TIME)
    assert_allclose(curve, np.exp(counts.mean(TIME) + np.diag(counts.covariance(TIME)) / 2))
    assert "Average of reference subjects" in lines(older)


def test_the_counts_of_censored_rows_are_saved_too(tmp_path):
    frame = helpers.table(n=30).assign(low=lambda f: 1 * (f.value < 0))
    data = LongitudinalData.from_frame(frame.assign(value=frame.value.clip(0)), below="low")
    fit = geofpca.fit(data, n_basis=1, n_components=1)
    assert f"{frame.low.sum()} rows below a limit" in repr(without_data(fit, tmp_path))


def test_numbers_alone_need_no_data_without_a_link(tmp_path):
    data = LongitudinalData.from_frame(table("poisson"), **ROLES)
    with pytest.warns(geofpca.FitWarning):
        fit = geofpca.fit(data, **MODEL | {"constant_effects": "age"})
    fit.save(path := tmp_path / "fit.nc", include_data=False)
    age = np.average(data.covariates.age, weights=data.weights)
    assert_allclose(geofpca.load(path).population_mean(), fit.mean(covariates={"age": age}))


def test_the_plot_compares_like_with_like(counts):
    drawn, frame = lines(counts), table("poisson")
    assert_allclose(drawn["Population average"], counts.population_mean())
    observed = np.average(frame.value, weights=frame.weight)
    assert drawn["Observed average"].mean() == pytest.approx(observed, rel=0.02)
    fit = geofpca.fit(helpers.with_covariates(), n_basis=2, n_components=2, varying_effects="group")
    assert_allclose(lines(fit)["Population average"], fit.population_mean())
