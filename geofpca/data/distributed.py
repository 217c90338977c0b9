"""Data too large for one machine, held by Dask's workers."""

import pickle
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar, Unpack
from uuid import uuid4

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.core.parts import Parts
from geofpca.errors import DataError, DataWarning, counted, listing, require, warn
from geofpca.limits import check_outcomes

from .container import LongitudinalData
from .partitions import by_subject, read_parquet
from .source import Described, Source
from .tables import endings, follow_up
from .tables.assembly import Cleaning, Rules, assemble
from .tables.doubts import Doubt, report
from .tables.grades import give_order
from .tables.roles import EmptyData, Roles
from .tables.timeaxis import Span, TimeAxis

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

    @property
    def _futures(self) -> list[Any]:
        return [
            task for item in self.items for task in item.dask.values() if hasattr(task, "client")
        ]

    @property
    def lost(self) -> bool:
        """Whether the parts were held by a client that has since closed or restarted."""
        return not self.items or any(
            future.client is None or future.client.status != "running" or future.cancelled()
            for future in self._futures
        )

    @property
    def restarted(self) -> bool:
        """Whether the client that lost the parts still runs."""
        return any(own.client and own.client.status == "running" for own in self._futures)

    def __reduce__(self) -> tuple[Any, ...]:
        """Parts that only a cluster holds, or that cannot be pickled, come back as lost."""
        if not self._futures:
            # A graph holds local functions, and may hold anything, such as an open connection.
            with suppress(TypeError, pickle.PicklingError):
                return _unpickled, (require("cloudpickle", "dask").dumps(self.items),)
        return Remote, ((),)


def _unpickled(items: bytes) -> Remote[Any]:
    return Remote(pickle.loads(items))


class _Loaded(NamedTuple):
    """One partition, and what there is to say about it."""

    data: LongitudinalData | None
    left_out: Mapping[str, int]
    doubts: Sequence[Doubt] = ()
    failure: str = ""

    @property
    def summary(self) -> tuple[int, int, Any, "_Loaded"]:
        """Small enough for the client."""
        rest, data = self._replace(data=None), self.data
        if data is None:
            return 0, 0, None, rest
        kind = data._axis, data._source, data.outcomes, data._censored
        return data.n_subjects, data.n_observations, kind, rest


def _load(frame: pd.DataFrame, roles: Roles, rules: Rules) -> _Loaded:
    columns = None
    try:
        columns = roles.columns(frame)
        fields, doubts, _ = assemble(columns, rules, roles.reading())
    except EmptyData as error:
        count = 0 if columns is None else len(columns.time)
        return _Loaded(None, {"incomplete": count}, failure=str(error) if len(frame) else "")
    return _Loaded(LongitudinalData(**fields), fields["_source"].left_out, doubts)


def _within(part: LongitudinalData, span: Span, earliest: float) -> _Loaded:
    outside = {"out-of-range": int((~span.holds(part.times)).sum())}
    try:
        return _Loaded(part._within(span, earliest), outside)
    except EmptyData:
        return _Loaded(None, outside, failure=f"No visit lies {span}.")


def _of_outcome(part: LongitudinalData, name: str) -> _Loaded:
    try:
        return _Loaded(part._of_outcome(name), {})
    except EmptyData as error:
        return _Loaded(None, {}, failure=str(error))


def _agreed(sources: Sequence[Source], names: Sequence[tuple[str, ...]]) -> Source:
    """One for all the partitions, each of which may lack some of the outcomes."""
    for name in (outcomes := sorted(set().union(*names))):
        having = (source for source, own in zip(sources, names, strict=True) if name in own)
        if len(kinds := {source.levels.get(name, ()) for source in having}) > 1:
            raise DataError(
                f"The partitions hold different labels as values of {name!r}, among them "
                f"{listing(sorted(set().union(*kinds)))}. List them all in "
                f"{give_order(name if outcomes[1:] else None)}."
            )
    levels = {name: own for source in sources for name, own in source.levels.items()}
    scales = {name: own for source in sources for name, own in source.scales.items()}
    causes = tuple(dict.fromkeys(code for source in sources for code in source.causes))
    return replace(sources[0], left_out={}, levels=levels, scales=scales, causes=causes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributedData(Described):
    """Longitudinal data in partitions of whole subjects. Build one with a `from_` method.

    The work runs on the current Dask client's cluster, or else on Dask's local scheduler.
    """

    n_observations: int
    _sizes: tuple[int, ...]
    _outcomes: tuple[str, ...]
    _censored: Counter[tuple[str, int]]
    _axis: TimeAxis
    _source: Source
    _held: Remote[LongitudinalData]
    _recipe: Remote[LongitudinalData]  # makes the same parts again, from the user's table

    @classmethod
    def from_dask(
        cls,
        frame: Any,
        *,
        subject: Hashable | list[Hashable] = "subject",
        time: Hashable = "time",
        value: Hashable | Sequence[Hashable] = "value",
        outcome: Hashable | None = None,
        covariates: Sequence[Hashable] = (),
        time_unit: str | None = None,
        since_first_visit: bool = False,
        origin: Hashable | None = None,
        where: Mapping[Hashable, Any] | None = None,
        censored: Any = None,
        below: Any = None,
        trials: Any = None,
        exposure: Any = None,
        weights: Any = None,
        event: Any = None,
        event_time: Any = None,
        entry: Any = None,
        visit_covariates: Sequence[Hashable] = (),
        **cleaning: Unpack[Cleaning],
    ) -> Self:
        """From a Dask DataFrame with one row for each visit, in any order and any partition.

        The arguments are those of `LongitudinalData.from_frame`.
        """
        if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
            raise DataError(f"from_dask needs a Dask DataFrame, not a {type(frame).__name__}.")
        roles = Roles.of(locals())
        rules = Rules(time_unit, since_first_visit, **cleaning)
        tables = Remote[Any](tuple(by_subject(frame, roles).to_delayed()))
        load = partial(_load, roles=roles, rules=rules)
        data = cls._of(tables, tables, load)
        if event is not None:
            data = data._settled(endings.settled(data._source, rules.ignore_case, {}))
        if left := data._source.left_out.get("incomplete"):
            rows = f"{counted(left, 'row')} of {data.n_dropped + data.n_observations:,}"
            lost = " A subject with no visit left goes too, with any event." * (event is not None)
            warn(f"Left out {rows} for a missing entry.{lost}", DataWarning)
        return data

    def _settled(self, whole: Source) -> Self:
        """With the events coded alike in all the partitions."""
        settle, recipe = partial(LongitudinalData._settled, whole=whole), self._recipe
        recipe = recipe if recipe.lost else Remote(tuple(recipe.tasks(settle)))
        return replace(self, _source=whole, _held=self._held.apply(settle), _recipe=recipe)

    @classmethod
    def from_parquet(cls, path: Any, **options: Any) -> Self:
        """From a Parquet file or a folder of them, with the options of `from_dask`."""
        return cls.from_dask(read_parquet(path, Roles.of(options)), **options)

    @classmethod
    def _of(
        cls,
        held: Remote[Any],
        recipe: Remote[Any],
        load: Callable[[Any], _Loaded],
        source: Source | None = None,
    ) -> Self:
        loaded = held.apply(load)
        sizes, observations, kinds, notes = zip(*loaded.gather(lambda p: p.summary), strict=True)
        if not any(sizes):
            failures = (note.failure for note in notes if note.failure)
            raise DataError(next(failures, "The data are empty: there are no rows."))
        axes, sources, names, censored = zip(*filter(None, kinds), strict=True)
        if len(set(axes)) > 1:
            raise DataError(
                f"Column {sources[0].time!r} holds different kinds or units of time in different "
                "partitions. Make them alike, or give time_unit."
            )
        outcomes = names[0] if len(set(names)) == 1 else tuple(sorted(set().union(*names)))
        check_outcomes(len(outcomes), {sources[0].outcome_column: list(outcomes[:2])})
        report(doubt for note in notes for doubt in note.doubts)

        def filled(items: Sequence[Any]) -> Remote[Any]:
            return Remote(tuple(item for item, n in zip(items, sizes, strict=True) if n))

        return cls(
            n_observations=sum(observations),
            _sizes=tuple(filter(None, sizes)),
            _outcomes=outcomes,
            _censored=sum(censored, Counter()),
            _axis=axes[0],
            _source=(source or _agreed(sources, names)).losing(n.left_out for n in notes),
            _held=filled(loaded.items).apply(lambda part: part.data),
            _recipe=recipe if recipe.lost else filled(recipe.tasks(lambda part: load(part).data)),
        )

    def between(self, start: Any = None, end: Any = None) -> Self:
        """As `LongitudinalData.between`."""
        span, followed = Span.of(self._axis, start, end), "event" in self._source.reading
        earliest = min(self._remote.gather(lambda part: part.times.min())) if followed else -np.inf
        within = partial(_within, span=span, earliest=earliest)
        kept, cut = self._of(self._remote, self._recipe, within, self._source), ""
        if followed:
            counts = (own._remote.gather(lambda part: part._n_events) for own in (self, kept))
            cut = follow_up.events_lost(*map(sum, counts))
        if (left := self.n_observations - kept.n_observations) or cut:
            warn(span.report(left, self.n_observations) + cut, DataWarning)
        return kept

    def _of_outcome(self, name: str) -> Self:
        return self._of(self._remote, self._recipe, partial(_of_outcome, name=name))

    @property
    def _remote(self) -> Remote[LongitudinalData]:
        if not self._held.lost:
            return self._held
        if self._recipe.lost:
            raise DataError(
                "These data were held only by a Dask client that has closed or restarted, or could "
                "not be pickled. Build them again, and pass them as data=."
            )
        if not self._held.restarted:
            return self._recipe
        # The cluster can hold them again, so that the table is read once and not for every sum.
        object.__setattr__(self, "_held", self._recipe.apply(lambda part: part))
        return self._held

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
            f"<DistributedData: {counted(self.n_observations, 'observation')} of {self._measured} "
            f"on {counted(self.n_subjects, 'subject')}, in "
            f"{counted(len(self._sizes), 'partition')}>"
        )


Data = LongitudinalData | DistributedData
