"""What geofpca raises and warns about, and the checks and phrases that its messages share."""

import importlib.metadata
import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np


class DataError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class NoColumn(DataError):
    """A file lacks the column `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class DataWarning(UserWarning):
    """Part of the input was left out, or may not mean what it seems to."""


class FitWarning(UserWarning):
    """A result should be read with care. The message says why."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep inside the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level, inside = 1, ("geofpca", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(given: Any) -> list[Any]:
    """An argument that may be nothing, one thing or several, as a list."""
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return list(given) if several and getattr(given, "shape", None) != () else [given]


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a message, quoted, and cut short where there are many."""
    items = list(items)
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def quoted(item: object) -> str:
    text = repr(str(item)) if isinstance(item, str) else str(item)
    return text if len(text) <= 80 else text[:77] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_named(labels: Sequence[object], count: int | None = None) -> str:
    """How many rows there are, and the first few of their `labels`."""
    count = len(labels) if count is None else count
    return f"{counted(count, 'row')} (at {listing(labels[:3])}{', …' if count > 3 else ''})"


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    words = listed(value)
    if isinstance(value, dict):
        words = [f"{key}={entry}" for key, own in value.items() for entry in listed(own)]
    return f"{name}={value!r} (--{flag} {' '.join(map(repr, words))})"


def is_number(value: object) -> bool:
    # NumPy counts its durations among the integers.
    if isinstance(value, bool | np.timedelta64):
        return False
    return isinstance(value, Real) and math.isfinite(value)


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


def require(module: str, extra: str) -> Any:
    """Import a module that only an extra installs, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # Each is named, since "geofpca[extra]" would ask an index for a package of that name.
        lines = (line.partition(";") for line in importlib.metadata.requires("geofpca") or ())
        wanted = [f'"{name.strip()}"' for name, _, marker in lines if f'"{extra}"' in marker]
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        raise ImportError(
            f"This needs {module} ({error}). To install the extra {extra!r}, run: "
            f"{python} -m pip install {' '.join(wanted)}"
        ) from error
