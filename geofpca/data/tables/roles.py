"""Choosing a table's rows, and giving its columns their roles."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from geofpca.data.details import DETAILS, ROLES, TRAITS, Use, keywords
from geofpca.errors import DataError, listed, listing, option, quoted
from geofpca.limits import check_outcomes

from .columns import as_joint_labels, as_labels, caseless, pick, spaced
from .doubts import Doubt
from .foreign import as_hint
from .identity import companions


class EmptyData(DataError):
    """No usable row is left."""


class Columns(NamedTuple):
    """Equally long columns, whose index names the rows in messages."""

    subject: list[pd.Series]
    time: pd.Series
    values: list[pd.Series]  # one, or one for each outcome
    covariates: Sequence[pd.Series] = ()
    visit_covariates: Sequence[pd.Series] = ()
    optional: Mapping[Use, pd.Series] = {}
    others: Sequence[pd.Series] = ()  # unused, but they may explain repeated rows
    doubts: Sequence[Doubt] = ()  # about the choice of these rows
    signed: bool = False  # whether a value such as <50 is censored

    def get(self, role: str) -> pd.Series | None:
        return self.optional.get((role, None))

    @property
    def one_outcome(self) -> bool:
        return self.get("outcome") is None and len(self.values) == 1

    def take(self, rows: Any) -> "Columns":
        def taken(own: Any) -> Any:
            if isinstance(own, Mapping):
                return {use: taken(column) for use, column in own.items()}
            if isinstance(own, Sequence):
                return [*map(taken, own)]
            return own.iloc[rows] if isinstance(own, pd.Series) else own

        return Columns(*map(taken, self))


def check_roles(subjects: list[str], measured: list[str], covariates: list[str]) -> None:
    # One of several columns that name the subject, such as the site, may be a covariate too.
    alone = subjects if len(subjects) == 1 else []
    for names in (subjects + measured, alone + measured + covariates):
        if len(set(names)) < len(names):
            raise DataError(f"Each column can have only one role, but these are {listing(names)}.")


def check_sides(censored: Any, below: Any) -> None:
    """Each outcome's censoring is given once. What names an outcome overrules what is for all."""
    if below is True:
        raise DataError(
            f"below takes a column. For values such as <50, give {option('censored', True)} in "
            "its place."
        )
    first, second = (
        set(own) if isinstance(own, Mapping) else set() if own is None or own is False else {None}
        for own in (censored, below)
    )
    if both := first & second:
        whose = "the values" if None in both else listing(sorted(both, key=str))
        raise DataError(
            f"Both censored and below are given for {whose}. Keep below if 1 marks a true value "
            "below the one given, and otherwise censored."
        )


def written(entry: Any) -> str:
    """An entry as text, such that 4 matches "4" and "4.0", but "007" does not match "7"."""
    text = spaced(str(entry)).removesuffix(" 00:00:00")
    return text.capitalize() if text.lower() in ("true", "false") else text.removesuffix(".0")


def _matching(column: pd.Series, wanted: Any) -> tuple[Any, Any]:
    """The rows that hold the wanted entry or one of several, and those that miss it by case."""
    codes, entries = as_labels(column)
    texts = set(map(written, listed(wanted)))
    hits = np.array([written(entry) in texts for entry in entries] + [False])
    if not hits.any():
        raise EmptyData(
            f"No row has {listing(listed(wanted))} in column {column.name!r}, which holds "
            f"{listing(entries) or 'nothing'}."
        )
    loose = set(map(caseless, texts))
    near = np.array([caseless(written(entry)) in loose for entry in entries] + [False])
    return hits[codes], (near & ~hits)[codes]


def rows_where(
    conditions: Sequence[tuple[pd.Series, Any]], subjects: list[pd.Series], fill_down: bool
) -> tuple[Any, list[Doubt]]:
    """The rows in which each of these columns holds what is wanted of it."""
    if not conditions:
        return slice(None), []
    kept, doubts = np.ones(len(subjects[0]), bool), []
    for column, wanted in conditions:
        owner = as_joint_labels(subjects)[0] if column.hasnans else None
        if fill_down and owner is not None:
            column = column.groupby(owner).ffill()
        hits, near = _matching(column, wanted)
        kept &= hits
        if near.any():
            spellings = [*listed(wanted), *map(str, column[near].unique())]
            text = (
                f"Left out {{rows}} whose {column.name!r} differs from the condition only in case, "
                f"such as {quoted(column[near].iloc[0])}. To keep them, give "
                f"{option('where', {column.name: spellings})}."
            )
            doubts.append(Doubt.at(column, near, text))
        if owner is not None and (gaps := column.isna() & np.isin(owner, owner[hits])).any():
            text = (
                f"Left out {{rows}} with no {column.name!r}, of subjects whose other rows meet the "
                f"condition. If it is only in their first row, give {option('fill_down', True)}."
            )
            doubts.append(Doubt.at(column, gaps, text))
    if not kept.any():
        names = listing(column.name for column, _ in conditions)
        raise EmptyData(f"No row meets the conditions on {names} at once.")
    return kept, doubts


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The names of a table's columns, as the user gave them."""

    subject: Any = "subject"
    time: Hashable = "time"
    value: Any = "value"
    covariates: Sequence[Hashable] = ()
    visit_covariates: Sequence[Hashable] = ()
    where: Mapping[Any, Any] | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # for those of ROLES that are not None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Checked, from among a constructor's arguments."""
        given = {role: own for role in ROLES if (own := arguments.get(role)) is not None}
        usual = (cls.__dataclass_fields__.keys() - {"given"}) & arguments.keys()
        roles = cls(**{name: arguments[name] for name in usual}, given=given)
        roles._check()
        return roles

    def _check(self) -> None:
        if not self.subjects:
            raise DataError("subject is an empty list. Name at least one column.")
        if not self.values:
            raise DataError("value is an empty list. Name at least one column.")
        if "outcome" in self.given and len(self.values) > 1:
            raise DataError(
                "Give several columns as value, or one with the column that names its outcome, "
                "but not both."
            )
        check_sides(self.given.get("censored"), self.given.get("below"))
        for role in keywords("censored"):
            if self.values[1:] and (name := self.optional.get((role, None))) is not None:
                raise DataError(
                    f"Say which outcome's censoring {name!r} holds, as in "
                    f"{option(role, {self.values[0]: name})}."
                )
        check_outcomes(len(self.values))
        for role in TRAITS:
            if not isinstance(own := self.given.get(role), Hashable):
                raise DataError(f"{role} must name a column, not be a {type(own).__name__}.")
        if not isinstance(self.where, Mapping | None):
            raise DataError(
                f"where must be a dictionary, such as {{'test': 'hdl'}}, not {quoted(self.where)}."
            )

    @property
    def subjects(self) -> list[Hashable]:
        # A tuple is the name of one column.
        return self.subject if isinstance(self.subject, list) else [self.subject]

    @property
    def values(self) -> list[Hashable]:
        several = isinstance(self.value, list | pd.Index | np.ndarray)
        return list(self.value) if several else [self.value]

    @property
    def signed(self) -> bool:
        return self.given.get("censored") is True

    @property
    def optional(self) -> dict[Use, Hashable]:
        found: dict[Use, Hashable] = {}
        for role, own in self.given.items():
            if role in DETAILS and isinstance(own, Mapping):
                found |= {(role, str(outcome)): name for outcome, name in own.items()}
            elif role not in DETAILS or not isinstance(own, bool):
                found[role, None] = own
        return found

    @property
    def names(self) -> list[Hashable]:
        named = [*self.subjects, self.time, *self.values, *listed(self.covariates)]
        named += listed(self.visit_covariates)
        return [*named, *self.optional.values(), *(self.where or ())]

    def reading(self, name: Callable[[Any], str] = str) -> dict[str, Any]:
        """What `read` would need, to treat a further file in the same way."""
        remembered = {
            "subject": list(map(name, self.subjects)) if len(self.subjects) > 1 else None,
            "value": list(map(name, self.values)) if len(self.values) > 1 else None,
            **{role: own if role in DETAILS else name(own) for role, own in self.given.items()},
            "where": {name(k): list(map(str, listed(v))) for k, v in (self.where or {}).items()},
        }
        return {key: own for key, own in remembered.items() if own}

    def _others(self, header: Sequence[Hashable]) -> list[int]:
        # A covariate cannot change within a subject, so it tells no rows apart.
        asked = {name for name in self.names if isinstance(name, Hashable)}
        taken = [j for j, name in enumerate(header) if name in asked]
        return companions(header, taken)

    def wanted(self, header: Sequence[Hashable]) -> list[Hashable]:
        for name in self.names:
            pick(pd.DataFrame(columns=list(header)), name)
        return list(dict.fromkeys([*self.names, *(header[j] for j in self._others(header))]))

    def columns(self, frame: pd.DataFrame, fill_down: bool = False) -> Columns:
        subjects = [pick(frame, name) for name in self.subjects]
        columns = Columns(
            list(map(filled_down, subjects)) if fill_down else subjects,
            pick(frame, self.time),
            [pick(frame, name) for name in self.values],
            covariates=[pick(frame, name) for name in listed(self.covariates)],
            visit_covariates=[pick(frame, name) for name in listed(self.visit_covariates)],
            optional={use: pick(frame, name) for use, name in self.optional.items()},
            others=[as_hint(frame.iloc[:, j]) for j in self._others(list(frame.columns))],
            signed=self.signed,
        )
        conditions = [(pick(frame, name), wanted) for name, wanted in (self.where or {}).items()]
        kept, doubts = rows_where(conditions, columns.subject, fill_down)
        return columns.take(kept)._replace(doubts=doubts)


def filled_down(column: pd.Series) -> pd.Series:
    """With each gap taking the entry above it."""
    places = np.where(column.notna(), np.arange(len(column)), 0)
    return column.iloc[np.maximum.accumulate(places)].set_axis(column.index)
