"""The folder of results, and the tidy tables in it."""

import itertools
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError, listing
from ..result import Fit

# Trajectories of a large cohort get fewer times, to keep their table near this many rows.
_MOST_ROWS = 2_000_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def choose_folder(given: Path | None, command: str, names: Sequence[str], overwrite: bool) -> Path:
    """Settled before the work begins, so that none is wasted."""
    if given is None:
        folders = (Path(f"geofpca-{command}{f'-{k}' if k > 1 else ''}") for k in itertools.count(1))
        return next(folder for folder in folders if overwrite or not folder.exists())
    if not next(path for path in (given, *given.absolute().parents) if path.exists()).is_dir():
        raise DataError(f"--out must be a folder, and {str(given)!r} cannot be one.")
    if not overwrite and (taken := [name for name in names if (given / name).exists()]):
        raise DataError(
            f"{given} already holds {listing(taken, 3)}. Give another --out, or --overwrite."
        )
    return given


@contextmanager
def writing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """A folder of drafts, which replace the results called `names` only once all are written."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as drafts:
        yield Path(drafts)
        for name in names:
            if (draft := Path(drafts, name)).exists():
                draft.replace(folder / name)
            else:
                # A table of an earlier fit must not pass for one of this fit.
                (folder / name).unlink(missing_ok=True)


def _defused(entry: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{entry}" if isinstance(entry, str) and _FORMULA.match(entry) else entry


def write_table(table: xr.Dataset, fit: Fit, path: Path) -> None:
    """One row for each combination of the table's dimensions."""
    frame = table.to_dataframe()
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index(drop=not table.dims)
    if "time" in frame and frame["time"].dtype.kind == "m":
        frame["time"] = fit._model.scaling.domain.axis.encode(frame["time"])
    for name in frame:
        if frame[name].dtype.kind not in "biufM":
            frame[name] = frame[name].astype(object).map(_defused)
    # With the mark, Excel reads accents rightly. Plain tables go without, for every other reader.
    texts = (
        entry for name in frame if frame[name].dtype.kind == "O" for entry in pd.unique(frame[name])
    )
    plain = all(str(text).isascii() for text in texts)
    frame.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig")


def with_bounds(estimate: xr.DataArray, bounds: xr.Dataset | None) -> xr.Dataset:
    table = estimate.to_dataset(name="estimate")
    if bounds:
        for end in ("lower", "upper"):
            table[end] = bounds[estimate.name].sel(bound=end, drop=True)
    return table


def of_population(fit: Fit, bounds: xr.Dataset | None) -> dict[str, xr.Dataset]:
    noise = xr.DataArray(fit.noise_variance, name="noise_variance")
    tables = {
        "eigenvalues": with_bounds(fit.eigenvalues, bounds).assign(
            explained=fit.explained_variance_ratio
        ),
        "noise_variance": with_bounds(noise, bounds).expand_dims(quantity=["noise_variance"]),
        "mean": with_bounds(fit.mean(), bounds),
        "eigenfunctions": with_bounds(fit.eigenfunctions(), bounds),
        "selection": fit.selection,
    }
    return tables | {
        str(a.name): with_bounds(a, bounds)
        for a in (fit.effects(), fit.eigenvalue_effects)
        if a.size
    }


def of_subjects(fit: Fit, data: Any, time: Any = None, **options: Any) -> dict[str, xr.Dataset]:
    if time is None:
        grid = fit.mean().time.values
        time = grid[:: next((k for k in (2, 5, 10) if data.n_subjects * 100 <= k * _MOST_ROWS), 25)]
    return {
        "scores": fit.scores(data),
        "trajectories": fit.predict(data, time, **options),
        "subjects": fit.log_density(data)
        .reset_coords()
        .assign(visits=("subject", np.diff(data.offsets))),
    }
