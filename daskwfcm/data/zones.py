"""Time zones: from UTC to a zone's wall clock and back, and the hours at which that clock changes.

The offsets come from ``zoneinfo``, since pandas 2 knows no summer time after 2037.
"""

import bisect
import datetime
import itertools
import re
import zoneinfo
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from daskwfcm.errors import InputError

Zone = datetime.tzinfo | str | None
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY, _MICRO = 86400, 10**6
_INSTANT = "M8[us]"


def zone_named(zone: datetime.tzinfo | str) -> datetime.tzinfo:
    """The zone of a name, of an offset such as UTC+05:30, or of another library's object."""
    if isinstance(zone, datetime.tzinfo):
        if (fixed := zone.utcoffset(None)) is not None:
            return datetime.timezone(fixed)
        # dateutil shows the zone's file. Without a system's zones, that is only the zone's name.
        zone = re.sub(r".*zoneinfo[/\\]+|^tzfile\('|'\)$", "", str(zone))
    if found := re.fullmatch(r"UTC([-+])(0\d|1[0-4]):([0-5]\d)", str(zone)):
        east = datetime.timedelta(hours=int(found[2]), minutes=int(found[3]))
        return datetime.timezone(-east if found[1] == "-" else east)
    try:
        return zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"The time zone {zone!r} is unknown. Give a name such as Europe/Rome or UTC, or an "
            "offset such as UTC+05:30."
        ) from None


@lru_cache(maxsize=4096)
def _offsets_in(zone: datetime.tzinfo, year: int) -> list[tuple[int, int]]:
    """The second at which the year starts and those of its changes, each with its offset."""

    def offset(second: int) -> int:
        east = (_EPOCH + datetime.timedelta(seconds=second)).astimezone(zone).utcoffset()
        return int(east.total_seconds()) if east else 0

    first, stop = (
        int(np.datetime64(y - 1970, "Y").astype("M8[s]").view("i8")) for y in (year, year + 1)
    )
    found = [(first, offset(first))]
    for start, end in itertools.pairwise(range(first, stop + 1, _DAY)):
        if (new := offset(end)) != found[-1][1]:
            change = bisect.bisect_left(range(start, end + 1), True, key=lambda s: offset(s) == new)
            found.append((start + change, new))
    return found


@dataclass(frozen=True)
class Offsets:
    """How far a clock is ahead of UTC from each of some instants on, all in microseconds."""

    starts: np.ndarray
    east: np.ndarray

    @classmethod
    def around(cls, zone: datetime.tzinfo | str, times: np.ndarray) -> "Offsets":
        """Those of the years of these times."""
        known = times[~np.isnat(times)] if times.size and np.isnat(times.min()) else times
        ends = np.array([known.min(), known.max()] if known.size else [0, 0], "M8[s]")
        low, high = (ends + np.array([-_DAY, _DAY])).astype("M8[Y]").view(np.int64).tolist()
        years = np.arange(low, high + 1)
        if len(years) > 200:  # A far year, such as 9999, often stands for no end.
            years = np.unique(known.astype("M8[Y]").view(np.int64))
        own = zone_named(zone)
        years = np.unique(np.clip(years + 1970, 2, 9998))
        starts, east = np.array([one for y in years.tolist() for one in _offsets_in(own, y)]).T
        changes = np.r_[True, east[1:] != east[:-1]]
        return cls(starts[changes] * _MICRO, east[changes] * _MICRO)

    @property
    def jumps(self) -> np.ndarray:
        """How far the clock is put forward at each start but the first."""
        return np.diff(self.east)

    def _at(self, times: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return self.east[np.searchsorted(changes, times.view(np.int64), "right")].view("m8[us]")

    def to_wall(self, times: np.ndarray) -> np.ndarray:
        """What the clock shows at times in UTC.

        >>> times = np.array(["2050-07-01T12:00"], "M8[s]")
        >>> str(Offsets.around("Europe/Rome", times).to_wall(times)[0])
        '2050-07-01T14:00:00.000000'
        """
        times = times.astype(_INSTANT)
        return times + self._at(times, self.starts[1:])

    def from_wall(self, wall: np.ndarray) -> np.ndarray:
        """The time in UTC at which the clock first shows each of these."""
        wall = wall.astype(_INSTANT)
        return wall - self._at(wall, self.starts[1:] + np.maximum(self.east[1:], self.east[:-1]))

    def second_showings(self, times: np.ndarray) -> np.ndarray:
        """For times that ``from_wall`` gave, how much later the clock shows the same again, or 0.

        A stamp that ends an interval may also name the end of the repeated hour twice. The other
        time is then an earlier one.
        """
        ticks, shifts = times.view(np.int64), np.zeros(times.shape, np.int64)
        for start, back in zip(self.starts[1:], -self.jumps, strict=True):
            if back > 0:
                shifts[(ticks >= start - back) & (ticks < start)] = back
                shifts[ticks == start + back] = -back
        return shifts

    def unfolded(
        self, times: np.ndarray, series: np.ndarray, totals: np.ndarray | None = None
    ) -> np.ndarray:
        """Move every second reading of a series at one time of a repeated hour to the second hour.

        They come in the order of time, unless they have ``totals``, which rise with time.
        """
        shifts = self.second_showings(times)
        rows = np.flatnonzero(shifts)
        amounts = np.nan_to_num(totals[rows]) if totals is not None else np.zeros(len(rows))
        order = np.lexsort((amounts, times[rows], series[rows]))
        rows, amounts = rows[order], amounts[order]
        is_new = np.ones(len(rows), bool)
        is_new[1:] = (np.diff(series[rows]) != 0) | (np.diff(times[rows].view(np.int64)) != 0)
        firsts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        sizes, rank = np.diff(firsts, append=len(rows))[group], np.arange(len(rows)) - firsts[group]
        least = amounts[firsts[group]]
        rises = amounts[firsts[group] + sizes - 1] > least
        is_later = np.where(rises, amounts > least, rank % 2 == 1)
        moved = rows[(sizes > 1) & (is_later == (shifts[rows] > 0))]
        ticks = times.view(np.int64).copy()
        ticks[moved] += shifts[moved]
        return ticks.view(times.dtype)
