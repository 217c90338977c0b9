"""The default's rule, and the specification that it ends with."""

import re

import followed
import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.estimation.search.comparison import MARGIN

pytestmark = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")


def table(seed, n=60):
    """Curves that are rough or of rank two, with a column for each kind of value."""
    rng = np.random.default_rng(seed)
    time = np.sort(rng.beta(1, 1 + seed % 2, (n, 7)))
    curve = rng.normal(size=(n, 1)) + rng.normal(size=(n, 1)) * np.cos(3 * time)
    walk = (rng.normal(size=time.shape) * np.sqrt(3 * np.diff(time, prepend=0))).cumsum(1)
    noise = 0.3 * rng.normal(size=time.shape)
    columns = {
        "subject": np.arange(n)[:, None] + 0 * time.astype(int),
        "time": time,
        "date": np.datetime64("2020-01-01") + (1000 * time).astype("m8[D]"),
        "smooth": curve + noise,
        "rough": walk + noise / 3,
        "uneven": curve + noise * np.exp(4 * time - 2),
        "typo": curve + noise + 90 * (np.arange(time.size).reshape(time.shape) == 9),
        "skewed": np.exp(curve + noise),
        "count": rng.poisson(np.exp(curve / 2 + 1)),
        "limited": np.maximum(curve + noise, -1),
        "low": curve + noise < -1,
        "age": rng.normal(size=(n, 1)) + 0 * time,
        "weight": rng.uniform(1, 3, (n, 1)) + 0 * time,
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


# How to read the table, and how to fit it.
KINDS = {
    "reduced rank": ({"value": "smooth"}, {}),
    "shrunk": ({"value": "rough"}, {}),
    "varying": ({"value": "uneven"}, {}),
    "heavy": ({"value": "typo"}, {}),
    "serial": ({"value": "rough"}, {"noise": "serial"}),
    "transform": ({"value": "skewed"}, {"transform": "auto"}),
    "counts": ({"value": "count"}, {"family": "poisson"}),
    "censored": ({"value": "limited", "below": "low"}, {}),
    "dates": ({"value": "rough", "time": "date"}, {"basis": "natural"}),
    "covariates": (
        {"value": "smooth", "covariates": ["age"], "weights": "weight"},
        {"varying_effects": "age", "eigenvalue_effects": "age"},
    ),
    "penalty": ({"value": "smooth"}, {"penalty": "auto", "mean": "local_linear"}),
    "known mean": ({"value": "rough"}, {"mean": np.sin}),
    "rank": ({"value": "rough"}, {"n_components": 3, "mean": 0}),
    "outcomes": ({"value": ["rough", "typo"]}, {}),
    "outcomes and families": ({"value": ["uneven", "count"]}, {"family": {"count": "poisson"}}),
    "event": ({}, {"hazard_effects": "z"}),
}


@pytest.fixture(scope="module", params=[*enumerate(KINDS)], ids=KINDS)
def fit(request):
    seed, kind = request.param
    reading, options = KINDS[kind]
    if kind == "event":
        return geofpca.fit(followed.wrap(followed.cohort(seed, causes=2)), **options)
    return geofpca.fit(LongitudinalData.from_frame(table(seed), **reading), **options)


def test_its_options_give_the_same_fit_with_no_search(fit):
    again = geofpca.fit(fit.data, **fit.options)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert again.cv_score == pytest.approx(fit.cv_score, abs=1e-5)
    xr.testing.assert_allclose(again.eigenvalues, fit.eigenvalues)
    assert again.selection.sizes["candidate"] == again.choices.sizes["choice"] == 1


def test_a_saved_fit_keeps_its_options_and_its_methods(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    loaded = geofpca.load(tmp_path / "fit.nc")
    assert loaded.methods() == fit.methods()
    assert loaded.options | {"mean": None} == fit.options | {"mean": None}


def test_no_sound_rival_is_listed_as_better_by_more_than_the_margin(fit):
    margin = MARGIN * fit.data.n_observations / len(fit.outcomes)
    for listed in (fit.selection, fit.choices):
        assert listed.cv_score[listed.selected].item() == fit.cv_score
        sound = listed.reason.isin(["higher CV score", "not clearly better"])
        assert (listed.cv_score[sound] >= fit.cv_score - margin).all()


def test_its_methods_are_true_of_it(fit):
    text = fit.methods()
    noises = [*fit.noise.values()] if fit.outcomes[1:] else [fit.noise]
    assert f"{fit.data.n_subjects} subjects" in text
    assert "doi:10.1198/jcgs.2009.08011" in text
    assert ("inverse-Wishart" in text) == (fit.shrinkage > 0)
    assert ("by maximum likelihood" in text) == (not fit.shrinkage and not fit.penalty)
    assert ("Student's t" in text) == any("heavy" in noise for noise in noises)
    assert ("serial correlation" in text) == any("serial" in noise for noise in noises)
    assert ("joint model" in text) == (fit.data.events is not None) != ("at random" in text)
    assert re.search(rf"rank {fit.n_components},|first {fit.n_components} component", text)
    assert "cross-validation" in text
    assert "cross-validation" not in geofpca.fit(fit.data, **fit.options).methods()


@pytest.mark.parametrize(("setting", "size"), [("easy", (5, 3)), ("practical", (10, 5))])
def test_it_finds_the_papers_models(setting, size):
    fit = geofpca.fit(geofpca.simulate(setting, seed=0).data)
    assert (fit.n_basis, fit.n_components, fit.shrinkage, fit.noise) == (*size, 0, "constant")


@pytest.mark.parametrize("size", [8, 25, 1000])
def test_one_typo_of_any_size_changes_neither_the_rank_nor_the_eigenvalues(size):
    frame = geofpca.simulate("easy", seed=1).data.to_frame()
    typo = frame.assign(value=frame.value + size * (frame.index == 9))
    clean, wrong = (geofpca.fit(LongitudinalData.from_frame(each)) for each in (frame, typo))
    assert_allclose(wrong.eigenvalues, clean.eigenvalues, rtol=0.03)


def test_subjects_who_differ_in_variability_get_no_heavy_tails():
    fit = geofpca.fit(geofpca.datasets.pbcseq("bili"))
    assert fit.noise == "constant"
    assert "variable subjects" in " ".join(fit.choices.reason.values)


def test_values_that_are_mostly_at_a_limit_keep_their_curves():
    rng, time = np.random.default_rng(0), np.tile(np.arange(-10.0, 30), (30, 1))
    dips = rng.uniform(2, 14, (30, 1)) * (1 - np.abs(time) / rng.uniform(2, 5, (30, 1))).clip(0)
    fit = geofpca.fit(LongitudinalData.from_lists(time, 40 - dips))
    assert fit.noise == "constant"
    assert_allclose(fit.predict(time=[0]).estimate[:, 0], 40 - dips[:, 10], atol=2)
    assert "limit of measurement" in fit.warnings[0]


def test_a_partial_first_week_beside_a_season_is_named():
    rng, week = np.random.default_rng(0), np.arange(1.0, 32)
    first = rng.integers(1, 11, (60, 1))
    value = rng.normal(150, 25, (60, 1)) * (1 + 0.3 * np.sin(week / 2.5))
    value = value * np.where(week == first, rng.random((60, 1)), 1) + rng.normal(0, 4, value.shape)
    i, j = np.nonzero(week >= first)
    fit = geofpca.fit(LongitudinalData.from_arrays(i, week[j], value[i, j]))
    assert any("differ in timing" in warning for warning in fit.warnings)


def test_it_gives_no_more_components_than_distinct_times():
    walks = np.random.default_rng(0).normal(size=(18, 6)).cumsum(1)
    fit = geofpca.fit(LongitudinalData.from_lists(np.tile(np.arange(6), (18, 1)), walks))
    assert fit.n_components <= 6
    assert_allclose(fit.predict(time=np.arange(6)).estimate, walks, atol=1.5)


@pytest.mark.parametrize(
    "options",
    [{"variance_functions": 5}, {"variance_functions": 3}, {"max_serial_range": -1}],
    ids=str,
)
def test_the_noises_keywords_are_checked(options):
    with pytest.raises(DataError, match=next(iter(options))):
        geofpca.fit(helpers.sample(), n_basis=2, **options)


@pytest.mark.filterwarnings("ignore::geofpca.DataWarning")
@pytest.mark.parametrize("seed", [3, 8])
def test_the_gap_before_one_far_visit_does_not_stiffen_the_curves(seed):
    data, truth = geofpca.simulate(n_subjects=300, seed=seed)
    frame, grid = data.to_frame(), np.linspace(0.05, 0.95, 19)
    curves = truth.scores.values @ truth.eigenfunctions(grid).values
    far = LongitudinalData.from_frame(frame.assign(time=frame.time.mask(frame.index == 0, 3)))
    clean, stretched = (
        np.std(geofpca.fit(each).predict(time=grid).estimate.values - curves)
        for each in (data, far)
    )
    assert stretched < 1.15 * clean
