"""A user's program, written against the release at commit a22dad0. It is never edited.

Each part returns what it saw. `python program.py` under that release wrote expected.json.
Estimates are recorded wherever `n_basis` is given. Of automatic choices, intervals and full
bands, which may get better, only the layout is.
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

import geofpca
from geofpca import LongitudinalData, datasets, plot
from geofpca.cli import main

TIMES = [0.5, 2.0, 4.5]
SIZE = {"n_basis": 5, "n_components": 2}
FITS = {
    "joint": SIZE,
    "local linear mean": SIZE | {"mean": "local_linear"},
    "constant mean": SIZE | {"mean": 30},
    "known mean": SIZE | {"mean": lambda t: 36 - 3 * t},
    "given smoothness": SIZE | {"mean_n_basis": 6, "mean_penalty": 0.01},
    "natural": SIZE | {"basis": "natural"},
    "line": {"n_basis": 2, "n_components": 2},
    "constant": {"n_basis": 1, "n_components": 1},
    "wide domain": SIZE | {"domain": (0, 6.5)},
    "alternating": SIZE | {"method": "alternating"},
    "em": SIZE | {"method": "em", "max_iterations": 4000},
    "smoother": {"n_basis": 8, "n_components": 2, "method": "local_linear"},
    "penalty": {"n_basis": 8, "n_components": 3, "penalty": 1e-3},
    "penalties": SIZE | {"penalty": [0, 1e-3, 0.1]},
    "automatic penalty": {"n_basis": 8, "n_components": 2, "penalty": "auto"},
    "known noise": SIZE | {"noise_variance": 25},
    "constant effects": SIZE | {"constant_effects": ["smoke", "age"]},
    "varying effects": SIZE | {"varying_effects": "precd4"},
    "eigenvalue effects": SIZE | {"eigenvalue_effects": "age", "constant_effects": "age"},
    "paper's cv": SIZE | {"cv": "paper", "start": "em"},
    "smoothed start": SIZE | {"start": "local_linear", "n_jobs": 1, "progress": False},
    "candidates": {"n_basis": [4, 6], "n_components": [1, 2, 3]},
    "any rank": {"n_basis": 6},
}


def numbers(array):
    return np.asarray(array, float).ravel().tolist()


def layout(result):
    """The dimensions of each variable."""
    result = result.to_dataset(name="array") if isinstance(result, xr.DataArray) else result
    return {str(name): " ".join(result[name].dims) for name in result.data_vars}


def estimates(fit, times=TIMES):
    curves = fit.predict(None, times, 0.9, True, plug_in=True).isel(subject=[0, 7])
    return {
        "size": [fit.n_basis, fit.n_components, fit.penalty],
        "eigenvalues": numbers(fit.eigenvalues),
        "shares": numbers(fit.explained_variance_ratio),
        "noise": fit.noise_variance,
        "log_likelihood": fit.log_likelihood,
        "cv_score": None if fit.method == "local_linear" else fit.cv_score,
        "mean": numbers(fit.mean(times)),
        "slope": numbers(fit.mean(times, derivative=1)),
        "eigenfunctions": numbers(fit.eigenfunctions(times)),
        "covariance": numbers(fit.covariance(times[:2])),
        "effects": numbers(fit.effects(times)),
        "terms": fit.effects().term.values.tolist(),
        "eigenvalue_effects": numbers(fit.eigenvalue_effects),
        "scores": numbers(fit.scores().isel(subject=[0, 7]).to_dataarray()),
        "curves": numbers(curves[["estimate", "sd", "lower", "upper"]].to_dataarray()),
        "log_density": numbers(fit.log_density()[:2]),
        "p_value": numbers(fit.log_density().p_value[:2]),
        "residuals": numbers(fit.residuals()[:3]),
        "bandwidth": fit.bandwidth,
        "reference": fit.reference,
        "state": [fit.method, fit.converged, fit.singular, fit.stop_reason, fit.time_unit],
    }


def one_fit(name):
    return estimates(geofpca.fit(datasets.cd4(), **FITS[name]))


def categories_and_exact_cv():
    frame = datasets.table("pbcseq").query("id <= 40").assign(value=lambda f: np.log(f.bili))
    data = LongitudinalData.from_frame(frame, subject="id", time="day", covariates=["sex"])
    fit = geofpca.fit(data, n_basis=2, n_components=2, constant_effects="sex", cv="exact")
    return estimates(fit, [100, 1000])


def signatures():
    from geofpca import bayes, sklearn

    data, fit, far = LongitudinalData, geofpca.Fit, geofpca.DistributedData
    owners = {
        geofpca: "fit load read simulate",
        datasets: "cd4 pbcseq table",
        data: "from_frame from_arrays from_lists from_xarray to_frame",
        far: "from_dask from_parquet",
        fit: "mean effects eigenfunctions covariance scores log_density residuals predict "
        "intervals prune save to_datatree",
        plot: "mean design scree eigenfunctions modes covariance correlation scores trajectories "
        "residuals selection convergence",
        sklearn: "FunctionalPCA by_subject",
        bayes: "Priors compare mle_point model plot sample",
    }

    def described(function):
        return {
            p.name: f"{'keyword' if p.kind is p.KEYWORD_ONLY else place}: "
            f"{'required' if p.default is p.empty else repr(p.default)}"
            for place, p in enumerate(inspect.signature(function).parameters.values())
            if p.kind is not p.VAR_KEYWORD
        }

    found = {
        f"{owner.__name__.rpartition('.')[2]}.{name}": described(getattr(owner, name))
        for owner, names in owners.items()
        for name in names.split()
    }
    return found | {
        "errors": [
            issubclass(geofpca.DataError, ValueError),
            issubclass(geofpca.DataWarning, UserWarning),
            issubclass(geofpca.FitWarning, UserWarning),
            isinstance(geofpca.__version__, str),
        ]
    }


def contents(data):
    return {
        "subjects": [str(label) for label in data.subjects],
        "offsets": data.offsets.tolist(),
        "times": numbers(data.times),
        "values": numbers(data.values),
        "counts": [data.n_subjects, data.n_observations, data.n_dropped],
        "lost": [str(label) for label in data.dropped_subjects],
        "names": [data.subject_name, data.time_name, data.value_name, data.time_unit],
        "covariates": data.covariates.astype(str).to_dict("list"),
        "columns": list(data.to_frame()),
    }


def containers():
    dates = pd.to_datetime(["2020-01-01", "2020-01-15", "2020-03-01", "2020-03-08", "2020-04-01"])
    frame = pd.DataFrame({"id": list("bbaac"), "on": dates, "y": [1, 2, 3, 4, None], "age": 7})
    names = {"subject": "id", "time": "on", "value": "y"}
    clock = {"time_unit": "weeks", "since_first_visit": True}
    padded = xr.DataArray([[1, np.nan], [2, 3]], {"subject": [4, 5], "time": [0, 2]})
    built = {
        "frame": LongitudinalData.from_frame(frame, **names, covariates=["age"], **clock),
        "index": LongitudinalData.from_frame(frame.set_index("id"), **names),
        "arrays": LongitudinalData.from_arrays(
            frame.id, frame.on, frame.y, covariates={"age": frame.age}, **clock
        ),
        "lists": LongitudinalData.from_lists(
            [[0, 1], [2]], [[3, 4], [5]], subjects=["x", "w"], covariates={"arm": ["p", "q"]}
        ),
        "dictionaries": LongitudinalData.from_lists({7: [1, 0]}, {7: [2, 3]}, time_unit="days"),
        "padded": LongitudinalData.from_xarray(padded),
        "long": LongitudinalData.from_xarray(frame.to_xarray(), **names, covariates=["age"]),
    }
    return {name: contents(data) for name, data in built.items()}


def files():
    text = "id|on|y|arm|age\nŁ1|01/02/2020|1,5|1|40\nŁ1|03/02/2020|-9|1|40\nb|01/03/2020|2|2|50\n"
    Path("long.txt").write_text(text, encoding="cp1250")
    Path("wide.csv").write_text("id,y_0,y_6\n1,5,\n2,6,7\n")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, y in (("old", [1, 2]), ("new", [3, 4])):
            table = pd.DataFrame({"subject": 1, "time": [0, 1], "value": y})
            table.to_excel(book, sheet_name=name)
    long = geofpca.read(
        "long.txt",
        subject="id",
        time="on",
        value="y",
        covariates=["age"],
        categorical=["arm"],
        time_unit="weeks",
        since_first_visit=True,
        missing=-9,
        decimal=",",
        date_format="%d/%m/%Y",
        delimiter="|",
        encoding="cp1250",
    )
    return {
        "long": contents(long),
        "wide": contents(geofpca.read("wide.csv", subject="id", value="y", wide=True)),
        "sheet": contents(geofpca.read("book.xlsx", sheet="new")),
    }


def default_fit():
    fit = geofpca.fit(datasets.pbcseq("albumin"))
    fit.save("fit.nc")
    fit.save("bare.nc", include_data=False)
    bounds = fit.intervals(0.9, TIMES, simultaneous=True)
    results = {
        "mean": fit.mean(),
        "eigenfunctions": fit.eigenfunctions(derivative=1),
        "covariance": fit.covariance(),
        "scores": geofpca.load("fit.nc").scores(),
        "predict": geofpca.load("bare.nc").predict(fit.data, simultaneous=True, derivative=1),
        "log_density": fit.log_density(),
        "residuals": fit.residuals(),
        "intervals": bounds,
        "bootstrap": fit.prune(0.5).intervals(method="bootstrap", n_resamples=20, seed=1, n_jobs=1),
        "selection": fit.selection,
        "table": fit.selection.cv_score.unstack(),
        "cross_validation": fit.cross_validation,
        "trace": fit.trace,
        "file": xr.load_dataset("fit.nc"),
    }
    return {name: layout(result) for name, result in results.items()} | {
        "domain": list(fit.domain),
        "attributes": dict.fromkeys(bounds.attrs, True),
        "groups": dict.fromkeys(fit.to_datatree().children, True),
        "types": [type(x).__name__ for x in (fit.noise_variance, fit.n_basis, fit.warnings)],
    }


def plots():
    import matplotlib.pyplot as plt

    fit = geofpca.fit(datasets.cd4(), n_basis=[4, 5], n_components=2)
    calls = {
        "mean": {"level": 0.9},
        "design": {"data": fit.data},
        "eigenfunctions": {"components": [2], "level": None},
        "modes": {"component": 2},
        "scores": {"components": [1, 2], "data": fit.data},
        "trajectories": {"subjects": [1022], "data": fit.data, "level": 0.5},
        "residuals": {"data": fit.data},
    } | {name: {} for name in ("scree", "covariance", "correlation", "selection", "convergence")}
    drawn = {}
    for name, options in calls.items():
        figure, ax = plt.subplots()
        drawn[name] = getattr(plot, name)(fit, ax=ax, **options) is ax and ax.has_data()
        plt.close(figure)
    return drawn


def simulations():
    found = {}
    for setting in ("easy", "practical", "challenging", "hybrid"):
        data, truth = geofpca.simulate(setting, noise="t4", seed=1)
        found[setting] = [data.n_observations, *numbers(data.values[:2]), truth.noise_variance]
    data, truth = geofpca.simulate(
        n_subjects=5,
        noise_variance=0.1,
        mean=np.sqrt,
        eigenvalues=[2],
        eigenfunctions=[lambda t: 0.5],
        domain=(0, 4),
        visits=3,
        design=lambda generator, visits: generator.uniform(0, 4, visits),
        seed=2,
    )
    parts = truth.mean([1]), truth.eigenfunctions([1]), truth.covariance([1]), truth.eigenvalues
    own = (data.values, truth.scores, truth.domain, *parts)
    return found | {"own": [number for part in own for number in numbers(part)]}


def scikit_learn():
    from geofpca.sklearn import FunctionalPCA, by_subject

    X = by_subject(datasets.cd4())
    options = {"constant_effects": "age"}
    model = FunctionalPCA(2, n_basis=4, penalty=1e-4, domain=(0, 6), options=options).fit(X)
    # The table brings the whole range of time to a fit of some rows.
    few = FunctionalPCA(1, n_basis=2).fit(X[[times.max() < 4 for times in X.times]])
    return {
        "columns": dict.fromkeys(X, True),
        "scores": numbers(model.transform(X[:3])),
        "eigenvalues": numbers(model.fit_.eigenvalues),
        "of some rows": numbers(few.transform(X[:3])),
    }


def dask():
    import dask.dataframe as dd

    frame = datasets.table("cd4")
    frame.to_parquet("visits.parquet")
    names = {"subject": "id", "time": "years", "value": "cd4", "time_unit": "years"}
    data = geofpca.DistributedData.from_dask(dd.from_pandas(frame, 2), **names)
    fit = geofpca.fit(geofpca.DistributedData.from_parquet("visits.parquet", **names), **SIZE)
    return {
        "counts": [data.n_subjects, data.n_observations, len(data.subjects), data.time_unit],
        "eigenvalues": numbers(fit.eigenvalues),
        "scores": numbers(fit.scores().estimate.sel(subject=1022).compute()),
    }


def posterior():
    from geofpca import bayes

    fit = geofpca.fit(datasets.cd4(), n_basis=2, n_components=2, mean="local_linear")
    priors = bayes.Priors(component_sd=2, noise_sd=2, mean_sd=5, effect_sd=2)
    model = bayes.model(fit, priors=priors)
    idata = bayes.sample(
        fit,
        draws=20,
        tune=40,
        chains=2,
        random_seed=1,
        priors=priors,
        time=np.linspace(0.1, 5.9, 60),
        include=["scores", "trajectories", "posterior_predictive"],
        target_accept=0.8,
        progress=False,
    )
    comparison = bayes.compare(fit, idata, level=0.9)
    return {
        "variables": dict.fromkeys(model.named_vars, True),
        "point": {name: numbers(v) for name, v in bayes.mle_point(fit, priors=priors).items()},
        "posterior": layout(idata.posterior),
        "predictive": layout(idata.posterior_predictive),
        "comparison": layout(comparison),
        "attributes": dict.fromkeys(comparison.attrs, True),
        "figure": type(bayes.plot(comparison)).__name__,
    }


def command_line():
    def run(line, *estimates):
        words = line.split()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = main(words)
        folder = Path(words[words.index("--out") + 1])
        found = {"status": status, "files": {p.name: True for p in folder.glob("[!.]*")}}
        for path in folder.glob("*.csv"):
            table = pd.read_csv(path)
            found[path.name] = dict.fromkeys(table, True)
            if path.stem in estimates:
                found[path.stem] = numbers(table.estimate[:4])
        return found

    frame = datasets.cd4().to_frame().query("id < 4000")
    dates = pd.Timestamp("1985-01-01") + pd.to_timedelta((365 * frame.years).round(), "D")
    frame = frame.assign(on=dates.dt.strftime("%d/%m/%Y"))
    frame.to_csv("visits.csv", sep=";", decimal=",", encoding="cp1250")
    wide = frame.assign(year=frame.years.round()).pivot_table("cd4", "id", "year")
    wide.add_prefix("cd4_").to_excel("wide.xlsx", sheet_name="Visits")
    lines = {
        "fit": "fit visits.csv --out a --subject id --time on --value cd4 --time-unit years "
        "--since-first-visit --categorical smoke --missing -1 x --decimal , --date-format %d/%m/%Y "
        "--delimiter ; --encoding cp1250 --n-basis 2 4 --n-components 1 2 --mean joint "
        "--domain 0 6 --basis natural --method newton --penalty 0 0.001 --constant-effects smoke "
        "--varying-effects precd4 --eigenvalue-effects age --cv paper --max-iterations 100 "
        "--n-jobs 1 --no-wide",
        "predict": "predict a/fit.nc visits.csv --out b --at 1 2 --level 0.9 --noise",
        "wide": "fit wide.xlsx --out c --subject id --value cd4 --wide --sheet Visits "
        "--n-basis 2 --n-components 1 --mean 30 --noise-variance 30 --without-data "
        "--no-since-first-visit",
        "again": "fit visits.csv --out a --overwrite --subject id --time years --value cd4 "
        "--n-basis 2 --n-components 1 --mean local_linear",
    }
    tables = "eigenvalues", "mean", "effects", "scores", "trajectories"
    return {name: run(line, *tables) for name, line in lines.items()} | {
        "crosscheck": run(
            "crosscheck a/fit.nc --out d --draws 10 --tune 20 --chains 2 --target-accept 0.8 "
            "--random-seed 1"
        ),
        "demo": run("demo --out e"),
    }


PARTS = {f"fit: {name}": partial(one_fit, name) for name in FITS} | {
    part.__name__: part
    for part in (
        categories_and_exact_cv,
        signatures,
        containers,
        files,
        default_fit,
        plots,
        simulations,
        scikit_learn,
        dask,
        posterior,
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
