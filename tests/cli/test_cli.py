import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import helpers
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca.cli import main, tables
from geofpca.cli.folder import _is_ours

REPORT_START = "<!doctype html>\n<title>Functional principal components of "
SCRIPT = "<script>document.title = 'ran'</script>"


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A fit of a European spreadsheet with dates, covariates and awkward text."""
    folder, frame = tmp_path_factory.mktemp("cli"), helpers.with_covariates(n=60).to_frame()
    frame.loc[frame.subject == 0, "value"] += 12
    frame.loc[7, "value"] = -1
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        (700 * frame.time).round() + frame.subject, "D"
    )
    frame = frame.assign(
        subject=frame.subject.map(lambda i: {0: SCRIPT, 1: "=1+1", 2: "@Zoë"}.get(i, f"p{i}")),
        time=dates.dt.strftime("%d.%m.%Y"),
        group=frame.group.astype(str).replace("b", "<b>"),
    ).rename(columns={"value": "<i>"})
    frame.to_csv(folder / "visits.csv", sep=";", decimal=",", index=False)
    options = "--value <i> --missing -1 --since-first-visit --time-unit months"
    options += " --n-basis 4 5 --n-components 2"
    effects = "--varying-effects group --eigenvalue-effects age"
    assert (
        run(
            "fit",
            folder / "visits.csv",
            "--out",
            folder / "out",
            *options.split(),
            *effects.split(),
        )
        == 0
    )
    return folder


@pytest.mark.usefixtures("undrawn")
def test_demo_never_overwrites_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "geofpca-demo").mkdir()
    assert run("demo") == 0
    printed = capsys.readouterr()
    assert "283 subjects" in printed.out
    assert "warning" not in (printed.out + printed.err).lower()
    assert geofpca.load("geofpca-demo-2/fit.nc").n_components > 1
    assert run("demo", "--out", "geofpca-demo-2") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_tables_hold_the_fit_and_no_formulas(folder):
    fit = geofpca.load(folder / "out/fit.nc")
    assert_allclose(pd.read_csv(folder / "out/eigenvalues.csv").estimate, fit.eigenvalues)
    scores = pd.read_csv(folder / "out/scores.csv")
    assert list(scores) == ["subject", "component", "estimate", "sd"]
    assert_allclose(scores.estimate, fit.scores().estimate.values.ravel())
    assert {"'=1+1", "'@Zoë", SCRIPT} < set(scores.subject)


def test_report_has_its_warnings_first_and_needs_no_other_file(folder):
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert page.index("Left out 1 row") < page.index("<h2>")
    assert page.index("Features of") < page.index("<details>") < page.index("Log-likelihood")
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}


@pytest.mark.slow
def test_in_a_browser_the_users_text_is_text(folder, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium on the PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}",
        (folder / "out/report.html").as_uri(),
    ]
    dom = subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    assert "<td>&lt;script&gt;document.title = 'ran'&lt;/script&gt;</td>" in dom
    assert "<title>Functional principal components of &lt;i&gt; over time</title>" in dom
    assert "<script" not in dom
    assert "<i>" not in dom


def test_predict_reads_a_new_file_as_the_first_was_read(folder, tmp_path):
    words = "predict", folder / "out/fit.nc", folder / "visits.csv", "--at", 1, 6, "--out"
    assert run(*words, tmp_path) == 0
    assert (tmp_path / "scores.csv").read_bytes() == (folder / "out/scores.csv").read_bytes()
    assert set(pd.read_csv(tmp_path / "trajectories.csv").time) == {1, 6}
    assert run(*words, tmp_path) == 1
    assert run(*words, tmp_path, "--overwrite") == 0
    assert run(*words, folder / "out", "--overwrite") == 1


@pytest.mark.usefixtures("undrawn")
def test_overwriting_leaves_no_table_of_the_earlier_fit(folder, tmp_path):
    shutil.copytree(folder / "out", out := tmp_path / "out")
    (out / "notes.txt").touch()
    helpers.table().to_csv(path := tmp_path / "visits.csv")
    assert (
        run("fit", path, "--out", out, "--overwrite", "--method", "local_linear", "--without-data")
        == 0
    )
    assert not (out / "effects.csv").exists()
    assert (out / "notes.txt").exists()
    assert geofpca.load(out / "fit.nc").to_datatree().get("data") is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit nowhere.csv", "There is no file 'nowhere.csv'"),
        ("fit visits.csv", "There is no column 'value'"),
        ("fit visits.csv --value <i> --missing NA --penalty soft", "penalty must be"),
        ("fit visits.csv --out visits.csv/out", "--out must be a folder"),
        ("predict visits.csv visits.csv", "visits.csv is damaged, or is not a saved fit"),
    ],
)
def test_errors_are_one_plain_message(folder, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(folder)
    assert run(*words.split()) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"geofpca: {cause}")
    assert not list(folder.glob("geofpca-*"))


@pytest.mark.slow
def test_crosscheck_without_pymc_says_what_to_install(folder, tmp_path):
    words = ["crosscheck", str(folder / "out/fit.nc"), "--out", str(tmp_path)]
    code = "import sys; sys.modules['pymc'] = None\n"
    code += f"from geofpca.cli import main; sys.exit(main({words}))"
    without = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert without.returncode == 1
    assert re.search(r'pip install "arviz.*" "nutpie.*" "pymc.*"', without.stderr)
    assert "Traceback" not in without.stderr


@pytest.mark.slow
def test_crosscheck(folder, tmp_path, capsys):
    words = "crosscheck", folder / "out/fit.nc", "--out", tmp_path
    assert run(*words, "--draws", 20, "--tune", 40, "--chains", 2, "--random-seed", 1) == 0
    assert "Verdict: cannot tell" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {
        "posterior.nc",
        "comparison.nc",
        "comparison.txt",
        "comparison.png",
        "comparison.html",
    }
    page = (tmp_path / "comparison.html").read_text(encoding="utf-8")
    assert "Verdict: cannot tell" in page
    assert "by independent code" in page
    assert page.count("<img") == 2


SMALL = "--n-basis", 2, "--n-components", 1


@pytest.mark.usefixtures("undrawn")
def test_inputs_and_other_peoples_files_are_never_touched(tmp_path, capsys):
    helpers.with_covariates(n=30).to_frame().to_csv(source := tmp_path / "subjects.csv")
    (tmp_path / "effects.csv").write_text(mine := "term,time,estimate,lower,upper\nage,1,2,1,3\n")
    before = source.read_bytes()
    words = "--out", tmp_path, "--overwrite", *SMALL
    assert run("fit", source, *words) == 1
    assert "would replace the input" in capsys.readouterr().err
    source = source.rename(tmp_path / "visits.csv")
    assert run("fit", source, *words, "--constant-effects", "age") == 1
    assert "'effects.csv', which geofpca did not write" in capsys.readouterr().err
    assert run("fit", source, *words) == run("fit", source, *words) == 0
    assert ((tmp_path / "effects.csv").read_text(), source.read_bytes()) == (mine, before)


def test_a_folder_that_cannot_be_written_is_reported_before_the_fit(tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    # The tests may run as root, whom no mode keeps out.
    monkeypatch.setattr(Path, "mkdir", refuse)
    monkeypatch.setattr(geofpca, "fit", None)
    assert run("demo", "--out", tmp_path / "new") == 1
    assert "Nothing can be written" in capsys.readouterr().err


@pytest.mark.usefixtures("undrawn")
def test_predict_remembers_the_rows_and_labels_and_can_leave_visits_out(tmp_path, capsys):
    frame = helpers.table(n=40).assign(site=lambda f: f.subject // 20, test="a", born=-1)
    frame = pd.concat([frame, frame.assign(test="b", value="none")]).assign(
        id=lambda f: f.subject % 20
    )
    frame.drop(columns="subject").to_csv(path := tmp_path / "visits.csv", index=False)
    options = "--subject", "site", "id", "--where", "test=a", "--origin", "born", *SMALL
    assert run("fit", path, *options, "--out", tmp_path / "a") == 0
    path.write_text(path.read_text() + "3,0,1,a,-1,7\n")
    words = "predict", tmp_path / "a/fit.nc", path, "--out", tmp_path / "b"
    assert run(*words) == 1
    remedy = re.search(r"1 subject: \(1, 7\).*\((--between .*?)\)", capsys.readouterr().err)[1]
    assert run(*words, *remedy.split()) == 0
    scores = pd.read_csv(tmp_path / "b/scores.csv")
    assert scores.equals(pd.read_csv(tmp_path / "a/scores.csv"))
    assert len(scores.groupby(["site", "id"])) == 40


@pytest.mark.usefixtures("undrawn")
def test_one_subject_column_may_stand_before_the_file(tmp_path):
    helpers.table().to_csv(path := tmp_path / "visits.csv")
    assert run("fit", "--subject", "subject", path, *SMALL, "--out", tmp_path / "out") == 0


def test_large_tables_can_be_parquet_or_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_AT_ONCE", 1000)
    monkeypatch.setattr(tables, "_FEW_ROWS", 500)
    monkeypatch.setattr("geofpca.report.page.page", lambda *_: REPORT_START)
    frame = helpers.table(n=50)
    frame.assign(subject=frame.subject.map("é{}".format)).to_csv(file := tmp_path / "visits.csv")
    words = "fit", file, "--n-basis", 4, "--n-components", 2, "--out", (out := tmp_path / "out")
    assert run(*words) == 0
    expected = geofpca.load(out / "fit.nc").predict().estimate[:, ::2]
    written = pd.read_csv(out / "trajectories.csv", encoding="utf-8-sig")
    assert_allclose(written.estimate, expected.values.ravel(), atol=1e-12)

    assert run(*words, "--overwrite", "--subject-tables", "parquet") == 0
    assert not (out / "scores.csv").exists()
    features = geofpca.load(out / "fit.nc").features().upper.values.ravel()
    assert_allclose(pd.read_parquet(out / "features.parquet").upper, features, atol=1e-4)
    pd.testing.assert_frame_equal(pd.read_parquet(out / "trajectories.parquet"), written)
    written.to_parquet(out / "subjects.parquet")
    assert run(*words, "--overwrite", "--subject-tables", "none") == 0
    assert [path.name for path in out.glob("*.parquet")] == ["subjects.parquet"]
    assert run(*words, "--overwrite", "--subject-tables", "parquet") == 1


def test_several_outcomes(tmp_path, capsys):
    long = helpers.two_outcomes(n=50)
    table = long.pivot(index=["subject", "time"], columns="outcome", values="value")
    table.to_csv(file := tmp_path / "visits.csv")
    model = "--n-basis", 3, "--n-components", 2, "--scale", "a=1", "b=10"
    out = tmp_path / "out"
    assert run("fit", "--out", out, *model, "--value", "a", "b", file) == 0
    fit = geofpca.load(out / "fit.nc")
    assert list(pd.read_csv(out / "outcomes.csv").scale) == [1, 10]
    assert_allclose(pd.read_csv(out / "mean.csv").estimate, fit.mean().values.ravel())
    assert "which the two outcomes share" in (out / "report.html").read_text(encoding="utf-8")
    assert all(map(_is_ours, out.iterdir()))

    table[["b"]].dropna().to_csv(file)
    assert run("predict", out / "fit.nc", file, "--at", 0.5, "--out", tmp_path / "new") == 0
    assert "no column 'a'" in capsys.readouterr().err
    only = geofpca.LongitudinalData.from_frame(long[long.outcome == "b"], outcome="outcome")
    written = pd.read_csv(tmp_path / "new" / "trajectories.csv")
    assert_allclose(written.estimate, fit.predict(only, [0.5]).estimate.values.ravel())


@pytest.mark.parametrize("kind", ["dispersed", "censored"])
def test_families_from_the_file_to_the_report(kind, tmp_path):
    frame, counts = helpers.of_family(kind, n=50)[0], kind == "dispersed"
    options = "--exposure size --family negative_binomial" if counts else "--censored"
    if not counts:
        frame["value"] = frame.side.map({-1: "<", 0: "", 1: ">"}) + frame.value.astype(str)
    frame.to_csv(file := tmp_path / "visits.csv", index=False)
    out, new = tmp_path / "out", tmp_path / "new"
    assert (
        run("fit", file, "--out", out, "--n-basis", 3, "--n-components", 1, *options.split()) == 0
    )
    assert all(map(_is_ours, out.iterdir()))
    assert (out / "response.csv").exists() == (out / "dispersion.csv").exists() == counts
    assert (out / "noise_sd.csv").exists() != counts
    assert "adaptive quadrature" in (out / "report.html").read_text(encoding="utf-8")
    assert run("predict", out / "fit.nc", file, "--out", new, "--response") == 0
    link, response = (pd.read_csv(own / "trajectories.csv").upper for own in (out, new))
    assert_allclose(response.apply("log") if counts else response, link)


def test_weights_changing_covariates_and_groups(tmp_path, capsys, request):
    frame = helpers.with_doses(n=80).assign(weight=lambda f: 1 + f.subject % 3)
    frame["value"] += 8 * (frame.subject % 4 == 0)
    frame.to_csv(source := tmp_path / "doses.csv", index=False)
    words = "--weights weight --visit-covariates dose drug --constant-effects dose age "
    words += "--varying-effects drug --n-basis 2 --n-components 2 --groups"
    out = tmp_path / "out"
    assert run("fit", source, "--out", out, *words.split()) == 0
    assert "Weights" in capsys.readouterr().out
    groups, tests = (pd.read_csv(out / f"{name}.csv") for name in ("groups", "effect_tests"))
    assert list(groups) == ["subject", "group", "probability_1", "probability_2"]
    assert ((groups.group == 2) == (groups.subject % 4 == 0)).all()
    assert tests.set_index("effect").p_value["dose"] < 1e-6
    assert set(pd.read_csv(out / "category_means.csv").category) == {"drug[off]", "drug[on]"}
    page = (out / "report.html").read_text(encoding="utf-8")
    for phrase in ("fall into 2 groups", "differs by dose", "The mean by drug", "Joint tests"):
        assert phrase in page

    # New subjects need no weight.
    frame.drop(columns="weight").to_csv(source, index=False)
    new = "--out", tmp_path / "new", "--groups", "--at", 0.5, "--covariates", "dose=2", "drug=on"
    for again in ((), ("--overwrite",)):
        assert run("predict", out / "fit.nc", source, *new, *again) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new/groups.csv"), groups)
    curves = pd.read_csv(tmp_path / "new/trajectories.csv")
    assert (set(curves.assumed_dose), set(curves.assumed_drug)) == ({2}, {"on"})

    request.getfixturevalue("undrawn")
    assert run("fit", source, "--out", out, "--overwrite", *SMALL) == 0
    assert not [*out.glob("group*"), *out.glob("effect*"), *out.glob("category*")]
    assert run("predict", out / "fit.nc", source, *new, "--overwrite") == 1
    assert "with --groups first" in capsys.readouterr().err
