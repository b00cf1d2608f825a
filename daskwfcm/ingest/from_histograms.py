"""Quantile data from histograms, be they a list of objects or the points of a grid."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.coordinates import axis_of, holds_dates
from daskwfcm.data.labelling import flatten
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.cf import bounds_names
from daskwfcm.ingest.arrays.grid import object_coords, projections
from daskwfcm.ingest.limits import CHUNK_BYTES, check_result, check_variables, checked_levels
from daskwfcm.ingest.quantiles import BinReading, Bins, GivenTail, bin_quantiles, resolve_tail
from daskwfcm.ingest.result import quantile_array

Numbers: TypeAlias = ArrayLike | da.Array | xr.DataArray
ByVariable: TypeAlias = Numbers | Mapping[Hashable, Numbers]  # A Dataset is such a mapping.


def from_histograms(
    counts: ByVariable,
    edges: ByVariable,
    *,
    levels: int | ArrayLike = 32,
    cumulative: bool = False,
    tail: GivenTail = None,
) -> xr.DataArray:
    """Turn histograms into quantile data, taking readings as evenly spread inside each bin.

    Parameters
    ----------
    counts : array, dict or Dataset
        Counts or shares, (object, variable, bin), in a NumPy, Dask or xarray array. Where the
        number of bins differs by variable, a dict or Dataset of (object, bin) arrays.
        A cell that is all 0 or all NaN is missing. xarray data may also be on a grid, as
        (lat, lon, bin) is, and then each point is an object.
    edges : array or dict
        One more edge than bins: shared (edge), per variable (variable, edge) or per cell
        (object, variable, edge); or a dict by variable of (edge) or (object, edge).
        A cell with fewer bins is padded with NaN. The outer edges may be infinite.
    levels : int or array of float
        A number of evenly spread levels, or the levels themselves.
    cumulative : bool
        Whether each count includes those of the bins before it.
    tail : str or pair, optional
        Where the readings of an open-ended bin lie: ``"edge"`` (on its finite edge),
        ``"extend"`` (in a bin as wide as its neighbour), or a pair (lower, upper) of these
        or of bounds. Needed only if a level falls in such a bin.

    Returns
    -------
    DataArray
        Quantile data, lazy if the input is. Integer counts leave their totals in ``count``.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> dw.from_histograms([[[1, 3]]], [0, 10, 40], levels=[0.25, 0.5]).values
    array([[[10., 20.]]])
    """
    reading = BinReading(checked_levels(levels), cumulative, resolve_tail(tail))
    width = len(reading.levels)
    counts, edges, of_grid = off_grid(counts, edges)
    columns, names, coords = _by_variable(counts)
    check_variables(len(columns))
    shown = names or list(range(len(columns)))
    all_edges = _edges_by_variable(edges, shown)
    for name, column, edge in zip(shown, columns, all_edges, strict=True):
        _check_shapes(name, column, edge, len(columns[0]))

    convert = partial(_convert, reading=reading)
    lazy = [
        part for part in (*columns, *all_edges) if isinstance(part, da.Array) and part.ndim == 2
    ]
    if lazy:
        room = max(1, CHUNK_BYTES // (8 * len(columns) * width))
        rows = lazy[0].chunks[0] if max(lazy[0].chunks[0]) <= room else room
        parts = [
            _convert_lazily(
                partial(convert, name=name), da.asarray(column), da.asarray(edge), rows, width
            )
            for name, column, edge in zip(shown, columns, all_edges, strict=True)
        ]
        both = da.stack(parts, axis=1).rechunk({1: -1})
    else:
        check_result(len(columns[0]), len(columns), width)
        triples = zip(shown, columns, all_edges, strict=True)
        both = np.stack(
            [convert(np.asarray(c), np.asarray(e), [0], name=n) for n, c, e in triples], axis=1
        )
    whole = all(column.dtype.kind in "iu" for column in columns)
    count = both[..., -1].astype(np.int64) if whole else None
    return quantile_array(both[..., :-1], reading.levels, names, coords | of_grid, count=count)


def _numbers(value: Numbers, what: str) -> Array:
    value = value.data if isinstance(value, xr.DataArray) else value
    try:
        array = value if isinstance(value, da.Array) else np.asanyarray(value)
        if isinstance(array, np.ma.MaskedArray):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        array = array if array.dtype.kind in "iuf" else array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} must be an array of numbers. If their length differs by variable, "
            "give a dict by variable; if it differs by object, pad with NaN."
        ) from None
    if np.isnan(array.shape).any():
        raise InputError(f"The {what} have chunks of unknown size. Call compute_chunk_sizes().")
    return array


def _in_order(array: Numbers, *leading: str) -> Numbers:
    """Put the dimensions that are named as ours in our order; the others keep theirs."""
    if not isinstance(array, xr.DataArray):
        return array
    others = [dim for dim in array.dims if dim not in leading]
    if not others:
        return array
    order = [dim if dim in array.dims else len(others) > 1 and others.pop(0) for dim in leading]
    return array.transpose(*(dim for dim in order if dim), *others)


def _coords_along(array: xr.DataArray, axis: int, ours: str) -> dict[str, xr.Variable]:
    dim = array.dims[axis]
    coords = {
        str(name): xr.Variable(ours, coord.data, coord.attrs)
        for name, coord in array.coords.items()
        if coord.dims == (dim,) and (name != dim or not array.xindexes.is_multi(dim))
    }
    return {**coords, ours: coords[str(dim)]} if str(dim) in coords else coords


def _by_variable(
    counts: ByVariable,
) -> tuple[list[Array], list[Hashable] | None, dict[str, xr.Variable]]:
    """Return an (object, bin) array for each variable, their names, and coordinates."""
    if isinstance(counts, Mapping):
        arrays = [_in_order(value, "object") for value in counts.values()]
        tagged = [array for array in arrays if isinstance(array, xr.DataArray) and array.ndim == 2]
        indexes = [a.indexes[a.dims[0]] for a in tagged if a.dims[0] in a.indexes]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise InputError("The variables list different objects. Align them with xarray.align.")
        coords = _coords_along(tagged[0], 0, "object") if tagged else {}
        return [_numbers(array, "counts") for array in arrays], list(counts), coords
    counts = _in_order(counts, "object", "variable")
    values = _numbers(counts, "counts")
    if values.ndim != 3:
        raise InputError(
            f"counts must have the shape (object, variable, bin), but it has {values.shape}. "
            "For a single variable, give {'name': counts}."
        )
    names, coords = None, {}
    if isinstance(counts, xr.DataArray):
        coords = _coords_along(counts, 0, "object")
        along = _coords_along(counts, 1, "variable")
        names = along.pop("variable").values.tolist() if "variable" in along else None
        coords |= {name: coord for name, coord in along.items() if name != counts.dims[1]}
    return [values[:, index] for index in range(values.shape[1])], names, coords


def _edges_by_variable(edges: ByVariable, names: list[Hashable]) -> list[Array]:
    if isinstance(edges, xr.DataArray) and "variable" in edges.indexes:
        listed = edges["variable"].values.tolist()
        by_name = bool(set(names) & set(listed))
        edges = {k if by_name else at: edges.isel(variable=at) for at, k in enumerate(listed)}
    if isinstance(edges, Mapping):
        absent = [name for name in names if name not in edges]
        if absent:
            raise InputError(f"edges has no entry for the variable {absent[0]!r}. Add one.")
        return [_numbers(_in_order(edges[name], "object"), "edges") for name in names]
    values = _numbers(_in_order(edges, "object", "variable"), "edges")
    if values.ndim == 1:
        return [values] * len(names)
    if values.ndim not in (2, 3) or values.shape[-2] != len(names):
        raise InputError(
            f"edges has the shape {values.shape}, for {len(names)} variables. "
            "Give (edge), (variable, edge) or (object, variable, edge)."
        )
    return [values[..., index, :] for index in range(len(names))]


def _check_shapes(name: Hashable, counts: Array, edges: Array, n_objects: int) -> None:
    if counts.ndim != 2 or len(counts) != n_objects or 0 in counts.shape:
        raise InputError(
            f"The counts of variable {name!r} have the shape {counts.shape}. Give (object, bin), "
            "with at least one of each and the same objects for every variable."
        )
    wanted = counts.shape[1] + 1
    if edges.shape not in ((wanted,), (n_objects, wanted)):
        raise InputError(
            f"Variable {name!r} has {wanted - 1} bins for {n_objects} objects, so it needs "
            f"{wanted} edges, but its edges have the shape {edges.shape}. If you have only upper "
            "edges, put the lowest edge (such as 0, or -inf) before them."
        )


def _convert(
    counts: np.ndarray,
    edges: np.ndarray,
    positions: ArrayLike,
    *,
    name: Hashable,
    reading: BinReading,
) -> np.ndarray:
    """Return the quantiles of a block, with the totals as one more column."""
    edges = np.broadcast_to(edges, (len(counts), edges.shape[-1]))

    def where(row: int) -> str:
        return f"object {int(np.ravel(positions)[0]) + row}, variable {name!r},"

    pair = bin_quantiles(Bins(counts, edges[:, :-1], edges[:, 1:]), reading, where)
    return np.column_stack(pair)


def _convert_lazily(
    convert: Callable[..., np.ndarray],
    counts: da.Array,
    edges: da.Array,
    rows: int | tuple[int, ...],
    n_levels: int,
) -> da.Array:
    counts = counts.rechunk((rows, -1))
    edges = edges.rechunk((counts.chunks[0], -1) if edges.ndim == 2 else -1)
    positions = da.arange(len(counts), chunks=(counts.chunks[0],))[:, None]
    chunks = (counts.chunks[0], (n_levels + 1,))
    return da.map_blocks(convert, counts, edges, positions, chunks=chunks, meta=np.empty((0, 0)))


def _is_axis(array: xr.DataArray, dim: Hashable) -> bool:
    """Whether a dimension runs through space or time, and so holds neither variables nor bins."""
    variable = array[dim].variable
    return axis_of(dim, variable) is not None or holds_dates(variable)


def _grid_sizes(array: xr.DataArray, may_hold_variables: bool) -> dict[Hashable, int]:
    """The dimensions of objects, if there are several."""
    dims = [dim for dim in array.dims if dim != "variable"]
    if len(dims) < 3:
        return {}
    free = [dim for dim in dims if not _is_axis(array, dim)]
    bins = ([dim for dim in dims if "bin" in str(dim).lower()] or free or dims)[-1]
    dims.remove(bins)
    # Three dimensions are (object, variable, bin), unless the second is plainly no variable.
    if may_hold_variables and array.ndim == 3 and ("object" in dims or dims[1] in free):
        return {}
    return {dim: array.sizes[dim] for dim in dims}


def _flat(given: Numbers, like: xr.DataArray, sizes: Mapping[Hashable, int]) -> Numbers:
    """Flatten the grid's dimensions, in an array that has any of them."""
    if not isinstance(given, xr.DataArray) or not set(given.dims) & set(sizes):
        return given
    if not all(given[d].variable.equals(like[d].variable) for d in sizes if d in given.dims):
        raise InputError("The arrays are on different grids. Align them with xarray.align.")
    rest = {dim: size for dim, size in given.sizes.items() if dim not in sizes}
    coords = {name: c for name, c in given.coords.items() if c.dims == ("variable",)}
    return xr.DataArray(flatten(given.variable, sizes, rest), coords, ("object", *rest))


def off_grid(
    counts: ByVariable, edges: ByVariable
) -> tuple[ByVariable, ByVariable, dict[str, xr.Variable]]:
    """Return counts and edges by object, and the grid's coordinates, if they are on a grid."""
    arrays = list(counts.values()) if isinstance(counts, Mapping) else [counts]
    tagged = [array for array in arrays if isinstance(array, xr.DataArray)]
    like = max(tagged, key=lambda array: array.ndim, default=None)
    sizes = {} if like is None else _grid_sizes(like, not isinstance(counts, Mapping))
    if like is None or not sizes:
        return counts, edges, {}
    if not isinstance(counts, Mapping) and "variable" not in like.dims:
        counts = {"value" if like.name is None else like.name: like}

    def by_object(given: ByVariable) -> ByVariable:
        if not isinstance(given, Mapping):
            return _flat(given, like, sizes)
        unused = bounds_names(given) if isinstance(given, xr.Dataset) else set()
        return {name: _flat(given[name], like, sizes) for name in given if name not in unused}

    rows = xr.DataArray(_flat(like, like, sizes)).chunksizes.get("object")
    coords = object_coords(like.coords.to_dataset(), sizes, None, rows) | projections(like)
    return by_object(counts), by_object(edges), coords
