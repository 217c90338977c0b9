"""The report's figures, and their captions."""

import base64
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geofpca import Fit, plot
from geofpca.internal import Inside
from geofpca.plot import curves, fonts, panels, style

from . import scores
from .course import Course
from .rendering import png

# With several outcomes each component takes a row of panels, and later ones say little.
_MOST_SHOWN = 6
# The bands of more eigenfunctions would hide each other.
_TOGETHER = 3
_CONTRAST = fonts.lettered(panels.by_outcome(curves.contrast))


@dataclass(frozen=True)
class Picture:
    png: str  # in base 64
    caption: str
    wide: bool
    lead: str = ""  # a paragraph above it


def picture(draw: Callable[[], Figure], caption: str, wide: bool) -> Picture:
    return Picture(base64.b64encode(png(draw())).decode(), caption, wide)


def drawn(
    draw: Callable[..., Any], fit: Fit, caption: str, shaded: Sequence[Course] = (), **options: Any
) -> Picture:
    """Each of the `shaded` outcomes' panels is grey beyond its window."""
    wide = len(fit.outcomes) > 1 and "outcome" in inspect.signature(draw).parameters
    size = panels.size(len(fit.outcomes)) if wide else (5.4, 3.7)

    def figure_of() -> Figure:
        figure = Figure(figsize=size, layout="constrained")
        draw(fit, ax=figure.subplots(), **options)
        for ax, course in zip(figure.axes, shaded, strict=False):
            for ends in course.outside:
                times = Inside(fit).axis.decode(np.array(ends))
                ax.axvspan(*style.positions(fit.mean([]).time, times), color="0.92", lw=0, zorder=0)
        return figure

    grey = " The text leaves out the grey times." * any(own.outside for own in shaded)
    return picture(figure_of, caption + grey, wide)


def population(fit: Fit, courses: Sequence[Course]) -> list[Picture]:
    grades = (
        "Each grade's share of the population, stacked from the lowest. Dots are the observed "
        "shares, which follow the edges unless subjects drop out selectively."
    )
    caption = "The measurements and their mean."
    if Inside(fit).transformed:
        caption = "The measurements and their median, which skew sets apart from their average."
    if any(Inside(own).linked for own in Inside(fit).each):
        caption = (
            "A typical subject lies in the middle on every component. The population's average is "
            "over all subjects, and observed averages follow it unless they drop out selectively."
        )
    elif Inside(fit).latent:
        caption += " Triangles are censored values, drawn at their limits."
    return [
        drawn(plot.mean, fit, caption, courses),
        *(drawn(plot.grades, own, grades) for own in Inside(fit).each if Inside(own).levels),
        drawn(plot.follow_up, fit, "Where few subjects are seen, all the curves are less sure."),
    ]


def _shown(fit: Fit) -> range:
    return range(1, Inside(fit).drawn + 1)[: _MOST_SHOWN if fit.outcomes[1:] else None]


def components(fit: Fit, courses: Sequence[Course]) -> list[Picture]:
    """Each under the paragraph that says what it shows."""
    options = {"score": scores.HIGH, "labels": ("High score", "Low score")}
    caption = "A high and a low score on component {}."
    return [
        replace(
            drawn(_CONTRAST, fit, caption.format(k), courses, component=k, **options),
            lead=scores.meaning(fit, courses, k - 1),
        )
        for k in _shown(fit)
        if fit.eigenvalues[k - 1]
    ]


def feature(course: Course) -> list[Picture]:
    """The extreme that the typical curve clearly has, or else the change or a skewed average."""
    if not course.fit.eigenvalues.any():
        return []
    name = next(iter(course.turns), "average" if Inside(course.fit).skewed else "change")
    caption = f"Each subject's {name}. An interval is long where the visits say little about it."
    return [drawn(plot.features, course.fit, caption, feature=name, between=course.between)]


def effects(fit: Fit, courses: Sequence[Course], response: bool = True) -> list[Picture]:
    caption = "The {} by {}, with pointwise 95% bands. Bands may overlap where curves do differ."
    bent = response and any(Inside(own).scale_name for own in Inside(fit).each)
    others = " Other covariates are the reference subject's." * (len(fit.reference) > 1)
    return [
        drawn(
            plot.effect,
            fit,
            caption.format("typical curve" if bent else "mean", name) + others,
            courses,
            covariate=name,
            response=response,
        )
        for name in Inside(fit).on_mean
    ]


def groups(fit: Fit, found: xr.Dataset) -> Picture:
    dots = not Inside(fit).linked
    caption = f"Each group's curve{', over the visits of its likeliest members' * dots}."
    return drawn(plot.groups, fit, caption, groups=found)


def subjects(fit: Fit) -> list[Picture]:
    caption = "Subjects low, middling and high on the first component, with 95% bands."
    caption += " A rating's curve is the expected grade." * bool(Inside(fit).levels)
    return [
        drawn(plot.trajectories, fit, caption),
        drawn(plot.scores, fit, "The subjects' scores."),
    ]


def checks(fit: Fit) -> list[Picture]:
    caption = "Pairs of times seen in one subject. Where there are none, the covariance is a guess."
    found = [drawn(plot.design, fit, caption)]
    caption = "Residuals should show no trend, and a spread that follows the dashed lines."
    if Inside(fit).latent:
        caption += " Quantile residuals are randomised, and standard normal if the model holds."
    return [*found, drawn(plot.residuals, fit, caption)]


def fitted_scale(fit: Fit) -> list[Picture]:
    if not Inside(fit).transformed:
        return []
    scale = "on the scale that was fitted."
    return [
        drawn(plot.mean, fit, f"The measurements and their mean {scale}", response=False),
        *effects(fit, (), response=False),
        drawn(plot.trajectories, fit, f"Some subjects' curves {scale}", response=False),
    ]


def covariance(fit: Fit) -> list[Picture]:
    shares = "How much of each component lies in each outcome."
    scree = "The share of the variation between subjects that each component explains."
    bands = "The eigenfunctions, with pointwise 95% bands where available."
    return [
        drawn(plot.scree, fit, scree),
        *(drawn(plot.outcome_shares, fit, shares) for _ in fit.outcomes[1:2]),
        *(
            drawn(plot.eigenfunctions, fit, bands, components=_shown(fit)[k : k + _TOGETHER])
            for k in range(0, len(_shown(fit)), _TOGETHER)
        ),
        drawn(plot.covariance, fit, "The covariance of the curves, without the noise."),
        drawn(plot.correlation, fit, "The correlation of the curves, without the noise."),
    ]


def search(fit: Fit) -> list[Picture]:
    found = []
    if Inside(fit).at_optimum and (not fit.shrinkage or fit.selection.sizes["candidate"] > 1):
        caption = "The sizes compared by cross-validation. " + (
            "A shrunk covariance has a rich basis, and is listed by the components that it keeps."
            if fit.shrinkage
            else "A smaller one wins unless clearly beaten."
        )
        found.append(drawn(plot.selection, fit, caption))
    if fit.trace.sizes["iteration"]:
        found.append(drawn(plot.convergence, fit, "The steps that led to this fit."))
    return found
