"""Carry coordinates from the input to results, and flatten objects to one axis."""

import math
from collections.abc import Hashable, Iterable

import dask.array as da
import numpy as np
import xarray as xr

from daskwfcm.data.dimensions import VARIABLE, Data, Sizes
from daskwfcm.engine.blocks import Array, without_empty_chunks
from daskwfcm.errors import InputError, listing


def coords_within(array: Data, dims: Iterable[Hashable]) -> xr.Coordinates:
    """The coordinates that lie along ``dims`` alone, indexed or lazy as they are."""
    allowed = set(dims)
    outside = [name for name, c in array.coords.items() if not set(c.dims) <= allowed]
    return array.coords.to_dataset().drop_vars(outside).coords


def set_aside(coords: xr.Coordinates, taken: Iterable[Hashable]) -> xr.Coordinates:
    """Prefix ``input_`` to the coordinates whose names an output needs."""
    clashes = {name: f"input_{name}" for name in taken if name in coords}
    return coords.to_dataset().rename_vars(clashes).coords if clashes else coords


def with_coords(variable: xr.Variable, coords: Iterable[xr.Coordinates], name: str) -> xr.DataArray:
    """A DataArray with these coordinates, and no index that they did not already have."""
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, xr.Index] = {}
    for part in coords:
        variables |= part.variables
        indexes |= part.xindexes
    # The constructor would copy each text of each coordinate.
    return xr.DataArray(variable, name=name).assign_coords(xr.Coordinates(variables, indexes))


def flatten(variable: xr.Variable, sizes: Sizes, rest: Sizes) -> Array:
    """The data as (all of ``sizes`` in one axis, *rest), broadcast where it lacks a dimension."""
    data = variable.set_dims({**sizes, **rest}).transpose(*sizes, *rest).data
    if isinstance(data, da.Array):
        data = without_empty_chunks(data)
    return data if len(sizes) == 1 else data.reshape(math.prod(sizes.values()), *rest.values())


def aligned(
    array: xr.DataArray, like: xr.DataArray, dims: Iterable[Hashable], what: str
) -> xr.DataArray:
    """``array`` with its objects in the order of ``like``, wherever both have an index."""
    for dim in dims:
        ours, theirs = array.indexes.get(dim), like.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            continue
        order = ours.get_indexer(theirs) if ours.is_unique else np.array([-1])
        if (order < 0).any():
            raise InputError(
                f"{what} is labelled with other objects along {dim!r}: it has no single entry for "
                f"{listing([theirs[order.argmin()]])}. Select the same objects in both."
            )
        array = array.isel({dim: order})
    return array


def variable_texts(array: xr.DataArray, key: str) -> list[str]:
    """Each variable's ``units`` or ``long_name``; empty where it has none."""
    if key not in array.coords or array[key].dims != (VARIABLE,):
        return [""] * array.sizes[VARIABLE]
    return [text if isinstance(text, str) else "" for text in array[key].values.tolist()]
