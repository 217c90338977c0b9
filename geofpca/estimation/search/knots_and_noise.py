"""The search among knots and noise models. sizes.py chooses the size of the model under each.

It settles a modest size first, and then tries each rival choice at the leader's size. A choice that
takes the lead gets a search of sizes of its own, until no rival and no size does better.
"""

from dataclasses import replace

from geofpca.core.inference import outliers
from geofpca.core.inference.leverage import supports
from geofpca.estimation.asked.choice import VARIANCE_SIZES, Choice
from geofpca.estimation.asked.progress import Progress
from geofpca.estimation.prepared.problem import Problem

from . import sizes
from .comparison import Comparison, Size
from .preference import CHOICE_MATTERS, Ranking

# Serial correlation saves components, which makes the later rivals cheap. Heavy tails come last,
# since noise that varies in time can pass for them.
_PARTS = ("knots", "serial", "varying", "heavy")
# Rivals and sizes agree within two or three rounds. More would be a cycle.
_MOST_ROUNDS = 5
# No other size makes up for this many times the gain that matters.
_FAR_BEHIND = 3
# Further components gain at most this many times what the last one did.
_MOST_TO_COME = 3
# Components never mimic a noise so well that it gains less than this in F beside them.
_SOME_GAIN = 4
# What a basis misses passes for noise, so a verdict on the noise lapses with this much more basis.
_OUTGROWN = 2


class Search:
    def __init__(
        self, problems: dict[str, Problem], progress: Progress, heavy: bool = False
    ) -> None:
        """With `heavy`, only noise with heavy tails is tried."""
        self.problems, self.problem = problems, next(iter(problems.values()))
        self.progress, self._heavy = progress, heavy
        self.ranking = Ranking(self.problem, CHOICE_MATTERS)
        self.comparisons: dict[Choice, Comparison] = {}
        self._poor_knots = ""
        self.choice = self._first = self._first_choice()

    def _first_choice(self) -> Choice:
        """The paper's, unless a look at the data shows that it would only waste time."""
        problem, knots = self.problem, next(iter(self.problems))
        if len(self.problems) > 1 and not supports(problem.objective(4).cohort, amply=True):
            knots = "visits"
        if (noise := problem.options.noise) is None:
            return Choice(knots, heavy=problem.gross or self._heavy)
        varying = VARIANCE_SIZES[0] * ("varying" in noise)
        return Choice(knots, varying, "serial" in noise, "heavy" in noise)

    def _complexity(self, choice: Choice) -> tuple[int, int]:
        """What the ranking prefers less of. Even knots that are unfit get no preference."""
        return (
            choice._replace(knots="visits").departures
            if self._first.knots == "visits"
            else choice.departures
        )

    def under(self, choice: Choice) -> Comparison:
        if choice not in self.comparisons:
            problem = self.problems[choice.knots]
            self.comparisons[choice] = Comparison(problem, choice, self.ranking, self.progress)
        self.comparisons[choice].leads = choice == self.choice
        return self.comparisons[choice]

    @property
    def leading(self) -> Comparison:
        return self.under(self.choice)

    def challenge(self, comparison: Comparison) -> None:
        """The best of these candidates against the leader."""
        if comparison.ranking.leader is None or comparison.leader is self.ranking.leader:
            return
        candidate, choice = comparison.leader, comparison.choice
        if choice == self.choice:
            # Its own ranking has already preferred it to the size that led.
            self.ranking.replace(candidate, self._complexity(choice))
        else:
            comparison.update(candidate := self.ranking.enter(candidate, self._complexity(choice)))
            if candidate is self.ranking.leader:
                self.choice = choice
                self.progress.leads(choice, *comparison.size[:2])

    def _within_reach(self, comparison: Comparison, times: float = 0.5) -> bool:
        return self.ranking.within_reach(
            comparison.leader, self._complexity(comparison.choice), times
        )

    def _try_knots(self, comparison: Comparison) -> None:
        size = self.leading.size
        sizes.near(comparison, size)
        # Other knots bend in other places, so one size alone says little. Others are worth trying
        # where they are cheap, or the first comes close.
        if not comparison.choice.noise or self._within_reach(comparison):
            sizes.automatic(comparison, modest=size.n_components <= sizes.MODEST_RANK)
        if not self._within_reach(comparison, _FAR_BEHIND):
            self._poor_knots = comparison.choice.knots

    def _try_noise(self, comparison: Comparison) -> None:
        rival, choice, leader = comparison.choice, self.choice, self.leading.leader
        objective = replace(leader.objective, noise=comparison.problem.noise(rival))
        theta = objective.noise.inherit(leader.objective.noise, leader.solution.point.theta)
        if rival.heavy > choice.heavy and rival.serial:
            # Outliers can squeeze out the independent part, which alone has the tails.
            theta[-2:] = objective.noise.start[-2:]
        comparison.fit_ranks(objective, [leader.rank], replace(leader.solution.point, theta=theta))
        # Components can stand in for serial correlation, and for noise that varies.
        first, (close, wins) = (
            comparison.size,
            (self._within_reach(comparison, k) for k in (0.5, 0)),
        )
        if rival.serial < choice.serial:
            self._grow(comparison)
        elif rival.serial > choice.serial or (wins and rival.varying > choice.varying):
            if comparison.best.loss < leader.loss - _SOME_GAIN:
                sizes.probe(comparison)
            # With two or three components, no probe is much smaller.
            if close or comparison.size != first or (not choice.heavy and leader.rank <= 3):
                sizes.settle_rank(comparison, comparison.leader.objective, grow=False)

    def _grow(self, comparison: Comparison) -> None:
        """Add components in place of serial correlation, while they might still catch up."""
        objective, complexity = comparison.leader.objective, self._complexity(comparison.choice)
        behind = -self.ranking.margin(comparison.leader, complexity)
        for rank in sizes.higher_ranks(comparison):
            comparison.fit_ranks(objective, [rank])
            now = -self.ranking.margin(comparison.leader, complexity)
            if comparison.leader.rank != rank or now > _MOST_TO_COME * (behind - now):
                break
            behind = now

    def try_rival(self, rival: Choice) -> None:
        comparison = self.under(rival)
        if self.problem.options.n_basis:
            sizes.given(comparison)
        elif comparison.fitted and not self._deserves_another_try(comparison):
            return
        elif rival.knots != self.choice.knots:
            self._try_knots(comparison)
        elif self.leading.size not in comparison.fitted:
            self._try_noise(comparison)
        self.challenge(comparison)

    def _deserves_another_try(self, comparison: Comparison) -> bool:
        """A simpler choice does unless it was far behind. A richer one does at a smaller size."""
        if self._complexity(comparison.choice) <= self._complexity(self.choice):
            largest = max(size.n_basis for size in comparison.fitted)
            outgrown = self.leading.size.n_basis >= _OUTGROWN * largest
            same_knots = comparison.choice.knots == self.choice.knots
            return (outgrown and same_knots) or self._within_reach(comparison, _FAR_BEHIND)
        least = min(size.parameters for size in comparison.fitted)
        return self.leading.size.parameters < least or self._within_reach(comparison)

    def _is_plausible(self, rival: Choice) -> bool:
        if rival.knots == self._poor_knots:
            return False
        if rival.heavy > self.choice.heavy:
            fuller = self.choice._replace(heavy=True)
            if (
                rival != fuller
                and fuller in self.comparisons
                and not self._within_reach(self.under(fuller), _FAR_BEHIND)
            ):
                return False
            leader = self.leading.leader
            limit = outliers.beyond_chance(self.problem.n_visits)
            # Many outliers hide each other, but then the subjects differ in how variable they are.
            found = outliers.find(leader.objective, leader.solution.point, limit)
            return bool(found.row.size or leader.t_gain.any())
        return bool(self.problem.serial or not rival.serial) and rival.heavy >= self._heavy

    def climb(self) -> None:
        """Larger sizes, for as long as they help."""
        sizes.automatic(self.leading, down=False)
        self.challenge(self.leading)

    @property
    def lacks_support(self) -> bool:
        return sizes.lacks_support(self.leading)

    @staticmethod
    def penalise(comparison: Comparison) -> None:
        sizes.penalise(comparison)

    def run(self) -> None:
        options, first = self.problem.options, self.leading
        if options.n_basis:
            sizes.given(first)
        else:
            sizes.automatic(first, modest=True)
        if options.n_basis and options.noise == () and len(self.problems) == 1:
            return
        self.challenge(first)
        seen: set[tuple[Choice, Size]] = set()
        while len(seen) < _MOST_ROUNDS and (state := (self.choice, self.leading.size)) not in seen:
            seen.add(state)
            for part in _PARTS:
                for rival in list(self.choice.rivals(part, options, list(self.problems))):
                    if self._is_plausible(rival):
                        self.try_rival(rival)
            if not options.n_basis:
                sizes.automatic(self.leading)
                self.challenge(self.leading)
