"""Draws the README's picture, and runs the guide's code for its pictures."""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from PIL import Image

import geofpca
from geofpca import plot

DOCS = Path(__file__).resolve().parent

fit = geofpca.fit(geofpca.datasets.cd4())
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
plot.mean(fit, ax=left).set_title("CD4 percentages of 283 men")
plot.eigenfunctions(fit, [1, 2], ax=middle).set_title("The main modes of variation")
plot.trajectories(fit, ax=right).set_title("Three men's trajectories")
figure.savefig(DOCS / "cd4.png", dpi=100)

guide = (DOCS / "guide.md").read_text(encoding="utf-8")
with TemporaryDirectory() as folder, chdir(folder):
    exec("\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)), {})
    for picture in Path().glob("*.png"):
        # A palette makes the file a third of the size.
        small = Image.open(picture).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        small.save(DOCS / picture.name, optimize=True)
