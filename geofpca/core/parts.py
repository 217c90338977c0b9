"""Subjects in parts, wherever those are held. Work goes to the parts, and results come back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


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

    def apply(self, function: Callable[[T], Any], only: int | None = None) -> "Local[Any]":
        if only is None:
            return Local(tuple(self.gather(function)), self.threads)
        return Local(
            (*self.items[:only], function(self.items[only]), *self.items[only + 1 :]), self.threads
        )

    def pick(self, index: int) -> "Local[T]":
        return Local((self.items[index],))
