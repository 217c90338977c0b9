"""Types, times and rows that are easily misread, and advice that works when it is followed."""

import ast
import datetime
import gzip
import io
import re
import tempfile
import uuid
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData
from geofpca.data.files.unpacking import unpacked

ROLES = {"subject": "id", "time": "t", "value": "y"}
PLAIN = {"id": [1, 1, 2, 2], "t": [0.0, 1.0, 0.0, 2.0], "y": [1.5, 2.5, 3.5, 4.5]}
TEXT = pd.DataFrame(PLAIN).to_csv(index=False)
FILL = 9.969209968386869e36


@pytest.fixture
def read(tmp_path):
    def read(content, name="visits", **options):
        path = tmp_path / name
        if isinstance(content, pa.Table):
            pq.write_table(content, path)
        elif isinstance(content, xr.Dataset):
            content.to_netcdf(path, engine="h5netcdf", encoding={"y": {"_FillValue": None}})
        elif isinstance(content, pd.DataFrame):
            content.to_csv(path, index=False)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return geofpca.read(path, **ROLES | options)

    return read


def from_frame(frame, **options):
    return LongitudinalData.from_frame(frame, **ROLES | options)


def advice(message, keyword):
    """The keyword, with the value that the message offers for it."""
    return {keyword: ast.literal_eval(re.search(rf"\b{keyword}=(.+?) \(--", str(message))[1])}


def test_uuids(read, tmp_path):
    labels = [uuid.UUID(int=k) for k in (1, 1, 2**127 + 9, 2**127 + 9)]
    column = pa.array([label.bytes for label in labels], pa.binary(16))
    if hasattr(pa, "uuid"):
        column = pa.ExtensionArray.from_storage(pa.uuid(), column)
    table = pa.table(PLAIN | {"id": column})
    for data in read(table), from_frame(table), DistributedData.from_parquet(tmp_path, **ROLES):
        assert sorted(data.subjects) == [str(labels[0]), str(labels[2])]


@pytest.mark.parametrize(("frequency", "stored"), [("M", "M"), ("Q", "Q-DEC"), ("Y", "A-DEC")])
def test_periods(read, frequency, stored):
    periods = pd.period_range("2020", periods=4, freq=frequency)
    about = {"name": "pandas.period", "metadata": f'{{"freq": "{stored}"}}'}
    field = pa.field("t", pa.int64(), metadata={f"ARROW:extension:{k}": about[k] for k in about})
    bare = pa.table(PLAIN).set_column(1, field, pa.array(periods.asi8))
    for table in bare, pa.table(pd.DataFrame(PLAIN | {"t": periods})):
        for data in read(table), from_frame(table):
            assert data.to_frame().t.tolist() == periods.to_timestamp().tolist()


def test_unusual_types_of_subject(read):
    views = pa.table(PLAIN | {"id": pa.array(list("aabb"), pa.string_view())})
    for table in views, views.to_pandas(types_mapper=pd.ArrowDtype), views.to_batches()[0]:
        assert from_frame(table).subjects.tolist() == ["a", "b"]
    tables = {
        (1, 2): pl.Series([1, 1, 2, 2], dtype=pl.Int128),
        (2**100, 2**100 + 1): pl.Series([2**100 + k // 2 for k in range(4)], dtype=pl.Int128),
        ("a", "b"): pl.Series(list("aabb"), dtype=pl.Categorical),
        ("b", "a"): pl.Series(list("aabb"), dtype=pl.Enum(["b", "a"])),
    }
    for labels, column in tables.items():
        frame = pl.DataFrame(PLAIN | {"id": column})
        assert set(from_frame(frame).subjects) == set(labels)
        for write in frame.write_ipc, frame.write_parquet:
            write(file := io.BytesIO())
            assert set(map(str, read(file.getvalue()).subjects)) == set(map(str, labels))


def test_a_covariate_that_looks_like_dates(read):
    frame = pd.DataFrame(PLAIN | {"npk": ["10-10-10"] * 2 + ["20-10-10"] * 2})
    for load in read, from_frame:
        with pytest.warns(DataWarning, match="'npk' looks like dates") as caught:
            assert load(frame, covariates=["npk"]).covariates.npk.tolist() == [
                "10-10-10",
                "20-10-10",
            ]
    read(frame, covariates=["npk"], **advice(caught[0].message, "categorical"))
    from_frame(frame.astype({"npk": "category"}), covariates=["npk"])
    born = frame.assign(t=["2020-01-03", "2020-01-04"] * 2, npk="2020-01-01")
    assert read(born, **advice(caught[0].message, "origin")).times.tolist() == [2, 3, 2, 3]


FIRMS = "id,t,y\nBP,0,10.0\nBP,1,10.8\nEni,0,12.2\nEni,1,9.2\nShell,0,9.7\nShell,1,10.1\n"


@pytest.mark.parametrize(
    "rows",
    [
        "Total,0,31.9\nTotal,1,30.1",
        "Total,,62",
        "Total,all,7",
        "Total,1,62",
        "Mean,0,10.6\nMean,1,10.0\nIQR,0,1",
    ],
)
def test_a_summary_is_left_out(read, rows):
    with pytest.warns(DataWarning, match="as summaries"):
        assert read(FIRMS + rows).subjects.tolist() == ["BP", "Eni", "Shell"]


def test_a_subject_called_total_is_kept(read):
    rows = "Total,0,10.4\nTotal,1,9.5\n"
    assert read(FIRMS + rows).n_subjects == 4
    assert read("id,y0,y1\nBP,10,11\nTotal,10.4,9.5\nEni,12,9\n", wide=True).n_subjects == 3
    with pytest.warns(DataWarning, match=r"2 rows .* labelled 'Mean', as summaries"):
        assert read(FIRMS + rows + "Mean,0,10.6\nMean,1,9.9\n").n_subjects == 4
    for text in FIRMS + "Mean,0,3\n", FIRMS + "Total,0,500\n", TEXT + rows:
        with pytest.warns(DataWarning, match="Kept .* no sum or average"):
            assert read(text).n_observations == text.count("\n") - 1


@pytest.mark.parametrize(
    ("zone", "utc"),
    [
        *((zone, "08:00") for zone in (" GMT+2", " UTC+02:00", "GMT+2", " utc +2", " (UTC+2)")),
        (":00 GMT+0200 (Central European Summer Time)", "08:00"),
        (" AM GMT-5", "15:00"),
        (" AM -05:00", "15:00"),
        (" UTC−3:30", "13:30"),
        (" CET+1", "09:00"),
    ],
)
def test_offsets_behind_the_name_of_a_zone(read, zone, utc):
    data = read(f"id,t,y\n1,2020-01-01 10:00{zone},1\n1,2020-01-02 10:00 +02:00,2\n")
    assert data.to_frame().t.tolist() == [
        *map(pd.Timestamp, [f"2020-01-01 {utc}", "2020-01-02 08:00"])
    ]


@pytest.mark.parametrize("zone", ["EST+5", "GMT+5.5", "Etc/GMT+2"])
def test_unclear_offsets_are_refused(read, zone):
    with pytest.raises(DataError, match=re.escape(zone)):
        read(f"id,t,y\n1,2020-01-01 10:00 {zone},1\n1,2020-01-02 10:00 UTC,2\n")


@pytest.mark.parametrize("word", ["now", "today"])
@pytest.mark.parametrize("clock", ["", " 10:00:00"])
def test_the_present_is_no_time(read, word, clock):
    text = f"id,t,y\n1,2020-01-01{clock},1\n1,2020-01-02{clock},2\n1,{word},3\n"
    with pytest.raises(DataError, match=f"'{word}' in row 4") as caught:
        read(text)
    with pytest.warns(DataWarning, match="Left out 1 row"):
        data = read(text, **advice(caught.value, "missing"))
    with pytest.raises(DataError, match=word):
        data.between(end=word)


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_hours_past_24_in_a_workbook(read, epoch):
    def book(rows):
        book = openpyxl.Workbook()
        book.epoch = epoch
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if isinstance(cell.value, float)):
            cell.number_format = "h:mm"
        book.save(file := io.BytesIO())
        return file.getvalue()

    days = [0.0, 0.6, 1.0, 1.2, 45.5, 70.25, 400.5]
    long = book([["id", "t", "y"], *([1, day, k] for k, day in enumerate(days))])
    assert read(long).times == pytest.approx(days)
    assert read(book([["id", *days], [1, *range(7)]]), wide=True).times == pytest.approx(days)
    dated = book([["id", "t", "y"], *([1, datetime.date(1904, 6, k), k] for k in (1, 20))])
    assert read(dated).to_frame().t[0] == pd.Timestamp("1904-06-01")


@pytest.mark.parametrize(("kind", "fill"), [("f4", FILL), ("f8", FILL), ("i2", -32767)])
def test_netcdfs_default_fill(read, kind, fill):
    values = np.array([[1, fill], [3, 4]], kind)
    source = xr.Dataset({"y": (("id", "t"), values)}, {"id": [1, 2], "t": [0, 1]})
    assert read(source).values.tolist() == [1, 3, 4]
    if kind != "i2":
        assert LongitudinalData.from_xarray(source, **ROLES).values.tolist() == [1, 3, 4]


@pytest.mark.parametrize("units", ["days since baseline", "months since 2020-01-01"])
def test_netcdf_times_since_what_is_no_date(read, units):
    source = xr.Dataset({"y": (("id", "t"), np.eye(2))}, {"t": ("t", [0, 3], {"units": units})})
    data = read(source)
    assert (data.times.tolist(), data.time_unit) == ([0, 3, 0, 3], units.split()[0])


@pytest.mark.parametrize("name", ["a.dta", "a.rds", "a.parquet"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_under_another_formats_name(read, name, encoding):
    assert read(TEXT.replace(",", " ").encode(encoding), name).values.tolist() == PLAIN["y"]


@pytest.mark.parametrize(
    "row", ["#q2:types,numeric,numeric", "int64,float64,float64", "<chr>,<dbl>,<dbl>"]
)
def test_a_row_of_types(read, row):
    assert read(TEXT.replace("\n", f"\n{row}\n", 1)).values.tolist() == PLAIN["y"]


def test_no_file_is_open_when_its_folder_is_removed(read, monkeypatch):
    files, left_open = [], []
    opened, cleanup = Path.open, tempfile.TemporaryDirectory.cleanup

    def track(*arguments, **options):
        files.append(opened(*arguments, **options))
        return files[-1]

    def check(folder):
        left_open.append([file.name for file in files if not file.closed])
        cleanup(folder)

    monkeypatch.setattr(Path, "open", track)
    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", check)
    with pytest.raises(DataError, match="has 5 cells"):
        read(gzip.compress((TEXT + "1,2,3,4,5\n3,1,1\n").encode()), "a.csv.gz")
    assert left_open == [[]]


@pytest.mark.parametrize("member", ["NUL.csv", 'a<b>:"?.csv', "C:a\\..\\b.csv", "x" * 300 + ".csv"])
def test_a_zip_members_name_is_not_a_files(member, tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
        archive.writestr(member, TEXT)
    with unpacked(tmp_path / "study.zip", None) as (file, _):
        assert file.name == "study.csv"
    assert geofpca.read(tmp_path / "study.zip", **ROLES).values.tolist() == PLAIN["y"]


def nonmem():
    """Doses at 0 and 12, which are written as values of 0."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(10), 5), "t": np.tile([0, 0, 5, 12, 20], 10)})
    dose = np.tile([1, 0, 0, 1, 0], 10)
    values = np.where(dose, 0, rng.uniform(10, 30, 50).round(2))
    return frame.assign(y=values, AMT=100 * dose, EVID=dose, MDV=dose)


@pytest.mark.filterwarnings("ignore:Different values share:geofpca.DataWarning")
@pytest.mark.parametrize("column", ["MDV", "EVID", "AMT"])
def test_dose_rows(read, column, tmp_path):
    frame = nonmem().loc[:, :column]
    frame.to_parquet(parquet := tmp_path / "a.parquet")
    loaders = [
        lambda **options: read(frame, **options),
        lambda **options: read(
            frame.astype({column: object}).replace({column: {0: "."}}), **options
        ),
        lambda **options: from_frame(pl.from_pandas(frame), duplicates="keep", **options),
        lambda **options: DistributedData.from_parquet(parquet, **ROLES, **options),
    ]
    for load in loaders:
        with pytest.warns(DataWarning, match=f"'{column}' marks 20 rows") as caught:
            load()
        assert load(**advice(caught[0].message, "where")).n_observations == 30
    # With no value in those rows there is nothing to add.
    with pytest.warns(DataWarning, match="Left out 20 rows"):
        read(frame.replace({"y": {0: np.nan}}))


def test_advice_on_a_column_that_has_gaps(read):
    visits = [f"{t},{{y}}{t + kind}.5,{kind}" for t in range(3) for kind in (1, 2)]
    rows = [f"{k},{row.format(y=k + 1)}" for k in range(8) for row in ["0,.,.", *visits]]
    text = "\n".join(["id,t,y,dvid", *rows])
    with pytest.warns(DataWarning) as caught:
        read(text)
    message = caught[0].message
    assert advice(message, "where") == {"where": {"dvid": "1"}}
    assert read(text, **advice(message, "where")).n_observations == 24
    with pytest.warns(DataWarning, match="Left out 8 rows"):
        assert read(text, **advice(message, "outcome")).outcomes == ("1", "2")
    with pytest.warns(DataWarning, match="Left out 8 rows"):
        assert read(text, **advice(message, "subject")).n_subjects == 16
