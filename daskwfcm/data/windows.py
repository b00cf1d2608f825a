"""Cut times into windows, by the wall clock of one time zone."""

import contextlib
import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskwfcm.data.attributes import WINDOW, WINDOW_CLOSED, WINDOW_ZONE
from daskwfcm.data.zones import Offsets, Zone, zone_named
from daskwfcm.errors import InputError

Moment = str | datetime.date | np.datetime64
_NAMES_OF_UTC = ("UTC", "Etc/UTC", "GMT", "UTC+00:00", "UTC-00:00")
TICK = np.timedelta64(1, "us")  # Times are told apart down to this step.
_SINCE_1970 = "seconds since 1970-01-01"
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_MONTHS = {"MS": 1, "M": 1, "QS": 3, "YS": 12, "Y": 12}
DAY_NAMES = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_LONGEST_YEARS = 10_000
_DAY, _WEEK = _SECONDS["d"], _SECONDS["w"]
MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass(frozen=True)
class Window:
    """Windows of ``length`` units, one of which starts ``origin`` units after 1970-01-01."""

    unit: str
    length: int
    origin: int = 0
    delay: int = 0  # Windows of months start so many seconds after the first of a month.
    # An origin that was given as a date holds only in the standard calendar.
    is_dated: bool = field(default=False, compare=False)

    @classmethod
    def parse(cls, text: str, origin: Moment | int | None = None) -> "Window":
        """Read a pandas frequency, with any origin, or what ``str`` gave.

        >>> Window.parse("1W").start(np.array(["2024-01-07T23:00"], "M8[s]")).astype("M8[D]")
        array(['2024-01-01'], dtype='datetime64[D]')
        >>> str(Window.parse("1D", "6:00")), str(Window.parse("30YS", 1961))
        ('1D from 06:00', '30YS from 1991-01-01')
        """
        length, _, recorded = str(text).partition(" from ")
        window, origin = cls._of_length(length), origin if origin is not None else recorded or None
        if window.length > _LONGEST_YEARS * (12 if window.unit == "M" else 366 * _DAY):
            raise InputError(
                f"The window {text} is longer than the limit of {_LONGEST_YEARS:,} years. Give a "
                "shorter one."
            )
        return window if origin is None else window._starting(*_origin(origin))

    def _starting(self, day: np.datetime64 | None, seconds: int) -> "Window":
        """The same windows from so many seconds into this day, or else into their usual days."""
        if self.unit == "s":
            first = self.origin if day is None else int(day.astype("M8[s]").view(np.int64))
            first = (first + seconds) % self.length
            if self.length == _WEEK and first < 4 * _DAY:
                first += _WEEK  # This is how the anchors of weeks are counted.
            return replace(self, origin=first, is_dated=day is not None)
        if day is None:
            return replace(self, delay=seconds)
        month = day.astype("M8[M]")
        if (days := int((day - month).astype(np.int64))) >= 28:
            raise InputError(
                f"Windows of months cannot start on day {days + 1}, which some months lack. Give "
                "an --origin (origin=) up to the 28th."
            )
        return Window(
            "M", self.length, int(month.view(np.int64)) % self.length, days * _DAY + seconds
        )

    @classmethod
    def _of_length(cls, text: str) -> "Window":
        match = re.fullmatch(r"([1-9]\d{0,5})?\s*([A-Za-z]+)(?:-([A-Z]{3}))?", str(text).strip())
        if match:
            count, unit, anchor = int(match[1] or 1), match[2], match[3]
            if unit.lower() == "w" and (anchor or "SUN") in DAY_NAMES:
                # As in pandas, the anchor is the last day. 1970-01-05 was a Monday.
                first = 4 + (DAY_NAMES.index(anchor or "SUN") + 1) % 7
                return cls("s", count * _SECONDS["w"], first * _SECONDS["d"])
            if unit.lower() in _SECONDS and anchor is None:
                return cls("s", count * _SECONDS[unit.lower()])
            if unit in _MONTHS and (anchor is None or (unit[1:] and anchor in MONTH_NAMES)):
                return cls("M", count * _MONTHS[unit], MONTH_NAMES.index(anchor or "JAN"))
        raise InputError(
            f"The window {text!r} is not understood. Give a length such as 30s, 15min, 6h, 1D or "
            "1W, or MS, QS or YS for months, quarters or years."
        )

    def first_ticks(self, ticks: np.ndarray) -> np.ndarray:
        """The start of each tick's window, both in units since 1970-01-01."""
        return ticks - (ticks - self.origin) % self.length

    def is_moved_by(self, minutes: int) -> bool:
        """Whether a clock that is so many minutes ahead would cut these windows elsewhere."""
        return bool(minutes if self.unit == "M" else 60 * minutes % self.length)

    def start(self, times: np.ndarray) -> np.ndarray:
        """The start of the window that holds each time."""
        if times.dtype.kind == "O":
            return self._starts_in_calendar(times) if times.size else times
        delay = np.timedelta64(self.delay, "s")
        ticks = (times - delay if self.delay else times).astype(f"M8[{self.unit}]").view(np.int64)
        starts = self.first_ticks(ticks).view(f"M8[{self.unit}]").astype("M8[s]") + delay
        starts[np.isnat(times)] = np.datetime64("NaT", "s")
        return starts

    def _starts_in_calendar(self, times: np.ndarray) -> np.ndarray:
        """The same for the dates of a model's calendar, such as one of 360 days."""
        import cftime

        calendar = {"calendar": times[0].calendar, "has_year_zero": times[0].has_year_zero}
        if self.unit == "M":
            earlier = times - datetime.timedelta(seconds=self.delay)
            months = np.array([12 * (time.year - 1970) + time.month - 1 for time in earlier])
            firsts = self.first_ticks(months).tolist()
            days = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, **calendar) for m in firsts]
            seconds = cftime.date2num(days, _SINCE_1970, **calendar) + self.delay
        elif self.is_dated and _DAY % self.length:
            raise InputError(
                f"In the calendar {times[0].calendar}, only windows of months or years can start "
                "from a date. Give --origin (origin=) a time of day, or leave it out."
            )
        else:
            seconds = self.first_ticks(np.floor(seconds_of(times)).astype(np.int64))
        return cftime.num2date(seconds, _SINCE_1970, **calendar)

    def before(self, starts: np.ndarray) -> np.ndarray:
        """The start of the window before each of these."""
        second = np.timedelta64(1, "s")
        return self.start(starts - (second.item() if starts.dtype.kind == "O" else second))

    def __str__(self) -> str:
        """One spelling for all that cut the same windows.

        >>> [str(Window.parse(text)) for text in ("24h", "W-SUN", "W-SAT", "3MS", "QS-DEC")]
        ['1D', '1W', '1W-SAT', '1QS', '1QS-MAR']
        """
        if self.unit == "M":
            unit = next(name for name in ("YS", "QS", "MS") if self.length % _MONTHS[name] == 0)
            name, first = f"{self.length // _MONTHS[unit]}{unit}", self.origin % self.length
            if first < 12 and not self.delay:
                return f"{name}-{MONTH_NAMES[first]}" if first else name
            start = np.datetime64(first, "M") + np.timedelta64(self.delay, "s")
        elif not (self.length % _WEEK or self.origin % _DAY) and 4 <= self.origin // _DAY <= 10:
            last = DAY_NAMES[(self.origin // _DAY - 5) % 7]
            return f"{self.length // _WEEK}W" + ("" if last == "SUN" else f"-{last}")
        else:
            unit = next(n for n in ("D", "h", "min", "s") if not self.length % _SECONDS[n.lower()])
            name = f"{self.length // _SECONDS[unit.lower()]}{unit}"
            if not self.origin:
                return name
            start = np.datetime64(self.origin, "s")
        day, clock = str(start).removesuffix(":00").split("T")
        if self.unit == "s" and self.origin < _DAY:
            return f"{name} from {clock}"
        return f"{name} from {day}" + ("" if clock == "00:00" else f" {clock}")


def _origin(given: Moment | int) -> tuple[np.datetime64 | None, int]:
    """The day, if the origin names one, and the seconds into it."""
    found = re.fullmatch(
        r"(?:(?P<date>\d{4}(?:-\d\d){0,2}|\d\d-\d\d|(?P<month>[A-Za-z]{3})[a-z]*)(?:[T ]|$))?"
        r"(?:([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.0*)?)?)?",
        str(given).strip(),
    )
    if found and found[0]:
        seconds = sum(int(found[at] or 0) * size for at, size in ((3, 3600), (4, 60), (5, 1)))
        with contextlib.suppress(ValueError):
            date = found["date"]
            if found["month"]:
                date = f"{MONTH_NAMES.index(found['month'].upper()) + 1:02}-01"
            if date is None:
                return None, seconds
            return np.datetime64(f"1970-{date}" if len(date) == 5 else date, "D"), seconds
    raise InputError(
        f"--origin (origin=) does not understand {given!r}. Give the start of one window, with no "
        "time zone: a time of day such as 06:00, a month such as Oct, a year, or 2024-10-15 06:00."
    )


def seconds_of(times: np.ndarray) -> np.ndarray:
    """Seconds since 1970, in the calendar of the times."""
    if times.dtype.kind != "O":
        return times.astype("M8[us]").view(np.int64) / 1e6
    import cftime

    calendar = {"calendar": times[0].calendar, "has_year_zero": times[0].has_year_zero}
    return np.asarray(cftime.date2num(times, _SINCE_1970, **calendar), np.float64)


def rounded_times(seconds: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Microseconds from seconds that may be out by ``error``, as those from floats are.

    They go to the roundest grid of times that they all fit or, if none does, that each one fits.

    >>> rounded_times(np.array([0.0, 3597.1, 7202.9]), 4.3) // 10**6
    array([   0, 3600, 7200])
    """
    ticks = np.round(seconds * 1e6).astype(np.int64)
    rounded, is_done = ticks, np.zeros(ticks.shape, bool)
    for step in (86400, 3600, 1800, 900, 600, 300, 60, 10, 1, 0.1, 0.01, 0.001):
        size = round(step * 1e6)
        nearest = (ticks + size // 2) // size * size
        fits = np.abs(nearest - ticks) <= np.multiply(error, 1e6) + 1
        if fits.all():
            return nearest
        rounded, is_done = np.where(fits & ~is_done, nearest, rounded), is_done | fits
    return rounded


@dataclass(frozen=True)
class Clock:
    """Whose clock tells the time of a reading, and whether a time starts or ends its interval."""

    timezone: str | None = None
    closed: str | None = None  # None is "left", but leaves room for advice.

    @classmethod
    def parse(cls, timezone: str | None, closed: str | None, is_used: bool) -> "Clock":
        if closed not in (None, "left", "right"):
            raise InputError(f"closed={closed!r}: give 'left' or 'right'.")
        if not is_used and (timezone is not None or closed is not None):
            raise InputError(
                "A time zone and closed only say where windows start. Give a window as well, or "
                "a cycle. If the times are on that zone's own clock, give --clock local."
            )
        if timezone is not None:
            zone_named(timezone)
        return cls(timezone, closed)

    def wall(self, times: np.ndarray, own_zone: Zone = None) -> np.ndarray:
        """Each time on this clock, inside its interval. They come in UTC if there is any zone."""
        if times.dtype.kind == "O":
            if self.timezone is not None:
                raise InputError(
                    f"The calendar {times[0].calendar} has no time zones. Leave out --timezone."
                )
            return times - TICK.item() if self.closed == "right" else times
        if self.closed == "right":
            times = times - TICK
        if (zone := self.timezone or own_zone) is None:
            return times
        return Offsets.around(zone, times).to_wall(times)


def _moment(until: Moment) -> pd.Timestamp:
    try:
        is_iso = not isinstance(until, int | float) and re.match(r"\d{4}-?\d\d", str(until))
        moment = (
            pd.Timestamp.now("UTC") if until == "now" else pd.Timestamp(until if is_iso else "")
        )
    except (ValueError, TypeError):
        moment = pd.NaT
    if pd.isna(moment):
        raise InputError(
            f"--until (until=) does not understand {until!r}. Give a time such as 2024-03-05, "
            "2024-03-05T06:00 or 2024-03-05T06:00+01:00, or now."
        )
    return moment


@dataclass(frozen=True)
class Windowing:
    """How times become objects: the windows, whose clock cuts them, and which are complete."""

    window: Window
    clock: Clock
    until: pd.Timestamp | None = None

    @classmethod
    def parse(
        cls, window: str | None, clock: Clock, until: Moment | None, origin: Moment | int | None
    ) -> "Windowing | None":
        if window is None and until is not None:
            raise InputError("--until (until=) leaves out windows. Give a window as well.")
        if window is None and origin is not None:
            raise InputError("--origin (origin=) says where windows start. Give a window as well.")
        moment = None if until is None else _moment(until)
        return None if window is None else cls(Window.parse(window, origin), clock, moment)

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> "Windowing | None":
        """The windowing that the attributes of a coordinate describe, if they do."""
        if WINDOW not in attrs:
            return None
        return cls(
            Window.parse(attrs[WINDOW]), Clock(attrs.get(WINDOW_ZONE), attrs.get(WINDOW_CLOSED))
        )

    def attrs(self, own_zone: Zone = None) -> dict[str, str]:
        """The attributes for the coordinate of the windows' starts. Defaults are left out."""
        zone, closed = self.clock.timezone or str(zone_named(own_zone or "UTC")), self.clock.closed
        attrs = {WINDOW: str(self.window)}
        attrs |= {} if zone in _NAMES_OF_UTC else {WINDOW_ZONE: zone}
        return attrs | ({WINDOW_CLOSED: closed} if closed == "right" else {})

    def __str__(self) -> str:
        closed = ", closed right" if self.clock.closed == "right" else ""
        return f"{self.window} in {self.clock.timezone or 'UTC or no time zone'}{closed}"

    def are_complete(self, starts: np.ndarray, own_zone: Zone = None) -> np.ndarray:
        """Which windows end by ``until``. Without a zone, that is a time on the windows' clock."""
        if self.until is None:
            return np.ones(starts.shape, bool)
        wall = self.until
        if wall.tzinfo is not None:
            wall = pd.Timestamp(
                wall.to_pydatetime(False).astimezone(
                    zone_named(self.clock.timezone or own_zone or "UTC")
                )
            ).tz_localize(None)
        moment = wall.to_datetime64()
        if starts.dtype.kind == "O" and starts.size:
            fields = ("year", "month", "day", "hour", "minute", "second")
            try:
                moment = starts[0].replace(**{name: getattr(wall, name) for name in fields})
            except ValueError:
                raise InputError(
                    f"The calendar {starts[0].calendar} has no {wall}. Give another --until."
                ) from None
        return starts < self.window.start(np.array([moment]))[0]

    def none_complete(self) -> InputError:
        return InputError(
            f"No window of {self.window} is complete by {self.until}, so there is nothing to "
            "write. Run this again later, or give a later --until (until=)."
        )


def complete_windows(q: xr.DataArray, until: Moment) -> xr.DataArray:
    """The objects of quantile data whose windows end by ``until``."""
    for coord in q.coords.values():
        if (recorded := Windowing.recorded(coord.attrs)) is not None:
            windowing = replace(recorded, until=_moment(until))
            complete = windowing.are_complete(coord.values)
            if not complete.any():
                raise windowing.none_complete()
            return q if complete.all() else q.isel({coord.dims[0]: np.flatnonzero(complete)})
    raise InputError(
        "until= needs windows, and the data does not say what its own are. Make it with window= "
        "in from_table or from_samples, or select the objects yourself."
    )
