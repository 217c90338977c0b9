"""The posterior sampler: its diagnostics, its calibration, and its two forms."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from robustness import eighteen
from runner import arguments, run, show
from scipy.special import expit
from scipy.stats import chisquare

import geofpca
from geofpca.core.geometry.basis import Basis

RANKS = 99
DIAGNOSTICS = ("r_hat", "ess_bulk", "divergences", "verdict")
KINDS = ("heavy", "two outcomes", "censored", "binary", "serial")
VALUES = ("logs", "rated", "overdispersed")
SMALL = {"n": 60, "draws": 500, "tune": 400, "chains": 2, "layout": "subject"}


def reference_fit(name, folder):
    if name == "bundled CD4":
        return geofpca.fit(geofpca.datasets.cd4())
    counts = name == "CD4 counts"
    frame = pd.read_csv(Path(folder, "macs_cd4.csv" if counts else "authors_easy.csv"))
    frame = frame[frame.duplicated("id", keep=False)]
    data = geofpca.LongitudinalData.from_frame(frame, subject="id", value="cd4" if counts else "y")
    return geofpca.fit(data, n_basis=10 if counts else 5, n_components=3)


def diagnostics(name, folder, seed):
    from geofpca import bayes

    fit = reference_fit(name, folder)
    attrs = bayes.compare(fit, bayes.sample(fit, random_seed=seed)).attrs
    return [{key: attrs[key] for key in DIAGNOSTICS}]


def shrunk(shrinkage, form, draws, chains):
    from geofpca import bayes

    fit, began = geofpca.fit(geofpca.datasets.cd4(), shrinkage=shrinkage), time.process_time()
    size = {"draws": draws, "tune": draws, "chains": chains}
    idata = bayes.sample(fit, form=form, layout="subject", random_seed=1, **size)
    seconds, result = time.process_time() - began, bayes.compare(fit, idata)
    gaps = {"noise": result.noise_variance_difference.item(), "CPU seconds": seconds}
    return [{key: result.attrs[key] for key in DIAGNOSTICS} | gaps]


def few_subjects(curves, seed):
    """Whether the default's posterior holds the first eigenvalue."""
    from geofpca import bayes

    data, truth = eighteen(curves, seed)
    fit = geofpca.fit(data)
    idata = bayes.sample(fit, draws=300, tune=200, chains=1, random_seed=seed)
    lower, upper = np.quantile(idata.posterior["eigenvalues"].values[..., 0], [0.025, 0.975])
    return [{"covered": lower < truth < upper, "shrunk": fit.shrinkage > 0}]


def calibration(seed):
    """The ranks of a truth drawn from the prior, among draws from its posterior."""
    from geofpca import bayes

    rng, M, r, n = np.random.default_rng(seed), 4, 2, 25
    L, noise = rng.normal(size=(M, r)) / np.sqrt(M), abs(rng.normal())
    subject, times = np.repeat(np.arange(n), 5), rng.random(5 * n)
    signal = (Basis(M)(times) @ L * rng.normal(size=(n, r))[subject]).sum(1)
    data = geofpca.LongitudinalData.from_arrays(
        subject, times, signal + noise * rng.normal(size=5 * n)
    )
    fit = geofpca.fit(data, n_basis=M, n_components=r, mean=0, domain=(0, 1))
    # Priors are relative to the data's spread. Undo that, so that every replicate has the same.
    scale = 1 / np.sqrt(np.mean(data.values**2))
    priors = bayes.Priors(component_sd=scale, noise_sd=scale)
    idata = bayes.sample(fit, draws=3 * RANKS, tune=300, chains=1, priors=priors, random_seed=seed)
    draws = np.column_stack(
        [idata.posterior[v].values[0, ::3] for v in ("eigenvalues", "noise_variance")]
    )
    truth = [*np.linalg.svd(L, compute_uv=False) ** 2, noise**2]
    return [dict(zip(("λ1", "λ2", "σ²"), (draws < truth).sum(0), strict=True))]


def forms(seed):
    """The two forms on the bundled CD4 data, and their gaps in Monte Carlo standard errors."""
    import arviz as az

    from geofpca import bayes

    fit, rows, means, errors = reference_fit("bundled CD4", None), [], [], []
    for form in ("fast", "plain"):
        idata = bayes.sample(fit, form=form, random_seed=seed)
        attrs = bayes.compare(fit, idata).attrs
        rows.append({"form": form} | {key: attrs[key] for key in DIAGNOSTICS})
        draws = bayes.compat.group(idata, "posterior")
        for found, table in ((means, draws.mean(("chain", "draw"))), (errors, az.mcse(draws))):
            found.append(np.concatenate([np.ravel(table[name]) for name in draws]))
    gaps = np.subtract(*means) / np.hypot(*errors)
    sizes = {
        "quantities": len(gaps),
        "rms gap": np.mean(gaps**2) ** 0.5,
        "largest": abs(gaps).max(),
    }
    return [row | sizes for row in rows]


def of_kind(kind, n):
    """Subjects with 4 to 9 visits and two components, and the options that fit them."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(n), rng.integers(4, 10, n))
    times, (z, w) = rng.random(len(subject)), rng.normal(size=(2, n))[:, subject]
    curve = np.sin(3 * times) + 1.5 * z + 0.9 * w * 2**0.5 * np.cos(np.pi * times)
    noise, reading, options = 0.5 * rng.normal(size=len(times)), {}, {}
    values = curve + noise
    if kind == "serial":
        near = np.exp(-abs(times - times[:, None]) / 0.1) * (subject == subject[:, None])
        values += 0.6 * np.linalg.cholesky(near) @ rng.normal(size=len(times))
        # With the basis given too, the range would be free to take a component's place.
        options = {"noise": "serial", "n_basis": None, "knots": "even"}
    elif kind == "heavy":
        values, options = curve + 0.5 * rng.standard_t(4, len(times)), {"noise": "heavy"}
    elif kind == "two outcomes":
        second = rng.random(len(times)) < 0.5
        values = np.where(second, 100 + 10 * (w - z * times + noise), values)
        reading = {"outcome": np.where(second, "b", "a")}
    elif kind == "censored":
        values, reading = values.clip(0), {"censored": -1 * (values < 0)}
    elif kind == "logs":
        values, options = np.exp(values), {"transform": "log"}
    elif kind == "rated":
        values = np.digitize(curve + rng.logistic(size=len(times)), [-1, 0.5, 2]) + 1
        options = {"family": "ordinal"}
    elif kind == "overdispersed":
        trials = rng.integers(10, 50, len(times))
        values = rng.binomial(trials, rng.beta(12 * expit(curve), 12 * expit(-curve)))
        reading, options = {"trials": trials}, {"family": "beta_binomial"}
    else:
        values, options = rng.binomial(1, expit(curve)), {"family": "binomial"}
    return geofpca.LongitudinalData.from_arrays(subject, times, values, **reading), options


def kinds(kind, n=200, **size):
    from geofpca import bayes

    data, options = of_kind(kind, n)
    fit = geofpca.fit(data, **{"n_basis": 4, "n_components": 2} | options)
    began = time.process_time()
    idata = bayes.sample(fit, form="plain", random_seed=1, progress=False, **size)
    cost = {"CPU seconds": time.process_time() - began}
    cost["gradients a draw"] = idata.sample_stats["n_steps"].mean().item()
    result = bayes.compare(fit, idata)
    print(f"\n{kind}\n{result.summary}", flush=True)
    gaps = {name: float(abs(a).max()) for name, a in result.items() if name.endswith("_difference")}
    numbers = [gap for name, gap in gaps.items() if "time" not in result[name].dims]
    low = result.log_likelihood_rechecked - result.log_likelihood
    return [
        {key: result.attrs[key] for key in DIAGNOSTICS}
        | {"numbers": max(numbers), "mean": gaps["mean_function_difference"], "rechecked": low}
        | cost
    ]


def efficiency(folder):
    import arviz as az

    from geofpca import bayes

    fit = geofpca.fit(
        reference_fit("CD4 counts", folder).data, n_basis=10, n_components=3, mean="local_linear"
    )
    for cache in ("empty", "filled"):
        rows = {}
        for name in ("fast", "plain"):
            began = time.perf_counter()
            draws = bayes.sample(fit, form=name, random_seed=1).posterior
            seconds = time.perf_counter() - began
            ess = min(
                az.ess(draws[v].to_dataset(), method="bulk")[v].min().item()
                for v in ("eigenvalues", "eigenfunctions", "noise_variance")
            )
            rows[name] = {"least bulk ESS": ess, "time": seconds, "ESS per second": ess / seconds}
        table = pd.DataFrame(rows).T
        table.iloc[:, 1:] /= table.loc["plain"].iloc[1:]
        show(f"Relative to the plain form, with the compiler's cache {cache}", table.round(2))


def main():
    parser = arguments(__doc__, 200)
    parts = ["diagnostics", "forms", "shrunk", "kinds", "values", "calibration", "efficiency"]
    parts += ["few"]
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", metavar="FOLDER", help="holds macs_cd4.csv and authors_easy.csv")
    parser.add_argument("--kind", choices=KINDS + VALUES, help="run only this row of its part")
    args = parser.parse_args()
    if args.part == "diagnostics":
        names = ["bundled CD4"] + ["CD4 counts", "authors' easy"] * bool(args.data)
        tasks = [
            {"name": n, "folder": args.data, "seed": seed} for n in names for seed in (1, 2, 3)
        ]
        show(
            "Four chains of 1,000",
            run(diagnostics, tasks, args).drop(columns="folder").set_index("name").round(3),
        )
    elif args.part == "forms":
        show("Four chains of 1,000", run(forms, [{"seed": 1}], args).set_index("form").round(3))
    elif args.part == "shrunk":
        tasks = [
            {"shrinkage": "auto", "form": "fast", "draws": 500, "chains": 4},
            {"shrinkage": 10, "form": "fast", "draws": 500, "chains": 4},
            {"shrinkage": 10, "form": "plain", "draws": 300, "chains": 2},
        ]
        show("The bundled CD4 data", run(shrunk, tasks, args).set_index("form").round(3))
    elif args.part in ("kinds", "values"):
        names, size = (KINDS, {}) if args.part == "kinds" else (VALUES, SMALL)
        tasks = [{"kind": kind} | size for kind in ([args.kind] if args.kind else names)]
        table = run(kinds, tasks, args).set_index("kind")
        show("The plain form, with the MLE's largest gaps in posterior sd", table.round(3))
    elif args.part == "few":
        kinds_of_curves, seeds = ("rank two", "Brownian"), range(args.replicates)
        tasks = [{"curves": curves, "seed": seed} for seed in seeds for curves in kinds_of_curves]
        groups = run(few_subjects, tasks, args).drop(columns="seed").groupby("curves")
        show("The first eigenvalue of 18 subjects", groups.mean())
    elif args.part == "calibration":
        ranks = run(calibration, [{"seed": seed} for seed in range(args.replicates)], args).drop(
            columns="seed"
        )
        counts = pd.DataFrame(
            {name: np.bincount(ranks[name] // 10, minlength=10) for name in ranks}
        )
        show("Ranks by decile", counts.T.assign(p=chisquare(counts).pvalue.round(2)).astype(object))
    elif not args.data:
        parser.error("efficiency needs --data")
    else:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
            efficiency(args.data)


if __name__ == "__main__":
    main()
