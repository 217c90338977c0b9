"""Times with a zone beside plain dates mean the same days, wherever they come from."""

import pandas as pd
import pytest

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData

# Summer time begins between the first two.
DAYS = pd.Series(pd.to_datetime(["2020-03-01", "2020-03-31", "2020-04-30"]))
FOLLOWED = {"event": "died", "event_time": "end", "no_event": 0}


def table(zone="Europe/Berlin", **columns):
    given = {"time": DAYS.dt.tz_localize(zone), "start": DAYS[0], "died": 1, "end": DAYS[2]}
    return pd.DataFrame({"subject": 1, "value": [4.0, 5.0, 7.0]} | given | columns)


def ends(data):
    return data._traits["event_time"].tolist()


def from_text(layout=None, **more):
    def load(frame, path, **options):
        frame = frame.assign(time=frame.time.dt.strftime(layout)) if layout else frame
        frame.to_csv(path, index=False)
        return geofpca.read(path, **options, **more)

    return load


def from_file(form):
    def load(frame, path, **options):
        pytest.importorskip("pyarrow")
        getattr(frame, f"to_{form}")(path)
        return geofpca.read(path, **options)

    return load


def from_memory(convert):
    return lambda frame, _, **options: LongitudinalData.from_frame(convert(frame), **options)


WAYS = {
    "pandas": from_memory(lambda frame: frame),
    "objects": from_memory(lambda frame: frame.astype({"time": object, "end": object})),
    "dates": from_memory(lambda frame: frame.assign(end=frame.end.dt.date)),
    "categories": from_memory(lambda frame: frame.astype({"time": "category"})),
    "arrow": from_memory(lambda frame: pytest.importorskip("pyarrow").table(frame)),
    "arrow types": from_memory(
        lambda frame: (
            pytest.importorskip("pyarrow").table(frame).to_pandas(types_mapper=pd.ArrowDtype)
        )
    ),
    "polars": from_memory(lambda frame: pytest.importorskip("polars").from_pandas(frame)),
    "parquet": from_file("parquet"),
    "feather": from_file("feather"),
    "iso": from_text("%Y-%m-%d %H:%M:%S%z"),
    "timestamps": from_text(),
    "names": from_text("%d %b %Y %H:%M %Z"),
    "shifts": from_text("%Y-%m-%d %H:%M GMT%z"),
}


@pytest.fixture(params=WAYS)
def load(request, tmp_path):
    return lambda frame, **options: WAYS[request.param](frame, tmp_path / "visits", **options)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin", "America/New_York", "UTC"])
def test_visits_count_from_a_plain_origin_in_whole_days(load, zone):
    data = load(table(zone), origin="start", **FOLLOWED)
    assert (data.times.tolist(), ends(data)) == ([0, 30, 60], [60])


def test_plain_follow_up_joins_the_visits_in_utc(load):
    data = load(table(), entry="start", **FOLLOWED)
    assert data.times.tolist() == load(table()).times.tolist()
    assert data.to_frame().time[0] == pd.Timestamp("2020-02-29 23:00")
    assert [*data._traits["entry"], *ends(data)] == data.times[[0, 2]].tolist()


def test_times_that_all_have_zones_keep_their_true_distances(load):
    data = load(table(start=pd.Timestamp("2020-03-01", tz="Asia/Tokyo")), origin="start")
    assert data.times * 24 == pytest.approx([8, 30 * 24 + 7, 60 * 24 + 7])


@pytest.mark.parametrize("way", ["pandas", "polars", "parquet", "timestamps"])
def test_plain_visits_keep_their_clock(tmp_path, way):
    start, end = DAYS[[0, 2]].dt.tz_localize("Asia/Tokyo")
    frame = table(None, start=start, end=end)
    data = WAYS[way](frame, tmp_path / "visits", origin="start", **FOLLOWED)
    assert (data.times.tolist(), ends(data)) == ([0, 30, 60], [60])


@pytest.mark.parametrize("kind", ["period[D]", "date32[pyarrow]"])
def test_other_kinds_of_plain_dates(kind):
    frame = table().astype({"start": kind})
    assert LongitudinalData.from_frame(frame, origin="start").times.tolist() == [0, 30, 60]


def test_a_column_in_utc_takes_the_local_clock_from_the_visits():
    frame = table("Asia/Tokyo", end=pd.Timestamp("2020-04-29 15:00", tz="UTC"))
    assert ends(LongitudinalData.from_frame(frame, origin="start", **FOLLOWED)) == [60]


def test_zones_in_a_given_layout(tmp_path):
    layout = "%b %d %H:%M %z %Y"
    frame = table(start="Mar 01 00:00 +0900 2020")
    data = from_text(layout, date_format=layout)(frame, tmp_path / "visits", origin="start")
    assert data.times * 24 == pytest.approx([8, 30 * 24 + 7, 60 * 24 + 7])
    load = from_text("%d/%m/%Y %H:%M%z", date_format="%d/%m/%Y")
    data = load(table(start="01/03/2020"), tmp_path / "visits", origin="start")
    assert data.times.tolist() == [0, 30, 60]


def test_one_column_may_hold_both_kinds(tmp_path):
    frame = table(time=pd.Series([DAYS[0], *DAYS[1:].dt.tz_localize("Asia/Tokyo")], dtype=object))
    for way in ("pandas", "timestamps"):
        data = WAYS[way](frame, tmp_path / "visits", since_first_visit=True)
        assert data.times.tolist() == [0, 30, 60]


@pytest.mark.parametrize("way", ["parquet", "timestamps"])
def test_a_wide_table(tmp_path, way):
    times = {f"time{k}": [own] for k, own in enumerate(DAYS.dt.tz_localize("Europe/Berlin"))}
    frame = pd.DataFrame({"subject": 1, "start": DAYS[0]} | times).assign(
        value0=4, value1=5, value2=7
    )
    data = WAYS[way](frame, tmp_path / "visits", wide=True, origin="start")
    assert data.times.tolist() == [0, 30, 60]


def test_gaps_and_codes_are_still_missing(load):
    with pytest.warns(DataWarning, match="1 with no 'time'"):
        data = load(table(time=DAYS.dt.tz_localize("CET").mask(DAYS.index == 1)), origin="start")
    assert data.times.tolist() == [0, 60]
    with pytest.raises(DataError, match="'end' is missing"):
        load(table(end=pd.Timestamp("2031-01-01")), missing="2031-01-01", **FOLLOWED)


def test_in_a_file_a_condition_on_a_time_is_written_in_utc(tmp_path):
    frame = table(sent=DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    data = WAYS["parquet"](frame, tmp_path / "visits", where={"sent": "2020-03-31"})
    assert data.values.tolist() == [5]
