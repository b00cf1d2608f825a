"""Values that users give for each object, such as sample weights, in the objects' own order."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.backing import plain_values
from daskwfcm.data.dimensions import VARIABLE, PerObject, SampleWeight, Sizes
from daskwfcm.data.labelling import aligned, flatten
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError, listing

# A few roundings of float32: weights and axes are often made in that type, whichever they have now.
_WEIGHT_ROUNDING = 1e-6


def _places(labels: np.ndarray, axis: pd.Index, what: str) -> np.ndarray:
    """Where each label lies on the axis."""
    if not axis.is_unique:
        raise InputError(f"{what} has a value of {axis.name!r} twice. Give each one once.")
    if axis.dtype.kind == "f":
        order, near = axis.argsort(), _WEIGHT_ROUNDING * np.abs(axis).max()
        found = axis[order].astype(float).get_indexer(labels.ravel(), "nearest", tolerance=near)
        places = np.append(order, -1)[found]
    else:
        places = axis.get_indexer(labels.ravel())
    if (places < 0).any():
        raise InputError(
            f"{what} has no value for {axis.name} {listing(labels.ravel()[places < 0][:1])}. Make "
            "it from the same coordinates as the data."
        )
    return places.reshape(labels.shape)


def _picked(*labels: np.ndarray, table: np.ndarray, axes: list[pd.Index], what: str) -> np.ndarray:
    places = (_places(own, axis, what) for own, axis in zip(labels, axes, strict=True))
    return np.asarray(table[tuple(places)])


def _off_axes(values: xr.DataArray, source: xr.DataArray, what: str) -> xr.DataArray:
    """Values along axes of a grid, for objects that have those axes as coordinates."""
    keys = [source[dim].variable.to_base_variable() for dim in values.dims]
    axes = [values.get_index(dim) for dim in values.dims]
    picked = xr.apply_ufunc(
        _picked,
        *keys,
        kwargs={"table": values.values, "axes": axes, "what": what},
        dask="parallelized",
        output_dtypes=[values.dtype],
    )
    return xr.DataArray(picked)


def values_of(
    source: xr.DataArray, sizes: Sizes, values: PerObject, what: str, rest: Sizes
) -> Array:
    """(N, *rest) for the objects of ``source``, whose dimensions have these ``sizes``."""
    dims: list[Hashable] = list(sizes)
    if isinstance(values, pd.Series) and len(sizes) == 1:
        if not isinstance(values.index, pd.RangeIndex | pd.MultiIndex):
            values = xr.DataArray(values.to_numpy(), {dims[0]: values.index.to_numpy()}, dims)
        else:
            values = values.to_numpy()
    if not isinstance(values, xr.DataArray):
        values = plain_values(values, what)
        shapes = [(math.prod(sizes.values()), *rest.values()), (*sizes.values(), *rest.values())]
        if values.shape not in shapes:
            raise InputError(f"{what} has shape {values.shape}; the data needs {shapes[1]}.")
        return values.reshape(shapes[0])
    values = values.copy(deep=False, data=plain_values(values.data, what))
    keys = {name for name, coord in source.coords.items() if coord.dims == tuple(dims)} - set(dims)
    if values.ndim and keys.issuperset(values.dims):
        values = _off_axes(values, source, what)
    wanted = {**sizes, **rest}
    if any(wanted.get(dim) != size for dim, size in values.sizes.items()):
        raise InputError(
            f"{what} has dimensions {dict(values.sizes)}, which do not fit the objects' "
            f"{dict(sizes)}. Give one value for each object."
        )
    return flatten(aligned(values, source, dims, what).variable, sizes, rest)


def sample_weights_of(source: xr.DataArray, sizes: Sizes, given: SampleWeight) -> Array | None:
    """(N,) float64 sample weights, from an array or a coordinate's name; None for None."""
    if given is None:
        return None
    if isinstance(given, str):
        if given not in source.coords:
            raise InputError(
                f"sample_weight={given!r} is not a coordinate of the data; those are "
                f"{listing(source.coords)}."
            )
        given = source.coords[given]
    if isinstance(given, xr.DataArray) and VARIABLE in given.dims:
        given = given.mean(VARIABLE)
    values = values_of(source, sizes, given, "sample_weight", {})
    if values.dtype.kind not in "fiub":
        raise InputError(f"sample_weight must hold numbers, not {values.dtype}.")
    floats = values.astype(np.float64)
    return _without_negative_zeros(floats) if values.dtype.kind == "f" and len(values) else floats


def _without_negative_zeros(sample_weights: Array) -> Array:
    """Set to 0 the weights that are negative only by rounding, as cos(90°) is in float32.

    Rounding is judged against the largest weight, for which lazy weights are read once.
    """
    largest = float(np.where(np.isfinite(sample_weights), sample_weights, 0.0).max())
    rounded = (sample_weights < 0) & (sample_weights >= -_WEIGHT_ROUNDING * largest)
    return np.where(rounded, 0.0, sample_weights)
