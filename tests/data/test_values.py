"""Values that are labels or limits, and the columns that go with them."""

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import DataError, LongitudinalData


def written(tmp_path, values, delimiter=","):
    rows = [delimiter.join([str(k // 2), str(k % 2), value]) for k, value in enumerate(values)]
    (path := tmp_path / "visits.csv").write_text(
        "\n".join([delimiter.join(["subject", "time", "value"]), *rows]), encoding="utf-8"
    )
    return path


def in_memory(values, **options):
    rows = np.arange(len(values))
    return LongitudinalData.from_arrays(rows // 2, rows % 2, values, **options)


def test_limits_are_read_when_asked_for(tmp_path):
    values = ["<50", "120.5", ">750000", "≤ 20"]
    path = written(tmp_path, values)
    for load in (lambda **o: geofpca.read(path, **o), lambda **o: in_memory(values, **o)):
        frame = load(censored=True).to_frame()
        assert frame.value.tolist() == [50, 120.5, 750000, 20]
        assert frame.censored.tolist() == [-1, 0, 1, -1]
        with pytest.raises(DataError, match="censored=True"):
            load()


def test_limits_with_decimal_commas(tmp_path):
    data = geofpca.read(written(tmp_path, ["<0,5", "1,25", "3", "<0,5"], ";"), censored=True)
    assert data.values.tolist() == [0.5, 1.25, 3, 0.5]


@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("FALSE", "TRUE"), ("Negative", "Positive"), ("mild", "severe")]
)
def test_two_labels_are_zero_and_one(tmp_path, labels):
    values = [labels[k] for k in (1, 0, 0, 1)]
    for data in (geofpca.read(written(tmp_path, values)), in_memory(values)):
        assert data.values.tolist() == [1, 0, 0, 1]


def test_categories_keep_their_order():
    values = pd.Categorical(["b", "a", "a", "b"], ["b", "a"])
    assert in_memory(values).values.tolist() == [0, 1, 1, 0]


def test_a_third_label_is_refused(tmp_path):
    with pytest.raises(DataError, match="but not a third"):
        geofpca.read(written(tmp_path, ["yes", "no", "maybe", "no"]))


def test_a_flag_does_not_say_which_side():
    with pytest.raises(DataError, match="Censoring is −1"):
        in_memory([1, 2, 3, 4], censored=[True, False, False, False])


def test_details_follow_their_rows():
    frame = pd.DataFrame({"subject": [2, 1, 2, 1], "time": [1, 1, 0, 0], "value": [1, 2, 3, 4]})
    frame["n"] = 10 * frame.value
    for data in (
        LongitudinalData.from_frame(frame, trials="n"),
        LongitudinalData.from_xarray(
            frame.set_index(["subject", "time"]).to_xarray(), value="value", trials="n"
        ),
        LongitudinalData.from_lists(
            [[1, 0], [1, 0]], [[2, 4], [1, 3]], trials=[[20, 40], [10, 30]]
        ),
    ):
        assert data.to_frame().iloc[:, -1].tolist() == [40, 20, 30, 10]
