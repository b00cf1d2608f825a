"""Guess which columns of a table give its times, and what those times show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskwfcm.ingest.guessing.names import Columns, called, has_word
from daskwfcm.ingest.guessing.previews import PreviewColumn, times_in
from daskwfcm.ingest.tables.times import DAY_OF_YEAR

_CLOCK_PARTS = (("hour", 0, 24), ("minute", 0, 59))


@dataclass(frozen=True)
class Stamps:
    columns: Columns
    pattern: str | None
    times: np.ndarray  # Each row of the preview has one, or NaT.

    @classmethod
    def of(cls, columns: Columns, pattern: str | None = None) -> "Stamps":
        texts, names = [c.texts.tolist() for c in columns], [c.name for c in columns]
        return cls(columns, pattern, times_in(texts, names, pattern))

    @property
    def are_dates(self) -> bool:
        return not (self.times > self.times.astype("M8[D]")).any()


def _following(columns: Columns, parts: Sequence[tuple[str, int, int]], named: bool) -> Columns:
    """The first columns, as far as they are these parts of a time, each with its range."""
    found = []
    for column, (part, low, high) in zip(columns, parts, strict=False):
        if not (column.is_within(low, high) and (not named or called([column], part))):
            break
        found.append(column)
    return found


def _side(column: PreviewColumn) -> int:
    """1 for the start of an interval, -1 for its end, and 0 if the name does not say."""
    return has_word(column.name, "start") - has_word(column.name, "end")


def _own_clock(date: PreviewColumn, columns: Columns) -> Columns:
    """The clock that belongs to a date, where a row has several of each."""
    dates, clocks = ([c for c in columns if c.kind == kind] for kind in ("time", "clock"))
    if len(dates) == 1:
        return sorted(clocks, key=lambda clock: -_side(clock))[:1]
    if alike := [clock for clock in clocks if _side(clock) == _side(date) != 0]:
        return alike[:1]
    clocks = [clock for clock in clocks if _side(clock) * _side(date) >= 0]
    if len(clocks) == len(dates):
        return [clocks[dates.index(date)]]
    return sorted(clocks, key=lambda c: abs(columns.index(c) - columns.index(date) - 0.5))[:1]


def _from_dates(dated: Columns, columns: Columns) -> Stamps:
    """Of the times that tell most rows apart, one that starts an interval goes before an end."""
    found = []
    for date in dated[:8]:
        stamps = Stamps.of([date], "excel" if date.counts_days else None)
        if stamps.are_dates and not date.counts_days:
            hours = [column for column in called(columns, "hour") if column.is_within(0, 24)]
            after = columns[columns.index(hours[0]) :] if hours else []
            clock = _own_clock(date, columns) or _following(after, _CLOCK_PARTS, named=True)
            stamps = Stamps.of([date, *clock])
        found.append((len(np.unique(stamps.times)), stamps))
    most = max(count for count, _ in found)
    rich = (stamps for count, stamps in found if count >= 0.9 * most)
    return max(rich, key=lambda stamps: _side(stamps.columns[0]) >= 0)


def find_stamps(columns: Columns, named: bool) -> Stamps | None:
    if dated := [column for column in columns if column.kind == "time"]:
        return _from_dates(dated, columns)
    for at, year in enumerate(columns):
        is_called = bool(called([year], "year"))
        if not (year.is_within(1800, 2100) if not named else is_called and year.is_within(0, 2100)):
            continue
        rest = columns[at + 1 :]
        if rest and DAY_OF_YEAR.fullmatch(rest[0].word):
            if called(rest[1:2], "hhmm") and rest[1].is_within(0, 2400):
                return Stamps.of([year, *rest[:2]], "%Y %j %H%M")
            return Stamps.of([year, rest[0], *_following(rest[1:], _CLOCK_PARTS, named)])
        if not named and rest and rest[0].is_within(1, 366) and _is_day_of_year(year, rest):
            rest = rest[1:]
        if parts := _following(rest, [("month", 1, 12), ("day", 1, 31), *_CLOCK_PARTS], named):
            return Stamps.of([year, *parts])
    return None


def _is_day_of_year(year: PreviewColumn, rest: Columns) -> bool:
    """Whether the first of the columns says again what the next two say as month and day."""
    if len(rest) < 3:
        return False
    parts = {"year": year.numbers, "month": rest[1].numbers, "day": rest[2].numbers}
    dates = pd.to_datetime(pd.DataFrame(parts).astype(float), errors="coerce")
    return bool((dates.dt.day_of_year == rest[0].numbers.reindex(dates.index)).all())


def copies_time(column: PreviewColumn, times: np.ndarray) -> bool:
    """Whether a column only says again when its row is, as its month or its hour does."""
    given = ~np.isnat(times) & ~np.isnan(column.values)
    values, index = column.values[given], pd.DatetimeIndex(times[given])
    if len(np.unique(values)) < 3:
        return bool(len(values) > 0 and (values == index.year).all())
    parts = (index.year, index.month, index.day, index.hour, index.minute, index.day_of_year)
    offsets = (np.unique(values - part).tolist() for part in (*parts, index.day_of_week))
    return column.is_whole and len(values) > 20 and any(one in ([0], [1]) for one in offsets)


def names_an_end(stamps: Stamps) -> bool:
    return any(_side(column) < 0 for column in stamps.columns)
