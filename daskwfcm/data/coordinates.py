"""Which coordinate is the time, a place or a key, and the labels of chosen objects."""

import json
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from datetime import tzinfo
from functools import reduce
from typing import Any, Literal, Protocol, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import GRID_AXIS, GRID_KEYS, WINDOW
from daskwfcm.data.dimensions import CLUSTER, OBJECT
from daskwfcm.data.labelling import flatten
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing

Axis: TypeAlias = Literal["x", "y", "z", "time"]
Keys: TypeAlias = str | Sequence[str] | None
Coordinates: TypeAlias = Mapping[Hashable, xr.DataArray]

# All these names are in lower case, and may also be a coordinate's ``standard_name``.
_GEOGRAPHIC = {"x": ("lon", "longitude", "long", "lng"), "y": ("lat", "latitude")}
_AXIS_NAMES: dict[Axis, tuple[str, ...]] = {
    "y": (*_GEOGRAPHIC["y"], "y", "northing", "projection_y_coordinate", "rlat", "grid_latitude"),
    "x": (*_GEOGRAPHIC["x"], "x", "easting", "projection_x_coordinate", "rlon", "grid_longitude"),
    "z": ("alt", "altitude", "elevation", "height", "depth", "lev", "level", "plev", "realization"),
    "time": ("time",),
}
_DEGREES = {"y": r"degrees?_?n(orth)?", "x": r"degrees?_?e(ast)?"}
# Under these names, plain numbers count as times. The first is the likeliest.
_TIME_NAMES = ("time", "window", "date", "year", "month", "week", "day")
# These dimensions count the cells of a map, an image or a cycle, and often have no coordinate.
_CELL_DIMS = {
    *("z", "i", "j", "nx", "ny", "ni", "nj", "xc", "yc", "nlat", "nlon", "row", "col", "column"),
    *("south_north", "west_east", "cell", "ncells", "station", "site"),
    *("season", "dayofyear", "hour"),
}
_ID_NAME = re.compile(r"(station|site|location|platform|buoy)_?(id|name)?", re.IGNORECASE)
_INSPECTED = 2**18  # Keys without a mark are guessed from this many objects.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # It is odd, so that the order of keys counts in a hash.


class NoWindowsError(InputError):
    """The objects have no time, or no sensor has more than one."""


def _names_of(name: Hashable, variable: xr.Variable) -> set[str]:
    return {str(name).lower(), str(variable.attrs.get("standard_name"))}


def _in_degrees(variable: xr.Variable, axis: Axis) -> bool:
    units = str(variable.attrs.get("units")).lower()
    return axis in _DEGREES and bool(re.fullmatch(_DEGREES[axis], units))


def axis_of(name: Hashable, variable: xr.Variable) -> Axis | None:
    """What a variable gives, by its name, its units or CF's attributes."""
    said, marked = _names_of(name, variable), str(variable.attrs.get("axis")).lower()
    for axis, names in _AXIS_NAMES.items():
        if said & set(names) or _in_degrees(variable, axis) or marked == axis[0]:
            return axis
    return None


def is_geographic(coord: xr.DataArray, axis: Axis) -> bool:
    """Whether it is the longitude (for "x") or the latitude (for "y") of the real globe."""
    named = _names_of(coord.name, coord.variable) & set(_GEOGRAPHIC[axis])
    return bool(named) or _in_degrees(coord.variable, axis)


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and axis_of(name, variable) in ("x", "y", "z")


def is_id(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable names stations or other features."""
    return "cf_role" in variable.attrs or bool(_ID_NAME.fullmatch(str(name)))


def holds_dates(variable: xr.Variable) -> bool:
    """Whether the values are dates, of any calendar. Of lazy ones, at most the first is read."""
    if variable.dtype.kind != "O" or not variable.size:
        return variable.dtype.kind == "M"
    if variable.chunks and "calendar" in variable.encoding:
        return True
    return hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")


def spans_space_or_time(array: xr.DataArray, dim: Hashable) -> bool:
    """Whether ``dim`` runs through places or times, and so cannot be the one of variables."""
    along = {name: coord.variable for name, coord in array.coords.items() if dim in coord.dims}
    for name, variable in ({dim: xr.Variable((), 0)} | along).items():
        named = _names_of(name, variable) & {*_CELL_DIMS, *_TIME_NAMES}
        is_angle = str(variable.attrs.get("units")).startswith("degree")
        if named or is_angle or "axis" in variable.attrs or axis_of(name, variable):
            return True
    return dim in along and along[dim].dtype.kind in "fM"


def time_name(dataset: xr.Dataset, given: Hashable) -> Hashable | None:
    """The variable or dimension of this name; for "time", else the one that CF marks as time."""
    if given in dataset.variables or given in dataset.dims:
        return given
    if given != "time":
        return None
    dated = [name for name, variable in dataset.variables.items() if holds_dates(variable)]
    marked = [name for name in dated if axis_of(name, dataset.variables[name]) == "time"]
    found = marked or [name for name in dated if name in dataset.dims]
    return found[0] if len(found) == 1 else None


def object_sizes(array: xr.DataArray) -> dict[Hashable, int]:
    return {dim: size for dim, size in array.sizes.items() if dim != CLUSTER}


def object_coordinates(array: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """The coordinates that tell objects apart; a MultiIndex counts by its levels."""
    return {
        name: coord
        for name, coord in array.coords.items()
        if coord.ndim
        and CLUSTER not in coord.dims
        and not (name in array.dims and isinstance(array.indexes.get(name), pd.MultiIndex))
    }


def zone_of(coord: xr.DataArray) -> tzinfo | None:
    return getattr(coord.dtype, "tz", None)


def per_object(array: xr.DataArray, coord: xr.DataArray, wall_clock: bool = False) -> Array:
    """(N,) a coordinate's values, lazy if it has to be repeated over a lazy grid.

    Times with a zone lose it, and are in UTC or on the zone's ``wall_clock``.
    """
    sizes, variable = object_sizes(array), coord.variable
    if zone_of(coord) is not None:
        times = pd.DatetimeIndex(variable.to_index())
        naive = times.tz_localize(None) if wall_clock else times.tz_convert(None)
        variable = xr.Variable(variable.dims, naive.to_numpy())
    elif variable.chunks is None:
        variable = xr.Variable(variable.dims, np.asarray(variable.values))
    if array.variable.chunks is None or len(sizes) == 1:
        return flatten(variable, sizes, {})
    chunks = array.variable.chunksizes
    widened = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(list(sizes))
    shape, steps = tuple(sizes.values()), tuple(chunks[dim] for dim in sizes)
    return da.broadcast_to(widened.data, shape, steps).reshape(-1)


def _rank_of(coord: xr.DataArray, names: Sequence[str]) -> int:
    """The place of its name among ``names``. Any other name comes last."""
    said = _names_of(coord.name, coord.variable)
    return next((rank for rank, name in enumerate(names) if name in said), len(names))


def marked_as_keys(coords: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
    """The coordinates, of which those that have a grid's axis also name each other."""
    keys = [name for name, coord in coords.items() if GRID_AXIS in coord.attrs]
    listed = json.dumps(
        [str(name) for name in sorted(keys, key=lambda n: coords[n].attrs[GRID_AXIS])]
    )
    marked = dict(coords)
    for name in keys:
        marked[name] = coords[name].copy(deep=False)
        marked[name].attrs[GRID_KEYS] = listed
    return marked


def grid_keys(coords: Mapping[Any, Any]) -> list[Any]:
    """The names of the coordinates that are the axes of the objects' grid, in their order."""
    lists = [json.loads(c.attrs[GRID_KEYS]) for c in coords.values() if GRID_KEYS in c.attrs]
    by_axis = {axis: name for axis, name in enumerate(next(iter(lists), [])) if name in coords}
    # A key that was renamed, or that an earlier release stored, has only its axis.
    for name, coord in coords.items():
        if GRID_AXIS in coord.attrs and name not in by_axis.values():
            by_axis.setdefault(coord.attrs[GRID_AXIS], name)
    return [by_axis[axis] for axis in sorted(by_axis)]


def _likely_times(coords: Coordinates) -> list[Hashable]:
    """The objects' time, or all that have an equal claim to be it, with the likeliest first."""
    ranks = {name: _rank_of(coord, _TIME_NAMES) for name, coord in coords.items()}
    named = [name for name in coords if ranks[name] < len(_TIME_NAMES)]
    dated = [name for name, coord in coords.items() if holds_dates(coord.variable)]
    fitting = dated or [name for name in named if coords[name].dtype.kind in "fium"]
    axes = [n for n in fitting if n in grid_keys(coords) or n in coords[n].dims]
    for choice in (axes, [name for name in fitting if name in named]):
        if len(choice) == 1:
            return choice
    return sorted(fitting, key=ranks.__getitem__)


def _can_be_drawn(coord: xr.DataArray, axis: Axis) -> bool:
    return coord.dtype.kind in "fiu" or (axis == "time" and holds_dates(coord.variable))


def guess_axis(array: xr.DataArray, axis: Axis) -> xr.DataArray | None:
    """The coordinate of the objects to draw along this axis. It holds numbers or dates."""
    coords = {n: c for n, c in object_coordinates(array).items() if _can_be_drawn(c, axis)}
    if axis == "time":
        return next((coords[name] for name in _likely_times(coords)), None)
    fitting = (coord for name, coord in coords.items() if axis_of(name, coord.variable) == axis)
    return min(
        fitting,
        key=lambda coord: (not is_geographic(coord, axis), _rank_of(coord, _AXIS_NAMES[axis])),
        default=None,
    )


def find_axis(array: xr.DataArray, axis: Axis, name: Hashable) -> xr.DataArray:
    """The coordinate that the user named for this axis, or else the likeliest."""
    coords = object_coordinates(array)
    coord = guess_axis(array, axis) if name is None else coords.get(name)
    if coord is None:
        problem = f"None looks like {axis}" if name is None else f"{axis}={name!r} is not one"
        raise InputError(
            f"The objects' coordinates are: {listing(coords) or 'none'}. {problem}: name one "
            f"with {axis}=, or add it with assign_coords."
        )
    if not _can_be_drawn(coord, axis):
        wanted = "numbers or dates" if axis == "time" else "numbers"
        raise InputError(
            f"The coordinate {coord.name!r} holds {coord.dtype}, but {axis}= needs {wanted}. "
            "Convert it, or name another."
        )
    return coord


def find_time(coords: Coordinates, given: str | None) -> Hashable:
    """The coordinate that orders the windows of a sensor."""
    known = f"The objects' coordinates are: {listing(coords) or 'none'}."
    if given is not None:
        if given not in coords:
            raise InputError(f"time={given!r} is not a coordinate of the objects. {known}")
        if coords[given].dtype.kind not in "fiumM" and not holds_dates(coords[given].variable):
            raise InputError(
                f"The coordinate {given!r} holds {coords[given].dtype}, but time= needs dates or "
                "numbers. Convert it, as with pandas.to_datetime, or name another."
            )
        return given
    fitting = _likely_times(coords)
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise InputError(
            f"{listing(fitting)} could each be the time. Name one with time= (--time)."
        )
    raise NoWindowsError(
        f"The objects have no windows, so nothing can be followed over time. {known} Make the "
        "quantiles with time= and window= (--time and --window), or name a coordinate of dates or "
        "numbers with time= (--time). Text must be converted first, as with pandas.to_datetime."
    )


def find_keys(coords: Coordinates, time: Hashable, given: Keys) -> list[Hashable]:
    """The coordinates that tell one sensor from another."""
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
    axes = grid_keys(coords)
    # Where there are fewer axes than the time's own number, a key has lost its mark.
    if time in axes and len(axes) > coords[time].attrs.get(GRID_AXIS, 0):
        return [name for name in axes if name != time]
    index = coords[time].indexes.get(along[0])
    if isinstance(index, pd.MultiIndex) and time in index.names:
        return [name for name in index.names if name != time]
    return _needed_keys(others, coords[time])


def _needed_keys(others: Coordinates, time: xr.DataArray) -> list[Hashable]:
    """Where nothing marks the keys: those that it takes to tell the objects of a window apart.

    So a row number or a weekday is no key. Of two that would do, names go before numbers.
    """
    heads = {name: key_hashes(np.asarray(c[:_INSPECTED])) for name, c in others.items()}
    sample = pd.DataFrame({**heads, time.name: key_hashes(np.asarray(time[:_INSPECTED]))})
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


def key_hashes(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()
    flat = flat.astype(object) if flat.dtype.kind in "UST" else flat
    return pd.util.hash_array(flat).reshape(values.shape)


def joint_hashes(objects: xr.DataArray, names: Sequence[Hashable]) -> Array:
    """(N,) a number that objects share if they agree in all of these coordinates."""
    joint = None
    for name in names:
        coord = objects[name]
        if coord.chunks is not None:
            hashes = coord.data.map_blocks(key_hashes, meta=np.empty((0,) * coord.ndim, np.uint64))
        else:
            hashes = key_hashes(coord.values)
        own = per_object(objects, xr.DataArray(hashes, dims=coord.dims))
        joint = own if joint is None else joint * _MIXER + own
    if joint is None:
        zero = xr.DataArray(np.uint64(0))
        return per_object(objects, zero if objects.chunks is None else zero.chunk())
    return joint


class StoredCoordinate(Protocol):
    """An array in a store, in which times are counts with a ``calendar`` attribute."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def attrs(self) -> Mapping[str, Any]: ...


def stored_keys(along: Mapping[str, StoredCoordinate], levels: Sequence[str]) -> list[str]:
    """The coordinates that tell one stored object from another. A window comes last.

    ``levels`` are those of the objects' MultiIndex, if they have one. No value is read, so the
    keys of a store stay the same as it grows.
    """
    times = [name for name in along if "calendar" in along[name].attrs]
    keys = (
        [name for name in along if name in grid_keys(along)]
        or list(levels)
        or [name for name in along if name == OBJECT]
        or [name for name in along if along[name].dtype.kind != "f"]
        or list(along)
    )
    keys = keys if set(keys) & set(times) else [*keys, *times]
    return sorted(keys, key=lambda name: (name in times, WINDOW in along[name].attrs))


def free_name(name: Hashable, taken: Collection[Hashable]) -> Hashable:
    """The header of a coordinate's column, in a table that has some columns of its own."""
    while name in taken:
        name = f"input_{name}"
    return name


def labels_at(
    objects: xr.DataArray,
    positions: np.ndarray,
    names: Iterable[Hashable] | None = None,
    taken: Collection[Hashable] = (),
) -> pd.DataFrame:
    """The coordinates of the objects at ``positions``, of which no others are read.

    ``objects`` has the objects' dimensions and coordinates. Times keep their zones, and no column
    gets a name that is ``taken``.
    """
    sizes = object_sizes(objects)
    places = np.unravel_index(positions, tuple(sizes.values()) or (1,))
    picks = {dim: xr.Variable("row", place) for dim, place in zip(sizes, places, strict=False)}
    labels: dict[Hashable, object] = {}
    for name in object_coordinates(objects) if names is None else names:
        coord, header = objects[name], free_name(name, [*taken, *labels])
        if zone_of(coord) is not None:
            labels[header] = coord.variable.to_index()[picks[coord.dims[0]].values]
        else:
            variable = coord.variable.to_base_variable()
            labels[header] = variable.isel(picks, missing_dims="ignore").values
    return pd.DataFrame(labels, pd.RangeIndex(len(positions)))


def _as_value_of(coord: xr.DataArray, value: object) -> object:
    """A user's label in the coordinate's own type. A time without a zone is on its clock."""
    if coord.dtype.kind != "M":
        return np.array(value, coord.dtype) if coord.dtype.kind == "f" else value
    time, zone = pd.Timestamp(value), zone_of(coord)  # type: ignore[arg-type]
    if time.tz is None and zone is not None and not isinstance(value, np.datetime64):
        time = time.tz_localize(zone)
    return time.to_datetime64()


def positions_of(objects: xr.DataArray, label: Hashable | Mapping[Hashable, Any]) -> np.ndarray:
    """The positions of the first few objects that have an id, or some values of coordinates.

    Objects without ids go by their positions.
    """
    coords = object_coordinates(objects)
    if not isinstance(label, Mapping):
        if objects.ndim == 1 and objects.dims[0] in coords:
            label = {objects.dims[0]: label}
        else:
            is_position = isinstance(label, int | np.integer) and 0 <= label < objects.size
            return np.array([label] if is_position else [], np.int64)
    if not label or not set(label) <= set(coords):
        return np.empty(0, np.int64)
    try:
        wanted = {name: _as_value_of(coords[name], value) for name, value in label.items()}
    except (TypeError, ValueError):
        return np.empty(0, np.int64)
    fits = reduce(np.logical_and, (per_object(objects, coords[n]) == v for n, v in wanted.items()))
    with Progress(False) as progress:
        return Blocks.of(fits).reduce(_first_true, _first_few, None, progress, "Finding")


def _first_true(start: int, fits: np.ndarray, _argument: None) -> np.ndarray:
    return start + np.flatnonzero(fits)[:2]


def _first_few(parts: list[np.ndarray], _argument: None) -> np.ndarray:
    return np.concatenate(parts)[:2]
