"""The keywords of `geofpca.fit` that give a fitted model again, with no search."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geofpca.errors import FitWarning, warn
from geofpca.estimation.asked.options import ITERATIONS, Options
from geofpca.estimation.found.model import Model
from geofpca.estimation.prepared.domain import Domain
from geofpca.estimation.prepared.scaling import JointScaling, Scaling

# These are passed on as they were given, unless they have their defaults.
_AS_GIVEN = {
    "basis": "bspline",
    "method": "newton",
    "start": "auto",
    "noise_variance": None,
    "mean_penalty": None,
    "constant_effects": (),
    "varying_effects": (),
    "eigenvalue_effects": (),
    "hazard_effects": (),
}


def _times(domain: Domain, times: Sequence[float]) -> tuple[Any, ...]:
    decoded = domain.axis.decode(np.array(times))
    return tuple(decoded.tolist() if domain.axis.kind == "numbers" else decoded)


def _known_mean(scaling: Scaling) -> float | Callable[[Any], Any]:
    if scaling.centre.c.size == 1:
        return float(scaling.centre.c.item())
    return lambda time: scaling.centre(scaling.domain.axis.encode(time))


def _of_outcome(model: Model, options: Options) -> dict[str, Any]:
    """None stands for a keyword that this outcome does not need."""
    scaling, noise, mean = model.own, model.own_noise[0], model.alone.design.mean
    domain = scaling.domain
    kinds = {"joint": None, "local_linear": "local_linear"}
    return {
        "n_basis": model.block[1].size,
        "knots": model.knots,
        "noise": model.outcome_model.noise or "constant",
        "variance_functions": noise.varying or None,
        "max_serial_range": noise.serial.longest * domain.length if noise.serial else None,
        "mean": kinds[options.mean] if options.mean in kinds else _known_mean(scaling),
        "mean_n_basis": mean.size if mean else None,
        "family": None if scaling.family == "gaussian" else scaling.family,
        "transform": scaling.transform.name,
        "domain": _times(domain, [domain.start, domain.end]),
    }


def of(model: Model, options: Options, outcomes: Sequence[str]) -> dict[str, Any]:
    if model.ridge or any(model.design.tensions):
        warn(
            "This fit was saved by an earlier version, with a prior that no keyword gives. These "
            "options fit the same model without it.",
            FitWarning,
        )
    found: dict[str, Any] = {"n_components": model.rank, "shrinkage": model.shrinkage}
    each = [_of_outcome(outcome, options) for outcome in model.each]
    for name, first in each[0].items():
        values = {o: v[name] for o, v in zip(outcomes, each, strict=True) if v[name] is not None}
        if values:
            found[name] = first if all(other[name] == first for other in each) else values
    found |= {k: v for k, usual in _AS_GIVEN.items() if (v := getattr(options, k)) != usual}
    if model.penalty:
        found["penalty"] = model.penalty
    if (cv := options.cv_of(model.shrinkage)) != "approximate":
        found["cv"] = cv
    if options.max_iterations != ITERATIONS[options.method]:
        found["max_iterations"] = options.max_iterations
    if options.hazard_knots is not None:
        found["hazard_knots"] = _times(model.scaling.domain, options.hazard_knots)
    if isinstance(model.scaling, JointScaling):
        found["scale"] = dict(zip(outcomes, model.scaling.scales, strict=True))
    return {"n_basis": found.pop("n_basis")} | found
