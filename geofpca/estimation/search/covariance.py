"""The choice between a shrunk covariance and the paper's reduced rank.

The shrunk one is rich enough for any curves, so beside it the noise is only noise. It therefore
goes first, and the paper's model starts from the noise that it found.
"""

import numpy as np

from geofpca.core.inference.truncation import left_out
from geofpca.estimation.asked.choice import SHRINKAGES, Choice
from geofpca.estimation.prepared.joint_problem import JointProblem
from geofpca.estimation.prepared.problem import Problem

from .candidate import NO_NOISE, Candidate
from .comparison import carried
from .knots_and_noise import FAR_BEHIND, Search, first_choice
from .pilot import Pilot, few_of
from .preference import CHOICE_MATTERS, SIZE_MATTERS, Ranking, SubjectScores
from .several_outcomes import JointSearch
from .sizes import MODEST_RANK

# A shrunk covariance's CV holds its target still, and so misses 2 for each of its parameters.
_FLATTERY = 14.0
# Further components with under this share of the noise variance are nothing more.
_NOTHING_MORE = 0.15
# A process with under this many times the longest serial range may be such noise in disguise.
_NEARLY_NOISE = 2.5
# With under so many subjects for each visit of one, their own covariance would be mostly error.
_FEW = 2.5
# Fewer visits than this cannot settle the eight parameters of a process.
_LEAST_VISITS = 24


def search_for(problem: Problem) -> type[Search]:
    return JointSearch if problem.each[1:] else Search


def calls_curves_noise(own: Candidate, confirmed: bool = False) -> bool:
    """Whether its serial noise would be slower if it could, or outweighs its curves.

    The latter is no fault if a richer model has `confirmed` that there is such noise.
    """
    noise, point = own.objective.noise, own.solution.point
    doubtful = noise.serial is not None and not confirmed
    return noise.at_longest(point.theta) or (doubtful and left_out(own.objective, point)[0][0] < 1)


def _paper_lead(paper: Search, shrunk: Search) -> float:
    """By how much it wins. It must do so clearly, unless shrinkage has found nothing more."""
    problem, own, rich = paper.problem, paper.leading.leader, shrunk.leading.leader
    if own.unsound or rich.unsound:
        return np.inf if rich.unsound else -np.inf
    more_noise = not set(paper.choice.noise) <= set(shrunk.choice.noise)
    ranking = Ranking(problem, CHOICE_MATTERS if more_noise else SIZE_MATTERS)
    ranking.replace(rich, 0)
    if problem.options.n_basis or NO_NOISE in own.flaws:
        return ranking.margin(own, None)
    if calls_curves_noise(own, shrunk.choice.serial):
        return -np.inf
    beyond = left_out(rich.objective, rich.solution.point)[0][min(own.rank, rich.rank)]
    if beyond < _NOTHING_MORE and not more_noise:
        return ranking.margin(own, -1) + _FLATTERY
    return ranking.margin(own, 1)


def _shrunk(
    problems: dict[str, Problem],
    first: Choice,
    heavy: bool,
    pilot: Pilot | None,
) -> Search:
    """Each fit is dear, so the rivals meet on the pilot's subjects and only their winner on all."""
    problem = problems[first.knots]
    few = problem.n_subjects**2 <= _FEW * problem.n_visits
    first = first._replace(shrinkage=problem.options.shrinkage or SHRINKAGES[not few])
    some = few_of(problem) if pilot else problem
    heavy |= first.heavy and some is not problem
    search = Search(problems | {first.knots: some}, first, heavy, pilot)
    search.run()
    if some is problem:
        return search
    whole = Search(problems, search.choice, heavy, pilot)
    whole.leading.adopt(search.leading.best)
    whole.earlier = carried(search.bests, search.leading, whole.leading)
    return whole


def _ordered(paper: Search, shrunk: Search) -> list[Search]:
    if _paper_lead(paper, shrunk) > 0:
        return [shrunk, paper]
    # So that `selection` shows what the shrunk covariance was held against.
    shrunk.leading.fitted = paper.leading.fitted | shrunk.leading.fitted
    return [paper, shrunk]


def _together(problem: JointProblem) -> list[Search]:
    """Of several outcomes, whose shrunk covariance is too dear for any rivals of its own."""
    problems = dict[str, Problem]({problem.knots: problem})
    paper = JointSearch(problems, problem.choice)
    if not problem.options.shrinkage:
        paper.run()
    if not problem.shrunk:
        return [paper]
    # Each further outcome is as many more covariances for the same subjects to settle.
    most = max(SHRINKAGES[1], *(own.prior.subjects for own in problem.shrunk))
    subjects = problem.options.shrinkage or min(len(problem.each) * most, SHRINKAGES[0])
    shrunk = JointSearch(problems, problem.choice._replace(shrinkage=subjects))
    shrunk.search_sizes(shrunk.leading)
    return [shrunk] if problem.options.shrinkage else _ordered(paper, shrunk)


def searches(
    problems: dict[str, Problem],
    pilot: Pilot | None = None,
    heavy: bool = False,
) -> list[Search]:
    """For each kind of covariance that the options allow, the winner's last."""
    problem, first = next(iter(problems.values())), first_choice(problems, heavy)
    if isinstance(problem, JointProblem):
        return _together(problem)
    too_few = problem.n_visits < _LEAST_VISITS and not problem.options.shrinkage
    if too_few or not problem.options.may_shrink:
        paper = Search(problems, first, heavy)
        paper.run()
        return [paper]
    shrunk = _shrunk(problems, first, heavy, pilot)
    if problem.options.shrinkage:
        return [shrunk]
    paper = Search(problems, shrunk.choice._replace(shrinkage=0.0), heavy, pilot)
    far = -FAR_BEHIND * paper.ranking.matters
    if not problem.options.n_basis:
        paper.ranking.bar = SubjectScores.of(shrunk.leading.leader).score - 2 * far
    paper.search_sizes(paper.leading)
    serial = problem.serial
    if pilot and serial and pilot.process.range < _NEARLY_NOISE * serial.longest:
        paper.try_rivals(("serial",))
    if _paper_lead(paper, shrunk) > far:
        paper.try_rivals()
    # A few sharp components may need more splines than shrinkage has. Many need shrinkage.
    if _paper_lead(paper, shrunk) > far * (paper.leading.size.n_components < MODEST_RANK):
        paper.go_beyond_modest()
    return _ordered(paper, shrunk)
