"""From a figure to a PNG, drawn once where `savefig` would draw it twice."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

_DPI = 150
_UNSIGNED: dict[str, Any] = {"Software": None}
# The margins that the usual labels need, in inches.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.82, 0.1, 0.5, 0.08
_LINE = 0.17


def _lay_out(figure: Figure) -> None:
    """A search for the margins costs as much as drawing, so one plot tries the usual ones first."""
    (ax, *others), (width, height) = figure.axes, figure.get_size_inches()
    if not others:
        bottom = _BOTTOM + _LINE * ax.get_xlabel().count("\n")
        top = _TOP + _LINE * bool(ax.get_title("right"))
        figure.set_layout_engine(None)
        figure.subplots_adjust(_LEFT / width, bottom / height, 1 - _RIGHT / width, 1 - top / height)
        if all(figure.bbox_inches.contains(*point) for point in figure.get_tightbbox().corners()):
            return
    figure.set_layout_engine("constrained")


def png(figure: Figure) -> bytes:
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # The plot has said so once, where matplotlib would for each letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        _lay_out(figure)
        canvas.draw()
    file = io.BytesIO()
    imsave(file, np.asarray(canvas.buffer_rgba()), format="png", dpi=_DPI, metadata=_UNSIGNED)
    return file.getvalue()
