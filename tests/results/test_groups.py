"""Groups of trajectories."""

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from advice import advice
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal

import geofpca
from geofpca import DataError, LongitudinalData, plot
from geofpca.core.inference.mixture import Evidence, Mixture

SIZE = {"n_basis": 3, "n_components": 2}


def grouped(seed=0, n=200, **options):
    """Every fourth subject has a steeper curve."""
    frame = helpers.table(seed, n, **options)
    return frame.assign(value=frame.value + (frame.subject % 4 == 0) * 10 * frame.time)


@pytest.fixture(scope="module")
def fit():
    return geofpca.fit(LongitudinalData.from_frame(grouped(visits=(1, 6), noise=0.6)), **SIZE)


@pytest.fixture(scope="module")
def groups(fit):
    return geofpca.cluster(fit)


def test_two_groups_are_found(fit, groups):
    assert groups.bic.idxmin() == groups.sizes["cluster"] == 2
    assert list(groups.n_groups) == [1, 2, 3, 4]
    assert_allclose(groups.share, [0.75, 0.25], atol=0.03)
    assert ((groups.group == 2) == (groups.subject % 4 == 0)).mean() > 0.95
    assert_allclose(groups.curve.diff("cluster")[0], 10 * groups.time, atol=0.8)
    assert 0.7 < groups.separation < 1
    assert len(plot.groups(fit, groups).lines) == 2
    xr.testing.assert_identical(geofpca.cluster(fit), groups)


def test_memberships_are_those_of_a_dense_mixture(fit, groups):
    for place, (time, value) in zip(range(12), helpers.by_subject(fit.data), strict=False):
        functions, logs = fit.eigenfunctions(time).values, []
        for _, own in groups.groupby("cluster"):
            covariance = functions.T @ own.score_covariance.values[0] @ functions
            mean = fit.mean(time).values + own.score_mean.values[0] @ functions
            noisy = covariance + fit.noise_variance * np.eye(len(time))
            logs.append(multivariate_normal(mean, noisy).logpdf(value) + np.log(own.share.item()))
        assert_allclose(groups.probability[place], softmax(logs), atol=1e-8)


def test_a_subject_who_says_little_is_uncertain(fit, groups):
    # The groups start together, so an early visit cannot tell them apart.
    start = fit.domain[0]
    level = groups.curve.sel(time=start).mean().item()
    new = LongitudinalData.from_lists([[start], [0.8, 0.9]], [[level], [9, 10]])
    found = geofpca.cluster(fit, data=new)
    assert_allclose(found.probability[0], groups.share, atol=0.1)
    assert found.probability[1, 1] > 0.99
    assert_allclose(found.share, groups.share)


def test_normal_scores_are_one_group():
    groups = geofpca.cluster(geofpca.fit(helpers.sample(n=150), **SIZE))
    assert groups.sizes["cluster"] == 1
    assert (groups.group == 1).all()
    assert np.isnan(groups.separation)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_a_few_outliers_are_no_group():
    frame = helpers.table(n=100)
    frame["value"] += 12 * (frame.subject < 2)
    fit = geofpca.fit(LongitudinalData.from_frame(frame), **SIZE)
    groups = geofpca.cluster(fit)
    assert groups.sizes["cluster"] == 1
    assert groups.too_small.sel(n_groups=2)
    with pytest.warns(geofpca.FitWarning, match="only outliers"):
        assert (geofpca.cluster(fit, 2).group == 2).sum() == 2


def test_weights_set_the_shares():
    frame = grouped(n=120).assign(weight=lambda f: np.where(f.subject % 4 == 0, 6, 1))
    one, other = (
        geofpca.cluster(
            geofpca.fit(
                LongitudinalData.from_frame(
                    frame.assign(weight=k * frame.weight), weights="weight"
                ),
                **SIZE,
            )
        )
        for k in (1, 1000)
    )
    assert_allclose(one.share, [2 / 3, 1 / 3], atol=0.02)
    assert_allclose(one.probability, other.probability, atol=1e-3)
    assert_allclose(one.bic[:2], other.bic[:2], atol=0.01)


def test_a_few_heavy_weights_are_warned_of_and_make_no_groups():
    frame = helpers.table(n=80).assign(weight=lambda f: np.where(f.subject < 3, 1000, 1))
    with pytest.warns(geofpca.FitWarning):
        fit = geofpca.fit(
            LongitudinalData.from_frame(frame, weights="weight"), n_basis=1, n_components=1
        )
    # Beside a fit to three subjects, others look like outliers. The cause is named first.
    assert "80 subjects count for about 3" in fit.warnings[0]
    assert geofpca.cluster(fit).sizes["cluster"] == 1


def test_several_outcomes_families_and_covariates():
    frame = grouped(n=120)
    frame["count"] = np.random.default_rng(0).poisson(np.exp(frame.value / 5))
    frame["age"] = frame.subject % 7
    data = LongitudinalData.from_frame(frame, value=["value", "count"], covariates=["age"])
    fit = geofpca.fit(
        data, family={"count": "poisson"}, eigenvalue_effects="age", n_basis=2, n_components=2
    )
    groups = geofpca.cluster(fit, 2, time=[0.2, 0.8])
    assert groups.curve.sizes == {"cluster": 2, "outcome": 2, "time": 2}
    assert ((groups.group == 2) == (groups.subject % 4 == 0)).mean() > 0.9
    assert len(plot.groups(fit, groups).figure.axes) == 2
    assert plot.groups(fit, outcome="count").lines


def test_saved_groups_assign_subjects_without_the_data(fit, groups, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    groups.to_netcdf(tmp_path / "groups.nc", engine="h5netcdf")
    loaded, saved = geofpca.load(tmp_path / "fit.nc"), xr.load_dataset(tmp_path / "groups.nc")
    xr.testing.assert_allclose(geofpca.cluster(loaded, data=fit.data, groups=saved), groups)


def test_what_cannot_be_grouped_is_named(fit, groups, cd4_fit):
    for cause, call in {
        "n_groups must be": lambda: geofpca.cluster(fit, 0),
        "above the number": lambda: geofpca.cluster(fit, 1000),
        "for this fit": lambda: geofpca.cluster(cd4_fit, groups=groups),
        "gave for this fit": lambda: plot.groups(cd4_fit, groups),
        "its number already": lambda: geofpca.cluster(fit, 2, groups=groups),
        "not a DataFrame": lambda: geofpca.cluster(pd.DataFrame()),
    }.items():
        with pytest.raises(DataError, match=cause):
            call()


@given(st.integers(0, 1000), st.integers(1, 3), st.booleans())
def test_the_gradient_equals_finite_differences(seed, r, shared):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2, r, 9))
    evidence = Evidence(
        np.einsum("jkn,jln->kln", rows, rows), rng.normal(size=(r, 9)), rng.random(9)
    )
    shapes = 3, (3, r), (1 if shared else 3, r, r)
    logits, means, roots = (rng.normal(size=shape) for shape in shapes)
    at, step = (
        Mixture(logits, means, roots / 4 + np.eye(r)),
        [1e-6 * rng.normal(size=s) for s in shapes],
    )
    up, down = (Mixture(*(a + sign * b for a, b in zip(at, step, strict=True))) for sign in (1, -1))
    change = (up.objective(evidence)[0] - down.objective(evidence)[0]) / 2
    expected = sum(map(np.vdot, at.objective(evidence)[1], step))
    assert change == pytest.approx(expected, rel=1e-5, abs=1e-11)


@pytest.mark.filterwarnings("ignore:The logarithms")
def test_skew_is_not_sold_as_groups_and_the_advice_works():
    frame, size = helpers.table(n=200, visits=(4, 8)), {"n_basis": 4, "n_components": 2}
    data = geofpca.LongitudinalData.from_frame(frame.assign(value=np.exp(frame.value / 2)))
    with pytest.warns(geofpca.FitWarning, match="may be only skew.*show 1 group") as caught:
        assert geofpca.cluster(geofpca.fit(data, **size)).sizes["cluster"] > 1
    advised = advice(caught[-1].message)[0].keywords
    assert geofpca.cluster(geofpca.fit(data, **size, **advised)).sizes["cluster"] == 1


def test_real_groups_of_positive_values_are_not_blamed_on_skew():
    frame = helpers.table(n=200, visits=(4, 8))
    frame["value"] += 5 + 7 * (frame.subject % 5 == 0)
    fit = geofpca.fit(geofpca.LongitudinalData.from_frame(frame), n_basis=4, n_components=2)
    assert geofpca.cluster(fit).share.values == pytest.approx([0.8, 0.2], abs=0.01)
