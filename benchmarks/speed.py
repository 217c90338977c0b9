"""Speed and memory, as ratios within one run: beside other packages, and as the data grow."""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import timeit
import venv
from pathlib import Path

import numpy as np
import pandas as pd
from runner import show
from threadpoolctl import threadpool_limits

import geofpca
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.solvers.newton import Steps
from geofpca.internal import Inside

HERE = Path(__file__).parent
GRID = np.linspace(0, 1, 51)
SIZE = {"n_basis": 10, "n_components": 5, "domain": (0, 1)}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
MEANS = ("local_linear", "joint")


def seconds(function, repeat=5):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def practical(n, **options):
    return geofpca.simulate("practical", n_subjects=n, seed=0, **options).data


def peer_python(folder):
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        requirements = HERE / "peers" / "requirements.txt"
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", requirements], check=True)
        (folder / "ready").touch()
    return python


def peers(args):
    data, truth = geofpca.simulate("practical", seed=0)
    ways = {
        "geofpca, local linear mean": SIZE | {"mean": "local_linear"},
        "geofpca, zero mean": SIZE | {"mean": 0},
        "geofpca, joint mean": SIZE,
        "geofpca, default with selection": {"domain": (0, 1)},
    }
    results = {}
    for name, options in ways.items():
        fit = geofpca.fit(data, **options)
        took = seconds(lambda o=options: geofpca.fit(data, **o), 30 if "n_basis" in options else 3)
        results[name] = {
            "seconds": took,
            "covariance": fit.covariance(GRID).values.ravel(),
            "log_likelihood": fit.log_likelihood,
        }
    commands = {"glmmTMB, zero mean": ["Rscript", HERE / "peers" / "glmmtmb.R"]}
    for name in ("fdars", "pflm", "scikit-fda"):
        commands[name] = [peer_python(args.peers), HERE / "peers" / "others.py", name]
    with tempfile.TemporaryDirectory() as folder:
        data.to_frame().to_csv(path := Path(folder, "visits.csv"), index=False)
        for name, command in commands.items():
            try:
                output = subprocess.check_output(
                    [*command, path, "10", "5"], env=os.environ | ONE_THREAD, timeout=300
                )
                results[name] = json.loads(output.splitlines()[-1])
            except (OSError, subprocess.SubprocessError) as error:
                print(f"{name} gave no result: {error}", file=sys.stderr)
    target, unit = (
        truth.covariance(GRID).values.ravel(),
        results["geofpca, local linear mean"]["seconds"],
    )
    rows = {
        name: {
            "time": f"{result['seconds'] / unit:.1f}",
            "covariance error": round(
                np.sum((result["covariance"] - target) ** 2) / (target @ target), 3
            ),
            "log-likelihood": f"{result['log_likelihood']:.3f}"
            if "log_likelihood" in result
            else "",
        }
        for name, result in results.items()
    }
    show("500 subjects, M = 10, r = 5", pd.DataFrame(rows).T.rename_axis("program"))


def authors(args):
    if not args.authors:
        return
    frame = pd.read_csv(args.authors).set_axis(["subject", "time", "value"], axis=1)
    data = geofpca.LongitudinalData.from_frame(frame)
    ours = seconds(lambda: geofpca.fit(data, mean=0, **SIZE), 30)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "visits.csv"), index=False)
        command = ["Rscript", HERE / "peers" / "glmmtmb.R", path, "10", "5"]
        theirs = json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))
    optima = geofpca.fit(data, mean=0, **SIZE).log_likelihood, theirs["log_likelihood"]
    print(f"\nOn {args.authors.name}, glmmTMB takes {theirs['seconds'] / ours:.0f} times as long.")
    print("The log-likelihoods are {:.3f} and {:.3f}.".format(*optima))


def step(args):
    square, large = np.random.default_rng(0).random((1000, 1000)), practical(10_000)
    product = seconds(lambda: square @ square, 20)
    costs = {
        mean: seconds(lambda m=mean: geofpca.fit(large, mean=m, **SIZE)) / product for mean in MEANS
    }
    show(
        "10,000 subjects, in 1000 × 1000 products",
        pd.Series(costs, name="cost").round(1).rename_axis("mean").to_frame(),
    )

    fit = geofpca.fit(practical(500), mean=0, **SIZE)
    objective, point = Inside(fit).objective("Timing"), Inside(fit).model.point
    (block,), at = objective.cohort.map(lambda block: block), objective.expand(point)
    pairs, squares, slopes = (
        np.random.default_rng(0).random((rows, 500)) for rows in (15, 100, 50)
    )
    bare = seconds(lambda: (pairs @ squares.T, pairs @ squares.T, slopes @ slopes.T), 300)

    def up_to(stage):
        terms = Likelihood(block.plain, point)
        return stage > 0 and terms.gradient(), stage > 1 and terms.hessian()

    stages = [seconds(lambda s=stage: up_to(s), 300) for stage in range(3)]
    stages.append(seconds(lambda: objective.expand(point.leading(5)), 300))
    stages.append(stages[-1] + seconds(lambda: at.chart.move(Steps(at).full), 300))
    names = [
        "LᵀS, the r × r factorisations and F",
        "W, a and the gradient",
        "A, the outer products and the Hessian's three products",
        "the tangent frame and the intrinsic Hessian",
        "solving for the step, and the geodesic",
        "whole step",
    ]
    shares = pd.Series(np.append(np.diff(stages, prepend=0), stages[-1]) / bare, names, name="cost")
    show(
        "One Newton step, in its three bare products",
        shares.round(1).rename_axis("stage").to_frame(),
    )


def _measure(n, visits, mean, long):
    """In a process of its own. The data are drawn in pieces, so that the fit sets the peak."""
    pieces = (
        geofpca.simulate("practical", n_subjects=10_000, visits=visits, seed=k).data
        for k in range(n // 10_000)
    )
    frames = [
        data.to_frame().assign(subject=lambda f, k=k: f.subject + 10_000 * k)
        for k, data in enumerate(pieces)
    ]
    if long:
        frames.append(practical(1, visits=long).to_frame().assign(subject=-1))
    data = geofpca.LongitudinalData.from_frame(pd.concat(frames, ignore_index=True))
    del frames
    took = seconds(lambda: geofpca.fit(data, mean=mean, **SIZE), 1 if n > 100_000 else 3)
    return took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth(args):
    for mean in MEANS:
        groups = {
            "subjects": [(100_000, (2, 10), 0), (1_000_000, (2, 10), 0)],
            "visits": [(10_000, 5, 0), (10_000, 5, 100_000), (10_000, 50, 0), (10_000, 500, 0)],
        }
        rows = {}
        for cases in groups.values():
            unit = None
            for n, visits, long in cases:
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    took, peak = pool.apply(_measure, (n, visits, mean, long))
                unit = unit or took
                name = (
                    f"{n:,} with {np.mean(visits):.0f} visits"
                    + f", and one with {long:,}" * bool(long)
                )
                rows[name] = {"time": round(took / unit, 1), "peak GiB": round(peak, 2)}
        show(f"Growth with the {mean} mean", pd.DataFrame(rows).T.rename_axis("subjects"))


def workers(args):
    small, medium, large = practical(500), practical(2000), practical(100_000)
    fit = geofpca.fit(small, **SIZE)
    grid = {"n_basis": [5, 10, 15, 20], "n_components": range(2, 8)}
    tasks = {
        "selection over 22 models, 500 subjects": lambda n: geofpca.fit(small, n_jobs=n, **grid),
        "default selection, 2,000 subjects": lambda n: geofpca.fit(medium, n_jobs=n),
        "bootstrap, 500 subjects": lambda n: fit.intervals(method="bootstrap", n_jobs=n),
        "one fit, 100,000 subjects": lambda n: geofpca.fit(large, n_jobs=n, **SIZE),
    }
    gains = {}
    for name, task in tasks.items():
        one, two = np.min(
            [[seconds(lambda t=task, n=n: t(n), 1) for n in (1, 2)] for _ in range(3)], axis=0
        )
        gains[name] = round(one / two, 2)
    show(
        "Two workers against one", pd.Series(gains, name="speed-up").rename_axis("task").to_frame()
    )


def main():
    parts = {part.__name__: part for part in (peers, authors, step, growth, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument(
        "--peers", type=Path, default=HERE / "results" / "peers", help="their environment"
    )
    parser.add_argument("--authors", type=Path, metavar="CSV", help="the authors' practical data")
    args = parser.parse_args()
    with threadpool_limits(1):
        for name in args.only:
            parts[name](args)


if __name__ == "__main__":
    main()
