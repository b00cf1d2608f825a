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
from daskwfcm.engine.running import compute
from daskwfcm.engine.shuffle import shuffle
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.files import File, changed
from daskwfcm.ingest.quantiles import rows_by_group
from daskwfcm.ingest.tables.first_read import (
    Census,
    KeySample,
    check_largest,
    count_piece,
    merge_censuses,
)
from daskwfcm.ingest.tables.keys import places_among
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import FilePiece
from daskwfcm.ingest.tables.readings import Readings, key_arrays
from daskwfcm.ingest.tables.reduce import LastObject, Reducer
from daskwfcm.ingest.tables.rows import Reader, Shelf
from daskwfcm.ingest.totals import Tally

Parcels = dict[int, Readings]
NamedPiece = tuple[Delayed, str]  # This is what to read, and its name in messages.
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
                senders[part].append(piece.get(part))
        return [dask.delayed(_join)(sent) for sent in senders]
    return [dask.delayed(_join)(sent) for sent in shuffle(parcels, n_parts)]


def node(value: object) -> Delayed:
    """One node of the graph that holds the value as it is."""
    return dask.delayed(value, traverse=False)


def scan_files(
    scan: Callable[[File, Layout], Found], files: Sequence[File], layout: Layout, bar: Progress
) -> list[Found]:
    shared = node(layout)
    return compute([dask.delayed(scan)(node(f), shared) for f in files], bar, "Scanning files")


def take_census(
    pieces: Sequence[NamedPiece], reader: Reader, progress: Progress
) -> tuple[Census, Reader]:
    """Read every piece, and once more if one part of a file settles how another is to be read."""
    room, fan = limits.SAMPLE_KEYS, limits.FAN_IN
    while True:
        if reader.text_keys and len(pieces) > 1:
            reader = replace(reader, shelf=Shelf.make())
        shared = node(reader)
        level = [
            dask.delayed(count_piece)(piece, shared, label, at, room)
            for at, (piece, label) in enumerate(pieces)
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


def _cut(
    piece: FilePiece | pd.DataFrame, cutter: _Cutter, label: str, at: int, seen: tuple[int, int]
) -> Parcels:
    readings = cutter.reader.shelf.take(at, piece, last=cutter.last)
    if readings is None:
        readings, raw = cutter.reader.read(piece, label, checking=False)
        known = set(readings.names) <= set(cutter.variables)
        if (len(readings.codes), raw.checksum) != seen or not known:
            raise changed(label)
    if cutter.keys_only:
        sizes = np.bincount(readings.codes)
        readings = Readings(readings.keys, np.arange(len(sizes)), [sizes])
    elif not cutter.reader.layout.keeps_times:
        readings = replace(readings, times=None)
    return split(readings.named(cutter.variables), cutter.firsts)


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
    pieces: Sequence[NamedPiece], census: Census, reader: Reader, reducer: Reducer, bar: Progress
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
            piece, label = pieces[at]
            parcels.append(dask.delayed(_cut)(piece, cut, label, at, (seen.rows, seen.checksum)))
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
