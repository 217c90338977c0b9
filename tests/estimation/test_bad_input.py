import helpers
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geofpca
from geofpca import DataError, LongitudinalData

FRAME = helpers.table(n=20)


def with_cell(column, entry):
    frame = FRAME.astype({column: object})
    frame.at[3, column] = entry
    return frame.infer_objects()


BAD_TABLES = {
    "empty: there are no rows": FRAME[:0],
    "empty once incomplete rows": FRAME.assign(value=np.nan),
    "only one subject": FRAME.assign(subject="a"),
    "only one visit": FRAME.assign(subject=range(len(FRAME))),
    "one distinct time": FRAME.assign(time=2.0),
    "values are constant": FRAME.assign(value=0.1),
    "'value' holds inf in row 3": with_cell("value", np.inf),
    "'time' holds -inf in row 3": with_cell("time", -np.inf),
    "'<50' in row 3, which is not a number": with_cell("value", "<50"),
    "'time' holds 'baseline' in row 3": with_cell("time", "baseline"),
    "not a number": FRAME.assign(value=FRAME.value + 1j),
    "cannot identify": with_cell("subject", [1]),
    "no column 'value'. The columns are 'subject', 'time', 'y'": FRAME.rename(
        columns={"value": "y"}
    ),
    "several columns called 'time'": pd.concat([FRAME, FRAME.time], axis=1),
    "another unit": FRAME.assign(value=FRAME.value * 1e200),
    "lies on the mean curve": FRAME.assign(value=2 * FRAME.time),
}


@pytest.mark.parametrize("cause", BAD_TABLES)
def test_bad_table(cause):
    with pytest.raises(DataError, match=cause):
        geofpca.fit(LongitudinalData.from_frame(BAD_TABLES[cause]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_basis": 4, "n_components": 5}, "n_components=5 is more than n_basis=4"),
        ({"n_basis": 0}, "n_basis must be a whole number"),
        ({"n_basis": 10**6}, "above the limit"),
        ({"n_components": 2.5}, "n_components must be a whole number"),
        ({"n_components": []}, "no candidates"),
        ({"mean": "spline"}, "mean is 'spline'"),
        ({"mean": np.nan}, "mean is nan"),
        ({"mean": lambda t: np.where(t > 0.5, np.nan, 0)}, "not finite at time"),
        ({"mean": lambda t: [1, 2]}, "a number for each"),
        ({"domain": (1, 0)}, "start < end"),
        ({"domain": (0, 0.5)}, "outside the domain"),
        ({"cv": "loo"}, "cv is 'loo'"),
    ],
)
def test_bad_option(options, cause):
    with pytest.raises(DataError, match=cause):
        geofpca.fit(LongitudinalData.from_frame(FRAME), **options)


def test_wrong_shapes():
    with pytest.raises(DataError, match="from_frame"):
        geofpca.fit(FRAME)
    with pytest.raises(DataError, match="lengths are 2, 2, 1"):
        LongitudinalData.from_arrays([1, 2], [1, 2], [1])
    with pytest.raises(DataError, match="Subject 1 has 2 times but 1 values"):
        LongitudinalData.from_lists([[1], [1, 2]], [[1], [1]])


@pytest.mark.parametrize("options", [{}, {"n_basis": 5, "n_components": 2}, {"mean": 0}])
@pytest.mark.parametrize("slopes", [0, 1])
def test_noise_free_data_are_flagged(options, slopes):
    frame = helpers.table()
    level, slope = np.random.default_rng(0).normal(size=(2, 60))[:, frame.subject]
    data = LongitudinalData.from_frame(frame.assign(value=level + slopes * slope * frame.time))
    with pytest.warns(geofpca.FitWarning) as caught:
        fit = geofpca.fit(data, **options)
    assert fit.singular
    assert any("noise variance is practically zero" in str(w.message) for w in caught)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["newton", "em"])
def test_basis_that_the_times_cannot_identify_is_flagged(seed, method):
    data = helpers.sample(seed, times=lambda rng, k: rng.choice([0, 0.4, 1], k))
    with pytest.warns(geofpca.FitWarning, match="do not identify"):
        assert geofpca.fit(data, n_basis=6, n_components=2, method=method).singular


ROW = st.tuples(
    st.integers(0, 4),
    st.sampled_from([0, 1e-9, 0.3, 0.5, 1, 50]),
    st.sampled_from([0, 1, -2.5, 3, 1e6]),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geofpca.FitWarning", "ignore:The model was chosen without")
@settings(max_examples=40)
@given(
    st.lists(ROW, min_size=3, max_size=14), st.sampled_from([{}, {"n_basis": 5, "n_components": 3}])
)
def test_degenerate_data_give_finite_results_or_a_data_error(rows, options):
    try:
        fit = geofpca.fit(
            LongitudinalData.from_arrays(*zip(*rows, strict=True), duplicates="keep"),
            max_iterations=30,
            **options,
        )
    except DataError:
        return
    assert np.isfinite([fit.cv_score, fit.log_likelihood, fit.noise_variance]).all()
    assert np.isfinite(fit.predict().to_dataarray()).all()
    assert np.isfinite(fit.scores().to_dataarray()).all()


def test_unpenalised_mean_that_the_times_cannot_identify_is_flagged():
    data = helpers.sample(times=lambda rng, k: rng.choice([0, 0.4, 1], k))
    with pytest.warns(geofpca.FitWarning, match="do not identify"):
        assert geofpca.fit(data, n_basis=2, n_components=2, mean_n_basis=6, mean_penalty=0).singular
