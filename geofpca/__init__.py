"""Functional principal components of sparse longitudinal data, by maximum likelihood."""

from importlib.metadata import version

from . import datasets
from .data.container import LongitudinalData
from .data.distributed import DistributedData
from .data.files.reading import read
from .data.simulation import simulate
from .errors import DataError, DataWarning, FitWarning
from .fitting import fit
from .result import Fit, load

__version__ = version("geofpca")

__all__ = [
    "DataError",
    "DataWarning",
    "DistributedData",
    "Fit",
    "FitWarning",
    "LongitudinalData",
    "datasets",
    "fit",
    "load",
    "read",
    "simulate",
]
