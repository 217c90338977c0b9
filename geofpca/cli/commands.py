"""What each command does. `notes` collects the warnings given so far."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import geofpca
from geofpca.errors import NoColumn, check_count, listed, require, warn
from geofpca.internal import (
    DETAILS,
    Domain,
    Inside,
    Outlook,
    Span,
    events_of,
    job,
    source_of,
    span,
    time_axis,
    write_netcdf,
)

from . import tables
from .arguments import FITTING, READING, SAMPLING, given, number_or_text
from .folder import Folder

_OF_FIT = [
    *("fit.nc", "report.html", "eigenvalues.csv", "noise_variance.csv", "mean.csv"),
    *("eigenfunctions.csv", "selection.csv", "choices.csv", "outliers.csv", "noise_sd.csv"),
    "mean_features.csv",
]
# Only some fits have the last two.
_OF_SUBJECTS = "scores", "trajectories", "features", "subjects", "probabilities", "risks"
# The tables that only some fits have, and the options that lead to them.
_OPTIONAL = {
    "effects.csv": {"constant_effects", "varying_effects"},
    "eigenvalue_effects.csv": {"eigenvalue_effects"},
    "effect_tests.csv": {"constant_effects", "varying_effects", "eigenvalue_effects"},
    "category_means.csv": {"constant_effects", "varying_effects"},
    **{name: {"groups"} for name in ("groups.csv", "group_curves.csv", "groups.nc")},
    "response.csv": {"family", "transform"},
    **{name: {"ordinal"} for name in ("thresholds.csv", "grade_shares.csv")},
    "dispersion.csv": {"family"},
    "hazard_ratios.csv": {"event"},
    "risk_accuracy.csv": {"landmark"},
    "outcomes.csv": {"several"},
    "outcome_shares.csv": {"several"},
}
_OF_CROSSCHECK = ["posterior.nc", *(f"comparison.{kind}" for kind in ("html", "nc", "txt", "png"))]


def _asks_risks(args: Namespace) -> bool:
    landmark, horizon = (bool(vars(args).get(name)) for name in ("landmark", "horizon"))
    if landmark != horizon or (landmark and args.command == "fit" and not args.event):
        needs = "--event, " * (args.command == "fit")
        raise geofpca.DataError(f"Risks need {needs}--landmark and --horizon together.")
    return landmark


def _folder(
    args: Namespace,
    names: list[str],
    inputs: list[str],
    optional: Iterable[str],
    rated: bool = False,
) -> Folder:
    """For these files and the subjects' tables. An earlier run may have left `optional` ones."""
    if (kind := args.subject_tables) == "parquet":
        require("pyarrow", "files")
    own = [*_OF_SUBJECTS[:-2], *["probabilities"] * rated, *["risks"] * _asks_risks(args)]
    names = names + [f"{name}.{kind}" for name in own if kind != "none"]
    outdated = [*optional, *map(".".join, product(_OF_SUBJECTS, ("csv", "parquet")))]
    return Folder.choose(args.out, args.command, names, args.overwrite, inputs, outdated)


def _read(args: Namespace, **usual: Any) -> geofpca.LongitudinalData:
    options = usual | given(args, READING, usual)
    if args.origin:
        options["since_first_visit"] = bool(args.since_first_visit)
    elif args.since_first_visit:
        options["origin"] = None
    if args.censored or args.below:
        # Either replaces the fit's censoring, whichever way that was given.
        options |= {role: None for role in ("censored", "below") if not getattr(args, role)}
    if not args.grades and isinstance(grades := options.get("grades"), dict):
        # The fit's, of which this file may lack some outcomes.
        held = grades if options.get("outcome") else listed(options["value"])
        options["grades"] = {name: grades[name] for name in held if name in grades}
    with job("Reading"):
        data = geofpca.read(args.file, **options)
    return data.between(*_times(args.between, data)) if args.between else data


def _read_some(args: Namespace, usual: dict[str, Any]) -> geofpca.LongitudinalData:
    """New subjects may lack some of the outcomes altogether."""
    try:
        return _read(args, **usual)
    except NoColumn as error:
        others = [name for name in listed(usual["value"]) if name != error.name]
        if args.value or args.file == "-" or len(others) in (0, len(listed(usual["value"]))):
            raise
        warn(
            f"The file has no column {error.name!r}, so it is predicted from the others.",
            geofpca.DataWarning,
        )
        details = {
            role: {name: column for name, column in usual[role].items() if name != error.name}
            for role in DETAILS
            if isinstance(usual.get(role), dict)
        }
        return _read_some(args, usual | details | {"value": others})


def _times(given: list[Any] | None, data: geofpca.LongitudinalData) -> Any:
    """Numbers stand for durations in the data's unit, as they do in the tables."""
    if given and time_axis(data).kind == "durations" and all(isinstance(t, float) for t in given):
        return [time_axis(data).decode(np.array([t]))[0] if np.isfinite(t) else t for t in given]
    return given


def _window(args: Namespace, data: geofpca.LongitudinalData, domain: Domain) -> Any:
    """Checked before the work begins, so that none is wasted."""
    window = _times(args.window, data)
    try:
        own = Span.of(domain.axis, *window)
    except geofpca.DataError as error:
        raise geofpca.DataError(f"In --window, {error}") from None
    ends, whole = np.array([own.start, own.end]), Span(domain.axis, domain.start, domain.end)
    inside = whole.holds(ends[np.isfinite(ends)]).all()
    if not inside or max(own.start, domain.start) >= min(own.end, domain.end):
        raise geofpca.DataError(f"--window must span some time within the domain, {domain}.")
    return tuple(window)


def _outlook(args: Namespace, data: geofpca.LongitudinalData, domain: Domain) -> Any:
    """The landmarks and horizons, checked likewise."""
    if not _asks_risks(args):
        return None
    Outlook.times(domain, landmarks := _times(args.landmark, data), args.horizon)
    return landmarks, args.horizon


def _write_accuracy(result: geofpca.Fit, data: Any, outlook: Any, drafts: Path) -> None:
    found = result.risk_accuracy(data, landmark=outlook[0], horizon=outlook[1])
    table = found.assign(optimistic=bool(found.optimistic))
    tables.write([table], result, drafts / "risk_accuracy.csv", ())


def _write_subjects(
    result: geofpca.Fit, data: Any, drafts: Path, kind: str, time: Any = None, **options: Any
) -> None:
    for name, pieces in tables.of_subjects(result, data, time, **options).items():
        with job(f"Writing {name}.{kind}"):
            tables.write(pieces, result, drafts / f"{name}.{kind}", source_of(data).subject_columns)


def _write_groups(result: geofpca.Fit, wanted: Any, drafts: Path) -> xr.Dataset:
    with job("Finding groups"):
        groups = geofpca.cluster(result, None if wanted is True else wanted)
    parts = Inside(result).source.subject_columns
    tables.write([tables.memberships(groups)], result, drafts / "groups.csv", parts)
    tables.write([groups[["curve", "share"]]], result, drafts / "group_curves.csv", parts)
    write_netcdf(xr.DataTree(groups.drop_dims("subject")), drafts / "groups.nc")
    print(
        f"\nGroups: {', '.join(f'{share:.0%}' for share in groups.share.values)} of the subjects."
    )
    return groups


def _one_screen() -> bool:
    """Whether standard output and standard error end in the same place."""
    with suppress(OSError, ValueError):
        out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
        # Windows gives all pipes the number 0.
        if out.st_ino and os.path.samestat(out, err):
            return True
    return sys.stdout.isatty() and sys.stderr.isatty()


def _summary(result: geofpca.Fit, notes: list[str]) -> str:
    """Without the warnings that stand just above it. Sent elsewhere, it keeps them all."""
    summary, shown = Inside(result).summary, notes if _one_screen() else []
    return replace(summary, warnings=tuple(w for w in summary.warnings if w not in shown)).text()


def _publish(
    data: geofpca.LongitudinalData,
    folder: Folder,
    args: Namespace,
    notes: list[str],
    **options: Any,
) -> None:
    window = outlook = None
    if args.window or _asks_risks(args):
        axis, domain = time_axis(data), options.get("domain")
        domain = Domain.of(axis, data.times, domain if data.events is None else span(data, domain))
        window, outlook = args.window and _window(args, data, domain), _outlook(args, data, domain)
    result = geofpca.fit(data, **options)
    # Loading matplotlib takes a moment, which other commands and errors need not wait for.
    from geofpca.report.page import page

    print(_summary(result, notes), flush=True)
    parts, response = Inside(result).source.subject_columns, bool(vars(args).get("response"))
    folder = folder.without([f"{name}.csv" for name in tables.lacking(result)])
    with folder.writing() as drafts:
        groups = None if args.groups is None else _write_groups(result, args.groups, drafts)
        with job("Saving the fit and its intervals"):
            bounds = result.intervals() if Inside(result).at_optimum else None
            result.save(drafts / "fit.nc", include_data=not vars(args).get("without_data"))
            for name, table in (
                tables.of_population(result, bounds) | tables.of_covariates(result)
            ).items():
                if f"{name}.csv" in folder.names:
                    tables.write([table], result, drafts / f"{name}.csv", parts)
            if "grade_shares.csv" in folder.names:
                tables.write(tables.grade_shares(result), result, drafts / "grade_shares.csv", ())
            if "mean_features.csv" in folder.names:
                table = tables.mean_features(result, window, response)
                tables.write([table], result, drafts / "mean_features.csv", ())
            if outlook:
                _write_accuracy(result, None, outlook, drafts)
        if (kind := args.subject_tables) != "none":
            asked = {"window": window, "outlook": outlook, "response": response}
            _write_subjects(result, result.data, drafts, kind, None, **asked)
        with job("Drawing the report"):
            (drafts / "report.html").write_text(
                page(result, notes, bounds, groups, window, outlook), encoding="utf-8"
            )
    print(
        f"\nOpen {folder.path / 'report.html'} in a browser. The tables and fit.nc are beside it."
    )


def _names(args: Namespace, asked: Iterable[str] = ()) -> list[str]:
    """The files that a fit with these options may have."""
    if args.groups is not None and args.groups is not True:
        check_count("--groups", args.groups)
    asked = {*asked, *["groups"] * (args.groups is not None)}
    return _OF_FIT + [name for name, causes in _OPTIONAL.items() if causes & asked]


def demo(args: Namespace, notes: list[str]) -> None:
    folder = _folder(args, _names(args), [], _OPTIONAL)
    _publish(geofpca.datasets.cd4(), folder, args, notes)


def fit(args: Namespace, notes: list[str]) -> None:
    options = given(args, FITTING)
    asked = {*options, *["several"] * bool(args.outcome or (args.value or [])[1:])}
    asked |= {name for name in ("event", "landmark") if getattr(args, name)}
    family = options.get("family", "gaussian")
    asked |= {*family.values()} if isinstance(family, dict) else {family}
    folder = _folder(args, _names(args, asked), [args.file], _OPTIONAL, "ordinal" in asked)
    if options.get("penalty") == ["auto"]:
        options["penalty"] = "auto"
    covariates = [name for key in options if key.endswith("_effects") for name in options[key]]
    changing = args.visit_covariates or []
    if unused := [name for name in changing if name not in covariates]:
        raise geofpca.DataError(
            f"Say what {unused[0]!r} does, with --constant-effects or --varying-effects."
        )
    data = _read(args, covariates=[name for name in covariates if name not in changing])
    options |= {name: _times(options.get(name), data) for name in ("domain", "hazard_knots")}
    _publish(data, folder, args, notes, **options)


def _saved_groups(path: Path) -> xr.Dataset:
    if not path.expanduser().is_file():
        raise geofpca.DataError(f"There is no {path}. Run geofpca fit with --groups first.")
    return xr.load_dataset(path.expanduser(), engine="h5netcdf", decode_timedelta=False)


def _grades(saved: geofpca.Fit) -> Any:
    """The fit's order of labels, of which a further file may hold only some."""
    source, model = Inside(saved).source, Inside(saved).model
    rated = source.scales if "ordinal" in model.families else ()
    grades = {n: own for n, own in source.levels.items() if n in rated or source.grade_labels(n)}
    return grades if model.several else next(iter(grades.values()), None)


def predict(args: Namespace, notes: list[str]) -> None:
    saved = geofpca.load(args.fit)
    names, rated = ["groups.csv"] * args.groups, bool(Inside(saved).levels)
    names += ["risk_accuracy.csv"] * bool(args.landmark and args.event)
    folder = _folder(args, names, [args.fit, args.file], ["groups.csv", "risk_accuracy.csv"], rated)
    if args.landmark:
        events_of(Inside(saved).model, "--landmark")
    if (folder.path / "fit.nc").exists():
        raise geofpca.DataError(
            f"{folder.path} holds a fit and its own tables. Give another --out."
        )
    if len(dict(args.covariates or ())) < len(args.covariates or ()):
        raise geofpca.DataError("--covariates takes one value of each, which holds at all times.")
    groups = _saved_groups(Path(args.fit).with_name("groups.nc")) if args.groups else None
    # The file is read as the fit's own data were, unless options say otherwise.
    source, changing = Inside(saved).source, Inside(saved).model.scaling.encoding.changing
    usual = {
        **source.reading,
        "value": listed(source.reading.get("value", source.value)),
        "subject": source.subject_columns,
        "time": source.time,
        **dict.fromkeys(("weights", "event", "event_time", "entry")),
        "no_event": source.reading.get("no_event") if args.event else None,
        "grades": _grades(saved),
        "time_unit": saved.time_unit,
        "since_first_visit": Inside(saved).axis.relative,
        "covariates": [name for name in saved.reference if name not in changing],
        "visit_covariates": changing,
        "categorical": [name for name, value in saved.reference.items() if isinstance(value, str)],
    }
    if args.outcome or args.value:
        # The file has another layout than the fit's.
        usual |= {
            "value": source.value,
            "outcome": None if (args.value or [])[1:] else usual.get("outcome"),
        }
    data = _read_some(args, usual)
    kind, time = args.subject_tables, _times(args.at, data)
    domain = Inside(saved).model.scaling.domain
    window, outlook = args.window and _window(args, data, domain), _outlook(args, data, domain)
    with folder.writing() as drafts:
        if "risk_accuracy.csv" in folder.names:
            _write_accuracy(saved, data, outlook, drafts)
        if groups is not None:
            table = tables.memberships(geofpca.cluster(saved, data=data, groups=groups))
            tables.write([table], saved, drafts / "groups.csv", source_of(data).subject_columns)
        _write_subjects(
            saved,
            data,
            drafts,
            kind,
            time,
            window=window,
            outlook=outlook,
            level=args.level,
            noise=args.noise,
            response=args.response,
            covariates={
                name: own if isinstance(saved.reference.get(name), str) else number_or_text(own)
                for name, own in args.covariates or ()
            },
        )
    print(f"{data!r}\nWrote {', '.join(folder.names)} to {folder.path}.")


def crosscheck(args: Namespace, notes: list[str]) -> None:
    folder = Folder.choose(args.out, "crosscheck", _OF_CROSSCHECK, args.overwrite, [args.fit])
    saved, bayes = geofpca.load(args.fit), geofpca.bayes
    page = import_module("geofpca.bayes.page").page
    idata = bayes.sample(saved, **given(args, SAMPLING))
    comparison = bayes.compare(saved, idata)
    print(comparison.attrs["summary"])
    with folder.writing() as drafts:
        tree = idata if isinstance(idata, xr.DataTree) else idata.to_datatree()
        write_netcdf(tree, drafts / "posterior.nc")
        write_netcdf(xr.DataTree(comparison), drafts / "comparison.nc")
        (drafts / "comparison.txt").write_text(comparison.attrs["summary"] + "\n", encoding="utf-8")
        bayes.plot(comparison).savefig(drafts / "comparison.png", dpi=150)
        text = page(saved, idata, comparison, [*saved.warnings, *notes])
        (drafts / "comparison.html").write_text(text, encoding="utf-8")
    print(f"\nOpen {folder.path / 'comparison.html'} in a browser. The draws are beside it.")
