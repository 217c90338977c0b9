import datetime

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData

FRAME = pd.DataFrame(
    {"subject": list("aabccc"), "time": [0.0, 2, 1, 0, 1, 2], "value": [1.0, 2, 3, 4, 5, 6]}
)
NAN = np.nan
PADDED = xr.Dataset(
    {
        "time": (("subject", "visit"), [[2, 0, NAN], [1, NAN, NAN], [0, 1, 2]]),
        "value": (("visit", "subject"), [[2, 3, 4], [1, NAN, 5], [NAN, NAN, 6]]),
    },
    {"subject": list("abc")},
)
LAYOUTS = {
    "shuffled": lambda: LongitudinalData.from_frame(FRAME[::-1]),
    "index": lambda: LongitudinalData.from_frame(FRAME.set_index(["subject", "time"])),
    "categories": lambda: LongitudinalData.from_frame(FRAME.astype("category")),
    "nullable": lambda: LongitudinalData.from_frame(FRAME.convert_dtypes()),
    "arrays": lambda: LongitudinalData.from_arrays(*FRAME.to_numpy().T),
    "lists": lambda: LongitudinalData.from_lists(
        [[1], [0, 2], np.arange(3)], [[3], [1, 2], [4, 5, 6]], subjects=list("bac")
    ),
    "dicts": lambda: LongitudinalData.from_lists(
        {"a": [0, 2], "b": [1], "c": [0, 1, 2]}, {"c": [4, 5, 6], "a": [1, 2], "b": [3]}
    ),
    "long xarray": lambda: LongitudinalData.from_xarray(FRAME.to_xarray()),
    "shared times": lambda: LongitudinalData.from_xarray(
        FRAME.set_index(["time", "subject"]).value.to_xarray()
    ),
    "own times": lambda: LongitudinalData.from_xarray(PADDED),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_table(layout):
    data = LAYOUTS[layout]()
    assert_frame_equal(data.to_frame(), FRAME, check_dtype=False)
    assert (data.offsets.tolist(), data.n_dropped) == ([0, 2, 3, 6], 0)


def test_labels_keep_their_type_and_stay_apart():
    labels = [7, "7", "007", (1, "a"), datetime.date(2020, 1, 1), 2**60 + 1, 2**60]
    data = LongitudinalData.from_arrays(labels, range(7), range(7))
    assert dict(zip(data.subjects, data.values, strict=True)) == {
        k: i for i, k in enumerate(labels)
    }


def test_incomplete_rows_are_counted_and_reported():
    frame = helpers.table().astype({"subject": "Int64"})
    lost = int((frame.subject == 59).sum())
    frame.loc[0, "time"], frame.loc[8, "subject"] = NAN, pd.NA
    frame.loc[frame.index[-lost:], "value"] = NAN
    with pytest.warns(DataWarning, match=rf"{lost + 2} rows.*1 with no 'time'.*1 subject: 59"):
        data = LongitudinalData.from_frame(frame)
    assert (data.n_dropped, data.dropped_subjects) == (lost + 2, (59,))
    assert f"{lost + 2} incomplete rows" in repr(geofpca.fit(data, n_basis=4, n_components=1))


@pytest.mark.parametrize(
    "build",
    [
        lambda: LongitudinalData.from_lists([[0, 1], []], [[1, 2], []]),
        lambda: LongitudinalData.from_arrays(
            [0, 0, 1], [0, 1, 2], np.ma.masked_equal([1, 2, -9], -9)
        ),
        lambda: LongitudinalData.from_xarray(
            xr.DataArray([[1, 2], [NAN, NAN]], {"time": [0, 1]}, ("subject", "time"))
        ),
    ],
)
def test_a_subject_without_values_is_reported(build):
    with pytest.warns(DataWarning, match="No visit is left"):
        assert build().dropped_subjects == (1,)


def test_dates_in_any_form_are_the_same_instants():
    dates = pd.date_range("2021-03-27", periods=3)
    forms = (
        dates.date,
        dates.as_unit("s"),
        dates.to_period("D"),
        dates.tz_localize("UTC").tz_convert("CET"),
    )
    for form in forms:
        data = LongitudinalData.from_arrays([1, 1, 1], form, [1, 2, 3])
        assert (data.times.tolist(), data.time_unit) == ([18713, 18714, 18715], "days")


def test_bundled_data():
    cd4, pbcseq = geofpca.datasets.cd4(), geofpca.datasets.pbcseq()
    assert (cd4.n_subjects, cd4.n_observations) == (283, 1817)
    assert (pbcseq.n_subjects, pbcseq.n_observations) == (312, 1945)
    assert cd4.to_frame().duplicated(["id", "years"]).any()
    assert np.diff(cd4.offsets).min() == 1
    with pytest.raises(DataError, match="albumin"):
        geofpca.datasets.pbcseq("chol")
