"""A role is declared once, and every way in has it."""

import inspect

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import DistributedData, LongitudinalData
from geofpca.cli import arguments
from geofpca.data.details import ROLES, Role
from geofpca.data.tables import assembly
from geofpca.data.tables.roles import Roles

WAYS = [
    geofpca.read,
    DistributedData.from_dask,
    *(own for name, own in inspect.getmembers(LongitudinalData) if name.startswith("from_")),
]


@pytest.mark.parametrize("way", WAYS, ids=lambda way: way.__name__)
def test_each_signature_has_every_role(way):
    defaults = {name: own.default for name, own in inspect.signature(way).parameters.items()}
    if way.__name__ == "from_lists":
        defaults["outcome"] = defaults["outcomes"]
    assert {role: defaults.get(role, "lacking") for role in ROLES} == dict.fromkeys(ROLES)


@pytest.mark.parametrize("role", ROLES)
def test_each_role_has_its_flag_and_its_description(role):
    for command in (["fit", "-"], ["predict", "fit.nc", "-"]):
        args = arguments.parse([*command, f"--{role.replace('_', '-')}", "x"])
        assert arguments.given(args, arguments.READING) == {role: "x"}
    lines = inspect.getdoc(LongitudinalData.from_frame).splitlines()
    assert any(role in line.split(", ") for line in lines)


@pytest.mark.parametrize(
    ("clock", "expected"),
    [({"origin": "born"}, [9, 12]), ({"since_first_visit": True}, [7, 8])],
)
def test_a_declared_time_is_held_on_the_visits_clock(clock, expected, monkeypatch):
    monkeypatch.setitem(ROLES, "end", Role("", "times", "end"))
    monkeypatch.setattr(assembly, "TRAITS", ["end"])
    days = {"time": [2, 5, 4, 6], "born": [0] * 4, "left": [9, np.nan, 12, 12]}
    frame = pd.DataFrame({name: pd.to_datetime(own, unit="D") for name, own in days.items()})
    roles = Roles.of({"end": "left", **clock})
    data = LongitudinalData._from_columns(
        roles.columns(frame.assign(subject=list("aabb"), value=[1, 2, 3, 4])),
        assembly.Rules(since_first_visit="since_first_visit" in clock),
        **roles.reading(),
    )
    assert data.to_frame().left.tolist() == np.repeat(expected, 2).tolist()
    assert data._slice(1, 2).to_frame().left.tolist() == [expected[1]] * 2


def test_censoring_on_dask_is_known_without_a_task():
    dask = pytest.importorskip("dask")
    tables = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame({"subject": list("aabb"), "time": [0, 1] * 2, "value": [1, 2, 3, 4]})
    table = tables.from_pandas(frame.assign(flag=[1, 0, 0, 0]), 2)
    plain, flagged = (DistributedData.from_dask(table, below=own) for own in (None, "flag"))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("A task was run.")):
        assert (plain._censored, flagged._censored) == ({}, {("value", -1): 1})
