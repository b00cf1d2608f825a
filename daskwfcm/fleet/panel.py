"""A panel of the fleet's sensors, among which each sensor finds its peers."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.cells import Tracing, trace_rows
from daskwfcm.fleet.timeline import Timeline
from daskwfcm.reductions.runs import run_starts


@dataclass(frozen=True)
class Sampling:
    """In each window, take the ``size`` sensors whose keys have the lowest hashes.

    So the panel keeps its members while they report, whatever the order and the chunks.
    """

    tracing: Tracing
    size: int

    @classmethod
    def of(cls, tracing: Tracing, timeline: Timeline) -> "Sampling":
        """The size does not depend on the number of windows, so it stays as a store grows."""
        fitting = tuning.PANEL_CELLS_PER_DAY / (tracing.n_variables * timeline.per_day)
        return cls(tracing, int(np.clip(fitting, tuning.SMALLEST_PANEL, tuning.LARGEST_PANEL)))


def _lowest(windows: np.ndarray, sensors: np.ndarray, size: int) -> np.ndarray:
    """The rows of the lowest sensors in each window, by window and then by sensor."""
    order = np.lexsort((sensors, windows))
    return order[np.arange(len(order)) - np.searchsorted(windows[order], windows[order]) < size]


def sample_block(
    start: int,
    values: np.ndarray,
    counts: np.ndarray | None,
    sensors: np.ndarray,
    times: np.ndarray,
    job: Sampling,
) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values).all(axis=2).any(axis=1))
    rows = rows[_lowest(times[rows], sensors[rows], job.size)]
    return trace_rows(rows, start, values, counts, sensors, times, job.tracing)


def merge_samples(parts: list[np.ndarray], job: Sampling) -> np.ndarray:
    traces = np.concatenate(parts)
    return traces[_lowest(traces["window"], traces["sensor"], job.size)]


def _seats(traces: np.ndarray, size: int) -> np.ndarray:
    """(n,) each trace's column, or −1. Newcomers take the seats of those long silent."""
    members, firsts, member = np.unique(traces["sensor"], return_index=True, return_inverse=True)
    if len(members) <= size:
        return np.argsort(np.argsort(firsts))[member]
    seat_of, holders = np.full(len(members) + 1, -1), np.full(size, -1)
    seen, seats = np.full(size, -tuning.SEAT_KEPT - 1), []
    for t, present in enumerate(np.split(member, run_starts(traces["window"])[1:])):
        seen[seat_of[present][seat_of[present] >= 0]] = t
        free = np.flatnonzero(seen < t - tuning.SEAT_KEPT)
        new = present[seat_of[present] < 0][: len(free)]
        free = free[np.argsort(seen[free], kind="stable")[: len(new)]]
        seat_of[holders[free]] = -1
        seat_of[new], holders[free], seen[free] = free, new, t
        seats.append(seat_of[present])
    return np.concatenate(seats)


def rhythm(level: np.ndarray) -> np.ndarray:
    """(..., L) whether each level rose (1) or fell (−1) from the window before; 0 if unknown.

    Signs alone keep a few large changes, such as faults, from deciding who resembles whom.
    """
    return robust.filled(np.sign(level - robust.earlier(level))).astype(np.float32)


@dataclass(frozen=True)
class Panel:
    """The cells of K sensors in all T windows; NaN where there is none."""

    timeline: Timeline
    sensors: np.ndarray  # (K, T) who has each seat
    level: np.ndarray  # (P, K, T)
    spread: np.ndarray
    zeros: np.ndarray
    count: np.ndarray
    rhythm: np.ndarray  # (P, T, K)
    due: np.ndarray  # (T,) how many windows a sensor could have sent before each
    lapses: np.ndarray  # (T,) how often a sensor has fallen silent so far, within bounds

    @classmethod
    def of(cls, traces: np.ndarray, timeline: Timeline, size: int) -> "Panel":
        seats = _seats(traces, size)
        traces, seats = traces[seats >= 0], seats[seats >= 0]
        shape = (traces["cells"].shape[1], seats.max() + 1, len(timeline))
        sensors, fields = np.zeros(shape[1:], np.uint64), []
        sensors[seats, traces["window"]] = traces["sensor"]
        for name in ("level", "spread", "zeros", "count"):
            fields.append(np.full(shape, np.nan, np.float32))
            fields[-1][:, seats, traces["window"]] = traces["cells"][name].T
        level, spread, zeros, count = fields
        rhythms = np.ascontiguousarray(rhythm(level).swapaxes(1, 2))
        present = np.asarray(np.isfinite(level).any(axis=0))
        # A window that the whole fleet lacks is no sensor's fault, unless the fleet is one sensor.
        lone = present.sum(axis=0) == 1
        due = np.r_[0, np.where(lone[1:] & lone[:-1], np.diff(timeline.slots), 1).cumsum()]
        fallen = (robust.earlier(present, False) & ~present).sum(axis=0).cumsum()
        members = np.logical_or.accumulate(present, axis=1).sum(axis=0).clip(1)
        lapses = ((1 + fallen) / members).clip(tuning.FEWEST_LAPSES, 1)
        return cls(timeline, sensors, level, spread, zeros, count, rhythms, due, lapses)
