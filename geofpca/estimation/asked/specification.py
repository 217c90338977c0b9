"""One model with every choice made: what the search varies, and what a fit is a fit of."""

from typing import Any, NamedTuple

from .options import NOISES


class OutcomeModel(NamedTuple):
    """One outcome's splines and noise. The defaults are those of Peng and Paul."""

    n_basis: int
    varying: int = 0  # the number of polynomials in the log of the noise variance
    serial: bool = False
    heavy: bool = False

    @property
    def noise(self) -> tuple[str, ...]:
        return tuple(name for name in NOISES if getattr(self, name))

    @property
    def n_parameters(self) -> int:
        """Of the noise, beyond its variance. Heavy tails count as one."""
        return max(self.varying - 1, 0) + 2 * self.serial + self.heavy


class Specification(NamedTuple):
    """With `shrinkage`, the covariance has a component for every spline."""

    outcomes: tuple[OutcomeModel, ...]
    n_components: int
    penalty: float = 0.0
    shrinkage: float = 0.0

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(outcome.n_basis for outcome in self.outcomes)

    @property
    def n_basis(self) -> int:
        return sum(self.sizes)

    @property
    def noise(self) -> tuple[OutcomeModel, ...]:
        """The outcomes' models without their sizes."""
        return tuple(outcome._replace(n_basis=0) for outcome in self.outcomes)

    @property
    def n_parameters(self) -> float:
        """Of the covariance and the noise."""
        r = self.n_components
        return r * (self.n_basis - (r - 1) / 2) + sum(o.n_parameters for o in self.outcomes)

    @property
    def complexity(self) -> tuple[float, ...]:
        """Orders models by their noise, then with a shrunk covariance first, and then by size."""
        noise = sum(outcome.n_parameters for outcome in self.outcomes)
        return noise, not self.shrinkage, self.n_parameters

    def resized(self, sizes: tuple[int, ...], rank: int, shrinkage: float = 0.0) -> "Specification":
        """With the same noise and penalty. The rank is at most the number of splines."""
        outcomes = tuple(o._replace(n_basis=M) for o, M in zip(self.outcomes, sizes, strict=True))
        rank = sum(sizes) if shrinkage else min(rank, sum(sizes))
        return Specification(outcomes, rank, self.penalty, shrinkage)

    def with_noise(self, **parts: Any) -> "Specification":
        return self._replace(outcomes=tuple(o._replace(**parts) for o in self.outcomes))
