"""What the time of each reading in an array says: its window, its part of a cycle, its instant."""

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.windows import Clock, Zone, seconds_of
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.conventions import holds_dates
from daskwfcm.ingest.arrays.request import Shape


def _dates(dataset: xr.Dataset, shape: Shape, user: str) -> tuple[np.ndarray, Zone]:
    """The times, in UTC if they have a zone, and that zone."""
    variable = dataset.variables.get(shape.time)
    if variable is None or not holds_dates(variable):
        raise InputError(
            f"A {user} needs dates in the coordinate {shape.time or shape.along[-1]!r}, which has "
            f"{'none' if variable is None else variable.dtype}. Assign dates to it, or leave the "
            f"{user} out."
        )
    times = variable.compute().to_index()
    if not isinstance(times, pd.DatetimeIndex):
        return variable.values, None
    if times.hasnans:
        raise InputError(
            f"{shape.time!r} has no time (NaT) at position {np.argmax(times.isna())}. "
            f"Drop those readings: data.sel({shape.along[-1]}=data[{shape.time!r}].notnull())."
        )
    return (times if times.tz is None else times.tz_convert(None)).values, times.tz


def wall_times(
    dataset: xr.Dataset, shape: Shape, clock: Clock, user: str
) -> tuple[np.ndarray, Zone]:
    """The times on the clock that cuts them, and their own zone. ``user`` is for messages."""
    times, zone = _dates(dataset, shape, user)
    return clock.wall(times, zone), zone


def is_timed(dataset: xr.Dataset, shape: Shape) -> bool:
    variable = dataset.variables.get(shape.time)
    return variable is not None and (holds_dates(variable) or variable.dtype.kind == "m")


def instants(dataset: xr.Dataset, shape: Shape) -> np.ndarray:
    """When each reading was taken: in seconds, or else by the numbers or the order that it has."""
    variable = dataset.variables.get(shape.time)
    if variable is not None and holds_dates(variable):
        return seconds_of(_dates(dataset, shape, "difference")[0])
    if variable is not None and variable.dtype.kind == "m":
        return variable.values / np.timedelta64(1, "s")
    if variable is not None and variable.dtype.kind in "iuf":
        return variable.values.astype(np.float64)
    return np.arange(dataset.sizes[shape.along[-1]], dtype=np.float64)
