"""Groups of trajectories: `geofpca.cluster`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import entr

from geofpca.core import Array
from geofpca.core.inference import mixture
from geofpca.core.inference.mixture import Evidence, Mixture
from geofpca.data.container import LongitudinalData
from geofpca.errors import DataError, FitWarning, check_count, counted, option, warn
from geofpca.estimation.asked.keywords import Request
from geofpca.estimation.asked.workers import one_blas_thread
from geofpca.estimation.estimate import estimate
from geofpca.estimation.found.model import Model
from geofpca.estimation.prepared.outcomes import prepare
from geofpca.estimation.prepared.problem import in_memory
from geofpca.estimation.search.preliminary import with_transforms
from geofpca.progress import job

from .fit import Fit

# The search stops two numbers past its best, and here at the latest.
_MOST_GROUPS, _PATIENCE = 10, 2
# Fewer subjects than this, or with weights effective ones, are outliers and no group.
_LEAST_MEMBERS = 5
# Enough splines for the components in which groups show, and few enough to need no prior.
_MODEST_BASIS = 6


def _used(model: Model) -> int:
    """The many small components of a shrunk covariance would drown any groups in parameters."""
    return model.shown if model.kept else model.point.rank


def _evidence(model: Model, data: LongitudinalData) -> Evidence:
    """The weights add up to the effective number of subjects."""
    weights = np.ones(data.n_subjects) if data._weights is None else data._weights
    weights = weights / weights.max()
    (mean, covariance), r = model.standard_scores(data), _used(model)
    return Evidence.of(mean[:r], covariance[:r, :r], weights * weights.sum() / (weights @ weights))


def _search(evidence: Evidence, wanted: int | None, seed: int) -> tuple[Mixture, xr.Dataset]:
    weights, r = evidence.weights, len(evidence.b)
    fitted = Mixture(np.zeros(1), np.zeros((1, r)), np.eye(r)[None]).log_likelihood(evidence)
    penalty, n = np.log(weights.sum()), round(weights.sum())

    def judged(own: Mixture) -> tuple[bool, float]:
        chances = own.probabilities(evidence)
        members = (chances @ weights) ** 2 / np.maximum(chances @ weights**2, 1e-300)
        small = len(own.means) > 1 and members.min() < _LEAST_MEMBERS
        return bool(small), own.parameters * penalty - 2 * (own.log_likelihood(evidence) - fitted)

    found: dict[int, tuple[tuple[bool, float], Mixture]] = {}
    for count in (
        [wanted] if wanted else range(1, min(_MOST_GROUPS, max(n // _LEAST_MEMBERS, 1)) + 1)
    ):
        rivals = mixture.fit(evidence, count, np.random.default_rng([seed, count]))
        found[count] = min(((judged(own), own) for own in rivals), key=lambda own: own[0])
        if count - (best := min(found, key=lambda k: found[k][0])) >= _PATIENCE:
            break
    columns = {
        "bic": [bic for (_, bic), _ in found.values()],
        "too_small": [small for (small, _), _ in found.values()],
        "shared_covariance": [len(own.roots) == 1 for _, own in found.values()],
    }
    table = xr.Dataset({k: ("n_groups", own) for k, own in columns.items()}, {"n_groups": [*found]})
    return found[best][1], table


def _explained_by_skew(fit: Fit, count: int, seed: int) -> Iterator[str]:
    """Whether a transform fits clearly better, and under it there are fewer groups."""
    model, data = fit._model, fit.data
    sizes = [min(own.block[1].size, _MODEST_BASIS) for own in model.each]
    plain: dict[str, Any] = {
        "mean": "joint",
        "method": "newton",
        "start": "auto",
        "cv": "paper",
        "ridge": 0.0,
    }
    plain |= {"mean_n_basis": None, "noise_variance": None, "mean_tension": 0.0}
    asked = []
    for own, size in zip(model.each, sizes, strict=True):
        options = replace(fit._options.plain_noise, shrinkage=0.0, **own.own.kind, **plain)
        rank, heavy = min(_used(model), sum(sizes)), own.outcome_model.heavy
        options = options.settled(size, rank, 0.0, own.knots, ("heavy",) * heavy)
        free = "auto" if own.own.family == "gaussian" else None
        asked.append(Request(options, None, None, None, own.own.transform.name or free))
    asked = with_transforms(data, asked, 1)
    each = zip(data.outcomes, asked, model.each, strict=True)
    if new := {n: a.transform for n, a, own in each if a.transform and not own.own.transform}:
        other = estimate(prepare(data, asked))[1]
        left = len(_search(_evidence(other, data), None, seed)[0].means) if other.point.rank else 1
        if left < count:
            yield (
                f"The {count} groups may be only skew: transformed values fit clearly better, and "
                f"show {counted(left, 'group')}. Fit again with "
                f"{option('transform', new if model.several else next(iter(new.values())))}."
            )


def _described(fit: Fit, own: Mixture, time: Any) -> xr.Dataset:
    """The groups, from the largest, in the units of the fit's scores."""
    model, labels, order = fit._model, fit._labels, np.argsort(-own.shares, kind="stable")
    sd = np.eye(r := _used(model), model.rank) * np.sqrt(model.eigenvalues)
    others = np.diag(model.eigenvalues * (np.arange(model.rank) >= r))
    means, roots, times = own.means[order] @ sd, sd.T @ own.each_root[order], labels.times(time)
    curves = [
        one.mean_and_effects(times)[0] + means @ one.eigenfunctions(times) for one in model.each
    ]
    variables = {
        "share": ("cluster", own.shares[order]),
        "curve": (labels.dims(("cluster", "time")), labels.stack(curves, times)),
        "score_mean": (("cluster", "component"), means),
        "score_covariance": (("cluster", "component", "component_2"), roots @ roots.mT + others),
    }
    coords = labels.coords(labels.dims(("component", "time")), times)
    coords |= {"cluster": np.arange(1, len(order) + 1), "component_2": coords["component"]}
    return xr.Dataset(variables, coords, labels.attrs | {"eigenvalues": model.eigenvalues})


def _mixture(model: Model, groups: Any) -> Mixture:
    """The one that `_described` labels."""
    known = np.ravel(groups.attrs.get("eigenvalues", ())) if isinstance(groups, xr.Dataset) else ()
    if len(known) != model.rank or not np.allclose(known, model.eigenvalues, rtol=1e-9, atol=0):
        raise DataError("groups must be what geofpca.cluster gave for this fit.")
    sd = np.sqrt(model.eigenvalues[: (r := _used(model))])
    spreads, axes = np.linalg.eigh(groups.score_covariance.values[:, :r, :r] / sd / sd[:, None])
    roots = axes * np.sqrt(np.maximum(spreads, 0))[:, None]
    return Mixture(np.log(groups.share.values), groups.score_mean.values[:, :r] / sd, roots)


def _separation(chances: Array, weights: Array) -> dict[str, Any]:
    count, members = len(chances), weights * (chances.argmax(0) == np.arange(len(chances))[:, None])
    doubt = np.average(entr(chances).sum(0), weights=weights)
    certainty = (members * chances).sum(1) / np.where(members.any(1), members.sum(1), np.nan)
    return {
        "certainty": ("cluster", certainty),
        "separation": 1 - doubt / np.log(count) if count > 1 else np.nan,
    }


@job("Finding groups")
def cluster(
    fit: Fit,
    n_groups: int | None = None,
    *,
    data: LongitudinalData | None = None,
    groups: xr.Dataset | None = None,
    time: Any = None,
    seed: int = 0,
) -> xr.Dataset:
    """Groups of trajectories, as a Gaussian mixture of the subjects' true scores.

    It gives each subject's likeliest `group` and the `probability` of each, and along `cluster`
    each group's `share` and `curve`. A warning says where a transform explains the groups.

    Parameters
    ----------
    n_groups
        If left out it is chosen by `bic`, and may be one.
    data
        Other subjects, to assign to the groups of the fitted ones.
    groups
        An earlier result for this fit, whose groups are then not estimated again.
    time
        Of the curves.
    seed
        Of the starts.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"Give the result of geofpca.fit, not a {type(fit).__name__}.")
    model, subjects = fit._model, in_memory(fit._subjects(data), "Finding groups")
    if not model.point.rank:
        raise DataError("The fit has no component with any variance, so its subjects are alike.")
    if n_groups is not None and groups is not None:
        raise DataError("groups has its number already. Leave out n_groups.")
    with one_blas_thread():
        if groups is None:
            evidence = _evidence(model, fitted := in_memory(fit.data, "Finding groups"))
            if n_groups is not None and check_count("n_groups", n_groups) > min(
                fitted.n_subjects, 50
            ):
                raise DataError(
                    f"n_groups={n_groups} is above the number of subjects, or above 50."
                )
            found, table = _search(evidence, n_groups, check_count("seed", seed, 0))
            groups = _described(fit, found, time).merge(table)
            chances = _mixture(model, groups).probabilities(evidence)
            groups = groups.assign(_separation(chances, evidence.weights))
            if table.too_small.all():
                few = counted(_LEAST_MEMBERS, "subject")
                warn(f"A group has fewer than {few}, and may be only outliers.", FitWarning)
            if (count := len(found.means)) > 1:
                for message in _explained_by_skew(fit, count, seed):
                    warn(message, FitWarning)
        own = _mixture(model, groups)
        chances = own.probabilities(_evidence(model, subjects))
    groups = groups.drop_dims("subject", errors="ignore")
    if time is not None:
        groups = groups.drop_dims("time").assign(curve=_described(fit, own, time).curve)
    members = {
        "group": ("subject", chances.argmax(0) + 1),
        "probability": (("subject", "cluster"), chances.T),
    }
    return (
        fit._labels.dataset({}, ("subject",), subject=subjects.subjects)
        .assign(members)
        .merge(groups, combine_attrs="drop_conflicts")
    )
