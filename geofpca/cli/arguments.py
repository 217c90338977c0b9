"""The commands and their options."""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geofpca import DataError, __version__
from geofpca.errors import listed
from geofpca.internal import DETAILS, ROLES


def number_or_text(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _pair(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    name, _, entry = text.partition("=")
    return name.strip(), entry.strip()


def _label(text: str) -> tuple[str, float]:
    name, _, time = text.rpartition("=")
    if not name or not isinstance(number := number_or_text(time), float):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=NUMBER")
    return name, number


def _scale(text: str) -> Any:
    return _label(text) if "=" in text else number_or_text(text)


def _by_outcome(text: str) -> Any:
    return _pair(text) if "=" in text else text


def _transform(text: str) -> Any:
    name, _, entry = text.rpartition("=")
    return (name, number_or_text(entry)) if name else number_or_text(entry)


_EACH: dict[str, Any] = {"type": _by_outcome, "action": "append", "metavar": "[OUTCOME=]COLUMN"}
_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+"}
_RANGE: dict[str, Any] = {"type": number_or_text, "nargs": 2, "metavar": ("START", "END")}
_FLAG: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_FORMATS = ("csv", "parquet", "none")

# Keywords of `read` and of `fit`. One that is not given is not passed on.
READING: dict[str, dict[str, Any]] = {
    "subject": _COLUMNS | {"help": "the column of subject labels, or several, as in: site id"},
    "time": _COLUMN | {"help": "the column of times: numbers, dates or durations"},
    "value": _COLUMNS | {"help": "the column of measurements, or one for each outcome"},
    **{key: (_EACH if own.detail else _COLUMN) | {"help": own.help} for key, own in ROLES.items()},
    "visit_covariates": _COLUMNS | {"help": "those of the effects that change between visits"},
    "wide": _FLAG | {"help": "one row for each subject, with columns such as cd4_0, cd4_6"},
    "time_unit": {"metavar": "UNIT", "help": "days (the default for dates), weeks, years, ..."},
    "since_first_visit": _FLAG | {"help": "count time from each subject's first visit"},
    "where": {
        "type": _pair,
        "nargs": "*",
        "action": "extend",
        "metavar": "COLUMN=ENTRY",
        "help": "keep only such rows. A column that is named twice may hold either entry",
    },
    "time_labels": {
        "type": _label,
        "nargs": "+",
        "action": "extend",
        "metavar": "NAME=TIME",
        "help": "times for the names of visits, such as Baseline=0",
    },
    "grades": {
        "nargs": "+",
        "action": "extend",
        "metavar": "[OUTCOME=]LABEL",
        "help": "a rating's labels from the lowest to the highest, such as none mild severe",
    },
    "no_event": {
        "nargs": "+",
        "action": "extend",
        "metavar": "CODE",
        "help": "the codes of --event that mean censored, such as 1 for R's 1 and 2",
    },
    "header": _FLAG | {"help": "with no header, columns are given by position from 1"},
    "fill_down": _FLAG | {"help": "an empty subject is the one in the row above"},
    "duplicates": {"choices": ["warn", "drop", "keep"], "help": "what to do about copied rows"},
    "ignore_case": _FLAG | {"help": "labels that differ only in case are the same"},
    "categorical": _COLUMNS | {"help": "covariates whose numbers are categories"},
    "missing": {
        "metavar": "CODE",
        "nargs": "+",
        "action": "extend",
        "help": "further codes for a missing entry",
    },
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "'.' or ','"},
    "date_format": {
        "metavar": "FORMAT",
        "help": "such as %%d/%%m/%%Y; or excel, sas, stata, unix, swapped",
    },
    "delimiter": {"help": "a character, 'tab' or 'space'"},
    "encoding": {"help": "such as cp1250"},
    "sheet": {"help": "a sheet's name, or its number from 1"},
}
READING["censored"] |= {"nargs": "?", "const": True}
FITTING: dict[str, dict[str, Any]] = {
    "n_basis": {
        "type": int,
        "nargs": "+",
        "metavar": "M",
        "help": "one size of basis, or candidates",
    },
    "n_components": {
        "type": int,
        "nargs": "+",
        "metavar": "R",
        "help": "one number, or candidates",
    },
    "family": _EACH
    | {
        "metavar": "[OUTCOME=]FAMILY",
        "help": "gaussian (the default), binomial, beta_binomial, ordinal, poisson or "
        "negative_binomial",
    },
    "transform": _EACH
    | {
        "type": _transform,
        "metavar": "[OUTCOME=]NAME",
        "help": "log, log1p, sqrt, logit, a Box-Cox power, or auto to choose",
    },
    "mean": {"type": number_or_text, "help": "joint (the default), local_linear or a number"},
    "mean_n_basis": {"type": int, "metavar": "M", "help": "splines in the mean, or 2 for a line"},
    "domain": _RANGE | {"help": "the range of time"},
    "basis": {"choices": ["bspline", "natural"]},
    "knots": {"choices": ["even", "visits", "auto"], "help": "auto, unless --n-basis is given"},
    "noise": {
        "nargs": "+",
        "metavar": "KIND",
        "help": "constant, auto, or any of varying, serial and heavy",
    },
    "variance_functions": {"type": int, "choices": [2, 3, 4], "help": "of a varying noise's log"},
    "max_serial_range": {"type": float, "metavar": "TIME", "help": "the limit for serial noise"},
    "scale": {
        "type": _scale,
        "nargs": "+",
        "metavar": "SCALE",
        "help": "what several outcomes are divided by: sd, a number, or OUTCOME=NUMBER ...",
    },
    "method": {"choices": ["newton", "alternating", "em", "local_linear"]},
    "penalty": {"type": number_or_text, "nargs": "+", "help": "auto, a number, or candidates"},
    "shrinkage": {"type": number_or_text, "help": "auto, imagined subjects, or 0 for the paper's"},
    "noise_variance": {"type": float, "metavar": "VARIANCE", "help": "if it is known"},
    "constant_effects": _COLUMNS | {"help": "covariates that shift the mean"},
    "varying_effects": _COLUMNS | {"help": "covariates whose effect on the mean varies in time"},
    "eigenvalue_effects": _COLUMNS | {"help": "covariates that scale the eigenvalues"},
    "hazard_effects": _COLUMNS | {"help": "covariates of the event's hazard"},
    "hazard_knots": {
        "type": number_or_text,
        "nargs": "+",
        "metavar": "TIME",
        "help": "where the baseline hazard steps",
    },
    "cv": {"choices": ["approximate", "expansion", "paper", "exact"]},
    "max_iterations": {"type": int, "metavar": "N"},
    "n_jobs": {"type": int, "metavar": "N", "help": "cores to use, or -1 for all"},
}
SAMPLING: dict[str, dict[str, Any]] = {
    "draws": {"type": int, "help": "for each chain (1000)"},
    "tune": {"type": int, "help": "steps of warm-up (1000)"},
    "chains": {"type": int, "help": "(4)"},
    "target_accept": {
        "type": float,
        "metavar": "RATE",
        "help": "raise it against divergences (0.9)",
    },
    "random_seed": {"type": int, "metavar": "SEED"},
    "form": {"choices": ["fast", "plain"], "help": "of the model: fast, wherever that applies"},
    "layout": {"choices": ["subject", "visit"], "help": "of posterior.nc, and what LOO leaves out"},
    "cores": {"type": int, "metavar": "N", "help": "chains to run at once, or -1 for all cores"},
}


def _before_equals(word: str) -> str:
    """What may be an outcome's name. The sign in >=3 follows none."""
    return _pair(word)[0] if re.match(r"[^=]*[^=<>]=", word) else ""


def _seeming_outcomes(words: list[str]) -> set[str]:
    """The names that would get two grades or more. In 0=none 1=mild, each would get only one."""
    names = [_before_equals(word) for word in words]
    following = zip(words, names, [*names[1:], None], strict=True)
    return {
        name
        for word, name, after in following
        if after in ("", name) or _before_equals(word.partition("=")[2])
    } - {""}


def _grades(words: list[str], outcomes: Sequence[str]) -> Any:
    """In `pain=none mild severe`, an outcome's name holds until the next.

    A label may have = in it too, so only the `outcomes` count as names, if they are known.
    """
    found: dict[str, list[str]] = {}
    names, name = set(outcomes) or _seeming_outcomes(words), ""
    for word in words:
        if _before_equals(word) in names:
            name, word = _pair(word)
        elif not name:
            return words
        found.setdefault(name, []).append(word)
    return found


def given(
    args: argparse.Namespace, options: dict[str, Any], usual: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Those of the options that were given. `usual` has what holds for the others."""
    found = {name: value for name in options if (value := getattr(args, name)) is not None}
    if "where" in found:
        pairs = found["where"]
        found["where"] = {name: [e for n, e in pairs if n == name] for name, _ in pairs}
    if "time_labels" in found:
        found["time_labels"] = dict(found["time_labels"])
    if "grades" in found:
        reading = {**(usual or {}), **found}
        # Otherwise only the file can say what the outcomes are called.
        in_columns = not (reading.get("outcome") or reading.get("wide"))
        found["grades"] = _grades(found["grades"], listed(reading.get("value")) * in_columns)
    for name in {"scale", "family", "transform", *DETAILS} & set(found):
        entries = found[name]
        if all(isinstance(entry, tuple) for entry in entries):
            found[name] = dict(entries)
        elif entries[1:]:
            raise DataError(f"--{name} takes one entry, or OUTCOME=ENTRY for each outcome.")
        else:
            found[name] = entries[0]
    return found


def _attached(words: Sequence[str]) -> list[str]:
    """With each code for missing joined to its flag, since -1e+30 would pass for an option."""
    found: list[str] = []
    codes = False
    for word in words:
        codes = codes and not re.fullmatch(r"--[a-z].*|-h|--", word)
        if codes and found[-1] == "--missing":
            found.pop()
        found.append(f"--missing={word}" if codes else word)
        codes = codes or word == "--missing"
    return found


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    words = _attached(sys.argv[1:] if words is None else words)
    # In `--subject id visits.csv`, an option that took several columns would take the file too.
    lone = {name: READING[name] | {"nargs": 1} for name in ("subject", "value")}
    args, rest = _parser(READING | lone).parse_known_args(words)
    if not rest:
        return args
    # Some have several columns after all. The last of these may still be the file.
    *first, last = words
    if last in rest and Path(last).exists() and not Path(getattr(args, "file", last)).exists():
        return _parser(READING).parse_args([*first, "--", last])
    return _parser(READING).parse_args(words)


def _parser(reading: dict[str, Any]) -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="geofpca",
        description="Functional principal components of sparse longitudinal data.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, about: str, files: dict[str, str], **groups: dict[str, Any]
    ) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        for file, meaning in files.items():
            one.add_argument(file, metavar=file.upper(), help=meaning)
        one.add_argument(
            "--out", type=Path, metavar="DIR", help=f"the folder to write to (a new geofpca-{name})"
        )
        one.add_argument("--overwrite", action="store_true", help="replace earlier results there")
        for title, options in groups.items():
            group = one.add_argument_group(title)
            for keyword, settings in options.items():
                group.add_argument("--" + keyword.replace("_", "-"), **settings)
        return one

    file = {"file": "text, Excel, Parquet, Stata, SAS, SPSS, R and more, or - for standard input"}
    saved = {"fit": "a fit.nc"}
    between = _RANGE | {"help": "leave out the visits outside this range of time"}
    reading = reading | {"between": between}
    demo = command("demo", "fit the CD4 percentages of a real cohort", {})
    fit = command("fit", "fit a file, and write a report", file, reading=reading, fitting=FITTING)
    fit.add_argument(
        "--without-data", action="store_true", help="leave the observations out of fit.nc"
    )
    for one in (demo, fit):
        one.add_argument(
            "--groups",
            type=int,
            nargs="?",
            const=True,
            metavar="N",
            help="find groups of trajectories: so many, or as many as the data show",
        )
    predict = command(
        "predict", "score a file's subjects with a saved fit", saved | file, reading=reading
    )
    predict.add_argument(
        "--at", type=number_or_text, nargs="+", metavar="TIME", help="times to predict at"
    )
    predict.add_argument("--level", type=float, default=0.95, help="of the bands (0.95)")
    predict.add_argument(
        "--covariates",
        type=_pair,
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="predict as if every subject had these",
    )
    predict.add_argument(
        "--groups", action="store_true", help="assign to the groups in the groups.nc beside FIT"
    )
    predict.add_argument("--noise", action="store_true", help="bands for a new observation")
    for one in (fit, predict):
        one.add_argument(
            "--response", action="store_true", help="trajectories and features in the data's units"
        )
        for name, about in (("landmark", "start"), ("horizon", "length")):
            about = f"for risks of the event: the {about} of the period, or several"
            one.add_argument(f"--{name}", type=number_or_text, nargs="+", metavar="T", help=about)
    for one, formats in ((demo, _FORMATS), (fit, _FORMATS), (predict, _FORMATS[:-1])):
        one.add_argument(
            "--window", **_RANGE, help="the range of time for features. It leaves out no visit"
        )
        one.add_argument(
            "--subject-tables",
            choices=formats,
            default="csv",
            help="the format of the tables of subjects, which can be large (csv)",
        )
    command(
        "crosscheck", "compare a saved fit with the Bayesian posterior", saved, sampling=SAMPLING
    )
    return top
