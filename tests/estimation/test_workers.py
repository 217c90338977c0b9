"""Processes are started only where they can be, and they end with an interrupt."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor

import helpers
import loky
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca.estimation.asked.workers import Workers


def process(_):
    return os.getpid()


def analysis(n_jobs):
    """Candidates, refits and replicates, and whether the work stays in this process."""
    data = helpers.sample(n=30)
    fit = geofpca.fit(data, n_basis=[2, 3], n_components=1, cv="exact", n_jobs=n_jobs)
    bounds = fit.intervals(method="bootstrap", n_resamples=20, n_jobs=n_jobs)
    here = set(Workers(n_jobs).map(process, range(2))) == {os.getpid()}
    return [fit.cv_score, *bounds.eigenvalues.values.ravel(), here]


@pytest.mark.usefixtures("deadline")
def test_inside_a_pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert_allclose(pool.apply(analysis, [2]), analysis(1))


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
def test_inside_an_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(pool.submit(analysis, 2).result(), analysis(1))


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
@pytest.mark.parametrize("processes", [True, False], ids=["process", "thread"])
def test_inside_a_dask_worker(processes):
    distributed = pytest.importorskip("distributed")
    size = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(
        processes=processes, host="127.0.0.1", protocol="tcp", **size
    ) as client:
        assert_allclose(client.submit(analysis, 2).result(), analysis(1))


def interrupt_and_work_on(first):
    if first:
        os.kill(os.getppid(), signal.SIGINT)
    time.sleep(60)


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
@pytest.mark.skipif(os.name == "nt", reason="os.kill cannot send Ctrl-C to one process")
def test_an_interrupt_ends_the_processes_and_others_can_be_started(ctrl_c):
    before = set(Workers(2).map(process, range(4)))
    assert os.getpid() not in before
    with pytest.raises(KeyboardInterrupt):
        list(Workers(2).map(interrupt_and_work_on, [True, False]))
    assert not before & {child.pid for child in multiprocessing.active_children()}
    assert list(Workers(2).map(abs, [-1, -2])) == [1, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("deadline")
def test_so_does_an_interrupt_while_the_work_is_handed_out(monkeypatch):
    before, submit = set(Workers(2).map(process, range(4))), loky.ProcessPoolExecutor.submit

    def interrupted(*arguments):
        submit(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        list(Workers(2).map(time.sleep, [60, 60]))
    assert not before & {child.pid for child in multiprocessing.active_children()}


@pytest.fixture
def ctrl_c():
    """A job in the background starts with the signal ignored."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)
