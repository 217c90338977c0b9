"""Several outcomes: a known truth, hidden visits of real patients, and the cost."""

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from speed import alone, product, seconds
from threadpoolctl import threadpool_limits

import geofpca

GRID = np.linspace(0, 1, 101)
EIGENVALUES, NOISES = np.array([1, 0.5, 0.25]), np.array([0.05, 0.1, 0.2])
MARKERS = ["log_bili", "albumin", "protime"]


def functions(t):
    """(component, outcome, time)."""
    k = np.arange(1, 4)[:, None] * np.pi
    return (2 / 3) ** 0.5 * np.stack([np.sin(k * t), np.cos(k * t), np.sin((k + np.pi) * t)], 1)


def means(t):
    return np.array([np.sin(2 * np.pi * t), t, 0 * t])


def simulated(seed, n=300, count=3):
    """Further outcomes repeat the first three, each with its own times and noise."""
    rng = np.random.default_rng(seed)
    scores, rows = rng.normal(size=(n, 3)) * EIGENVALUES**0.5, []
    for outcome in range(count):
        subject, j = np.repeat(np.arange(n), rng.integers(2, 9, n)), outcome % 3
        t = rng.random(len(subject))
        value = means(t)[j] + (scores[subject].T * functions(t)[:, j]).sum(0)
        value += NOISES[j] ** 0.5 * rng.normal(size=len(t))
        rows.append(
            pd.DataFrame({"subject": subject, "outcome": outcome, "time": t, "value": value})
        )
    return geofpca.LongitudinalData.from_frame(pd.concat(rows), outcome="outcome"), scores


def recovery(seed):
    data, scores = simulated(seed)
    fit = geofpca.fit(data, scale=1)
    t = np.linspace(*fit.domain, len(GRID))
    truth, found, bounds = functions(t), fit.eigenfunctions(t).values[:3], fit.intervals(time=t)
    truth_signed = truth * np.sign((found * truth).sum((1, 2)))[:, None, None]
    curves, bands = means(t) + np.tensordot(scores, truth, 1), fit.predict(time=t)

    def covered(name, target):
        ends = bounds[name].values[: len(target)]
        return np.mean((ends[..., 0] <= target) & (target <= ends[..., 1]))

    axes = np.linalg.eigh(np.cov(scores.T))[1][:, ::-1]
    row = {
        "eigenfunctions' summed squared error": np.trapezoid(
            ((found - truth_signed) ** 2).sum((0, 1)), t
        ),
        "the same, were the true scores known": 2 * (3 - np.abs(axes.diagonal()).sum()),
        "curves' RMSE": np.sqrt(((bands.estimate.values - curves) ** 2).mean()),
        "three components chosen": fit.n_components == 3,
        **{f"λ{k + 1} / truth": fit.eigenvalues.values[k] / EIGENVALUES[k] for k in range(3)},
        "eigenvalues covered": covered("eigenvalues", EIGENVALUES),
        "noise variances covered": covered("noise_variance", NOISES),
        "eigenfunctions covered": covered("eigenfunctions", truth_signed),
        "means covered": covered("mean_function", means(t)),
        "curves covered": np.mean((bands.lower.values <= curves) & (curves <= bands.upper.values)),
    }
    return [row]


def patients(seed):
    """One visit of each marker is hidden, or else a whole marker of a fifth of the patients."""
    frame = geofpca.datasets.pbcseq(MARKERS).to_frame().rename(columns={"years": "time"})
    domain, series = (frame.time.min(), frame.time.max()), ["id", "outcome"]
    hidden = (
        frame[frame.duplicated(series, keep=False)].groupby(series).sample(1, random_state=seed)
    )
    new = frame.id.isin(frame.id.drop_duplicates().sample(frac=0.2, random_state=seed))

    def wrap(rows):
        return geofpca.LongitudinalData.from_frame(rows, subject="id", outcome="outcome")

    def error(fit, seen, rows, mean=False):
        times = np.unique(rows.time)
        curves = fit.mean(times) if mean else fit.predict(wrap(seen), times, noise=True).estimate
        at = {"subject": rows.id, "time": rows.time, "outcome": rows.outcome.astype(object)}
        own = curves.sel({dim: at[dim].to_xarray() for dim in curves.dims})
        return np.mean((own.values - rows.value) ** 2)

    seen = frame.drop(hidden.index)
    joint, without_new = (geofpca.fit(wrap(rows), domain=domain) for rows in (seen, frame[~new]))
    rows = []
    for marker in MARKERS:
        own, wanted = seen[seen.outcome == marker], hidden[hidden.outcome == marker]
        others, whole = (frame[new & ((frame.outcome == marker) == same)] for same in (False, True))
        errors = {
            "joint": error(joint, seen, wanted),
            "separate": error(geofpca.fit(wrap(own), domain=domain), own, wanted),
            "from the others": error(without_new, others, whole),
            "mean": error(without_new, others, whole, mean=True),
        }
        rows.append({"marker": marker} | errors)
    return rows


def _ten_outcomes():
    geofpca.fit(simulated(0, 10_000, 10)[0])


def cost():
    unit, real = product(), geofpca.datasets.pbcseq(MARKERS)
    took = seconds(lambda: geofpca.fit(real), 3)
    print(f"\npbcseq's three markers cost {took / unit:.0f} products.")
    took, _, peak = alone(_ten_outcomes)
    print(f"Ten outcomes of 10,000 subjects cost {took / unit:.0f}, in {peak:.2f} GiB.")
    data, fits = simulated(0, 10_000, 10)[0], []
    # In turns, since the machine's speed drifts. The first turn also starts the processes.
    turns = [seconds(lambda n=n: fits.append(geofpca.fit(data, n_jobs=n)), 1) for n in (1, 2) * 6]
    first, *later = np.divide(turns[::2], turns[1::2])
    print(f"Two workers are {first:.2f} times as fast at first.")
    print("Then they are {1:.2f} ({0:.2f} to {2:.2f}).".format(*np.quantile(later, [0, 0.5, 1])))
    print(f"They move the CV score by {np.ptp([fit.cv_score for fit in fits]):.2g}.")


def main():
    parser = arguments(__doc__, 200)
    parser.add_argument("--only", choices=["truth", "patients", "cost"])
    args = parser.parse_args()
    if args.only in (None, "truth"):
        results = run(recovery, [{"seed": seed} for seed in range(args.replicates)], args)
        table = results.drop(columns="seed").agg(mean_and_error).rename("mean")
        show("Three outcomes of 300 subjects", table.rename_axis("quantity").to_frame())
    if args.only in (None, "patients"):
        squares = (
            run(patients, [{"seed": seed} for seed in range(4)], args).groupby("marker").mean()
        )
        ratios = {
            "a visit: joint / separate": squares["joint"] / squares["separate"],
            "the whole marker: from the others / its mean": squares["from the others"]
            / squares["mean"],
        }
        show("Errors on what was hidden of pbcseq", (pd.DataFrame(ratios) ** 0.5).round(2))
    if args.only in (None, "cost"):
        with threadpool_limits(1):
            cost()


if __name__ == "__main__":
    main()
