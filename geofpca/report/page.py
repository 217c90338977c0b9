"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from geofpca import plot
from geofpca.results import summary
from geofpca.results.fit import Fit

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 68rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.warning { border-left: 5px solid #d55e00; background: #fdf1e8; padding: .5rem .8rem }
.grid { display: grid; gap: 1.2rem 2rem; align-items: start;
        grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr)) }
figure { margin: 0 } img { width: 100% } figcaption, caption { font-size: .9rem; color: #444 }
caption { caption-side: bottom; text-align: left; padding-top: .4rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem;
        font-variant-numeric: tabular-nums }
th, td { padding: .2rem .4rem; border-bottom: 1px solid #e4e4e4; text-align: right;
         vertical-align: top }
th { white-space: nowrap } tr > :first-child, .facts td { text-align: left }
"""


def _figure(draw: Callable[..., Any], fit: Fit, caption: str) -> str:
    figure, picture = Figure(figsize=(5.4, 3.7), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        # A label in a script that the font lacks is still spelt out in the tables.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(fit, ax=figure.subplots())
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str) -> str:
    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><caption>{escape(caption)}</caption>{line(header, 'th')}{body}</table>"


def _components(fit: Fit, bounds: Any) -> str:
    rows = []
    for k, (value, share) in enumerate(
        zip(fit.eigenvalues.values, fit.explained_variance_ratio.values, strict=True)
    ):
        interval = "{:.3g} to {:.3g}".format(*bounds.eigenvalues.values[k]) if bounds else "none"
        rows.append((k + 1, f"{value:.4g}", interval, f"{share:.1%}"))
    return _table(
        ("No.", "Eigenvalue", "95% interval", "Explained"),
        rows,
        "Each eigenvalue is the variance of one component's scores.",
    )


def _effects(fit: Fit, bounds: Any) -> list[str]:
    rows, middle = [], {"time": 50}
    for effect, interval in zip(
        fit.effects().isel(middle),
        bounds.effects.isel(middle) if "effects" in bounds else (),
        strict=True,
    ):
        rows.append((effect.term.item(), "mean", effect.item(), *interval.values))
    for term in fit.eigenvalue_effects.eigenvalue_term.values:
        for k in range(1, fit.n_components + 1):
            here = {"eigenvalue_term": term, "component": k}
            rows.append(
                (
                    term,
                    f"log eigenvalue {k}",
                    fit.eigenvalue_effects.sel(here).item(),
                    *bounds.eigenvalue_effects.sel(here).values,
                )
            )
    cells = [
        (term, on, f"{value:.3g}", f"{low:.3g} to {high:.3g}")
        for term, on, value, low, high in rows
    ]
    caption = "For one unit of each covariate. Effects on the mean are at the middle of the domain."
    return [_table(("Covariate", "On", "Effect", "95% interval"), cells, caption)] if rows else []


def _unusual(fit: Fit) -> str:
    density = fit.log_density().sortby("p_value")[:5]
    rows = zip(
        density.indexes["subject"],
        map("{:.1f}".format, density.values),
        map("{:.2g}".format, density.p_value.values),
        strict=True,
    )
    caption = "The five subjects furthest from the model. Check their rows for mistakes."
    return _table(("Subject", "Log density", "p"), rows, caption)


def page(fit: Fit, notes: Sequence[str], bounds: Any) -> str:
    """With `notes` as warnings at the top, and the fit's intervals if it has any."""
    facts = summary.facts(fit._model, fit._record, fit._options)
    about = "".join(
        f"<tr><th>{name}</th><td>{escape(fact)}</td></tr>" for name, fact in facts.items()
    )
    modes = [
        (
            partial(plot.modes, component=k),
            f"What a high and a low score on component {k} look like.",
        )
        for k in range(1, min(fit.n_components, 3) + 1)
    ]
    checks: list[tuple[Callable[..., Any], str]] = [
        (
            plot.design,
            "Pairs of times seen in one subject. Where there are none, the covariance is a guess.",
        ),
        (plot.residuals, "Residuals should show no trend, and about the same spread at all times."),
    ]
    if bounds:
        checks.append(
            (
                plot.selection,
                "The models compared by cross-validation. Within a few points is a tie.",
            )
        )
    if fit.trace.sizes["iteration"]:
        checks.append((plot.convergence, "The steps that led to this fit."))

    def figures(*entries: tuple[Callable[..., Any], str]) -> list[str]:
        return [_figure(draw, fit, caption) for draw, caption in entries]

    sections = {
        "Summary": [
            f'<table class="facts">{about}</table>',
            _components(fit, bounds),
            *(_effects(fit, bounds) if bounds else ()),
        ],
        "Mean and components": figures(
            (plot.mean, "The observations and their mean."),
            (
                plot.eigenfunctions,
                "The main modes of variation, with pointwise 95% bands where available.",
            ),
            (
                plot.scree,
                "The share of the variation between subjects that each component explains.",
            ),
            *modes,
            (plot.covariance, "The covariance of the curves, without the noise."),
            (plot.correlation, "The correlation of the curves, without the noise."),
        ),
        "Subjects": [
            *figures(
                (
                    plot.trajectories,
                    "Subjects low, middling and high on the first component, with 95% bands.",
                ),
                (plot.scores, "The subjects' scores."),
            ),
            _unusual(fit),
        ],
        "Checks": figures(*checks),
    }
    title = escape(summary.title(fit._record))
    body = "".join(f'<p class="warning"><b>Warning.</b> {escape(note)}</p>\n' for note in notes)
    body += "".join(
        f'<h2>{name}</h2>\n<div class="grid">{"".join(parts)}</div>\n'
        for name, parts in sections.items()
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}</body></html>\n"
    )
