"""Steps equal those of a plain loop, from tables in any order and from arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.ingest.derived import Derived

LEVELS = [0, 0.2, 0.5, 0.9, 1]
HOUR = pd.Timedelta("1h")


def fleet(seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-03-01", periods=96, freq="h").delete([7, 8, 50])
    x, y = rng.normal(size=(2, 3, len(times))).cumsum(axis=-1)
    x[rng.random(x.shape) < 0.1] = np.nan
    dims = ("id", "time")
    return xr.Dataset({"x": (dims, x), "y": (dims, y)}, {"id": list("abc"), "time": times})


def by_hand(cell):
    cell = cell.dropna()
    steps = [cell[t] - cell[t - HOUR] for t in cell.index if t - HOUR in cell.index]
    return np.quantile(np.array(steps) / np.std(cell.to_numpy()), LEVELS), len(steps)


@pytest.mark.parametrize("cycle", [None, "day=6-18,late=20-24"])
def test_every_form_gives_the_steps_of_a_plain_loop(cycle, tmp_path):
    data = fleet()
    table = data.to_dataframe().reset_index().sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "a.csv", index=False)
    long = table.melt(["id", "time"]).dropna()
    options = {"window": "2D", "cycle": cycle, "steps": "x", "levels": LEVELS}
    named = {"name_column": "variable", "value_column": "value"}
    forms = [
        dw.from_samples(data, **options),
        dw.from_samples(data.isel(time=slice(None, None, -1)).chunk(time=20), **options),
        dw.from_table(table, "id", ["x", "y"], time="time", **options),
        dw.from_table(tmp_path / "a.csv", "id", ["x", "y"], time="time", **options),
        dw.from_table(long, "id", time="time", **named, **options),
    ]
    name = "x_steps_day" if cycle else "x_steps"
    if cycle:
        table = table[table["time"].dt.hour.between(6, 17)]
    cells = table.set_index("time").groupby(["id", lambda time: time.floor("2D")])["x"]
    quantiles, counts = zip(*(by_hand(cell) for _, cell in cells), strict=True)
    for q in forms:
        np.testing.assert_allclose(q.sel(variable=name), quantiles, atol=1e-12)
        assert q["count"].sel(variable=name).values.tolist() == list(counts)
        np.testing.assert_allclose(q, forms[0], atol=1e-12)
        assert Derived.parse(q["derived"].sel(variable=name).item()).is_steps


def test_an_array_without_times_steps_along_its_samples():
    rows = [[0.1] * 4, [0, 4, 4, 0], [1, np.nan, 5, np.nan]]
    data = xr.DataArray(rows, {"depth": [900, 50, 2, 1]}, ("id", "depth"), "x", {"units": "m"})
    q = dw.from_samples(data, "depth", steps=True, levels=[0, 1])
    np.testing.assert_array_equal(q.sel(variable="x_steps"), [[0, 0], [-2, 2], [np.nan] * 2])
    assert q["units"].values.tolist() == ["m", ""]


def test_repeated_times_count_as_their_mean_in_any_order():
    table = pd.DataFrame({"id": "a", "t": [0, 1, 1, 2], "x": [0.0, 1, 3, 8]})
    options = {"time": "t", "time_format": "s", "duplicates": "keep", "levels": [0, 1]}
    for rows in (table, table[::-1]):
        q = dw.from_table(rows, "id", "x", steps=True, **options)
        np.testing.assert_allclose(q[0, 1], np.array([2, 6]) / np.std(table["x"]))


def test_steps_of_totals_and_directions_are_the_same_when_appended(tmp_path):
    data = fleet()
    data["x"] = abs(data["y"]).cumsum("time")
    data["x"][0] = 1e5 + 0.1 * (data["time"].values - data["time"].values[0]) / HOUR
    table = data.to_dataframe().reset_index()
    options = {"window": "1D", "difference": "x", "circular": "y", "steps": True}
    whole, store = dw.from_samples(data, **options), tmp_path / "q.zarr"
    for _, days in table.groupby(table["time"].dt.day > 2):
        q = dw.from_table(days, "id", ["x", "y"], time="time", after=store, **options)
        dw.write_quantiles(q, store, append=True)
    stored = dw.open_quantiles(store).compute().sortby(["id", "time"])
    names = ["x", "x_steps", "y_sin", "y_sin_steps", "y_cos", "y_cos_steps"]
    assert stored["variable"].values.tolist() == names
    np.testing.assert_allclose(stored, whole, atol=1e-6)
    assert not whole.sel(variable="x_steps")[:4].any()  # The steady meter is flat.
    rises = data["x"][1, :22].to_series().diff() / data["time"][:22].to_series().diff().div(HOUR)
    q = dw.from_samples(data, levels=LEVELS, **options)
    np.testing.assert_allclose(q[4, 1], by_hand(rises)[0])


def test_steps_need_one_series_in_time():
    data = fleet()
    with pytest.raises(dw.InputError, match="need the time of each"):
        dw.from_table(data.to_dataframe(), "id", "x", steps="x")
    with pytest.raises(dw.InputError, match=r"--steps.*pooled"):
        dw.from_samples(data, ["id", "time"], steps="x")
    with pytest.raises(dw.InputError, match=r"--steps.*'z'"):
        dw.from_samples(data, steps="z")
