"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .checks import convergence, design, follow_up, residuals, selection
from .curves import correlation, covariance, eigenfunctions, mean, modes, outcome_shares, scree
from .subjects import scores, trajectories

__all__ = [
    "convergence",
    "correlation",
    "covariance",
    "design",
    "eigenfunctions",
    "follow_up",
    "mean",
    "modes",
    "outcome_shares",
    "residuals",
    "scores",
    "scree",
    "selection",
    "trajectories",
]
