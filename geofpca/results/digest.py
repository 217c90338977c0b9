"""What a fit remembers of its data as a whole, for when it lacks them."""

from collections import Counter
from typing import NamedTuple

import xarray as xr

from geofpca.data.distributed import Data
from geofpca.estimation.found.model import Model

from . import population
from .nodes import arrays_of, as_node, settings_of


class Digest(NamedTuple):
    censored: Counter[tuple[str, int]]  # rows, by outcome and side
    averages: tuple[population.Tabulated, ...]  # of each outcome, if they depend on the subjects


def of(model: Model, data: Data | None) -> Digest | None:
    return None if data is None else Digest(data._censored, population.tabulated(model, data))


def to_node(digest: Digest) -> xr.Dataset:
    variables = {
        f"{name}_{j}": (f"node_{j}", column)
        for j, average in enumerate(digest.averages)
        for name, column in average._asdict().items()
    }
    return as_node(variables, censored=list(digest.censored.items()))


def from_node(node: xr.DataTree) -> Digest:
    arrays, names = arrays_of(node), population.Tabulated._fields
    averages = (
        population.Tabulated(*(arrays[f"{name}_{j}"] for name in names))
        for j in range(len(arrays) // len(names))
    )
    return Digest(Counter(dict(settings_of(node)["censored"])), tuple(averages))
