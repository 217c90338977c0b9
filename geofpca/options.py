"""The options of a fit, checked once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import DataError, listing, quoted

MAX_BASIS = 200

Mean = str | float | Callable[[Any], Any]


def is_number(value: object) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} is {quoted(value)}. Use one of {listing(choices)}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number from {least} up, not {quoted(value)}.")
    return int(value)


def check_level(level: float) -> None:
    if not is_number(level) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {quoted(level)}.")


def _candidates(name: str, given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(given) if several and getattr(given, "shape", None) != () else [given]
    if not values:
        raise DataError(f"{name} has no candidates. Give at least one, or leave it out.")
    return values


def sizes(name: str, given: Any) -> tuple[int, ...] | None:
    """Sorted candidates for M or r, or None to choose them from the data."""
    if given is None:
        return None
    values = sorted({check_count(name, value) for value in _candidates(name, given)})
    if values[-1] > MAX_BASIS:
        raise DataError(f"{name}={values[-1]} is above the limit of {MAX_BASIS}.")
    return tuple(values)


@dataclass(frozen=True, kw_only=True)
class Options:
    n_basis: tuple[int, ...] | None
    n_components: tuple[int, ...] | None
    cv: str
    max_iterations: int

    def __post_init__(self) -> None:
        check_choice("cv", self.cv, ("approximate", "paper", "exact"))
        check_count("max_iterations", self.max_iterations)
        if self.n_basis and self.n_components and self.n_components[0] > self.n_basis[-1]:
            raise DataError(
                f"n_components={self.n_components[0]} is more than n_basis={self.n_basis[-1]}, and "
                "a basis cannot hold more components than it has functions. Lower n_components or "
                "raise n_basis."
            )
