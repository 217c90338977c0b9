import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot
import pytest
from hypothesis import settings

import geofpca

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


def pytest_configure(config):
    # ArviZ writes a stamp on its first import of the day, and two workers would race for it.
    if getattr(config.option, "numprocesses", None) and find_spec("arviz"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=False)
