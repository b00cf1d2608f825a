"""Read objects as sensors and windows: find their keys and times, and label results with them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import reduce

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.coordinates import (
    Keys,
    find_keys,
    find_time,
    key_hashes,
    labels_at,
    object_coordinates,
    per_object,
    zone_of,
)
from daskwfcm.data.dimensions import Data
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that the order of the keys counts in their hash


def _ticks(values: np.ndarray) -> np.ndarray:
    """Floats in the order of the times; NaN where there is none."""
    if values.dtype.kind == "O":
        return np.vectorize(lambda date: date.toordinal(fractional=True), [float])(values)
    known = np.isfinite(values)
    return np.where(known, values.view(np.int64) if values.dtype.kind in "mM" else values, np.nan)


def _distinct_block(_start: int, times: np.ndarray, _argument: None) -> np.ndarray:
    return np.unique(times[np.isfinite(times)])


def _merge_distinct(parts: list[np.ndarray], _argument: None) -> np.ndarray:
    return np.unique(np.concatenate(parts))


@dataclass(frozen=True)
class Fleet:
    """A model, and data whose objects are each one sensor in one window."""

    prediction: Prediction
    objects: xr.DataArray  # has the objects' dimensions, chunks and coordinates
    keys: list[Hashable]
    time: Hashable

    @classmethod
    def of(cls, model: FittedModel, q: Data, keys: Keys, time: str | None) -> "Fleet":
        prediction = Prediction.of(model, q)
        if not len(prediction.quantiles):
            raise InputError("The data has no objects. Check the selection that made it.")
        objects = prediction.quantiles.objects
        # The selection of a single window leaves its time as a scalar.
        dated = [name for name, coord in objects.coords.items() if coord.dtype.kind == "M"]
        if len(dated) == 1 and not objects[dated[0]].ndim and time in (None, dated[0]):
            objects = objects.expand_dims(dated)
        if objects.ndim > 1:
            bare = [dim for dim in objects.dims if dim not in objects.coords]
            objects = objects.assign_coords({dim: objects[dim].values for dim in bare})
        coords = object_coordinates(objects)
        found = find_time(coords, time)
        return cls(prediction, objects, find_keys(coords, found, keys), found)

    def _converted(
        self, name: Hashable, convert: Callable[[np.ndarray], np.ndarray], dtype: type
    ) -> Array:
        """(N,) a coordinate, converted before it is repeated over any other dimension."""
        coord = self.objects[name]
        if zone_of(coord) is not None:
            data = pd.DatetimeIndex(coord.variable.to_index()).tz_convert(None).to_numpy()
        else:
            data = coord.values if coord.chunks is None else coord.data
        if isinstance(data, da.Array):
            data = data.map_blocks(convert, meta=np.empty((0,) * data.ndim, dtype))
        else:
            data = convert(data)
        return per_object(self.objects, xr.DataArray(data, dims=coord.dims))

    @property
    def times(self) -> Array:
        return self._converted(self.time, _ticks, np.float64)

    @property
    def sensors(self) -> Array:
        """(N,) a 64-bit hash of each object's keys."""
        hashes = [self._converted(name, key_hashes, np.uint64) for name in self.keys]
        if not hashes:
            return np.zeros_like(self.times, np.uint64)
        return reduce(lambda first, second: first * _MIXER + second, hashes)

    def windows(self, progress: Progress) -> np.ndarray:
        """(T,) the distinct ``times``, ascending."""
        return Blocks.of(self.times).reduce(
            _distinct_block, _merge_distinct, None, progress, "Listing windows"
        )

    def table(
        self, names: list[Hashable], positions: np.ndarray, columns: dict[str, object]
    ) -> pd.DataFrame:
        """The coordinates ``names`` of the objects at ``positions``, and then ``columns``."""
        return labels_at(self.objects, positions, names, columns).assign(**columns)
