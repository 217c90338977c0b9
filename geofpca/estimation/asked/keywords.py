"""From the keywords of `geofpca.fit` to what is asked of each outcome."""

from collections.abc import Iterator, Mapping, Sequence
from math import isqrt
from typing import Any, NamedTuple

from geofpca.data.details import DETAILS
from geofpca.data.distributed import Data
from geofpca.errors import DataError, check_choice, is_number, listed, listing, option, quoted
from geofpca.limits import MAX_PARAMETERS

from .options import ITERATIONS, Mean, Options, names, noises, single, sizes, weights

# The keywords that may be dictionaries by outcome.
_BY_OUTCOME = (
    "family",
    "n_basis",
    "mean",
    "knots",
    "noise",
    "variance_functions",
    "max_serial_range",
    "mean_n_basis",
    "domain",
    "scale",
    "transform",
)
_TRANSFORMS = "none", "auto", "log", "log1p", "sqrt", "logit"
# Beyond this a Box-Cox power only loses digits.
_MOST_POWER = 3


class Request(NamedTuple):
    """What is asked of one outcome. The options are what a saved fit keeps of it."""

    options: Options
    mean: Any
    domain: Any
    scale: float | None  # None for the standard deviation
    transform: str | float | None = None


def _by_outcome(name: str, given: Any, outcomes: Sequence[str]) -> list[Any]:
    """A keyword's value for each outcome. Those that a dictionary leaves out get None."""
    if not isinstance(given, Mapping):
        return [given] * len(outcomes)
    known = {str(key): value for key, value in given.items()}
    if unknown := [key for key in known if key not in outcomes]:
        raise DataError(
            f"{name} names {listing(unknown)}, but the outcomes are {listing(outcomes)}."
        )
    return [known.get(outcome) for outcome in outcomes]


def _scale(scale: Any) -> float | None:
    if is_number(scale) and scale > 0:
        return float(scale)
    if scale is None or (isinstance(scale, str) and scale == "sd"):
        return None
    raise DataError(f"scale must be 'sd' or a positive number, not {quoted(scale)}.")


def _transform(given: Any, options: Options) -> str | float | None:
    if is_number(given) and abs(given) <= _MOST_POWER:
        given = float(given) or "log"
    elif given is not None and not (isinstance(given, str) and given in _TRANSFORMS):
        raise DataError(
            f"transform is {quoted(given)}. Use one of {listing(_TRANSFORMS)}, or a Box-Cox power "
            f"from −{_MOST_POWER} to {_MOST_POWER}."
        )
    if given in (None, "none") or (given == "auto" and options.family != "gaussian"):
        return None
    if options.family != "gaussian":
        raise DataError(
            f"transform is for continuous values, and family={options.family!r} has its own link. "
            "Leave it out or, for several outcomes, give it by outcome."
        )
    if given == "auto" and (options.mean == "known" or options.noise_variance):
        raise DataError(
            "A known mean or noise_variance is on the transformed scale, so the transform cannot "
            "be 'auto'. Name it, or leave it out."
        )
    return given


def _kind_of_mean(mean: Mean | None, method: str) -> str:
    if mean is None:
        return "local_linear" if method == "local_linear" else "joint"
    if callable(mean) or is_number(mean):
        return "known"
    if isinstance(mean, str) and mean in ("joint", "local_linear"):
        return mean
    raise DataError(
        f"mean is {quoted(mean)}. Use 'joint', 'local_linear', a number or a function of time."
    )


def _options(given: dict[str, Any], **facts: Any) -> Options:
    """From one outcome's keywords, with the defaults that depend on each other filled in."""
    method = given["method"]
    free = given["n_basis"] is None and method == "newton"
    defaults = {
        "noise": "auto" if free and given["noise_variance"] is None else "constant",
        "shrinkage": "auto" if free and given["noise_variance"] is None else 0,
        "knots": "auto" if free else "even",
        "max_iterations": ITERATIONS[method],
    }
    given = given | {name: usual for name, usual in defaults.items() if given[name] is None}
    checked = {
        **{name: sizes(name, given[name]) for name in ("n_basis", "n_components")},
        **{name: names(given[name]) for name in given if name.endswith("_effects")},
        "penalty": weights("penalty", given["penalty"]),
        "shrinkage": single("shrinkage", weights("shrinkage", given["shrinkage"])),
        "mean_is_free": given["mean_n_basis"] is None and isinstance(given["mean_penalty"], str),
        "mean": _kind_of_mean(given["mean"], method),
        "noise": noises(given["noise"]),
        "mean_n_basis": single("mean_n_basis", sizes("mean_n_basis", given["mean_n_basis"])),
        "mean_penalty": single("mean_penalty", weights("mean_penalty", given["mean_penalty"])),
    }
    return Options(**given | checked | facts)


def _check_together(data: Data, each: Sequence[Options]) -> None:
    for role in ("trials", "exposure"):
        users = DETAILS[role].families
        if role in data._source.reading and not any(own.family in users for own in each):
            raise DataError(f"The data have {role}, which only {option('family', users[0])} uses.")
    if len({len(own.n_basis or ()) for own in each}) > 1:
        raise DataError("n_basis must give every outcome as many sizes, or be left out.")
    if len({own.mean for own in each}) > 1:
        raise DataError("The mean must be known for every outcome, or for none.")
    each[0].check_rank(size := sum(own.n_basis[-1] for own in each if own.n_basis))
    if each[1:] and each[0].may_shrink and size**2 > MAX_PARAMETERS:
        raise DataError(
            f"With shrinkage the outcomes may have {isqrt(MAX_PARAMETERS)} basis functions in all, "
            f"not {size}. Lower n_basis, or give {option('shrinkage', 0)}."
        )


def specify(data: Data, keywords: dict[str, Any]) -> list[Request]:
    """For each of the data's outcomes."""
    check_choice("method", keywords["method"], list(ITERATIONS))
    # Each outcome reads the keywords, and an iterator could be read only once.
    keywords = {name: list(k) if isinstance(k, Iterator) else k for name, k in keywords.items()}
    split = {name: _by_outcome(name, keywords[name], data.outcomes) for name in _BY_OUTCOME}
    if (knots := keywords["hazard_knots"]) is not None:
        knots = data._axis.encode(listed(knots), "hazard_knots").tolist()
        keywords["hazard_knots"] = tuple(sorted(set(knots)))
    if (events := "event" in data._source.reading) and isinstance(keywords["domain"], Mapping):
        raise DataError("With an event, all the outcomes share one domain. Give just that one.")
    split["family"] = families = [family or "gaussian" for family in split["family"]]
    censored, found = {name for name, _ in data._censored}, []
    for j, name in enumerate(data.outcomes):
        given = keywords | {keyword: each[j] for keyword, each in split.items()}
        domain, scale = given.pop("domain"), _scale(given.pop("scale"))
        transform = given.pop("transform")
        options = _options(
            given,
            events=events,
            n_outcomes=len(families),
            chooses_transform=isinstance(transform, str) and transform == "auto",
            censored=name in censored and families[j] == "gaussian",
            beside_latent=bool(censored) or any(family != "gaussian" for family in families),
        )
        found.append(Request(options, given["mean"], domain, scale, _transform(transform, options)))
    _check_together(data, [own.options for own in found])
    return found
