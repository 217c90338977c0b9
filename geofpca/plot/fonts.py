"""Fonts for the letters that matplotlib's own lacks, such as Chinese ones."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from typing import ParamSpec, TypeVar

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from geofpca import LongitudinalData
from geofpca.errors import DataError, DataWarning, warn

P = ParamSpec("P")
Drawn = TypeVar("Drawn", Axes, Figure)
# What a font that is damaged, gone or made only of bitmaps raises.
_UNUSABLE = OSError, RuntimeError, ValueError


def _in_file(letters: set[str], path: str) -> set[str]:
    with suppress(*_UNUSABLE):
        font = font_manager.get_font(path)
        return {letter for letter in letters if font.get_char_index(ord(letter))}
    return set()


def _in_family(letters: set[str], family: str, text: Text) -> set[str]:
    """Those that the family has, in the weight and style of this text."""
    (wanted := text.get_fontproperties().copy()).set_family(family)
    with suppress(ValueError):
        return _in_file(letters, font_manager.findfont(wanted, fallback_to_default=False))
    return set()


def _installed() -> Iterator[font_manager.FontEntry]:
    """The plainest first. Matplotlib keeps its list for good, so newer fonts are looked for too."""
    manager = font_manager.fontManager
    known = sorted(
        manager.ttflist,
        key=lambda f: (f.style != "normal", f.weight != 400, "Sans" not in f.name, f.name),
    )
    # A last resort has a box for every letter.
    yield from (font for font in known if "lastresort" not in font.name.replace(" ", "").lower())
    for path in sorted({*font_manager.findSystemFonts()} - {font.fname for font in known}):
        count = len(manager.ttflist)
        with suppress(*_UNUSABLE):
            manager.addfont(path)
        yield from manager.ttflist[count:]


def _complete(text: Text) -> set[str]:
    """Add to the text's fonts until they have all its letters. It gives those that none has."""
    lacking = {own for own in text.get_text() if not own.isascii() and own.isprintable()}
    if not lacking or text.get_usetex() or text.get_fontproperties().get_file():
        return set()
    for family in text.get_fontfamily():
        lacking -= _in_family(lacking, family, text)
    fonts = _installed()
    while lacking and (font := next(fonts, None)):
        if _in_file(lacking, font.fname) and (found := _in_family(lacking, font.name, text)):
            text.set_fontfamily([*text.get_fontfamily(), font.name])
            lacking -= found
    return lacking


def lettered(draw: Callable[P, Drawn]) -> Callable[P, Drawn]:
    """The same plot, with fonts that have its labels' letters, or a warning that none has."""

    @wraps(draw)
    def drawn(*arguments: P.args, **options: P.kwargs) -> Drawn:
        if arguments and isinstance(arguments[0], LongitudinalData):
            raise DataError(f"plot.{draw.__name__} takes a fit. Give it geofpca.fit(data).")
        result = draw(*arguments, **options)
        lacking = [letter for text in result.figure.findobj(Text) for letter in _complete(text)]
        # By script and not by letter, so that all the plots of a report give the same warning.
        for script in sorted({unicodedata.name(own, "rare").split()[0] for own in lacking}):
            name = "CJK (Chinese, Japanese or Korean)" if script == "CJK" else script.title()
            warn(
                f"No installed font has the {name} characters of the labels, so plots show boxes "
                "for them. Install a font that has them, as the Noto family does, and run again.",
                DataWarning,
            )
        return result

    return drawn
