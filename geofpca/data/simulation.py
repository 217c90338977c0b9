"""Simulated data with a known truth: the paper's settings, or a user's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaln, xlog1py, xlogy

from geofpca.core import Array
from geofpca.core.geometry.basis import Basis, quadrature
from geofpca.errors import DataError, check_choice, check_count, is_number, quoted

from .container import LongitudinalData

Function = Callable[[Array], Any]

_NOISE: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "t4": lambda rng, size: rng.standard_t(4, size) / np.sqrt(2),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
}
_HYBRID = (1, 0.66, 0.52, 0.07, 9.47e-3, 1.28e-3, 1.74e-4, 2.35e-5, 3.18e-6, 4.30e-7)
# The usual number of subjects, the eigenvalues, and the size of the spline space if there is one.
_SETTINGS = {
    "easy": (200, np.arange(1, 4) ** -0.6, 5),
    "practical": (500, np.arange(1, 6) ** -0.6, 10),
    "challenging": (500, np.arange(1, 4) ** -0.6, None),
    "hybrid": (500, np.array(_HYBRID), 10),
}
_NODES, _WEIGHTS = quadrature(np.linspace(0, 1, 1001))


def _orthonormalised(functions: Function) -> Function:
    """Gram-Schmidt in L²[0, 1], in the order given."""
    values = functions(_NODES)
    root = np.linalg.cholesky(values * _WEIGHTS @ values.T)
    return lambda t: np.linalg.solve(root, functions(t))


def _spikes(t: Array) -> Array:
    bump, wave = np.exp(-40 * (t - 0.5) ** 2), np.sin(4 * np.pi * t)
    peaks = sum(
        np.exp(xlogy(a - 1, t) + xlog1py(b - 1, -t) - betaln(a, b))
        for a, b in ((50, 600), (70, 300))
    )
    return np.array([peaks + 10 * bump, wave, bump * wave])


def _splines(size: int, count: int) -> Function:
    """Waves projected onto the splines. The leading ones are quick enough to need every knot."""
    basis = Basis(size)
    half_waves = (2, 1, 3) if size == 5 else (3, 5, 2, 6, 4, 1, 0, 7, 8, 9)
    waves = np.cos(np.pi * np.outer(half_waves[:count], _NODES) - 0.6)
    coefficients = waves * _WEIGHTS @ basis(_NODES)
    return lambda t: coefficients @ basis(t).T


def _checked(functions: Function | Sequence[Function], domain: tuple[float, float]) -> Function:
    def stacked(t: Array) -> Array:
        if callable(functions):
            return np.atleast_2d(functions(t))
        return np.array([np.broadcast_to(function(t), t.shape) for function in functions], float)

    length = domain[1] - domain[0]
    values = stacked(domain[0] + length * _NODES)
    if values.shape[1:] != _NODES.shape:
        raise DataError("eigenfunctions must give one row for each component and a column a time.")
    gram = values * _WEIGHTS @ values.T * length
    if not (error := np.abs(gram - np.eye(len(gram)))).max() < 1e-2:
        j, k = np.unravel_index(error.argmax(), error.shape)
        raise DataError(
            f"The eigenfunctions must be orthonormal over {domain}, but the product of numbers "
            f"{j + 1} and {k + 1} integrates to {gram[j, k]:.3g}."
        )
    return stacked


@dataclass(frozen=True, eq=False)
class Truth:
    """What the data were drawn from, under the same names as on a fit."""

    eigenvalues: xr.DataArray
    noise_variance: float
    scores: xr.DataArray
    domain: tuple[float, float]
    _mean: Function
    _functions: Function

    def _times(self, time: Any) -> Array:
        return np.linspace(*self.domain, 101) if time is None else np.array(time, float, ndmin=1)

    def mean(self, time: Any = None) -> xr.DataArray:
        time = self._times(time)
        return xr.DataArray(self._mean(time) + np.zeros_like(time), {"time": time})

    def eigenfunctions(self, time: Any = None) -> xr.DataArray:
        time = self._times(time)
        coords = {"component": self.eigenvalues.component.values, "time": time}
        return xr.DataArray(self._functions(time), coords)

    def covariance(self, time: Any = None) -> xr.DataArray:
        time = self._times(time)
        values = self._functions(time)
        covariance = values.T * self.eigenvalues.values @ values
        return xr.DataArray(covariance, {"time": time, "time_2": time})


class Simulation(NamedTuple):
    data: LongitudinalData
    truth: Truth


def simulate(
    setting: str = "easy",
    *,
    n_subjects: int | None = None,
    noise_variance: float = 1 / 16,
    noise: str = "normal",
    mean: float | Function = 0.0,
    eigenvalues: Sequence[float] | None = None,
    eigenfunctions: Function | Sequence[Function] | None = None,
    domain: tuple[float, float] = (0.0, 1.0),
    visits: int | tuple[int, int] = (2, 10),
    design: Callable[[np.random.Generator, int], Any] | None = None,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw curves with normal scores, and observe them with noise. Gives (data, truth).

    Parameters
    ----------
    setting
        "easy", "practical", "challenging" or "hybrid". It supplies what is left out.
    noise
        "normal", "t4" or "exponential", each centred and scaled to `noise_variance`.
    eigenfunctions
        Orthonormal over `domain`: a function for each, or one that gives (component, time).
    visits
        The number of visits of a subject, or the fewest and the most.
    design
        `design(generator, visits)` gives one subject's times. Uniform if left out.
    """
    check_choice("setting", setting, list(_SETTINGS))
    check_choice("noise", noise, list(_NOISE))
    usual, variances, size = _SETTINGS[setting]
    n = check_count("n_subjects", usual if n_subjects is None else n_subjects)
    if not is_number(noise_variance) or noise_variance < 0:
        raise DataError(f"noise_variance must be zero or more, not {quoted(noise_variance)}.")
    if not callable(mean) and not is_number(mean):
        raise DataError(f"mean must be a number or a function of time, not {quoted(mean)}.")
    if np.shape(domain) != (2,) or not all(map(is_number, domain)) or domain[0] >= domain[1]:
        raise DataError(f"domain must be (start, end) with start < end, not {quoted(domain)}.")
    start, length = domain[0], domain[1] - domain[0]
    fewest, most = np.broadcast_to(visits, 2)
    check_count("The most visits", most, check_count("visits", fewest))

    if eigenfunctions is None:
        unit = _orthonormalised(_splines(size, len(variances)) if size else _spikes)
        functions = _checked(lambda t: unit((t - start) / length) / np.sqrt(length), domain)
    else:
        functions = _checked(eigenfunctions, domain)
    variances = variances if eigenvalues is None else np.array(eigenvalues, float, ndmin=1)
    if len(variances) != (rank := len(functions(np.array([start], float)))):
        raise DataError(f"There are {len(variances)} eigenvalues for {rank} eigenfunctions.")
    if not (np.isfinite(variances) & (variances >= 0)).all() or (np.diff(variances) > 0).any():
        raise DataError(f"eigenvalues must be zero or more, largest first, not {variances}.")

    rng = np.random.default_rng(seed)
    counts = rng.integers(fewest, most + 1, n)
    if design is None:
        time = start + length * rng.random(counts.sum())
    else:
        times = [np.array(design(rng, int(count)), float, ndmin=1) for count in counts]
        counts, time = np.array([len(own) for own in times]), np.concatenate(times)
        if not ((time >= start) & (time <= domain[1])).all():
            raise DataError(f"design gave times outside the domain {domain}.")
    subject = np.repeat(np.arange(n), counts)
    scores = rng.normal(size=(n, rank)) * np.sqrt(variances)
    components = {"component": np.arange(1, rank + 1)}
    truth = Truth(
        xr.DataArray(variances.copy(), components),
        noise_variance,
        xr.DataArray(scores, {"subject": np.arange(n)} | components),
        domain,
        mean if callable(mean) else lambda _: mean,
        functions,
    )
    value = truth._mean(time) + np.einsum("jk,kj->j", scores[subject], functions(time))
    value += np.sqrt(noise_variance) * _NOISE[noise](rng, len(time))
    return Simulation(LongitudinalData.from_arrays(subject, time, value), truth)
