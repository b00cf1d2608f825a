"""What figures need of many objects, in sums and samples whose size does not grow with them."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.errors import InputError
from daskwfcm.kernel.fused import labels_of
from daskwfcm.kernel.screening import scramble
from daskwfcm.reductions.assignment import Assignment

STRENGTHS = 100  # bins of the largest membership
DISTINCT = 4096  # values of a coordinate that are told apart
_ROUNDING = 1e-5  # what a row may lack of 1 without that being noise


@dataclass(frozen=True)
class CellSums:
    """Sums over the objects in each occupied cell."""

    cells: np.ndarray  # (k,) ascending
    counts: np.ndarray  # (k,)
    sums: np.ndarray  # (k, c + 1 + axes): memberships, noise, then each coordinate
    left_out: int  # objects without memberships, or without a coordinate


def _gathered(cells: np.ndarray, counts: np.ndarray, sums: np.ndarray, left_out: int) -> CellSums:
    names, numbers = np.unique(cells, return_inverse=True)
    totals = [np.bincount(numbers, column, len(names)) for column in (counts, *sums.T)]
    return CellSums(names, totals[0], np.column_stack(totals[1:]), left_out)


def merge_tallies(parts: list[CellSums], _argument: object) -> CellSums:
    return _gathered(
        np.concatenate([part.cells for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.sums for part in parts]),
        sum(part.left_out for part in parts),
    )


def _with_noise(start: int, memberships: np.ndarray) -> np.ndarray:
    rest = 1 - memberships.sum(axis=1, dtype=np.float64)
    wrong = (memberships < -_ROUNDING).any(axis=1) | (rest < -1e-3)
    if wrong.any():
        raise InputError(
            f"The memberships of the object at position {start + wrong.argmax()} are negative or "
            "add up to more than 1. Give the output of predict_proba."
        )
    return np.column_stack([memberships, np.where(rest < _ROUNDING, 0.0, rest)])


def strength_block(start: int, memberships: np.ndarray, _argument: None) -> CellSums:
    """Cells by cluster (noise last), and within each by falling membership of it."""
    shares = _with_noise(start, memberships)
    shares = shares[~np.isnan(shares[:, -1])]
    weakness = ((1 - shares.max(axis=1)) * STRENGTHS).astype(np.int64).clip(0, STRENGTHS - 1)
    cells = shares.argmax(axis=1) * STRENGTHS + weakness
    return _gathered(cells, np.ones(len(cells)), shares, len(memberships) - len(cells))


def _numbers(values: np.ndarray) -> np.ndarray:
    """Floats; times become seconds since 1970."""
    if values.dtype.kind == "M":
        return (values.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return values.astype(np.float64)


def place_block(
    start: int,
    memberships: np.ndarray,
    first: np.ndarray,
    second: np.ndarray | None,
    edges: list[np.ndarray],
) -> CellSums:
    """Cells of a grid with these edges on one or two coordinates, numbered row by row."""
    places = [_numbers(values) for values in (first, second) if values is not None]
    rows = np.column_stack([_with_noise(start, memberships), *places])
    rows = rows[np.isfinite(rows).all(axis=1)]
    bins = [
        np.searchsorted(cuts[1:-1], values, side="right")
        for cuts, values in zip(edges, rows.T[-len(edges) :], strict=True)
    ]
    cells = np.ravel_multi_index(bins, [len(cuts) - 1 for cuts in edges])
    return _gathered(np.asarray(cells), np.ones(len(rows)), rows, len(memberships) - len(rows))


@dataclass(frozen=True)
class Extent:
    values: np.ndarray  # ascending: all that a coordinate takes if ``whole``, else its two ends
    whole: bool


def merge_extents(parts: list[Extent], _argument: None) -> Extent:
    values = np.unique(np.concatenate([part.values for part in parts]))
    whole = len(values) <= DISTINCT and all(part.whole for part in parts)
    return Extent(values if whole else values[[0, -1]], whole)


def extent_block(_start: int, values: np.ndarray, _argument: None) -> Extent:
    numbers = _numbers(values)
    return merge_extents([Extent(numbers[np.isfinite(numbers)], True)], None)


@dataclass(frozen=True)
class MemberDraw:
    """Draws up to ``count`` members of each cluster, by position, whatever the chunks."""

    rule: Assignment
    count: int


def merge_draws(parts: list[np.ndarray], job: MemberDraw) -> np.ndarray:
    rows = np.concatenate(parts)
    rows = rows[np.lexsort((scramble(rows[:, 1].astype(np.uint64) + np.uint64(1)), rows[:, 0]))]
    return rows[np.arange(len(rows)) - np.searchsorted(rows[:, 0], rows[:, 0]) < job.count]


def draw_block(start: int, values: np.ndarray, job: MemberDraw) -> np.ndarray:
    """Rows of (cluster, position)."""
    labels = labels_of(job.rule.assign(start, values)[1])
    members = np.flatnonzero(labels >= 0)
    return merge_draws([np.column_stack([labels[members], start + members])], job)


def pick_block(start: int, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The rows at ``positions``, which ascend."""
    first, last = np.searchsorted(positions, [start, start + len(values)])
    return values[positions[first:last] - start]


def merge_picks(parts: list[np.ndarray], _argument: object) -> np.ndarray:
    return np.concatenate(parts)


def changed_block(start: int, values: np.ndarray, stored: np.ndarray, rule: Assignment) -> int:
    """How many objects no longer have the memberships that were stored for them."""
    now = rule.assign(start, values)[1][:, :-1]
    return int((~np.isclose(now, stored, rtol=0, atol=1e-6, equal_nan=True)).any(axis=1).sum())


@dataclass(frozen=True)
class Following:
    rule: Assignment
    sensors: np.ndarray | None  # These are the hashes of the sensors to follow, or None for all.


def follow_block(start: int, values: np.ndarray, sensors: np.ndarray, job: Following) -> np.ndarray:
    """A record for each object of those sensors that has memberships."""
    rows = (
        np.arange(len(values))
        if job.sensors is None
        else np.flatnonzero(np.isin(sensors, job.sensors))
    )
    shares = job.rule.assign(start, values)[1][rows] if len(rows) else np.empty((0, 1))
    columns = [
        ("position", np.int64),
        ("sensor", np.uint64),
        ("label", np.int32),
        ("membership", np.float32),
    ]
    records = np.empty(len(rows), columns)
    records["position"], records["sensor"] = start + rows, sensors[rows]
    records["label"], records["membership"] = labels_of(shares), shares.max(axis=1)
    return records[~np.isnan(records["membership"])]
