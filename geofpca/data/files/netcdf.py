"""netCDF files that are long, or subject × time and padded with NaN."""

import math
import re
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import xarray as xr

from geofpca.data.tables.hints import attempt
from geofpca.data.tables.identity import is_telling
from geofpca.data.tables.layouts import NETCDF_FILLS, flatten_xarray
from geofpca.data.tables.roles import Roles
from geofpca.errors import DataError
from geofpca.limits import check_rows

from .header import Request


def _decoded(source: xr.Dataset, name: str) -> xr.Variable:
    """One variable by itself, so that no other can stop it."""
    raw = source[name].variable.compute()
    # Characters are joined into text only along a dimension that nothing else has.
    shared = {dim for own in source.variables.values() if own.dtype != "S1" for dim in own.dims}
    beside = {dim: range(size) for dim, size in raw.sizes.items() if dim in shared}
    decode = partial(xr.decode_cf, decode_coords=False, decode_timedelta=False)
    own = decode(xr.Dataset({"": raw}, beside), decode_times=False)[""].variable
    fill = None if "_FillValue" in raw.attrs else NETCDF_FILLS.get(raw.dtype.str[1:])
    if fill is not None and (unwritten := raw == fill).any():
        own = own.copy(data=own.where(~unwritten).data)
    if since := re.match(r"\s*(\w+) +since\b", str(own.attrs.get("units"))):
        # Time may count from what is no date, such as baseline, or in months.
        dates = attempt(lambda: decode(xr.Dataset({"": own}))[""].variable.compute())
        if dates is not None:
            return dates
        own.attrs["units"] = since[1].lower()
    return own


def _opened(path: Path, file: BinaryIO) -> xr.Dataset:
    if file.read(3) != b"CDF":
        return xr.open_dataset(path, engine="h5netcdf", decode_cf=False)
    # Given a path, SciPy maps it into memory, and does not let go of it if it is damaged.
    file.seek(0)
    return xr.open_dataset(file, engine="scipy", decode_cf=False, mmap=False)


def read(path: Path, request: Request) -> pd.DataFrame:
    # xarray warns of oddities in any variable, used or not.
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        _opened(path, file) as source,
    ):
        if "format_version" in source.attrs and "geofpca_version" in source.attrs:
            raise DataError(f"{path.name} is a saved fit, not data. Open it with geofpca.load.")
        header = list(dict.fromkeys(map(str, (*source.variables, *source.dims))))
        places = replace(request, wide=False).locate(header)
        named = {name: header[j] for name, j in places.named.items()}
        time, *values = (header[j] for j in (*places.times, *places.values) if isinstance(j, int))
        check_rows(math.prod(source[values[0]].shape))
        subjects, where = ([named[n] for n in own] for own in (request.subjects, request.where))
        roles = Roles(
            subject=subjects,
            time=time,
            value=values,
            covariates=[*named.values()],
            where=dict.fromkeys(where),
            given={role: named[name] for (role, _), name in request.optional.items()},
        )
        chosen = {header[j]: _decoded(source, header[j]) for j in places.used}
        for name in filter(is_telling, header):
            if (
                name not in chosen
                and source[name].dims[: len(dims := chosen[values[0]].dims)] == dims
            ):
                own = attempt(partial(_decoded, source, name))
                chosen |= {name: own} if own is not None and own.dims == dims else {}
        if time not in source.variables:
            raise DataError(
                f"{time!r} is a dimension with no times. Name the variable that has them."
            )
        table = flatten_xarray(xr.Dataset(chosen), roles)[0]
        table.attrs["time_unit"] = chosen[time].attrs.get("units")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
