"""What a fit's messages advise works when it is followed."""

import ast
import re
import warnings

import helpers
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import geofpca
from geofpca import DataError, LongitudinalData

SIZE = {"n_basis": 4, "n_components": 2}
FRAME = helpers.table(n=80).assign(value=lambda f: f.value + 10)
RANDOM = np.random.default_rng(0)
EVEN = helpers.table(visits=(5, 5), times=lambda rng, k: np.arange(k) % 5 / 4)
COUNTS = FRAME.assign(value=RANDOM.poisson(np.exp(FRAME.value / 2 - 5)))
SHARES = helpers.of_family("trials", n=60)[0]
FAR = pd.concat([FRAME, FRAME[:1].assign(time=3, value=12)])
READING = {"censored", "below", "trials", "duplicates", "covariates"}


def attempt(frame, between=None, **options):
    """The fit or else None, and all that was said."""
    reading = {name: options.pop(name) for name in READING & set(options)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = LongitudinalData.from_frame(frame, **reading)
            fit = geofpca.fit(data.between(*between) if between else data, **options)
        except DataError as error:
            return None, [str(error)]
    return fit, [str(warning.message) for warning in caught]


def advised(message):
    """The keywords that the message spells out."""
    found = re.findall(r"(\w+)=('\w+'|\d+)(?= \(--|\.$)", message)
    found += re.findall(r"data\.(between)(\(.*?\))", message)
    return {name: ast.literal_eval(value) for name, value in found}


def clipped(low, high):
    value = FRAME.value.clip(low, high)
    return FRAME.assign(value=value, COLUMN=1 * (value != FRAME.value))


SPELT_OUT = {
    "like yes and no": (FRAME.assign(value=1.0 * (FRAME.value > 11)), {"n_basis": 1}),
    "look like counts": (COUNTS, SIZE),
    "look like ratings": (helpers.of_family("rated", n=60)[0], SIZE),
    "overdispersed": (helpers.of_family("dispersed", n=60)[0], SIZE | {"family": "poisson"}),
    "the lowest value": (clipped(10.5, None), SIZE),
    "the highest value": (clipped(None, 12.5), SIZE),
    "can distort": (FRAME.assign(value=FRAME.value.mask(FRAME.index == 1, 99)), SIZE),
    "from baseline": (
        EVEN.assign(value=EVEN.value - EVEN.groupby("subject").value.transform("first")),
        SIZE,
    ),
    "subjects are seen after": (FAR, SIZE),
    "spread far exceeds": (FAR, {"n_basis": 5, "n_components": 2, "domain": (0, 5)}),
    "eigenvalues are zero": (FRAME, {"n_basis": 5, "n_components": 5}),
    "copy others": (pd.concat([FRAME, FRAME]), {"duplicates": "keep", "noise": "constant"}),
    "third value": (SHARES.assign(COLUMN=SHARES["size"]), SIZE | {"family": "binomial"}),
    "have trials": (SHARES, SIZE | {"trials": "size"}),
    "outside the domain": (FRAME, SIZE | {"domain": (0, 0.8)}),
    "noise_variance needs": (FRAME, SIZE | {"noise": "heavy", "noise_variance": 0.1}),
    "mean_n_basis needs": (FRAME, SIZE | {"mean": 11, "mean_n_basis": 4}),
    "cannot take a penalty": (FRAME, SIZE | {"method": "em", "penalty": 0.001}),
}


@pytest.mark.parametrize("words", SPELT_OUT)
def test_the_keywords_in_a_message_settle_it(words):
    frame, options = SPELT_OUT[words]
    (message,) = (said for said in attempt(frame, **options)[1] if words in said)
    assert advised(message)
    fit, said = attempt(frame, **options | advised(message))
    assert fit.converged
    assert not [own for own in said if words in own]


NOISELESS = helpers.table(n=40, noise=0).assign(value=lambda f: f.subject % 7 * (1 + f.time))
ARMS = FRAME.assign(arm=np.where(FRAME.subject % 2, "a", "b"))
IN_WORDS = [
    ("raise max_iterations", FRAME, SIZE | {"max_iterations": 1}, {"max_iterations": 200}),
    (
        "Raise max_iterations",
        FRAME,
        {"n_basis": [3, 4], "method": "em", "max_iterations": 2},
        {"max_iterations": 999},
    ),
    ("give one n_basis", FRAME, {"n_basis": [3, 4], "method": "em", "max_iterations": 2}, SIZE),
    ("not identify.*smaller n_basis", EVEN, SIZE | {"n_basis": 8}, {"n_basis": 4}),
    ("not identify.*or a penalty", EVEN, SIZE | {"n_basis": 8}, {"penalty": 0.001}),
    (
        "give its noise_variance",
        NOISELESS,
        {"n_basis": 2, "n_components": 1},
        {"noise_variance": 0.1},
    ),
    ("Lower n_components", FRAME, {"n_basis": 2, "n_components": 3}, {"n_components": 2}),
    ("raise n_basis", FRAME, {"n_basis": 1, "n_components": 2}, {"n_basis": 4}),
    ("or 'negative_binomial'", COUNTS, SIZE, {"family": "negative_binomial"}),
    ("wider domain", FRAME, SIZE | {"domain": (0, 0.8)}, {"domain": (0, 1)}),
    ("Name it in covariates", ARMS, SIZE | {"constant_effects": "arm"}, {"covariates": ["arm"]}),
    (
        "noise=.*Leave it out",
        COUNTS,
        SIZE | {"family": "poisson", "noise": "heavy"},
        {"noise": None},
    ),
    (
        "Give a smaller n_basis",
        FAR.assign(value=FAR.value.mask(FAR.time == 3, 60)),
        {"n_basis": 12, "n_components": 2, "knots": "visits"},
        {"n_basis": 1, "n_components": 1},
    ),
]


@pytest.mark.parametrize(
    ("words", "frame", "options", "change"), IN_WORDS, ids=[r[0] for r in IN_WORDS]
)
def test_advice_in_words_settles_it(words, frame, options, change):
    assert re.search(words, " ".join(attempt(frame, **options)[1]))
    fit, said = attempt(frame, **options | change)
    assert np.isfinite(fit.log_likelihood)
    assert not re.search(words, " ".join(said))


@pytest.mark.parametrize("options", [{"method": "em"}, {"noise_variance": 0.1}])
def test_heavy_tails_are_not_advised_where_they_would_be_refused(options):
    said = " ".join(attempt(SPELT_OUT["can distort"][0], **SIZE, **options)[1])
    assert "mistyped" in said
    assert "heavy" not in said


@pytest.mark.parametrize("zeros", [0, 3, 30])
def test_the_advised_transform_works_with_or_without_zeros(zeros):
    value = np.exp(FRAME.value - 10)
    value[value.nsmallest(zeros).index] = 0
    skewed = FRAME.assign(value=value)
    (message,) = (m for m in attempt(skewed, **SIZE)[1] if "would fit much better" in m)
    fit, said = attempt(skewed, **SIZE | advised(message))
    assert not [own for own in said if "would fit much better" in own or "mistyped" in own]
    fits = attempt(FRAME, **SIZE)[0], attempt(skewed, **SIZE)[0], fit
    _, before, after = np.corrcoef([own.scores().estimate[:, 0] for own in fits])[0]
    assert after > before


def test_the_beta_binomial_mends_overdispersed_shares():
    rng, frame = np.random.default_rng(1), helpers.table(n=40, visits=(6, 6))
    true = -2 + rng.normal(size=40)[frame.subject] + frame.time
    depth = rng.integers(5000, 20000, len(frame))
    reads = rng.binomial(depth, rng.beta(50 * expit(true), 50 * expit(-true)))
    counted = frame.assign(value=reads, depth=depth)
    said = attempt(counted, trials="depth", family="binomial", n_basis=2)[1]
    (message,) = (own for own in said if "overdispersed" in own)
    fit, _ = attempt(counted, trials="depth", **advised(message))
    bands = fit.predict(time=frame.time).sel(subject=frame.subject.to_numpy())
    assert np.mean((np.diag(bands.lower) < true) & (true < np.diag(bands.upper))) > 0.85


def test_advice_on_a_result(tmp_path):
    fit = attempt(FRAME, method="local_linear")[0]
    with pytest.raises(DataError, match="optimum") as caught:
        fit.intervals()
    assert attempt(FRAME, **SIZE, **advised(str(caught.value)))[0].intervals().eigenvalues.all()
    for option in ({"noise": True}, {"response": True}):
        with pytest.raises(DataError, match="or derivative=1"):
            fit.predict(derivative=1, **option)
        assert fit.predict(**option).sd.all()
    assert fit.predict(derivative=1).sd.all()
    odd = attempt(FRAME.assign(subject=FRAME.subject.map(complex)), **SIZE)[0]
    with pytest.raises(DataError, match="include_data=False"):
        odd.save(tmp_path / "fit.nc")
    odd.save(tmp_path / "fit.nc", include_data=False)
    assert geofpca.load(tmp_path / "fit.nc").log_likelihood == odd.log_likelihood
