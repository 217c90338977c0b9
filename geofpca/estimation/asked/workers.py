"""Using several cores, without BLAS competing for them."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import check_count

T = TypeVar("T")
U = TypeVar("U")

# From here on the data are too dear to send to processes, and threads over their parts do as well.
_MANY_SUBJECTS = 20_000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices here are small, so more BLAS threads would only slow them down."""
    return _controller().limit(limits=1, user_api="blas")


def _alone(function: Callable[[T], U], item: T) -> U:
    with one_blas_thread():
        return function(item)


def _is_a_worker() -> bool:
    """Of Dask or of any pool of processes, where children are forbidden or hang it."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return multiprocessing.parent_process() is not None or multiprocessing.current_process().daemon


def _until_interrupted(pool: Any, function: Callable[[T], U], items: list[T]) -> Iterator[U]:
    try:
        yield from pool.map(partial(_alone, function), items)
    except KeyboardInterrupt:
        # Python would otherwise wait, at its exit, for work that nobody wants.
        pool.shutdown(kill_workers=True)
        raise


@dataclass(frozen=True)
class Workers:
    """Processes take whole fits, and threads take the blocks of one large fit."""

    processes: int = 1
    threads: int = 1

    @classmethod
    def of(cls, n_jobs: int, n_subjects: int) -> "Workers":
        if n_jobs == -1:
            n_jobs = (
                len(os.sched_getaffinity(0))
                if hasattr(os, "sched_getaffinity")
                else os.cpu_count() or 1
            )
        n_jobs = check_count("n_jobs (or -1 for every core)", n_jobs)
        return cls(1 if n_subjects >= _MANY_SUBJECTS else n_jobs, n_jobs)

    @classmethod
    def for_data(cls, n_jobs: int, data: Data) -> "Workers":
        """Data on Dask have workers of their own."""
        workers = cls.of(n_jobs, data.n_subjects)
        return workers if isinstance(data, LongitudinalData) else cls()

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """The results in order. Work that has not begun is dropped when the iterator is."""
        items = list(items)
        if self.processes == 1 or len(items) < 2 or _is_a_worker():
            return map(function, items)
        from loky import get_reusable_executor

        pool = get_reusable_executor(self.processes, timeout=60, env={"OPENBLAS_NUM_THREADS": "1"})
        return _until_interrupted(pool, function, items)
