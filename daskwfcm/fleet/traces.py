"""The few numbers that stand for an object when its sensor is followed through time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskwfcm.errors import InputError
from daskwfcm.fleet import tuning
from daskwfcm.kernel.fused import Kernel, embed, labels_of
from daskwfcm.reductions.assignment import Assignment
from daskwfcm.reductions.runs import runs_by_length

ABSENT = -1  # the state of an object that the model leaves out, or that has no time
_ROWS_AT_ONCE = 4096  # bounds the memory of the embedded rows


@dataclass(frozen=True)
class Chart:
    """F coordinates in which the model's distances nearly hold.

    Each variable has its location, its shape along the directions that the prototypes span, and
    the length of the rest of its shape. A *state* is a cluster, or c for noise.
    """

    kernel: Kernel
    directions: np.ndarray  # (P, Q, k) orthonormal
    origin: np.ndarray  # (P, k + 2)
    unit: np.ndarray  # (P, 1)

    @classmethod
    def of(cls, kernel: Kernel) -> "Chart":
        shapes = kernel.centers[..., :-1].transpose(1, 2, 0)
        directions = np.linalg.svd(shapes, full_matrices=False)[0][..., : tuning.SHAPE_DIRECTIONS]
        sizes = np.abs(kernel.centers).max(axis=(0, 2))[:, None]
        origin = _project(kernel.centers, directions).mean(axis=0)
        return cls(kernel, directions, origin, np.where(sizes > 0, sizes, 1.0))

    def place(self, embedded: np.ndarray) -> np.ndarray:
        """(n, F) from embedded rows (n, P, Q + 1); NaN for a missing cell."""
        points = (_project(embedded, self.directions) - self.origin) / self.unit
        return points.reshape(-1, self.origin.size).clip(-tuning.FARTHEST, tuning.FARTHEST)

    @property
    def components(self) -> np.ndarray:
        """(F,) the component that each coordinate belongs to: 2p for location, 2p + 1 for shape."""
        variables, each = self.origin.shape
        return (2 * np.arange(variables)[:, None] + (np.arange(each) > 0)).ravel()

    @property
    def centers(self) -> np.ndarray:
        return self.place(self.kernel.centers)

    @property
    def n_states(self) -> int:
        return len(self.kernel.centers) + bool(np.isfinite(self.kernel.noise))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(..., states) squared distances of points (..., F), scaled up for missing cells."""
        kernel, centers = self.kernel, self.centers
        metric = (kernel.metric * self.unit**2).reshape(len(centers), -1)[:, self.components]
        present, known = np.isfinite(points), np.nan_to_num(points)
        squares = (
            known**2 @ metric.T
            - 2 * known @ (metric * centers).T
            + present @ (metric * centers**2).T
        )
        counted = np.repeat(kernel.counted, self.origin.shape[1])
        squares *= counted.sum() / (present & counted).sum(axis=-1, keepdims=True).clip(1)
        noise = np.full((*squares.shape[:-1], self.n_states - len(centers)), kernel.noise)
        return np.concatenate([squares, noise], axis=-1)

    def ways(self) -> np.ndarray:
        """(states, states) by how much two distances differ for an object clearly in one state."""
        c = len(self.kernel.centers)
        between = self.distances(self.centers)[:, :c]
        ways = np.full((self.n_states,) * 2, tuning.WAY_TO_NOISE * self.kernel.noise)
        ways[:c, :c] = np.minimum(between, between.T)
        return np.where(ways > 0, ways, np.inf)


def _project(embedded: np.ndarray, directions: np.ndarray) -> np.ndarray:
    shapes = embedded[..., :-1].swapaxes(0, 1)
    along = shapes @ directions
    rest = np.einsum("pnq,pnq->pn", shapes, shapes) - np.einsum("pnk,pnk->pn", along, along)
    parts = [embedded[..., -1:], along.swapaxes(0, 1), np.sqrt(rest.clip(0)).T[..., None]]
    return np.concatenate(parts, axis=-1)


def states_of(memberships: np.ndarray) -> np.ndarray:
    """Each object's state, from ``Kernel.assign``."""
    states = labels_of(memberships) % memberships.shape[1]
    return np.where(np.isnan(memberships[:, 0]), ABSENT, states)


@dataclass(frozen=True)
class Tracing:
    """How objects become traces. Without a chart, a trace has no point."""

    rule: Assignment
    times: np.ndarray  # (T,) of all windows, ascending
    chart: Chart | None

    @property
    def dtype(self) -> np.dtype:
        width = 0 if self.chart is None else self.chart.origin.size
        labels = [("sensor", "u8"), ("position", "i8"), ("window", "i4"), ("state", "i4")]
        return np.dtype([*labels, ("point", "f4", (width,))])


def trace_block(
    start: int, values: np.ndarray, sensors: np.ndarray, times: np.ndarray, job: Tracing
) -> np.ndarray:
    """(n,) the trace of each object."""
    traces, kernel = np.zeros(len(values), job.dtype), job.rule.kernel
    traces["sensor"], traces["position"] = sensors, start + np.arange(len(values))
    traces["window"] = np.searchsorted(job.times, times)
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        cells = job.rule.prepare(start + first, values[rows])
        traces["state"][rows] = states_of(kernel.assign(cells)[1])
        if job.chart is not None:
            traces["point"][rows] = job.chart.place(embed(kernel.quadrature, cells))
    traces["state"][np.isnan(times)] = ABSENT
    return traces


class RepeatedWindowError(InputError):
    """Two objects, at the positions in ``args``, have the same sensor and window."""


def in_order(traces: np.ndarray) -> np.ndarray:
    """The traces that have a state, by sensor and then by time."""
    order = np.lexsort((traces["window"], traces["sensor"]))
    traces = traces[order[traces["state"][order] != ABSENT]]
    repeats = np.flatnonzero((np.diff(traces["sensor"]) == 0) & (np.diff(traces["window"]) == 0))
    if len(repeats):
        raise RepeatedWindowError(*sorted(traces["position"][repeats[0] :][:2].tolist()))
    return traces


def batches(traces: np.ndarray) -> Iterator[np.ndarray]:
    """(sensors, windows) arrays of ordered traces, in which all sensors have equally many."""
    for rows in runs_by_length(traces["sensor"]):
        step = max(1, tuning.NUMBERS_PER_BATCH // (rows.shape[1] * traces["point"].shape[1]))
        for at in range(0, len(rows), step):
            yield traces[rows[at : at + step]]
