"""A fit in a few lines, as text and as HTML."""

from html import escape

import numpy as np

from geofpca.errors import counted
from geofpca.estimation.model import Model
from geofpca.estimation.options import Options
from geofpca.estimation.record import Record

_HEADER = ("Component", "Eigenvalue", "Explained", "Cumulative")


def title(record: Record) -> str:
    return f"Functional principal components of {record.source.value} over {record.source.time}"


def facts(model: Model, record: Record, options: Options) -> dict[str, str]:
    domain, candidates = model.scaling.domain, len(record.selection["selected"])
    unit = f" {domain.axis.unit}" if domain.axis.unit else ""
    data = (
        f"{counted(record.n_subjects, 'subject')}, {counted(record.n_observations, 'observation')}"
    )
    if record.source.losses:
        data += f" ({record.source.losses})"
    mean = {"joint": "spline, estimated in the likelihood", "known": "known"}.get(options.mean)
    functions = "natural spline" if options.basis == "natural" else "basis function"
    size = f"{counted(model.rank, 'component')}, {counted(model.design.basis.size, functions)}"
    size += f", penalty {model.penalty:g}" if model.penalty else ""
    status = record.stop_reason if record.converged else f"NOT CONVERGED ({record.stop_reason})"
    fixed = " (fixed)" if options.noise_variance else ""
    lines = {
        "Data": data,
        "Domain": f"{domain}, measured in{unit}" if domain.axis.kind == "dates" else str(domain),
        "Model": size + (f" (the best of {candidates} by CV)" if candidates > 1 else ""),
        "Mean": mean or f"local linear, bandwidth {record.bandwidth:.3g}{unit}",
        "Mean effects": ", ".join(model.terms),
        "Scaled by": ", ".join(model.eigenvalue_terms),
        "Noise variance": f"{model.noise_variance:.5g}{fixed}",
        "Log-likelihood": f"{record.log_likelihood:.2f}",
        "CV score": "none, away from an optimum"
        if record.cv_score is None
        else f"{record.cv_score:.2f}",
        "Status": f"{options.method}, {status}{', SINGULAR' if record.singular else ''}",
    }
    return {name: line for name, line in lines.items() if line}


def _components(model: Model) -> list[tuple[str, ...]]:
    return [
        (str(k + 1), f"{model.eigenvalues[k]:.5g}", f"{model.shares[k]:.1%}", f"{total:.1%}")
        for k, total in enumerate(np.cumsum(model.shares))
    ]


def text(model: Model, record: Record, options: Options) -> str:
    lines = [title(record), *(f"Warning: {message}" for message in record.warnings), ""]
    lines += [f"  {name:<16}{fact}" for name, fact in facts(model, record, options).items()]
    rows = ("".join(f"{cell:>12}" for cell in row)[1:] for row in [_HEADER, *_components(model)])
    return "\n".join([*lines, "", *rows])


def html(model: Model, record: Record, options: Options) -> str:
    def row(cells: tuple[str, ...], tags: tuple[str, ...], side: str) -> str:
        parts = (
            f'<{tag} style="text-align:{side};padding:2px 10px">{escape(cell)}</{tag}>'
            for cell, tag in zip(cells, tags, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    warnings = "".join(
        f'<p style="border-left:4px solid #d55e00;padding-left:8px"><b>Warning:</b> {escape(m)}</p>'
        for m in record.warnings
    )
    about = "".join(
        row(fact, ("th", "td"), "left") for fact in facts(model, record, options).items()
    )
    components = row(_HEADER, ("th",) * 4, "right")
    components += "".join(row(cells, ("td",) * 4, "right") for cells in _components(model))
    return (
        f"<div><p><b>{escape(title(record))}</b></p>{warnings}<table>{about}</table>"
        f'<table style="margin-top:1em">{components}</table></div>'
    )
