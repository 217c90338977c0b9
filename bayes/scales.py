"""The transforms of values, written out again without the fit's code, for NumPy or PyTensor."""

from typing import Any, NamedTuple

import numpy as np

# As in the fit, the way back ends at this log, or for a negative power at this multiple of the
# largest value.
_LARGEST_LOG, _BEYOND = 300.0, 100.0


class Scale(NamedTuple):
    """Of one outcome. `xp` is `numpy` or `pytensor.tensor`."""

    name: str | float  # or a Box-Cox power
    fitted: Any  # the values
    unit: float | None = None  # if given, a power is (y / unit)^λ / λ

    def there(self, y: Any, xp: Any = np) -> Any:
        if self.name == "sqrt":
            return xp.sqrt(y)
        if isinstance(power := self.name, float) and power:
            return ((y / self.unit) ** power if self.unit else y**power - 1) / power
        if self.name == "log1p":
            return xp.log1p(y)
        return xp.log(y / (1 - y) if self.name == "logit" else y)

    def back(self, z: Any, xp: Any = np) -> Any:
        if self.name == "sqrt":
            return xp.maximum(z, 0) ** 2
        if isinstance(power := self.name, float) and power:
            unit, constant = (self.unit, 0) if self.unit else (1.0, 1)
            least = 0.0 if power > 0 else (_BEYOND * self.fitted.max() / unit) ** power
            return unit * xp.maximum(constant + power * z, least) ** (1 / power)
        y = (xp.expm1 if self.name == "log1p" else xp.exp)(xp.minimum(z, _LARGEST_LOG))
        return y / (1 + y) if self.name == "logit" else y

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        if self.name == "log1p":
            return -xp.log1p(y)
        # Under a root, a zero stands for half of the least positive value.
        log = xp.log(xp.where(y > 0, y, self.fitted[self.fitted > 0].min() / 2))
        if isinstance(self.name, float):
            return (self.name - 1) * log - self.name * np.log(self.unit or 1)
        if self.name == "logit":
            return -log - xp.log1p(-y)
        return -log / 2 - np.log(2) if self.name == "sqrt" else -log
