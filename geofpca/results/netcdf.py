"""Writing netCDF files, whole or not at all."""

import io
import os
import shutil
import uuid
from pathlib import Path

import h5netcdf
import xarray as xr


def _encoded(tree: xr.DataTree) -> memoryview:
    """HDF5 cannot recover from a failed write, and later crashes Python. So it writes to memory."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for node in tree.subtree:
            store = xr.backends.H5NetCDFStore(file, None if node is tree else node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store)
    return buffer.getbuffer()


def write(tree: xr.DataTree, path: Path) -> None:
    path = path.expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save the file in.")
    # Beside the target, since a rename is atomic only within one file system.
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(_encoded(tree))
            file.flush()
            os.fsync(file)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
