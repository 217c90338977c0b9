"""A column that was not asked for never matters: not its type, its size or its name."""

import datetime
import decimal
from pathlib import Path

import dask
import dask.dataframe as dd
import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData
from geofpca.data.tables.hints import attempt

REFERENCE = Path(__file__).parents[1] / "reference"
N = 12
PLAIN = {"id": np.repeat([1, 2, 3, 4], 3), "t": np.tile([0.0, 1, 2], 4), "y": np.arange(N) + 1.5}
ROLES = {"subject": "id", "time": "t", "value": "y"}
# Some draw a closer look, some resemble those asked for, and some mean something to a library.
NAMES = ["site", "test", "Centre", "ID", "Y", "T", "", "a.b", "^.*$", "#", "é\n", "x" * 300]
DAY = datetime.date(2020, 1, 1)


def cycled(*entries):
    return [entries[k % len(entries)] for k in range(N)]


def arrow_columns():
    texts, whole = cycled("#a", "b", None), cycled(1, 2, None)
    kinds = [pa.int8(), pa.uint64(), pa.float32(), pa.date32(), pa.time32("s"), pa.time64("ns")]
    kinds += [pa.timestamp("s", "Europe/Paris"), pa.duration("ns"), pa.decimal256(50, 2)]
    words = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.binary_view()]
    lists = [pa.list_(pa.int8()), pa.large_list(pa.int8()), pa.list_view(pa.int8())]
    return [
        *(pa.array(whole, kind) for kind in kinds),
        *(pa.array(texts, kind) for kind in words),
        *(pa.array(cycled([1, 2], [3, 4], None), kind) for kind in lists),
        pa.array(cycled([1, 2]), pa.list_(pa.int8(), 2)),
        pa.nulls(N),
        pa.array(cycled(True, None)),
        pa.array(np.ones(N, np.float16)),
        pa.array(cycled(2**62, 0), pa.timestamp("s")),
        pa.array(cycled(2**31 - 1, 0), pa.date32()),
        pa.array(whole, pa.timestamp("ms", "No/Where")),
        pa.array(cycled(b"\xff" * 16, bytes(16)), pa.binary(16)),
        pa.array(cycled(b"\xff", b"a")).view(pa.string()),
        pa.array(cycled("a" * 200_000, "b")),
        pa.array(cycled({"a": [1]}, None)),
        pa.array(cycled([("a", 1)]), pa.map_(pa.string(), pa.int8())),
        pa.array(cycled((1, 2, 3)), pa.month_day_nano_interval()),
        pa.array(texts).dictionary_encode(null_encoding="encode"),
        pa.DictionaryArray.from_arrays(pa.array(cycled(0, 1), pa.uint8()), ["a", "a"]),
        pa.RunEndEncodedArray.from_arrays([6, N], ["a", "b"]),
        pa.UnionArray.from_sparse(
            pa.array(cycled(0, 1), pa.int8()), [pa.array(whole), pa.array(texts)]
        ),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((N, 2, 2))),
        pa.array(pd.period_range("2020", periods=N, freq="M").array),
        pa.array(pd.interval_range(0, N).array),
    ]


def pandas_columns():
    things = [[1], {"a": 1}, {1}, np.ones(3), b"\xff", "\ud800", print, decimal.Decimal("sNaN")]
    return [
        *(pd.Series(cycled(thing, None, "a"), dtype=object) for thing in things),
        *(pd.arrays.ArrowExtensionArray(own) for own in arrow_columns()),
        *(np.arange(N).astype(kind) % 2 for kind in ("f2", "g", ">i4")),
        *(np.arange(N).astype(kind) for kind in ("c16", "S2", "M8[s]", "m8[s]")),
        pd.arrays.SparseArray(cycled(0.0, 1.0)),
        pd.cut(np.arange(N), 2),
        pd.Categorical(cycled((1, 2), (3, 4))),
        pd.period_range("2020", periods=N, freq="Q"),
        pd.array(cycled(True, None), "boolean"),
    ]


def polars_columns():
    whole = [pl.Int128, pl.UInt8, pl.Float32, pl.Date, pl.Time, pl.Duration, pl.Decimal(38, 2)]
    words = [pl.String, pl.Categorical, pl.Enum(["a", "b"]), pl.Binary]
    return [
        *(pl.Series(cycled(1, 2, None)).cast(kind) for kind in whole),
        *(pl.Series(cycled("a", "b", None)).cast(kind) for kind in words),
        pl.Series(cycled(2**100, 1), dtype=pl.Int128),
        pl.Series(cycled(2**62, 1)).cast(pl.Datetime("ms", "UTC")),
        pl.Series(cycled(2**31 - 1, 1)).cast(pl.Date),
        pl.Series(cycled([1], [])),
        pl.Series(cycled([1, 2]), dtype=pl.Array(pl.Int8, 2)),
        pl.Series(cycled({"a": 1})),
        pl.Series(cycled(None)),
        pl.Series(cycled("a" * 200_000, "b")),
    ]


def cell_columns():
    notes = [
        "#red",
        "Total",
        "now",
        '"',
        "a, b, c, d, e\nf, g, h, i, j, k, l, m, n, o, p, q",
        "1,5",
    ]
    others = [1e308, -1, True, DAY, datetime.time(3), datetime.timedelta(3), "#DIV/0!", None]
    return [cycled(entry, entry, "x") for entry in notes + others]


def tables(columns, names=NAMES, repeats=False):
    """Lists of (name, column), in which each of the `columns` comes first once."""
    rng = np.random.default_rng(0)
    for first in columns:
        extra = [first, *(columns[k] for k in rng.integers(len(columns), size=2))]
        chosen = [names[k] for k in rng.choice(len(names), 3, replace=repeats)]
        pairs = [*zip(chosen, extra, strict=True), *PLAIN.items()]
        yield [pairs[0], *(pairs[k] for k in 1 + rng.permutation(5))]


def assert_plain(data):
    assert data.n_dropped == 0
    assert_frame_equal(data.to_frame(), pd.DataFrame(PLAIN), check_dtype=False)


def as_arrow(pairs):
    names, columns = zip(*pairs, strict=True)
    return pa.table(list(columns), names=list(names))


def as_pandas(pairs):
    names, columns = zip(*pairs, strict=True)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(list(names), axis=1)


def storable(columns, write, path):
    """Those that this version of the library can write."""
    kept = []
    for column in columns:
        try:
            write(pa.table({"x": column}), path)
            kept.append(column)
        except pa.ArrowException:
            continue
    assert len(kept) > 0.7 * len(columns)
    return kept


def write_feather(table, path):
    with pa.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table)


# A site that changes within a subject rightly gets a warning.
pytestmark = pytest.mark.filterwarnings("ignore:Separate series:geofpca.DataWarning")


def test_arrow_tables():
    for pairs in tables(arrow_columns(), repeats=True):
        assert_plain(LongitudinalData.from_frame(as_arrow(pairs), **ROLES))


def test_pandas_tables():
    for pairs in tables(pandas_columns(), [*NAMES, 0, None, ("a", 1), np.nan, pd.NA], repeats=True):
        frame = as_pandas(pairs)
        assert_plain(LongitudinalData.from_frame(frame, **ROLES, where={"t": [0, 1, 2]}))


def test_polars_tables_and_their_files(tmp_path):
    # An old polars takes a name such as ^.*$ for a pattern itself.
    for pairs in tables(polars_columns(), [name for name in NAMES if "*" not in name]):
        frame = pl.DataFrame(dict(pairs))
        frame.write_parquet(tmp_path / "a.parquet")
        frame.write_ipc(tmp_path / "a.arrow")
        for name in ("a.parquet", "a.arrow"):
            assert_plain(geofpca.read(tmp_path / name, **ROLES))
        frame = frame.with_columns(pl.Series("thing", cycled(print), pl.Object))
        failing = frame.lazy().with_columns(study=(pl.col("id") + 1000).cast(pl.Int8))
        for table in (frame, frame.lazy(), failing):
            assert_plain(LongitudinalData.from_frame(table, **ROLES))


@pytest.mark.parametrize("write", [pq.write_table, write_feather])
def test_arrow_files(write, tmp_path):
    path = tmp_path / "visits"
    for pairs in tables(storable(arrow_columns(), write, path), repeats=True):
        write(as_arrow(pairs), path)
        assert_plain(geofpca.read(path, **ROLES))


def test_parts_that_disagree_on_an_unused_column(tmp_path):
    for k, site in enumerate([[[1]] * 6, ["a"] * 6]):
        own = {name: column[6 * k : 6 * k + 6] for name, column in PLAIN.items()}
        odd = {"site": site, "test": [DAY, b"\xff"][k : k + 1] * 6}
        pq.write_table(pa.table(odd | own), tmp_path / f"{k}.parquet")
    assert_plain(geofpca.read(tmp_path, **ROLES))
    assert DistributedData.from_parquet(tmp_path, **ROLES).n_observations == N


def test_long_entries_that_repeat_are_not_loaded(tmp_path):
    rows = 4000
    note = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["a" * 100_000])
    table = pa.table({"note": note, "id": np.arange(rows), "t": np.ones(rows), "y": np.ones(rows)})
    pq.write_table(table, tmp_path / "a.parquet", store_schema=False)
    usual = pa.default_memory_pool()
    before = usual.max_memory()
    assert geofpca.read(tmp_path / "a.parquet", **ROLES).n_subjects == rows
    assert usual.max_memory() < before + 10**8  # the column would take four times that


def test_dask(tmp_path):
    sites = ["site", "center", "centre", "clinic", "hospital", "study", "trial", "cohort"]
    names = [site + end for site in sites for end in ("", "id", "no")]

    def assert_same(data):
        parts = data._remote.gather(lambda part: part.to_frame())
        frame = pd.concat(parts).sort_values(["id", "t"], ignore_index=True)
        assert_frame_equal(frame, pd.DataFrame(PLAIN), check_dtype=False)

    columns = storable(arrow_columns(), pq.write_table, path := tmp_path / "a.parquet")
    for start in range(0, len(columns), len(names)):
        pairs = [*zip(names, columns[start:], strict=False), *PLAIN.items()]
        pq.write_table(as_arrow([*pairs, *[("test", PLAIN["t"])] * 2]), path, row_group_size=5)
        assert_same(DistributedData.from_parquet(path, **ROLES))
    # Dask itself can hold only the columns from which pandas can take rows.
    columns = [
        c
        for c in pandas_columns()
        if attempt(
            lambda c=c: (
                dd.utils.meta_nonempty(pd.DataFrame({"c": c})) is not None
                and pd.Series(c).take([0]) is not None
            )
        )
    ]
    for start in range(0, len(columns), len(names)):
        frame = as_pandas([*zip(names, columns[start:], strict=False), *PLAIN.items()])
        with dask.config.set({"dataframe.convert-string": False}):
            lazy = dd.from_map(
                lambda k, frame=frame: frame.iloc[k : k + 6],
                [0, 6],
                meta=frame.iloc[:0],
                enforce_metadata=False,
            )
            assert_same(DistributedData.from_dask(lazy, **ROLES))


def test_text_and_workbooks(tmp_path):
    for pairs in tables([*cell_columns(), cycled("a" * 200_000, "b")], repeats=True):
        (frame := as_pandas(pairs)).to_csv(tmp_path / "a.csv", index=False)
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy(object).tolist()]:
            book.active.append(row)
        for row, number in enumerate([-5, 3e6, 1e300], 2):
            book.active.cell(row, 7, number).number_format = ["yyyy-mm-dd", "[h]:mm"][row % 2]
        book.save(tmp_path / "a.xlsx")
        for name in ("a.csv", "a.xlsx"):
            assert_plain(geofpca.read(tmp_path / name, **ROLES))


def test_a_first_column_of_tags_makes_no_comments(tmp_path):
    frame = pd.DataFrame({"tag": "#red"} | PLAIN | {"y": cycled("yes", "no")})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert geofpca.read(tmp_path / "a.csv", **ROLES).values.tolist() == cycled(1, 0)


@pytest.mark.parametrize("program", ["dta", "sav", "xport"])
def test_statistical_files(program, tmp_path):
    columns = [cycled(DAY), cycled(datetime.time(3)), cycled("#a", ""), cycled(1e30, np.nan)]
    columns += [cycled("a" * 3000, "b"), cycled("QQQQ", "b")]
    path = tmp_path / f"a.{program}"
    for pairs in tables(columns, ["site", "test", "a", "b"]):
        getattr(pyreadstat, f"write_{program}")(as_pandas(pairs), str(path))
        path.write_bytes(path.read_bytes().replace(b"QQQQ", b"\xff\xfe\x81a"))
        assert_plain(geofpca.read(path, **ROLES))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_xarray_and_netcdf(engine, tmp_path):
    numbers = np.arange(N, dtype=np.int32)
    columns = [
        ("row", numbers, {"units": "days since the start"}),
        ("row", numbers * 1e30, {"units": "days since 2000-01-01", "calendar": "lunar"}),
        ("row", numbers, {"scale_factor": "two", "missing_value": [1, 2]}),
        ("row", cycled("a", "#b")),
        ("row", np.array(cycled(b"\xff", b"ab"))),
        ("row", numbers > 3),
        (("row", "depth"), np.ones((N, 2))),
        ("other", np.ones(5)),
        ((), 1.0),
    ]
    for pairs in tables(columns, ["site", "test", "ID", "Y", "a.b"]):
        source = xr.Dataset({name: ("row", own) if name in PLAIN else own for name, own in pairs})
        source.to_netcdf(path := tmp_path / "a.nc", engine=engine)
        if engine == "h5netcdf":
            with h5py.File(path, "a") as file:
                for name, kind in {"study": "i4,f8", "trial": h5py.vlen_dtype("i4")}.items():
                    file.create_dataset(name, (N,), kind).dims[0].attach_scale(file["row"])
        assert_plain(geofpca.read(path, **ROLES))
        source["clinic"] = "row", pd.Series(cycled([1], {})).to_numpy()
        assert_plain(LongitudinalData.from_xarray(source, **ROLES))


@pytest.mark.parametrize("name", ["odd_columns.rds", "odd_columns_ascii.rds", "odd_columns.RData"])
def test_r(name):
    def read(**options):
        return geofpca.read(REFERENCE / name, **ROLES | options)

    assert_plain(read())
    assert read(value="scaled").values.tolist() == (np.arange(1, 13) / 2).tolist()
    assert read(value="sorted").values.tolist() == PLAIN["y"].tolist()
    assert read(subject="label").subjects.tolist() == [101, 102, 103, 104]
    assert set(read(subject="town").subjects) == {"Zürich", "Malmö", "a b?", "c"}
    assert read(time="period").times[:3].tolist() == [0.25, 1.25, 2.25]
    assert read(time="duration").times[:3].tolist() == [0, 1, 2]
    assert read(time="read").to_frame().read[1] == pd.Timestamp("2020-03-02 10:30")
    with pytest.warns(DataWarning, match="3 with no 'arm'"):
        assert read(covariates=["arm"]).covariates.arm.tolist() == ["low", "high", "low"]
    for column in ("matrix", "surv", "list", "table"):
        with pytest.raises(DataError, match=f"'{column}' is a list or a matrix"):
            read(value=column)
