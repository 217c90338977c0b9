"""Censoring with the signs of NONMEM and Monolix, and the warning where signs are reversed."""

import numpy as np
import pandas as pd
import pytest

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData
from geofpca.cli import main

SMALL = {"n_basis": 4, "n_components": 1}


def levels(seed=0, n=40):
    """Falling levels, of which those under 1.7 have the flag 1 and those over 5.5 have −1."""
    rng, time = np.random.default_rng(seed), np.tile([0.0, 2, 4, 8, 12, 24], n)
    true = 1.3 + 3.5 * np.exp(-time / 5) + rng.normal(0, 0.5, n).repeat(6)
    true += rng.normal(0, 0.2, 6 * n)
    flag = 1 * (true < 1.7) - (true > 5.5)
    return pd.DataFrame(
        {"subject": np.arange(n).repeat(6), "time": time, "value": true.clip(1.7, 5.5), "c": flag}
    )


def two_outcomes(frame):
    """In the second, the same flags mean the opposite."""
    return pd.concat([frame.assign(test="a"), frame.assign(test="b", value=-frame.value)])


def by_dask(frame, **roles):
    dask = pytest.importorskip("dask.dataframe")
    return geofpca.DistributedData.from_dask(dask.from_pandas(frame, npartitions=2), **roles)


def test_every_way_in_turns_the_signs_and_a_round_trip_keeps_them(tmp_path):
    frame = levels()
    frame.to_csv(tmp_path / "levels.csv", index=False)
    lists = frame.groupby("subject").agg(list)
    grid = frame.set_index(["subject", "time"]).to_xarray()
    for data, name in (
        (LongitudinalData.from_frame(frame, below="c"), "c"),
        (LongitudinalData.from_frame(frame, below={"value": "c"}), "below"),
        (LongitudinalData.from_xarray(grid, below="c"), "c"),
        (LongitudinalData.from_arrays(*frame.T.to_numpy()[:3], below=frame.c), "below"),
        (LongitudinalData.from_lists(lists.time, lists.value, below=lists.c), "below"),
        (geofpca.read(tmp_path / "levels.csv", below="c"), "c"),
    ):
        assert (data._details["censored"] == -frame.c).all()
        assert (data.to_frame()[name] == frame.c).all()
        again = LongitudinalData.from_frame(data.to_frame(), below=name)
        assert (again._details["censored"] == -frame.c).all()


def test_a_file_may_write_true_and_false(tmp_path):
    (path := tmp_path / "flags.csv").write_text("id,t,y,c\n1,0,1,TRUE\n1,1,2,FALSE\n2,0,1,True\n")
    columns = {"subject": "id", "time": "t", "value": "y"}
    assert geofpca.read(path, **columns, below="c").to_frame().c.tolist() == [1, 0, 1]
    with pytest.raises(DataError, match="If true means below"):
        geofpca.read(path, **columns, censored="c")


def test_true_means_below():
    frame = levels().assign(c=lambda own: own.c == 1)
    assert (
        LongitudinalData.from_frame(frame, below="c")._details["censored"] == -1 * frame.c
    ).all()


@pytest.mark.parametrize("censored", ["c", {"b": "c"}])
def test_outcomes_may_differ_in_their_signs(censored):
    frame = two_outcomes(levels())
    data = LongitudinalData.from_frame(frame, outcome="test", censored=censored, below={"a": "c"})
    table = data.to_frame().sort_values(["test", "subject", "time"])
    assert (table.censored == np.where(frame.test == "a", -frame.c, frame.c)).all()


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"below": True}, "below takes a column"),
        ({"below": "c", "censored": "c"}, "Both censored and below"),
        ({"below": "c", "censored": True}, "Both censored and below"),
        ({"below": {"value": "c"}, "censored": {"value": "c"}}, "given for 'value'"),
        ({"below": "time"}, "Censoring is 1 where the true value is below"),
    ],
)
def test_what_is_refused(roles, message):
    with pytest.raises(DataError, match=message):
        LongitudinalData.from_frame(levels(), **roles)


@pytest.mark.parametrize("build", [LongitudinalData.from_frame, by_dask])
def test_reversed_signs_are_warned_of(build):
    frame = levels()
    with pytest.warns(DataWarning, match="looks reversed.*below='c'"):
        build(frame, censored="c")
    with pytest.warns(DataWarning, match="looks reversed.*censored='c'"):
        build(frame.assign(c=-frame.c), below="c")
    with pytest.warns(DataWarning, match="looks reversed.*below={'a': 'c'}") as caught:
        build(two_outcomes(frame), outcome="test", censored="c")
    assert len(caught) == 1


def test_two_flags_or_two_limits_show_the_reversal():
    frame = levels()
    lowest = frame[(frame.c == 0) | frame.index.isin(frame.value.nsmallest(2).index)]
    limit = np.where(frame.subject % 2, 1.7, 2.2)
    assays = frame.assign(c=1 * (frame.value <= limit), value=frame.value.clip(limit))
    for table in (lowest, assays):
        with pytest.warns(DataWarning, match="looks reversed"):
            LongitudinalData.from_frame(table, censored="c")


@pytest.mark.parametrize("n", [1, 3, 40])
def test_real_upper_limits_get_no_warning(n):
    for seed in range(8):
        frame, rng = levels(seed, n), np.random.default_rng(seed)
        for limit in (
            np.quantile(frame.value, 0.9),
            np.quantile(frame.value, 0.4),
            rng.uniform(1.5, 6, len(frame)),
            rng.uniform(1.5, 6, n).repeat(6),
            np.where(frame.subject % 2, 1.8, 100),
        ):
            table = frame.assign(c=1 * (frame.value > limit), value=frame.value.clip(None, limit))
            data = LongitudinalData.from_frame(table, censored="c")
            assert (data._details["censored"] == table.c).all()


def test_fits_agree_and_count_the_rows(tmp_path):
    frame = levels()
    line = f"{(frame.c == 1).sum()} rows below a limit, and {(frame.c == -1).sum()} above"
    plain = geofpca.fit(
        LongitudinalData.from_frame(frame.assign(c=-frame.c), censored="c"), **SMALL
    )
    fit = geofpca.fit(LongitudinalData.from_frame(frame, below="c"), **SMALL)
    assert fit.mean().equals(plain.mean())
    assert fit.mean([24]).item() == pytest.approx(1.33, abs=0.25)
    fit.save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    assert line in repr(fit)
    assert line in repr(loaded)
    assert (loaded.data.to_frame().c == frame.c).all()
    assert by_dask(frame, below="c")._censored == fit.data._censored


def test_each_outcome_counts_its_own_rows():
    frame = levels(n=25)
    data = LongitudinalData.from_frame(
        frame.assign(other=frame.subject % 5 + np.sin(np.arange(150) ** 2)),
        value=["value", "other"],
        below={"value": "c"},
    )
    own, other = repr(geofpca.fit(data, **SMALL)).split("\n  other\n")
    assert f"{(frame.c == 1).sum()} rows below a limit" in own
    assert "Censored" not in other


def test_the_command_line_remembers_it_for_further_files(tmp_path, capsys):
    frame, file, turned = levels(), str(tmp_path / "a.csv"), str(tmp_path / "b.csv")
    frame.to_csv(file, index=False)
    frame.assign(c=-frame.c).to_csv(turned, index=False)
    fit = geofpca.fit(geofpca.read(file, below="c"), **SMALL)
    fit.save(saved := str(tmp_path / "fit.nc"), include_data=False)
    ways = [file], [file, "--below", "value=c"], [turned, "--censored", "c"]
    for k, words in enumerate(ways):
        assert main(["predict", saved, *words, "--out", str(tmp_path / str(k))]) == 0
        scores = pd.read_csv(tmp_path / str(k) / "scores.csv")
        np.testing.assert_allclose(scores.estimate, fit.scores().estimate[:, 0], rtol=1e-5)
    assert not capsys.readouterr().err
