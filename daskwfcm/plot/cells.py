"""Cut the objects' times into the periods of a timeline, and their places into a map's cells."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from daskwfcm.reductions.tallies import DISTINCT, Extent

_PERIODS = 120  # of a timeline, at most
_SECONDS = {"second": 1, "10 seconds": 10, "minute": 60, "10 minutes": 600, "hour": 3600}
_SECONDS |= {"6 hours": 6 * 3600, "day": 86400}
_CALENDAR = {"week": ("W", 7), "month": ("M", 30.4), "quarter": ("Q", 91.3), "year": ("Y", 0)}
_CELLS, _SIDE = 2**17, 256  # of a map: in all if it is exact, and along a side if it is not


def as_dates(seconds: np.ndarray | list[float]) -> np.ndarray:
    return np.round(np.asarray(seconds) * 1e6).astype(np.int64).astype("M8[us]")


def as_years(dates: np.ndarray) -> np.ndarray:
    """Dates of a model calendar as years with a fraction."""

    def year_of(date: Any) -> float:
        start = type(date)(
            date.year, 1, 1, calendar=date.calendar, has_year_zero=date.has_year_zero
        )
        return float(date.year + (date - start) / (start.replace(year=date.year + 1) - start))

    codes, distinct = pd.factorize(dates)
    return np.asarray(np.array([*map(year_of, distinct), np.nan])[codes])


def periods(extent: Extent, dated: bool) -> tuple[np.ndarray, str]:
    """The edges of a timeline's periods, and their name if they join several times."""
    times = extent.values
    first, last = times[0], times[-1]
    if extent.whole and len(times) <= _PERIODS:
        gaps = np.diff(times)
        usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 86400 if dated else 1
        ends = times[np.r_[gaps > 1.5 * usual, True]] + usual  # a gap in the data stays a gap
        return np.union1d(times, ends), ""
    if dated:
        name, step = next(
            ((name, step) for name, step in _SECONDS.items() if last - first < step * _PERIODS),
            ("", 0.0),
        )
    else:
        ticks = MaxNLocator(_PERIODS, steps=[1, 2, 5, 10]).tick_values(first, last)
        step = ticks[1] - ticks[0]
        name = f"{step:g}"
    if step:
        return step * np.arange(first // step, last // step + 2), name
    name, code = next(
        (name, code)
        for name, (code, days) in _CALENDAR.items()
        if not days or last - first < days * 86400 * _PERIODS
    )
    start, end = (pd.Period(time, code) for time in pd.DatetimeIndex(as_dates([first, last])))
    days = pd.period_range(start, end + 1).asfreq("D", "start")
    return days.asi8 * 86400.0, name


def _with_empty_rows(extent: Extent) -> Extent:
    """Put back the rows of a regular grid in which no object lies, so that they stay blank."""
    if not extent.whole or len(extent.values) < 3:
        return extent
    gaps = np.diff(extent.values)
    steps = gaps / np.quantile(gaps, 0.25, method="lower")
    is_whole = np.abs(steps - steps.round()) < 0.1
    places = np.r_[0, np.where(is_whole, steps.round().clip(1), 1).cumsum()]
    if is_whole.mean() < 0.8 or places[-1] > DISTINCT:
        return extent
    return Extent(np.interp(np.arange(places[-1] + 1), places, extent.values), True)


def cell_edges(extents: list[Extent]) -> list[np.ndarray]:
    """Edges for a map. A cell holds one point of a grid, or in a large grid equally many."""
    extents = [_with_empty_rows(extent) for extent in extents]
    exact = math.prod(len(e.values) if e.whole else _SIDE for e in extents) <= _CELLS
    edges = []
    for extent in extents:
        values = extent.values
        if not extent.whole:
            edges.append(np.linspace(values[0], values[-1], _SIDE + 1))
        elif len(values) == 1:
            edges.append(values[0] + np.array([-0.5, 0.5]))
        else:
            padded = np.pad(values, 1, "reflect", reflect_type="odd")
            cuts = (padded[:-1] + padded[1:]) / 2
            edges.append(np.r_[cuts[: -1 : 1 if exact else -(-len(values) // _SIDE)], cuts[-1]])
    return edges
