"""A fit in a few lines, as text and as HTML."""

from html import escape

import numpy as np

from .errors import counted
from .model import Model
from .record import Record

_HEADER = ("Component", "Eigenvalue", "Explained", "Cumulative")


def _title(record: Record) -> str:
    _, time, value = record.names
    return f"Functional principal components of {value} over {time}"


def _facts(model: Model, record: Record) -> dict[str, str]:
    domain, candidates = model.scaling.domain, record.selection.sizes["candidate"]
    unit = f" {domain.axis.unit}" if domain.axis.unit else ""
    mean = record.mean.replace("_", " ")
    if record.bandwidth is not None:
        mean += f", bandwidth {record.bandwidth:.3g}{unit}"
    size = f"{counted(model.rank, 'component')}, {counted(model.basis.size, 'basis function')}"
    status = record.stop_reason if record.converged else f"NOT CONVERGED ({record.stop_reason})"
    return {
        "Data": record.overview,
        "Domain": f"{domain}, measured in{unit}" if domain.axis.kind == "dates" else str(domain),
        "Model": size + (f" (the best of {candidates} by CV)" if candidates > 1 else ""),
        "Mean": mean,
        "Noise variance": f"{model.noise_variance:.5g}",
        "Log-likelihood": f"{record.log_likelihood:.2f}",
        "CV score": f"{record.cv_score:.2f}",
        "Status": status + (", SINGULAR" if record.singular else ""),
    }


def _components(model: Model) -> list[tuple[str, ...]]:
    values = model.eigenvalues
    shares = values / (values.sum() or 1)
    return [
        (str(k + 1), f"{values[k]:.5g}", f"{shares[k]:.1%}", f"{total:.1%}")
        for k, total in enumerate(np.cumsum(shares))
    ]


def text(model: Model, record: Record) -> str:
    lines = [_title(record), *(f"Warning: {message}" for message in record.warnings), ""]
    lines += [f"  {name:<16}{fact}" for name, fact in _facts(model, record).items()]
    rows = ("".join(f"{cell:>12}" for cell in row)[1:] for row in [_HEADER, *_components(model)])
    return "\n".join([*lines, "", *rows])


def html(model: Model, record: Record) -> str:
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
    facts = "".join(row(fact, ("th", "td"), "left") for fact in _facts(model, record).items())
    components = row(_HEADER, ("th",) * 4, "right")
    components += "".join(row(cells, ("td",) * 4, "right") for cells in _components(model))
    return (
        f"<div><p><b>{escape(_title(record))}</b></p>{warnings}<table>{facts}</table>"
        f'<table style="margin-top:1em">{components}</table></div>'
    )
