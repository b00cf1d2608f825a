"""Every part of the package takes the same coordinates for places and times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.data.coordinates import guess_axis
from tests.helpers import blobs, fit


@pytest.mark.parametrize(
    ("names", "attrs"),
    [
        (("rlat", "rlon"), ({}, {})),
        (("j", "i"), ({"axis": "Y"}, {"axis": "X"})),
        (("north", "east"), ({"units": "degrees_north"}, {"units": "degrees_east"})),
    ],
)
def test_the_axes_of_a_grid_are_found_again_along_its_objects(names, attrs):
    axes = {name: (name, np.arange(3.0), own) for name, own in zip(names, attrs, strict=True)}
    field = xr.DataArray(np.zeros((2, 3, 3)), axes, ("time", *names))
    objects = dw.from_samples(field).isel(variable=0, quantile=0)
    assert tuple(guess_axis(objects, axis).name for axis in "yx") == names


@pytest.mark.parametrize("table", [dw.typical, dw.ambiguous])
def test_tables_of_objects_keep_the_zone_of_their_times(table):
    days = pd.date_range("2024-01-01", periods=90, tz="Asia/Tokyo")
    q = blobs().assign_coords(time=("object", days))
    rows = table(fit(q), q)
    assert rows["time"].tolist() == days[rows["position"]].tolist()
