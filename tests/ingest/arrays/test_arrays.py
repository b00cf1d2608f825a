"""from_samples and to_grid."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskwfcm as dw
from daskwfcm.data.windows import Window
from daskwfcm.ingest import limits
from daskwfcm.ingest.quantiles import group_quantiles

LEVELS = [0, 0.1, 0.5, 0.77, 1]
pytestmark = pytest.mark.filterwarnings("ignore:All-NaN slice")


def weather(n=200):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, n, 3, 4))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, :, 0, 0] = np.nan
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {"t": (dims, values[0], {"units": "K"}), "rain": (dims, values[1])},
        coords={
            "time": pd.date_range("2023-12-20", periods=n, freq="7h"),
            "lat": ("lat", [50.0, 40.0, 30.0], {"units": "degrees_north"}),
            "lon": [0, 10, 20, 30],
            "height": (("lat", "lon"), np.arange(12).reshape(3, 4)),
        },
    )


def forbid(*args, **kwargs):
    raise AssertionError("computed")


@given(st.lists(st.integers(0, 70), min_size=1, max_size=30), st.integers(0, 99))
def test_groups_of_any_size_equal_nanquantile(sizes, seed):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    values = np.where(rng.random(len(codes)) < 0.3, np.nan, rng.normal(size=len(codes)).round(1))
    found, count = group_quantiles(codes, len(sizes), [values], np.array(LEVELS))
    for group in range(len(sizes)):
        own = np.append(values[codes == group], np.nan)
        np.testing.assert_array_equal(found[group, 0], np.nanquantile(own, LEVELS))
        assert count[group, 0] == np.isfinite(own).sum()


@pytest.mark.parametrize("window", [None, "1D", "1W", "MS"])
@pytest.mark.parametrize("room", [None, 700, 6000])
def test_samples_equal_xarray(window, room, monkeypatch):
    data = weather(90)
    source = data
    if room:
        monkeypatch.setattr(limits, "CHUNK_BYTES", room)
        source = data.chunk(time=37)
    with dask.config.set(scheduler=forbid):
        q = dw.from_samples(source, levels=LEVELS, window=window)
    assert (q.chunks is None) == (room is None)
    grid = dw.to_grid(q).compute()
    grouped = data.to_dataarray()
    if window:
        rule = "W-MON" if window == "1W" else window
        grouped = grouped.resample(time=rule, closed="left", label="left")
    expected = grouped.quantile(LEVELS, "time")
    np.testing.assert_array_equal(grid.transpose(*expected.dims), expected)
    np.testing.assert_array_equal(grid["count"].transpose("variable", ...), grouped.count("time"))
    for name in expected.dims:
        np.testing.assert_array_equal(grid[name], expected[name])
    assert q["units"].values.tolist() == ["K", ""]
    assert grid["lat"].attrs == {"units": "degrees_north"}
    np.testing.assert_array_equal(grid["height"], data["height"])


def test_order_of_times_and_dimensions_does_not_matter():
    data = weather()
    mixed = data.isel(time=np.random.default_rng(1).permutation(200)).chunk(time=50)
    mixed["rain"] = mixed["rain"].transpose("lon", "time", "lat")
    expected = dw.from_samples(data, window="1W")
    xr.testing.assert_identical(dw.from_samples(mixed, window="1W").compute(), expected)


def test_a_single_dimension_is_the_index_and_min_count_applies():
    data = xr.DataArray(
        [[1, 2, 3.0], [4, np.nan, np.nan]], {"id": ["007", "7"]}, ("id", "time"), name="x"
    )
    q = dw.from_samples(data.chunk(), levels=[0.5], min_count=2)
    assert q.sel(object="007", variable="x").values.tolist() == [2]
    assert q.sel(object="7").isnull().all()
    assert q["count"].values.tolist() == [[3], [1]]


def test_several_sample_dimensions_and_a_variable_dimension():
    values = np.random.default_rng(0).integers(0, 255, (3, 5, 6, 2), dtype=np.uint8)
    images = xr.DataArray(values, {"variable": ["r", "g"]}, ("object", "y", "x", "variable"))
    q = dw.from_samples(images, ["y", "x"], levels=LEVELS)
    np.testing.assert_array_equal(q, np.moveaxis(np.quantile(values, LEVELS, axis=(1, 2)), 0, -1))
    assert q["variable"].values.tolist() == ["r", "g"]


def test_days_follow_the_clock_of_the_zone():
    times = pd.date_range("2024-03-29 23:00", periods=71, freq="h")
    data = xr.DataArray(np.arange(71.0), {"time": times})
    q = dw.from_samples(data, window="1D", timezone="Europe/Rome", levels=[0])
    assert q["count"].values.ravel().tolist() == [24, 23, 24]
    assert q["time"].values[0] == np.datetime64("2024-03-30")


@pytest.mark.parametrize(
    ("window", "period"),
    [
        ("W", "W"),
        ("W-SAT", "W-SAT"),
        ("MS", "M"),
        ("QS-DEC", "Q-NOV"),
        ("YS-OCT", "Y-SEP"),
        ("h", "h"),
    ],
)
def test_windows_equal_pandas_periods(window, period):
    times = pd.date_range("1968-01-01", periods=900, freq="3001min")
    expected = times.to_period(period).start_time
    np.testing.assert_array_equal(Window.parse(window).start(times.values), expected.values)


@pytest.mark.slow
def test_labels_return_to_the_grid_after_a_store_and_a_selection(tmp_path, client):
    dw.write_quantiles(dw.from_samples(weather().chunk(time=60)), tmp_path / "q.zarr")
    q = dw.open_quantiles(tmp_path / "q.zarr")
    along = {name: coord for name, coord in q.coords.items() if coord.dims == ("object",)}
    labels = xr.DataArray(np.arange(12), along, "object").chunk(object=5)
    grid = dw.to_grid(labels)
    assert grid.chunks is not None
    np.testing.assert_array_equal(grid, np.arange(12).reshape(3, 4))
    assert grid["lat"].values.tolist() == [50, 40, 30]
    some = labels.isel(object=[11, 1, 4])
    both = dw.to_grid(xr.Dataset({"label": some, "share": some / 2}))
    assert both["label"].values.tolist() == [[-1, -1, 11], [4, -1, -1], [-1, 1, -1]]
    assert both["share"].sel(lat=40, lon=0) == 2
    assert both["share"].isnull().sum() == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: dw.from_samples(d, "step"), "no dimension 'step'; it has time"),
        (lambda d: dw.from_samples(d["t"].values), "Name the axes"),
        (lambda d: dw.from_samples(d, window="5m"), "15min"),
        (lambda d: dw.from_samples(d, window="1D", timezone="Rome"), "Europe/Rome"),
        (lambda d: dw.from_samples(d, timezone="UTC"), "Give a window"),
        (lambda d: dw.from_samples(d.drop_vars("time"), window="1D"), "needs dates"),
        (lambda d: dw.from_samples(d, closed="right"), "Give a window"),
        (lambda d: dw.from_samples(d, na_values={"snow": 1}), "names 'snow'"),
        (lambda d: dw.from_samples(d, group="a"), "describe files"),
        (lambda d: dw.from_samples(d.assign(u=d["t"].isel(lon=0, drop=True))), "'u' has the dim"),
        (lambda d: dw.from_samples(d.fillna(np.inf)), "'t' has infinite"),
        (lambda d: dw.from_samples(d.isel(time=[])), "empty"),
        (lambda d: dw.from_samples(d, levels=10**12), "limit of 10,000"),
        (lambda d: dw.from_samples(d, min_count=0), "min_count=0"),
        (
            lambda d: dw.from_samples(xr.DataArray(dask.array.zeros(10**9), dims="time")),
            "500,000,0",
        ),
        (lambda d: dw.to_grid(d), "from_samples"),
        (lambda d: dw.to_grid(dw.from_samples(d).isel(object=[0, 0])), "share the same lat, lon"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dw.InputError, match=message):
        call(weather(8))


def test_an_archive_too_large_to_rechunk_in_memory_warns():
    archive = dask.array.zeros((10**4, 5000, 5000), chunks=(100, -1, -1))
    with pytest.MonkeyPatch.context() as patch, pytest.warns(dw.DataWarning, match="1.82 TiB"):
        patch.setattr(limits, "CHUNK_BYTES", 2**42)
        dw.from_samples(xr.DataArray(archive, dims=("time", "y", "x")))


def test_variables_without_readings_are_reported():
    with pytest.warns(dw.DataWarning, match="Left out.*height"):
        q = dw.from_samples(weather().reset_coords("height"))
    assert q["variable"].values.tolist() == ["t", "rain"]
