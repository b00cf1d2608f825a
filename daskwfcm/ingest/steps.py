"""Steps: the change from one reading to the next, in standard deviations of the cell."""

import numpy as np

from daskwfcm.reductions.runs import is_run_start, run_starts

# An interval is a gap if it is over this many times the lower quartile of its series' intervals.
# That allows for unsteady clocks and short months, and holds until three rows in four are absent.
_GAP = 1.5
# A cell is flat if its standard deviation is below this share of its mean. Rises carry the
# rounding of their totals, which are far larger than they are.
_FLAT, _FLAT_RISES = 1e-12, 1e-7


def _are_gaps(series: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """``series`` is sorted, and says whose each interval is."""
    if intervals.max() <= _GAP * intervals.min():
        return np.zeros(len(series), bool)
    starts = run_starts(series)
    sizes = np.diff(starts, append=len(series))
    usual = intervals[np.lexsort((intervals, series))[starts + (sizes - 1) // 4]]
    return intervals > _GAP * np.repeat(usual, sizes)


def _means(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of each group's values, or NaN if all are."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, np.where(present, values, 0)) / np.bincount(groups, present)


def _deviations(cells: np.ndarray, values: np.ndarray, flat: float) -> np.ndarray:
    """The standard deviation of each cell. It is infinite for a flat one, whose steps are 0."""
    means = _means(cells, values)
    errors = values - means[cells]
    # The mean of the errors takes out the rounding of the first mean.
    deviations = np.sqrt(np.maximum(_means(cells, errors**2) - _means(cells, errors) ** 2, 0))
    return np.where(deviations > flat * np.abs(means), deviations, np.inf)


def steps_of(
    series: np.ndarray,
    parts: np.ndarray | None,
    times: np.ndarray,
    values: np.ndarray,
    are_rises: bool = False,
) -> np.ndarray:
    """The step that ends at each reading, or NaN. The readings may come in any order.

    A series is one variable of one object, and each of its ``parts`` of a cycle is a cell.
    Readings at one time count as their mean, and the first of them gets the step.

    >>> readings = np.array([0.0, 4.0, np.nan, 4.0, 0.0])
    >>> steps_of(np.zeros(5, int), None, np.arange(5.0), readings).tolist()
    [nan, 2.0, nan, nan, -2.0]
    """
    steps, rows = np.full(len(values), np.nan), np.arange(len(values))
    onward = np.diff(series)
    if ((onward < 0) | ((onward == 0) & (np.diff(times) < 0))).any():
        rows = np.lexsort((times, series))
    series, times, values = series[rows], times[rows], values[rows].astype(np.float64)
    cells = series.astype(np.int64)
    if parts is not None:
        cells = cells * (int(parts.max(initial=0)) + 2) + parts[rows] + 1
    deviations = _deviations(cells, values, _FLAT_RISES if are_rises else _FLAT)

    if not (is_new := is_run_start(series, times)).all():
        values = _means(np.cumsum(is_new) - 1, values)
        rows, series, times, cells = (array[is_new] for array in (rows, series, times, cells))
    later = np.flatnonzero(~is_run_start(series))
    if len(later):
        is_gap = _are_gaps(series[later], times[later] - times[later - 1])
        later = later[~is_gap & (cells[later] == cells[later - 1])]
        steps[rows[later]] = (values[later] - values[later - 1]) / deviations[cells[later]] + 0.0
    return steps
