"""What is particular to the ordinal family."""

from functools import cache

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData

FRAME = helpers.of_family("rated")[0]
SIZE = {"n_basis": 3, "n_components": 2, "domain": (0, 1)}


def fit_of(frame, **options):
    return geofpca.fit(LongitudinalData.from_frame(frame), **SIZE | {"family": "ordinal"} | options)


@cache
def rated():
    return fit_of(FRAME)


def test_one_constant_component_is_clmms_random_intercept():
    """tests/reference/clmm.R gives these, for four grades of albumin in pbcseq."""
    frame = geofpca.datasets.table("pbcseq")
    grade, years = np.digitize(frame.albumin, [2.995, 3.395, 3.795]), frame.day / 365.25
    data = LongitudinalData.from_arrays(frame.id, years, grade)
    fit = geofpca.fit(data, family="ordinal", n_basis=1, n_components=1, mean_n_basis=2)
    start, later = fit.mean([0, 1]).values
    assert fit.log_likelihood == pytest.approx(-2240.977894, abs=2e-3)
    assert_allclose([fit.covariance([0]).item(), later - start], [3.8045068, -0.3986202], rtol=1e-3)
    assert_allclose(fit.thresholds - start, [-3.075799, -1.015792, 1.622560], atol=1e-3)


@pytest.mark.parametrize("size", [SIZE, {}], ids=["given", "default"])
def test_two_grades_are_the_binomial(size):
    data = LongitudinalData.from_frame(helpers.of_family("binary", n=60)[0])
    one, other = (geofpca.fit(data, family=own, **size) for own in ("ordinal", "binomial"))
    assert one.cv_score == pytest.approx(other.cv_score, abs=1e-6)
    assert_allclose(one.predict().upper, other.predict().upper, atol=1e-6)
    assert_allclose(one.probabilities().sel(level=1), other.predict(response=True).estimate)


def test_only_the_order_of_the_grades_matters():
    other = fit_of(FRAME.assign(value=FRAME.value**3 / 2))
    assert other.log_likelihood == pytest.approx(rated().log_likelihood)
    assert other.probabilities().level.values.tolist() == [0.5, 4, 13.5, 32]


def test_probabilities_and_the_expected_grade_equal_a_simulation():
    fit, rng = rated(), np.random.default_rng(0)
    curve = fit.predict(time=0.3).isel(subject=0, time=0)
    latent = rng.normal(curve.estimate, curve.sd, 400_000) + rng.logistic(size=400_000)
    grades = np.digitize(latent, fit.thresholds) + 1
    chances = fit.probabilities(time=[0.3, 0.6])
    assert chances.dims == ("subject", "time", "level")
    assert_allclose(chances[0, 0], np.bincount(grades)[1:] / len(grades), atol=0.003)
    expected = fit.predict(time=[0.3, 0.6], response=True).estimate
    assert_allclose((chances * chances.level).sum("level"), expected)
    assert fit.population_mean().mean() == pytest.approx(FRAME.value.mean(), abs=0.05)


@pytest.mark.filterwarnings("ignore:The eigenvalues of components 1 and 2 are too close")
def test_thresholds_have_intervals_and_a_line_in_the_summary():
    fit = rated()
    assert fit.thresholds.threshold.values.tolist() == ["1|2", "2|3", "3|4"]
    lower, upper = fit.intervals().thresholds.values.T
    assert ((lower <= [0, 1, 2.5]) & (upper >= [0, 1, 2.5])).all()
    assert "for 1 < 2 < 3 < 4" in repr(fit)


def test_a_grade_that_nobody_has_is_named_here_and_in_new_data():
    with pytest.warns(DataWarning, match="Nobody has the grade 3 of 'value'"):
        fit = fit_of(FRAME.assign(value=FRAME.value + (FRAME.value > 2)))
    assert fit.log_likelihood == pytest.approx(rated().log_likelihood)
    with pytest.raises(DataError, match=r"a grade that nobody in the fit had in .* such as 3"):
        fit.scores(rated().data)


@pytest.mark.parametrize(
    ("value", "message"), [(2, "all have one grade"), (FRAME.time, "over 50 different values")]
)
def test_what_is_no_rating_is_refused(value, message):
    with pytest.raises(DataError, match=message):
        fit_of(FRAME.assign(value=value))


@cache
def beside_others():
    frames = {kind: helpers.of_family(kind, n=60)[0] for kind in ("rated", "censored", "reads")}
    frames["short"] = frames["rated"].assign(
        value=helpers.of_family("poisson", n=60)[0].value.clip(0, 2)
    )
    table = pd.concat(
        frame.assign(outcome=name, age=frame.subject % 7) for name, frame in frames.items()
    )
    data = LongitudinalData.from_frame(
        table.assign(weight=1 + table.subject % 2),
        outcome="outcome",
        trials={"reads": "size"},
        censored={"censored": "side"},
        covariates=["age"],
        weights="weight",
    )
    family = {"rated": "ordinal", "short": "ordinal", "reads": "beta_binomial"}
    noise = {"censored": "varying"}
    size = SIZE | {"n_basis": 2, "mean_n_basis": 4}
    return geofpca.fit(data, family=family, noise=noise, constant_effects="age", **size)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_beside_other_outcomes_with_covariates_and_weights(tmp_path):
    fit = beside_others()
    assert fit.converged
    assert_allclose(fit.thresholds.sel(outcome="rated").dropna("threshold"), [0, 1, 2.5], atol=0.4)
    assert fit.dispersion.sel(outcome="reads") == pytest.approx(1 / 12, rel=0.4)
    chances = fit.probabilities(time=[0.5])
    assert chances.dims == ("subject", "outcome", "time", "level")
    assert_allclose(chances.sum("level"), 1)
    assert chances.sel(outcome="short").dropna("level").level.values.tolist() == [0, 1, 2]
    fit.save(tmp_path / "fit.nc")
    assert geofpca.load(tmp_path / "fit.nc").intervals().equals(fit.intervals())


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_the_joint_hessian_of_mixed_families_equals_finite_differences():
    fit = beside_others()
    objective, point = fit._model.objective(fit._problem), fit._model.point
    at = objective.expand(point)
    step = np.zeros(at.chart.size)
    step[at.chart.places.theta] = 1e-3 * np.random.default_rng(0).normal(size=point.theta.size)
    step[np.setdiff1d(np.arange(at.chart.size), at.free)] = 0
    ahead, behind = (objective.derivatives(at.chart.move(s))[1] for s in (step, -step))
    expected = at.chart.jacobian @ (ahead - behind) / 2
    assert_allclose(at.hessian @ step, expected, atol=2e-3 * np.abs(expected).max())
