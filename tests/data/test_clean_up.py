"""An unpacked file is closed before its folder is removed, as Windows demands."""

import bz2
import gzip
import lzma
import os
import tempfile
import zipfile
from contextlib import nullcontext, suppress
from pathlib import Path

import pandas as pd
import polars as pl
import pyreadstat
import pytest

import geofpca
from geofpca import DataError

TABLE = pd.DataFrame({"id": [1, 1, 2], "t": [0.0, 1, 0], "y": [4.0, 5, 6], "site": [*"aab"]})
LONG_INTEGERS = pl.DataFrame(TABLE.to_dict("list")).cast({"id": pl.Int128})
WRITERS = {
    "csv": TABLE.to_csv,
    "parquet": TABLE.to_parquet,
    "feather": TABLE.to_feather,
    "polars.parquet": LONG_INTEGERS.write_parquet,
    "polars.feather": LONG_INTEGERS.write_ipc,
    "xlsx": TABLE.to_excel,
    "dta": lambda path: pyreadstat.write_dta(TABLE, path),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
    "nc": lambda path: TABLE.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: TABLE.to_xarray().to_netcdf(path, engine="scipy"),
}
pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")


@pytest.fixture
def held(monkeypatch):
    """For each clean-up, the files in the folder that were still open or mapped into memory."""
    found, remove = [], tempfile.TemporaryDirectory.cleanup

    def cleanup(folder):
        names = []
        for number in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                names.append(os.readlink(f"/proc/self/fd/{number}"))
        names += Path("/proc/self/maps").read_text().splitlines()
        found.append([name for name in names if folder.name in name])
        remove(folder)

    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", cleanup)
    return found


def zipped(path, content):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("visits", content)


def packed(folder, kind, packer, share=1.0):
    WRITERS[kind](plain := folder / f"visits.{kind}")
    content = plain.read_bytes()
    content, path = content[: int(share * len(content))], folder / "packed"
    zipped(path, content) if packer is zipfile else path.write_bytes(packer.compress(content))
    return path


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("value", ["y", "absent"])
def test_every_format_is_closed_after_a_reading_or_a_refusal(tmp_path, held, kind, value):
    path = packed(tmp_path, kind, gzip)
    with pytest.raises(DataError, match="no column") if value == "absent" else nullcontext():
        assert geofpca.read(path, subject="id", time="t", value=value).n_observations == 3
    assert held == [[]]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_damaged_file_is_closed(tmp_path, held, kind, share):
    with pytest.raises(DataError):
        geofpca.read(packed(tmp_path, kind, gzip, share), subject="id", time="t", value="y")
    assert held == [[]]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, zipfile])
def test_no_thread_keeps_a_parquet_file_open(tmp_path, held, packer):
    path = packed(tmp_path, "parquet", packer)
    for _ in range(15):
        geofpca.read(path, subject="id", time="t", value="y")
    assert held == [[]] * 15
