import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, FitWarning
from geofpca.core.smoothers.covariance import smooth_covariance
from geofpca.core.visits import Visits

EASY, TRUTH = geofpca.simulate("easy", seed=0)
SIZE = {"n_basis": 5, "n_components": 3, "domain": (0, 1)}


@pytest.mark.parametrize("mean", ["local_linear", "joint"])
@pytest.mark.parametrize(
    "way",
    [
        {"method": "alternating"},
        {"method": "em"},
        {"start": "em"},
        {"start": "local_linear"},
        {"method": "alternating", "start": "local_linear"},
    ],
    ids=str,
)
def test_every_way_reaches_the_same_optimum(way, mean):
    newton, other = (geofpca.fit(EASY, mean=mean, **SIZE, **w) for w in ({}, way))
    assert other.converged
    assert other.log_likelihood == pytest.approx(
        newton.log_likelihood, abs=1e-3 if mean == "joint" else 1e-6
    )
    assert other.cv_score == pytest.approx(newton.cv_score, abs=0.01)
    assert_allclose(other.eigenfunctions(), newton.eigenfunctions(), atol=1e-3)


@pytest.mark.parametrize("method", ["alternating", "em"])
def test_other_methods_find_zero_eigenvalues_too(method):
    with pytest.warns(FitWarning, match="eigenvalues are zero"):
        newton, other = (
            geofpca.fit(helpers.sample(), n_basis=5, n_components=5, mean="local_linear", method=m)
            for m in ("newton", method)
        )
    assert other.converged
    assert other.log_likelihood == pytest.approx(newton.log_likelihood, abs=1e-5)


def test_natural_basis_gives_eigenfunctions_that_are_straight_at_the_ends():
    fit = geofpca.fit(EASY, basis="natural", **SIZE)
    helpers.assert_orthonormal(fit)
    slopes = fit.eigenfunctions([0, 1e-6, 1 - 1e-6, 1], derivative=1).values
    assert_allclose(np.diff(slopes)[:, [0, 2]] / 1e-6, 0, atol=0.01)


def test_binned_surface_matches_a_plain_local_plane():
    curves = Visits(EASY.times, EASY.values, EASY.offsets)
    surface, pairs = smooth_covariance(curves), []
    for time, value in helpers.by_subject(EASY):
        j, k = np.nonzero(~np.eye(len(time), dtype=bool))
        pairs.append([time[j], time[k], value[j] * value[k]])
    s, t, product = np.hstack(pairs)
    for a, b in [(10, 10), (25, 40), (5, 45)]:
        design = np.column_stack([np.ones_like(s), s - a / 50, t - b / 50])
        root = np.exp(-0.25 * (design[:, 1:] ** 2).sum(1) / surface.bandwidth**2)
        plain = np.linalg.lstsq(design * root[:, None], product * root)[0][0]
        assert surface.covariance[a, b] == pytest.approx(plain, abs=0.02)


def test_smoother_is_consistent():
    data, truth = geofpca.simulate("easy", n_subjects=20_000, noise_variance=0.5, seed=0)
    fit = geofpca.fit(data, method="local_linear", domain=(0, 1))
    assert fit.n_components == 3
    assert_allclose(fit.eigenvalues, truth.eigenvalues, rtol=0.1)
    assert fit.noise_variance == pytest.approx(0.5, rel=0.1)
    helpers.assert_orthonormal(fit, atol=1e-5)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_negative_noise_is_reported_and_replaced_by_the_likeliest():
    data = [geofpca.simulate("easy", noise_variance=0.005, seed=seed).data for seed in range(8)]
    fits = [geofpca.fit(one, method="local_linear", **SIZE) for one in data]
    fit = next(fit for fit in fits if fit.warnings)
    assert "noise variance is negative (-" in repr(fit)
    assert f"replaced by {fit.noise_variance:.4g}" in fit.warnings[0]
    for factor in (0.9, 1.1):
        noise = factor * fit.noise_variance
        other = geofpca.fit(fit.data, method="local_linear", noise_variance=noise, **SIZE)
        assert other.log_likelihood < fit.log_likelihood
    dense = sum(helpers.dense_log_density(fit, *own) for own in helpers.by_subject(fit.data))
    assert fit.log_likelihood == pytest.approx(dense)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize("way", [{"method": "local_linear"}, {"method": "em", "max_iterations": 2}])
def test_no_cv_or_intervals_away_from_an_optimum(way):
    fit = geofpca.fit(EASY, **SIZE, **way)
    for ask in (lambda: fit.cv_score, lambda: fit.cross_validation, fit.intervals):
        with pytest.raises(DataError, match="only at an optimum"):
            ask()
    assert fit.predict().attrs["uncertainty"] == "plug-in"
    assert "none, away from an optimum" in repr(fit)
    with pytest.raises(DataError, match="CV"):
        geofpca.fit(EASY, n_basis=[5, 6], n_components=3, **way)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em", "penalty": 0.1},
        {"method": "em", "start": "local_linear"},
        {"method": "local_linear", "mean": "joint"},
        {"method": "local_linear", "cv": "exact"},
    ],
)
def test_what_a_method_cannot_do_is_refused(options):
    with pytest.raises(DataError, match=f"method='{options['method']}' cannot"):
        geofpca.fit(EASY, **options)
