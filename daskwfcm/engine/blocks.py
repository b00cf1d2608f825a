"""Arrays that are cut into blocks of whole objects, and reductions over those blocks."""

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes
from numpy.typing import DTypeLike

from daskwfcm.engine import tasks
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import active_client, compute, explaining_lost_data
from daskwfcm.engine.streaming import (
    BLOCKS_IN_A_RUN,
    MOST_RUNS,
    Stream,
    StreamedMap,
    StreamedReduction,
    merge_runs,
    reduce_run,
)
from daskwfcm.engine.threads import local_threads, threads
from daskwfcm.engine.views import sources_of

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
Argument = TypeVar("Argument")
Array: TypeAlias = np.ndarray | da.Array
# One task merges this many partial results, which keeps the tree shallow and its tasks small.
_FAN_IN = 8
# The client holds at most this many partial results at a time.
_HELD_PARTS = _FAN_IN**2
# Of results with a row for each sensor, no task or client holds more than this many.
_BULKY_PARTS = 3
# Without a cluster, this many bytes may be kept between passes; any laptop can spare them.
_LOCAL_ROOM = 2**28
# Tasks make a few arrays with a number for each object, so narrower rows count as this many bytes.
NARROWEST_ROW = 64


def block_bytes() -> int:
    return parse_bytes(dask.config.get("daskwfcm.block-size", "32MiB"))


def unique_name(job: str) -> str:
    """A task name that reads well on the dashboard, and that no other graph shares."""
    return f"daskwfcm-{job}-{uuid.uuid4().hex}"


def _row_bytes(arrays: Sequence[Array | None]) -> int:
    return sum(a.dtype.itemsize * math.prod(a.shape[1:]) for a in arrays if a is not None)


def merged_sizes(sizes: Sequence[int], target: int) -> tuple[int, ...]:
    """Join neighbouring chunks up to ``target``; empty ones vanish, large ones stay whole."""
    merged = [0]
    for size in sizes:
        if merged[-1] and size and merged[-1] + size > target:
            merged.append(0)
        merged[-1] += size
    return tuple(merged)


def without_empty_chunks(array: da.Array) -> da.Array:
    if array.size and any(0 in sizes for sizes in array.chunks):
        return array.rechunk(tuple(tuple(filter(None, s)) for s in array.chunks), method="tasks")
    return array


def _cut(array: Array, sizes: tuple[int, ...]) -> da.Array:
    chunks = (sizes, *array.shape[1:])
    if not isinstance(array, da.Array):
        return da.from_array(array, chunks=chunks, name=unique_name("array"))
    return without_empty_chunks(array).rechunk(chunks, method="tasks")


@dataclass(frozen=True)
class Blocks:
    """Arrays that share their first axis. Any but the first may be None."""

    arrays: tuple[Any, ...]
    sizes: tuple[int, ...]
    largest_read: int = 0  # This is the size in bytes of a block, or of the chunk it is cut from.
    # If the first array can be streamed, it is cut into blocks only when something needs those.
    stream: Stream | None = None

    @classmethod
    def of(cls, first: Array, *others: Array | None) -> "Blocks":
        stream = None
        if isinstance(first, da.Array):
            stream = Stream.of(first, block_bytes(), NARROWEST_ROW)
        if stream is None:
            return cls._in_blocks((first, *others))
        return cls((first, *others), (), stream.piece_bytes, stream)

    @classmethod
    def _in_blocks(cls, arrays: tuple[Any, ...]) -> "Blocks":
        first, row = arrays[0], _row_bytes(arrays)
        lazy = [array for array in arrays if isinstance(array, da.Array)]
        target = max(1, block_bytes() // max(row, NARROWEST_ROW))
        if not lazy:
            count = len(first)
            return cls(arrays, (target,) * (count // target) + (count % target,))
        sizes = merged_sizes(lazy[0].chunks[0], target)
        if lazy[0].npartitions > lazy[0].numblocks[0]:
            # Joining chunks across the other axes would give blocks far larger than any of them.
            pieces = [(size, -(-size // (2 * target)) or 1) for size in sizes]
            sizes = tuple((size + k) // n for size, n in pieces for k in range(n))
        largest = max(row * max(sizes), lazy[0].dtype.itemsize * math.prod(lazy[0].chunksize))
        return cls(tuple(a if a is None else _cut(a, sizes) for a in arrays), sizes, largest)

    @classmethod
    def of_rows(cls, sizes: tuple[int, ...]) -> "Blocks":
        """Lazy blocks that hold nothing but their lengths, for tasks that read for themselves."""
        rows = da.zeros((sum(sizes), 0), chunks=(sizes, 0), name=unique_name("rows"))
        return cls((rows,), sizes)

    def _in_runs(self, stream: Stream) -> "Blocks":
        """The other arrays in blocks of one run each, after an empty one with as many rows."""
        client, others = active_client(), self.arrays[1:]
        count = sum(client.nthreads().values()) if client else local_threads()
        beside = _row_bytes(others)
        sizes = stream.run_sizes(max(count, 1), block_bytes() / beside if beside else math.inf)
        (rows,) = self.of_rows(sizes).arrays
        return Blocks((rows, *(a if a is None else _cut(a, sizes) for a in others)), sizes)

    @property
    def lazy(self) -> bool:
        return isinstance(self.arrays[0], da.Array)

    @property
    def _present(self) -> list[Array]:
        return [array for array in self.arrays if array is not None]

    def _require_room(self, client: "Client | None") -> None:
        if client is not None:
            from daskwfcm.engine import workers

            if not workers.holds(self.arrays[0]):
                workers.require_room(client, self.largest_read)

    @contextmanager
    def kept(self) -> Iterator["Blocks"]:
        """These blocks, held in memory after their first read if they fit with room to spare."""
        client = active_client() if self.lazy else None
        room = _LOCAL_ROOM if self.lazy else -1
        if client is not None:
            from daskwfcm.engine import workers

            workers.require_release(client)
            self._require_room(client)
            room = workers.room_to_keep(client) * (not workers.holds(self.arrays[0]))
        wanted = dask.config.get("daskwfcm.keep-in-memory", True)
        if not wanted or sum(array.nbytes for array in self._present) > room:
            yield self
            return
        blocks = self._in_blocks(self.arrays) if self.stream else self
        # Under names of their own, releasing them cannot disturb other users of the same data.
        copies = [
            da.map_blocks(tasks.as_numpy, array, name=unique_name("keep"), dtype=array.dtype)
            for array in blocks._present
        ]
        with explaining_lost_data(copies):
            held = dask.persist(*copies)
        try:
            ours = iter(held)
            yield Blocks(tuple(a if a is None else next(ours) for a in self.arrays), blocks.sizes)
        finally:
            if client is not None:
                workers.release_futures(held)

    def _apply(
        self,
        call: tasks.Call,
        job: str,
        argument: object,
        chunks: tuple[tuple[int, ...], ...],
        dtype: DTypeLike,
    ) -> da.Array:
        """One task for each block, fused with its read. ``argument`` is one node of the graph."""
        ndim = max(len(chunks), *(array.ndim for array in self._present))
        starts = np.array([0, *accumulate(self.sizes)][:-1])
        indexed: list[object] = [da.from_array(starts, chunks=1, name=unique_name("start")), (0,)]
        for array in self._present:
            indexed += [array, tuple(range(array.ndim))]
        known = max(array.ndim for array in self._present)
        chunks = (*chunks, *[(1,)] * (ndim - len(chunks)))
        node = dask.delayed(tasks.Boxed(argument), name=unique_name("parameters"), traverse=False)
        return da.blockwise(
            call,
            tuple(range(ndim)),
            node,
            None,
            *indexed,
            name=unique_name(job),
            align_arrays=False,
            adjust_chunks=dict(enumerate(chunks[:known])),
            new_axes={axis: chunks[axis] for axis in range(known, ndim)},
            meta=np.empty((0,) * ndim, dtype),
        )

    def _call(self, function: Callable[..., object], ndim: int, boxed: bool) -> tasks.Call:
        ndim = max(ndim, *(array.ndim for array in self._present))
        return tasks.Call(function, tuple(a is not None for a in self.arrays), ndim, boxed)

    def _slices(self) -> list[tuple[Any, ...]]:
        return [
            (start, *(a if a is None else a[start:stop] for a in self.arrays))
            for start, stop in pairwise([0, *accumulate(self.sizes)])
        ]

    def _streamed_map(
        self,
        function: Callable[..., np.ndarray],
        argument: object,
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> da.Array:
        """Where there are many blocks, a task takes a run of them, if its result stays small."""
        assert self.stream is not None
        (source,), sizes = self.arrays, self._in_blocks(self.arrays).sizes
        room = block_bytes() // 2 // max(dtype.itemsize * math.prod(shape), NARROWEST_ROW)
        run = max(sizes) * min(BLOCKS_IN_A_RUN, len(sizes) * BLOCKS_IN_A_RUN // MOST_RUNS)
        sizes = merged_sizes(sizes, min(run, room))
        whole, grain = (len(source), *shape), (max(sizes), *shape)
        return da.from_array(
            StreamedMap(self.stream, function, argument, whole, dtype, grain),
            chunks=(sizes, *shape),
            # The name shows what is read, so that a write can refuse to replace that.
            name="-".join([unique_name(function.__name__.strip("_")), *sources_of(source)]),
            asarray=False,
            fancy=False,
            meta=np.empty((0,) * len(whole), dtype),
        )

    def map(
        self,
        function: Callable[..., np.ndarray],
        argument: object,
        shape: tuple[int, ...],
        dtype: DTypeLike,
    ) -> Array:
        """``function(start, *block, argument)`` gives (rows, *shape). Lazy if the blocks are."""
        if self.stream and len(self.arrays) == 1:
            return self._streamed_map(function, argument, shape, np.dtype(dtype))
        if self.stream:
            return self._in_blocks(self.arrays).map(function, argument, shape, dtype)
        if not self.lazy:
            with threads() as map_on_threads:
                return np.concatenate(
                    list(map_on_threads(lambda b: function(*b, argument), self._slices()))
                )
        call = self._call(function, 1 + len(shape), boxed=False)
        chunks = (self.sizes, *((size,) for size in shape))
        out = self._apply(call, function.__name__.strip("_"), argument, chunks, dtype)
        return (
            out.squeeze(tuple(range(1 + len(shape), out.ndim))) if out.ndim > len(chunks) else out
        )

    def reduce(
        self,
        function: Callable[..., T],
        merge: Callable[[list[T], Argument], T],
        argument: Argument,
        progress: Progress,
        stage: str,
        note: str = "",
        job: str = "",
        bulky: bool = False,
    ) -> T:
        """Merge ``function(start, *block, argument)`` over the blocks, in a fixed tree.

        Tasks are named after ``job``, or else after the first word of ``stage``. Partial results
        that are ``bulky`` are merged as soon as there are a few, which makes the progress coarser.
        """
        held, fan_in = (_BULKY_PARTS,) * 2 if bulky else (_HELD_PARTS, _FAN_IN)
        if not self.lazy:
            progress.stage(stage, len(self.sizes), note)
            if len(self.sizes) == 1:
                return function(*self._slices()[0], argument)
            parts: list[T] = []
            with threads() as map_on_threads:
                for part in map_on_threads(
                    lambda block: function(*block, argument), self._slices()
                ):
                    if len(parts) == held:
                        parts = [merge(parts, argument)]
                    parts.append(part)
                    progress.advance()
            return merge(parts, argument)
        self._require_room(active_client())
        if self.stream:
            reduction = StreamedReduction(self.stream, function, merge, argument)
            runs = self._in_runs(self.stream)
            return runs.reduce(reduce_run, merge_runs, reduction, progress, stage, note, job, bulky)
        job = job or stage.split()[0].lower()
        ones = (1,) * len(self.sizes)
        level = self._apply(self._call(function, 1, boxed=True), job, argument, (ones,), object)
        # The last few dozen partial results come home one by one, which gives the progress.
        while level.numblocks[0] > held:
            groups = level.rechunk({0: fan_in}, method="tasks")
            node = dask.delayed(tasks.Boxed(argument), unique_name("parameters"), traverse=False)
            level = groups.map_blocks(
                tasks.MergeCall(merge),
                node,
                chunks=((1,) * groups.numblocks[0], *groups.chunks[1:]),
                name=unique_name("merge"),
                meta=np.empty((0,) * level.ndim, object),
            )
        return merge(list(compute([level], progress, stage, note)[0].ravel()), argument)
