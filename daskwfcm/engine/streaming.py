"""Reductions and maps in which a task owns a run of stored chunks, and reads ahead as it works."""

import math
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Generic, TypeVar

import dask.array as da
import numpy as np

from daskwfcm.engine.buffers import Buffers
from daskwfcm.engine.tasks import release, require_release
from daskwfcm.engine.views import Decode, Reader, Region, View, region_around, views_of

T = TypeVar("T")
Argument = TypeVar("Argument")
# A run is about this many blocks long, so that starting it costs little and repeating it too.
BLOCKS_IN_A_RUN = 8
# Runs grow beyond that to keep their number under this, which a scheduler handles in seconds.
MOST_RUNS = 4096
# A task fetches up to this many blocks ahead, in at most so many requests at once.
_BLOCKS_AHEAD, _MOST_AHEAD = 3, 8
# Joining chunks across the other axes may give a piece of this many blocks. Beyond, Dask is safer.
_LARGEST_JOINED = 4
# A task merges its partial results whenever it holds this many.
_HELD_PARTS = 8


def read_together(views: list[View]) -> list[list[View]]:
    """Views of the same rows of one reader, such as its variables, share a read."""
    groups: dict[object, list[View]] = {}
    for view in views:
        groups.setdefault((view.reader, view.axes[0], view.rows), []).append(view)
    return list(groups.values())


def _stored_row_bytes(views: list[View]) -> int:
    """The bytes that must be decoded for each stored row of views that share a read."""
    reader = views[0].reader
    widths = (
        min(size, (-(-span.stop // step) - span.start // step) * step)
        for axis, (span, step, size) in enumerate(
            zip(region_around(views), reader.grain, reader.shape, strict=True)
        )
        if axis != views[0].axes[0]
    )
    return reader.dtype.itemsize * math.prod(widths)


@dataclass(frozen=True)
class Stream:
    """The rows of a selection from stored arrays, in pieces that end where stored chunks do."""

    columns: list[tuple[Region, View]]
    shape: tuple[int, ...]
    piece_rows: int  # This counts stored rows, of which a slice with a step takes only some.
    piece_bytes: int
    block_bytes: int

    @classmethod
    def of(cls, array: da.Array, block_bytes: int, narrowest_row: int) -> "Stream | None":
        """None if the array is no such selection."""
        columns = views_of(array)
        if columns is None:
            return None
        views = [view for _, view in columns]
        if any(view.then or not view.reader.is_stored for view in views):
            return None
        grain = max(view.reader.grain[view.axes[0] or 0] for view in views)
        row = max(narrowest_row, sum(map(_stored_row_bytes, read_together(views))))
        rows = grain * max(1, block_bytes // 2 // (grain * row))
        if len(columns) > 1 and rows * row > _LARGEST_JOINED * block_bytes:
            return None
        return cls(columns, array.shape, rows, rows * row, block_bytes)

    def _edges(self, start: int, stop: int) -> np.ndarray:
        """Where the pieces of these rows start, and where the last one stops."""
        rows, step = self.columns[0][1].rows[start:stop], self.piece_rows
        stored = np.arange(rows[0] // step + 1, rows[-1] // step + 1) * step
        return np.unique(np.r_[start, start - (rows[0] - stored) // rows.step, stop])

    def run_sizes(self, threads: int, most_rows: float) -> tuple[int, ...]:
        """Runs of whole pieces that keep ``threads`` evenly busy."""
        edges = self._edges(0, self.shape[0])
        pieces = len(edges) - 1
        wanted = pieces * self.piece_bytes / (BLOCKS_IN_A_RUN * self.block_bytes)
        waves = max(2, min(math.ceil(wanted / threads), MOST_RUNS // threads))
        count = min(pieces, max(waves * threads, math.ceil(self.shape[0] / most_rows)))
        return tuple(np.diff(edges[np.arange(count + 1) * pieces // count]).tolist())

    def _fetch(self, start: int, stop: int) -> Decode:
        views = [view.with_rows(view.rows[start:stop]) for _, view in self.columns]
        groups = [(group, region_around(group)) for group in read_together(views)]
        fetched = [group[0].reader.fetch(region) for group, region in groups]

        def decode(buffers: Buffers) -> np.ndarray:
            parts: dict[View, np.ndarray] = {}
            for (group, region), decode_box in zip(groups, fetched, strict=True):
                box = decode_box(buffers)
                parts |= {view: view.cut_from(box, region) for view in group}
            if len(views) == 1:
                return parts[views[0]]
            piece = buffers.take((stop - start, *self.shape[1:]), box.dtype)
            for (place, _), view in zip(self.columns, views, strict=True):
                piece[:, *place] = parts[view]
            return piece

        return decode

    def _fetched(self, spans: list[tuple[int, int]]) -> Generator[Decode, None, None]:
        ahead = min(_MOST_AHEAD, _BLOCKS_AHEAD * self.block_bytes // self.piece_bytes)
        pool, waiting = ThreadPoolExecutor(ahead + 1), deque[Future[Decode]]()
        try:
            for span in spans:
                waiting.append(pool.submit(self._fetch, *span))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def visit(self, start: int, stop: int, job: Callable[[int, np.ndarray], None]) -> None:
        """Call ``job(start, piece)`` for each piece of these rows, in order."""
        spans, buffers = list(pairwise(self._edges(start, stop).tolist())), Buffers()
        try:
            with closing(self._fetched(spans)) as fetched:
                for first, _ in spans:
                    job(first, next(fetched)(buffers))
        finally:  # What looks like damage or bad values may be a store that was replaced.
            for reader in {view.reader for _, view in self.columns}:
                reader.confirm()


@dataclass(eq=False)
class StreamedMap(Reader):
    """The array that ``function``, as ``Blocks.map`` takes it, makes of a stream."""

    stream: Stream
    function: Callable[..., np.ndarray]
    argument: object
    shape: tuple[int, ...]
    dtype: np.dtype
    grain: tuple[int, ...]
    release: str = field(default_factory=release)

    is_stored = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[slice | int, ...]) -> np.ndarray:
        require_release(self.release)
        picked = range(self.shape[0])[region[0]]
        rows = range(picked, picked + 1) if isinstance(picked, int) else picked
        start, last = sorted((rows[0], rows[-1])) if rows else (0, -1)
        values = np.empty((last + 1 - start, *self.shape[1:]), self.dtype)

        def fill(first: int, piece: np.ndarray) -> None:
            values[first - start :][: len(piece)] = self.function(first, piece, self.argument)

        if rows:
            self.stream.visit(start, last + 1, fill)
        return values[0 if isinstance(picked, int) else slice(None, None, rows.step), *region[1:]]

    def fetch(self, region: Region) -> Decode:
        return lambda _buffers: self[region]

    def confirm(self) -> None:
        """Each read has confirmed the stream already."""


@dataclass(frozen=True)
class StreamedReduction(Generic[T, Argument]):
    """``function`` and ``merge`` as ``Blocks.reduce`` takes them, applied to a stream."""

    stream: Stream
    function: Callable[..., T]
    merge: Callable[[list[T], Argument], T]
    argument: Argument


def reduce_run(start: int, rows: np.ndarray, *rest: Any) -> Any:
    """One task. ``rows`` holds nothing but the run's length, and the reduction comes last."""
    *others, reduction = rest
    parts: list[object] = []

    def add(first: int, piece: np.ndarray) -> None:
        span = slice(first - start, first - start + len(piece))
        beside = (None if other is None else other[span] for other in others)
        parts.append(reduction.function(first, piece, *beside, reduction.argument))
        if len(parts) == _HELD_PARTS:
            parts[:] = [merge_runs(parts, reduction)]

    reduction.stream.visit(start, start + len(rows), add)
    return merge_runs(parts, reduction)


def merge_runs(parts: list[T], reduction: StreamedReduction[T, Argument]) -> T:
    return reduction.merge(parts, reduction.argument)
