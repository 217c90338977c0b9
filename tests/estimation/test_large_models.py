"""A large model is fitted in bounded memory, or else refused before any work."""

import tracemalloc

import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, LongitudinalData, plot
from geofpca.core.likelihood import design

SIZE = {"n_basis": 4, "n_components": 2}


def sites(n, count):
    frame = helpers.table(n=n)
    shifts = np.random.default_rng(1).normal(size=count)[site := frame.subject % count]
    frame = frame.assign(value=frame.value + shifts, site=site.map("s{:03}".format))
    return LongitudinalData.from_frame(frame, covariates=["site"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_basis": 100, "shrinkage": 10}, "10,000 of them are for the covariance.*shrinkage=0"),
        ({"n_basis": 200, "shrinkage": 10, "n_components": 2}, "for the covariance"),
        ({"n_basis": 100, "shrinkage": "auto"}, "for the covariance"),
        ({"varying_effects": "site", "mean_n_basis": 40}, "8,000 of them are for the mean"),
        ({"eigenvalue_effects": "site", "n_components": 30}, "for eigenvalue_effects"),
    ],
)
def test_a_model_that_would_fill_the_memory_is_refused(options, message):
    with pytest.raises(DataError, match=f"above the limit of 5,000, and .*{message}"):
        geofpca.fit(sites(400, 200), **options)


@pytest.mark.parametrize(("n", "count"), [(100, 51), (1100, 501)])
def test_too_many_categories_are_refused_with_the_limit(n, count):
    with pytest.raises(DataError, match="one for every two subjects, and 500 in all"):
        geofpca.fit(sites(n, count), constant_effects="site", **SIZE)


def test_a_trials_sites_need_no_gram_matrix_for_each_subject(monkeypatch):
    data = sites(500, 120)
    tracemalloc.start()
    fit = geofpca.fit(data, constant_effects="site", **SIZE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 500 * 130**2
    errors = fit.intervals(time=[0.5]).effects
    monkeypatch.setattr(design, "_WIDE_MEAN", 1000)
    by_grams = geofpca.fit(data, constant_effects="site", **SIZE)
    assert fit.cv_score == pytest.approx(by_grams.cv_score)
    assert_allclose(errors, by_grams.intervals(time=[0.5]).effects, atol=1e-5)


def test_blocks_that_are_cut_down_for_memory_give_the_same_fit(monkeypatch):
    data, options = sites(100, 3), SIZE | {"eigenvalue_effects": "site"}
    whole = geofpca.fit(data, **options)
    monkeypatch.setattr(design, "_MOST_NUMBERS", 4000)
    assert whole._model.design.block_size < 20
    assert geofpca.fit(data, **options).cv_score == pytest.approx(whole.cv_score)


def test_many_categories_are_not_all_named():
    fit = geofpca.fit(sites(300, 51), constant_effects="site", **SIZE)
    effects = fit.effects([0.5]).isel(time=0)
    assert "Mean effects    site\n" in str(fit)
    ax = plot.effect(fit)
    assert len(ax.lines) == 51
    assert [f"site[{text.get_text()}]" for text in ax.get_legend().texts] == [
        effects.idxmax().item(),
        effects.idxmin().item(),
    ]
