"""The search among knots and noise models. sizes.py chooses the size of the model under each.

It settles a modest size first, and then tries each rival choice at the leader's size. A choice that
takes the lead gets a search of sizes of its own, until no rival and no size does better.
"""

from dataclasses import replace

from tqdm import tqdm

from geofpca.core.inference import outliers
from geofpca.core.inference.leverage import supports

from . import sizes
from .choice import VARIANCE_SIZES, Choice
from .comparison import Comparison, Key
from .problem import Problem
from .ranking import CHOICE_MATTERS, Ranking

# Serial correlation saves components, which makes the later rivals cheap. Heavy tails come last,
# since noise that varies in time can pass for them.
_PARTS = ("knots", "serial", "varying", "heavy")
# Rivals and sizes agree within two or three rounds. More would be a cycle.
_MOST_ROUNDS = 5


class _Search:
    def __init__(self, problems: dict[str, Problem], progress: bool) -> None:
        self.problems, self.problem = problems, next(iter(problems.values()))
        self.bar = tqdm(desc="Fitting", unit=" models", delay=1, leave=False, disable=not progress)
        self.ranking = Ranking(self.problem, CHOICE_MATTERS)
        self.comparisons: dict[Choice, Comparison] = {}
        self.choice = self._first_choice()

    def _first_choice(self) -> Choice:
        """The paper's, unless a look at the data shows that it would only waste time."""
        problem, knots = self.problem, next(iter(self.problems))
        if len(self.problems) > 1 and not supports(problem.objective(4).cohort, amply=True):
            knots = "visits"
        if (noise := problem.options.noise) is None:
            return Choice(knots, heavy=problem.gross)
        varying = VARIANCE_SIZES[0] * ("varying" in noise)
        return Choice(knots, varying, "serial" in noise, "heavy" in noise)

    def under(self, choice: Choice) -> Comparison:
        if choice not in self.comparisons:
            problem = self.problems[choice.knots]
            self.comparisons[choice] = Comparison(problem, choice, self.ranking, self.bar)
        return self.comparisons[choice]

    def challenge(self, comparison: Comparison) -> None:
        """The best of these candidates against the leader."""
        if comparison.ranking.leader is None or comparison.leader is self.ranking.leader:
            return
        candidate, choice = comparison.leader, comparison.choice
        if choice == self.choice:
            # Its own ranking has already preferred it to the size that led.
            self.ranking.replace(candidate, choice.departures)
        elif self.ranking.enter(candidate, choice.departures) is self.ranking.leader:
            self.choice = choice
        if self.choice == choice:
            comparison.ranking.leader = self.ranking.leader

    def try_rival(self, rival: Choice) -> None:
        leading, comparison = self.under(self.choice), self.under(rival)
        if self.problem.options.n_basis:
            sizes.given(comparison)
        elif rival.knots != self.choice.knots:
            sizes.near(comparison, leading.key)
        elif leading.key not in comparison.outcomes:
            key, leader = leading.key, leading.leader
            objective = replace(leader.objective, noise=comparison.problem.noise(rival))
            theta = objective.noise.inherit(leader.objective.noise, leader.solution.point.theta)
            if rival.heavy > self.choice.heavy and rival.serial:
                # Outliers can squeeze out the independent part, which alone has the tails.
                theta[-2:] = objective.noise.start[-2:]
            comparison.fit_ranks(
                objective, [key.n_components], replace(leader.solution.point, theta=theta)
            )
            # Components can stand in for serial correlation, and for noise that varies.
            better = comparison.leader.score < leader.score and rival.heavy <= self.choice.heavy
            if rival.serial != self.choice.serial or better:
                if rival.departures > self.choice.departures:
                    sizes.probe(comparison)
                sizes.settle_rank(
                    comparison, comparison.leader.objective, grow=rival.serial < self.choice.serial
                )
        self.challenge(comparison)

    def _is_plausible(self, rival: Choice) -> bool:
        if rival.heavy > self.choice.heavy:
            leader = self.under(self.choice).leader
            limit = outliers.beyond_chance(self.problem.data.n_observations)
            # Many outliers hide each other, but then the subjects differ in how variable they are.
            found = outliers.find(leader.objective, leader.solution.point, limit)
            return bool(found.row.size or leader.relief.any())
        return bool(self.problem.serial or not rival.serial)

    def run(self) -> None:
        options, first = self.problem.options, self.under(self.choice)
        if options.n_basis:
            sizes.given(first)
        else:
            sizes.automatic(first, modest=True)
        if options.n_basis and options.noise == () and len(self.problems) == 1:
            return
        self.challenge(first)
        seen: set[tuple[Choice, Key]] = set()
        while (
            len(seen) < _MOST_ROUNDS
            and (state := (self.choice, self.under(self.choice).key)) not in seen
        ):
            seen.add(state)
            for part in _PARTS:
                for rival in list(self.choice.rivals(part, options, list(self.problems))):
                    if self._is_plausible(rival):
                        self.try_rival(rival)
            if not options.n_basis:
                sizes.automatic(self.under(self.choice))
                self.challenge(self.under(self.choice))
        if not options.n_basis and options.penalty is None:
            sizes.penalise(self.under(self.choice))


def search(problems: dict[str, Problem], progress: bool) -> tuple[Comparison, list[Comparison]]:
    """The comparison whose leader is the winner, and those of all the choices that were tried."""
    state = _Search(problems, progress)
    with state.bar:
        state.run()
    return state.under(state.choice), [c for c in state.comparisons.values() if c.outcomes]
