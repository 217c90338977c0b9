import helpers
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import LongitudinalData, plot

FRAME = helpers.table(n=25)
DAYS = pd.to_timedelta(700 * FRAME.time, "D")
CASES = {
    "dates": (FRAME.assign(time=pd.Timestamp("2020-01-01") + DAYS), {}),
    "durations": (FRAME.assign(time=DAYS), {"n_components": 1}),
    "singular": (FRAME, {"noise_variance": 500}),
}


@pytest.mark.filterwarnings("ignore::geofpca.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_plot_draws_on_the_axes_it_is_given(case):
    frame, options = CASES[case]
    frame = frame.assign(subject="_$\\x{" + frame.subject.astype(str) + "$").rename(
        columns={"value": "$\\oops$"}
    )
    frame["$\\arm$"] = np.where(FRAME.subject % 2, "_$\\a$", "b")
    data = LongitudinalData.from_frame(
        frame, value="$\\oops$", time_unit="weeks", covariates=["$\\arm$"]
    )
    options = {"n_basis": [2, 4], "n_components": 2, "constant_effects": "$\\arm$"} | options
    fit = geofpca.fit(data, **options)
    figure, axes = plt.subplots(3, 6)
    names = sorted({*plot.__all__} - {"grades", "calibration", "risk", "survival"})
    for name, ax in zip(names, axes.flat[:17], strict=True):
        if name == "groups" and fit.singular:
            continue
        assert getattr(plot, name)(fit, ax=ax) is ax
        assert ax.has_data()
        assert ax.get_xlabel()
    # Read as mathematics, those labels would fail here.
    figure.canvas.draw()
    assert plot.mean(fit).get_xlabel() == ("time" if case == "dates" else "time (weeks)")


def test_plots_show_the_fits_numbers(cd4, cd4_fit):
    assert_allclose(plot.mean(cd4_fit).lines[1].get_ydata(), cd4_fit.mean())
    assert_allclose(
        plot.eigenfunctions(cd4_fit, 2).lines[1].get_ydata(), cd4_fit.eigenfunctions()[1]
    )
    curve = plot.trajectories(cd4_fit, [1049]).lines[1]
    assert_allclose(curve.get_ydata(), cd4_fit.predict().estimate.sel(subject=1049))
    time, value = next(helpers.by_subject(cd4))
    expected = value - cd4_fit.predict(time=time).estimate.values[0]
    assert_allclose(plot.residuals(cd4_fit).lines[0].get_ydata()[: len(time)], expected)
    pairs = [
        (s, t)
        for own, _ in helpers.by_subject(cd4)
        for j, s in enumerate(own)
        for t in np.delete(own, j)
    ]
    assert sorted(map(tuple, plot.design(cd4_fit).lines[0].get_xydata())) == sorted(pairs)
    assert len(plot.trajectories(cd4_fit, 1049).lines) == 3
    assert plot.scores(cd4_fit, 2).get_ylabel() == "Subjects"
    with pytest.raises(geofpca.DataError, match="no subject '12'"):
        plot.trajectories(cd4_fit, "12")
    with pytest.raises(geofpca.DataError, match="no component 4"):
        plot.modes(cd4_fit, 4)


def test_each_outcome_gets_a_panel_of_its_own_curves():
    data = geofpca.LongitudinalData.from_frame(helpers.two_outcomes(), outcome="outcome")
    fit = geofpca.fit(data, n_basis=3, n_components=2)
    panels = plot.mean(fit).figure.axes
    for ax, name in zip(panels, fit.outcomes, strict=True):
        assert ax.get_ylabel() == name
        assert len(ax.lines[0].get_xdata()) == (data.to_frame().outcome == name).sum()
        np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.mean().sel(outcome=name))
    assert len(plot.residuals(fit, outcome="b").figure.axes) == 1
    with pytest.raises(geofpca.DataError, match="outcome is 'c'"):
        plot.modes(fit, outcome="c")


def test_data_in_place_of_a_fit_are_named(cd4_fit):
    with pytest.raises(geofpca.DataError, match=r"plot\.design takes a fit"):
        plot.design(cd4_fit.data)


@pytest.mark.parametrize("draw", [plot.modes, plot.trajectories])
def test_a_legend_covers_no_curve(cd4_fit, draw):
    ax = draw(cd4_fit, ax=plt.subplots(figsize=(3.6, 2.9), layout="constrained")[1])
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    curves = [line.get_xydata() for line in ax.lines] + [
        band.get_paths()[0].vertices for band in ax.collections
    ]
    assert len(curves) >= 3
    assert box.count_contains(np.vstack(curves)) == 0


def test_a_number_for_a_label_that_is_text_is_explained():
    frame = helpers.table().astype({"subject": str})
    fit = geofpca.fit(geofpca.LongitudinalData.from_frame(frame), n_basis=3, n_components=1)
    with pytest.raises(geofpca.DataError, match=r"no subject 7\. The labels are text, such as '0'"):
        plot.trajectories(fit, [7])
