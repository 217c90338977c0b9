"""Transformed values, ratings and overdispersed shares, from the file to the tables."""

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca.cli import main
from geofpca.cli.folder import _is_ours

pytestmark = pytest.mark.usefixtures("undrawn")


def fitted(frame, folder, options):
    """The fit, and its tables by name."""
    frame.to_csv(file := folder / "visits.csv", index=False)
    out, words = folder / "out", "--n-basis 3 --n-components 1 --overwrite " + options
    assert main(["fit", str(file), "--out", str(out), *words.split()]) == 0
    assert all(map(_is_ours, out.iterdir()))
    return geofpca.load(out / "fit.nc"), {own.stem: pd.read_csv(own) for own in out.glob("*.csv")}


@pytest.mark.filterwarnings("ignore:Under a negative power")
@pytest.mark.parametrize("transform", ["log", 0.25, -1])
def test_a_transform_gives_the_datas_units_too(transform, tmp_path):
    frame = helpers.table(n=40).assign(value=lambda f: np.exp(f.value / 3))
    fit, tables = fitted(frame, tmp_path, f"--transform {transform}")
    assert fit.transform == transform
    mean = tables["mean"].estimate
    back = np.exp(mean) if transform == "log" else (1 + transform * mean) ** (1 / transform)
    assert_allclose(tables["response"].typical_subject, back)
    assert_allclose(tables["response"].population_mean, fit.population_mean())
    assert "scale that was fitted" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "response" not in fitted(frame, tmp_path, "--transform none")[1]


def test_ratings_have_tables_that_go_with_them(tmp_path):
    frame = helpers.of_family("rated", n=50)[0]
    fit, tables = fitted(frame, tmp_path, "--family ordinal")
    assert list(tables["thresholds"].threshold) == ["1|2", "2|3", "3|4"]
    assert_allclose(tables["thresholds"][["lower", "upper"]], fit.intervals().thresholds)
    assert_allclose(tables["probabilities"].probability, fit.probabilities()[:, ::2].values.ravel())
    shares = tables["grade_shares"].pivot(index="time", columns="level", values="share")
    assert_allclose(shares @ shares.columns, tables["response"].population_mean)
    assert "Threshold 3|4" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    files = [str(tmp_path / name) for name in ("out/fit.nc", "visits.csv", "new")]
    words = ["predict", *files[:2], "--at", "0.5", "--overwrite", "--out", files[2]]
    assert main(words) == 0
    written = pd.read_csv(path := tmp_path / "new/probabilities.csv")
    assert_allclose(written.probability, fit.probabilities(time=[0.5]).values.ravel())

    fit, tables = fitted(
        helpers.of_family("reads", n=50)[0], tmp_path, "--family beta_binomial --trials size"
    )
    assert_allclose(tables["dispersion"].estimate, fit.dispersion)
    assert not {"thresholds", "probabilities", "grade_shares"} & {*tables}
    assert main(words) == 0
    assert not path.exists()


def test_each_of_several_outcomes_has_its_own_kind(tmp_path):
    frame, rng = helpers.of_family("rated", n=50)[0], np.random.default_rng(0)
    level = helpers.table(0, 50, (4, 9), noise=0.3).value
    frame = frame.assign(
        a=np.exp(level),
        b=np.exp(level + rng.normal(0, 0.5, len(frame))),
        c=np.digitize(level + rng.logistic(size=len(frame)), [0, 2]),
    )
    options = "--value a b c value --transform a=log --transform b=auto "
    fit, tables = fitted(frame, tmp_path, options + "--family c=ordinal --family value=ordinal")
    assert fit.transform == {"a": "log", "b": "log", "c": None, "value": None}
    assert list(tables["thresholds"].threshold) == ["0|1", "1|2", "1|2", "2|3", "3|4"]
    assert tables["probabilities"].notna().all(axis=None)
    for name, column in (("probabilities", "probability"), ("grade_shares", "share")):
        rows = tables[name].groupby([*tables[name].columns.drop(["level", column])])
        assert_allclose(rows[column].sum(), 1)
    panels = geofpca.plot.grades(fit).figure.axes
    assert [len(ax.get_legend().texts) for ax in panels] == [4, 5]
    assert geofpca.plot.mean(fit, outcome="value").get_yticks().tolist() == [1, 2, 3, 4]
