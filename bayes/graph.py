"""A fit's model in PyMC, in either form."""

from typing import Any

import pymc as pm

from geofpca import DataError, Fit
from geofpca.errors import check_choice

from . import fast, parameters, plain
from .prior import Coordinates, Priors


def form_of(space: Coordinates, form: str | None) -> str:
    """The fast form needs a likelihood that the core has exactly."""
    noise = space.model.noise
    exact = not (noise.heavy or noise.integrated)
    if form is None:
        return "fast" if exact else "plain"
    check_choice("form", form, ("fast", "plain"))
    if form == "fast" and not exact:
        kind = "heavy tails" if noise.heavy else "censored values or another family"
        raise DataError(f"The fast form is for normal noise, and this fit has {kind}. Use 'plain'.")
    return form


def build(space: Coordinates, form: str | None, observed: bool = True) -> pm.Model:
    """Without a form it holds only the parameters."""
    with pm.Model(coords=parameters.coords(space)) as built:
        curves = parameters.curves(space)
        eta = plain.curve(space, curves) if form == "plain" else None
        if not observed:
            return built
        noises = parameters.noises(space)
        if form == "plain":
            plain.observe(space, eta, noises)
            return built
        flat = pm.Deterministic("parameters", parameters.flattened(curves, noises))
        if form == "fast":
            fast.observe(space, flat)
    return built


def model(
    fit: Fit, *, priors: Priors | None = None, form: str | None = None, observed: bool = True
) -> pm.Model:
    """The PyMC model with the data, basis, mean, covariates, noise, penalty and prior of `fit`.

    Its observed variable is `value`, in the data's units. `eigenvalues`, `noise_variance` and
    `loadings` are deterministic variables in the fit's, which are those after any transform.

    Parameters
    ----------
    form
        "fast" integrates the scores out by the fit's own likelihood, and is the default for normal
        noise. "plain" samples them, in ordinary distributions.
    observed
        If False, the plain form ends at `model["curve"]`, for you to add a noise of your own.
    """
    space = Coordinates.of(fit, priors)
    form = form_of(space, form if observed else form or "plain")
    if form == "fast" and not observed:
        raise DataError("observed=False is for form='plain', which has curves to build on.")
    return build(space, form, observed)


def mle_point(fit: Fit, *, priors: Priors | None = None) -> dict[str, Any]:
    """The fit's estimates as values of the free variables that both forms of `model` have."""
    return parameters.estimates(Coordinates.of(fit, priors))
