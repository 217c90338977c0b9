"""Two real cohorts. Their sources and licences are in data/examples/NOTICE.md."""

from importlib.resources import files

import numpy as np
import pandas as pd

from .data.container import LongitudinalData
from .errors import DataError, listed, listing

__all__ = ["cd4", "pbcseq", "table"]

_MEASURES = ("log_bili", "bili", "albumin", "protime")


def table(name: str) -> pd.DataFrame:
    """The long table behind "cd4" or "pbcseq", with all its columns."""
    if name not in ("cd4", "pbcseq"):
        raise DataError(f"There is no data set {name!r}. There are 'cd4' and 'pbcseq'.")
    with (files("geofpca.data") / "examples" / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def cd4() -> LongitudinalData:
    """CD4 percentages of 283 men, by years since infection with HIV.

    From the Multicenter AIDS Cohort Study (Kaslow et al. 1987), as `cd4` in Thomas Scheike's R
    package timereg, which is licensed under the GPL, version 2 or later.
    """
    frame, covariates = table("cd4"), ["smoke", "age", "precd4"]
    # A few men's entries change between rows. The first is the one nearest to baseline.
    frame[covariates] = (
        frame.sort_values("years", kind="stable").groupby("id")[covariates].transform("first")
    )
    return LongitudinalData.from_frame(
        frame, subject="id", time="years", value="cd4", covariates=covariates, time_unit="years"
    )


def pbcseq(value: str | list[str] = "log_bili") -> LongitudinalData:
    """Laboratory values of 312 patients with primary biliary cirrhosis, by years in a trial.

    `value` is "log_bili", "bili", "albumin" or "protime", or a list of them. From the Mayo Clinic
    (Murtaugh et al. 1994), as `pbcseq` in Terry Therneau's R package survival, which is licensed
    under the LGPL, version 2 or later.
    """
    if unknown := [name for name in listed(value) or [value] if name not in _MEASURES]:
        raise DataError(f"pbcseq has no measure {unknown[0]!r}. It has {listing(_MEASURES)}.")
    frame = table("pbcseq")
    frame = frame.assign(years=frame["day"] / 365.25, log_bili=np.log(frame["bili"]))
    return LongitudinalData.from_frame(
        frame,
        subject="id",
        time="years",
        value=value,
        covariates=["trt", "age", "sex"],
        time_unit="years",
    )
