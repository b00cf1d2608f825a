"""NetCDF and zarr as CF defines them."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskwfcm as dw
from daskwfcm.ingest import limits
from tests.cli.test_ingest import run

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN slice")
HOURS = pd.date_range("2024", periods=48, freq="h")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def medians(source, **options):
    return dw.from_samples(source, levels=1, **options).compute().squeeze("quantile")


def saved(*datasets, **options):
    for at, dataset in enumerate(datasets):
        dataset.to_netcdf(f"{at}.nc", **options)
    return [f"{at}.nc" for at in range(len(datasets))]


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {}),
        ("i2", {}),
        ("i2", {"scale_factor": 0.1, "add_offset": 5.0}),
        ("i2", {"scale_factor": np.float32(0.1), "valid_range": np.int16([3, 97])}),
        ("i2", {"scale_factor": -0.1, "valid_min": np.int16(3)}),
        ("f4", {"valid_max": np.float32(97)}),
        ("f8", {"missing_value": [10.0, 11.0]}),
    ],
)
def test_missing_values_are_those_of_the_netcdf_library(dtype, attrs):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 120)
        variable = file.createVariable("x", dtype, "time")
        variable[:100] = np.arange(100)
        variable.setncatts(attrs)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["x"][:].compressed()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        opened = xr.load_dataset("a.nc")
    for source in ("a.nc", opened):
        q = dw.from_samples(source, levels=[0, 1]).compute()
        assert q["count"].item() == len(expected)
        np.testing.assert_allclose(q.values.ravel(), [expected.min(), expected.max()], 1e-6)


def test_a_valid_range_that_rules_out_much_is_doubted():
    data = xr.DataArray(20 + noise(99), dims="time", attrs={"valid_range": [200, 330]})
    with pytest.warns(dw.DataWarning, match="outside its valid range"):
        assert medians(data).isnull().all()


def test_zeros_in_zarr_2_are_readings_and_real_fill_values_are_not():
    group = zarr.open_group("a.zarr", zarr_format=2).create_group("daily")
    for name, fill in (("rain", 0), ("snow", -1)):
        array = group.create_array(name, data=np.array([0.0, 0, fill, np.nan, 4]), fill_value=fill)
        array.attrs["_ARRAY_DIMENSIONS"] = ["time"]
    assert medians("a.zarr", variables=["rain", "snow"])["count"].values.tolist() == [[4, 3]]


def grid(times=HOURS, lat=(40.1, 40.2), name="t", seed=0):
    values = noise(len(times), len(lat), 3, seed=seed)
    coords = {"time": times, "lat": np.asarray(lat), "lon": [1.0, 2.0, 3.0]}
    return xr.Dataset({name: (("time", "lat", "lon"), values)}, coords)


def test_files_by_time_variable_and_tile_make_one_grid():
    whole = xr.merge([grid(), grid(name="u", seed=1)])
    whole["u"][24:] = np.nan
    parts = [whole[["t"]].isel(time=slice(24, None)), whole[["u"]].isel(time=slice(24))]
    parts += [whole[["t"]].isel(time=at) for at in range(2)] + [
        whole[["t"]].isel(time=slice(2, 24))
    ]
    parts[0] = parts[0].assign_coords(lat=whole["lat"].astype("f4"), height=2)
    files = saved(*(part.isel(lon=side) for part in parts for side in ([0, 1], [2])))
    expected = whole.to_dataarray().resample(time="1D").median()
    found = dw.to_grid(medians(files, window="1D"))
    np.testing.assert_allclose(found.transpose(*expected.dims), expected)
    assert found["lat"].values.tolist() == [40.1, 40.2]
    np.testing.assert_allclose(
        medians(files, object="lat").T, whole.to_dataarray().median(["time", "lon"])
    )


def test_daily_maps_that_give_their_time_in_an_attribute():
    data = grid(pd.date_range("2024-01-30", periods=4))
    days = [
        data.sel(time=t, drop=True).assign_attrs(time_coverage_start=f"{t:%FT%TZ}")
        for t in data.indexes["time"]
    ]
    expected = data["t"].resample(time="MS").median().values.ravel()
    np.testing.assert_allclose(medians(saved(*days), window="MS")[:, 0], expected)


def test_grids_that_really_differ_are_neither_merged_nor_crossed():
    files = saved(grid(HOURS[:24]), grid(HOURS[24:], lat=(40.11, 40.21)))
    with pytest.warns(dw.DataWarning, match="other coordinates"):
        assert medians(files)["count"].values.ravel().tolist() == [24] * 12


def test_stations_that_come_and_go_are_pooled_by_their_names():
    def year(times, names, seed):
        ids = ("station", np.array(names, "S5"), {"cf_role": "timeseries_id"})
        lat = ("station", [float(ord(name)) for name in names])
        values = (("station", "time"), noise(len(names), len(times), seed=seed))
        return xr.Dataset({"x": values, "name": ids, "lat": lat}, {"time": times})

    first, second = year(HOURS[:24], ["b", "a"], 0), year(HOURS[24:], ["a", "c"], 1)
    q = medians(saved(first, second))
    expected = [
        np.median([first["x"][1], second["x"][0]]),
        first["x"][0].median(),
        second["x"][1].median(),
    ]
    np.testing.assert_allclose(q[:, 0], expected)
    assert (q["object"].values.tolist(), q["lat"].values.tolist()) == (
        ["a", "b", "c"],
        [97, 98, 99],
    )


def test_a_file_for_each_station_keeps_its_own_times_and_place():
    stations = [
        xr.Dataset(
            {"x": ("TIME", noise(24, seed=at)), "lat": 40.0 + at, "station_id": f"s{at}"},
            {"TIME": HOURS[24 * at :][:24]},
        )
        for at in range(2)
    ]
    files = saved(*stations)
    for key, names in (
        (None, ["s0", "s1"]),
        ("station_id", ["s0", "s1"]),
        ("filename", ["0", "1"]),
    ):
        q = medians(files, object=key, window="1D")
        np.testing.assert_allclose(q[:, 0], [one["x"].median() for one in stations])
        assert (q[key or "station_id"].values.tolist(), q["lat"].values.tolist()) == (
            names,
            [40, 41],
        )


@pytest.mark.parametrize("room", [2**20, 500])
def test_overlapping_files_count_once_and_convert(room, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", room)
    whole = grid()
    first, second = (
        whole.isel(time=slice(30)).copy(deep=True),
        whole.isel(time=slice(20, None)) + 273.15,
    )
    first["t"][25] = np.nan
    first["t"].attrs["units"], second["t"].attrs["units"] = "degC", "K"
    files = saved(first, second)
    with pytest.warns(dw.DataWarning) as caught:
        medians(files)
    assert {"--units t=degC", "10 of the 58 times"} == {
        text
        for text in ("--units t=degC", "10 of the 58 times")
        for w in caught
        if text in str(w.message)
    }
    options = {"window": "1D", "units": "t=°C", "duplicates": "drop"}
    days = whole["t"].resample(time="1D")
    np.testing.assert_allclose(
        medians(files, **options).values.ravel(), days.median().values.ravel()
    )
    pooled = dw.to_grid(medians(files, object="lat", **options)).squeeze()
    np.testing.assert_allclose(pooled.transpose("time", "lat"), days.median(["time", "lon"]))


def series(form):
    """Three stations' readings in one of CF's forms, and the same as a table."""
    counts, ids = np.array([30, 0, 18]), np.array([7, 5, 3])
    owner = np.repeat(np.arange(3), counts)
    table = pd.DataFrame({"location_id": ids[owner], "time": HOURS, "x": noise(48)})
    stations = {"location_id": ("site", ids), "lat": ("site", [1.0, 2, 3])}
    readings = xr.Dataset({name: ("obs", table[name]) for name in ("x", "time")})
    if form == "contiguous":
        link = {"row_size": ("site", counts, {"sample_dimension": "obs"})}
        return readings.pad(obs=(0, 2)).assign(stations | link), table
    if form == "indexed":
        link = {"index": ("obs", owner, {"instance_dimension": "site"})}
        return readings.assign(stations | link).isel(obs=np.argsort(noise(48))), table
    if form == "profiles":
        links = {
            "time": ("profile", HOURS[::3]),
            "row_size": ("profile", [3] * 16, {"sample_dimension": "obs"}),
            "index": ("profile", owner[::3], {"instance_dimension": "site"}),
        }
        return readings.assign(stations | links), table
    if form == "flat":
        return readings.assign(location_id=("obs", ids[owner])), table
    rows = [readings.isel(obs=owner == at).pad(obs=(0, 30 - counts[at])) for at in range(3)]
    return xr.concat(rows, "site").assign(stations), table


@pytest.mark.parametrize("form", ["contiguous", "indexed", "profiles", "flat", "padded"])
def test_series_in_every_form_equal_their_table(form, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 900)
    data, table = series(form)
    expected = table.groupby(["location_id", table["time"].dt.floor("1D")])["x"].median()
    for source in (data, saved(data)):
        q = medians(source, object="location_id", variables="x", window="1D")
        np.testing.assert_allclose(q[:, 0], expected)
        assert q["location_id"].values.tolist() == [3, 7, 7]
        assert form == "flat" or q["lat"].values.tolist() == [3, 1, 1]
    if form in ("contiguous", "indexed", "profiles"):
        np.testing.assert_allclose(medians(data)[:, 0], table.groupby("location_id")["x"].median())


def test_groups_inherit_coordinates_and_several_need_a_choice():
    data = grid()
    data.drop_vars("t").to_netcdf("a.nc")
    for group, scale in (("raw", 1), ("fine/hourly", 2)):
        (data * scale).drop_vars(data.coords).to_netcdf("a.nc", "a", group=group)
    with pytest.raises(dw.InputError, match="'/raw', '/fine/hourly'.*--group"):
        medians("a.nc")
    expected = 2 * data["t"].resample(time="1D").median().values.ravel()
    np.testing.assert_allclose(medians("a.nc", group="fine/hourly", window="1D")[:, 0], expected)


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize(
    ("window", "closed"), [("MS", "left"), ("QS-DEC", "left"), ("1D", "right")]
)
def test_windows_in_model_calendars_equal_xarray(calendar, window, closed):
    times = xr.date_range("1999-11-01", periods=500, freq="12h", calendar=calendar)
    data = xr.DataArray(noise(500, 2), {"time": times}, ("time", "site"), name="x")
    expected = data.resample(time=window, closed=closed, label="left").median()
    found = dw.to_grid(medians(saved(data[:99], data[99:]), window=window, closed=closed))
    np.testing.assert_allclose(found.squeeze(), expected)
    assert found["time"].values.tolist() == expected["time"].values.tolist()


def test_times_at_their_upper_bounds_bring_advice():
    data = grid().assign(ends=(("time", "two"), np.c_[HOURS - HOURS.freq, HOURS]))
    data["time"].attrs["bounds"] = "ends"
    with pytest.warns(dw.DataWarning, match="--closed right"):
        medians(data, window="1D")
    assert medians(data, window="1D", closed="right")["count"].values[::6, 0].tolist() == [
        1,
        24,
        23,
    ]


def test_a_map_keeps_its_projection_through_a_store():
    data = grid().assign(crs=((), b"", {"grid_mapping_name": "latitude_longitude"}))
    run("ingest -o q.zarr", *saved(data))
    run("fit q.zarr -c 2 -o result.zarr")
    labels = dw.to_grid(xr.open_zarr("result.zarr", consolidated=False))["labels"]
    assert labels[labels.attrs["grid_mapping"]].attrs == data["crs"].attrs


def test_histograms_on_a_grid_in_python_and_from_files():
    counts = grid(HOURS[:4]).rename(time="size")["t"].drop_vars("size")
    counts = (10 * abs(counts) + 1).astype(int).transpose("lat", "lon", "size")
    edges = np.array([0.0, 1, 3, 6, 10])
    shares = np.pad(counts.cumsum("size") / counts.sum("size"), [(0, 0), (0, 0), (1, 0)])
    expected = np.apply_along_axis(lambda cdf: np.interp(0.5, cdf, edges), 2, shares)
    for given in (counts, counts.chunk(lat=1).to_dataset(), counts.transpose("size", ...)):
        found = dw.to_grid(dw.from_histograms(given, edges, levels=1))
        np.testing.assert_allclose(found.squeeze(), expected)
        assert found["lat"].values.tolist() == [40.1, 40.2]
    data = counts.to_dataset().assign(edges=("edge", edges))
    for at, stored in enumerate((data, data.assign(t=counts.expand_dims(time=HOURS[:2])))):
        run(f"ingest --variables t --bin-columns edges --levels 1 -o {at}.zarr", *saved(stored))
        np.testing.assert_allclose(dw.to_grid(dw.open_quantiles(f"{at}.zarr")).squeeze(), expected)
