"""Quantile data at other levels."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from daskwfcm.data.dimensions import Data
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.ingest.limits import CHUNK_BYTES, check_result, checked_levels


def regrid(q: Data, levels: int | ArrayLike) -> xr.DataArray:
    """Give quantile data at other levels: linear between its own levels, and flat beyond them.

    Parameters
    ----------
    q : quantile data
    levels : int or array of float
        A number of evenly spread levels, or the levels themselves.

    Returns
    -------
    DataArray
        It is lazy if ``q`` is. Coordinates and attributes are kept, and missing cells stay missing.

    Examples
    --------
    >>> import xarray as xr, daskwfcm as dw
    >>> q = xr.DataArray([[[0.0, 8.0]]], dims=("object", "variable", "quantile"))
    >>> dw.regrid(q.assign_coords(quantile=[0, 1]), 2).values
    array([[[2., 6.]]])
    """
    new = checked_levels(levels)
    source = Quantiles.of(q)
    array, old = source.array, source.levels
    dtype = np.dtype(np.float32 if array.dtype == np.float32 else np.float64)
    data = array.data
    if array.chunks is None:
        check_result(array.shape[0], array.shape[1], len(new))
        values = _interpolate(data, old, new, dtype)
    else:
        room = max(1, 4 * CHUNK_BYTES // (8 * array.shape[1] * len(new)))
        data = data.rechunk({2: -1} if max(data.chunks[0]) <= room else {0: room, 2: -1})
        chunks = (*data.chunks[:2], (len(new),))
        meta = np.empty((0, 0, 0), dtype)
        values = data.map_blocks(_interpolate, old, new, dtype, chunks=chunks, meta=meta)
    coords = array.isel(quantile=0, drop=True).coords
    result = xr.DataArray(values, coords, array.dims, "quantiles", array.attrs)
    return result.assign_coords(quantile=new)


def _interpolate(
    values: np.ndarray, old: np.ndarray, new: np.ndarray, dtype: DTypeLike
) -> np.ndarray:
    position = np.interp(new, old, np.arange(len(old)))
    below = position.astype(np.intp)
    low = values[..., below].astype(np.float64)
    high = values[..., np.ceil(position).astype(np.intp)]
    result = low + (position - below) * (high - low)
    # Only rounding is held back: quantiles that decrease are left for the checks to find.
    return np.where(low <= high, np.minimum(result, high), result).astype(dtype)
