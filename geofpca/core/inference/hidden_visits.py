"""How well a model predicts one visit from the subject's others, without having seen that subject.

The cross-validated density can favour a model that gets the variances right and the predictions
wrong, above all where the noise changes over time. This check looks at the predictions alone.
"""

from collections.abc import Mapping

import numpy as np

from geofpca.core.geometry.parameters import Point
from geofpca.core.likelihood.objective import Expansion, Objective
from geofpca.core.visits import Visits


def visit_errors(
    objective: Objective, at: Expansion, refits: Mapping[int, Point], visits: Visits
) -> tuple[float, float]:
    """The sums of squared errors of the model and of its mean alone.

    The parameters without a subject come from `refits`, or else from one Newton step.
    """
    point, jacobian, owner, starts = at.point, at.chart.jacobian, visits.owner, visits.offsets[:-1]
    (M, r), rows = point.B.shape, objective.cohort.design.rows(visits)
    (gradients,) = objective.join(point, lambda terms: (terms.gradients(),))
    steps = gradients.T @ jacobian.T @ at.inverse @ jacobian
    loadings = point.L.T + steps[:, point.flat.loadings].reshape(len(visits), r, M)
    noise = point.noise * np.exp(np.clip(steps[:, point.flat.tau], -2, 2))
    beta = point.beta + steps[:, point.flat.beta]
    for subject, refit in refits.items():
        loadings[subject] = np.pad(refit.L.T, ((0, r - refit.rank), (0, 0)))
        noise[subject], beta[subject] = refit.noise, refit.beta

    residual = rows[:, -1] - (rows[:, M:-1] * beta[owner]).sum(1)
    f = np.einsum("jkm,jm->jk", loadings[owner], rows[:, :M])
    Q = np.add.reduceat(f[:, :, None] * f[:, None], starts) + noise[:, None, None] * np.eye(r)
    gain = np.einsum("jkl,jl->jk", np.linalg.inv(Q)[owner], f)
    fitted = (gain * np.add.reduceat(f * residual[:, None], starts)[owner]).sum(1)
    # The usual identity for a linear smoother: left-out error = residual / (1 − leverage).
    errors = (residual - fitted) / np.maximum(1 - (gain * f).sum(1), 1e-14)
    return float(errors @ errors), float(residual @ residual)
