"""Groups of trajectories, against the true model's memberships and k-means on the scores."""

import numpy as np
import pandas as pd
from runner import arguments, mean_and_error, run, show
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal
from sklearn.cluster import KMeans

import geofpca

NOISE = 0.5
# Each group's share, mean scores, and sd of the scores.
SETTINGS = {
    "one": [(1, (0, 0), (1.5, 0.7))],
    "two": [(0.7, (-0.6, 0), (0.5, 0.5)), (0.3, (1.4, 0), (0.5, 0.5))],
    "two, by slope": [(0.6, (0, -0.7), (1.5, 0.35)), (0.4, (0, 1.05), (1.5, 0.35))],
    "two, unequal spread": [(0.7, (-0.7, 0), (0.3, 0.3)), (0.3, (1.6, 0.3), (0.9, 0.7))],
    "three": [
        (0.5, (-1.2, -0.4), (0.5, 0.35)),
        (0.3, (1.6, -0.4), (0.5, 0.35)),
        (0.2, (0.5, 1.4), (0.5, 0.35)),
    ],
}


def functions(time):
    return np.column_stack([np.ones_like(time), 2**0.5 * np.cos(np.pi * time)])


def accuracy(found, truth):
    table = pd.crosstab(found, truth).to_numpy()
    return table[linear_sum_assignment(-table)].sum() / len(truth)


def study(setting, seed, n=400):
    rng, (shares, means, sds) = (
        np.random.default_rng(seed),
        map(np.array, zip(*SETTINGS[setting], strict=True)),
    )
    truth = rng.choice(len(shares), n, p=shares)
    scores = means[truth] + sds[truth] * rng.normal(size=(n, 2))
    times = [rng.random(count) for count in rng.integers(2, 8, n)]
    curves = [
        functions(t) @ own + NOISE * rng.normal(size=len(t))
        for t, own in zip(times, scores, strict=True)
    ]
    values = [own + np.sin(3 * t) for t, own in zip(times, curves, strict=True)]
    fit = geofpca.fit(geofpca.LongitudinalData.from_lists(times, values))
    chosen = geofpca.cluster(fit)
    row = {"right number": chosen.sizes["cluster"] == len(shares)}
    if len(shares) == 1:
        return [row]

    def likeliest(f, y):
        noise = NOISE**2 * np.eye(len(y))
        each = (
            multivariate_normal(f @ m, f * sd**2 @ f.T + noise)
            for m, sd in zip(means, sds, strict=True)
        )
        return np.argmax(np.log(shares) + [own.logpdf(y) for own in each])

    rivals = {
        "true model": np.array([*map(likeliest, map(functions, times), curves)]),
        "cluster": chosen.group.values,
        "k-means": KMeans(len(shares), n_init=10, random_state=0).fit_predict(
            fit.scores().estimate
        ),
    }
    return [row | {name: 100 * accuracy(own, truth) for name, own in rivals.items()}]


def main():
    args = arguments(__doc__, 100).parse_args()
    tasks = [
        {"setting": name, "seed": seed} for name in SETTINGS for seed in range(args.replicates)
    ]
    table = run(study, tasks, args).drop(columns="seed").groupby("setting", sort=False)
    show("400 subjects with 2 to 7 visits", table.agg(lambda own: mean_and_error(own, 2)))


if __name__ == "__main__":
    main()
