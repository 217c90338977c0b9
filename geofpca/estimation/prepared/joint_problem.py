"""The problem of several outcomes, made of each one's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from geofpca.core.geometry.parameters import Point
from geofpca.core.geometry.stacked import Stacked
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.joint_noise import JointNoise
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.starts import project
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.estimation.asked.specification import OutcomeModel

from .problem import Problem, with_hazard
from .scaling import JointScaling
from .survey import lots_of


def stacked(designs: list[Design], weights: tuple[float, ...] | None) -> Design:
    means = [design.mean for design in designs if design.mean]
    basis = Stacked.of([design.basis for design in designs], weights)
    mean, integrated = Stacked.of(means) if means else None, any(d.integrated for d in designs)
    tensions = tuple(sum(design.tensions) for design in designs)
    return replace(
        designs[0], basis=basis, mean=mean, integrated=integrated, tensions=tensions * any(tensions)
    )


@dataclass(frozen=True, kw_only=True)
class JointProblem(Problem):
    scaling: JointScaling
    outcomes: tuple[Problem, ...]

    @property
    def each(self) -> tuple[Problem, ...]:
        return self.outcomes

    @property
    def _standardise(self) -> Callable[[LongitudinalData], Visits]:
        scaling = self.scaling
        return lambda part: replace(
            visits := scaling.visits(part), lots=lots_of(visits.time, visits.value, visits.offsets)
        )

    def noise(self, models: Sequence[OutcomeModel]) -> Noise:
        parts = [own.noise([model]) for own, model in zip(self.each, models, strict=True)]
        return with_hazard(JointNoise.of(parts), self.scaling)

    def design(self, sizes: Sequence[int]) -> Design:
        # Only these make the model depend on the scales. Without them it is rotated at the end.
        tied = self.options.eigenvalue_effects or self.options.penalty != (0.0,)
        designs = [own.design([M]) for own, M in zip(self.each, sizes, strict=True)]
        return stacked(designs, self.scaling.weights if tied else None)

    def rescaled(self, objective: Objective, point: Point) -> tuple[Objective, Point]:
        design = objective.cohort.design
        basis = Stacked.of([part for _, part in design.basis.blocks], self.scaling.weights)
        if basis == design.basis:
            return objective, point
        cohort = Cohort.build(replace(design, basis=basis), self.parts)
        prior = objective.prior and objective.prior.moved(design.basis, basis)
        return replace(objective, cohort=cohort, prior=prior), project(point, design.basis, basis)
