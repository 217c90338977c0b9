"""The entry point: `geofpca.fit`."""

from collections.abc import Iterable, Mapping
from typing import Any

from .data.container import LongitudinalData
from .data.distributed import DistributedData
from .estimation.asked.keywords import specify
from .estimation.asked.options import Mean
from .estimation.asked.workers import one_blas_thread
from .estimation.estimate import estimate
from .estimation.prepared.outcomes import prepare
from .estimation.prepared.survey import check_is_data
from .estimation.search.preliminary import with_transforms
from .progress import job
from .results.fit import Fit, fitted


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
    variance_functions: int | Mapping[str, int] | None = None,
    max_serial_range: float | Mapping[str, float] | None = None,
    family: str | Mapping[str, str] = "gaussian",
    transform: str | float | Mapping[str, str | float | None] | None = None,
    scale: str | float | Mapping[str, str | float] = "sd",
    method: str = "newton",
    penalty: float | Iterable[float] | str = 0,
    shrinkage: float | str | None = None,
    noise_variance: float | None = None,
    constant_effects: str | Iterable[str] = (),
    varying_effects: str | Iterable[str] = (),
    eigenvalue_effects: str | Iterable[str] = (),
    hazard_effects: str | Iterable[str] = (),
    hazard_knots: Iterable[Any] | None = None,
    mean_n_basis: int | Mapping[str, int] | None = None,
    mean_penalty: float | str = "auto",
    cv: str = "approximate",
    start: str = "auto",
    max_iterations: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Fit:
    """Estimate the functional principal components of `data`.

    Several outcomes share their scores. `n_basis`, `mean`, `mean_n_basis`, `domain`, `knots`,
    `noise`, `family`, `transform` and `scale` may then be dictionaries by outcome.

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
    variance_functions
        The number of polynomials in the log of a varying noise variance: 2, 3 or 4.
    max_serial_range
        The upper limit for the range of serial noise, in the data's units of time.
    family
        "gaussian"; "binomial", "beta_binomial" or "ordinal" (logit link); or "poisson" or
        "negative_binomial" (log link). Curves are then on the link's scale.
    transform
        "log", "log1p", "sqrt", "logit" or a Box-Cox power, for continuous values. "auto" chooses
        one, or none. Curves are then on its scale, and the likelihood is in the data's units.
    scale
        What each of several outcomes is divided by when the components are made orthonormal: "sd"
        for the standard deviation of its values, or a number.
    method
        "newton", "alternating" (the paper's two-step Newton) or "em", which all maximise the
        likelihood, or "local_linear", which smooths the covariance.
    penalty
        The weight of the eigenfunctions' roughness: a number, candidates, or "auto".
    shrinkage
        The number of imagined subjects by which a rich covariance is drawn towards a simple fitted
        process, 0 for the paper's reduced rank, or "auto" to choose. It is "auto" where `noise`
        is, and otherwise 0. Beside a number, `n_components` says how many components are kept.
    noise_variance
        The noise variance, if it is known.
    constant_effects, varying_effects
        Covariates of the data that shift a joint mean, by a constant or by a smooth curve.
    eigenvalue_effects
        Covariates of the data that scale the eigenvalues.
    hazard_effects, hazard_knots
        For data with an event: covariates of its hazard, and the times at which its baseline
        steps. The hazard also follows each subject's true curves.
    mean_n_basis, mean_penalty
        The number of splines in a joint mean, and the weight of its roughness.
    cv
        "approximate" expands each curve's score to second order, and refits where that is
        unreliable. "expansion" never refits, and nor does "paper", which is Peng and Paul's
        formula. "exact" refits for every curve.
    start
        "auto" tries several starts. "em" and "local_linear" start once, from that estimate.
    max_iterations
        The most steps that one run of the optimiser may take.
    n_jobs
        The number of cores to use, or -1 for all. The result does not depend on it.
    progress
        Whether a long fit shows how it is going. If left out it does in a terminal or a notebook.

    Raises
    ------
    DataError
        If the data or an option cannot be used.
    """
    keywords = dict(locals())
    del keywords["data"], keywords["n_jobs"], keywords["progress"]
    check_is_data(data)
    with job("Fitting", progress), one_blas_thread():
        asked = with_transforms(data, specify(data, keywords), n_jobs)
        return fitted(*estimate(prepare(data, asked, n_jobs)))
