"""The simulation study of Peng and Paul: accuracy of every method, and model selection."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from scipy.interpolate import CubicSpline

import geofpca

GRID = (np.arange(500) + 0.5) / 500
COMMON = {"mean": "local_linear", "domain": (0, 1)}
TRUE_SIZE = {"easy": 5, "practical": 10, "challenging": 30}
METHODS = {
    "Newton": {},
    "New.EM": {"start": "em"},
    "New.loc": {"start": "local_linear"},
    "alternating": {"method": "alternating"},
    "EM": {"method": "em"},
    "EM, 50 steps": {"method": "em", "max_iterations": 50},
    "EM, 10 steps": {"method": "em", "max_iterations": 10},
    "smoother": {"method": "local_linear", "n_basis": None},
}
MAIN = [("easy", 200), ("practical", 500), ("practical", 1000), ("challenging", 500)]
NOISES = [("normal", 1 / 8), ("t4", 1 / 16), ("exponential", 1 / 16)]


def draw(setting, functions, seed, **options):
    """With the eigenfunctions in `functions`/truth_<setting>.csv, where there is such a file."""
    if functions and (path := Path(functions, f"truth_{setting}.csv")).exists():
        table = pd.read_csv(path, index_col="time")
        options["eigenfunctions"] = CubicSpline(table.index, table.to_numpy().T, axis=1)
    return geofpca.simulate(setting, seed=seed, **options)


def errors(values, functions, truth):
    true_values, true_functions = truth.eigenvalues.values, truth.eigenfunctions(GRID).values
    signs = np.where((functions * true_functions).sum(1, keepdims=True) < 0, -1, 1)
    squared = ((signs * functions - true_functions) ** 2).mean(1)
    relative = (values / true_values - 1) ** 2
    target = truth.covariance(GRID).values
    row = {f"ψ{k + 1}": error for k, error in enumerate(squared)}
    row |= {f"λ{k + 1}": error for k, error in enumerate(relative)}
    return row | {
        "C": ((functions.T * values @ functions - target) ** 2).mean() / (target**2).mean()
    }


def accuracy(setting, n, noise, variance, functions, seed):
    data, truth = draw(setting, functions, seed, n_subjects=n, noise=noise, noise_variance=variance)
    size = {"n_basis": TRUE_SIZE[setting], "n_components": len(truth.eigenvalues)}
    rows = []
    for method, options in METHODS.items():
        began = time.perf_counter()
        fit = geofpca.fit(data, **COMMON, **size | options)
        seconds = time.perf_counter() - began
        rows.append(
            errors(fit.eigenvalues.values, fit.eigenfunctions(GRID).values, truth)
            | {
                "σ²": (fit.noise_variance / variance - 1) ** 2,
                "method": method,
                "seconds": seconds,
                "converged": fit.converged,
                "negative": any("negative" in message for message in fit.warnings),
                "log-likelihood": fit.log_likelihood,
            }
        )
    # No estimator can do better than one that sees the scores themselves.
    values, axes = np.linalg.eigh(truth.scores.values.T @ truth.scores.values / n)
    floor = errors(values[::-1], axes.T[::-1] @ truth.eigenfunctions(GRID).values, truth)
    return [*rows, floor | {"method": "true scores"}]


def choice(setting, functions, seed):
    data = draw(setting, functions, seed).data
    if setting == "practical":
        return [
            {"chosen": geofpca.fit(data, n_basis=[5, 10, 15, 20], n_components=5, **COMMON).n_basis}
        ]
    fit = geofpca.fit(data, n_basis=[10, 15, 20, 25], n_components=range(2, 8), **COMMON)
    fits = {"chosen": fit} | {
        f"pruned at {share}": fit.prune(share) for share in (0.995, 0.99, 0.95)
    }
    return [{name: f"({one.n_basis}, {one.n_components})" for name, one in fits.items()}]


def summarise(group, newton):
    row = {
        name: mean_and_error(100 * group[name], 2) for name in sorted(group) if name[0] in "ψλσC"
    }
    row = {name: row[name] for first in "ψλσC" for name in row if name[0] == first}
    if group.seconds.notna().any():
        row["converged"] = str(int(group.converged.sum()))
        row["time"] = f"{group.seconds.median() / newton.seconds.median():.1f}"
    return pd.Series(row)


def report(results):
    for (setting, n, noise, variance), case in results.groupby(
        ["setting", "n", "noise", "variance"], sort=False
    ):
        case = case.dropna(axis=1, how="all")
        table = case.groupby("method", sort=False)
        newton = table.get_group("Newton")
        rows = pd.DataFrame({name: summarise(group, newton) for name, group in table}).T
        rows = rows[summarise(newton, newton).index].loc[list(table.groups)]
        show(
            f"{setting}, n = {n}, {noise} noise, σ² = 1/{1 / variance:.0f}",
            rows.rename_axis("method"),
        )
        optima = case.pivot(index="seed", columns="method", values="log-likelihood")
        optima = optima[["Newton", "New.EM", "New.loc", "alternating", "EM"]]
        below = optima.rsub(optima.max(axis=1), axis=0)
        print(f"\nNegative noise from the smoother: {int(case.negative.sum())}.", end=" ")
        print(f"Largest shortfall in log-likelihood: {below.max().max():.1e}.", end=" ")
        print(f"Short by over 0.001: {(below > 1e-3).sum().to_dict()}")


def main():
    parser = arguments(__doc__, 100)
    parser.add_argument("--eigenfunctions", metavar="FOLDER", help="holds truth_<setting>.csv")
    args = parser.parse_args()
    if args.eigenfunctions and not list(Path(args.eigenfunctions).glob("truth_*.csv")):
        parser.error(f"there is no truth_<setting>.csv in {args.eigenfunctions}")
    shared = [{"functions": args.eigenfunctions, "seed": seed} for seed in range(args.replicates)]
    cases = [(*case, "normal", 1 / 16) for case in MAIN]
    cases += [(*case, *noise) for case in MAIN[:2] for noise in NOISES]
    keys = "setting", "n", "noise", "variance"
    report(
        run(
            accuracy,
            [dict(zip(keys, case, strict=True)) | s for case in cases for s in shared],
            args,
        )
    )
    for setting in ("practical", "hybrid"):
        chosen = run(choice, [{"setting": setting} | s for s in shared], args).iloc[:, 3:]
        counts = chosen.apply(pd.Series.value_counts).fillna(0).astype(int)
        show(f"Models chosen on {setting}", counts.rename_axis("model"))


if __name__ == "__main__":
    main()
