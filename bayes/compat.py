"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

import inspect
import threading
import warnings
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pytensor
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.mode import Mode

_MODERN = int(az.__version__.partition(".")[0]) >= 1


def container(groups: dict[str, xr.Dataset]) -> Any:
    """What the installed ArviZ takes natively."""
    return xr.DataTree.from_dict(groups) if _MODERN else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset | None:
    found = getattr(idata, name, None)
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def compile_model(model: Any) -> Any:
    """The model's log density for nutpie, with every chain starting from its own random point.

    The work is in the likelihood, which is NumPy already. The small graph around it runs in C, or
    in Python if there is no compiler. Numba would take longer to compile it than to sample.
    """
    mode = Mode("cvm", "fast_run")
    if not pytensor.config.cxx:
        mode = Mode("vm", "fast_run").excluding("fusion", "cxx_only")
    mode = mode.excluding("BlasOpt").including("local_remove_check_parameter")
    # What runs once, or once a draw, is not worth compiling.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        shapes = model.initial_point()
        outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
        (density, *values), joined = join_nonshared_inputs(shapes, outputs, model.value_vars)
        expand, density = pytensor.function([joined], values), rewrite_pregrad(density)
        gradient = pytensor.grad(density, joined)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        slope = pytensor.function([joined], [density, gradient], mode=mode)
    slope.trust_input, lock = True, threading.Lock()
    names, size = [variable.name for variable in model.free_RVs], sum(map(np.size, shapes.values()))

    # A compiled function keeps its work arrays, so chains must take turns.
    def log_density(position: Any) -> tuple[float, Any]:
        with lock, np.errstate(all="ignore"):
            try:
                value, gradient = slope(position)
            except (np.linalg.LinAlgError, ValueError):
                return -np.inf, np.zeros(size)
            return float(value), np.array(gradient)

    def variables(position: Any) -> dict[str, Any]:
        with lock:
            return {
                name: np.array(value) for name, value in zip(names, expand(position), strict=True)
            }

    return from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: variables,
        [np.dtype(float)] * len(names),
        [value.shape for value in variables(np.zeros(size)).values()],
        names,
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )


def nuts(compiled: Any, **options: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of the free variables, and the sampler's statistics under ArviZ's names."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        options["adaptation"] = "low_rank"
    else:
        options["low_rank_modified_mass_matrix"] = True
    trace = nutpie.sample(compiled, save_warmup=False, **options)
    draws, stats = group(trace, "posterior"), group(trace, "sample_stats")
    assert draws is not None
    assert stats is not None
    renamed = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
    kept = ["diverging", "energy", "step_size", "n_steps", *renamed]
    return draws, stats[kept].rename(renamed).drop_attrs()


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
