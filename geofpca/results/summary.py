"""A fit in a few lines, as text and as HTML."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geofpca.errors import counted
from geofpca.estimation.model import Model
from geofpca.estimation.options import Options
from geofpca.estimation.record import Record

_HEADER = ("Component", "Eigenvalue", "Explained", "Cumulative")
_PARTS = ("components", "serial noise", "independent noise")


def _noise(model: Model) -> str:
    domain, parts = model.scaling.domain, []
    if model.noise.varying:
        sd = np.sqrt(model.noise_variances(np.linspace(domain.start, domain.end, 101)))
        parts.append(f"varies in time, with sd {sd.min():.3g} to {sd.max():.3g}")
    if model.noise.uncorrelated(model.point.theta):
        parts.append("serial, but with no correlation found")
    elif serial := model.noise.serial:
        reach = model.noise.correlation(model.point.theta)[1]
        limit = " (its limit)" * bool(reach > 0.999 * serial.longest)
        unit = f" {domain.axis.unit}" if domain.axis.unit else ""
        parts.append(f"serial, with a range of {reach * domain.length:.3g}{unit}{limit}")
    if model.noise.heavy:
        parts.append("heavy-tailed (t with 4 degrees of freedom)")
    return "; ".join(parts) or "constant"


def _facts(model: Model, record: Record, options: Options) -> dict[str, str]:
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
    size += ", knots that follow the visits" if model.choice.knots == "visits" else ""
    size += f", penalty {model.penalty:g}" if model.penalty else ""
    status = record.stop_reason if record.converged else f"NOT CONVERGED ({record.stop_reason})"
    rivals = len(set(record.choices["noise"]))
    fixed = " (fixed)" if options.noise_variance else " (the squared scale)" * model.noise.heavy
    lines = {
        "Data": data,
        "Domain": f"{domain}, measured in{unit}" if domain.axis.kind == "dates" else str(domain),
        "Model": size + (f" (chosen from {candidates} by CV)" if candidates > 1 else ""),
        "Mean": mean or f"local linear, bandwidth {record.bandwidth:.3g}{unit}",
        "Mean effects": ", ".join(model.terms),
        "Scaled by": ", ".join(model.eigenvalue_terms),
        "Noise": _noise(model) + (f" (chosen from {rivals} by CV)" if rivals > 1 else ""),
        "Noise variance": f"{model.noise_variance:.5g}{fixed}",
        "Variance": ", ".join(
            f"{share:.0%} {part}"
            for part, share in zip(_PARTS, record.shares, strict=False)
            if part != _PARTS[1] or model.noise.serial
        ),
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


@dataclass(frozen=True)
class Summary:
    title: str
    warnings: tuple[str, ...]
    facts: dict[str, str]
    components: list[tuple[str, ...]]  # a header, and a row for each

    @classmethod
    def of(cls, model: Model, record: Record, options: Options) -> Self:
        source = record.source
        return cls(
            f"Functional principal components of {source.value} over {source.time}",
            record.warnings,
            _facts(model, record, options),
            [_HEADER, *_components(model)],
        )

    def text(self) -> str:
        lines = [self.title, *(f"Warning: {message}" for message in self.warnings), ""]
        lines += [f"  {name:<16}{fact}" for name, fact in self.facts.items()]
        rows = ("".join(f"{cell:>12}" for cell in row)[1:] for row in self.components)
        return "\n".join([*lines, "", *rows])

    def html(self) -> str:
        # Only notebooks need this, so `import geofpca` does not wait for it.
        from jinja2 import Environment, PackageLoader

        templates = Environment(loader=PackageLoader(__package__), autoescape=True)
        return templates.get_template("summary.html").render(summary=self)
