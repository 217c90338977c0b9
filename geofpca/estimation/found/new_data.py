"""Whether a fit can speak of data that it has not seen."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from geofpca.data.container import LongitudinalData
from geofpca.data.details import DETAILS, keywords
from geofpca.data.distributed import Data
from geofpca.data.source import Source
from geofpca.data.tables.columns import caseless
from geofpca.data.tables.grades import give_order
from geofpca.errors import DataError, DataWarning, listing, option, warn
from geofpca.estimation.prepared.families import role_of
from geofpca.estimation.prepared.scaling import Scaling

from .model import Model

# Values whose median distance from the fit's mean is so many of its sd are of something else.
_FAR = 3
# Follow-up that lasts so many times the fit's domain may be in another unit.
_FAR_BEYOND = 2
_WITHOUT = {
    "censored": "The fit had censored values and these data have no censoring{}, so each value is "
    "taken as exact.",
    "trials": "The fit had trials and these data have none{}, so each value is taken as one trial.",
    "exposure": "The fit had an exposure and these data have none{}, so it is taken as 1.",
}


def _check_outcomes(data: Data, model: Model, source: Source) -> None:
    known = getattr(model.scaling, "names", None)
    if (data.outcomes[1:] and not known) or (known and not set(data.outcomes) <= set(known)):
        raise DataError(
            f"The data hold {listing(data.outcomes)}, but the fit is of "
            f"{listing(known or [source.value])}. Keep only the fit's outcomes, by its names."
        )


def _start_at_zero(data: Data) -> bool:
    def late(part: LongitudinalData) -> bool:
        return bool(np.minimum.reduceat(part.times, part.offsets[:-1]).any())

    return not any(data._parts().gather(late))


def _clock(data: Data, model: Model, source: Source, fitted: Data | None) -> Iterator[str]:
    """Doubts on whether time counts from where the fit's did."""
    domain, given = model.scaling.domain, data._source
    had, has = ("origin" in own.reading for own in (source, given))
    if domain.axis.kind != "numbers" or data._axis.kind != "numbers":
        return
    if domain.axis.relative:
        if not data._axis.relative and not _start_at_zero(data):
            yield (
                "The fit counts time from each subject's first visit, but these subjects do not "
                f"all start at 0. Build the data with {option('since_first_visit', True)}."
            )
    elif data._axis.relative:
        alike = False
        # Data on Dask may have gone with their client.
        with suppress(DataError):
            alike = fitted is not None and _start_at_zero(fitted)
        if not alike:
            yield (
                "These data count time from each subject's first visit, but the fit did not. "
                "Unless every subject starts at the fit's time 0, build them as the fit's were."
            )
    # A column of another name has probably been counted from the origin beforehand.
    elif had and not has and given.time in (source.time, "time"):
        name = source.reading["origin"]
        yield (
            "The fit counts time from an origin, and these data have none. Unless their times "
            f"count from it already, give {option('origin', name or 'COLUMN')}."
        )
    elif has and not had and given.time == source.time:
        yield (
            f"These data count {given.time!r} from an origin, but the fit took it as it stood. "
            "Unless the fit's times counted from there already, leave out the origin."
        )


def _follow_up(data: Data, model: Model) -> Iterator[str]:
    domain = model.scaling.domain

    def beyond(part: LongitudinalData) -> tuple[int]:
        ends = domain.axis.convert(part._traits.get("event_time", np.empty(0)), part._axis)
        return (int((domain.unit(ends) > _FAR_BEYOND).sum()),)

    if model.scaling.events and data._parts().sum(beyond)[0] > data.n_subjects / 2:
        yield (
            f"Most event times of these data lie far beyond the fit's domain, {domain}, so those "
            "subjects count as free of the event. Check that they have the visits' unit of time."
        )


def _details(data: Data, name: str, own: Scaling, source: Source, known: str) -> Iterator[str]:
    """Doubts on what the rows say of the outcome `name`, which the fit knows as `known`."""
    whose = f" for {name!r}" * (len(data.outcomes) > 1)
    if (used := role_of(own.family)) is None:
        return
    had = own.latent if used == "censored" else source.gives(used, known)
    # An older saved fit of arrays does not note censoring that was read from signs.
    held = getattr(data, "_details", ()) if not source.gives(used, known) else ()
    if had and not data._source.gives(used, name) and used not in held:
        role = next((role for role in keywords(used) if source.reading.get(role)), used)
        column = source.reading.get(role, True)
        advice = option(
            role, {name: column.get(known, "COLUMN")} if isinstance(column, Mapping) else column
        )
        yield f"{_WITHOUT[used].format(whose)} If that is wrong, give {advice}."
    if used == "exposure" and not had and data._source.gives(used, name):
        yield (
            f"These data have an exposure{whose} and the fit had none, so its rates are for one "
            "visit. Unless a visit of the fit had an exposure of 1, leave it out."
        )


def _unused(data: Data, model: Model) -> Iterator[str]:
    for held in ("trials", "exposure"):
        if held in data._source.reading and not set(DETAILS[held].families) & set(model.families):
            yield f"These data have {held}, which a fit of family={model.families[0]!r} ignores."


def _coding(names: Mapping[float, Any]) -> str:
    return ", ".join(f"{value:g} for {label!r}" for value, label in names.items())


def _conflict(ours: Mapping[float, Any], theirs: Mapping[float, Any], reworded: bool) -> bool:
    """Whether a label has two numbers or, unless it may be `reworded`, a number two labels."""
    new, old = ({k: caseless(str(label)) for k, label in own.items()} for own in (ours, theirs))
    return any(
        label in old.values() or (value in old and not reworded)
        for value, label in new.items() - old.items()
    )


def _labels(data: Data, name: str, own: Scaling, source: Source, known: str) -> Iterator[str]:
    labels, theirs = data._source.levels.get(name, ()), source.levels.get(known, ())
    new, old = data._source.grade_names(name), source.grade_names(known)
    rated = own.family == "ordinal" or bool(labels[2:] or theirs[2:])
    order = give_order(name if data.outcomes[1:] else None, theirs)
    remedy = f"Give its labels, with {order}." if theirs else "Convert them to the fit's numbers."
    if (rated or (labels and theirs)) and _conflict(new, old, not (labels or theirs)):
        raise DataError(
            f"The values of {name!r} are {_coding(new)}, but the fit's are {_coding(old)}. {remedy}"
        )
    if (source.grade_labels(known) and not new) or (labels[2:] and not old):
        came, had = ("labels", "numbers") if labels else ("numbers", f"labels ({listing(theirs)})")
        raise DataError(
            f"The values of {name!r} were read as {came}, but the fit's were {had}. {remedy}"
        )
    if labels and not theirs and not (rated and old):
        yield (
            f"In {name!r}, {labels[0]!r} is taken as 0 and {labels[1]!r} as 1, but the fit's "
            "values had no such labels to confirm that. Convert them to 0 and 1."
        )


def _identity(data: Data, model: Model, source: Source, fitted: Data | None) -> Iterator[str]:
    """Doubts on whether the one outcome is the fit's. A column may just have been renamed."""
    name, own = data.outcomes[0], model.scaling
    known = fitted.outcomes[0] if fitted else source.value
    if name == known:
        return
    if known != source.value and name != data.value_name:
        yield f"These data are of {name!r}, but the fit is of {known!r}."
    elif own.family == "gaussian":

        def far(part: LongitudinalData) -> tuple[int]:
            centre = own.level(own.domain.axis.convert(part.times, part._axis))
            distance = np.abs(own.transform.apply(part).values - centre)
            return (int((distance > _FAR * own.spread).sum()),)

        if data._parts().sum(far)[0] > data.n_observations / 2:
            yield (
                f"These data are of {name!r}, and lie far from the fit's values of {known!r}. "
                "Check that they are the same outcome, in the same unit."
            )


def check_new(data: Data, model: Model, source: Source, fitted: Data | None = None) -> None:
    """Refuse what the fit cannot take, and warn where it and the data differ in a role."""
    _check_outcomes(data, model, source)
    # A wrong clock may explain times outside the domain.
    for message in _clock(data, model, source, fitted):
        warn(message, DataWarning)
    model.scaling.domain.check_covers(data)
    if (model.noise.serial or model.noise.heavy) and data._censored:
        raise DataError("A fit with serial or heavy-tailed noise cannot take censored values.")
    doubts = [*_unused(data, model), *_follow_up(data, model)]
    if names := getattr(model.scaling, "names", None):
        pairs = [(name, name, model.scaling.each[names.index(name)]) for name in data.outcomes]
    else:
        pairs = [(data.outcomes[0], source.sole_outcome, model.scaling)]
        doubts += _identity(data, model, source, fitted)
    for name, known, own in pairs:
        doubts += _labels(data, name, own, source, known)
        doubts += _details(data, name, own, source, known)
    for message in doubts:
        warn(message, DataWarning)
