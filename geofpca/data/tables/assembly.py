"""From a table's columns to the container's sorted arrays, with whatever is doubtful in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.core.visits import even_cuts
from geofpca.data.details import DETAILS
from geofpca.data.source import Source
from geofpca.errors import DataError, check_choice, counted, listed, listing, option
from geofpca.limits import check_outcomes, check_rows

from . import codes as coding
from . import identity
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

# Rows whose working copies stay in the cache.
_AT_ONCE = 2**15


class Cleaning(TypedDict, total=False):
    """The keywords that `LongitudinalData.from_frame` shares with every other way in."""

    time_labels: Mapping[str, float] | None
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
    # For each column, the numbers that a file has labelled as if they were missing.
    likely_gaps: Mapping[str, Mapping[float, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, ("warn", "drop", "keep"))
        check_labels(self.time_labels or {})

    @property
    def reading(self) -> dict[str, Any]:
        """What `read` would need, to treat a further file in the same way."""
        return {
            name: given
            for name, given, usual in (
                ("time_labels", check_labels(self.time_labels or {}), {}),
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


def no_visit_left(lost: Sequence[Any]) -> str:
    if not len(lost):
        return ""
    return f" No visit is left for {counted(len(lost), 'subject')}: {listing(lost, 5)}."


def _if_changing(column: pd.Series) -> str:
    return f" If it is meant to change, give {option('visit_covariates', [column.name])} instead."


class _Parser:
    """Turns columns into arrays, and collects its doubts on the way."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.missing = rules, coding.Missing.of(listed(rules.missing))
        self.doubts: list[Doubt] = []
        self.levels: dict[str, tuple[str, ...]] = {}

    def _spelt(self, column: pd.Series) -> pd.Series:
        if self.rules.ignore_case is None:
            self.doubts += identity.misspelt(column)
        return merge_spellings(column, caseless) if self.rules.ignore_case else column

    def subjects(self, columns: list[pd.Series]) -> tuple[Indices, pd.Index]:
        codes, labels = as_joint_labels([self._spelt(column) for column in columns])
        for column in columns:
            self.doubts += identity.rounded(column)
        self.doubts += identity.mistyped(columns[-1], labels)
        self.doubts += identity.unfilled(columns[-1], codes)
        return codes.astype(np.int32), labels

    def _value(self, column: pd.Series, outcome: str, signed: bool) -> Array:
        """Two rows: the numbers, and the sides of any signs."""
        column, sides = self.missing.in_text(column), None
        if signed:
            column, sides = without_signs(column)
        column, levels = two_labels(column)
        self.levels |= {outcome: levels} if levels else {}
        numbers = self.numbers(column)
        return numbers[None] if sides is None else np.array([numbers, sides])

    def values(self, columns: Columns) -> tuple[tuple[str, ...], Any, list[Array]]:
        """The outcomes' names, each row's outcome if a column says it, and the columns' values."""
        if columns.outcome is None:
            own = {str(column.name): column for column in (columns.value, *columns.further)}
            return (
                tuple(own),
                None,
                [self._value(c, name, columns.signed) for name, c in own.items()],
            )
        kinds, labels = as_labels(self._spelt(merge_spellings(columns.outcome, spaced)))
        check_outcomes(len(labels), {columns.outcome.name: [*map(written, labels[:2])]})
        names, values = (
            tuple(map(written, labels)),
            np.full((1 + columns.signed, len(kinds)), np.nan),
        )
        for k, name in enumerate(names):
            # What is a code for missing, or far out, depends on the outcome.
            values[:, kinds == k] = self._value(columns.value[kinds == k], name, columns.signed)
        return names, kinds, [values]

    def _plain(self, column: pd.Series) -> Array:
        return self.missing.in_numbers(as_numbers(self.missing.in_text(column)))

    def detail(self, role: str, outcome: str | None, column: pd.Series) -> Array:
        sided = DETAILS[role].held == "censored"
        return as_sides(role, column, outcome) if sided else self._plain(column)

    def weights(self, column: pd.Series, codes: Indices, labels: pd.Index, kept: Any) -> Array:
        """Of the subjects who are `kept`."""
        numbers = pd.Series(self._plain(column), name=column.name)
        weights = per_subject(numbers, codes, labels, "The weight").to_numpy()[kept]
        faults = {
            "missing": np.isnan(weights),
            "zero": weights == 0,
            "negative": weights < 0,
            "infinite": np.isinf(weights),
        }
        for fault, wrong in faults.items():
            if wrong.any():
                raise DataError(
                    f"The weight {column.name!r} is {fault} for {counted(wrong.sum(), 'subject')}: "
                    f"{listing(labels[kept][wrong], 3)}. A sampling weight is a positive number. "
                    "Correct it, or leave out subjects who are not in the sample."
                )
        return weights

    def numbers(self, column: pd.Series) -> Array:
        numbers = self._plain(column)
        self.doubts += coding.undeclared(
            column, numbers, self.rules.likely_gaps.get(column.name, {})
        )
        return numbers

    def covariate(self, column: pd.Series) -> pd.Series:
        given = self.missing.in_text(column)
        column = as_covariate(given)
        self.doubts += like_dates(given)
        if column.dtype.kind == "f":
            return pd.Series(self.numbers(column), name=column.name)
        coded = [c for c in column.cat.categories if caseless(str(c)) in self.missing.texts]
        column = column.cat.remove_categories(coded) if coded else column
        return self._spelt(merge_spellings(column, spaced))

    def times(self, column: pd.Series, unit: str | None) -> tuple[TimeAxis, Array]:
        labels = check_labels(self.rules.time_labels or {})
        column, unit = as_visit_times(self.missing.in_text(column), labels, unit)
        axis, times = TimeAxis.infer(column, unit)
        times, kept = self.missing.in_times(times, axis, column)
        self.doubts += [*kept, *coding.odd_dates(column, times, axis)]
        if axis.kind == "numbers":
            self.doubts += coding.undeclared(
                column, times, self.rules.likely_gaps.get(column.name, {})
            )
        return axis, times

    def clock(
        self, columns: Columns, codes: Indices, labels: pd.Index
    ) -> tuple[TimeAxis, Array, Array | None]:
        """The times from wherever they are to count, and each row's origin if there is one."""
        axis, times = self.times(columns.time, self.rules.time_unit)
        if self.rules.since_first_visit:
            if columns.origin is not None:
                raise DataError("Time can count from an origin or since_first_visit, not both.")
            # A visit starts the clock even if its value is missing.
            times = times - pd.Series(times).groupby(codes).transform("min").to_numpy()
            return TimeAxis("numbers", axis.unit, relative=True), times, None
        if columns.origin is None:
            return axis, times, None
        own, origins = self.times(columns.origin, axis.unit)
        if own.kind != axis.kind and np.isfinite(origins).any():
            raise DataError(
                f"The origin {columns.origin.name!r} holds {own.kind}, but {columns.time.name!r} "
                f"holds {axis.kind}. Time can count only from its own kind."
            )
        known = pd.Series(own.decode(origins), name=columns.origin.name)
        per_subject(known, codes, labels, "The origin")
        origins = pd.Series(origins).groupby(codes).transform("first").to_numpy()
        return TimeAxis("numbers", axis.unit), times - origins, origins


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
    keys.sort()
    tied = np.zeros(len(keys), bool)
    for start, stop in even_cuts(len(keys) - 1, _AT_ONCE):
        tied[start + 1 : stop + 1] = np.diff(keys[start : stop + 1] >> for_place) == 0
    tied[:-1] |= tied[1:]
    keys &= 2**for_place - 1
    own = keys[tied]
    keys[tied] = own[np.lexsort((own, values[own], times[own], codes[own]))]
    return keys.astype(np.int32)


def _details(
    given: Mapping[tuple[str, str | None], Array],
    outcomes: tuple[str, ...],
    rows: Indices,
    places: Any,
    sides: Array | None,
) -> dict[str, Array]:
    """For the sorted rows, which come from these of the table and have these outcomes."""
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


def assemble(columns: Columns, rules: Rules, reading: Mapping[str, Any]) -> Assembled:
    measured = [columns.time, columns.value, *columns.further]
    measured += [] if columns.outcome is None else [columns.outcome]
    groups = columns.subject, measured, [*columns.covariates, *columns.visit_covariates]
    check_roles(*([str(column.name) for column in group] for group in groups))
    if columns.value.empty:
        raise EmptyData("The data are empty: there are no rows.")
    check_rows(len(columns.value) * (1 + len(columns.further)))
    parser, naming = _Parser(rules), [str(column.name) for column in columns.subject]
    parser.doubts += columns.doubts
    codes, labels = parser.subjects(columns.subject)
    axis, times, origins = parser.clock(columns, codes, labels)
    outcomes, kinds, parsed = parser.values(columns)
    numbers = [own[0] for own in parsed]
    details = {key: parser.detail(*key, column) for key, column in columns.details.items()}
    covariates = pd.DataFrame(
        {
            str(column.name): per_subject(
                parser.covariate(column), codes, labels, "Covariate", _if_changing(column)
            )
            for column in columns.covariates
        },
        index=pd.RangeIndex(len(labels)),
    )
    changing = pd.DataFrame(
        {str(own.name): parser.covariate(own).array for own in columns.visit_covariates}
    )

    gaps = {", ".join(naming): codes < 0, columns.time.name: np.isnan(times)}
    if columns.origin is not None and origins is not None:
        gaps[columns.origin.name] = np.isnan(origins)
        gaps[columns.time.name] = columns.time.isna().to_numpy() | (
            np.isnan(times) & ~np.isnan(origins)
        )
    if columns.outcome is not None:
        gaps[columns.outcome.name] = kinds < 0
    # An empty cell beside a filled one is an outcome that was not measured then.
    gaps[" or ".join(outcomes) if columns.further else columns.value.name] = reduce(
        np.logical_and, map(np.isnan, numbers)
    )
    if len(outcomes) == 1:
        gaps |= {columns.details[key].name: np.isnan(own) for key, own in details.items()}
    gaps |= {name: np.append(own.isna(), False)[codes] for name, own in covariates.items()}
    gaps |= {name: own.isna().to_numpy() for name, own in changing.items()}
    causes = ", ".join(f"{gap.sum():,} with no {name!r}" for name, gap in gaps.items() if gap.any())
    complete = ~reduce(np.logical_or, gaps.values())
    del gaps
    if not complete.any():
        raise EmptyData(f"The data are empty once incomplete rows are left out ({causes}).")
    total, incomplete = len(codes), len(codes) - int(complete.sum())

    owners = codes if columns.weights is not None else codes[:0].copy()

    # One subject's visits for one outcome are a series.
    count, values = len(outcomes), numbers.pop(0)
    if columns.further:
        kinds, values = np.repeat(np.arange(count), total), np.concatenate([values, *numbers])
        codes, times, complete = (np.tile(own, count) for own in (codes, times, complete))
        complete &= ~np.isnan(values)
    if count > 1:
        codes = codes * count + kinds
    rows = _sorted(complete, codes, times, values)
    del complete
    # One at a time, so that each can free the memory of the last.
    codes = codes[rows]
    times = times[rows]
    repeats = identity.Repeats(
        rows % total if columns.further else rows, codes, times, values[rows]
    )
    kept: Any = slice(None)
    if rules.duplicates == "drop":
        kept = ~repeats.copied
        repeats = identity.Repeats(
            repeats.rows[kept], codes[kept], times[kept], repeats.values[kept]
        )
    parser.doubts += dose_rows(columns, repeats.rows, repeats.values)
    if rules.duplicates != "keep":
        one_outcome = columns.outcome is None and not columns.further
        parser.doubts += repeats.doubts(columns.value, columns.others, naming, one_outcome)

    sides = np.concatenate([own[1] for own in parsed])[rows[kept]] if columns.signed else None
    places = (repeats.codes % count).astype(np.int8) if count > 1 else None
    firsts = count * np.arange(len(labels) + 1, dtype=codes.dtype)
    visits = np.diff(np.searchsorted(repeats.codes, firsts))
    held = _details(details, outcomes, repeats.rows, places, sides)
    if details and "censored" in held:
        visited = places, repeats.rows, repeats.codes, repeats.values, held["censored"]
        parser.doubts += reversed_sides(columns.details, outcomes, *visited)
    # Arrays have no names, so their keywords stand in. An origin is only noted.
    named: dict[str, Any] = {role: role for role, _ in details}
    named |= {"censored": True} if columns.signed else {}
    named |= {} if columns.weights is None else {"weights": "weights"}
    named |= {} if columns.origin is None else {"origin": None}
    source = Source(
        ", ".join(naming),
        str(columns.time.name),
        "value" if columns.further else str(columns.value.name),
        {**named, **rules.reading, **reading},
        levels=parser.levels,
    ).losing([{"incomplete": incomplete, "copied": len(rows) - len(repeats.rows)}])
    fields = {
        "subjects": labels[visits > 0],
        "offsets": np.append(0, np.cumsum(visits[visits > 0])),
        "times": repeats.times,
        "values": repeats.values,
        "dropped_subjects": tuple(labels[visits == 0]),
        "_outcomes": outcomes,
        "_kinds": places,
        "_details": held,
        "_axis": axis,
        "_covariates": covariates[visits > 0].reset_index(drop=True),
        "_source": source,
    }
    if columns.visit_covariates:
        fields["_visit_covariates"] = changing.iloc[repeats.rows].reset_index(drop=True)
    if columns.weights is not None:
        fields["_weights"] = parser.weights(columns.weights, owners, labels, visits > 0)
    message = (
        f"Left out {counted(incomplete, 'row')} of {total:,} for a missing entry "
        f"({causes}).{no_visit_left(labels[visits == 0])}"
    )
    return Assembled(fields, parser.doubts, message if incomplete else "")
