"""The figures and the command for changes over time."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates
from matplotlib.colors import to_hex

import daskwfcm as dw

from ..fleets import START, as_objects, readings, steady
from .tools import run

IDS = ["=1+1", "<script>x</script>", "$x^$", *"defghi"]


@pytest.fixture(scope="module")
def grid():
    """The first three stations move on days 8, 10 and 12. On day 25 all get hotter."""
    kinds = steady(9, 30)
    kinds[0, 8:], kinds[1, 10:], kinds[2, 12:] = 1, 0, 0
    q = readings(kinds, np.random.default_rng(0))
    q[:, 25:, 1] += 30
    return q.assign_coords(station=IDS, variable=["@$l^$", "<b>heat"])


@pytest.fixture(scope="module")
def model(grid):
    return dw.WassersteinFCM(3, weighting="none", random_state=0).fit(as_objects(grid[:, :25]))


@pytest.fixture
def stores(model, grid):
    dw.write_quantiles(as_objects(grid), "q.zarr")
    model.save("m.zarr")


def test_each_stay_is_a_bar_in_the_colour_of_its_cluster(model, grid):
    table = dw.changes(model, grid)
    ax = dw.plot.changes(table, most=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$x^\$", IDS[1]]
    assert "2 of the 3 sensors" in ax.get_xlabel()
    bars, labels = ax.collections[0], model.predict(grid)[2].values
    ends = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in bars.get_paths()]
    np.testing.assert_allclose(np.array(ends) - dates.date2num(START), [[0, 12], [12, 29]])
    assert [*map(to_hex, bars.get_facecolors())] == [
        dw.plot.cluster_color(i) for i in labels[11:13]
    ]
    assert dw.plot.changes(table[:0]).texts[0].get_text() == "No lasting changes"


def test_transitions_and_drift_show_their_numbers(model, grid):
    follows, table = dw.transitions(model, grid), dw.drift(model, grid)
    ax = dw.plot.transitions(follows)
    assert ax.texts[0].get_text() == f"{follows['shares'].values[0, 0]:.0%}"
    own = plt.subplots()[1]
    assert dw.plot.drift(table, ax=own) is own
    np.testing.assert_allclose(own.lines[0].get_ydata()[:30], table["misfit"])
    assert own.patches[0].get_width() == table["refit"].sum() == 3
    for draw in (dw.plot.changes, dw.plot.transitions, dw.plot.drift):
        with pytest.raises(dw.InputError, match=rf"daskwfcm.{draw.__name__}\(model, q\) returns"):
            draw(model)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-20", periods=30, tz="Europe/Rome"),
        np.arange(1990, 2020),
        xr.date_range("2000", periods=30, calendar="360_day", use_cftime=True),
    ],
    ids=["zone", "numbers", "calendar"],
)
def test_other_times_are_drawn(model, grid, times):
    q = grid.assign_coords(time=times)
    for ax in (dw.plot.changes(dw.changes(model, q)), dw.plot.drift(dw.drift(model, q))):
        assert ax.get_xlabel().startswith("time")


def test_the_command_prints_and_writes_what_python_gives(model, grid, stores):
    text = run("changes m.zarr q.zarr -o c.csv --drift-output d.csv")
    assert "9 sensors over 30 windows: 3 sensors made 3 lasting changes" in text
    assert "out of date since 2024-01-28, mostly in the location of <b>heat" in text
    table, written = dw.changes(model, grid), pd.read_csv("c.csv", parse_dates=["time"])
    assert written["station"].tolist() == ["'=1+1", *IDS[1:3]]
    assert written["variable"][0] == "'@$l^$"
    assert written["time"].tolist() == table["time"].tolist()
    np.testing.assert_allclose(pd.read_csv("d.csv")["misfit"], dw.drift(model, grid)["misfit"])

    facts = json.loads(run("changes m.zarr q.zarr --json --object station --time time"))
    first = facts["changes"][0]
    assert (first["station"], first["time"]) == ("=1+1", "2024-01-09T00:00:00")
    assert facts["refit"] is True and len(facts["drift"]) == 30
    assert facts["transitions"]["counts"] == dw.transitions(model, grid)["counts"].values.tolist()
    assert "needs 40 windows" in run("changes m.zarr q.zarr --min-windows 20")
    assert "--overwrite" in run("changes m.zarr q.zarr -o c.csv", fails=True)
    assert ".csv" in run("changes m.zarr q.zarr -o c.txt", fails=True)
    assert "two files" in run("changes m.zarr q.zarr -o e.csv --drift-output e.csv", fails=True)


def test_a_bar_starts_when_its_sensor_was_installed_and_silence_is_told(model, grid):
    q = as_objects(grid)
    station, age = q["station"].values, (q["time"].values - START.to_datetime64()).astype("m8[D]")
    q = q[~((station == IDS[2]) & (age < 5) | (station == "h") & (age >= 20))]
    bars = dw.plot.changes(dw.changes(model, q)).collections[0]
    assert bars.get_paths()[0].vertices[:, 0].min() == dates.date2num(START) + 5
    dw.write_quantiles(q, "q.zarr")
    model.save("m.zarr")
    assert "fell silent: h since 2024-01-21" in run("changes m.zarr q.zarr")


def test_the_command_makes_data_relative_as_the_model_was(grid):
    q = as_objects(grid + 100)
    dw.write_quantiles(q, "q.zarr")
    run("fit q.zarr -c 3 --seed 0 --relative peers -o m.zarr")
    misfits = [row["misfit"] for row in json.loads(run("changes m.zarr q.zarr --json"))["drift"]]
    assert np.mean(misfits) == pytest.approx(1, abs=0.4)
