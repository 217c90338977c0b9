"""Text that R has yet to write out, the cost of Parquet parts, and limits that look like codes."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca.data.files import arrow

REFERENCE = Path(__file__).parent.parent / "reference"


@pytest.mark.parametrize("name", ["real", "whole", "fixed"])
def test_numbers_that_r_made_text_are_spelt_as_r_spells_them(name):
    deferred, written = (
        geofpca.read(REFERENCE / "deferred.rds", subject=own) for own in (name, f"{name}_text")
    )
    assert list(deferred.subjects) == list(written.subjects)
    assert deferred.values.tolist() == written.values.tolist()


def test_each_parquet_part_is_loaded_once(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    for k in range(3):
        frame = pd.DataFrame({"subject": k, "time": [0, 1], "value": [k, 5.0], "note": "x"})
        frame.to_parquet(tmp_path / f"{k}.parquet")
    load, calls = arrow._load, []
    monkeypatch.setattr(arrow, "_load", lambda *own: calls.append(own) or load(*own))
    assert geofpca.read(tmp_path).values.tolist() == [0, 5, 1, 5, 2, 5]
    assert len(calls) == 3


def test_a_damaged_unused_parquet_column_stops_nothing(tmp_path):
    parquet, path = pytest.importorskip("pyarrow.parquet"), tmp_path / "visits.parquet"
    pd.DataFrame({"subject": 1, "time": [0, 1], "value": [4, 5], "other": [7, 8]}).to_parquet(path)
    stored = parquet.read_metadata(path).row_group(0).column(3)
    with path.open("r+b") as file:
        file.seek(stored.data_page_offset)
        file.write(b"\xff" * 12)
    with pytest.raises(OSError, match="thrift"):
        parquet.read_table(path)
    assert geofpca.read(path).values.tolist() == [4, 5]


@pytest.mark.parametrize("way", ["censored", "below", "signs", "by outcome"])
@pytest.mark.parametrize(
    ("number", "side", "scale", "doubted"),
    [
        (-1, -1, 1, False),
        (999, 1, 200, False),
        (-1, 0, 1, True),
        (-99, -1, 200, True),
        (999, 1, 1, True),
    ],
)
def test_a_limit_is_no_code_for_missing(way, number, side, scale, doubted):
    values, sides = np.append([number] * 3, scale * np.linspace(2, 4, 9)), [side] * 3 + [0] * 9
    frame = pd.DataFrame({"subject": 1, "time": range(12), "value": values, "flag": sides})
    signed = [f"{['', '>', '<'][own]}{value}" for own, value in zip(sides, values, strict=True)]
    frame, roles = {
        "censored": (frame, {"censored": "flag"}),
        "below": (frame.assign(flag=-frame.flag), {"below": "flag"}),
        "signs": (frame.assign(value=signed), {"censored": True}),
        "by outcome": (
            pd.concat([frame[3:].assign(test="a"), frame.assign(test="b")]),
            {"outcome": "test", "censored": {"b": "flag"}},
        ),
    }[way]
    with warnings.catch_warnings(record=True, action="always") as caught:
        geofpca.LongitudinalData.from_frame(frame, **roles)
    assert ["out of keeping" in str(own.message) for own in caught] == [True] * doubted
