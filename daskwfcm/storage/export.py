"""Memberships and labels as a table with a row for each object, streamed to CSV or Parquet."""

import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import tzinfo
from itertools import accumulate, pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from daskwfcm.data.attributes import CLUSTER_NAMES
from daskwfcm.data.coordinates import (
    free_name,
    object_coordinates,
    object_sizes,
    per_object,
    zone_of,
)
from daskwfcm.data.dimensions import CLASS, CLUSTER, CLUSTER_NAME
from daskwfcm.data.labelling import flatten
from daskwfcm.engine.blocks import Array, Blocks, block_bytes, merged_sizes
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.fs.atomic_file import publish_file
from daskwfcm.fs.location import Location

SUFFIXES = (".csv", ".parquet")
# Positions are made in chunks of this many, which is a few megabytes.
_POSITIONS = 2**19
_FORMULA, _NUMBER = r"^(\s*[-=+@]|[\t\r])", r"^[-+]?\d+\.?\d*$"


def _columns(
    assigned: Mapping[str, xr.DataArray],
) -> tuple[dict[str, Array], dict[str, tzinfo | None]]:
    """The (N,) values of each column, and the zones of those that hold times."""
    labels, sizes = assigned["labels"], object_sizes(assigned["labels"])
    of_clusters = "memberships" in assigned
    dim, word = (CLUSTER, "membership") if of_clusters else (CLASS, "probability")
    array = assigned["memberships" if of_clusters else "probabilities"]
    shares = flatten(array.variable, sizes, {dim: array.sizes[dim]})
    ours = {dim: flatten(labels.variable, sizes, {})}
    ours |= {f"{word}_{name}": shares[:, i] for i, name in enumerate(array[dim].values.tolist())}
    if "noise" in assigned:
        ours["noise"] = flatten(assigned["noise"].variable, sizes, {})
    if CLUSTER_NAMES in array.attrs:
        names, numbers = np.array([*array.attrs[CLUSTER_NAMES], ""]), ours[dim]
        is_lazy = isinstance(numbers, da.Array)
        ours[CLUSTER_NAME] = (
            da.map_blocks(names.take, numbers, meta=names[:0]) if is_lazy else names[numbers]
        )
    coords, zones = object_coordinates(labels), {}
    keys: dict[str, Array] = {}
    for given, coord in coords.items():
        name = str(free_name(str(given), [*ours, *keys]))
        keys[name], zones[name] = per_object(labels, coord), zone_of(coord)
    if {dim for coord in coords.values() for dim in coord.dims} != set(sizes) or not keys:
        keys.setdefault("position", da.arange(math.prod(sizes.values()), chunks=_POSITIONS))
    return keys | ours, zones


def _batches(columns: dict[str, Array], progress: Progress) -> Iterator[list[np.ndarray]]:
    """The columns' values, a few blocks at a time. The blocks are those of the memberships."""
    arrays = list(columns.values())
    shares = arrays[-1]
    blocks = shares.chunks[0] if isinstance(shares, da.Array) else Blocks.of(shares).sizes
    sizes = merged_sizes(blocks, max(1, block_bytes() // (8 * len(columns))))
    progress.stage("Writing", sum(sizes), unit="row")
    for first, last in pairwise([0, *accumulate(sizes)]):
        parts = [array[first:last] for array in arrays]
        lazy = [part for part in parts if isinstance(part, da.Array)]
        done = iter(compute(lazy, Progress(False), "Writing") if lazy else ())
        yield [next(done) if isinstance(part, da.Array) else part for part in parts]
        progress.advance(last - first)


def _arrow(values: np.ndarray, zone: tzinfo | None) -> pa.Array:
    if values.dtype.kind in "OUST":
        texts = pd.Series(values, dtype=object).astype("string")
        return pa.array(texts, pa.string(), from_pandas=True)
    array = pa.array(values, from_pandas=True)
    return array if zone is None else array.cast(pa.timestamp(array.type.unit, zone))


def _inert(texts: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    runs = pc.and_not(*(pc.match_substring_regex(texts, form) for form in (_FORMULA, _NUMBER)))
    return pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)


def _in_seconds(times: Array) -> Array:
    """Times without the zeros of a fraction that none of them has."""
    seconds = times.astype("M8[s]")
    return seconds if bool(((seconds == times) | (times != times)).all()) else times


def write_table(
    assigned: Mapping[str, xr.DataArray],
    location: Location,
    suffix: str,
    overwrite: bool,
    progress: bool | None,
    inputs: Iterable[Location] = (),
) -> None:
    """Write coordinates, ``cluster``, ``membership_0`` and so on, and any ``noise``, in order."""
    columns, zones = _columns(assigned)
    names, text = list(columns), suffix == ".csv"
    if text:
        columns |= {name: _in_seconds(v) for name, v in columns.items() if v.dtype.kind == "M"}
        names = _inert(pa.array(names)).to_pylist()
    types = [_arrow(np.empty(0, v.dtype), zones.get(name)).type for name, v in columns.items()]
    schema = pa.schema(zip(names, types, strict=True))
    open_writer = pyarrow.csv.CSVWriter if text else pyarrow.parquet.ParquetWriter
    with (
        publish_file(location, overwrite, inputs) as file,
        open_writer(file, schema) as writer,
        Progress(progress) as bar,
    ):
        for batch in _batches(columns, bar):
            arrays = [_arrow(v, zones.get(name)) for name, v in zip(columns, batch, strict=True)]
            if text:
                arrays = [_inert(a) if a.type == pa.string() else a for a in arrays]
            writer.write_table(pa.Table.from_arrays(arrays, schema=schema))


def write_frame(
    frame: pd.DataFrame, location: Location, overwrite: bool, inputs: Iterable[Location] = ()
) -> None:
    """Write a table that is in memory as CSV, in which text stays text."""
    safe = frame.copy()
    for name, values in frame.items():
        if values.dtype.kind == "O":
            safe[name] = _inert(_arrow(values.to_numpy(), None)).to_pylist()
    header = _inert(pa.array(list(map(str, frame.columns)), pa.string())).to_pylist()
    with publish_file(location, overwrite, inputs) as file:
        file.write(safe.to_csv(index=False, header=header).encode("utf-8", "replace"))
