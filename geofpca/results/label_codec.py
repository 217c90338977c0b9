"""Subject labels of any usual type as JSON, and back, for files that hold no pickles."""

import datetime
import decimal
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geofpca.errors import DataError, quoted


def _moment(value: datetime.datetime) -> list[str | None]:
    zone = value.tzinfo
    return [value.isoformat(), getattr(zone, "key", None) or getattr(zone, "zone", None)]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


# Subclasses come before their parents. Each has its type, its writer and its reader.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, lambda v: [_encode(item) for item in v], lambda v: tuple(map(_decode, v))),
    "timestamp": (pd.Timestamp, _moment, lambda v: _timestamp(*v)),
    "datetime": (datetime.datetime, _moment, lambda v: _timestamp(*v).to_pydatetime()),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], lambda v: pd.Period(*v)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
}


def _encode(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    raise DataError(
        f"The label {quoted(label)} is a {type(label).__name__}, which cannot be saved. Use text "
        "labels, or save with include_data=False."
    )


def _decode(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    ((tag, content),) = entry.items()
    return _TAGGED[tag][2](content)


def to_json(label: Any) -> str:
    return json.dumps(_encode(label))


def from_json(text: str) -> Any:
    return _decode(json.loads(text))
