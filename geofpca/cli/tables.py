"""A fit's results as tidy tables, in CSV or Parquet."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geofpca import Fit
from geofpca.internal import DISPERSED, FEATURES, Inside, pieces_of

from .folder import PARQUET_MARK

# Trajectories of a large cohort get fewer times, to keep their table near this many rows.
_MOST_ROWS = 2_000_000
# In rows: a table that is written in no time, and a piece of a long one.
_FEW_ROWS, _AT_ONCE = 10_000, 500_000
_TESTS = "covariate", "on", "statistic", "df", "residual_df", "p_value"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _defused(entry: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{entry}" if isinstance(entry, str) and _FORMULA.match(entry) else entry


def _frame(table: xr.Dataset, fit: Fit, parts: Sequence[str]) -> pd.DataFrame:
    """One row for each combination of the table's dimensions. `parts` name a subject together."""
    if {"level", "threshold"} & {*table.dims}:
        # Each of several ratings is missing at the others' grades.
        first = next(iter(table.values()))
        frame = table.to_dataframe(first.dims).dropna(subset=first.name)
    else:
        frame = table.to_dataframe()
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index(drop=not table.dims)
    for name in ("time", "landmark"):
        if name in frame and frame[name].dtype.kind == "m":
            frame[name] = Inside(fit).axis.encode(frame[name])
    if "subject" in frame and len(parts) > 1:
        # Each part of a label gets its column too, to join the results to other tables by.
        for k, name in enumerate(parts):
            frame[f"{name}_" if name in frame else name] = [label[k] for label in frame["subject"]]
    return frame


def _shown(column: pd.Series) -> pd.Series:
    """As text that is safe in a spreadsheet, with each distinct entry written only once."""
    codes, entries = pd.factorize(column)
    if column.dtype.kind == "M":
        entries = entries.astype(str)
    return pd.Series(np.array([*(str(_defused(e)) for e in entries), ""], object)[codes])


def _rows(frame: pd.DataFrame) -> bytes:
    """Arrow, if it is installed, writes long tables of numbers ten times as fast as pandas."""
    if len(frame) > _FEW_ROWS and find_spec("pyarrow"):
        import pyarrow as pa
        from pyarrow import csv

        with suppress(pa.ArrowInvalid):
            sink, plain = io.BytesIO(), csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.Table.from_pandas(frame, nthreads=1), sink, plain)
            return sink.getvalue()
    return frame.to_csv(index=False, header=False, lineterminator="\n").encode()


def _write_csv(frames: Iterable[pd.DataFrame], path: Path) -> None:
    plain = True
    with path.open("wb") as file:
        for frame in frames:
            texts = [n for n, own in frame.items() if own.dtype.kind not in "biuf" or n == "time"]
            for name in texts:
                frame[name] = _shown(frame[name])
            header = frame[:0].rename(columns=_defused).to_csv(index=False, lineterminator="\n")
            file.write(rows := (b"" if file.tell() else header.encode()) + _rows(frame))
            plain &= rows.isascii()
    if not plain:
        # With the mark, Excel reads accents rightly. Plain tables go without, for other readers.
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for frame in frames:
            labels = [name for name, own in frame.items() if own.dtype == object]
            table = pa.Table.from_pandas(
                frame.astype(dict.fromkeys(labels, str)), preserve_index=False
            )
            schema = table.schema.with_metadata({PARQUET_MARK: ""})
            writer = writer or stack.enter_context(parquet.ParquetWriter(path, schema))
            writer.write_table(table)


def write(pieces: Iterable[xr.Dataset], fit: Fit, path: Path, parts: Sequence[str]) -> None:
    """One table from its pieces, in the format of the path's suffix."""
    frames = (_frame(piece, fit, parts) for piece in pieces)
    (_write_parquet if path.suffix == ".parquet" else _write_csv)(frames, path)


def with_bounds(estimate: xr.DataArray, bounds: xr.Dataset | None) -> xr.Dataset:
    table = estimate.to_dataset(name="estimate")
    if bounds:
        for end in ("lower", "upper"):
            table[end] = bounds[estimate.name].sel(bound=end, drop=True)
    return table


def lacking(fit: Fit) -> list[str]:
    """The tables that this fit turns out not to have."""
    families = set(Inside(fit).model.families)
    categories = any(covariate.levels for covariate in Inside(fit).on_mean.values())
    return [
        *["noise_variance", "noise_sd", "outliers"] * ("gaussian" not in families),
        *["dispersion"] * families.isdisjoint(DISPERSED),
        *["response"] * (families == {"gaussian"} and not Inside(fit).transformed),
        *["thresholds"] * ("ordinal" not in families),
        *["effect_tests", "mean_features"] * (not Inside(fit).at_optimum),
        *["category_means"] * (not (Inside(fit).at_optimum and categories)),
    ]


def of_population(fit: Fit, bounds: xr.Dataset | None) -> dict[str, xr.Dataset]:
    def number(name: str) -> xr.Dataset:
        estimate = xr.DataArray(getattr(fit, name)).rename(name)
        return with_bounds(estimate, bounds).expand_dims(quantity=[name])

    by_family: dict[str, Callable[[], xr.Dataset]] = {
        "noise_variance": lambda: number("noise_variance"),
        "dispersion": lambda: number("dispersion"),
        "thresholds": lambda: with_bounds(fit.thresholds, bounds),
        "noise_sd": lambda: fit.noise_sd().to_dataset(),
        "outliers": fit.outliers,
        "response": lambda: xr.Dataset(
            {"typical_subject": fit.mean(response=True), "population_mean": fit.population_mean()}
        ),
    }
    tables = {
        "eigenvalues": with_bounds(fit.eigenvalues, bounds).assign(
            explained=fit.explained_variance_ratio
        ),
        "mean": with_bounds(fit.mean(), bounds),
        "eigenfunctions": with_bounds(fit.eigenfunctions(), bounds),
        "selection": fit.selection,
        "choices": fit.choices,
        "outcomes": xr.Dataset({"scale": fit.scale, "explained": fit.outcome_explained}),
        "outcome_shares": fit.outcome_shares.to_dataset(name="share"),
        **({"hazard_ratios": fit.hazard_ratios()} if Inside(fit).has_event else {}),
        **{name: table() for name, table in by_family.items() if name not in lacking(fit)},
    }
    return tables | {
        str(a.name): with_bounds(a, bounds)
        for a in (fit.effects(), fit.eigenvalue_effects)
        if a.size
    }


def of_covariates(fit: Fit) -> dict[str, xr.Dataset]:
    """The tests, and the mean of each category."""
    if not Inside(fit).at_optimum:
        return {}
    curves = {
        f"{name}[{level}]": fit.mean(covariates={name: level}).rename("estimate").reset_coords()
        for name, covariate in Inside(fit).on_mean.items()
        for level in covariate.levels
    }
    tables = {"effect_tests": fit.effect_tests().reset_coords()[[*_TESTS]]}
    if curves:
        both = xr.concat(curves.values(), pd.Index([*curves], name="category"))
        tables["category_means"] = both[["estimate", "lower", "upper"]]
    return tables


def _to_seconds(features: xr.Dataset) -> xr.Dataset:
    dates = {name: own.dt.round("s") for name, own in features.items() if own.dtype.kind == "M"}
    return features.assign(dates)


def mean_features(fit: Fit, window: Any, response: bool) -> xr.Dataset:
    """Of the mean and of each category's, and then each category's less the first's."""
    first = "reference" if Inside(fit).on_mean else "mean"
    kinds: dict[str, Any] = {first: None}
    pairs = [(first, "")]
    for name, covariate in Inside(fit).on_mean.items():
        kinds |= (own := {f"{name}[{level}]": {name: level} for level in covariate.levels})
        labels = list(own)
        pairs += [(label, "") for label in labels] + [(label, labels[0]) for label in labels[1:]]
    found = [
        fit.mean_features(window, response=response, covariates=kinds[own], versus=kinds.get(other))
        for own, other in pairs
    ]
    # A difference of times is no date.
    dates = {name: own.where(False) for name, own in found[0].items() if own.dtype.kind == "M"}
    table = xr.concat([own.merge(dates, compat="override") for own in found], "kind")
    index = pd.MultiIndex.from_tuples(pairs, names=["category", "versus"])
    return _to_seconds(table).assign_coords(xr.Coordinates.from_pandas_multiindex(index, "kind"))


def grade_shares(fit: Fit) -> Iterator[xr.Dataset]:
    for own in Inside(fit).each:
        if Inside(own).levels:
            shares = Inside(own).grade_shares()
            yield (
                shares if own is fit else shares.expand_dims(outcome=[*own.outcomes])
            ).to_dataset()


def memberships(groups: xr.Dataset) -> xr.Dataset:
    chances = {
        f"probability_{own.cluster.item()}": own.drop_vars("cluster")
        for own in groups.probability.T
    }
    return groups[["group"]].assign(chances)


def of_subjects(
    fit: Fit, data: Any, time: Any = None, window: Any = None, outlook: Any = None, **options: Any
) -> dict[str, Iterator[xr.Dataset]]:
    """Each table in pieces, so that a large cohort's never lies in memory whole."""
    # A rating has a curve of chances for each grade.
    each = max(len(fit.outcomes), sum(map(len, (levels := Inside(fit).levels).values())))
    curves = data.n_subjects * each
    if time is None:
        grid = fit.mean().time.values
        time = grid[:: next((k for k in (2, 5, 10) if curves * 100 <= k * _MOST_ROWS), 25)]
    pieces = pieces_of(
        Inside(fit).observations(data, "A table"),
        _AT_ONCE // max(len(time), len(FEATURES)) // each + 1,
    )

    def densities(piece: Any) -> xr.Dataset:
        visits = "subject", np.diff(piece.offsets)
        return fit.log_density(piece).reset_coords().assign(visits=visits)

    def chances(piece: Any) -> xr.Dataset:
        found = fit.probabilities(piece, time, covariates=options.get("covariates"))
        return found.to_dataset(name="probability")

    def features(piece: Any) -> xr.Dataset:
        shared = {name: own for name, own in options.items() if name != "noise"}
        return _to_seconds(fit.features(piece, window, **shared))

    def risks(piece: Any) -> xr.Dataset:
        level = options.get("level", 0.95)
        found = fit.risk(piece, landmark=outlook[0], horizon=outlook[1], level=level)
        if (events := piece.events) is None:
            return found
        ends = xr.DataArray(events["event_time"].to_numpy(), dims="subject")
        return found.assign(followed=ends > found.landmark)

    return {
        **({"risks": map(risks, pieces)} if outlook else {}),
        "scores": map(fit.scores, pieces),
        "trajectories": (fit.predict(piece, time, **options) for piece in pieces),
        "features": map(features, pieces),
        "subjects": map(densities, pieces),
        **({"probabilities": map(chances, pieces)} if levels else {}),
    }
