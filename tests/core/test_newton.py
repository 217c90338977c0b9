from itertools import pairwise

import helpers
import numpy as np
import pytest
from scipy.optimize import minimize

import geofpca
from geofpca.core.geometry.parameters import Point
from geofpca.core.solvers.em import em_step
from geofpca.core.solvers.newton import Step, _is_hopeless, newton
from geofpca.core.solvers.starts import optimise, settle
from geofpca.estimation.asked.keywords import Request
from geofpca.estimation.asked.options import Options
from geofpca.estimation.asked.specification import OutcomeModel, Specification
from geofpca.estimation.prepared.outcomes import prepare


@pytest.mark.parametrize(("M", "r"), [(5, 1), (5, 2), (2, 2)])
def test_convergence_is_quadratic(M, r):
    objective = helpers.objective(M, 0, 200)
    best = optimise(objective, r).end
    offset = np.random.default_rng(0).normal(size=best.chart.size)
    trace = newton(objective, best.chart.move(0.03 * offset)).trace
    near = [step.decrement for step in trace if step.decrement < 1]
    assert len(near) >= 2
    assert all(after < before**2 + 1e-14 for before, after in pairwise(near))


@pytest.mark.parametrize(("M", "r"), [(4, 1), (4, 2), (2, 2), (4, 4)])
def test_optimum_matches_a_general_optimiser(M, r):
    objective = helpers.objective(M)

    def flat(x):
        return objective.value(Point.from_loadings(x[1:].reshape(M, r), np.exp(x[0])))

    other = minimize(flat, np.append(0, np.eye(M, r) + 0.1), method="BFGS")
    assert optimise(objective, r).end.value == pytest.approx(other.fun, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_objective_never_rises_from_a_poor_start(seed):
    solution = settle(helpers.objective(8), helpers.random_point(seed, 8, 3), 3)
    assert solution.converged
    assert np.diff([step.value for step in solution.trace]).max() < 1e-9


def test_em_never_raises_the_objective():
    objective, point, losses = helpers.objective(6), helpers.random_point(0, 6, 2), []
    for _ in range(20):
        point, loss = em_step(objective, point)
        losses.append(loss)
    assert np.diff(losses).max() < 0


def test_search_gets_past_a_local_optimum():
    asked = Request(Options(mean="local_linear"), None, None, None)
    (problem,) = prepare(geofpca.datasets.pbcseq("protime"), [asked]).each
    objective = problem.objective(Specification((OutcomeModel(15),), 4))
    single = [settle(objective, helpers.random_point(s, 15, 4), 4).end.value for s in range(8)]
    assert max(single) > min(single) + 1
    assert optimise(objective, 4).end.value < min(single) + 1e-3


def test_unconverged_fit_warns_and_says_so(cd4):
    with pytest.warns(geofpca.FitWarning, match="did not converge") as caught:
        fit = geofpca.fit(cd4, n_basis=10, n_components=3, max_iterations=1)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.stop_reason) == (False, "iteration limit")
    assert "NOT CONVERGED" in repr(fit)


def test_too_many_components_give_a_singular_fit():
    data = helpers.sample()
    with pytest.warns(geofpca.FitWarning, match="eigenvalues are zero"):
        fit = geofpca.fit(data, n_basis=6, n_components=6)
    smaller = geofpca.fit(data, n_basis=6, n_components=int((fit.eigenvalues > 0).sum()))
    assert (fit.converged, fit.singular, smaller.singular) == (True, True, False)
    assert fit.log_likelihood == pytest.approx(smaller.log_likelihood, abs=1e-6)
    assert "SINGULAR" in repr(fit)
    assert (fit.scores().sel(component=6).to_dataarray() == 0).all()
    helpers.assert_orthonormal(fit)


def test_a_steep_descent_that_pauses_is_not_given_up():
    def hopeless(*values):
        return _is_hopeless([Step(value, 1.0, 0.0, 2) for value in values], -262)

    # It went on to −542, for data with 2% of wild values.
    assert not hopeless(902, 443, 386, 271)
    assert hopeless(400, 300, 280, 271)
