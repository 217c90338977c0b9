"""Ratings, whose order comes from `grades`, from ordered categories or from a file's codes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.data.source import Scale
from geofpca.errors import DataError, listed, listing, option, quoted

from .codes import Missing, is_no_answer
from .columns import LIMIT, by_distinct, caseless, cell, distinct, to_number
from .doubts import Doubt
from .roles import written

# From the lowest to the highest, for all outcomes or for each.
Order = Sequence[Any] | Mapping[str, Sequence[Any]] | None


def check_grades(given: Order) -> Any:
    """As lists of text."""

    def checked(own: Any) -> list[str]:
        labels = [*map(written, listed(own))]
        if isinstance(own, set | frozenset | Mapping) or len({*labels}) < max(2, len(labels)):
            raise DataError(
                "grades must list two or more labels, each once and from the lowest to the "
                f"highest, not {quoted(own)}."
            )
        return labels

    if isinstance(given, Mapping):
        return {written(outcome): checked(own) for outcome, own in given.items()}
    return None if given is None else checked(given)


def grades_of(given: Order, outcome: str) -> list[str]:
    own = check_grades(given)
    return list((own.get(written(outcome)) if isinstance(own, dict) else own) or ())


def give_order(outcome: str | None, labels: Sequence[str] = ("LOWEST", "...", "HIGHEST")) -> str:
    """The option for a message. It names the `outcome`, if that is one of several."""
    return option("grades", [*labels] if outcome is None else {outcome: [*labels]})


def as_scale(labels: Sequence[Any]) -> Scale:
    """Labels that are all numbers, each standing for itself. Otherwise nothing."""
    numbers = [to_number(written(label)) for label in labels]
    if not np.isfinite(numbers).all():
        return ()
    return tuple((number, int(number) if number.is_integer() else number) for number in numbers)


def categories(column: pd.Series) -> list[str]:
    """Those of an ordered categorical."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return [*map(written, column.cat.categories)] if ordered else []


def has_words(column: pd.Series) -> bool:
    """Whether some entry is no number, or there is no entry at all."""
    return not as_scale(distinct(column)[1].dropna().tolist())


def _loose(label: str) -> float | str:
    return number if np.isfinite(number := to_number(label)) else caseless(label)


def places(column: pd.Series, labels: Sequence[str], missing: Missing, several: bool) -> Array:
    """Of each entry among the `labels`, from 0. Case counts only where it tells two apart."""
    keys = [*map(_loose, labels)]
    known: dict[Any, int] = {key: k for k, key in enumerate(keys) if keys.count(key) == 1}
    known |= {label: k for k, label in enumerate(labels)}

    def place(entry: Any) -> float:
        if pd.isna(entry) or missing.holds(text := written(entry)):
            return np.nan
        return known.get(text, known.get(_loose(text), -1))

    found = by_distinct(lambda own: np.array([*map(place, own)], float), column).to_numpy()
    if (unknown := found < 0).any():
        example = written(column[unknown].iloc[0])
        raise DataError(
            f"{cell(column, unknown)}, which is not among the grades {listing(labels)}. Add it in "
            f"its place or, to leave it out, give {option('missing', example)}."
            + " If the outcomes differ in their grades, give them by outcome."
            * several
        )
    return found


def unanswered(column: pd.Series, labels: Sequence[str], found: Array) -> Iterator[Doubt]:
    """Categories such as Refused, which have their place in the order like any other."""
    for k, label in enumerate(labels):
        if is_no_answer(label) and (found == k).any():
            text = (
                f"Column {column.name!r} holds {label!r} in {{rows}}, which was taken as a grade. "
                f"If it means missing, give {option('missing', label)}."
            )
            yield Doubt.at(column, found == k, text)


def labelled(numbers: Array, labels: Mapping[Any, str], missing: Missing) -> Scale:
    """A file's labels, if they name its grades and not just a few special values of a number."""
    if not labels:
        return ()
    used = set(np.unique(numbers[np.isfinite(numbers)]).tolist())
    scale = {
        float(code): label
        for code, label in labels.items()
        if np.isfinite(to_number(code)) and not (missing.holds(code) or missing.holds(label))
        if float(code) in used or not is_no_answer(label)
    }
    named = sum(code in used and not is_no_answer(label) for code, label in scale.items())
    telling = 2 * named >= len(used) and len({*scale.values()}) == len(scale)
    return tuple(sorted(scale.items())) if telling else ()


def refuse_words(column: pd.Series, missing: Missing, outcome: str | None) -> None:
    """Where most kinds of entry are words, leaving those out would throw the data away."""
    entries = [e for e in distinct(column)[1].dropna() if isinstance(e, str | int | float)]
    words = [*dict.fromkeys(e for e in entries if isinstance(e, str) and np.isnan(to_number(e)))]
    numbers = {written(e) for e in {*entries} - {*words} if not missing.holds(e)}
    stray = bool(numbers) and len(words) < max(3, len(numbers))
    if all(map(LIMIT.match, words[:1] if stray else words)):
        return
    if stray:
        raise DataError(
            f"{cell(column, column.isin(words))}, which is not a number. Correct it or, to leave "
            f"it out as missing, give {option('missing', words[0])}."
        ) from None
    if isinstance(column.dtype, pd.CategoricalDtype):
        words = [*column.cat.categories]
    labels = sorted({*map(written, words), *numbers})
    otherwise = "Otherwise check that it is the right column."
    if len(labels) == 3:
        otherwise = "Two labels can be binary, but not a third: merge it, or mark it as missing."
    whose = "" if outcome in (None, column.name) else f" for {outcome!r}"
    raise DataError(
        f"Column {column.name!r} holds {listing(labels)}{whose}: labels, whose order is unknown. "
        f"If they are grades, list them all in {give_order(outcome)}, and fit the ordinal family. "
        f"{otherwise}"
    ) from None
