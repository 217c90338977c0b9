"""Subjects in parts, wherever those are held. Work goes to the parts, and results come back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")


def add(results: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Entry by entry, and always in the same order, so that rounding never depends on workers."""
    return reduce(
        lambda left, right: tuple(a + b for a, b in zip(left, right, strict=True)), results
    )


class Parts(ABC, Generic[T]):
    @abstractmethod
    def gather(self, function: Callable[[T], U]) -> list[U]:
        """The result for each part, in order."""

    @abstractmethod
    def apply(self, function: Callable[[T], Any], only: int | None = None) -> "Parts[Any]":
        """New parts, left where they are: every one transformed, or `only` one of them."""

    @abstractmethod
    def pick(self, index: int) -> "Parts[T]":
        """One part alone."""

    def piecewise(
        self,
        pieces: Callable[[T], Sequence[U]],
        function: Callable[[U], Any],
        combine: Callable[[Iterator[Any]], V],
    ) -> list[V]:
        """For each part, the combined results of its pieces."""
        return self.gather(lambda part: combine(map(function, pieces(part))))

    def sum(self, function: Callable[[T], tuple[Any, ...]]) -> tuple[Any, ...]:
        return add(self.gather(function))


@dataclass(frozen=True)
class Local(Parts[T]):
    """Parts in this process's memory."""

    items: tuple[T, ...]
    threads: int = 1

    def gather(self, function: Callable[[T], U]) -> list[U]:
        if self.threads == 1 or len(self.items) == 1:
            return [function(item) for item in self.items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, self.items))

    def piecewise(
        self,
        pieces: Callable[[T], Sequence[U]],
        function: Callable[[U], Any],
        combine: Callable[[Iterator[Any]], V],
    ) -> list[V]:
        """Threads take single pieces, so that even one part keeps them all busy."""
        if self.threads == 1 or sum(map(len, each := [*map(pieces, self.items)])) == 1:
            return super().piecewise(pieces, function, combine)
        pool = ThreadPoolExecutor(self.threads)
        try:
            results = pool.map(function, chain(*each))
            return [combine(islice(results, len(own))) for own in each]
        finally:
            pool.shutdown(cancel_futures=True)

    def apply(self, function: Callable[[T], Any], only: int | None = None) -> "Local[Any]":
        if only is None:
            return Local(tuple(self.gather(function)), self.threads)
        return Local(
            (*self.items[:only], function(self.items[only]), *self.items[only + 1 :]), self.threads
        )

    def pick(self, index: int) -> "Local[T]":
        return Local((self.items[index],))
