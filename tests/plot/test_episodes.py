"""The figures and the command of alerts."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import daskwfcm as dw

from ..fleet.invented import day, fleet, quantiles_of
from .tools import run

IDS = ["=1+1", "$x^$", *"cdef"]


@pytest.fixture(scope="module")
def grid():
    readings = fleet("pumps", 0, 6, 40, [(0, "dead", 30, 40), (1, "too low", 20, 24)])
    return quantiles_of(readings).assign_coords(sensor=IDS)


def test_each_episode_is_a_bar_over_its_windows(grid):
    table = dw.alerts(grid)
    ax = dw.plot.alerts(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["=1+1", r"\$x^\$"]
    ends = [bars.get_paths()[0].get_extents().intervalx for bars in ax.collections]
    np.testing.assert_allclose(
        np.array(ends) - dates.date2num(day(0)), [[29.5, 39.5], [19.5, 23.5]]
    )
    assert "1 of 2 sensors" in dw.plot.alerts(table, most=1).get_xlabel()
    assert dw.plot.alerts(table[:0]).texts[0].get_text() == "No episodes"


def test_a_sensor_is_drawn_against_what_was_expected(grid):
    table = dw.alerts(grid)
    (ax,) = dw.plot.alerts(table, grid, sensor=IDS[1])
    expected, *_, observed = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(observed, grid[1].mean(["variable", "quantile"]))
    np.testing.assert_allclose(expected, observed[:20].mean(), rtol=0.05)
    assert ax.patches[0].get_width() == 4
    with pytest.raises(dw.InputError, match="nobody"):
        dw.plot.alerts(table, grid, sensor="nobody")
    with pytest.raises(dw.InputError, match="give the data too"):
        dw.plot.alerts(table, sensor="c")


def test_the_command_prints_and_writes_what_python_gives(grid):
    dw.write_quantiles(grid, "q.zarr")
    text = run("alerts q.zarr -o e.csv")
    assert "6 sensors over 40 windows" in text and "(1 dead, 1 too low), 1 of them ongoing" in text
    written = pd.read_csv("e.csv", parse_dates=["start"])
    assert written["sensor"].tolist() == ["'=1+1", IDS[1]]
    assert written["start"].tolist() == [day(30), day(20)]
    np.testing.assert_allclose(written["expected"], dw.alerts(grid)["expected"], rtol=1e-4)
    (row,) = json.loads(run("alerts q.zarr --since 2024-02-09 --json"))["episodes"]
    assert (row["sensor"], row["start"], row["ongoing"]) == ("=1+1", day(30).isoformat(), True)
    assert "--overwrite" in run("alerts q.zarr -o e.csv", fails=True)
    assert "--since" in run("alerts q.zarr --since yesterday", fails=True)
