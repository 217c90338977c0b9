"""R's files: where their tables lie, their dates and text, and those that are damaged or huge.

The files that R wrote come from reference/objects.R. The others are put together here.
"""

import gzip
import struct
import tracemalloc
from pathlib import Path

import pandas as pd
import pytest

import geofpca
from geofpca import DataError, DataWarning

REFERENCE = Path(__file__).parents[1] / "reference"
VALUES = [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]
NAMES = {"O’Neil", "Müller", "Šimon"}


def read(path, **options):
    return geofpca.read(REFERENCE / path, **{"subject": "id", "time": "t", "value": "y"} | options)


def integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


NULL = integers(254)


def doubles(*numbers):
    return integers(14, len(numbers)) + struct.pack(f">{len(numbers)}d", *numbers)


def text(word):
    stored = word if isinstance(word, bytes) else word.encode()
    return integers(9, len(stored)) + stored


def texts(*words):
    return integers(16, len(words)) + b"".join(map(text, words))


def symbol(name):
    return integers(1) + text(name)


def pairs(*entries):
    return b"".join(integers(2) + entry for entry in entries) + NULL


def altrep(form, package, state):
    about = pairs(symbol(form), symbol(package), integers(13, 1, 14))
    return integers(238) + about + state + NULL


def sequence(count):
    return altrep("compact_intseq", "base", doubles(count, 1, 1))


def frame(**given):
    columns = {"id": doubles(1, 1, 1), "t": doubles(0, 1, 2), "y": doubles(4, 5, 6)} | given
    attributes = {"names": texts(*columns), "class": texts("data.frame")}
    tagged = (integers(0x402) + symbol(name) + own for name, own in attributes.items())
    return integers(0x313, len(columns)) + b"".join([*columns.values(), *tagged, NULL])


@pytest.fixture
def saved(tmp_path):
    def saved(content, native=b"UTF-8"):
        start = b"X\n" + integers(3, 0x40300, 0x30500, len(native)) + native
        (path := tmp_path / "visits.rds").write_bytes(gzip.compress(start + content, 1))
        return path

    return saved


@pytest.mark.parametrize(
    "name",
    ["named", "nested", "unnamed", "extended", "slot", "bioconductor", "environment", "modelled"],
)
def test_a_table_is_found_inside_other_objects(name):
    assert read("objects.RData", value=name).values.tolist() == VALUES


def test_an_s4_table_or_an_unnamed_list_may_be_all_of_a_file(saved):
    assert read("extended.rds", value="extended").values.tolist() == VALUES
    assert read(saved(integers(19, 2) + NULL + frame())).values.tolist() == [4, 5, 6]


def test_rival_tables_are_named_as_r_picks_them():
    with pytest.raises(DataError, match=r"'arms\$low', 'arms\$high' all have these columns"):
        read("objects.RData", value="twice")
    for sheet in ("arms$high", "high"):
        assert read("objects.RData", value="twice", sheet=sheet).values[0] == 3


@pytest.mark.parametrize(
    "column",
    [
        sequence(3),
        altrep("compact_realseq", "base", doubles(3, 1, 1)),
        altrep("wrap_real", "base", pairs(doubles(1, 2, 3), integers(13, 2, 1, 1))),
        altrep("wrap_integer", "base", pairs(sequence(3), integers(13, 2, 1, 1))),
        altrep("deferred_string", "base", pairs(sequence(3), integers(13, 1, 0))),
        altrep("arrow::array_dbl_vector", "arrow", doubles(1, 2, 3)),
        altrep("arrow::array_string_vector", "arrow", texts("1", "2", "3")),
    ],
    ids=range(7),
)
def test_altrep_classes(saved, column):
    assert read(saved(frame(y=column))).values.tolist() == [1, 2, 3]


def test_an_unknown_altrep_class_is_named_if_its_column_is_used(saved):
    path = saved(frame(z=altrep("sparse_real", "thin", doubles(3, 1, 1))))
    assert read(path).n_observations == 3
    with pytest.raises(DataError, match="'z' is saved in the ALTREP class 'sparse_real' of the R"):
        read(path, value="z")


@pytest.mark.parametrize(
    "time", ["tokyo", "berlin", "parsed", "parsed_here", "offsets", "written", "some_offsets"]
)
def test_times_count_from_a_plain_date_by_the_local_clock(time):
    assert read("dates_and_text.rds", time=time, origin="start").times.tolist() == [0, 30, 60]


@pytest.mark.parametrize("time", ["berlin", "parsed", "some_offsets"])
def test_times_by_themselves_are_in_utc(time):
    utc = pd.to_datetime(["2020-02-29 23:00", "2020-03-30 22:00", "2020-04-29 22:00"])
    assert read("dates_and_text.rds", time=time).to_frame()[time].tolist() == utc.tolist()


def test_a_zone_that_r_did_not_name_matters_only_beside_plain_dates():
    times = read("dates_and_text.rds", time="unnamed", since_first_visit=True).times
    assert times.tolist() == [0, 30, 60]
    with pytest.warns(DataWarning, match="not name the time zone of 'unnamed'.*'start'.*tzone"):
        read("dates_and_text.rds", time="unnamed", origin="start")


@pytest.mark.parametrize(
    "time", ["missing", "infinite", "missing_time", "missing_parsed", "missing_duration"]
)
def test_a_missing_date_is_reported_once(time):
    with pytest.warns(DataWarning, match="Left out 1 row") as caught:
        data = read("dates_and_text.rds", time=time, since_first_visit=True)
    assert (data.times.tolist(), len(caught)) == ([0, 60], 1)


@pytest.mark.parametrize("subject", ["latin", "utf8"])
def test_marked_text_needs_no_encoding(subject):
    for encoding in (None, "cp1251"):
        assert set(read("dates_and_text.rds", subject=subject, encoding=encoding).subjects) == NAMES


@pytest.mark.parametrize("subject", ["unmarked", "mismarked", "factor"])
def test_other_text_is_guessed_with_a_warning(subject):
    with pytest.warns(DataWarning, match="not UTF-8, and was read as Windows-1252.*encoding="):
        assert set(read("dates_and_text.rds", subject=subject).subjects) == NAMES
    assert set(read("dates_and_text.rds", subject=subject, encoding="latin1").subjects) == NAMES


def test_the_encoding_is_the_given_one_or_else_the_saved_one(saved):
    assert "Dvořák" in read("dates_and_text.rds", subject="czech", encoding="cp1250").subjects
    content = frame(id=texts(*["Dvořák".encode("cp1250")] * 3))
    assert list(read(saved(content, b"CP1250")).subjects) == ["Dvořák"]
    assert list(read(saved(content, b"CP1252"), encoding="cp1250").subjects) == ["Dvořák"]
    with pytest.raises(DataError, match="no known encoding"):
        read(saved(content), encoding="czech")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (frame(id=sequence(1e9), t=sequence(1e9), y=sequence(1e9)), "more than 25,000,000 rows"),
        (frame(y=altrep("deferred_string", "base", pairs(sequence(1e15), NULL))), "25,000,000"),
        (frame(y=sequence(2e7)), "columns differ in length"),
        (frame(y=sequence(float("nan"))), "damaged"),
        (integers(19, 1) * 10**6 + NULL, "nested more than 60,000 deep"),
        (integers(19, 1) * 200 + frame(), "first 100 levels"),
        (integers(19, 10**9) + NULL, "more than 5,000,000 objects"),
        (integers(14, 2**31 - 1), "cut short"),
        (integers(16, 2**31 - 1), "cut short"),
        (integers(19, -5), "a length is negative"),
        (integers(0x7FF), "refers to an object"),
    ],
    ids=range(11),
)
def test_what_is_huge_or_damaged_is_refused_in_little_memory(saved, content, message):
    path = saved(content)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 70e6
    finally:
        tracemalloc.stop()


def test_a_huge_column_that_is_not_used_stops_nothing(saved):
    assert read(saved(frame(site=sequence(1e9)))).n_observations == 3


@pytest.mark.parametrize(("name", "step"), [("extended.rds", 1), ("odd_columns_ascii.rds", 23)])
def test_a_file_that_is_cut_short_says_so(tmp_path, name, step):
    content = gzip.decompress((REFERENCE / name).read_bytes())
    # A shorter start does not show that the file is R's.
    for size in range(5, len(content) - 1, step):
        (path := tmp_path / "visits.rds").write_bytes(content[:size])
        with pytest.raises(DataError, match="cut short"):
            read(path)
