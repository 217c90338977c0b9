"""netCDF files that are long, or subject × time and padded with NaN."""

import math
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from geofpca.data.tables.layouts import flatten_xarray
from geofpca.data.tables.roles import Roles
from geofpca.errors import DataError
from geofpca.limits import check_rows

from .header import Request


def read(path: Path, request: Request) -> pd.DataFrame:
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    with xr.open_dataset(path, engine=engine, decode_timedelta=False) as source:
        if "format_version" in source.attrs and "geofpca_version" in source.attrs:
            raise DataError(f"{path.name} is a saved fit, not data. Open it with geofpca.load.")
        header = list(dict.fromkeys(map(str, (*source.variables, *source.dims))))
        places = replace(request, wide=False).locate(header)
        named = {name: header[j] for name, j in places.named.items()}
        time, *values = (header[j] for j in (*places.times, *places.values) if isinstance(j, int))
        check_rows(math.prod(source[values[0]].shape))
        subjects, where = ([named[n] for n in own] for own in (request.subjects, request.where))
        outcome = named.get(request.outcome or "")
        roles = Roles(
            subjects, time, values, [*named.values()], None, dict.fromkeys(where), outcome
        )
        table = flatten_xarray(source, roles)[0]
        table.attrs["time_unit"] = source[time].attrs.get("units")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
