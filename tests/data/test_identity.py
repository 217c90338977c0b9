"""No subject is split or merged on the way in, and tables in memory get the files' checks."""

import helpers
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import geofpca
from geofpca import DataError, DataWarning, DistributedData, LongitudinalData

dd = pytest.importorskip("dask.dataframe")

FRAME = helpers.table(n=40)
SIZE = {"n_basis": 4, "n_components": 2}
BUILDERS = {
    "pandas": LongitudinalData.from_frame,
    "polars": lambda frame, **k: LongitudinalData.from_frame(pl.from_pandas(frame).lazy(), **k),
    "arrow": lambda frame, **k: LongitudinalData.from_frame(pa.Table.from_pandas(frame), **k),
    "dask": lambda frame, **k: DistributedData.from_dask(dd.from_pandas(frame, 2), **k),
}
PARQUET = pytest.mark.parametrize("read", [geofpca.read, DistributedData.from_parquet])


@pytest.fixture(params=BUILDERS)
def build(request):
    return lambda frame, **k: BUILDERS[request.param](frame.reset_index(drop=True), **k)


def test_copies_ties_and_codes(build):
    with pytest.warns(DataWarning, match=f"exact copies.* {len(FRAME)} rows"):
        build(pd.concat([FRAME, FRAME]))
    assert build(pd.concat([FRAME, FRAME]), duplicates="drop").n_dropped == len(FRAME)
    both = pd.concat([FRAME.assign(test="a"), FRAME.assign(test="b", value=FRAME.value + 30)])
    with pytest.warns(DataWarning, match=f"{len(both)} rows.*'test'"):
        build(both)
    with pytest.warns(DataWarning, match="Different values share"):
        build(both.drop(columns="test"))
    assert build(both, where={"test": "b"}).n_observations == len(FRAME)
    coded = FRAME.assign(value=FRAME.value.mask(FRAME.index == 5, -999))
    with pytest.warns(DataWarning, match="holds -999 in 1 row"):
        build(coded)
    with pytest.warns(DataWarning, match="Left out 1 row"):
        build(coded, missing=-999)


@given(st.integers(0, 10_000), st.integers(2, 60), st.sampled_from([1, 30, 300]))
def test_clean_tables_get_no_warning(seed, n, scale):
    """With columns that change between visits, as real tables have."""
    frame, rng = (
        helpers.table(seed, n).sort_values(["subject", "time"]),
        np.random.default_rng(seed),
    )
    frame = frame.assign(
        value=frame.value * scale,
        visit=frame.groupby("subject").cumcount(),
        period=frame.time > 0.5,
        site=frame.subject % 3,
        age_centered=frame.time.round(1),
        nurse=rng.integers(30, size=len(frame)),
    )
    assert LongitudinalData.from_frame(frame).n_dropped == 0


def test_the_bundled_tables_get_no_warning():
    for name, time, values in (("cd4", "years", ["cd4"]), ("pbcseq", "day", ["bili", "protime"])):
        frame = geofpca.datasets.table(name)
        for value in values:
            data = LongitudinalData.from_frame(frame, subject="id", time=time, value=value)
            assert data.n_observations == len(frame)


def test_several_columns_name_a_subject(build, tmp_path):
    frame = FRAME.assign(site=np.where(FRAME.subject < 20, "A", "B"), id=FRAME.subject % 20)
    fit = geofpca.fit(data := build(frame, subject=["site", "id"]), **SIZE)
    expected = geofpca.fit(LongitudinalData.from_frame(FRAME), **SIZE).scores().sel(subject=23)
    np.testing.assert_allclose(fit.scores().sel(subject=("B", 3)).estimate, expected.estimate, 1e-6)
    if isinstance(data, LongitudinalData):
        fit.save(tmp_path / "fit.nc")
        assert_frame_equal(geofpca.load(tmp_path / "fit.nc").data.to_frame(), data.to_frame())


def test_long_integers_with_a_gap(build):
    labels = pd.array([2**60, 2**60 + 1, None, 2**60, 2**60 + 2], "Int64")
    frame = pd.DataFrame({"subject": labels, "time": range(5), "value": range(5)})
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert sorted(build(frame).subjects) == [2**60, 2**60 + 1, 2**60 + 2]
    with pytest.warns(DataWarning, match="rounded together"):
        build(frame.dropna().astype(float))


@pytest.mark.parametrize("library", BUILDERS)
def test_categories_keep_their_order(library):
    arms = pd.Categorical.from_codes(FRAME.subject % 3, ["Placebo", "Low", "High"])
    frame = FRAME.assign(arm=arms, subject=FRAME.subject.astype(str).astype("category"))
    build = BUILDERS[library]
    if library == "polars":
        # Only its Enum has an order.
        frame = pl.from_pandas(frame).cast({"arm": str}).cast({"arm": pl.Enum(arms.categories)})
        build = LongitudinalData.from_frame
    fit = geofpca.fit(build(frame, covariates=["arm"]), constant_effects="arm", **SIZE)
    assert fit.effects().term.values.tolist() == ["arm[Low]", "arm[High]"]
    assert fit.data.n_subjects == 40


def test_dictionary_columns_of_pandas():
    table = pa.table(FRAME.assign(subject=FRAME.subject.astype(str).astype("category")))
    data = LongitudinalData.from_frame(table.to_pandas(types_mapper=pd.ArrowDtype))
    assert_frame_equal(data.to_frame(), LongitudinalData.from_frame(table).to_frame())
    assert LongitudinalData.from_arrays(*table.columns[:3]).n_subjects == 40


def write_parts(folder, *labels):
    for k, own in enumerate(labels):
        table = pa.table(
            {"subject": own, "time": np.arange(len(own)) + 9 * k, "value": np.arange(len(own))}
        )
        pq.write_table(table, folder / f"{k}.parquet")


@PARQUET
def test_parts_that_store_labels_in_different_types(tmp_path, read):
    write_parts(tmp_path, [1, 7], ["1", "7", "007"], pa.array(["7"]).dictionary_encode())
    assert sorted(read(tmp_path).subjects) == ["007", "1", "7"]
    write_parts(tmp_path, [2**60, 2**60 + 1], [2**60 + 1, None], pa.array([3], pa.int8()))
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert sorted(read(tmp_path).subjects) == [3, 2**60, 2**60 + 1]


@pytest.mark.parametrize("other", [str, float])
def test_partitions_that_hold_labels_in_different_types(other):
    parts = [FRAME[::2], FRAME[1::2].astype({"subject": other})]
    frame = dd.from_map(lambda k: parts[k], [0, 1], meta=parts[0], enforce_metadata=False)
    assert DistributedData.from_dask(frame).n_subjects == 40


@PARQUET
def test_folders_named_after_subjects(tmp_path, read):
    for label in ("7", "12", "007"):
        (tmp_path / f"subject={label}").mkdir()
        FRAME[["time", "value"]][:3].to_parquet(tmp_path / f"subject={label}/part.parquet")
        if label == "12":
            assert sorted(read(tmp_path).subjects) == [7, 12]
    assert sorted(read(tmp_path).subjects) == ["007", "12", "7"]


def test_between(build):
    data, inside = build(FRAME), FRAME[FRAME.time.between(0.2, 0.5)]
    outside = len(FRAME) - len(inside)
    with pytest.warns(DataWarning, match=f"Left out {outside} rows.*from 0.2 to 0.5"):
        kept = data.between(0.2, 0.5)
    assert (kept.n_dropped, set(kept.subjects)) == (outside, set(inside.subject))
    fits = [geofpca.fit(own, n_basis=2, n_components=1) for own in (kept, build(inside))]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)
    assert f"{outside} out-of-range rows left out" in repr(fits[0])
    assert data.between(end=1).n_observations == len(FRAME)
    with pytest.raises(DataError, match=rf"{outside} rows outside.*between\(0.2, 0.5\)"):
        geofpca.fit(data, domain=(0.2, 0.5))
    with pytest.raises(DataError, match="No visit lies from 2 to 3"):
        data.between(2, 3)


def test_origins_and_names_of_visits_in_every_layout():
    labels = {"time_labels": {"start": 10}}
    padded = xr.Dataset(
        {"value": (("subject", "time"), [[1, 2]]), "born": ("subject", [4])},
        {"time": ["start", "day 15"]},
    )
    for data in (
        LongitudinalData.from_arrays(
            [0, 0], ["start", "day 15"], [1, 2], origin=[4, None], **labels
        ),
        LongitudinalData.from_lists([["start", 15]], [[1, 2]], origin=[4], **labels),
        LongitudinalData.from_xarray(padded, origin="born", **labels),
    ):
        assert data.times.tolist() == [6, 11]


def test_labels_that_are_numbers_here_and_text_there():
    with pytest.warns(DataWarning, match="both as numbers and, in .* as text"):
        LongitudinalData.from_frame(pd.concat([FRAME[::2], FRAME[1::2].astype({"subject": str})]))


def test_new_data_may_spell_a_category_otherwise():
    frame = FRAME.assign(sex=np.where(FRAME.subject % 2, "M", "F"))
    own, other = (
        LongitudinalData.from_frame(table, covariates="sex")
        for table in (frame, frame.assign(sex=frame.sex.str.lower()))
    )
    fit = geofpca.fit(own, constant_effects="sex", **SIZE)
    xr.testing.assert_identical(fit.scores(other), fit.scores())
