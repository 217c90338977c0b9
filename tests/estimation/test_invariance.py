import helpers
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geofpca

pytestmark = pytest.mark.filterwarnings("ignore::geofpca.FitWarning")

MODELS = st.sampled_from([{}, {"n_basis": 5, "n_components": 2, "mean": "local_linear"}])
LABELS = st.sampled_from(
    [lambda i: -i, lambda i: f"é{i}", lambda i: (i % 3, str(i)), lambda i: i if i % 2 else str(i)]
)


def fit(frame, model):
    return geofpca.fit(geofpca.LongitudinalData.from_frame(frame), **model)


@settings(max_examples=8)
@given(st.integers(0, 999), LABELS, MODELS)
def test_row_order_and_labels_do_not_matter(seed, label, model):
    frame = helpers.table(seed, 40).round({"time": 2})
    first = fit(frame, model)
    second = fit(
        frame.assign(subject=frame.subject.map(label)).sample(frac=1, random_state=seed), model
    )
    assert second.cv_score == pytest.approx(first.cv_score, abs=1e-5)
    assert_allclose(second.eigenfunctions(), first.eigenfunctions(), atol=1e-6)
    positions = second.data.subjects.get_indexer([label(i) for i in range(40)])
    assert_allclose(second.scores().estimate[positions], first.scores().estimate, atol=1e-6)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    clock=st.sampled_from([(0, 1e-6), (-50, 365.25), (1.7e9, 3e7)]),
    gauge=st.sampled_from([(0, 1e-9), (1e6, 1), (3, -1e8)]),
    model=MODELS,
)
@example(seed=0, clock=(1.7e9, 3e7), gauge=(0, 1e-9), model={})
@example(seed=0, clock=(1.7e9, 3e7), gauge=(1e6, 1), model={})
def test_results_rescale_with_the_units(seed, clock, gauge, model):
    (start, span), (offset, scale), frame = clock, gauge, helpers.table(seed, 40)
    first = fit(frame, model)
    second = fit(
        frame.assign(time=start + span * frame.time, value=offset + scale * frame.value), model
    )
    assert_allclose(second.eigenvalues / (scale**2 * span), first.eigenvalues, rtol=1e-6)
    assert second.noise_variance / scale**2 == pytest.approx(first.noise_variance, rel=1e-6)
    assert_allclose(second.eigenfunctions() * span**0.5, first.eigenfunctions(), atol=1e-6)
    shift = len(frame) * np.log(abs(scale))
    assert second.log_likelihood + shift == pytest.approx(first.log_likelihood, abs=1e-5)
    assert second.cv_score - 2 * shift == pytest.approx(first.cv_score, abs=1e-4)
    assert_allclose(
        (second.predict().estimate - offset) / scale, first.predict().estimate, atol=1e-6
    )
    assert_allclose(second.predict().sd / abs(scale), first.predict().sd, rtol=1e-6)
