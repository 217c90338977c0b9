"""How and when follow-up ended, through every way in."""

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from advice import advice
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData
from geofpca.cli import arguments

ROLES = {"event": "status", "event_time": "end"}
LATE = ROLES | {"entry": "start"}
SUBJECTS = [*"abcd"]
DAY = pd.Timedelta(days=1)


def table(status=(0, 2, 1, 2), end=(9, 4, 6, 7), start=(0, 0, 3, 1)):
    """Four subjects, each seen at 1, 2 and 4."""
    each = pd.DataFrame({"subject": SUBJECTS, "status": status, "end": end, "start": start})
    rows = each.merge(pd.DataFrame({"time": [1, 2, 4]}), how="cross")
    return rows.assign(value=np.sqrt(np.arange(12)))


def held(data):
    """The traits, with the subjects in order whatever their partitions."""
    parts = data._parts().gather(lambda part: part)
    assert {part._source.causes for part in parts} == {data._source.causes}
    traits = pd.concat(pd.DataFrame(dict(part._traits), part.subjects) for part in parts)
    assert set(traits.dtypes) == {np.dtype(float)}
    return traits.sort_index().to_dict("list")


def on_dask(frame, **options):
    tables = pytest.importorskip("dask.dataframe")
    return DistributedData.from_dask(tables.from_pandas(frame, 6), **options)


@pytest.fixture(params=["frame", "file", "dask"])
def build(request, tmp_path):
    def from_file(frame, **options):
        frame.to_csv(tmp_path / "visits.csv", index=False)
        return geofpca.read(tmp_path / "visits.csv", **options)

    return {"frame": LongitudinalData.from_frame, "file": from_file, "dask": on_dask}[request.param]


def test_every_layout_gives_the_same(tmp_path):
    rows = table()
    each, values = (
        rows.groupby("subject").first(),
        rows.pivot(index="subject", columns="time").value,
    )
    described = each[[*LATE.values()]]
    values.add_prefix("value_").join(described).to_csv(tmp_path / "wide.csv")
    cube = xr.Dataset({"value": xr.DataArray(values), **described.to_xarray()})
    lists = dict.fromkeys(SUBJECTS, (1, 2, 4)), values.T.to_dict("list")
    for data in (
        LongitudinalData.from_frame(rows[::-1], **LATE),
        LongitudinalData.from_arrays(
            rows.subject, rows.time, rows.value, **{role: rows[c] for role, c in LATE.items()}
        ),
        LongitudinalData.from_lists(*lists, **{role: [*each[c]] for role, c in LATE.items()}),
        LongitudinalData.from_lists(
            *lists, **{r: each[c][::-1].to_dict() for r, c in LATE.items()}
        ),
        LongitudinalData.from_xarray(cube, **LATE),
        geofpca.read(tmp_path / "wide.csv", wide=True, **LATE),
    ):
        assert held(data) == {
            "event": [0, 2, 1, 2],
            "event_time": [9, 4, 6, 7],
            "entry": [0, 0, 3, 1],
        }
        assert data._source.causes == data._slice(0, 1)._source.causes == (1, 2)
    plain = LongitudinalData.from_frame(rows)
    assert (plain.events, plain._source.causes) == (None, ())


def test_a_dictionary_by_subject_gives_its_entries_and_not_its_keys():
    visits, each = {1: [0], 2: [0]}, {2: 7.0, 1: 5.0}
    data = LongitudinalData.from_lists(visits, visits, weights=each, covariates={"age": each})
    assert [*data.weights] == [*data.covariates.age] == [5, 7]


@pytest.mark.parametrize(
    ("status", "no_event", "events", "causes"),
    [
        ([0, 10.0, 2, 10], None, [0, 2, 1, 2], (2, 10)),
        ([0, 0, 0, 0], None, [0, 0, 0, 0], ()),
        ([False, True, True, False], None, [0, 1, 1, 0], (True,)),
        (["No", "Yes", "No", "No"], None, [0, 1, 0, 0], ("Yes",)),
        (["F", "T", "F", "F"], None, [0, 1, 0, 0], ("T",)),
        (["dead"] * 4, None, [1, 1, 1, 1], ("dead",)),
        (["relapse", "alive", "dead", "Censored"], None, [2, 0, 1, 0], ("dead", "relapse")),
        ([1, 2, 2, 1], 1, [0, 1, 1, 0], (2,)),
        ([1, 2, 2, 1], 0, [1, 2, 2, 1], (1, 2)),
        ([0, 1, 2, 1], [0, 1], [0, 0, 1, 0], (2,)),
        ([0, 1, 2, 0], [1, 2], [1, 0, 0, 1], (0,)),
    ],
)
def test_codes(build, status, no_event, events, causes):
    data = build(table(status), no_event=no_event, **ROLES)
    assert held(data)["event"] == events
    assert repr(data._source.causes) == repr(causes)
    frames = data._parts().gather(lambda part: part.to_frame())
    assert pd.concat(frames).groupby("subject").status.first().tolist() == status


@pytest.mark.parametrize(
    ("name", "status", "kind", "text", "outcomes"),
    [
        ("status", [1, 2, 2, 1], DataError, "as in R", [(2,), (1, 2)]),
        ("status", ["alive", "lost"] * 2, DataError, "'lost' may mean", [(), ("lost",)]),
        ("status", [1, 1, 1, 1], DataWarning, "1 alone", [(), (1,)]),
        ("status", [0, 1, -9, 1], DataWarning, "-9 was taken as a cause", [(1,), (-9, 1)]),
        ("CNSR", [0, 1, 1, 0], DataWarning, "suggests the reverse", [(0,), (1,)]),
        ("alive", ["no", "yes"] * 2, DataWarning, "suggests the reverse", [("no",), ("yes",)]),
        ("Survived_5y", [True, False] * 2, DataWarning, "the reverse", [(False,), (True,)]),
        ("relapse free", [0, 1, 1, 0], DataWarning, "suggests the reverse", [(0,), (1,)]),
    ],
)
def test_doubtful_codes_get_advice_that_works(build, name, status, kind, text, outcomes):
    rows, roles = table(status).rename(columns={"status": name}), ROLES | {"event": name}
    with pytest.raises(kind, match=text) as caught:
        build(rows, **roles)
    for own, causes in zip(advice(caught.value), outcomes, strict=True):
        flags = arguments.given(arguments.parse(["fit", "-", *own.flags]), arguments.READING)
        for keywords in (own.keywords, flags):
            assert build(rows, **roles, **keywords)._source.causes == causes


def test_advice_does_not_guess_a_code(build):
    with pytest.raises(DataError, match="not clear") as caught:
        build(table(["Non-survivor", "Survivor"] * 2), **ROLES)
    assert [own.value for own in advice(caught.value)] == ["CODE", 0]


@pytest.mark.parametrize(
    "status", ["alive dead died dead", "0 1 yes 1", "no yes Death no", "none Re-lapse relapse none"]
)
def test_two_spellings_of_one_cause_are_named(build, status):
    with pytest.warns(DataWarning, match="two competing causes"):
        build(table(status.split()), **ROLES)


def test_spellings_and_codes_for_missing(build):
    data = build(table(["alive", "Dead", "dead", "dead"]), ignore_case=True, **ROLES)
    assert held(data)["event"] == [0, 1, 1, 1]
    rows = table().assign(value=lambda rows: rows.value + 1)
    assert held(build(rows, missing=0, **ROLES))["event"] == [0, 2, 1, 2]
    with pytest.raises(DataError, match="'status' is missing for 1 subject: 'b'"):
        build(table([0, 99, 1, 1]), missing=99, **ROLES)


def test_a_file_s_labels_say_which_code_is_censored(tmp_path):
    pytest.importorskip("pyreadstat")
    labels = {"status": {0: "Dead", 1: "Alive"}}
    rows = table([0, 1, 1, 0]).rename(columns={"end": "last"})
    rows.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    for no_event in (None, 1, "alive"):
        data = geofpca.read(
            tmp_path / "a.dta", no_event=no_event, event="status", event_time="last"
        )
        assert held(data)["event"] == [1, 0, 0, 1]


@pytest.mark.parametrize("zero", [0, 0 * DAY, pd.Timestamp("2020-03-14")], ids=str)
@pytest.mark.parametrize(
    ("clock", "shift"), [({}, 0), ({"origin": "born"}, 20), ({"since_first_visit": True}, -1)]
)
def test_times_are_on_the_visits_clock(build, zero, clock, shift):
    rows = table().assign(born=-20)
    for name in ("time", "end", "start", "born"):
        rows[name] = zero + rows[name] * (1 if isinstance(zero, int) else DAY)
    data = build(rows, **LATE, **clock)
    if not clock and isinstance(zero, pd.Timestamp):
        shift = (zero - pd.Timestamp(0)).days
    assert_allclose(held(data)["event_time"], np.add([9, 4, 6, 7], shift))
    assert_allclose(held(data)["entry"], np.add([0, 0, 3, 1], shift))
    if not clock and isinstance(data, LongitudinalData):
        assert_frame_equal(data.to_frame()[rows.columns[:-1]], rows.iloc[:, :-1], check_dtype=False)


def test_one_row_may_hold_the_event_even_if_it_has_no_value(build):
    rows = table()
    rows.loc[rows.time < 4, ["status", "end"]] = np.nan
    rows.loc[5, "value"] = np.nan
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert held(build(rows, **ROLES)) == {"event": [0, 2, 1, 2], "event_time": [9, 4, 6, 7]}


@pytest.mark.parametrize(
    ("rows", "options", "text"),
    [
        (table(), {"event": "status"}, r"event needs event_time \(--event-time\)"),
        (table(), {"event_time": "end"}, "event_time needs event "),
        (table(), {"entry": "start"}, "entry needs event .* and event_time"),
        (table(), {"no_event": 1}, "no_event needs event "),
        (table(), ROLES | {"no_event": []}, "no_event must be a code"),
        (table().assign(status=[0] * 5 + [1] * 7), ROLES, "within subject 'b'.* end of follow-up"),
        (table().assign(end=[5] * 5 + [6] * 7), ROLES, "time 'end' changes within subject 'b'"),
        (table([0, 1, None, 1]), ROLES, "event 'status' is missing for 1 subject: 'c'"),
        (table([None] * 4), ROLES, "event 'status' is missing"),
        (table(end=[9, 9, 9, None]), ROLES, "'end' is missing for 1 subject: 'd'"),
        (table(start=[None, 0, 0, 0]), LATE, "'start' is missing for 1 subject: 'a'"),
        (table(start=[0, 5, 0, 0]), LATE, r"lies after .* 'b' \(the first has 5 and 4\)"),
        (table([0, 1.5, 2.5, 1]), ROLES, "how follow-up ended, and not when"),
        (table(end=pd.Timestamp("2020-03-14")), ROLES, "holds dates, but 'time' holds numbers"),
    ],
)
def test_refusals(build, rows, options, text):
    with pytest.raises(DataError, match=text):
        build(rows, **options)


def test_visits_after_the_event_are_named_and_kept():
    with pytest.warns(DataWarning, match=r"after .* 2 rows \(at 4, 5\), and were kept. Correct"):
        assert LongitudinalData.from_frame(table(end=[9, 1, 6, 7]), **ROLES).n_observations == 12
    with pytest.warns(DataWarning, match="another unit"):
        LongitudinalData.from_frame(table(end=np.array([9, 4, 6, 7]) / 12), **ROLES)
    rounded = table(end=np.float32(0.7)).assign(time=[0.1, 0.2, 0.7] * 4)
    assert LongitudinalData.from_frame(rounded, **ROLES).n_observations == 12


def test_follow_up_of_no_length():
    with pytest.warns(DataWarning, match=r"no length in 1 row \(at 3\)"):
        LongitudinalData.from_frame(table(start=[0, 4, 0, 0]), **LATE)
    rows = table(end=[9, 1, 6, 7]).drop([4, 5])
    with pytest.warns(DataWarning, match=r"no length in 1 row \(at 3\)"):
        LongitudinalData.from_frame(rows, since_first_visit=True, **ROLES)


def test_a_subject_with_no_visit_takes_its_event_along(build):
    rows = table().assign(value=lambda rows: rows.value.mask(rows.subject == "c"))
    with pytest.warns(DataWarning, match="goes too, with any event"):
        data = build(rows, **ROLES)
    assert (held(data)["event"], data._source.causes) == ([0, 1, 1], (2,))


def test_between_cuts_the_follow_up(build):
    data, late = build(table(), **ROLES), build(table(), **LATE)
    with pytest.warns(DataWarning, match="keeps 2 of 3 events"):
        kept = data.between(-5, 6)
    assert held(kept) == {"event": [0, 2, 1, 0], "event_time": [6, 4, 6, 6]}
    with pytest.warns(DataWarning, match=r"from 2 on\.$"):
        assert held(data.between(2)) == held(data) | {"entry": [2] * 4}
    with pytest.warns(DataWarning, match="keeps 0 of 3 events"):
        kept = late.between(0.5, 2)
    assert held(kept) == {"event": [0] * 4, "event_time": [2] * 4, "entry": [0.5, 0.5, 2, 1]}
    assert kept._source.causes == (1, 2)


@pytest.mark.parametrize(
    "status", [["dead"] * 4, [True] * 4, ["alive", "dead", "censored", "dead"]]
)
def test_a_window_s_table_reads_back(status):
    with pytest.warns(DataWarning, match="Follow-up was cut"):
        data = LongitudinalData.from_frame(table(status), **ROLES).between(2, 6)
    again = LongitudinalData.from_frame(data.to_frame(), entry="entry", **ROLES)
    assert_frame_equal(again.events, data.events)
    assert held(again)["event"] == held(data)["event"]


def test_the_command_line_has_the_flags():
    words = "fit - --event status --event-time end --entry start --no-event 0 1"
    options = arguments.given(arguments.parse(words.split()), arguments.READING)
    assert held(LongitudinalData.from_frame(table(), **options))["event"] == [0, 1, 0, 1]


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_the_data_of_a_saved_fit_keep_their_events(tmp_path):
    rows = helpers.table(n=30)
    places = pd.factorize(rows.subject)[0]
    status, end = np.array(["alive", "dead", "censored"])[places % 3], rows.time.max()
    data = LongitudinalData.from_frame(rows.assign(status=status, end=end, start=0), **LATE)
    geofpca.fit(data, n_basis=2, n_components=1, mean_n_basis=2).save(tmp_path / "fit.nc")
    saved = geofpca.load(tmp_path / "fit.nc").data
    assert_frame_equal(saved.to_frame(), data.to_frame())
    assert saved._source.causes == ("dead",)


def test_scikit_learn_fits_with_the_events_and_scores_without(monkeypatch):
    pytest.importorskip("sklearn")
    from geofpca import sklearn

    data = LongitudinalData.from_frame(table(["alive", "ill", "dead", "ill"]), **LATE)
    rows, seen = sklearn.by_subject(data), {}
    assert rows["_event"].tolist() == [0, 2, 1, 2]
    monkeypatch.setattr(sklearn, "fit", lambda data, **options: seen.update(options, data=data))
    sklearn.FunctionalPCA().fit(rows[1:])
    assert held(seen["data"]) == held(data._slice(1, 4))
    assert seen["domain"].tolist() == [0, 9]
    assert sklearn._data(rows, []).events is None
