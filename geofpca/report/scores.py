"""What a high and a low score on each component mean, in the data's units."""

from collections.abc import Sequence

import numpy as np

from geofpca import Fit
from geofpca.internal import Array, Inside

from . import words
from .course import Course

# The 90th percentile, in standard deviations.
HIGH = 1.2816
# A part of a curve under this share of its largest is too small to mention. So is such an outcome.
_SLIGHT = 0.15
_MOST_OUTCOMES = 3
# A component that is so many times as large outside the window is said to be.
_BEYOND = 2
_WORDS = {1: "higher", -1: "lower"}


def _step(course: Course, k: int, times: Array) -> Array:
    """What a high score adds to the mean."""
    model = Inside(course.fit).model
    return HIGH * np.sqrt(model.eigenvalues[k]) * model.eigenfunctions(times)[k]


def shape(course: Course, k: int) -> tuple[str, list[int]]:
    """What a high score means, and the places in the course's `times` that show it best."""
    step, values = _step(course, k, course.times), words.values(course.fit)
    size, last = np.abs(step), len(step) - 1
    places = np.flatnonzero(size >= _SLIGHT * size.max())
    runs = np.split(places, np.flatnonzero(np.diff(np.sign(step[places]))) + 1)
    tops = [int(run[size[run].argmax()]) for run in runs]
    first, other = (_WORDS[sign if step[tops[0]] > 0 else -sign] for sign in (1, -1))
    if len(runs) > 3:
        ends = sorted([int(step.argmax()), int(step.argmin())])
        return f"higher and lower {values} by turns", ends
    if len(runs) == 3:
        return f"{first} {values} early and late, and {other} ones in between", tops
    if len(runs) == 2:
        return f"{first} {values} at first and {other} ones later", tops
    if len(places) == len(step):
        return f"{first} {values} throughout", [0, last]
    # A link may saturate, so that the gap in the data's units is widest elsewhere.
    back = Inside(course.fit).model.response.of
    top = int(np.abs(back(course.latent + step) - back(course.latent - step))[places].argmax())
    when = ("early on", "midway", "late on")[min(2, 3 * places[top] // last)]
    return f"{first} {values}, above all {when}", [places[top]]


def _of_outcome(course: Course, k: int, also: bool) -> str:
    text, places = shape(course, k)
    model, times = Inside(course.fit).model, course.times[places]
    step, clock, pairs = _step(course, k, times), course.clock, list[str]()
    for time, centre, own in zip(times, course.latent[places], step, strict=True):
        both = words.numbers(*model.response.of(centre + own * np.array([1, -1])))
        form = "they give {} and {}" if pairs else "a high score gives {} and a low one {}"
        pairs.append(f"{clock.at(time)} {form.format(*both)}")
    found = f"{'It also' if also else 'A high score'} means {text}. "
    found += words.sentence("; ".join(pairs))
    whole = np.abs(_step(course, k, grid := Inside(course.fit).labels.times(None)))
    if whole.max() > _BEYOND * np.abs(_step(course, k, course.times)).max():
        found += (
            f" The component acts most on {course.name} {clock.at(grid[whole.argmax()])}, outside "
            "the times described here."
        )
    return found


def bearers(fit: Fit, courses: Sequence[Course], k: int) -> list[Course]:
    """The outcomes in which a component mostly lies, the first most."""
    shares = fit.outcome_shares.values[k]
    order = np.argsort(-shares)[:_MOST_OUTCOMES]
    return [courses[j] for j in order if shares[j] >= _SLIGHT * shares.max()]


def meaning(fit: Fit, courses: Sequence[Course], k: int) -> str:
    part = words.share(fit.explained_variance_ratio.values[k])
    each = (_of_outcome(own, k, j > 0) for j, own in enumerate(bearers(fit, courses, k)))
    return f"Component {k + 1} holds {part} of the variation between subjects. {' '.join(each)}"


def introduction(fit: Fit) -> list[str]:
    if not fit.eigenvalues.any():
        return []
    text = (
        "A component is one pattern in which subjects' curves differ, and a subject's score says "
        "how strongly they show it. One subject in ten has a score above the high one shown here, "
        "and one in ten below the low one."
    )
    return [text + f" The numbers are for subjects{words.held(fit)}." * bool(Inside(fit).on_mean)]
