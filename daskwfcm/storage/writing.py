"""Write a Dataset as plain zarr: checksummed chunks, none left out, and the root last."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from daskwfcm import __version__
from daskwfcm.engine.blocks import block_bytes, unique_name, without_empty_chunks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.errors import InputError
from daskwfcm.storage.chunks import ChunkWriter
from daskwfcm.storage.encoding import MULTIINDEX, encode, plain_attrs
from daskwfcm.storage.location import Location
from daskwfcm.storage.publishing import ARRAYS, COORDINATES, FORMAT, KIND, VERSION, publish


def rows_per_chunk(row_bytes: int) -> int:
    """Objects in a chunk of half a block; docs/performance.md has the measurements behind it."""
    return max(1, block_bytes() // 2 // max(row_bytes, 64))


def _chunks(variable: xr.Variable, steps: dict[Any, int]) -> tuple[int, ...]:
    return tuple(max(1, min(steps.get(dim, size), size)) for dim, size in variable.sizes.items())


def _create(
    draft: Location, name: str, dims: Any, data: Any, chunks: Any, attrs: Any
) -> zarr.Array:
    # Each array is created as a root of its own, so that zarr writes no group above it yet.
    return zarr.create_array(
        draft.extended(f"/{name}").store(read_only=False),
        shape=data.shape,
        dtype=str if data.dtype.kind == "T" else data.dtype,
        chunks=chunks,
        fill_value=np.nan if data.dtype.kind == "f" else None,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=[str(dim) for dim in dims],
        attributes=attrs,
        config={"write_empty_chunks": True},
    )


def _check_names(dataset: xr.Dataset, location: Location) -> None:
    for name, variable in dataset.variables.items():
        text = str(name)
        if (
            any(c in text for c in "/\\")
            or text.strip(".") in ("", "zarr.json")
            or text[:2] == "__"
        ):
            raise InputError(f"zarr cannot hold a coordinate named {name!r}. Rename it.")
        if isinstance(variable.data if variable.chunks else None, da.Array):
            layers = variable.data.dask.layers
            if any(f"daskwfcm-read-{location.mark}" in str(layer) for layer in layers):
                raise InputError(
                    f"The output {location} is the store that the data is being read from. "
                    "Choose another output path."
                )


def write_store(
    dataset: xr.Dataset,
    location: Location,
    kind: str,
    steps: dict[Any, int],
    overwrite: bool,
    progress: bool | None,
    inputs: Iterable[Location] = (),
) -> None:
    """Write all of ``dataset`` or nothing. ``steps`` gives the chunk length of some dimensions."""
    attrs = plain_attrs(dataset.attrs)
    for dim, index in dataset.indexes.items():
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims:
            attrs.setdefault(MULTIINDEX, {})[dim] = list(index.names)
    for dim in attrs.get(MULTIINDEX, {}):
        dataset = dataset.reset_index(dim)
    _check_names(dataset, location)
    extra = [str(name) for name in dataset.coords if name not in dataset.dims]
    with publish(location, kind, overwrite, inputs) as draft, Progress(progress) as bar:
        writes = []
        for name, variable in dataset.variables.items():
            data, about = encode(variable)
            along = [
                c for c in extra if " " not in c and set(dataset[c].dims) <= set(variable.dims)
            ]
            if name in dataset.data_vars and along:
                about["coordinates"] = " ".join(along)
            chunks = _chunks(variable, steps)
            array = _create(draft, str(name), variable.dims, data, chunks, about)
            if not isinstance(data, da.Array) or not data.ndim:
                array[...] = np.asarray(data)
            elif data.size:
                blocks = without_empty_chunks(data).rechunk(chunks, method="tasks")
                written = blocks.map_blocks(
                    ChunkWriter(array, draft),
                    chunks=tuple((1,) * count for count in blocks.numblocks),
                    name=unique_name("write"),
                    meta=np.empty((0,) * blocks.ndim, np.int64),
                )
                writes.append(written)
        if writes:
            compute([_tally(written) for written in writes], bar, "Writing")
        attrs |= {
            KIND: kind,
            VERSION: FORMAT,
            ARRAYS: sorted(map(str, dataset.variables)),
            COORDINATES: extra,
            "daskwfcm_version": __version__,
        }
        store = draft.store(read_only=False)
        zarr.create_group(store, attributes=attrs)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", message="Object at .daskwfcm-unfinished is not")
            zarr.consolidate_metadata(store)


def _tally(written: da.Array) -> da.Array:
    """At most a hundred small results, whatever the number of chunks."""
    return written.rechunk({0: math.ceil(written.shape[0] / 100)}, method="tasks")
