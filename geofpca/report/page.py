"""The report's sections. Their HTML and CSS are in templates/."""

from collections.abc import Mapping, Sequence

import xarray as xr
from jinja2 import Environment, PackageLoader

from geofpca import Fit
from geofpca.internal import Inside

from . import figures, tables
from .findings import findings

_TEMPLATES = Environment(
    loader=PackageLoader(__package__), autoescape=True, trim_blocks=True, keep_trailing_newline=True
)


def render(
    title: str,
    findings: str,
    notes: Sequence[str],
    facts: Mapping[str, str],
    sections: Mapping[str, Sequence[tables.Table | figures.Picture]],
    outcomes: Sequence[tuple[str, Mapping[str, str]]] = (),
) -> str:
    """The facts, and those of any outcomes, head the first section."""
    return _TEMPLATES.get_template("page.html").render(locals())


def page(
    fit: Fit, notes: Sequence[str], bounds: xr.Dataset | None, groups: xr.Dataset | None = None
) -> str:
    """With `notes` as warnings at the top, and the fit's intervals and groups if it has any."""
    sections: dict[str, Sequence[tables.Table | figures.Picture]] = {
        "Summary": [*tables.components(fit, bounds), *tables.parameters(fit, bounds)],
        "Covariates": [*tables.tests(fit), *tables.effects(fit, bounds), *figures.effects(fit)],
        "Mean and covariance": figures.population(fit),
        "Components": figures.components(fit),
        "Groups": [*tables.groups(groups), *figures.groups(fit, groups)] if groups else [],
        "Subjects": [*figures.subjects(fit), *tables.outliers(fit), *tables.unusual_subjects(fit)],
        "Checks": [*figures.checks(fit), *tables.choices(fit)],
    }
    about = Inside(fit).summary
    sections = {heading: parts for heading, parts in sections.items() if parts}
    return render(about.title, findings(fit, groups), notes, about.facts, sections, about.outcomes)
