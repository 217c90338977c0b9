"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from . import checks, curves, events, fonts, kinds, ranked, subjects

convergence = fonts.lettered(checks.convergence)
design = fonts.lettered(checks.design)
follow_up = fonts.lettered(checks.follow_up)
residuals = fonts.lettered(checks.residuals)
selection = fonts.lettered(checks.selection)
correlation = fonts.lettered(curves.correlation)
covariance = fonts.lettered(curves.covariance)
eigenfunctions = fonts.lettered(curves.eigenfunctions)
grades = fonts.lettered(curves.grades)
mean = fonts.lettered(curves.mean)
modes = fonts.lettered(curves.modes)
outcome_shares = fonts.lettered(curves.outcome_shares)
scree = fonts.lettered(curves.scree)
calibration = fonts.lettered(events.calibration)
risk = fonts.lettered(events.risk)
survival = fonts.lettered(events.survival)
effect = fonts.lettered(kinds.effect)
groups = fonts.lettered(kinds.groups)
features = fonts.lettered(ranked.features)
scores = fonts.lettered(subjects.scores)
trajectories = fonts.lettered(subjects.trajectories)

__all__ = [
    "calibration",
    "convergence",
    "correlation",
    "covariance",
    "design",
    "effect",
    "eigenfunctions",
    "features",
    "follow_up",
    "grades",
    "groups",
    "mean",
    "modes",
    "outcome_shares",
    "residuals",
    "risk",
    "scores",
    "scree",
    "selection",
    "survival",
    "trajectories",
]

for _name in __all__:
    # Pickle finds a function by its module and name.
    globals()[_name].__module__ = __name__
