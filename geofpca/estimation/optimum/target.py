"""The target of a shrunk covariance: a Matérn process, fitted to a few hundred subjects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.joint_noise import JointNoise
from geofpca.core.likelihood.noise import Noise
from geofpca.core.likelihood.objective import Objective
from geofpca.core.likelihood.prior import Shrinkage
from geofpca.core.solvers.coupling import correlations, coupled
from geofpca.core.solvers.em import shrunk_warm_up
from geofpca.core.solvers.mean_penalty import best_mean
from geofpca.core.solvers.newton import Solution
from geofpca.core.solvers.process import SMOOTHNESSES, Process
from geofpca.core.solvers.starts import null_point
from geofpca.core.visits import Visits
from geofpca.estimation.prepared.problem import Problem

# Beside other noise each evaluation is expensive, and a target need not be exact.
_FEW_EVALUATIONS = 20


def _process(design: Design, visits: Visits, noise: Noise) -> tuple[Process, Array]:
    """The process beside that noise and the mean's coefficients, which are fitted in turns."""
    plain, rows = Noise(noise.known, heavy=noise.heavy, rough=True), Block(design, visits).rows
    with_mean = Objective(Cohort.build(design, visits), noise=plain)

    def refitted(process: Process, beta: Array) -> Array:
        return best_mean(with_mean, process.point(design.basis, beta)) if design.mean else beta

    def around(beta: Array, noise: Noise) -> Objective:
        residuals = replace(visits, value=rows[:, -1] - rows[:, design.mean_columns] @ beta)
        return Objective(Cohort.build(Design(design.basis), residuals), noise=noise)

    process = Process.first_guess(plain.start)
    beta: Array = np.zeros(design.mean_size)
    for smoothnesses in (SMOOTHNESSES[:1], SMOOTHNESSES[:1], SMOOTHNESSES):
        objective = around(beta := refitted(process, beta), plain)
        fits = (replace(process, smoothness=s).fitted(objective) for s in smoothnesses)
        process = min(fits, key=lambda fit: fit[0])[1]
    beta = refitted(process, beta)
    if noise.varying or noise.serial:
        # A rough process may have taken the place of that very noise, and would not give it back.
        firsts = replace(process, theta=noise.start), Process.first_guess(noise.start)
        objective = around(beta, replace(noise, rough=True))
        fits = (first.fitted(objective, _FEW_EVALUATIONS) for first in firsts)
        process = min(fits, key=lambda fit: fit[0])[1]
    return process, beta


def fitted_target(problem: Problem, objective: Objective, weight: float) -> tuple[Objective, Point]:
    """One outcome's objective with its prior, and a start."""
    design = objective.cohort.design
    constant_effects = Design(design.basis, design.mean, (), design.varying + design.constant)
    process, fitted = _process(constant_effects, problem.few_visits, objective.noise)
    beta = np.zeros(design.mean_size)
    if design.mean:
        places = [*range(design.mean.size), *(first for first, _ in design.curves[1:])]
        beta[[*places, *range(len(beta) - len(design.constant), len(beta))]] = fitted
    prior = Shrinkage(weight, process.covariance(design.basis), (process.tau,))
    return replace(objective, prior=prior), process.point(design.basis, beta)


def coupled_target(
    objective: Objective, alone: Sequence[tuple[Objective, Solution]], weight: float
) -> tuple[Objective, Point]:
    """The same for several outcomes, from each one's shrunk fit and their correlations."""
    basis, noise = objective.cohort.basis, objective.noise
    priors = [each.prior for each, _ in alone if isinstance(each.prior, Shrinkage)]
    points, targets = [solution.point for _, solution in alone], [prior.target for prior in priors]
    assert isinstance(noise, JointNoise)
    theta = noise.joined([point.tau for point in points], [point.theta for point in points])
    null = replace(null_point(objective, theta), tau=points[0].tau)
    R, beta = correlations(objective, targets, null)
    prior = Shrinkage(weight, coupled(basis, targets, R), tuple(each.taus[0] for each in priors))
    L = np.linalg.cholesky(coupled(basis, [point.L @ point.L.T for point in points], R))
    objective = replace(objective, prior=prior)
    return objective, shrunk_warm_up(objective, replace(null, beta=beta).with_loadings(L))
