"""A user's program, written against the release at commit 914eda1. It is never edited.

It uses what that release added. `python program_2.py` under it wrote expected_2.json. Estimates
are recorded wherever `n_basis` is given. Of automatic choices, intervals and full bands, which may
get better, only the layout is. So it is of the test on the eigenvalues and of `population_mean`
with covariates, which that release had wrong.
"""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from program import layout, numbers

import geofpca
from geofpca import LongitudinalData, plot
from geofpca.cli import main

TIMES = [0.2, 0.7]
SIZE = {"n_basis": 2, "n_components": 2}
LEVEL = {"n_basis": 1, "n_components": 1}
# How to read the table, and how to fit it.
FITS = {
    "knots": ({"value": "y"}, {"n_basis": 6, "n_components": 2, "knots": "visits"}),
    "varying noise": ({"value": "y"}, SIZE | {"noise": "varying", "knots": "even"}),
    "serial noise": ({"value": "drifting"}, SIZE | {"noise": "serial"}),
    "heavy noise": ({"value": "stray"}, SIZE | {"noise": "heavy"}),
    "every noise": ({"value": "drifting"}, LEVEL | {"noise": ["varying", "serial", "heavy"]}),
    "outcomes": ({"value": ["y", "z"]}, SIZE),
    "options by outcome": (
        {"value": ["y", "z"], "covariates": ["age"]},
        {
            "n_basis": {"y": 3, "z": 2},
            "n_components": 2,
            "noise": {"y": "varying", "z": "constant"},
            "scale": {"y": 1, "z": 5},
            "domain": (0, 1),
            "constant_effects": "age",
        },
    ),
    "yes or no": ({"value": "yes"}, LEVEL | {"family": "binomial"}),
    "trials": ({"value": "hits", "trials": "size"}, SIZE | {"family": "binomial"}),
    "poisson": ({"value": "count", "exposure": "size"}, SIZE | {"family": "poisson"}),
    "negative binomial": ({"value": "bursts"}, LEVEL | {"family": "negative_binomial"}),
    "censored": ({"value": "limited", "censored": "side"}, SIZE),
    "families by outcome": (
        {"value": ["y", "count"], "exposure": {"count": "size"}},
        LEVEL | {"family": {"count": "poisson"}},
    ),
    "weights": (
        {"value": "y", "weights": "weight", "covariates": ["arm", "age"]},
        SIZE | {"varying_effects": "arm", "eigenvalue_effects": "age"},
    ),
    "changing covariates": (
        {"value": "dosed", "visit_covariates": ["dose", "drug"]},
        SIZE | {"constant_effects": "dose", "varying_effects": "drug"},
    ),
}


def table(n=80):
    """Two kinds of subject, measured in many ways. NumPy never changes this generator's stream."""
    rng = np.random.RandomState(0)
    subject = np.repeat(np.arange(n), 6)
    time, rows = np.sort(rng.uniform(size=(n, 6)) ** 1.5).ravel().round(4), len(subject)
    level = (0.35 * rng.normal(size=n) + np.where(np.arange(n) % 3, -0.6, 1.2))[subject]
    slope, age = rng.normal(size=(2, n))[:, subject]
    curve, noise = level + slope * (2 * time - 1) * 0.6 + np.sin(3 * time), rng.normal(size=rows)
    y, chance = curve + (0.2 + 0.2 * time) * noise, 1 / (1 + np.exp(0.5 - curve))
    size, dose = rng.randint(2, 7, rows), rng.randint(0, 3, rows)
    on = time > rng.uniform(0, 0.6, n)[subject]
    rates, phases = rng.normal(0, 12, (2, 20, n))[..., subject]
    columns = {
        "y": y,
        "z": 20 + 4 * slope + 2 * level * time + rng.normal(size=rows),
        "drifting": y + 0.2 * np.cos(rates * time + phases).sum(0),
        "stray": curve + 0.2 * rng.standard_t(3, rows),
        "yes": rng.binomial(1, chance),
        "hits": rng.binomial(size, chance),
        "count": rng.poisson(size * np.exp(curve)),
        "bursts": rng.negative_binomial(2, 2 / (2 + np.exp(1 + curve))),
        "limited": y.clip(-0.5, 2.5),
        "side": np.sign(y - y.clip(-0.5, 2.5)),
        "dosed": y + 0.5 * dose + on * time,
        "size": size,
        "dose": dose,
        "drug": np.where(on, "on", "off"),
        "arm": np.where(subject % 2, "b", "a"),
        "age": 50 + 10 * age,
        "weight": 1 + subject % 4 / 2,
    }
    return pd.DataFrame({"subject": subject, "time": time} | columns).round(4)


def fitted(name):
    reading, options = FITS[name]
    return geofpca.fit(LongitudinalData.from_frame(table(), **reading), **options)


def known(array):
    return [None if np.isnan(number) else number for number in numbers(array)]


def one_fit(name):
    fit = fitted(name)
    families = list(fit.family.values()) if fit.outcomes[1:] else [fit.family]
    curves = fit.predict(time=TIMES, plug_in=True, response=True).isel(subject=[0, 7])
    tests = fit.effect_tests()
    fit.save("fit.nc", include_data=False)
    found = {
        "model": [fit.outcomes, fit.family, fit.n_basis, fit.n_components, fit.knots, fit.noise],
        "state": [fit.converged, fit.singular],
        "eigenvalues": numbers(fit.eigenvalues),
        "log_likelihood": fit.log_likelihood,
        "cv_score": fit.cv_score,
        "mean": numbers(fit.mean(TIMES)),
        "typical": numbers(fit.mean(TIMES, response=True)),
        "eigenfunctions": numbers(fit.eigenfunctions(TIMES)),
        "correlation": numbers(fit.correlation(TIMES)),
        "effects": numbers(fit.effects(TIMES)),
        "eigenvalue_effects": numbers(fit.eigenvalue_effects),
        "reference": fit.reference,
        "tested": tests.effect.values.tolist(),
        "tests of the mean": numbers(tests.isel(effect=tests.on != "eigenvalues").to_dataarray()),
        "scores": numbers(geofpca.load("fit.nc").scores(fit.data).estimate[[0, 7]]),
        "curves": numbers(curves[["estimate", "sd", "lower", "upper"]].to_dataarray()),
        "log_density": numbers(fit.log_density()[:2]),
        "residuals": numbers(fit.residuals()[:3]),
        "columns": dict.fromkeys(fit.data.to_frame(), True),
        "layouts": {
            "predict": layout(fit.predict(time=TIMES)),
            "intervals": layout(fit.intervals(time=TIMES)),
            "tests": layout(tests),
            "population_mean": layout(fit.population_mean()),
            "covariance": layout(fit.covariance(TIMES)),
        },
    }
    if not fit.reference:
        found["population_mean"] = numbers(fit.population_mean(TIMES))
    if "gaussian" in families:
        found["noise"] = known(fit.noise_variance) + known(fit.noise_sd(TIMES))
        found["layouts"]["outliers"] = layout(fit.outliers())
    if families == ["gaussian"]:
        new = fit.predict(time=TIMES, noise=True, plug_in=True).isel(subject=0)
        found["new observation"] = numbers(new[["estimate", "sd"]].to_dataarray())
    if "negative_binomial" in families:
        found["dispersion"] = fit.dispersion
    if fit.outcomes[1:]:
        shares = fit.scale, fit.outcome_shares, fit.outcome_explained
        found["outcomes"] = [known(own) for own in shares]
    return found


def other_subjects():
    doses, both, frame = fitted("changing covariates"), fitted("outcomes"), table()[:12]
    by_subject = pd.Series(np.arange(80) % 2)
    given = {"one": 2, "by time": [0, 1], "by subject": by_subject}
    found = {
        name: numbers(doses.predict(time=TIMES, covariates={"dose": own}).estimate[:2])
        for name, own in given.items()
    }
    kind, assumed = (
        doses.mean(TIMES, covariates={"drug": "on"}, level=0.9),
        doses.predict(time=TIMES),
    )
    from_y = both.predict(LongitudinalData.from_frame(frame, value="y"), TIMES)
    return found | {
        "kind": numbers(kind),
        "band": [kind.lower.dims, kind.upper.dims],
        "intervals": layout(doses.intervals(time=TIMES, covariates={"dose": 1})),
        "assumed": [numbers(assumed.assumed_dose[:3]), assumed.assumed_drug[:3].values.tolist()],
        "unmeasured": numbers(from_y.estimate.sel(outcome="z")),
    }


def containers():
    frame = table(2)
    long = frame.melt(["subject", "time"], ["y", "z"], "test", "value")
    Path("limits.csv").write_text("subject,time,value\n1,0,<50\n1,1,70\n2,0,>900\n2,1,60\n")
    roles = {"exposure": frame["size"], "weights": frame.weight}
    built = {
        "long": LongitudinalData.from_frame(long, outcome="test").between(0.1, 0.5),
        "arrays": LongitudinalData.from_arrays(
            frame.subject,
            frame.time,
            frame["count"],
            visit_covariates={"dose": frame.dose},
            **roles,
        ),
        "lists": LongitudinalData.from_lists(
            [[0, 1], [2]], [[3, 4], [5]], trials=[[5, 6], [7]], weights=[1, 2]
        ),
        "limits": geofpca.read("limits.csv", censored=True),
    }
    return {
        name: {
            "outcomes": data.outcomes,
            "weights": None if data.weights is None else numbers(data.weights),
            "numbers": {c: numbers(v) for c, v in data.to_frame().select_dtypes("number").items()},
        }
        for name, data in built.items()
    }


def groups():
    fit = fitted("weights")
    found = geofpca.cluster(fit, 2, time=TIMES, seed=1)
    new = LongitudinalData.from_frame(table()[:18], **FITS["weights"][0])
    assigned = geofpca.cluster(fit, data=new, groups=found.drop_dims("subject"))
    names = "share", "curve", "score_mean", "score_covariance", "certainty", "separation"
    return {name: numbers(found[name]) for name in names} | {
        "group": found.group.values[:12].tolist(),
        "assigned": numbers(assigned.probability),
        "layout": layout(geofpca.cluster(fit)),
    }


def default_fit():
    fit = geofpca.fit(LongitudinalData.from_frame(table(30), value="y"), knots="auto", noise="auto")
    return {"choices": layout(fit.choices), "coordinates": dict.fromkeys(fit.choices.coords, True)}


def plots():
    import matplotlib.pyplot as plt

    fit = fitted("options by outcome")
    calls = {
        "mean": {"outcome": "z"},
        "follow_up": {"outcome": "y", "data": fit.data},
        "effect": {"covariate": "age", "outcome": "y", "level": 0.9},
        "groups": {"groups": geofpca.cluster(fit, 2), "outcome": "y"},
        "outcome_shares": {},
    }
    drawn = {}
    for name, options in calls.items():
        figure, ax = plt.subplots()
        drawn[name] = getattr(plot, name)(fit, ax=ax, **options) is ax and ax.has_data()
        plt.close(figure)
    return drawn


def dask():
    import dask.dataframe as dd

    reading, options = FITS["weights"]
    data = geofpca.DistributedData.from_dask(dd.from_pandas(table(), 2), **reading)
    fit = geofpca.fit(data, **options | {"eigenvalue_effects": ()})
    return {"eigenvalues": numbers(fit.eigenvalues), "tests": numbers(fit.effect_tests().statistic)}


def described(function):
    return {
        p.name: f"{'keyword' if p.kind is p.KEYWORD_ONLY else place}: "
        f"{'required' if p.default is p.empty else repr(p.default)}"
        for place, p in enumerate(inspect.signature(function).parameters.values())
        if p.kind is not p.VAR_KEYWORD
    }


def signatures():
    from geofpca import sklearn

    owners = {
        geofpca: "cluster fit load read simulate",
        geofpca.datasets: "cd4 pbcseq table",
        LongitudinalData: "between from_frame from_arrays from_lists from_xarray to_frame",
        geofpca.DistributedData: "between from_dask from_parquet",
        geofpca.Fit: "correlation covariance effect_tests effects eigenfunctions intervals "
        "log_density mean noise_sd outliers population_mean predict prune residuals save scores "
        "to_datatree",
        plot: "convergence correlation covariance design effect eigenfunctions follow_up groups "
        "mean modes outcome_shares residuals scores scree selection trajectories",
        sklearn: "FunctionalPCA by_subject",
    }
    return {
        f"{owner.__name__.rpartition('.')[2]}.{name}": described(getattr(owner, name))
        for owner, names in owners.items()
        for name in names.split()
    }


def posterior_signatures():
    from geofpca import bayes

    names = "Priors", "compare", "mle_point", "model", "plot", "sample"
    return {name: described(getattr(bayes, name)) for name in names}


def command_line():
    def run(line):
        words = line.split()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = main(words)
        folder = Path(words[words.index("--out") + 1])
        found = {"status": status, "files": {p.name: True for p in folder.glob("[!.]*")}}
        for path in folder.glob("*.csv"):
            own = pd.read_csv(path)
            found[path.name] = dict.fromkeys(own, True)
            if path.stem in ("eigenvalues", "mean", "effects", "scores", "trajectories"):
                found[path.stem] = known(own.estimate[:4])
        if (folder / "groups.nc").exists():
            found["shares"] = numbers(xr.load_dataset(folder / "groups.nc").share)
        return found

    table().to_csv("visits.csv", index=False)
    long = table().melt(["subject", "time", "size", "side"], ["limited", "hits", "count"], "test")
    long.to_csv("long.csv", index=False)
    lines = {
        "covariates": "fit visits.csv --out a --value dosed --weights weight --visit-covariates "
        "dose --constant-effects dose --n-basis 2 --n-components 2 --knots visits --noise varying "
        "--between 0 0.95 --groups 2 --subject-tables csv",
        "as if": "predict a/fit.nc visits.csv --out b --between 0 0.9 --at 0.2 0.7 --groups "
        "--covariates dose=2",
        "families": "fit long.csv --out c --outcome test --censored limited=side --trials "
        "hits=size --exposure count=size --family hits=binomial --family count=poisson "
        "--scale limited=2 --n-basis 1 --n-components 1 --response --subject-tables none",
        "rates": "predict c/fit.nc long.csv --out d --at 0.2 0.7 --response",
    }
    return {name: run(line) for name, line in lines.items()}


PARTS = {f"fit: {name}": partial(one_fit, name) for name in FITS} | {
    part.__name__: part
    for part in (
        other_subjects,
        containers,
        groups,
        default_fit,
        plots,
        dask,
        signatures,
        posterior_signatures,
        command_line,
    )
}


def run_part(name):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        return json.loads(json.dumps(PARTS[name]()))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(run_part(name), sort_keys=True)}" for name in PARTS)
    print("{\n" + ",\n".join(lines) + "\n}")
