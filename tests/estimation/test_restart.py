"""Data on Dask and their fit, after the cluster restarts and through a pickle."""

import pickle
import threading
from dataclasses import replace

import helpers
import pytest
import xarray as xr

import geofpca
from geofpca import DataError, DistributedData, LongitudinalData
from geofpca.data.distributed import Remote

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

SIZE = {"n_basis": 4, "n_components": 1}
FRAME = helpers.table(n=60)


@pytest.fixture(scope="module")
def here():
    return geofpca.fit(LongitudinalData.from_frame(FRAME), **SIZE)


def copy(fit):
    return pickle.loads(pickle.dumps(fit))


def assert_whole(fit, here):
    xr.testing.assert_allclose(fit.scores().sortby("subject"), here.scores())


def assert_only_the_rows_are_gone(fit, here):
    assert "60 subjects" in repr(fit)
    xr.testing.assert_allclose(fit.intervals(), here.intervals())
    xr.testing.assert_allclose(fit.predict(here.data), here.predict())
    for ask in (fit.scores, lambda: fit.data.between(0, 0.5), lambda: geofpca.fit(fit.data)):
        with pytest.raises(DataError, match=r"closed or restarted.*Build them again"):
            ask()


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
@pytest.mark.filterwarnings("default")
def test_a_restart_loses_only_what_cannot_be_read_again(here):
    with distributed.Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        table = dd.from_pandas(FRAME, 2)
        read = geofpca.fit(DistributedData.from_dask(table), **SIZE)
        held = replace(read, _data=DistributedData.from_dask(table.persist()))
        earlier = copy(read)
        client.restart()
        for fit in (copy(read), earlier, read):
            assert_whole(fit, here)
        assert not read.data._held.lost
        for fit in (held, copy(held)):
            assert_only_the_rows_are_gone(fit, here)


def test_a_fit_pickles_without_a_cluster(here):
    table = dd.from_map(lambda _: FRAME, [0], meta=FRAME[:0])
    fit = copy(geofpca.fit(DistributedData.from_dask(table), **SIZE))
    assert_whole(fit, here)
    with pytest.warns(geofpca.DataWarning, match="Left out"):
        assert fit.data.between(0, 0.5).n_observations == (FRAME.time <= 0.5).sum()


def test_parts_that_cannot_be_pickled_come_back_as_lost():
    assert copy(Remote((dask.delayed(threading.Lock(), name="lock"),))).lost
