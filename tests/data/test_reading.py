import gzip
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError, DataWarning, limits

CLEAN = "subject,time,value\n1,0,1234.5\n1,1.5,980\n2,2,-7.25\n3,0.25,12000\n3,3,0\n"
TABLE = pd.DataFrame(
    {
        "subject": [1, 1, 2, 3, 3],
        "time": [0, 1.5, 2, 0.25, 3],
        "value": [1234.5, 980, -7.25, 12000, 0],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "visits.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return geofpca.read(path, **options)

    return read


def long(*columns):
    return "subject,time,value\n" + "".join(
        ",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True)
    )


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": ("Étude à Genève\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands with commas": CLEAN.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "thousands with points": EUROPEAN.replace("1234,5", "1.234,5").replace("12000", "12.000"),
    "thousands with spaces": EUROPEAN.replace("1234,5", "1\u202f234,5").replace("12000", "12 000"),
    "thousands with apostrophes": CLEAN.replace("12000", "12'000"),
    "exponent and minus sign": CLEAN.replace("12000", "1.2E+04").replace("-", "−"),
    "quoted decimal commas": 'subject,time,value\n1,0,"1234,5"\n1,"1,5",980\n2,2,"-7,25"\n'
    '3,"0,25",12.000\n3,3,0\n',
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "runs of spaces": "  " + CLEAN.replace(",", "   "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "title": "Value by subject and time\nExported, 2020\n\n" + CLEAN,
    "title that names the columns": "subject time value\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "header in capitals": CLEAN.replace(HEADER, " Subject , TIME,Value "),
    "trailing delimiters": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "repeated header": "\n".join([HEADER, *ROWS[:2], "\ufeff" + HEADER, *ROWS[2:]]),
    "notes over two lines": "\n".join(
        [HEADER + ",note", *(row + ',"seen,\nagain"' for row in ROWS)]
    ),
    "row names": "\n".join([HEADER, *(f"{k},{row}" for k, row in enumerate(ROWS, 1))]).replace(
        ",", " "
    ),
    "labels as floats": TABLE.astype(float).to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_text_forms(read, form):
    assert_frame_equal(read(SAME[form]).to_frame(), TABLE)


def test_headers_with_spaces(read):
    text = CLEAN.replace(HEADER, "Patient ID,Visit time,CD4").replace(",", "   ")
    data = read(text, subject="patient_id", time="visit time", value="cd4")
    assert_frame_equal(data.to_frame().set_axis(TABLE.columns, axis=1), TABLE)


@pytest.mark.parametrize(
    "gap", ["", "NA", "n/a", "NaN", "NULL", ".", "-", "#N/A", "None", "?", "-999", "<50"]
)
def test_missing_values_are_counted(read, gap):
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert_frame_equal(read(CLEAN + f"3,4,{gap}\n", missing=[-999, "<50"]).to_frame(), TABLE)


def test_an_undeclared_code_for_missing_is_pointed_out(read):
    for name in ("time", "value", "age"):
        frame = pd.DataFrame({"subject": [1, 2, 3], "time": 1, "value": 1, "age": 1})
        with pytest.warns(DataWarning, match=f"'{name}' holds -999 in 1 row"):
            read(frame.assign(**{name: [4.5, -999, 5]}).to_csv(), covariates="age")


def test_a_code_for_missing_removes_no_plausible_time(read):
    with pytest.warns(DataWarning) as caught:
        data = read(long([1] * 5, [0, 3, 6, 9, -999], [5, 0, 7, 7, 1]), missing=np.array([0, -999]))
    assert data.times.tolist() == [0, 6, 9]
    assert "was kept" in str(caught[0].message)
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert_frame_equal(read(EUROPEAN + "3;4;-9,90\n", missing="-9,9").to_frame(), TABLE)


def test_months(read):
    assert read(long([1, 1], ["11.2020", "01.2021"], [1, 2]), since_first_visit=True).times[1] == 61


def test_labels_keep_their_zeros_and_accents(read):
    assert read(long(["007", "7", "7.0"], [0, 1, 2], [1, 2, 3])).subjects.tolist() == [
        "007",
        "7",
        "7.0",
    ]
    text = long(["Zoë", "Åsa"], [0, 1], [1, 2])
    with pytest.warns(DataWarning, match="Windows-1252.*'Zoë'"):
        assert read(text.encode("cp1252")).subjects.tolist() == ["Zoë", "Åsa"]
    assert (
        read(text.replace("Åsa", "Łucja").encode("cp1250"), encoding="cp1250").subjects[1]
        == "Łucja"
    )


DATES = pd.Series(pd.to_datetime(["2020-03-04", "2020-03-25", "2021-11-01"]))


@pytest.mark.parametrize(
    "layout",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d-%m-%Y",
            "%m/%d/%y",
            "%d/%m/%y",
        ),
        *(
            "%d%b%Y",
            "%d-%b-%y",
            '"%B %d, %Y"',
            "%d %B %Y",
            "%Y-%m-%dT%H:%M:%SZ",
            "%m/%d/%Y %I:%M %p",
        ),
        *("%d%b%Y:%H:%M:%S", "%Y-%m-%d 02:00:00+02:00"),
    ],
)
def test_dates(read, layout):
    data = read(long([1, 1, 1], DATES.dt.strftime(layout), [1, 2, 3]))
    assert data.to_frame().time.tolist() == DATES.tolist()


def test_time_since_the_first_visit_even_if_its_value_is_missing(read):
    with pytest.warns(DataWarning):
        data = read(
            long([1, 1, 2], DATES.dt.date, ["", 2, 3]), since_first_visit=True, time_unit="weeks"
        )
    assert (data.to_frame().time.tolist(), data.time_unit) == (pytest.approx([3, 0]), "weeks")


def test_durations(read):
    assert read(long([1, 1], ["0:30", "26:00:00"], [1, 2]), time_unit="hours").times.tolist() == [
        0.5,
        26,
    ]


REFUSED = {
    r"'time' holds '03/04/2020' in row 3.*date_format='%d/%m/%Y'": long(
        [1, 1], ["01/01/2020", "03/04/2020"], [1, 2]
    ),
    r"'value' holds '1,234' in row 3.*decimal='\.'": long([1, 1], [0, 1], [980, '"1,234"']),
    r"'value' holds '1\.234' in row 2.*--decimal": "subject;time;value\n1;0;1.234\n",
    r"'value' holds '<50' in row 4.*censored=True": CLEAN.replace("-7.25", "<50"),
    r"'time' holds 'baseline' in row 2": CLEAN.replace("1,0,", "1,baseline,"),
    r"'time' holds '31/02/2020' in row 3": long([1, 1], ["25/01/2020", "31/02/2020"], [1, 2]),
    r"nor a date like the others": long([1, 1], ["25/01/2020", "01/26/2020"], [1, 2]),
    r"'20200431' in row 3": long([1, 1, 1], [20200304, 20200431, 20210115], [1, 2, 3]),
    r"date_format='%y/%m/%d'": long([1, 1, 1], ["21/03/04", "21/05/28", "22/01/15"], [1, 2, 3]),
    r"'1\.200' in row 3": "subject\ttime\tvalue\n1\t0\t950\n1\t1\t1.200\n",
    r"Row 3 has 3 cells, but the header has 4": "subject,time,value,x\n#1,0,5,a\n#1,1,6\n",
    r"century": long([1, 1], ["25/01/68", "25/01/70"], [1, 2]),
    r"'7,25' in row 4.*other decimal mark": CLEAN.replace("-7.25", '"7,25"').replace("980", "9.8"),
    r"Infinite": CLEAN.replace("980", "inf"),
    r"Row 2 has 4 cells": CLEAN.replace(".", ","),
    r"Row 3 has 3 cells": "subject time value age\n1 0 5 40\n1 6 40\n",
    r"Row 4 has 4 cells": "subject time value\n1 0 5 x\n2 0 6 x\n2 1 7 x\n",
    r"quote in row 3": CLEAN.replace("980", '"980'),
    r"rounded the label": long(["1.23E+11"], [0], [1]),
    r"no column 'value'. The columns are 'subject', 'time', 'y'": "My study\n"
    + EUROPEAN.replace("value", "y"),
    r"several columns called 'time'": "subject,time,value,time\n1,2,3,4\n",
    r"wide=True": "subject,value1,value2,value3\n1,2,3,4\n",
    r"file has no rows": "\n",
    r"header but no rows": HEADER,
    r"not text": b"\x00\x01\x02\x03binary\xff" * 9,
    r"Row 7 is not valid text": CLEAN.encode() + b"\x81,1,1",
    r"cannot be read as a spreadsheet": b"PK\x03\x04broken",
    r"damaged gzip": gzip.compress(CLEAN.encode())[:-9],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause(read, cause):
    with pytest.raises(DataError, match=cause):
        read(REFUSED[cause])


def test_options_settle_what_is_ambiguous(read):
    text = long([1], ["03/04/2020"], ['"1,234"'])
    for options, expected in (
        ({"date_format": "%d/%m/%Y", "decimal": ","}, [pd.Timestamp("2020-04-03"), 1.234]),
        ({"date_format": "%m/%d/%Y", "decimal": "."}, [pd.Timestamp("2020-03-04"), 1234]),
    ):
        assert read(text, **options).to_frame().iloc[0, 1:].tolist() == expected


def test_covariates(read):
    text = "subject;time;value;age;arm;drug\n1;0;1;40,5;2;none\n1;1;2;;;\n2;0;3;51;1;A\n"
    table = read(text, covariates=["age", "drug"], categorical=["arm"]).covariates
    assert table.to_dict("list") == {"age": [40.5, 51], "drug": ["none", "A"], "arm": ["2", "1"]}


@pytest.mark.parametrize(
    "text",
    [
        "subject,value0,value0.25,value1.5,value2,value3\n"
        "1,1234.5,,980,,\n2,,,,-7.25,\n3,,12000,,,0\n",
        "subject;0;0,25;1,5;2;3\n1;1234,5;;980\n2;;;;-7,25;\n3;NA;12000;;;0\n",
        "subject,Time 1,Value 1,Time 2,Value 2\n"
        "1,0,1234.5,1.5,980\n2,2,-7.25,,\n3,3,0,0.25,12000\n",
    ],
)
def test_wide_tables(read, text):
    assert_frame_equal(read(text, wide=True).to_frame(), TABLE)


def test_wide_headers(read):
    text = "subject,visit day1,cd4 count 1,visit day2,cd4_count_2\n1,0,6,70,8\n"
    assert read(text, wide=True, value="cd4_count", time="visit_day").times.tolist() == [0, 70]
    with pytest.warns(DataWarning, match="If 'visit day1', 'visit day2' hold times"):
        read(text, wide=True, value="cd4_count")
    with pytest.warns(DataWarning, match="'baseline', '12 mo' hold times or further visits"):
        read("subject,baseline,6,12 mo\n1,5,6,7\n", wide=True)
    assert read("subject,value_-1,value_2\n1,5,6\n", wide=True).times.tolist() == [-1, 2]
    assert read("subject,value-1,value-2\n1,5,6\n", wide=True).times.tolist() == [1, 2]
    for header, cause in {
        "value_6m,value_1y": "not numbered in one way",
        "value_baseline,value_1": "does not end in one number",
        "valuebl,valuem6": "does not end in one number",
        "time_1,value_2": "do not pair up",
    }.items():
        with pytest.raises(DataError, match=cause):
            read(f"subject,{header}\n1,5,6\n", wide=True)


def write_workbook(table, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["this study"]}).to_excel(book, sheet_name="Notes")
        table.rename(columns=str.title).to_excel(
            book, sheet_name="Visits", startrow=2, startcol=1, index=False
        )


WRITERS = {
    "xlsx": write_workbook,
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False),
    "xpt": lambda table, path: pytest.importorskip("pyreadstat").write_xport(table, path),
    "sav": lambda table, path: pytest.importorskip("pyreadstat").write_sav(table, path),
    "nc": lambda table, path: table.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "padded.nc": lambda table, path: (
        table.set_index(["subject", "time"]).to_xarray().to_netcdf(path, engine="h5netcdf")
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("dated", [False, True])
def test_other_formats(tmp_path, kind, dated):
    table = TABLE
    if dated:
        dates = pd.Timestamp("2020-03-04") + pd.to_timedelta(4 * TABLE.time, "D")
        table = TABLE.assign(subject=["007", "007", "7", "x", "x"], time=dates.dt.as_unit("us"))
    with warnings.catch_warnings(action="ignore"):
        WRITERS[kind](table, path := tmp_path / f"visits.{kind}")
    assert_frame_equal(geofpca.read(path).to_frame(), table, check_dtype=False)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError, match="cannot be read as"):
        geofpca.read(path)


def test_sas():
    assert_frame_equal(
        geofpca.read(Path(__file__).parents[1] / "reference/visits.sas7bdat").to_frame(), TABLE
    )


def test_spreadsheet_rows_and_sheets_are_named(tmp_path):
    write_workbook(TABLE.assign(value=[1, 2, "<50", 4, 5]), path := tmp_path / "visits.xlsx")
    with pytest.raises(DataError, match="'Value' holds '<50' in row 6"):
        geofpca.read(path)
    with pd.ExcelWriter(path) as book:
        TABLE[:2].to_excel(book, sheet_name="Old")
        TABLE.to_excel(book, sheet_name="New")
    with pytest.raises(DataError, match="sheet='Old'"):
        geofpca.read(path)
    assert (
        geofpca.read(path, sheet="New").n_observations
        == geofpca.read(path, sheet=2).n_observations
        == 5
    )


def test_limits(read, tmp_path, monkeypatch, cd4_fit):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="larger than 1 GiB"):
        geofpca.read(path)
    with pytest.raises(DataError, match="283 × 1,000,000 numbers"):
        cd4_fit.predict(time=np.ones(10**6))
    with pytest.raises(DataError, match="The covariance would hold"):
        cd4_fit.covariance(np.ones(10**5))
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(DataError, match="more than 3 rows"):
        read(CLEAN)


PIECES = st.sampled_from(
    [
        *',;\t \n\r"-.:/e0179',
        "NA",
        "é",
        "\xa0",
        "03/04/2020",
        "25.01.20",
        "12:30",
        "1,234",
        "1e999",
        "3 days",
        "²",
        "٣",
        "#",
        "Mar",
    ]
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geofpca.DataWarning")
@settings(max_examples=400)
@given(
    st.sampled_from(
        [
            CLEAN,
            EUROPEAN,
            long([1, 1, 2], DATES.dt.strftime("%d/%m/%Y %H:%M"), [1, 2, 3]),
            "subject,value_1,value_2\n1,2,3\n",
        ]
    ),
    st.lists(st.tuples(st.integers(0, 75), st.integers(0, 6), PIECES), max_size=4),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_mangled_files_give_data_or_a_data_error(read, text, edits, encoding):
    wide = "value_1" in text
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        data = read(text.encode(encoding, "replace"), wide=wide)
    except DataError:
        return
    assert np.isfinite([data.times, data.values]).all()


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=6), st.sampled_from([".", ","]))
def test_numbers_survive_exactly(read, values, mark):
    frame = pd.DataFrame({"subject": 1, "time": np.arange(len(values)) + 0.5, "value": values})
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert read(frame.to_csv(sep=";", decimal=mark)).values.tolist() == values
