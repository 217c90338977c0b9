"""How often the checks of a family fire, "auto" takes a transform, and skew passes for groups."""

import warnings

import numpy as np
import pandas as pd
from families import functions, mean
from runner import arguments, run, show
from scipy.special import expit

import geofpca
from geofpca import LongitudinalData

SIZE = {"n_basis": 4, "n_components": 2}
WORDS = {"overdispersed": "are overdispersed", "zeros": "too many zeros"}
# The family that is fitted, and what is wrong with the values.
CASES = [
    *((family, fault) for family in ("poisson", "binomial") for fault in ("", "wider", "zeros")),
    *((f, fault) for f in ("negative_binomial", "beta_binomial") for fault in ("", "zeros")),
]


def curves(seed, n=200):
    """At 4 to 8 visits each, with the eigenvalues 0.5 and 0.25."""
    rng = np.random.default_rng([3, seed])
    subject = np.repeat(np.arange(n), rng.integers(4, 9, n))
    t, scores = rng.random(len(subject)), rng.normal(size=(n, 2)) * np.sqrt([0.5, 0.25])
    latent = mean(t) + (scores[subject].T * functions(t)).sum(0)
    return pd.DataFrame({"subject": subject, "time": t}), latent, rng


def family_check(family, fault, seed):
    """Counts of about 10, or shares of 30 trials.

    "wider" has the dispersion 0.2, as the wider families always do. "zeros" sets 15% to zero.
    """
    frame, latent, rng = curves(seed)
    n, wide = len(latent), fault == "wider" or "_" in family
    if family in ("poisson", "negative_binomial"):
        value = rng.poisson(10 * np.exp(latent) * (rng.gamma(5, 0.2, n) if wide else 1))
    else:
        p, frame["trials"] = expit(latent), 30
        value = rng.binomial(30, rng.beta(5 * p, 5 * (1 - p)) if wide else p)
    frame["value"] = value * ((rng.random(n) > 0.15) | (fault != "zeros"))
    data = LongitudinalData.from_frame(frame, trials="trials" if "trials" in frame else None)
    said = " ".join(geofpca.fit(data, family=family, **SIZE).warnings)
    return [{name: words in said for name, words in WORDS.items()}]


def skew(values, seed):
    """Normal values with a noise sd of 0.3, or their exponentials."""
    frame, latent, rng = curves(seed)
    z = latent + 0.3 * rng.normal(size=len(latent))
    value = {"normal": 6 + z, "lognormal": np.exp(z), "mildly lognormal": np.exp(0.3 * z)}[values]
    data = LongitudinalData.from_frame(frame.assign(value=value))
    chosen, fit = geofpca.fit(data, transform="auto", **SIZE).transform, geofpca.fit(data, **SIZE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        count = geofpca.cluster(fit).sizes["cluster"]
    warned = any("only skew" in str(own.message) for own in caught)
    row = {"left alone": chosen is None, "log": chosen == "log"}
    return [row | {"one group": count == 1, "groups, with a warning": warned}]


def main():
    args = arguments(__doc__, 100).parse_args()
    seeds = range(args.replicates)
    kinds = "normal", "lognormal", "mildly lognormal"
    results = run(skew, [{"values": own, "seed": seed} for own in kinds for seed in seeds], args)
    show("In percent", 100 * results.drop(columns="seed").groupby("values", sort=False).mean())
    tasks = [{"family": f, "fault": own, "seed": seed} for f, own in CASES for seed in seeds]
    groups = run(family_check, tasks, args).drop(columns="seed").groupby(["family", "fault"])
    show("Warnings, in percent", 100 * groups.mean())


if __name__ == "__main__":
    main()
