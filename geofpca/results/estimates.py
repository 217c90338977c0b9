"""What a fit has estimated, and how: all that can be read off without going back to the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from geofpca.data.distributed import Data
from geofpca.errors import DataError, FitWarning, quoted, warn
from geofpca.estimation.asked.options import Options
from geofpca.estimation.found.model import DISPERSED, Model
from geofpca.estimation.found.record import Record, Table
from geofpca.estimation.prepared.problem import in_memory
from geofpca.estimation.prepared.scaling import JointScaling
from geofpca.limits import check_result

from . import keywords, methods, population, summary
from .digest import Digest
from .labels import Labels
from .ratings import Ratings


def copied(table: Table) -> Table:
    return {name: column.copy() for name, column in table.items()}


def check_derivative(derivative: int, response: bool = False) -> None:
    if derivative not in (0, 1):
        raise DataError(f"derivative must be 0 or 1, not {quoted(derivative)}.")
    if derivative and response:
        raise DataError("Slopes are on the model's scale. Give response=True or derivative=1.")


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """`Fit` adds the subjects, the uncertainty and saving."""

    _model: Model
    _record: Record
    _options: Options
    _data: Data | None
    _digest: Digest | None = field(default=None, kw_only=True)

    @property
    def data(self) -> Any:
        """The data that were fitted: a `LongitudinalData`, or a `DistributedData`."""
        if self._data is None:
            raise DataError(
                "This fit was saved without its observations. It can score and predict data that "
                "you pass it, but cannot show or refit its own."
            )
        return self._data

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of what was measured."""
        model = self._model
        if not isinstance(model.scaling, JointScaling):
            return (self._record.source.value,)
        return (
            model.scaling.names if model.outcome is None else (model.scaling.names[model.outcome],)
        )

    @property
    def n_basis(self) -> Any:
        """A number. For several outcomes, this, `knots` and `noise` are dictionaries."""
        return self._by_outcome(lambda own: own.block[1].size)

    @property
    def n_components(self) -> int:
        return self._model.rank

    @property
    def penalty(self) -> float:
        """The weight of the eigenfunctions' roughness."""
        return self._model.penalty

    @property
    def shrinkage(self) -> float:
        """The number of imagined subjects, or 0 for the paper's reduced rank."""
        return self._model.shrinkage

    @property
    def knots(self) -> Any:
        """Where the knots lie: "even", or following the "visits"."""
        return self._by_outcome(lambda own: own.knots)

    @property
    def noise(self) -> Any:
        """The noise model: "constant", or those of "varying", "serial" and "heavy" that it has."""
        return self._by_outcome(lambda own: own.outcome_model.noise or "constant")

    @property
    def family(self) -> Any:
        """The distribution of a value, given its subject's curve."""
        return self._by_outcome(lambda own: own.own.family)

    @property
    def transform(self) -> Any:
        """The name or the Box-Cox power of the scale that the curves are on, or else None."""
        return self._by_outcome(lambda own: own.own.transform.name)

    @property
    def method(self) -> str:
        return self._options.method

    @property
    def options(self) -> dict[str, Any]:
        """Keywords with which `geofpca.fit(data, **fit.options)` is this fit, with no search."""
        return keywords.of(self._model, self._options, self.outcomes)

    def methods(self) -> str:
        """The methods paragraph of a paper for this fit, and then the reference that it cites."""
        return methods.paragraph(self._model, self._record, self._options, self.outcomes)

    @property
    def domain(self) -> tuple[Any, Any]:
        domain = self._model.own.domain
        ends = domain.axis.decode(np.array([domain.start, domain.end]))
        start, end = ends.tolist() if domain.axis.kind == "numbers" else ends
        return start, end

    @property
    def time_unit(self) -> str | None:
        """The unit of time in eigenvalues, eigenfunctions, scores and slopes, where it is known."""
        return self._model.scaling.domain.axis.unit

    @property
    def bandwidth(self) -> float | None:
        """The standard deviation of a local linear mean's kernel, in `time_unit`."""
        return self._record.bandwidth

    @property
    def reference(self) -> dict[str, float | str]:
        """The covariates of the subject whom `mean`, `eigenvalues` and `covariance` describe."""
        covariates = self._model.scaling.encoding.covariates
        return {c.name: c.levels[0] if c.levels else c.centre for c in covariates}

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The variances of the scores, in falling order."""
        return self._labels.array("eigenvalues", self._model.eigenvalues.copy())

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each component's share of the variance of the curves.

        A shrunk covariance has more components than it keeps, so its shares sum to less than one.
        """
        return self._labels.array("explained_variance_ratio", self._model.shares)

    @property
    def scale(self) -> xr.DataArray:
        """What each outcome is divided by for the eigenfunctions to be orthonormal."""
        scaling = self._model.scaling
        return self._labels.array(
            "scale", np.array(scaling.scales if isinstance(scaling, JointScaling) else [1.0])
        )

    @property
    def outcome_shares(self) -> xr.DataArray:
        """Each outcome's share of each component: its part of the eigenfunction's squared norm."""
        model = self._model
        squares = model.coefficients**2
        shares = [squares[own.block[0]].sum(0) for own in model.each]
        return self._labels.array("outcome_shares", np.transpose(shares))

    @property
    def outcome_explained(self) -> xr.DataArray:
        """How much of the variance of each outcome's visits the components explain."""
        shares = [own[0] for own in self._record.shares] or [np.nan]
        return self._labels.array("outcome_explained", np.array(shares))

    @property
    def eigenvalue_effects(self) -> xr.DataArray:
        """The change in each log eigenvalue for one unit of each covariate."""
        model = self._model
        effects = np.pad(
            model.per_unit(model.point.gamma[: model.kept]),
            ((0, model.null_functions.shape[1]), (0, 0)),
        )
        return self._labels.array("eigenvalue_effects", effects)

    @property
    def noise_variance(self) -> Any:
        """With any serial part, and averaged over the visits. For heavy tails, a squared scale.

        It is a float, or an array along several outcomes that is NaN for other families.
        """
        self._require_family("noise_variance")
        return self._options.noise_variance or self._of_noise("noise_variance")

    @property
    def dispersion(self) -> Any:
        """α in the negative binomial's variance μ + αμ², or the beta-binomial's 1 / (a + b).

        It is shaped like `noise_variance`.
        """
        self._require_family("dispersion", *DISPERSED)
        return self._of_noise("dispersion")

    @property
    def thresholds(self) -> xr.DataArray:
        """Where a rating's latent curve passes from one grade to the next. The first is at zero."""
        self._require_family("thresholds", "ordinal")
        return self._ratings.thresholds(lambda own: own.thresholds)

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood, without any penalty. `print(fit)` names any approximation."""
        return self._record.log_likelihood

    @property
    def cv_score(self) -> float:
        """−2 × the leave-one-curve-out log-likelihood. Lower is better."""
        self._require_optimum("A CV score")
        assert self._record.cv_score is not None
        return self._record.cv_score

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue or the noise is zero, or the model is not identified."""
        return self._record.singular

    @property
    def stop_reason(self) -> str:
        return self._record.stop_reason

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages that fitting warned with."""
        return self._record.warnings

    @property
    def selection(self) -> xr.Dataset:
        """The best fit of each size that was tried, and why it was not selected.

        If any had a shrunk covariance, a column `shrinkage` marks them.
        """
        keys, columns = ["n_basis", "n_components", "penalty"], copied(self._record.selection)
        # Files of format 3 list no shrinkage.
        if self.shrinkage and "shrinkage" not in columns:
            shrunk = columns["selected"] | bool(self._options.shrinkage)
            columns["shrinkage"] = self.shrinkage * shrunk
        table = self._labels.dataset(columns, ("candidate",)).set_coords(keys)
        return table.set_index(candidate=keys[:2] if self._options.penalty == (0,) else keys)

    @property
    def choices(self) -> xr.Dataset:
        """Every choice of noise and shrinkage that was tried, each at its best size."""
        table = self._labels.dataset(copied(self._record.choices), ("choice",))
        return table.set_coords(["knots", "noise", "variance_functions"])

    @property
    def trace(self) -> xr.Dataset:
        """The iteration that led to this fit."""
        trace = copied(self._record.trace)
        return self._labels.dataset(
            trace, ("iteration",), iteration=np.arange(len(trace["objective"]))
        )

    @property
    def cross_validation(self) -> xr.Dataset:
        """Each subject's part of `cv_score` and of `log_likelihood`."""
        self._require_optimum("A CV score")
        subjects, table = (
            in_memory(self.data, "CV by subject").subjects,
            copied(self._record.by_subject),
        )
        return self._labels.dataset(table, ("subject",), subject=subjects)

    def population_mean(self, time: Any = None) -> xr.DataArray:
        """The value, probability, rate or grade averaged over the subjects' scores and covariates.

        It is in the data's units, whatever the transform. Subjects count by their weights, and a
        visit covariate is as at their latest visit. A fit of format 1 or 2 that lacks its data
        warns, and gives the average of subjects like the `reference`. The attribute `subjects`
        says which it is.
        """
        if not all(own.own.transform.has_average for own in self._model.each):
            warn(
                "Under a negative power the values have no finite average, so it is NaN. "
                "mean(response=True) gives the median.",
                FitWarning,
            )
        saved = self._digest.averages if self._digest else ()
        of, subjects = population.average(self._model, self._data, saved)
        return self._labels.curves("population_mean", time, of).assign_attrs(subjects=subjects)

    def effects(self, time: Any = None) -> xr.DataArray:
        """The change in the mean for one unit of each covariate."""
        return self._labels.curves("effects", time, lambda own, t: own.mean_and_effects(t)[1:])

    def eigenfunctions(self, time: Any = None, *, derivative: int = 0) -> xr.DataArray:
        """The modes of variation: orthonormal over the domain, each with a positive integral."""
        check_derivative(derivative)
        return self._labels.curves(
            "eigenfunctions", time, lambda own, t: own.eigenfunctions(t, derivative)
        )

    def noise_sd(self, time: Any = None) -> xr.DataArray:
        """The noise's standard deviation, with any serial part. For heavy tails, the t's scale."""
        self._require_family("noise_sd")
        return self._labels.curves("noise_sd", time, lambda own, t: np.sqrt(own.noise_variances(t)))

    def covariance(self, time: Any = None) -> xr.DataArray:
        """The covariance of the curves without the noise, within and across any outcomes."""
        return self._products("covariance", time)

    def correlation(self, time: Any = None) -> xr.DataArray:
        """As `covariance`, between −1 and 1. It is NaN where the curves do not vary."""
        return self._products("correlation", time)

    def __repr__(self) -> str:
        return self._summary.text()

    def _repr_html_(self) -> str:
        return self._summary.html()

    @property
    def _summary(self) -> summary.Summary:
        known = self._digest.censored if self._digest else {}
        censored = self._data._censored if self._data else known
        return summary.Summary.of(self._model, self._record, self._options, censored)

    @property
    def _labels(self) -> Labels:
        return Labels(self._model, self._record.source.time, self.outcomes)

    @property
    def _ratings(self) -> Ratings:
        return Ratings(self._model, self._record.source, self.outcomes)

    def _by_outcome(self, of: Callable[[Model], Any]) -> Any:
        found = [*map(of, self._model.each)]
        return dict(zip(self.outcomes, found, strict=True)) if self._model.several else found[0]

    def _of_noise(self, name: str) -> Any:
        found = [getattr(own, name) for own in self._model.each]
        return self._labels.array(name, np.array(found)) if self._model.several else found[0]

    def _products(self, name: str, time: Any) -> xr.DataArray:
        model, times = self._model, self._labels.times(time)
        check_result(f"The {name}", *[len(self.outcomes) * len(times)] * 2)
        roots = self._labels.stack([own.eigenfunctions(times) for own in model.each], times)
        roots = (roots.T * np.sqrt(model.eigenvalues)).T
        if name == "correlation":
            sd = np.linalg.norm(roots, axis=0)
            roots /= np.where(sd > 0, sd, np.nan)
        return self._labels.array(name, np.tensordot(roots, roots, (0, 0)), times)

    def _require_family(self, what: str, *families: str) -> None:
        wanted, own = families or ("gaussian",), self._model.families
        if set(wanted).isdisjoint(own):
            names = " or ".join(map(repr, wanted))
            raise DataError(f"{what} is for family={names}, and this fit has family={own[0]!r}.")

    def _require_optimum(self, what: str) -> None:
        if self._record.cv_score is None:
            raise DataError(
                f"{what} holds only at an optimum of the likelihood, and this fit by "
                f"method={self.method!r} is not at one. Use method='newton'."
            )
