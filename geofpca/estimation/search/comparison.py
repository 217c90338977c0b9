"""The candidates that have been fitted, and the one rule that says which is preferred."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from geofpca import progress
from geofpca.core.solvers.starts import SAME_OPTIMUM
from geofpca.errors import counted
from geofpca.estimation.asked.specification import Specification
from geofpca.estimation.optimum.solve import LOOSE, Start
from geofpca.estimation.prepared.problem import Problem

from .candidate import UNSOUND, Candidate

# For each visit, a difference in CV score that does not matter: about 0.5% of a forecast's error.
# An average subject counts for so many visits at most.
MARGIN, _MOST_VISITS = 0.01, 10


def margin_for(subjects: int, visits: float) -> float:
    return MARGIN * min(visits, _MOST_VISITS * subjects)


class Entry(NamedTuple):
    """What is kept of a candidate."""

    specification: Specification
    start: Start
    score: float
    loss: float
    n_refitted: int
    flaws: tuple[str, ...]
    sample: int = 0  # the subjects that it was fitted to, if they were not all

    @classmethod
    def of(cls, candidate: Candidate) -> "Entry":
        start, scores = Start.of(candidate.objective, candidate.solution), candidate.scores
        refitted = int(np.isfinite(scores.refitted).sum())
        kept = candidate.score, scores.total_loss, refitted, candidate.flaws
        return cls(candidate.specification, start, *kept)

    @property
    def sound(self) -> bool:
        return UNSOUND.isdisjoint(self.flaws)


class Result(NamedTuple):
    problem: Problem
    winner: Candidate
    entries: list[Entry]  # of every candidate, with scores for all the subjects


def preferred(entries: Iterable[Entry], margin: float) -> Entry:
    """The simplest of the sound fits whose score is within the margin of the lowest."""
    entries = list(entries)
    entries = [entry for entry in entries if entry.sound] or entries
    least = min(entry.score for entry in entries)
    near = [entry for entry in entries if entry.score <= least + margin] or entries
    return min(near, key=lambda entry: (entry.specification.complexity, entry.score))


class Comparison:
    """Sizes that the user gave are fitted in full, and ranked by their scores alone."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._given = problem, bool(problem.options.n_basis)
        margin = margin_for(problem.n_subjects, problem.n_visits / len(problem.each))
        self.margin = SAME_OPTIMUM if self._given else margin
        self.entries: dict[Specification, Entry] = {}
        self.in_full: dict[Specification, Candidate] = {}  # of those that may yet be the result

    @property
    def best(self) -> Entry:
        return preferred(self.entries.values(), self.margin)

    def fit(
        self,
        specifications: Sequence[Specification],
        start: Start | None = None,
        full: bool = False,
    ) -> list[Entry]:
        """Side by side, unless they have been fitted already. A fit that is not `full` is loose."""
        tolerance = None if full or self._given else LOOSE
        new = [each for each in specifications if each not in self.entries]
        options, workers = self.problem.options, self.problem.workers
        cutoff = None if options.n_basis and options.n_components else self._score_to_beat
        fit = partial(Candidate.fit, self.problem, start, tolerance, cutoff)
        # The most promising first, which spares the others their refits.
        for candidate in sorted(workers.map(fit, new), key=lambda c: (bool(c.flaws), c.score)):
            rival, in_full = self._score_to_beat, not tolerance
            stalled = candidate.objective.noise.integrated and not candidate.solution.converged
            if stalled and tolerance and candidate.scores.total_loss < rival:
                # The coarse quadrature may be all that keeps it from winning.
                in_full, model = True, candidate.specification
                candidate = Candidate.fit(self.problem, None, None, cutoff, model)
            rival = np.inf if options.cv == "exact" else rival
            self._enter(candidate.refined(rival, workers), in_full)
        return [self.entries[each] for each in specifications]

    @property
    def _score_to_beat(self) -> float:
        scores = (entry.score for entry in self.entries.values() if entry.sound)
        return min(scores, default=np.inf) + self.margin

    def _enter(self, candidate: Candidate, in_full: bool) -> None:
        entry, model = Entry.of(candidate), candidate.specification
        # One that lost components repeats the fit that never had them.
        same = self.entries.get(model._replace(n_components=entry.start.point.rank))
        if same and same.specification != model and same.loss < entry.loss + 1:
            entry = entry._replace(score=same.score)
        self.entries[model] = entry
        best = self.best.specification
        self.in_full |= {model: candidate} if in_full else {}
        if self._given:
            # Each may hold the Gram matrices of all the subjects.
            self.in_full = {each: fit for each, fit in self.in_full.items() if each == best}
        size = "shrunk" if best.shrinkage else counted(best.n_components, "component")
        progress.detail(f"best so far: {size}, n_basis {best.n_basis}")
