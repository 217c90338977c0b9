"""The report's figures, and their captions."""

import base64
import inspect
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from geofpca import Fit, plot
from geofpca.internal import Inside
from geofpca.plot import panels

# With several outcomes each component takes a row of panels, and later ones say little.
_MOST_SHOWN = 6


class Picture(NamedTuple):
    png: str  # in base 64
    caption: str
    wide: bool


def picture(draw: Callable[[], Figure], caption: str, wide: bool) -> Picture:
    png = io.BytesIO()
    with warnings.catch_warnings():
        # The plot has said so once, where matplotlib would for each letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw().savefig(png, format="png", dpi=150, metadata={"Software": None})
    return Picture(base64.b64encode(png.getvalue()).decode(), caption, wide)


def _drawn(draw: Callable[..., Any], fit: Fit, caption: str, **options: Any) -> Picture:
    wide = len(fit.outcomes) > 1 and "outcome" in inspect.signature(draw).parameters
    size = panels.size(len(fit.outcomes)) if wide else (5.4, 3.7)

    def drawn() -> Figure:
        figure = Figure(figsize=size, layout="constrained")
        draw(fit, ax=figure.subplots(), **options)
        return figure

    return picture(drawn, caption, wide)


def _scales(draw: Callable[..., Any], fit: Fit, caption: str, **options: Any) -> list[Picture]:
    """In the data's units, and again on the scale of any transform."""
    found = [_drawn(draw, fit, caption, **options)]
    if Inside(fit).transformed:
        caption = "The same on the scale that was fitted, where the curves are means."
        found.append(_drawn(draw, fit, caption, response=False, **options))
    return found


def population(fit: Fit) -> list[Picture]:
    shares = "How much of each component lies in each outcome."
    grades = (
        "Each grade's share of the population, stacked from the lowest. Dots are the observed "
        "shares, which follow the edges unless subjects drop out selectively."
    )
    caption = "The observations and their mean."
    caption += Inside(fit).transformed * (
        " From a transform it comes back as the median, which skew sets apart from the average."
    )
    if any(Inside(own).linked for own in Inside(fit).each):
        caption += (
            " The typical subject has scores of zero. The population's average is over all scores"
            " and covariates, and observed averages follow it unless subjects drop out selectively."
        )
    elif Inside(fit).model.noise.integrated:
        caption += " Triangles are censored values, drawn at their limits."
    return [
        *_scales(plot.mean, fit, caption),
        *(_drawn(plot.grades, own, grades) for own in Inside(fit).each if Inside(own).levels),
        _drawn(plot.follow_up, fit, "Where few subjects are seen, all the curves are less sure."),
        _drawn(
            plot.scree,
            fit,
            "The share of the variation between subjects that each component explains.",
        ),
        *(_drawn(plot.outcome_shares, fit, shares) for _ in fit.outcomes[1:2]),
        _drawn(plot.covariance, fit, "The covariance of the curves, without the noise."),
        _drawn(plot.correlation, fit, "The correlation of the curves, without the noise."),
    ]


def effects(fit: Fit) -> list[Picture]:
    caption = "The {} by {}, with pointwise 95% bands. Bands may overlap where curves do differ."
    centre = "typical curve" if Inside(fit).transformed or Inside(fit).levels else "mean"
    others = " Other covariates are the reference subject's." * (len(fit.reference) > 1)
    return [
        own
        for name in Inside(fit).on_mean
        for own in _scales(plot.effect, fit, caption.format(centre, name) + others, covariate=name)
    ]


def groups(fit: Fit, found: xr.Dataset) -> list[Picture]:
    dots = not Inside(fit).linked
    caption = f"Each group's curve{', over the visits of its likeliest members' * dots}."
    return _scales(plot.groups, fit, caption, groups=found)


def components(fit: Fit) -> list[Picture]:
    found, response = [], not Inside(fit).transformed
    for k in range(1, Inside(fit).drawn + 1)[: _MOST_SHOWN if fit.outcomes[1:] else None]:
        caption = f"Eigenfunction {k}, with its pointwise 95% band where available."
        found.append(_drawn(plot.eigenfunctions, fit, caption, components=k))
        caption = f"What a high and a low score on component {k} look like."
        found.append(_drawn(plot.modes, fit, caption, component=k, response=response))
    return found


def subjects(fit: Fit) -> list[Picture]:
    caption = "Subjects low, middling and high on the first component, with 95% bands."
    caption += " A rating's curve is the expected grade." * bool(Inside(fit).levels)
    return [
        *_scales(plot.trajectories, fit, caption),
        _drawn(plot.scores, fit, "The subjects' scores."),
    ]


def checks(fit: Fit) -> list[Picture]:
    caption = "Pairs of times seen in one subject. Where there are none, the covariance is a guess."
    found = [_drawn(plot.design, fit, caption)]
    caption = "Residuals should show no trend, and a spread that follows the dashed lines."
    if Inside(fit).model.noise.integrated:
        caption += " Quantile residuals are randomised, and standard normal if the model holds."
    found.append(_drawn(plot.residuals, fit, caption))
    if Inside(fit).at_optimum and (not fit.shrinkage or fit.selection.sizes["candidate"] > 1):
        caption = "The sizes compared by cross-validation. " + (
            "A shrunk covariance has a rich basis, and is listed by the components that it keeps."
            if fit.shrinkage
            else "A smaller one wins unless clearly beaten."
        )
        found.append(_drawn(plot.selection, fit, caption))
    if fit.trace.sizes["iteration"]:
        found.append(_drawn(plot.convergence, fit, "The steps that led to this fit."))
    return found
