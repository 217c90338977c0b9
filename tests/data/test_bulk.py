"""The bulk parser and the row-by-row one give the same data, warnings and errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.data.files import bulk, text

CELLS = {
    "subject": [["1", "2", "30"], ["a", "B", "c d", '"e,f"'], ["007", "7", "8"], ["#1", "#2"]],
    "time": [
        ["0", "1", "12"],
        ["0.25", "1.5", "3"],
        ["1.234", "2.345"],
        ["2020-01-31", "2021-03-04"],
        ["2020-01-31 10:00:00", "2021-03-04 23:59:01"],
        ["20200131", "20210304"],
    ],
    "value": [["0.1", "-2.75", "1e3"], ["3", "4", "-99"], ['"0,5"', '"1,25"'], ["1.200", "950"]],
}
ODD_CELLS = ["", "NA", "n/A", " 5 ", "inf", "x", "+1", "01", "True", "1,234", '"2"', "5'2\"", "."]
ODD_LINES = ["", ",,", " , ,", "# note", "#a,b,c", "1,2", "1,2,3,4", "subject,time,value", '1,"2']


@st.composite
def files(draw):
    styles = [draw(st.sampled_from(options)) for options in CELLS.values()]
    rows = [[draw(st.sampled_from(style)) for style in styles] for _ in range(6)]
    for _ in range(draw(st.integers(0, 2))):
        rows[draw(st.integers(0, 5))][draw(st.integers(0, 2))] = draw(st.sampled_from(ODD_CELLS))
    lines = [",".join(row) for row in rows]
    for line in draw(st.lists(st.sampled_from(ODD_LINES), max_size=1)):
        lines.insert(draw(st.integers(0, 6)), line)
    end = draw(st.sampled_from(["\n", "\r\n"]))
    return end.join([",".join(CELLS), *lines]) + draw(st.sampled_from(["", end]))


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = geofpca.read(path).to_frame().to_dict("list")
        except DataError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True)
@given(files(), st.sampled_from([2, 100]))
def test_both_parsers_agree(tmp_path_factory, content, seen):
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_bytes(content.encode())
    kinds = text._kinds
    with pytest.MonkeyPatch.context() as patch:
        # In a long file, odd cells lie beyond the rows that were looked at.
        patch.setattr(text, "_kinds", lambda top, *rest: kinds(top[:seen], *rest))
        quick = outcome(path)
        patch.setattr(bulk.Layout, "read", lambda *_: None)
        assert quick == outcome(path)


def test_a_long_clean_file_is_exact_and_never_read_row_by_row(tmp_path, monkeypatch):
    rng, size = np.random.default_rng(0), 30_000
    frame = pd.DataFrame(
        {
            "subject": rng.integers(5000, size=size),
            "time": rng.random(size).round(3) * 10.0 ** rng.integers(-9, 3, size),
            "value": rng.normal(size=size),
        }
    )
    frame.to_csv(path := tmp_path / "long.csv", index=False)
    monkeypatch.delattr(text, "_row_by_row")
    expected = frame.sort_values(list(frame))
    for data in (geofpca.read(path), LongitudinalData.from_frame(frame)):
        assert_array_equal(data.to_frame(), expected)
    with path.open("a") as file:
        file.write("\n# the end\n1,2,3..4\n")
    with pytest.raises(DataError, match=r"'3..4' in row 30,?004"):
        geofpca.read(path)


def test_a_sparse_wide_table_gives_its_filled_cells(tmp_path):
    rng = np.random.default_rng(0)
    cells = np.where(rng.random((60, 300)) < 0.05, rng.normal(size=(60, 300)), np.nan)
    table = pd.DataFrame(cells).add_prefix("value").rename_axis("subject")
    table.to_csv(path := tmp_path / "wide.csv")
    data = geofpca.read(path, wide=True)
    assert_array_equal(data.times, np.nonzero(np.isfinite(cells))[1])
    assert_array_equal(data.values, cells[np.isfinite(cells)])


def test_a_wide_table_of_too_many_cells_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    header = ",".join(["subject", *(f"value{k}" for k in range(3000))])
    (path := tmp_path / "wide.csv").write_text(header + "\n1" * 10_000 + "\n")
    monkeypatch.delattr(text, "_row_by_row")
    with pytest.raises(DataError, match=r"10,000 × 3,000 cells.*one row for each visit"):
        geofpca.read(path, wide=True)


@pytest.mark.parametrize("top", ["", "\n", ",,\n", "# note\n"])
def test_a_line_above_a_table_with_no_header_costs_no_row(tmp_path, top):
    (path := tmp_path / "bare.csv").write_text(top + "a,0,1.5\na,1,2.5\nb,0,3.5\n")
    data = geofpca.read(path, header=False, subject="1", time="2", value="3")
    assert data.values.tolist() == [1.5, 2.5, 3.5]
