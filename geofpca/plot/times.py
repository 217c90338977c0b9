"""A fit's times in words, for labels and for the report's sentences."""

import numpy as np
import pandas as pd

from geofpca import Fit
from geofpca.internal import SECONDS, Inside

# Columns with these names read well before a number, as in "at day 5".
_COUNTED = {*(unit[:-1] for unit in SECONDS), "age", "time", "visit"}
# Dates that span fewer days than this get their time of day.
_FEW_DAYS = 10


class Clock:
    """Times are floats on the fit's axis."""

    def __init__(self, fit: Fit) -> None:
        self._axis, self._length = Inside(fit).axis, Inside(fit).model.own.domain.length
        column, self.dates = Inside(fit).source.time, self._axis.kind == "dates"
        spelt = column.lower().removesuffix("s") + "s"
        self.unit = self._axis.unit or (spelt if spelt in SECONDS else "")
        # Counted from the first visit, an age is no longer one.
        self._name = "time" if self._axis.relative else column
        self._leads = not self.unit or (f"{self._name.lower()}s" == self.unit and not self.dates)
        one = self.unit[:-1] if self.unit in SECONDS else self.unit
        self.per = f"per {one or f'unit of {self._name}'}"
        self.units = self.unit or f"units of {self._name}"

    def number(self, time: float) -> str:
        """To a thousandth of the domain or so, and finer near zero."""
        least = 2 - int(np.floor(np.log10(self._length)))
        wanted = 1 - int(np.floor(np.log10(abs(time) or self._length)))
        text = f"{time:z.{max(0, least, min(wanted, least + 1))}f}".replace("-", "−")
        return text.rstrip("0").rstrip(".") if "." in text else text

    def bare(self, time: float) -> str:
        if not self.dates:
            return self.number(time)
        date = pd.Timestamp(self._axis.decode(np.array([time]))[0])
        short = self._length * self._axis.seconds < _FEW_DAYS * SECONDS["days"]
        return f"{date.day} {date.month_name()[:3]} {date.year}" + f", {date:%H:%M}" * short

    def named(self, time: float) -> str:
        """As "5 years", "day 5", "t = 5" or "5 Jan 2020"."""
        text = self.bare(time)
        if self.dates:
            return text
        if self._leads:
            return f"{self._name}{' ' if self._name.lower() in _COUNTED else ' = '}{text}"
        return f"{text} {self.unit[:-1] if text == '1' and self.unit in SECONDS else self.unit}"

    def at(self, time: float) -> str:
        return f"{'on' if self.dates else 'at'} {self.named(time)}"

    def span(self, start: float, end: float) -> str:
        if self._leads:
            return f"from {self.named(start)} to {self.bare(end)}"
        return f"from {self.bare(start)} to {self.named(end)}"
