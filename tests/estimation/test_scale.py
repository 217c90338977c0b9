"""Several cores and Dask give the results of one core in memory."""

import logging
import os
import pickle
import signal
import threading
import tracemalloc
import warnings

import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData
from geofpca.core.cached import cached_property
from geofpca.core.likelihood import design
from geofpca.core.parts import Local
from geofpca.data import container
from geofpca.data.distributed import Remote
from geofpca.estimation.asked import workers

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

SIZE = {"n_basis": 5, "n_components": 2}
FRAME = helpers.table(n=400).sample(frac=1, random_state=0).reset_index(drop=True)


def assert_same_fit(one, other):
    xr.testing.assert_identical(one.selection, other.selection)
    xr.testing.assert_identical(one.predict(), other.predict())


@pytest.mark.parametrize(
    "options", [{}, {"n_basis": [4, 8], "n_components": [1, 2, 3], "penalty": "auto"}]
)
def test_processes_do_not_change_the_fit(options):
    data = helpers.sample(n=40)
    assert_same_fit(geofpca.fit(data, **options), geofpca.fit(data, n_jobs=2, **options))


def test_processes_do_not_change_the_bootstrap(cd4_fit):
    one, two = (
        cd4_fit.prune(0.9).intervals(method="bootstrap", n_resamples=22, n_jobs=n) for n in (1, 2)
    )
    xr.testing.assert_identical(one, two)


def test_threads_do_not_change_the_fit(monkeypatch):
    data = LongitudinalData.from_frame(FRAME)
    whole = geofpca.fit(data, **SIZE)
    monkeypatch.setattr(container, "_PART", 60)
    monkeypatch.setattr(workers, "_MANY_SUBJECTS", 1)
    one, three = (geofpca.fit(data, n_jobs=n, **SIZE) for n in (1, 3))
    assert_same_fit(one, three)
    assert_allclose(one.predict().sd, whole.predict().sd, rtol=1e-8)
    with pytest.raises(DataError, match="n_jobs"):
        geofpca.fit(data, n_jobs=0)


def test_threads_share_the_blocks_of_one_part_without_changing_the_fit(monkeypatch):
    monkeypatch.setattr(design, "_BLOCK_VISITS", (200, 200))
    monkeypatch.setattr(workers, "_MANY_SUBJECTS", 1)
    data = LongitudinalData.from_frame(helpers.two_outcomes(), outcome="outcome")
    assert_same_fit(*(geofpca.fit(data, n_jobs=n, **SIZE) for n in (1, 3)))


def test_two_blocks_are_worked_on_at_once_even_inside_a_cached_property():
    both = threading.Barrier(2, timeout=60)

    class Terms:
        @cached_property
        def arrival(self):
            return both.wait()

    one_part = Local(([Terms(), Terms()],), threads=2)
    assert one_part.piecewise(list, lambda terms: terms.arrival, sorted) == [[0, 1]]


def test_a_sample_of_subjects_leads_to_the_same_optimum():
    data = helpers.sample(n=5000)
    quick, plain = (geofpca.fit(data, mean=0, start=start, **SIZE) for start in ("auto", "em"))
    assert quick.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_one_long_subject_is_not_padded_out():
    long = helpers.table(n=1, visits=(50_000, 50_000)).assign(subject=-1)
    data = LongitudinalData.from_frame(pd.concat([helpers.table(n=2000), long]))
    tracemalloc.start()
    geofpca.fit(data, cv="paper", mean=0, **SIZE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Padding would take 8 bytes for each of 2,001 × 50,000 cells.
    assert peak < 8 * 2001 * 50_000 / 10


@pytest.mark.parametrize(
    "options",
    [
        SIZE,
        SIZE | {"mean": "local_linear"},
        SIZE | {"mean": np.sin},
        {"n_basis": [2, 5], "n_components": [1, 2]},
    ],
    ids=["joint", "local linear", "known", "selection"],
)
def test_local_scheduler(options):
    here = geofpca.fit(LongitudinalData.from_frame(FRAME), **options)
    there = geofpca.fit(DistributedData.from_dask(dd.from_pandas(FRAME, 3)), **options)
    assert_allclose(there.selection.cv_score, here.selection.cv_score, rtol=1e-9)
    assert there.log_likelihood == pytest.approx(here.log_likelihood, rel=1e-9)
    assert there.scores().estimate.chunks is not None
    for method in ("scores", "predict", "log_density"):
        xr.testing.assert_allclose(
            getattr(there, method)().sortby("subject"), getattr(here, method)()
        )


def test_covariates_empty_partitions_and_missing_rows():
    frame = helpers.with_covariates(n=40).to_frame().astype({"group": str})
    frame.loc[5, "value"] = np.nan
    with pytest.warns(DataWarning, match="Left out 1 row"):
        there = DistributedData.from_dask(dd.from_pandas(frame, 25), covariates=["group", "age"])
    here = LongitudinalData.from_frame(frame.dropna(), covariates=["group", "age"])
    options = {"n_basis": 2, "n_components": 1, "constant_effects": ["group", "age"], "cv": "paper"}
    fits = [geofpca.fit(data, **options) for data in (here, there)]
    xr.testing.assert_allclose(*(fit.intervals() for fit in fits))
    with pytest.raises(DataError, match="bootstrap needs a LongitudinalData"):
        fits[1].intervals(method="bootstrap")
    with pytest.raises(DataError, match="no column 'y'"):
        DistributedData.from_dask(dd.from_pandas(frame, 2), value="y")


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
@pytest.mark.filterwarnings("default")
def test_cluster_survives_the_loss_of_a_worker(tmp_path, monkeypatch):
    frame = helpers.table(n=1500, visits=(80, 120)).sample(frac=1, random_state=0)
    dd.from_pandas(frame, 4, sort=False).to_parquet(tmp_path / "visits")
    expected = geofpca.fit(LongitudinalData.from_frame(frame), **SIZE).log_likelihood
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
    gather, received, victims = Remote.gather, [], []

    def watched(self, function):
        if victims and len(received) == 15:
            os.kill(victims.pop(), signal.SIGKILL)
        received.append(len(pickle.dumps(results := gather(self, function))))
        return results

    with cluster, distributed.Client(cluster) as client:
        data = DistributedData.from_parquet(tmp_path / "visits")
        monkeypatch.setattr(Remote, "gather", watched)
        assert geofpca.fit(data, **SIZE).log_likelihood == pytest.approx(expected, rel=1e-9)
        # Nothing that reached the client comes near the size of the rows.
        assert max(received) < 16 * len(frame) / 3

        held = client.has_what()
        victims.append(client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
        received.clear()
        assert geofpca.fit(data, **SIZE).log_likelihood == pytest.approx(expected, rel=1e-9)
        assert not victims


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
@pytest.mark.filterwarnings("default")
def test_a_fit_outlives_its_client(tmp_path):
    here = geofpca.fit(LongitudinalData.from_frame(FRAME), **SIZE)
    with distributed.Client(
        processes=False,
        n_workers=1,
        dashboard_address="127.0.0.1:0",
        protocol="tcp",
        host="127.0.0.1",
    ):
        fit = geofpca.fit(DistributedData.from_dask(dd.from_pandas(FRAME, 3)), **SIZE)
        held = DistributedData.from_dask(dd.from_pandas(FRAME, 3).persist())
    xr.testing.assert_allclose(fit.intervals(), here.intervals())
    xr.testing.assert_allclose(fit.predict().sortby("subject"), here.predict())
    with pytest.warns(DataWarning, match="saved without them"):
        fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(geofpca.load(tmp_path / "fit.nc").predict(here.data), here.predict())
    with pytest.raises(DataError, match="client that has closed"):
        fit.scores(held)


def test_other_knots_and_noise_on_dask():
    frame = FRAME.assign(value=FRAME.value.mask(FRAME.index == 0, 4.5))
    options = SIZE | {"knots": "visits", "noise": ["serial", "heavy"]}
    with warnings.catch_warnings(action="ignore", category=geofpca.FitWarning):
        here = geofpca.fit(LongitudinalData.from_frame(frame), **options)
        there = geofpca.fit(DistributedData.from_dask(dd.from_pandas(frame, 3)), **options)
    # The weights of heavy tails are settled to four digits.
    assert there.cv_score == pytest.approx(here.cv_score, abs=1e-3)
    assert_allclose(
        there.predict(noise=True).sortby("subject").upper, here.predict(noise=True).upper, atol=1e-3
    )
    assert list(there.outliers().subject.values) == list(here.outliers().subject.values)
