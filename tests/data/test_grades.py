"""Ratings that come as labels, as ordered categories or as labelled codes."""

import shutil
import subprocess
from functools import cache

import helpers
import numpy as np
import pandas as pd
import pytest
from advice import advice
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData
from geofpca.cli import arguments, main

PAIN = ["none", "mild", "moderate", "severe"]
CODES = helpers.of_family("rated", n=40)[0][["subject", "time", "value"]]
CODES = CODES.assign(value=CODES.value.astype(int) - 1)
WORDS = CODES.assign(value=np.array(PAIN)[CODES.value])
SIZE = {"n_basis": 1, "n_components": 1, "mean_n_basis": 2, "domain": (0, 1)}
pytestmark = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")


def visits(values, **columns):
    return pd.DataFrame({"subject": "a", "time": range(len(values)), "value": values, **columns})


def ordered(frame, labels=PAIN):
    return frame.assign(value=pd.Categorical(frame.value, labels, ordered=True))


def names(data, outcome="value"):
    return data._source.grade_names(outcome)


def fit_of(data, family="ordinal"):
    return geofpca.fit(data, family=family, **SIZE)


@cache
def rated():
    return fit_of(LongitudinalData.from_frame(WORDS, grades=PAIN))


@pytest.fixture(params=["frame", "csv"])
def load(request, tmp_path):
    def from_file(frame, **options):
        frame.to_csv(tmp_path / "visits.csv", index=False)
        return geofpca.read(tmp_path / "visits.csv", **options)

    return LongitudinalData.from_frame if request.param == "frame" else from_file


@pytest.fixture
def on_dask():
    tables = pytest.importorskip("dask.dataframe")
    return lambda frame, **own: DistributedData.from_dask(tables.from_pandas(frame, 4), **own)


@pytest.mark.parametrize("way", ["pandas", "polars", "arrow", "parquet", "feather", "arrays"])
def test_ordered_categories_keep_their_order_and_the_unused_ones(way, tmp_path):
    frame, path = ordered(visits(["severe", "none", "mild"])), tmp_path / "visits"
    if way == "polars":
        pl = pytest.importorskip("polars")
        frame = pl.DataFrame(frame.to_dict("list"), schema_overrides={"value": pl.Enum(PAIN)})
    elif way in ("arrow", "parquet", "feather"):
        table = pytest.importorskip("pyarrow").table(frame)
        frame = table if way == "arrow" else getattr(frame, f"to_{way}")(path)
    if way == "arrays":
        data = LongitudinalData.from_arrays(frame.subject, frame.time, frame.value)
    else:
        data = geofpca.read(path) if path.exists() else LongitudinalData.from_frame(frame)
    assert (data.values.tolist(), names(data)) == ([3, 0, 1], dict(enumerate(PAIN)))


def test_parts_that_differ_in_their_categories_have_no_order(tmp_path):
    pytest.importorskip("pyarrow")
    ordered(visits(["none", "severe"]), ["none", "severe"]).to_parquet(tmp_path / "a.parquet")
    ordered(visits(["mild"], subject="b")).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match="order is unknown"):
        geofpca.read(tmp_path)
    assert geofpca.read(tmp_path, grades=PAIN).values.tolist() == [0, 3, 1]


@pytest.mark.parametrize("kind", [int, str])
def test_categories_that_are_numbers_keep_them(kind):
    data = LongitudinalData.from_frame(ordered(visits([kind(5), kind(2)]), [*map(kind, (1, 2, 5))]))
    assert (data.to_frame().value.tolist(), names(data)) == ([5, 2], {1: 1, 2: 2, 5: 5})


def test_categories_of_numbers_in_another_order():
    frame = ordered(CODES, [3, 2, 1, 0])
    with pytest.raises(DataError, match="another order") as refusal:
        fit_of(LongitudinalData.from_frame(frame))
    fit = fit_of(LongitudinalData.from_frame(frame, **advice(refusal.value)[0].keywords))
    assert fit.thresholds.threshold.values.tolist() == ["3|2", "2|1", "1|0"]
    assert fit.log_likelihood == pytest.approx(rated().log_likelihood)


def test_an_ordered_factor_of_r(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    value = "ordered(c('severe', 'none'), c('none', 'mild', 'moderate', 'severe'))"
    script = f"saveRDS(data.frame(subject = 1, time = 1:2, value = {value}), 'visits.rds')"
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    data = geofpca.read(tmp_path / "visits.rds")
    assert (data.values.tolist(), names(data)) == ([3, 0], dict(enumerate(PAIN)))


def test_intervals_are_labels():
    data = LongitudinalData.from_frame(visits(pd.cut([7, 1, 4], [0, 2, 5, 9])))
    assert (data.values.tolist(), names(data)[2]) == ([2, 0, 1], "(5, 9]")


@pytest.mark.parametrize(
    ("entries", "grades", "values"),
    [
        (["Severe", " none", "MILD"], PAIN, [3, 0, 1]),
        (["none", "none"], PAIN, [0, 0]),
        (["low", "high"], ["low", "high"], [0, 1]),
        (["yes", "no"], ["no", "maybe", "yes"], [2, 0]),
        (["++", "-", "+"], ["-", "+", "++"], [2, 0, 1]),
        (["3+", "1", "2"], [1, 2, "3+"], [2, 0, 1]),
        (["AA", "aa", "Aa"], ["aa", "Aa", "AA"], [2, 0, 1]),
        ([0.5, 3, 0], [0, 0.5, 1, 2, 3], [0.5, 3, 0]),
        ([1, 3], [3, 2, 1], [2, 0]),
    ],
)
def test_grades_give_the_order(load, entries, grades, values):
    assert load(visits(entries), grades=grades).values.tolist() == values


def test_labels_in_no_order_are_all_listed(load):
    for frame in (WORDS, WORDS.astype({"value": "category"})):
        with pytest.raises(DataError, match=r"'mild', 'moderate', 'none', 'severe'.*--grades"):
            load(frame)


def test_two_labels_are_not_ordered_by_the_alphabet():
    frame = CODES.assign(value=np.where(CODES.value > 1, "high", "low"))
    with pytest.raises(DataError, match="order of 'high', 'low'"):
        fit_of(LongitudinalData.from_frame(frame))
    fit = fit_of(LongitudinalData.from_frame(ordered(frame, ["low", "high"])))
    assert fit.thresholds.threshold.item() == "low|high"


@pytest.mark.parametrize(
    ("grades", "message"),
    [
        (PAIN[1:], "holds 'none' in row .* not among the grades"),
        ("none,mild", "two or more"),
        ([*PAIN, "mild"], "each once"),
        ({*PAIN}, "from the lowest"),
        ({"pain": PAIN}, "grades names 'pain'"),
    ],
)
def test_grades_that_do_not_fit(load, grades, message):
    with pytest.raises(DataError, match=message):
        load(WORDS, grades=grades)


def test_codes_for_missing_are_of_the_labels_and_not_their_places(load):
    frame = visits(["mild", "99", "Refused", "severe"], time=[2, 4, 6, 8])
    with pytest.warns(DataWarning, match="Left out 2 rows"):
        assert load(frame, grades=PAIN, missing=[1, 99, "refused"]).values.tolist() == [1, 3]


def test_a_wide_table_keeps_the_grade_none(tmp_path):
    frame = pd.DataFrame({"subject": [1, 2], "value0": PAIN[2:], "value1": [None, "none"]})
    frame.to_csv(tmp_path / "wide.csv", index=False)
    assert geofpca.read(tmp_path / "wide.csv", wide=True, grades=PAIN).values.tolist() == [2, 3, 0]
    pytest.importorskip("pyarrow")
    kind = pd.CategoricalDtype(PAIN, ordered=True)
    frame.astype({"value0": kind, "value1": kind}).to_parquet(tmp_path / "wide.parquet")
    assert geofpca.read(tmp_path / "wide.parquet", wide=True).values.tolist() == [2, 3, 0]


def test_several_outcomes_and_their_table(load):
    frame = visits(["severe", "none", "mild"], crp=[1.5, 2.5, 9])
    data = load(frame, value=["value", "crp"], grades={"value": PAIN})
    long = data.to_frame()
    long["outcome"] = long.outcome.cat.rename_categories({"value": "pain"})
    assert long.value.tolist() == ["severe", "none", "mild", 1.5, 2.5, 9]
    again = load(long, outcome="outcome", grades={"pain": PAIN})
    assert (again.values.tolist(), names(again, "crp")) == ([1.5, 2.5, 9, 3, 0, 1], {})
    with pytest.raises(DataError, match=r"grades=\{'pain'"):
        load(long, outcome="outcome")
    with pytest.raises(DataError, match="by outcome"):
        load(long, outcome="outcome", grades=PAIN)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labelled_codes_keep_their_numbers(kind, tmp_path):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    scale = dict(enumerate(PAIN, 1))
    labels = {"value": scale | {98: "Don't know", 99: "Refused"}, "vas": {0: "no", 100: "worst"}}
    frame = visits([4, 1, 2, 99, 1], vas=[0, 12, 50, 70, 100])
    write(frame, path := str(tmp_path / f"visits.{kind}"), variable_value_labels=labels)
    with pytest.warns(DataWarning, match="99, labelled 'Refused'"):
        assert names(geofpca.read(path)) == scale | {99: "Refused"}
    for code in (99, "refused"):
        with pytest.warns(DataWarning, match="Left out 1 row"):
            data = geofpca.read(path, missing=code)
        assert (data.values.tolist(), names(data)) == ([4, 1, 2, 1], scale)
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert geofpca.read(path, missing=99, grades=PAIN).values.tolist() == [3, 0, 1, 0]
    assert not names(geofpca.read(path, value="vas"), "vas")


def test_labels_fit_as_their_places_do_and_are_saved(tmp_path):
    assert rated().log_likelihood == fit_of(LongitudinalData.from_frame(CODES)).log_likelihood
    rated().save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    assert loaded.probabilities(time=[0.5]).level.values.tolist() == PAIN
    with pytest.warns(DataWarning):
        early = loaded.data.between(0, 0.5)
    again = LongitudinalData.from_frame(early.to_frame())
    assert names(again) == dict(enumerate(PAIN))
    assert loaded.scores(again).equals(loaded.scores(early))


def test_a_grade_that_nobody_has_is_named():
    with pytest.warns(DataWarning, match="Nobody has the grade 'worst'"):
        fit_of(LongitudinalData.from_frame(ordered(WORDS, [*PAIN, "worst"])))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_grades_are_no_counts(family):
    with pytest.raises(DataError, match=r"holds grades .*family='ordinal'"):
        fit_of(rated().data, family)


@pytest.mark.parametrize("kind", ["two labels", "fewer categories", "reversed"])
def test_new_data_in_another_order(kind):
    frame = WORDS[WORDS.value.isin(["mild", "severe"])]
    labels = {"fewer categories": PAIN[1:], "reversed": PAIN[::-1]}.get(kind)
    frame = ordered(frame, labels) if labels else frame
    with pytest.raises(DataError, match=r"0 for '(mild|severe)'.*0 for 'none'") as refusal:
        rated().scores(LongitudinalData.from_frame(frame))
    data = LongitudinalData.from_frame(frame, **advice(refusal.value)[0].keywords)
    assert (
        data.values.tolist()
        == CODES.loc[frame.index].sort_values(["subject", "time"]).value.tolist()
    )
    assert rated().scores(data).estimate.notnull().all()


def test_numbers_and_labels_do_not_stand_for_each_other():
    numbers = LongitudinalData.from_frame(CODES)
    with pytest.raises(DataError, match="read as numbers, but the fit's were labels"):
        rated().scores(numbers)
    with pytest.raises(DataError, match="read as labels, but the fit's were numbers"):
        fit_of(numbers).scores(rated().data)


def test_two_grades_against_the_usual_order_of_their_words():
    frame = CODES.assign(value=np.where(CODES.value > 1, "absent", "present"))
    fit = fit_of(LongitudinalData.from_frame(frame, grades=["present", "absent"]), "binomial")
    assert fit.scores(LongitudinalData.from_frame(frame, grades=["present", "absent"])).equals(
        fit.scores()
    )
    with pytest.raises(DataError, match="read as numbers"):
        fit.scores(LongitudinalData.from_frame(frame))


@pytest.mark.parametrize("held", [PAIN[:1], PAIN[1::2], PAIN[1:]])
def test_a_further_file_takes_the_fits_order(held, tmp_path, capsys):
    rated().save(saved := tmp_path / "fit.nc")
    (frame := WORDS[WORDS.value.isin(held)]).to_csv(file := tmp_path / "new.csv", index=False)
    words = ["predict", str(saved), str(file), "--out", str(tmp_path / "out")]
    assert main([*words, "--grades", *PAIN[::-1]]) == 1
    assert "0 for 'severe'" in capsys.readouterr().err
    assert main(words) == 0
    expected = rated().scores(LongitudinalData.from_frame(frame, grades=PAIN)).estimate
    assert_allclose(pd.read_csv(tmp_path / "out" / "scores.csv").estimate, expected[:, 0], 1e-5)


@pytest.mark.parametrize(
    ("words", "grades"),
    [
        ("<=1 2 >=3", ["<=1", "2", ">=3"]),
        ("pain=none mild size=<=1 size=>1", {"pain": ["none", "mild"], "size": ["<=1", ">1"]}),
        ("0=none 1=mild 2=severe", ["0=none", "1=mild", "2=severe"]),
        ("pain=0=none 1=mild itch=no yes", {"pain": ["0=none", "1=mild"], "itch": ["no", "yes"]}),
        ("G=0 G=1 --value pain", ["G=0", "G=1"]),
        ("0=none mild --value pain", ["0=none", "mild"]),
        ("pain=G=0 G=1 --value pain itch", {"pain": ["G=0", "G=1"]}),
        ("pain=none mild --value result --outcome test", {"pain": ["none", "mild"]}),
    ],
)
def test_the_flag(words, grades):
    args = arguments.parse(["fit", "-", "--grades", *words.split()])
    assert arguments.given(args, arguments.READING)["grades"] == grades


def test_partitions_that_hold_only_some_labels(on_dask, tmp_path):
    frame = visits([*PAIN, *PAIN], subject=range(8))
    pytest.importorskip("pyarrow")
    ordered(frame).to_parquet(path := tmp_path / "visits.parquet", row_group_size=2)
    ways = on_dask(frame, grades=PAIN), on_dask(ordered(frame)), DistributedData.from_parquet(path)
    for data in ways:
        found = pd.concat(data._parts().gather(LongitudinalData.to_frame)).sort_values("subject")
        assert (found.value.tolist(), names(data)) == (2 * PAIN, dict(enumerate(PAIN)))
    with pytest.raises(DataError, match="--grades"):
        on_dask(frame)


def test_partitions_that_differ_in_their_categories():
    tables = pytest.importorskip("dask.dataframe")
    frame = tables.from_pandas(visits(PAIN), 2).map_partitions(
        lambda part: ordered(part, sorted({*part.value})), meta=ordered(visits(PAIN))
    )
    with pytest.raises(DataError, match="order is unknown"):
        DistributedData.from_dask(frame)
    (part,) = DistributedData.from_dask(frame, grades=PAIN)._parts().gather(lambda own: own.values)
    assert part.tolist() == [0, 1, 2, 3]


def test_partitions_that_lack_the_rated_outcome(on_dask):
    frame = visits([*"1234567", "mild"], subject=range(8), test=[*["crp"] * 7, "pain"])
    data = on_dask(frame, outcome="test", grades={"pain": PAIN})
    assert (names(data, "pain"), names(data, "crp")) == (dict(enumerate(PAIN)), {})


def test_a_pipeline_keeps_the_labels():
    pytest.importorskip("sklearn")
    from geofpca.sklearn import FunctionalPCA, by_subject

    X = by_subject(rated().data)
    options = {"family": "ordinal", "mean_n_basis": 2}
    step = FunctionalPCA(1, n_basis=1, domain=(0, 1), options=options).fit(X)
    assert step.fit_.probabilities(time=[0.5]).level.values.tolist() == PAIN
    assert_allclose(step.transform(X[:5]), rated().scores().estimate[:5])
    with pytest.raises(DataError, match="0 for 'severe'"):
        step.transform(by_subject(LongitudinalData.from_frame(WORDS, grades=PAIN[::-1])))
