"""Knots that follow the visits, and noise beyond the paper's, through the public interface."""

import warnings

import dense
import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.core.inference.forecast import with_heavy_tails

SIZE = {"n_basis": 4, "n_components": 2}
BOTH = ["varying", "serial"]


def serial_table(seed=0, n=80, growth=0.0):
    """With serial noise of range 0.05, and noise whose sd grows as exp(growth·t)."""
    frame, rng = helpers.table(seed, n, (5, 10), noise=0), np.random.default_rng([1, seed])
    for _, own in frame.groupby("subject"):
        lags = np.abs(np.subtract.outer(own.time.to_numpy(), own.time.to_numpy()))
        noise = rng.multivariate_normal(
            0 * own.time, 0.2 * np.exp(-lags / 0.05) + 0.04 * (lags == 0)
        )
        frame.loc[own.index, "value"] += noise * np.exp(growth * own.time)
    return frame


def correlation(fit):
    share, reach = fit._model.noise.correlation(fit._model.point.theta)
    return share, reach * np.ptp(fit.domain)


@pytest.fixture(scope="module")
def fit():
    frame = serial_table(growth=1).assign(age=lambda f: f.subject % 7)
    data = LongitudinalData.from_frame(frame, covariates="age")
    effects = {"varying_effects": "age", "eigenvalue_effects": "age"}
    return geofpca.fit(data, knots="visits", noise=BOTH, **SIZE, **effects)


def test_the_likelihood_equals_the_dense_reference(fit):
    expected = dense.of_fit(fit, fit.data, *correlation(fit))
    assert_allclose(fit.log_density(), expected, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(expected.sum())
    assert fit.noise_variance == pytest.approx((fit.noise_sd(fit.data.times) ** 2).mean())
    assert (fit.knots, fit.noise) == ("visits", ("varying", "serial"))
    helpers.assert_orthonormal(fit)


def test_the_optimum_equals_nlmes():
    """tests/reference/nlme.R prints these numbers."""
    frame = geofpca.datasets.table("cd4").drop_duplicates(["id", "years"])
    data = LongitudinalData.from_frame(frame, subject="id", time="years", value="cd4")
    fit = geofpca.fit(data, n_basis=2, n_components=2, mean_n_basis=2, noise=BOTH)
    assert fit.log_likelihood == pytest.approx(-5860.984264, abs=1e-4)
    times = np.array([1.0, 5.0])
    assert_allclose(fit.mean(times), 35.784972 - 2.897560 * times, rtol=1e-4)
    assert_allclose(fit.noise_sd(times), 8.798354 * np.exp(-0.030743 * times), rtol=5e-3)
    assert_allclose(correlation(fit), [1 - 0.235178, 4.493365], rtol=1e-2)


@pytest.mark.parametrize("noise", [BOTH, "heavy"], ids=["varying and serial", "heavy"])
def test_approximate_cv_is_close_to_exact(noise):
    data = LongitudinalData.from_frame(serial_table(growth=1))
    fits = (geofpca.fit(data, noise=noise, cv=cv, **SIZE) for cv in ("approximate", "exact"))
    approximate, exact = (fit.cv_score + 2 * fit.log_likelihood for fit in fits)
    assert approximate == pytest.approx(exact, rel=0.05)


def test_a_new_observation_is_predicted_as_by_dense_conditioning():
    fit = geofpca.fit(LongitudinalData.from_frame(serial_table(growth=1)), noise=BOTH, **SIZE)
    seen, value = np.array([0.2, 0.3, 0.3, 0.7]), np.array([1.0, 2.5, 2.0, 0.5])
    new = np.array([0.9, 0.1, 0.27, 0.3, 0.66])
    time, own = np.append(seen, new), LongitudinalData.from_lists([seen], [value])
    noise = dense.noise_of(fit, time, *correlation(fit))
    P = fit.covariance(time).values + [[noise(j, k) for k in range(9)] for j in range(9)]
    gain, mean = np.linalg.solve(P[:4, :4], P[:4, 4:]).T, fit.mean(time).values
    found = fit.predict(own, new, noise=True, plug_in=True).isel(subject=0)
    assert_allclose(found.estimate, mean[4:] + gain @ (value - mean[:4]))
    assert_allclose(found.sd**2, np.diag(P[4:, 4:] - gain @ P[:4, 4:]))
    curve = fit.mean(new) + (fit.scores(own).estimate * fit.eigenfunctions(new)).sum("component")
    assert_allclose(fit.predict(own, new).estimate[0], curve.squeeze())


def test_bands_of_heavy_noise_have_the_quantiles_of_a_t():
    found = with_heavy_tails(np.array(1.959964), np.array([0, 1.0]))
    assert_allclose(found, [1.959964, student(4).ppf(0.975) / 2**0.5], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_the_scale_of_heavy_noise():
    data, truth = geofpca.simulate(n_subjects=2000, noise="t4", seed=0)
    fit = geofpca.fit(data, n_basis=5, n_components=3, noise="heavy")
    assert fit.noise_variance == pytest.approx(truth.noise_variance / 2, rel=0.1)


def test_slopes_on_the_visits_clock(fit):
    time = np.array([0.1, 0.5, 0.9])
    for curve in (fit.mean, fit.eigenfunctions):
        difference = (curve(time + 1e-6).values - curve(time - 1e-6).values) / 2e-6
        assert_allclose(curve(time, derivative=1), difference, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Fewer than")
def test_a_wider_domain_costs_nothing_inside():
    data = helpers.sample(times=lambda rng, k: rng.beta(1, 3, k))
    own, wide = (geofpca.fit(data, knots="visits", domain=d, **SIZE) for d in (None, (-5, 5)))
    assert wide.log_likelihood == pytest.approx(own.log_likelihood, abs=1e-5)
    assert_allclose(wide.covariance([0.1, 0.5]), own.covariance([0.1, 0.5]), rtol=1e-4)


def test_the_default_finds_serial_noise_and_keeps_the_components():
    fit = geofpca.fit(LongitudinalData.from_frame(serial_table(n=150)))
    assert (fit.noise, fit.n_components) == (("serial",), 2)
    assert fit.selection.cv_score.unstack().dims == ("n_basis", "n_components")
    rivals = fit.choices.to_dataframe().set_index("noise")
    assert (
        rivals.cv_score["constant"].min() > rivals.cv_score[rivals.selected].item() == fit.cv_score
    )
    assert "serial noise" in repr(fit)
    assert fit.prune(0.5).noise == ("serial",)


def test_the_default_keeps_the_papers_model_where_it_holds():
    fit = geofpca.fit(geofpca.simulate("easy", seed=0).data)
    assert (fit.knots, fit.noise, fit.n_basis, fit.n_components) == ("even", "constant", 5, 3)
    assert fit.outliers().sizes["observation"] == 0


def test_rows_entered_twice_add_no_components():
    data = LongitudinalData.from_frame(pd.concat([helpers.table(n=100)] * 2), duplicates="keep")
    with pytest.warns(geofpca.DataWarning, match="chosen without the .* rows that copy"):
        assert geofpca.fit(data).n_components == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "wild"}, "noise is 'wild'"),
        ({"noise": ["auto", "heavy"]}, "can combine only"),
        ({"knots": "odd"}, "knots is 'odd'"),
        ({"noise": "heavy", "noise_variance": 1}, "needs noise='constant'"),
        ({"noise": "serial", "method": "em"}, "cannot fit noise"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(DataError, match=cause):
        geofpca.fit(helpers.sample(), **options)


@pytest.mark.slow
def test_detail_that_a_small_basis_misses_is_not_left_as_noise():
    assert geofpca.fit(geofpca.simulate("challenging", seed=0).data).noise == "constant"


@pytest.mark.parametrize("seed", range(5))
def test_stray_visits_of_a_rare_category_do_not_unsmooth_its_effect(seed):
    frame, rng = helpers.table(seed, n=80), np.random.default_rng(seed)
    frame["rare"] = frame.subject < 6
    frame["value"] += frame.rare * rng.standard_t(2, len(frame))
    data = LongitudinalData.from_frame(frame, covariates=["rare"])
    with warnings.catch_warnings(action="ignore", category=geofpca.FitWarning):
        fit = geofpca.fit(data, varying_effects="rare", noise="heavy", n_basis=3, n_components=2)
    assert fit.converged
    assert abs(fit.effects(frame.time[frame.rare])).max() < 3
    assert min(fit._model.smoothing) > 1e-6
