"""Tables of features: of the typical curve, across the subjects, and between kinds of subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geofpca.internal import FEATURES, Array, Inside, some_subjects
from geofpca.plot.style import thinned

from . import words
from .course import Course
from .tables import Table

# So many subjects give their percentiles well enough.
_MOST_SUBJECTS = 1000
# mean_features.csv has all the categories.
_MOST_CONTRASTS = 5
# The sign that a slope needs, to deserve its name.
_SIGNS = {"steepest_rise": 1, "steepest_fall": -1}
# A time is unclear if its interval takes this share of the window.
_VAGUE = 0.5
_SHORT = 16  # characters
_ENDS = {0: "at the start", 1: "at the end"}
_NAMES = {"peak": "Highest value", "trough": "Lowest value", "area": "Area under the curve"}


def _label(course: Course, feature: str) -> str:
    if feature.endswith("_time"):
        unit = "" if course.clock.dates else course.clock.unit
        return "… when" + f" ({unit})" * bool(unit)
    per = f", {course.clock.per}" * (feature in _SIGNS)
    per += f" (× {course.clock.units})" * (feature == "area")
    return _NAMES.get(feature, feature.replace("_", " ").capitalize()) + per


def _ranged(texts: Sequence[str]) -> str:
    """In a narrow cell, a short interval moves to the next line whole."""
    ends = f"{texts[1]} to {texts[2]}"
    whole = ends.replace(" ", "\N{NO-BREAK SPACE}")
    return f"{texts[0]} ({whole if len(ends) <= _SHORT else ends})"


def _lacks(feature: str, lower: Any, upper: Any) -> Any:
    """Whether it is the steepest rise of a curve that may never rise, or the like of a fall."""
    name = feature.removesuffix("_time")
    return np.minimum(*(_SIGNS.get(name, np.nan) * own[name] for own in (lower, upper))) <= 0


def _vague(course: Course, feature: str, lower: Any, upper: Any) -> Any:
    return upper[feature] - lower[feature] > _VAGUE * (course.end - course.start)


def _instead(course: Course, feature: str, found: pd.DataFrame) -> str:
    """What to say of a mean's feature that it does not have, or of a time that is no turn."""
    if _lacks(feature, found.lower, found.upper):
        return "none clear"
    if not feature.endswith("_time"):
        return ""
    place = (found.estimate[feature] - course.start) / (course.end - course.start)
    end, likely = _ENDS.get(round(place, 3)), found.at_edge[feature] > 0.5
    if np.ptp(course.curve) and end and likely:
        return end
    vague = end or likely or _vague(course, feature, found.lower, found.upper)
    return "no clear time" if vague or not np.ptp(course.curve) else ""


def _texts(course: Course, feature: str, values: Any) -> list[str]:
    return (
        [*map(course.clock.bare, values)] if feature.endswith("_time") else words.numbers(*values)
    )


def _of_mean(course: Course, feature: str) -> str:
    texts = _texts(course, feature, (found := course.features()).loc[feature, "estimate":"upper"])
    return _instead(course, feature, found) or (_ranged(texts) if course.uncertain else texts[0])


def _of_subjects(course: Course, feature: str, found: pd.DataFrame, weights: Array) -> str:
    def share(marked: Any) -> float:
        return float(np.average(marked, weights=weights))

    if share(lacks := _lacks(feature, found.lower, found.upper)) > 0.5:
        return "none clear for most"
    unclear = np.zeros(len(found), bool)
    if feature.endswith("_time"):
        if share(edge := found.at_edge[feature] > 0.5) > 0.5:
            return f"at an end for {words.share(share(edge))}"
        # The median of a time that could be anywhere would pass for one in the middle.
        unclear = (lacks | edge | _vague(course, feature, found.lower, found.upper)).to_numpy()
        if share(unclear) > 0.5:
            return "no clear time for most"
    own = found.estimate[feature][~unclear]
    ends = np.quantile(own, [0.5, 0.1, 0.9], weights=weights[~unclear], method="inverted_cdf")
    rest = f", without the {words.share(share(unclear))} at an end or unclear" * bool(unclear.any())
    return _ranged(_texts(course, feature, ends)) + rest


def _rows(course: Course, cells: dict[str, dict[str, str]]) -> list[dict[str, str]]:
    """Without the features that no column has."""
    return [
        {"Feature": _label(course, feature), **own}
        for feature, own in cells.items()
        if not all(cell.startswith("none") for cell in own.values() if cell)
    ]


def introduction(courses: Sequence[Course]) -> list[str]:
    text = (
        "These describe the smooth curves behind the measurements. A highest or lowest value at "
        "the start or the end is no peak or trough, since the curve may go further beyond it."
    )
    if any(own.outside and not own.chosen for own in courses):
        text += (
            " The times when few subjects were seen are left out here. In features.csv and "
            "mean_features.csv they are not, unless you give --window."
        )
    return [text]


def table(course: Course) -> list[Table]:
    fit, cells = course.fit, {feature: dict[str, str]() for feature in FEATURES}
    caption = f"Features of the curves of {course.name} {course.span}."
    if Inside(fit).at_optimum:
        head, whose = "Typical curve" + " (95% interval)" * course.uncertain, words.whose(fit)
        caption += f" The typical curve is {words.quantity(fit)}{f' for {whose}' * bool(whose)}."
        for feature, own in cells.items():
            own[head] = _of_mean(course, feature)
    if fit.eigenvalues.any():
        data = some_subjects(fit.data, thinned(fit.data.n_subjects, _MOST_SUBJECTS))
        weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        found = fit.features(data, course.between, response=True).drop_vars("subject")
        frame = found[["estimate", "lower", "upper", "at_edge"]].to_dataframe().unstack("feature")
        for feature, own in cells.items():
            own["Subjects: median (middle 80%)"] = _of_subjects(course, feature, frame, weights)
        caption += " The subjects' values are estimates, and less sure where visits are few."
        caption += f" They are of {data.n_subjects:,} picked at random." * (data is not fit.data)
    return [Table(rows, caption)] if (rows := _rows(course, cells)) else []


def _difference(course: Course, name: str, one: Any, other: Any) -> Table:
    kinds, model = ({name: one}, {name: other}), Inside(course.fit).model
    each, gaps = [course.features(kind) for kind in kinds], course.features(*kinds)
    heads = [*(f"{name} = {words.entry(own)}" for own in (one, other)), "Difference (95% interval)"]
    varies = model.on_mean[name].terms[0] in model.terms[: len(model.design.varying)]
    cells = {}
    for feature in FEATURES if varies else ("average", "area"):
        gap, timed = gaps.loc[feature, "estimate":"upper"], feature.endswith("_time")
        texts = _texts(course, feature, [*(own.estimate[feature] for own in each), *gap])
        unit = f" {course.clock.unit}" * (timed and course.clock.dates)
        apart = _ranged([*map(course.clock.number, gap)] if timed else texts[2:]) + unit
        instead = [_instead(course, feature, own) for own in each]
        row = instead[0] or texts[0], instead[1] or texts[1], apart * (not any(instead))
        cells[feature] = dict(zip(heads, row, strict=True))
    whose = words.whose(course.fit, but=name)
    caption = f"Features of {words.quantity(course.fit)} {course.span}, by {name}"
    caption += f", for {whose}" * bool(whose) + "."
    caption += " The effect was taken to be constant, so timing is not compared." * (not varies)
    return Table(_rows(course, cells), caption)


def differences(course: Course) -> list[Table | str]:
    found: list[Table | str] = []
    for name in Inside(course.fit).on_mean if Inside(course.fit).at_optimum else ():
        contrasts = course.contrasts(name)
        found += [_difference(course, name, *own) for own in contrasts[:_MOST_CONTRASTS]]
        if len(contrasts) > _MOST_CONTRASTS:
            found.append(f"The other categories of {name} are in mean_features.csv.")
    return found
