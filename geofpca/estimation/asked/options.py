"""The options of a fit, checked once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from geofpca.core.likelihood.families import FAMILIES
from geofpca.errors import (
    DataError,
    check_choice,
    check_count,
    is_number,
    listed,
    listing,
    option,
    quoted,
)
from geofpca.limits import MAX_BASIS, MAX_PARAMETERS

ITERATIONS = {"newton": 200, "alternating": 2000, "em": 5000, "local_linear": 1}

NOISES = ("varying", "serial", "heavy")

Mean = str | float | Callable[[Any], Any]


def _candidates(name: str, given: Any) -> list[Any]:
    values = listed(given)
    if not values:
        raise DataError(f"{name} has no candidates. Give at least one, or leave it out.")
    return values


def sizes(name: str, given: Any) -> tuple[int, ...] | None:
    """Sorted candidates for M or r, or None to choose them from the data."""
    if given is None:
        return None
    values = sorted({check_count(name, value) for value in _candidates(name, given)})
    if values[-1] > MAX_BASIS:
        raise DataError(f"{name}={values[-1]} is above the limit of {MAX_BASIS}.")
    return tuple(values)


def weights(name: str, given: Any) -> tuple[float, ...] | None:
    """Sorted candidates for a roughness weight, or None for "auto"."""
    if isinstance(given, str) and given == "auto":
        return None
    values = _candidates(name, given)
    for value in values:
        if not is_number(value) or not 0 <= value <= 1e6:
            raise DataError(
                f"{name} must be 'auto' or a number from 0 to 1e6, not {quoted(value)}."
            )
    return tuple(sorted(set(map(float, values))))


def single(name: str, values: tuple[Any, ...] | None) -> Any:
    if values and len(values) > 1:
        raise DataError(f"{name} takes one value, not several candidates.")
    return values[0] if values else None


def noises(given: Any) -> tuple[str, ...] | None:
    """The parts of the noise beyond the paper's, or None for "auto"."""
    parts = _candidates("noise", given)
    for part in parts:
        check_choice("noise", part, ("constant", "auto", *NOISES))
    if len(set(parts)) > 1 and not set(parts) <= set(NOISES):
        raise DataError(f"noise can combine only {listing(NOISES)}, not {listing(parts)}.")
    return None if "auto" in parts else tuple(name for name in NOISES if name in parts)


def names(given: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, listed(given))))


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the keywords of `geofpca.fit`. None means chosen from the data."""

    n_basis: tuple[int, ...] | None = None
    n_components: tuple[int, ...] | None = None
    penalty: tuple[float, ...] | None = (0.0,)
    shrinkage: float | None = 0.0
    mean: str = "known"
    basis: str = "bspline"
    knots: str = "even"
    noise: tuple[str, ...] | None = ()
    variance_functions: int | None = None
    max_serial_range: float | None = None  # in the data's units of time
    method: str = "newton"
    start: str = "auto"
    cv: str = "approximate"
    max_iterations: int = ITERATIONS["newton"]
    noise_variance: float | None = None
    mean_n_basis: int | None = None
    mean_penalty: float | None = None
    constant_effects: tuple[str, ...] = ()
    varying_effects: tuple[str, ...] = ()
    eigenvalue_effects: tuple[str, ...] = ()
    events: bool = False  # whether the data have them
    hazard_effects: tuple[str, ...] = ()
    hazard_knots: tuple[float, ...] | None = None  # as the data hold their times
    n_outcomes: int = 1
    family: str = "gaussian"
    censored: bool = False  # whether this outcome has censored values
    beside_latent: bool = False  # whether any outcome is censored or of another family
    chooses_transform: bool = False  # the transform itself is the scaling's
    mean_is_free: bool = False  # whether the search may add to `mean_n_basis`
    # Only fits that were saved in format 3 have these: see saved-fits.md.
    mean_tension: float = 0.0
    ridge: float = 0.0  # the variance of that prior

    def __post_init__(self) -> None:
        check_choice("basis", self.basis, ("bspline", "natural"))
        check_choice("knots", self.knots, ("even", "visits", "auto"))
        check_choice("start", self.start, ("auto", "em", "local_linear"))
        check_choice("cv", self.cv, ("approximate", "expansion", "paper", "exact"))
        check_count("max_iterations", self.max_iterations)
        noise = self.noise_variance
        if noise is not None and not (is_number(noise) and noise > 0):
            raise DataError(f"noise_variance must be a positive number, not {quoted(noise)}.")
        if noise is not None and self.noise != ():
            raise DataError("A known noise_variance needs noise='constant'.")
        self._check_noise()
        self._check_mean()
        self._check_method()
        self._check_family()
        self._check_events()
        if self.shrinkage and (obstacle := self._against_shrinkage):
            raise DataError(
                f"shrinkage cannot be used with {obstacle}. Give {option('shrinkage', 0)}."
            )

    @property
    def _against_shrinkage(self) -> str:
        obstacles = {
            "an event": self.events,
            "censored values": self.censored,
            f"family={self.family!r}": self.family != "gaussian",
            "censored or non-Gaussian outcomes": self.beside_latent,
            f"method={self.method!r}": self.method != "newton",
            f"start={self.start!r}": self.start != "auto",
            "cv='paper'": self.cv == "paper",
            "a penalty": self.penalty != (0.0,),
            "eigenvalue_effects": bool(self.eigenvalue_effects),
        }
        return next((name for name, present in obstacles.items() if present), "")

    @property
    def may_shrink(self) -> bool:
        """Whether a shrunk covariance is tried. A given rank asks for the model of that rank."""
        if self.shrinkage is None:
            return not (self.n_components or self._against_shrinkage)
        return self.shrinkage > 0

    @property
    def automatic(self) -> bool:
        """Whether the default's search chose the size."""
        return not self.n_basis and self.method == "newton"

    @property
    def latent(self) -> bool:
        """Whether the values show the curve only through a family or a limit."""
        return self.censored or self.family != "gaussian"

    @property
    def takes_other_noise(self) -> bool:
        """Whether the other options would allow serial or heavy-tailed noise."""
        likelihood = self.method in ("newton", "alternating")
        return likelihood and not self.beside_latent and self.noise_variance is None

    def _check_family(self) -> None:
        check_choice("family", self.family, list(FAMILIES))
        noise, plain = self.noise or (), self.family == "gaussian"
        refused = {
            f"method={self.method!r}": self.method != "newton",
            "mean='local_linear'": self.mean == "local_linear",
            f"start={self.start!r}": self.start != "auto",
            "noise='serial'": "serial" in noise,
            "noise='heavy'": "heavy" in noise,
            "noise='varying'": "varying" in noise and not plain,
            "noise_variance": self.noise_variance is not None and not plain,
        }
        cause = (
            "censored values"
            if self.censored
            else "censored or non-Gaussian outcomes"
            if plain
            else f"family={self.family!r}"
        )
        for name in (name for name, given in refused.items() if given and self.beside_latent):
            raise DataError(f"{name} cannot be used with {cause}. Leave it out.")

    def _check_events(self) -> None:
        for name in ("hazard_effects", "hazard_knots") * (not self.events):
            if getattr(self, name) not in (None, ()):
                raise DataError(f"{name} needs data that were built with event and event_time.")
        refused = {
            f"method={self.method!r}": self.method != "newton",
            "A mean other than 'joint'": self.mean != "joint",
            f"start={self.start!r}": self.start != "auto",
            "noise='serial'": "serial" in (self.noise or ()),
        }
        for name in (name for name, given in refused.items() if given and self.events):
            raise DataError(
                f"{name} cannot be used with an event. Leave it out, or build the data without "
                "event and event_time."
            )

    def settled(
        self, n_basis: int, rank: int, penalty: float, knots: str, noise: tuple[str, ...]
    ) -> "Options":
        """For that one model."""
        return replace(
            self,
            n_basis=(n_basis,),
            n_components=(rank,),
            penalty=(penalty,),
            shrinkage=0.0,
            knots=knots,
            noise=noise,
        )

    @property
    def by_itself(self) -> "Options":
        """For the search of one outcome's visits alone, which needs only its noise."""
        plain: dict[str, Any] = {"n_components": None, "penalty": (0.0,), "cv": "approximate"}
        plain |= {"events": False, "hazard_effects": (), "hazard_knots": None}
        shrinkage = 0.0 if self.n_basis and not self.may_shrink else self.shrinkage
        return replace(self, eigenvalue_effects=(), shrinkage=shrinkage, **plain)

    @property
    def plain_noise(self) -> "Options":
        return replace(self, noise=(), variance_functions=None, max_serial_range=None)

    def cv_of(self, shrinkage: float) -> str:
        """An automatic search spares a shrunk covariance its refits, which are the most costly."""
        spared = shrinkage and self.cv == "approximate" and not self.n_basis
        return "expansion" if spared else self.cv

    def check_rank(self, M: int | None) -> None:
        """Against the most basis functions that there may be in all."""
        if not self.n_components:
            return
        M = M or self.n_components[-1]
        if self.n_components[0] > M:
            raise DataError(
                f"n_components={self.n_components[0]} is more than n_basis={M}, and a basis cannot "
                "hold more components than it has functions. Lower n_components or raise n_basis."
            )
        if (count := M * min(M, self.n_components[-1])) > MAX_PARAMETERS:
            raise DataError(
                f"n_basis × n_components is {count:,}, above the limit of {MAX_PARAMETERS:,}."
            )

    def _check_noise(self) -> None:
        count, reach = self.variance_functions, self.max_serial_range
        if count is not None and check_count("variance_functions", count, 2) > 4:
            raise DataError(f"variance_functions must be 2, 3 or 4, not {count}.")
        if reach is not None and not (is_number(reach) and reach > 0):
            raise DataError(f"max_serial_range must be a positive number, not {quoted(reach)}.")
        for name, part in (("variance_functions", "varying"), ("max_serial_range", "serial")):
            if getattr(self, name) and self.noise is not None and part not in self.noise:
                raise DataError(f"{name} is for {option('noise', part)}.")

    def _check_mean(self) -> None:
        if both := set(self.constant_effects) & set(self.varying_effects):
            raise DataError(f"{both.pop()!r} has a varying effect, which includes a constant one.")
        for name in ("constant_effects", "varying_effects", "mean_n_basis", "mean_penalty"):
            if self.mean != "joint" and getattr(self, name) not in (None, ()):
                raise DataError(f"{name} needs mean='joint'.")

    def _check_method(self) -> None:
        refused = {}
        if self.method in ("em", "local_linear"):
            refused = {
                "take a penalty": self.penalty != (0.0,),
                "fit eigenvalue_effects": bool(self.eigenvalue_effects),
                "fit noise that is not constant": self.noise != (),
                "take a start": self.start != "auto",
            }
        if self.method == "local_linear":
            refused |= {
                "estimate mean='joint'": self.mean == "joint",
                "be cross-validated, as it is no optimum of the likelihood": self.cv
                != "approximate",
                "choose the knots, as it has no CV score": self.knots == "auto",
                "choose among candidates, as it has no CV score": any(
                    len(given or ()) > 1 for given in (self.n_basis, self.n_components)
                ),
            }
        single = {
            f"method={self.method!r}": self.method != "newton",
            "mean='local_linear'": self.mean == "local_linear",
            "start='local_linear'": self.start == "local_linear",
            "A known noise_variance": self.noise_variance is not None,
        }
        for name in (name for name, given in single.items() if given and self.n_outcomes > 1):
            raise DataError(f"{name} is for one outcome. Leave it out, or fit each by itself.")
        for task, asked in refused.items():
            if asked:
                raise DataError(f"method={self.method!r} cannot {task}. Use method='newton'.")
