import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import simpson

from geofpca import DataError, simulate
from geofpca.core.geometry.basis import Basis

GRID = np.linspace(0, 1, 2001)


@pytest.mark.parametrize(
    ("setting", "rank", "size"),
    [("easy", 3, 5), ("practical", 5, 10), ("challenging", 3, None), ("hybrid", 10, 10)],
)
def test_settings(setting, rank, size):
    data, truth = simulate(setting, seed=1)
    functions = truth.eigenfunctions(GRID).values
    assert_allclose(simpson(functions[:, None] * functions, x=GRID), np.eye(rank), atol=1e-6)
    assert set(np.diff(data.offsets)) == set(range(2, 11))
    if size:
        assert np.linalg.lstsq(Basis(size)(GRID), functions.T)[1].max() < 1e-15
        assert np.linalg.lstsq(Basis(size - 1)(GRID), functions.T)[1].max() > 1


def test_first_spike_is_the_authors():
    bumps = stats.beta.pdf(GRID, 50, 600) + stats.beta.pdf(GRID, 70, 300)
    bumps += 10 * np.exp(-40 * (GRID - 0.5) ** 2)
    first = simulate("challenging", seed=0).truth.eigenfunctions(GRID)[0]
    assert_allclose(first, bumps / np.sqrt(simpson(bumps**2, x=GRID)), rtol=1e-6)


def test_seed():
    assert_array_equal(simulate(seed=3).data.values, simulate(seed=3).data.values)
    assert simulate(seed=3).data.values[0] != simulate(seed=4).data.values[0]


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("normal", stats.norm()),
        ("t4", stats.t(4, scale=0.5**0.5)),
        ("exponential", stats.expon(-1)),
    ],
)
def test_values_are_the_truth_plus_the_named_noise(noise, law):
    data, truth = simulate(n_subjects=2000, noise=noise, noise_variance=1 / 8, mean=np.exp, seed=0)
    scores = np.repeat(truth.scores.values, np.diff(data.offsets), axis=0)
    signal = np.exp(data.times) + (scores * truth.eigenfunctions(data.times).values.T).sum(1)
    assert stats.kstest((data.values - signal) * 8**0.5, law.cdf).pvalue > 0.001
    assert_allclose(truth.scores.var("subject"), truth.eigenvalues, rtol=0.12)


def test_own_functions_and_design():
    data, truth = simulate(
        eigenfunctions=[lambda t: 0.5, lambda t: np.cos(np.pi * t / 4) / 2**0.5],
        eigenvalues=[4, 1],
        domain=(0, 4),
        visits=3,
        design=lambda rng, visits: np.arange(visits),
        seed=0,
    )
    assert data.times.tolist() == [0, 1, 2] * 200
    assert truth.covariance(0).item() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"setting": "hard"}, "setting is 'hard'"),
        ({"eigenfunctions": [np.sin], "eigenvalues": [1]}, "orthonormal"),
        ({"eigenvalues": [1, 0.5]}, "2 eigenvalues for 3"),
        ({"eigenvalues": [1, 2, 3]}, "largest first"),
        ({"design": lambda rng, visits: [2.0]}, "outside the domain"),
        ({"visits": (5, 2)}, "most visits"),
        ({"noise_variance": -1}, "noise_variance"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(DataError, match=cause):
        simulate(**options)
