"""Sampling weights, dropout that the visits do not show, and the size and power of the tests."""

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from scipy.special import expit

import geofpca

TIMES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
VARIANCES, NOISE = np.array([1.0, 0.3]), 0.25
REPEATS = {
    "even knots": {},
    "knots at the visits": {"knots": "visits"},
    "varying noise": {"noise": "varying"},
    "serial noise": {"noise": "serial"},
    "two outcomes": {},
    "two outcomes, scale=1": {"scale": 1},
}


def mean(time):
    return 2 * np.sin(3 * time)


def functions(time):
    return np.array([np.ones_like(time), 3**0.5 * (2 * time - 1)])


def visits(rng, scores):
    """3 to 8 visits of each subject."""
    subject = np.repeat(np.arange(len(scores)), rng.integers(3, 9, len(scores)))
    time = rng.random(len(subject))
    curve = mean(time) + (scores[subject] * functions(time).T).sum(1)
    value = curve + NOISE**0.5 * rng.normal(size=len(time))
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "curve": curve})


def sampling(n, seed):
    """A subject's chance of being sampled rises sixfold with its first score."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(3 * n, 2)) * VARIANCES**0.5
    chances = 0.15 + 0.75 * expit(2 * scores[:, 0])
    drawn = np.flatnonzero(rng.random(3 * n) < chances)[:n]
    frame = visits(rng, scores[drawn])
    frame["weight"] = 1 / chances[drawn][frame.subject]
    rows = []
    for weights in (None, "weight"):
        data = geofpca.LongitudinalData.from_frame(frame, weights=weights)
        fit = geofpca.fit(data, domain=(0, 1))
        bounds = fit.intervals(time=TIMES).isel(component=slice(2))
        for name, estimate, truth, ends in (
            ("mean", fit.mean(TIMES), mean(TIMES), bounds.mean_function),
            ("eigenvalue 1", fit.eigenvalues[0], VARIANCES[0], bounds.eigenvalues[0]),
            ("eigenvalue 2", fit.eigenvalues[1], VARIANCES[1], bounds.eigenvalues[1]),
            ("eigenfunction 1", fit.eigenfunctions(TIMES)[0], 1, bounds.eigenfunctions[0]),
            ("noise", fit.noise_variance, NOISE, bounds.noise_variance),
        ):
            covered = (ends.values[..., 0] <= truth) & (truth <= ends.values[..., 1])
            error = float(np.mean(np.asarray(estimate) - truth))
            rows.append(
                {"weighted": bool(weights), "of": name, "bias": error, "covered": covered.mean()}
            )
    return rows


def repeats(seed, case):
    """How far whole weights are from repeated subjects, for a given model with no penalty."""
    rng = np.random.default_rng(seed)
    frame = visits(rng, rng.normal(size=(100, 2)) * VARIANCES**0.5)
    frame["weight"] = rng.integers(1, 5, 100)[frame.subject]
    frame["other"] = frame.curve * frame.time + rng.normal(size=len(frame)) / 2
    copies = frame.loc[frame.index.repeat(frame.weight)]
    copies = copies.assign(subject=4 * copies.subject + copies.groupby(level=0).cumcount())
    value = ["value", "other"] if "outcomes" in case else "value"
    options = {"n_basis": 6, "n_components": 2, "mean_n_basis": 6, "mean_penalty": 0} | REPEATS[
        case
    ]
    ours, theirs = (
        geofpca.fit(geofpca.LongitudinalData.from_frame(own, value=value, weights=by), **options)
        for own, by in ((frame, "weight"), (copies, None))
    )
    gaps = {
        name: float(abs(one - other).max() / abs(other).max())
        for name, one, other in (
            ("mean", ours.mean(), theirs.mean()),
            ("covariance", ours.covariance(), theirs.covariance()),
        )
    }
    return [gaps | {"eigenvalues": float(abs(ours.eigenvalues / theirs.eigenvalues - 1).max())}]


def leaving(seed, cause):
    """Subjects leave with the hazard exp(x), where x is how far they lie above the mean."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(1000, 2)) * VARIANCES**0.5
    frame = visits(rng, scores).sort_values(["subject", "time"])
    level = frame.curve if cause == "true curve" else frame.groupby("subject").value.shift()
    gap = frame.groupby("subject").time.diff()
    hazard = np.exp(level - mean(frame.time - gap * (cause == "last reading")))
    gone = (rng.exponential(size=len(frame)) < hazard * gap).groupby(frame.subject).cummax()
    data = geofpca.LongitudinalData.from_frame(frame[~gone])
    errors = geofpca.fit(data, n_basis=2, n_components=2).mean(TIMES).values - mean(TIMES)
    return [{f"t = {t}": error for t, error in zip(TIMES, errors, strict=True)}]


def tests(n, seed, kind):
    """No covariate has an effect, except under "power"."""
    rng = np.random.default_rng([seed, n])
    frame = visits(rng, rng.normal(size=(n, 2)) * VARIANCES**0.5)
    arm, site, age = rng.permutation(n) % 2, rng.permutation(n) % 3, rng.normal(50, 10, n)
    frame = frame.assign(
        arm=arm.astype(str)[frame.subject],
        site=site.astype(str)[frame.subject],
        age=age[frame.subject],
        dose=rng.integers(0, 3, len(frame)),
        drug=(frame.time > rng.random(n)[frame.subject]).astype(str),
    )
    options = {
        "arms": {"varying_effects": "arm"},
        "power": {"varying_effects": "arm"},
        "several": {"varying_effects": ["site", "drug"], "constant_effects": ["age", "dose"]},
        "binary": {"varying_effects": "arm", "family": "binomial", "n_basis": 2, "n_components": 1},
    }[kind]
    if kind == "power":
        frame["value"] += (frame.arm == "1") * frame.time * (40 / n) ** 0.5 * 1.5
    if kind == "binary":
        frame["value"] = rng.binomial(1, expit(frame.curve - 1))
    data = geofpca.LongitudinalData.from_frame(
        frame, covariates=["arm", "site", "age"], visit_covariates=["dose", "drug"]
    )
    p_values = geofpca.fit(data, **options).effect_tests().p_value
    return [{"effect": own.effect.item(), "rejected": own.item() < 0.05} for own in p_values]


def eigenvalues(n, seed, tails, design):
    """Two arms, whose eigenvalues are the same except under "power"."""
    rng = np.random.default_rng([seed, n])
    scores = rng.normal(size=(n, 2)) if tails == "normal" else rng.standard_t(4, (n, 2)) / 2**0.5
    arm = rng.permutation(n) < n * (0.2 if design == "unequal" else 0.5)
    if design == "power":
        scores[arm, 0] *= (2.5 if n == 100 else 1.6) ** 0.5
    frame = visits(rng, scores * VARIANCES**0.5)
    frame["arm"] = arm[frame.subject]
    frame["weight"] = np.exp(rng.normal(size=n) / 2 + arm)[frame.subject]
    if design == "fewer visits":
        frame = frame[~frame.arm | (frame.groupby("subject").cumcount() < 2)]
    weights = "weight" if design == "weights" else None
    data = geofpca.LongitudinalData.from_frame(frame, covariates=["arm"], weights=weights)
    fit = geofpca.fit(data, eigenvalue_effects="arm", n_basis=2, n_components=2, mean_n_basis=6)
    row = {"rejected": fit.effect_tests().p_value.item() < 0.05}
    if design == "equal":
        lower, upper = fit.intervals(time=[]).eigenvalue_effects.values.T
        row["covered"] = np.mean((lower <= 0) & (upper >= 0))
    return [row]


def main():
    parser = arguments(__doc__, 1000)
    parser.add_argument("part", choices=["weights", "repeats", "dropout", "tests", "eigenvalues"])
    parser.add_argument("--kinds", nargs="+", default=["arms", "several", "binary", "power"])
    args = parser.parse_args()
    seeds = range(args.replicates)
    if args.part == "weights":
        table = run(sampling, [{"n": 400, "seed": seed} for seed in seeds], args)
        show(
            "400 subjects",
            table.groupby(["weighted", "of"])[["bias", "covered"]].agg(mean_and_error),
        )
    elif args.part == "repeats":
        table = run(repeats, [{"seed": s, "case": c} for c in REPEATS for s in seeds], args)
        gaps = table.drop(columns="seed").groupby("case").agg(["median", "max"])
        show("Relative differences", gaps.map("{:.1e}".format))
    elif args.part == "dropout":
        tasks = [{"seed": s, "cause": c} for c in ("last reading", "true curve") for s in seeds]
        table = run(leaving, tasks, args).drop(columns="seed")
        show("Bias of the mean", table.groupby("cause").agg(mean_and_error))
    elif args.part == "eigenvalues":
        cases = [(design, n) for design in ("equal", "power") for n in (100, 400)]
        cases += [(design, 100) for design in ("unequal", "fewer visits", "weights")]
        tasks = [
            {"n": n, "seed": seed, "tails": tails, "design": design}
            for design, n in cases
            for tails in ("normal", "t4")
            for seed in seeds
        ]
        table = run(eigenvalues, tasks, args).groupby(["design", "n", "tails"])
        show("Rejected at 5%", table[["rejected", "covered"]].agg(mean_and_error))
    else:
        tasks = [
            {"n": n, "seed": s, "kind": k} for k in args.kinds for n in (40, 400) for s in seeds
        ]
        rates = (
            run(tests, tasks, args).groupby(["kind", "effect", "n"]).rejected.agg(mean_and_error)
        )
        show("Rejected at 5%", rates.unstack())


if __name__ == "__main__":
    main()
