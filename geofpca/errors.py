"""What geofpca raises and warns about."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class DataError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Part of the input was left out."""


class FitWarning(UserWarning):
    """A result should be read with care. The message says why."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep inside the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "geofpca":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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
