"""New data whose roles differ from the fit's get a word, and data that are alike get none."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.cli import main


def _table(n=40):
    rng, rows = np.random.default_rng(0), 6 * n
    owner, since = np.arange(n).repeat(6), np.tile(np.arange(6.0), n)
    start, own = rng.uniform(0, 0.2, n)[owner], rng.normal(0, 1, n)[owner]
    y, size = own + rng.normal(0, 0.4, rows), rng.integers(1, 4, rows)
    chance = 1 / (1 + np.exp(-own))
    event = rng.random(rows) < chance
    columns = {
        **{"subject": owner, "time": since + start, "start": start, "since": since},
        **{"value": y, "renamed": y, "mmol": 20 + 5 * y, "other": own + rng.normal(0, 1, rows)},
        **{"cut": y.clip(-0.7), "flag": 1 * (y < -0.7), "side": -1 * (y < -0.7), "none": 0},
        **{"size": size, "hits": rng.binomial(size, chance), "event": 1 * event},
        **{"count": rng.poisson(size * np.exp(own / 2)), "word": np.where(event, "ill", "fine")},
        **{"weight": 1.0 + owner % 2, "arm": owner % 2, "dose": rng.normal(size=rows)},
        **{"a": "hdl", "b": "ldl"},
    }
    return pd.DataFrame(columns)


TABLE = _table()
BELOW = {"value": "cut", "below": "flag"}
TRIALS, RATES = {"value": "hits", "trials": "size"}, {"value": "count", "exposure": "size"}
BOTH = {"value": ["cut", "other"], "below": {"cut": "flag"}}
DOSED = {"covariates": ["arm"], "visit_covariates": ["dose"], "weights": "weight"}
FITS = {
    "plain": ({}, {}),
    "from zero": ({"time": "since"}, {}),
    "below": (BELOW, {}),
    "both": (BOTH, {}),
    "trials": (TRIALS, {"family": "binomial"}),
    "events": ({"value": "event"}, {"family": "binomial"}),
    "words": ({"value": "word"}, {"family": "binomial"}),
    "rates": (RATES, {"family": "poisson"}),
    "counts": ({"value": "count"}, {"family": "poisson"}),
    "origin": ({"origin": "start"}, {}),
    "first": ({"since_first_visit": True}, {}),
    "days": ({"time_unit": "days"}, {}),
    "hdl": ({"outcome": "a"}, {}),
    "dosed": (DOSED, {"constant_effects": ["arm", "dose"]}),
}
DOUBTFUL = [
    ("below", {"value": "cut"}, "no censoring.*below='flag'"),
    ("both", {"value": ["cut", "other"]}, "no censoring for 'cut'.*below={'cut': 'flag'}"),
    ("both", BOTH | {"below": {"other": "none"}}, "no censoring for 'cut'"),
    ("trials", {"value": "event"}, "one trial.*trials='size'"),
    ("rates", {"value": "count"}, "taken as 1.*exposure='size'"),
    ("counts", RATES, "have an exposure and the fit had none"),
    ("plain", {"exposure": "size"}, "have exposure.*ignores"),
    ("counts", {"value": "count", "trials": "size"}, "have trials.*ignores"),
    ("origin", {}, "origin='start'"),
    ("plain", {"origin": "start"}, "from an origin, but the fit"),
    ("first", {}, "since_first_visit=True"),
    ("plain", {"since_first_visit": True}, "first visit, but the fit did not"),
    ("events", {"value": "word"}, "no such labels"),
    ("hdl", {"outcome": "b"}, "of 'ldl', but the fit is of 'hdl'"),
    ("plain", {"value": "mmol"}, "lie far from"),
]
CLEAN = [
    *((kind, roles, None) for kind, (roles, _) in FITS.items()),
    ("below", {"value": "cut", "censored": "side"}, None),
    ("below", {"value": "cut", "censored": True}, None),
    ("both", {"value": "other"}, None),
    ("plain", BELOW, None),
    ("plain", {"value": "renamed", **DOSED}, None),
    ("events", TRIALS, None),
    ("words", {"value": "event"}, None),
    ("origin", {"time": "since"}, None),
    ("first", {"time": "since"}, None),
    ("from zero", {"since_first_visit": True}, None),
    ("days", {}, None),
    ("hdl", {}, None),
    ("origin", {"since_first_visit": True}, None),
    ("dosed", DOSED | {"weights": None}, None),
]


@cache
def fitted(kind):
    roles, options = FITS[kind]
    with warnings.catch_warnings(action="ignore", category=geofpca.FitWarning):
        data = LongitudinalData.from_frame(TABLE, **roles)
        return geofpca.fit(data, n_basis=2, n_components=1, domain=(0, 5.5), **options)


def said(action, *args, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action(*args, **keywords)
    return [str(w.message) for w in caught if w.category is geofpca.DataWarning]


def assert_says(messages, expected):
    assert len(messages) == (expected is not None), messages
    assert expected is None or pd.Series(messages).str.contains(expected).all(), messages


@pytest.mark.parametrize(("kind", "roles", "expected"), DOUBTFUL + CLEAN)
def test_roles_are_compared(kind, roles, expected):
    fit, data = fitted(kind), LongitudinalData.from_frame(TABLE[:18], **roles)
    assert_says(said(fit.scores, data), expected)


@pytest.mark.parametrize(
    ("kind", "roles", "message"),
    [
        ("dosed", {"covariates": ["arm"]}, "no covariate 'dose'"),
        ("dosed", {"visit_covariates": ["arm", "dose"]}, "one 'arm' for each subject"),
        ("days", {"time_unit": "weeks"}, "in weeks, but the fit's are in days"),
        ("trials", {"value": "count"}, "a third value"),
        ("plain", {"value": ["value", "other"]}, "Keep only the fit's outcomes"),
    ],
)
def test_what_cannot_be_scored_is_refused(kind, roles, message):
    with pytest.raises(DataError, match=message):
        said(fitted(kind).scores, LongitudinalData.from_frame(TABLE, **roles))


def test_every_way_in_warns(tmp_path):
    fit, bare = fitted("below"), LongitudinalData.from_frame(TABLE[:18], value="cut")
    fit.save(tmp_path / "fit.nc", include_data=False)
    for action in (
        fit.predict,
        fit.log_density,
        fit.residuals,
        geofpca.load(tmp_path / "fit.nc").scores,
        lambda data: geofpca.cluster(fit, 1, data=data),
    ):
        assert_says(said(action, bare), "no censoring")


def test_data_on_dask_are_compared_too():
    table = pytest.importorskip("dask.dataframe").from_pandas(TABLE[:36], 2)
    for kind, roles, expected in (
        DOUBTFUL[0],
        ("first", {}, "first visit"),
        ("below", BELOW, None),
    ):
        data = geofpca.DistributedData.from_dask(table, **roles)
        assert_says(said(fitted(kind).scores, data), expected)


QUICK = "both", "trials", "origin", "dosed"


@pytest.mark.parametrize(
    ("kind", "flags", "expected"),
    [
        *(
            pytest.param(kind, [], None, marks=[] if kind in QUICK else pytest.mark.slow)
            for kind in FITS
        ),
        ("counts", ["--exposure", "size"], "have an exposure"),
        ("first", ["--no-since-first-visit"], "first visit"),
        ("plain", ["--origin", "start"], "from an origin"),
    ],
)
def test_the_command_line(kind, flags, expected, tmp_path, capsys):
    fitted(kind).save(saved := tmp_path / "fit.nc")
    TABLE[:18].to_csv(file := tmp_path / "new.csv", index=False)
    assert main(["predict", str(saved), str(file), "--out", str(tmp_path / "out"), *flags]) == 0
    assert_says(capsys.readouterr().err.splitlines(), expected)


@pytest.mark.parametrize(
    ("kind", "roles", "expected"),
    [
        ("below", {"value": "cut"}, "no censoring"),
        ("rates", {"value": "count"}, "taken as 1"),
        ("first", {}, "first visit"),
        ("origin", {}, "from an origin"),
        ("events", {"value": "word"}, "no such labels"),
    ],
)
def test_scikit_learn(kind, roles, expected):
    pytest.importorskip("sklearn")
    from geofpca.sklearn import FunctionalPCA, by_subject

    own, options = FITS[kind]
    rows, new = (by_subject(LongitudinalData.from_frame(TABLE, **r)) for r in (own, roles))
    step = FunctionalPCA(1, n_basis=2, domain=(0, 5.5), options=options)
    assert not said(step.fit, rows)
    assert_says(said(step.transform, new), expected)
    assert not said(step.transform, rows[:3])
    # Rows that were put together by the user remember nothing of their clock.
    rebuilt = pd.DataFrame(rows.assign(times=rows.times.map(list)).to_dict())
    assert not said(step.transform, rebuilt)
