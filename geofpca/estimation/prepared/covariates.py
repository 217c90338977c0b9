"""Covariates as standardised numeric columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.core.parts import Parts
from geofpca.data.container import LongitudinalData
from geofpca.data.tables.columns import caseless
from geofpca.errors import DataError, listing
from geofpca.limits import MAX_CATEGORIES


@dataclass(frozen=True)
class Covariate:
    """A number, measured from `centre` in units of `spread`, or a category with these `levels`."""

    name: str
    centre: float = 0.0
    spread: float = 1.0
    levels: tuple[str, ...] = ()
    changing: bool = False  # whether it is given for each visit
    usual: tuple[float, ...] = ()  # a low and a high value of a number. Format 1 has none

    @classmethod
    def of(cls, column: pd.Series, weights: Array | None, changing: bool) -> "Covariate":
        name, unit = str(column.name), "visit" if changing else "subject"
        if column.nunique() < 2:
            raise DataError(f"Covariate {name!r} is the same for every {unit}. Leave it out.")
        if column.dtype.kind == "f":
            usual = np.quantile(column, [0.1, 0.9], method="nearest")
            usual = usual if np.ptp(usual) else np.array([column.min(), column.max()])
            centre = float(np.average(column, weights=weights))
            return cls(name, centre, float(column.std()), (), changing, tuple(usual.tolist()))
        levels = tuple(map(str, column.cat.remove_unused_categories().cat.categories))
        if len(levels) > min(MAX_CATEGORIES, max(2, len(column) // 2)):
            raise DataError(
                f"Covariate {name!r} has {len(levels)} categories for {len(column)} {unit}s "
                f"({listing(levels, 4)}). The limit is one for every two {unit}s, and "
                f"{MAX_CATEGORIES} in all. Merge some or, if it is a number, convert it."
            )
        return cls(name, levels=levels, changing=changing)

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]

    @property
    def examples(self) -> tuple[Any, ...]:
        """The categories, or a low and a high number."""
        return self.levels or self.usual or (self.centre - self.spread, self.centre + self.spread)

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


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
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


def _column(data: LongitudinalData, name: str) -> tuple[pd.Series, bool]:
    """That covariate, and whether it is given for each visit."""
    tables = [own for own in (data._covariates, data._visit_covariates) if own is not None]
    for changing, table in enumerate(tables):
        if name in table:
            return table[name], bool(changing)
    names = [name for table in tables for name in table]
    held = f" They have {listing(names)}." if names else ""
    raise DataError(
        f"The data have no covariate {name!r}.{held} Name it in covariates=[...] or "
        "visit_covariates=[...] when you build the data."
    )


def _covariate(parts: Parts[LongitudinalData], name: str) -> Covariate:
    def own(part: LongitudinalData) -> tuple[pd.DataFrame, Any, bool]:
        column, changing = _column(part, name)
        return column.to_frame(), part._row_weights() if changing else part._weights, changing

    tables, weights, changing = zip(*parts.gather(own), strict=True)
    whole = None if weights[0] is None else np.concatenate(weights)
    return Covariate.of(_joined(tables)[name], whole, changing[0])


@dataclass(frozen=True)
class Encoding:
    """Zero in every column is the reference subject: average numbers, and first categories."""

    covariates: tuple[Covariate, ...] = ()

    @classmethod
    def of(
        cls,
        parts: Parts[LongitudinalData],
        on_mean: Sequence[str],
        on_eigenvalues: Sequence[str],
        on_hazard: Sequence[str] | None = None,
    ) -> "Encoding":
        """`on_hazard` is None if there is no event."""
        used = dict.fromkeys([*on_mean, *on_eigenvalues, *(on_hazard or ())])
        encoding = cls(tuple(_covariate(parts, name) for name in used))
        for name in encoding.changing:
            if name in on_eigenvalues or on_hazard is not None:
                what = "eigenvalue_effects need" if name in on_eigenvalues else "an event needs"
                raise DataError(
                    f"{name!r} is a visit covariate, and {what} one value for each subject, such "
                    "as that at baseline."
                )
        for group in filter(None, (on_mean, on_eigenvalues, on_hazard)):
            encoding._check_apart(parts, group)
        return encoding

    def _check_apart(self, parts: Parts[LongitudinalData], group: Sequence[str]) -> None:
        changing = not set(group).isdisjoint(self.changing)

        def root(part: LongitudinalData) -> Any:
            """Stands for all the part's rows."""
            own = (self.by_visit if changing else self.encode)(part)[:, self.columns(group)]
            # The mean has a line in time already.
            return np.linalg.qr(
                np.column_stack([np.ones(len(own)), own, *[part.times] * changing]), "r"
            )

        centred = np.array(np.linalg.qr(np.vstack(parts.gather(root)), "r"))[1:, 1:]
        centred = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        if np.linalg.matrix_rank(centred, rtol=1e-7) < centred.shape[1]:
            raise DataError(
                f"The effects of {listing(group)} cannot be told apart, since one of them "
                f"follows from the others{' or from time' * changing}. Leave it out."
            )

    @property
    def changing(self) -> list[str]:
        return [covariate.name for covariate in self.covariates if covariate.changing]

    @property
    def terms(self) -> list[str]:
        return [term for covariate in self.covariates for term in covariate.terms]

    @property
    def spreads(self) -> Array:
        return np.array([c.spread for c in self.covariates for _ in c.terms])

    def columns(self, names: Sequence[str]) -> tuple[int, ...]:
        owners = [covariate.name for covariate in self.covariates for _ in covariate.terms]
        return tuple(j for name in names for j, owner in enumerate(owners) if owner == name)

    def encode(self, data: LongitudinalData) -> Array:
        """Shape (subject, term). What changes between visits is averaged over them."""
        columns: list[Array] = [np.empty((data.n_subjects, 0))]
        for own, changing in self._encoded(data):
            counts = np.diff(data.offsets)[:, None]
            columns.append(np.add.reduceat(own, data.offsets[:-1]) / counts if changing else own)
        return np.hstack(columns)

    def by_visit(self, data: LongitudinalData) -> Array:
        """Shape (observation, term)."""
        columns = (own if changing else own[data._owner] for own, changing in self._encoded(data))
        return np.hstack([np.empty((data.n_observations, 0)), *columns])

    def _encoded(self, data: LongitudinalData) -> Iterator[tuple[Array, bool]]:
        for covariate in self.covariates:
            column, changing = _column(data, covariate.name)
            if changing > covariate.changing:
                raise DataError(
                    f"The fit had one {covariate.name!r} for each subject. Name it in covariates, "
                    "and not in visit_covariates."
                )
            yield covariate.encode(column), changing
