"""Short cuts for text that pandas keeps in Arrow's arrays, whose bytes lie side by side."""

from typing import Any

import numpy as np
import pandas as pd

from geofpca.core import Indices

# Left to itself, pandas sizes a hash table for every row to be different.
FEW = 2**12
_WIDTH = 8
# Labels differ in few bits, which would crowd that table. An odd factor keeps them distinct.
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def _chunks(entries: pd.Series | pd.Index) -> list[Any]:
    if not isinstance(entries.array, pd.arrays.ArrowStringArray):
        return []
    return [chunk for chunk in entries.array.__arrow_array__().chunks if len(chunk)]


def _bytes(chunk: Any) -> Any:
    """Those of a slice may include its neighbours'."""
    return np.frombuffer(chunk.buffers()[2] or b"", np.uint8)


def may_hold(column: pd.Series, character: str) -> bool:
    """False only if no entry has this ASCII character."""
    chunks = _chunks(column)
    return not chunks or any((_bytes(chunk) == ord(character)).any() for chunk in chunks)


def packed(entries: pd.Series | pd.Index) -> Any:
    """Short texts as integers in the same order, which hash and sort far faster. Or else None."""
    if not (chunks := _chunks(entries)):
        return None
    from pyarrow import compute

    for chunk in chunks:
        longest = compute.max(compute.binary_length(chunk)).as_py()
        # A NUL could not be told from the padding.
        if chunk.null_count or longest > _WIDTH or not _bytes(chunk).all():
            return None
    keys, start = np.empty(len(entries), np.uint64), 0
    for chunk in chunks:
        padded = compute.ascii_rpad(chunk, _WIDTH, "\0")
        keys[start : (start := start + len(chunk))] = _bytes(padded)[: _WIDTH * len(chunk)].view(
            ">u8"
        )
    return keys


def numbered(keys: Any) -> tuple[Indices, Any]:
    """Each key's place among the distinct ones, and whether it is the first of its kind.

    The keys are used up.
    """
    keys *= _SCRAMBLE
    fresh = np.append(True, keys[1:] != keys[:-1])
    if 2 * np.count_nonzero(fresh) < len(keys):
        # A subject's rows mostly come together, and then one stands for all.
        starts = np.flatnonzero(fresh)
        codes, fresh[starts] = numbered(keys[starts])
        return np.repeat(codes, np.diff(starts, append=len(keys))), fresh
    codes = pd.factorize(keys, size_hint=FEW)[0]
    most = np.maximum.accumulate(codes, out=keys.view(np.int64))
    fresh[1:] = most[1:] > most[:-1]
    return codes, fresh
