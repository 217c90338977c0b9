"""Every layout of several outcomes gives the same data."""

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData

COLUMNS = pd.DataFrame(
    {
        "subject": [1, 1, 2, 2, 3],
        "time": [0, 6, 0, 6, 6],
        "bili": [1.5, np.nan, 2.5, 3.5, np.nan],
        "bili_log": [0.25, 0.75, np.nan, 1.25, 1.75],
    }
)
NAMES = ["bili", "bili_log"]
LONG = COLUMNS.melt(["subject", "time"], var_name="outcome").dropna()
EXPECTED = LONG.sort_values(["subject", "outcome", "time"])[["subject", "outcome", "time", "value"]]
WIDE = COLUMNS.pivot(index="subject", columns="time")
WIDE.columns = [f"{name}_{time}" for name, time in WIDE.columns]


def by_subject(name):
    return LONG.groupby("subject")[name].agg(list).to_dict()


def from_file(table, name="visits.csv", **options):
    def read(folder):
        write = table.to_csv if name.endswith("csv") else table.to_parquet
        write(folder / name, index=False)
        return geofpca.read(folder / name, **options)

    return read


WAYS = {
    "columns": lambda _: LongitudinalData.from_frame(COLUMNS, value=NAMES),
    "long": lambda _: LongitudinalData.from_frame(LONG[::-1], outcome="outcome"),
    "arrays": lambda _: LongitudinalData.from_arrays(
        LONG.subject, LONG.time, LONG.value, outcome=LONG.outcome
    ),
    "lists": lambda _: LongitudinalData.from_lists(
        by_subject("time"), by_subject("value"), outcomes=by_subject("outcome")
    ),
    "variables": lambda _: LongitudinalData.from_xarray(
        COLUMNS.set_index(["subject", "time"]).to_xarray(), value=NAMES
    ),
    "dimension": lambda _: LongitudinalData.from_xarray(
        LONG.set_index(["subject", "outcome", "time"]).value.to_xarray(), outcome="outcome"
    ),
    "file of columns": from_file(COLUMNS, value=NAMES),
    "Parquet": from_file(COLUMNS, "visits.parquet", value=NAMES),
    "long file": from_file(LONG, outcome="outcome"),
    "wide file": from_file(WIDE.reset_index(), value=NAMES, wide=True),
    "wide file by outcome": from_file(
        LONG.pivot(index=["subject", "outcome"], columns="time", values="value")
        .add_prefix("value")
        .reset_index(),
        outcome="outcome",
        wide=True,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_layout(way, tmp_path):
    data = WAYS[way](tmp_path)
    assert data.outcomes == tuple(NAMES)
    assert data.to_frame().values.tolist() == EXPECTED.values.tolist()


def test_only_a_row_with_no_outcome_is_reported():
    with pytest.warns(DataWarning, match="1 row of 6.*no 'bili or bili_log'.*subject: 4"):
        LongitudinalData.from_frame(
            pd.concat([COLUMNS, pd.DataFrame({"subject": [4], "time": 0})]), value=NAMES
        )


def test_a_code_for_missing_is_judged_within_its_outcome():
    values = np.r_[np.linspace(3, 4, 19), 99, np.linspace(90, 109, 20)]
    frame = pd.DataFrame(
        {"subject": range(40), "time": 0, "value": values, "test": np.repeat(["a", "b"], 20)}
    )
    with pytest.warns(DataWarning, match=r"holds 99 in 1 row \(at 19\)"):
        LongitudinalData.from_frame(frame, outcome="test")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (COLUMNS.assign(bili="high"), {"value": NAMES}, "Column 'bili' holds 'high'"),
        (COLUMNS, {"value": ["bili", "bili"]}, "only one role"),
        (COLUMNS, {"value": NAMES, "outcome": "time"}, "not both"),
        (COLUMNS, {"value": list(range(21))}, "21 outcomes, above the limit of 20"),
        (pd.concat([LONG] * 3).assign(outcome=range(21)), {"outcome": "outcome"}, "limit of 20"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(DataError, match=message):
        LongitudinalData.from_frame(frame, **options)


def test_an_outcome_with_no_value_cannot_be_fitted():
    data = LongitudinalData.from_frame(
        COLUMNS.assign(bili=np.nan).dropna(subset="bili_log"), value=NAMES
    )
    with pytest.raises(DataError, match="no value of 'bili'"):
        geofpca.fit(data)
