"""Choosing a model for data in which many rows are exact copies.

A model gains without limit from passing through a value that is there twice, so copies would send
the search up through ever more components. They say nothing about the model, and it is chosen
without them.
"""

from dataclasses import replace

from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.data.tables.identity import same_as_before
from geofpca.errors import DataWarning, counted, option, warn
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.specification import Specification
from geofpca.estimation.prepared.outcomes import prepare

from .selection import select

# Rounded values at tied times agree by chance in fewer rows than this share.
_MANY = 0.05


def _without_copies(data: Data, options: Options) -> LongitudinalData | None:
    """The distinct rows, if copies would mislead an automatic search."""
    if (
        options.n_basis
        or options.shrinkage
        or options.family != "gaussian"
        or options.method == "local_linear"
        or not isinstance(data, LongitudinalData)
    ):
        return None
    copied = same_as_before(data.times) & same_as_before(data.values) & same_as_before(data._places)
    copied[data.offsets[:-1]] = False
    if copied.mean() < _MANY or (~copied).sum() == data.n_subjects:
        return None
    warn(
        f"The model was chosen without the {counted(int(copied.sum()), 'row')} that copy others, "
        f"and then fitted to all. To leave them out, give {option('duplicates', 'drop')}.",
        DataWarning,
    )
    return data._rows(~copied)


def despite_copies(data: Data, asked: list[Specification], n_jobs: int) -> list[Specification]:
    """What was asked, with every choice already made if copies would mislead the search."""
    if not (distinct := _without_copies(data, asked[0].options)):
        return asked
    # A shrunk covariance has a component for every visit, and would pass through the copies.
    asked = [own._replace(options=replace(own.options, shrinkage=0.0)) for own in asked]
    winner = select(prepare(distinct, asked, n_jobs)).winner
    size, choice = winner.size, winner.choice
    each = zip(asked, size.sizes or [size.n_basis], choice.each or [choice], strict=True)
    return [
        own._replace(options=own.options.settled(M, *size[1:3], c.knots, c.noise))
        for own, M, c in each
    ]
