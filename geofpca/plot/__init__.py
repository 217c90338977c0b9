"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .checks import convergence, design, follow_up, residuals, selection
from .curves import correlation, covariance, eigenfunctions, mean, modes, outcome_shares, scree
from .kinds import effect, groups
from .subjects import scores, trajectories

__all__ = [
    "convergence",
    "correlation",
    "covariance",
    "design",
    "effect",
    "eigenfunctions",
    "follow_up",
    "groups",
    "mean",
    "modes",
    "outcome_shares",
    "residuals",
    "scores",
    "scree",
    "selection",
    "trajectories",
]
