"""The checks of a family's spread, and the residuals that they rest on."""

import warnings

import helpers
import numpy as np
import pytest
from advice import advice
from scipy import stats

import geofpca
from geofpca import LongitudinalData

SIZE = {"n_basis": 3, "n_components": 2, "domain": (0, 1)}
KINDS = "binary", "trials", "poisson", "dispersed", "censored", "rated", "reads"


def fit_of(frame, reading, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geofpca.FitWarning)
        return geofpca.fit(LongitudinalData.from_frame(frame, **reading), **SIZE | options)


def said(fit, words):
    return [message for message in fit.warnings if words in message]


@pytest.mark.parametrize("kind", KINDS)
def test_quantile_residuals_are_standard_normal_and_clean_data_get_no_warning(kind):
    fit = fit_of(*helpers.of_family(kind, n=200))
    residuals = fit._model.quantile_residuals(fit.data)
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert residuals.std() == pytest.approx(1, abs=0.06)
    exact = fit.data.to_frame().get("side", 0 * residuals) == 0
    assert stats.spearmanr(residuals[exact], fit.residuals().values[exact])[0] > 0.5
    assert not fit.warnings


@pytest.mark.parametrize("kind", ["poisson", "dispersed", "reads"])
def test_too_many_zeros_are_named_and_grades_take_them(kind):
    frame, reading, family = helpers.of_family(kind, n=200)
    rng = np.random.default_rng(2)
    if kind == "dispersed":
        # Among small counts, more zeros are just more dispersion.
        frame["value"] = rng.poisson(8 * (frame.value + 1))
    frame["value"] *= rng.random(len(frame)) > 0.25
    (message,) = said(fit_of(frame, reading, family), "too many zeros")
    assert f"{(frame.value == 0).mean():.1%} of the values" in message
    assert "no family allows" in message
    wider = [own.value for own in advice(message)]
    assert wider == ["negative_binomial"] * (kind == "poisson")
    graded = frame.assign(value=np.digitize(frame.value / frame["size"], [1e-9, 0.3, 0.7]))
    assert not said(fit_of(graded, {}, {"family": "ordinal"}), "zeros")


def test_advice_for_one_of_several_outcomes_names_it():
    frame, reading, _ = helpers.of_family("reads", n=60)
    frame = frame.assign(reads=frame.value, other=helpers.table(0, 60, (4, 9)).value)
    reading = {"value": ["reads", "other"], "trials": {"reads": "size"}}
    (message,) = said(fit_of(frame, reading, {"family": {"reads": "binomial"}}), "overdispersed")
    assert not fit_of(frame, reading, advice(message)[0].keywords).warnings
