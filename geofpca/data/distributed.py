"""Data too large for one machine, held by Dask's workers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core import Array
from ..core.parts import Parts
from ..errors import DataError, DataWarning, counted, listed, require, warn
from .columns import pick
from .container import EmptyData, LongitudinalData
from .timeaxis import TimeAxis

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Remote(Parts[T]):
    """Parts as Dask's delayed objects. One that is lost with its worker is made again."""

    items: tuple[Any, ...]

    def tasks(self, function: Callable[[T], Any], items: Sequence[Any] | None = None) -> list[Any]:
        from dask.delayed import delayed

        task = delayed(function, name=f"geofpca-{uuid4().hex}", traverse=False)
        return [task(item) for item in (self.items if items is None else items)]

    def gather(self, function: Callable[[T], U]) -> list[U]:
        from dask.base import compute

        return list(compute(*self.tasks(function), optimize_graph=False))

    def apply(self, function: Callable[[T], Any], only: int | None = None) -> "Remote[Any]":
        from dask.base import persist

        chosen = slice(None) if only is None else slice(only, only + 1)
        items = list(self.items)
        items[chosen] = persist(*self.tasks(function, items[chosen]), optimize_graph=False)
        return Remote(tuple(items))

    def pick(self, index: int) -> "Remote[T]":
        return Remote((self.items[index],))


def _load(frame: pd.DataFrame, names: list[Hashable], **options: Any) -> LongitudinalData | int:
    """A partition's subjects or, if it has none, its number of rows."""
    try:
        columns = [pick(frame, name) for name in names]
        return LongitudinalData._from_columns(columns, report=False, **options)
    except EmptyData:
        return len(frame)


def _describe(part: LongitudinalData | int) -> tuple[int, int, int, TimeAxis | None]:
    if isinstance(part, int):
        return 0, 0, part, None
    return part.n_subjects, part.n_observations, part.n_dropped, part._axis


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributedData:
    """Longitudinal data in partitions of whole subjects. Build one with a `from_` method.

    The work runs on the current Dask client's cluster, or else on Dask's local scheduler.
    """

    n_observations: int
    n_dropped: int
    subject_name: str
    time_name: str
    value_name: str
    _sizes: tuple[int, ...]
    _axis: TimeAxis
    _remote: Remote[LongitudinalData]

    @classmethod
    def from_dask(
        cls,
        frame: Any,
        *,
        subject: Hashable = "subject",
        time: Hashable = "time",
        value: Hashable = "value",
        covariates: Sequence[Hashable] = (),
        time_unit: str | None = None,
        since_first_visit: bool = False,
    ) -> Self:
        """From a Dask DataFrame with one row for each visit, in any order and any partition.

        The arguments are those of `LongitudinalData.from_frame`.
        """
        if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
            raise DataError(f"from_dask needs a Dask DataFrame, not a {type(frame).__name__}.")
        names = [subject, time, value, *listed(covariates)]
        for name in names:
            pick(frame._meta, name)
        if frame.index.name in names and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        # A shuffle by tasks can be repeated for one lost partition, without starting over.
        grouped = frame[list(dict.fromkeys(names))].shuffle(on=subject, shuffle_method="tasks")
        load = partial(_load, names=names, time_unit=time_unit, since_first_visit=since_first_visit)
        parts = Remote[Any](tuple(grouped.to_delayed())).apply(load)
        subjects, observations, dropped, axes = zip(*parts.gather(_describe), strict=True)
        if not any(subjects):
            raise DataError("The data are empty: there are no complete rows.")
        if len(kinds := set(axes) - {None}) > 1:
            raise DataError(
                f"Column {time!r} holds different kinds of time in different partitions."
            )
        if any(dropped):
            total = sum(dropped) + sum(observations)
            warn(
                f"Left out {counted(sum(dropped), 'row')} of {total:,} for a missing entry.",
                DataWarning,
            )
        return cls(
            n_observations=sum(observations),
            n_dropped=sum(dropped),
            subject_name=str(subject),
            time_name=str(time),
            value_name=str(value),
            _sizes=tuple(filter(None, subjects)),
            _axis=kinds.pop(),
            _remote=Remote(tuple(item for item, n in zip(parts.items, subjects, strict=True) if n)),
        )

    @classmethod
    def from_parquet(cls, path: Any, **options: Any) -> Self:
        """From a Parquet file or a folder of them, with the options of `from_dask`."""
        return cls.from_dask(require("dask.dataframe", "dask").read_parquet(path), **options)

    @property
    def n_subjects(self) -> int:
        return sum(self._sizes)

    @property
    def time_unit(self) -> str | None:
        return self._axis.unit

    @cached_property
    def subjects(self) -> pd.Index:
        """The labels, partition by partition. Asking for them brings them to the client."""
        first, *rest = self._remote.gather(lambda part: part.subjects)
        return first.append(rest)

    def _parts(self, threads: int = 1) -> Parts[LongitudinalData]:
        return self._remote

    def _by_subject(
        self, function: Callable[[LongitudinalData], Sequence[Array]], count: int, *shape: int
    ) -> list[Any]:
        """The `count` arrays (subject, *shape) that `function` gives, as lazy Dask arrays."""
        array, tasks = (
            require("dask.array", "dask"),
            self._remote.tasks(lambda part: np.array(function(part))),
        )
        parts = [
            array.from_delayed(t, (count, n, *shape), float)
            for t, n in zip(tasks, self._sizes, strict=True)
        ]
        joined = array.concatenate(parts, axis=1)
        return [joined[k] for k in range(count)]

    def __repr__(self) -> str:
        return (
            f"<DistributedData: {counted(self.n_observations, 'observation')} of {self.value_name} "
            f"on {counted(self.n_subjects, 'subject')}, in "
            f"{counted(len(self._sizes), 'partition')}>"
        )


Data = LongitudinalData | DistributedData
