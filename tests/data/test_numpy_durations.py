"""NumPy's durations are taken as those of pandas are."""

import numpy as np
import pandas as pd
import pytest

from geofpca import DataError
from geofpca.data.tables.timeaxis import TimeAxis
from geofpca.errors import is_number

DAYS = TimeAxis("durations", "days")


@pytest.mark.parametrize(
    ("count", "unit", "days"),
    [
        (365, "D", 365),
        (2, "W", 14),
        (3, "2D", 6),
        (36, "h", 1.5),
        (86400 * 10**9, "ns", 1),
        (6, "M", 365.25 / 2),
        (2, "Y", 730.5),
    ],
)
def test_every_unit_alone_or_among_others(count, unit, days):
    length = np.timedelta64(count, unit)
    assert not is_number(length)
    for given in (length, [length], (length,), np.array([length]), np.array(length)):
        assert DAYS.encode(given).tolist() == [days]
    mixed = [length, np.timedelta64(12, "h"), pd.Timedelta(days=2)]
    assert DAYS.encode(mixed).tolist() == [days, 0.5, 2]


@pytest.mark.parametrize(
    ("axis", "given", "message"),
    [
        (TimeAxis(), (np.timedelta64(3, "ns"),), "given as durations, but .* are numbers"),
        (DAYS, np.timedelta64(3), "with no unit"),
        (DAYS, np.array([1, "NaT"], "m8[M]"), "missing entry"),
    ],
)
def test_what_is_refused(axis, given, message):
    with pytest.raises(DataError, match=message):
        axis.encode(given)
