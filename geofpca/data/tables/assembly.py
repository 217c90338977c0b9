"""From a table's columns to the container's sorted arrays, with whatever is doubtful in them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.core.visits import even_cuts
from geofpca.data.details import DETAILS, ROLES, TRAITS, keywords
from geofpca.data.source import Scale, Source
from geofpca.errors import DataError, check_choice, counted, listed, listing, option
from geofpca.limits import check_outcomes, check_rows

from . import codes as coding
from . import endings, follow_up, identity
from . import grades as grading
from .columns import (
    as_covariate,
    as_joint_labels,
    as_labels,
    as_numbers,
    caseless,
    like_dates,
    merge_spellings,
    per_subject,
    spaced,
)
from .dosing import dose_rows
from .doubts import Doubt
from .roles import Columns, EmptyData, check_roles, written
from .sides import as_sides, reversed_sides
from .timeaxis import TimeAxis
from .values import two_labels, without_signs
from .visit_names import as_visit_times, check_labels
from .zones import on_one_clock

# Rows whose working copies stay in the cache.
_AT_ONCE = 2**15
_SIDES = keywords("censored")
_ONE_VALUE = "use one value for each, such as that at baseline."
_ONE_END = "write the end of follow-up in all its rows, or in one and leave the others empty."


class Cleaning(TypedDict, total=False):
    """The keywords that `LongitudinalData.from_frame` shares with every other way in."""

    time_labels: Mapping[str, float] | None
    grades: grading.Order
    no_event: Any
    missing: Any
    duplicates: str
    ignore_case: bool | None


@dataclass(frozen=True)
class Rules:
    time_unit: str | None = None
    since_first_visit: bool = False
    time_labels: Mapping[str, float] | None = None
    missing: Any = ()
    duplicates: str = "warn"
    ignore_case: bool | None = None
    grades: grading.Order = None
    no_event: Any = None
    # For each column, a file's labels, and the numbers that it labels as if they were missing.
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    likely_gaps: Mapping[str, Mapping[float, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, ("warn", "drop", "keep"))
        check_labels(self.time_labels or {})
        object.__setattr__(self, "grades", grading.check_grades(self.grades))
        object.__setattr__(self, "no_event", endings.check_no_event(self.no_event) or None)

    @property
    def reading(self) -> dict[str, Any]:
        """What `read` would need, to treat a further file in the same way."""
        return {
            name: given
            for name, given, usual in (
                ("time_labels", check_labels(self.time_labels or {}), {}),
                ("grades", self.grades, None),
                ("no_event", self.no_event, None),
                ("missing", sorted(map(str, listed(self.missing))), []),
                ("duplicates", self.duplicates, "warn"),
                ("ignore_case", self.ignore_case, None),
            )
            if given != usual
        }


class Assembled(NamedTuple):
    fields: dict[str, Any]  # of a LongitudinalData
    doubts: list[Doubt]
    incomplete: str  # a message on the incomplete rows, if there are any


def no_visit_left(lost: Sequence[Any], followed: bool) -> str:
    if not len(lost):
        return ""
    events = " Their follow-up goes too, with any event." * followed
    return f" No visit is left for {counted(len(lost), 'subject')}: {listing(lost, 5)}.{events}"


def _if_changing(column: pd.Series) -> str:
    instead = option("visit_covariates", [column.name])
    return f"{_ONE_VALUE} If it is meant to change, give {instead} instead."


class _Table:
    """The columns as arrays, in the table's order, and the doubts that came up on the way."""

    def __init__(self, columns: Columns, rules: Rules) -> None:
        self.columns, self.rules, self.doubts = columns, rules, list(columns.doubts)
        self.missing = coding.Missing.of(listed(rules.missing))
        self.naming = [str(column.name) for column in columns.subject]
        self.levels: dict[str, tuple[str, ...]] = {}
        self.scales: dict[str, Scale] = {}
        self.codes, self.labels = self._subjects(columns.subject)
        self.written, self.times = self._times(columns.time, rules.time_unit)
        self.axis, self.times, self.starts = self._clock(self.times)
        self.details = {
            (role, whose): as_sides(role, own, whose) if role in _SIDES else self._plain(own)
            for (role, whose), own in columns.optional.items()
            if role in DETAILS
        }
        self.outcomes, self.kinds, self.values = self._values()
        described = {
            str(own.name): per_subject(
                self._covariate(own), self.codes, self.labels, "Covariate", _if_changing(own)
            )
            for own in columns.covariates
        }
        self.covariates = pd.DataFrame(described, pd.RangeIndex(len(self.labels)))
        self.changing = pd.DataFrame(
            {str(own.name): self._covariate(own).array for own in columns.visit_covariates}
        )

    def _each(self, role: str, column: pd.Series) -> pd.Series:
        advice = _ONE_END if role in ("event", "event_time") else _ONE_VALUE
        return per_subject(column, self.codes, self.labels, f"The {ROLES[role].each}", advice)

    def _spelt(self, column: pd.Series) -> pd.Series:
        if self.rules.ignore_case is None:
            self.doubts += identity.misspelt(column)
        return merge_spellings(column, caseless) if self.rules.ignore_case else column

    def _subjects(self, columns: list[pd.Series]) -> tuple[Indices, pd.Index]:
        codes, labels = as_joint_labels([self._spelt(column) for column in columns])
        for column in columns:
            self.doubts += identity.rounded(column)
        self.doubts += identity.mistyped(columns[-1], labels)
        self.doubts += identity.unfilled(columns[-1], codes)
        return codes.astype(np.int32), labels

    def _value(self, column: pd.Series, outcome: str, rows: Any = slice(None)) -> Array:
        """Two rows: the numbers, and the sides of any signs."""
        given = self.missing.in_text(column.iloc[rows])
        if isinstance(given.dtype, pd.CategoricalDtype) and len(kinds := given.cat.categories) > 2:
            given = given.cat.set_categories([k for k in kinds if not self.missing.holds(k)])
        column, sides = without_signs(given) if self.columns.signed else (given, None)
        column, levels = two_labels(column)
        asked = grading.grades_of(self.rules.grades, outcome)
        order = [own for own in asked or grading.categories(given) if not self.missing.holds(own)]
        if asked or (order[1:] and column.dtype.kind == "O" and grading.has_words(column)):
            numbers = self._graded(given, outcome, order, bool(asked))
            return np.array([numbers] + [np.zeros(len(numbers))] * self.columns.signed)
        try:
            numbers = self._plain(column)
        except DataError:
            grading.refuse_words(
                column, self.missing, None if self.columns.one_outcome else outcome
            )
            raise
        flags = {whose: own[rows] for (role, whose), own in self.details.items() if role in _SIDES}
        limits = flags.get(outcome, flags.get(None, sides))
        self._undeclared(column, numbers, limits)
        labels = self.rules.value_labels.get(outcome, self.rules.value_labels.get(given.name, {}))
        scale = grading.as_scale(order) or grading.labelled(numbers, labels, self.missing)
        if levels:
            self.levels[outcome] = levels
            scale = tuple(enumerate(order)) if [*map(caseless, order)] == [*levels] else ()
        self.scales |= {outcome: scale} if scale else {}
        return numbers[None] if sides is None else np.array([numbers, sides])

    def _graded(self, column: pd.Series, outcome: str, order: list[str], asked: bool) -> Array:
        """Each entry's place in the order. Numbers that rise with it stay as they are."""
        shared = isinstance(self.rules.grades, list) and not self.columns.one_outcome
        found = grading.places(column, order, self.missing, shared)
        if not asked:
            self.doubts += grading.unanswered(column, order, found)
        if (scale := grading.as_scale(order)) and scale == tuple(sorted(scale)):
            self.scales[outcome] = scale
            return np.interp(found, range(len(scale)), [number for number, _ in scale])
        self.levels[outcome], self.scales[outcome] = tuple(order), tuple(enumerate(order))
        return found

    def _values(self) -> tuple[tuple[str, ...], Any, list[Array]]:
        """The outcomes' names, each row's outcome if a column says it, and the columns' values."""
        if (outcome := self.columns.get("outcome")) is None:
            own = {str(column.name): column for column in self.columns.values}
            graded = self.rules.grades if isinstance(self.rules.grades, dict) else {}
            if unknown := sorted({*graded} - {*map(written, own)}):
                raise DataError(
                    f"grades names {listing(unknown)}, but the outcomes are {listing(own)}."
                )
            return tuple(own), None, [self._value(column, name) for name, column in own.items()]
        kinds, labels = as_labels(self._spelt(merge_spellings(outcome, spaced)))
        check_outcomes(len(labels), {outcome.name: [*map(written, labels[:2])]})
        names = tuple(map(written, labels))
        values = np.full((1 + self.columns.signed, len(kinds)), np.nan)
        for k, name in enumerate(names):
            # What is a code for missing, or far out, depends on the outcome.
            values[:, kinds == k] = self._value(self.columns.values[0], name, kinds == k)
        return names, kinds, [values]

    def _plain(self, column: pd.Series) -> Array:
        return self.missing.in_numbers(as_numbers(self.missing.in_text(column)))

    def _undeclared(self, column: pd.Series, numbers: Array, sides: Array | None = None) -> Array:
        labels = self.rules.likely_gaps.get(column.name, {})
        self.doubts += coding.undeclared(column, numbers, labels, sides)
        return numbers

    def _covariate(self, column: pd.Series) -> pd.Series:
        given = self.missing.in_text(column)
        column = as_covariate(given)
        self.doubts += like_dates(given)
        if column.dtype.kind == "f":
            return pd.Series(self._undeclared(column, self._plain(column)), name=column.name)
        coded = [c for c in column.cat.categories if caseless(str(c)) in self.missing.texts]
        column = column.cat.remove_categories(coded) if coded else column
        return self._spelt(merge_spellings(column, spaced))

    def _times(self, column: pd.Series, unit: str | None) -> tuple[TimeAxis, Array]:
        labels = check_labels(self.rules.time_labels or {})
        column, unit = as_visit_times(self.missing.in_text(column), labels, unit)
        axis, times = TimeAxis.infer(column, unit)
        times, kept = self.missing.in_times(times, axis, column)
        self.doubts += [*kept, *coding.odd_dates(column, times, axis)]
        return axis, self._undeclared(column, times) if axis.kind == "numbers" else times

    def _moments(self, role: str, column: pd.Series) -> Array:
        """For each row its subject's one time, which is written as the visits' times are."""
        own, times = self._times(column, self.written.unit)
        if own.kind != self.written.kind and np.isfinite(times).any():
            advice = "Write it as the visits' times are written: it is put on their clock."
            raise DataError(
                f"The {ROLES[role].each} {column.name!r} holds {own.kind}, but "
                f"{self.columns.time.name!r} holds {self.written.kind}. "
                + ("Time can count only from its own kind." if role == "origin" else advice)
            )
        self._each(role, pd.Series(own.decode(times), name=column.name))
        return pd.Series(times).groupby(self.codes).transform("first").to_numpy()

    def _clock(self, times: Array) -> tuple[TimeAxis, Array, Any]:
        """The times from wherever they are to count, and where that is for each row."""
        origin, relative = self.columns.get("origin"), bool(self.rules.since_first_visit)
        if origin is None and not relative:
            return self.written, times, 0.0
        if origin is None:
            # A visit starts the clock even if its value is missing.
            starts = pd.Series(times).groupby(self.codes).transform("min").to_numpy()
        elif relative:
            raise DataError("Time can count from an origin or since_first_visit, not both.")
        else:
            starts = self._moments("origin", origin)
        return TimeAxis("numbers", self.written.unit, relative), times - starts, starts

    def trait(self, role: str, column: pd.Series) -> Any:
        """Each subject's one entry. Times are on the visits' clock."""
        if ROLES[role].holds == "times":
            column = pd.Series(self._moments(role, column) - self.starts, name=column.name)
        elif ROLES[role].holds == "numbers":
            column = pd.Series(self._plain(column), name=column.name)
        elif role == "event":
            column = self._spelt(endings.as_codes(column, self.missing, self.rules.no_event or ()))
            return self._each(role, column).astype(object).to_numpy()
        return self._each(role, column).to_numpy()


def _check(columns: Columns) -> None:
    measured = [columns.time, *columns.values, columns.get("outcome")]
    groups = columns.subject, measured, [*columns.covariates, *columns.visit_covariates]
    check_roles(*([str(own.name) for own in group if own is not None] for group in groups))
    if columns.time.empty:
        raise EmptyData("The data are empty: there are no rows.")
    check_rows(len(columns.time) * len(columns.values))


def _check_weights(weights: Array, name: Any, labels: pd.Index) -> None:
    faults = {
        "missing": np.isnan(weights),
        "zero": weights == 0,
        "negative": weights < 0,
        "infinite": np.isinf(weights),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise DataError(
                f"The weight {name!r} is {fault} for {counted(wrong.sum(), 'subject')}: "
                f"{listing(labels[wrong], 3)}. A sampling weight is a positive number. "
                "Correct it, or leave out subjects who are not in the sample."
            )


def _complete(table: _Table) -> tuple[Any, str]:
    """The rows that lack no entry, and in words what the others lack."""
    columns, untimed = table.columns, np.isnan(table.times)
    gaps = {", ".join(table.naming): table.codes < 0, columns.time.name: untimed}
    if (origin := columns.get("origin")) is not None:
        gaps[origin.name] = unknown = np.isnan(table.starts)
        gaps[columns.time.name] = columns.time.isna().to_numpy() | (untimed & ~unknown)
    if (outcome := columns.get("outcome")) is not None:
        gaps[outcome.name] = table.kinds < 0
    # An empty cell beside a filled one is an outcome that was not measured then.
    name = " or ".join(table.outcomes) if columns.values[1:] else columns.values[0].name
    gaps[name] = reduce(np.logical_and, (np.isnan(own[0]) for own in table.values))
    if len(table.outcomes) == 1:
        gaps |= {columns.optional[use].name: np.isnan(own) for use, own in table.details.items()}
    gaps |= {k: np.append(own.isna(), False)[table.codes] for k, own in table.covariates.items()}
    gaps |= {k: own.isna().to_numpy() for k, own in table.changing.items()}
    causes = ", ".join(f"{gap.sum():,} with no {name!r}" for name, gap in gaps.items() if gap.any())
    if not (complete := ~reduce(np.logical_or, gaps.values())).any():
        raise EmptyData(f"The data are empty once incomplete rows are left out ({causes}).")
    return complete, causes


def _sorted(complete: Any, codes: Indices, times: Array, values: Array) -> Indices:
    """The complete rows by subject, time and value.

    Each row's subject, rough time and place are packed into one integer, which sorts far faster
    than three keys do. Only the rows that then tie get those.
    """
    for_place, for_code = len(codes).bit_length(), int(codes.max()).bit_length()
    for_time = min(62 - for_place - for_code, 40)
    low, high = np.nanmin(times) / 2, np.nanmax(times) / 2
    keys, filled = np.empty(np.count_nonzero(complete), np.int64), 0
    for start, stop in even_cuts(len(codes), _AT_ONCE):
        rows = start + np.flatnonzero(complete[start:stop])
        rough = ((times[rows] / 2 - low) / (high - low or 1) * (2**for_time - 1)).astype(np.int64)
        own = (codes[rows].astype(np.int64) << for_time | rough) << for_place | rows
        keys[filled : filled + len(rows)] = own
        filled += len(rows)
    # The stable sort is far faster on rows that are nearly in order, and slower on others.
    keys.sort(kind="stable" if 100 * np.count_nonzero(keys[1:] < keys[:-1]) < len(keys) else None)
    tied = np.zeros(len(keys), bool)
    for start, stop in even_cuts(len(keys) - 1, _AT_ONCE):
        tied[start + 1 : stop + 1] = np.diff(keys[start : stop + 1] >> for_place) == 0
    tied[:-1] |= tied[1:]
    keys &= 2**for_place - 1
    own = keys[tied]
    keys[tied] = own[np.lexsort((own, values[own], times[own], codes[own]))]
    return keys.astype(np.int32)


def _visits(table: _Table, complete: Any) -> tuple[identity.Repeats, Array | None, int]:
    """The visits in order, the sides of any signs, and the number of copies that were dropped.

    Their codes are those of series, which are one subject's visits for one outcome.
    """
    codes, times, kinds, values = table.codes, table.times, table.kinds, table.values[0]
    # So that each sorted copy can free the memory of its original.
    del table.codes, table.times
    count, total = len(table.outcomes), len(codes)
    if stacked := len(table.values) > 1:
        kinds, values = np.repeat(np.arange(count), total), np.hstack(table.values)
        codes, times, complete = (np.tile(own, count) for own in (codes, times, complete))
        complete &= ~np.isnan(values[0])
    if count > 1:
        codes = codes * count + kinds
    rows = _sorted(complete, codes, times, values[0])
    codes = codes[rows]
    times = times[rows]
    visits = identity.Repeats(rows % total if stacked else rows, codes, times, values[0][rows])
    if table.rules.duplicates == "drop":
        rows, kept = rows[~visits.copied], ~visits.copied
        visits = identity.Repeats(visits.rows[kept], codes[kept], times[kept], visits.values[kept])
    return visits, values[1][rows] if table.columns.signed else None, len(codes) - len(rows)


def _details(table: _Table, rows: Indices, places: Any, sides: Array | None) -> dict[str, Array]:
    """For the sorted rows, which come from these of the table and have these outcomes."""
    given, outcomes = table.details, table.outcomes
    found = {} if sides is None else {"censored": sides}
    # A column for one outcome overrules one for all.
    for role, outcome in sorted(given, key=lambda key: key[1] is not None):
        if outcome is not None and outcome not in outcomes:
            raise DataError(f"{role} names {outcome!r}, but the outcomes are {listing(outcomes)}.")
        own = True if outcome is None or places is None else places == outcomes.index(outcome)
        held, usual = DETAILS[role].held, DETAILS[role].usual
        if held == "censored" and sides is not None:
            own = own & (sides == 0)
        found[held] = np.where(own, given[role, outcome][rows], found.get(held, usual))
    # Among several outcomes, those that are never censored may leave the column empty.
    return found | {role: np.nan_to_num(found[role]) for role in found if role == "censored"}


def _doubts(table: _Table, visits: identity.Repeats, places: Any, sides: Any) -> Iterator[Doubt]:
    columns = table.columns
    yield from table.doubts
    yield from dose_rows(columns, visits.rows, visits.values)
    if table.rules.duplicates != "keep":
        value, others = columns.values[0], columns.others
        yield from visits.doubts(value, others, table.naming, columns.one_outcome)
    if table.details and sides is not None:
        visited = places, visits.rows, visits.codes, visits.values, sides
        yield from reversed_sides(columns.optional, table.outcomes, *visited)


def _source(table: _Table, reading: Mapping[str, Any]) -> Source:
    columns = table.columns
    # Arrays have no names, so their keywords stand in. An origin is only noted.
    named: dict[str, Any] = {role: role for role, _ in columns.optional if role != "outcome"}
    named |= {"censored": True} if columns.signed else {}
    named |= {"origin": None} if "origin" in named else {}
    value = "value" if columns.values[1:] else str(columns.values[0].name)
    named |= {**table.rules.reading, **reading}
    names = ", ".join(table.naming), str(columns.time.name), value
    return Source(*names, named, {}, table.levels, table.scales)


def assemble(columns: Columns, rules: Rules, reading: Mapping[str, Any]) -> Assembled:
    _check(columns)
    follow_up.check_given(columns, rules.no_event)
    columns = on_one_clock(columns, coding.Missing.of(listed(rules.missing)))
    table = _Table(columns, rules)
    complete, causes = _complete(table)
    traits = {r: table.trait(r, own) for (r, _), own in columns.optional.items() if r in TRAITS}
    visits, signs, copied = _visits(table, complete)

    labels, count = table.labels, len(table.outcomes)
    places = (visits.codes % count).astype(np.int8) if count > 1 else None
    details = _details(table, visits.rows, places, signs)
    firsts = count * np.arange(len(labels) + 1, dtype=visits.codes.dtype)
    sizes = np.diff(np.searchsorted(visits.codes, firsts))
    seen, incomplete = sizes > 0, len(complete) - int(complete.sum())
    traits = {role: own[seen] for role, own in traits.items()}
    if (weights := columns.get("weights")) is not None:
        _check_weights(traits["weights"], weights.name, labels[seen])
    source = _source(table, reading).losing([{"incomplete": incomplete, "copied": copied}])
    if followed := "event" in traits:
        traits = follow_up.checked(traits, columns, labels[seen], table.axis)
        # Every code is a cause, until `endings.settled` has seen them all.
        events, found = pd.factorize(traits["event"])
        traits["event"], source = events + 1.0, replace(source, causes=tuple(found.tolist()))
    fields = {
        "subjects": labels[seen],
        "offsets": np.append(0, np.cumsum(sizes[seen])),
        "times": visits.times,
        "values": visits.values,
        "dropped_subjects": tuple(labels[~seen]),
        "_outcomes": table.outcomes,
        "_kinds": places,
        "_details": details,
        "_traits": traits,
        "_axis": table.axis,
        "_covariates": table.covariates[seen].reset_index(drop=True),
        "_source": source,
    }
    if columns.visit_covariates:
        fields["_visit_covariates"] = table.changing.iloc[visits.rows].reset_index(drop=True)
    doubts = list(_doubts(table, visits, places, details.get("censored")))
    doubts += follow_up.doubts(fields, columns, visits.rows) if followed else ()
    message = (
        f"Left out {counted(incomplete, 'row')} of {len(complete):,} for a missing entry "
        f"({causes}).{no_visit_left(labels[~seen], followed)}"
    )
    return Assembled(fields, doubts, message if incomplete else "")
