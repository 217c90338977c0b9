"""The `geofpca` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from . import FitWarning, LongitudinalData, __version__, datasets, fit


def _mean(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="geofpca", description="Functional principal components of sparse longitudinal data."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the CD4 percentages of a real cohort")
    command = commands.add_parser("fit", help="fit a CSV file with one row for each visit")
    command.add_argument("file")
    for name in ("subject", "time", "value"):
        command.add_argument(f"--{name}", default=name, metavar="COLUMN")
    command.add_argument("--n-basis", type=int, nargs="+", metavar="M")
    command.add_argument("--n-components", type=int, nargs="+", metavar="R")
    command.add_argument("--mean", type=_mean, default="local_linear")
    return parser


def _run(args: argparse.Namespace) -> None:
    options: dict[str, Any] = {}
    if args.command == "demo":
        data = datasets.cd4()
    else:
        frame = pd.read_csv(args.file, dtype={args.subject: str})
        data = LongitudinalData.from_frame(
            frame, subject=args.subject, time=args.time, value=args.value
        )
        options = {name: getattr(args, name) for name in ("n_basis", "n_components", "mean")}
    print(fit(data, progress=sys.stderr.isatty(), **options))


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        # The printed fit carries its own warnings.
        warnings.simplefilter("ignore", FitWarning)
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            _run(args)
        except (ValueError, OSError) as error:
            print(f"geofpca: {error}", file=sys.stderr)
            return 1
    return 0
