"""Functional principal components of sparse longitudinal data, by maximum likelihood."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

from . import datasets
from .data.container import LongitudinalData
from .data.distributed import DistributedData
from .data.files.reading import read
from .data.simulation import simulate
from .errors import DataError, DataWarning, FitWarning
from .fitting import fit
from .results.fit import Fit, load
from .results.groups import cluster

__version__ = _version("geofpca")

__all__ = [
    "DataError",
    "DataWarning",
    "DistributedData",
    "Fit",
    "FitWarning",
    "LongitudinalData",
    "cluster",
    "datasets",
    "fit",
    "load",
    "read",
    "simulate",
]


def __getattr__(name: str) -> _ModuleType:
    """The modules that load heavy libraries, on first use."""
    if name in ("bayes", "plot", "sklearn"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
