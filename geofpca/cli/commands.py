"""What each command does. `notes` collects the warnings given so far."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import geofpca

from ..data.container import Reading
from . import output
from .arguments import FITTING, READING, SAMPLING, given

_OF_SUBJECTS = ["scores.csv", "trajectories.csv", "subjects.csv"]
_OF_FIT = [
    "fit.nc",
    "report.html",
    *_OF_SUBJECTS,
    *(
        f"{name}.csv"
        for name in (
            "eigenvalues",
            "noise_variance",
            "mean",
            "eigenfunctions",
            "selection",
            "effects",
            "eigenvalue_effects",
        )
    ),
]
_OF_CROSSCHECK = ["posterior.nc", "comparison.nc", "comparison.txt", "comparison.png"]


def _times(given: list[Any] | None, data: geofpca.LongitudinalData) -> Any:
    """Numbers stand for durations in the data's unit, as they do in the tables."""
    if given and data._axis.kind == "durations" and all(isinstance(t, float) for t in given):
        return data._axis.decode(np.array(given))
    return given


def _publish(
    result: geofpca.Fit, folder: Path, notes: list[str], include_data: bool = True
) -> None:
    # Loading matplotlib takes a moment, which other commands and errors need not wait for.
    from .report import page

    print(result, flush=True)
    bounds = None if result._record.cv_score is None else result.intervals()
    with output.writing(folder, _OF_FIT) as drafts:
        result.save(drafts / "fit.nc", include_data=include_data)
        for name, table in (
            output.of_population(result, bounds) | output.of_subjects(result, result.data)
        ).items():
            output.write_table(table, result, drafts / f"{name}.csv")
        (drafts / "report.html").write_text(page(result, notes, bounds), encoding="utf-8")
    print(f"\nOpen {folder / 'report.html'} in a browser. The tables and fit.nc are beside it.")


def demo(args: Namespace, notes: list[str]) -> None:
    folder = output.choose_folder(args.out, "demo", _OF_FIT, args.overwrite)
    _publish(geofpca.fit(geofpca.datasets.cd4(), progress=sys.stderr.isatty()), folder, notes)


def fit(args: Namespace, notes: list[str]) -> None:
    folder, options = (
        output.choose_folder(args.out, "fit", _OF_FIT, args.overwrite),
        given(args, FITTING),
    )
    if options.get("penalty") == ["auto"]:
        options["penalty"] = "auto"
    covariates = [name for key in options if key.endswith("_effects") for name in options[key]]
    data = geofpca.read(args.file, covariates=covariates, **given(args, READING))
    options["domain"] = _times(options.get("domain"), data)
    result = geofpca.fit(data, progress=sys.stderr.isatty(), **options)
    _publish(result, folder, notes, not args.without_data)


def predict(args: Namespace, notes: list[str]) -> None:
    folder = output.choose_folder(args.out, "predict", _OF_SUBJECTS, args.overwrite)
    if (folder / "fit.nc").exists():
        raise geofpca.DataError(f"{folder} holds a fit and its own tables. Give another --out.")
    saved = geofpca.load(args.fit)
    # The file is read as the fit's own data were, unless options say otherwise.
    usual: dict[str, Any] = dict(
        zip(("subject", "time", "value"), saved._record.names, strict=True)
    ) | {
        **Reading(*saved._record.reading)._asdict(),
        "time_unit": saved.time_unit,
        "since_first_visit": saved._model.scaling.domain.axis.relative,
        "covariates": list(saved.reference),
        "categorical": [name for name, value in saved.reference.items() if isinstance(value, str)],
    }
    data = geofpca.read(args.file, **usual | given(args, READING))
    tables = output.of_subjects(
        saved, data, _times(args.at, data), level=args.level, noise=args.noise
    )
    with output.writing(folder, _OF_SUBJECTS) as drafts:
        for name, table in tables.items():
            output.write_table(table, saved, drafts / f"{name}.csv")
    print(f"{data!r}\nWrote {', '.join(_OF_SUBJECTS)} to {folder}.")


def crosscheck(args: Namespace, notes: list[str]) -> None:
    folder = output.choose_folder(args.out, "crosscheck", _OF_CROSSCHECK, args.overwrite)
    saved, bayes = geofpca.load(args.fit), geofpca.bayes
    idata = bayes.sample(saved, progress=sys.stderr.isatty(), **given(args, SAMPLING))
    comparison = bayes.compare(saved, idata)
    print(comparison.attrs["summary"])
    with output.writing(folder, _OF_CROSSCHECK) as drafts:
        idata.to_netcdf(str(drafts / "posterior.nc"), engine="h5netcdf")
        comparison.to_netcdf(drafts / "comparison.nc", engine="h5netcdf")
        (drafts / "comparison.txt").write_text(comparison.attrs["summary"] + "\n", encoding="utf-8")
        bayes.plot(comparison).savefig(drafts / "comparison.png", dpi=150)
    print(f"\nWrote the draws, this comparison and a figure to {folder}.")
