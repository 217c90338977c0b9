"""The coordinates in which serial noise is sampled leave the plain form's posterior as it is."""

import warnings
from functools import cache

import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geofpca
from geofpca import LongitudinalData

with warnings.catch_warnings(action="ignore"):
    bayes = pytest.importorskip("geofpca.bayes", exc_type=ImportError)
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from geofpca.bayes import chains, compat
    from geofpca.bayes.recursion import arriving
    from geofpca.bayes.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore")

WHITENED = "serial_shocks_whitened__"


@pytest.fixture(autouse=True)
def uncompiled():
    with compat.uncompiled():
        yield


@cache
def fit_of(kind):
    size = {"n_basis": 2, "n_components": 1}
    if kind == "outcomes":
        data = LongitudinalData.from_frame(helpers.two_outcomes(n=20), outcome="outcome")
        return geofpca.fit(data, noise={"a": "constant", "b": "serial"}, **size)
    # Rounded times give ties, and two visits are as close as can be without one.
    frame = helpers.table(n=15).round({"time": 1})
    frame.loc[frame.index[:2], "time"] = 0.3, 0.1 + 0.2
    if kind == "logs":
        frame, size = frame.assign(value=np.exp(frame.value)), size | {"transform": "log"}
    noise = ["serial", "heavy"] if kind == "heavy" else "serial"
    return geofpca.fit(LongitudinalData.from_frame(frame, duplicates="keep"), noise=noise, **size)


def anywhere(model):
    rng = np.random.default_rng(0)
    return {name: rng.normal(size=own.shape) for name, own in model.initial_point().items()}


def function_of(model, outputs):
    outputs = model.replace_rvs_by_values(outputs)
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")


@pytest.mark.parametrize("kind", ["ties", "outcomes", "logs", "edited"])
def test_the_shocks_integrate_to_the_dense_density(kind):
    fit = fit_of("ties" if kind == "edited" else kind)
    model, rows = bayes.model(fit, form="plain"), Rows.of(fit)
    point = anywhere(model)
    curve = function_of(model, [model["curve"]])(point)[0]
    if kind == "edited":
        with model:
            mine = pm.HalfNormal("mine")
        model = pm.do(model, {"noise_sd": 2 * mine})
        point["mine_log__"] = point.pop("noise_sd_log__")
    names = "noise_variance", "serial_share", "serial_log_range"
    variance, share, log_range = function_of(model, [model[name] for name in names])(point)

    serial = np.isin(np.arange(len(curve)), model.coords["serial_visit"])
    near = np.exp(-abs(rows.clock - rows.clock[:, None]) / np.exp(log_range))
    near *= (rows.subject == rows.subject[:, None]) & serial & serial[:, None]
    sd = np.sqrt(np.atleast_1d(variance))[rows.outcome]
    covariance = (share * near + np.diag(1 - share * serial)) * sd * sd[:, None]
    dense = stats.multivariate_normal(curve, covariance).logpdf(rows.there(rows.value))
    # What is left is standard normal in the sampler's coordinates, so its integral is 1.
    left = stats.norm.logpdf(point[WHITENED]).sum() + rows.jacobian(rows.value).sum()
    found = model.compile_logp([model["serial_shocks"], *model.observed_RVs])(point)
    assert found == pytest.approx(dense + left, rel=1e-9)


def test_with_heavy_tails_the_coordinates_have_their_jacobian_and_their_way_back():
    model = bayes.model(fit_of("heavy"))
    point, shocks = anywhere(model), model["serial_shocks"]
    back = model.rvs_to_transforms[shocks].forward(shocks, *shocks.owner.inputs)
    given = function_of(model, [shocks, back])
    found, again = given(point)
    assert_allclose(again, point[WHITENED], atol=1e-9)
    # The map is linear, so unit steps give its matrix.
    steps = point[WHITENED] + np.eye(len(found))
    matrix = np.array([given(point | {WHITENED: step})[0] - found for step in steps])
    expected = stats.norm.logpdf(found).sum() + np.linalg.slogdet(matrix)[1]
    assert model.compile_logp([shocks])(point) == pytest.approx(expected)


def test_the_gradient_is_the_densitys():
    graph = chains.Graph.of(bayes.model(fit_of("heavy")))
    both = pytensor.function([graph.vector], [graph.density, graph.gradient])
    at, *steps = np.random.default_rng(0).normal(size=(4, len(graph.centre)))
    slopes = [(both(at + 1e-6 * step)[0] - both(at - 1e-6 * step)[0]) / 2e-6 for step in steps]
    assert_allclose(steps @ both(at)[1], slopes, rtol=1e-5)


def test_the_prior_of_the_shocks_ignores_the_values():
    drawn = pm.draw(bayes.model(fit_of("ties"), form="plain")["serial_shocks"], 50, random_seed=0)
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_each_backend_runs_the_recursion_both_ways(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    vectors = [pt.dvector() for _ in "abc"]
    ways = [arriving(*vectors), arriving(*vectors, reverse=True)]
    found = pytensor.function(vectors, ways, mode=mode)([1, 2, 3], [4, 5, 6], [7, 1, 0])
    assert_allclose(found, [[0, 1, 2 + 5 / 2], [2 + 15 / 4, 3, 0]])


def test_uncompiled_sums_and_products_work_on_whole_arrays():
    a, b, c = (pt.dvector() for _ in "abc")
    function = pytensor.function([a, b, c], pt.add(pt.mul(a, b, c), a, b))
    assert max(len(node.inputs) for node in function.maker.fgraph.apply_nodes) == 2
    assert_allclose(function([1, 2], [3, 4], [5, 6]), [19, 54])
