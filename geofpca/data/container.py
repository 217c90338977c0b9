"""The one container for longitudinal data."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from ..core import Array, Indices
from ..core.curves import even_cuts
from ..core.parts import Local, Parts
from ..errors import DataError, DataWarning, counted, listed, listing, warn
from ..limits import check_result, check_rows
from .columns import as_column, as_labels, as_numbers, per_subject, pick
from .layouts import flatten_lists, flatten_xarray
from .timeaxis import TimeAxis

_PART = 5000  # subjects


class EmptyData(DataError):
    """No complete row is left."""


class Reading(NamedTuple):
    """What a further file of the same study cannot show about itself."""

    missing: tuple[str, ...] = ()
    wide: bool = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongitudinalData:
    """Noisy values of many subjects, each at its own times. Build one with a `from_` method.

    Subjects are sorted by label, and each subject's rows by time. Subject i owns the rows
    `offsets[i]` to `offsets[i + 1]` of `times` and `values`.
    """

    subjects: pd.Index
    offsets: Indices
    times: Array  # in `time_unit`; dates count from 1970
    values: Array
    subject_name: str = "subject"
    time_name: str = "time"
    value_name: str = "value"
    n_dropped: int = 0
    dropped_subjects: tuple[Hashable, ...] = ()
    _axis: TimeAxis
    _covariates: pd.DataFrame  # a row for each subject
    _reading: Reading = field(default_factory=Reading)

    def __post_init__(self) -> None:
        for array in (self.offsets, self.times, self.values):
            array.flags.writeable = False

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        subject: Hashable = "subject",
        time: Hashable = "time",
        value: Hashable = "value",
        covariates: Sequence[Hashable] = (),
        time_unit: str | None = None,
        since_first_visit: bool = False,
    ) -> Self:
        """From a long table, with one row for each visit, in any order.

        `covariates` are columns that describe the subject, as numbers or categories. Rows with a
        missing subject, time or value are left out, with a `DataWarning`, and so are subjects who
        lack a covariate in every row.
        `time_unit` is the unit that dates and durations are measured in ("days" if left out).
        For times that are numbers it is only a label. With `since_first_visit`, time counts
        from each subject's first visit.
        """
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"from_frame needs a pandas DataFrame, not a {type(frame).__name__}.")
        names = [subject, time, value, *listed(covariates)]
        columns = [pick(frame, name) for name in names]
        return cls._from_columns(columns, time_unit, since_first_visit)

    @classmethod
    def from_arrays(
        cls,
        subject: Any,
        time: Any,
        value: Any,
        *,
        covariates: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        since_first_visit: bool = False,
    ) -> Self:
        """From three equally long sequences, with one entry for each visit."""
        given = {"subject": subject, "time": time, "value": value}
        extra = {} if covariates is None else covariates
        columns = [as_column(column, name) for name, column in (*given.items(), *extra.items())]
        if len({len(column) for column in columns}) > 1:
            raise DataError(
                "subject, time, value and any covariates must be equally long, but their lengths "
                "are "
                f"{listing(map(len, columns))}."
            )
        return cls._from_columns(columns, time_unit, since_first_visit)

    @classmethod
    def from_lists(
        cls,
        times: Sequence[Any] | Mapping[Hashable, Any],
        values: Sequence[Any] | Mapping[Hashable, Any],
        *,
        subjects: Sequence[Hashable] | None = None,
        covariates: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        since_first_visit: bool = False,
    ) -> Self:
        """From one sequence of times and one of values for each subject.

        The labels are `subjects`, or the keys if both are dictionaries, or else 0, 1, 2 and so on.
        Each covariate has one entry for each subject, in the same order.
        """
        extra = {} if covariates is None else covariates
        return cls._from_columns(
            flatten_lists(times, values, subjects, extra), time_unit, since_first_visit
        )

    @classmethod
    def from_xarray(
        cls,
        source: xr.DataArray | xr.Dataset,
        *,
        subject: Hashable = "subject",
        time: Hashable = "time",
        value: Hashable | None = None,
        covariates: Sequence[Hashable] = (),
        time_unit: str | None = None,
        since_first_visit: bool = False,
    ) -> Self:
        """From xarray data that are long, or subject × time and padded with NaN.

        `subject` and `time` name coordinates or variables. The times may be shared, or each
        subject's own. `value` can be left out where only one variable could be meant.
        """
        frame, value = flatten_xarray(source, subject, time, value, listed(covariates))
        time_unit = time_unit or (
            source[time].attrs.get("units") if source[time].dtype.kind in "iuf" else None
        )
        return cls.from_frame(
            frame,
            subject=subject,
            time=time,
            value=value,
            covariates=covariates,
            time_unit=time_unit,
            since_first_visit=since_first_visit,
        )

    @classmethod
    def _from_columns(
        cls,
        columns: list[pd.Series],
        time_unit: str | None,
        since_first_visit: bool,
        report: bool = True,
    ) -> Self:
        subject, time, value, *extra = columns
        if len(set(names := [str(column.name) for column in columns])) < len(names):
            raise DataError(f"Each column can have only one role, but these are {listing(names)}.")
        if subject.empty:
            raise EmptyData("The data are empty: there are no rows.")
        check_rows(len(subject))
        codes, labels = as_labels(subject)
        axis, times = TimeAxis.infer(time, time_unit)
        if since_first_visit:
            # A visit starts the clock even if its value is missing.
            times = times - pd.Series(times).groupby(codes).transform("min").to_numpy()
            axis = TimeAxis("numbers", axis.unit, relative=True)
        values = as_numbers(value)

        covariates = pd.DataFrame(
            {str(column.name): per_subject(column, codes, labels) for column in extra},
            index=pd.RangeIndex(len(labels)),
        )

        gaps = [codes < 0, np.isnan(times), np.isnan(values)]
        gaps += [np.append(column.isna(), False)[codes] for _, column in covariates.items()]
        causes = ", ".join(
            f"{gap.sum():,} with no {column.name!r}"
            for gap, column in zip(gaps, columns, strict=True)
            if gap.any()
        )
        rows = np.flatnonzero(~np.any(gaps, axis=0))
        if not len(rows):
            raise EmptyData(f"The data are empty once incomplete rows are left out ({causes}).")
        rows = rows[np.lexsort((values[rows], times[rows], codes[rows]))]
        visits = np.bincount(codes[rows], minlength=len(labels))
        dropped, lost = len(codes) - len(rows), tuple(labels[visits == 0])
        if dropped and report:
            also = f" No visit is left for {counted(len(lost), 'subject')}: {listing(lost, 5)}."
            warn(
                f"Left out {counted(dropped, 'row')} of {len(codes):,} for a missing entry "
                f"({causes}).{also if lost else ''}",
                DataWarning,
            )
        return cls(
            subjects=labels[visits > 0],
            offsets=np.append(0, np.cumsum(visits[visits > 0])),
            times=times[rows],
            values=values[rows],
            subject_name=str(subject.name),
            time_name=str(time.name),
            value_name=str(value.name),
            n_dropped=dropped,
            dropped_subjects=lost,
            _axis=axis,
            _covariates=covariates[visits > 0].reset_index(drop=True),
        )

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

    def to_frame(self) -> pd.DataFrame:
        """The long table, under the original column names."""
        owner = np.repeat(np.arange(self.n_subjects), np.diff(self.offsets))
        columns = {
            self.subject_name: self.subjects[owner],
            self.time_name: self._axis.decode(self.times),
            self.value_name: self.values,
        }
        return pd.DataFrame(columns).join(self._covariates.iloc[owner].reset_index(drop=True))

    def _slice(self, start: int, stop: int) -> Self:
        offsets = self.offsets[start : stop + 1]
        return replace(
            self,
            subjects=self.subjects[start:stop],
            offsets=offsets - offsets[0],
            times=self.times[offsets[0] : offsets[-1]],
            values=self.values[offsets[0] : offsets[-1]],
            _covariates=self._covariates.iloc[start:stop],
        )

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
            f"{self.value_name} on {counted(self.n_subjects, 'subject')}, {visits.min()} to "
            f"{visits.max()} each; {self.time_name} from "
            f"{self._axis.show_range(self.times.min(), self.times.max())}"
        )
        if self.n_dropped:
            text += f"; {counted(self.n_dropped, 'incomplete row')} left out"
        return text + ">"
