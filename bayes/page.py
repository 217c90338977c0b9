"""A comparison as a page like the report."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from geofpca import Fit
from geofpca.internal import Inside
from geofpca.report.figures import picture
from geofpca.report.page import render
from geofpca.report.tables import Facts, Table

from . import compat, pictures, wording

_MEANINGS = {
    "agrees": "A full Bayesian analysis of the same model would say much the same.",
    "disagrees": "If independent code confirms the log-likelihood, trust the posterior there.",
    "cannot tell": "",
}


def page(fit: Fit, idata: Any, comparison: xr.Dataset, notes: Sequence[str]) -> str:
    about, attrs = Inside(fit).summary, comparison.attrs
    facts = {name: about.facts[name] for name in ("Data", "Model")}
    each = zip(fit.outcomes, Inside(fit).model.scaling.each, strict=True)
    if named := [f"{own.transform} of {name}" for name, own in each if own.transform]:
        facts["Transform"] = f"{', '.join(named)}, the scale of the curves and the noise"
    facts |= wording.facts(comparison)
    numbers = Table(
        wording.numbers(comparison),
        f"Estimates with {attrs['level']:.0%} intervals. The difference is the estimate less the "
        "posterior mean, in posterior standard deviations.",
    )
    curves = picture(
        lambda: pictures.plot(comparison), "The two analyses, with their pointwise bands.", True
    )
    eigenvalues = compat.dataset(idata.posterior).eigenvalues
    chains = picture(
        lambda: pictures.traces(eigenvalues.sel(component=wording.judged(comparison).component)),
        "Each colour is a chain from its own random start. They should overlap, and show no trend.",
        True,
    )
    return render(
        f"Cross-check of the {about.title[0].lower()}{about.title[1:]}",
        [f"Verdict: {attrs['verdict']}. {attrs['reason']} {_MEANINGS[attrs['verdict']]}"],
        notes,
        {"Summary": [Facts(facts), numbers], "Curves": [curves], "Chains": [chains]},
    )
