"""Each option that a message on the data names is taken from the message, and gives a result."""

import ast
import datetime
import re
import sys
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import helpers
import pandas as pd
import pytest
from advice import advice

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData, errors
from geofpca.cli import arguments, main

PACKAGE = Path(geofpca.__file__).parent
SOURCES = [*PACKAGE.glob("data/**/*.py"), *PACKAGE.glob("cli/*.py"), PACKAGE / "limits.py"]


class Case(NamedTuple):
    file: Any  # text with | between its lines, bytes, a function that writes a file, or a table
    # For each option in the message: attributes of the data, or those and changes to this case.
    results: list
    given: dict = {}  # noqa: RUF012
    instead: str = ""  # the keyword that the message says to give up
    mended: str | None = None  # the file, once the user has done what else the message asks


def table(**columns):
    """One subject's visits, unless the columns say otherwise."""
    columns = {name: own.split() if isinstance(own, str) else own for name, own in columns.items()}
    count = len(next(iter(columns.values())))
    usual = {"subject": "a", "time": range(count), "value": range(1, count + 1)}
    return pd.DataFrame(usual | columns).to_csv(index=False)


def workbook(**sheets):
    def write(path):
        pytest.importorskip("openpyxl")
        with pd.ExcelWriter(path.with_suffix(".xlsx")) as writer:
            for name, times in sheets.items():
                frame = pd.DataFrame({"subject": "a", "time": times, "value": range(len(times))})
                frame.to_excel(writer, sheet_name=name, index=False)
        return path.with_suffix(".xlsx")

    return write


def archive(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as own:
        own.writestr("first.csv", table(value="7 8"))
        own.writestr("second.csv", table(value="1 2"))
    return path.with_suffix(".zip")


def stata(path):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"subject": "a", "time": [1, 2], "value": [1.0, 2.0]})
    labels = {"time": {1: "Baseline", 2: "Week 4"}}
    frame.to_stata(path.with_suffix(".dta"), write_index=False, value_labels=labels)
    return path.with_suffix(".dta")


def days(*dates):
    return {"times": [(pd.Timestamp(date) - pd.Timestamp(0)).days for date in dates]}


def values(*numbers):
    return {"values": list(numbers)}


def rows(count):
    return {"n_observations": count}


def ended(codes, *counts, name="status", **given):
    """Three subjects with these codes, and the number of events that each advice leads to."""
    file = table(subject="a b c", end="9 9 9", **{name: codes})
    results = [{"_n_events": count} for count in counts]
    return Case(file, results, {"event": name, "event_time": "end", **given})


CZECH = table(subject="Dvořák Dvořák")
SIX = "subject,time,value,test|" + "|".join(
    f"a,{k // 2},{k + 50 * (k % 2)},{'xy'[k % 2]}" for k in range(6)
)
FLAGS = {"value": [1, 1, 1, *range(2, 12)], "flag": [1] * 3 + [0] * 10}
BELOW = {"_censored": {("value", -1): 3}}
APART = [{"values": [0, 2, 4]}, {"outcomes": ["x", "y"]}, {"n_subjects": 2}]
DATES = pd.date_range("2020-01-01", periods=4)
DATED = pd.DataFrame({"subject": "a", "time": DATES[2:], "value": [1, 2], "born": DATES[0]})
BY_PLACE = {"subject": "1", "time": "2", "value": "3"}
CASES = {
    "decimal mark": Case(
        "subject;time;value|a;0;1,200|a;1;2,500", [values(1200, 2500), values(1.2, 2.5)]
    ),
    "R's codes for events": ended("1 2 1", 1, 3),
    "unknown codes for events": ended("CODE ill CODE", 1, 3),
    "events that are all 1": ended("1 1 1", 0, 3),
    "lost to follow-up": ended("alive lost dead", 1, 2),
    "an event of 99": ended("0 99 1", 1, 2),
    "CDISC's censoring": ended("0 1 1", 1, 2, name="CNSR"),
    "0 as a cause": ended("0 1 2", 1, no_event=1),
    "a misspelt code for censored": ended("alive alive dead", 1, no_event="alvie"),
    "a word among numbers": Case(table(value="1 2 lost 4"), [values(1, 2, 4)]),
    "a long note among numbers": Case(table(value=[1, 2, "clotted, " * 6 + "x"]), [values(1, 2)]),
    "a dash and a word": Case(table(value="1 2 -nd- 4"), [values(1, 2, 4)]),
    "three words among numbers": Case(
        table(value="1 2 lost 4 spilt 5 clotted"), [values(1, 2, 4, 5)],
        mended=table(value="1 2 lost 4 5"),
    ),
    "labels in no order": Case(
        table(value="b a c"), [values(0, 2, 1)], mended=table(value="LOWEST HIGHEST ...")
    ),
    "one outcome's labels": Case(
        table(value="b a c", other="5 6 7"), [values(0, 2, 1, 5, 6, 7)],
        {"value": ["value", "other"]}, mended=table(value="LOWEST HIGHEST ...", other="5 6 7"),
    ),
    "a label that is no grade": Case(table(value="b a c"), [values(1, 0)], {"grades": ["a", "b"]}),
    "a category for no answer": Case(
        DATED.assign(value=pd.Categorical(["b", "Refused"], ["a", "b", "Refused"], True)),
        [values(1)],
    ),
    "a code": Case(table(value="1 2 -999 4"), [values(1, 2, 4)]),
    "a limit": Case(table(value="<1 2 3"), [{"_censored": {("value", -1): 1}}]),
    "categories of numbers": Case(
        table(subject="a b c", arm="1 2 2b"),
        [{"covariates": ["1", "2", "2b"]}, {"n_subjects": 2}],
        {"covariates": ["arm"]},
    ),
    "a covariate like dates": Case(
        table(time="2020-01-03 2020-01-04", born="2020-01-01 2020-01-01"),
        [{"covariates": ["2020-01-01"]}, ({"times": [2, 3]}, {"instead": "covariates"})],
        {"covariates": ["born"]},
    ),
    "a covariate of dates": Case(
        DATED, [{"times": [2, 3]}], {"covariates": ["born"]}, "covariates"
    ),
    "a covariate that changes": Case(
        table(dose="5 10"), [{"_visit_covariates": [5, 10]}], {"covariates": ["dose"]}, "covariates"
    ),
    "the order of a date": Case(
        table(time="01/02/2020 03/04/2020"),
        [days("2020-02-01", "2020-04-03"), days("2020-01-02", "2020-03-04")],
    ),
    "a word among dates": Case(
        table(time="13.01.2020 14.01.2020 lost"),
        [rows(2), (days("2020-02-01"), {"mended": table(time="1.2.2020")})],
    ),
    "a long note among dates": Case(
        table(time=["13.01.2020", "14.01.2020", "did not come, " * 4 + "x"]),
        [rows(2), (days("2020-02-01"), {"mended": table(time="1.2.2020")})],
    ),
    "a month among dates": Case(table(time="2020-01-13 2020-01-14 2020-02"), [rows(2)]),
    "an unknown date": Case(table(time="2020-01-13 2020-01-14 1900-01-01"), [rows(2)]),
    "dates as numbers": Case(table(time="43843 43844"), [days("2020-01-13", "2020-01-14")]),
    "swapped dates": Case(
        workbook(a=["13/01/2020", datetime.datetime(2020, 3, 2)]),
        [days("2020-01-13", "2020-02-03")],
    ),
    "a guessed encoding": Case(CZECH.encode("cp1250"), [{"subjects": ["Dvořák"]}]),
    "no valid encoding": Case(
        table(subject="Šťastný Šťastný").encode("cp1250"), [{"subjects": ["Šťastný"]}]
    ),
    "a wrong delimiter": Case(
        "subject,time,value|a,0,1|a,1,2,3", [values(1, 2.3)],
        mended="subject;time;value|a;0;1|a;1;2,3",
    ),
    "no header": Case(
        "7,0,1.5|7,1,2.5", [(values(1.5, 2.5), {"given": BY_PLACE}), values(2.5)],
        {"subject": "7", "time": "0", "value": "1.5"},
    ),
    "a header of numbers": Case("1,2,3|1,4,5", [values(3, 5), values(5)], BY_PLACE),
    "several sheets": Case(workbook(a=[0, 1], b=[2, 3]), [{"times": [0, 1]}]),
    "several files": Case(archive, [values(7, 8)]),
    "a wide table": Case("subject,value0,value1,value2|a,4,5,6", [values(4, 5, 6)]),
    "a named visit's column": Case(
        "subject,value_base,value_1|a,4,5", [values(4, 5)], {"wide": True}
    ),
    "another stem": Case("subject,cd_0,cd_1|a,4,5", [values(4, 5)], {"wide": True}),
    "copies in a wide table": Case(
        "subject,value0,value1|a,4,5|a,4,5", [values(4, 5)], {"wide": True}
    ),
    "labelled visits": Case(stata, [{"times": [0, 4]}]),
    "a named visit": Case(table(time=["Baseline", "Week 4"]), [{"times": [0, 4]}]),
    "a word among visits": Case(table(time=["Other", "Week 4"]), [{"times": [0, 4]}, rows(1)]),
    "visits in two units": Case(table(time=["Day 1", "Week 4"]), [{"times": [1, 28]}]),
    "case": Case(table(subject="ab AB ab"), [{"n_subjects": 1}, {"n_subjects": 2}]),
    "a label in the first row": Case(table(subject=["a", "", "", "b", ""]), [rows(5)]),
    "copies": Case(table(time="0 0 1", value="1 1 2"), [rows(2), rows(3)]),
    "pooled series": Case(SIX, [*APART, rows(6)]),
    "doses": Case(table(MDV="1 0 0"), [values(2, 3)]),
    "doses among gaps": Case(table(MDV=[1, 0, ""]), [values(2, 3)], mended=table(MDV="1 0 0")),
    "a condition in another case": Case(
        table(test="hdl HDL ldl"), [values(1, 2)], {"where": {"test": "hdl"}}
    ),
    "a condition in the first row": Case(
        table(arm=["x", "", ""]), [rows(3)], {"where": {"arm": "x"}}
    ),
    "too many outcomes": Case(
        table(test=[f"t{k:02}" for k in range(21)]),
        [{"outcomes": ["t00", "t01"]}],
        {"outcome": "test"},
    ),
    "reversed censoring": Case(table(**FLAGS), [BELOW], {"censored": "flag"}, "censored"),
    "one outcome's reversed censoring": Case(
        table(**FLAGS), [BELOW], {"censored": {"value": "flag"}}, "censored"
    ),
    "whose censoring": Case(
        table(**FLAGS, other=range(13)), [BELOW], {"value": ["value", "other"], "below": "flag"}
    ),
    "below with no column": Case(
        table(value="<1 2"), [{"_censored": {("value", -1): 1}}], {"below": True}, "below"
    ),
}  # fmt: skip


def written(file, folder):
    path = folder / "visits.csv"
    if isinstance(file, pd.DataFrame):
        return file
    if callable(file):
        return file(path)
    path.write_bytes(file if isinstance(file, bytes) else file.replace("|", "\n").encode())
    return path


def attempt(path, keywords):
    """The data if they could be read, and the messages that name an option."""
    build = geofpca.read if isinstance(path, Path) else LongitudinalData.from_frame
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data, refusal = build(path, **keywords), []
        except DataError as error:
            data, refusal = None, [str(error)]
    return data, [str(w.message) for w in caught if advice(w.message)] + refusal


def plain(found):
    if isinstance(found, pd.DataFrame):
        return found.iloc[:, 0].tolist()
    return found if isinstance(found, int | dict) else list(found)


@pytest.mark.parametrize("name", CASES)
def test_advice_gives_a_result(name, tmp_path):
    case = CASES[name]
    (message,) = attempt(written(case.file, tmp_path), case.given)[1]
    assert len(advice(message)) == len(case.results), message
    for one, expected in zip(advice(message), case.results, strict=True):
        expected, changes = expected if isinstance(expected, tuple) else (expected, {})
        own = case._replace(**changes)
        path = written(own.mended or own.file, tmp_path)
        kept = {key: value for key, value in own.given.items() if key != own.instead}
        flagged = arguments.given(arguments.parse(["fit", "-", *one.flags]), arguments.READING)
        for keywords in (one.keywords, flagged):
            data, messages = attempt(path, kept | keywords)
            assert not messages, (message, keywords)
            assert {key: plain(getattr(data, key)) for key in expected} == expected, keywords


def calls():
    """For each call of `option` in the sources, its file, its function if any, and itself."""
    for path in SOURCES:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tops = [n for top in tree.body for n in (top.body if type(top) is ast.ClassDef else [top])]
        for top in tops:
            for node in ast.walk(top):
                if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "option":
                    yield path, top if isinstance(top, ast.FunctionDef) else None, node


def test_every_option_in_a_message_has_its_case(tmp_path, monkeypatch):
    option, texts, reached, messages = errors.option, {}, set(), []

    def recording(name, value):
        frame = sys._getframe(1)
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_code, frame.f_lasti
        texts.setdefault(text := option(name, value), set()).add(place)
        return text

    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get("option") is option:
            monkeypatch.setattr(module, "option", recording)
    for case in CASES.values():
        texts.clear()
        messages += attempt(written(case.file, tmp_path), case.given)[1]
        reached.update(*(places for text, places in texts.items() if text in messages[-1]))

    lacking = []
    for (path, function), count in Counter((p, f) for p, f, _ in calls() if f).items():
        lines = range(function.lineno, function.end_lineno + 1)
        if sum(Path(file) == path and line in lines for file, line, *_ in reached) < count:
            lacking.append(f"{path.name}: {function.name}")
    # A constant was written on import, so it is known by its text.
    for path, _, call in (own for own in calls() if not own[1]):
        if option(*map(ast.literal_eval, call.args)) not in "".join(messages):
            lacking.append(f"{path.name}: {ast.unparse(call)}")
    assert not lacking


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
def test_advice_on_the_commands_own_flags(tmp_path, capsys):
    frame = helpers.table(n=30)
    frame.assign(dose=frame.index % 3).to_csv(file := tmp_path / "visits.csv", index=False)
    out, other = tmp_path / "out", tmp_path / "other"
    fit = ["fit", file, "--n-basis", 2, "--n-components", 1, "--visit-covariates", "dose"]
    predict = ["predict", out / "fit.nc", file]

    def follow(words, *flags):
        assert main([*map(str, words)]) == 1
        assert flags[0] in capsys.readouterr().err
        assert main([*map(str, [*words, *flags])]) == 0

    follow([*fit, "--out", out], "--constant-effects", "dose")
    follow([*predict, "--out", out], "--out", other)
    follow([*predict, "--out", other], "--overwrite")
    follow([*predict, "--out", file], "--out", tmp_path / "third")
    assert len(pd.read_csv(other / "scores.csv")) == frame.subject.nunique()

    assign = [*map(str, predict), "--groups", "--out", str(tmp_path / "assigned")]
    assert main(assign) == 1
    assert "fit with --groups first" in capsys.readouterr().err
    again = [*fit, "--constant-effects", "dose", "--out", out, "--overwrite", "--groups"]
    assert main([*map(str, again)]) == main(assign) == 0
    assert len(pd.read_csv(tmp_path / "assigned" / "groups.csv")) == frame.subject.nunique()


def test_ties_that_no_column_is_seen_to_explain():
    # The column lies beyond those that are searched.
    frame = pd.DataFrame({f"x{k}": [0] * 6 for k in range(30)}).assign(
        subject="a", time=[0, 0, 1, 1, 2, 2], value=[0, 51, 2, 53, 4, 55], kind=list("xyxyxy")
    )
    with pytest.warns(DataWarning, match="choose one with where=.* both columns as subject"):
        LongitudinalData.from_frame(frame)
    assert LongitudinalData.from_frame(frame, where={"kind": "x"}).values.tolist() == [0, 2, 4]
    assert LongitudinalData.from_frame(frame, subject=["kind", "subject"]).n_subjects == 2


def test_which_variable_holds_the_values():
    source = DATED.assign(other=[7, 8]).to_xarray()
    with pytest.raises(DataError, match=r"with value=: .*'other'"):
        LongitudinalData.from_xarray(source)
    assert LongitudinalData.from_xarray(source, value="other").values.tolist() == [7, 8]


def small_fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=geofpca.FitWarning):
        return geofpca.fit(data, n_basis=4, n_components=1, **options)


@pytest.mark.parametrize("unit", [None, "weeks"])
def test_dates_for_a_fit_that_counts_from_the_first_visit(unit):
    frame = helpers.table(n=30)
    frame["time"] = DATES[0] + pd.to_timedelta(100 * frame.time, "D")
    fit = small_fit(LongitudinalData.from_frame(frame, since_first_visit=True, time_unit=unit))
    with pytest.raises(DataError, match="since_first_visit") as refusal:
        fit.scores(LongitudinalData.from_frame(frame))
    pairs = re.findall(r"(\w+)=('\w+'|True)", str(refusal.value))
    data = LongitudinalData.from_frame(frame, **{k: ast.literal_eval(own) for k, own in pairs})
    assert fit.scores(data).equals(fit.scores())


def on_dask(frame, **keywords):
    tables = pytest.importorskip("dask.dataframe")
    return geofpca.DistributedData.from_dask(tables.from_pandas(frame, 4), **keywords)


def test_units_that_differ_between_partitions():
    times = ["Day 1", "Day 7", "Week 2", "Week 4"]
    frame = pd.DataFrame({"subject": list("aacc"), "time": times, "value": 1.0})
    with pytest.raises(DataError, match="give time_unit"):
        on_dask(frame)
    parts = on_dask(frame, time_unit="days")._parts().gather(lambda part: part.times.tolist())
    assert sorted(time for part in parts for time in part) == [1, 7, 14, 28]


def test_too_many_outcomes_among_all_the_partitions():
    tests = [f"t{k:02}" for k in range(21)]
    frame = pd.DataFrame({"subject": range(21), "time": 0, "value": 1.0, "test": tests})
    with pytest.raises(DataError, match="21 outcomes") as refusal:
        on_dask(frame, outcome="test")
    (one,) = advice(refusal.value)
    assert on_dask(frame, outcome="test", **one.keywords).outcomes == ("t00", "t01")


def test_advice_on_a_bayesian_model():
    pytest.importorskip("pymc")
    bayes, frame = geofpca.bayes, helpers.table(n=30)
    fit = small_fit(LongitudinalData.from_frame(frame))
    with pytest.raises(DataError, match="observed=False is for form='plain'"):
        bayes.model(fit, form="fast", observed=False)
    assert "curve" in bayes.model(fit, form="plain", observed=False).named_vars

    heavy = small_fit(fit.data, noise="heavy")
    with pytest.raises(DataError, match="Use 'plain'"):
        bayes.model(heavy, form="fast")
    assert "scores" in bayes.model(heavy, form="plain").named_vars

    weighted = small_fit(LongitudinalData.from_frame(frame.assign(w=2.0), weights="w"))
    with pytest.raises(DataError, match="Fit without them"):
        bayes.model(weighted)
    assert [own.name for own in bayes.model(fit).observed_RVs] == ["value"]
