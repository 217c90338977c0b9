"""The one container for longitudinal data."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from geofpca.core import Array, Indices
from geofpca.core.parts import Local, Parts
from geofpca.core.visits import even_cuts
from geofpca.errors import DataWarning, counted, warn
from geofpca.limits import check_result

from .details import FOLLOW_UP, ROLES
from .source import Described, Source
from .tables import endings, follow_up
from .tables.assembly import Cleaning, Rules, assemble, no_visit_left
from .tables.doubts import report
from .tables.foreign import plain_frame
from .tables.layouts import flatten_arrays, flatten_lists, flatten_xarray
from .tables.roles import Columns, EmptyData, Roles
from .tables.timeaxis import Span, TimeAxis

_PART = 5000  # subjects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongitudinalData(Described):
    """Noisy values of many subjects, each at its own times. Build one with a `from_` method.

    Subjects are sorted by label, and each subject's rows by outcome and then by time. Subject i
    owns the rows `offsets[i]` to `offsets[i + 1]` of `times` and `values`.
    """

    subjects: pd.Index
    offsets: Indices
    times: Array  # in `time_unit`; dates count from 1970
    values: Array
    dropped_subjects: tuple[Hashable, ...] = ()
    _outcomes: tuple[str, ...] = ()
    _kinds: Any = None  # each row's place among the outcomes, if there are several
    _details: Mapping[str, Array] = field(default_factory=dict)  # of each row, by role
    _traits: Mapping[str, Any] = field(default_factory=dict)  # of each subject, by role
    _axis: TimeAxis
    _covariates: pd.DataFrame  # a row for each subject
    _visit_covariates: pd.DataFrame | None = None  # a row for each observation
    _source: Source

    def __post_init__(self) -> None:
        for array in (self.offsets, self.times, self.values):
            array.flags.writeable = False

    @classmethod
    def from_frame(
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
        fill_down: bool = False,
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
        """From a long pandas, polars or Arrow table, with one row for each visit, in any order.

        Rows with a missing subject, time or value are left out, with a `DataWarning`, and so are
        subjects who lack a covariate in every row.

        Parameters
        ----------
        subject
            A column, or a list of columns that name the subject together, such as site and id.
        value, outcome
            Several outcomes have a list of columns as `value`, or else `outcome` is the column
            that says what each row's value is of.
        covariates
            Columns that describe the subject, as numbers or categories.
        visit_covariates
            Such columns that may change between a subject's visits, as a dose does.
        time_unit
            The unit that dates and durations are measured in ("days" if left out). For times that
            are numbers it is only a label.
        since_first_visit, origin
            Count time from each subject's first visit, or from a column such as the date of birth.
        where
            Keep only the rows that have these entries, such as {"PARAMCD": "SYSBP"}.
        fill_down
            An empty subject is the one in the row above.
        censored
            A column that is −1 where the true value is below the one given, 1 where it is above,
            and 0 elsewhere. True reads values such as "<50".
        below
            The same with the signs of NONMEM and Monolix: 1 or true for below, and −1 for above.
        trials, exposure
            Columns for successes out of several trials, and for counts over unequal exposures.
            These four may be dictionaries by outcome.
        weights
            A column with one sampling weight for each subject.
        event, event_time
            Columns for how and when each subject's follow-up ended. 0 or false is censored, and
            any other code is a cause. The time is written as the visits' times are.
        entry
            A column for when each subject came under observation, if some came late.
        time_labels
            Times for the names of visits, such as {"Baseline": 0}. "Week 4" needs none.
        grades
            A rating's labels from the lowest to the highest, or a dictionary of them by outcome.
            They are held as 0, 1, 2 and so on. Ordered categories need none.
        no_event
            The code of `event` that means censored, or a list of them, such as 1 for R's 1 and 2.
            0, false and words such as "alive" need none.
        missing
            Codes that stand for a missing entry.
        duplicates
            "warn" of copied rows and pooled series, "drop" the copies, or "keep" all in silence.
        ignore_case
            Whether labels that differ only in case are the same. If left out, they are not, and
            a warning says so.
        """
        roles = Roles.of(locals())
        return cls._from_columns(
            roles.columns(plain_frame(frame, roles.wanted, roles.names), fill_down),
            Rules(time_unit, since_first_visit, **cleaning),
            **roles.reading() | ({"fill_down": True} if fill_down else {}),
        )

    @classmethod
    def from_arrays(
        cls,
        subject: Any,
        time: Any,
        value: Any,
        *,
        outcome: Any = None,
        covariates: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        since_first_visit: bool = False,
        origin: Any = None,
        censored: Any = None,
        below: Any = None,
        trials: Any = None,
        exposure: Any = None,
        weights: Any = None,
        event: Any = None,
        event_time: Any = None,
        entry: Any = None,
        visit_covariates: Mapping[str, Any] | None = None,
        **cleaning: Unpack[Cleaning],
    ) -> Self:
        """From equally long sequences, with one entry for each visit."""
        columns = flatten_arrays(locals())
        return cls._from_columns(columns, Rules(time_unit, since_first_visit, **cleaning))

    @classmethod
    def from_lists(
        cls,
        times: Sequence[Any] | Mapping[Hashable, Any],
        values: Sequence[Any] | Mapping[Hashable, Any],
        *,
        subjects: Sequence[Hashable] | None = None,
        outcomes: Sequence[Any] | Mapping[Hashable, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        since_first_visit: bool = False,
        origin: Any = None,
        censored: Any = None,
        below: Any = None,
        trials: Any = None,
        exposure: Any = None,
        weights: Any = None,
        event: Any = None,
        event_time: Any = None,
        entry: Any = None,
        visit_covariates: Mapping[str, Any] | None = None,
        **cleaning: Unpack[Cleaning],
    ) -> Self:
        """From one sequence of times and one of values for each subject.

        The labels are `subjects`, or the keys if both are dictionaries, or else 0, 1, 2 and so on.
        Each covariate, and any origin, weights, event, event time and entry, has one entry for each
        subject, in that order or in a dictionary by label.
        `outcomes`, which says what each value is of, is laid out like `values`. So are `censored`,
        `below`, `trials`, `exposure` and each of `visit_covariates`.
        """
        columns = flatten_lists(locals())
        return cls._from_columns(columns, Rules(time_unit, since_first_visit, **cleaning))

    @classmethod
    def from_xarray(
        cls,
        source: xr.DataArray | xr.Dataset,
        *,
        subject: Hashable | list[Hashable] = "subject",
        time: Hashable = "time",
        value: Hashable | list[Hashable] | None = None,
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
        """From xarray data that are long, or subject × time and padded with NaN.

        `subject` and `time` name coordinates or variables. The times may be shared, or each
        subject's own. `value` can be left out where only one variable could be meant.
        """
        frame, roles = flatten_xarray(source, Roles.of(locals()))
        time_unit = time_unit or (
            source[time].attrs.get("units") if source[time].dtype.kind in "iuf" else None
        )
        rules = Rules(time_unit, since_first_visit, **cleaning)
        return cls._from_columns(roles.columns(frame), rules, **roles.reading())

    @classmethod
    def _from_columns(cls, columns: Columns, rules: Rules, **reading: Any) -> Self:
        fields, doubts, incomplete = assemble(columns, rules, reading)
        data = cls(**fields)
        if (event := columns.get("event")) is not None:
            labels = rules.value_labels.get(event.name, {})
            data = data._settled(endings.settled(data._source, rules.ignore_case, labels))
        report(doubts)
        if incomplete:
            warn(incomplete, DataWarning)
        return data

    def _settled(self, whole: Source) -> Self:
        """With the events coded as in the whole, of which these subjects may be a partition."""
        events = endings.recoded(self._traits["event"], self._source, whole)
        source = replace(self._source, causes=whole.causes, censored_as=whole.censored_as)
        return replace(self, _traits={**self._traits, **events}, _source=source)

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def n_observations(self) -> int:
        return len(self.values)

    @property
    def time_unit(self) -> str | None:
        return self._axis.unit

    @property
    def covariates(self) -> pd.DataFrame:
        """A row for each subject."""
        return self._covariates.set_axis(self.subjects).copy()

    @property
    def weights(self) -> pd.Series | None:
        """Each subject's sampling weight as it was given, if there are any."""
        own, name = self._weights, self._source.detail_column("weights")
        return None if own is None else pd.Series(own, self.subjects, name=name, copy=True)

    @property
    def _weights(self) -> Array | None:
        return self._traits.get("weights")

    @property
    def events(self) -> pd.DataFrame | None:
        """Each subject's `event` in its own code, `event_time` and any `entry`, or else None."""
        given = {role: self._as_given(role) for role in FOLLOW_UP if role in self._traits}
        return pd.DataFrame(given).set_axis(self.subjects) if given else None

    def _as_given(self, role: str) -> Any:
        """A trait in the user's codes, or kind of time."""
        if role == "event":
            return endings.decoded(self._traits, self._source)
        own = self._traits[role]
        return self._axis.decode(own) if ROLES[role].holds == "times" else own

    @property
    def _n_events(self) -> int:
        return int(np.count_nonzero(self._traits.get("event", ())))

    def to_frame(self) -> pd.DataFrame:
        """The long table, under the original column names. Censoring keeps its own signs."""
        owner, names = self._owner, self._source.subject_columns
        parts = pd.DataFrame(list(self.subjects), columns=names) if len(names) > 1 else None
        columns = {
            **{
                name: (self.subjects if parts is None else parts[name].array)[owner]
                for name in names
            },
            **({} if self._kinds is None else {self._source.outcome_column: self._outcome_column}),
            self.time_name: self._axis.decode(self.times),
            self.value_name: self._entries,
        }
        for held, own in self._details.items():
            name, sign = self._source.written(held)
            columns[name] = sign * own + 0.0  # which leaves no −0
        for role in filter(self._traits.__contains__, ROLES):
            columns[self._source.detail_column(role)] = self._as_given(role)[owner]
        if self._visit_covariates is not None:
            columns |= {name: own.array for name, own in self._visit_covariates.items()}
        described = self._covariates.drop(columns=list(columns), errors="ignore")
        return pd.DataFrame(columns).join(described.iloc[owner].reset_index(drop=True))

    @property
    def _entries(self) -> Any:
        """The values, with grades as their labels."""
        entries = self.values
        for k, name in enumerate(self.outcomes):
            if labels := self._source.grade_labels(name):
                rows = self._places == k
                own = pd.Categorical.from_codes(self.values[rows].astype(int), labels, ordered=True)
                if self._kinds is None:
                    return own
                entries = entries.astype(object)
                entries[rows] = own
        return entries

    def between(self, start: Any = None, end: Any = None) -> Self:
        """The visits from `start` to `end`, both included. A warning counts the rest.

        Any follow-up is cut to the same range: it begins no earlier than `start`, and one that
        goes on after `end` is censored there.
        """
        span = Span.of(self._axis, start, end)
        kept = self._within(span, self.times.min())
        cut = follow_up.events_lost(self._n_events, kept._n_events)
        if (left := self.n_observations - kept.n_observations) or cut:
            gone = kept.dropped_subjects[len(self.dropped_subjects) :]
            lost = no_visit_left(gone, "event" in self._traits)
            warn(span.report(left, self.n_observations) + lost + cut, DataWarning)
        return kept

    def _within(self, span: Span, earliest: float) -> Self:
        if not (inside := span.holds(self.times)).any():
            observed = self._axis.show_range(self.times.min(), self.times.max())
            raise EmptyData(f"No visit lies {span}. The times run from {observed}.")
        lost = ~np.logical_or.reduceat(inside, self.offsets[:-1])
        traits = (kept := self._rows(inside))._traits
        return replace(
            kept,
            _traits=follow_up.cut(traits, span, earliest) if "event" in traits else traits,
            dropped_subjects=(*self.dropped_subjects, *self.subjects[lost]),
            _source=self._source.losing([{"out-of-range": int((~inside).sum())}]),
        )

    def _rows(self, inside: Any) -> Self:
        """The marked rows, and the subjects who have any."""
        visits = np.bincount(self._owner[inside], minlength=self.n_subjects)
        return self._take(visits > 0, inside, np.append(0, np.cumsum(visits[visits > 0])))

    def _slice(self, start: int, stop: int) -> Self:
        offsets = self.offsets[start : stop + 1]
        return self._take(slice(start, stop), slice(offsets[0], offsets[-1]), offsets - offsets[0])

    def _take(self, subjects: Any, rows: Any, offsets: Indices) -> Self:
        changing = self._visit_covariates
        return replace(
            self,
            subjects=self.subjects[subjects],
            offsets=offsets,
            times=self.times[rows],
            values=self.values[rows],
            _kinds=None if self._kinds is None else self._kinds[rows],
            _details={role: own[rows] for role, own in self._details.items()},
            _traits={role: own[subjects] for role, own in self._traits.items()},
            _covariates=self._covariates.iloc[subjects].reset_index(drop=True),
            _visit_covariates=None if changing is None else changing.iloc[rows],
        )

    def _of_outcome(self, name: str) -> Self:
        """That outcome's visits alone."""
        if (
            name not in self.outcomes
            or not (rows := self._places == self.outcomes.index(name)).any()
        ):
            raise EmptyData(f"There is no value of {name!r}.")
        source = replace(self._source, value=name)
        return replace(self._rows(rows), _outcomes=(name,), _kinds=None, _source=source)

    @property
    def _places(self) -> Any:
        """Each row's place among the outcomes."""
        return np.zeros(self.n_observations, np.int8) if self._kinds is None else self._kinds

    @property
    def _censored(self) -> Counter[tuple[str, int]]:
        """The number of censored rows, by outcome and side."""
        sides = self._details.get("censored", np.empty(0))
        return Counter(
            {
                (self.outcomes[k], side): int(count)
                for side in (-1, 1)
                for k, count in enumerate(np.bincount(self._places[np.flatnonzero(sides == side)]))
                if count
            }
        )

    def _row_weights(self) -> Any:
        """For each row its subject's weight, or else None."""
        return None if self._weights is None else self._weights[self._owner]

    @property
    def _outcome_column(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self._places, self.outcomes)

    @property
    def _owner(self) -> Indices:
        """The subject of each row."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.offsets))

    def _parts(self, threads: int = 1) -> Parts["LongitudinalData"]:
        cuts = even_cuts(self.n_subjects, _PART)
        return Local(
            tuple(self._slice(*cut) for cut in cuts) if len(cuts) > 1 else (self,), threads
        )

    def _by_subject(
        self, function: Callable[["LongitudinalData"], Sequence[Array]], count: int, *shape: int
    ) -> list[Any]:
        """The `count` arrays (subject, *shape) that `function` gives, computed part by part."""
        check_result("The result", self.n_subjects, *shape)
        arrays = np.empty((count, self.n_subjects, *shape))
        for start, stop in even_cuts(self.n_subjects, _PART):
            arrays[:, start:stop] = function(self._slice(start, stop))
        return list(arrays)

    def __repr__(self) -> str:
        visits = np.diff(self.offsets)
        text = (
            f"<LongitudinalData: {counted(self.n_observations, 'observation')} of "
            f"{self._measured} on {counted(self.n_subjects, 'subject')}, {visits.min()} to "
            f"{visits.max()} each; {self.time_name} from "
            f"{self._axis.show_range(self.times.min(), self.times.max())}"
        )
        if self.n_dropped:
            text += f"; {self._source.losses}"
        return text + ">"
