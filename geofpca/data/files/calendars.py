"""Dates and durations that a program stores as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Array
from geofpca.errors import DataError

_DAY = 86400.0
# Each is an origin, and the seconds in one step. They are values of `date_format` too.
SERIALS = {
    "excel": ("1899-12-30", _DAY),
    "sas": ("1960-01-01", _DAY),
    "stata": ("1960-01-01", _DAY),
    "unix": ("1970-01-01", 1.0),
}

_SAS_MOMENT = re.compile(
    r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|MDYAMPM|(E|B|IS)8601(D[TNXZ]|LX)|NLDATM.*"
    r"|[A-Z]{3}DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|MONNAME|MONTH|DOWNAME"
    r"|JULDAY|JULIAN|PDJUL[GI]|QTRR?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|YEAR|NLDATE.*"
    r"|(E|B|IS)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE"
)
_SAS_CLOCK = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601(T[MXZ]|LZ)|NLTIM.*")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SPSS_CLOCK = re.compile(r"[DM]?TIME")
# The months that began after a leap second, which Stata's %tC counts.
_JANUARY = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULY = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAPS = np.sort(np.array([*map("{}-01".format, _JANUARY), *map("{}-07".format, _JULY)], "M8[s]"))
_1960 = np.datetime64("1960-01-01", "us")


def _lasting(seconds: Array) -> Any:
    if (np.abs(seconds) > 1e12).any():
        raise DataError(f"The number {np.nanmax(np.abs(seconds)):g} is too large for a date.")
    return np.round(seconds * 1e6).astype("m8[us]")


def from_serial(numbers: Array, system: str) -> Any:
    origin, step = SERIALS[system]
    return np.datetime64(origin, "us") + _lasting(numbers * step)


def _clock(seconds: Array) -> Any:
    """A format that shows only the time of day may be laid over whole dates."""
    lengths = _lasting(seconds)
    return _1960 + lengths if (seconds > 5 * 365 * _DAY).any() else lengths


def _stata(numbers: Array, kind: str, shown: str) -> Any:
    if kind in "cC":
        seconds = numbers / 1000
        if kind == "C":
            leaps = (_LEAPS - _1960) / np.timedelta64(1, "s") + np.arange(1, len(_LEAPS) + 1)
            seconds = seconds - np.searchsorted(leaps, seconds, "right")
        only_clock = shown and not re.search(r"YY|yy|DD|dd|NN|nn|[Mm]on|JJJ|jjj", shown)
        return _clock(seconds) if only_clock else _1960 + _lasting(seconds)
    if kind == "d":
        return from_serial(numbers, "stata")
    if kind == "b":
        raise DataError("A Stata business calendar is not in the file. Convert it with dofb().")
    if kind == "w":
        # Every year has 52 weeks, and its first starts on 1 January.
        years, weeks = np.divmod(numbers, 52)
        return (years - 10).astype("M8[Y]") + _lasting(7 * _DAY * weeks)
    months = 12 * (numbers - 1960) if kind == "y" else numbers * {"m": 1, "q": 3, "h": 6}[kind]
    return (months - 120).astype("M8[M]").astype("M8[us]")


def by_format(column: pd.Series, program: str, display: str, years: bool) -> pd.Series:
    """A column as dates or durations, if its display format says that it holds them.

    With `years`, a calendar year is wanted as the number that it is.
    """
    if column.dtype.kind not in "iuf":
        return column
    numbers, times = column.to_numpy(float, na_value=np.nan), None
    name = re.sub(r"\d*\.?\d*$", "", display.upper())
    if program == "dta":
        match = re.fullmatch(r"%-?(?:t([cCdwmqhyb])|(d))(.*)", display)
        if match and not (years and match[1] == "y"):
            times = _stata(numbers, match[1] or match[2], match[3])
    elif program == "sav":
        if _SPSS_DATE.fullmatch(name):
            times = np.datetime64("1582-10-14", "us") + _lasting(numbers)
        elif _SPSS_CLOCK.fullmatch(name):
            times = _lasting(numbers)
    elif _SAS_MOMENT.fullmatch(name):
        times = _1960 + _lasting(numbers)
    elif _SAS_DATE.fullmatch(name):
        times = from_serial(numbers, "sas")
    elif _SAS_CLOCK.fullmatch(name):
        times = _clock(numbers)
    return column if times is None else pd.Series(times, column.index, name=column.name)
