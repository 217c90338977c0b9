"""Plots of transformed values and of ratings."""

from functools import cache

import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import geofpca
from geofpca import LongitudinalData, plot
from geofpca.report.course import Course
from geofpca.report.findings import findings

MODEL = {"n_basis": 3, "n_components": 1, "constant_effects": "arm"}
LABELS = ["none", "mild", "$\\bad$", "awful"]


@cache
def of_logs(transform):
    """Without a transform, the logs are taken by hand."""
    frame = helpers.of_family("censored", n=40)[0].assign(arm=lambda f: f.subject % 2 == 0)
    frame["value"] = np.exp(frame.value) if transform else frame.value
    data = LongitudinalData.from_frame(frame, censored="side", covariates=["arm"])
    return geofpca.fit(data, transform=transform, **MODEL)


def heights(ax):
    return [np.asarray(line.get_ydata()) for line in ax.lines if "average" not in line.get_label()]


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize("name", ["mean", "effect", "modes", "trajectories", "groups"])
def test_both_scales_show_what_logs_taken_by_hand_do(name):
    def drawn(fit, **options):
        groups = [geofpca.cluster(fit, 1)] if name == "groups" else []
        ax = getattr(plot, name)(fit, *groups, **options)
        # The visits of groups are scattered, and bands are filled.
        areas = [
            own.get_offsets() if groups else own.get_paths()[0].vertices for own in ax.collections
        ]
        return ax.get_ylabel(), np.concatenate([*heights(ax), *(own[:, 1] for own in areas)])

    by_hand, fit = drawn(of_logs(None))[1], of_logs("log")
    (label, values), (log_label, logs) = drawn(fit), drawn(fit, response=False)
    assert (label, log_label) == ("value", "log(value)")
    assert_allclose(logs, by_hand, atol=1e-6)
    assert_allclose(np.log(values), by_hand, atol=1e-6)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_the_median_is_told_from_the_average():
    fit = of_logs("log")
    lines = {line.get_label(): line.get_ydata() for line in plot.mean(fit).lines}
    assert_allclose(lines["Reference subject's median"], np.exp(fit.mean().values))
    assert_allclose(lines["Population average"], fit.population_mean().values)


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_a_negative_power_has_no_average_and_does_not_flatten_the_data():
    fit = of_logs(-1)
    assert "Population average" not in plot.mean(fit).get_legend_handles_labels()[1]
    ax = plot.trajectories(fit)
    assert 1 < ax.get_ylim()[1] / fit.data.values.max() < 1.3 < ax.dataLim.y1 / ax.get_ylim()[1]


@pytest.fixture(scope="module")
def rated():
    frame = helpers.of_family("rated", n=100)[0]
    frame = frame.assign(
        time=(4 * frame.time).round() / 4, arm=frame.subject % 2, weight=1 + frame.subject % 3
    ).drop_duplicates(["subject", "time"])
    frame["rank"] = (frame.value - 2 + frame.arm + 2 * (frame.subject % 5 < 2)).clip(0, 3)
    frame["value"] = np.array(LABELS)[frame["rank"]]
    data = LongitudinalData.from_frame(frame, grades=LABELS, covariates=["arm"], weights="weight")
    return frame, geofpca.fit(data, family="ordinal", **MODEL)


def test_grades_are_shares_of_the_whole_population(rated):
    frame, fit = rated
    ax, subjects = plot.grades(fit), frame.groupby("subject").first()
    ax.figure.canvas.draw()
    # At the first time, by Gauss's rule and from the public estimates.
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    means = fit.mean().values[0] + fit.effects().values[0, 0] * (
        subjects.arm - fit.reference["arm"]
    )
    curves = np.add.outer(means.to_numpy(), np.sqrt(fit.covariance().values[0, 0]) * nodes)
    for k, threshold in enumerate(fit.thresholds.values):
        below = np.average(expit(threshold - curves) @ masses / masses.sum(), 0, subjects.weight)
        x, y = ax.collections[k].get_paths()[0].vertices.T
        assert_allclose(y[x == 0].max(), 100 * below, rtol=1e-6)
        seen = [
            (time, 100 * np.average(own["rank"] <= k, weights=own.weight))
            for time, own in frame.groupby("time")
        ]
        assert_allclose(ax.lines[k].get_xydata(), seen)
    greys = [own.get_facecolor()[0, :3] @ [0.3, 0.59, 0.11] for own in ax.collections]
    assert np.diff(greys).max() < -0.1


def test_grades_without_the_data_say_whose_they_are(rated, cd4_fit, tmp_path):
    rated[1].save(path := tmp_path / "fit.nc", include_data=False)
    ax = plot.grades(geofpca.load(path))
    assert (ax.get_title("right"), len(ax.lines)) == ("Reference subjects", 0)
    with pytest.raises(geofpca.DataError, match="needs family='ordinal'"):
        plot.grades(cd4_fit)


@pytest.mark.parametrize("draw", [plot.mean, plot.effect, plot.modes, plot.trajectories])
def test_a_ratings_axis_has_its_labels(rated, draw):
    ax = draw(rated[1])
    ax.figure.canvas.draw()
    assert [own.get_text().replace(r"\$", "$") for own in ax.get_yticklabels()] == LABELS
    assert list(ax.get_yticks()) == [0, 1, 2, 3]
    assert all(((own >= 0) & (own <= 3)).all() for own in heights(ax))
    assert draw(rated[1], response=False).get_ylabel() == "log odds of value above none"


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_an_average_is_drawn_only_where_the_data_support_it():
    """Those whose values soar leave early, so the late average is of values that nobody showed."""
    rng, time = np.random.default_rng(0), np.tile(np.arange(11.0), 150)
    subject = np.repeat(np.arange(150), 11)
    level, slope = rng.normal(0, [[0.5], [0.4]], (2, 150))[:, subject]
    logs = level + slope * time + 0.1 * rng.normal(size=len(time))
    seen = logs < 3
    data = LongitudinalData.from_arrays(subject[seen], time[seen], np.exp(logs[seen]))
    fit = geofpca.fit(data, transform="log", n_basis=2, n_components=2)
    ax, average = plot.mean(fit), fit.population_mean().values
    (line,) = (line for line in ax.lines if line.get_label() == "Population average")
    drawn = np.isfinite(heights := np.asarray(line.get_ydata()))
    assert average[-1] > 10 * data.values.max()
    assert drawn[:30].all()
    assert not drawn[60:].any()
    assert_allclose(heights[drawn], average[drawn])
    assert "only where data support it" in ax.get_title("right")
    assert "is not given, since it would rest" in " ".join(findings(fit, [Course.of(fit)]))
