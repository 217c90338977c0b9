"""Censored values, yes or no, counts, shares and ratings: bias, coverage, cost and real data."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from scipy.special import expit
from speed import alone, product, seconds
from threadpoolctl import threadpool_limits

import geofpca

KINDS = {
    "binary": ("binomial", np.array([2, 1])),
    "counts": ("poisson", np.array([0.5, 0.25])),
    "censored": ("gaussian", np.array([2, 1])),
    "ratings": ("ordinal", np.array([2, 1])),
    "shares": ("beta_binomial", np.array([0.5, 0.25])),
}
NOISE, CENSORED = 0.25, 0.4
THRESHOLDS, DISPERSION = np.array([-2, -0.5, 1, 2.5]), 0.1
SIZE = {"n_basis": 4, "n_components": 2}
# R's expression for each trial's table, and its family.
TRIALS = {
    "toenail": (
        "with(HSAUR3::toenail, data.frame(subject = patientID, time, "
        "value = 1 * (outcome == 'moderate or severe')))",
        "binomial",
    ),
    "epil": ("with(MASS::epil, data.frame(subject, time = period, value = y))", "poisson"),
}


def mean(t):
    return 0.5 * np.sin(2 * np.pi * t)


def functions(t):
    return np.array([np.ones_like(t), 2**0.5 * np.cos(np.pi * t)])


def simulated(kind, n, seed):
    """A table of 5 to 15 visits each, and the true scores."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 2)) * KINDS[kind][1] ** 0.5
    subject = np.repeat(np.arange(n), rng.integers(5, 16, n))
    t = rng.random(len(subject))
    latent = mean(t) + (scores[subject].T * functions(t)).sum(0)
    frame = pd.DataFrame({"subject": subject, "time": t})
    if kind == "binary":
        return frame.assign(value=rng.binomial(1, expit(latent))), scores
    if kind == "counts":
        return frame.assign(value=rng.poisson(np.exp(latent))), scores
    if kind == "ratings":
        grades = np.digitize(latent + rng.logistic(size=len(t)), THRESHOLDS)
        return frame.assign(value=grades), scores
    if kind == "shares":
        a, b = expit([latent, -latent]) / DISPERSION
        trials = rng.integers(10, 200, len(t))
        return frame.assign(value=rng.binomial(trials, rng.beta(a, b)), trials=trials), scores
    value = latent + NOISE**0.5 * rng.normal(size=len(t))
    limit = np.quantile(value, CENSORED)
    return frame.assign(value=np.maximum(value, limit), side=-1 * (value < limit)), scores


def fitted(kind, frame, **options):
    roles = {
        role: name for role, name in (("censored", "side"), ("trials", "trials")) if name in frame
    }
    data = geofpca.LongitudinalData.from_frame(frame, **roles)
    return geofpca.fit(data, family=KINDS[kind][0], domain=(0, 1), **options)


def _r(*words, text=None):
    done = subprocess.run(
        ["Rscript", *words], input=text, capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout))


def _ratios(kind, eigenvalues):
    return {f"λ{k + 1} / truth": eigenvalues[k] / KINDS[kind][1][k] for k in range(2)}


def bias(kind, seed):
    frame = simulated(kind, 5_000 if kind in ("ratings", "shares") else 12_000, seed)[0]
    rows = [{"method": "geofpca"} | _ratios(kind, fitted(kind, frame, **SIZE).eigenvalues.values)]
    if kind == "censored":
        # The values are taken for logarithms, as those of viral loads are.
        halved = frame.assign(value=frame.value + np.log(2) * frame.side).drop(columns="side")
        found = fitted(kind, halved, **SIZE).eigenvalues.values
        rows.append({"method": "half the limit"} | _ratios(kind, found))
    return rows


def beside_glmmtmb(kind, seed):
    frame, fits = simulated(kind, 500, seed)[0], []
    took = seconds(lambda: fits.append(fitted(kind, frame, **SIZE)), 2)
    script = str(Path(__file__).parent / "peers" / "families.R")
    peer = _r(script, KINDS[kind][0], text=frame.to_csv(index=False)).iloc[0]
    return [
        {"method": "geofpca", "time": 1} | _ratios(kind, fits[0].eigenvalues.values),
        {"method": "glmmTMB", "time": peer.seconds / took}
        | _ratios(kind, [peer["first"], peer.second]),
    ]


def default(kind, seed, **size):
    (frame, scores), t = simulated(kind, 500, seed), np.linspace(0, 1, 21)
    fit = fitted(kind, frame, **size)
    bounds, bands, r = fit.intervals(time=t), fit.predict(time=t), min(fit.n_components, 2)
    signs = np.sign((fit.eigenfunctions(t).values[:r] * functions(t)[:r]).sum(1, keepdims=True))
    # A rating's curves are measured from its first threshold.
    middle = mean(t) - THRESHOLDS[0] * (kind == "ratings")
    curves = middle + scores @ functions(t)

    def covered(ends, target):
        return np.mean((ends[..., 0] <= target) & (target <= ends[..., 1]))

    row = {
        "r = 2": fit.n_components == 2,
        "eigenvalues": covered(bounds.eigenvalues.values[:r], KINDS[kind][1][:r]) * r / 2,
        "eigenfunctions": covered(bounds.eigenfunctions.values[:r], signs * functions(t)[:r]),
        "mean": covered(bounds.mean_function.values, middle),
        "curves": covered(np.stack([bands.lower, bands.upper], -1), curves),
    }
    if kind == "ratings":
        row["others"] = covered(bounds.thresholds.values[1:], THRESHOLDS[1:] - THRESHOLDS[0])
    if kind == "shares":
        row["others"] = covered(bounds.dispersion.values, DISPERSION)
    return [row]


def cost(kind, seed):
    """Of the default for 500 subjects, over that for yes or no."""
    own, binary = (
        seconds(lambda k=k: fitted(k, simulated(k, 500, seed)[0]), 1) for k in (kind, "binary")
    )
    return [{"time": own / binary}]


def given(kind, seed):
    return default(kind, seed, **SIZE)


def _table(name):
    return _r("-e", f"write.csv({TRIALS[name][0]}, row.names = FALSE)")


def trial(name, seed):
    """The mean log probability of one hidden visit of each subject, given the others."""
    frame, family = _table(name), TRIALS[name][1]
    several = frame[frame.duplicated("subject", keep=False)]
    hidden = several.groupby("subject").sample(1, random_state=seed)
    seen, wrap = frame.drop(hidden.index), geofpca.LongitudinalData.from_frame
    options = {"family": family, "domain": (frame.time.min(), frame.time.max())}

    def score(**own):
        fit = geofpca.fit(wrap(seen), **options | own)
        return float((fit.log_density(wrap(frame)) - fit.log_density()).sum()) / len(hidden)

    script = str(Path(__file__).parent / "peers" / "intercept.R")
    marked = frame.assign(hidden=1 * frame.index.isin(hidden.index))
    row = {"default": score(), **_r(script, family, text=marked.to_csv(index=False)).iloc[0]}
    if family == "poisson":
        row["default, negative binomial"] = score(family="negative_binomial")
    return [row]


def _one_fit(n):
    fitted("binary", simulated("binary", n, 0)[0], **SIZE)


def main():
    parser = arguments(__doc__, 100)
    parts = ["trials", "bias", "peer", "default", "given", "cost", "toenail", "growth"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    args = parser.parse_args()

    def study(function, names, share, key="kind"):
        seeds = range(args.replicates // share)
        tasks = [{key: name, "seed": seed} for seed in seeds for name in names]
        return run(function, tasks, args).drop(columns="seed")

    if "trials" in args.only:
        results = study(trial, TRIALS, 10, "name").groupby("name")
        show("Log scores of hidden visits", results.agg(mean_and_error))
    if "bias" in args.only:
        results = study(bias, args.kinds, 10).groupby(["kind", "method"])
        show("12,000 subjects, or 5,000 for ratings and shares", results.agg(mean_and_error))
    if "peer" in args.only:
        results = study(beside_glmmtmb, ["binary", "counts"], 10).groupby(["kind", "method"])
        show("500 subjects", results.agg(mean_and_error))
    for model in (model for model in (default, given) if model.__name__ in args.only):
        results = study(model, args.kinds, 1).set_index("kind") * 100
        show(
            f"The {model.__name__} model, in percent",
            results.groupby("kind").agg(mean_and_error, 1),
        )
    if "cost" in args.only:
        results = study(cost, args.kinds, 10).groupby("kind")
        show("The default's time, over the binary one's", results.agg(mean_and_error))
    if "toenail" in args.only:
        data = geofpca.LongitudinalData.from_frame(_table("toenail"))
        with threadpool_limits(1):
            took = seconds(lambda: geofpca.fit(data, family="binomial"), 3) / product()
        print(f"The default on toenail costs {took:.0f} products.")
    if "growth" in args.only:
        with threadpool_limits(1):
            (small, _, least), (large, _, most) = (alone(_one_fit, n) for n in (5_000, 50_000))
        print(
            f"Tenfold subjects: {large / small:.1f} times the time, {least:.2f} to {most:.2f} GiB"
        )


if __name__ == "__main__":
    main()
