"""Covariates that change between visits."""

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
from geofpca.sklearn import FunctionalPCA, by_subject

SIZE = {"n_basis": 3, "n_components": 2}
CHANGING = {"covariates": ["age"], "visit_covariates": ["dose", "drug"]}
EFFECTS = {"constant_effects": ["dose", "age"], "varying_effects": "drug"}


@pytest.fixture(scope="module")
def frame():
    return helpers.with_doses()


@pytest.fixture(scope="module")
def fit(frame):
    return geofpca.fit(LongitudinalData.from_frame(frame, **CHANGING), **SIZE, **EFFECTS)


def test_effects_equal_lme4s():
    """From tests/reference/visit_covariates.R."""
    frame = geofpca.datasets.table("pbcseq")
    frame = frame.assign(
        value=np.log(frame.bili), slow=frame.protime > 12, time=frame.day / frame.day.max()
    )
    data = LongitudinalData.from_frame(
        frame, subject="id", covariates=["age"], visit_covariates=["albumin", "slow"]
    )
    fit = geofpca.fit(
        data,
        n_basis=2,
        n_components=2,
        mean_n_basis=2,
        constant_effects=["albumin", "age"],
        varying_effects="slow",
    )
    effects = fit.effects([0, 1])
    assert fit.log_likelihood == pytest.approx(-1487.52648609, abs=1e-5)
    assert_allclose(effects.sel(term="albumin"), -0.14314866, atol=1e-5)
    assert_allclose(effects.sel(term="age"), -0.00127824, atol=1e-6)
    assert_allclose(effects.sel(term="slow[True]"), np.cumsum([0.24816438, 0.03411628]), atol=1e-4)


def by_hand(fit, dose, drug, time):
    """The curves for these values, (subject, time), from the public parts."""
    effects, reference = fit.effects(time), fit.reference
    age = fit.data.covariates.age.to_numpy()[:, None] - reference["age"]
    curves = (fit.scores().estimate @ fit.eigenfunctions(time) + fit.mean(time)).values
    curves = curves + (dose - reference["dose"]) * effects.sel(term="dose").values
    return (
        curves
        + (drug == "on") * effects.sel(term="drug[on]").values
        + age * effects.sel(term="age").values
    )


def test_predictions_carry_the_latest_values_forward(fit, frame):
    time = [0.9, frame.time[3], fit.domain[0], 0.4]
    curves = fit.predict(time=time)
    assert curves.attrs["covariates"].startswith("drug as at the subject's latest visit")
    for subject, own in frame.sort_values("time").groupby("subject"):
        rows = np.maximum(np.searchsorted(own.time, time, "right") - 1, 0)
        assert list(curves.assumed_drug[subject]) == list(own.drug.iloc[rows])
        assert_allclose(curves.assumed_dose[subject], own.dose.iloc[rows])
    expected = by_hand(fit, curves.assumed_dose.values, curves.assumed_drug.values, time)
    assert_allclose(curves.estimate, expected)
    # At a visit, the curve is the one that the residual is from.
    own = fit.data.to_frame().query("subject == 0")
    fitted = fit.predict(time=own.time).estimate[0]
    assert_allclose(own.value - fitted, fit.residuals()[: len(own)])


def test_predictions_take_other_values(fit):
    time, n = [0.8, 0.2], fit.data.n_subjects
    doses = np.arange(2.0 * n).reshape(n, 2)
    labelled = xr.DataArray(doses, {"subject": fit.data.subjects}, ("subject", "time"))
    for dose, expected in (
        (3, 3),
        ([1, 2], np.array([1, 2])),
        (pd.Series(doses[:, 0], fit.data.subjects)[::-1], doses[:, :1]),
        (labelled.T, doses),
        (xr.DataArray([7, 2, 1], {"time": [0.5, 0.2, 0.8]}), np.array([1, 2])),
    ):
        curves = fit.predict(time=time, covariates={"dose": dose, "drug": "on"})
        assert_allclose(curves.estimate, by_hand(fit, expected, "on", time))
        assert_allclose(curves.assumed_dose, np.broadcast_to(expected, (n, 2)), atol=1e-9)
    assert "dose as given" in curves.attrs["covariates"]
    near, far = (fit.predict(time=time, covariates={"dose": dose}).sd for dose in (1, 100))
    assert (far > near).all()


def test_a_new_observation_under_serial_noise_is_a_dense_gaussians(frame):
    frame = frame.assign(value=frame.value + 0.4 * np.sin(25 * frame.time + 5 * frame.subject))
    data = LongitudinalData.from_frame(frame, **CHANGING)
    fit = geofpca.fit(data, noise="serial", **SIZE, **EFFECTS)
    own = data.to_frame().query("subject == 0")
    last, earlier = own.iloc[-1], LongitudinalData.from_frame(own[:-1], **CHANGING)
    new = {"dose": last.dose, "drug": last.drug}
    curve = fit.predict(earlier, [last.time], noise=True, plug_in=True, covariates=new).squeeze()
    ratio = fit.log_density()[0] - fit.log_density(earlier)[0]
    density = (
        -np.log(2 * np.pi * curve.sd**2) / 2 - ((last.value - curve.estimate) / curve.sd) ** 2 / 2
    )
    assert density.item() == pytest.approx(ratio.item())


def test_a_covariate_that_never_changes_is_the_subjects(frame):
    one, other = (
        geofpca.fit(
            LongitudinalData.from_frame(frame, **{role: ["age"]}),
            varying_effects="age",
            mean_penalty=0,
            mean_n_basis=4,
            **SIZE,
        )
        for role in ("covariates", "visit_covariates")
    )
    assert_allclose(one.predict().estimate, other.predict().estimate, atol=1e-5)
    assert_allclose(other.predict(one.data).estimate, one.predict().estimate, atol=1e-5)


@given(st.integers(0, 100))
def test_every_way_in_keeps_each_visits_values(tmp_path_factory, seed):
    frame = helpers.with_doses(seed, n=6).sample(frac=1, random_state=seed)
    names, groups = ["dose", "drug"], frame.groupby("subject")
    expected = frame.sort_values(["subject", "time"])[names].reset_index(drop=True)
    frame.to_csv(path := tmp_path_factory.mktemp("doses") / "visits.csv", index=False)
    lists = groups.agg(list)
    for data in (
        geofpca.read(path, visit_covariates=names),
        LongitudinalData.from_arrays(
            frame.subject, frame.time, frame.value, visit_covariates=dict(frame[names])
        ),
        LongitudinalData.from_lists(lists.time, lists.value, visit_covariates=dict(lists[names])),
        LongitudinalData.from_xarray(frame.to_xarray(), value="value", visit_covariates=names),
    ):
        table = data.to_frame()
        assert_allclose(table.dose, expected.dose)
        assert list(table.drug) == list(expected.drug)


def test_several_outcomes_and_other_families(frame):
    frame = frame.assign(ill=1.0 * (frame.value + frame.dose > 3))
    data = LongitudinalData.from_frame(frame, value=["value", "ill"], **CHANGING)
    fit = geofpca.fit(
        data, family={"ill": "binomial"}, constant_effects="dose", n_basis=2, n_components=1
    )
    effects = fit.effects([0.5]).sel(term="dose").squeeze()
    assert effects.sel(outcome="value") == pytest.approx(0.5, abs=0.1)
    low, high = (fit.predict(time=[0.5], covariates={"dose": d}).estimate for d in (0, 1))
    assert_allclose((high - low).mean(["subject", "time"]), effects)


def test_a_missing_value_loses_its_row_with_a_warning(frame):
    with pytest.warns(geofpca.DataWarning, match="1 with no 'dose'"):
        data = LongitudinalData.from_frame(
            frame.assign(dose=frame.dose.mask(frame.index == 5)), **CHANGING
        )
    assert data.n_observations == len(frame) - 1


def test_what_cannot_be_meant_is_named(fit, frame):
    data = fit.data
    clocked = LongitudinalData.from_frame(frame.assign(dose=2 * frame.time), **CHANGING)
    for cause, call in {
        r"give visit_covariates=\['dose'\]": lambda: LongitudinalData.from_frame(
            frame, covariates=["dose"]
        ),
        "only one role": lambda: LongitudinalData.from_frame(
            frame, covariates="age", visit_covariates="age"
        ),
        "eigenvalue_effects need one value": lambda: geofpca.fit(data, eigenvalue_effects="dose"),
        "or from time": lambda: geofpca.fit(clocked, constant_effects="dose"),
        "no effect on the mean": lambda: fit.predict(covariates={"sex": 1}),
        "the fit knows only": lambda: fit.predict(covariates={"drug": "half"}),
        "one for each of the 101 times": lambda: fit.predict(covariates={"dose": [1, 2]}),
        "a Series by subject": lambda: fit.predict(
            time=[0.1, 0.2], covariates={"dose": [[1], [1, 2]]}
        ),
        "no 'dose' for time 0.1": lambda: fit.predict(
            time=[0.1], covariates={"dose": xr.DataArray([1], {"time": [0.5]})}
        ),
        "the times or the subjects": lambda: fit.predict(
            time=[0.5], covariates={"dose": pd.Series([1], [0.5])}
        ),
        "several of 'dose' for subject 0": lambda: fit.predict(
            covariates={"dose": frame.set_index("subject").dose}
        ),
        "missing or infinite": lambda: fit.predict(covariates={"dose": np.nan}),
        "no 'dose' for subject 1": lambda: fit.predict(covariates={"dose": pd.Series([1.0])}),
    }.items():
        with pytest.raises(DataError, match=cause):
            call()


def test_on_dask_in_scikit_learn_and_in_a_saved_fit(fit, frame, tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    far = geofpca.DistributedData.from_dask(dask.from_pandas(frame, 2), **CHANGING)
    curves = geofpca.fit(far, **SIZE, **EFFECTS).predict(time=[0.5]).compute().sortby("subject")
    xr.testing.assert_allclose(curves, fit.predict(time=[0.5]), atol=1e-4)

    step = FunctionalPCA(2, n_basis=3, options=EFFECTS)
    assert_allclose(step.fit_transform(by_subject(fit.data)), fit.scores().estimate, atol=1e-6)

    fit.save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.data.to_frame(), fit.data.to_frame())
    xr.testing.assert_identical(loaded.predict(), fit.predict())
