"""A fit's results as tidy CSV files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca import Fit
from geofpca.internal import Inside

# Trajectories of a large cohort get fewer times, to keep their table near this many rows.
_MOST_ROWS = 2_000_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _defused(entry: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{entry}" if isinstance(entry, str) and _FORMULA.match(entry) else entry


def write_table(table: xr.Dataset, fit: Fit, path: Path, parts: Sequence[str]) -> None:
    """One row for each combination of the table's dimensions. `parts` name a subject together."""
    frame = table.to_dataframe()
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index(drop=not table.dims)
    if "time" in frame and frame["time"].dtype.kind == "m":
        frame["time"] = Inside(fit).axis.encode(frame["time"])
    if "subject" in frame and len(parts) > 1:
        # Each part of a label gets its column too, to join the results to other tables by.
        for k, name in enumerate(parts):
            frame[f"{name}_" if name in frame else name] = [label[k] for label in frame["subject"]]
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
        "choices": fit.choices,
        "outliers": fit.outliers(),
        "noise_sd": fit.noise_sd().to_dataset(),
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
