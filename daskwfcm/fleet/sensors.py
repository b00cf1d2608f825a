"""Read objects as sensors and windows: find their keys and times, and label results with them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import GRID_AXIS
from daskwfcm.data.dimensions import QUANTILE, VARIABLE, Data
from daskwfcm.data.labelling import with_coords
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.fit.model import FittedModel
from daskwfcm.fit.predictions import Prediction
from daskwfcm.storage.export import object_coordinates, per_object, zone_of

Keys: TypeAlias = str | Sequence[str] | None
_TIME_NAMES = ("time", "window", "date", "day", "week", "month", "year")
_INSPECTED = 2**18  # objects from which keys without a mark are guessed
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that the order of the keys counts in their hash


def _is_dated(coord: xr.DataArray) -> bool:
    """Whether it holds dates, be they NumPy's or those of a model's calendar."""
    if coord.dtype.kind != "O":
        return coord.dtype.kind == "M"
    return hasattr(coord[(0,) * coord.ndim].values.item(), "calendar")


class NoWindowsError(InputError):
    """The objects have no time, or no sensor has more than one."""


def _find_time(coords: dict[Hashable, xr.DataArray], given: str | None) -> Hashable:
    known = f"The objects' coordinates are: {listing(coords) or 'none'}."
    if given is not None:
        if given not in coords:
            raise InputError(f"time={given!r} is not a coordinate of the objects. {known}")
        if coords[given].dtype.kind not in "fiumM" and not _is_dated(coords[given]):
            raise InputError(
                f"The coordinate {given!r} holds {coords[given].dtype}, but time= needs dates or "
                "numbers. Convert it, as with pandas.to_datetime, or name another."
            )
        return given
    fitting = [name for name, coord in coords.items() if _is_dated(coord)] or [
        name
        for name, coord in coords.items()
        if coord.dtype.kind in "fium" and str(name).lower() in _TIME_NAMES
    ]
    axes = [
        name for name in fitting if GRID_AXIS in coords[name].attrs or name in coords[name].dims
    ]
    named = [name for name in fitting if str(name).lower() in _TIME_NAMES]
    for choice in (axes, named, fitting):
        if len(choice) == 1:
            return choice[0]
    if fitting:
        raise InputError(
            f"{listing(fitting)} could each be the time. Name one with time= (--time)."
        )
    raise NoWindowsError(
        f"The objects have no windows, so nothing can be followed over time. {known} Make the "
        "quantiles with time= and window= (--time and --window), or name a coordinate of dates or "
        "numbers with time= (--time). Text must be converted first, as with pandas.to_datetime."
    )


def _find_keys(coords: dict[Hashable, xr.DataArray], time: Hashable, given: Keys) -> list[Hashable]:
    others = {name: coord for name, coord in coords.items() if name != time}
    if given is not None:
        names: list[Hashable] = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        if absent := [name for name in names if name not in others]:
            raise InputError(
                f"object= names {listing(absent)}, but beside the time {time!r} the objects' "
                f"coordinates are: {listing(others) or 'none'}. Name those that identify a sensor."
            )
        return names
    along = coords[time].dims[-1:]
    across = [name for name, coord in others.items() if coord.dims == (name,) != along]
    if across or time in along:
        return across
    if GRID_AXIS in coords[time].attrs:
        axes = [name for name in others if GRID_AXIS in others[name].attrs]
        if len(axes) >= coords[time].attrs[GRID_AXIS]:  # Otherwise a key has lost its mark.
            return sorted(axes, key=lambda name: others[name].attrs[GRID_AXIS])
    index = coords[time].indexes.get(along[0])
    if isinstance(index, pd.MultiIndex) and time in index.names:
        return [name for name in index.names if name != time]
    return _needed_keys(others, coords[time])


def _needed_keys(others: dict[Hashable, xr.DataArray], time: xr.DataArray) -> list[Hashable]:
    """Where nothing marks the keys: those that it takes to tell the objects of a window apart.

    So a row number or a weekday is no key. Of two that would do, names go before numbers.
    """
    heads = {name: _hashes(np.asarray(c[:_INSPECTED])) for name, c in others.items()}
    sample = pd.DataFrame({**heads, time.name: _hashes(np.asarray(time[:_INSPECTED]))})
    distinct = sample.nunique().to_dict()
    floats = [name for name in others if others[name].dtype.kind in "fmM"]
    keys = [name for name in others if name not in floats or distinct[name] > 1]
    repeats = sample.duplicated().sum()
    for name in sorted(
        keys, key=lambda n: (n not in floats, -distinct[n], others[n].dtype.kind in "OUST")
    ):
        rest = [key for key in keys if key != name]
        if distinct[name] > 1 and sample.duplicated([*rest, time.name]).sum() == repeats:
            keys = rest
    return keys


def _hashes(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()
    flat = flat.astype(object) if flat.dtype.kind in "UST" else flat
    return pd.util.hash_array(flat).reshape(values.shape)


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
        quantiles = prediction.quantiles
        cells = quantiles.source.variable.isel({VARIABLE: 0, QUANTILE: 0})
        objects = with_coords(cells, [quantiles.object_coords], "objects")
        # The selection of a single window leaves its time as a scalar.
        dated = [name for name, coord in objects.coords.items() if coord.dtype.kind == "M"]
        if len(dated) == 1 and not objects[dated[0]].ndim and time in (None, dated[0]):
            objects = objects.expand_dims(dated)
        if objects.ndim > 1:
            bare = [dim for dim in objects.dims if dim not in objects.coords]
            objects = objects.assign_coords({dim: objects[dim].values for dim in bare})
        coords = object_coordinates(objects)
        found = _find_time(coords, time)
        return cls(prediction, objects, _find_keys(coords, found, keys), found)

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
        hashes = [self._converted(name, _hashes, np.uint64) for name in self.keys]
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
        places = np.unravel_index(positions, self.objects.shape)
        picks = {d: xr.Variable("row", p) for d, p in zip(self.objects.dims, places, strict=True)}
        labels: dict[Hashable, object] = {}
        for name in names:
            coord, header = self.objects[name], name
            while header in columns or header in labels:
                header = f"input_{header}"
            if zone_of(coord) is not None:
                labels[header] = coord.variable.to_index()[picks[coord.dims[0]].values]
            else:
                variable = coord.variable.to_base_variable()
                labels[header] = variable.isel(picks, missing_dims="ignore").values
        return pd.DataFrame(labels | columns)
