"""The folder of results. No input is ever touched, nor any file that geofpca did not write."""

import itertools
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import h5netcdf

from geofpca.errors import DataError, DataWarning, listing, warn

_BOUNDS = "(,lower,upper)?"
# How each file starts. Results are known by their content, since the folder may have been copied.
_STARTS = {
    "report.html": r"<!doctype html>\n(?s:.*)<title>Functional principal components of ",
    "comparison.html": r"<!doctype html>\n(?s:.*)<title>Cross-check of the functional principal ",
    "comparison.txt": r"Verdict: (agrees|disagrees|cannot tell)\. ",
    "scores.csv": r"subject,component,estimate,sd(,.*,.*)?\n",
    "trajectories.csv": r"subject,(outcome,)?time,estimate,sd,lower,upper(,assumed_.*|,.*,.*)?\n",
    "subjects.csv": r"subject,p_value,log_density,visits(,.*,.*)?\n",
    "features.csv": r"subject,(outcome,)?feature,estimate,lower,upper,at_edge\b",
    "mean_features.csv": r"category,versus,(outcome,)?feature,estimate,lower,upper,at_edge\b",
    "probabilities.csv": r"subject,(outcome,)?time,level,probability(,.*,.*)?\n",
    "risks.csv": r"subject,landmark,horizon,(cause,)?estimate,lower,upper\b",
    "risk_accuracy.csv": r"landmark,horizon,(cause,)?brier,brier_lower,",
    "hazard_ratios.csv": r"(cause,)?term,estimate,lower,upper(,per_unit_of)?\n",
    "grade_shares.csv": r"(outcome,)?time,level,share\n",
    "thresholds.csv": rf"(outcome,)?threshold,estimate{_BOUNDS}\n[^\n]*\|",
    "eigenvalues.csv": rf"component,estimate{_BOUNDS},explained\n",
    "noise_variance.csv": rf"quantity,(outcome,)?estimate{_BOUNDS}\nnoise_variance,",
    "dispersion.csv": rf"quantity,(outcome,)?estimate{_BOUNDS}\ndispersion,",
    "response.csv": r"(outcome,)?time,typical_subject,population_mean\n",
    "mean.csv": rf"(outcome,)?time,estimate{_BOUNDS}\n",
    "eigenfunctions.csv": rf"component,(outcome,)?time,estimate{_BOUNDS}\n",
    "selection.csv": r"n_basis,n_components,.*,selected,reason\b",
    "choices.csv": r"choice,knots,noise,variance_functions,",
    "outliers.csv": r"observation,subject,(outcome,)?time,value,expected,residual(,.*,.*)?\n",
    "noise_sd.csv": r"(outcome,)?time,noise_sd\n",
    "outcomes.csv": r"outcome,scale,explained\n",
    "outcome_shares.csv": r"component,outcome,share\n",
    "effects.csv": rf"term,(outcome,)?time,estimate{_BOUNDS}\n",
    "effect_tests.csv": r"effect,covariate,on,statistic,df,residual_df,p_value\n",
    "category_means.csv": r"category,(outcome,)?time,estimate,lower,upper\n",
    "groups.csv": r"subject,group,probability_1\b",
    "group_curves.csv": r"cluster,(outcome,)?time,curve,share\n",
    "eigenvalue_effects.csv": rf"component,eigenvalue_term,estimate{_BOUNDS}\n",
}
# Anyone's table might have these headers, but ours also has a row for each of 101 times.
_CURVES, _TIMES = ("mean.csv", "eigenfunctions.csv", "effects.csv"), 101
# An attribute or a variable that each netCDF file has.
_MARKS = {
    "fit.nc": "geofpca_version",
    "groups.nc": "score_covariance",
    "comparison.nc": "principal_angle",
    "posterior.nc": "observed_data/observation_subject",
}
# Earlier releases did not write these, so a user's file of that name must not stop a command.
_YIELDING = "features.csv", "features.parquet", "mean_features.csv"
PARQUET_MARK = b"geofpca"


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    if path.name == "comparison.png":
        return _is_ours(path.with_suffix(".nc"))
    try:
        if path.suffix == ".parquet":
            from pyarrow import parquet

            return PARQUET_MARK in (parquet.read_schema(path).metadata or ())
        if mark := _MARKS.get(path.name):
            with h5netcdf.File(path, "r") as file:
                return mark in file.attrs or file[mark] is not None
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if not re.match(_STARTS[path.name], start := file.read(2000)):
                return False
            return path.name not in _CURVES or (start + file.read()).count("\n") % _TIMES == 1
    except (OSError, KeyError, ValueError, ImportError):
        return False


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """An ordinary folder, for a while.

    That of `tempfile` is for its owner alone, and on Windows so are the files moved out of it.
    """
    (path := parent / f".draft-{uuid.uuid4().hex[:12]}").mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


@dataclass(frozen=True)
class Folder:
    path: Path
    names: Sequence[str]  # the files that will be written
    outdated: Sequence[str]  # those of an earlier run that would then mislead
    inputs: Sequence[Path]
    overwrite: bool

    @classmethod
    def choose(
        cls,
        given: Path | None,
        command: str,
        names: Sequence[str],
        overwrite: bool,
        inputs: Sequence[str] = (),
        outdated: Sequence[str] = (),
    ) -> Self:
        """Settled before the work begins, so that none is wasted."""
        paths = (Path(f"geofpca-{command}{f'-{k}' if k > 1 else ''}") for k in itertools.count(1))
        path = given or next(path for path in paths if overwrite or not path.exists())
        read = [source for name in inputs if (source := Path(name).expanduser()).exists()]
        folder = cls(path, names, outdated, read, overwrite)
        folder._check_writable()
        if kept := [name for name in names if name in _YIELDING and folder._is_users(name)]:
            warn(
                f"{path} holds {listing(kept)} of your own, so geofpca's is not written. Move that "
                "away, or give another --out.",
                DataWarning,
            )
            folder = folder.without(kept)
        folder._check_free()
        return folder

    def without(self, names: Sequence[str]) -> Self:
        """For a result that turns out not to have these files."""
        kept = [name for name in self.names if name not in names]
        return replace(self, names=kept, outdated=[*{*self.outdated, *names}])

    def _check_writable(self) -> None:
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise DataError(f"--out must be a folder, and {str(self.path)!r} cannot be one.")
        try:
            with _scratch(nearest) as trial:
                # No set of results is smaller than this.
                (trial / "trial").write_bytes(bytes(2**12))
        except OSError as error:
            raise DataError(
                f"Nothing can be written to {self.path} ({error.strerror}). Give another --out."
            ) from None

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(source) for source in self.inputs)

    def _is_users(self, name: str) -> bool:
        path = self.path / name
        return os.path.lexists(path) and (self._is_input(path) or not _is_ours(path))

    def _stale(self) -> list[Path]:
        paths = (self.path / name for name in self.outdated if name not in self.names)
        return [path for path in paths if _is_ours(path) and not self._is_input(path)]

    def _check_free(self) -> None:
        for source in self.inputs:
            if source.is_dir() and self.path.resolve().is_relative_to(source.resolve()):
                raise DataError(f"{self.path} lies inside the input {source}. Give another --out.")
        taken = [path for name in self.names if os.path.lexists(path := self.path / name)]
        for path in taken:
            if self._is_input(path):
                raise DataError(f"The results would replace the input {path}. Give another --out.")
        if foreign := [path.name for path in taken if not _is_ours(path)]:
            raise DataError(
                f"{self.path} holds {listing(foreign, 3)}, which geofpca did not write and will "
                "not replace. Move that away, or give another --out."
            )
        if not self.overwrite and (earlier := [path.name for path in taken + self._stale()]):
            raise DataError(
                f"{self.path} already holds {listing(earlier, 3)}. Give another --out, or "
                "--overwrite."
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A folder of drafts, which become the results only once all are written."""
        self.path.mkdir(parents=True, exist_ok=True)
        with _scratch(self.path) as drafts:
            yield drafts
            # Files may have appeared while the fit ran.
            self._check_free()
            for path in self._stale():
                path.unlink()
            for name in self.names:
                (drafts / name).replace(self.path / name)
