"""The priors, and the coordinates in which they are sampled."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy.linalg import block_diag

from geofpca import DataError, Fit
from geofpca.errors import is_number, quoted
from geofpca.internal import Array, Inside, Model, complement

from .rows import Rows

# Log odds have no spread of their own to be measured in. This one spans chances of 1% to 99%.
_LOGIT_UNIT = 2.5
# A component is anchored if the error of its direction has a smaller variance than this.
_FIRM = 0.1


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Scales of the priors, in standard deviations of the values around their trend.

    Attributes
    ----------
    component_sd
        The root mean square of each column of L, whose entries are independent normals.
    noise_sd
        The scale of the half-normal prior on the noise's standard deviation, or on the root of a
        negative binomial's dispersion.
    mean_sd
        The standard deviation of each coefficient of a joint mean, before its smoothness prior.
    effect_sd
        The standard deviation of an effect on a log eigenvalue, for a standardised covariate.
    """

    component_sd: float = 1.0
    noise_sd: float = 1.0
    mean_sd: float = 10.0
    effect_sd: float = 1.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not is_number(value) or value <= 0:
                raise DataError(f"{name} must be a positive number, not {quoted(value)}.")


def _weighted(model: Model, rows: Rows, times: Array) -> Array:
    """The columns of the basis and the mean, divided by roughly the noise at each visit."""
    weights, level = np.empty(len(times)), rows.centre + rows.predictors @ model.point.beta
    for j, own in enumerate(model.each):
        mine = rows.outcome == j
        expected = own.family.response(level[mine].clip(-5, 20))
        if own.own.family == "gaussian":
            weights[mine] = 1 / own.noise_variances(times[mine])
        else:
            binomial = own.own.family == "binomial"
            weights[mine] = rows.size[mine] * expected * (1 - binomial * expected)
    return np.hstack([rows.functions, rows.predictors]) * np.sqrt(weights)[:, None]


def _information(model: Model, rows: Rows, columns: Array) -> Array:
    """About the coefficients of these weighted columns, with the scores integrated out."""
    loadings = columns[:, : len(model.point.B)] @ model.point.L
    if model.point.gamma.size:
        loadings *= np.exp(rows.covariates @ model.point.gamma.T / 2)[rows.subject]
    across, within = (
        np.array([np.add.reduceat(f[:, None] * other, rows.starts) for f in loadings.T])
        .reshape(model.point.rank, len(rows.starts), other.shape[1])
        .transpose(1, 0, 2)
        for other in (columns, loadings)
    )
    explained = np.linalg.solve(within + np.eye(model.point.rank), across)
    return columns.T @ columns - np.tensordot(across, explained, ((0, 1), (0, 1)))


def _entry_sd(model: Model) -> Array:
    """Of each row of L, for the columns to have a root mean square of 1 in each outcome."""
    sd = np.empty(model.design.basis.size)
    for own in model.each:
        rows, basis = own.block
        # The first function is constant, and has the outcome's weight as its value.
        weight = model.design.basis(np.array([own.own.offset]))[0, rows.start]
        unit = _LOGIT_UNIT if own.family.link == "logit" else 1.0
        sd[rows] = unit / (weight * np.sqrt(basis.size))
    return sd


def _mean_precision(model: Model, mean_sd: float) -> Array:
    curves = [basis.roughness for _, basis in model.design.curves]
    penalty = block_diag(np.empty((0, 0)), *map(np.multiply, model.smoothing, curves))
    size = model.design.mean_size
    return np.eye(size) / mean_sd**2 + np.pad(penalty, (0, size - len(penalty)))


@dataclass(frozen=True)
class Coordinates:
    """L = frame·T and β = mean_root·z, where T and z have standard priors.

    The fit only orients these coordinates, so that the posterior is nearly uncorrelated in them.
    The prior looks the same in every orientation, so it learns nothing from the fit.

    LLᵀ does not change when L's columns are rotated. For the first `anchored` columns that freedom
    is removed by making T lower triangular, which turns its diagonal from normal into χ (Bartlett).
    Weak components stay free, because their diagonal would be caught at zero.
    """

    fit: Fit
    rows: Rows
    priors: Priors
    anchored: int
    frame: Array  # (M, M), the prior's scales times an orthogonal matrix
    mean_root: Array  # (p, p)

    @classmethod
    def of(cls, fit: Fit, priors: Priors | None) -> "Coordinates":
        if not isinstance(fit, Fit):
            raise DataError(f"Give the result of geofpca.fit, not a {type(fit).__name__}.")
        priors, model, rows = priors or Priors(), Inside(fit).model, Rows.of(fit)
        columns, sd = _weighted(model, rows, fit.data.times), _entry_sd(model)
        information, M = _information(model, rows, columns), len(sd)

        inside, lengths = np.linalg.qr(model.point.L / sd[:, None])
        inside *= np.sign(lengths.diagonal())
        outside = complement(inside)
        seen, axes = np.linalg.eigh((outside.T * sd) @ information[:M, :M] @ (outside.T * sd).T)
        frame = np.hstack([inside, outside @ axes]) * sd[:, None] * priors.component_sd
        firm = lengths.diagonal() ** 2 * _FIRM > (1 / np.maximum(seen, 1e-12)).sum()
        # The last column has nothing left to rotate against.
        anchored = min(int(firm.sum()), fit.n_components - 1)

        root = np.linalg.inv(np.linalg.cholesky(_mean_precision(model, priors.mean_sd))).T
        mean_root = root @ np.linalg.eigh(root.T @ information[M:, M:] @ root)[1]
        return cls(fit, rows, priors, anchored, frame, mean_root)

    @property
    def model(self) -> Model:
        return Inside(self.fit).model

    @property
    def free(self) -> np.ndarray:
        """Which entries of T are normal."""
        rows, columns = np.indices((len(self.frame), self.fit.n_components))
        return (rows > columns) | (rows >= self.anchored)
