"""features.csv and mean_features.csv, and the window that they are measured over."""

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca.cli import main
from geofpca.cli.folder import _is_ours

pytestmark = pytest.mark.usefixtures("undrawn")
NUMBERS = ["estimate", "lower", "upper", "at_edge"]


def run(frame, folder, options):
    frame.to_csv(file := folder / "visits.csv", index=False)
    words = f"--n-basis 4 --n-components 2 --overwrite {options}".split()
    return main(["fit", str(file), "--out", str(folder / "out"), *words])


def assert_holds(table, found):
    assert_allclose(table[NUMBERS], found.to_dataframe()[NUMBERS], atol=1e-9)


def test_the_tables_hold_the_features_over_the_window(tmp_path):
    frame = helpers.with_covariates(n=50).to_frame().assign(value=lambda f: np.exp(f.value / 3))
    options = "--transform log --varying-effects group --constant-effects age"
    assert run(frame, tmp_path, f"{options} --window 0.2 0.8 --response") == 0
    fit, asked = geofpca.load(tmp_path / "out/fit.nc"), {"between": (0.2, 0.8), "response": True}
    assert fit.data.n_observations == len(frame)
    assert_holds(pd.read_csv(tmp_path / "out/features.csv"), fit.features(**asked))
    means = pd.read_csv(tmp_path / "out/mean_features.csv").fillna({"versus": ""})
    kinds = {"reference": None, "": None} | {f"group[{own}]": {"group": own} for own in "abc"}
    pairs = means.groupby(["category", "versus"])
    assert len(pairs) == 6
    for (one, other), rows in pairs:
        assert_holds(rows, fit.mean_features(covariates=kinds[one], versus=kinds[other], **asked))
    assert set(means.versus) == {"", "group[a]"}
    assert "from time 0.2 to 0.8" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    files = [str(tmp_path / name) for name in ("out/fit.nc", "visits.csv", "new")]
    words = "--window 0.5 inf --level 0.8 --noise --covariates group=b"
    assert main(["predict", *files[:2], "--out", files[2], *words.split()]) == 0
    expected = fit.features(between=(0.5, None), level=0.8, covariates={"group": "b"})
    assert_holds(pd.read_csv(tmp_path / "new/features.csv"), expected)
    assert all(map(_is_ours, tmp_path.glob("*/*")))

    assert run(frame, tmp_path, "--method local_linear --subject-tables none") == 0
    assert not [*tmp_path.glob("out/*features*")]


def test_times_that_are_dates_are_written_as_dates(tmp_path):
    frame = helpers.table(n=40).assign(arm=lambda f: np.where(f.subject % 2, "a", "b"))
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((700 * frame.time).round(), "D")
    assert run(frame, tmp_path, "--varying-effects arm --window 2020-03-01 2021-09-01") == 0
    for name in ("features", "mean_features"):
        table = pd.read_csv(path := tmp_path / f"out/{name}.csv", parse_dates=["estimate_date"])
        dated = table.feature.str.endswith("_time") & pd.isna(table.get("versus"))
        assert (table.estimate_date.notna() == dated).all()
        days = (table.estimate_date - pd.Timestamp(0)) / pd.Timedelta(days=1)
        assert_allclose(days[dated], table.estimate[dated], rtol=0, atol=1e-5)
        assert table.estimate_date.min() == pd.Timestamp("2020-03-01")
        assert _is_ours(path)


@pytest.mark.parametrize(
    ("window", "cause"),
    [
        ("0.5 3", "--window must span some time within the domain, 0.0"),
        ("0.5 0.5", "--window must span some time"),
        ("0.8 0.2", "In --window, start (0.8) lies after end (0.2)"),
        ("soon 0.5", "In --window"),
    ],
)
def test_a_wrong_window_is_refused_before_the_fit(window, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(geofpca, "fit", None)
    assert run(helpers.table(), tmp_path, f"--window {window}") == 1
    assert cause in capsys.readouterr().err


@pytest.mark.filterwarnings("default::geofpca.DataWarning")
def test_a_users_own_table_of_features_stops_nothing_and_is_kept(tmp_path, capsys):
    helpers.table(n=30).to_csv(visits := tmp_path / "features.csv", index=False)
    before = visits.read_bytes()
    words = f"fit {visits} --n-basis 4 --n-components 2 --out {tmp_path}"
    assert main(words.split()) == 0
    assert "'features.csv' of your own" in capsys.readouterr().err
    assert visits.read_bytes() == before
    assert (tmp_path / "mean_features.csv").exists()
