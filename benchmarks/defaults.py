"""Which mean, and whether to penalise: the candidates for the default, on held-out data."""

import time

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show

import geofpca
from geofpca import LongitudinalData

WAYS = {
    "local linear": {"mean": "local_linear", "penalty": 0},
    "joint": {"mean": "joint", "penalty": 0},
    "joint, penalised": {"mean": "joint", "penalty": "auto"},
}


def waves(count):
    return [lambda t, k=k: np.cos(k * np.pi * t) * (2**0.5 if k else 1) for k in range(count)]


def bump(t):
    return 2 * np.sin(3 * t) + np.exp(-30 * (t - 0.4) ** 2)


SINES = [lambda t, k=k: 2**0.5 * np.sin(k * np.pi * t) for k in (1, 2, 4)]
NOISY = {"mean": bump, "noise_variance": 0.2, "visits": (2, 8)}
TRUTHS = {
    "smooth": NOISY | {"eigenfunctions": SINES, "eigenvalues": [1, 0.4, 0.15]},
    "infinite rank": NOISY | {"eigenfunctions": waves(50), "eigenvalues": np.arange(1, 51) ** -2.0},
    "crowded start": NOISY
    | {
        "eigenfunctions": waves(3),
        "eigenvalues": [1, 0.4, 0.15],
        "design": lambda rng, visits: rng.beta(0.6, 2.5, visits),
    },
}


def hide(frame, rng):
    """The table without one visit of each subject who has several, and those visits."""
    hidden = (
        frame[frame.duplicated("subject", keep=False)]
        .groupby("subject")
        .sample(1, random_state=rng)
    )
    return frame.drop(hidden.index), hidden


def scores(fit, seen, hidden):
    """Of the hidden visits, given each subject's other visits."""
    curves = fit.predict(LongitudinalData.from_frame(seen), hidden.time, noise=True)
    curves = curves.sel(subject=hidden.subject.to_numpy())
    error = np.diag(curves.estimate) - hidden.value
    return {
        "error": np.mean(error**2),
        "error of the mean": np.mean((fit.mean(hidden.time).values - hidden.value) ** 2),
        "coverage": hidden.value.between(np.diag(curves.lower), np.diag(curves.upper)).mean(),
    }


def covariance_error(fit, truth):
    return float(
        ((fit.covariance() - truth.covariance()) ** 2).mean() / (truth.covariance() ** 2).mean()
    )


def held_out(source, n, seed):
    """Fit without the hidden visits and without the new subjects, and score both."""
    rng = np.random.default_rng(seed)
    if source in TRUTHS:
        data, truth = geofpca.simulate(n_subjects=n + 500, seed=rng, **TRUTHS[source])
        frame, domain = data.to_frame(), truth.domain
        new = frame.subject >= n
    else:
        data = getattr(geofpca.datasets, source)()
        frame = data.to_frame().iloc[:, :3].set_axis(["subject", "time", "value"], axis=1)
        domain = frame.time.min(), frame.time.max()
        new = ~frame.subject.isin(rng.choice(data.subjects, n, replace=False))
    seen, hidden = hide(frame[~new], rng)
    rows = []
    for way, options in WAYS.items():
        began = time.perf_counter()
        fit = geofpca.fit(LongitudinalData.from_frame(seen), domain=domain, **options)
        row = {"way": way, "seconds": time.perf_counter() - began, **scores(fit, seen, hidden)}
        row["density"] = float(fit.log_density(LongitudinalData.from_frame(frame[new])).mean())
        rows.append(row)
    return rows


def untold(setting, seed):
    data, truth = geofpca.simulate(setting, seed=seed)
    size = {
        "n_basis": {"easy": 5, "practical": 10}[setting],
        "n_components": len(truth.eigenvalues),
    }
    fits = {"default": {}, "told": size}
    return [
        {k: covariance_error(geofpca.fit(data, domain=(0, 1), **o), truth) for k, o in fits.items()}
    ]


def penalised(source, n, seed):
    data, truth = geofpca.simulate(n_subjects=n, seed=seed, **TRUTHS[source])
    fits = {"M selected": {}, "penalised": {"penalty": "auto"}}
    return [
        {k: covariance_error(geofpca.fit(data, domain=(0, 1), **o), truth) for k, o in fits.items()}
    ]


def compare(group):
    density, error = (
        group.pivot(index="seed", columns="way", values=v) for v in ("density", "error")
    )
    default = group[group.way == "joint"]
    row = {"runs": len(default)}
    for way in ("local linear", "joint, penalised"):
        row[f"{way}: density"] = mean_and_error(density[way] - density["joint"])
        row[f"{way}: error"] = f"{error[way].mean() / error['joint'].mean():.3f}"
        row[f"{way}: time"] = f"{group.seconds[group.way == way].sum() / default.seconds.sum():.1f}"
    row["default: error / mean's"] = (
        f"{default.error.sum() / default['error of the mean'].sum():.2f}"
    )
    row["default: coverage %"] = mean_and_error(100 * default.coverage, 1)
    return pd.Series(row)


def errors(group, *names):
    ratio = f"{group[names[0]].mean() / group[names[1]].mean():.2f}"
    gap = mean_and_error(group[names[0]] - group[names[1]], 4)
    return pd.Series(
        {n: mean_and_error(group[n], 4) for n in names} | {"difference": gap, "ratio": ratio}
    )


def main():
    args = arguments(__doc__, 40).parse_args()
    seeds = range(args.replicates)
    cases = [(source, n) for source in TRUTHS for n in (15, 30, 200, 1000)]
    cases += [(source, n) for source in ("cd4", "pbcseq") for n in (30, 230)]
    tasks = [
        {"source": source, "n": n, "seed": seed}
        for source, n in cases
        for seed in seeds[: max(2, len(seeds) // (1 if n <= 30 else 2 if n < 1000 else 8))]
    ]
    groups = run(held_out, tasks, args).groupby(["source", "n"], sort=False)
    show("Against the joint, unpenalised mean", groups.apply(compare, include_groups=False))

    tasks = [{"setting": s, "seed": seed} for s in ("easy", "practical") for seed in seeds]
    groups = run(untold, tasks, args).groupby("setting")
    show("Covariance error, untold", groups.apply(errors, "default", "told", include_groups=False))

    cases = [(source, n) for source in ("smooth", "infinite rank") for n in (50, 200)]
    tasks = [{"source": s, "n": n, "seed": seed} for s, n in cases for seed in seeds]
    groups = run(penalised, tasks, args).groupby(["source", "n"], sort=False)
    show(
        "Covariance error, penalised",
        groups.apply(errors, "penalised", "M selected", include_groups=False),
    )


if __name__ == "__main__":
    main()
