"""Objects that are the points of a grid: from the grid to one dimension, and back."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import GRID_AXIS, GRID_DIMS, GRID_KEYS
from daskwfcm.data.coordinates import axis_of, grid_keys
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.arrays.cf import is_projection
from daskwfcm.ingest.result import key_name

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_MARKS = (GRID_AXIS, GRID_KEYS, GRID_DIMS)


def _pick(positions: np.ndarray, values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(values, shape)[np.unravel_index(positions, shape)]


def along_objects(values: Array, shape: Sequence[int], chunks: tuple[int, ...] | None) -> Array:
    """Broadcast values to the grid and flatten them, lazily if there are chunks."""
    if chunks is None:
        return np.broadcast_to(values, shape).flatten()
    positions = da.arange(math.prod(shape), chunks=(chunks,))
    shared = dask.delayed(values, pure=True)
    return positions.map_blocks(_pick, shared, tuple(shape), meta=np.empty(0, values.dtype))


def runs_of_grid(shape: Sequence[int], point_bytes: int) -> tuple[tuple[int, ...], ...]:
    """Chunks of a grid that are runs of its flattened order, so that flattening moves nothing."""
    room = max(1, limits.CHUNK_BYTES // point_bytes)
    steps: list[int] = []
    for size in reversed(shape):
        steps.insert(0, min(size, room))
        room = max(1, room // size)
    return da.core.normalize_chunks(tuple(steps), tuple(shape))


def storable_attrs(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """The attributes that still hold along ``object`` and that a store can keep."""
    kept = {
        k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for k, v in attrs.items()
    }
    return {name: value for name, value in kept.items() if name not in ("bounds", *_MARKS)}


def projections(data: xr.Dataset | xr.DataArray) -> dict[str, xr.Variable]:
    """The coordinates that say how the grid lies on the earth."""
    return {
        key_name(name): xr.Variable((), 0, storable_attrs(coord.attrs))
        for name, coord in data.coords.variables.items()
        if is_projection(coord)
    }


def object_coords(
    dataset: xr.Dataset,
    sizes: Mapping[Hashable, int],
    windows: xr.Variable | None,
    chunks: tuple[int, ...] | None,
) -> dict[str, xr.Variable]:
    """The coordinates of a grid along ``object``. ``windows`` labels one of its axes."""
    if list(sizes) == ["object"]:
        names: dict[Hashable, str] = {"object": "object"}
    else:
        names = {name: key_name(name) for name in sizes}
    stacked = [d for d in sizes if isinstance(dataset.indexes.get(d), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    found = {d: xr.Variable([d], np.arange(size)) for d, size in sizes.items()}
    for name, coord in dataset.coords.variables.items():
        if coord.dims and set(coord.dims) <= set(sizes):
            found[name] = coord
    if windows is not None:
        found[windows.dims[0]] = windows
    shape = list(sizes.values())
    # Along a single dimension the coordinates are no larger than those of the input.
    chunks = chunks if math.prod(shape) > max(shape, default=1) else None

    coords = {}
    for name, variable in found.items():
        attrs = storable_attrs(variable.attrs)
        if name in sizes:
            attrs[GRID_AXIS] = list(sizes).index(name)
        else:
            attrs[GRID_DIMS] = [names[d] for d in variable.dims]
        values = variable.to_base_variable().set_dims(list(sizes)).data
        flat = along_objects(
            values if variable.chunks and chunks else np.asarray(values), shape, chunks
        )
        coords[names.get(name) or key_name(name)] = xr.Variable("object", flat, attrs)
    if len(sizes) == 1 and windows is None and "object" not in coords:
        coords["object"] = xr.Variable("object", next(iter(coords.values())).data)
    return coords


def _distinct(key: xr.DataArray) -> np.ndarray:
    """The values of a key in order of first appearance, reading one chunk at a time."""
    if key.chunks is None:
        return _first_seen(key.values)
    parts = [dask.delayed(_first_seen)(block) for block in key.data.to_delayed()]
    fan = limits.FAN_IN
    while len(parts) > 1:
        parts = [
            dask.delayed(_first_seen)(*parts[at : at + fan]) for at in range(0, len(parts), fan)
        ]
    return parts[0].compute()


def _first_seen(*blocks: np.ndarray) -> np.ndarray:
    values = np.concatenate(blocks)
    return values[~pd.Index(values).duplicated()]


def _is_whole_grid(keys: list[xr.DataArray], axes: list[np.ndarray]) -> bool:
    shape = [len(axis) for axis in axes]
    if math.prod(shape) != keys[0].size:
        return False
    checks = [
        (key.data == along_objects(axis, shape, key.chunks[0] if key.chunks else None)).all()
        for key, axis in zip(keys, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True)
    ]
    return all(dask.compute(*checks))


def _positions(keys: list[xr.DataArray], axes: list[np.ndarray]) -> np.ndarray:
    """For each point of the grid, the position of its object, or -1."""
    shape = [len(axis) for axis in axes]
    codes = [pd.Index(axis).get_indexer(key.values) for key, axis in zip(keys, axes, strict=True)]
    positions = np.full(math.prod(shape), -1)
    positions[np.ravel_multi_index(codes, shape)] = np.arange(keys[0].size)
    if np.count_nonzero(positions >= 0) < keys[0].size:
        raise InputError(
            f"Several objects share the same {', '.join(str(key.name) for key in keys)}, so "
            "they cannot be put on a grid. Drop the repeats first."
        )
    return positions


def _on_grid(
    variable: xr.Variable, sizes: dict[Hashable, int], positions: np.ndarray | None
) -> xr.Variable:
    if "object" not in variable.dims:
        return variable
    variable = variable.to_base_variable().transpose("object", ...)
    data = variable.data
    if positions is not None:
        data = data[np.maximum(positions, 0)]
        if (positions < 0).any():
            kind = variable.dtype.kind
            data = data.astype(np.int64) if kind == "u" else data
            fills = {"i": -1, "u": -1, "b": False, "f": np.nan, "M": "NaT", "m": "NaT"}
            fill = np.array(fills.get(kind, ""), data.dtype)
            data = np.where((positions >= 0).reshape(-1, *[1] * (data.ndim - 1)), data, fill)
    data = data.reshape(*sizes.values(), *variable.shape[1:])
    return xr.Variable((*sizes, *variable.dims[1:]), data, variable.attrs)


def to_grid(result: Labelled) -> Labelled:
    """Put anything along ``object`` back on the grid that the objects came from, as for a map.

    The grid's axes are the dimensions given to ``from_samples``, or the keys of ``from_table``.

    Parameters
    ----------
    result : DataArray or Dataset
        Labels, memberships, quantiles, or anything else that has the objects' coordinates.

    Returns
    -------
    DataArray or Dataset
        A point without an object gets NaN, or the label −1. Values stay lazy. The keys are read.

    Examples
    --------
    >>> import numpy as np, xarray as xr, daskwfcm as dw
    >>> q = dw.from_samples(xr.DataArray(np.zeros((9, 2, 3)), dims=("time", "lat", "lon")))
    >>> dict(dw.to_grid(q).sizes)
    {'lat': 2, 'lon': 3, 'variable': 1, 'quantile': 32}
    """
    coords = getattr(result, "coords", {})
    along = {name: coord for name, coord in coords.items() if coord.dims == ("object",)}
    places = [n for axis in ("y", "x") for n, c in along.items() if axis_of(n, c.variable) == axis]
    keys = [along[name] for name in grid_keys(along) or places]
    if not keys or keys[0].size == 0:
        raise InputError(
            "to_grid needs objects with the coordinates that from_samples or from_table gave them, "
            "attributes included. Pass the output of predict or predict_proba, or a result store."
        )
    axes = [_distinct(key) for key in keys]
    positions = None
    if not _is_whole_grid(keys, axes):
        axes = [np.sort(axis) for axis in axes]
        positions = _positions(keys, axes)
    sizes = {key.name: len(axis) for key, axis in zip(keys, axes, strict=True)}

    placed = {}
    for key, axis in zip(keys, axes, strict=True):
        attrs = {name: value for name, value in key.attrs.items() if name not in _MARKS}
        placed[key.name] = xr.Variable(key.name, axis, attrs)
    for name, coord in coords.items():
        if name not in placed and name != "object":
            moved = _on_grid(coord.variable, sizes, positions).copy(deep=False)
            own = moved.attrs.get(GRID_DIMS)
            moved.attrs = {key: value for key, value in moved.attrs.items() if key not in _MARKS}
            if own is not None and positions is None:
                narrow = moved.isel({dim: 0 for dim in sizes if dim not in own})
                # What was computed from such a coordinate may depend on more keys than it says.
                moved = narrow if narrow.broadcast_equals(moved) else moved
            if name == "count" and positions is not None:
                moved = moved.clip(min=0)
            placed[name] = moved

    def as_map(array: xr.DataArray) -> xr.Variable:
        variable = _on_grid(array.variable, sizes, positions)
        for name in list(projections(result))[:1] if "object" in array.dims else ():
            variable.attrs["grid_mapping"] = name  # Raster writers look for this.
        return variable

    if isinstance(result, xr.Dataset):
        return xr.Dataset({name: as_map(v) for name, v in result.items()}, placed, result.attrs)
    return xr.DataArray(as_map(result), placed, name=result.name)
