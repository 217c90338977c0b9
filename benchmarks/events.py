"""The joint model of curves and an event: its bias, coverage and calibration, and its cost."""

import time

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from speed import alone, product
from threadpoolctl import threadpool_limits

import geofpca

# The log hazard ratio for one unit of the curve, for each cause, and whether entry is late.
DESIGNS = {
    "one cause": ([1.0], False),
    "no association": ([0.0], False),
    "two causes": ([1.0, -0.5], False),
    "late entry": ([1.0], True),
}
STEPS, TIMES = 500, np.linspace(0.05, 0.95, 10)
LANDMARK, HORIZON = 0.3, 0.4


def mean(t):
    return t + 0.5 * np.sin(2 * np.pi * t)


def cohort(design, n, seed):
    """Six visits are planned, with noise of sd 1. Only those who last until entry are seen."""
    (ratios, late), rng = DESIGNS[design], np.random.default_rng(seed)
    level, tilt, z = rng.normal(size=(n, 1)), rng.normal(size=(n, 1)), rng.random(n) < 0.5
    ends = [rng.uniform(0.5, 2, n).clip(max=1)]

    def curves(t, who=slice(None)):
        return mean(t) + level[who] + tilt[who] * np.cos(np.pi * t)

    for ratio, rate in zip(ratios, (0.7, 0.4), strict=False):
        ends.append(rng.exponential(size=n) / rate / np.exp(0.5 * z))
        for who in np.array_split(np.arange(n), 1 + n // 5000):
            each = np.exp(ratio * curves((np.arange(STEPS) + 0.5) / STEPS, who)) / STEPS
            # The share of each step that passes before the hazard adds up to the draw.
            passed = ((ends[-1][who, None] - each.cumsum(1)) / each + 1).clip(0, 1).mean(1)
            ends[-1][who] = np.where(passed < 1, passed, 2)
    end, entry = np.min(ends, 0), late * rng.uniform(-0.2, 0.4, n).clip(0)
    t = entry[:, None] + (1 - entry[:, None]) * rng.random((n, 6)) * (np.arange(6) > 0)
    y, (i, j) = rng.normal(curves(t)), np.nonzero(t < end[:, None])
    traits = {"z": 1.0 * z, "end": end, "cause": np.argmin(ends, 0), "entry": entry}
    frame = pd.DataFrame({"subject": i, "time": t[i, j], "value": y[i, j]})
    roles = {"event": "cause", "event_time": "end", "entry": "entry" if late else None}
    frame = frame.assign(**{name: own[i] for name, own in traits.items()})
    return frame, geofpca.LongitudinalData.from_frame(frame, covariates=["z"], **roles)


def joint(design, seed):
    frame, data = cohort(design, 500, [6, seed])
    fit = geofpca.fit(data, domain=(0, 1), hazard_effects="z")
    logs = np.log(fit.hazard_ratios().to_dataarray().values).reshape(3, -1, 2)
    truth = np.array([[ratio, 0.5] for ratio in DESIGNS[design][0]])
    errors, held = logs[0] - truth, (logs[1] < truth) & (truth < logs[2])
    lower, upper = fit.intervals(time=TIMES).mean_function.values.T
    row = {
        "association": errors[0, 0],
        "second association": errors[-1, 0] if len(errors) > 1 else np.nan,
        "covariate": errors[0, 1],
        **{f"mean at {t:.2f}": fit.mean(t).item() - mean(t) for t in TIMES},
        "association covered": held[:, 0].mean(),
        "covariate covered": held[:, 1].mean(),
        "mean covered": np.mean((lower < mean(TIMES)) & (mean(TIMES) < upper)),
    }
    # New subjects, of whom those still followed at the horizon's end or struck by then are known.
    frame, data = cohort(design, 500, [7, seed])
    risks = fit.risk(data, landmark=LANDMARK, horizon=HORIZON).estimate.values
    ends = frame.groupby("subject").first().assign(risk=risks.reshape(len(risks), -1)[:, 0])
    ends = ends[(ends.entry <= LANDMARK) & (ends.end > LANDMARK)]
    struck = (ends.cause == 1) & (ends.end <= LANDMARK + HORIZON)
    observed = struck / np.minimum((2 - ends.end) / 1.5, 1)
    for k, gap in enumerate((ends.risk - observed).groupby(pd.qcut(ends.risk, 3, False)).mean()):
        row[f"risk less observed, third {k + 1}"] = gap
    return [row]


def untidy(design, seed):
    """Yearly visits of 500 subjects for 5 years, a falling baseline and a log ratio of 0.7."""
    rng, n, grid = np.random.default_rng([8, seed]), 500, np.linspace(0, 5, STEPS + 1)[1:]
    level, slope = rng.normal(size=(n, 1)), rng.normal(0.1, 0.15, (n, 1))
    hazard = 0.2 * np.exp(0.7 * (level + slope * grid) - 0.5 * grid) * 5 / STEPS
    first = [np.interp(rng.exponential(), own, grid, right=9) for own in hazard.cumsum(1)]
    ends = np.array([np.full(n, 5), first, rng.exponential(100, n)])[: 2 + (design == "rare cause")]
    end, cause = ends.min(0), ends.argmin(0)
    i, t = np.nonzero(np.arange(5) < end[:, None])
    value = rng.normal(level[i, 0] + slope[i, 0] * t, 0.4)
    end = np.ceil(end) if design == "dated at visits" else end
    frame = pd.DataFrame({"subject": i, "time": t, "value": value, "end": end[i], "how": cause[i]})
    fit = geofpca.fit(geofpca.LongitudinalData.from_frame(frame, event="how", event_time="end"))
    error = np.log(fit.hazard_ratios().estimate.values.flat[0]) - 0.7
    return [{"association": error, "converged": float(fit.converged)}]


def _seconds(data, **options):
    start = time.process_time()
    geofpca.fit(data, **options)
    return time.process_time() - start


def _large(n):
    return _seconds(cohort("one cause", n, 0)[1], hazard_effects="z")


def cost():
    frame = geofpca.datasets.table("pbcseq")
    frame = frame.assign(time=frame.day / 365.25, end=frame.futime / 365.25, dead=frame.status == 2)
    data = geofpca.LongitudinalData.from_frame(
        frame.assign(value=np.log(frame.bili)),
        subject="id",
        covariates=["age"],
        event="dead",
        event_time="end",
    )
    lines = {"n_basis": 2, "n_components": 2, "mean_n_basis": 2, "hazard_knots": [2, 4, 6, 8]}
    for name, options in (("Straight lines", lines), ("The default", {})):
        seconds = min(_seconds(data, hazard_effects="age", **options) for _ in range(2))
        print(f"{name} on log bilirubin: {seconds / product():.0f} products")
    few, many = (alone(_large, n) for n in (10_000, 100_000))
    print(f"100,000 subjects take {many[0] / few[0]:.1f} times 10,000's, in {many[2]:.2f} GiB")


def main():
    parser = arguments(__doc__, 200)
    parts = ["accuracy", "untidy", "cost"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    studies = {"accuracy": (joint, DESIGNS), "untidy": (untidy, ["rare cause", "dated at visits"])}
    for study, designs in (studies[part] for part in args.only if part in studies):
        tasks = [{"design": name, "seed": k} for k in range(args.replicates) for name in designs]
        table = run(study, tasks, args).drop(columns="seed").groupby("design", sort=False)
        show("Bias and coverage", table.agg(mean_and_error).T)
    if "cost" in args.only:
        with threadpool_limits(1):
            cost()


if __name__ == "__main__":
    main()
