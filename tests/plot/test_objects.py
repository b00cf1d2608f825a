"""Figures of memberships: what is drawn, against pandas, however the objects are held."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates
from matplotlib.colors import to_hex, to_rgb

import daskwfcm as dw
from daskwfcm import plot
from daskwfcm.reductions import tallies

from ..helpers import fit, streamed
from .tools import station_days


def shares(*sizes, **coords):
    """Random memberships of 3 clusters, on dimensions named by the first coordinates."""
    values = np.random.default_rng(0).dirichlet([0.4] * 3, sizes)
    dims = list(coords)[: len(sizes)] if len(sizes) > 1 else ["object"]
    coords = coords if len(sizes) > 1 else {k: ("object", v) for k, v in coords.items()}
    return xr.DataArray(values, {**coords, "cluster": [0, 1, 2]}, (*dims, "cluster"))


def stacked(ax):
    """The edges of the steps, and their heights (step, cluster)."""
    steps = [patch.get_data() for patch in ax.patches]
    return steps[0].edges, np.column_stack([step.values - step.baseline for step in steps])


def legend(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def paled(values):
    colors = np.array([to_rgb(plot.cluster_color(i)) for i in range(3)])[values.argmax(-1)]
    return 1 - (1 - colors) * values.max(-1, keepdims=True).clip(0.4)


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
def test_areas_are_sums_of_memberships_with_noise_and_without_dropped_objects(m):
    q = station_days()
    q[:4, 0] = np.nan
    q[4:6] += 500
    model = fit(q.drop_isel(object=[4, 5]), m=m, noise=30.0, missing="drop")
    u, labels = model.predict_proba(q), model.predict(q).values
    ax = plot.memberships(u.chunk(object=7))
    edges, heights = stacked(ax)
    wanted = [*u.sum("object").values, float(model.predict_noise(q).sum())]
    np.testing.assert_allclose(np.diff(edges) @ heights, wanted, atol=1e-3)
    borders = [line.get_xdata()[0] for line in ax.lines]
    assert borders == np.bincount(labels[labels >= 0]).cumsum().tolist()
    assert edges[-1] == 86 and "4 with missing values" in ax.get_xlabel()
    titles = [text.partition(": ") for text in legend(ax)]
    assert [title[0] for title in titles] == ["cluster 0", "cluster 1", "cluster 2", "noise"]
    assert all(title[2] for title in titles[:3])


def test_a_selection_of_clusters_keeps_their_colours():
    ax = plot.memberships(shares(50).sel(cluster=[2, 0]))
    assert legend(ax) == ["cluster 2", "cluster 0", "others"]
    assert [to_hex(p.get_facecolor()) for p in ax.patches] == [*map(plot.cluster_color, (2, 0, -1))]


@pytest.mark.parametrize(
    ("count", "step", "period", "name"),
    [
        (40, "D", "D", "membership"),
        (400, "D", "W", "per week"),
        (1500, "D", "M", "per month"),
        (900, "h", "D", "per day"),
        (5000, "min", "h", "per hour"),
        (200, "YS", "Y", "per year"),
    ],
)
def test_a_timeline_gives_the_mean_memberships_of_periods(count, step, period, name):
    times = pd.date_range("1969-12-20", periods=count, freq=step)
    u = shares(count, when=times.to_numpy())
    wanted = pd.DataFrame(u.values).groupby(times.to_period(period)).mean()
    with streamed(block="16KiB"):
        ax = plot.timeline(u[::-1].chunk(object=130))
    edges, heights = stacked(ax)
    np.testing.assert_allclose(heights, wanted)
    np.testing.assert_allclose(edges[:-1], dates.date2num(wanted.index.start_time))
    assert ax.get_ylabel().endswith(name)


def test_a_timeline_keeps_gaps_and_counts_objects_without_a_time():
    u = shares(5, year=[2000, 2001, 2002, 2010, np.nan])
    ax = plot.timeline(u)
    edges, heights = stacked(ax)
    np.testing.assert_array_equal(edges, [2000, 2001, 2002, 2003, 2010, 2011])
    np.testing.assert_allclose(heights, np.insert(u.values[:4], 3, 0, axis=0))
    assert "1 with missing" in ax.get_xlabel()


def test_a_timeline_is_on_the_clock_of_the_zone():
    times = pd.date_range("2020-01-01", periods=4, tz="Asia/Tokyo")
    ax = plot.timeline(shares(2, 4, site=["a", "b"], time=times))
    assert stacked(ax)[0][0] == dates.date2num(np.datetime64("2020-01-01"))
    assert ax.get_xlabel() == "time [Asia/Tokyo]"


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "lon": 3, "time": 1}])
def test_a_grid_is_drawn_cell_by_cell_and_averaged_over_time(chunks):
    lat, lon = np.arange(70.0, 49, -4), np.arange(10.0, 18)
    u = shares(6, 2, 8, lat=lat, time=[1, 2], lon=lon)
    u["lon"].attrs.update(units="degrees_east", long_name="Longitude")
    u[0, :, 0] = np.nan
    ax = plot.cluster_map(u if chunks is None else u.chunk(chunks))
    mesh, wanted = ax.collections[0], u.mean("time").sortby("lat").values
    there = ~np.isnan(wanted[..., 0])
    np.testing.assert_array_equal(mesh.get_array()[..., 3], there)
    np.testing.assert_allclose(mesh.get_array()[there][:, :3], paled(wanted[there]))
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], np.arange(9.5, 18))
    assert ax.get_aspect() == pytest.approx(2)
    assert ax.get_xlabel().startswith("Longitude [degrees_east]")


@pytest.mark.slow
def test_few_stations_are_pies_of_their_mean_memberships():
    q = station_days()
    u = fit(q, m=3).predict_proba(q)
    wedges = plot.cluster_map(u).collections[0]
    wanted = u.to_pandas().groupby([u["lon"].values, u["lat"].values]).mean()
    corners = [path.to_polygons()[0].T for path in wedges.get_paths()]
    turns = [np.unwrap(np.arctan2(y, x)[np.hypot(x, y) > 0.5]) for x, y in corners]
    np.testing.assert_allclose([np.ptp(t) / 2 / np.pi for t in turns], wanted.values.ravel())
    np.testing.assert_allclose(wedges.get_offsets()[::3], wanted.index.tolist())


def test_many_stations_are_dots_where_they_stand():
    east, north = np.sort(np.random.default_rng(1).random(200)), np.arange(200) * 7 % 200
    u = shares(200, east=east, north=north)
    dots = plot.cluster_map(u, x="east", y="north").collections[0]
    np.testing.assert_allclose(dots.get_offsets(), np.column_stack([east, north]))
    np.testing.assert_allclose(dots.get_facecolors()[:, :3], paled(u.values))


@pytest.mark.slow
def test_the_client_never_holds_the_objects(monkeypatch):
    count, largest = 600_000, []
    position = da.arange(count, chunks=20_000)
    east = position % 1000 >= 500
    coords = {"lon": position % 1000 / 10, "lat": position // 1000 / 10, "year": position / 7}
    u = xr.DataArray(
        da.stack([~east, east], axis=1).astype(float),
        {name: ("object", values) for name, values in coords.items()},
        ("object", "cluster"),
    )
    compute = dask.compute

    def watched(*arrays, **options):
        results = compute(*arrays, **options)
        for part in (part for result in results for part in result.ravel()):
            largest.append(len(part.cells if isinstance(part, tallies.CellSums) else part.values))
        return results

    monkeypatch.setattr(dask, "compute", watched)
    assert stacked(plot.memberships(u))[0].tolist() == [0, count / 2, count]
    np.testing.assert_allclose(stacked(plot.timeline(u))[1][:-1], 0.5)
    image = plot.cluster_map(u).collections[0].get_array()
    assert image.shape == (200, 250, 4) and max(largest) <= 200 * 250
    assert {to_hex(c) for c in image[:, :125].reshape(-1, 4)[::97]} == {plot.cluster_color(0)}
    assert {to_hex(c) for c in image[:, 125:].reshape(-1, 4)[::97]} == {plot.cluster_color(1)}


@pytest.mark.slow
def test_workers_reduce_lazy_coordinates_without_matplotlib(client, monkeypatch):
    monkeypatch.setattr("daskwfcm.storage.read.LOADED", 10)
    q = station_days()
    model = fit(q)
    dw.write_quantiles(q, "q.zarr")
    u = model.predict_proba(dw.open_quantiles("q.zarr"))
    assert u["time"].chunks is not None
    np.testing.assert_allclose(stacked(plot.timeline(u))[1], model.predict_proba(q), atol=1e-5)
    assert len(np.unique(plot.cluster_map(u).collections[0].get_offsets(), axis=0)) == 5
    loaded = client.run(eval, "'daskwfcm.plot' in __import__('sys').modules", {})
    assert not any(loaded.values())
