"""Draws the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import geofpca
from geofpca import plot

fit = geofpca.fit(geofpca.datasets.cd4())
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
plot.mean(fit, ax=left).set_title("CD4 percentages of 283 men")
plot.eigenfunctions(fit, [1, 2], ax=middle).set_title("The main modes of variation")
plot.trajectories(fit, ax=right).set_title("Three men's trajectories")
figure.savefig(Path(__file__).with_name("cd4.png"), dpi=100)
