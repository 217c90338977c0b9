"""The priors, and the coordinates in which they are sampled."""

from dataclasses import asdict, dataclass

import numpy as np
from numpy.linalg import cholesky
from scipy.linalg import block_diag
from scipy.special import expit

from geofpca import DataError, Fit, FitWarning
from geofpca.errors import is_number, listing, option, quoted, warn
from geofpca.internal import Array, Inside, Model, Shrinkage, complement

from .rows import Rows

# Log odds have no spread of their own to be measured in. This one spans chances of 1% to 99%.
_LOGIT_UNIT = 2.5
# A component is anchored if the error of its direction has a smaller variance than this.
_FIRM = 0.1
# The fit's ridge, stated again: the knots over which it forgets, and its level's variance.
_RIDGE_REACH, _RIDGE_LEVEL = 2.0, 10.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Scales of the priors, in standard deviations of the values around their trend.

    A fit with shrinkage has its own priors in place of the first two.

    Attributes
    ----------
    component_sd
        The root mean square of each column of L, whose entries are independent normals. If the
        fit has a ridge, that is their prior, and this multiplies its standard deviations.
    noise_sd
        The scale of the half-normal prior on the noise's standard deviation, or on the root of a
        dispersion.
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
        eta, size = level[mine].clip(-5, 20), rows.size[mine]
        if own.own.family == "gaussian":
            weights[mine] = 1 / own.noise_variances(times[mine])
        elif own.family.link == "log":
            weights[mine] = size * np.exp(eta)
        else:
            # A rating's information, which for two grades is p(1 − p).
            below = expit(np.append(0, own.thresholds[1:]) - eta[:, None])
            each = (1 - (np.diff(below, prepend=0, append=1) ** 3).sum(1)) / 3
            alpha = np.nan_to_num(own.dispersion)
            weights[mine] = each * size * (1 + alpha) / (1 + alpha * size)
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


def _weight(own: Model) -> float:
    """Of an outcome among several. Its first function is constant, and has this value."""
    return float(own.design.basis(np.array([own.own.offset]))[0, own.block[0].start])


def _entry_sd(model: Model) -> Array:
    """Of each row of L, for the columns to have a root mean square of 1 in each outcome."""
    sd = np.empty(model.design.basis.size)
    for own in model.each:
        rows, basis = own.block
        unit = _LOGIT_UNIT if own.family.link == "logit" else 1.0
        sd[rows] = unit / (_weight(own) * np.sqrt(basis.size))
    return sd


def ridge_covariance(model: Model, variances: tuple[float, ...]) -> Array:
    """Of each column of L: in every outcome, a level plus an Ornstein-Uhlenbeck process."""
    blocks = []
    for own, variance in zip(model.each, variances, strict=True):
        basis = own.block[1]
        ends, reach = basis.spline([0.0, 1.0]), _RIDGE_REACH / basis.size
        energy = ends.T @ ends + basis.clock_products / reach + reach * basis.slope_products
        covariance = 2 * np.linalg.inv(energy)
        covariance[0, 0] += _RIDGE_LEVEL
        blocks.append(covariance * variance / _weight(own) ** 2)
    return block_diag(*blocks)


def _normal_frame(model: Model, information: Array) -> tuple[Array, int]:
    """For normal columns of L: the frame, and how many of them are anchored."""
    sd = _entry_sd(model)
    root: Array = np.eye(len(sd))
    if model.ridge:
        sd, root = np.ones(len(sd)), cholesky(ridge_covariance(model, model.ridge.variances))
    inside, lengths = np.linalg.qr(np.linalg.solve(root, model.point.L) / sd[:, None])
    inside *= np.sign(lengths.diagonal())
    outside, information = complement(inside), root.T @ information @ root
    seen, axes = np.linalg.eigh((outside.T * sd) @ information @ (outside.T * sd).T)
    firm = lengths.diagonal() ** 2 * _FIRM > (1 / np.maximum(seen, 1e-12)).sum()
    # The last column has nothing left to rotate against.
    anchored = min(int(firm.sum()), model.rank - 1)
    return root @ np.hstack([inside, outside @ axes]) * sd[:, None], anchored


def _shrunk_frame(target: Array, functions: Array) -> Array:
    """A root of C₀. The prior inflates later axes more, so those that matter most come first."""
    root = cholesky(target)
    seen = functions @ root
    return root @ np.linalg.eigh(seen.T @ seen)[1][:, ::-1]


def _mention_unused(priors: Priors) -> None:
    names = "component_sd", "noise_sd"
    if unused := [name for name in names if getattr(priors, name) != getattr(Priors, name)]:
        warn(
            f"A fit with shrinkage has its own prior, which takes the place of {listing(unused)}. "
            f"To set that yourself, fit with {option('shrinkage', 0)}.",
            FitWarning,
        )


@dataclass(frozen=True)
class Coordinates:
    """L = frame·T and β = mean_root·z, where T and z have standard priors.

    The fit only orients these coordinates, so that the posterior is nearly uncorrelated in them.
    The prior looks the same in every orientation, so it learns nothing from the fit.

    LLᵀ does not change when L's columns are rotated. For the first `anchored` columns that freedom
    is removed by making T lower triangular, which turns its diagonal from normal into χ (Bartlett).
    Weak components stay free, because their diagonal would be caught at zero.

    With shrinkage L = frame·T⁻¹, and all of T is triangular. There the order of the axes is part
    of the prior, and comes from C₀ and the visits.
    """

    fit: Fit
    rows: Rows
    priors: Priors
    anchored: int
    frame: Array  # (M, M), a root of the prior's covariance
    mean_root: Array  # (p, p)

    @classmethod
    def of(cls, fit: Fit, priors: Priors | None) -> "Coordinates":
        if not isinstance(fit, Fit):
            raise DataError(f"Give the result of geofpca.fit, not a {type(fit).__name__}.")
        priors, model, rows = priors or Priors(), Inside(fit).model, Rows.of(fit)
        columns, M = _weighted(model, rows, fit.data.times), model.design.basis.size
        information = _information(model, rows, columns)
        if isinstance(model.prior, Shrinkage):
            _mention_unused(priors)
            frame, anchored = _shrunk_frame(model.prior.target, columns[:, :M]), M
        else:
            frame, anchored = _normal_frame(model, information[:M, :M])
            frame *= priors.component_sd

        penalty = model.design.mean_penalty(model.smoothing)
        root = np.linalg.inv(cholesky(np.eye(len(penalty)) / priors.mean_sd**2 + penalty)).T
        mean_root = root @ np.linalg.eigh(root.T @ information[M:, M:] @ root)[1]
        return cls(fit, rows, priors, anchored, frame, mean_root)

    @property
    def model(self) -> Model:
        return Inside(self.fit).model

    @property
    def shrinkage(self) -> Shrinkage | None:
        return prior if isinstance(prior := self.model.prior, Shrinkage) else None

    @property
    def columns(self) -> int:
        """Of L. With shrinkage they are more than the components that the fit gives."""
        return len(self.frame) if self.shrinkage else self.fit.n_components

    @property
    def free(self) -> np.ndarray:
        """Which entries of T are normal."""
        rows, columns = np.indices((len(self.frame), self.columns))
        return (rows > columns) | (rows >= self.anchored)
