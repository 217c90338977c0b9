"""Standardised observations as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from . import Array, Indices


def even_cuts(count: int, most: int) -> list[tuple[int, int]]:
    """The starts and stops of nearly equal runs of at most `most` things."""
    return list(pairwise(np.linspace(0, count, -(-count // most) + 1).astype(int).tolist()))


@dataclass(frozen=True)
class Curves:
    """Flat observations: subject i owns rows offsets[i] to offsets[i + 1]."""

    time: Array
    value: Array
    offsets: Indices
    covariates: Array | None = None  # (subjects, any number)

    @classmethod
    def join(cls, parts: Sequence["Curves"]) -> "Curves":
        time, value, visits = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("time", "value", "visits")
        )
        covariates = [part.covariates for part in parts if part.covariates is not None]
        return cls(
            time,
            value,
            np.append(0, np.cumsum(visits)),
            np.vstack(covariates) if covariates else None,
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def visits(self) -> Indices:
        return np.diff(self.offsets)

    @property
    def owner(self) -> Indices:
        """The subject of each row."""
        return np.repeat(np.arange(len(self)), self.visits)

    def part(self, start: int, stop: int) -> "Curves":
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        covariates = None if self.covariates is None else self.covariates[start:stop]
        return Curves(self.time[rows], self.value[rows], offsets - offsets[0], covariates)

    def split(self, size: int) -> list["Curves"]:
        """Nearly equal parts of at most `size` subjects."""
        return [self.part(*cut) for cut in even_cuts(len(self), size)]

    def repeat(self, counts: Indices) -> "Curves":
        """The curves in which subject i appears counts[i] times."""
        subjects = np.repeat(np.arange(len(self)), counts)
        visits = self.visits[subjects]
        offsets = np.append(0, np.cumsum(visits))
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[subjects] - offsets[:-1], visits)
        covariates = None if self.covariates is None else self.covariates[subjects]
        return Curves(self.time[rows], self.value[rows], offsets, covariates)
