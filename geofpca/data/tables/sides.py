"""Columns that say on which side of a limit the true value lies, and whether they are reversed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array, Indices
from geofpca.data.details import DETAILS, Use, keywords
from geofpca.errors import DataError, option

from .columns import as_numbers, cell
from .doubts import Doubt

# Of the exact values, all lie short of a fixed limit, and half of one that varies at random. If
# under this share do, and chance would seldom give so few, the limit is at the other end.
_SHORT, _CHANCE = 0.25, 0.01


def _instead(role: str, column: pd.Series, outcome: str | None = None) -> str:
    """Advice to read the column the other way round."""
    (other,) = set(keywords("censored")) - {role}
    # An array has no name but its keyword's, and no flag.
    if column.name == role and outcome is None:
        return f"give it as {other}= in place of {role}="
    if outcome is None:
        return f"give {option(other, column.name)} in place of {role}"
    return f"give {option(other, {outcome: column.name})} in place of {role} for that outcome"


def as_sides(role: str, column: pd.Series, outcome: str | None) -> Array:
    """−1 where the true value is below the one given, and 1 where it is above."""
    sides, sign = as_numbers(column), DETAILS[role].sign
    low, high = ("−1", "1")[::sign]
    meaning = (
        f"Censoring is {low} where the true value is below the one given, {high} where it is "
        "above, and 0 where it is exact."
    )
    if (wrong := ~np.isin(sides, [-1, 0, 1]) & ~np.isnan(sides)).any():
        raise DataError(f"{cell(column, wrong)}. {meaning}")
    # True would pass for above, though most limits are lower ones.
    if sign > 0 and pd.api.types.infer_dtype(column) == "boolean" and column.any():
        raise DataError(
            f"{cell(column, sides == 1)}. {meaning} If true means below, "
            f"{_instead(role, column, outcome)}."
        )
    return sign * sides + 0.0


def _at_wrong_end(values: Array, sides: Array, owners: Indices) -> bool:
    """Whether one outcome's exact values lie beyond the limits that should have hidden them."""
    marked, exact = sides != 0, np.sort(values[sides == 0])
    limits, side = values[marked], sides[marked]
    under = (np.searchsorted(exact, limits) + np.searchsorted(exact, limits, "right")) / 2
    short = (np.where(side > 0, under, len(exact) - under) + 1) / (len(exact) + 1)
    # So many uniform numbers have a sum as small as s with a chance of at most sⁿ / n!.
    log_chance = len(short) * math.log(short.sum()) - math.lgamma(len(short) + 1)
    # One row is no pattern, and may be a bound that is meant to say little.
    if len(short) < 2 or short.mean() > _SHORT or log_chance > math.log(_CHANCE):
        return False
    # Subjects may have limits of their own, as in two laboratories, so their own values must agree.
    usual = pd.Series(np.where(marked, np.nan, values)).groupby(owners).transform("median")
    return bool(np.nansum(np.sign(side * (usual.to_numpy()[marked] - limits))) >= 0)


def reversed_sides(
    columns: Mapping[Use, pd.Series],
    outcomes: Sequence[str],
    places: Any,
    rows: Indices,
    owners: Indices,
    values: Array,
    sides: Array,
) -> Iterator[Doubt]:
    """Of the sorted visits, which come from these `rows` of the columns."""
    given = {outcome: role for role, outcome in columns if role in keywords("censored")}
    flagged: dict[str | None, dict[str, Any]] = {}
    for k, name in enumerate(outcomes):
        own = slice(None) if places is None else places == k
        if (key := name if name in given else None) in given and sides[own].any():
            wrong = _at_wrong_end(values[own], sides[own], owners[own])
            flagged.setdefault(key, {})[name] = rows[own][sides[own] != 0] if wrong else None
    for key, found in flagged.items():
        role, column = given[key], columns[given[key], key]
        doubtful: dict[Any, Any] = {name: own for name, own in found.items() if own is not None}
        if len(doubtful) == len(found):
            doubtful = {key: np.concatenate([*doubtful.values()])}
        taken, meant = ("above", "below")[:: DETAILS[role].sign]
        for outcome, marked in doubtful.items():
            whose = "" if outcome is None else f" of {outcome!r}"
            yield Doubt.at(
                column,
                marked,
                f"The censoring in column {column.name!r} looks reversed. With {role}, 1 means "
                f"that the true value is {taken} the one given, but the flagged values{whose}, in "
                f"{{rows}}, lie at the other end of the data. If 1 means {meant}, "
                f"{_instead(role, column, outcome)}.",
            )
