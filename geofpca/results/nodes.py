"""The groups of a saved fit: arrays as variables, and everything else as JSON."""

import json
from typing import Any

import numpy as np
import xarray as xr


def as_node(variables: dict[str, Any], **settings: Any) -> xr.Dataset:
    """Arrays as variables, and everything else as one attribute of JSON."""
    copies = {name: (dims, np.array(values)) for name, (dims, values) in variables.items()}
    return xr.Dataset(copies, attrs={"settings": json.dumps(settings, default=np.generic.item)})


def settings_of(node: xr.DataTree) -> dict[str, Any]:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return json.loads(
        node.attrs["settings"], object_hook=lambda d: {k: frozen(v) for k, v in d.items()}
    )


def arrays_of(node: xr.DataTree) -> dict[str, Any]:
    arrays = {
        str(name): np.array(array.values, order="C") for name, array in node.data_vars.items()
    }
    return {name: a.astype(str) if a.dtype.kind in "OU" else a for name, a in arrays.items()}
