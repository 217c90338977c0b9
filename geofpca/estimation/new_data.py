"""Whether a fit can speak of data that it has not seen."""

from geofpca.core.likelihood.families import FAMILIES
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.data.source import Source
from geofpca.errors import DataError, DataWarning, listing, warn

from . import families
from .model import Model


def _check_outcomes(data: Data, model: Model, source: Source) -> None:
    known = getattr(model.scaling, "names", None)
    if (data.outcomes[1:] and not known) or (known and not set(data.outcomes) <= set(known)):
        raise DataError(
            f"The data hold {listing(data.outcomes)}, but the fit is of "
            f"{listing(known or [source.value])}. Keep only the fit's outcomes, by its names."
        )


def _check_clock(data: Data, model: Model) -> None:
    relative = model.scaling.domain.axis.relative and data._axis.kind == "numbers"
    if (
        relative
        and not data._axis.relative
        and isinstance(data, LongitudinalData)
        and data.times[data.offsets[:-1]].any()
    ):
        warn(
            "The fit counts time from each subject's first visit, but these subjects do not "
            "all start at 0. Build the data with since_first_visit=True.",
            DataWarning,
        )


def _check_values(data: Data, model: Model, source: Source) -> None:
    single = not model.scaling.each[1:]
    for name, labels in data._source.levels.items():
        known = next(iter(source.levels.values()), None) if single else source.levels.get(name)
        if known and tuple(known) != tuple(labels):
            raise DataError(
                f"In {name!r}, 0 and 1 stand for {listing(labels)}, but in the fit for "
                f"{listing(known)}. Convert them to 0 and 1, or to categories in the fit's order."
            )
    counts = {
        name
        for name, own in zip(
            getattr(model.scaling, "names", data.outcomes), model.scaling.each, strict=True
        )
        if name in data.outcomes and FAMILIES[own.family].link == "log"
    }
    if counts and "exposure" in source.reading and "exposure" not in data._source.reading:
        warn("The fit had an exposure and these data have none, so it is taken as 1.", DataWarning)
    if (model.noise.serial or model.noise.heavy) and families.censored_outcomes(data):
        raise DataError("A fit with serial or heavy-tailed noise cannot take censored values.")


def check_new(data: Data, model: Model, source: Source) -> None:
    _check_outcomes(data, model, source)
    _check_clock(data, model)
    model.scaling.domain.check_covers(data)
    _check_values(data, model, source)
