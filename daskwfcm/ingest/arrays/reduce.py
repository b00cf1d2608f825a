"""Exact quantiles of a grid of objects by readings, in memory or lazily, block by block."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from daskwfcm.data.attributes import ENDS, GRID_AXIS
from daskwfcm.data.coordinates import holds_dates
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.running import active_client
from daskwfcm.errors import InputError, Remedy, warn
from daskwfcm.ingest import limits
from daskwfcm.ingest.arrays.cf import Inspector
from daskwfcm.ingest.arrays.dimensions import (
    Archive,
    ArrayRequest,
    Shape,
    instants,
    succession,
    wall_times,
)
from daskwfcm.ingest.arrays.grid import object_coords, runs_of_grid
from daskwfcm.ingest.derived import COMPONENTS, Recipe, component
from daskwfcm.ingest.previous_store import continues
from daskwfcm.ingest.quantiles import row_quantiles
from daskwfcm.ingest.request import wanted_unit
from daskwfcm.ingest.steps import steps_of
from daskwfcm.ingest.totals import Totals

# This is what is known of each time: whether it equals the one before and is to count once, which
# part of a cycle it lies in, and when it is for totals and for steps.
MOMENT = np.dtype([("follows", bool), ("part", "i2"), ("instant", "f8"), ("succession", "f8")])


@dataclass(frozen=True)
class BlockReducer:
    axis: int
    levels: np.ndarray
    min_count: int
    inspector: Inspector | None
    n_parts: int
    turn: float | None  # A direction has this.
    per: float | None  # A total has this.
    has_steps: bool

    @property
    def width(self) -> int:
        """For each output of the variable, a window has the quantiles and then the count."""
        aspects = (len(COMPONENTS) if self.turn else 1) * (2 if self.has_steps else 1)
        return aspects * self.n_parts * (len(self.levels) + 1)

    def __call__(
        self,
        block: np.ndarray,
        lengths: np.ndarray,
        moments: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        """Replace the axis by its windows, which have these lengths, and add a last of ``width``.

        For a total, ``before`` has the ends of the window before each.
        """
        given, lengths, moments = block, lengths.reshape(-1), moments.reshape(-1)
        block = np.moveaxis(block, self.axis, -1)
        if moments["follows"].any():
            given = block = _first_of_each_time(block, moments["follows"])
        is_plain = not (self.turn or self.per or moments["part"].any())
        if self.inspector is not None and not is_plain:
            self.inspector.inspect(given)
        if self.per and before is not None:
            totals = _totals(block, lengths, moments)
            rises, seconds, _ = totals.rises(
                np.moveaxis(before, self.axis, -2).reshape(-1, len(ENDS))
            )
            block = np.full(block.shape, np.nan)
            block.reshape(-1)[totals.rows] = rises * (self.per / seconds)
        blocks = [component(n, block, self.turn) for n in COMPONENTS] if self.turn else [block]
        if self.has_steps:
            blocks = [one for own in blocks for one in (own, self._steps(own, lengths, moments))]
        if self.n_parts > 1 or moments["part"].any():
            inside = np.flatnonzero(moments["part"] >= 0)
            cells = (_windows(lengths) * self.n_parts + moments["part"])[inside]
            order = inside[np.argsort(cells, kind="stable")]
            blocks = [one[..., order] for one in blocks]
            lengths = np.bincount(cells, minlength=len(lengths) * self.n_parts)
        shape = (*block.shape[:-1], len(lengths) // self.n_parts, -1)
        found = [self._quantiles(one, lengths) for one in blocks]
        if self.inspector is not None and is_plain:
            self.inspector.inspect(given, int(found[0][..., -1].sum()))
        parts = [one.reshape(shape) for one in found]
        return np.moveaxis(np.concatenate(parts, -1) if parts[1:] else parts[0], -2, self.axis)

    def _steps(self, block: np.ndarray, lengths: np.ndarray, moments: np.ndarray) -> np.ndarray:
        every = np.tile(moments, block.size // block.shape[-1])
        with np.errstate(invalid="ignore"):  # The inspector refuses infinite readings.
            steps = steps_of(
                _series(block, lengths),
                every["part"],
                every["succession"],
                block.ravel(),
                bool(self.per),
            )
        return steps.reshape(block.shape)

    def _quantiles(self, block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(..., run, level and count) for runs of these lengths along the last axis."""
        result = np.empty((*block.shape[:-1], len(lengths), len(self.levels) + 1))
        result[..., lengths == 0, :] = empty_cell(self.levels)
        starts = np.cumsum(lengths) - lengths
        for length in np.unique(lengths[lengths > 0]):
            alike = np.flatnonzero(lengths == length)
            whole = len(alike) == len(lengths)
            rows = block if whole else block[..., starts[alike, None] + np.arange(length)]
            with np.errstate(invalid="ignore"):  # The inspector refuses infinite readings.
                quantiles, count = row_quantiles(rows.reshape(-1, length), self.levels)
            quantiles[count < self.min_count] = np.nan
            result[..., alike, :-1] = quantiles.reshape(*block.shape[:-1], len(alike), -1)
            result[..., alike, -1] = count.reshape(*block.shape[:-1], -1)
        return result

    def ends(self, block: np.ndarray, lengths: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Replace the axis by its windows, and add a last one: how the total ends in each."""
        block, lengths = np.moveaxis(block, self.axis, -1), lengths.reshape(-1)
        shape = (*block.shape[:-1], len(lengths))
        ends = _totals(block, lengths, moments.reshape(-1)).ends(int(np.prod(shape)))
        return np.moveaxis(ends.reshape(*shape, -1), -2, self.axis)


def empty_cell(levels: np.ndarray) -> np.ndarray:
    return np.r_[np.full(len(levels), np.nan), 0]


def _windows(lengths: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(lengths)), lengths)


def _series(block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A number for each point and window, given for each of a block's values in turn."""
    points = np.arange(block.size // block.shape[-1])
    return (points[:, None] * len(lengths) + _windows(lengths)).ravel()


def _totals(block: np.ndarray, lengths: np.ndarray, moments: np.ndarray) -> Totals:
    seconds = np.tile(moments["instant"], block.size // block.shape[-1])
    return Totals.of(_series(block, lengths), seconds, np.asarray(block, np.float64).ravel())


def _first_of_each_time(block: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Put NaN for each reading that has an earlier one at its time, along the last axis."""
    present = block == block
    before = np.cumsum(present, axis=-1, dtype=np.int32) - present
    firsts = np.flatnonzero(~follows)[np.cumsum(~follows) - 1]
    return np.where(before > before[..., firsts], np.nan, block)


@dataclass(frozen=True)
class Cells:
    """The quantiles of some objects, with each cell's count as one more level."""

    values: Array
    coords: dict[str, xr.Variable]
    ends: Array | None  # This is (object, source, 3), if there are totals.


@dataclass(frozen=True)
class _Windows:
    """How one axis of a grid of readings is cut into windows, and for lazy data into chunks."""

    axis: int
    lengths: np.ndarray
    moments: np.ndarray
    chunks: tuple[tuple[int, ...], ...] | None  # Along the axis, these count windows.

    def _times_in_chunks(self) -> tuple[int, ...]:
        assert self.chunks is not None
        firsts = np.cumsum((0, *self.chunks[self.axis][:-1]))
        return tuple(np.add.reduceat(self.lengths, firsts).tolist())

    def aligned(self, values: Array) -> Array:
        """The readings in chunks of whole windows."""
        if self.chunks is None:
            return np.asarray(values)
        wanted = (*self.chunks[: self.axis], self._times_in_chunks(), *self.chunks[self.axis + 1 :])
        # Without the limit, Dask first joins chunks to 128 MiB, which small workers cannot split.
        return da.asarray(values).rechunk(wanted, block_size_limit=limits.CHUNK_BYTES)

    def apply(
        self, function: Callable[..., np.ndarray], width: int, values: Array, *by_window: Array
    ) -> Array:
        """Run a function that gives ``width`` numbers for each window of aligned readings."""
        if self.chunks is None:
            return function(values, self.lengths, self.moments, *by_window)
        axis, index = self.axis, tuple(range(values.ndim))
        more = [da.asarray(one).rechunk((*self.chunks, -1)) for one in by_window]
        return da.blockwise(
            *(function, (*index, values.ndim)),
            *(values, index),
            *(da.from_array(self.lengths, chunks=(self.chunks[axis],)), (axis,)),
            *(da.from_array(self.moments, chunks=(self._times_in_chunks(),)), (axis,)),
            *(item for one in more for item in (one, (*index, values.ndim + 1))),
            new_axes={values.ndim: width},
            adjust_chunks={axis: self.chunks[axis]},
            align_arrays=False,
            concatenate=bool(more) or None,
            meta=np.empty((0,) * (values.ndim + 1)),
        )


def _ends_before(ends: Array, axis: int, follows: np.ndarray, stored: np.ndarray | None) -> Array:
    """For each window, how the total ended in the one before, here or else in the store."""
    rolled = np.roll(ends, 1, axis) if follows.any() else ends
    before = np.where(follows.reshape(-1, *[1] * (ends.ndim - axis - 1)), rolled, np.nan)
    return before if stored is None else np.where(np.isnan(before[..., :1]), stored, before)


def _repeats(
    archive: Archive, shape: Shape, request: ArrayRequest
) -> tuple[xr.Dataset, np.ndarray | None]:
    """Warn of times that occur twice or, to drop them, sort by time and mark them."""
    dataset, dim = archive.dataset, shape.along[-1]
    variable = dataset.variables.get(shape.time)
    if variable is None and request.duplicates in ("warn", "drop"):
        raise InputError(
            f"--duplicates (duplicates=) finds repeats by their time, but {dim!r} has no "
            "coordinate. Assign one, or leave the option out."
        )
    if variable is None or request.duplicates == "keep":
        return dataset, None
    # Within one array, a coordinate that is no time may well repeat, as a class or a label does.
    if not (request.duplicates or archive.files > 1 or dim == "time" or holds_dates(variable)):
        return dataset, None
    times = variable.compute().to_index()
    repeated = times.duplicated() & ~np.asarray(pd.isna(np.asarray(times)))
    if not repeated.any():
        return dataset, None
    if request.duplicates != "drop":
        by_station = archive.files > 1 and 2 * repeated.sum() >= len(times) and not shape.keys
        request.warner.warn(
            "repeats",
            f"{int(repeated.sum()):,} of the {len(times):,} times in {archive.name} repeat "
            f"another, such as {times[repeated][0]}, and are counted again. If the files overlap, "
            "--duplicates drop (duplicates='drop') counts the first only; keep counts all. If "
            "each file is another station, give --object filename.",
            Remedy("--object", "filename") if by_station else Remedy("--duplicates", "drop"),
        )
        return dataset, None
    order = np.argsort(np.asarray(times), kind="stable")
    return dataset.isel({dim: order}), repeated[order]


def _warn_if_gathered(arrays: Sequence[xr.Variable], dim: Hashable, length: int) -> None:
    """Without a cluster, Dask rechunks in memory: it holds every chunk that a window touches."""
    held = sum(
        length * a.dtype.itemsize * math.prod(max(c) for d, c in a.chunksizes.items() if d != dim)
        for a in arrays
        if a.chunks
    )
    if held > limits.SMALL_ARCHIVE_BYTES and active_client() is None:
        from distributed.system import MEMORY_LIMIT

        if held > MEMORY_LIMIT / 2:
            warn(
                f"Bringing each object's readings together holds about {format_bytes(held)} in "
                "memory. A Dask cluster does it on disk: give --workers, or start a "
                "distributed.Client first."
            )


def _moments(
    dataset: xr.Dataset, shape: Shape, recipe: Recipe, follows: np.ndarray | None
) -> np.ndarray:
    moments = np.zeros(dataset.sizes[shape.along[-1]], MOMENT)
    if follows is not None:
        moments["follows"] = follows
    if recipe.cycle is not None:
        wall, _ = wall_times(dataset, shape, recipe.cycle.clock, "cycle")
        moments["part"] = recipe.cycle.parts(wall)
    if recipe.totals:
        moments["instant"] = instants(dataset, shape)
    if recipe.stepped:
        moments["succession"] = succession(dataset, shape)
    return moments


def _stored_ends(
    coords: dict[str, xr.Variable], windows: np.ndarray, recipe: Recipe, request: ArrayRequest
) -> np.ndarray | None:
    """(object, source, 3) from the store that is continued, for objects with these coordinates."""
    assert request.earlier is not None
    keys = {name: coord.values for name, coord in coords.items() if GRID_AXIS in coord.attrs}
    found = request.earlier.last_totals(recipe, list(keys), windows)
    return None if found is None else found.of(keys)


def reduce_archive(
    archive: Archive, recipe: Recipe, shape: Shape, request: ArrayRequest
) -> Cells | None:
    """A variable that the archive lacks is missing in all its objects.

    If none of the archive's windows is complete, there are no cells.
    """
    described, follows = _repeats(archive, shape, request)
    dim, windowing = shape.along[-1], request.windowing
    moments, firsts, attrs = _moments(described, shape, recipe, follows), None, {}
    readings = xr.Dataset({name: described.variables[name] for name in archive.readings.values()})
    if windowing is not None:
        wall, zone = wall_times(described, shape, windowing.clock, "window")
        firsts, attrs = windowing.window.start(wall), windowing.attrs(zone)
        if not (complete := windowing.are_complete(firsts, zone)).any():
            return None
        if not complete.all():
            readings = readings.isel({dim: np.flatnonzero(complete)})
            moments, firsts = moments[complete], firsts[complete]
    if len(shape.along) > 1:
        copies = math.prod(readings.sizes[pooled] for pooled in shape.along[:-1])
        moments, firsts = (
            np.tile(moments, copies),
            None if firsts is None else np.tile(firsts, copies),
        )
        readings, dim = readings.stack(_sample=shape.along, create_index=False), "_sample"
    starts, lengths = None, np.array([readings.sizes[dim]])
    if firsts is not None:
        if (firsts[1:] < firsts[:-1]).any():
            order = np.argsort(firsts, kind="stable")
            readings, moments = readings.isel({dim: order}), moments[order]
        starts, lengths = np.unique(firsts, return_counts=True)
    limits.check_readings(int(lengths.max()) * len(recipe.sources), "An object")

    # The windows take the place of time among the dimensions, so that an archive that is
    # chunked along time is read in its own order.
    arrays = {label: readings.variables[name] for label, name in archive.readings.items()}
    dims = next(iter(arrays.values())).dims
    sizes = {d: len(lengths) if d == dim else readings.sizes[d] for d in dims}
    keys = {(shape.time if d == dim else d): n for d, n in sizes.items() if d != dim or windowing}
    longest = int(lengths.max()) * recipe.room
    chunks = runs_of_grid(
        list(sizes.values()), 8 * max(longest, len(recipe.outputs) * len(request.levels))
    )
    lazy = any(array.chunks is not None for array in arrays.values())
    if not lazy:
        limits.check_result(math.prod(sizes.values()), len(recipe.outputs), len(request.levels))
    _warn_if_gathered(list(arrays.values()), dim, int(lengths.max()))

    def coords_with(
        times: np.ndarray | None, rows: tuple[int, ...] | None
    ) -> dict[str, xr.Variable]:
        axis = None if times is None else xr.Variable([shape.time], times, attrs)
        return object_coords(described.drop_dims(shape.along), keys, axis, rows)

    adjacent, stored = np.zeros(len(lengths), bool), None
    if windowing is not None and starts is not None and recipe.totals:
        previous = windowing.window.before(starts)
        adjacent = previous == np.roll(starts, 1)
        if continues(request.earlier):
            stored = _stored_ends(coords_with(previous, None), previous, recipe, request)
    windows = _Windows(dims.index(dim), lengths, moments, chunks if lazy else None)
    given = {recipe.sources.index(k): array.transpose(*dims).data for k, array in arrays.items()}
    values, ends = _reduce_sources(given, windows, recipe, request, adjacent, stored)
    rows = values.chunks[0] if isinstance(values, da.Array) else None
    return Cells(values, coords_with(starts, rows), ends)


def _reduce_sources(
    given: dict[int, Array],
    windows: _Windows,
    recipe: Recipe,
    request: ArrayRequest,
    adjacent: np.ndarray,
    stored: np.ndarray | None,
) -> tuple[Array, Array | None]:
    """The values and the ends of ``Cells``. ``adjacent`` marks the windows that follow another."""
    in_parts = windows.chunks is not None and max(map(len, windows.chunks)) > 1
    blank, cells, ends = empty_cell(request.levels), {}, {}
    for source, values in given.items():
        label, aligned, before = recipe.sources[source], windows.aligned(values), []
        inspector = Inspector(
            label, request.warner, "readings of a chunk" if in_parts else "readings"
        )
        reducer = BlockReducer(
            windows.axis,
            request.levels,
            request.min_count,
            inspector if wanted_unit(request.units, label) is None else None,
            recipe.n_parts,
            recipe.turns.get(source),
            recipe.totals.get(source),
            source in recipe.stepped,
        )
        if reducer.per:
            own = windows.apply(reducer.ends, len(ENDS), aligned)
            known = None if stored is None else stored[:, source].reshape(own.shape)
            before = [_ends_before(own, windows.axis, adjacent, known)]
            ends[source] = own.reshape(-1, 1, len(ENDS))
        found = windows.apply(reducer, reducer.width, aligned, *before).reshape(-1, reducer.width)
        cells[source] = found.reshape(len(found), -1, len(blank))
    some = np.zeros_like(next(iter(cells.values()))[:, :1])

    def joined(parts: list[Array]) -> Array:
        both = np.concatenate(parts, axis=1)
        return both.rechunk({1: -1, 2: -1}) if isinstance(both, da.Array) else both

    outputs = Counter(output.source for output in recipe.outputs)
    absent = {
        source: [some + blank] * count for source, count in outputs.items() if source not in cells
    }
    values = joined([part for source in outputs for part in absent.get(source) or [cells[source]]])
    if not recipe.totals:
        return values, None
    no_ends = some[..., :1] + np.full(len(ENDS), np.nan)
    return values, joined([ends.get(source, no_ends) for source in outputs])
