"""The priors, and the coordinates in which they are sampled."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from geofpca import DataError, Fit
from geofpca.errors import is_number, quoted
from geofpca.internal import Array, Inside, Objective, Point, complement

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
        The scale of the half-normal prior on the noise's standard deviation.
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


@dataclass(frozen=True)
class Coordinates:
    """L = frame·T and β = mean_root·z, where T and z have standard priors.

    The fit only orients these coordinates, so that the posterior is nearly uncorrelated in them.
    The prior looks the same in every orientation, so it learns nothing from the fit.

    LLᵀ does not change when L's columns are rotated. For the first `anchored` columns that freedom
    is removed by making T lower triangular, which turns its diagonal from normal into χ (Bartlett).
    Weak components stay free, because their diagonal would be caught at zero.
    """

    objective: Objective
    priors: Priors
    rank: int
    anchored: int
    frame: Array  # (M, M), orthogonal times the prior's scale
    mean_root: Array  # (p, p)

    @classmethod
    def of(cls, fit: Fit, priors: Priors | None) -> "Coordinates":
        if not isinstance(fit, Fit):
            raise DataError(f"Give the result of geofpca.fit, not a {type(fit).__name__}.")
        if fit.outcomes[1:]:
            raise DataError("The posterior is for one outcome. Fit each by itself to check it.")
        if Inside(fit).model.noise.integrated:
            kind = "censored values" if fit.family == "gaussian" else f"family={fit.family!r}"
            raise DataError(f"The posterior is for exact Gaussian values, and not for {kind}.")
        priors, point = priors or Priors(), Inside(fit).model.point
        objective, M = (
            Inside(fit).objective("Sampling the posterior"),
            len(point.B),
        )

        pooled, of_mean = objective.sum(
            point, lambda terms: (terms.pooled_A(slice(M)), terms.pooled_A(terms.mean))
        )
        outside = complement(point.B)
        seen, axes = np.linalg.eigh(outside.T @ pooled @ outside)
        frame = np.hstack([point.B, outside @ axes]) * priors.component_sd / np.sqrt(M)
        firm = np.exp(point.zeta) * _FIRM > (1 / np.maximum(seen, 1e-12)).sum()
        # The last column has nothing left to rotate against.
        anchored = min(int(firm.sum()), fit.n_components - 1)

        precision = np.eye(point.beta.size) / priors.mean_sd**2
        if objective.mean_penalty is not None:
            precision = precision + objective.mean_penalty
        root = np.linalg.inv(np.linalg.cholesky(precision)).T
        mean_root = root @ np.linalg.eigh(root.T @ of_mean @ root)[1]
        return cls(objective, priors, fit.n_components, anchored, frame, mean_root)

    @property
    def known_noise(self) -> float | None:
        return self.objective.noise.known

    @property
    def limits(self) -> Array:
        """Of the noise's shape θ, between which its prior is uniform."""
        noise = self.objective.noise
        return noise.limits(noise.start)[:, 1:]

    @property
    def places(self) -> Any:
        """Of the likelihood's flat parameters."""
        design, M = self.objective.cohort.design, len(self.frame)
        sizes: Any = (M, self.rank), self.rank, design.mean_size, (self.rank, len(design.scaling))
        B, zeta, beta, gamma = map(np.zeros, sizes)
        return Point(B, zeta, 0.0, beta, gamma, self.objective.noise.start).flat

    @property
    def free(self) -> np.ndarray:
        """Which entries of T are normal."""
        rows, columns = np.indices((len(self.frame), self.rank))
        return (rows > columns) | (rows >= self.anchored)

    def values(self, point: Point) -> dict[str, Array]:
        """The model's free variables at a point."""
        L = np.pad(point.L, ((0, 0), (0, self.rank - point.rank)))
        T = np.linalg.solve(self.frame, L)
        T = T @ np.linalg.qr(T[: self.rank].T)[0]
        T *= np.where(T.diagonal() < 0, -1, 1)
        gamma = np.zeros((self.rank, len(self.objective.cohort.design.scaling)))
        gamma[: point.rank, : point.gamma.shape[1]] = point.gamma
        return {
            "anchors_squared": T.diagonal()[: self.anchored] ** 2,
            "entries": T[self.free],
            "noise_sd": np.array(np.sqrt(point.noise)),
            "mean_z": np.linalg.solve(self.mean_root, point.beta),
            "gamma": gamma,
            # Just inside, where the sampler's own coordinates are finite.
            "noise_shape": point.theta.clip(*self.limits + np.array([[1e-9], [-1e-9]])),
        }

    def point(self, values: dict[str, Array]) -> Point:
        """The point for one draw of the free variables."""
        T = np.zeros(self.free.shape)
        T[self.free] = values["entries"]
        T[np.diag_indices(self.anchored)] = np.sqrt(values.get("anchors_squared", ()))
        noise = self.known_noise or float(values["noise_sd"]) ** 2
        point = Point.from_loadings(
            self.frame @ T, noise, self.mean_root @ values.get("mean_z", np.empty(0))
        )
        gamma, theta = values.get("gamma", point.gamma), values.get("noise_shape", point.theta)
        return replace(point, gamma=gamma, theta=theta)
