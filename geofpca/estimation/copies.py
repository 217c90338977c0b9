"""Choosing a model for data in which many rows are exact copies.

A model gains without limit from passing through a value that is there twice, so copies would send
the search up through ever more components. They say nothing about the model, and it is chosen
without them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import DataWarning, counted, option, warn

from .options import Options
from .preparation import prepare
from .race import choose

# Rounded values at tied times agree by chance in fewer rows than this share.
_MANY = 0.05


def settled(data: Data, options: Options, mean: Any, ends: Any, n_jobs: int) -> Options:
    """The options with every choice made, if copies would mislead an automatic search."""
    if (
        options.n_basis
        or options.method == "local_linear"
        or not isinstance(data, LongitudinalData)
    ):
        return options
    owner = data._owner
    kept = np.append(
        True, (np.diff(owner) != 0) | (np.diff(data.times) != 0) | (np.diff(data.values) != 0)
    )
    offsets = np.append(0, np.cumsum(np.bincount(owner[kept])))
    if 1 - kept.mean() < _MANY or offsets[-1] == data.n_subjects:
        return options
    distinct = replace(data, offsets=offsets, times=data.times[kept], values=data.values[kept])
    winner = choose(prepare(distinct, options, mean, ends, n_jobs), shown=False).winner
    warn(
        f"The model was chosen without the {counted(int((~kept).sum()), 'row')} that copy others, "
        f"and then fitted to all. To leave them out, give {option('duplicates', 'drop')}.",
        DataWarning,
    )
    (M, r, penalty), choice = winner.key, winner.choice
    sizes: dict[str, Any] = {"n_basis": (M,), "n_components": (r,), "penalty": (penalty,)}
    return replace(options, knots=choice.knots, noise=choice.noise, **sizes)
