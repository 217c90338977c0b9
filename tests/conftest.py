import gc
import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot
import pytest
from hypothesis import settings

import geofpca
from geofpca.report import figures

DEADLINE = 180  # seconds, which is ten times what the longest test of a cluster takes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    if not (folder := os.environ.get("GEOFPCA_REFERENCE_DATA")):
        pytest.skip("GEOFPCA_REFERENCE_DATA does not name the folder of other packages' data")
    return Path(folder)


@pytest.fixture(scope="session")
def cd4():
    return geofpca.datasets.cd4()


@pytest.fixture(scope="session")
def cd4_fit(cd4):
    return geofpca.fit(cd4, n_basis=5, n_components=3)


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def undrawn(monkeypatch):
    """Reports with blank figures, since drawing them is nearly all of a small command's work."""
    monkeypatch.setattr(figures, "picture", lambda _, *rest: figures.Picture("", *rest))


@pytest.fixture
def deadline():
    """Fails a test that hangs. Dask waits for ever if its cluster has lost its last worker."""
    if not hasattr(signal, "SIGALRM"):
        yield
        return
    usual = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("The test is past its deadline."))
    # It rings again, in case closing the cluster hangs too.
    signal.setitimer(signal.ITIMER_REAL, DEADLINE, DEADLINE / 6)
    yield
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, usual)


def pytest_collection_finish():
    # Otherwise every full collection of garbage walks through all the imported libraries.
    gc.freeze()


def pytest_configure(config):
    # ArviZ writes a stamp on its first import of the day, and two workers would race for it.
    if getattr(config.option, "numprocesses", None) and find_spec("arviz"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=False)
