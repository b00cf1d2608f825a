"""Find the objects and the variables in the forms that quantile data takes."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from daskwfcm.data.attributes import DESCRIPTIONS
from daskwfcm.data.backing import with_plain_values
from daskwfcm.data.coordinates import spans_space_or_time
from daskwfcm.data.dimensions import Dims
from daskwfcm.data.labelling import with_coords
from daskwfcm.errors import InputError, listing


def stack_dataset(data: xr.Dataset, variable_dim: str, quantile_dim: str) -> xr.DataArray:
    """The Dataset's arrays of quantiles as one array, along a new dimension of variables."""
    names = [name for name, array in data.data_vars.items() if quantile_dim in array.dims]
    if not names:
        raise InputError(
            f"No array of the Dataset has a {quantile_dim!r} dimension; its dimensions are "
            f"{listing(data.dims)}. Name the levels' dimension with quantile_dim=, or make "
            "quantiles from readings with from_samples."
        )
    data = data.set_coords([name for name in data.data_vars if name not in names])
    first = data[names[0]]
    if len(names) == 1 and variable_dim in first.dims:
        return with_plain_values(first)
    for name in names:
        if set(data[name].dims) != set(first.dims) or variable_dim in data[name].dims:
            raise InputError(
                f"The Dataset's array {name!r} has dimensions {data[name].dims}, and {names[0]!r} "
                f"has {first.dims}. Each variable needs the same ones, without {variable_dim!r}: "
                "select the arrays to cluster, as in ds[['a', 'b']]."
            )
    plain = [with_plain_values(data[name]) for name in names]
    arrays = [array.variable.transpose(*first.dims).data for array in plain]
    stacked = (da if any(isinstance(a, da.Array) for a in arrays) else np).stack(arrays, axis=-1)
    about: dict[str, object] = {variable_dim: names}
    for key in DESCRIPTIONS:
        if any(key in array.attrs for array in plain):
            about[key] = (variable_dim, [str(array.attrs.get(key, "")) for array in plain])
    variable = xr.Variable((*first.dims, variable_dim), stacked)
    return with_coords(variable, [first.coords, xr.Coordinates(about)], "quantiles")


def with_variables(array: xr.DataArray, dim: str) -> xr.DataArray:
    """The array with a named ``dim``, and with its own units as a coordinate along it."""
    if dim not in array.dims:
        name = array[dim].item() if dim in array.coords else array.name or "value"
        scalars = {
            k: (dim, [array[k].item()])
            for k in DESCRIPTIONS
            if k in array.coords and not array[k].ndim
        }
        array = array.drop_vars([dim, *scalars], errors="ignore").expand_dims({dim: [name]}, -1)
        array = array.assign_coords(scalars)
    elif dim not in array.coords:
        array = array.assign_coords({dim: np.arange(array.sizes[dim])})
    shared = DESCRIPTIONS if array.sizes[dim] == 1 else ("units",)
    known = [key for key in shared if key in array.attrs and key not in array.coords]
    return array.assign_coords({k: (dim, [str(array.attrs[k])] * array.sizes[dim]) for k in known})


def find_object_dims(
    array: xr.DataArray, given: Dims, variable_dim: str, quantile_dim: str
) -> tuple[Hashable, ...]:
    """The dimensions of objects. It is an error if one of them may hold the variables."""
    left = tuple(dim for dim in array.dims if dim not in (variable_dim, quantile_dim))
    named = (given,) if isinstance(given, str) else given
    if named is not None and set(named) == set(left):
        return tuple(named)
    is_grid = all(spans_space_or_time(array, dim) for dim in left)
    clear = len(left) <= 1 or variable_dim in array.dims or is_grid
    if (named is None or not left) and clear:
        return left
    raise InputError(
        f"Beside levels and variables, the data has the dimensions {listing(left)}"
        + (f", but object_dim is {given!r}. " if named is not None else ". ")
        + "Name the one that holds variables with variable_dim=, and those that hold objects "
        f"with object_dim=, as in object_dim={list(left)!r}."
    )
