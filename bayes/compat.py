"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

import inspect
import warnings
from functools import reduce
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import FAST_COMPILE
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter

_MODERN = int(az.__version__.partition(".")[0]) >= 1


def container(groups: dict[str, xr.Dataset]) -> Any:
    """What the installed ArviZ takes natively."""
    return xr.DataTree.from_dict(groups) if _MODERN else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset | None:
    return dataset(getattr(idata, name, None))


def dataset(found: Any) -> Any:
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def low_rank() -> dict[str, Any]:
    """nutpie's option for a mass matrix that learns the strongest correlations."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def _in_pairs(graph: Any, node: Any) -> Any:
    """Uncompiled, PyTensor 2 works out a sum or product of many arrays entry by entry."""
    if len(node.inputs) < 3:
        return None
    return [reduce(node.op, (own.astype(node.outputs[0].dtype) for own in node.inputs))]


def uncompiled() -> Any:
    """A context for what runs once, or once a draw, and is not worth compiling."""
    # PyTensor ends its own algebra before place 40.
    rewrite = WalkingGraphRewriter(node_rewriter([pt.add, pt.mul])(_in_pairs))
    mode = FAST_COMPILE.register((rewrite, 40))
    return pytensor.config.change_flags(cxx="", mode=mode)


def mixing(draws: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The rank-normalised R-hat and the bulk effective sample size."""
    with warnings.catch_warnings(action="ignore"):
        return az.rhat(draws, method="rank"), az.ess(draws, method="bulk")


def loo(log_likelihood: xr.DataArray, efficiency: float) -> tuple[Any, ...]:
    """Each subject's PSIS-LOO log density and Pareto k, or NaN if the draws are too few."""
    draws = log_likelihood.to_dataset(name="value")
    idata = container({"posterior": draws, "log_likelihood": draws})
    # High values of k are reported with the comparison.
    with warnings.catch_warnings(action="ignore"):
        try:
            result = az.loo(idata, pointwise=True, reff=efficiency)
        except ValueError:
            # ArviZ 1 refuses a tail of under five draws, or one in which a chain was stuck.
            return tuple(np.full((2, log_likelihood.sizes["subject"]), np.nan))
    return (result.elpd_i if _MODERN else result.loo_i).values, result.pareto_k.values


def subject_labels(subjects: pd.Index) -> Any:
    """The labels if they are numbers or text. Others become text, which netCDF can store."""
    if subjects.dtype.kind in "iuf" or subjects.inferred_type == "string":
        return subjects.to_numpy()
    text = np.array([str(label) for label in subjects], object)
    return text if len(set(text)) == len(text) else np.array([repr(s) for s in subjects], object)
