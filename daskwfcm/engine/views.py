"""Recognise a Dask array that only selects from stored arrays, so that it can be read directly.

Dask does not keep the index that made a selection. So a few blocks of the array are computed with
a ``View`` in the place of each stored array, and the views that come out show what was done.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, product
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskwfcm.engine.buffers import Buffers

Region: TypeAlias = tuple[slice, ...]
Decode: TypeAlias = Callable[[Buffers], np.ndarray]
Pick: TypeAlias = range | tuple[int, ...]
# Dask holds the source of ``from_array`` in a layer whose name starts with this.
_SOURCE = "original-"
# The layers that ``rowwise`` makes start with this.
ROWWISE = "daskwfcm-rowwise-"
# These layers only pick, arrange or convert values, and treat all blocks along an axis by one rule.
_SELECTIONS = ("getitem-", "transpose-", "stack-", ROWWISE)
# So many rows of blocks are tried, spread from the first to the last. Each has so many at most.
_TRIED_ROWS, _MOST_COLUMNS = 16, 256


class Reader(ABC):
    """A stored array, whose reads can be split into waiting and working."""

    shape: tuple[int, ...]
    dtype: np.dtype
    grain: tuple[int, ...]  # The shape of the parts that can only be read whole.
    holds_text = False
    is_stored = True  # Otherwise its values are computed, and a few of them may cost a large read.

    @abstractmethod
    def fetch(self, region: Region) -> Decode:
        """Do the waiting, on any thread. What is returned does the rest, and gives the values."""

    @abstractmethod
    def confirm(self) -> None:
        """Raise unless all that has been fetched so far comes from the array that was opened."""


@dataclass(frozen=True)
class View:
    """A selection from a reader. It can be indexed and transposed, and nothing is read."""

    reader: Reader
    picks: tuple[Pick, ...]  # The positions along each axis of the reader.
    axes: tuple[int | None, ...]  # The reader's axis behind each of ours; None for a new one.
    then: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()  # These convert each row, in turn.

    @classmethod
    def of(cls, reader: Reader) -> "View":
        return cls(reader, tuple(map(range, reader.shape)), tuple(range(len(reader.shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else len(self.picks[axis]) for axis in self.axes)

    @property
    def rows(self) -> range:
        """The positions along our first axis, which must be evenly spaced and rising."""
        pick = None if self.axes[0] is None else self.picks[self.axes[0]]
        if not isinstance(pick, range) or pick.step < 0:
            raise NotImplementedError
        return pick

    def with_rows(self, rows: range) -> "View":
        picks = (rows if axis == self.axes[0] else pick for axis, pick in enumerate(self.picks))
        return replace(self, picks=tuple(picks))

    def transpose(self, order: Sequence[int]) -> "View":
        if self.then:
            raise NotImplementedError
        return replace(self, axes=tuple(self.axes[axis] for axis in order))

    def __getitem__(self, key: tuple[slice | int | np.ndarray | None, ...]) -> "View":
        if self.then:  # Only its rows are still what they were.
            if not isinstance(key[0], slice) or any(part != slice(None) for part in key[1:]):
                raise NotImplementedError
            return self.with_rows(self.rows[key[0]])
        listed = [part for part in key if isinstance(part, np.ndarray)]
        if listed and sum(part is not None and not isinstance(part, slice) for part in key) > 1:
            raise NotImplementedError  # NumPy would pair these up, and move their axes.
        picks, left = list(self.picks), iter(self.axes)
        axes: list[int | None] = []
        for part in key:
            axis = None if part is None else next(left)
            if part is None or (isinstance(part, slice) and part == slice(None)):
                axes.append(axis)
            elif axis is None:  # A new axis has one position, which can only be kept or dropped.
                shape = np.empty(1)[part].shape
                if shape not in ((), (1,)):
                    raise NotImplementedError
                axes += [None] * len(shape)
            elif isinstance(part, slice | np.ndarray):
                old = picks[axis]
                picks[axis] = old[part] if isinstance(part, slice) else tuple(np.array(old)[part])
                axes.append(axis)
            else:
                picks[axis] = (picks[axis][part],)
        return View(self.reader, tuple(picks), (*axes, *left))

    def cut_from(self, box: np.ndarray, region: Region) -> np.ndarray:
        """The selection, given the reader's values in a ``region`` around it."""
        for axis, (pick, span) in enumerate(zip(self.picks, region, strict=True)):
            if isinstance(pick, range) and pick.step > 0:
                own = slice(pick[0] - span.start, pick[-1] - span.start + 1, pick.step)
                box = box[(*[slice(None)] * axis, own)]
            else:
                box = box.take(np.array(pick) - span.start, axis)
        kept = [axis for axis in self.axes if axis is not None]
        dropped = [axis for axis in range(box.ndim) if axis not in kept]
        values = box.transpose(*kept, *dropped).reshape(self.shape)
        for convert in self.then:
            values = convert(values)
        return values


def _convert(function: Callable[[np.ndarray], np.ndarray], block: Any) -> Any:
    while isinstance(block, list):
        (block,) = block
    if isinstance(block, View):
        return replace(block, then=(*block.then, function))
    return function(block)


def rowwise(
    function: Callable[[np.ndarray], np.ndarray],
    array: np.ndarray | da.Array,
    dtype: DTypeLike,
    to_one: bool = False,
) -> np.ndarray | da.Array:
    """Convert each value or, with ``to_one``, make one value of each row. A view stays a view."""
    if not isinstance(array, da.Array):
        return function(array)
    axes = tuple(range(array.ndim))
    if to_one:
        array = array.rechunk(dict.fromkeys(axes[1:], -1), method="tasks")
    kept, name = axes[:1] if to_one else axes, ROWWISE + uuid.uuid4().hex
    meta = np.empty((0,) * len(kept), dtype)
    return da.blockwise(partial(_convert, function), kept, array, axes, name=name, meta=meta)


def region_around(views: Sequence[View]) -> Region:
    """The box that holds some views of one reader."""
    region = []
    for picks in zip(*(view.picks for view in views), strict=True):
        ends = [at for p in picks for at in ((p[0], p[-1]) if isinstance(p, range) else p)]
        region.append(slice(int(min(ends)), int(max(ends)) + 1))
    return tuple(region)


def sources_of(array: da.Array) -> list[str]:
    """The names of the arrays that this one is read from."""
    layers = getattr(array.dask, "layers", {})
    return sorted(name.removeprefix(_SOURCE) for name in layers if name.startswith(_SOURCE))


def _sources(array: da.Array) -> dict[str, View] | None:
    """A view of each stored array by its key, if the graph does nothing but select from those."""
    layers = getattr(array.dask, "layers", {})
    found = {name: layer.get(name) for name, layer in layers.items() if name.startswith(_SOURCE)}
    if not found or not all(isinstance(reader, Reader) for reader in found.values()):
        return None
    others = (name for name in layers if name not in found and _SOURCE + name not in found)
    if not all(name.startswith(_SELECTIONS) for name in others):
        return None
    return {name: View.of(reader) for name, reader in found.items()}


def _whole_column(blocks: list[View], spans: list[slice]) -> View:
    """The one view of which ``blocks`` are the rows in ``spans``."""
    first, last = blocks[0].rows[0], blocks[-1].rows[-1]
    rows = range(first, last + 1, max(1, (last - first) // max(1, spans[-1].stop - 1)))
    parts = (blocks[0].with_rows(rows[span]) for span in spans)
    if len(rows) != spans[-1].stop or list(parts) != blocks:
        raise NotImplementedError
    return blocks[0].with_rows(rows)


def views_of(array: da.Array) -> list[tuple[Region, View]] | None:
    """Views that each hold all rows of ``array``, with their places along its other axes."""
    sources, (count, *across) = _sources(array), array.numblocks
    if sources is None or not array.size or np.prod(across) > _MOST_COLUMNS:
        return None
    edges = [[0, *accumulate(sizes)] for sizes in array.chunks]
    tried = np.unique(np.linspace(0, count - 1, _TRIED_ROWS).astype(int)).tolist()
    spans = [slice(*edges[0][row : row + 2]) for row in tried]
    columns = list(product(*map(range, across)))
    keys = [[(array.name, row, *column) for row in tried] for column in columns]
    graph = dict(array.dask.cull({key for column in keys for key in column}))
    try:
        found = (dask.get(graph | sources, column) for column in keys)
        wholes = [_whole_column(list(blocks), spans) for blocks in found]
    except (NotImplementedError, AttributeError, IndexError, TypeError, ValueError):
        return None  # Dask did something with a view that only an array can do.
    places = (
        tuple(slice(*along[i : i + 2]) for along, i in zip(edges[1:], column, strict=True))
        for column in columns
    )
    return list(zip(places, wholes, strict=True))
