"""Write the chunks of arrays: from memory, in runs straight from a store, or block by block."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskwfcm.engine.blocks import Array, Blocks, unique_name, without_empty_chunks
from daskwfcm.engine.buffers import Buffers
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import compute
from daskwfcm.engine.streaming import MOST_RUNS, read_together
from daskwfcm.engine.views import View, region_around, sources_of, views_of
from daskwfcm.errors import ClusterError
from daskwfcm.fs import operations
from daskwfcm.fs.fencing import Lock, LostLockError
from daskwfcm.fs.location import Location
from daskwfcm.storage.chunks import SHARE
from daskwfcm.storage.format import WrittenArray, chunk_key, sealed_chunk

# The progress bar counts at most this many steps for an array, whatever its number of chunks.
_STEPS = 100
# A source whose chunks are longer than this and than ours is left to Dask, which reads each once.
_LONGEST_SHARED = 2**20
_LEAST = np.iinfo(np.int64).min
Largest = dict[str, int]


@dataclass(frozen=True)
class ChunkWriter:
    """Writes blocks that are the chunks of one array, from the chunk ``first`` of its rows on.

    For times, which are stored as 64-bit integers, each call gives the latest.
    """

    place: Location
    lock: Lock
    name: str
    array: WrittenArray
    dtype: np.dtype
    fill_value: object
    first: int = 0
    before: WrittenArray | None = None  # This is the array as it was, if it is being amended.

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        index = (block_id[0] + self.first, *block_id[1:]) if block_id else ()
        values = np.asarray(block, self.dtype)  # A lazy array may not have the type it claims.
        if values.shape != self.array.chunks:
            values = np.full(self.array.chunks, self.fill_value, self.dtype)
            values[tuple(map(slice, block.shape))] = block
        kept = "" if self.before is None else self.before.append_id(index)
        content = sealed_chunk(values, self.array.seal(self.name, index)._replace(kept=kept))
        is_new = self.before is None or not self.before.covers(index)
        try:
            self.lock.write(self.place, chunk_key(self.name, index), content, is_new)
        except LostLockError:
            message = f"A worker cannot see the output folder {self.place}. {SHARE}"
            raise ClusterError(message) from None
        is_counted = self.dtype == np.int64 and block.size
        return np.full((1,) * block.ndim, block.max() if is_counted else _LEAST, np.int64)


def _write_now(data: np.ndarray, writer: ChunkWriter) -> int:
    steps = writer.array.chunks
    counts = (math.ceil(size / step) for size, step in zip(data.shape, steps, strict=True))

    largest = [_LEAST]

    def write_one(index: tuple[int, ...]) -> None:
        region = tuple(slice(i * s, (i + 1) * s) for i, s in zip(index, steps, strict=True))
        largest.append(writer(np.asarray(data[region], data.dtype), index).item())

    operations.each(write_one, itertools.product(*map(range, counts)), operations.CHUNKS_AT_ONCE)
    return max(largest)


def _in_blocks(data: da.Array, writer: ChunkWriter) -> da.Array:
    blocks = without_empty_chunks(data).rechunk(writer.array.chunks, method="tasks")
    written = blocks.map_blocks(
        writer,
        chunks=tuple((1,) * count for count in blocks.numblocks),
        name=unique_name("write"),
        meta=np.empty((0,) * blocks.ndim, np.int64),
    )
    return written.rechunk({0: math.ceil(len(written) / _STEPS)}, method="tasks")


def _whole_rows(data: da.Array, writer: ChunkWriter) -> View | None:
    """The array as a view of a store, if it can be written so."""
    columns = views_of(data) if writer.array.chunks[1:] == data.shape[1:] else None
    if columns is None or len(columns) > 1:
        return None
    view = columns[0][1]
    return view if _grain(view) <= max(_LONGEST_SHARED, writer.array.chunks[0]) else None


def _grain(view: View) -> int:
    """How many of its rows can only be read together."""
    return -(-view.reader.grain[view.axes[0] or 0] // view.rows.step)


@dataclass(frozen=True)
class _Run:
    """Arrays of one length and one length of chunks, of which a task writes the same rows."""

    jobs: list[tuple[View, ChunkWriter]]
    step: int

    def rows_at_once(self, view: View) -> int:
        return -(-_grain(view) // self.step) * self.step

    def sizes(self) -> tuple[int, ...]:
        count, unit = len(self.jobs[0][0].rows), max(self.rows_at_once(v) for v, _ in self.jobs)
        length = unit * -(-count // (unit * MOST_RUNS))
        return tuple(min(length, count - start) for start in range(0, count, length))

    def write(self, views: list[View], start: int, stop: int, buffers: Buffers) -> list[Largest]:
        """Views that share a read, such as memberships and labels, are computed once."""
        parts = {view: view.with_rows(view.rows[start:stop]) for view in views}
        region, reader = region_around(list(parts.values())), views[0].reader
        try:
            box = reader.fetch(region)(buffers)
        finally:  # What looks like damage may be a store that was replaced.
            reader.confirm()
        largest = []
        for view, writer in self.jobs:
            if view in parts:
                values = parts[view].cut_from(box, region)
                for first in range(0, stop - start, self.step):
                    index = ((start + first) // self.step, *[0] * (values.ndim - 1))
                    largest.append({writer.name: writer(values[first:][: self.step], index).item()})
        return largest


def _merged(parts: Iterable[Mapping[str, int]], _run: object = None) -> Largest:
    largest: Largest = {}
    for part in parts:
        largest |= {name: max(value, largest.get(name, _LEAST)) for name, value in part.items()}
    return largest


def _write_run(start: int, rows: np.ndarray, run: _Run) -> Largest:
    stop, buffers = start + len(rows), Buffers()
    return _merged(
        largest
        for views in read_together([view for view, _ in run.jobs])
        for first in range(start, stop, run.rows_at_once(views[0]))
        for largest in run.write(
            views, first, min(stop, first + run.rows_at_once(views[0])), buffers
        )
    )


def write_chunks(arrays: Iterable[tuple[Array, ChunkWriter]], progress: bool | None) -> Largest:
    """Write all the arrays, and return the largest value of each that holds 64-bit integers.

    Data in memory is written from this process. Lazy data that only selects from a store, or is
    predicted from one, takes a few thousand tasks at most. All other takes one computation.
    """
    largest, lazy = [], []
    for data, writer in arrays:
        if not isinstance(data, da.Array) or not data.ndim:
            largest.append({writer.name: _write_now(np.asarray(data), writer)})
        elif data.size:
            lazy.append((data, writer, _whole_rows(data, writer)))
    read_by_dask = {name for data, _, view in lazy if view is None for name in sources_of(data)}
    runs: dict[tuple[int, int], _Run] = {}
    tallies = []
    for data, writer, view in lazy:
        if view is None or read_by_dask.intersection(sources_of(data)):
            tallies.append((writer.name, _in_blocks(data, writer)))
        else:
            step = writer.array.chunks[0]
            runs.setdefault((len(data), step), _Run([], step)).jobs.append((view, writer))
    with Progress(progress) as bar:
        for run in runs.values():
            blocks = Blocks.of_rows(run.sizes())
            largest.append(blocks.reduce(_write_run, _merged, run, bar, "Writing", job="write"))
        if tallies:
            found = compute([tally for _, tally in tallies], bar, "Writing")
            largest += ({name: f.max().item()} for (name, _), f in zip(tallies, found, strict=True))
    return _merged(largest)
