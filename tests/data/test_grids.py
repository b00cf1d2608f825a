"""Grids, as xarray's users handle them: weights along an axis, new coordinates, NetCDF, maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt

import daskwfcm as dw

from ..helpers import fit

LAT, LON = np.arange(-50, 51, 10, np.float32) + 0.1, np.arange(0.0, 360, 45)


@pytest.fixture
def field():
    values = np.random.default_rng(0).normal(size=(30, 11, 8)) + LAT[:, None] / 5
    yield xr.DataArray(values, {"lat": LAT, "lon": LON}, ("time", "lat", "lon"), name="heat")
    plt.close("all")


@pytest.mark.parametrize("lazy", [False, True])
def test_weights_along_some_axes_are_broadcast(field, lazy):
    q = dw.from_samples(field.chunk(lat=4) if lazy else field)
    area = np.cos(np.deg2rad(field["lat"]))
    for weights in (area[::-1], (area * (1 + field["lon"])).T):
        flat = weights.sortby("lat").broadcast_like(field[0]).values.ravel()
        xr.testing.assert_allclose(fit(q, weights).cluster_sizes_, fit(q, flat).cluster_sizes_)
    with pytest.raises(dw.InputError, match="no value for lat"):
        fit(q, area[1:])


@pytest.mark.parametrize(
    "change",
    [
        lambda q: q.assign_coords(area=np.cos(np.deg2rad(q["lat"]))),
        lambda q: q.assign_coords(both=q["lat"] * q["lon"], east=q["lon"] > 0),
        lambda q: q.assign_coords(lon=("object", q["lon"].values), a=q["lon"] * 2),
        lambda q: q.assign_coords({name: ("object", q[name].values) for name in ("lon", "lat")}),
    ],
)
def test_coordinates_never_change_the_grid(field, change, tmp_path):
    q = dw.from_samples(field)
    dw.write_quantiles(change(q), tmp_path / "q.zarr")
    for changed in (change(q), dw.open_quantiles(tmp_path / "q.zarr")):
        grid = dw.to_grid(changed)
        assert grid.dims[:2] == ("lat", "lon")
        np.testing.assert_array_equal(grid, dw.to_grid(q))


def test_quantiles_labels_and_results_go_to_netcdf(field, tmp_path):
    table = field.to_dataframe().reset_index()
    table = table.assign(
        site="s" + table["lat"].astype(str), time=pd.to_datetime(table["time"], unit="D")
    )
    q = dw.from_table(table, "site", "heat", time="time", window="10D")
    model = fit(q, n_clusters=2).set_names(["cool ones", "warm"])
    dw.write_quantiles(q, tmp_path / "q.zarr")
    model.save(tmp_path / "r.zarr", data=q)
    stores = [xr.open_zarr(tmp_path / name) for name in ("q.zarr", "r.zarr")]
    opened = dw.open_quantiles(tmp_path / "q.zarr")
    for at, item in enumerate(
        [q, opened, *stores, model.predict_proba(q), dw.to_grid(model.predict(q))]
    ):
        item.to_netcdf(tmp_path / f"{at}.nc")
    assert opened.attrs["ingest"]["rows"] == q.attrs["ingest"]["rows"] == len(table)
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "0.nc"), q)
    for name in ("3.nc", "5.nc"):
        attrs = xr.load_dataset(tmp_path / name)["labels"].attrs
        assert attrs["flag_values"].tolist() == [-1, 0, 1]
        assert attrs["flag_meanings"] == "none cool_ones warm"


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    image, (column, row) = (
        np.asarray(ax.figure.canvas.buffer_rgba()),
        ax.transData.transform((x, y)),
    )
    return image[len(image) - int(row), int(column), :3]


def test_a_map_leaves_empty_rows_blank_and_says_what_it_averaged(field):
    runs = xr.concat([field, field + 1], pd.Index(["low", "high"], name="scenario"))
    q = dw.from_samples(runs.where(abs(field["lat"]) > 25)).dropna("object")
    ax = dw.plot.cluster_map(fit(q, n_clusters=2).predict_proba(q))
    assert colour_at(ax, 90, -15).min() == 255 > colour_at(ax, 90, -30).min()
    assert ax.get_title("right") == "A place is the average of up to 2 objects, over scenario."


def test_a_map_is_drawn_on_a_projection(field):
    crs = pytest.importorskip("cartopy.crs")
    q, projection = dw.from_samples(field), crs.Robinson()
    ax = plt.axes(projection=projection)
    dw.plot.cluster_map(fit(q, n_clusters=2, m=1).predict_proba(q), ax=ax)
    place = projection.transform_point(-90, -40, crs.PlateCarree())
    assert "#" + colour_at(ax, *place).tobytes().hex() == dw.plot.cluster_color(0)


def test_a_timeline_takes_a_model_calendar(field):
    time = xr.date_range("2001-01-01", periods=30, freq="6D", calendar="360_day", use_cftime=True)
    q = dw.from_samples(field.assign_coords(time=time), window="MS")
    ax = dw.plot.timeline(fit(q).predict_proba(q))
    assert ax.get_xlim() == pytest.approx((2001, 2001.5))
