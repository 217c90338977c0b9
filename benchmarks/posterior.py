"""The posterior sampler: its diagnostics, its calibration, and its speed beside a plain model."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from runner import arguments, run, show
from scipy.stats import chisquare

import geofpca
from geofpca.core.geometry.basis import Basis

RANKS = 99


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
    return [{key: attrs[key] for key in ("r_hat", "ess_bulk", "divergences", "verdict")}]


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


def plain(fit):
    """The textbook model, with the same priors and every subject's scores sampled."""
    import nutpie
    import pymc as pm
    import xarray as xr

    data, M, r = fit.data, fit.n_basis, fit.n_components
    start, end = fit.domain
    residual = data.values - fit.mean(data.times).values
    owner = np.repeat(np.arange(data.n_subjects), np.diff(data.offsets))
    with pm.Model() as model:
        L = pm.Normal("L", 0, M**-0.5, shape=(M, r))
        scores = pm.Normal("scores", shape=(data.n_subjects, r))
        signal = (Basis(M)((data.times - start) / (end - start)) @ L * scores[owner]).sum(1)
        pm.Normal("y", signal, pm.HalfNormal("noise"), observed=residual / residual.std())
    compiled = nutpie.compile_pymc_model(model, var_names=["L", "noise"])
    draws = nutpie.sample(
        compiled, draws=1000, tune=1000, chains=4, cores=1, seed=1, progress_bar=False
    ).posterior
    B, roots, _ = np.linalg.svd(draws["L"].values, full_matrices=False)
    functions = B.mT @ Basis(M)(np.linspace(0, 1, 101)).T
    functions *= np.sign((functions * fit.eigenfunctions().values).sum(-1, keepdims=True))
    arrays = {
        "eigenvalues": roots**2,
        "eigenfunctions": functions,
        "noise_variance": draws["noise"].values ** 2,
    }
    return xr.Dataset(
        {name: (("chain", "draw", "component", "time")[: a.ndim], a) for name, a in arrays.items()}
    )


def efficiency(folder):
    import arviz as az

    from geofpca import bayes

    fit = geofpca.fit(
        reference_fit("CD4 counts", folder).data, n_basis=10, n_components=3, mean="local_linear"
    )
    samplers = {
        "geofpca": lambda: bayes.sample(fit, random_seed=1).posterior,
        "plain": lambda: plain(fit),
    }
    for cache in ("empty", "filled"):
        rows = {}
        for name, sampler in samplers.items():
            began = time.perf_counter()
            draws = sampler()
            seconds = time.perf_counter() - began
            ess = min(
                az.ess(draws[v].to_dataset(), method="bulk")[v].min().item()
                for v in ("eigenvalues", "eigenfunctions", "noise_variance")
            )
            rows[name] = {"least bulk ESS": ess, "time": seconds, "ESS per second": ess / seconds}
        table = pd.DataFrame(rows).T
        table.iloc[:, 1:] /= table.loc["plain"].iloc[1:]
        show(f"Relative to the plain model, with the compiler's cache {cache}", table.round(2))


def main():
    parser = arguments(__doc__, 200)
    parser.add_argument("part", choices=["diagnostics", "calibration", "efficiency"])
    parser.add_argument("--data", metavar="FOLDER", help="holds macs_cd4.csv and authors_easy.csv")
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
