"""The report's pictures are whole, and are what matplotlib drew."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_array_equal

from geofpca.report.rendering import png

EXTRAS = {
    "nothing": lambda ax: None,
    "two lines": lambda ax: ax.set_xlabel("Time\nin years"),
    "a title": lambda ax: ax.set_title("Some points", loc="right"),
    "long ticks": lambda ax: ax.set_yticks([0, 1], ["none", "moderately severe"]),
    "a legend outside": lambda ax: ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1)),
    "a colour bar": lambda ax: ax.figure.colorbar(ax.pcolormesh(np.eye(2)), label="Covariance"),
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_nothing_is_cut_off_and_the_file_holds_every_pixel(extra):
    figure = Figure(figsize=(5.4, 3.7), layout="constrained")
    (ax := figure.subplots()).plot([0, 1], label="Mean")
    ax.set(xlabel="Time", ylabel="Value")
    EXTRAS[extra](ax)
    pixels = imread(io.BytesIO(png(figure)))
    assert pixels.shape == (555, 810, 4)
    assert_array_equal((255 * pixels).round(), figure.canvas.buffer_rgba())
    assert all(figure.bbox_inches.contains(*point) for point in figure.get_tightbbox().corners())
