"""What a family asks of the data, and the details of each row that its likelihood needs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logit

from geofpca.core import Array
from geofpca.core.likelihood.families import FAMILIES
from geofpca.data.container import LongitudinalData
from geofpca.data.details import DETAILS
from geofpca.data.distributed import Data
from geofpca.data.tables.grades import give_order
from geofpca.errors import DataError, DataWarning, counted, listing, option, quoted, warn

# Each costs a parameter, and so many are as good as continuous.
_MOST_GRADES = 50


class Grades(NamedTuple):
    """Those of a rating that somebody has, in their order."""

    values: tuple[float, ...] = ()
    steps: tuple[float, ...] = ()  # between the thresholds, were all subjects and times alike


def refuse(
    data: LongitudinalData, rows: Any, wrong: Any, entries: Array, why: str, remedy: str = ""
) -> None:
    """If any of the marked `rows` is `wrong`."""
    if wrong.any():
        first = np.arange(data.n_observations)[rows][wrong.argmax()]
        subject, name = data.subjects[data._owner[first]], data.outcomes[data._places[first]]
        raise DataError(
            f"{name!r} has {why} in {counted(int(wrong.sum()), 'row')}, "
            f"such as {entries[wrong][0]:g} for subject {quoted(subject)} at {data.time_name} "
            f"{data._axis.show(data.times[first])}. {remedy}".strip()
        )


def role_of(family: str) -> str | None:
    """The detail of a row that this family uses, if any."""
    return next((own.held for own in DETAILS.values() if family in own.families), None)


def sizes(data: LongitudinalData, rows: Any, family: str) -> Array:
    """For the marked rows, checked: the side of the censoring, the trials or the exposure."""
    role, y = role_of(family), data.values[rows]
    if family != "gaussian" and "censored" in data._details:
        why = f"a censored value, which family={family!r} cannot take,"
        refuse(data, rows, data._details["censored"][rows] != 0, y, why)
    if role is None:
        return np.ones(len(y))
    given = role in data._details
    size = data._details[role][rows] if given else np.full(len(y), DETAILS[role].usual)
    if family == "gaussian":
        return size
    if role == "trials" and not given:
        advice = f"for successes out of several, give {option('trials', 'COLUMN')}"
        refuse(data, rows, (y != 0) & (y != 1), y, f"a third value beside 0 and 1 ({advice})")
    refuse(data, rows, y < 0, y, "a negative count")
    refuse(data, rows, y % 1 != 0, y, f"a fractional count (give whole numbers, with their {role})")
    refuse(data, rows, ~(size > 0), size, f"{role} missing, zero or negative")
    if role == "trials":
        refuse(data, rows, size % 1 != 0, size, "a fractional number of trials")
        refuse(data, rows, y > size, y, "more successes than trials")
    return size


def ranks(data: LongitudinalData, rows: Any, grades: Grades) -> Array:
    """The marked rows' places among the grades."""
    y = data.values[rows]
    remedy = "Merge it with a neighbour that the fit has, or leave such rows out."
    refuse(data, rows, ~np.isin(y, grades.values), y, "a grade that nobody in the fit had", remedy)
    return np.searchsorted(grades.values, y).astype(float)


def details(y: Array, size: Array, family: str, centre: Array, spread: float) -> Array:
    """Each row's size, its latent curve's offset, and what no parameter changes of its F."""
    # Every row's F will have the constant of a normal density added, which these do not have.
    plain = -np.log(2 * np.pi * spread**2)
    if family == "gaussian":
        return np.array([size, 0 * size, plain * (size != 0)])
    if family == "ordinal":
        return np.array([size, centre, plain + 0 * y])
    constant = plain + 2 * gammaln(y + 1)
    if FAMILIES[family].link == "logit":
        return np.array([size, centre, constant + 2 * (gammaln(size - y + 1) - gammaln(size + 1))])
    return np.array([size, centre + np.log(size), constant])


def _tally(part: LongitudinalData) -> Array:
    sizes(part, slice(None), "ordinal")
    return np.array(np.unique(part.values, return_counts=True), float)[:, : _MOST_GRADES + 1]


def _graded(data: Data) -> tuple[float, Grades]:
    name, (values, counts) = data.outcomes[0], np.hstack(data._parts().gather(_tally))
    values, places = np.unique(values, return_inverse=True)
    if not 1 < len(values) <= _MOST_GRADES:
        raise DataError(
            f"The values of {name!r} all have one grade, so there is no variation to analyse."
            if len(values) == 1
            else f"{name!r} has over {_MOST_GRADES} different values, which are too many for "
            "family='ordinal'. Leave the family out, or merge them into fewer grades."
        )
    scale: dict[float, Any] = data._source.grade_names(name)
    if scale and name not in data._source.scales:
        raise DataError(
            f"The order of {listing(scale.values())} in {name!r} is unknown. Build the data with "
            f"{give_order(name)}."
        )
    if [*scale] != sorted(scale):
        raise DataError(
            f"The categories of {name!r} run {listing(scale.values())}, but were read as numbers, "
            "which have another order. Build the data with the order that is meant, such as "
            f"{give_order(name, [*map(str, scale.values())])}."
        )
    # Whole numbers show their scale only if most of it is used.
    if not (scale or (values % 1).any()) and np.ptp(values) < 2 * len(values) - 2:
        scale = {k: k for k in range(int(values[0]), int(values[-1]))}
    if unused := [label for value, label in scale.items() if value not in values]:
        warn(
            f"Nobody has the grade{'s' * (len(unused) > 1)} {listing(unused)} of {name!r}. The "
            "model has only the others, so it gives that no chance and refuses it in new data.",
            DataWarning,
        )
    cuts = logit(np.cumsum(np.bincount(places, counts))[:-1] / counts.sum())
    return float(-cuts[0]), Grades(tuple(values.tolist()), tuple(np.diff(cuts).tolist()))


def level(data: Data, family: str) -> tuple[float, Grades]:
    """The link of one outcome's average, and any grades. It refuses values that say nothing."""
    if family == "ordinal":
        return _graded(data)
    if family != "gaussian" and len(labels := data._source.levels.get(data.outcomes[0], ())) > 2:
        raise DataError(
            f"{data.outcomes[0]!r} holds grades ({listing(labels)}), which family={family!r} would "
            f"take for counts. Give {option('family', 'ordinal')}."
        )

    def totals(part: LongitudinalData) -> tuple[float, float, int]:
        size = sizes(part, slice(None), family)
        return part.values.sum(), size.sum(), int(np.count_nonzero(size))

    total, size, marked = data._parts().sum(totals)
    name, shares = data.outcomes[0], FAMILIES[family].link == "logit"
    if family == "gaussian":
        if marked == data.n_observations:
            raise DataError(
                f"Every value of {name!r} is censored, so none shows the scale of the curves."
            )
        return 0.0, Grades()
    if total == 0 or (shares and total == size):
        what = "are all zeros" if total == 0 else "are all successes"
        raise DataError(f"The values of {name!r} {what}, so there is no variation to analyse.")
    if family == "beta_binomial" and size == data.n_observations:
        raise DataError(
            f"Each value of {name!r} is of one trial, which cannot show overdispersion. Give "
            f"{option('trials', 'COLUMN')}, or {option('family', 'binomial')}."
        )
    return float(logit(total / size) if shares else np.log(total / size)), Grades()
