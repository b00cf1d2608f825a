"""Write a Dataset as plain zarr: sealed chunks, none left out, and the root last.

A store that exists gains and replaces rows in one commit, which writes only their chunks.
"""

import math
import uuid
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from daskwfcm.data.attributes import WINDOW
from daskwfcm.data.dimensions import OBJECT
from daskwfcm.engine.blocks import (
    NARROWEST_ROW,
    Array,
    block_bytes,
)
from daskwfcm.errors import InputError
from daskwfcm.fs.fencing import Lock
from daskwfcm.fs.location import Location
from daskwfcm.storage.chunk_writing import ChunkWriter, write_chunks
from daskwfcm.storage.chunks import (
    CheckedArray,
)
from daskwfcm.storage.commit import Draft, amend, check_apart, publish, tidied
from daskwfcm.storage.encoding import MULTIINDEX, encode, plain_attrs, refusal
from daskwfcm.storage.format import (
    COMPRESSORS,
    COORDINATES,
    KIND,
    MARKER,
    RECORD,
    ROOT,
    Attributes,
    Metadata,
    WrittenArray,
    appends_after,
    compact,
)
from daskwfcm.storage.read import LOADED, read_name
from daskwfcm.storage.stored_objects import LATEST, StoredObjects, read_rows, window_name

# Each append writes the last chunk again, so the chunks of a store that may grow have at most so
# many bytes and, since text is slow to encode, so many rows.
_GROWING_BYTES, _GROWING_ROWS = 4 * 2**20, 2**13


def rows_per_chunk(row_bytes: int) -> int:
    """Objects in a chunk of half a block; docs/performance.md has the measurements behind it."""
    return max(1, block_bytes() // 2 // max(row_bytes, NARROWEST_ROW))


def rows_per_growing_chunk(row_bytes: int) -> int:
    return max(1, min(rows_per_chunk(row_bytes), _GROWING_BYTES // row_bytes, _GROWING_ROWS))


def _has_windows(dataset: xr.Dataset) -> bool:
    along = (coord for coord in dataset.coords.variables.values() if coord.dims == (OBJECT,))
    return any(coord.dtype.kind == "M" or WINDOW in coord.attrs for coord in along)


def chunk_length(dataset: xr.Dataset, usual: int, growing: int) -> int:
    """The objects in a chunk. Even a small store has chunks with room to grow into."""
    if _has_windows(dataset):
        return growing
    return min(usual, max(dataset.sizes[OBJECT], growing))


def new_write_id() -> str:
    return uuid.uuid4().hex


def _fill_value(dtype: np.dtype) -> object:
    """zarr deletes a chunk that it rewrites with fill values only, so those are unusual ones."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min or np.iinfo(dtype).max
    return {"f": np.nan, "T": "\N{REPLACEMENT CHARACTER}"}.get(dtype.kind)


def _check_names(dataset: xr.Dataset, location: Location) -> None:
    for name, variable in dataset.variables.items():
        text = str(name)
        taken = text.strip(".") in ("", ROOT) or text in (RECORD, MARKER) or text[:2] == "__"
        if taken or any(c in text for c in "/\\"):
            raise InputError(f"zarr cannot hold a coordinate named {name!r}. Rename it.")
        if isinstance(variable.data if variable.chunks else None, da.Array):
            layers = variable.data.dask.layers
            if any(read_name(location) in str(layer) for layer in layers):
                raise InputError(
                    f"The output {location} is the store that the data is being read from. "
                    "Choose another output path."
                )


def without_multiindex(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, list[Hashable]]]:
    """The levels become plain coordinates. Their names are returned for each dimension."""
    levels = {
        dim: list(index.names)
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims
    }
    for dim in levels:
        dataset = dataset.reset_index(dim)
    return dataset, levels


def chunk_writer(
    draft: Draft, array: zarr.Array, written: WrittenArray, before: WrittenArray | None = None
) -> ChunkWriter:
    place, lock = draft.place, draft.lock
    return ChunkWriter(place, lock, array.path, written, array.dtype, array.fill_value, 0, before)


def _describe(
    metadata: Metadata, dataset: xr.Dataset, name: Hashable, steps: Mapping[Hashable, int]
) -> tuple[Array, zarr.Array]:
    """The values to store for one variable, and its array in ``metadata``."""
    variable = dataset.variables[name]
    try:
        data, attrs = encode(variable, str(name))
    except InputError as error:
        raise refusal(str(name), error) from None
    along = [
        str(other)
        for other, coord in dataset.coords.items()
        if other not in dataset.dims and " " not in str(other) and {*coord.dims} <= {*variable.dims}
    ]
    if name in dataset.data_vars and along:
        attrs["coordinates"] = " ".join(along)
    if name in dataset.coords and variable.size <= LOADED and not _has_windows(dataset):
        # Opening loads this whole, so one chunk saves requests. Appends would have to rewrite it.
        steps = {dim: max(steps.get(dim, n), n) for dim, n in variable.sizes.items()}
    return data, zarr.create_array(
        metadata.store,
        name=str(name),
        shape=data.shape,
        dtype=str if data.dtype.kind == "T" else data.dtype.newbyteorder("="),
        chunks=tuple(max(1, steps.get(dim, n)) for dim, n in variable.sizes.items()),
        fill_value=_fill_value(data.dtype),
        compressors=COMPRESSORS,
        dimension_names=[str(dim) for dim in variable.dims],
        attributes=attrs,
        zarr_format=3,
    )


def write_store(
    dataset: xr.Dataset,
    location: Location,
    kind: str,
    steps: Mapping[Hashable, int],
    overwrite: bool,
    progress: bool | None,
    inputs: Iterable[Location] = (),
    lock: Lock | None = None,
) -> None:
    """Write all of ``dataset`` or nothing. ``steps`` gives the chunk length of some dimensions.

    The lock is taken here, unless the caller holds it already.
    """
    location = location.uncached
    dataset, levels = without_multiindex(dataset)
    _check_names(dataset, location)
    attrs: Attributes = plain_attrs(dataset.attrs) | {KIND: kind}
    attrs[COORDINATES] = [str(name) for name in dataset.coords if name not in dataset.dims]
    attrs.pop(MULTIINDEX, None)
    if levels:
        attrs[MULTIINDEX] = levels
    metadata, writes = Metadata(), ((0, new_write_id()),)
    arrays = {str(name): _describe(metadata, dataset, name, steps) for name in dataset.variables}
    written = {name: WrittenArray(a.shape, a.chunks, writes) for name, (_, a) in arrays.items()}
    check_apart(location, inputs)
    with (
        nullcontext(lock) if lock else tidied(location) as held,
        publish(held, kind, arrays, overwrite) as draft,
    ):
        jobs = ((data, chunk_writer(draft, a, written[a.path])) for data, a in arrays.values())
        window = window_name({name: array for name, (_, array) in arrays.items()}, attrs)
        largest = write_chunks(jobs, progress)
        attrs.pop(LATEST, None)
        if window and (count := len(arrays[window][0])):
            attrs[LATEST] = [(count, largest[window])]
        draft.commit(metadata.finish(attrs, written))


@dataclass(frozen=True)
class Amendment:
    """The first of the new rows take the place of stored ones, and the rest go at the end."""

    rows: Mapping[str, Array]  # This has the values to store, for each array along the objects.
    replaced: np.ndarray  # These are the rows of the store that give way, in ascending order.
    attrs: Attributes
    array_attrs: Mapping[str, Attributes]
    chunk_rows: int  # A store of format 1 that would not fill one such chunk is given them.


def _owners(array: WrittenArray, renewed: np.ndarray, write_id: str) -> tuple[tuple[int, str], ...]:
    """The writes of an array, once the chunks ``renewed`` belong to a new one."""
    mine = set(renewed.tolist())
    ends = {
        number + 1 for number in mine if array.covers((number + 1, *[0] * len(array.shape[1:])))
    }
    writes: list[tuple[int, str]] = []
    for number in sorted({0, *(first for first, _ in array.writes), *mine, *ends}):
        owner = write_id if number in mine else array.write_id((number,)) or write_id
        if not writes or writes[-1][1] != owner:
            writes.append((number, owner))
    return tuple(writes)


def _patched(
    reader: CheckedArray, span: tuple[int, int], places: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """One chunk's rows: the stored ones, with the new ones in their places."""
    start, stop = span
    chunk = np.empty((stop - start, *new.shape[1:]), new.dtype)
    kept = read_rows(reader, start, min(stop, reader.shape[0]))
    chunk[: len(kept)] = kept
    chunk[places - start] = new
    return chunk


def _jobs(
    reader: CheckedArray, new: Array, places: np.ndarray, touched: np.ndarray, writer: ChunkWriter
) -> Iterator[tuple[Array, ChunkWriter]]:
    """Each touched chunk that holds stored rows, and then the chunks with only new ones."""
    step, total = writer.array.chunks[0], writer.array.shape[0]
    for number in touched.tolist():
        span = (number * step, min(total, (number + 1) * step))
        own = slice(*np.searchsorted(places, span).tolist())
        chunk: Array
        if isinstance(new, da.Array):
            held = dask.delayed(reader, traverse=False)
            task = dask.delayed(_patched)(held, span, places[own], new[own])
            chunk = da.from_delayed(task, (span[1] - span[0], *new.shape[1:]), new.dtype)
        else:
            chunk = _patched(reader, span, places[own], new[own])
        yield chunk, replace(writer, first=number)
    first = math.ceil(reader.shape[0] / step)
    yield new[int(np.searchsorted(places, first * step)) :], replace(writer, first=first)


def amend_store(
    stored: StoredObjects, lock: Lock, change: Amendment, progress: bool | None
) -> None:
    """Open readers keep their own rows, and get an error for chunks in which any changed."""
    raw, count, write_id = stored.raw, stored.count, new_write_id()
    total = count + len(next(iter(change.rows.values()))) - len(change.replaced)
    places = np.concatenate([change.replaced, np.arange(count, total)])
    files: dict[str, Attributes] = {
        name: array.metadata.to_dict() for name, array in raw.arrays.items()
    }
    written = {
        name: replace(old, writes=old.writes or ((0, write_id),))
        for name, old in raw.store.written.items()
    }
    touched, in_place = {}, not len(change.replaced)
    for name in change.rows:
        old, (step, *others) = raw.store.written[name], written[name].chunks
        if not old.writes and max(count, step) < change.chunk_rows:
            step, in_place = change.chunk_rows, False
        shape, chunks = (total, *old.shape[1:]), (step, *others)
        renewed = np.unique(change.replaced // step)
        writes = _owners(written[name], renewed, write_id)
        written[name] = WrittenArray(shape, chunks, writes)
        grid = {"name": "regular", "configuration": {"chunk_shape": chunks}}
        files[name] |= {"shape": shape, "chunk_grid": grid}
        # Where xarray has appended, it may have left chunks out, so those are written too.
        last = np.arange(min(count, old.shape[0]) // step, math.ceil(count / step))
        touched[name] = np.union1d(renewed, last)
    before, steps = raw.store.written, {written[name].chunks[0] for name in touched}
    appends = appends_after(max(before[name].appends for name in touched), count, total, steps)
    written |= {name: replace(written[name], appends=appends) for name in touched}
    for name, attrs in change.array_attrs.items():
        files[name]["attributes"] = {**raw.arrays[name].attrs, **attrs}
    with amend(lock, written, in_place) as draft:
        writers = {n: chunk_writer(draft, raw.arrays[n], written[n], before[n]) for n in touched}
        jobs = (
            job
            for name, new in change.rows.items()
            for job in _jobs(stored.reader(name), new, places, touched[name], writers[name])
        )
        write_chunks(jobs, progress)
        metadata = Metadata({f"{name}/{ROOT}": compact(file) for name, file in files.items()})
        draft.commit(metadata.finish(change.attrs, written))
