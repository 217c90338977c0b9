"""A fit says what is wrong with it, and the default survives what it can."""

import re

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
    assert "baseline" in fit.warnings[0]
    assert not [message for message in fit.warnings if "limit" in message]


def test_no_check_hides_another():
    frame = helpers.table(n=150, visits=(5, 5), times=lambda rng, k: np.arange(k) % 5 / 4)
    frame["value"] -= frame.groupby("subject").value.transform("first")
    frame = frame.assign(
        value=frame.value.mask(frame.index == 8, 500), w=1 + 99.0 * (frame.subject > 146)
    )
    data = LongitudinalData.from_frame(frame, weights="w")
    with pytest.warns(FitWarning):
        baseline, weights, *rest = geofpca.fit(data, n_basis=2, n_components=1).warnings
    assert "baseline" in baseline
    assert "uneven" in weights
    assert baseline.endswith("may explain the warnings that follow.")
    assert any("subject 1 has 500" in message for message in rest)


def test_counts_do_not_hide_a_typo():
    counts = np.random.default_rng(0).poisson(np.exp(FRAME.value / 2 - 5))
    counts[1] = 400
    assert "look like counts" in warned(FRAME.assign(value=counts), "has 400", **SIZE).warnings[0]


@pytest.mark.parametrize(
    ("ends", "words"), [((None, 12), "12, the highest"), ((11, None), "11, the lowest")]
)
def test_a_pile_is_named_as_a_limit(ends, words):
    frame = FRAME.assign(value=FRAME.value.clip(*ends).round(1))
    fit = warned(frame, f"exactly {words} value.*limit", **SIZE)
    assert not [message for message in fit.warnings if "logarithms" in message]


def test_a_time_at_which_all_are_at_the_limit_is_no_baseline():
    frame = helpers.table(n=80, visits=(5, 5), times=lambda rng, k: np.arange(k) % 5 / 4)
    frame["value"] = (frame.value - 9 * (frame.time == 1)).clip(0)
    assert "baseline" not in " ".join(warned(frame, "exactly 0, the lowest", **SIZE).warnings)


def test_rounded_values_have_no_pile():
    frame = FRAME.assign(value=FRAME.value.round())
    assert not geofpca.fit(LongitudinalData.from_frame(frame), **SIZE).warnings


@pytest.mark.parametrize(("low", "high"), [(1, 5), (0, 4), (-2, 2), (0, 10)])
def test_ratings_are_not_told_to_be_counts(low, high):
    grades = (low + (FRAME.value - 8.5) / 5 * (high - low)).round().clip(low, high)
    (message,) = warned(FRAME.assign(value=grades), "ratings.*ordinal", **SIZE).warnings
    assert "poisson" not in message.lower()


@pytest.mark.parametrize("way", ["file", "frame"])
def test_letter_grades_are_not_told_to_be_missing(way, tmp_path):
    frame = FRAME.assign(value=pd.cut(FRAME.value, 5, labels=list("EDCBA")).astype(str))
    frame.to_csv(path := tmp_path / "grades.csv", index=False)
    with pytest.raises(geofpca.DataError, match=r"'A', 'B'.*grades.*ordinal") as caught:
        geofpca.read(path) if way == "file" else LongitudinalData.from_frame(frame)
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize("kind", ["trials", "poisson", "dispersed", "binary"])
def test_a_true_family_is_not_called_overdispersed(kind):
    frame, reading, options = helpers.of_family(kind, n=80)
    assert not geofpca.fit(
        LongitudinalData.from_frame(frame, **reading), **SIZE, **options
    ).warnings


def test_a_rival_that_did_not_converge_is_in_the_summary(tmp_path):
    frame = helpers.table(n=150, noise=0)
    frame["value"] += np.exp(4 * frame.time - 4) * np.random.default_rng(0).normal(size=len(frame))
    data, options = LongitudinalData.from_frame(frame), {"n_basis": 1, "noise": "auto"}
    whole, hurried = geofpca.fit(data, **options), geofpca.fit(data, **options, max_iterations=2)
    assert "serial" in whole.noise
    assert "might have won" not in str(whole)
    assert hurried.converged
    hurried.save(tmp_path / "fit.nc")
    for fit in (hurried, geofpca.load(tmp_path / "fit.nc")):
        assert re.search(
            "serial noise with even knots.* did not converge, and might have won", str(fit)
        )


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
