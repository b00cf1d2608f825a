"""Relative quantiles, against pandas on the raw readings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw

from ..helpers import fit, quietly, streamed
from ..planting import homes
from ..plot.tools import run

LEVELS = np.linspace(0, 1, 201)


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=96 * 6, freq="15min")
    rows = pd.MultiIndex.from_product([range(8), times], names=["meter", "time"]).to_frame(False)
    rows["x"] = (1 + rows["meter"]) * rows["time"].dt.day * rng.uniform(1, 2, len(rows))
    return rows[(rng.random(len(rows)) > 0.5) | (rows["time"].dt.day < 4)]


def days(log):
    q = dw.from_table(log, "meter", "x", time="time", window="1D", levels=LEVELS).compute()
    return q.assign_coords(plant=("object", np.where(q["meter"] < 3, "north", "south")))


@pytest.mark.parametrize("subtract", [False, True])
def test_own_is_the_mean_of_all_the_sensors_readings(log, subtract):
    level = log.groupby("meter")["x"].transform("mean")
    expected = days(log.assign(x=log["x"] - level if subtract else log["x"] / level))
    found = dw.relative(days(log), subtract=subtract)
    np.testing.assert_allclose(found, expected, atol=0.003 * float(expected.max()))


@pytest.mark.parametrize("lazy", [False, True])
def test_peers_are_those_of_the_window_and_the_plant_in_any_order(log, lazy):
    q = days(log).isel(object=np.random.default_rng(0).permutation(48))
    means = log.groupby(["meter", log["time"].dt.floor("D")])["x"].mean()
    means = means[list(zip(q["meter"].values, q["time"].values, strict=True))]
    level = means.groupby([q["plant"].values, q["time"].values]).transform("median")
    with streamed(block="8KiB"):
        found = dw.relative(q.chunk(object=7) if lazy else q, "peers", by="plant")
        assert bool(found.chunks) == lazy
        np.testing.assert_allclose(found, q / level.to_numpy()[:, None, None], rtol=1e-3)


@pytest.mark.parametrize("readings", [24, 48, 500])
def test_the_level_of_skewed_readings_includes_their_tails(readings):
    drawn = np.random.default_rng(0).lognormal(size=(200, readings))
    log = pd.DataFrame({"id": np.arange(200).repeat(readings), "x": drawn.ravel()})
    q = dw.from_table(log, "id", "x").compute()
    levels = (q / dw.relative(q)).values[:, 0, 0]
    assert np.mean(levels / drawn.mean(axis=1)) == pytest.approx(1, abs=0.02)


def test_a_level_of_zero_is_counted_and_leaves_no_infinity(log):
    q = days(log.assign(x=log["x"].where(log["meter"] != 2, 0)))
    with pytest.warns(dw.DataWarning, match="own mean is zero: 1 for 'x'"):
        found = dw.relative(q)
    assert found.isnull().all(["variable", "quantile"]).values.tolist() == list(q["meter"] == 2)


def test_homes_of_any_size_are_parted_by_their_pattern():
    q, pattern = homes(0)
    with quietly():
        raw, model = (dw.cluster(data, 2, random_state=0) for data in (q, dw.relative(q)))
    assert dw.compare(raw.predict(q), pattern)["adjusted_rand"] < 0.2
    assert dw.compare(model.predict(dw.relative(q)), pattern)["adjusted_rand"] == 1
    assert "times its own mean" in dw.findings(model)


def test_a_model_refuses_data_that_was_treated_otherwise(log, tmp_path):
    q = days(log)
    fit(dw.relative(q)).save(tmp_path / "m.zarr")
    for other in (q, dw.relative(q, "peers"), dw.relative(q, subtract=True)):
        with pytest.raises(dw.InputError, match=r"Give daskwfcm.relative\(q, to='own'\)"):
            dw.load(tmp_path / "m.zarr").predict(other)
    with pytest.raises(dw.InputError, match="not relative"):
        fit(q).predict(dw.relative(q))


def test_the_commands_treat_new_data_as_the_model_was(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    q = days(log)
    dw.write_quantiles(q.drop_vars("plant"), "q.zarr")
    pd.DataFrame({name: q[name] for name in ("meter", "plant")}).to_csv("a.csv", index=False)
    run("fit q.zarr -c 2 --relative peers --by plant --assets a.csv -o r.zarr")
    assert "--assets" in run("predict r.zarr q.zarr -o p.csv", fails=True)
    run("predict r.zarr q.zarr --assets a.csv -o p.csv")
    expected = dw.load("r.zarr").predict(dw.relative(q, "peers", by="plant")).values.tolist()
    assert pd.read_csv("p.csv")["cluster"].tolist() == expected
    assert xr.open_zarr("r.zarr")["labels"].values.tolist() == expected
