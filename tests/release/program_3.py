"""A user's program, written against the release at commit 90a5ae4. It is never edited.

It uses what that release added. `python program_3.py` under it wrote expected_3.json. Estimates
are recorded wherever `n_basis` is given. Of automatic choices, intervals, bands and whatever is
drawn from them, which may get better, only the layout is. No wording is recorded.

Nor are the numbers that the release had wrong: competing causes without `hazard_knots`, the shares
of variance of a shrunk fit that leaves components out, the p-values of subjects under heavy noise,
and negative powers in the data's units. No events come in heaps, no visit precedes time 0, and
nobody is censored at a horizon.
"""

import contextlib
import io
import json
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from program import layout, numbers
from program_2 import described, known

import geofpca
from geofpca import LongitudinalData, plot
from geofpca.cli import main

TIMES, WINDOW = [0.2, 0.7], (0.1, 0.8)
OUTLOOK = {"landmark": 0.3, "horizon": 0.4}
LINEAR = ["average", "area", "change"]
GRADES = ["absent", "mild", "marked", "severe"]
SIZE = {"n_basis": 2, "n_components": 2}
LEVEL = {"n_basis": 1, "n_components": 1}
SHRUNK = {"n_basis": 4, "shrinkage": 10}
STEPS = {"hazard_knots": [0.45]}
Y, BOTH, SKEWED = {"value": "y"}, {"value": ["y", "z"]}, {"value": "skewed"}
TRAITS = {"covariates": ["arm", "age"]}
DEATH = {"event": "died", "event_time": "end"}
CAUSES = {"event": "cause", "event_time": "end", "no_event": 0}
# How to read the table, and how to fit it.
FITS = {
    "shrunk": (Y, {"n_basis": 6, "shrinkage": 10}),
    "shrunk, two kept": (Y, {"n_basis": 5, "n_components": 2, "shrinkage": 4, "knots": "visits"}),
    "shrunk, sizes": (Y, {"n_basis": [3, 5], "shrinkage": 100}),
    "shrunk or not": (Y, {"n_basis": 5, "shrinkage": "auto"}),
    "shrunk, varying noise": (Y, SHRUNK | {"noise": "varying", "basis": "natural"}),
    "shrunk, serial noise": ({"value": "drifting"}, SHRUNK | {"noise": "serial"}),
    "shrunk, heavy noise": ({"value": "stray"}, SHRUNK | {"noise": "heavy"}),
    "shrunk, known parts": (Y, SHRUNK | {"mean": 0.5, "noise_variance": 0.1}),
    "shrunk, smoothed mean": (SKEWED, SHRUNK | {"mean": "local_linear", "transform": "log"}),
    "shrunk, covariates": (
        Y | TRAITS | {"weights": "weight", "visit_covariates": ["dose"]},
        SHRUNK | {"varying_effects": "arm", "constant_effects": ["age", "dose"]},
    ),
    "shrunk outcomes": (BOTH, SHRUNK | {"n_basis": 3}),
    "shrunk outcomes, covariates": (
        BOTH | TRAITS,
        {
            "n_basis": {"y": 4, "z": 2},
            "n_components": 3,
            "shrinkage": 20,
            "noise": {"y": "varying", "z": "constant"},
            "scale": {"y": 1, "z": 5},
            "constant_effects": "age",
        },
    ),
    "shrunk outcomes, noise": (
        {"value": ["drifting", "stray"]},
        {"n_basis": 2, "shrinkage": 10, "noise": {"drifting": "serial", "stray": "heavy"}},
    ),
    "unshrunk, sizes": (Y, {"n_basis": [2, 4], "n_components": [1, 2], "shrinkage": 0}),
    "outcomes, any rank": (BOTH, {"n_basis": 2}),
    "log": (SKEWED | TRAITS, SIZE | {"transform": "log", "constant_effects": "arm"}),
    "log1p": ({"value": "zeros"}, SIZE | {"transform": "log1p", "noise": "varying"}),
    "root": ({"value": "zeros"}, {"n_basis": 3, "transform": "sqrt"}),
    "logit": ({"value": "share"}, SIZE | {"transform": "logit", "noise": "heavy"}),
    "power": (SKEWED, {"n_basis": [2, 4], "n_components": 2, "transform": 0.25}),
    "negative power": (SKEWED, SIZE | {"transform": -0.25}),
    "chosen transform": (SKEWED, SIZE | {"transform": "auto"}),
    "transforms by outcome": (
        {"value": ["skewed", "z"]},
        SIZE | {"transform": {"skewed": "log", "z": "none"}},
    ),
    "below": ({"value": "seen", "below": "low"}, SIZE | {"transform": "log"}),
    "ordinal": ({"value": "grade"}, SIZE | {"family": "ordinal"}),
    "labelled grades": (
        {"value": "rating", "grades": GRADES, "weights": "weight"} | TRAITS,
        LEVEL | {"family": "ordinal", "constant_effects": "arm"},
    ),
    "beta-binomial": (
        {"value": "hits", "trials": "size"},
        {"n_basis": [1, 2], "n_components": 1, "family": "beta_binomial"},
    ),
    "families by outcome": (
        {"value": ["y", "rating", "hits"], "grades": {"rating": GRADES}}
        | {"trials": {"hits": "size"}},
        LEVEL | {"family": {"rating": "ordinal", "hits": "beta_binomial"}},
    ),
    "event": (Y | DEATH | TRAITS, SIZE | {"hazard_effects": ["arm", "age"]}),
    "event, curves": (Y | DEATH, {"n_basis": 4, "n_components": 2, "hazard_knots": [0.3, 0.6]}),
    "event, three components": ({"value": "bent"} | DEATH, {"n_basis": 3, "n_components": 3}),
    "event, sizes": (Y | DEATH, {"n_basis": [1, 2], "n_components": [1, 2], "mean_n_basis": 2}),
    "event, any rank": (SKEWED | DEATH, {"n_basis": 2, "transform": "log", "hazard_knots": []}),
    "late entry": (Y | DEATH | {"entry": "entry"}, SIZE | STEPS),
    "competing causes": (Y | CAUSES | TRAITS, SIZE | STEPS | {"hazard_effects": "age"}),
    "named causes": (
        Y | {"event": "how", "event_time": "end", "entry": "entry", "no_event": ["well", "moved"]},
        LEVEL | STEPS,
    ),
    "event, heavy noise": ({"value": "stray"} | DEATH, SIZE | {"noise": "heavy"}),
    "event, weights": (
        Y | DEATH | TRAITS | {"weights": "weight"},
        LEVEL | {"noise": "varying", "constant_effects": "arm", "eigenvalue_effects": "age"},
    ),
    "event, outcomes": (BOTH | DEATH, SIZE | STEPS),
    "event, limits": (
        {"value": "seen", "below": "low"} | DEATH,
        LEVEL | {"transform": "log", "mean_n_basis": 2},
    ),
    "event, counts": (
        {"value": "count", "exposure": "size"} | DEATH,
        LEVEL | {"family": "poisson"},
    ),
    "event, grades": ({"value": "grade"} | DEATH, LEVEL | STEPS | {"family": "ordinal"}),
}


@cache
def table(leaving=False):
    """A cohort, measured in many ways. NumPy never changes this generator's stream.

    With `leaving`, a subject's visits stop when its follow-up ends.
    """
    rng, n = np.random.RandomState(3), 80
    subject, rows = np.repeat(np.arange(n), 6), 6 * n
    time = np.sort(rng.uniform(size=(n, 6))) * [0, 1, 1, 1, 1, 1]
    time = time.ravel().round(4)
    level, slope, bend, age = rng.normal(size=(4, n))[:, subject]
    curve = 0.8 * level + 0.6 * slope * (2 * time - 1) + np.sin(3 * time) + 0.3 * (subject % 2)
    y = curve + (0.25 + 0.2 * time) * rng.normal(size=rows)
    rates, phases = rng.normal(0, 12, (2, 20, n))[..., subject]
    size, chance = rng.randint(5, 15, rows), 1 / (1 + np.exp(0.5 - curve))
    grade = np.digitize(2 * curve + rng.logistic(size=rows), [0, 1.5, 3])
    # The times of two causes, and of censoring.
    waits = rng.weibull(1.5, (3, n))[:, subject] * [[1], [1.6], [3]]
    waits *= np.exp([-0.5 * level - 0.2 * age, 0.3 * level, 0 * level])
    waits[2] = np.minimum(waits[2], rng.uniform(0.85, 1.1, n)[subject])
    end, cause = 0.02 + waits.min(0), (waits.argmin(0) + 1) % 3
    columns = {
        "y": y,
        "z": 20 + 4 * slope + 2 * level * time + rng.normal(size=rows),
        "bent": y + bend * np.cos(2 * np.pi * time),
        "drifting": y + 0.2 * np.cos(rates * time + phases).sum(0),
        "stray": curve + 0.2 * rng.standard_t(3, rows),
        "skewed": np.exp(y),
        "zeros": (np.exp(y) - 0.4).clip(0),
        "share": 1 / (1 + np.exp(-curve - 0.15 * rng.standard_t(4, rows))),
        "seen": np.exp(y).clip(0.8),
        "low": (np.exp(y) < 0.8).astype(int),
        "grade": grade,
        "rating": np.take(GRADES, grade),
        "hits": rng.binomial(size, rng.beta(5 * chance, 5 * (1 - chance))),
        "count": rng.poisson(size * np.exp(curve) / 5),
        "size": size,
        "dose": rng.randint(0, 3, rows),
        "arm": np.where(subject % 2, "b", "a"),
        "age": 50 + 10 * age,
        "weight": 1 + subject % 4 / 2,
        "end": end,
        "cause": cause,
        "died": cause > 0,
        "how": np.where(cause, np.take(["", "death", "cure"], cause), "well"),
        "entry": end * rng.uniform(-0.5, 0.5, n).clip(0)[subject],
    }
    frame = pd.DataFrame({"subject": subject, "time": time} | columns).round(4)
    frame.loc[(cause == 0) & (subject % 3 == 0), "how"] = "moved"
    return frame[frame.time < frame.end] if leaving else frame


def dataset(reading, n=80):
    """The first subjects of the cohort."""
    frame = table(leaving="event" in reading)
    named = [column for column in frame if repr(column) in repr([*reading.values()])]
    frame = frame.loc[frame.subject < n, ["subject", "time", *named]]
    return LongitudinalData.from_frame(frame, **reading)


@cache
def fitted(name):
    reading, options = FITS[name]
    return geofpca.fit(dataset(reading), **options)


def labels(result):
    """The dimensions of each variable, and the names of the coordinates."""
    return layout(result) | {"coordinates": dict.fromkeys(map(str, result.coords), True)}


def one_fit(name):
    fit, (reading, options) = fitted(name), FITS[name]
    families = list(fit.family.values()) if fit.outcomes[1:] else [fit.family]
    few = dataset(reading, 3)
    density, curves = fit.log_density(few), fit.predict(few, TIMES, plug_in=True)
    found = {
        "model": [fit.outcomes, fit.family, fit.n_basis, fit.n_components, fit.knots, fit.noise],
        "added": [fit.shrinkage, fit.transform],
        "state": [fit.converged, fit.singular],
        "domain": fit.domain,
        "eigenvalues": numbers(fit.eigenvalues),
        "log_likelihood": fit.log_likelihood,
        "cv_score": fit.cv_score,
        "mean": numbers(fit.mean(TIMES)),
        "eigenfunctions": numbers(fit.eigenfunctions(TIMES)),
        "covariance": numbers(fit.covariance(TIMES)),
        "effects": numbers(fit.effects(TIMES)),
        "eigenvalue_effects": numbers(fit.eigenvalue_effects),
        "scores": numbers(fit.scores(few).to_dataarray()),
        "curves": numbers(curves[["estimate", "sd"]].to_dataarray()),
        "log_density": numbers(density),
        "residuals": numbers(fit.residuals(few)[:3]),
        "columns": dict.fromkeys(fit.data.to_frame(), True),
        "layouts": {
            "predict": layout(fit.predict(few, TIMES, response=True)),
            "intervals": layout(fit.intervals(time=TIMES)),
            "log_density": labels(density),
            "population_mean": layout(fit.population_mean(TIMES)),
        },
    }
    if not (fit.shrinkage and "n_components" in options):
        found["shares"] = numbers(fit.explained_variance_ratio)
    if "heavy" not in str(options.get("noise")):
        found["p_value"] = known(density.p_value)
    if name != "negative power":
        found["typical"] = numbers(fit.mean(TIMES, response=True))
        found["population_mean"] = numbers(fit.population_mean(TIMES))
        found["response"] = numbers(fit.predict(few, TIMES, plug_in=True, response=True).estimate)
    if "gaussian" in families:
        found["noise"] = known(fit.noise_variance) + known(fit.noise_sd(TIMES))
    if "beta_binomial" in families:
        found["dispersion"] = known(fit.dispersion)
    if "ordinal" in families:
        chances = fit.probabilities(few, TIMES)
        found["thresholds"] = known(fit.thresholds)
        found["grades"] = [chances.level.values.tolist(), numbers(chances.argmax("level"))]
        found["layouts"]["probabilities"] = layout(chances)
    if fit.outcomes[1:]:
        found["outcomes"] = [known(own) for own in (fit.scale, fit.outcome_shares)]
    if "event" in reading:
        ratios, risk = fit.hazard_ratios(), fit.risk(few, **OUTLOOK)
        found["hazard_ratios"], found["risk"] = numbers(ratios.estimate), known(risk.estimate)
        found["terms"] = {dim: ratios[dim].values.tolist() for dim in ratios.dims}
        found["layouts"] |= {"hazard_ratios": labels(ratios), "risk": labels(risk)}
    return found


def shrunk_fits():
    fit, kept = fitted("shrunk"), fitted("shrunk, two kept")
    pruned, tests = fit.prune(0.9), fitted("shrunk, covariates").effect_tests()
    new = kept.predict(time=TIMES, noise=True, plug_in=True).isel(subject=0)
    from_y = fitted("shrunk outcomes").predict(dataset(Y, 2), TIMES, plug_in=True)
    resampled = kept.intervals(time=TIMES, method="bootstrap", n_resamples=20, progress=False)
    return {
        "pruned": numbers(pruned.eigenvalues),
        "new observation": numbers(new[["estimate", "sd"]].to_dataarray()),
        "unmeasured": numbers(from_y.estimate.sel(outcome="z")),
        "tested": tests.effect.values.tolist(),
        "layouts": {
            "shares": layout(kept.explained_variance_ratio),
            "tests": layout(tests),
            "bootstrap": layout(resampled),
            "selection": labels(fit.selection),
            "outliers": layout(fit.outliers()),
            "groups": layout(geofpca.cluster(fit, 2)),
        },
    }


def risks():
    found = {}
    several = {"landmark": [0.2, 0.4], "horizon": [0.25, 0.5], "level": 0.9}
    for name, outlook in (("event", several), ("competing causes", OUTLOOK)):
        fit, others = fitted(name), dataset(FITS[name][0], 60)
        unfollowed = LongitudinalData.from_frame(table(leaving=True)[:12], **Y, **TRAITS)
        risk, own = fit.risk(unfollowed, **outlook), fit.risk_accuracy(**OUTLOOK)
        judged = fit.risk_accuracy(others, **outlook)
        found[name] = {
            "risk": numbers(risk.estimate),
            "scores": numbers(fit.scores(unfollowed).estimate),
            "accuracy": [numbers(each[["brier", "auc"]].to_dataarray()) for each in (own, judged)],
            "optimistic": [bool(each.attrs["optimistic"]) for each in (own, judged)],
            "layouts": [labels(risk), labels(judged), layout(fit.hazard_ratios(0.9))],
        }
    return found


def features():
    found = {}
    for name in ("shrunk", "log", "shrunk outcomes", "event, curves", "ordinal"):
        fit, few = fitted(name), dataset(FITS[name][0], 4)
        own = fit.features(few, WINDOW, 0.9, seed=1)
        found[name] = {
            "subjects": numbers(own.estimate.sel(feature=LINEAR)),
            "mean": numbers(fit.mean_features(WINDOW, 0.9, seed=1).estimate),
            "typical": numbers(fit.mean_features((0.3, None), response=True).estimate),
            "layouts": [labels(own), layout(fit.features(few, response=True))],
        }
    fit = fitted("shrunk, covariates")
    assumed = fit.features(dataset(FITS["shrunk, covariates"][0], 4), covariates={"dose": 2})
    gap = fit.mean_features(WINDOW, covariates={"arm": "b"}, versus={"arm": "a"})
    return found | {
        "names": dict.fromkeys(gap.feature.values.tolist(), True),
        "assumed": numbers(assumed.estimate.sel(feature=LINEAR)),
        "difference": numbers(gap.estimate),
        "layouts": [labels(assumed), labels(gap)],
        "slope_span": "slope_span" in assumed.attrs,
    }


def dates():
    frame, first = table(leaving=True), pd.Timestamp("2020-01-01")
    on = {c: first + pd.to_timedelta((1e4 * frame[c]).round(), "h") for c in ("time", "end")}
    data = LongitudinalData.from_frame(frame.assign(**on), **Y, **DEATH)
    fit = geofpca.fit(data, **LEVEL, hazard_knots=["2020-07-01"])
    risk = fit.risk(landmark="2020-05-01", horizon=pd.Timedelta(days=150))
    return {
        "hazard_ratios": numbers(fit.hazard_ratios().estimate),
        "log_likelihood": fit.log_likelihood,
        "risk": numbers(risk.estimate[:3]),
        "features": layout(fit.mean_features(("2020-02-01", "2020-12-01"))),
    }


def saved_fits():
    found = {}
    for name, whole in (
        ("shrunk outcomes, covariates", False),
        ("below", True),
        ("labelled grades", False),
        ("named causes", True),
    ):
        fit = fitted(name)
        fit.save("fit.nc", include_data=whole)
        loaded = geofpca.load("fit.nc")
        found[name] = {
            "model": [loaded.shrinkage, loaded.transform, loaded.family, loaded.n_components],
            "same data": whole and loaded.data.to_frame().equals(fit.data.to_frame()),
            "curves": numbers(loaded.predict(fit.data, TIMES, plug_in=True).estimate[:2]),
            "population_mean": numbers(loaded.population_mean()[..., ::25]),
            "intervals": layout(loaded.intervals(time=TIMES)),
            "file": layout(xr.load_dataset("fit.nc")),
            "groups": dict.fromkeys(fit.to_datatree(include_data=whole).children, True),
        }
    return found | {"risk": numbers(loaded.risk(**OUTLOOK).estimate[:2])}


def containers():
    frame = table(leaving=True).query("subject < 4")
    frame.assign(status=frame.died + 1).to_csv("visits.csv", index=False)
    ends = {"event": [0, 2], "event_time": [3, 4], "entry": [0, 1]}
    built = {
        "frame": dataset(FITS["named causes"][0], 4),
        "between": dataset(Y | CAUSES, 4).between(0.1, 0.5),
        "arrays": LongitudinalData.from_arrays(
            frame.subject,
            frame.time,
            frame.seen,
            below=frame.low > 0,
            event=frame.died,
            event_time=frame.end,
            entry=frame.entry,
        ),
        "lists": LongitudinalData.from_lists([[0, 1], [2]], [[3, 4], [5]], **ends),
        "rated lists": LongitudinalData.from_lists(
            [[0, 1], [2]], [["severe", "absent"], ["mild"]], grades=GRADES
        ),
        "xarray": LongitudinalData.from_xarray(frame.to_xarray(), **FITS["event, limits"][0]),
        "file": geofpca.read(
            "visits.csv",
            value="rating",
            grades=GRADES,
            event="status",
            event_time="end",
            entry="entry",
            no_event=1,
        ),
        "limits": geofpca.read("visits.csv", **FITS["below"][0]),
    }

    def columns(own):
        return {name: column.tolist() for name, column in own.items()}

    return {
        name: {
            "values": numbers(data.values),
            "frame": columns(data.to_frame().head(4)),
            "events": None if data.events is None else columns(data.events),
        }
        for name, data in built.items()
    }


def default_fits():
    found = {}
    for name, reading, options in (
        ("one outcome", SKEWED, {"transform": "auto", "shrinkage": "auto", "progress": None}),
        ("shrunk", Y, {"shrinkage": 10, "noise": "constant"}),
        ("event", Y | CAUSES, {"n_components": 1, "noise": "constant", "knots": "even"}),
    ):
        fit = geofpca.fit(dataset(reading, 30), **options)
        found[name] = {"choices": labels(fit.choices), "selection": labels(fit.selection)}
    return found | {"hazard_ratios": labels(fit.hazard_ratios())}


def plots():
    import matplotlib.pyplot as plt

    few = dataset(FITS["log"][0], 4)
    calls = [
        ("features", "log", {"feature": "change", "between": WINDOW, "data": few, "level": 0.9}),
        ("grades", "families by outcome", {"outcome": "rating"}),
        ("risk", "event", OUTLOOK | {"subject": 0, "level": 0.9, "response": False}),
        ("survival", "competing causes", {}),
        ("calibration", "event", OUTLOOK | {"data": fitted("event").data}),
        ("scree", "shrunk", {"components": 2}),
        ("outcome_shares", "shrunk outcomes", {"components": 2}),
        ("residuals", "beta-binomial", {}),
        ("trajectories", "log", {"subjects": [0], "response": False}),
        *((name, "log", {"response": False}) for name in ("mean", "effect", "modes", "groups")),
    ]
    drawn = {}
    for name, model, options in calls:
        figure, ax = plt.subplots()
        drawn[name] = getattr(plot, name)(fitted(model), ax=ax, **options) is ax and ax.has_data()
        plt.close(figure)
    return drawn


def scikit_learn():
    from geofpca.sklearn import FunctionalPCA, by_subject

    X = by_subject(dataset(FITS["late entry"][0]))
    model = FunctionalPCA(1, n_basis=1, options=STEPS).fit(X)
    return {
        "columns": dict.fromkeys(X, True),
        "scores": numbers(model.transform(X[:3])),
        "hazard_ratios": numbers(model.fit_.hazard_ratios().estimate),
    }


def dask():
    import dask.dataframe as dd

    reading = SKEWED | DEATH | {"entry": "entry"}
    data = geofpca.DistributedData.from_dask(dd.from_pandas(table(leaving=True), 2), **reading)
    fit = geofpca.fit(data, **LEVEL, **STEPS, transform="log", mean_n_basis=2)
    return {
        "eigenvalues": numbers(fit.eigenvalues),
        "hazard_ratios": numbers(fit.hazard_ratios().estimate),
        "risk": numbers(fit.risk(**OUTLOOK).estimate.compute().sel(subject=[0, 7])),
        "features": layout(fit.features()),
    }


def signatures():
    from geofpca import sklearn

    owners = {
        geofpca: "cluster fit load read simulate",
        geofpca.datasets: "cd4 pbcseq table",
        LongitudinalData: "between from_frame from_arrays from_lists from_xarray to_frame",
        geofpca.DistributedData: "between from_dask from_parquet",
        geofpca.Fit: "correlation covariance effect_tests effects eigenfunctions features "
        "hazard_ratios intervals log_density mean mean_features noise_sd outliers population_mean "
        "predict probabilities prune residuals risk risk_accuracy save scores to_datatree",
        plot: "calibration convergence correlation covariance design effect eigenfunctions "
        "features follow_up grades groups mean modes outcome_shares residuals risk scores scree "
        "selection survival trajectories",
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
    estimated = "eigenvalues mean scores hazard_ratios risks thresholds dispersion"

    def run(line):
        words = line.split()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = main(words)
        folder = Path(words[words.index("--out") + 1])
        found = {"status": status, "files": {p.name: True for p in folder.glob("[!.]*")}}
        for path in folder.glob("*.csv"):
            own = pd.read_csv(path)
            found[path.name] = dict.fromkeys(own, True)
            if path.stem in estimated.split():
                found[path.stem] = known(own.estimate[:4])
            if path.stem == "mean_features" or (
                path.stem == "features" and "--response" not in words
            ):
                found[path.stem] = known(own.estimate[own.feature.isin(LINEAR)][:6])
        return found

    table()[:240].to_csv("visits.csv", index=False)
    table(leaving=True).to_csv("followed.csv", index=False)
    lines = {
        "shrunk": "fit visits.csv --out a --value skewed --transform 0.25 --shrinkage 10 "
        "--n-basis 3 --mean-n-basis 4 --constant-effects arm --window 0.1 0.8 --response "
        "--missing -1e+30",
        "window": "predict a/fit.nc visits.csv --out b --at 0.2 0.7 --window 0.2 0.6",
        "event": "fit followed.csv --out c --value seen --below low --transform log --event how "
        "--event-time end --entry entry --no-event well moved cure --hazard-effects age "
        "--hazard-knots 0.45 --n-basis 1 --n-components 1 --landmark 0.3 --horizon 0.4",
        "risks": "predict c/fit.nc followed.csv --out d --at 0.5 --landmark 0.2 0.4 --horizon 0.5",
        "ratings": "fit visits.csv --out e --value rating hits --grades rating=absent mild marked "
        "severe --trials hits=size --family rating=ordinal --family hits=beta_binomial "
        "--n-basis 1 --n-components 1 --subject-tables none",
        "chances": "predict e/fit.nc visits.csv --out f --at 0.2 0.7",
    }
    return {name: run(line) for name, line in lines.items()}


PARTS = {f"fit: {name}": partial(one_fit, name) for name in FITS} | {
    part.__name__: part
    for part in (
        shrunk_fits,
        risks,
        features,
        dates,
        saved_fits,
        containers,
        default_fits,
        plots,
        scikit_learn,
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
