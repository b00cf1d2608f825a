"""Rows that have been read, as arrays, and how several readings in a row become several rows."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.data.windows import TICK
from daskwfcm.data.zones import Offsets, Zone
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.limits import MAX_VARIABLES
from daskwfcm.ingest.tables.keys import TEXT, distinct
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import UNFINISHED, Raw

_LISTS = ("values", "extras", "attached")
_SINGLES = ("variable", "times", "parts")


@dataclass(frozen=True)
class Readings:
    """All arrays have an entry for each row."""

    keys: pa.Table  # This has one row for each object, and is sorted.
    codes: np.ndarray  # This is each row's place in ``keys``.
    values: list[np.ndarray]
    extras: list[np.ndarray] = field(default_factory=list)  # These are levels or edges.
    attached: list[np.ndarray] = field(default_factory=list)
    variable: np.ndarray | None = None  # In a long table, this is each row's place in ``names``.
    times: np.ndarray | None = None  # These are microseconds since 1970.
    names: Sequence[Column] = ()
    parts: np.ndarray | None = None  # This is each row's part of the cycle, or -1.

    def with_rows(
        self, keys: pa.Table, codes: np.ndarray, pick: Callable[[np.ndarray], np.ndarray]
    ) -> "Readings":
        """Other objects, whose rows ``pick`` takes from each of our arrays."""
        lists = {name: [pick(array) for array in getattr(self, name)] for name in _LISTS}
        singles = {n: pick(array) for n in _SINGLES if (array := getattr(self, n)) is not None}
        return replace(self, keys=keys, codes=codes, **lists, **singles)  # type: ignore[arg-type]

    @staticmethod
    def join(parts: Sequence["Readings"]) -> "Readings":
        """One after the other. The parts number their variables alike."""
        first = parts[0]
        if len(parts) == 1:
            return first
        keys, places = distinct(pa.concat_tables([part.keys for part in parts]).columns)
        starts = np.cumsum([0, *(len(part.keys) for part in parts)])
        codes = [places[start:][part.codes] for start, part in zip(starts, parts, strict=False)]
        joined: dict[str, object] = {"keys": keys, "codes": np.concatenate(codes)}
        for name in _LISTS:
            same = zip(*(getattr(part, name) for part in parts), strict=True)
            joined[name] = [np.concatenate(arrays) for arrays in same]
        for name in _SINGLES:
            if getattr(first, name) is not None:
                joined[name] = np.concatenate([getattr(part, name) for part in parts])
        return replace(first, **joined)  # type: ignore[arg-type]

    def named(self, variables: Sequence[Column]) -> "Readings":
        """Number the names of a long table by their place among all the variables."""
        if not self.names:
            return self
        places = pd.Index(variables).get_indexer(self.names).astype(np.int16)
        return replace(self, variable=places[self.variable], names=())


def key_arrays(keys: pa.Table, layout: Layout) -> list[np.ndarray]:
    """The keys as NumPy arrays, the last being the start of the window if there is one."""
    arrays = [column.to_numpy() for column in keys.columns]
    if layout.windowing is not None:
        arrays[-1] = arrays[-1].astype("M8[s]")
    return arrays


def describe_object(keys: pa.Table, at: int, layout: Layout) -> str:
    return "(" + ", ".join(str(array[0]) for array in key_arrays(keys.slice(at, 1), layout)) + ")"


def in_utc(times: np.ndarray, is_naive: bool, layout: Layout) -> np.ndarray:
    """Times of a local clock in UTC. Those of a repeated hour all go into the first, for now."""
    if not (is_naive and layout.is_local and layout.clock.timezone):
        return times
    return Offsets.around(layout.clock.timezone, times).from_wall(times)


def unfolded(readings: Readings, layout: Layout, totals: Collection[int] = ()) -> Readings:
    """Part the two hours that a local clock spells alike. ``totals`` are variables that rise."""
    if not (layout.is_local and layout.clock.timezone) or readings.times is None:
        return readings
    times, series = readings.times.view("M8[us]"), readings.codes.astype(np.int64)
    rising = readings.values[min(totals) if layout.is_wide else 0] if totals else None
    if readings.variable is not None:
        series = series * MAX_VARIABLES + readings.variable
        if rising is not None:
            rising = np.where(np.isin(readings.variable, list(totals)), rising, 0)
    times = Offsets.around(layout.clock.timezone, times).unfolded(times, series, rising)
    return replace(readings, times=times.view(np.int64))


def windows_and_parts(
    times: np.ndarray, zone: Zone, layout: Layout
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The start of each time's window, in seconds, and its part of the cycle, if there are any."""
    windowing, cycle = layout.windowing, layout.derivation.cycle
    wall = layout.clock.wall(times, zone) if windowing or cycle else times
    starts = None if windowing is None else windowing.window.start(wall).view(np.int64)
    return starts, None if cycle is None else cycle.parts(wall)


def _stacked(readings: Readings) -> Readings:
    """The rows once for each column of readings, with that column's as their one value."""
    count = len(readings.values)
    codes, empty = np.tile(readings.codes, count), replace(readings, values=[])
    stacked = empty.with_rows(readings.keys, codes, lambda array: np.tile(array, count))
    return replace(stacked, values=[np.concatenate(readings.values)])


def by_column(readings: Readings, labels: list[Column], layout: Layout) -> Readings:
    """Give each column of readings rows of its own, and its name as one more key."""
    count, before = len(labels), readings.keys
    size = len(before) if before.num_columns else min(len(readings.codes), 1)
    columns = [column.take(np.tile(np.arange(size), count)) for column in before.columns]
    names = pa.array(list(map(str, labels)), TEXT).take(np.repeat(np.arange(count), size))
    columns.insert(len(layout.keys), names)
    keys, places = distinct(columns)
    codes = places.reshape(count, size)[:, readings.codes].ravel()
    return replace(_stacked(readings), keys=keys, codes=codes)


def by_time_of_day(readings: Readings, raw: Raw, layout: Layout) -> Readings:
    """Give each column of readings rows of its own, at its time on each row's date."""
    day, stacked, zone = layout.day, _stacked(readings), raw.notes.own_zone or None
    if day is None or readings.times is None:
        return stacked
    dates, clock = readings.times.view("M8[us]"), layout.clock
    seconds = np.array(day.seconds, "m8[s]")[:, None]
    if not raw.is_naive:  # The dates are midnights on the clock that cuts the windows.
        dates = replace(clock, closed=None).wall(dates, zone)
    times = (dates + seconds).ravel()
    # A date with no zone is the day itself, which UTC would move.
    if (own := clock.timezone or zone) and not (raw.is_naive and layout.is_local is False):
        offsets = Offsets.around(own, times)
        elapsed = (offsets.from_wall(dates) + seconds).ravel()
        times = elapsed if day.are_elapsed else offsets.from_wall(times)
    times = times + TICK * (day.are_periods and clock.closed == "right")
    starts, parts = windows_and_parts(times, zone, layout)
    stacked = replace(stacked, times=times.view(np.int64), parts=parts)
    # The spare periods of a day of 25 hours are empty on the others, and belong to no window.
    given = ~np.isnan(stacked.values[0])
    kept = given.copy() if day.are_elapsed else np.ones(len(given), bool)
    if starts is not None and layout.windowing is not None:
        complete = layout.windowing.are_complete(starts.view("M8[s]"), zone)
        raw.notes.skipped[UNFINISHED] += (late := int(np.count_nonzero(given & ~complete)))
        raw.notes.readings -= late
        kept &= complete
    rows = np.flatnonzero(kept)
    columns = [stacked.codes[rows].astype(np.int64), *([] if starts is None else [starts[rows]])]
    pairs, codes = distinct([pa.array(column) for column in columns])
    keys = [*(key.take(pairs[0]) for key in readings.keys.columns), *pairs.columns[1:]]
    table = pa.table(keys, names=[str(at) for at in range(len(keys))])
    return stacked.with_rows(table, codes, lambda array: array[rows])
