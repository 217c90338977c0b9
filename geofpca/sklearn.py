"""Scores as features in a scikit-learn Pipeline."""

import inspect
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from . import Fit, LongitudinalData, fit
from .errors import (
    DataError,
    DataWarning,
    check_choice,
    check_count,
    counted,
    listed,
    quoted,
    require,
    warn,
)
from .internal import (
    DETAILS,
    Array,
    Inside,
    details_of,
    habits_of,
    outcome_of_rows,
    source_of,
    time_axis,
    visit_covariates_of,
    with_habits,
    with_times,
)

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["FunctionalPCA", "by_subject"]

# Within this share of the domain's length, a curve has had little time to change.
_JUST_OUTSIDE = 0.05
_EFFECTS = "constant_effects", "varying_effects", "eigenvalue_effects", "hazard_effects"
_OWN = "n_components", "n_basis", "penalty", "domain"


class _Times(np.ndarray):
    """A subject's times, which carry the whole cohort's range through any join or split."""

    cohort: dict[str, Any] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        # Times that were shifted or rescaled no longer have that range.
        return array[()] if scalar else array.view(np.ndarray)

    def __deepcopy__(self, memo: Any) -> Any:
        return _tagged(np.array(self), self.cohort)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _tagged, (np.array(self), self.cohort)


def _tagged(times: Any, cohort: dict[str, Any] | None) -> _Times:
    tagged = times.view(_Times)
    tagged.cohort = cohort
    return tagged


def _ends(data: LongitudinalData, *further: Array) -> Array:
    """The first and the last of the visits' times, those of any follow-up, and the `further`."""
    times = [data.times, *further]
    if (events := data.events) is not None:
        times += [time_axis(data).encode(events[role]) for role in events if role != "event"]
    return np.array([min(map(np.min, times)), max(map(np.max, times))])


def by_subject(data: LongitudinalData) -> pd.DataFrame:
    """One row for each subject, so that any split of the rows is a split of the subjects.

    The columns `times` and `values` hold an array each, and so does `outcomes` if there are
    several. Any censoring, trials and exposure are such columns too, with a leading underscore,
    and `_weights` holds any weights. Visit covariates hold arrays too. Follow-up is in `_event`,
    which is 0 for censored and counts the causes from 1, `_event_time` and any `_entry`.
    Each row remembers the whole range of time, so that a fit to some rows can score all the others.
    """
    if taken := {"times", "values", *["outcomes"] * len(data.outcomes[1:])} & {
        *data.covariates,
        *visit_covariates_of(data),
    }:
        raise DataError(f"A covariate is called {taken.pop()!r}. Rename it.")
    times, cuts, table = time_axis(data).decode(data.times), data.offsets[1:-1], data.covariates
    ends = time_axis(data).decode(_ends(data))
    table.attrs = cohort = {"domain": tuple(ends), "time_unit": data.time_unit}
    cohort = cohort | {"habits": habits_of(source_of(data), time_axis(data))}
    own = [_tagged(part, cohort) for part in np.split(times, cuts)]
    for role, column in details_of(data).items():
        table[f"_{role}"] = pd.Series(np.split(column, cuts), table.index, object)
    for name, column in visit_covariates_of(data).items():
        parts = (column[start:stop] for start, stop in pairwise(data.offsets))
        table[name] = pd.Series(list(parts), table.index, object)
    if data.weights is not None:
        table["_weights"] = data.weights.to_numpy()
    if (events := data.events) is not None:
        places = {code: k for k, code in enumerate(source_of(data).causes, 1)}
        events["event"] = [places.get(code, 0) for code in events["event"]]
        for role, entries in events.items():
            table[f"_{role}"] = entries.to_numpy()
    if data.outcomes[1:]:
        table.insert(
            0, "outcomes", pd.Series(np.split(outcome_of_rows(data), cuts), table.index, object)
        )
    for name, arrays in (("values", np.split(data.values, cuts)), ("times", own)):
        table.insert(0, name, pd.Series(arrays, table.index, object))
    return table


def _cohort(X: pd.DataFrame) -> tuple[Any, str | None]:
    """The range and the unit of time that the rows remember, if they do."""
    tags = (getattr(times, "cohort", None) or X.attrs for times in X["times"])
    cohorts = list({id(tag): tag for tag in tags}.values())
    unit = next((tag["time_unit"] for tag in cohorts if tag.get("time_unit")), None)
    if not cohorts or not all("domain" in tag for tag in cohorts):
        return None, unit
    starts, ends = zip(*(tag["domain"] for tag in cohorts), strict=True)
    return (min(starts), max(ends)), unit


def _data(
    X: Any, names: Iterable[str], usual: Any = None, events: bool = False
) -> LongitudinalData:
    covariates = list(dict.fromkeys(names))
    if not isinstance(X, pd.DataFrame) or not {"times", "values"} <= set(X):
        raise DataError("X must be rows of the table that geofpca.sklearn.by_subject(data) gives.")
    for name in ("times", "values", *covariates):
        if name not in X:
            raise DataError(f"X has no column {name!r}, which the fit uses as a covariate.")
        if X[name].hasnans:
            row = X.index[X[name].isna()][0]
            raise DataError(
                f"Column {name!r} holds nan in row {row!r}. Impute it, or drop the row."
            )
    columns = {name: X[name] for name in covariates}
    changing = {
        name: columns.pop(name)
        for name in covariates
        if all(map(pd.api.types.is_list_like, X[name]))
    }
    several = "outcomes" in X and all(map(pd.api.types.is_list_like, X["outcomes"]))
    roles = [*DETAILS, "weights", *("event", "event_time", "entry") * events]
    # Positions serve as labels, so that rows keep their order and may repeat.
    data = LongitudinalData.from_lists(
        X["times"],
        X["values"],
        outcomes=X["outcomes"] if several else None,
        covariates=columns,
        visit_covariates=changing,
        time_unit=_cohort(X)[1],
        duplicates="keep",
        no_event=0 if events and "_event" in X else None,
        **{role: X[f"_{role}"] for role in roles if f"_{role}" in X},
    )
    if data.dropped_subjects:
        raise DataError(f"Row {X.index[data.dropped_subjects[0]]!r} of X has no visits.")
    # Rows that remember nothing are taken to be like the fitted ones.
    habits = (getattr(X["times"].iloc[0], "cohort", None) or {}).get("habits", usual)
    return with_habits(data, habits) if habits else data


def _inside(data: LongitudinalData, fit: Fit) -> LongitudinalData:
    """With visits beyond the domain moved to its nearer end, as if curves were level there."""
    domain = Inside(fit).model.scaling.domain
    times = domain.axis.convert(data.times, time_axis(data))
    moved = times.copy()
    for own in map(Inside, Inside(fit).each):
        rows, ends = own.own_rows(data), own.model.own.domain
        moved[rows] = np.clip(times[rows], ends.start, ends.end)
    if far := int((np.abs(moved - times) > _JUST_OUTSIDE * domain.length).sum()):
        warn(
            f"Scored {counted(far, 'visit')} from well outside the domain, {domain}, as if at its "
            "nearer end. Give FunctionalPCA a domain that holds them.",
            DataWarning,
        )
    return with_times(data, moved, domain.axis)


def _checked(options: Any) -> Mapping[str, Any]:
    if not isinstance(options, Mapping):
        raise DataError(f"options must be a dictionary of fit's keywords, not {quoted(options)}.")
    known = [name for name in inspect.signature(fit).parameters if name not in ("data", *_OWN)]
    for name, value in options.items():
        # In two places, one would silently undo a grid search over the other.
        if name in _OWN:
            raise DataError(
                f"{name} is a parameter of its own. Take it out of options, and write "
                f"FunctionalPCA({name}={value!r})."
            )
        check_choice("A key of options", name, known)
    return options


class FunctionalPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns each subject's visits into `n_components` scores.

    `n_basis`, `penalty` and `domain` go to `geofpca.fit`, and `options` holds any of its other
    keywords. The result is kept as `fit_`.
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # A cell holds a whole array, and unused columns may hold anything.
        tags.input_tags.two_d_array, tags.input_tags.allow_nan = False, True
        return tags

    def fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        rank, options = check_count("n_components", self.n_components), _checked(self.options or {})
        names = [str(name) for key in _EFFECTS for name in listed(options.get(key))]
        data = _data(X, names, events=True)
        domain = self.domain
        # Several outcomes may each have a range of their own.
        if domain is None and not data.outcomes[1:] and (remembered := _cohort(X)[0]) is not None:
            domain = time_axis(data).decode(_ends(data, time_axis(data).encode(remembered)))
        self.fit_ = fit(
            data,
            n_components=rank,
            n_basis=self.n_basis,
            penalty=self.penalty,
            domain=domain,
            **options,
        )
        self._n_features_out, self.n_features_in_ = rank, X.shape[1]
        if all(isinstance(name, str) for name in X):
            self.feature_names_in_ = np.array(X.columns, object)
        return self

    def transform(self, X: pd.DataFrame) -> Array:
        check_is_fitted(self, "fit_")
        usual = habits_of(Inside(self.fit_).source, Inside(self.fit_).axis)
        # Without the events, which a later step may be there to predict.
        data = _data(X, self.fit_.reference, usual)
        return self.fit_.scores(_inside(data, self.fit_)).estimate.values
