"""The p-values of `log_density` under heavy tails: uniform for clean subjects, and else tiny."""

import helpers
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geofpca
from geofpca import LongitudinalData

SIZE = {"n_basis": 5, "n_components": 2, "domain": (0, 1)}
KINDS = {
    "heavy": ((2, 7), "heavy"),
    "many visits": ((40, 50), "heavy"),
    "every part": ((4, 9), ["heavy", "serial", "varying"]),
    "both outcomes": ((2, 7), {"value": "heavy", "other": "heavy"}),
    "one of two outcomes": ((2, 7), {"value": "heavy", "other": "constant"}),
}

# Noise from a t has the odd value that looks mistyped.
pytestmark = pytest.mark.filterwarnings("ignore:.* may be mistyped:geofpca.FitWarning")


def cohort(seed, n, visits, noise):
    frame, rng = helpers.table(seed, n, visits, noise=0), np.random.default_rng([seed, 1])
    errors = rng.standard_t(4, (2, len(frame)))
    if isinstance(noise, dict):
        second = errors[1] if noise["other"] == "heavy" else rng.normal(size=len(frame))
        frame["other"] = 50 - 10 * frame.value + 2 * second
    return frame.assign(value=frame.value + 0.3 * errors[0])


def data_of(frame):
    return LongitudinalData.from_frame(frame, value=[*frame.columns[2:]])


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """A fit, and new subjects of the same population."""
    visits, noise = KINDS[request.param]
    fitted = cohort(0, 3000 // visits[1], visits, noise)
    return geofpca.fit(data_of(fitted), noise=noise, **SIZE), cohort(1, 1000, visits, noise)


def test_clean_subjects_have_roughly_uniform_p_values(case):
    fit, new = case
    p = fit.log_density(data_of(new)).p_value.values
    assert 0.025 < (p < 0.05).mean() < 0.1
    assert 0.4 < (p < 0.5).mean() < 0.6
    assert (p < 0.001).mean() < 0.01


@pytest.mark.parametrize("typo", [1000, -1e6])
@pytest.mark.parametrize("visit", [0, -1])
def test_one_wild_value_gives_a_tiny_p_value(case, typo, visit):
    fit, new = case
    for name in new.columns[2:]:
        some = new[new.subject < 20].copy()
        some.loc[some.groupby("subject").nth(visit).index, name] += typo
        assert (fit.log_density(data_of(some)).p_value < 1e-6).all()


def test_a_subject_whose_whole_curve_lies_far_out_has_a_tiny_p_value(case):
    fit, new = case
    some = new[new.subject < 20]
    assert (fit.log_density(data_of(some.assign(value=some.value + 20))).p_value < 1e-6).all()


def test_far_out_the_p_value_of_a_single_visit_is_the_tail_of_the_t():
    fit = geofpca.fit(data_of(cohort(0, 100, (2, 7), "heavy")), noise="heavy", **SIZE)
    value = fit.mean([0.5]).item() + 1000 * fit.noise_variance**0.5
    new = LongitudinalData.from_frame(pd.DataFrame({"subject": [0], "time": 0.5, "value": value}))
    assert fit.log_density(new).p_value.item() / (2 * stats.t.sf(1000, 4)) == pytest.approx(1, 0.01)
