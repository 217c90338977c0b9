"""The report's sections. Their HTML and CSS are in templates/."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from jinja2 import Environment, PackageLoader

from geofpca import Fit
from geofpca.internal import Inside

from . import events, features, figures, scores, tables
from .course import Course
from .findings import findings

_TEMPLATES = Environment(
    loader=PackageLoader(__package__), autoescape=True, trim_blocks=True, keep_trailing_newline=True
)


Sections = Mapping[str, Sequence[str | tables.Table | tables.Facts | figures.Picture]]


def render(
    title: str,
    findings: Sequence[str],
    notes: Sequence[str],
    sections: Sections,
    folded: Sections | None = None,
) -> str:
    """The `notes` follow the first paragraph of `findings`. Empty sections are left out."""
    return _TEMPLATES.get_template("page.html").render(locals())


def _features(course: Course) -> list[tables.Table | figures.Picture]:
    return [*features.table(course), *figures.feature(course)]


def page(
    fit: Fit,
    notes: Sequence[str],
    bounds: xr.Dataset | None,
    groups: xr.Dataset | None = None,
    between: Any = None,
    outlook: tuple[Any, Any] | None = None,
) -> str:
    """With `notes` as warnings, and the fit's intervals and groups if it has any.

    The words and the features are for the times `between` two, or else where enough are seen.
    `outlook` has the landmarks and horizons of any risks.
    """
    about, courses = Inside(fit).summary, [Course.of(own, between) for own in Inside(fit).each]
    sections: Sections = {
        "The course over time": figures.population(fit, courses),
        "How subjects differ": [*scores.introduction(fit), *figures.components(fit, courses)],
        "Features of the curves": [
            *features.introduction(courses),
            *(part for own in courses for part in _features(own)),
        ],
        "Covariates": [
            *figures.effects(fit, courses),
            *(part for own in courses for part in features.differences(own)),
            *tables.tests(fit),
        ],
        "The event": events.section(fit, outlook),
        "Groups": [figures.groups(fit, groups), *tables.groups(groups)] if groups else [],
        "Subjects": [*figures.subjects(fit), *tables.outliers(fit), *tables.unusual_subjects(fit)],
        "Checks": figures.checks(fit),
        "Methods": fit.methods().split("\n\n"),
    }
    folded: Sections = {
        "The model and its estimates": [
            tables.Facts(about.facts, about.outcomes),
            *tables.components(fit, bounds),
            *tables.parameters(fit, bounds),
            *tables.effects(fit, bounds),
            *figures.fitted_scale(fit),
        ],
        "Eigenfunctions and covariance": figures.covariance(fit),
        "Cross-validation and the optimiser": [*tables.choices(fit), *figures.search(fit)],
    }
    return render(about.title, findings(fit, courses, groups), notes, sections, folded)
