"""What follows from a model's draws: scores, log-likelihoods and predictive values."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import norm

from geofpca import Fit
from geofpca.internal import Array, outcome_of_rows, time_axis

from . import compat
from .draws import DRAW, evaluated, for_each, labelled
from .fast import Marginal
from .graph import build
from .plain import SOME_ROWS
from .prior import Coordinates


@contextmanager
def _quietly() -> Iterator[None]:
    """For PyMC's passes over the draws, which would log what they sample."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with compat.uncompiled():
            yield
    finally:
        logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """PyMC's predictive sampling swallows Ctrl-C, and leaves zeros for the draws not made."""
    usual, swallowed = signal.getsignal(signal.SIGINT), []
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def noting(number: int, frame: Any) -> None:
        try:
            usual(number, frame)
        except KeyboardInterrupt as interrupt:
            swallowed.append(interrupt)
            raise

    signal.signal(signal.SIGINT, noting)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if swallowed:
            raise swallowed[0]


def observed_by(fit: Fit) -> xr.Dataset:
    data = fit.data
    described = {
        "subject": np.repeat(compat.subject_labels(data.subjects), np.diff(data.offsets)),
        "time": time_axis(data).decode(data.times),
        **({"outcome": outcome_of_rows(data)} if fit.outcomes[1:] else {}),
    }
    coords = {f"observation_{name}": ("observation", own) for name, own in described.items()}
    values = {"value": ("observation", data.values.copy())}
    return xr.Dataset(values, {"observation": np.arange(data.n_observations), **coords})


def _joined(group: xr.Dataset) -> xr.Dataset:
    """With the observed variables of different kinds of outcome as one `value`."""
    dims = {name: str(own.dims[-1]) for name, own in group.items() if own.dims}
    parts = {name: dim for name, dim in dims.items() if dim.startswith(SOME_ROWS)}
    if not parts:
        return group.drop_attrs()
    arrays = [group[name].rename({dim: "observation"}) for name, dim in parts.items()]
    whole = xr.concat(arrays, "observation").sortby("observation")
    return group.drop_dims(parts.values()).assign(value=whole).drop_attrs()


def observed_in(model: Any) -> xr.Dataset:
    """What an edited model observes, which need not be the values as they are."""
    with compat.uncompiled():
        arrays = {v.name: model.rvs_to_values[v].eval()[None, None] for v in model.observed_RVs}
    return _joined(labelled(model, arrays)).isel(chain=0, draw=0, drop=True)


class Derived:
    """What follows from the draws `free` of a model of either form."""

    def __init__(
        self, space: Coordinates, model: Any, form: str, free: xr.Dataset, seed: Any
    ) -> None:
        self._space, self._model, self._free, self._fast = space, model, free, form == "fast"
        self._generator = np.random.default_rng(seed)
        self.sampled = free.merge(evaluated(model, free, (v.name for v in model.deterministics)))

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal(self._space)

    @cached_property
    def _flat(self) -> Array:
        if self._fast:
            return self.sampled.parameters.values
        model = build(self._space, None)
        free = self._free[[variable.name for variable in model.free_RVs]]
        return evaluated(model, free, ["parameters"]).parameters.values

    @cached_property
    def _weights(self) -> Array:
        return for_each(lambda flat: [self._marginal.weights(flat, self._generator)], self._flat)[0]

    @cached_property
    def _left_out(self) -> Any:
        return norm(*for_each(self._marginal.left_out, self._flat))

    def _by_visit(self, values: Array) -> xr.Dataset:
        return labelled(self._model, {"value": values})

    def scores(self) -> xr.DataArray:
        if not self._fast:
            return self.sampled.scores
        loadings = self.sampled.loadings / np.sqrt(self.sampled.eigenvalues)
        (L,) = for_each(lambda flat: [self._marginal.point(flat).L], self._flat)
        scores = self._weights @ (L.mT @ loadings.values) * np.sqrt(self._space.model.scaling.unit)
        labels = {"subject": list(self._model.coords["subject"]), "component": loadings.component}
        return xr.DataArray(scores, labels, (*DRAW, "subject", "component"))

    def minor(self, times: Array) -> Array:
        """What the components that a shrunk fit does not give add to each subject's curve."""
        weights = self._weights if self._fast else self.sampled.standard_scores.values
        B = (self.sampled.loadings / np.sqrt(self.sampled.eigenvalues)).values
        L = self.sampled.factor.values
        return weights @ ((L - B @ (B.mT @ L)).mT @ self._space.model.functions(times))

    def by_subject(self) -> xr.Dataset:
        if self._fast:
            return self.sampled.log_likelihood.to_dataset(name="value")
        (values,) = for_each(lambda flat: [self._marginal.log_density(flat)], self._flat)
        subjects = {"subject": list(self._model.coords["subject"])}
        return xr.Dataset(
            {"value": ((*DRAW, "subject"), values)}, {**self._free[[*DRAW]].coords, **subjects}
        )

    def by_visit(self) -> xr.Dataset:
        if self._fast:
            rows = self._space.rows
            found = self._left_out.logpdf(rows.there(rows.value)) + rows.jacobian(rows.value)
            return self._by_visit(found)
        with _quietly():
            idata = compat.container({"posterior": self._free})
            options = {"extend_inferencedata": False, "progressbar": False}
            found = pm.compute_log_likelihood(idata, model=self._model, **options)
        return _joined(compat.dataset(found))

    def predictive(self, layout: str) -> xr.Dataset:
        """For the same subjects."""
        if not self._fast:
            return self.forward()
        if layout == "visit":
            # Without a size, SciPy would drop the axis of a single chain.
            size = *self._flat.shape[:2], len(self._space.rows.value)
            return self._by_visit(self._space.rows.back(self._left_out.rvs(size, self._generator)))
        (values,) = for_each(
            lambda flat, own: [self._marginal.simulate(flat, self._generator, own)],
            self._flat,
            self._weights,
        )
        return self._by_visit(values)

    def forward(self) -> xr.Dataset:
        """The observed variables, with whatever has no draws taken from its prior."""
        with _quietly(), _interruptible(), warnings.catch_warnings():
            # Potentials have shaped the draws already.
            warnings.filterwarnings("ignore", "The effect of Potentials")
            found = pm.sample_posterior_predictive(
                self._free, self._model, random_seed=self._generator, progressbar=False
            )
        return _joined(compat.dataset(found.posterior_predictive))
