"""How often the 95% intervals hold the truth, and whether the joint mean survives dropout."""

import numpy as np
import pandas as pd
import xarray as xr
from runner import arguments, mean_and_error, run, show

import geofpca

TIME = np.linspace(0, 1, 21)
SIZE = {"n_basis": 5, "n_components": 3, "domain": (0, 1)}
CASES = {
    "normal noise": ({}, {}),
    "t₄ noise": ({"noise": "t4"}, {}),
    "close: 1, 0.9, 0.15": ({"eigenvalues": [1, 0.9, 0.15]}, {}),
    "model chosen by CV": ({}, {"n_basis": None, "n_components": None}),
    "local linear mean": ({}, {"mean": "local_linear"}),
}


def true_mean(t):
    return 2 * np.sin(3 * t)


def draw(seed, n=400, **options):
    options = {"eigenvalues": [1, 0.4, 0.15], "mean": true_mean} | options
    return geofpca.simulate("easy", n_subjects=n, seed=seed, **options)


def holds(bounds, truth):
    return (bounds.sel(bound="lower") <= truth) & (truth <= bounds.sel(bound="upper"))


def coverage(case, seed):
    data, truth = draw(seed, **CASES[case][0])
    fit = geofpca.fit(data, **SIZE | CASES[case][1])
    functions = truth.eigenfunctions(TIME)
    functions = functions * np.sign((functions * fit.eigenfunctions(TIME)).sum("time"))
    bounds, bands = fit.intervals(time=TIME), fit.intervals(time=TIME, simultaneous=True)
    row = {
        f"λ{k + 1}": x for k, x in enumerate(holds(bounds.eigenvalues, truth.eigenvalues).values)
    }
    row["σ²"] = holds(bounds.noise_variance, truth.noise_variance).item()
    pointwise = holds(bounds.eigenfunctions, functions).mean("time").values
    row |= {f"ψ{k + 1}": x for k, x in enumerate(pointwise)}
    row["mean"] = holds(bounds.mean_function, truth.mean(TIME)).mean().item()
    row["ψ, simultaneous"] = holds(bands.eigenfunctions, functions).all("time").mean().item()
    row["mean, simultaneous"] = holds(bands.mean_function, truth.mean(TIME)).all().item()
    curves = truth.mean(TIME) + xr.dot(truth.scores, truth.eigenfunctions(TIME))
    for name, together in (("trajectories", False), ("trajectories, simultaneous", True)):
        band = fit.predict(time=TIME, simultaneous=together)
        inside = (band.lower <= curves) & (curves <= band.upper)
        row[name] = (inside.all("time") if together else inside).mean().item()
    return [row | {"warned of close eigenvalues": "too close" in bounds.attrs["warnings"]}]


def effects(seed):
    data, truth = draw(seed)
    rng, frame = np.random.default_rng([1, seed]), data.to_frame()
    age, treated = rng.normal(50, 10, 400), rng.random(400) < 0.5
    slopes = np.array([[0.03, 0.0], [-0.02, 0.3], [0.0, -0.4]])
    scale = np.exp(np.column_stack([age - 50, treated]) @ slopes.T / 2)
    change = (truth.scores.values * (scale - 1))[frame.subject] * truth.eigenfunctions(frame.time).T
    frame = frame.assign(age=age[frame.subject], treated=treated[frame.subject])
    frame["value"] += (
        change.values.sum(1) + 0.02 * frame.age + frame.treated * np.sin(2 * frame.time)
    )
    data = geofpca.LongitudinalData.from_frame(frame, covariates=["age", "treated"])
    roles = {"constant_effects": "age", "varying_effects": "treated"}
    bounds = geofpca.fit(data, eigenvalue_effects=["age", "treated"], **roles, **SIZE).intervals(
        time=TIME
    )
    row = {
        "constant effect": holds(bounds.effects.sel(term="age"), 0.02).mean().item(),
        "varying effect": holds(bounds.effects.sel(term="treated[True]"), np.sin(2 * TIME))
        .mean()
        .item(),
    }
    inside = holds(bounds.eigenvalue_effects, slopes).values
    return [
        row
        | {
            f"{n} on λ{k + 1}": inside[k, j]
            for j, n in enumerate(["age", "treated"])
            for k in range(3)
        }
    ]


def dropout(seed):
    """After each visit a subject leaves with a chance that rises with the reading."""
    frame = draw(seed, 2000, visits=8)[0].to_frame()
    chance = 1 / (1 + np.exp(2.5 - 1.5 * (frame.value - true_mean(frame.time))))
    leaves = np.random.default_rng([1, seed]).random(len(frame)) < chance
    gone = leaves.groupby(frame.subject).shift(fill_value=False).groupby(frame.subject).cummax()
    data, time = geofpca.LongitudinalData.from_frame(frame[~gone]), np.linspace(0.1, 0.9, 5)
    rows = []
    means = {
        "joint": {},
        "joint, unpenalised": {"mean_penalty": 0},
        "local linear": {"mean": "local_linear"},
    }
    for mean, options in means.items():
        error = geofpca.fit(data, **options, **SIZE).mean(time).values - true_mean(time)
        rows.append({"mean": mean} | {f"t = {t:.1f}": e for t, e in zip(time, error, strict=True)})
    return rows


def main():
    args = arguments(__doc__, 500).parse_args()
    seeds = range(args.replicates)
    tasks = [
        {"case": case, "seed": seed}
        for case in CASES
        for seed in (seeds[: max(2, len(seeds) // 5)] if "CV" in case else seeds)
    ]
    results = run(coverage, tasks, args).drop(columns="seed").set_index("case").astype(float)
    table = (100 * results).groupby("case", sort=False).agg(lambda x: mean_and_error(x, 1))
    show("Coverage in percent", table.T.rename_axis("quantity"))

    results = run(effects, [{"seed": seed} for seed in seeds], args).drop(columns="seed")
    table = pd.DataFrame({"coverage": (100 * results).apply(mean_and_error, digits=1)})
    show("Coverage of effects in percent", table.rename_axis("effect"))

    results = run(dropout, [{"seed": seed} for seed in seeds[: max(2, len(seeds) // 2)]], args)
    show(
        "Bias of the mean under dropout",
        results.drop(columns="seed").groupby("mean").agg(mean_and_error),
    )


if __name__ == "__main__":
    main()
