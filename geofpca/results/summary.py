"""A fit in a few lines, as text and as HTML."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from geofpca.errors import counted
from geofpca.estimation.asked.options import Options
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import Record
from geofpca.estimation.prepared.scaling import JointScaling

from .ratings import Ratings

_HEADER = ("Component", "Eigenvalue", "Explained", "Cumulative")
_LEFT_OUT = "one Newton step without each subject", "a refit without each subject"
_PARTS = ("components", "serial noise", "independent noise", "components not kept")
# Of more effects on the mean than this, only the covariates are named.
_MOST_TERMS = 20

Censored = Mapping[tuple[str, int], int]  # rows, by outcome and side
_GROUPED = "grouped, so the hazard takes each curve at the middle of each step"


def _noise(model: Model) -> str:
    domain, parts, (noise, theta) = model.own.domain, [], model.own_noise
    if noise.varying:
        sd = np.sqrt(model.noise_variances(np.linspace(domain.start, domain.end, 101)))
        parts.append(f"varies in time, with sd {sd.min():.3g} to {sd.max():.3g}")
    if noise.uncorrelated(theta):
        parts.append("serial, but with no correlation found")
    elif noise.serial:
        reach = noise.correlation(theta)[1]
        limit = " (its limit)" * noise.at_longest(theta)
        unit = f" {domain.axis.unit}" if domain.axis.unit else ""
        parts.append(f"serial, with a range of {reach * domain.length:.3g}{unit}{limit}")
    if noise.heavy:
        parts.append("heavy-tailed (t with 4 degrees of freedom)")
    return "; ".join(parts) or "constant"


def _basis(model: Model, options: Options) -> str:
    functions = "natural spline" if options.basis == "natural" else "basis function"
    following = ", knots that follow the visits" * (model.knots == "visits")
    return counted(model.block[1].size, functions) + following


def _quadrature(model: Model) -> str:
    """How the scores were integrated out, if not exactly."""
    if not model.noise.integrated:
        return ""
    nodes = len(model.noise.rule(model.point.rank)[1])
    return f" (adaptive quadrature, {counted(nodes, 'node')})"


def _of_family(model: Model, labels: Sequence[Any] | None) -> dict[str, str]:
    family = model.own.family.replace("a_b", "a-b").replace("_", " ")
    if labels and family == "ordinal":
        return {
            "Family": f"ordinal, cumulative logit, for {' < '.join(map(str, labels))}",
            "Thresholds": ", ".join(f"{own:.4g}" for own in model.thresholds),
        }
    event = f", for {labels[1]!r} against {labels[0]!r}" if labels else ""
    facts = {"Family": f"{family}, {model.family.link} link{event}"}
    return facts | ({} if np.isnan(model.dispersion) else {"Dispersion": f"{model.dispersion:.5g}"})


def _labels(model: Model, record: Record, name: str) -> Any:
    """Of one outcome's grades, or of its 0 and 1."""
    return Ratings(model, record.source, (name,)).levels.get(name, record.source.levels.get(name))


def _of_transform(model: Model, options: Options) -> dict[str, str]:
    if transform := model.own.transform:
        return {"Transform": f"{transform}, the scale of the curves and the noise"}
    chosen = options.chooses_transform and model.outcome is None
    return (
        {"Transform": "none (no other was clearly better, or could take the values)"}
        if chosen
        else {}
    )


def _of_noise(
    model: Model, shares: Sequence[float], options: Options, rivals: int, labels: Any
) -> dict[str, str]:
    if model.own.family != "gaussian":
        return _of_family(model, labels)
    noise = model.own_noise[0]
    fixed = " (fixed)" if options.noise_variance else " (the squared scale)" * noise.heavy
    return {
        **({"Family": "gaussian, with censored values"} if model.own.latent else {}),
        **_of_transform(model, options),
        "Noise": _noise(model) + (f" (chosen from {rivals} by CV)" if rivals > 1 else ""),
        "Noise variance": f"{model.noise_variance:.5g}{fixed}",
        "Variance": ", ".join(
            f"{share:.0%} {part}"
            for part, share in zip(_PARTS, shares, strict=False)
            if (part != _PARTS[1] or noise.serial) and (part != _PARTS[3] or share > 0.005)
        ),
    }


def _of_censoring(censored: Censored, outcome: str | None = None) -> dict[str, str]:
    rows: Counter[int] = Counter()
    for (name, side), count in censored.items():
        rows[side] += count * (outcome in (None, name))
    counts = f"{counted(rows[-1], 'row')} below a limit, and {rows[1]:,} above"
    return {"Censored": counts} if rows.total() else {}


def _of_outcomes(
    model: Model, record: Record, options: Options, censored: Censored
) -> list[tuple[str, dict[str, str]]]:
    if not isinstance(scaling := model.scaling, JointScaling):
        return []
    found = []
    for name, scale, own, shares in zip(
        scaling.names, scaling.scales, model.each, record.shares, strict=True
    ):
        facts = {"Domain": str(own.own.domain)} if own.own.domain != scaling.domain else {}
        facts |= {"Basis": _basis(own, options), "Scale": f"{scale:.5g}"}
        facts |= _of_censoring(censored, name)
        found.append((name, facts | _of_noise(own, shares, options, 0, _labels(own, record, name))))
    return found


def _of_events(model: Model, late_entry: bool) -> dict[str, str]:
    if not (events := model.scaling.events):
        return {}
    each = (f"{n:,} of {label!r}" for n, label in zip(events.counts, events.causes, strict=True))
    terms = (model.scaling.encoding.terms[j] for j in events.hazard.effects)
    follows = ", ".join([f"the true curve{'s' * model.several}", *terms])
    *first, last = (len(steps) for steps in events.hazard.rates)
    steps = f"{', '.join(map(str, first))} and {last} steps" if first else counted(last, "step")
    domain = model.scaling.domain
    start = domain.axis.show(events.start(domain))
    return {
        "At risk": "from each subject's entry" if late_entry else f"from {start}",
        "Events": ", ".join(each) if events.causes[1:] else f"{events.counts[0]:,}",
        "Hazard": f"follows {follows}, on {'baselines' if first else 'a baseline'} of {steps}",
    } | ({"Event times": _GROUPED} if events.hazard.middles else {})


def _estimator(model: Model, options: Options) -> str:
    """How the covariance was estimated, unless the call has said it all."""
    if model.shrinkage:
        more = f"{model.shrinkage:g} more subject{'s' * (model.shrinkage != 1)}"
        return f"shrunk towards a simple process, as if by {more}"
    if model.ridge:
        return "reduced rank as in Peng and Paul, held by a weak prior where visits are few"
    if options.n_basis or options.method == "local_linear":
        return ""
    kind = "penalised" if model.penalty else "maximum"
    return f"reduced rank by {kind} likelihood, as in Peng and Paul"


def _facts(model: Model, record: Record, options: Options, censored: Censored) -> dict[str, str]:
    domain, candidates = model.scaling.domain, len(record.selection["selected"])
    unit = f" {domain.axis.unit}" if domain.axis.unit else ""
    rows = (
        f"{counted(record.n_subjects, 'subject')}, {counted(record.n_observations, 'observation')}"
    )
    if record.source.losses:
        rows += f" ({record.source.losses})"
    mean = {"joint": "spline, estimated in the likelihood", "known": "known"}.get(options.mean)
    if any(model.design.tensions):
        mean = "spline under tension, estimated in the likelihood"
    size = counted(model.rank, "component") + f", {_basis(model, options)}" * (not model.several)
    size += f", penalty {model.penalty:g}" if model.penalty else ""
    status = record.stop_reason if record.converged else f"NOT CONVERGED ({record.stop_reason})"
    weights = record.source.reading.get("weights")
    rivals, unsettled = len(set(record.choices["noise"])), "; ".join(record.unsettled)
    shares, name = sum(record.shares, ()), record.source.sole_outcome
    noise = (
        {}
        if model.several
        else _of_noise(model, shares, options, rivals, _labels(model, record, name))
    )
    lines = {
        "Data": rows,
        **({} if model.several else _of_censoring(censored)),
        "Weights": f"{weights}, scaled to average 1 over the visits" if weights else "",
        "Domain": f"{domain}, measured in{unit}" if domain.axis.kind == "dates" else str(domain),
        "Model": size + (f" (chosen from {candidates} by CV)" if candidates > 1 else ""),
        "Covariance": _estimator(model, options),
        "Unsettled": f"{unsettled} did not converge, and might have won" if unsettled else "",
        "Mean": mean or f"local linear, bandwidth {record.bandwidth:.3g}{unit}",
        "Mean effects": ", ".join(model.on_mean if model.terms[_MOST_TERMS:] else model.terms),
        "Scaled by": ", ".join(model.eigenvalue_terms),
        **noise,
        **_of_events(model, "entry" in record.source.reading),
        "Log-likelihood": f"{record.log_likelihood:.2f}"
        + (" (approximate, for heavy tails)" if model.noise.heavy else _quadrature(model)),
        "CV score": "none, away from an optimum"
        if record.cv_score is None
        else f"{record.cv_score:.2f}"
        + f" (by the same quadrature, and {_LEFT_OUT[options.cv == 'exact']})"
        * model.noise.integrated,
        "Status": f"{options.method}, {status}{', SINGULAR' if record.singular else ''}",
    }
    return {name: line for name, line in lines.items() if line}


def _components(model: Model) -> list[tuple[str, ...]]:
    rows = {str(k + 1): slice(k, k + 1) for k in range(model.shown)}
    if model.shown < model.rank:
        rows[f"{model.shown + 1} to {model.rank}"] = slice(model.shown, None)
    rest = "Not kept", f"{model.unkept_variance:.5g}", f"{model.unkept_share:.1%}", "100.0%"
    kept = [
        (
            name,
            f"{model.eigenvalues[own].sum():.5g}",
            *(f"{model.shares[part].sum():.1%}" for part in (own, slice(own.stop))),
        )
        for name, own in rows.items()
    ]
    return [*kept, rest] if model.unkept_share else kept


@dataclass(frozen=True)
class Summary:
    title: str
    warnings: tuple[str, ...]
    facts: dict[str, str]
    components: list[tuple[str, ...]]  # a header, a row for each that is shown, and the rest
    outcomes: list[tuple[str, dict[str, str]]]  # the name and the facts of each of several

    @classmethod
    def of(cls, model: Model, record: Record, options: Options, censored: Censored) -> Self:
        outcomes, source = _of_outcomes(model, record, options, censored), record.source
        measured = ", ".join(name for name, _ in outcomes) or source.value
        return cls(
            f"Functional principal components of {measured} over {source.time}",
            record.warnings,
            _facts(model, record, options, censored),
            [_HEADER, *_components(model)],
            outcomes,
        )

    def text(self) -> str:
        lines = [self.title, *(f"Warning: {message}" for message in self.warnings), ""]
        lines += [f"  {name:<16}{fact}" for name, fact in self.facts.items()]
        for outcome, facts in self.outcomes:
            lines += [
                "",
                f"  {outcome}",
                *(f"    {name:<16}{fact}" for name, fact in facts.items()),
            ]
        rows = ("".join(f"{cell:>12}" for cell in row)[1:] for row in self.components)
        return "\n".join([*lines, "", *rows])

    def html(self) -> str:
        # Only notebooks need this, so `import geofpca` does not wait for it.
        from jinja2 import Environment, PackageLoader

        templates = Environment(loader=PackageLoader(__package__), autoescape=True)
        return templates.get_template("summary.html").render(summary=self)
