"""Stores: round trips, other writers' stores, damage, and what is never replaced."""

import errno
import json
import os
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskwfcm as dw
from daskwfcm.storage import chunk_writing, commit, read
from tests.helpers import assert_same_model, blobs, fit, streamed

# What xarray and zarr say when the tests use them directly.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:Failed to open Zarr", "ignore:The data type"
)
Q = blobs()
IDS = {
    "text": np.array([f"é {k:03}" for k in range(90)], object),
    "dates": pd.date_range("2020-01-01", periods=90, freq="7h"),
    "zoned dates": pd.date_range("2020-03-28", periods=90, freq="h", tz="Europe/Rome"),
    "durations": pd.to_timedelta(np.arange(90), "min"),
    "numbers": np.arange(90) * 2**40,
}


@pytest.fixture
def store(tmp_path):
    """Q in six chunks."""
    with streamed(block="5KiB"):
        dw.write_quantiles(Q, tmp_path / "q.zarr")
    return tmp_path / "q.zarr"


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("where", ["disk", "memory"])
def test_round_trip(ids, where, tmp_path):
    path = tmp_path / "q.zarr" if where == "disk" else f"memory://{tmp_path.name}/q.zarr"
    q = Q.assign_coords(object=IDS[ids], count=(Q.dims[:2], np.ones((90, 3), int)), day=3)
    q = q.assign_coords(units=("variable", ["°C", "days", ""])).assign_attrs(title="x")
    with streamed(block="2KiB"):
        dw.write_quantiles(q.chunk(object=(0, 7, 50, 33)), path)
    opened = dw.open_quantiles(path)
    assert opened.chunks is not None
    xr.testing.assert_equal(opened, q)
    assert opened.attrs == q.attrs
    np.testing.assert_array_equal(xr.open_zarr(path)["quantiles"], q)


def test_a_multiindex_survives_stores_and_results(tmp_path):
    index = pd.MultiIndex.from_product([list("abc"), IDS["dates"][:30]], names=["site", "day"])
    q = Q.drop_vars("object").assign_coords(xr.Coordinates.from_pandas_multiindex(index, "object"))
    dw.write_quantiles(q, tmp_path / "q.zarr")
    opened = dw.open_quantiles(tmp_path / "q.zarr")
    assert opened.indexes["object"].equals(index)
    model = fit(opened)
    assert model.predict(opened).unstack().dims == ("site", "day")
    assert dw.typical(model, opened)["site"].isin(list("abc")).all()
    model.save(tmp_path / "result.zarr", data=opened)
    assert xr.open_zarr(tmp_path / "result.zarr")["site"].values.tolist() == list(
        index.get_level_values(0)
    )


def test_long_coordinates_are_never_loaded(store, tmp_path, monkeypatch):
    monkeypatch.setattr(read, "LOADED", 50)
    hidden = shutil.move(store / "object" / "c", tmp_path / "hidden")
    q = dw.open_quantiles(store)
    model = fit(q)
    assert model.predict_proba(q)["object"].chunks is not None
    shutil.move(hidden, store / "object" / "c")
    model.save(tmp_path / "result.zarr", data=q)
    result = xr.open_zarr(tmp_path / "result.zarr")
    assert result["object"].values.tolist() == Q["object"].values.tolist()
    np.testing.assert_allclose(result["memberships"], model.predict_proba(Q))


def test_a_hundred_million_ids_open_without_being_read(tmp_path):
    ids = xr.Coordinates({"object": ("object", da.arange(10**8, chunks=10**6))}, indexes={})
    values = da.zeros((10**8, 1, 2), chunks=(10**6, 1, 2))
    big = xr.Dataset({"q": (Q.dims, values)}, ids).assign_coords(quantile=[0.2, 0.8])
    big.to_zarr(tmp_path / "big.zarr", compute=False)
    q = dw.open_quantiles(tmp_path / "big.zarr")
    assert q["object"].chunks is not None
    assert "object" not in q.xindexes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": True, "constraint": "sum", "theta": 3.0, "m": 2},
        {"noise": "auto", "missing": "partial", "max_weight": np.inf},
        {"m": 1, "init": Q.values[:3], "random_state": np.random.default_rng(0)},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_loaded_model_is_the_saved_one(options, tmp_path):
    model = fit(Q, **options)
    model.save(tmp_path / "model.zarr")
    loaded = dw.load(tmp_path / "model.zarr")
    for method in ("predict_proba", "predict_noise", "transform"):
        np.testing.assert_array_equal(getattr(loaded, method)(Q), getattr(model, method)(Q))
    for name in ("history_", "n_iter_", "n_passes_", "converged_", "noise_distance_", "max_weight"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    assert_same_model(fit(Q, **loaded.get_params(deep=False)), model)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "model.zarr")["weights"], model.weights_)
    json.loads(
        (tmp_path / "model.zarr" / "zarr.json").read_text().replace('"NaN"', "0"),
        parse_constant=pytest.fail,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "encoding"),
    [
        ({"zarr_format": 2}, {"chunks": (7, 1, 7)}),
        ({"zarr_format": 2, "consolidated": False}, {"chunks": (90, 3, 1)}),
        ({"zarr_format": 3, "consolidated": False}, {"chunks": (5, 3, 7), "shards": (20, 3, 7)}),
        ({}, {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}),
    ],
    ids=str,
)
@pytest.mark.parametrize("ids", ["text", "dates"])
def test_stores_of_other_writers(options, encoding, ids, tmp_path):
    q = Q.round(2).assign_coords(object=IDS[ids])
    q.values[4, 1] = np.nan
    q.to_dataset(name="x").to_zarr(tmp_path / "x.zarr", encoding={"x": encoding}, **options)
    for opened in (dw.open_quantiles(tmp_path / "x.zarr"), xr.open_zarr(tmp_path / "x.zarr")["x"]):
        model = fit(opened, missing="drop")
        assert_same_model(model, fit(q, missing="drop"), 1e-6)
        model.save(tmp_path / "result.zarr", data=opened, overwrite=True)
        dw.write_quantiles(opened / 3, tmp_path / "copy.zarr", overwrite=True)
        result = xr.open_zarr(tmp_path / "result.zarr")
        xr.testing.assert_allclose(result["memberships"], model.predict_proba(q), atol=1e-9)
        xr.testing.assert_allclose(dw.open_quantiles(tmp_path / "copy.zarr"), q / 3)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [os.remove, flip, lambda path: os.truncate(path, 40), lambda path: os.truncate(path, 0)],
    ids=["missing", "altered", "truncated", "empty"],
)
def test_a_damaged_chunk_is_named_even_when_missing_cells_are_dropped(store, damage, tmp_path):
    damage(store / "quantiles/c/3/0/0")
    with pytest.raises(dw.StoreError, match="chunk quantiles/c/3/0/0 of"):
        fit(dw.open_quantiles(store), missing="drop")
    fit(Q).save(tmp_path / "model.zarr")
    damage(tmp_path / "model.zarr/weights/c/0/0/0")
    with pytest.raises(dw.StoreError, match="chunk weights/c/0/0/0 of"):
        dw.load(tmp_path / "model.zarr")
    dw.write_quantiles(Q.assign_coords(object=IDS["dates"]), tmp_path / "dated.zarr")
    damage(tmp_path / "dated.zarr/object/c/0")
    with pytest.raises(dw.StoreError, match="chunk object/c/0 of"):
        dw.open_quantiles(tmp_path / "dated.zarr")


def test_a_chunk_of_missing_cells_is_no_damage(tmp_path):
    q = Q.copy()
    q.values[:45] = np.nan
    with streamed(block="2KiB"):
        dw.write_quantiles(q, tmp_path / "q.zarr")
    assert fit(dw.open_quantiles(tmp_path / "q.zarr"), missing="drop").n_objects_ == 45


def test_wrong_stores_are_refused_by_name(store, tmp_path):
    with pytest.raises(FileNotFoundError, match="no store at"):
        dw.open_quantiles(tmp_path / "absent.zarr")
    with pytest.raises(dw.StoreError, match="not a zarr group"):
        dw.open_quantiles(tmp_path)
    with pytest.raises(dw.StoreError, match="holds quantiles, not a model"):
        dw.load(store)
    zarr.open_group(store, use_consolidated=False).attrs["daskwfcm_format"] = 4
    for call in (dw.open_quantiles, lambda path: dw.write_quantiles(Q, path, overwrite=True)):
        with pytest.raises(dw.StoreError, match="format version 4.*Upgrade"):
            call(store)


def test_only_our_own_store_of_the_same_kind_is_replaced(store, tmp_path):
    with pytest.raises(FileExistsError, match="overwrite"):
        dw.write_quantiles(Q, store)
    with pytest.raises(FileExistsError, match="quantiles store"):
        fit(Q).save(store, overwrite=True)
    with pytest.raises(dw.InputError, match="being read from"):
        dw.write_quantiles(dw.open_quantiles(store)[:5] * 2, store, overwrite=True)
    with pytest.raises(dw.InputError, match="inside"):
        fit(Q).save(store / "model.zarr")
    (store / "notes.txt").write_text("mine")
    for path in (store, tmp_path, store / "notes.txt"):
        with pytest.raises((FileExistsError, dw.InputError)):
            dw.write_quantiles(Q, path, overwrite=True)
    assert (store / "notes.txt").read_text() == "mine"
    xr.testing.assert_equal(dw.open_quantiles(store), Q)


def test_a_full_disk_leaves_the_old_store_and_no_litter(store, monkeypatch):
    def full(*_args, **_options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(chunk_writing.ChunkWriter, "__call__", full)
    with pytest.raises(dw.StoreError, match="disk is full"):
        dw.write_quantiles((Q + 1).chunk(), store, overwrite=True)
    xr.testing.assert_equal(dw.open_quantiles(store), Q)
    assert os.listdir(store.parent) == [store.name]


class Stopped(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("where", ["disk", "memory"])
def test_a_replacement_cut_short_at_any_step_leaves_a_whole_store(where, tmp_path, monkeypatch):
    path = str(tmp_path / "q.zarr") if where == "disk" else f"memory://{tmp_path.name}/q.zarr"
    dw.write_quantiles(Q, path)
    seen, left = set(), [np.inf]

    def mortal(function):
        def call(*args, **options):
            left[0] -= 1
            if left[0] < 0:  # and stays dead, as a killed process cleans nothing up
                raise Stopped
            return function(*args, **options)

        return call

    for name in ("_mark", "_unmark", "_clear"):
        monkeypatch.setattr(commit, name, mortal(getattr(commit, name)))
    monkeypatch.setattr(os, "rename", mortal(os.rename))
    for steps in range(12):
        left[0] = steps
        try:
            dw.write_quantiles(Q + 1, path, overwrite=True)
        except Stopped:
            gap = np.unique((dw.open_quantiles(path) - Q).round(6))
            assert gap.tolist() in ([0], [1])
            seen.add(gap[0])
        left[0] = np.inf
        dw.write_quantiles(Q, path, overwrite=True)
        assert where == "memory" or os.listdir(tmp_path) == ["q.zarr"]
    assert seen == {0, 1}
