"""What the fleet does as a whole in each window, from a panel of its sensors."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import tuning
from daskwfcm.fleet.traces import ABSENT, Chart, Tracing, trace_block
from daskwfcm.reductions.runs import run_starts


@dataclass(frozen=True)
class Panel:
    """In each window, the traces of the sensors whose keys have the lowest hashes.

    So the panel keeps its members while they report, whatever the order and the chunks.
    """

    traces: np.ndarray  # by window, and then by sensor
    counts: np.ndarray  # (T, c + 1) the objects of the whole fleet in each state


def _ranks(ordered: np.ndarray) -> np.ndarray:
    """Each row's place among the rows with its value."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def _lowest(traces: np.ndarray, job: Tracing) -> np.ndarray:
    fitting = tuning.PEER_NUMBERS // (len(job.times) * traces["point"].shape[1])
    order = np.lexsort((traces["sensor"], traces["window"]))
    size = np.clip(fitting, tuning.LEAST_PEERS, tuning.MOST_PEERS)
    return traces[order[_ranks(traces["window"][order]) < size]]


def panel_block(
    start: int, values: np.ndarray, sensors: np.ndarray, times: np.ndarray, job: Tracing
) -> Panel:
    traces = trace_block(start, values, sensors, times, job)
    traces = traces[traces["state"] != ABSENT]
    counts = np.zeros((len(job.times), len(job.rule.kernel.centers) + 1), np.int32)
    np.add.at(counts, (traces["window"], traces["state"]), 1)
    return Panel(_lowest(traces, job), counts)


def merge_panels(parts: list[Panel], job: Tracing) -> Panel:
    traces = np.concatenate([part.traces for part in parts])
    return Panel(_lowest(traces, job), np.sum([part.counts for part in parts], axis=0))


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The median of what is not NaN; NaN, and no warning, where that is nothing."""
    ordered, count = np.sort(values, axis), np.isfinite(values).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, axis) for at in ((count - 1) // 2, count // 2))
    return ((low + high) / 2).squeeze(axis)


def _group_medians(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """(count, F) the medians of rows (n, F) in each group; NaN for an empty one."""
    order = np.argsort(groups, kind="stable")
    starts = run_starts(groups[order])
    sizes, medians = np.diff(np.r_[starts, len(order)]), np.full((count, values.shape[1]), np.nan)
    for size in np.unique(sizes).tolist():
        rows = order[starts[sizes == size, None] + np.arange(size)]
        medians[groups[rows[:, 0]]] = median(values[rows], axis=1)
    return medians


def _variances(gaps: np.ndarray) -> np.ndarray:
    """(F,) mean squares of gaps (n, F), with the largest few cut down."""
    squares = np.nan_to_num(gaps) ** 2
    capped = np.minimum(squares, np.quantile(squares, 1 - tuning.SPREAD_TRIM, axis=0))
    # What is constant in nearly all objects, as rain can be, has its spread in the others.
    squares = np.where(capped.any(axis=0), capped, squares)
    return squares.sum(axis=0) / np.isfinite(gaps).sum(axis=0).clip(1)


@dataclass(frozen=True)
class Peers:
    """The fleet's swing, and the sizes against which a sensor's change is measured."""

    members: np.ndarray  # the panel's sensors, ascending; a sensor's place here gives its fold
    swings: np.ndarray  # (folds, T, F) how far the sensors outside a fold are from their usual
    within: np.ndarray  # (F,) the spread of each coordinate's component within clusters
    departure: np.ndarray  # (F,) the least step that is a change within one cluster

    @classmethod
    def of(cls, panel: Panel, chart: Chart, shares: np.ndarray, rounding: np.ndarray) -> "Peers":
        """``shares`` (c,) are the clusters' sizes, and ``rounding`` (P,) that of the data."""
        traces, n_windows = panel.traces, len(panel.counts)
        points, windows = traces["point"].astype(np.float64), traces["window"]
        members, member = np.unique(traces["sensor"], return_inverse=True)
        # A median polish: point = the sensor's own level + the window's swing + a remainder.
        # Without the levels, the swing would jump whenever a sensor joins or is silent.
        swing = np.zeros((n_windows, points.shape[1]))
        for _ in range(tuning.POLISH_SWEEPS):
            levels = _group_medians(points - swing[windows], member, len(members))
            unusual = points - levels[member]
            swing = _group_medians(unusual, windows, n_windows)
        outside = (member % tuning.FOLDS != fold for fold in range(tuning.FOLDS))
        swings = [_group_medians(unusual[rows], windows[rows], n_windows) for rows in outside]

        components, centers = chart.components, chart.centers
        usual = _group_medians(points, traces["state"], chart.n_states)
        scatter = _variances(points - usual[traces["state"]])
        between = shares @ (centers - shares @ centers) ** 2
        # Differences below this are the rounding of the data, or that of the points.
        widths = np.linalg.norm(chart.origin[:, 1:] / chart.unit, axis=1)
        sizes = np.abs(centers).max(axis=0) + widths[components // 2]
        floor = 4 * np.maximum(rounding[components // 2], np.finfo(np.float32).eps * sizes)
        within, overall, noise = (
            np.maximum(np.bincount(components, variance)[components] ** 0.5, floor)
            for variance in (scatter, scatter + between, _variances(unusual - swing[windows]))
        )
        departure = np.maximum(tuning.DEPARTURE_SPREADS * overall, tuning.DEPARTURE_NOISES * noise)
        return cls(members, np.array(swings, np.float32), within, departure)

    def swing(self, traces: np.ndarray) -> np.ndarray:
        """(sensors, windows, F) the swing that each trace of a batch meets; NaN without peers."""
        folds = np.searchsorted(self.members, traces["sensor"][:, :1]) % tuning.FOLDS
        return self.swings[folds, traces["window"]].astype(np.float64)

    def following(self, points: np.ndarray, swing: np.ndarray) -> np.ndarray:
        """(sensors, 1, F) how far each sensor follows the swing, from 0 to 1.

        It is the slope of its steps from window to window on those of the swing. It is 0 unless
        their signs agree more often than by chance, so one step of the fleet cannot set it.
        """
        most = tuning.LARGEST_STEP * self.departure
        own, theirs = (np.diff(series, axis=1).clip(-most, most) for series in (points, swing))
        products = np.nan_to_num(own * theirs)
        squares = np.sum(theirs**2, axis=1, where=np.isfinite(own + theirs))
        slopes = products.sum(axis=1) / np.where(squares > 0, squares, np.inf)
        chance = np.sqrt(np.count_nonzero(products, axis=1))
        follows = np.sign(products).sum(axis=1) >= tuning.LEAST_AGREEMENT * chance
        return (slopes.clip(0, 1) * follows)[:, None]
