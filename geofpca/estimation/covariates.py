"""Subject-level covariates as standardised numeric columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.data.tables.columns import caseless
from geofpca.errors import DataError, listing


@dataclass(frozen=True)
class Covariate:
    """A number, measured from `centre` in units of `spread`, or a category with these `levels`."""

    name: str
    centre: float = 0.0
    spread: float = 1.0
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, column: pd.Series, weights: Array | None) -> "Covariate":
        name = str(column.name)
        if column.nunique() < 2:
            raise DataError(f"Covariate {name!r} is the same for every subject. Leave it out.")
        if column.dtype.kind == "f":
            return cls(name, float(np.average(column, weights=weights)), float(column.std()))
        levels = tuple(map(str, column.cat.remove_unused_categories().cat.categories))
        if len(levels) > min(50, max(2, len(column) // 2)):
            raise DataError(
                f"Covariate {name!r} has {len(levels)} categories for {len(column)} subjects "
                f"({listing(levels, 4)}). Merge some or, if it is a number, convert it."
            )
        return cls(name, levels=levels)

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]

    def encode(self, column: pd.Series) -> Array:
        if not self.levels:
            if column.dtype.kind != "f":
                raise DataError(
                    f"Covariate {self.name!r} was a number in the fit, but is not here."
                )
            return (column.to_numpy()[:, None] - self.centre) / self.spread
        # A category coded 0, 1, 2 may come back as plain numbers.
        text = column.map("{:.15g}".format) if column.dtype.kind == "f" else column.astype(str)
        codes = pd.Index(self.levels).get_indexer(text)
        if (codes < 0).any():
            # Another export may differ in case, as R's TRUE does.
            known = {caseless(level): k for k, level in enumerate(self.levels)}
            known = known if len(known) == len(self.levels) else {}
            codes = np.where(codes < 0, [known.get(caseless(entry), -1) for entry in text], codes)
        if (codes < 0).any():
            raise DataError(
                f"Covariate {self.name!r} has the category {listing(text[codes < 0].unique(), 3)}, "
                f"but the fit knows only {listing(self.levels)}."
            )
        return np.eye(len(self.levels))[codes, 1:]


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The covariates of parts that may have seen different categories."""
    table = pd.concat(tables, ignore_index=True)
    for name in table:
        if table[name].dtype.kind == "f" or isinstance(table[name].dtype, pd.CategoricalDtype):
            continue
        orders = [list(part[name].astype("category").cat.categories) for part in tables]
        levels = list(dict.fromkeys(c for own in sorted(orders, key=len)[::-1] for c in own))
        # Categories that were made from text are sorted in each part.
        by_name = all(own == sorted(own, key=str) for own in orders)
        table[name] = pd.Categorical(table[name], sorted(levels, key=str) if by_name else levels)
    return table


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        held = f" They have {listing(table)}." if len(table.columns) else ""
        raise DataError(
            f"The data have no covariate {name!r}.{held} Name it in covariates=[...] when you "
            "build the data."
        )
    return table[name]


@dataclass(frozen=True)
class Encoding:
    """Zero in every column is the reference subject: average numbers, and first categories."""

    covariates: tuple[Covariate, ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, weights: Array | None, *groups: Sequence[str]) -> "Encoding":
        """For the covariates in `groups`, within each of which they must be told apart."""
        used = dict.fromkeys(name for group in groups for name in group)
        encoding = cls(tuple(Covariate.of(_column(table, name), weights) for name in used))
        for group in filter(None, groups):
            columns = encoding.encode(table)[:, encoding.columns(group)]
            columns = columns - columns.mean(0)
            if np.linalg.matrix_rank(columns, rtol=1e-7) < columns.shape[1]:
                raise DataError(
                    f"The effects of {listing(group)} cannot be told apart, since one of them "
                    "follows from the others. Leave it out."
                )
        return encoding

    @property
    def terms(self) -> list[str]:
        return [term for covariate in self.covariates for term in covariate.terms]

    @property
    def spreads(self) -> Array:
        return np.array([c.spread for c in self.covariates for _ in c.terms])

    def columns(self, names: Sequence[str]) -> tuple[int, ...]:
        owners = [covariate.name for covariate in self.covariates for _ in covariate.terms]
        return tuple(j for name in names for j, owner in enumerate(owners) if owner == name)

    def encode(self, table: pd.DataFrame) -> Array:
        """Shape (subject, term)."""
        columns = [c.encode(_column(table, c.name)) for c in self.covariates]
        return np.hstack([np.empty((len(table), 0)), *columns])
