"""Numbers, lists and names as the report's sentences have them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from geofpca import Fit
from geofpca.errors import counted
from geofpca.internal import Inside

_SMALL = "no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"


def _place(value: float) -> int:
    """Of the first digit, in decimals."""
    return -int(np.floor(np.log10(abs(value) or 1)))


def numbers(*values: float) -> list[str]:
    """With the same decimals: for three digits of the largest, or more to tell them apart."""
    finite = [value for value in values if np.isfinite(value)] or [0.0]
    largest, gap = max(map(abs, finite)), np.ptp(finite)
    decimals = max(0, 2 + _place(largest), _place(gap) * (gap > 1e-6 * largest))

    def shown(value: float) -> str:
        if not np.isfinite(value):
            return "no finite value"
        if not -10 < _place(largest) <= 5:
            return f"{value:z.2e}"
        # On a skewed scale, the small ones keep some digits too.
        own = min(1 + _place(value), 2) * (min(finite) > 0)
        return f"{value:z,.{max(decimals, own)}f}"

    return [shown(value).replace("-", "−") for value in values]


def count(number: int, noun: str) -> str:
    text = counted(number, noun)
    return _SMALL[number] + text[1:] if number < len(_SMALL) else text


def share(fraction: float) -> str:
    if 0 < fraction < 0.01 or 0.99 < fraction < 1 - 1e-9:
        return "under 1%" if fraction < 0.5 else "over 99%"
    return f"{fraction:.0%}"


def joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def sentence(text: str) -> str:
    """It must not start with a user's name, whose case is its own."""
    return f"{text[0].upper()}{text[1:]}."


def entry(value: Any) -> str:
    """Of a covariate."""
    return value if isinstance(value, str) else f"{value:.10g}".replace("-", "−")


def _nouns(fit: Fit) -> tuple[str, str]:
    """What one outcome's typical curve is in the data's units, and what a subject's holds."""
    inside = Inside(fit)
    if inside.levels:
        return "expected grade", "grades"
    plain = "median" if inside.transformed else "mean", "values"
    linked = {"logit": ("probability", "probabilities"), "log": ("rate", "rates")}
    return linked.get(inside.model.family.link, plain)


def _measured(fit: Fit) -> str:
    labels = Inside(fit).source.levels.get(name := fit.outcomes[0])
    binary = labels and Inside(fit).linked and not Inside(fit).levels
    return f"{name} being {labels[1]}" if labels and binary else name


def quantity(fit: Fit) -> str:
    """As "the median of bili"."""
    return f"the {_nouns(fit)[0]} of {_measured(fit)}"


def values(fit: Fit) -> str:
    """As "grades of pain"."""
    text = f"{_nouns(fit)[1]} of {_measured(fit)}"
    return "values" if text == "values of value" else text


def held(fit: Fit, but: str = "") -> str:
    """The reference subject's covariates, as " with arm = a", or nothing if there are none."""
    each = [
        f"{name} = {own.levels[0] if own.levels else numbers(own.centre)[0]}"
        for name, own in Inside(fit).on_mean.items()
        if name != but
    ]
    return f" with {joined(each)}" if each else ""


def whose(fit: Fit, but: str = "") -> str:
    """The subjects whom the typical curve describes, or nothing if that is all of them."""
    kind = held(fit, but)
    return f"a typical subject{kind}" if Inside(fit).linked else f"subjects{kind}" * bool(kind)
