"""Scores as features in a scikit-learn Pipeline."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .core import Array
from .data.container import LongitudinalData
from .errors import DataError, check_count, require
from .fitting import fit

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["FunctionalPCA", "by_subject"]


def by_subject(data: LongitudinalData) -> pd.DataFrame:
    """One row for each subject, so that any split of the rows is a split of the subjects.

    The columns `times` and `values` hold an array each, and the covariates follow. The table
    remembers the whole range of time, so that a fit to some rows can score all the others.
    """
    if taken := {"times", "values"} & set(data.covariates):
        raise DataError(f"A covariate is called {taken.pop()!r}. Rename it.")
    times = data._axis.decode(data.times)
    table = data.covariates
    for name, column in (("values", data.values), ("times", times)):
        table.insert(0, name, pd.Series(np.split(column, data.offsets[1:-1]), table.index, object))
    table.attrs = {"domain": (times.min(), times.max()), "time_unit": data.time_unit}
    return table


def _data(X: Any) -> LongitudinalData:
    if not isinstance(X, pd.DataFrame) or not {"times", "values"} <= set(X):
        raise DataError("X must be rows of the table that geofpca.sklearn.by_subject(data) gives.")
    # Positions serve as labels, so that rows keep their order and may repeat.
    covariates = {
        str(name): X[name]
        for name in X
        if name not in ("times", "values") and X[name].notna().all()
    }
    data = LongitudinalData.from_lists(
        X["times"], X["values"], covariates=covariates, time_unit=X.attrs.get("time_unit")
    )
    if data.dropped_subjects:
        raise DataError(f"Row {X.index[data.dropped_subjects[0]]!r} of X has no visits.")
    return data


class FunctionalPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns each subject's visits into `n_components` scores.

    `n_basis`, `penalty`, `domain` and anything in `options` go to `geofpca.fit`, whose result is
    kept as `fit_`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_basis: Any = None,
        penalty: Any = 0,
        domain: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_basis = n_basis
        self.penalty = penalty
        self.domain = domain
        self.options = options

    def fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        self._n_features_out = check_count("n_components", self.n_components)
        self.fit_ = fit(
            _data(X),
            n_components=self.n_components,
            n_basis=self.n_basis,
            penalty=self.penalty,
            domain=X.attrs.get("domain") if self.domain is None else self.domain,
            **self.options or {},
        )
        return self

    def transform(self, X: pd.DataFrame) -> Array:
        check_is_fitted(self)
        return self.fit_.scores(_data(X)).estimate.values
