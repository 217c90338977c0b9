"""The joint test of each covariate's effect."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from geofpca.core import Array
from geofpca.core.inference.effect_tests import FTest, of_eigenvalues, of_mean
from geofpca.estimation.found.model import Model
from geofpca.estimation.prepared.problem import Problem


class Effect(NamedTuple):
    covariate: str
    on: str  # "mean", one of several outcomes, or "eigenvalues"
    statistic: float
    df: float
    residual_df: float


def _columns(model: Model, used: tuple[int, ...]) -> Iterator[tuple[str, tuple[int, ...]]]:
    encoding = model.scaling.encoding
    for covariate in encoding.covariates:
        if (columns := encoding.columns([covariate.name]))[0] in used:
            yield covariate.name, columns


def tested(problem: Problem, model: Model) -> tuple[Effect, ...]:
    design, found = model.design, []
    names = getattr(model.scaling, "names", ["mean"])
    objective = model.objective(problem)
    for name, columns in _columns(model, design.varying + design.constant):
        for j, outcome in enumerate(names):
            found.append(Effect(name, outcome, *of_mean(objective, model.point, columns, j)))
    for name, columns in _columns(model, design.scaling):
        fewer = replace(design, scaling=tuple(j for j in design.scaling if j not in columns))
        without = replace(model, design=fewer).objective(problem)
        test = of_eigenvalues(objective, model.point, columns, without)
        found.append(Effect(name, "eigenvalues", *test))
    return tuple(found)


def contradictions(
    model: Model, bounds: Array, level: float, effects: Callable[[], tuple[Effect, ...]]
) -> Iterator[str]:
    """Where `bounds` (component, term, bound) show an effect that its test does not.

    The tests are asked for only if some interval leaves out zero.
    """
    clear = (bounds[..., 0] > 0) | (bounds[..., 1] < 0)
    for name, columns in _columns(model, model.design.scaling):
        if not clear[:, np.isin(model.design.scaling, columns)].any():
            continue
        for own in effects():
            if own[:2] == (name, "eigenvalues") and (p := FTest(*own[2:]).p_value) > 1 - level:
                yield (
                    f"An interval for the effect of {name!r} on an eigenvalue leaves out zero, but "
                    f"its joint test has p = {p:.2g}. Go by the test: the intervals are for one "
                    "component at a time, and are too narrow if a few subjects have extreme scores."
                )


def labelled(effects: tuple[Effect, ...]) -> xr.Dataset:
    numbers = np.array([own[2:] for own in effects], float).reshape(-1, 3)
    variables = dict(zip(FTest._fields, numbers.T, strict=True))
    variables["p_value"] = np.array([FTest(*row).p_value for row in numbers])
    labels = {
        "effect": [own.covariate + f" on {own.on}" * (own.on != "mean") for own in effects],
        "covariate": [own.covariate for own in effects],
        "on": [own.on for own in effects],
    }
    return xr.Dataset(
        {name: ("effect", column) for name, column in variables.items()},
        {name: ("effect", np.array(own, str)) for name, own in labels.items()},
    )
