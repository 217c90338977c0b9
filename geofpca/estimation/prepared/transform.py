"""Increasing transforms of continuous values: the way there, the way back, and the Jacobian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import boxcox, expit, logit

from geofpca.core import Array
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import option

from .families import refuse

# The way back from a negative power ends at this multiple of the largest value.
_BEYOND = 100.0
# The exponential of more than this overflows when it is squared.
_LARGEST_LOG = 300.0
# Below this power of ten, a typical y^λ would lose over half its digits in Box and Cox's y^λ − 1.
_LEAST_DIGITS = -8
# Beyond this power of ten either way, the squares of its variance would leave floating point.
_MOST_DIGITS = 60


@dataclass(frozen=True)
class Transform:
    name: str | float | None = None  # or a Box-Cox power
    least: float = 0.0  # of the positive values that were fitted
    most: float = 0.0
    jacobian: float = 0.0  # what it adds to their −2 log L, each row times any weight as given
    # If given, a power is (y / unit)^λ / λ, without the constant that would swamp the values.
    unit: float | None = None

    @classmethod
    def of(cls, name: str | float | None, data: Data) -> "Transform":
        """For one outcome's data. It refuses values that it cannot take."""
        if name is None:
            return cls()

        def sizes(part: LongitudinalData) -> tuple[float, float, float, int]:
            positive = part.values[part.values > 0]
            logs = np.log10(positive).sum()
            return positive.min(initial=np.inf), part.values.max(), logs, len(positive)

        least, most, logs, counts = np.transpose(data._parts().gather(sizes))
        own = cls(name, float(min(least.min(), np.abs(most).max() or 1)), float(most.max()))
        if isinstance(name, float):
            own = replace(own, unit=_unit(name, logs.sum() / max(counts.sum(), 1)))

        def total(part: LongitudinalData) -> tuple[float]:
            terms, weights = own.deviances(part, slice(None)), part._row_weights()
            return (float(terms.sum() if weights is None else terms @ weights),)

        return replace(own, jacobian=data._parts().sum(total)[0])

    def __bool__(self) -> bool:
        return self.name is not None

    def __str__(self) -> str:
        if isinstance(self.name, str):
            return self.name
        return f"Box-Cox power {self.name:g}" + f", as {self.formula('y')}" * bool(self.unit)

    def formula(self, value: str) -> str:
        """As it applies to the value of that name, for a label."""
        if not isinstance(power := self.name, float):
            return f"{power}({value})" if self else value
        if not self.unit:
            return f"Box-Cox({value}, {power:g})"
        base = value if self.unit == 1 else f"({value} / {self.unit:g})"
        return f"{base}^{power:g} / {power:g}"

    @property
    def _power(self) -> float:
        return 0.5 if self.name == "sqrt" else self.name if isinstance(self.name, float) else 0.0

    @property
    def has_average(self) -> bool:
        """Whether a normal has one on the way back. A negative power sends its tail to infinity."""
        return self._power >= 0

    def __call__(self, y: Any) -> Any:
        named = {
            None: np.asarray,
            "log": np.log,
            "log1p": np.log1p,
            "sqrt": np.sqrt,
            "logit": logit,
        }
        if not isinstance(power := self.name, float):
            return named[power](y)
        return np.divide(y, self.unit) ** power / power if self.unit else boxcox(y, power)

    def inverse(self, z: Any) -> Any:
        """What lies beyond the transform's range goes to the end of the values'."""
        if isinstance(power := self.name, float):
            scaled = np.multiply(z, power)
            with np.errstate(divide="ignore", over="ignore"):
                log = np.log(scaled.clip(0)) if self.unit else np.log1p(scaled.clip(-1))
                return np.minimum(np.exp(log / power) * (self.unit or 1), self._ceiling)
        if self.name in ("log", "log1p"):
            return (np.exp if self.name == "log" else np.expm1)(np.minimum(z, _LARGEST_LOG))
        return np.maximum(z, 0) ** 2 if self.name == "sqrt" else expit(z) if self else z

    @property
    def _ceiling(self) -> float:
        return _BEYOND * self.most if self._power < 0 else np.inf

    def inverse_slope(self, z: Array) -> Array:
        """The derivative of `inverse`, which is zero where that has reached an end."""
        y = self.inverse(z)
        return np.exp(-self.log_slope(y)) * ((y > 0) & (y < self._ceiling))

    def log_slope(self, y: Array) -> Array:
        if self.name == "logit":
            return -np.log(y * (1 - y))
        if self.name == "log1p":
            return -np.log1p(y)
        # A root is infinitely steep at zero, which stands for anything too small to be recorded.
        y = np.where(y == 0, self.least / 2, y)
        factor = np.log(2) if self.name == "sqrt" else self._power * np.log(self.unit or 1)
        return (self._power - 1) * np.log(y) - factor if self else 0 * y

    def takes(self, y: Array) -> Any:
        if self.name in (None, "log1p"):
            return y > (-1 if self else -np.inf)
        return (y >= 0 if self._power > 0 else y > 0) & ((y < 1) | (self.name != "logit"))

    def checked(self, data: LongitudinalData, rows: Any) -> Array:
        """The marked rows' values, if it can take them all."""
        y = data.values[rows]
        if self and (wrong := ~self.takes(y)).any():
            why = f"a value that transform={self.name!r} cannot take"
            refuse(data, rows, wrong, y, why, _remedy(y.min(), y.max(), self.name))
        return y

    def apply(self, data: LongitudinalData) -> LongitudinalData:
        return replace(data, values=self(self.checked(data, slice(None)))) if self else data

    def deviances(self, data: LongitudinalData, rows: Any) -> Array:
        """What it adds to −2 log L in each marked row. A censored one has a chance, no density."""
        exact = data._details["censored"][rows] == 0 if "censored" in data._details else True
        return -2 * self.log_slope(self.checked(data, rows)) * exact


def _unit(power: float, typical: float) -> float | None:
    """As `Transform` has it, for values whose average decimal logarithm is `typical`."""
    if abs(digits := power * typical) > _MOST_DIGITS:
        return 10.0 ** round(typical)
    return 1.0 if digits < _LEAST_DIGITS else None


def _remedy(low: float, high: float, name: Any) -> str:
    if low <= -1:
        return (
            f"None takes values of −1 or less. Give {option('transform', 'none')}, or add "
            f"{np.ceil(-low):g} to them all and give 'log1p'."
        )
    also = ", or 'sqrt'" * bool(low == 0)
    shares = "Shares must lie strictly between 0 and 1. " * (name == "logit")
    shares += "Divide percentages by 100. " * bool(shares and low > 0 and 1 < high < 100)
    return f"{shares}Give {option('transform', 'log' if low > 0 else 'log1p')}{also}."
