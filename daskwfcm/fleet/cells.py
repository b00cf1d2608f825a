"""The few numbers that stand for an object when its sensor is followed through time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from daskwfcm.errors import InputError
from daskwfcm.fleet import tuning
from daskwfcm.kernel.fused import labels_of
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.assignment import Assignment
from daskwfcm.reductions.runs import run_starts

CELL = np.dtype(
    [
        ("level", "f8"),  # the mean of a variable's readings in a window; NaN if there are none
        ("spread", "f4"),  # their standard deviation
        ("count", "f4"),  # how many they are; NaN if the data does not say
        ("zeros", "f2"),  # the share of them that is exactly 0
        ("distinct", "u1"),  # how many of the quantiles differ
        ("signed", "?"),  # whether any is negative
    ]
)
NO_CELL = np.array((np.nan, np.nan, 0, np.nan, 0, False), CELL)
ABSENT = -1  # the window of an object without a time, and the state of one that a model leaves out
_CELLS_AT_ONCE = 8192  # bounds the memory of the work on a block


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep 32 MB of the heap free, so that short-lived arrays take the same pages again.

    Dask's workers tell glibc to hand freed memory back at once, and the page faults then take as
    long as our arithmetic. It cannot hand back what lies below a block that is still in use.
    """
    blocks = [np.empty(2**16, np.uint8) for _ in range(512)]
    blocks = [max(blocks, key=lambda block: block.ctypes.data)]
    yield


def cells_of(values: np.ndarray, counts: np.ndarray | None, quadrature: Quadrature) -> np.ndarray:
    """(n, P) from quantiles (n, P, Q). A cell with any quantile that is not finite is missing."""
    cells, shares = np.empty(values.shape[:2], CELL), quadrature.shares
    with np.errstate(invalid="ignore"):
        values = np.where(np.isinf(values), np.nan, values).astype(np.float64)
        values = values.clip(-tuning.FARTHEST, tuning.FARTHEST)
        # Offsets from one quantile leave a flat cell with its exact value, and no spread at all.
        offsets = values - values[..., :1]
        mean = np.einsum("npq,q->np", offsets, shares)
        offsets -= mean[..., None]
        cells["level"] = values[..., 0] + mean
        cells["spread"] = np.sqrt(np.einsum("npq,npq,q->np", offsets, offsets, shares))
    cells["count"] = np.nan if counts is None else counts
    cells["zeros"] = np.einsum("npq,q->np", values == 0, shares)
    cells["distinct"] = 1 + (values[..., 1:] != values[..., :-1]).sum(axis=2).clip(None, 254)
    cells["signed"] = values[..., 0] < 0
    cells[np.isnan(mean)] = NO_CELL
    return cells


def states_of(memberships: np.ndarray) -> np.ndarray:
    """Each object's *state*, from ``Kernel.assign``: its cluster, or c for noise."""
    states = labels_of(memberships) % memberships.shape[1]
    return np.where(np.isnan(memberships[:, 0]), ABSENT, states)


@dataclass(frozen=True)
class Tracing:
    """How objects become traces. With a model's rule, they have a state and distances too."""

    times: np.ndarray  # (T,) of all windows, ascending
    quadrature: Quadrature
    n_variables: int  # 0 leaves out the cells
    rule: Assignment | None = None

    @property
    def dtype(self) -> np.dtype:
        fields: list[tuple[object, ...]] = [("sensor", "u8"), ("position", "i8"), ("window", "i4")]
        if self.rule is not None:
            fields += [("state", "i4"), ("distances", "f4", (len(self.rule.kernel.centers),))]
        return np.dtype([*fields, ("cells", CELL, (self.n_variables,))])


@reusing_memory()
def trace_block(
    start: int,
    values: np.ndarray,
    counts: np.ndarray | None,
    sensors: np.ndarray,
    times: np.ndarray,
    job: Tracing,
) -> np.ndarray:
    """(n,) the trace of each object."""
    traces = np.zeros(len(values), job.dtype)
    traces["sensor"], traces["position"] = sensors, start + np.arange(len(values))
    traces["window"] = np.where(np.isnan(times), ABSENT, np.searchsorted(job.times, times))
    step = max(1, _CELLS_AT_ONCE // values.shape[1])
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        if job.n_variables:
            given = None if counts is None else counts[rows]
            traces["cells"][rows] = cells_of(values[rows], given, job.quadrature)
        if job.rule is not None:
            distances, memberships = job.rule.assign(start + first, values[rows])
            traces["distances"][rows] = distances.clip(None, tuning.FARTHEST**2)
            traces["state"][rows] = states_of(memberships)
    return traces


def trace_rows(
    rows: np.ndarray,
    start: int,
    values: np.ndarray,
    counts: np.ndarray | None,
    sensors: np.ndarray,
    times: np.ndarray,
    job: Tracing,
) -> np.ndarray:
    """The traces of some rows of a block."""
    given = None if counts is None else counts[rows]
    traces = trace_block(0, values[rows], given, sensors[rows], times[rows], job)
    traces["position"] = start + rows
    return traces


def reported(traces: np.ndarray) -> np.ndarray:
    """(n,) whether each trace has a time and any readings."""
    if not traces["cells"].shape[1]:
        return (traces["window"] != ABSENT) & (traces["state"] != ABSENT)
    return (traces["window"] != ABSENT) & (traces["cells"]["distinct"] > 0).any(axis=1)


class RepeatedWindowError(InputError):
    """Two objects, at the positions in ``args``, have the same sensor and window."""

    def __str__(self) -> str:
        return (
            f"The objects at positions {self.args[0]} and {self.args[1]} have the same sensor and "
            "window. Drop one, or name the coordinates that identify a sensor with object=."
        )


def in_order(traces: np.ndarray) -> np.ndarray:
    """The traces that were reported, by sensor and then by time."""
    order = np.lexsort((traces["window"], traces["sensor"]))
    traces = traces.take(order[reported(traces)[order]])
    repeats = np.flatnonzero((np.diff(traces["sensor"]) == 0) & (np.diff(traces["window"]) == 0))
    if len(repeats):
        raise RepeatedWindowError(*sorted(traces["position"][repeats[0] :][:2].tolist()))
    return traces


def batches(traces: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ordered traces as (S, L), filled up with each sensor's last, and the true lengths (S,).

    L follows from a sensor's own length, so its results do not depend on the rest of its batch.
    """
    starts = run_starts(traces["sensor"])
    lengths = np.diff(starts, append=len(traces))
    grain = 2 ** np.maximum(np.log2(lengths).astype(int) - 3, 0)
    padded = -(-lengths // grain) * grain
    for length in np.unique(padded).tolist():
        alike = np.flatnonzero(padded == length)
        step = max(1, tuning.CELLS_PER_BATCH // (length * traces["cells"].shape[1]))
        for at in range(0, len(alike), step):
            own = alike[at : at + step]
            rows = starts[own, None] + np.minimum(np.arange(length), lengths[own, None] - 1)
            yield traces.take(rows), lengths[own]
