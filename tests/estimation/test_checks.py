"""A fit says what is wrong with it, and the default survives what it can."""

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import FitWarning, LongitudinalData

SIZE = {"n_basis": 4, "n_components": 2}
FRAME = helpers.table(n=150).assign(value=lambda f: f.value + 10)
GRID = np.linspace(0.05, 0.95, 10)


def warned(frame, pattern, **options):
    with pytest.warns(FitWarning) as caught:
        fit = geofpca.fit(LongitudinalData.from_frame(frame), **options)
    assert tuple(str(warning.message) for warning in caught) == fit.warnings
    assert pd.Series(fit.warnings).str.contains(pattern).any(), fit.warnings
    return fit


@pytest.fixture(scope="module")
def clean():
    return geofpca.fit(LongitudinalData.from_frame(FRAME)).predict(time=GRID)


def assert_close_to(clean, fit):
    """The curves move by far less than their own uncertainty."""
    moved = fit.predict(time=GRID).estimate - clean.estimate
    assert (moved**2).mean() < 0.2 * (clean.sd**2).mean()


@pytest.mark.parametrize("options", [{}, SIZE], ids=["default", "named"])
def test_a_typo_is_named(clean, options):
    frame = FRAME.assign(value=FRAME.value.mask(FRAME.index == 1, 1000))
    fit = warned(frame, "subject 0 has 1000 at", **options)
    worst = fit.outliers().isel(observation=0)
    assert (worst.subject, worst.time, worst.value) == (0, FRAME.time[1], 1000)
    assert fit.data.values[worst.observation] == 1000
    if not options:
        assert fit.noise == ("heavy",)
        assert_close_to(clean, fit)


def test_left_out_residuals_equal_a_prediction_without_the_visit():
    frame = FRAME.assign(value=FRAME.value + 2.5 * (FRAME.index == 1))
    fit = geofpca.fit(LongitudinalData.from_frame(frame), **SIZE)
    found = fit.outliers().squeeze()
    others = LongitudinalData.from_frame(frame.drop(1))
    band = fit.predict(others, frame.time[1], noise=True, plug_in=True).sel(subject=0).squeeze()
    assert_allclose(
        [found.expected, found.residual],
        [band.estimate, (found.value - band.estimate) / band.sd],
        rtol=1e-5,
    )


@pytest.mark.parametrize("time", [3, -2])
def test_one_far_visit_is_harmless_and_pointed_out(clean, time):
    frame = pd.concat([FRAME, FRAME[:1].assign(time=time)])
    assert_close_to(clean, warned(frame, r"Fewer than 10 subjects.*\d+% of.*data.between"))


def test_curves_that_leave_the_data_behind():
    frame = pd.concat([FRAME, FRAME[:1].assign(time=2, value=12)])
    warned(frame, "spread far exceeds.*knots='visits'", n_basis=5, n_components=2, domain=(0, 5))


def test_logs_would_fit_better():
    warned(FRAME.assign(value=np.exp(FRAME.value - 10)), "logarithms of value", **SIZE)


def test_a_change_from_baseline():
    frame = helpers.table(visits=(5, 5), times=lambda rng, k: np.arange(k) % 5 / 4)
    frame["value"] -= frame.groupby("subject").value.transform("first")
    fit = warned(frame, r"Every value at time 0 is 0 \(60 rows\).*between\(0.25, 1\)", **SIZE)
    assert len(fit.warnings) == 1


def test_yes_or_no_and_counts():
    warned(FRAME.assign(value=1.0 * (FRAME.value > 11)), "all 0 or 1", **SIZE)
    counts = np.random.default_rng(0).poisson(np.exp(FRAME.value / 2 - 5))
    warned(FRAME.assign(value=counts), "look like counts", **SIZE)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise(seed):
    noise = np.random.default_rng(seed).normal(size=len(FRAME))
    warned(FRAME.assign(value=noise), "not clearly there|only noise")


def test_the_bundled_cohorts_get_no_warning(cd4):
    assert geofpca.fit(cd4).warnings == geofpca.fit(geofpca.datasets.pbcseq()).warnings == ()
