from dataclasses import replace

import helpers
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geofpca
from geofpca import FitWarning, LongitudinalData
from geofpca.core.inference.standard_errors import critical_value, root

SIZE = {"n_basis": 4, "n_components": 2, "domain": (0, 1)}
TIMES = [0.1, 0.5, 0.9]


def widths(bounds):
    return bounds.diff("bound").squeeze("bound", drop=True)


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["joint", "local_linear"])
def test_sandwich_agrees_with_the_bootstrap(mean):
    fit = geofpca.fit(helpers.sample(n=400), mean=mean, **SIZE)
    sandwich = fit.intervals(0.8, TIMES)
    bootstrap = fit.intervals(0.8, TIMES, method="bootstrap", n_resamples=500)
    assert sandwich.eigenfunctions.dims == ("component", "time", "bound")
    assert sandwich.bound.values.tolist() == ["lower", "upper"]
    # Only the bootstrap sees how the error of a smoothed mean leaks into the noise variance.
    for name in ["eigenvalues", "eigenfunctions", "mean_function"] + ["noise_variance"] * (
        mean == "joint"
    ):
        assert_allclose(widths(sandwich[name]), widths(bootstrap[name]), rtol=0.2)
        assert (abs(sandwich[name] - bootstrap[name]) < 0.25 * widths(sandwich[name])).all()


@pytest.mark.filterwarnings("ignore:An interval for the effect of .age. on an eigenvalue")
def test_bootstrap_is_seeded():
    fit = geofpca.fit(helpers.with_covariates(), **SIZE, **helpers.EFFECTS)
    one, same, other = (
        fit.intervals(method="bootstrap", n_resamples=20, seed=s) for s in (1, 1, 2)
    )
    xr.testing.assert_identical(one, same)
    assert not one.equals(other)


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "n_resamples": 100}])
def test_simultaneous_bands_are_wider_whatever_the_order_of_times(options):
    fit, time = geofpca.fit(helpers.sample(n=200), **SIZE), np.linspace(0, 1, 21)
    together = fit.intervals(time=time, simultaneous=True, **options)
    apart = fit.intervals(time=time, **options)
    assert (widths(together.eigenfunctions) > widths(apart.eigenfunctions)).all()
    shuffled = np.random.default_rng(0).permutation(time)
    xr.testing.assert_allclose(
        fit.intervals(time=shuffled, simultaneous=True, **options).sortby("time"), together
    )
    xr.testing.assert_allclose(
        fit.predict(time=shuffled, simultaneous=True).sortby("time"),
        fit.predict(time=time, simultaneous=True),
    )


@pytest.mark.parametrize("scale", [0.1, 0.5, 100])
def test_critical_value_against_simulated_curves(scale):
    time = np.linspace(0, 1, 60)
    C = np.exp(-0.5 * ((time[:, None] - time) / scale) ** 2)
    assert_allclose((rows := root(C)).T @ rows, C, atol=1e-10)
    curves = np.random.default_rng(0).normal(size=(40_000, len(rows))) @ rows
    covered = np.abs(curves).max(1) < critical_value(0.95, C.diagonal(), C.diagonal(1))
    assert 0.946 < covered.mean() < 0.96


def test_close_eigenvalues_are_named():
    data = geofpca.simulate(eigenvalues=[4, 1, 1], seed=0).data
    with pytest.warns(FitWarning, match="components 2 and 3 are too close"):
        bounds = geofpca.fit(data, n_basis=5, n_components=3).intervals()
    assert "2 and 3" in bounds.attrs["warnings"]
    assert bounds.attrs["doubtful"] == [2, 3]


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_singular_components_are_named_and_unbounded(method):
    fit = geofpca.fit(helpers.sample(), n_basis=5, n_components=5)
    bounds = fit.intervals(method=method, n_resamples=20)
    assert "5 is zero" in bounds.attrs["warnings"]
    assert bounds.eigenvalues.sel(component=5).values.tolist() == [0, np.inf]
    assert not any(array.isnull().any() for array in bounds.values())


def test_bands_carry_the_parameters_errors_as_finite_differences_do():
    data = helpers.with_covariates()
    fit = geofpca.fit(data, **SIZE, **helpers.EFFECTS)
    model, added = fit._model, 0

    def moved(change):
        B, zeta, tau, beta, gamma, _ = model.point.unpack(model.point.vector + change)
        point = replace(model.point, B=B.T, zeta=zeta, tau=float(tau), beta=beta, gamma=gamma)
        return replace(fit, _model=replace(model, point=point)).predict(time=TIMES, plug_in=True)

    for error in root(fit._uncertainty.plain):
        added += ((moved(1e-5 * error) - moved(-1e-5 * error)).estimate / 2e-5) ** 2
    full, plug_in = (fit.predict(time=TIMES, plug_in=flag) for flag in (False, True))
    assert_allclose(full.sd**2 - plug_in.sd**2, 2 * added, rtol=1e-5)
    assert_allclose(full.estimate, plug_in.estimate)


@pytest.mark.filterwarnings("ignore:The model.s spread")
@pytest.mark.parametrize("mean", ["joint", "local_linear", np.sin])
def test_derivatives_equal_finite_differences(cd4, mean):
    fit = geofpca.fit(cd4, n_basis=6, n_components=2, mean=mean)
    time = np.array([0.1 + 1e-5, 2.2, 5.9 - 1e-5])
    for curve in (fit.mean, fit.eigenfunctions, lambda t, **k: fit.predict(time=t, **k).estimate):
        slopes = (curve(time + 1e-5).values - curve(time - 1e-5).values) / 2e-5
        assert_allclose(curve(time, derivative=1), slopes, atol=1e-6)
        assert_allclose(curve(5.9, derivative=1), slopes[..., -1:], atol=1e-2)


def test_an_unusual_subject_stands_out(cd4_fit):
    time = [1.0, 2, 3, 4]
    new = LongitudinalData.from_lists([time, time], [[33, 30, 27, 25], [10, 55, 10, 55]])
    density = cd4_fit.log_density(new)
    assert density[1] == pytest.approx(helpers.dense_log_density(cd4_fit, time, [10, 55, 10, 55]))
    assert density.p_value[1] < 1e-6 < 0.5 < density.p_value[0]


@pytest.mark.parametrize("name", ["cd4", "pbcseq"])
def test_default_bands_cover_hidden_visits(name):
    data = getattr(geofpca.datasets, name)()
    seen, hidden = helpers.hide_one_visit(data, 0)
    fit = geofpca.fit(seen, domain=(data.times.min(), data.times.max()))
    bands = helpers.predict_hidden(fit, hidden)
    assert hidden.value.between(bands.lower, bands.upper).mean() >= 0.91
    errors = (guess - hidden.value for guess in (bands.estimate, fit.mean(hidden.time).values))
    assert np.less(*(np.mean(error**2) for error in errors))


def test_bands_widen_for_variable_subjects_only_where_the_cohort_has_them(cd4_fit):
    calm, wild = [0.0, 0.1, -0.1, 0.0], [-3.0, 3, -3, 3]
    for fit, unit, widens in (
        (cd4_fit, 10, True),
        (geofpca.fit(helpers.sample(), **SIZE), 1, False),
    ):
        time = np.linspace(*fit.domain, 4)
        values = fit.mean(time).values + unit * np.array([calm, wild])
        sd = fit.predict(LongitudinalData.from_lists([time, time], values), time[1], noise=True).sd
        assert (sd[1] > 1.3 * sd[0]) == widens


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_the_noises_interval_allows_for_the_bias_of_many_parameters():
    ratios = []
    for seed in range(40):
        data, truth = geofpca.simulate("practical", n_subjects=150, seed=seed)
        fit = geofpca.fit(data, n_basis=10, n_components=5, domain=(0, 1), cv="paper", start="em")
        ends = fit.intervals().noise_variance.values
        ratios.append(np.append(fit.noise_variance, ends) / truth.noise_variance)
    estimate, lower, upper = np.transpose(ratios)
    # The mean has a standard error of 0.013, and 35 of 40 is the 1% point of a 95% coverage.
    assert estimate.mean() < 0.96
    assert ((lower < 1) & (upper > 1)).sum() >= 35
