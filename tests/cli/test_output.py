"""What the command leaves on the screen and in its folder."""

import csv
import sys

import helpers
import pytest

from geofpca.cli import main
from geofpca.cli.folder import Folder, _is_ours

START = "<!doctype html>\n<title>Functional principal components of "


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("geofpca.report.page.page", lambda *_: START)

    def run(frame, *words):
        frame.to_csv(file := tmp_path / "visits.csv", index=False)
        size = "--n-basis", "4", "--n-components", "2"
        assert main(["fit", str(file), "--out", str(tmp_path / "out"), *size, *words]) == 0

    return run


@pytest.mark.parametrize("where", ["terminal", "one file", "two files"])
def test_each_place_gets_a_warning_of_the_fit_once(run, where, tmp_path, monkeypatch):
    paths = tmp_path / "out.txt", tmp_path / ("out.txt" if where == "one file" else "err.txt")
    with (
        paths[0].open("a", encoding="utf-8") as out,
        paths[1].open("a", encoding="utf-8") as err,
        monkeypatch.context() as patch,
    ):
        for name, stream in {"stdout": out, "stderr": err}.items():
            stream.isatty = lambda: where == "terminal"
            patch.setattr(sys, name, stream)
        run(helpers.table(n=40), "--max-iterations", "1")
    counts = [path.read_text(encoding="utf-8").count("fit did not converge") for path in paths]
    assert counts == ([0, 1] if where == "terminal" else [1, 1])


@pytest.mark.parametrize("name", ["=site<b>", "@site", "self"])
def test_headers_stay_text(run, name, tmp_path):
    frame = helpers.table(n=40).rename(columns={"subject": "id"})
    run(frame.assign(site=frame.id % 2).rename(columns={"site": name}), "--subject", "id", name)
    for table in ("scores", "trajectories", "subjects", "outliers"):
        with (path := tmp_path / f"out/{table}.csv").open(encoding="utf-8-sig") as file:
            assert next(csv.reader(file))[-2:] == ["id", name if name == "self" else f"'{name}"]
        assert _is_ours(path)


def test_drafts_have_the_permissions_of_any_folder_and_are_removed(tmp_path):
    folder = Folder.choose(tmp_path / "out", "fit", ["mean.csv"], False)
    with folder.writing() as drafts:
        # On Windows the files keep this folder's permissions when they are moved.
        assert drafts.stat().st_mode == folder.path.stat().st_mode
        (drafts / "mean.csv").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mean.csv", "out"]
