"""A model and its options as the groups of a saved fit, and back."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import PPoly

from geofpca.core.geometry.parameters import Point
from geofpca.core.geometry.warp import Warp
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.hazard import Hazard
from geofpca.core.likelihood.joint_noise import JointNoise
from geofpca.core.likelihood.noise import Noise, Serial
from geofpca.core.likelihood.prior import Prior, Ridge, Shrinkage
from geofpca.data.tables.timeaxis import TimeAxis
from geofpca.estimation.asked.options import NOISES, Options
from geofpca.estimation.asked.specification import OutcomeModel
from geofpca.estimation.found.model import Levels, Model
from geofpca.estimation.prepared.covariates import Covariate, Encoding
from geofpca.estimation.prepared.domain import Domain
from geofpca.estimation.prepared.events import Events
from geofpca.estimation.prepared.families import Grades
from geofpca.estimation.prepared.joint_problem import stacked
from geofpca.estimation.prepared.problem import design_of, noise_of, with_hazard
from geofpca.estimation.prepared.scaling import JointScaling, Scaling
from geofpca.estimation.prepared.transform import Transform

from .nodes import arrays_of, as_node, settings_of


def _outcome_node(model: Model) -> xr.Dataset:
    scaling, basis, mean = model.own, model.block[1], model.alone.design.mean
    return as_node(
        {
            "warp": (("part", "node"), astuple(basis.warp) if basis.warp else np.empty((3, 0))),
            "centre": (("power", "piece"), scaling.centre.c),
            "breaks": ("edge", scaling.centre.x),
        },
        n_basis=basis.size,
        mean_n_basis=mean and mean.size,
        mean_tension=sum(model.alone.design.tensions),
        choice={"knots": model.knots}
        | {part: getattr(model.outcome_model, part) for part in NOISES},
        serial=model.own_noise[0].serial,
        noise_means=model.noise_means,
        t_scale=model.t_scale,
        highest=model.highest,
        spread=scaling.spread,
        kind=scaling.kind,
        weight=scaling.weight,
        grades=scaling.grades,
        transform=asdict(scaling.transform),
        domain=asdict(scaling.domain),
    )


def to_nodes(model: Model, options: Options) -> dict[str, xr.Dataset]:
    point, scaling, joint = model.point, model.scaling, {}
    if isinstance(scaling, JointScaling):
        joint = {"outcomes": scaling.names, "scales": scaling.scales, "spread": scaling.spread}
    shrunk = model.prior if isinstance(model.prior, Shrinkage) else None
    shared = as_node(
        {
            "B": (("basis", "positive"), point.B),
            "null_functions": (("basis", "zero"), model.null_functions),
            "zeta": ("positive", point.zeta),
            "beta": ("coefficient", point.beta),
            "gamma": (("positive", "covariate"), point.gamma),
            "theta": ("shape", point.theta),
            **({"target": (("basis", "basis_2"), shrunk.target)} if shrunk else {}),
        },
        shrinkage=shrunk and (shrunk.subjects, *shrunk.taus),
        kept=model.kept,
        events=scaling.events and asdict(scaling.events),
        ridge=model.ridge and model.ridge.variances,
        tau=point.tau,
        weight=scaling.weight,
        refined=model.noise.refined,
        penalty=model.penalty,
        smoothing=model.smoothing,
        covariates=[asdict(covariate) for covariate in scaling.encoding.covariates],
        options=asdict(options),
        **joint,
    )
    each = {f"outcome_{j}": _outcome_node(own) for j, own in enumerate(model.each)}
    return {"model": shared, **each}


def _outcome(
    saved: dict[str, Any], options: Options, encoding: Encoding
) -> tuple[Scaling, Design, Noise, Levels]:
    domain = Domain(**saved["domain"] | {"axis": TimeAxis(**saved["domain"]["axis"])})
    options = replace(
        options.plain_noise, mean_n_basis=saved["mean_n_basis"], **saved.get("kind", {})
    )
    options = replace(options, mean_tension=saved.get("mean_tension", 0.0), shrinkage=0.0)
    centre = PPoly(saved["centre"], saved["breaks"])
    scaling = Scaling(
        domain, centre, saved["spread"], encoding, 0.0, options.family, options.latent
    )
    scaling = replace(
        scaling, weight=saved.get("weight", 1.0), grades=Grades(*saved.get("grades", ()))
    )
    scaling = replace(scaling, transform=Transform(**saved.get("transform", {})))
    parts, serial = {k: v for k, v in saved["choice"].items() if k in NOISES}, saved["serial"]
    warp = Warp(*saved["warp"]) if saved["choice"].get("knots") == "visits" else None
    return (
        scaling,
        design_of(options, encoding, saved["n_basis"], warp),
        noise_of(
            OutcomeModel(saved["n_basis"], **parts),
            options,
            scaling,
            warp,
            serial and Serial(*serial),
        ),
        Levels(saved["noise_means"], saved["t_scale"], saved.get("highest")),
    )


def _events(saved: dict[str, Any], version: int) -> Events:
    hazard = saved["hazard"]
    if version < 4:
        hazard = hazard | {"knots": (hazard["knots"],) * len(saved["causes"])}
    return Events(Hazard(**hazard), saved["causes"], saved["counts"])


def from_nodes(nodes: Mapping[str, xr.DataTree], version: int) -> tuple[Model, Options]:
    def contents(name: str) -> dict[str, Any]:
        return arrays_of(nodes[name]) | settings_of(nodes[name])

    saved = contents("model")
    options = Options(**{k: v for k, v in saved["options"].items() if k != "dear_to_shrink"})
    each: list[dict[str, Any]]
    if version == 1:
        saved |= {"null_functions": saved["idle"], "theta": np.empty(0)}
        sizes = {"n_basis": len(saved["B"]), "mean_n_basis": options.mean_n_basis}
        each = [
            saved | sizes | {"choice": {}, "serial": None, "noise_means": (1.0,), "t_scale": 1.0}
        ]
    else:
        each = [contents(f"outcome_{j}") for j in range(options.n_outcomes)]
    encoding = Encoding(tuple(Covariate(**covariate) for covariate in saved["covariates"]))
    scalings, designs, noises, levels = zip(
        *(_outcome(own, options, encoding) for own in each), strict=True
    )
    scaling, design, noise = scalings[0], designs[0], noises[0]
    if each[1:]:
        scaling = JointScaling.of(scalings, saved["outcomes"], saved["scales"], None)
        scaling = replace(scaling, spread=saved["spread"], weight=saved.get("weight", 1.0))
        design, noise = stacked(list(designs), scaling.weights), JointNoise.of(noises)
    if events := saved.get("events"):
        scaling = replace(scaling, events=_events(events, version))
    noise = with_hazard(replace(noise, refined=saved.get("refined", False)), scaling)
    point = Point(*(saved[name] for name in ("B", "zeta", "tau", "beta", "gamma", "theta")))
    spare, penalty, smoothing = (saved[name] for name in ("null_functions", "penalty", "smoothing"))
    ridge = Ridge(design.basis, tuple(saved["ridge"])) if saved.get("ridge") else None
    prior: Prior | None = ridge
    if "target" in saved:
        subjects, *taus = saved["shrinkage"]
        prior = Shrinkage(subjects, saved["target"], tuple(taus), ridge)
    model = Model(scaling, design, noise, point, spare, penalty, smoothing, levels)
    return replace(model, prior=prior, kept=saved.get("kept")), options
