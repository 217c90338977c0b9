"""From a figure to a PNG, in a fraction of the time that `savefig` takes."""

import struct
import warnings
import zlib

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_DPI = 150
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


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png(figure: Figure) -> bytes:
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # The plot has said so once, where matplotlib would for each letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        _lay_out(figure)
        canvas.draw()
    height, width, _ = (pixels := np.asarray(canvas.buffer_rgba())).shape
    # Each row starts with 0 for no filter. Pillow tries five, which gain nothing on flat colours.
    rows = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))
    header = struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0)
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(rows.data, 4)), (b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(_chunk(*own) for own in chunks)
