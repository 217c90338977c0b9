"""The warning of a baseline that is both a visit and a covariate."""

import warnings

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import FitWarning, LongitudinalData

SIZE = {"n_basis": 2, "n_components": 2}


def trial(n=100, noise=4.0, months=(0, 2, 4, 6, 8), seed=0):
    """`base` is the value at month 0, and `screening` another measurement of the same true one."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), len(months))
    level, slope, error = rng.normal([[60], [-1], [0]], [[10], [0.5], [noise]], (3, n))[:, subject]
    time = np.tile(np.array(months, float), n)
    value = level + slope * time + noise * rng.normal(size=len(time))
    base = value[time == 0][subject]
    columns = {"subject": subject, "time": time, "value": value}
    return pd.DataFrame(columns).assign(base=base, screening=level + error)


def data_of(frame, **reading):
    return LongitudinalData.from_frame(frame, covariates=["base"], **reading)


def said(data, effect="constant_effects", **options):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = geofpca.fit(data, **{effect: "base"} | SIZE | options)
    return [message for message in fit.warnings if "baseline value" in message]


TRIAL = trial()
FEW = TRIAL.subject % 12 == 0
TWICE = {
    "as it is": TRIAL,
    "small trial": trial(20),
    "a handful, with little noise": trial(8, noise=0.1),
    "rescaled": TRIAL.assign(base=(60 - TRIAL.base) / 7),
    "logs, rounded": TRIAL.assign(base=np.log(TRIAL.base).round(2)),
    "whole numbers": TRIAL.round(),
    "imputed": TRIAL.assign(base=TRIAL.base.mask(FEW, 60)),
    "visits missed": TRIAL[~FEW | (TRIAL.time > 0)],
    "after screening": trial(months=(-1, 0, 2, 4, 6)),
    "own times": TRIAL.assign(time=TRIAL.time + 1 + TRIAL.subject / 20),
    "categories": TRIAL.assign(value=TRIAL.value // 10, base=(TRIAL.base // 10).astype(str)),
}


@pytest.mark.parametrize("effect", ["constant_effects", "varying_effects"])
@pytest.mark.parametrize("kind", TWICE)
def test_a_baseline_that_counts_twice_gets_a_warning(kind, effect):
    (message,) = said(data_of(TWICE[kind]), effect)
    assert "Covariate 'base' repeats" in message


def test_the_advice_gives_a_sound_fit():
    data = data_of(TRIAL)
    assert "data.between(2, 8)" in said(data)[0]
    with pytest.warns(geofpca.DataWarning, match="100 .*rows"):
        later = data.between(2, 8)
    fit = geofpca.fit(later, constant_effects="base", n_basis=2, n_components=1)
    assert fit.effects([4]).item() == pytest.approx(10**2 / (10**2 + 4**2), abs=0.1)


def test_a_single_later_visit_is_not_advised_as_data_by_itself():
    (message,) = said(data_of(trial(months=(0, 8))))
    assert "keep those visits" in message
    assert "between" not in message


@pytest.mark.parametrize("n", [20, 100, 600])
@pytest.mark.parametrize("noise", [0.3, 4.0])
def test_sound_adjustments_get_no_warning(n, noise):
    frame = trial(n, noise)
    assert not said(data_of(frame[frame.time > 0]))
    assert not said(data_of(frame.assign(base=frame.screening)))
    assert not said(data_of(frame[frame.time > 0].round()))


def test_of_several_outcomes_the_one_that_it_repeats_is_named():
    frame = TRIAL.assign(other=trial(seed=1).value)
    (message,) = said(data_of(frame, value=["other", "value"]), transform="log")
    assert message.startswith("Outcome 'value': ")


def test_counts_and_data_on_dask_are_checked_too():
    dd = pytest.importorskip("dask.dataframe")
    parts = dd.from_pandas(TRIAL.round(), npartitions=4)
    assert said(geofpca.DistributedData.from_dask(parts, covariates=["base"]), family="poisson")
