"""Files as people export them give the right table, or a message that says what to do.

Every case is read from Python and through the command line, which must agree.
"""

import bz2
import datetime
import gzip
import io
import lzma
import re
import sys
import warnings
import zipfile
from pathlib import Path

import helpers
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError
from geofpca.cli import main

REFERENCE = Path(__file__).parents[1] / "reference"
CLEAN = helpers.table(n=40, visits=(4, 4)).set_axis(["id", "t", "y"], axis=1).round(3)
YEARS = {"since_first_visit": True, "time_unit": "years"}


def flags(options):
    for name, given in options.items():
        name = name.replace("_", "-").replace("covariates", "constant-effects")
        if isinstance(given, bool):
            yield f"--{'' if given else 'no-'}{name}"
        elif isinstance(given, dict):
            yield from (f"--{name}", *(f"{key}={entry}" for key, entry in given.items()))
        else:
            yield from (f"--{name}", *map(str, given if isinstance(given, list) else [given]))


class Read(Exception):
    """Carries the data out of the command line, in place of a fit."""


@pytest.fixture
def read(tmp_path, monkeypatch, capsys):
    def stop(data, **_):
        raise Read(data)

    def read(content, *patterns, **options):
        """The data, after checking that the warnings are just those that match `patterns`."""
        path = content if isinstance(content, Path) else tmp_path / "visits.txt"
        if path is not content:
            content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = {"subject": "id", "time": "t", "value": "y"} | options
        with monkeypatch.context() as patch:
            patch.setattr(geofpca, "fit", stop)
            try:
                shell = main(["fit", str(path), "--out", str(tmp_path / "out"), *flags(options)])
            except Read as done:
                (shell,) = done.args
        printed = capsys.readouterr().err
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                data = geofpca.read(path, **options)
        except DataError as error:
            assert (shell, printed.splitlines()[-1]) == (1, f"geofpca: {error}")  # noqa: PT017
            raise
        messages = [str(warning.message) for warning in caught]
        assert printed == "".join(f"warning: {message}\n" for message in messages)
        assert len(messages) == len(patterns), messages
        for pattern, message in zip(patterns, messages, strict=True):
            assert re.search(pattern, message), message
        assert_frame_equal(shell.to_frame(), data.to_frame())
        return data

    return read


@pytest.fixture
def stat(tmp_path):
    def write(kind, columns, **about):
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), tmp_path / kind, **about)
        return tmp_path / kind

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(rows, *merged):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def assert_clean(data):
    assert_frame_equal(data.to_frame(), CLEAN.sort_values(["id", "t", "y"], ignore_index=True))


@pytest.mark.parametrize(
    ("kind", "display"),
    [("sav", "TIME8"), ("sav", "DTIME11"), ("xport", "TIME8."), ("xport", "HHMM5.")],
)
def test_durations_go_past_a_day(read, stat, kind, display):
    columns = {"id": 1, "t": 3600.0 * np.array([1, 5, 26]), "y": [1, 2, 3]}
    path = stat(kind, columns, variable_format={"t": display})
    assert read(path, time_unit="hours").times.tolist() == [1, 5, 26]


# Each number is 1 July 2020 in that format, by the programs' manuals.
@pytest.mark.parametrize(
    ("kind", "number", "display"),
    [
        *(("dta", 22097, shown) for shown in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%dD_m")),
        ("dta", 22097 * 864e5, "%tcDDmonCCYY_HH:MM"),
        ("dta", 22097 * 864e5 + 27_000, "%tC"),
        *(("dta", *pair) for pair in ((3146, "%tw"), (726, "%tm"), (242, "%tq"), (121, "%th"))),
        *(("xport", 22097, shown) for shown in ("DATE11.", "DDMMYYP10.", "WORDDATE.", "YYQ6.")),
        *(("xport", 22097 * 86400, shown) for shown in ("DATETIME16.", "E8601DT19.", "DTDATE9.")),
        *(("sav", 13_812_940_800, shown) for shown in ("ADATE10", "MOYR8", "QYR8", "DATETIME20")),
    ],
)
def test_date_formats(read, stat, kind, number, display):
    path = stat(kind, {"id": [1], "t": float(number), "y": 1}, variable_format={"t": display})
    # Stata's weeks start on 1 January, so the 27th starts on 1 July in a leap year.
    assert read(path).to_frame().t[0] == pd.Timestamp("2020-07-01")


@pytest.mark.parametrize(
    ("numbers", "layout", "unit", "expected"),
    [
        ([43845, 44210], "excel", "years", 365 / 365.25),
        ([21929, 22294], "sas", "years", 365 / 365.25),
        ([201912, 202001], "%Y%m", "months", 31 / 30.4375),
        ([1_600_000_000, 1_600_086_400], "unix", "days", 1),
    ],
)
def test_dates_written_as_numbers(read, numbers, layout, unit, expected):
    frame, clock = pd.DataFrame({"id": 1, "t": numbers, "y": [5, 6]}), YEARS | {"time_unit": unit}
    read(frame, f"look like dates.*2 rows.*date_format='{layout}'", **clock)
    assert read(frame, date_format=layout, **clock).times == pytest.approx([0, expected])


def test_two_parameters(read):
    other = CLEAN.assign(y=[f"{37 + k % 7 / 10}" for k in range(160)], PARAMCD="TEMP")
    both = pd.concat([CLEAN.assign(PARAMCD="SYSBP"), other])
    read(both, r"320 rows.*'PARAMCD'.*where=\{'PARAMCD': 'SYSBP'\} \(--where 'PARAMCD=SYSBP'\)")
    both = both.astype(object)
    both.loc[both.PARAMCD == "TEMP", ["t", "y"]] = "not done"
    assert_clean(read(both, where={"PARAMCD": "SYSBP"}))
    with pytest.raises(DataError, match=r"No row has 'sysbp'.*'SYSBP', 'TEMP'"):
        read(both, where={"PARAMCD": "sysbp"})


def test_rows_entered_twice(read):
    twice = pd.concat([CLEAN, CLEAN])
    read(twice, r"exact copies.*160 rows \(at 162, 163, 164, …\).*duplicates='drop'")
    assert read(twice, duplicates="keep").n_observations == 320
    assert_clean(data := read(twice, duplicates="drop"))
    assert "160 copied rows left out" in repr(data)


@pytest.mark.parametrize(("name", "shuffled"), [("site", False), ("site", True), ("ort", False)])
def test_labels_that_repeat_across_sites(read, name, shuffled):
    frame = CLEAN.assign(id=CLEAN.id % 20, **{name: np.where(CLEAN.id < 20, "A", "B")})
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    assert read(frame, rf"160 rows.*subject=\['{name}', 'id'\]").n_subjects == 20
    data = read(frame, subject=[name, "id"], covariates=[name])
    assert (data.n_subjects, data.subjects[21]) == (40, ("B", 1))
    assert list(data.to_frame()) == [name, "id", "t", "y"]


def test_a_label_on_two_rows_of_a_wide_table(read):
    text = "id,site,y_0,y_6\n1,A,5,6\n2,A,6,7\n1,B,4,\n"
    read(text, r"2 rows \(at 2, 4\).*subject=\['site', 'id'\]", wide=True)
    assert read(text, wide=True, subject=["site", "id"]).n_subjects == 3


def test_summaries_below_the_subjects(read):
    text = "id,y_0,y_6\n1,5,6\n2,6,7\n3,4,5\n\nMean,5,6\nSD,1,1\nTotal,15,18\n"
    data = read(text, r"3 rows \(at 6, 7, 8\) labelled 'Mean', 'SD', 'Total'", wide=True)
    assert data.subjects.tolist() == [1, 2, 3]
    assert read("id,y_0,y_6\nAnn,5,6\nSD,6,7\nMax,4,5\n", wide=True).n_subjects == 3
    assert_clean(read(CLEAN.to_csv(index=False) + "Total,,99\n", "labelled 'Total'"))


@pytest.mark.parametrize("spread", [1, 150, 1000])
def test_two_codes_for_missing(read, spread):
    frame = CLEAN.assign(y=(np.abs(CLEAN.y) * spread).round())
    frame.loc[:5, "y"], frame.loc[6:20, "y"] = -999, 999
    read(frame, r"-999, 999 in 21 rows.*missing=\[-999, 999\]")
    assert read(frame, "Left out 21 rows", missing=[-999, 999]).n_observations == 139


def test_a_labelled_refusal(read, stat):
    columns = {"id": [1, 1, 2, 2], "t": [0, 6, 0, 6], "y": [21, -9, 24, 28]}
    path = stat("dta", columns, variable_value_labels={"y": {-9: "Refused"}})
    read(path, r"-9, labelled 'Refused', in 1 row \(at 2\).*missing=-9")
    for code in (-9, "Refused"):
        assert read(path, "Left out 1 row", missing=code).values.tolist() == [21, 24, 28]
    read(stat("dta", columns | {"y": [0, 3, 5, 10]}, variable_value_labels={"y": {0: "No pain"}}))


def test_labels_that_name_the_visits(read, stat):
    labels = {"t": {1: "Baseline", 2: "Week 4"}}
    path = stat("sav", {"id": 1, "t": [1, 2], "y": [5, 6]}, variable_value_labels=labels)
    read(path, "2 is 'Week 4'.*time_labels")
    assert read(path, time_labels={"Baseline": 0}).times.tolist() == [0, 4]


def test_a_placeholder_date(read):
    text = "id,t,y\n1,2020-01-15,5\n1,1900-01-01,9\n1,2020-06-01,4\n"
    read(text, r"1900-01-01 in 1 row \(at 3\).*missing='1900-01-01'", since_first_visit=True)
    data = read(text, "Left out 1 row", since_first_visit=True, missing="1900-01-01")
    assert data.times.tolist() == [0, 138]


def test_dates_that_a_spreadsheet_swapped(read, workbook):
    dates = ["15/01/2020", datetime.date(2020, 4, 2), "20/03/2020"]
    path = workbook([("id", "t", "y"), *((1, date, k) for k, date in enumerate(dates))])
    read(path, r"1 row \(at 3\).*date_format='swapped'")
    assert read(path, date_format="swapped", since_first_visit=True).times.tolist() == [0, 20, 65]


def test_a_partial_date(read):
    text = "id,t,y\nA,2014-01-02,1\nA,2014-01,2\nA,2014-03-05,3\n"
    read(text, r"no day, such as '2014-01', in 1 row \(at 3\).*missing='2014-01'")
    assert read(text, "Left out 1 row", missing="2014-01").values.tolist() == [1, 3]


def test_case_and_spaces_in_labels(read):
    text = "id,t,y,sex\nP01,0,4,M\np01,3,5,M\nP02,0,6,m\nP02,3,3,m\nP03,0,1,F\n"
    read(text, "'P01', 'p01'.*ignore_case=True", "'M', 'm'", covariates=["sex"])
    merged = read(text, covariates=["sex"], ignore_case=True)
    assert merged.covariates.sex.to_dict() == {"P01": "M", "P02": "M", "P03": "F"}
    assert read(text, ignore_case=False).n_subjects == 4
    text = "id,t,y,arm\na\xa01,0,5,low\xa0dose\na 1,3,4,low dose\nb,0,4,placebo\n"
    assert read(text, covariates=["arm"]).covariates.arm.tolist() == ["low dose", "placebo"]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_keep_their_order(read, stat, kind):
    columns = {"id": range(4), "t": 0, "y": 1, "arm": [2, 0, 3, 1], "age": [40, 51, -9, 62]}
    labels = {"arm": {0: "Placebo", 1: "Low", 2: "High"}, "age": {-9: "Refused"}}
    path = stat(kind, columns, variable_value_labels=labels)
    table = read(path, "'age' holds -9, labelled", covariates=["arm", "age"]).covariates
    assert table.arm.cat.categories.tolist() == ["Placebo", "Low", "High", "3"]
    assert table.age.dtype == float
    for entry in (1, "Low"):
        assert read(path, where={"arm": entry}).subjects.tolist() == [3]


@pytest.mark.parametrize(("sep", "decimal"), [(" ", "."), (",", "."), (";", ","), ("\t", ",")])
def test_no_header(read, sep, decimal):
    text = CLEAN.to_csv(sep=sep, decimal=decimal, header=False, index=False)
    data = read(text, subject="1", time="2", value="3", header=False)
    assert_frame_equal(data.to_frame().set_axis(CLEAN.columns, axis=1), read(CLEAN).to_frame())
    with pytest.raises(DataError, match=r"no header.*header=False \(--no-header\)"):
        read(text)


def test_a_visit_never_passes_for_the_header(read):
    positions = {"subject": "1", "time": "2", "value": "3"}
    with pytest.raises(DataError, match="no header"):
        read("1 1 3\n1 2 3\n1 3 3\n", **positions)
    read("1 2 3\n1 4 4\n", "taken as the header.*header=False", **positions)
    assert read("1 2 3\n1 4 4\n", header=True, **positions).n_observations == 1


def test_age_from_the_date_of_birth(read):
    text = "id,dob,t,y\n1,1980-02-01,2020-02-01,70\n1,,2024-02-01,71\n2,1976-05-01,2020-05-01,80\n"
    read(text, "looks like dates.*origin='dob'", covariates=["dob"])
    assert read(text, origin="dob", time_unit="years").times == pytest.approx([40, 44, 44])
    with pytest.raises(DataError, match="'dob' changes within subject 1"):
        read(text.replace("1,,", "1,1981-02-01,"), origin="dob")


def test_labels_written_once(read, workbook):
    rows = [("id", "t", "y"), ("A", 0, 5), (None, 4, 6), (None, 12, 7), ("B", 0, 5), (None, 4, 8)]
    assert read(workbook(rows, "A2:A4", "A5:A6")).offsets.tolist() == [0, 3, 5]
    text = pd.DataFrame(rows[1:], columns=rows[0])
    read(text, r"3 rows \(at 3, 4, 6\).*fill_down=True", "Left out 3 rows")
    assert read(text, fill_down=True).offsets.tolist() == [0, 3, 5]


def test_names_of_visits(read):
    text = "id,t,y\n1,Baseline,5\n1,Week 4,6\n2,BASELINE,5\n2,Week 12,8\n"
    with pytest.raises(DataError, match="time_labels") as refusal:
        read(text)
    assert "missing" not in str(refusal.value)
    data = read(text, time_labels={"Baseline": 0})
    assert (data.times.tolist(), data.time_unit) == ([0, 4, 0, 12], "weeks")
    assert read("id,t,y\n1,m06,5\n1,m12,6\n").times.tolist() == [6, 12]
    mixed = "id,t,y\n1,Day 14,5\n1,4 weeks,6\n1,W6,6\n"
    with pytest.raises(DataError, match=r"'days', 'weeks'.*time_unit="):
        read(mixed)
    assert read(mixed, time_unit="weeks").times.tolist() == [2, 4, 6]
    wide = read("id,y_base,y_6\n1,5,6\n", wide=True, time_labels={"base": -1})
    assert wide.times.tolist() == [-1, 6]


@pytest.mark.parametrize("sep", " ,;\t")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("name", ["{}", "visit.{}"])
def test_row_names_of_r(read, sep, quote, name):
    rows = CLEAN.sample(frac=1, random_state=0).itertuples()
    lines = [sep.join(f"{quote}{column}{quote}" for column in CLEAN)]
    lines += [sep.join([quote + name.format(k + 1) + quote, *map(str, r)]) for k, *r in rows]
    assert_clean(read("\n".join(lines), decimal="."))


def test_units_comments_and_repeated_headers(read, workbook):
    header, *rows = CLEAN.to_csv(index=False).splitlines()
    for units in (",weeks,kg", "Patient,Visit week,Count (10^9/L)"):
        assert_clean(read("\n".join([header, units, *rows]), r"1 row \(at 2\) under the header"))
    comments = ["# one", "# one, two, three", '# one,"two', "#,,"]
    assert_clean(read("\n".join([*comments, header, *rows[:9], *comments, *rows[9:], *comments])))
    assert_clean(read("\n".join([header, *rows, "# 7,0.5,1"]), "behind a #"))
    cells = [list(CLEAN), *CLEAN.to_numpy().tolist()]
    assert_clean(read(workbook([*cells[:9], ["# page 2"], cells[0], *cells[9:]])))


def test_a_stage_is_a_category(read):
    text = "id,t,y,stage\n1,0,5,1\n2,3,4,2\n3,0,4,3a\n4,2,3,4\n"
    with pytest.raises(DataError, match=r"categorical=\['stage'\]"):
        read(text, covariates=["stage"])
    assert read(text, categorical=["stage"]).covariates.stage.tolist() == ["1", "2", "3a", "4"]


def test_names_of_time_zones(read):
    text = "id,t,y\n1,2021-03-27 09:00:00 CET,1\n1,2021-03-28 09:00:00 CEST,2\n"
    assert read(text, since_first_visit=True, time_unit="hours").times.tolist() == [0, 23]
    with pytest.raises(DataError, match="name of the time zone, IST"):
        read(text.replace("CEST", "IST"))


def test_columns_named_after_the_time(read):
    text, names = "id,week0,week1,week2\n1,20,21,23\n", {"time": "week", "value": "score"}
    assert read(text, wide=True, **names).to_frame().score.tolist() == [20, 21, 23]
    with pytest.raises(DataError, match="wide=True"):
        read(text, **names)
    with pytest.raises(DataError, match="Name their stem, as in value='pain'"):
        read("id,week1,pain1\n1,0,7\n", wide=True, **names)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, gzip.compress, zipped])
@pytest.mark.parametrize("kind", ["csv", "feather"])
def test_compressed_files(read, pack, kind):
    getattr(CLEAN, f"to_{kind}")(buffer := io.BytesIO())
    content = buffer.getvalue()
    assert_clean(read(zipped(visits=content) if pack is zipped else pack(content)))


def test_an_archive_of_several_files(read):
    content = zipped(notes="Read me", visits=CLEAN.to_csv())
    with pytest.raises(DataError, match=r"holds 'notes', 'visits'.*sheet="):
        read(content)
    assert_clean(read(content, sheet="visits"))


@pytest.mark.parametrize("name", ["tables.rds", "tables.RData"])
def test_files_of_r(read, name):
    for time in ("day", "moment", "since"):
        options = {"time": time, "covariates": ["arm"], "since_first_visit": True}
        data = read(REFERENCE / name, "1 with no 'id'", **options)
        assert (data.subjects.tolist(), data.times.tolist()) == ([1, 2], [0, 7, 0, 14])
        assert data.covariates.arm.cat.categories.tolist() == ["placebo", "high"]


@pytest.mark.usefixtures("undrawn")
def test_standard_input(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.to_csv().encode())))
    words = "fit - --subject id --time t --value y --n-basis 2 --n-components 1 --out"
    assert main([*words.split(), str(tmp_path)]) == 0
    assert "160 observations" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"SQLite format 3\0", "SQLite"), (b"\x28\xb5\x2f\xfd", "Zstandard"), (b'[{"id"', "JSON")],
)
def test_formats_that_are_not_read_are_named(read, start, name):
    with pytest.raises(DataError, match=f"{name}.*does not read"):
        read(start + bytes(50))


def test_a_dash_or_an_m_in_the_name_of_a_visit(read):
    assert read("id,t,y\n1,week-0,1\n1,week-4,2\n").times.tolist() == [0, 4]
    assert read("id,t,y\n1,Day-7,1\n1,Day1,2\n1,Day - 3,2\n").times.tolist() == [-7, 1, 3]
    assert read("id,t,y\n1,0m,1\n1,30m,2\n", time_unit="hours").times.tolist() == [0, 0.5]
    with pytest.raises(DataError, match=r"time_labels=\{'C1D1': 0\}[^.]*\.$"):
        read("id,t,y\n1,C1D1,1\n1,C1D8,2\n")
    assert read("id,y,y_3\n1,5,6\n", wide=True, time_labels={"y": 0}).times.tolist() == [0, 3]


def test_an_unused_first_column(read):
    read("row,id,t,y\n1,101,0,10,1\n2,101,6,12,1\n", "taken as R's row name")
    assert read("note,id,t,y\nok,1,0,1\n# redo,2,0,3\nok,2,1,4\n").n_observations == 3


def test_labels_of_haven(read):
    data = read(REFERENCE / "labelled.rds", "1 with no 'y'", covariates=["arm"])
    assert data.covariates.arm.cat.categories.tolist() == ["Placebo", "Low", "High"]
    assert data.values.tolist() == [5, 6, 7]


@pytest.mark.parametrize("code", [-999.9, 777, -8, -1])
def test_other_codes_in_single_precision(read, tmp_path, code):
    frame = CLEAN.assign(y=(CLEAN.y + 100).mask(CLEAN.index == 3, code).astype("float32"))
    frame.to_parquet(path := tmp_path / "visits.parquet")
    read(path, f"holds {code} in 1 row")
    assert read(path, "Left out 1 row", missing=code).values.min() > 90


def test_whole_numbers_from_two_exports(read):
    assert read("id,t,y\n1,0,5\n2,0,6\n1.0,3,7\n").subjects.tolist() == [1, 2]


def test_a_condition_loses_no_row_unsaid(read):
    text = "id,arm,t,y\n1,Low,0,5\n1,,3,6\n2,High,0,4\n2,High,3,8\n"
    read(text, r"1 row \(at 3\) with no 'arm'.*fill_down", where={"arm": "Low"})
    assert read(text, where={"arm": "Low"}, fill_down=True).n_observations == 2
    read(text.replace("High,3", "high,3"), "only in case", where={"arm": "High"})


@pytest.mark.parametrize("label", ["All", "St. Dev.", "Group mean", "Mean (SD)", "Keskiarvo"])
def test_other_words_for_a_summary(read, label):
    data = read(f"id,y_0,y_6\n1,5,6\n2,6,7\n3,4,5\n{label},5,6\n", re.escape(label), wide=True)
    assert data.n_subjects == 3 + (label == "Keskiarvo")


def test_the_encoding_of_an_old_stata_file(read, tmp_path):
    name = "Dvořák".encode("cp1250").decode("latin-1")
    pd.DataFrame({"id": name, "t": [0, 1], "y": [4, 5]}).to_stata(path := tmp_path / "visits.dta")
    assert read(path, encoding="windows-1250").subjects.tolist() == ["Dvořák"]
