"""What was found, in a few plain sentences."""

import numpy as np
import xarray as xr

from geofpca import Fit
from geofpca.errors import counted
from geofpca.internal import Inside

# A part of a curve under this share of its largest is too small to mention.
_SLIGHT = 0.15
# The tables have more.
_MOST_TESTS, _MOST_DESCRIBED = 4, 3
_NOISE = {
    "varying": "changes in size over time",
    "serial": "is correlated between nearby visits",
    "heavy": "has heavy tails, so stray values get little weight",
}


def _mean(fit: Fit) -> str:
    inside = Inside(fit)
    curve = fit.mean(response=True) if inside.transformed else fit.population_mean()
    values, times = curve.values, inside.axis.encode(curve.time.values)
    ends = sorted(values[[0, -1]])
    turns = [
        (k, verb)
        for k, verb, beyond in (
            (values.argmax(), "peaks", values.max() - ends[1]),
            (values.argmin(), "dips", ends[0] - values.min()),
        )
        if beyond > _SLIGHT * np.ptp(values)
    ]
    at = [f"{values[k]:.3g} at {inside.axis.show(times[k], 3)}" for k in range(len(times))]
    middle = "".join(
        f", {verb} to {at[k]}".replace("peaks to", "peaks at") for k, verb in sorted(turns)
    )
    kinds = {"logit": "population's probability", "log": "population's rate"}
    kind, after = "population's " * bool(inside.on_mean) + "mean", ""
    if inside.transformed:
        kind = "reference subject's " * bool(inside.on_mean) + "median"
        after = " A negative power gives no finite average."
        if inside.model.own.transform.has_average:
            first, last = fit.population_mean().values[[0, -1]]
            after = f" The population's average goes from {first:.3g} to {last:.3g}."
    elif grades := inside.model.own.grades.values:
        if (levels := inside.levels[fit.outcomes[0]]) != list(grades):
            after = f" That counts {levels[0]} as {grades[0]:g} and {levels[-1]} as {grades[-1]:g}."
    else:
        kind = kinds.get(inside.model.family.link, kind)
    return (
        f"Over {inside.source.time}, the {kind} of {fit.outcomes[0]} starts from {at[0]}{middle} "
        f"and ends with {at[-1]}.{after}"
    )


def _shape(fit: Fit, k: int) -> str:
    values = fit.eigenfunctions().values[k]
    signs = np.sign(values[np.abs(values) > _SLIGHT * np.abs(values).max()])
    if (changes := np.count_nonzero(np.diff(signs))) > 0:
        return "contrasts early with late times" if changes == 1 else "contrasts several periods"
    if np.abs(values).min() > np.abs(values).max() / 2:
        return "is mostly a subject's overall level"
    where = ("early", "middle", "late")[min(2, 3 * int(np.abs(values).argmax()) // len(values))]
    return f"raises or lowers the curve, most at {where} times"


def _ways(fit: Fit) -> str:
    model = Inside(fit).model
    if Inside(fit).drawn == model.rank:
        return f"Subjects' curves differ in {counted(model.rank, 'way')}"
    small = counted(model.rank - model.major, "small one")
    return f"Subjects' curves differ in {counted(model.major, 'main way')} and {small}"


def _described(fit: Fit) -> int:
    """How many components get a sentence."""
    model = Inside(fit).model
    return min(model.rank if Inside(fit).drawn == model.rank else model.major, _MOST_DESCRIBED)


def _of_small(fit: Fit) -> list[str]:
    model = Inside(fit).model
    share = model.shares[model.major :].sum()
    sentence = f"The small components have {share:.1%} in all, and need not be interpreted."
    return [sentence] * (Inside(fit).drawn < model.rank)


def _of_estimator(fit: Fit) -> list[str]:
    if fit.shrinkage:
        return [
            "The covariance was shrunk towards that of a simple process, which steadies its small "
            "components."
        ]
    held = "A weak prior holds the components where visits are few."
    return [held] * bool(Inside(fit).model.ridge)


def _of_one(fit: Fit) -> list[str]:
    linked, explained = Inside(fit).linked, fit.explained_variance_ratio.values
    shares = () if linked else Inside(fit).shares
    sentences = [
        _mean(fit),
        _ways(fit)
        + (f", making up {shares[0]:.0%} of the variance of a visit." if shares else "."),
        *(
            f"Component {k + 1} ({explained[k]:.0%} of that) {_shape(fit, k)}."
            for k in range(_described(fit))
            if explained[k]
        ),
        *_of_small(fit),
    ]
    if linked:
        return sentences
    parts = " and ".join(text for name, text in _NOISE.items() if name in fit.noise)
    if (dropped := sum(shares[3:])) > 0.005:
        sentences.append(
            f"Components that were not kept make up {dropped:.0%} of a visit's variance."
        )
    sentences.append(f"The rest is noise, which {parts or 'has the same size at all times'}.")
    return sentences


def _of_several(fit: Fit) -> list[str]:
    each, explained = Inside(fit).each, fit.explained_variance_ratio.values
    known = fit.outcome_explained.dropna("outcome")
    parts = ", ".join(f"{own.item():.0%} for {own.outcome.item()}" for own in known)
    sentences = [
        f"{_ways(fit)}, which the {len(each)} outcomes share."
        + f" Of the variance of a visit these make up {parts}." * bool(parts)
    ]
    for k, shares in enumerate(fit.outcome_shares.values[: _described(fit)]):
        if explained[k]:
            main = each[shares.argmax()]
            sentences.append(
                f"Component {k + 1} ({explained[k]:.0%} of the variation) lies most in "
                f"{main.outcomes[0]} ({shares.max():.0%}), where it {_shape(main, k)}."
            )
    return sentences + _of_small(fit)


def _of_scales(fit: Fit) -> list[str]:
    names = {own.outcomes[0]: name for own in Inside(fit).each if (name := Inside(own).scale_name)}
    scales = (
        f"on the {name} scale" + f" for {outcome}" * bool(fit.outcomes[1:])
        for outcome, name in names.items()
    )
    noise = " and the noise" * (set(Inside(fit).model.families) == {"gaussian"})
    return [f"The components{noise} are {', and '.join(scales)}."] * bool(names)


def _of_effects(fit: Fit) -> list[str]:
    if not Inside(fit).at_optimum:
        return []
    sentences = []
    for row in fit.effect_tests().to_dataframe().dropna()[:_MOST_TESTS].itertuples():
        what = {"mean": "mean", "eigenvalues": "variation"}.get(row.on, f"mean of {row.on}")
        verb = "differs" if row.p_value < 0.05 else "does not clearly differ"
        sentences.append(f"The {what} {verb} by {row.covariate} (p = {row.p_value:.2g}).")
    return sentences


def _of_groups(groups: xr.Dataset | None) -> list[str]:
    if groups is None:
        return []
    if (count := groups.sizes["cluster"]) == 1:
        return ["The trajectories do not fall into distinct groups."] * (
            groups.sizes["n_groups"] > 1
        )
    how = "fall" if groups.sizes["n_groups"] > 1 else "were divided"
    return [
        f"The trajectories {how} into {count} groups, with a separation of "
        f"{groups.separation.item():.2f} on a scale from 0 to 1."
    ]


def findings(fit: Fit, groups: xr.Dataset | None = None) -> str:
    sentences = _of_several(fit) if fit.outcomes[1:] else _of_one(fit)
    sentences += [*_of_scales(fit), *_of_estimator(fit), *_of_effects(fit), *_of_groups(groups)]
    if Inside(fit).linked:
        return " ".join(sentences)
    count = fit.outliers().sizes["observation"]
    sentences.append(
        f"The table of outliers below has {counted(count, 'visit')}."
        if count
        else "No visit is an outlier."
    )
    return " ".join(sentences)
