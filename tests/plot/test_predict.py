"""``daskwfcm predict``."""

import json
import os
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from zarr.storage import LocalStore

import daskwfcm as dw
from daskwfcm.estimator import fitted_model
from daskwfcm.fit.predictions import Prediction
from daskwfcm.fs.location import Location
from daskwfcm.storage.export import write_table

from ..helpers import CountingStore, blobs, fit, streamed
from .tools import run, station_days

SHARES = [f"membership_{i}" for i in range(3)]
PREDICT = "predict model.zarr q.zarr -o"


@pytest.fixture
def q():
    return station_days(300)


@pytest.fixture
def model(q):
    model = fit(q, noise=12.0)
    model.save("model.zarr")
    with streamed(block="8KiB"):
        dw.write_quantiles(q, "q.zarr")
    return model


@pytest.mark.slow
@pytest.mark.parametrize("loaded", [10, 10**6])
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_table_has_every_object_in_order(q, model, name, loaded, monkeypatch):
    monkeypatch.setattr("daskwfcm.storage.read.LOADED", loaded)
    with streamed(block="8KiB"):
        facts = json.loads(run(PREDICT, name, "--json"))
    table = pd.read_csv(name) if name == "out.csv" else pd.read_parquet(name)
    assert facts["n_objects"] == 300 and facts["output"] == os.path.realpath(name)
    assert sorted(table.columns[:4]) == ["lat", "lon", "station", "time"]
    assert list(table.columns[4:]) == ["cluster", *SHARES, "noise", "cluster_name"]
    np.testing.assert_allclose(table[SHARES], model.predict_proba(q), atol=1e-12)
    np.testing.assert_allclose(table["noise"], model.predict_noise(q), atol=1e-12)
    np.testing.assert_array_equal(table["cluster"], model.predict(q))
    np.testing.assert_array_equal(pd.to_datetime(table["time"]), q["time"])
    ids = q["station"].values[:5].tolist()
    if name == "out.csv":
        ids[0], ids[2] = "'=1+1", "'@home"
        assert table["time"][0] == "2020-01-01 00:00:00"
    assert table["station"].tolist() == ids * 60


@pytest.mark.slow
def test_all_columns_share_one_read_and_rows_are_written_in_batches(model):
    store = CountingStore(LocalStore("q.zarr", read_only=True))
    with streamed(block="8KiB"):
        assigned = Prediction.of(fitted_model(model), dw.open_quantiles(store)).arrays()
        write_table(assigned, Location("out.parquet"), ".parquet", False, False)
    assert len(store.reads) > 10 and set(store.reads.values()) == {1}
    assert pq.ParquetFile("out.parquet").num_row_groups > 2


@pytest.mark.slow
def test_a_zarr_output_is_a_result_that_names_its_data(q, model, cluster):
    run(PREDICT, "out.zarr", "--scheduler", cluster.scheduler_address)
    run(PREDICT, "out.csv", "--scheduler", cluster.scheduler_address)
    result = xr.open_zarr("out.zarr")
    np.testing.assert_allclose(result["memberships"], model.predict_proba(q), atol=1e-12)
    np.testing.assert_array_equal(result["labels"], pd.read_csv("out.csv")["cluster"])
    assert result.attrs["source"] == os.path.realpath("q.zarr")


def test_another_writers_grid_is_flattened_row_by_row():
    q = blobs(24)
    model = fit(q)
    model.save("model.zarr")
    coords = {"=y": [5, 3, 1, 0], "band": q["variable"].values, "level": q["quantile"].values}
    grid = xr.DataArray(q.values.reshape(4, 6, 3, 7), coords, ("=y", "x", "band", "level"))
    grid = grid.assign_coords(cluster=("x", np.arange(6.0))).chunk({"=y": 3, "x": 4})
    grid.to_dataset(name="q").to_zarr("q.zarr", zarr_format=2)
    assert "quantile" in run(PREDICT, "out.csv", fails=True)
    with streamed(block="2KiB"):
        run(PREDICT, "out.csv", "--variable-dim", "band", "--quantile-dim", "level")
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table[SHARES], model.predict_proba(q), atol=1e-12)
    assert table["'=y"].tolist() == np.repeat([5, 3, 1, 0], 6).tolist()
    assert table["input_cluster"].tolist() == [*range(6)] * 4


@pytest.mark.slow
def test_objects_without_names_get_positions_and_times_keep_their_zone(model, q):
    dw.write_quantiles(q.drop_vars(["station", "time", "lon", "lat"]), "q.zarr", overwrite=True)
    run(PREDICT, "plain.csv")
    assert pd.read_csv("plain.csv")["position"].tolist() == list(range(300))
    times = pd.date_range("2020-03-01", periods=300, tz="Europe/Rome")
    dw.write_quantiles(q.assign_coords(object=times), "q.zarr", overwrite=True)
    run(PREDICT, "zoned.parquet")
    stored = pd.read_parquet("zoned.parquet")["object"]
    assert (stored == times).all() and str(stored.dt.tz) == "Europe/Rome"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_late_fault_leaves_the_old_output_and_missing_mends_it(q, model, name):
    q[290, 1] = np.nan
    Path(name).write_text("old")
    with streamed(block="8KiB"):
        dw.write_quantiles(q, "q.zarr", overwrite=True)
        assert "--overwrite" in run(PREDICT, name, fails=True)
        assert "position 290" in run(PREDICT, name, "--overwrite", fails=True)
    assert Path(name).read_text() == "old"
    assert sorted(os.listdir()) == ["model.zarr", name, "q.zarr"]
    for missing, dropped in (("drop", [290]), ("partial", [])):
        run(PREDICT, name, "--overwrite", "--missing", missing)
        table = pd.read_csv(name) if name == "out.csv" else pd.read_parquet(name)
        assert table.index[table["membership_0"].isna()].tolist() == dropped
        assert (table["cluster"][dropped] == -1).all()


def test_inputs_and_folders_are_never_replaced(model):
    os.mkdir("folder.csv")
    for output, message in {
        "q.zarr": "is the input",
        "model.zarr": "is the input",
        "q.zarr/out.csv": "is the input",
        "folder.csv": "never replaced",
        "out.xlsx": ".parquet or .csv",
    }.items():
        assert message in run(PREDICT, output, "--overwrite", fails=True)
    assert dw.open_quantiles("q.zarr").shape == (300, 3, 7)
    assert dw.load("model.zarr").objective_ == model.objective_


def test_a_table_goes_to_a_url(q, model, tmp_path):
    folder = f"memory://{tmp_path.name}"
    run(PREDICT, f"{folder}/out.parquet")
    np.testing.assert_array_equal(
        pd.read_parquet(f"{folder}/out.parquet")["cluster"], model.predict(q)
    )
    assert len(fsspec.filesystem("memory").ls(folder)) == 1
