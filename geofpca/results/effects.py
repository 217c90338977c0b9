"""The joint test of each covariate's effect."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from geofpca.core.inference.effect_tests import FTest, of_mean
from geofpca.estimation.model import Model
from geofpca.estimation.problem import Problem

from .sampling import Uncertainty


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


def _of_eigenvalues(uncertainty: Uncertainty, columns: tuple[int, ...], n: float) -> FTest:
    """Wald's test over all the components, by whichever covariance says less."""
    point, scaling = uncertainty.model.point, uncertainty.model.design.scaling
    places = point.unpack(np.arange(len(point.vector))).gamma
    places = places[:, [*map(scaling.index, columns)]].ravel() if places.size else places.ravel()
    if not (df := len(places)) or (residual := n - len(scaling) - df) < 1:
        return FTest(np.nan, df, 0)
    gamma, cells = point.vector[places], np.ix_(places, places)
    squares = [
        gamma @ np.linalg.pinv(own[cells], hermitian=True) @ gamma
        for own in (uncertainty.plain, uncertainty.sandwich)
    ]
    return FTest(float(min(squares)) / df * residual / n, df, residual)


def tested(problem: Problem, model: Model, uncertainty: Uncertainty) -> tuple[Effect, ...]:
    design, found = model.design, []
    names = getattr(model.scaling, "names", ["mean"])
    objective = problem.objective_of(model)
    for name, columns in _columns(model, design.varying + design.constant):
        for j, outcome in enumerate(names):
            found.append(Effect(name, outcome, *of_mean(objective, model.point, columns, j)))
    for name, columns in _columns(model, design.scaling):
        test = _of_eigenvalues(uncertainty, columns, objective.cohort.effective_size)
        found.append(Effect(name, "eigenvalues", *test))
    return tuple(found)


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
