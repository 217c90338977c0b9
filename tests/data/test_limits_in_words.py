"""Values such as "less than 0.5" are censored, as "<0.5" is."""

import pandas as pd
import pytest

import geofpca
from geofpca import DataError, LongitudinalData

BELOW = [
    "LESS THAN 0.5", "less than0.5", "Less  Than\xa0.5", "Below 0.5", "under 0.5", "LT 0.5",
    "lower than 5E-1", "less than or equal to 0.5", "at most 0.5", "no more than 0.5",
    "0.5 or less", "0.5 and below", "<= 0.5",
]  # fmt: skip
ABOVE = [
    "GREATER THAN 9", "more than 9", "Above 9", "over 9", "gt 9", "higher than: 9", "at least 9",
    "Greater than or equal to 9", "not less than 9", "9 or more", "9 AND OVER", "≥9",
]  # fmt: skip


def table(*values):
    return pd.DataFrame({"subject": 1, "time": range(len(values)), "value": values})


@pytest.fixture(params=["memory", "categories", "csv", "parquet"])
def load(request, tmp_path):
    def load(frame, **options):
        if request.param == "memory":
            return LongitudinalData.from_frame(frame, **options)
        if request.param == "categories":
            return LongitudinalData.from_frame(frame.astype({"value": "category"}), **options)
        getattr(frame, f"to_{request.param}")(tmp_path / "visits", index=False)
        return geofpca.read(tmp_path / "visits", **options)

    return load


def test_every_wording_gives_its_side(load):
    data = load(table("1.5", *BELOW, *ABOVE), censored=True)
    assert data.values.tolist() == [1.5] + [0.5] * len(BELOW) + [9] * len(ABOVE)
    assert data._details["censored"].tolist() == [0] + [-1] * len(BELOW) + [1] * len(ABOVE)


@pytest.mark.parametrize("limits", [BELOW[:1], ABOVE[-3:-2], BELOW + ABOVE])
def test_the_refusal_names_censored_and_not_missing(load, limits):
    with pytest.raises(DataError, match="censored=True") as refusal:
        load(table("1.5", "2.5", "3.5", *limits))
    assert "missing" not in str(refusal.value)


def test_a_decimal_comma_in_a_wide_table(tmp_path):
    (path := tmp_path / "a.csv").write_text("subject;value_0;value_6\n1;below 0,5;over 1.200,5\n")
    data = geofpca.read(path, wide=True, censored=True)
    assert (data.values.tolist(), data._details["censored"].tolist()) == ([0.5, 1200.5], [-1, 1])


def test_labels_with_such_words_stay_labels(load):
    assert load(table("Below average", "Overweight"), censored=True).values.tolist() == [0, 1]
    assert load(table("over 65", "under 65")).values.tolist() == [0, 1]
    grades = ["under 5", "5 to 10", "over 10"]
    frame = table(*grades, "less than 2", "3").assign(test=[*"aaabb"])
    data = load(frame, outcome="test", grades={"a": grades}, censored=True)
    assert data.values.tolist() == [0, 1, 2, 2, 3]
    assert data._details["censored"].tolist() == [0, 0, 0, -1, 0]
