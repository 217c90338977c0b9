"""Time one fit beside glmmTMB: python benchmarks/glmmtmb.py visits.csv (columns id, time, y)."""

import subprocess
import sys
import timeit
from pathlib import Path

import pandas as pd

import geofpca

data = geofpca.LongitudinalData.from_frame(pd.read_csv(sys.argv[1]), subject="id", value="y")
fit = lambda: geofpca.fit(data, n_basis=10, n_components=5, mean=0, domain=(0, 1))  # noqa: E731
ours = min(timeit.repeat(fit, number=1, repeat=10))
script = Path(__file__).parent / "peers" / "glmmtmb.R"
runs = [subprocess.check_output(["Rscript", script, sys.argv[1], "10", "5"]) for _ in range(3)]
theirs, optimum = min(tuple(map(float, run.split())) for run in runs)
print(f"optima {fit().log_likelihood:.4f} and {optimum:.4f}; {theirs / ours:.0f} times faster")
