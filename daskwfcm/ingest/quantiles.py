"""Exact quantiles of many groups of readings, or of histograms, with no Python call per group."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskwfcm.errors import InputError
from daskwfcm.ingest.limits import TILE_VALUES

Rule = str | float | None
Tail = tuple[Rule, Rule]
GivenTail = str | Tail | None
Where = Callable[[int], str]  # This names a cell, given its row, for a message.


def _interpolate(ordered: np.ndarray, count: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles of sorted rows with their NaN last, in numpy.quantile's own arithmetic."""
    last = np.maximum(count - 1, 0)[:, None]
    position = last * levels
    below = position.astype(np.intp)
    share = position - below
    start = np.arange(len(ordered))[:, None] * ordered.shape[1]
    flat = ordered.reshape(-1)
    low = flat.take(start + below).astype(np.float64, copy=False)
    high = flat.take(start + np.minimum(below + 1, last)).astype(np.float64, copy=False)
    step = high - low
    return np.where(share < 0.5, low + step * share, high - step * (1 - share))


def _sort_and_read(rows: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows.sort(axis=1)
    count = rows.shape[1] - np.count_nonzero(np.isnan(rows), axis=1)
    return _interpolate(rows, count, levels), count


def row_quantiles(rows: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles (row, level) and the count of readings in each row, skipping NaN.

    >>> row_quantiles(np.array([[3.0, np.nan, 1.0]]), np.array([0.0, 0.5]))
    (array([[1., 2.]]), array([2]))
    """
    quantiles = np.empty((len(rows), len(levels)))
    count = np.empty(len(rows), np.int64)
    dtype = np.float32 if rows.dtype == np.float32 else np.float64
    step = max(
        16 if rows.shape[1] < TILE_VALUES else 1, TILE_VALUES // max(rows.shape[1], len(levels))
    )
    for start in range(0, len(rows), step):
        tile = slice(start, start + step)
        copy = np.array(rows[tile], dtype=dtype, order="C")
        quantiles[tile], count[tile] = _sort_and_read(copy, levels)
    return quantiles, count


def rows_by_group(codes: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in the order of their groups, and where each group starts, then the end.

    Transposing a sparse matrix is a counting sort, and several times as fast as ``argsort``.

    >>> [part.tolist() for part in rows_by_group(np.array([2, 0, 2]), 3)]
    [[1, 0, 2], [0, 1, 1, 3]]
    """
    size = len(codes)
    index = np.int32 if max(size, n_groups) < 2**31 - 1 else np.int64
    entries = (np.ones(size, bool), codes.astype(index), np.arange(size + 1, dtype=index))
    by_group = csr_array(entries, shape=(size, n_groups)).tocsc()
    return by_group.indices, by_group.indptr.astype(np.int64)


def group_quantiles(
    codes: np.ndarray, n_groups: int, columns: list[np.ndarray], levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return quantiles (group, column, level) and counts (group, column), skipping NaN.

    Groups of like size are padded with NaN into the rows of a small matrix, which one call sorts.
    """
    quantiles = np.full((n_groups, len(columns), len(levels)), np.nan)
    count = np.zeros((n_groups, len(columns)), np.int64)
    order, starts = rows_by_group(codes, n_groups)
    sizes = np.diff(starts)
    by_size = np.argsort(sizes)
    ascending = sizes[by_size]
    at = int(np.searchsorted(ascending, 1))
    while at < n_groups:
        widest = int(ascending[at]) * 5 // 4
        room = max(1, TILE_VALUES // max(widest, len(levels)))
        stop = min(at + room, int(np.searchsorted(ascending, widest, side="right")))
        groups = by_size[at:stop]
        offsets = np.arange(ascending[stop - 1])
        padding = offsets >= sizes[groups, None]
        rows = order.take(starts[groups, None] + offsets, mode="clip").astype(np.intp)
        for index, column in enumerate(columns):
            tile = column[rows]
            tile[padding] = np.nan
            quantiles[groups, index], count[groups, index] = _sort_and_read(tile, levels)
        at = stop
    return quantiles, count


def first_at_least(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """``searchsorted`` of (row, target) in each ascending row, held to the row's last place."""
    low = np.zeros(targets.shape, np.intp)
    high = np.full(targets.shape, rows.shape[1] - 1)
    for _ in range(rows.shape[1].bit_length()):
        middle = (low + high) >> 1
        under = np.take_along_axis(rows, middle, axis=1) < targets
        low = np.where(under, np.minimum(middle + 1, high), low)
        high = np.where(under, high, middle)
    return low


class Bins(NamedTuple):
    """Arrays of (cell, bin)."""

    counts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class BinReading:
    """How counts in bins are to be read, and at which levels."""

    levels: np.ndarray
    cumulative: bool
    tail: Tail


def resolve_tail(tail: GivenTail) -> Tail:
    """Return one rule for the lower tail and one for the upper."""
    pair = tuple(tail) if isinstance(tail, tuple | list) else (tail, tail)
    named = [
        rule is None or (isinstance(rule, str) and rule in ("edge", "extend")) for rule in pair
    ]
    bound = [isinstance(rule, int | float | np.number) and np.isfinite(rule) for rule in pair]
    paired = isinstance(tail, tuple | list) and len(pair) == 2
    if not (all(np.logical_or(named, bound)) if paired else len(pair) == 2 and all(named)):
        raise InputError(
            f"tail={tail!r}: give 'edge', 'extend', or a pair (lower, upper) of those or of "
            "finite bounds, such as (0, 'edge')."
        )
    return pair[0], pair[1]


def _refuse(bad: np.ndarray, where: Where, problem: str) -> None:
    if bad.any():
        raise InputError(f"The histogram of {where(int(np.argwhere(bad)[0, 0]))} {problem}")


def _close_tails(
    lower: np.ndarray, upper: np.ndarray, tail: Tail, where: Where
) -> tuple[np.ndarray, np.ndarray]:
    """Give open-ended bins a finite outer edge, where there is a rule for it."""
    width = upper - lower
    closed = []
    for rule, outer, inner, sign in ((tail[0], lower, upper, -1), (tail[1], upper, lower, 1)):
        is_open = np.isinf(outer)
        if rule is None or not is_open.any():
            closed.append(outer)
        elif rule == "edge":
            closed.append(np.where(is_open, inner, outer))
        elif rule == "extend":
            closed.append(np.where(is_open, inner + sign * np.roll(width, sign, axis=1), outer))
        else:
            _refuse(
                is_open & (sign * (float(rule) - inner) < 0),
                where,
                f"has closed bins beyond the tail bound {rule}. Move the bound outward.",
            )
            closed.append(np.where(is_open, rule, outer))
    return closed[0], closed[1]


def _tile(bins: Bins, reading: BinReading, where: Where) -> tuple[np.ndarray, np.ndarray]:
    counts, lower, upper = (np.asarray(part, np.float64) for part in bins)
    levels, cumulative, tail = reading.levels, reading.cumulative, reading.tail
    unused, unknown = np.isnan(lower) | np.isnan(upper), np.isnan(counts)
    _refuse(
        unused & (counts > 0) & (not cumulative),
        where,
        "has counts in a bin with a NaN edge. Give the edge, or set the count to 0 or NaN.",
    )
    _refuse(
        np.logical_and((unknown & ~unused).any(axis=1), ~(unknown | unused).all(axis=1)),
        where,
        "has NaN among its counts. Write 0 for an empty bin, or NaN throughout for a missing cell.",
    )
    _refuse((counts < 0) | np.isinf(counts), where, "has a negative or infinite count. Correct it.")
    _refuse(
        (upper < lower) | (np.isinf(lower) & (lower == upper)),
        where,
        "has edges that do not increase. Sort the bins by their edges.",
    )
    _refuse(lower[:, 1:] < upper[:, :-1], where, "has bins that overlap. Give each range once.")
    counts = np.where(unused | unknown, 0, counts)
    running = np.maximum.accumulate(counts, axis=1) if cumulative else np.cumsum(counts, axis=1)
    if cumulative:
        _refuse(
            (counts < running) & ~(unused | unknown),
            where,
            "has cumulative counts that fall. If they are counts per bin, leave out `cumulative`.",
        )
    lower, upper = _close_tails(lower, upper, tail, where)

    total = running[:, -1:]
    target = total * levels
    # A level that meets a bin's end, to rounding, belongs to that bin and not to the next
    # occupied one; level 0 belongs to the first occupied bin and level 1 to the last.
    sought = np.where(levels < 1, target * (1 - 1e-14), target)
    at = first_at_least(running, np.maximum(sought, np.finfo(float).tiny))
    before = np.where(at > 0, np.take_along_axis(running, at - 1, axis=1), 0)
    after, low, high = (np.take_along_axis(part, at, axis=1) for part in (running, lower, upper))
    _refuse(
        ~(np.isfinite(low) & np.isfinite(high)) & (total > 0),
        where,
        "has a level in an open-ended bin. Say where those readings lie with --tail (tail=): "
        "'edge' puts them on the bin's finite edge, 'extend' makes the bin as wide as a closed "
        "neighbour, and a pair such as 0,60 gives the outer bounds.",
    )
    share = np.clip((target - before) / (after - before), 0, 1)
    quantiles = np.minimum(low + share * (high - low), high)
    return np.where(total > 0, quantiles, np.nan), total[:, 0]


def bin_quantiles(bins: Bins, reading: BinReading, where: Where) -> tuple[np.ndarray, np.ndarray]:
    """Return quantiles (cell, level) and totals.

    A bin with a NaN edge is padding. A cell with no counts is missing.
    """
    levels, counts = reading.levels, bins.counts
    quantiles, totals = np.empty((len(counts), len(levels))), np.empty(len(counts))
    step = max(1, TILE_VALUES // max(counts.shape[1], len(levels)))
    for start in range(0, len(counts), step):
        rows = slice(start, start + step)
        some = Bins(*(part[rows] for part in bins))

        def place(row: int, start: int = start) -> str:
            return where(start + row)

        with np.errstate(invalid="ignore", divide="ignore"):  # Cells may be empty, and bins open.
            quantiles[rows], totals[rows] = _tile(some, reading, place)
    return quantiles, totals
