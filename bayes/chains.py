"""Running nutpie's NUTS on a model of either form."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pytensor
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.mode import Mode

from geofpca.internal import Workers, job, one_blas_thread

from . import compat
from .draws import DRAW, labelled

_RENAMED = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
# With sampled scores a draw is worth about a third as much, so only every third is kept.
_THINNING = 3
# Among so many variables, weaker correlations than this eigenvalue shows are mostly noise.
_CLEAR_CORRELATION = 6.0
# An impossible start moves towards PyMC's own, until a millionth of the way is left.
_HALVINGS = 20


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    target_accept: float
    progress_bar: bool


class Graph(NamedTuple):
    """A model as functions of one vector. Unlike the model, it can go to another process."""

    vector: Any
    density: Any
    gradient: Any
    free: dict[str, Any]
    centre: Any  # PyMC's initial point
    checked: bool  # whether the model wants its parameters checked

    @classmethod
    def of(cls, model: Any) -> "Graph":
        with compat.uncompiled():
            point = model.initial_point()
            outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
            (density, *values), vector = join_nonshared_inputs(point, outputs, model.value_vars)
            gradient = pytensor.grad(density := rewrite_pregrad(density), vector)
        free = {variable.name: own for variable, own in zip(model.free_RVs, values, strict=True)}
        centre = np.concatenate([np.ravel(point[own.name]) for own in model.value_vars])
        return cls(vector, density, gradient, free, centre, model.check_bounds)


def around_numpy(graph: Graph) -> Any:
    """The fast form for nutpie, with every chain starting from its own random point.

    The work is in the likelihood, which is NumPy already. The small graph around it runs in C, or
    in Python if there is no compiler. Numba would take longer to compile it than to sample.
    """
    mode = Mode("cvm", "fast_run")
    if not pytensor.config.cxx:
        mode = Mode("vm", "fast_run").excluding("fusion", "cxx_only")
    # As in `pm.sample`, a parameter outside its range has a density of zero.
    checks = "check_parameter_to_ninf_switch" if graph.checked else "remove_check_parameter"
    mode = mode.excluding("BlasOpt").including(f"local_{checks}")
    with compat.uncompiled():
        expand = pytensor.function([graph.vector], list(graph.free.values()))
    slope = pytensor.function([graph.vector], [graph.density, graph.gradient], mode=mode)
    slope.trust_input, lock = True, threading.Lock()
    names, size = list(graph.free), len(graph.centre)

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

    def start(seed: int) -> Any:
        point = np.random.default_rng(seed).uniform(-2, 2, size)
        # An edit may allow only a small region, which few random points would hit.
        for _ in range(_HALVINGS):
            if np.isfinite(log_density(point)[0]):
                break
            point = (point + graph.centre) / 2
        return point

    return from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: variables,
        [np.dtype(float)] * len(names),
        [value.shape for value in variables(np.zeros(size)).values()],
        names,
        make_initial_point_fn=start,
    )


@contextmanager
def _compiling(progress: bool) -> Iterator[None]:
    with job("Compiling the model", progress), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Numba will use object")
        yield


def _nuts(compiled: Any, settings: Settings, **options: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws and the statistics. `options` take the place of any settings."""
    given = asdict(settings) | compat.low_rank() | options
    with one_blas_thread():
        # Left to wait by itself, nutpie takes Ctrl-C as a wish for the draws so far.
        running = nutpie.sample(compiled, save_warmup=False, blocking=False, **given)
        try:
            trace = running.wait()
        except BaseException:
            running.cancel()
            raise
    stats = compat.dataset(trace.sample_stats)
    stats = stats[["diverging", "energy", "step_size", "n_steps", *_RENAMED]]
    return compat.dataset(trace.posterior), stats.rename(_RENAMED).drop_attrs()


def _in_threads(model: Any, settings: Settings, cores: int, seed: int) -> tuple[Any, xr.Dataset]:
    with _compiling(settings.progress_bar):
        compiled = nutpie.compile_pymc_model(model, var_names=[v.name for v in model.free_RVs])
    options = {"draws": _THINNING * settings.draws, "mass_matrix_eigval_cutoff": _CLEAR_CORRELATION}
    free, stats = _nuts(compiled, settings, cores=cores, seed=seed, **options)
    # A divergence counts even where its draw is not kept.
    diverging = stats.diverging.values.reshape(settings.chains, -1, _THINNING).any(2)
    return free.thin(draw=_THINNING), stats.thin(draw=_THINNING).assign(diverging=(DRAW, diverging))


def _one_by_one(graph: Graph, settings: Settings, share: tuple[int, Any]) -> list[Any]:
    """One process's place and its chains' seeds. Only the first shows its progress."""
    with _compiling(shown := settings.progress_bar and not share[0]):
        compiled = around_numpy(graph)
    options = {"chains": 1, "cores": 1, "progress_bar": shown}
    return [_nuts(compiled, settings, seed=int(seed), **options) for seed in share[1]]


def run(
    model: Any, form: str, settings: Settings, cores: int, seed: np.random.SeedSequence
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of the free variables, and the sampler's statistics. `cores` changes neither."""
    seeds = seed.generate_state(settings.chains)
    if form == "plain":
        free, stats = _in_threads(model, settings, cores, int(seeds[0]))
    else:
        # NumPy holds the interpreter, so the fast form needs processes.
        # A worker's bar can reach a terminal, but not a notebook.
        unseen = settings.progress_bar and cores > 1 and not sys.stderr.isatty()
        theirs = replace(settings, progress_bar=False) if unseen else settings
        work, shares = partial(_one_by_one, Graph.of(model), theirs), np.array_split(seeds, cores)
        with job("Sampling", True) if unseen else nullcontext():
            runs = list(chain.from_iterable(Workers(cores).map(work, enumerate(shares))))
        free, stats = (xr.concat(own, "chain") for own in zip(*runs, strict=True))
    arrays = {variable.name: free[variable.name].values.copy() for variable in model.free_RVs}
    places = {"chain": range(settings.chains), "draw": range(settings.draws)}
    return labelled(model, arrays), stats.assign_coords(places)
