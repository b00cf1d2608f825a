"""The Dask graphs of ``from_table``: plan the pieces, count them, and reduce them lazily.

The rows of each object come together by a shuffle, or directly where they lie close. Parts are
ranges of the sorted keys. Each piece is cut into one parcel for each part that it has rows of.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import TypeVar

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from daskwfcm.data.attributes import ENDS
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.engine.running import active_client, compute
from daskwfcm.engine.shuffle import shuffle
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.files import File, changed
from daskwfcm.ingest.quantiles import rows_by_group
from daskwfcm.ingest.tables.first_read import (
    Census,
    KeySample,
    PieceSeen,
    census_of,
    check_largest,
    merge_censuses,
)
from daskwfcm.ingest.tables.formats.csv_rows import TextPiece
from daskwfcm.ingest.tables.formats.jsonl import JsonPiece
from daskwfcm.ingest.tables.keys import distinct, places_among
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import FilePiece
from daskwfcm.ingest.tables.readings import Readings, key_arrays
from daskwfcm.ingest.tables.reduce import LastObject, Reducer
from daskwfcm.ingest.tables.rows import Reader, Shelf
from daskwfcm.ingest.totals import Tally

Parcels = dict[int, Readings]
# One task reads these pieces, each with its name in messages.
Batch = Sequence[tuple[FilePiece | pd.DataFrame, str]]
Found = TypeVar("Found")


def _in_order_of_parts(readings: Readings, edges: np.ndarray) -> tuple[Readings, np.ndarray]:
    """The same readings, and the row at which each part starts. ``edges`` are places of keys."""
    codes, n_parts = readings.codes.astype(np.int32, copy=False), len(edges) - 1
    if (codes[1:] >= codes[:-1]).all():
        return replace(readings, codes=codes), np.searchsorted(codes, edges.astype(np.int32))
    parts = np.repeat(np.arange(n_parts, dtype=np.int32), np.diff(edges)).take(codes)
    order, stops = rows_by_group(parts, n_parts)
    # Writing to a few places in turn suits the cache. Reading each part's rows would not.
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order))

    def by_part(array: np.ndarray) -> np.ndarray:
        moved = np.empty_like(array)
        moved[places] = array
        return moved

    return readings.with_rows(readings.keys, by_part(codes), by_part), stops


def split(readings: Readings, firsts: pa.Table) -> Parcels:
    """Cut readings into parcels. ``firsts`` has the first key of each part after part 0."""
    edges = np.array([0, *places_among(readings.keys, firsts), len(readings.keys)])
    objects = np.diff(edges)
    if objects.max() == len(readings.keys):
        return {int(objects.argmax()): readings}
    ordered, stops = _in_order_of_parts(readings, edges)
    parcels = {}
    for part in np.flatnonzero(objects).tolist():
        rows = slice(stops[part], stops[part + 1])
        parcels[part] = ordered.with_rows(
            readings.keys.take(np.arange(edges[part], edges[part + 1])),
            ordered.codes[rows] - np.int32(edges[part]),
            itemgetter(rows),
        )
    return parcels


def _join(parcels: Sequence[Readings | None]) -> Readings:
    """The rows come in the table's order, which decides which of two repeats is the first."""
    return Readings.join([parcel for parcel in parcels if parcel is not None])


def exchange(
    parcels: Sequence[Delayed], ends: Sequence[pa.Table], firsts: pa.Table
) -> list[Delayed]:
    """From the parcels of each piece, whose first and last keys are ``ends``, to whole parts."""
    n_parts = len(firsts) + 1
    spans = places_among(firsts, pa.concat_tables(ends), side="right").reshape(-1, 2)
    if (spans[:, 1] - spans[:, 0] + 1).sum() <= 2 * (len(parcels) + n_parts):
        senders: list[list[Delayed]] = [[] for _ in range(n_parts)]
        for piece, (first, last) in zip(parcels, spans.tolist(), strict=True):
            for part in range(first, last + 1):
                senders[part].append(dask.delayed(dict.get)(piece, part))
        return [dask.delayed(_join)(sent) for sent in senders]
    return [dask.delayed(_join)(sent) for sent in shuffle(parcels, n_parts)]


def node(value: object) -> Delayed:
    """One node of the graph that holds the value as it is."""
    return dask.delayed(value, traverse=False)


def _most_in_task(count: int) -> int:
    return min(max(count // limits.FEWEST_TASKS, 1), limits.FILES_IN_TASK)


def _scan(scan: Callable[[File, Layout], Found], files: list[File], layout: Layout) -> list[Found]:
    return [scan(file, layout) for file in files]


def scan_files(
    scan: Callable[[File, Layout], Found], files: Sequence[File], layout: Layout, bar: Progress
) -> list[Found]:
    shared, step = node(layout), _most_in_task(len(files))
    runs = (node(list(files[at : at + step])) for at in range(0, len(files), step))
    found = compute([dask.delayed(_scan)(scan, run, shared) for run in runs], bar, "Scanning files")
    return [one for run in found for one in run]


def in_tasks(pieces: Sequence[FilePiece], layout: Layout) -> list[Delayed]:
    """A batch for each task. Dask's cost for a task is more than that of reading a small file."""
    batches: list[list[tuple[FilePiece, str]]] = []
    filled, most = 0.0, _most_in_task(len(pieces))
    for piece in pieces:
        filled += piece.share(layout)
        if not batches or filled > limits.SHARE_OF_TASK or len(batches[-1]) == most:
            batches.append([])
            filled = piece.share(layout)
        batches[-1].append((piece, piece.file.name))
    return [node(batch) for batch in batches]


def _as_batch(frame: pd.DataFrame, at: int) -> Batch:
    return [(frame, f"Partition {at}")]


def partition(frame: Delayed, at: int) -> Delayed:
    return dask.delayed(_as_batch)(frame, at)


def _texts(batch: Batch) -> list[TextPiece | JsonPiece]:
    """The pieces, if all are text, which is worth keeping once it is parsed."""
    texts = [piece for piece, _ in batch if isinstance(piece, TextPiece | JsonPiece)]
    return texts if len(texts) == len(batch) else []


def _count_batch(batch: Batch, reader: Reader, at: int, room: int) -> Census:
    found, parts = [], []
    for piece, label in batch:
        readings, raw = reader.read(piece, label, checking=True)
        found.append(readings)
        parts.append(census_of(readings, raw, reader.layout))
    if _texts(batch):
        reader.shelf.keep(str(at), found)
    census = merge_censuses(room, *parts) if parts[1:] else parts[0]
    census.sample = census.sample and census.sample.thinned(room)
    if filled := [seen.ends for seen in census.pieces if seen.rows]:
        keys = distinct(pa.concat_tables(filled).columns)[0]
        rows, checksum = map(sum, zip(*((s.rows, s.checksum) for s in census.pieces), strict=True))
        census.pieces = [PieceSeen(rows, checksum, keys.take([0, len(keys) - 1]))]
    census.pieces = census.pieces[:1]
    return census


def _keys_at_once() -> tuple[int, int]:
    """How many keys a census keeps, and how many censuses one task merges."""
    if (client := active_client()) is None:
        return limits.SAMPLE_KEYS, limits.KEYS_FAN_IN
    from daskwfcm.engine.workers import least_for_a_thread

    if least_for_a_thread(client) >= limits.MEMORY_FOR_ALL_KEYS:
        return limits.SAMPLE_KEYS, limits.WORKERS_KEYS_FAN_IN
    return min(limits.SAMPLE_KEYS, limits.FEW_KEYS), limits.FAN_IN


def take_census(
    pieces: Sequence[Delayed], reader: Reader, progress: Progress
) -> tuple[Census, Reader]:
    """Read every piece, and once more if one part of a file settles how another is to be read."""
    room, fan = _keys_at_once()
    while True:
        if reader.text_keys and len(pieces) > 1:
            reader = replace(reader, shelf=Shelf.make())
        shared = node(reader)
        level = [
            dask.delayed(_count_batch)(batch, shared, at, room) for at, batch in enumerate(pieces)
        ]
        while len(level) > 1:
            groups = (level[at : at + fan] for at in range(0, len(level), fan))
            level = [dask.delayed(merge_censuses)(room, *group) for group in groups]
        (census,) = compute(level, progress, "Checking rows")
        settled, labels = census.notes.settle(), census.notes.labels
        reader = replace(reader, layout=replace(reader.layout, labels=labels))
        if not settled and not any((name, False) in census.notes.attached for name in labels):
            return census, reader
        for source, answers in reader.settled.items():
            settled[source] = {**answers, **settled.get(source, {})}
        reader = replace(reader, settled=settled)


@dataclass(frozen=True)
class _Cutter:
    reader: Reader
    variables: Sequence[Column]
    firsts: pa.Table
    keys_only: bool = False
    last: bool = False  # No later graph needs the pieces.


def _read_again(batch: Batch, cutter: _Cutter, at: int, seen: tuple[int, int]) -> list[Readings]:
    texts = _texts(batch)
    if texts and (kept := cutter.reader.shelf.take(str(at), last=cutter.last)) is not None:
        for text in texts:  # A file that has been rewritten is the same error as without a shelf.
            text.span.require_unchanged(text.file, text.kind)
        return kept
    found, rows, checksum = [], 0, 0
    for piece, label in batch:
        readings, raw = cutter.reader.read(piece, label, checking=False)
        if not set(readings.names) <= set(cutter.variables):
            raise changed(label)
        found.append(readings)
        rows, checksum = rows + len(readings.codes), checksum + raw.checksum
    if (rows, checksum) != seen:
        raise changed(batch[0][1] + (", or a file after it," if batch[1:] else ""))
    return found


def _cut(batch: Batch, cutter: _Cutter, at: int, seen: tuple[int, int]) -> Parcels:
    found = _read_again(batch, cutter, at, seen)
    readings = Readings.join([one.named(cutter.variables) for one in found if len(one.codes)])
    if cutter.keys_only:
        sizes = np.bincount(readings.codes)
        readings = Readings(readings.keys, np.arange(len(sizes)), [sizes])
    elif not cutter.reader.layout.keeps_times:
        readings = replace(readings, times=None)
    return split(readings, cutter.firsts)


def _count(readings: Readings, reducer: Reducer, last: LastObject | None) -> tuple[int, int, Tally]:
    """The objects and the rows of a part, and its tally."""
    keys_only = not reducer.needs_tally
    rows = np.bincount(readings.codes, readings.values[0] if keys_only else None)
    check_largest(readings.keys, rows, reducer.layout)
    return len(rows), int(rows.sum()), reducer.tally(readings, last)


def _last_object(readings: Readings, reducer: Reducer) -> LastObject:
    return reducer.differencer.last_object(readings)


def _reduce(
    readings: Readings, reducer: Reducer, last: LastObject | None, objects: int, rows: int
) -> list[np.ndarray]:
    if (len(readings.keys), len(readings.codes)) != (objects, rows):
        raise changed("The table")
    return reducer.reduce(readings, last)


def _part_starts(sample: KeySample, reducer: Reducer) -> np.ndarray:
    """Where in the sample each part starts, so that its rows and its quantiles fit one task."""
    layout = reducer.layout
    others = len(layout.extras) + len(layout.attach) + layout.keeps_times
    row_bytes = 8 * (1 + layout.readings_in_row + others)
    row_bytes *= reducer.recipe.room
    object_bytes = 8 * len(reducer.recipe.outputs) * len(reducer.levels)
    cost = sample.objects_per_key() * (sample.rows * row_bytes + object_bytes)
    part = (np.cumsum(cost) - cost) // layout.piece_bytes
    return np.flatnonzero(np.diff(part, prepend=-1))


def reduce_lazily(
    pieces: Sequence[Delayed], census: Census, reader: Reader, reducer: Reducer, bar: Progress
) -> tuple[list[Array], Tally]:
    """Return what ``Reducer.reduce`` does, and the tally of all the parts.

    The arrays are lazy, but the keys only if they are many.
    """
    sample, layout = census.sample, reader.layout
    assert sample is not None
    starts = _part_starts(sample, reducer)
    firsts = sample.keys.take(starts[1:])
    cutter = _Cutter(reader, reducer.recipe.sources, firsts)
    filled = [(at, seen) for at, seen in enumerate(census.pieces) if seen.rows]

    def parts(reducer: Reducer, cutter: _Cutter) -> list[tuple[Delayed, Delayed, Delayed | None]]:
        """Each part, the reducer, and the last object of the part before if totals need it."""
        cut, parcels = node(cutter), []
        for at, seen in filled:
            parcels.append(dask.delayed(_cut)(pieces[at], cut, at, (seen.rows, seen.checksum)))
        whole, shared = exchange(parcels, [seen.ends for _, seen in filled], firsts), node(reducer)
        linked = reducer.recipe.totals and layout.windowing
        lasts = [dask.delayed(_last_object)(part, shared) if linked else None for part in whole]
        return [(part, shared, last) for part, last in zip(whole, [None, *lasts], strict=False)]

    tally = Tally()
    if sample.complete and not reducer.needs_tally:
        objects = np.diff(starts, append=len(sample.keys)).tolist()
        rows = np.add.reduceat(sample.rows, starts).tolist()
        sizes = list(zip(objects, rows, strict=True))
    else:
        counted = parts(reducer, replace(cutter, keys_only=not reducer.needs_tally))
        counts = [dask.delayed(_count)(*part) for part in counted]
        sizes = []
        for n_objects, n_rows, own in compute(counts, bar, "Counting objects"):
            sizes.append((n_objects, n_rows))
            tally.add(own)
    whole = parts(reducer.with_intervals(tally), replace(cutter, last=True))
    reduced = [dask.delayed(_reduce)(*part, *size) for part, size in zip(whole, sizes, strict=True)]

    def output(index: int, dtype: DTypeLike, *shape: int) -> da.Array:
        blocks = zip(reduced, sizes, strict=True)
        return da.concatenate([da.from_delayed(r[index], (n[0], *shape), dtype) for r, n in blocks])

    width = len(reducer.recipe.outputs)
    arrays: list[Array] = [
        output(0, np.float64, width, len(reducer.levels)),
        output(1, np.int64, width),
    ]
    for key in key_arrays(sample.keys, layout):
        arrays.append(key if sample.complete else output(len(arrays), key.dtype))
    for at, name in enumerate(layout.attach):
        # A column that is constant within each object is known from the census.
        high, low = sample.bounds[:, 2 * at], -sample.bounds[:, 2 * at + 1]
        known = sample.complete and np.array_equal(high, low, equal_nan=True)
        if name in layout.labels:
            arrays.append(output(len(arrays), object))
        else:
            arrays.append(high if known else output(len(arrays), np.float64))
    if reducer.recipe.totals:
        arrays.append(output(len(arrays), np.float64, len(reducer.recipe.sources), len(ENDS)))
    return arrays, tally
