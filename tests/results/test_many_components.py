"""A shrunk fit has many components. Everything takes one, and shows the few that matter."""

import re

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import geofpca
from geofpca import FitWarning, LongitudinalData, plot
from geofpca.cli import main
from geofpca.report.page import page
from geofpca.report.words import count
from geofpca.results.intervals import of_resamples

TIME = [0.1, 0.5, 0.9]
SHRUNK = {"shrinkage": 10, "n_basis": 10, "noise": "constant", "domain": (0, 1)}


def walks(seed=0, n=100, visits=6):
    """Brownian motion, whose components have 81%, 9%, 3% and so on. Arm b is higher by 1."""
    rng = np.random.default_rng(seed)
    time, subject = np.sort(rng.random((n, visits))), np.repeat(np.arange(n), visits)
    steps = np.sqrt(np.diff(time, prepend=0)) * rng.normal(size=time.shape)
    value = (steps.cumsum(1) + 0.1 * rng.normal(size=time.shape)).ravel() + subject % 2
    columns = {"subject": subject, "time": time.ravel(), "value": value}
    return pd.DataFrame(columns).assign(arm=np.where(subject % 2, "b", "a"))


def fitted(frame, **options):
    data = LongitudinalData.from_frame(frame, covariates=["arm"])
    return geofpca.fit(data, **SHRUNK | {"constant_effects": "arm"} | options)


@pytest.fixture(scope="module")
def whole():
    return fitted(walks())


@pytest.fixture(scope="module")
def fit(whole):
    """With some components that are not kept."""
    return whole.prune(whole.explained_variance_ratio[:7].sum().item() - 1e-9)


def test_the_summary_sums_up_the_small_components(fit):
    shares = fit.explained_variance_ratio.values
    *_, third, rest, unkept = (line.split() for line in repr(fit).splitlines())
    assert (third[0], rest[:3], rest[4:]) == (
        "3",
        ["4", "to", "7"],
        [f"{shares[3:].sum():.1%}", f"{shares.sum():.1%}"],
    )
    assert unkept[:2] + unkept[3:] == ["Not", "kept", f"{1 - shares.sum():.1%}", "100.0%"]
    assert float(rest[3]) == pytest.approx(fit.eigenvalues.values[3:].sum(), rel=1e-4)
    assert "as if by 10 more subjects" in repr(fit)
    assert ">4 to 7<" in fit._repr_html_()


@pytest.mark.parametrize("kept", [1, 2, 8])
def test_a_share_is_of_the_whole_covariance_however_many_are_kept(whole, kept, tmp_path):
    few, time = fitted(walks(), n_components=kept), np.linspace(0, 1, 1001)
    total = np.trapezoid(np.diag(whole.covariance(time)), time)
    assert_allclose(few.explained_variance_ratio, whole.eigenvalues[:kept] / total, rtol=1e-4)
    few.save(tmp_path / "fit.nc", include_data=False)
    saved = geofpca.load(tmp_path / "fit.nc")
    assert saved.explained_variance_ratio.equals(few.explained_variance_ratio)


def test_the_report_gives_the_share_of_a_single_kept_component(whole, undrawn):
    first = whole.explained_variance_ratio[0].item()
    html = page(whole.prune(first / 2), [], None)
    assert f"differ mostly in one way. It holds {first:.0%} of the variation" in html
    assert f"not kept hold the other {1 - first:.1%}" in html


def test_pruning_goes_by_the_whole_covariance_and_says_if_it_falls_short(whole):
    totals = whole.explained_variance_ratio.values.cumsum()
    three = whole.prune(totals[2] - 1e-9)
    assert three.prune(totals[1] + 1e-9).n_components == 3
    assert three.prune(totals[1] - 1e-9).n_components == 2
    assert three.prune(1) is three
    with pytest.warns(FitWarning, match=f"explain {totals[2]:.2%} .* larger n_components"):
        assert three.prune(totals[3]) is three


def test_the_summary_names_the_estimator_unless_the_call_did(cd4_fit):
    assert "Covariance" not in repr(cd4_fit)
    plain = geofpca.fit(helpers.sample(), n_components=2, noise="constant", shrinkage=0)
    assert plain.n_components == 2
    assert "as in Peng and Paul" in repr(plain)


def test_plots_show_a_few_unless_asked_for_more(fit):
    def heights(**options):
        return [bar.get_height() / 100 for bar in plot.scree(fit, **options).patches]

    shares = fit.explained_variance_ratio.values
    assert_allclose(heights(), [*shares[:3], shares[3:].sum()])
    assert_allclose(heights(components=7), shares)
    assert plot.scree(fit).get_xticklabels()[-1].get_text() == "4 to 7"
    assert_allclose([bar.get_height() for bar in plot.outcome_shares(fit).patches], [100] * 4)
    assert len(plot.eigenfunctions(fit, level=None).get_legend().texts) == 3
    assert len(plot.eigenfunctions(fit, range(1, 8), level=None).get_legend().texts) == 7


def test_the_report_shows_a_few(fit, undrawn):
    html = page(fit, [], fit.intervals())
    assert set(re.findall(r"Component (\d+) holds", html)) == {"1", "2", "3"}
    small = (fit.explained_variance_ratio < 0.05).sum().item()
    assert f"in {count(7 - small, 'main way')} and {count(small, 'small one')}" in html
    assert "4 to 7" in html


def test_the_selection_tells_a_shrunk_fit_from_the_ranks_that_it_beat():
    frame = walks(n=30, visits=12)
    fit = fitted(frame, n_basis=None, shrinkage="auto")
    table = fit.selection.to_dataframe()
    assert fit.shrinkage > 0
    assert table.shrinkage[table.selected].item() == fit.shrinkage
    assert (table.shrinkage == 0).any()
    ax = plot.selection(fit)
    labels = [label.get_text() for label in ax.get_xticklabels()]
    (star,) = (text for text in ax.texts if text.get_text() == "★")
    assert labels[star.get_position()[0]] == labels[-1] == f"{fit.n_basis}\nshrunk"
    assert len(ax.texts) == len(table) > 1


def test_small_components_are_doubtful_but_get_no_warning(fit, cd4):
    bounds = fit.intervals()
    assert {6, 7} <= set(bounds.doubtful) <= set(range(2, 8))
    assert geofpca.fit(cd4, n_basis=4, n_components=4).intervals().doubtful == [3, 4]


def test_a_large_component_that_was_not_kept_still_casts_doubt():
    data = geofpca.simulate(eigenvalues=[4, 1, 1], seed=0).data
    with pytest.warns(FitWarning, match=r"components 2 and 3 \(not kept\) are too close"):
        assert geofpca.fit(data, n_components=2, **SHRUNK).intervals().doubtful == [2]


def test_resamples_that_lose_only_a_small_component_get_no_warning(cd4_fit):
    model = cd4_fit._model
    draws = np.tile(model.point.vector, (20, 1))
    model.point.unpack(draws).B[:5, 2:] = np.nan
    assert of_resamples(model, draws) == ([], [3])
    model.point.unpack(draws).B[0, 1:] = draws[-1] = np.nan
    assert of_resamples(model, draws)[0][0].startswith("2 of 20 resamples")


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_imagined_subjects_do_not_narrow_the_intervals(method):
    """Even from 30 whole curves, a log variance has a standard error of √(2 / 30)."""
    fit = fitted(walks(n=30, visits=12), shrinkage=100, n_basis=6)
    ends = fit.intervals(0.68, TIME, method=method, n_resamples=40).eigenvalues[0]
    assert np.log(ends[1] / ends[0]) / 2 == pytest.approx((2 / 30) ** 0.5, rel=0.4)


@pytest.mark.parametrize(
    "options",
    [{}, {"plug_in": True}, {"simultaneous": True}, {"response": True}, {"derivative": 1}],
)
def test_a_curve_is_its_mean_and_its_kept_components(fit, options):
    order = options.get("derivative", 0)
    curves = fit.predict(time=TIME, covariates={"arm": "a"}, **options)
    own = xr.dot(fit.scores().estimate, fit.eigenfunctions(TIME, derivative=order))
    assert_allclose(curves.estimate, own + fit.mean(TIME, derivative=order), atol=1e-10)
    assert ((curves.lower < curves.estimate) & (curves.estimate < curves.upper)).all()


def test_what_is_not_kept_counts_as_error_and_towards_a_new_value(fit, whole):
    few, all_ = (own.predict(time=TIME, plug_in=True) for own in (fit, whole))
    assert_allclose(few.sd**2, all_.sd**2 + (few.estimate - all_.estimate) ** 2)
    xr.testing.assert_allclose(*(own.predict(time=TIME, noise=True) for own in (fit, whole)))


def test_densities_use_every_component_and_residuals_the_kept_ones(fit, whole):
    time, value = next(helpers.by_subject(fit.data))
    covariance = whole.covariance(time) + fit.noise_variance * np.eye(len(time))
    density = multivariate_normal(fit.mean(time), covariance).logpdf(value)
    assert fit.log_density()[0] == pytest.approx(density)
    assert_allclose(fit.residuals()[:6], value - fit.predict(time=time).estimate[0])
    functions = whole.eigenfunctions(TIME).values[:7]
    assert_allclose(fit.covariance(TIME), functions.T * whole.eigenvalues.values[:7] @ functions)


def test_effects_and_outliers_are_found(fit):
    assert fit.effect_tests().p_value.item() < 1e-6
    assert_allclose(fit.population_mean(TIME), fit.mean(TIME) + fit.effects(TIME)[0] / 2)
    assert not fit.outliers().sizes["observation"]
    frame = walks()
    frame.loc[50, "value"] += 2.5
    assert fitted(frame).outliers().observation[0] == 50


def test_groups_are_found_among_the_leading_components(whole):
    assert geofpca.cluster(whole).sizes["cluster"] == 1
    frame = walks(n=150)
    bump = 2 * np.sin(2 * np.pi * frame.time)
    fit = fitted(frame.assign(value=frame.value + bump * (frame.subject % 3 == 0)))
    groups = geofpca.cluster(fit, time=TIME)
    assert ((groups.group == 2) == (groups.subject % 3 == 0)).mean() > 0.97
    assert_allclose(groups.curve.diff("cluster")[0], 2 * np.sin(2 * np.pi * groups.time), atol=0.3)
    assert_allclose(groups.score_covariance[:, -1, -1], fit.eigenvalues[-1].item())
    assert_allclose(geofpca.cluster(fit, groups=groups).probability, groups.probability)


def test_a_saved_fit_is_the_same_here_and_on_the_command_line(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    loaded = geofpca.load(path)
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.selection, fit.selection)
    xr.testing.assert_allclose(loaded.intervals(), fit.intervals())
    assert_allclose(loaded.prune(0.5).eigenvalues, fit.eigenvalues[:1])
    walks().to_csv(file := tmp_path / "new.csv", index=False)
    words = ["predict", path, file, "--out", tmp_path / "out", "--at", *TIME]
    assert main([*map(str, words)]) == 0
    table = pd.read_csv(tmp_path / "out" / "trajectories.csv")
    assert_allclose(table.upper, fit.predict(time=TIME).upper.values.ravel(), rtol=1e-5)


def test_scikit_learn_gets_as_many_scores_as_it_asks_for():
    pytest.importorskip("sklearn")
    from geofpca.sklearn import FunctionalPCA, by_subject

    data = LongitudinalData.from_frame(walks())
    step = FunctionalPCA(2, n_basis=10, options={"shrinkage": 10, "noise": "constant"})
    everything = geofpca.fit(data, n_basis=10, shrinkage=10, noise="constant")
    assert_allclose(step.fit_transform(by_subject(data)), everything.scores().estimate[:, :2])
