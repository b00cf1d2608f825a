"""A reader knows which write it reads, and tells damage from the work of other writers."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.storage import LocalStore, ZipStore

import daskwfcm as dw
from daskwfcm.storage.format import Seal, seal_of, sealed_chunk
from tests.helpers import fit
from tests.storage.tools import files_in, joined, numbered, stored_fixture, with_gap, write

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
Q = with_gap()


@pytest.fixture(params=[1, 2], ids="format {}".format)
def released(request, tmp_path):
    return stored_fixture(request.param, tmp_path)


@pytest.fixture
def store(tmp_path):
    write(Q, tmp_path / "q.zarr")
    return tmp_path / "q.zarr"


def by_xarray(q):
    return q.to_dataset(name="quantiles").drop_vars(["variable", "quantile"])


def test_stores_of_each_format_open_whole(released):
    xr.testing.assert_equal(dw.open_quantiles(released), Q)
    with ZipStore(shutil.make_archive(released, "zip", released), mode="r") as zipped:
        xr.testing.assert_equal(dw.open_quantiles(zipped), Q)
    for consolidated in (True, False):
        np.testing.assert_array_equal(
            xr.open_zarr(released, consolidated=consolidated).quantiles, Q
        )
    os.remove(released / "quantiles/c/1/0/0")
    with pytest.raises(dw.StoreError, match="chunk quantiles/c/1/0/0 of .* is missing"):
        dw.open_quantiles(released).compute()


@pytest.mark.parametrize("size", [1, 15, 5000, 300_001])
@pytest.mark.parametrize("random", [True, False])
def test_a_sealed_chunk_is_one_ordinary_blosc_frame(size, random):
    values = np.random.default_rng(0).integers(2**63 if random else 3, size=size)
    chunk = sealed_chunk(values, seal := Seal.of("id", "a/c/0", size))
    assert int.from_bytes(chunk[12:16], "little") == len(chunk) - 4
    assert Blosc().decode(chunk[:-4]) == values.tobytes()
    assert seal_of(chunk) == seal


def test_blocks_are_stored_in_the_type_that_the_array_claims(tmp_path):
    lying = Q.chunk().data.map_blocks(lambda block: block, dtype="float32")
    write(Q.copy(data=lying), tmp_path / "q.zarr")
    xr.testing.assert_equal(dw.open_quantiles(tmp_path / "q.zarr"), Q)


@pytest.mark.parametrize(
    "source", ["q.zarr/quantiles/c/1/0/0", "other.zarr/quantiles/c/0/0/0", "q.zarr/zero/c/0"]
)
def test_a_sound_chunk_in_the_wrong_place_is_named(store, source, tmp_path):
    write(Q + 1, tmp_path / "other.zarr")
    key = "day/c/0" if "zero" in source else "quantiles/c/0/0/0"
    shutil.copy(tmp_path / source, store / key)
    with pytest.raises(dw.StoreError, match=f"chunk {key} of .* another place"):
        dw.open_quantiles(store).compute()


@pytest.mark.parametrize("first", ["format 1", "format 2", "xarray"])
@pytest.mark.parametrize("second", ["ours", "ours, shorter", "xarray"])
def test_a_store_that_is_replaced_while_open_is_an_error(first, second, tmp_path):
    path = stored_fixture(1 if first == "format 1" else 2, tmp_path)
    if first == "xarray":
        xr.open_zarr(path).load().to_zarr(path, mode="w")
    opened = dw.open_quantiles(path)
    if second == "xarray":
        changed = xr.open_zarr(path).load()
        changed["quantiles"].values += 1
        changed.to_zarr(path, mode="w")
    else:
        write(numbered(25 if second == "ours" else 3, 100), path, overwrite=True)
    with pytest.raises(dw.StoreError, match="replaced since it was opened"):
        opened[10:].compute()


@pytest.mark.slow
def test_format_1_that_is_replaced_in_object_storage_at_once_is_an_error(bucket, tmp_path):
    url, options = f"{bucket.root}/q.zarr", {"storage_options": bucket.options}
    for name, content in files_in(stored_fixture(1, tmp_path)).items():
        bucket.put(f"q.zarr/{name}", content)
    opened, before = dw.open_quantiles(url, **options), bucket.files()
    write(numbered(25, 100), url, overwrite=True, **options)
    assert bucket.files()["q.zarr/quantiles/zarr.json"] != before["q.zarr/quantiles/zarr.json"]
    with pytest.raises(dw.StoreError, match="replaced"):
        opened.compute()


def test_a_zarr_store_object_is_checked_too(store):
    opened = dw.open_quantiles(zarr.storage.WrapperStore(LocalStore(store, read_only=True)))
    write(Q + 1, store, overwrite=True)
    with pytest.raises(dw.StoreError, match="replaced"):
        opened.compute()


@pytest.mark.parametrize("how", ["plain", "tree", "part", "zarr 2"])
def test_a_copy_by_xarray_is_sound(released, how, tmp_path):
    copy, data, expected = tmp_path / "copy.zarr", xr.open_zarr(released, chunks=None), Q
    if how == "tree":
        xr.open_datatree(released, engine="zarr").to_zarr(copy)
    elif how == "part":
        expected = Q[10:].drop_vars("day")
        data.isel(object=slice(10, None)).drop_vars("day").to_zarr(copy, consolidated=False)
    else:
        data = data.drop_encoding() if how == "zarr 2" else data
        data.to_zarr(copy, zarr_format=2 if how == "zarr 2" else 3)
    xr.testing.assert_equal(dw.open_quantiles(copy), expected)


@pytest.mark.parametrize("source", ["memory", "another store of ours"])
@pytest.mark.parametrize("consolidated", [True, False])
def test_an_append_by_xarray_is_read_and_protection_goes_on(store, source, consolidated, tmp_path):
    opened, more = dw.open_quantiles(store), numbered(30, 25)
    more[:20] = np.nan
    write(more, tmp_path / "more.zarr")
    data = xr.open_zarr(tmp_path / "more.zarr").load()
    data = data.drop_attrs(deep=False) if source == "memory" else data
    data.to_zarr(store, append_dim="object", consolidated=consolidated)
    assert not (store / "quantiles/c/3/0/0").exists()
    xr.testing.assert_equal(dw.open_quantiles(store), joined(Q, more))
    xr.testing.assert_equal(opened, Q)
    for number in (2, 0):
        chunk = store / f"quantiles/c/{number}/0/0"
        hidden = chunk.rename(tmp_path / "hidden")
        with pytest.raises(dw.StoreError, match=f"c/{number}/0/0 of .* is missing"):
            dw.open_quantiles(store).compute()
        hidden.rename(chunk)


def test_format_1_opens_after_xarray_has_appended_missing_values(tmp_path):
    store, gap = stored_fixture(1, tmp_path), numbered(20, 25) * np.nan
    write(gap, tmp_path / "gap.zarr")
    more = xr.open_zarr(tmp_path / "gap.zarr").load().drop_attrs(deep=False)
    more.to_zarr(store, append_dim="object")
    xr.testing.assert_equal(dw.open_quantiles(store), joined(Q, gap))


def test_edits_and_additions_by_xarray_are_respected(store, tmp_path):
    edit = by_xarray(Q[:10] + 1).drop_vars(["object", "day", "zero"])
    edit.to_zarr(store, region={"object": slice(0, 10)})
    xr.testing.assert_equal(dw.open_quantiles(store), joined(Q[:10] + 1, Q[10:]))
    model = fit(numbered())
    model.save(result := tmp_path / "result.zarr", data=numbered())
    xr.Dataset({"notes": ("object", np.zeros(25))}).to_zarr(result, mode="a")
    xr.testing.assert_equal(dw.load(result).prototypes_, model.prototypes_)
    with pytest.raises(FileExistsError, match="'notes"):
        model.save(result, overwrite=True)


def test_results_may_be_added_to_the_foreign_store_that_they_come_from(tmp_path):
    numbered().to_dataset(name="x").to_zarr(tmp_path / "x.zarr")
    opened = dw.open_quantiles(tmp_path / "x.zarr")
    means = opened.mean(["variable", "quantile"]).variable
    xr.Dataset({"mean": means}).to_zarr(tmp_path / "x.zarr", mode="a")
    assert xr.open_zarr(tmp_path / "x.zarr")["mean"].values[1] == 1.625
