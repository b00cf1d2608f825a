"""What a cell's quantiles say about the readings that they were taken from.

The distance treats a cell as linear between its levels and flat outside them. That leaves out the
most extreme readings, and so gives twelve months of rain a mean that is several percent too low.
Where the number of readings is known, descriptions do better. A few readings are recovered exactly,
and many get exponential tails. A cell is then a set of weighted points.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

TAIL = 0.05  # This is the level at which tails are compared.
TRAITS = ("mean", "spread", "lower_tail", "upper_tail")
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # These two points integrate a square exactly.
_WORST_CONDITION = 50  # Beyond this, recovering readings would blow up the rounding of float32.
_ROUNDING = 2e-5  # This is that rounding, blown up, as a share of a cell's largest value.
_CELLS_AT_ONCE = 4096


def interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The matrix (known, wanted) that interpolates linearly, and is flat outside."""
    places = np.interp(wanted, known, np.arange(len(known)))
    return np.asarray((1 - np.abs(np.arange(len(known))[:, None] - places)).clip(0))


def population_levels(levels: np.ndarray, count: int) -> np.ndarray:
    """The share of readings below each quantile: NumPy puts level 0 at the first of them."""
    return levels if count < 2 else (levels * (count - 1) + 0.5) / count


@dataclass(frozen=True)
class _Rule:
    matrix: np.ndarray  # (Q, K) gives points from quantiles.
    shares: np.ndarray  # (K,)
    back: np.ndarray | None = None  # (K, Q) gives the quantiles again, if points are readings.


def _linear(levels: np.ndarray) -> _Rule:
    edges = np.r_[0, levels, 1]
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS
    return _Rule(interpolation(nodes.ravel(), levels), np.repeat(np.diff(edges) / 2, 2))


def _reach(levels: np.ndarray, count: int) -> float:
    """By how many last steps the last point must move, for exponential readings' mean to hold."""
    rule, ranks = _linear(population_levels(levels, count)), levels * (count - 1) + 1
    below = np.floor(ranks)
    # The k-th of n has the mean 1/n + ... + 1/(n − k + 1), which is nearly a logarithm.
    expected = np.log((count + 0.5) / (count - below + 0.5 + 0.06 / (1 + count - below)))
    expected += (ranks - below) / (count - below).clip(1)
    lacking = 1 - expected @ rule.matrix @ rule.shares
    return float(max(lacking, 0) / (rule.shares[-1] * (expected[-1] - expected[-2])))


@lru_cache(256)
def _integrating(given: tuple[float, ...], count: int) -> _Rule:
    levels = np.array(given)
    rule = _linear(population_levels(levels, count))
    if count > 1 and len(levels) > 1:
        for end, inner, outward in ((0, 1, 1 - levels[::-1]), (-1, -2, levels)):
            if outward[-1] < 1:  # Otherwise that quantile is the last reading.
                rule.matrix[[end, inner], end] += _reach(outward, count) * np.array([1, -1])
    return rule


@lru_cache(256)
def _recovering(given: tuple[float, ...], count: int) -> _Rule | None:
    if not 0 < count <= len(given):
        return None
    back = interpolation(np.array(given), np.linspace(0, 1, count))
    if np.linalg.cond(back) > _WORST_CONDITION:
        return None
    return _Rule(np.linalg.pinv(back), np.full(count, 1 / count), back)


def points_of(
    levels: np.ndarray, cells: np.ndarray, counts: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For cells (n, Q) with data, yield some rows, their points (rows, K), and the shares (K,)."""
    given, sizes = tuple(levels.tolist()), _rounded(counts, cells.shape)
    for size in np.unique(sizes).tolist():
        alike, exact = np.flatnonzero(sizes == size), _recovering(given, size)
        for rows in np.array_split(alike, -(-len(alike) // _CELLS_AT_ONCE)):
            values, rule = cells[rows].astype(np.float64), _integrating(given, size)
            if exact is not None and exact.back is not None:
                points = _applied(exact, values)
                rounding = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
                fits = (np.abs(points @ exact.back - values) <= rounding).all(axis=1)
                points[np.abs(points) < rounding] = 0
                yield rows[fits], points[fits], exact.shares
                # The others were not taken from so many readings, as those of a histogram are not.
                rows, values, rule = rows[~fits], values[~fits], _integrating(given, 0)
            points = _applied(rule, values)
            floors = np.where(values[:, :1] >= 0, 0, -np.inf)
            yield rows, np.maximum(points, floors, out=points), rule.shares


def _applied(rule: _Rule, values: np.ndarray) -> np.ndarray:
    """Working from the first quantile leaves a flat cell exactly flat."""
    points: np.ndarray = (values - values[:, :1]) @ rule.matrix
    points += values[:, :1]
    return points


def _rounded(counts: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """The counts, of which large ones are rounded to share a rule. 0 stands for unknown."""
    if counts is None:
        return np.zeros(shape[0], np.int64)
    known = np.nan_to_num(counts.astype(float)).clip(0, 1e9)
    coarse = 2 ** (np.round(2 * np.log2(known.clip(1))) / 2)
    return np.where(known > 2 * shape[1], coarse, known).round().astype(np.int64)


def means_of(levels: np.ndarray, values: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """(n, P) nearly the means of ``traits_of``, in a fraction of its time."""
    cells, given = values.reshape(-1, len(levels)), tuple(levels.tolist())
    sizes, which = np.unique(
        _rounded(None if counts is None else counts.ravel(), cells.shape), return_inverse=True
    )
    rules = (_integrating(given, size) for size in sizes.tolist())
    shares = np.reshape([rule.matrix @ rule.shares for rule in rules], (-1, len(levels)))
    shares[:, 0] += 1 - shares.sum(axis=1)
    each = shares[which] if len(sizes) != 1 else np.broadcast_to(shares, cells.shape)
    return np.asarray(np.einsum("kq,kq->k", cells, each).reshape(values.shape[:2]))


def traits_of(levels: np.ndarray, values: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """(n, P, 4) the ``TRAITS`` of each cell, or NaN. A tail is measured from the median."""
    cells = values.reshape(-1, len(levels))
    traits = np.full((len(cells), len(TRAITS)), np.nan)
    present = np.flatnonzero(~np.isnan(cells.sum(axis=1)))
    cells = cells if len(present) == len(cells) else cells[present]
    sizes = None if counts is None else counts.ravel()[present]
    for rows, points, shares in points_of(levels, cells, sizes):
        firsts = points[:, 0].copy()
        points -= firsts[:, None]
        means = points @ shares
        points -= means[:, None]
        traits[present[rows], 0] = firsts + means
        traits[present[rows], 1] = np.sqrt(np.square(points, out=points) @ shares)
    marks = interpolation(np.array([TAIL, 0.5, 1 - TAIL]), levels)
    traits[present, 2:] = (cells - cells[:, :1]) @ np.diff(marks)
    return traits.reshape(*values.shape[:2], len(TRAITS))
