"""The report's sections. Their HTML and CSS are in templates/."""

from collections.abc import Sequence

import xarray as xr
from jinja2 import Environment, PackageLoader

from geofpca import Fit
from geofpca.internal import Inside

from . import figures, tables
from .findings import findings

_TEMPLATES = Environment(
    loader=PackageLoader(__package__), autoescape=True, trim_blocks=True, keep_trailing_newline=True
)


def page(fit: Fit, notes: Sequence[str], bounds: xr.Dataset | None) -> str:
    """With `notes` as warnings at the top, and the fit's intervals if it has any."""
    sections = {
        "Summary": [*tables.components(fit, bounds), *tables.effects(fit, bounds)],
        "Mean and covariance": figures.population(fit),
        "Components": figures.components(fit),
        "Subjects": [*figures.subjects(fit), *tables.outliers(fit), *tables.unusual_subjects(fit)],
        "Checks": [*figures.checks(fit), *tables.choices(fit)],
    }
    template = _TEMPLATES.get_template("page.html")
    return template.render(
        summary=Inside(fit).summary, findings=findings(fit), notes=notes, sections=sections
    )
