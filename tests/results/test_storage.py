import datetime
import json
import subprocess
import sys
import uuid
from pathlib import Path

import h5py
import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

import geofpca
from geofpca import DataError, LongitudinalData

pytestmark = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")

SIZE = {"n_basis": 4, "n_components": 2}
KINDS = {
    "default": {"n_basis": None, "n_components": None},
    "shrunk": {
        "n_basis": None,
        "n_components": None,
        "shrinkage": 10,
        "noise": "varying",
        "varying_effects": "group",
    },
    "smoothed mean": {"mean": "local_linear", "basis": "natural", "method": "alternating"},
    "known mean": {"mean": np.sqrt, "noise_variance": 0.2},
    "covariates": {"penalty": [0, 1e-3], **helpers.EFFECTS},
    "visit knots": {"knots": "visits", "domain": (-1, 2)},
    "every noise": {"knots": "visits", "noise": ["varying", "serial", "heavy"], **helpers.EFFECTS},
    "singular": {"n_basis": 6, "n_components": 6},
    "nothing but noise": {"noise_variance": 500, "eigenvalue_effects": "age"},
    "smoother": {"method": "local_linear"},
    "stopped early": {"method": "em", "max_iterations": 2},
}


def everything(fit, data):
    found = [
        fit.mean(),
        fit.eigenfunctions(derivative=1),
        fit.effects(),
        fit.eigenvalue_effects,
        fit.selection,
        fit.trace,
        fit.choices,
        fit.noise_sd(),
        fit.predict(data, noise=True),
    ]
    found += [fit.scores(data), fit.predict(data, simultaneous=True), fit.log_density(data)]
    if "none, away" not in repr(fit):
        found.append(fit.intervals())
    return found


@pytest.fixture(scope="module", params=KINDS)
def original(request):
    data = helpers.with_covariates(n=60)
    fit = geofpca.fit(data, **SIZE | KINDS[request.param])
    return data, fit, everything(fit, data)


@pytest.mark.parametrize("include_data", [True, False])
def test_loaded_fit_gives_exactly_the_same(tmp_path, original, include_data):
    data, fit, results = original
    fit.save(tmp_path / "fit.nc", include_data=include_data)
    loaded = geofpca.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.reference, loaded._options) == (
        repr(fit),
        fit.reference,
        fit._options,
    )
    for ours, theirs in zip(results, everything(loaded, data), strict=True):
        xr.testing.assert_identical(ours, theirs)
    assert loaded.to_datatree().attrs == fit.to_datatree(include_data=include_data).attrs
    if include_data:
        assert_frame_equal(loaded.data.to_frame(), data.to_frame())
        assert loaded.prune(0.5).log_likelihood == fit.prune(0.5).log_likelihood
    else:
        with pytest.raises(DataError, match="without its observations"):
            loaded.scores()


LABELS = {
    "accents": lambda i: f"Zoë \0{i:03}",
    "numbers": lambda i: 2**60 + i,
    "floats": lambda i: i / 3,
    "mixed": lambda i: [i, str(i), (i, "a"), uuid.UUID(int=i), bytes([i])][i % 5],
    "dates": lambda i: datetime.date(2020, 1, 1) + datetime.timedelta(i),
    "moments": lambda i: pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.Timedelta(days=i),
    "durations": lambda i: pd.Timedelta(hours=i),
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01"), pd.Timedelta(0)])
def test_labels_and_times_survive(tmp_path, labels, origin):
    frame = helpers.table(n=30)
    frame = frame.assign(
        subject=frame.subject.map(LABELS[labels]),
        time=origin + pd.to_timedelta((1e7 * frame.time).round(), "s"),
        value=frame.value.mask(frame.subject == 3),
    ).rename(columns={"value": "µg/l"})
    with pytest.warns(geofpca.DataWarning):
        data = LongitudinalData.from_frame(frame, value="µg/l", time_unit="weeks")
    fit = geofpca.fit(data, **SIZE)
    fit.save(tmp_path / "fit.nc")
    loaded = geofpca.load(tmp_path / "fit.nc")
    assert_index_equal(loaded.data.subjects, data.subjects)
    assert_frame_equal(loaded.data.to_frame(), data.to_frame())
    assert (loaded.data.dropped_subjects, repr(loaded.data)) == (data.dropped_subjects, repr(data))
    xr.testing.assert_identical(loaded.predict(), fit.predict())
    xr.testing.assert_identical(loaded.cross_validation, fit.cross_validation)


def test_plain_xarray_opens_it_and_sharing_names_nobody(tmp_path):
    frame = helpers.table().assign(subject=lambda f: "secret" + f.subject.astype(str))
    fit = geofpca.fit(LongitudinalData.from_frame(frame), **SIZE)
    for include_data in (True, False):
        fit.save(path := tmp_path / "fit.nc", include_data=include_data)
        assert (b"secret" in path.read_bytes()) == include_data
        with xr.open_dataset(path) as opened:
            xr.testing.assert_equal(opened.eigenfunctions, fit.eigenfunctions())
            assert opened.attrs["format_version"] == 4


FULL_DISK = """
import gc, resource, signal, sys
import geofpca
fit = geofpca.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in (0, 3000, 20_000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        fit.save(sys.argv[1])
    except OSError as error:
        print(error)
    gc.collect()
"""


@pytest.mark.slow
def test_a_disk_that_fills_leaves_the_old_file_and_a_living_python(tmp_path, cd4_fit):
    pytest.importorskip("resource")
    cd4_fit.save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", FULL_DISK, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("fit.nc")) == (0, "", 4)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_damaged_newer_and_foreign_files(tmp_path, cd4_fit):
    def refused(cause):
        with pytest.raises(DataError, match=cause):
            geofpca.load(path)

    cd4_fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(DataError, match="saved fit, not data"):
        geofpca.read(path)
    with h5py.File(path, "r+") as file:
        file["model/zeta"][0] += 1e-9
    refused("do not match their checksum")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    refused("has format 5.*Upgrade")
    path.write_bytes(path.read_bytes()[:5000])
    refused("is damaged")
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    refused("not a saved fit")


@pytest.mark.parametrize("name", ["joint", "smoothed"])
def test_format_1_still_opens(name):
    """These files stand for those that users hold. They are never written again."""
    folder = Path(__file__).parents[1] / "reference"
    expected = json.loads((folder / "format-1.json").read_text())[name]
    fit = geofpca.load(folder / f"format-1-{name}.nc")
    curve = fit.predict(time=[0.2, 0.7]).isel(subject=0)
    assert_allclose([curve.estimate, curve.sd], expected["curve"], rtol=1e-9)
    assert_allclose(fit.intervals().eigenvalues, expected["eigenvalues"], rtol=1e-9)
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood, rel=1e-9)
    assert fit.cv_score == expected["cv_score"]
    assert fit.effect_tests().p_value.notnull().all()


def format_2(kind):
    """That saved fit, and the figures recorded for all of them."""
    folder = Path(__file__).parents[1] / "reference"
    expected = json.loads((folder / "format-2.json").read_text())
    return geofpca.load(folder / f"format-2-{kind}.nc"), expected


def test_format_2_still_opens():
    """A fit with knots that follow the visits and every part of the noise."""
    fit, expected = format_2("noise")
    curve = fit.predict(time=[0.2, 0.7], noise=True).sel(subject=("a", 0))
    assert_allclose([curve.estimate, curve.upper], expected["curve"], rtol=1e-6)
    assert_allclose(fit.intervals().noise_variance, expected["noise_variance"], rtol=1e-9)
    assert (fit.knots, fit.noise) == ("visits", ("varying", "serial", "heavy"))


def test_format_2_of_several_outcomes_still_opens():
    fit, expected = format_2("outcomes")
    curves = fit.predict(time=[0.2, 0.7], noise=True).sel(subject=0)
    assert_allclose([curves.estimate, curves.upper], expected["outcomes"], rtol=1e-6)
    assert fit.noise == {"a": ("heavy",), "b": ("varying", "serial")}


def test_format_2_of_families_still_opens():
    fit, expected = format_2("families")
    curves = fit.predict(time=[0.2, 0.7], response=True).sel(subject=0)
    assert_allclose([curves.estimate, curves.upper], expected["families"], rtol=1e-5)
    assert [*fit.family.values()] == ["gaussian", "negative_binomial", "poisson", "binomial"]


def test_format_2_of_weights_and_changing_covariates_still_opens():
    fit, expected = format_2("covariates")
    curves = fit.predict(time=[0.2, 0.7]).sel(subject=0)
    assert_allclose([curves.estimate, curves.upper], expected["covariates"], rtol=1e-6)
    assert_allclose(fit.effect_tests().statistic, expected["effect_tests"])
    assert fit.log_density().values @ fit.data.weights == pytest.approx(
        fit.log_likelihood * fit.data.to_frame().weight.mean()
    )


@pytest.mark.parametrize("kind", ["shrunk", "ridge", "coupled"])
def test_format_3_opens(kind):
    """A shrunk covariance with its mean under tension, and two outcomes: ridged, and shrunk."""
    folder = Path(__file__).parents[1] / "reference"
    expected = json.loads((folder / "format-3.json").read_text())[kind]
    fit = geofpca.load(folder / f"format-3-{kind}.nc")
    curves = fit.predict(time=[2, 7]).sel(subject=0)
    assert_allclose([curves.estimate, curves.upper], expected["curves"], rtol=1e-6)
    assert (fit.shrinkage, fit.n_components) == (expected["shrinkage"], expected["n_components"])
    assert bool(fit._model.ridge) == (kind != "coupled")


def test_format_3_of_transforms_and_ratings_opens():
    folder = Path(__file__).parents[1] / "reference"
    fit = geofpca.load(folder / "format-3-values.nc")
    curves = fit.predict(time=[2, 7], response=True).sel(subject=0)
    expected = json.loads((folder / "format-3.json").read_text())["values"]
    assert_allclose([curves.estimate, curves.upper], expected, rtol=1e-5)
    assert fit.transform == {"pain": None, "titre": "log", "reads": None}
    assert fit.probabilities().level.values.tolist() == ["none", "mild", "moderate", "severe"]


def test_format_3_of_a_joint_fit_opens():
    """Two outcomes, one of them heavy-tailed, with two causes and late entry."""
    folder = Path(__file__).parents[1] / "reference"
    fit = geofpca.load(folder / "format-3-events.nc")
    expected = json.loads((folder / "format-3.json").read_text())["events"]
    assert_allclose(fit.hazard_ratios().upper, expected["ratios"], rtol=1e-5)
    risks = fit.risk(landmark=2, horizon=1).estimate.isel(subject=0)
    assert_allclose(risks, expected["risks"], rtol=1e-5)
    assert fit.data.events.columns.tolist() == ["event", "event_time", "entry"]


def holds(now, then):
    """Whether these settings have all of those. Later versions add keys."""
    if isinstance(then, dict):
        # The name of the type of text depends on the version of pandas.
        return all(key in now and holds(now[key], then[key]) for key in set(then) - {"label_type"})
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then or (pd.isna(now) and pd.isna(then))


def test_format_4_of_grouped_events_after_screening_opens():
    folder = Path(__file__).parents[1] / "reference"
    fit = geofpca.load(folder / "format-4-events.nc")
    expected = json.loads((folder / "format-4.json").read_text())["events"]
    assert_allclose(fit.risk(landmark=1, horizon=2).estimate[0], expected, rtol=1e-5)
    assert "grouped" in repr(fit)


def test_format_4_of_a_default_fit_opens_with_its_options():
    fit = geofpca.load(Path(__file__).parents[1] / "reference" / "format-4-default.nc")
    again = geofpca.fit(fit.data, **fit.options)
    assert fit.noise == ("varying", "serial")
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-2)


RELEASED = sorted((Path(__file__).parents[1] / "reference").glob("format-*.nc"))


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_released_files_open_whole(path, tmp_path):
    """Nothing in them is lost, and the fit gives the curves that the release wrote beside it."""
    fit = geofpca.load(path)
    now = fit.to_datatree()
    with xr.open_datatree(path, engine="h5netcdf") as then:
        overview = then.to_dataset()
        if fit.shrinkage and then.attrs["format_version"] == 3:
            # That release wrote shares of the kept components, where the whole covariance counts.
            variances = np.exp(then["model"].zeta.values)
            kept = variances[: fit.n_components].sum() / variances.sum()
            overview["explained_variance_ratio"] = overview.explained_variance_ratio * kept
        xr.testing.assert_allclose(now.to_dataset(), overview, rtol=1e-9)
        # Format 2 lays these two out anew. The curves above and the likelihood below test them.
        moved = {"model", "record"} if then.attrs["format_version"] == 1 else set()
        for name in set(then.children) - moved:
            new, old = (json.loads(tree[name].attrs["settings"]) for tree in (now, then))
            if old.get("events") and then.attrs["format_version"] == 3:
                # All the causes shared one set of knots.
                hazard = old["events"]["hazard"]
                hazard["knots"] = [hazard["knots"]] * len(hazard["rates"])
            # These only steered the search, or repeated what the group "model" holds.
            for key in ("each", "shrinkage"):
                old.get("choice", {}).pop(key, None)
            old.get("options", {}).pop("dear_to_shrink", None)
            assert holds(new, old), name
            for key, array in then[name].data_vars.items():
                np.testing.assert_array_equal(now[name][key], array, f"{name}/{key}")
    if fit.data.weights is None:
        assert fit.log_density().sum() == pytest.approx(fit.log_likelihood, rel=1e-5)
    fit.save(tmp_path / "again.nc")
    again = geofpca.load(tmp_path / "again.nc")
    assert repr(again) == repr(fit)
    for name in ("predict", "intervals", "effect_tests", "population_mean", "residuals"):
        xr.testing.assert_identical(getattr(again, name)(), getattr(fit, name)())
