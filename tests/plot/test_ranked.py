"""The plot of one feature for every subject."""

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geofpca
from geofpca import LongitudinalData, plot
from geofpca.plot import ranked

MODEL = {"n_basis": 4, "n_components": 2}


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_it_shows_the_fits_numbers_and_marks_the_edges(cd4_fit):
    ax = plot.features(cd4_fit, "peak", (1, 4), level=0.8)
    found = cd4_fit.features(between=(1, 4), level=0.8).sel(feature="peak").sortby("estimate")
    edge = found.at_edge.values > 0.5
    assert 0 < edge.mean() < 1
    for label, own, bars in zip(
        ("Inside the window", "At an end of the window"), (~edge, edge), ax.collections, strict=True
    ):
        assert_array_equal(lines(ax)[label].get_xdata(), np.flatnonzero(own) + 1)
        assert_allclose(lines(ax)[label].get_ydata(), found.estimate[own])
        assert_allclose(
            np.array(bars.get_segments())[..., 1].T, [found.lower[own], found.upper[own]]
        )
    assert_allclose(lines(ax)["Mean curve, at an end"].get_ydata(), cd4_fit.mean([1]).item())
    assert "80% intervals\nCurves from 1 to 4 years" in ax.get_xlabel()
    with pytest.raises(geofpca.DataError, match=r"feature is 'top'\. Use one of 'average'"):
        plot.features(cd4_fit, "top")


def test_very_many_subjects_are_thinned(cd4_fit, monkeypatch):
    monkeypatch.setattr(ranked, "_MOST_SUBJECTS", 50)
    ax = plot.features(cd4_fit, "area")
    shown, every = lines(ax)["Subject"].get_ydata(), cd4_fit.features().estimate.sel(feature="area")
    assert len(shown) == 50
    assert np.abs(shown[:, None] - every.values).min(1).max() < 1e-8
    assert ax.get_xlabel().startswith("50 of 283 subjects")


def test_dates_are_dates_and_a_transform_is_undone():
    frame = helpers.table(n=30)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(700 * frame.time, "D")
    data = LongitudinalData.from_frame(frame.assign(time=dates, value=np.exp(frame.value)))
    fit = geofpca.fit(data, transform="log", **MODEL)
    ax = plot.features(fit, "peak_time")
    ax.figure.canvas.draw()
    assert lines(ax)["Subject"].get_ydata().dtype.kind == "M"
    values, logs = (plot.features(fit, response=own) for own in (True, False))
    assert (values.get_ylabel(), logs.get_ylabel()) == ("Peak of value", "Peak of log(value)")
    assert_allclose(np.log(values.lines[0].get_ydata()), logs.lines[0].get_ydata(), atol=0.01)


def test_each_outcome_has_a_panel_even_beyond_its_domain():
    frame = helpers.two_outcomes(n=50).query("outcome == 'a' or time < 0.6")
    fit = geofpca.fit(LongitudinalData.from_frame(frame, outcome="outcome"), **MODEL)
    found = fit.features().estimate.sel(feature="change")
    for ax, name in zip(plot.features(fit, "change").figure.axes, "ab", strict=True):
        assert_allclose(ax.lines[0].get_ydata(), np.sort(found.sel(outcome=name)))
    assert [ax.has_data() for ax in plot.features(fit, between=(0.2, 0.9)).figure.axes] == [1, 0]
