import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca
from geofpca import LongitudinalData
from geofpca.core.parts import Local
from geofpca.core.smoothers.mean import local_linear_mean
from geofpca.core.visits import Visits

SMALL = {"n_basis": 4, "n_components": 2}


def plain_local_linear(time, value, at, bandwidth):
    weights = np.exp(-0.25 * ((time - at[:, None]) / bandwidth) ** 2)
    return np.array(
        [np.polyfit(time - t, value, 1, w=w)[1] for t, w in zip(at, weights, strict=True)]
    )


def test_binned_smoother_matches_the_plain_one():
    data = helpers.sample(n=200)
    fit, at = geofpca.fit(data, mean="local_linear", **SMALL), np.linspace(0.01, 0.99, 23)
    expected = plain_local_linear(data.times, data.values, at, fit.bandwidth)
    assert_allclose(fit.mean(at), expected, atol=2e-3)


def test_bandwidth_minimises_the_error_on_left_out_subjects():
    frame = helpers.table(n=25, visits=(10, 15))
    fit = geofpca.fit(LongitudinalData.from_frame(frame), mean="local_linear", **SMALL)

    def error(bandwidth):
        total = 0
        for label, own in frame.groupby("subject"):
            time, value = frame[frame.subject != label].to_numpy()[:, 1:].T
            guess = plain_local_linear(time, value, own.time.to_numpy(), bandwidth)
            total += np.sum((guess - own.value) ** 2)
        return total

    # Binning moves the errors by a few parts in ten thousand.
    assert error(fit.bandwidth) < 1.001 * min(map(error, np.geomspace(0.02, 2, 12)))


def test_smoother_keeps_a_straight_line_across_a_gap():
    curves = helpers.curves(times=lambda rng, k: (0.8 + 0.4 * rng.random(k)) % 1)
    mean = local_linear_mean(Local((Visits(curves.time, 1 - 2 * curves.time, curves.offsets),)))
    assert_allclose(mean.curve, np.linspace(1, -1, len(mean.curve)), atol=1e-6)


@pytest.mark.parametrize(
    "known", [np.sin, np.sqrt, lambda t: 1.5, lambda t: 1.0 * (t > 0.3), lambda t: 1.0 * (t >= 0.3)]
)
def test_known_mean_equals_subtracting_it(known):
    frame = helpers.table().round({"time": 1})
    fit = geofpca.fit(LongitudinalData.from_frame(frame), mean=known, **SMALL)
    centred = LongitudinalData.from_frame(frame.assign(value=frame.value - known(frame.time)))
    assert fit.log_likelihood == pytest.approx(geofpca.fit(centred, mean=0, **SMALL).log_likelihood)
    at = np.random.default_rng(0).random(200)
    assert_allclose(fit.mean(at), known(at), atol=1e-9)
