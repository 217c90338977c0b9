"""From prepared data to a model and the record of how it was found."""

from functools import cache

from threadpoolctl import ThreadpoolController

from .model import Model, signs, standard_form
from .options import Options
from .problem import Problem
from .record import Record, record
from .selection import Search


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def estimate(problem: Problem, options: Options, progress: bool) -> tuple[Model, Record]:
    search = Search(problem, options, progress)
    # The matrices are small, and BLAS threads only slow them down.
    with _thread_pools().limit(limits=1, user_api="blas"):
        chosen = search.run()
    basis = chosen.basis
    point = standard_form(basis, chosen.solution.point)
    model = Model(problem.scaling, basis, point, chosen.idle * signs(basis, chosen.idle))
    return model, record(problem, options.cv, chosen, list(search.tried.values()))
