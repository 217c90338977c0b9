"""How often the intervals of features hold the truth, and what they cost for many subjects."""

import time

import numpy as np
import pandas as pd
from runner import arguments, run, show
from speed import alone
from threadpoolctl import threadpool_limits

import geofpca

WINDOW = 0.05, 0.95
GRID = np.linspace(*WINDOW, 901)


def mean(t, arm):
    """A hump, which in the second arm is higher and later."""
    return (5 + arm) * np.exp(-(((t - 0.45 - 0.05 * arm) / 0.25) ** 2)) + t


def functions(t):
    return np.array([np.ones_like(t), 2**0.5 * np.cos(np.pi * t), 2**0.5 * np.cos(2 * np.pi * t)])


def simulated(n, seed):
    """4 to 10 visits each, with the eigenvalues 1, 0.3 and 0.1 and a noise sd of 0.3."""
    rng = np.random.default_rng([4, seed])
    subject, arm = np.repeat(np.arange(n), rng.integers(4, 11, n)), np.arange(n) % 2
    t, scores = rng.random(len(subject)), rng.normal(size=(n, 3)) * np.sqrt([1, 0.3, 0.1])
    curve = mean(t, arm[subject]) + (scores[subject].T * functions(t)).sum(0)
    covariates = {"arm": np.array(["a", "b"])[arm[subject]]}
    data = geofpca.LongitudinalData.from_arrays(
        subject, t, rng.normal(curve, 0.3), covariates=covariates
    )
    return data, arm, scores


def true_features(curves):
    slopes, area = np.gradient(curves, GRID, axis=1, edge_order=2), np.trapezoid(curves, GRID)
    found = [area / np.ptp(GRID), area, curves[:, -1] - curves[:, 0]]
    for own in (curves, slopes):
        found += [own.max(1), GRID[own.argmax(1)], own.min(1), GRID[own.argmin(1)]]
    return np.transpose(found)


def coverage(n, seed):
    data, arm, scores = simulated(n, seed)
    fit = geofpca.fit(data, domain=(0, 1), varying_effects="arm")
    first, second = true_features(mean(GRID, np.array([[0], [1]])))
    cases = {
        "subjects": (
            fit.features(between=WINDOW),
            true_features(mean(GRID, arm[:, None]) + scores @ functions(GRID)),
        ),
        "mean": (fit.mean_features(WINDOW, covariates={"arm": "a"}), first),
        "difference": (
            fit.mean_features(WINDOW, covariates={"arm": "b"}, versus={"arm": "a"}),
            second - first,
        ),
    }
    rows = []
    for name, (found, truth) in cases.items():
        held = np.atleast_2d((found.lower.values <= truth + 1e-9) & (truth <= found.upper + 1e-9))
        rows.append({"of": name} | dict(zip(found.feature.values, held.mean(0), strict=True)))
    return rows


def _cost(n):
    data, start = geofpca.simulate(n_subjects=n, mean=np.sin, seed=0).data, time.process_time()
    fit, middle = geofpca.fit(data), time.process_time()
    fit.features()
    print(f"{n:,} subjects: {(time.process_time() - middle) / (middle - start):.1f} default fits")


def main():
    parser = arguments(__doc__, 200)
    parser.add_argument("--only", nargs="+", choices=(parts := ["coverage", "cost"]), default=parts)
    args = parser.parse_args()
    if "coverage" in args.only:
        tasks = [{"n": n, "seed": seed} for seed in range(args.replicates) for n in (50, 500)]
        table = run(coverage, tasks, args).drop(columns="seed").groupby(["of", "n"], sort=False)
        table = (100 * table.mean()).round(1).T
        show("Coverage in percent", table.set_axis(pd.Index(map(str, table.columns)), axis=1))
    if "cost" in args.only:
        with threadpool_limits(1):
            print(f"The process took {alone(_cost, 100_000)[2]:.2f} GiB")


if __name__ == "__main__":
    main()
