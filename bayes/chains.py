"""Running nutpie's NUTS on a model of either form."""

import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pytensor
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.mode import Mode

from geofpca.internal import Array, Workers, one_blas_thread

from . import compat
from .draws import DRAW, labelled

_RENAMED = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
# With sampled scores a draw is worth about a third as much, so only every third is kept.
_THINNING = 3
# Among so many variables, weaker correlations than this eigenvalue shows are mostly noise.
_CLEAR_CORRELATION = 6.0


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    target_accept: float
    progress_bar: bool


def _log_density(model: Any) -> tuple[Callable[[Array], Any], Callable[[Array], Any], int]:
    """Functions of one vector, for the density with its gradient and for the free variables.

    The work is in the likelihood, which is NumPy already. The small graph around it runs in C, or
    in Python if there is no compiler. Numba would take longer to compile it than to sample.
    """
    mode = Mode("cvm", "fast_run")
    if not pytensor.config.cxx:
        mode = Mode("vm", "fast_run").excluding("fusion", "cxx_only")
    mode = mode.excluding("BlasOpt").including("local_remove_check_parameter")
    with compat.uncompiled():
        shapes = model.initial_point()
        outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
        (density, *values), joined = join_nonshared_inputs(shapes, outputs, model.value_vars)
        expand, density = pytensor.function([joined], values), rewrite_pregrad(density)
        gradient = pytensor.grad(density, joined)
    slope = pytensor.function([joined], [density, gradient], mode=mode)
    slope.trust_input = True
    return slope, expand, sum(map(np.size, shapes.values()))


def around_numpy(model: Any) -> Any:
    """The fast form for nutpie, with every chain starting from its own random point."""
    (slope, expand, size), lock = _log_density(model), threading.Lock()
    names = [variable.name for variable in model.free_RVs]

    # A compiled function keeps its work arrays, so calls must take turns.
    def log_density(position: Any) -> tuple[float, Any]:
        with lock, np.errstate(all="ignore"):
            try:
                value, gradient = slope(position)
            except (np.linalg.LinAlgError, ValueError):
                return -np.inf, np.zeros(size)
            return float(value), np.array(gradient)

    def variables(position: Any) -> dict[str, Any]:
        with lock:
            return dict(zip(names, map(np.array, expand(position)), strict=True))

    return from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: variables,
        [np.dtype(float)] * len(names),
        [value.shape for value in variables(np.zeros(size)).values()],
        names,
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )


def _nuts(
    model: Any, plain: bool, settings: Settings, cores: int, seeds: list[int]
) -> list[tuple[xr.Dataset, xr.Dataset]]:
    """The free variables and the statistics of one run for each seed."""
    names, found = [variable.name for variable in model.free_RVs], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Numba will use object")
        compiled = (
            nutpie.compile_pymc_model(model, var_names=names) if plain else around_numpy(model)
        )
    options = dict(zip(Settings.__annotations__, settings, strict=True)) | compat.low_rank()
    step = _THINNING if plain else 1
    if plain:
        options |= {"draws": step * settings.draws, "mass_matrix_eigval_cutoff": _CLEAR_CORRELATION}
    for seed in seeds:
        with one_blas_thread():
            trace = nutpie.sample(compiled, save_warmup=False, cores=cores, seed=seed, **options)
        free, stats = compat.group(trace, "posterior"), compat.group(trace, "sample_stats")
        assert free is not None
        assert stats is not None
        stats = stats[["diverging", "energy", "step_size", "n_steps", *_RENAMED]]
        # A divergence counts even where its draw is not kept.
        diverging = stats.diverging.values.reshape(settings.chains, -1, step).any(2)
        stats = stats.thin(draw=step).assign(diverging=(DRAW, diverging))
        stats = stats.assign_coords(draw=range(settings.draws))
        arrays = {name: free[name].values[:, ::step].copy() for name in names}
        found.append((labelled(model, arrays), stats.rename(_RENAMED).drop_attrs()))
    return found


def run(
    model: Any, form: str, settings: Settings, cores: int, seed: np.random.SeedSequence
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of the free variables, and the sampler's statistics. `cores` changes neither."""
    seeds = seed.generate_state(settings.chains).tolist()
    if form == "plain":
        return _nuts(model, True, settings, cores, seeds[:1])[0]
    # NumPy holds the interpreter, so the fast form needs processes where the plain has threads.
    shares = [own.tolist() for own in np.array_split(seeds, cores)]
    one = settings.draws, settings.tune, 1, settings.target_accept, settings.progress_bar
    batches = Workers(cores).map(partial(_nuts, model, False, Settings(*one), 1), shares)
    free, stats = (
        xr.concat(runs, "chain").assign_coords(chain=range(settings.chains))
        for runs in zip(*(own for batch in batches for own in batch), strict=True)
    )
    return free, stats
