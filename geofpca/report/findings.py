"""What was found, in a few short paragraphs and in the data's units."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from geofpca import Fit
from geofpca.errors import counted
from geofpca.internal import Inside

from . import events, scores, words
from .course import Course

# The tables have more.
_MOST_TESTS, _MOST_CONTRASTS = 4, 2
# A curve wavers if it travels this much further than between the points that are named.
_WAVERS = 1.3
# If the components that were not kept hold more than this, the kept ones are not the whole story.
_MUCH_LEFT = 0.05


def _path(course: Course) -> str:
    """As "falls from 9 at day 0 to 4 at day 7"."""
    curve, clock = course.curve, course.clock
    points = [(course.start, curve[0]), *course.turns.values(), (course.end, curve[-1])]
    heights = [height for _, height in points]
    if np.ptp(curve) <= 1e-9 * np.abs(curve).max():
        return f"is {words.numbers(curve[0])[0]} throughout"
    first, *later = (
        f"{text} {clock.at(time)}"
        for text, (time, _) in zip(words.numbers(*heights), points, strict=True)
    )
    verbs = ["rises" if step > 0 else "falls" for step in np.diff(heights)]
    wavers = np.abs(np.diff(curve)).sum() > _WAVERS * np.abs(np.diff(heights)).sum()
    if not course.turns and (wavers or not _changes(course)):
        verbs = ["goes"]
    verbs[0] += f" from {first}"
    kinds = [*(f"a {name} of " for name in course.turns), ""]
    legs = [f"{verb} to {kind}{end}" for verb, kind, end in zip(verbs, kinds, later, strict=True)]
    legs[-1] = "and then " * bool(course.turns) + legs[-1]
    return ", ".join(legs) + ", with some ups and downs on the way" * bool(wavers)


def _changes(course: Course) -> bool:
    return not course.uncertain or bool(course.features().loc["change", "lower":"upper"].prod() > 0)


def _change(course: Course) -> list[str]:
    if not course.uncertain:
        return []
    own = course.features().loc["change", "estimate":"upper"].to_numpy(float)
    if not _changes(course):
        _, lower, upper = words.numbers(*own)
        return [f"From start to end there is no clear change (95% interval {lower} to {upper})."]
    size, lower, upper = words.numbers(abs(own[0]), *sorted(np.abs(own[1:])))
    start, kind = "From start to end, that" if course.turns else "That", ("fall", "rise")
    return [f"{start} is a {kind[int(own[0] > 0)]} of {size} (95% interval {lower} to {upper})."]


def _course(course: Course) -> list[str]:
    fit, inside = course.fit, Inside(course.fit)
    whose = words.whose(fit)
    found = [
        words.sentence(f"for {whose}, " * bool(whose) + f"{words.quantity(fit)} {_path(course)}")
    ]
    found += _change(course)
    grades, labels = [*inside.model.own.grades.values], inside.levels.get(course.name, [])
    if labels != grades:
        lowest, highest = (f"{grades[k]:g} for {labels[k]}" for k in (0, -1))
        found.append(f"Grades count from {lowest} to {highest}.")
    if not inside.model.own.transform.has_average:
        found.append("Under a negative power the values have no finite average.")
    elif inside.scale_name:
        ends = fit.population_mean(np.array(course.between))
        path = "goes from {} to {}".format(*words.numbers(*ends.values))
        if not inside.supports_average(ends).all():
            path = "is not given, since it would rest on values far above any that was seen"
        swayed = ", which extreme values sway more," * inside.transformed
        found.append(f"The average over all subjects{swayed} {path}.")
    return found


def _tails(course: Course) -> str:
    """What follows "Few subjects were measured", if that matters."""
    if course.chosen:
        return f"as far out as the window {course.span}, so read its ends with care" * course.thin
    domain, clock = Inside(course.fit).model.own.domain, course.clock
    tails = [f"before {clock.named(course.start)}"] * (course.start > domain.start)
    tails += [f"after {clock.named(course.end)}"] * (course.end < domain.end)
    return f"{' or '.join(tails)}, so those times are not described" * bool(tails)


def _data(fit: Fit, courses: Sequence[Course]) -> str:
    clock = ", with time counted from each one's first visit" * Inside(fit).axis.relative
    found = [
        f"This is based on {counted(fit.data.n_observations, 'measurement')} of "
        f"{counted(fit.data.n_subjects, 'subject')}{clock}."
    ]
    for text in filter(None, dict.fromkeys(map(_tails, courses))):
        names = [own.name for own in courses if _tails(own) == text]
        some = f" for {words.joined(names)}" * (len(names) < len(courses))
        found.append(f"Few subjects were measured{some} {text}.")
    if any(own.lost for own in courses):
        found.append(
            "Most subjects' visits stop well before the end, and the curves estimate what later "
            "visits would have shown."
        )
    found.append(
        "It allows for who had the event, and assumes that other missed visits and censoring "
        "depend only on what had been measured."
        if Inside(fit).has_event
        else "It assumes that missed visits depend only on what had been measured."
    )
    return " ".join(found)


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def _contrasts(course: Course, name: str) -> list[str]:
    found, contrasts = [], course.contrasts(name)
    for one, other in contrasts if len(contrasts) <= _MOST_CONTRASTS else ():
        kinds = {name: one}, {name: other}
        high, low, *gap = words.numbers(
            *(course.features(kind).estimate["average"] for kind in kinds),
            *course.features(*kinds).loc["average", "estimate":"upper"],
        )
        found.append(
            f"Averaged over time, it is {high} with {name} = {words.entry(one)} and {low} with "
            f"{name} = {words.entry(other)}, "
            + "a difference of {} (95% interval {} to {}).".format(*gap)
        )
    return found


def _covariates(fit: Fit, courses: Sequence[Course]) -> list[str]:
    """A paragraph for each."""
    if not Inside(fit).at_optimum:
        return []
    tests, found = fit.effect_tests().to_dataframe().dropna(), dict[str, list[str]]()
    for row in tests[:_MOST_TESTS].itertuples():
        verb = "differs" if row.p_value < 0.05 else "does not clearly differ"
        verdict = f"{verb} by {row.covariate} ({_p(row.p_value)})"
        sentences = found.setdefault(row.covariate, [])
        if row.on == "eigenvalues":
            sentences.append(f"The variation between subjects {verdict}.")
        else:
            own = courses[fit.outcomes.index(row.on) if courses[1:] else 0]
            sentences.append(words.sentence(f"{words.quantity(own.fit)} {verdict}"))
            sentences += _contrasts(own, row.covariate)
    if (more := len(tests) - _MOST_TESTS) > 0:
        sentences.append(f"The section on covariates has {words.count(more, 'more test')}.")
    return [" ".join(own) for own in found.values()]


def _variation(fit: Fit, courses: Sequence[Course]) -> str:
    inside, shares = Inside(fit), fit.explained_variance_ratio.values
    if not (count := int(np.count_nonzero(shares))):
        return "No differences between the subjects' curves were found, beyond chance."
    ways = words.count(count, "way")
    if small := count - inside.model.major:
        ways = f"{words.count(count - small, 'main way')} and {words.count(small, 'small one')}"
    shared = f", which the {words.count(len(courses), 'outcome')} share" * bool(courses[1:])
    largest = f"The largest holds {words.share(shares[0])} of the variation, and a"
    if count == 1:
        part = f"It holds {words.share(shares[0])} of the variation, and a"
        largest = part if inside.model.unkept_share else "A"
    meaning = ", with ".join(scores.shape(own, 0)[0] for own in scores.bearers(fit, courses, 0))
    parts = [
        f"{words.share(sum(own.shares[1:3]))} of the variance of {own.fit.outcomes[0]}"
        + f" (on the {own.scale_name} scale)" * own.transformed
        for own in map(Inside, inside.each)
        if own.shares and not own.linked
    ]
    mostly = " mostly" * (inside.model.unkept_share > _MUCH_LEFT)
    return (
        f"Subjects' curves differ{mostly} in {ways}{shared}. {largest} high score on it means "
        f"{meaning}."
    ) + (f" Fluctuation from visit to visit makes up {words.joined(parts)}." if parts else "")


def _groups(groups: xr.Dataset | None) -> str:
    if groups is None:
        return ""
    searched = groups.sizes["n_groups"] > 1
    if (count := groups.sizes["cluster"]) == 1:
        return "The curves do not fall into distinct groups." * searched
    return (
        f"The curves {'fall' if searched else 'were divided'} into {count} groups, with "
        f"{words.joined(map(words.share, groups.share.values))} of the subjects. Their separation "
        f"is {groups.separation.item():.2f}, on a scale from 0 to 1."
    )


def _outliers(fit: Fit) -> str:
    if Inside(fit).linked or not (count := fit.outliers().sizes["observation"]):
        return ""
    verb = "lies" if count == 1 else "lie"
    text = f"{words.count(count, 'measurement')} {verb} far from what the subject's others predict"
    return words.sentence(f"{text}, and should be checked (see Subjects)")


def findings(fit: Fit, courses: Sequence[Course], groups: xr.Dataset | None = None) -> list[str]:
    paragraphs = [
        *(" ".join(_course(own)) for own in courses),
        *_covariates(fit, courses),
        events.finding(fit),
        _variation(fit, courses),
        _groups(groups),
        f"{_data(fit, courses)} {_outliers(fit)}".strip(),
    ]
    return [text for text in paragraphs if text]
