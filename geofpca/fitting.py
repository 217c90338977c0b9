"""The entry point: `geofpca.fit`."""

from collections.abc import Iterable
from typing import Any

from .core.newton import MAX_ITERATIONS
from .data.container import LongitudinalData
from .options import Mean, Options, sizes
from .problem import Problem
from .result import Fit, fitted


def fit(
    data: LongitudinalData,
    *,
    n_basis: int | Iterable[int] | None = None,
    n_components: int | Iterable[int] | None = None,
    mean: Mean = "local_linear",
    domain: tuple[Any, Any] | None = None,
    cv: str = "approximate",
    max_iterations: int = MAX_ITERATIONS,
    progress: bool = False,
) -> Fit:
    """Estimate the functional principal components of `data` by maximum likelihood.

    Parameters
    ----------
    n_basis, n_components
        The number of splines and of components: a number, candidates to choose among by
        cross-validation, or left out for candidates that suit the data.
    mean
        "local_linear" to smooth it from the data, or a known mean: a number, or a function of an
        array of times.
    domain
        (start, end) of the curves. The observed range if left out.
    cv
        "approximate" expands each curve's score to second order, and refits where that is
        unreliable. "paper" is Peng and Paul's formula alone. "exact" refits for every curve.
    max_iterations
        The most steps that one run of the optimiser may take.
    progress
        Show a progress bar on work that takes over a second.

    Raises
    ------
    DataError
        If the data or an option cannot be used.
    """
    options = Options(
        n_basis=sizes("n_basis", n_basis),
        n_components=sizes("n_components", n_components),
        cv=cv,
        max_iterations=max_iterations,
    )
    return fitted(Problem.prepare(data, mean, domain), options, progress)
