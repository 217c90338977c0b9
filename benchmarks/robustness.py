"""The default on simulated data with one thing wrong or nothing, and small samples' intervals."""

import numpy as np
import pandas as pd
from runner import arguments, run, show

import geofpca
from geofpca import LongitudinalData

GRID = np.linspace(0.01, 0.99, 50)
TWO = {
    "eigenvalues": [1, 0.4],
    "eigenfunctions": [lambda t: 1, lambda t: 2**0.5 * np.cos(np.pi * t)],
}


def fitted(frame, **options):
    return geofpca.fit(LongitudinalData.from_frame(frame, covariates=frame.columns[3:]), **options)


def dirty(seed):
    """The error of 300 subjects' curves, and whether the gross value is named."""
    data, truth = geofpca.simulate(n_subjects=300, mean=lambda t: 10 + 2 * np.sin(3 * t), seed=seed)
    frame, rng = data.to_frame(), np.random.default_rng([1, seed])
    curves = truth.mean(GRID).values + truth.scores.values @ truth.eigenfunctions(GRID).values
    row, wild = rng.integers(len(frame)), rng.random(len(frame)) < 0.02
    jumps = wild * rng.choice([-1, 1], len(frame)) * rng.uniform(5, 10, len(frame))
    faults = {
        "none": frame,
        "a visit at three times the range": pd.concat([frame, frame.loc[[row]].assign(time=3)]),
        "a visit as far before it": pd.concat([frame, frame.loc[[row]].assign(time=-2)]),
        "one value 100 times too large": frame.assign(
            value=frame.value.mask(frame.index == row, 100 * frame.value)
        ),
        "2% of values off by 5 to 10 sd of the data": frame.assign(
            value=frame.value + jumps * frame.value.std()
        ),
    }
    rows = []
    for fault, table in faults.items():
        fit = fitted(table)
        error = np.sqrt(((fit.predict(time=GRID).estimate.values - curves) ** 2).mean())
        named = f"subject {frame.subject[row]} has" in " ".join(fit.warnings)
        rows.append({"fault": fault, "error": error, "warned": bool(fit.warnings), "named": named})
    return [own | {"error": own["error"] / rows[0]["error"]} for own in rows]


def thin_tail(seed):
    """160 subjects, whose visits thin out over ten years."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(160):
        time = np.array([0, 1, 3, 6, *range(12, 200, 12)]) * rng.lognormal(0, 0.12, 20)
        time, z = time[time < 3 + rng.lognormal(2.9, 0.8)], rng.normal(size=2)
        value = 8.5 + 0.4 * z[0] + (2 + 0.8 * z[1]) * np.exp(-time / 2)
        rows += zip([subject] * len(time), time, rng.normal(value, 0.25), strict=True)
    fit = fitted(pd.DataFrame(rows, columns=["subject", "time", "value"]))
    time = np.linspace(*fit.domain, 5001)
    roots = np.array([0.4 + 0 * time, 0.8 * np.exp(-time / 2)])
    ratio = (
        fit.eigenvalues.values[0] / np.linalg.eigvalsh(roots @ roots.T * (time[1] - time[0]))[-1]
    )
    return [{"factor": max(ratio, 1 / ratio), "warned": bool(fit.warnings)}]


def choice(setting, seed):
    rng = np.random.default_rng([1, seed])
    if setting == "pure noise":
        data, truth = geofpca.simulate(
            n_subjects=(20, 50, 200)[seed % 3], eigenvalues=[0] * 3, seed=seed
        )
    elif setting == "serial":
        data, truth = geofpca.simulate(
            visits=(5, 12), noise_variance=0.05, mean=np.sin, seed=seed, **TWO
        )
    else:
        data, truth = geofpca.simulate(setting, seed=seed)
    frame = data.to_frame()
    if setting == "serial":
        for _, own in frame.groupby("subject"):
            lags = np.abs(np.subtract.outer(own.time.to_numpy(), own.time.to_numpy()))
            frame.loc[own.index, "value"] += rng.multivariate_normal(
                0 * own.time, np.exp(-lags / 0.05) / 4
            )
    fit, target = fitted(frame, domain=(0, 1)), truth.covariance()
    return [
        {
            "true rank": fit.n_components == len(truth.eigenvalues),
            "constant noise": fit.noise == "constant",
            "the paper's": not fit.shrinkage,
            "warned": bool(fit.warnings),
            "covariance error": float(((fit.covariance() - target) ** 2).sum() / (target**2).sum()),
        }
    ]


def no_last_component(process, seed):
    """How often the bands hold the true curves of 100 subjects, who have 3 to 8 visits."""
    rng, rows, curves = np.random.default_rng([2, seed]), [], []
    for subject in range(100):
        time = np.append(GRID, visits := rng.random(rng.integers(3, 9)))
        lags = np.abs(time - time[:, None]) * 3**0.5 / 0.3
        kernel = (
            np.minimum(time, time[:, None]) if process == "Brownian" else (1 + lags) / np.e**lags
        )
        curve = np.linalg.cholesky(kernel + 1e-9 * np.eye(len(time))) @ rng.normal(size=len(time))
        rows += zip(
            [subject] * len(visits), visits, rng.normal(curve[len(GRID) :], 0.3), strict=True
        )
        curves.append(curve[: len(GRID)])
    fit = fitted(pd.DataFrame(rows, columns=["subject", "time", "value"]), domain=(0, 1))
    bands = fit.predict(time=GRID)
    covered = (bands.lower.values < curves) & (curves < bands.upper.values)
    return [{"covered": covered.mean(), "shrunk": fit.shrinkage > 0}]


def small_samples(n, model, seed):
    options = {
        "M = 4, r = 2": {"n_basis": 4, "n_components": 2},
        "M = 10, r = 2": {"n_basis": 10, "n_components": 2},
        "default": {},
    }[model]
    data, truth = geofpca.simulate(
        n_subjects=n, visits=(5, 10), mean=lambda t: 2 * np.sin(3 * t), seed=seed, **TWO
    )
    frame = data.to_frame().assign(arm=lambda f: f.subject % 2 - 0.5)
    fit = fitted(
        frame.assign(value=frame.value + frame.arm),
        domain=(0, 1),
        constant_effects="arm",
        **options,
    )
    bounds = fit.intervals(time=GRID)

    def holds(name, value):
        lower, upper = np.moveaxis(bounds[name].values, -1, 0)
        return (lower <= value) & (value <= upper)

    known = np.pad(truth.eigenvalues, (0, 20))[: fit.n_components]
    first, second, *_ = *holds("eigenvalues", known), False
    return [
        {
            "λ1": first,
            "λ2": second,
            "σ²": holds("noise_variance", truth.noise_variance).item(),
            "mean": holds("mean_function", truth.mean(GRID).values).mean(),
            "effect": holds("effects", 1).mean(),
        }
    ]


def eighteen(curves, seed):
    """Data of 18 subjects at 10 times, and their first eigenvalue."""
    rng, time = np.random.default_rng([3, seed]), np.linspace(0, 1, 901)
    kernel = 1 + 2 * np.minimum(time, time[:, None])
    if curves == "rank two":
        kernel = 1 + 0.8 * np.outer(np.cos(np.pi * time), np.cos(np.pi * time))
    values = rng.multivariate_normal(time[::100], kernel[::100, ::100] + 0.1 * np.eye(10), 18)
    data = LongitudinalData.from_lists([time[::100]] * 18, values)
    return data, np.linalg.eigvalsh(kernel / len(time))[-1]


def first_eigenvalue(curves, seed):
    data, truth = eighteen(curves, seed)
    lower, upper = geofpca.fit(data).intervals().eigenvalues.values[0]
    return [{"covered": lower < truth < upper}]


def main():
    parser = arguments(__doc__, 100)
    parts = ["dirty", "thin", "choice", "small", "eighteen", "rough"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    seeds = range(args.replicates)
    if "small" in args.only:
        cases = [(12, "M = 4, r = 2"), (12, "default"), (400, "M = 10, r = 2"), (400, "default")]
        tasks = [
            {"n": n, "model": model, "seed": seed}
            for n, model in cases
            for seed in range(len(seeds) * (2 if model == "default" else 4))
        ]
        groups = run(small_samples, tasks, args).drop(columns="seed").groupby(["n", "model"])
        show("Coverage in percent", (100 * groups.mean()).round(1).assign(runs=groups.size()))
    if "eighteen" in args.only:
        tasks = [{"curves": k, "seed": seed} for k in ("rank two", "Brownian") for seed in seeds]
        groups = run(first_eigenvalue, tasks, args).drop(columns="seed").groupby("curves")
        show("The first eigenvalue of 18 subjects", groups.mean())
    if "rough" in args.only:
        tasks = [{"process": own, "seed": seed} for own in ("Brownian", "Matérn") for seed in seeds]
        groups = run(no_last_component, tasks, args).drop(columns="seed").groupby("process")
        show("Curves with no last component", groups.agg(["mean", "sem"]).round(3).stack())
    if "thin" in args.only:
        results = run(thin_tail, [{"seed": seed} for seed in seeds], args)
        print("\nThin tails: eigenvalue 1 is off by a factor of")
        print(results.groupby("warned").factor.describe(), "\nmedian", results.factor.median())
    if "choice" in args.only:
        shares = {
            "serial": 1,
            "pure noise": 1,
            "easy": 1,
            "practical": 1,
            "hybrid": 10,
            "challenging": 50,
        }
        tasks = [
            {"setting": s, "seed": seed}
            for s, k in shares.items()
            for seed in seeds[: len(seeds) // k]
        ]
        groups = run(choice, tasks, args).drop(columns="seed").groupby("setting", sort=False)
        show("The automatic choice", groups.mean().round(4).assign(runs=groups.size()))
    if "dirty" in args.only:
        results = run(dirty, [{"seed": seed} for seed in seeds[: len(seeds) // 5]], args)
        groups = results.groupby("fault", sort=False)
        table = groups.error.agg(["mean", "max"]).join(groups[["warned", "named"]].mean())
        show("The curves' error, as a multiple of that on clean data", table.round(2))


if __name__ == "__main__":
    main()
