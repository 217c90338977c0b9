"""The thresholds and the chances of rated outcomes, labelled by their grades."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from geofpca.core import Array
from geofpca.data.source import Source
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.response import chances
from geofpca.limits import check_result


class Ratings:
    """Of several outcomes only the rated ones are given, and each is NaN at the others' grades."""

    def __init__(self, model: Model, source: Source, outcomes: tuple[str, ...]) -> None:
        self._several, self._each = model.several, {}
        for name, own in zip(outcomes, model.each, strict=True):
            labels = source.grade_names(name if model.scaling.each[1:] else source.sole_outcome)
            if grades := own.own.grades.values:
                plain = [*map(int, grades)] if not np.mod(grades, 1).any() else grades
                named = [labels.get(k, str(k)) for k in plain] if labels else plain
                self._each[name] = own, list(named)

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {name: levels for name, (_, levels) in self._each.items()}

    def _joined(
        self, of: Callable[[str, Model, list[Any]], xr.DataArray], dim: str
    ) -> xr.DataArray:
        each = [of(name, *own) for name, own in self._each.items()]
        if not self._several:
            return each[0]
        if len({own[dim].dtype.kind in "if" for own in each}) > 1:
            each = [own.assign_coords({dim: own[dim].astype(str)}) for own in each]
        labels = [*dict.fromkeys(label for own in each for label in own[dim].values.tolist())]
        labels = labels if isinstance(labels[0], str) else sorted(labels)
        joined = xr.concat(
            [own.reindex({dim: labels}) for own in each],
            "outcome",
            coords="minimal",
            compat="override",
        )
        return joined.assign_coords(outcome=[*self._each])

    def thresholds(self, of: Callable[[Model], Array], *after: str) -> xr.DataArray:
        """What `of` gives for each outcome's, along `threshold` and any dimensions `after` it."""

        def labelled(name: str, model: Model, levels: list[Any]) -> xr.DataArray:
            labels = [f"{below}|{above}" for below, above in pairwise(levels)]
            return xr.DataArray(
                of(model), {"threshold": labels}, ("threshold", *after), "thresholds"
            )

        return self._joined(labelled, "threshold")

    def probabilities(self, curves: xr.Dataset) -> xr.DataArray:
        """From the `estimate` and `sd` of latent curves, lazily if those are lazy."""

        def labelled(name: str, model: Model, levels: list[Any]) -> xr.DataArray:
            own = curves.sel(outcome=name, drop=True) if self._several else curves
            if own.estimate.chunks is None:
                check_result("The result", *own.estimate.shape, len(levels))
            found = xr.apply_ufunc(
                partial(chances, model.thresholds),
                own.estimate,
                own.sd,
                output_core_dims=[["level"]],
                dask="parallelized",
                output_dtypes=[float],
                dask_gufunc_kwargs={"output_sizes": {"level": len(levels)}},
            )
            return found.assign_coords(level=levels).rename("probabilities")

        return self._joined(labelled, "level").transpose(
            ..., *["outcome"] * self._several, "time", "level"
        )
