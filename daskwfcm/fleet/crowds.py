"""Changes that many sensors make together, but that the fleet's swing does not show.

The swing is one median for all sensors, so it misses a move in which each cluster goes its own way.
"""

import numpy as np

from daskwfcm.fleet import tuning
from daskwfcm.fleet.steps import Patience


def share_of(part: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """How much of the way of ``shift`` (..., F) is covered by ``part``."""
    squares = (shift * shift).sum(axis=-1)
    return (part * shift).sum(axis=-1) / np.where(squares > 0, squares, np.inf)


def _sums_near(values: np.ndarray, windows: np.ndarray, reach: int) -> np.ndarray:
    """For each row, the sum of the rows (n, ...) whose windows are within ``reach`` of its own."""
    order = np.argsort(windows, kind="stable")
    sums = np.concatenate([np.zeros((1, *values.shape[1:])), values[order].cumsum(axis=0)])
    first, last = np.searchsorted(windows[order], [windows - reach, windows + reach + 1])
    return sums[last] - sums[first]


def crowded(changes: np.ndarray, counts: np.ndarray, patience: Patience) -> np.ndarray:
    """(n,) whether each change is one of a crowd's. ``counts`` (T, states) has all objects.

    A crowd is most of the fleet, changing at once in any way. Or it is most of one cluster,
    going the same way at about the same time.
    """
    windows, reach = changes["window"], patience.horizon // 2
    totals = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)])
    starts = (windows - reach).clip(0)
    before = (totals[windows] - totals[starts]) / (windows - starts)[:, None]
    fleet, shifts = before.sum(axis=1), changes["calm_shift"].astype(np.float64)

    # Moves that only follow the swing do not count, as any change may happen to fall among them.
    unexplained = share_of(shifts, changes["shift"].astype(np.float64)) >= tuning.FLEET_SHARE
    at_once = _sums_near(unexplained, windows, patience.min_windows - 1)
    shared = (at_once > tuning.FLEET_SHARE * fleet) & (at_once >= tuning.LEAST_CROWD)

    # Only directions are compared, so that one wild sensor cannot stand for a crowd.
    lengths = np.linalg.norm(shifts, axis=1, keepdims=True)
    directions = shifts / np.where(lengths > 0, lengths, 1)
    for state in np.unique(changes["old"]).tolist():
        rows = changes["old"] == state
        crowd = share_of(_sums_near(directions[rows], windows[rows], reach), directions[rows])
        leaving = _sums_near(np.ones(rows.sum()), windows[rows], reach)
        members = np.maximum(before[rows, state], leaving)
        needed = np.maximum(tuning.FLEET_SHARE * members, tuning.LEAST_CROWD_SHARE * fleet[rows])
        shared[rows] |= (crowd > needed) & (crowd.round() >= tuning.LEAST_CROWD)
    return shared
