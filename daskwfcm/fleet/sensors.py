"""Read objects as sensors and windows: find their keys and times, and label results with them."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import WINDOW_ZONE
from daskwfcm.data.coordinates import (
    Keys,
    find_keys,
    find_time,
    holds_dates,
    joint_hashes,
    labels_at,
    object_coordinates,
    per_object,
    zone_of,
)
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.data.windows import seconds_of
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.fleet.timeline import DAY, Timeline, distinct_block, merge_distinct

_MONTH = 30.44 * DAY


def _ticks(values: np.ndarray) -> np.ndarray:
    """Floats in the order of the times, and seconds unless they are numbers; NaN for none."""
    if values.dtype.kind == "O":
        return seconds_of(values.ravel()).reshape(values.shape) if values.size else np.empty(0)
    if values.dtype.kind in "mM":
        return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    return np.where(np.isfinite(values), values, np.nan).astype(np.float64)


@dataclass(frozen=True)
class Fleet:
    """Data whose objects are each one sensor in one window."""

    quantiles: Quantiles
    objects: xr.DataArray  # has the objects' dimensions, chunks and coordinates
    keys: list[Hashable]
    time: Hashable

    @classmethod
    def of(cls, quantiles: Quantiles, keys: Keys, time: str | None) -> "Fleet":
        if not len(quantiles):
            raise InputError("The data has no objects. Check the selection that made it.")
        objects = quantiles.objects
        # The selection of a single window leaves its time as a scalar.
        dated = [name for name, coord in objects.coords.items() if coord.dtype.kind == "M"]
        if len(dated) == 1 and not objects[dated[0]].ndim and time in (None, dated[0]):
            objects = objects.expand_dims(dated)
        if objects.ndim > 1:
            bare = [dim for dim in objects.dims if dim not in objects.coords]
            objects = objects.assign_coords({dim: objects[dim].values for dim in bare})
        coords = object_coordinates(objects)
        found = find_time(coords, time)
        return cls(quantiles, objects, find_keys(coords, found, keys), found)

    @property
    def times(self) -> Array:
        """(N,) floats. A time with a zone is in UTC."""
        coord = self.objects[self.time]
        if zone_of(coord) is not None:
            data = pd.DatetimeIndex(coord.variable.to_index()).tz_convert(None).to_numpy()
        else:
            data = coord.values if coord.chunks is None else coord.data
        if isinstance(data, da.Array):
            data = data.map_blocks(_ticks, meta=np.empty((0,) * data.ndim))
        else:
            data = _ticks(data)
        return per_object(self.objects, xr.DataArray(data, dims=coord.dims))

    @property
    def sensors(self) -> Array:
        """(N,) a 64-bit hash of each object's keys."""
        return joint_hashes(self.objects, self.keys)

    @property
    def blocks(self) -> Blocks:
        """The quantiles, the counts of readings if the data has them, the sensors and the times."""
        return Blocks.of(self.quantiles.values, self.quantiles.counts, self.sensors, self.times)

    @property
    def _dated(self) -> bool:
        variable = self.objects[self.time].variable
        return variable.dtype.kind == "m" or holds_dates(variable)

    def timeline(self, progress: Progress) -> Timeline:
        """It reads only the coordinate of times."""
        blocks = Blocks.of(self.times)
        found = blocks.reduce(distinct_block, merge_distinct, None, progress, "Listing windows")
        return Timeline.of(*found, self._dated)

    def table(
        self, names: list[Hashable], positions: np.ndarray, columns: dict[str, object]
    ) -> pd.DataFrame:
        """The coordinates ``names`` of the objects at ``positions``, and then ``columns``."""
        return labels_at(self.objects, positions, names, columns).assign(**columns)

    def starts(self, timeline: Timeline, slots: np.ndarray) -> pd.Series:
        """The time of each slot, as the data has it or would have had it."""
        windows = np.searchsorted(timeline.slots, slots, "right") - 1
        wanted, rows = np.unique(windows, return_inverse=True)
        known = self.table([self.time], timeline.positions[wanted], {}).iloc[:, 0]
        times, beyond = known.iloc[rows].reset_index(drop=True), slots - timeline.slots[windows]
        for row in np.flatnonzero(beyond).tolist():
            step, first = beyond[row] * timeline.step, times.iloc[row]
            if not timeline.dated:
                times.iloc[row] = first + times.dtype.type(step)
            elif times.dtype.kind == "M" and timeline.step >= 28 * DAY:
                times.iloc[row] = first + pd.DateOffset(months=round(step / _MONTH))
            else:
                times.iloc[row] = first + datetime.timedelta(seconds=step)
        return times

    def tick(self, timeline: Timeline, moment: object) -> float:
        """A user's time, like those of ``times``. One without a zone is on the windows' clock."""
        coord, first = self.objects[self.time], self.starts(timeline, timeline.slots[:1]).iloc[0]
        try:
            if not timeline.dated:
                return float(str(moment))
            if coord.dtype.kind == "m":
                return pd.Timedelta(str(moment)).total_seconds()
            # Other spellings leave the order of the day and the month open.
            stamp = pd.Timestamp(str(moment) if re.match(r"\d{4}-?\d\d", str(moment)) else "?")
            if coord.dtype.kind == "O":
                fields = ("year", "month", "day", "hour", "minute", "second")
                own = first.replace(**{name: getattr(stamp, name) for name in fields})
                return float(_ticks(np.array([own]))[0])
        except ValueError:
            raise InputError(
                f"since (--since) does not understand {moment!r}. Give a time like those of "
                f"{self.time!r}, whose first is {first}."
            ) from None
        if (zone := zone_of(coord)) is not None and stamp.tz is None:
            stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        elif zone is None and stamp.tz is not None:
            stamp = stamp.tz_convert(coord.attrs.get(WINDOW_ZONE, "UTC")).tz_localize(None)
        return stamp.timestamp()
