"""Labels that are packed into integers are told apart and sorted as Python's strings are."""

import numpy as np
import pandas as pd
import pytest

from geofpca.data.tables.columns import as_labels, distinct
from geofpca.data.tables.packing import may_hold, packed

pytest.importorskip("pyarrow")

SHORT = ["P10", "P1", "", "P1 ", "p1", "é", "z", "日本", "12345678", "12345679", "\x7f"]


def chunked(texts):
    """In several pieces, which are slices of a longer array."""
    whole = pd.Series(["ahead", *texts, "behind"], dtype="string[pyarrow]")
    return pd.concat([whole[1:8], whole[8:8], whole[8:-1]], ignore_index=True)


@pytest.mark.parametrize("run", [1, 5])
@pytest.mark.parametrize("odd", [[], ["P1\0"], ["123456789"], ["日本語"]])
def test_distinct_labels_and_their_order(run, odd):
    kinds = SHORT + odd
    texts = [kinds[k] for k in np.random.default_rng(0).integers(len(kinds), size=200).repeat(run)]
    column = chunked(texts)
    assert (packed(column) is None) == bool(odd)
    for (codes, found), expected in (
        (distinct(column), [*dict.fromkeys(texts)]),
        (as_labels(column), sorted(kinds)),
    ):
        assert found.tolist() == expected
        assert [expected[code] for code in codes] == texts


def test_a_missing_label_is_not_an_empty_one():
    codes, found = distinct(pd.Series(["", None, ""], dtype="string[pyarrow]"))
    assert codes.tolist() == [0, 1, 0]
    assert found.isna().tolist() == [False, True]


def test_a_character_is_found_in_any_piece():
    assert may_hold(chunked([*SHORT, " # note"]), "#")
    assert not may_hold(chunked(SHORT), "#")
