"""The methods paragraph of a paper, as it holds for one fit."""

from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version

from geofpca.errors import counted
from geofpca.estimation.asked.options import Options
from geofpca.estimation.found.model import Model
from geofpca.estimation.found.record import Record
from geofpca.estimation.search.comparison import MARGIN

CITATION = (
    "Peng J, Paul D (2009). A geometric approach to maximum likelihood estimation of the "
    "functional principal components from sparse longitudinal data. Journal of Computational and "
    "Graphical Statistics 18(4), 995–1015. doi:10.1198/jcgs.2009.08011"
)
_SOLVERS = {
    "newton": "Newton's method on the Stiefel manifold",
    "alternating": "alternating Newton steps on the Stiefel manifold",
    "em": "the EM algorithm",
}
_POLYNOMIALS = {1: "a constant", 2: "a straight line", 3: "a quadratic", 4: "a cubic"}
_FAMILIES = {
    "binomial": "binomial, with a logit link",
    "beta_binomial": "beta-binomial, with a logit link",
    "ordinal": "ordinal, with proportional odds",
    "poisson": "Poisson, with a log link",
    "negative_binomial": "negative binomial, with a log link",
}


def _joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _splines(size: int, natural: bool = False) -> str:
    if size < 4 - natural:
        return _POLYNOMIALS[size]
    return f"a combination of {size} {'natural cubic splines' if natural else 'cubic B-splines'}"


def _mean(model: Model, options: Options, record: Record) -> str:
    if options.mean == "known":
        return "a known mean"
    if not (mean := model.alone.design.mean):
        return f"a local linear mean (Gaussian kernel, bandwidth {record.bandwidth:.3g})"
    penalised = mean.size > 2 and options.mean_penalty != 0
    how = "restricted maximum likelihood" if options.mean_penalty is None else "the analyst"
    kind = "Matérn" if any(model.alone.design.tensions) else "roughness"
    penalty = f", with a {kind} penalty whose weight was set by {how}" * penalised
    return f"a mean ({_splines(mean.size)}{penalty})"


def _values(model: Model, options: Options) -> str:
    scaling, noise = model.own, model.own_noise[0]
    if scaling.family != "gaussian":
        return f"Given the curve, the values were independent and {_FAMILIES[scaling.family]}."
    tails = "Student's t with 4 degrees of freedom" if noise.heavy else "normal"
    variance = "a known" if options.noise_variance else "a constant"
    variance = (
        f"a variance whose logarithm was {_POLYNOMIALS[noise.varying]} in time"
        if noise.varying
        else f"{variance} variance"
    )
    text = f"Measurement errors were independent and {tails}, with {variance}."
    if noise.serial:
        text = (
            f"Measurement errors had an independent part ({tails}) and a normal part with "
            f"exponential serial correlation, and {variance}."
        )
    return text + " Values beyond a limit of measurement were treated as censored." * scaling.latent


def _outcome(model: Model, options: Options, record: Record, name: str) -> Iterator[str]:
    transform, basis = model.own.transform, model.block[1]
    scale = f", on the {transform} scale," if transform else ""
    chosen = options.chooses_transform and transform
    yield (
        f"Each subject's curve of {name}{scale} was modelled as {_mean(model, options, record)} "
        f"plus a normally distributed deviation ({_splines(basis.size, basis.natural)})."
    )
    if chosen:
        yield "That scale was chosen from a few standard transforms by cross-validation."
    if basis.warp:
        yield "Time was transformed so that the knots lay at about the visits' quantiles."
    yield _values(model, options)


def _effects(model: Model, options: Options) -> Iterator[str]:
    roles = {
        "shifted the mean by a constant": options.constant_effects,
        "shifted the mean by a smooth function of time": options.varying_effects,
        "scaled the eigenvalues log-linearly": options.eigenvalue_effects,
    }
    for role, names in roles.items():
        if names:
            yield f"The covariate{'s' * (len(names) > 1)} {_joined(names)} {role}."


def _covariance(model: Model, options: Options) -> Iterator[str]:
    whose = "The outcomes' joint covariance" if model.several else "The covariance of the curves"
    if options.method == "local_linear":
        yield (
            f"{whose} was estimated by local linear smoothing, and "
            f"{counted(model.rank, 'component')} of it were kept."
        )
    elif model.shrinkage:
        yield (
            f"{whose} had full rank, and was estimated by penalised maximum likelihood with "
            "Newton's method, in an extension of the estimator of Peng and Paul (2009). The "
            f"penalty had inverse-Wishart form and the weight of {model.shrinkage:g} subjects. It "
            "drew the covariance and the error variance towards those of a simpler model that was "
            "fitted to the same data: a random intercept and slope plus a Matérn process. The "
            f"first {counted(model.rank, 'component')} are reported."
        )
    else:
        kind = "penalised maximum" if model.penalty or model.ridge else "maximum"
        yield (
            f"{whose} had rank {model.rank}, and was estimated by {kind} likelihood with "
            f"{_SOLVERS[options.method]} (Peng and Paul, 2009)."
        )
    if model.penalty:
        yield f"The eigenfunctions' squared second derivatives had a penalty of {model.penalty:g}."
    if model.ridge:
        yield "A weak ridge penalty held the components where visits were few."
    if model.noise.heavy:
        yield "The likelihood of the t was approximated by a variational bound."
    if model.noise.integrated:
        yield "The scores were integrated out by adaptive quadrature."


def _events(model: Model, options: Options, record: Record) -> Iterator[str]:
    if not (events := model.scaling.events):
        yield "Visits that were not made were assumed to be missing at random."
        return
    hazards = "cause-specific hazards of competing events" if events.causes[1:] else "hazard"
    follows = _joined(["the current value of the true curve", *options.hazard_effects])
    steps = _joined(str(len(rates)) for rates in events.hazard.rates)
    yield (
        f"In a joint model with {counted(sum(events.counts), 'event')}, the {hazards} depended "
        f"log-linearly on {follows}, with a piecewise constant baseline (steps: {steps})."
    )
    if "entry" in record.source.reading:
        yield "The likelihood allowed for delayed entry."
    if events.hazard.middles:
        yield "Event times were grouped, and were taken at the middle of each step."


def _choice(options: Options, record: Record) -> Iterator[str]:
    count = len(record.selection["selected"]) + len(record.choices["selected"]) - 1
    if count == 1:
        return
    kind = "exact" if options.cv == "exact" else "approximate"
    reasons = [*record.selection["reason"], *record.choices["reason"]]
    sample = " in a sample of the subjects" * any("on a sample" in reason for reason in reasons)
    # The default of format 3, which had a ridge among its options, followed another rule.
    rule = (
        f" The simplest model within {MARGIN:g} per visit (counting at most ten per subject) of "
        "the lowest cross-validated deviance was preferred."
    ) * (not options.n_basis and not options.ridge)
    yield f"The model was chosen by {kind} leave-one-subject-out cross-validation{sample}.{rule}"


def paragraph(model: Model, record: Record, options: Options, outcomes: Sequence[str]) -> str:
    """With the reference after a blank line."""
    weights = record.source.reading.get("weights")
    sentences = [
        f"We analysed {counted(record.n_observations, 'observation')} of "
        f"{counted(record.n_subjects, 'subject')}, over {record.source.time} from "
        f"{model.scaling.domain}, by functional principal component analysis (geofpca "
        f"{version('geofpca')}).",
        *(
            sentence
            for outcome, name in zip(model.each, outcomes, strict=True)
            for sentence in _outcome(outcome, options, record, name)
        ),
        *_effects(model, options),
        *_covariance(model, options),
        *["Each subject's log-likelihood was multiplied by its sampling weight."] * bool(weights),
        *_events(model, options, record),
        *_choice(options, record),
        "Subjects' scores and curves are conditional expectations given their data.",
        *["The optimiser did not converge."] * (not record.converged),
    ]
    return f"{' '.join(sentences)}\n\n{CITATION}"
