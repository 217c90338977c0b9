"""When one candidate is preferred to another.

A larger model must clearly beat a smaller one: by more than the standard error of the subjects'
paired differences in CV score, and by enough to matter. Between equals the lower score wins.
"""

from typing import Any, NamedTuple

import numpy as np

from geofpca.core import Array
from geofpca.core.solvers.starts import SAME_OPTIMUM
from geofpca.estimation.prepared.problem import Problem

from .candidate import Candidate

# The most that refitting is expected to lower a score by.
REFIT_MARGIN = 1.0
# A refit seldom adds more than this multiple of the curve's second-order term.
_MOST_UNDERSTATED = 5
# The least gains that matter, for each visit. A larger size must be worth about 0.2% of the error
# of prediction, and other knots or noise 1%, or a noise sd that changes by a tenth.
SIZE_MATTERS, CHOICE_MATTERS = 0.004, 0.02
# One gross value gives one subject a gain so vast that it swamps the standard error. So a win also
# counts if it is clear with this share of the largest gains cut down to the next.
_CUT = 0.03


def cut_down(gains: Array) -> Array:
    return np.minimum(gains, np.quantile(gains, 1 - _CUT, method="lower"))


class SubjectScores(NamedTuple):
    """What a comparison needs of a candidate."""

    score: float
    by_subject: Array  # of all the subjects, or of a panel of them
    optimism: float

    @property
    def loss(self) -> float:
        return self.score - self.optimism

    @classmethod
    def of(cls, candidate: Candidate) -> "SubjectScores":
        """Subjects may differ in how variable they are, as they may in the bands.

        Otherwise a few wild ones would decide, and heavy tails would win for their sake.
        """
        t_gain = candidate.t_gain
        total = t_gain.mean() * len(candidate.objective.cohort)
        return cls(
            candidate.score - total, candidate.by_subject - t_gain, candidate.score - candidate.loss
        )


class Ranking:
    """Candidates challenge the leader one at a time."""

    def __init__(
        self, problem: Problem, matters: float = SIZE_MATTERS, bar: float = np.inf
    ) -> None:
        """A score above the `bar` will lose elsewhere, and is not worth refits."""
        self._problem, self.matters, self.bar = problem, matters * problem.visits_each, bar
        self.leader: Candidate | None = None
        self._complexity: Any = None
        self._leaders: list[SubjectScores] = []

    @property
    def score(self) -> float:
        """The one to beat."""
        return self.leader.score if self.leader and not self.leader.unsound else np.inf

    def _lead(self, better: SubjectScores, worse: SubjectScores) -> float:
        """By how much `better` wins, beyond what a clear win takes."""
        n = self._problem.n_subjects
        gains, total = worse.by_subject - better.by_subject, worse.score - better.score
        leads = []
        for kept in (gains, cut_down(gains)):
            cut = (gains - kept).mean() * n
            error = kept.std(ddof=1) * np.sqrt(n)
            leads.append(total - cut - max(error, self.matters))
        return float(max(leads))

    def margin(self, candidate: Candidate, complexity: Any) -> float:
        """How much worse its score could be, with the candidate still taking the lead."""
        if not self.leader or candidate.unsound != self.leader.unsound:
            return -np.inf if self.leader and candidate.unsound else np.inf
        if complexity is None or candidate.unsound:
            return self.leader.score - SAME_OPTIMUM - candidate.score
        own = SubjectScores.of(candidate)
        if complexity == self._complexity:
            return self._leaders[-1].score - SAME_OPTIMUM - own.score
        if complexity > self._complexity:
            return self._lead(own, self._leaders[-1])
        # Against every earlier leader, so that small losses cannot add up.
        return -max(self._lead(leader, own) for leader in self._leaders)

    def shortfall(self, scores: SubjectScores) -> float:
        """By how much a larger model misses a clear win."""
        return -self._lead(scores, self._leaders[-1]) if self._leaders else -np.inf

    def may_win_with_more(self, scores: SubjectScores) -> bool:
        """Whether a larger model that lost here could well win on many more subjects."""
        if not self._leaders:
            return True
        leader, n = self._leaders[-1], self._problem.n_subjects
        error = (leader.by_subject - scores.by_subject).std(ddof=1) * np.sqrt(n)
        # Half of the optimism is the error of the estimates, which more subjects remove.
        gain = leader.score - scores.score + (scores.optimism - leader.optimism) / 2
        return bool(gain + error > self.matters)

    def within_reach(self, candidate: Candidate, complexity: Any, times: float) -> bool:
        """Whether it misses the lead by less than so many `times` the gain that matters."""
        return self.margin(candidate, complexity) > -times * self.matters

    def enter(self, candidate: Candidate, complexity: Any, refit: bool = True) -> Candidate:
        """The candidate, with the refits that were needed to tell whether it now leads.

        `complexity` orders the candidates from the simplest. With None, only the score counts.
        """
        if refit := refit and (self.bar == np.inf or SubjectScores.of(candidate).score < self.bar):
            margin = self.margin(candidate, complexity)
            if candidate.objective.noise.rough and 0 < margin < np.inf:
                candidate = candidate.trusting(margin / _MOST_UNDERSTATED)
            limit = candidate.score + margin + REFIT_MARGIN
            limit = np.inf if self._problem.options.cv == "exact" else limit
            candidate = candidate.refined(limit, self._problem.workers)
        # Refits that were broken off have already shown it to be too poor.
        finished = not (refit and candidate.pending and self.leader and complexity is not None)
        if finished and self.margin(candidate, complexity) > 0:
            self.leader, self._complexity = candidate, complexity
            if not candidate.unsound and complexity is not None:
                # An earlier leader that fits no better owed any lower score to the sketch's error.
                own = SubjectScores.of(candidate)
                better = (old for old in self._leaders if old.loss < own.loss - REFIT_MARGIN)
                self._leaders = [*better, own]
        return candidate

    def amend(self, leader: Candidate) -> None:
        """The leader again, with more refits."""
        self.leader = leader
        if self._leaders and not leader.unsound:
            self._leaders[-1] = SubjectScores.of(leader)

    def replace(self, candidate: Candidate, complexity: Any) -> None:
        """Make it the leader without a challenge."""
        self.leader = None
        self.enter(candidate, complexity, refit=False)
