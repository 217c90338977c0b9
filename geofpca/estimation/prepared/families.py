"""What a family asks of the data, and the details of each row that its likelihood needs."""

from typing import Any

import numpy as np
from scipy.special import gammaln, logit

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.data.details import DETAILS
from geofpca.data.distributed import Data
from geofpca.errors import DataError, counted, option, quoted


def _refuse(data: LongitudinalData, rows: Any, wrong: Any, entries: Array, why: str) -> None:
    if wrong.any():
        first = np.flatnonzero(rows)[wrong.argmax()]
        subject, name = data.subjects[data._owner[first]], data.outcomes[data._places[first]]
        raise DataError(
            f"{name!r} has {why} in {counted(int(wrong.sum()), 'row')}, "
            f"such as {entries[wrong][0]:g} for subject {quoted(subject)} at {data.time_name} "
            f"{data._axis.show(data.times[first])}."
        )


def sizes(data: LongitudinalData, rows: Any, family: str) -> Array:
    """For the marked rows, checked: the side of the censoring, the trials or the exposure."""
    role, y = (
        next(own.held for own in DETAILS.values() if family in own.families),
        data.values[rows],
    )
    size = (
        data._details[role][rows] if role in data._details else np.full(len(y), DETAILS[role].usual)
    )
    if family == "gaussian":
        return size
    if "censored" in data._details:
        _refuse(
            data,
            rows,
            data._details["censored"][rows] != 0,
            y,
            f"a censored value, which family={family!r} cannot take,",
        )
    if family == "binomial" and role not in data._details:
        advice = f"for successes out of several, give {option('trials', 'COLUMN')}"
        _refuse(data, rows, (y != 0) & (y != 1), y, f"a third value beside 0 and 1 ({advice})")
    _refuse(data, rows, y < 0, y, "a negative count")
    _refuse(
        data, rows, y % 1 != 0, y, f"a fractional count (give whole numbers, with their {role})"
    )
    _refuse(data, rows, ~(size > 0), size, f"{role} missing, zero or negative")
    if family == "binomial":
        _refuse(data, rows, size % 1 != 0, size, "a fractional number of trials")
        _refuse(data, rows, y > size, y, "more successes than trials")
    return size


def details(y: Array, size: Array, family: str, centre: Array, spread: float) -> Array:
    """Each row's size, its latent curve's offset, and what no parameter changes of its F."""
    # Every row's F will have the constant of a normal density added, which these do not have.
    plain = -np.log(2 * np.pi * spread**2)
    if family == "gaussian":
        return np.array([size, 0 * size, plain * (size != 0)])
    constant = plain + 2 * gammaln(y + 1)
    if family == "binomial":
        return np.array([size, centre, constant + 2 * (gammaln(size - y + 1) - gammaln(size + 1))])
    return np.array([size, centre + np.log(size), constant])


def level(data: Data, family: str) -> float:
    """The link of one outcome's average. It refuses values that could say nothing."""

    def totals(part: LongitudinalData) -> tuple[float, float, int]:
        size = sizes(part, np.ones(part.n_observations, bool), family)
        return part.values.sum(), size.sum(), int(np.count_nonzero(size))

    total, size, marked = data._parts().sum(totals)
    name = data.outcomes[0]
    if family == "gaussian":
        if marked == data.n_observations:
            raise DataError(
                f"Every value of {name!r} is censored, so none shows the scale of the curves."
            )
        return 0.0
    if total == 0 or (family == "binomial" and total == size):
        what = "are all zeros" if total == 0 else "are all successes"
        raise DataError(f"The values of {name!r} {what}, so there is no variation to analyse.")
    return float(logit(total / size) if family == "binomial" else np.log(total / size))
