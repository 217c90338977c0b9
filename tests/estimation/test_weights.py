"""Sampling weights, against repeating the subjects."""

from dataclasses import replace

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.core.inference import crossval

SIZE = {"n_basis": 4, "n_components": 2}
LINE = {"mean_n_basis": 4, "mean_penalty": 0}


def weighted(frame, seed=0):
    weights = np.random.default_rng(seed).integers(1, 4, frame.subject.max() + 1)
    return frame.assign(weight=weights[frame.subject])


def repeated(frame):
    copies = frame.loc[frame.index.repeat(frame.weight)]
    return copies.assign(subject=10 * copies.subject + copies.groupby(level=0).cumcount())


def case(kind):
    """A table, and the keywords to read and to fit it."""
    if kind in ("binary", "dispersed", "censored"):
        frame, reading, options = helpers.of_family(kind, n=60)
        return frame, reading, options | LINE
    if kind == "effects":
        effects = {"constant_effects": "age", "eigenvalue_effects": "age"}
        return helpers.with_covariates(n=60).to_frame(), {"covariates": ["age"]}, effects | LINE
    if kind == "outcomes":
        return (
            helpers.two_outcomes(n=60),
            {"outcome": "outcome"},
            {"scale": {"a": 1, "b": 9}} | LINE,
        )
    options = {
        "known": {"mean": lambda t: 2 * np.sin(3 * t)},
        "em": {"method": "em"} | LINE,
        "serial": {"noise": "serial"} | LINE,
        "heavy": {"noise": "heavy"} | LINE,
    }
    frame = helpers.table()
    if kind == "serial":
        frame["value"] += 0.4 * np.sin(25 * frame.time + 5 * frame.subject)
    return frame, {}, options[kind]


KINDS = "known", "em", "serial", "heavy", "effects", "outcomes", "binary", "dispersed", "censored"


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_whole_weights_repeat_the_subjects(kind):
    frame, reading, options = case(kind)
    frame = weighted(frame)
    ours = geofpca.fit(
        LongitudinalData.from_frame(frame, weights="weight", **reading), **SIZE, **options
    )
    theirs = geofpca.fit(LongitudinalData.from_frame(repeated(frame), **reading), **SIZE, **options)
    # The approximate likelihoods are minimised less closely.
    tolerance = 5e-3 if kind in ("heavy", "binary", "dispersed", "censored") else 2e-4
    assert_allclose(ours.eigenvalues, theirs.eigenvalues, rtol=tolerance)
    assert_allclose(ours.mean(), theirs.mean(), rtol=tolerance, atol=tolerance)
    assert_allclose(ours.eigenfunctions(), theirs.eigenfunctions(), atol=20 * tolerance)
    each = [fit.log_likelihood / fit.data.n_observations for fit in (ours, theirs)]
    assert each[0] == pytest.approx(each[1], abs=tolerance / 10)
    assert ours.cross_validation.cv_score.sum() == pytest.approx(ours.cv_score)
    assert ours.cross_validation.log_likelihood.sum() == pytest.approx(ours.log_likelihood)

    # So are the derivatives, which the estimates alone would not show.
    objective, point = ours._model.objective(ours._problem), ours._model.point
    visits = ours._model.scaling.visits(ours.data)
    copies = replace(visits, weights=None).repeat(ours.data.weights.to_numpy(int))
    plain = replace(objective, cohort=type(objective.cohort).build(ours._model.design, copies))
    for own, other in zip(objective.derivatives(point), plain.derivatives(point), strict=True):
        assert_allclose(own * ours._model.scaling.weight, other, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("method", ["newton", "local_linear"])
def test_the_smoothers_take_weights(method):
    # Half of the subjects lie 2 higher, and stand for nine in ten.
    frame = helpers.table(n=300).assign(weight=lambda f: np.where(f.subject % 2, 9, 1))
    frame["value"] += 2 * (frame.subject % 2)
    data = LongitudinalData.from_frame(frame, weights="weight")
    fit = geofpca.fit(data, mean="local_linear", method=method, **SIZE)
    shift = np.average(frame.value - 2 * np.sin(3 * frame.time), weights=frame.weight)
    assert (fit.mean() - 2 * np.sin(3 * fit.mean().time)).mean() == pytest.approx(shift, abs=0.1)
    assert fit.eigenvalues[0] == pytest.approx(1 + 4 * 0.09, abs=0.35)


@pytest.fixture(scope="module")
def default():
    frame = weighted(helpers.table(n=80))
    return frame, geofpca.fit(LongitudinalData.from_frame(frame, weights="weight"))


@pytest.mark.parametrize("factor", [1e-6, 1234.5])
def test_the_weights_unit_changes_nothing(default, factor):
    frame, fit = default
    other = geofpca.fit(
        LongitudinalData.from_frame(frame.assign(weight=factor * frame.weight), weights="weight")
    )
    assert (other.n_basis, other.n_components, other.noise) == (
        fit.n_basis,
        fit.n_components,
        fit.noise,
    )
    assert other.cv_score == pytest.approx(fit.cv_score)
    for options in ({}, {"method": "bootstrap", "n_resamples": 20}):
        xr.testing.assert_allclose(other.intervals(**options), fit.intervals(**options), atol=1e-6)
    xr.testing.assert_allclose(other.predict(), fit.predict(), atol=1e-6)


def test_equal_weights_are_none():
    frame = helpers.table().assign(weight=7)
    one, other = (
        geofpca.fit(LongitudinalData.from_frame(frame, weights=w)) for w in ("weight", None)
    )
    assert one.cv_score == pytest.approx(other.cv_score)
    xr.testing.assert_allclose(one.intervals(), other.intervals(), atol=1e-6)


def test_cv_leaves_out_a_subject_with_all_its_weight():
    frame = weighted(helpers.table(n=150))
    options = {"mean": 1.0, "domain": (0, 1), "n_basis": 3, "n_components": 2}
    fit = geofpca.fit(LongitudinalData.from_frame(frame, weights="weight"), **options)
    objective = fit._model.objective(fit._problem)
    scores = crossval.approximate(objective, objective.expand(fit._model.point))
    for subject in np.flatnonzero(fit.data.weights == 3)[:3]:
        parts = (frame[frame.subject != subject], frame[frame.subject == subject])
        others, own = (LongitudinalData.from_frame(part, weights="weight") for part in parts)
        rise = fit.log_density(own) - geofpca.fit(others, **options).log_density(own)
        assert scores.optimism[subject] == pytest.approx(
            2 * scores.weights[subject] * rise.item(), rel=0.1
        )


def test_the_bootstrap_keeps_the_weights():
    frame = helpers.table(n=200).assign(weight=lambda f: np.where(f.subject < 150, 1, 10))
    frame["value"] += 3 * (frame.subject >= 150)
    fit = geofpca.fit(
        LongitudinalData.from_frame(frame, weights="weight"), n_basis=2, n_components=2
    )
    one, other = (
        fit.intervals(0.8, [0.5], method=method, n_resamples=150).mean_function
        for method in ("sandwich", "bootstrap")
    )
    assert_allclose(one, other, atol=0.08)


@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        (0, "'weight' is zero for 1 subject: 3"),
        (-1, "is negative"),
        (np.nan, "is missing"),
        (np.inf, "inf"),
        ("heavy", "not a number"),
        (None, "'weight' changes within subject 3"),
    ],
)
def test_bad_weights_are_named(weight, cause):
    frame = helpers.table().assign(weight=1.0).astype({"weight": object})
    rows = frame.subject == 3
    frame.loc[rows, "weight"] = np.arange(1, rows.sum() + 1) if weight is None else weight
    with pytest.raises(DataError, match=cause):
        LongitudinalData.from_frame(frame, weights="weight")


@given(st.integers(0, 100), st.floats(0.1, 0.6))
def test_every_way_in_keeps_each_subjects_weight(tmp_path_factory, seed, end):
    frame = weighted(helpers.table(seed, n=8), seed).sample(frac=1, random_state=seed)
    expected, groups = frame.groupby("subject").weight.first(), frame.groupby("subject")
    # Like a covariate, a weight may be given in only one of its subject's rows.
    sparse = frame.assign(weight=frame.weight.mask(frame.subject.duplicated()))
    sparse.to_csv(path := tmp_path_factory.mktemp("weights") / "visits.csv", index=False)
    for data in (
        geofpca.read(path, weights="weight"),
        LongitudinalData.from_arrays(frame.subject, frame.time, frame.value, weights=frame.weight),
        LongitudinalData.from_lists(
            groups.time.agg(list), groups.value.agg(list), weights=expected
        ),
        LongitudinalData.from_xarray(frame.to_xarray(), value="value", weights="weight"),
    ):
        assert_allclose(data.weights, expected)
        with pytest.warns(geofpca.DataWarning):
            table = data.between(None, max(end, data.times.min())).to_frame()
        assert_allclose(table[data.weights.name], expected[table.subject])


def test_weights_on_dask_and_in_a_saved_fit(default, tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    frame = default[0]
    fit = geofpca.fit(LongitudinalData.from_frame(frame, weights="weight"), **SIZE)
    far = geofpca.DistributedData.from_dask(dask.from_pandas(frame, 2), weights="weight")
    xr.testing.assert_allclose(geofpca.fit(far, **SIZE).intervals(), fit.intervals(), atol=1e-4)
    fit.save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.data.weights, fit.data.weights)
    xr.testing.assert_identical(loaded.intervals(), fit.intervals())
    assert loaded.prune(0.5).cv_score == pytest.approx(fit.prune(0.5).cv_score)
    assert "Weights" in repr(loaded)
