"""The entry point: `geofpca.fit`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .data.container import LongitudinalData
from .data.distributed import Data, DistributedData
from .errors import DataError, check_choice, is_number, quoted
from .estimation.asked.options import (
    ITERATIONS,
    Mean,
    Options,
    names,
    noises,
    single,
    sizes,
    weights,
)
from .estimation.asked.workers import one_blas_thread
from .estimation.prepared import families
from .estimation.prepared.outcomes import Wish, by_outcome, check_scale, prepare_outcomes
from .estimation.prepared.preparation import prepare
from .estimation.prepared.problem import Problem
from .estimation.prepared.survey import check_is_data
from .estimation.search import copies
from .results.fit import Fit, fitted


def _reusable(given: Any) -> Any:
    """Each outcome reads the keywords, and an iterator could be read only once."""
    return list(given) if isinstance(given, Iterator) else given


def _kind_of_mean(mean: Mean | None, method: str) -> str:
    if mean is None:
        return "local_linear" if method == "local_linear" else "joint"
    if callable(mean) or is_number(mean):
        return "known"
    if isinstance(mean, str) and mean in ("joint", "local_linear"):
        return mean
    raise DataError(
        f"mean is {quoted(mean)}. Use 'joint', 'local_linear', a number or a function of time."
    )


def fit(
    data: LongitudinalData | DistributedData,
    *,
    n_basis: int | Iterable[int] | Mapping[str, int] | None = None,
    n_components: int | Iterable[int] | None = None,
    mean: Mean | Mapping[str, Mean] | None = None,
    domain: tuple[Any, Any] | Mapping[str, Any] | None = None,
    basis: str = "bspline",
    knots: str | Mapping[str, str] | None = None,
    noise: str | Iterable[str] | Mapping[str, Any] | None = None,
    family: str | Mapping[str, str] = "gaussian",
    scale: str | float | Mapping[str, str | float] = "sd",
    method: str = "newton",
    penalty: float | Iterable[float] | str = 0,
    noise_variance: float | None = None,
    constant_effects: str | Iterable[str] = (),
    varying_effects: str | Iterable[str] = (),
    eigenvalue_effects: str | Iterable[str] = (),
    mean_n_basis: int | Mapping[str, int] | None = None,
    mean_penalty: float | str = "auto",
    cv: str = "approximate",
    start: str = "auto",
    max_iterations: int | None = None,
    n_jobs: int = 1,
    progress: bool = False,
) -> Fit:
    """Estimate the functional principal components of `data`.

    Several outcomes share their scores. `n_basis`, `mean`, `mean_n_basis`, `domain`, `knots`,
    `noise` and `scale` may then be dictionaries by outcome.

    Parameters
    ----------
    n_basis, n_components
        The number of splines and of components: a number, candidates to choose among by
        cross-validation, or left out for candidates that suit the data.
    mean
        "joint" (the default) is a smooth spline estimated in the likelihood. "local_linear" smooths
        the pooled values beforehand. A known mean is a number, or a function of an array of times.
    domain
        (start, end) of the curves. The observed range if left out.
    basis
        "bspline", or "natural" for splines with no curvature at the ends.
    knots
        "even" (the paper's), "visits" for knots that follow the visit times, or "auto".
    noise
        "constant" (the paper's), "auto", or any of "varying" (in time), "serial" (correlated) and
        "heavy" (tails). Both this and `knots` are "auto" if `n_basis` is left out and the other
        options allow it, and otherwise the paper's.
    family
        "gaussian", "binomial" (logit link), "poisson" or "negative_binomial" (log link). Curves
        are then on the link's scale. It may be a dictionary by outcome.
    scale
        What each of several outcomes is divided by when the components are made orthonormal: "sd"
        for the standard deviation of its values, or a number.
    method
        "newton", "alternating" (the paper's two-step Newton) or "em", which all maximise the
        likelihood, or "local_linear", which smooths the covariance.
    penalty
        The weight of the eigenfunctions' roughness: a number, candidates, or "auto".
    noise_variance
        The noise variance, if it is known.
    constant_effects, varying_effects
        Covariates of the data that shift a joint mean, by a constant or by a smooth curve.
    eigenvalue_effects
        Covariates of the data that scale the eigenvalues.
    mean_n_basis, mean_penalty
        The number of splines in a joint mean, and the weight of its roughness.
    cv
        "approximate" expands each curve's score to second order, and refits where that is
        unreliable. "paper" is Peng and Paul's formula alone. "exact" refits for every curve.
    start
        "auto" tries several starts. "em" and "local_linear" start once, from that estimate.
    max_iterations
        The most steps that one run of the optimiser may take.
    n_jobs
        The number of cores to use, or -1 for all. The result does not depend on it.
    progress
        Show a progress bar on work that takes over a second.

    Raises
    ------
    DataError
        If the data or an option cannot be used.
    """
    check_choice("method", method, list(ITERATIONS))
    check_is_data(data)

    def wish(
        n_basis: Any,
        mean: Any,
        knots: Any,
        noise: Any,
        mean_n_basis: Any,
        ends: Any,
        scale: Any,
        family: str,
        name: str,
    ) -> Wish:
        free = n_basis is None and method == "newton"
        if noise is None:
            noise = "auto" if free and noise_variance is None else "constant"
        check_scale("sd" if scale is None else scale)
        options = Options(
            n_basis=sizes("n_basis", n_basis),
            n_components=sizes("n_components", ranks),
            penalty=weights("penalty", penalties),
            mean=_kind_of_mean(mean, method),
            basis=basis,
            knots=("auto" if free else "even") if knots is None else knots,
            noise=noises(noise),
            method=method,
            start=start,
            cv=cv,
            max_iterations=ITERATIONS[method] if max_iterations is None else max_iterations,
            noise_variance=noise_variance,
            mean_n_basis=single("mean_n_basis", sizes("mean_n_basis", mean_n_basis)),
            mean_penalty=single("mean_penalty", weights("mean_penalty", mean_penalty)),
            constant_effects=effects[0],
            varying_effects=effects[1],
            eigenvalue_effects=effects[2],
            n_outcomes=len(data.outcomes),
            family=family,
            censored=name in censored and family == "gaussian",
            beside_latent=bool(censored) or any(kind != "gaussian" for kind in kinds),
        )
        return Wish(options, mean, ends, scale)

    def problems(data: Data, wishes: list[Wish]) -> dict[str, Problem]:
        if wishes[1:]:
            return prepare_outcomes(data, wishes, n_jobs, progress)
        return prepare(data, wishes[0].options, wishes[0].mean, wishes[0].ends, n_jobs)

    ranks, penalties = _reusable(n_components), _reusable(penalty)
    effects = [names(given) for given in (constant_effects, varying_effects, eigenvalue_effects)]
    own = {
        "n_basis": n_basis,
        "mean": mean,
        "knots": knots,
        "noise": noise,
        "mean_n_basis": mean_n_basis,
        "domain": domain,
        "scale": scale,
    }
    kinds = [kind or "gaussian" for kind in by_outcome("family", family, data.outcomes)]
    censored = families.censored_outcomes(data)
    each = [by_outcome(key, _reusable(given), data.outcomes) for key, given in own.items()]
    wishes = list(map(wish, *each, kinds, data.outcomes))
    families.check_uses(data, kinds)
    with one_blas_thread():
        if distinct := copies.without_copies(data, wishes[0].options):
            settled = copies.chosen(problems(distinct, wishes), [w.options for w in wishes])
            wishes = [w._replace(options=o) for w, o in zip(wishes, settled, strict=True)]
        return fitted(problems(data, wishes), progress)
