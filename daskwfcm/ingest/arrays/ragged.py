"""Arrays that are no grid of objects by readings, such as CF's ragged ones, as rows of a table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from daskwfcm.data.coordinates import holds_dates, is_id, is_position
from daskwfcm.errors import InputError
from daskwfcm.ingest.arrays.cf import bin_edges, decoded_names
from daskwfcm.ingest.arrays.dimensions import Archive, ArrayRequest, Shape, sample_dimension
from daskwfcm.ingest.arrays.grid import runs_of_grid
from daskwfcm.ingest.columns import Column

if TYPE_CHECKING:
    import dask.dataframe as dd

_OWNED = ("owned",)  # This labels the column that says whether a row belongs to any feature.
_SERIES_IDS = ("timeseries_id", "trajectory_id")
EDGES = ("lower edge", "upper edge")


def is_tabular(archive: Archive, shape: Shape) -> bool:
    """Whether objects, or their times, are not simply the points of some dimensions."""
    dataset = archive.dataset
    varying = any(set(dataset[key].dims) & set(shape.along) for key in _own_keys(archive, shape))
    uneven = shape.time is not None and dataset[shape.time].ndim > 1
    labels = [dataset[key] for key in shape.keys if key not in dataset.dims and dataset[key].ndim]
    shared = any(key.ndim > 1 or not key.variable.compute().to_index().is_unique for key in labels)
    return varying or uneven or shared or sample_dimension(dataset) is not None


def _dims(archive: Archive) -> tuple[Hashable, ...]:
    return archive.dataset[next(iter(archive.readings.values()))].dims


def _own_keys(archive: Archive, shape: Shape) -> list[Hashable]:
    """The keys that the user has named, or else the id of the file's features."""
    if shape.keys:
        return list(shape.keys)
    dataset = archive.dataset
    ragged = sample_dimension(dataset) is not None
    ids = {
        name: variable
        for name, variable in dataset.variables.items()
        if variable.ndim == 1 and (ragged or variable.dims[0] in shape.along)
        if (ragged and is_id(name, variable)) or variable.attrs.get("cf_role") in _SERIES_IDS
    }
    # A station, not each of its profiles, is the object. An id that labels its dimension is a copy.
    order = dict.fromkeys(_SERIES_IDS, 0) | {"profile_id": 2}
    ranks = {
        n: (order.get(v.attrs.get("cf_role", ""), 1), n in dataset.dims) for n, v in ids.items()
    }
    return sorted(ids, key=ranks.__getitem__)[:1]


def _owners(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """For each dimension of features, which feature each entry of the next dimension belongs to.

    An entry that belongs to none has -1.
    """
    owners = {}
    for variable in dataset.variables.values():
        if (dim := variable.attrs.get("sample_dimension")) in dataset.dims:
            counts = np.nan_to_num(variable.values).clip(0).astype(np.int64)
            if counts.sum() > dataset.sizes[dim]:
                raise InputError(
                    f"The ragged array counts {counts.sum():,} readings, but its dimension {dim!r} "
                    f"has {dataset.sizes[dim]:,}. Correct the counts, or copy the file again."
                )
            chunks = runs_of_grid([dataset.sizes[dim]], 8)
            places = da.arange(dataset.sizes[dim], chunks=chunks)
            found = da.searchsorted(da.from_array(np.cumsum(counts), -1), places, side="right")
            features, index = variable.dims[0], xr.Variable(dim, found)
        elif (features := variable.attrs.get("instance_dimension")) in dataset.dims:
            index = variable.to_base_variable().fillna(-1).astype(np.int64)
        else:
            continue
        owners[features] = index.where((index >= 0) & (index < dataset.sizes[features]), -1)
    return owners


def _take(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values[index]


def _onto_readings(
    variable: xr.Variable, owners: Mapping[Hashable, xr.Variable], dims: Sequence[Hashable]
) -> xr.Variable | None:
    """A variable of features, repeated for each of their readings, if it leads to those."""
    variable = variable.to_base_variable()
    while not set(variable.dims) <= set(dims):
        if variable.ndim != 1 or variable.dims[0] not in owners:
            return None
        index, values = owners[variable.dims[0]], variable.values
        shared, meta = dask.delayed(values, pure=True), np.empty(0, values.dtype)
        variable = xr.Variable(
            index.dims, da.asarray(index.data).map_blocks(_take, shared, meta=meta)
        )
    return variable


def _frame(
    labels: Sequence[Column], readings: int, shape: tuple[int, ...], *blocks: np.ndarray
) -> pd.DataFrame:
    """The first columns are readings. Padding, which has no feature or no time, is left out."""
    columns = {k: np.broadcast_to(b, shape).ravel() for k, b in zip(labels, blocks, strict=True)}
    real = columns.pop(_OWNED)
    empty = np.all([np.isnan(column) for column in list(columns.values())[:readings]], axis=0)
    for column in columns.values():
        if column.dtype.kind == "M":
            real = real & ~(empty & np.isnat(column))
    frame = pd.DataFrame({label: column[real] for label, column in columns.items()})
    return frame.astype(
        {k: "string" for k, column in columns.items() if column.dtype.kind in "OUT"}
    )


def _edges(archive: Archive, names: Sequence[Column]) -> list[xr.Variable]:
    return bin_edges(archive.dataset, _dims(archive), names, archive.name) if names else []


@dataclass(frozen=True)
class Rows:
    """A frame of readings, and the roles of its other columns."""

    frame: "dd.DataFrame"
    keys: list[str]
    attach: list[str]
    time: str | None
    pooled: bool  # An object has several readings at one time by design, as at several depths.


def _keys(
    archive: Archive, shape: Shape, parting: Sequence[Hashable], bins: set[Hashable]
) -> list[Hashable]:
    if shape.keys:
        return list(shape.keys)
    dataset, keys = archive.dataset, _own_keys(archive, shape)
    if not keys and (owners := _owners(dataset)):
        # Without ids, features are told apart by where they are, or else by their number.
        linked = {dim for index in owners.values() for dim in index.dims}
        top = next(dim for dim in owners if dim not in linked)
        placed = (n for n, v in dataset.variables.items() if v.dims == (top,) and is_position(n, v))
        keys = list(placed) or [top]
    return [*parting, *keys, *(d for d in _dims(archive) if d not in (*shape.along, *bins))]


def as_rows(
    archives: Sequence[Archive],
    labels: Sequence[Column],
    shape: Shape,
    request: ArrayRequest,
    parting: Sequence[Hashable],
) -> Rows:
    import dask.dataframe as dd

    first, bins = archives[0], request.bins
    binned = {dim for edge in (_edges(first, bins)) for dim in edge.dims}
    keys = _keys(first, shape, parting, binned)
    time = (
        shape.time
        if shape.time is not None and first.dataset[shape.time].dtype.kind == "M"
        else None
    )
    if request.needs_times and time is None:
        user = "window" if request.windowing else "cycle, a difference or a step"
        other = shape.time is not None and holds_dates(first.dataset.variables[shape.time])
        raise InputError(
            f"A {user} needs dates of the standard calendar in {first.name}. "
            + ("Convert its calendar first, or leave it out." if other else "Leave it out.")
        )
    if not keys and request.windowing is None:
        raise InputError(f"Nothing in {first.name} tells objects apart. Give --object or --window.")
    if len(archives) > 1 and not shape.keys and any(k not in first.dataset.variables for k in keys):
        raise InputError(
            f"The stations of {first.name} have no ids, by which to match them with those of the "
            f"other files. To keep all apart, give --object filename,{keys[-1]}."
        )
    told = {dim for key in keys for dim in first.dataset[key].dims} - set(shape.along)
    attach = [
        name
        for name, variable in first.dataset.variables.items()
        if name not in (*keys, *labels)
        and is_position(name, variable)
        and set(variable.dims) <= told
        if all(name in archive.dataset.variables for archive in archives)
    ]
    others = [*keys, *attach, *([time] if time is not None else [])]
    parts, metas = zip(
        *(_parts(archive, labels, others, bins) for archive in archives), strict=True
    )
    known = {dim for name in others for dim in first.dataset[name].dims} | binned
    pooled = any(dim not in known and first.dataset.sizes[dim] > 1 for dim in _dims(first))
    frame = dd.from_delayed([part for own in parts for part in own], meta=metas[0])
    return Rows(
        frame, [*map(str, keys)], [*map(str, attach)], None if time is None else str(time), pooled
    )


def _parts(
    archive: Archive, labels: Sequence[Column], others: Sequence[Hashable], bins: Sequence[Column]
) -> tuple[list[Delayed], pd.DataFrame]:
    """A delayed frame for each chunk of an archive's readings, and an empty one of their types."""
    dataset, dims = archive.dataset, _dims(archive)
    owners = _owners(dataset)
    columns: dict[Column, xr.Variable | None] = {}
    for label in labels:
        absent = label not in archive.readings
        own = xr.Variable((), np.nan) if absent else dataset.variables[archive.readings[label]]
        columns[str(label)] = own.astype(np.float64)
    for name in others:
        if name not in dataset.variables and name not in dataset.dims:
            raise InputError(f"{archive.name} has no {name!r}, as other files do. Leave it out.")
        variable = dataset[name].variable
        variable = decoded_names(variable) if variable.dtype.kind == "S" else variable
        if variable.dtype.kind in "iuf":
            variable = variable.astype(np.float64 if variable.dtype.kind == "f" else np.int64)
        columns[str(name)] = _onto_readings(variable, owners, dims)
    columns |= {k: v.astype(np.float64) for k, v in zip(EDGES, _edges(archive, bins), strict=False)}
    owned = (_onto_readings(index >= 0, owners, dims) for index in owners.values())
    columns[_OWNED] = reduce(and_, (one for one in owned if one is not None), xr.Variable((), True))

    chunks = dict(
        zip(dims, runs_of_grid([dataset.sizes[d] for d in dims], 8 * len(columns)), strict=True)
    )
    grids = []
    for label, column in columns.items():
        if column is None:
            raise InputError(
                f"{label!r} does not lie along the readings of {archive.name}, nor along their "
                "stations. Name another variable with --object or --time."
            )
        sizes = {dim: chunks[dim] if dim in column.dims else 1 for dim in dims}
        grids.append(column.set_dims(list(dims)).chunk(sizes).data.to_delayed())
    names, count = list(columns), len(labels)
    empty = [np.empty(0, column.dtype) for column in columns.values() if column is not None]
    meta = _frame(names, count, (0,), *empty)
    parts = []
    for at in np.ndindex(*map(len, chunks.values())):
        size = tuple(steps[i] for steps, i in zip(chunks.values(), at, strict=True))
        blocks = [g[tuple(min(i, n - 1) for i, n in zip(at, g.shape, strict=True))] for g in grids]
        parts.append(dask.delayed(_frame)(names, count, size, *blocks))
    return parts, meta
