"""Cut times into windows, by the wall clock of one time zone."""

import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_MONTHS = {"MS": 1, "M": 1, "QS": 3, "YS": 12, "Y": 12}
_DAY_NAMES = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass(frozen=True)
class Window:
    """Windows of ``length`` units, one of which starts ``origin`` units after 1970-01-01."""

    unit: str
    length: int
    origin: int = 0

    @classmethod
    def parse(cls, text: str) -> "Window":
        """Read a pandas frequency.

        >>> Window.parse("1W").start(np.array(["2024-01-07T23:00"], "M8[s]")).astype("M8[D]")
        array(['2024-01-01'], dtype='datetime64[D]')
        """
        match = re.fullmatch(r"([1-9]\d{0,5})?\s*([A-Za-z]+)(?:-([A-Z]{3}))?", str(text).strip())
        if match:
            count, unit, anchor = int(match[1] or 1), match[2], match[3]
            if unit.lower() == "w" and (anchor or "SUN") in _DAY_NAMES:
                # As in pandas, the anchor is the last day. 1970-01-05 was a Monday.
                first = 4 + (_DAY_NAMES.index(anchor or "SUN") + 1) % 7
                return cls("s", count * _SECONDS["w"], first * _SECONDS["d"])
            if unit.lower() in _SECONDS and anchor is None:
                return cls("s", count * _SECONDS[unit.lower()])
            if unit in _MONTHS and (anchor is None or (unit[1:] and anchor in _MONTH_NAMES)):
                return cls("M", count * _MONTHS[unit], _MONTH_NAMES.index(anchor or "JAN"))
        raise InputError(
            f"The window {text!r} is not understood. Give a length such as 30s, 15min, 6h, 1D or "
            "1W, or MS, QS or YS for months, quarters or years."
        )

    def start(self, times: np.ndarray) -> np.ndarray:
        """The start of the window that holds each time."""
        ticks = times.astype(f"M8[{self.unit}]").view(np.int64)
        first = ticks - (ticks - self.origin) % self.length
        starts = first.view(f"M8[{self.unit}]").astype("M8[s]")
        starts[np.isnat(times)] = np.datetime64("NaT", "s")
        return starts


def resolve_window(window: str | None, timezone: str | None) -> Window | None:
    """Check the two options together."""
    if timezone is not None:
        if window is None:
            raise InputError("A time zone only says where windows start. Give a window as well.")
        try:
            zoneinfo.ZoneInfo(timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError(
                f"The time zone {timezone!r} is unknown. Give a name such as Europe/Rome or UTC."
            ) from None
    return None if window is None else Window.parse(window)


def wall_clock(utc: np.ndarray, timezone: object) -> np.ndarray:
    """What clocks in the zone showed at these UTC times. With no zone, the times themselves."""
    if timezone is None:
        return utc
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(timezone).tz_localize(None).values
