"""The search among knots, noise models and amounts of shrinkage, for one kind of covariance.

It settles a size first, and then tries each rival choice at the leader's size. A choice that takes
the lead gets a search of sizes of its own, until no rival and no size does better.
"""

from dataclasses import replace

from geofpca.core.geometry.parameters import Point
from geofpca.core.inference import outliers
from geofpca.core.inference.leverage import supports
from geofpca.core.likelihood.prior import Ridge, Shrinkage
from geofpca.estimation.asked.choice import VARIANCE_SIZES, Choice
from geofpca.estimation.prepared.joint_problem import JointProblem
from geofpca.estimation.prepared.problem import Problem

from . import sizes
from .comparison import Comparison, Fitted
from .pilot import Pilot
from .preference import CHOICE_MATTERS, Ranking

# Heavy tails come after the rest of the noise, since noise that varies in time can pass for them.
_PARTS = ("knots", "serial", "varying", "heavy", "shrinkage")
# Rivals and sizes agree within two or three rounds. More would be a cycle.
_MOST_ROUNDS = 5
# No other size makes up for this many times the gain that matters.
FAR_BEHIND = 3
# Components never mimic serial correlation so well that it gains less than this in F beside them.
_SOME_GAIN = 4
# Beside shrinkage, a ridge need only stop the variances from running away.
_WEAKER_RIDGE = 3.0


def first_choice(problems: dict[str, Problem], heavy: bool = False) -> Choice:
    """The paper's, unless a look at the data shows that it would only waste time."""
    knots, problem = next(iter(problems.items()))
    if isinstance(problem, JointProblem):
        return problem.choice
    if len(problems) > 1 and not supports(problem.objective(4).cohort, amply=True):
        knots = "visits"
    if (noise := problem.options.noise) is None:
        return Choice(knots, heavy=problem.gross or heavy)
    varying = VARIANCE_SIZES[0] * ("varying" in noise)
    return Choice(knots, varying, "serial" in noise, "heavy" in noise)


class Search:
    def __init__(
        self,
        problems: dict[str, Problem],
        first: Choice,
        heavy: bool = False,
        pilot: Pilot | None = None,
    ) -> None:
        """With `heavy`, only noise with heavy tails is tried."""
        self.problems, self.problem = problems, next(iter(problems.values()))
        self._heavy, self.pilot = heavy, pilot
        self.ranking = Ranking(self.problem, CHOICE_MATTERS)
        self.comparisons: dict[Choice, Comparison] = {}
        self.earlier: dict[Choice, Fitted] = {}  # scaled up from fewer subjects
        self.choice = self._first = first

    @property
    def bests(self) -> dict[Choice, Fitted]:
        """The best size of every choice that was tried."""
        return self.earlier | {c: own.best for c, own in self.comparisons.items() if own.fitted}

    def _complexity(self, choice: Choice) -> tuple[float, ...]:
        """What the ranking prefers less of. Even knots that are unfit get no preference."""
        own = choice._replace(knots="visits") if self._first.knots == "visits" else choice
        return *own.departures, -choice.shrinkage

    def under(self, choice: Choice) -> Comparison:
        if choice not in self.comparisons:
            problem = self.problems[choice.knots]
            self.comparisons[choice] = Comparison(problem, choice, self.ranking)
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
                comparison.announce()

    def _shrink(self, comparison: Comparison, near: Point | None = None) -> None:
        """Towards the process, fitted beside this noise."""
        choice, problem = comparison.choice, comparison.problem
        for M in [self.pilot.n_basis] if self.pilot else problem.options.n_basis or ():
            pilot = self.pilot or Pilot.of(problem, M, choice.heavy)
            objective = problem.objective(M, choice)
            process, design = pilot.under(objective.noise, near), objective.cohort.design
            start = near or process.point(design.basis, pilot.beta(design))
            target, spread = process.covariance(design.basis), problem.options.ridge
            ridge = Ridge(design.basis, (_WEAKER_RIDGE * spread,)) if spread else None
            prior = Shrinkage(choice.shrinkage, target, (process.tau,), ridge)
            comparison.fit_ranks(replace(objective, prior=prior), [M], start)

    def _retarget(self) -> None:
        """With the process fitted again beside the noise that has won, if that is better."""
        old = self.leading
        new = Comparison(old.problem, old.choice, Ranking(old.problem))
        self._shrink(new, old.leader.solution.point)
        if new.best.criterion.beats(old.best.criterion):
            self.comparisons[self.choice] = new
            self.challenge(new)

    def search_sizes(self, comparison: Comparison) -> None:
        if comparison.choice.shrinkage:
            self._shrink(comparison)
        elif self.problem.options.n_basis:
            sizes.given(comparison)
        else:
            sizes.automatic(comparison, modest=True)
        self.challenge(comparison)

    def _try_noise(self, comparison: Comparison) -> None:
        rival, choice, leader = comparison.choice, self.choice, self.leading.leader
        objective = replace(leader.objective, noise=comparison.problem.noise(rival))
        if isinstance(objective.prior, Shrinkage):
            objective = replace(objective, prior=replace(objective.prior, subjects=rival.shrinkage))
        theta = objective.noise.inherit(leader.objective.noise, leader.solution.point.theta)
        if rival.heavy > choice.heavy and rival.serial:
            # Outliers can squeeze out the independent part, which alone has the tails.
            theta[-2:] = objective.noise.start[-2:]
        first = not (comparison.fitted or rival.shrinkage)
        comparison.fit_ranks(objective, [leader.rank], replace(leader.solution.point, theta=theta))
        # Components can stand in for serial correlation, so each of the two has its own size.
        if (
            first
            and rival.serial > choice.serial
            and comparison.best.loss < leader.loss - _SOME_GAIN
        ):
            del self.comparisons[rival]
            self.search_sizes(self.under(rival))
        elif first and rival.serial < choice.serial and self._within_reach(comparison):
            self.search_sizes(comparison)
        else:
            self.challenge(comparison)

    def _within_reach(self, comparison: Comparison) -> bool:
        complexity = self._complexity(comparison.choice)
        return self.ranking.within_reach(comparison.leader, complexity, FAR_BEHIND)

    def _is_plausible(self, rival: Choice) -> bool:
        if rival.shrinkage != self.choice.shrinkage:
            # A weaker prior can give back no more than this one takes.
            end = self.leading.leader.solution.end
            return end.value - end.loss > self.ranking.matters
        if rival.heavy > self.choice.heavy:
            fuller = self.choice._replace(heavy=True)
            if (
                rival != fuller
                and fuller in self.comparisons
                and not self._within_reach(self.under(fuller))
            ):
                return False
            leader = self.leading.leader
            limit = outliers.beyond_chance(self.problem.n_visits)
            # Many outliers hide each other, but then the subjects differ in how variable they are.
            found = outliers.find(leader.objective, leader.solution.point, limit)
            return bool(found.row.size or leader.t_gain.any())
        serial = self.problem.serial
        # Unless it was asked for, serial correlation must be able to show within its range.
        shows = serial and (self.problem.options.n_basis or serial.short_gap < 2 * serial.longest)
        return bool(shows or not rival.serial) and rival.heavy >= self._heavy

    def sizes_given(self) -> None:
        sizes.given(self.leading)

    def climb(self) -> None:
        """Larger sizes, for as long as they help."""
        if not self.choice.shrinkage:
            sizes.settle_rank(self.leading, self.leading.leader.objective)
            sizes.automatic(self.leading, down=False)
            self.challenge(self.leading)

    @staticmethod
    def penalise(comparison: Comparison) -> None:
        sizes.penalise(comparison)

    def _try(self, part: str, rival: Choice) -> None:
        comparison = self.under(rival)
        # A process can take the place of varying noise, so that rival needs one of its own.
        if self.problem.options.n_basis or (rival.shrinkage and part == "varying"):
            self.search_sizes(comparison)
        elif not comparison.fitted or self._within_reach(comparison):
            self._try_noise(comparison)

    def try_rivals(self, parts: tuple[str, ...] = _PARTS) -> None:
        options = self.problem.options
        seen: set[Choice] = set()
        while len(seen) < _MOST_ROUNDS and (before := self.choice) not in seen:
            seen.add(before)
            for part in parts:
                for rival in list(self.choice.rivals(part, options, list(self.problems))):
                    if self._is_plausible(rival):
                        self._try(part, rival)
            if self.pilot and self.choice.shrinkage:
                if (self.choice.serial, self.choice.heavy) != (before.serial, before.heavy):
                    self._retarget()
                # It has no size to change, which is what could make a loser win after all.
                return
            if self.choice != before and not options.n_basis:
                self.search_sizes(self.leading)

    def go_beyond_modest(self) -> None:
        size = self.leading.size
        modest = size.n_components < sizes.MODEST_RANK and size.n_basis < sizes.MODEST_BASIS
        if modest or self.problem.options.n_basis:
            return
        self.climb()
        if self.leading.size != size and self.problem.options.noise is None:
            # The noise may only have stood in for what the smaller size missed.
            for part in self.choice.noise:
                self._try_noise(self.under(self.choice.without(0, part)))

    def run(self) -> None:
        options = self.problem.options
        if options.n_basis and (options.noise, options.shrinkage, len(self.problems)) == ((), 0, 1):
            # With no rival, a plain fit is spared the ranking of choices.
            return self.sizes_given()
        self.search_sizes(self.leading)
        self.try_rivals()
        self.go_beyond_modest()
