import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import DataError, LongitudinalData


def test_labels(cd4, cd4_fit):
    fit = cd4_fit
    assert fit.eigenvalues.component.values.tolist() == [1, 2, 3]
    assert (np.diff(fit.eigenvalues) < 0).all()
    assert fit.explained_variance_ratio.sum() == pytest.approx(1)
    assert fit.mean().dims == fit.mean(2.0).dims == ("time",)
    assert fit.eigenfunctions().dims == ("component", "time")
    assert fit.covariance().dims == ("time", "time_2")
    assert fit.scores().sd.dims == ("subject", "component")
    assert fit.predict().lower.dims == ("subject", "time")
    assert fit.predict().indexes["subject"].equals(cd4.subjects)
    assert (fit.domain, fit.time_unit) == ((0.1, 5.9), "years")


def test_eigenfunctions_are_orthonormal_with_positive_integrals(cd4_fit):
    helpers.assert_orthonormal(cd4_fit)
    assert (cd4_fit.eigenfunctions(np.linspace(0.1, 5.9, 2001)).integrate("time") > 0).all()


def test_log_likelihood_is_the_dense_one_in_the_users_units(cd4, cd4_fit):
    dense = [helpers.dense_log_density(cd4_fit, *own) for own in helpers.by_subject(cd4)]
    assert_allclose(cd4_fit.cross_validation.log_likelihood, dense)
    assert cd4_fit.log_likelihood == pytest.approx(sum(dense), rel=1e-10)


def test_scores_and_trajectory_of_a_new_subject_equal_dense_conditioning(cd4_fit):
    fit, time, value, at = cd4_fit, [0.5, 0.5, 4.0], [40.0, 37.0, 12.0], [0.1, 2.0, 5.9]
    new = LongitudinalData.from_lists([time], [value], subjects=["new"])
    precision = np.linalg.inv(fit.covariance(time).values + fit.noise_variance * np.eye(3))
    cross = (fit.eigenvalues * fit.eigenfunctions(time)).values
    estimate = cross @ precision @ (value - fit.mean(time).values)
    covariance = np.diag(fit.eigenvalues) - cross @ precision @ cross.T
    scores = fit.scores(new).sel(subject="new")
    assert_allclose(scores.estimate, estimate)
    assert_allclose(scores.sd**2, covariance.diagonal())

    functions = fit.eigenfunctions(at).values
    curve = fit.predict(new, at, level=0.9, noise=True, plug_in=True).sel(subject="new")
    assert_allclose(curve.estimate, fit.mean(at) + estimate @ functions)
    assert_allclose(curve.sd**2, np.diag(functions.T @ covariance @ functions) + fit.noise_variance)
    assert_allclose(curve.upper - curve.lower, 2 * 1.644853627 * curve.sd)


def test_no_extrapolation(cd4_fit):
    for method in (cd4_fit.mean, cd4_fit.eigenfunctions, cd4_fit.covariance):
        with pytest.raises(DataError, match=r"Time 7 is outside the domain, 0\.1 to 5\.9 years"):
            method([1, 7])
    with pytest.raises(DataError, match="outside the domain"):
        cd4_fit.scores(LongitudinalData.from_lists([[0.0]], [[30]]))
    with pytest.raises(DataError, match="missing"):
        cd4_fit.predict(time=[1, np.nan])
    with pytest.raises(DataError, match="level"):
        cd4_fit.predict(level=95)


def test_fit_is_immutable(cd4_fit):
    before = repr(cd4_fit), float(cd4_fit.selection.cv_score[0])
    cd4_fit.eigenvalues[0] = 0
    cd4_fit.selection.cv_score[0] = 0
    with pytest.raises(AttributeError):
        cd4_fit.noise_variance = 1
    with pytest.raises(ValueError, match="read-only"):
        cd4_fit.data.values[0] = 0
    assert (repr(cd4_fit), float(cd4_fit.selection.cv_score[0])) == before


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2021-03-01")])
def test_dates_and_durations_come_back_as_such(origin):
    frame = helpers.table().assign(time=lambda f: (700 * f.time).round())
    timed = frame.assign(time=origin + pd.to_timedelta(frame.time, "D"))
    model = {"n_basis": 4, "n_components": 2}
    in_weeks = geofpca.fit(LongitudinalData.from_frame(timed, time_unit="weeks"), **model)
    plain = geofpca.fit(LongitudinalData.from_frame(frame), **model)
    assert_allclose(in_weeks.eigenvalues, plain.eigenvalues / 7, rtol=1e-6)
    assert in_weeks.eigenvalues.attrs["time_unit"] == "weeks"
    assert "weeks" in repr(in_weeks)

    when = origin + pd.Timedelta(days=100)
    in_days = LongitudinalData.from_frame(timed)
    for given in (when, str(when), [when]):
        curves = in_weeks.predict(in_days, given)
        assert curves.time.values[0] == when
        assert_allclose(curves.estimate, plain.predict(time=100).estimate, rtol=1e-6)
    assert_allclose(in_weeks.mean(in_weeks.mean().time), plain.mean(), rtol=1e-6)
    with pytest.raises(DataError, match="given as numbers"):
        in_weeks.mean(100)
    with pytest.raises(DataError, match="Write"):
        in_weeks.mean(["100"])


def test_new_data_must_count_time_as_the_fit_does():
    frame = helpers.table()
    fit = geofpca.fit(LongitudinalData.from_frame(frame, since_first_visit=True), n_basis=2)
    with pytest.warns(geofpca.DataWarning, match="since_first_visit=True"):
        fit.scores(LongitudinalData.from_lists([[0.2, 0.3]], [[1, 2]]))
    with pytest.raises(DataError, match="since_first_visit=True"):
        fit.scores(LongitudinalData.from_lists([[pd.Timestamp("2020-01-01")]], [[1]]))


def test_summaries_keep_the_users_text_as_text():
    data = LongitudinalData.from_frame(
        helpers.table().rename(columns={"value": "<b>"}), value="<b>"
    )
    fit = geofpca.fit(data, n_basis=4, n_components=2)
    assert "of <b> over time" in repr(fit)
    assert "of &lt;b&gt; over time" in fit._repr_html_()
    assert f"{fit.log_likelihood:.2f}" in fit._repr_html_()


def test_residuals_name_their_rows(cd4, cd4_fit):
    table, frame = cd4_fit.residuals().to_dataframe(), cd4.to_frame()
    assert (list(table.subject), list(table.time)) == (list(frame.id), list(frame.years))
