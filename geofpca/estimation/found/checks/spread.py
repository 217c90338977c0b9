"""Checks that counts and shares are spread as their family says."""

from collections.abc import Iterator

import numpy as np

from geofpca.core.inference import residuals
from geofpca.errors import option

from .evidence import Evidence

WIDER = {"binomial": "beta_binomial", "poisson": "negative_binomial"}
# Bands are a fifth too narrow at this dispersion, and chance stays within so many standard errors.
_OVERDISPERSED, _CLEARLY = 1.5, 3
# Zeros matter once there are this many times as many as expected.
_MANY_ZEROS = 1.25


def _name(seen: Evidence) -> str:
    return seen.problem.options.family.replace("a_b", "a-b").replace("_", " ")


def _wider(seen: Evidence) -> str:
    problem = seen.problem
    family = WIDER[problem.options.family]
    return option(
        "family", family if problem.options.n_outcomes == 1 else {problem.data.value_name: family}
    )


def overdispersion(seen: Evidence) -> Iterator[str]:
    ratio, error = residuals.dispersion(seen.objective, seen.model.point)
    if ratio > max(_OVERDISPERSED, 1 + _CLEARLY * error):
        more = " Or try more components." * bool(seen.problem.options.n_components)
        yield (
            f"The values are overdispersed: around the subjects' curves they vary {ratio:.3g} "
            f"times as much as the {_name(seen)} family allows. The overdispersion passes for "
            f"components, and the bands are too narrow. Give {_wider(seen)}.{more}"
        )


def many_zeros(seen: Evidence) -> Iterator[str]:
    few = seen.objective.pilot
    count, expected, error = residuals.zeros(few, seen.model.point)
    if count > max(_MANY_ZEROS * expected, expected + _CLEARLY * error):
        count, expected = np.divide([count, expected], few.cohort.n_visits)
        first = (
            f"Give {_wider(seen)}, which expects more. If they are still too many, they"
            if seen.problem.options.family in WIDER
            else "They"
        )
        yield (
            f"There are too many zeros: {count:.1%} of the values, where the {_name(seen)} family "
            f"expects {expected:.1%}. {first} may have a cause of their own, and no family allows "
            "for that. Leave out any that stand for a missed measurement, or merge the values "
            "into a few grades and fit those as ratings."
        )
