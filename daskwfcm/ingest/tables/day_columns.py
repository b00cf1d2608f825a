"""Columns that are each a time of day, as in meter data with a row for each meter and day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskwfcm.errors import InputError, listing
from daskwfcm.ingest.columns import Column

_DAY = 86400
_CLOCK = re.compile(r"(?<!\d)(\d\d?)[:.h_](\d\d)(?::(\d\d))?(?!\d)(?:\s*([ap])m\b)?", re.I)
_HOUR = re.compile(r"(?<!\d)(\d\d?)()()\s*([ap])m\b", re.I)
_HHMM = re.compile(r"(?<!\d)([01]\d|2[0-4])([0-5]\d)()()(?!\d)")
_NUMBER = re.compile(r"\d+")
_FLAG_NAME = re.compile(r"flag|qc|qual|valid|status|^[qf][\W_]?#|#[\W_]?[qf]$", re.I)
# A day has one of these numbers of periods. A day on which the clock is set back has the others.
_PERIODS = (24, 48, 96, 144, 288, 1440)
_LONG_DAYS = {count * 25 // 24: count for count in _PERIODS}


def _form(name: Column) -> str:
    """A name with # for its times or numbers, which is the same for all the columns of a set."""
    return _NUMBER.sub("#", _HOUR.sub("#", _CLOCK.sub("#", str(name).strip())))


def _seconds(clock: re.Match[str]) -> int:
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    return 3600 * hour + 60 * minute + second


def readings_among(names: Sequence[Column]) -> list[Column]:
    """The largest set of names that differ only in a time or a number, but for sets of flags."""
    sets: dict[str, list[Column]] = {}
    for name in names:
        if "#" in (form := _form(name)):
            sets.setdefault(form, []).append(name)
    ranks = {form: (not _FLAG_NAME.search(form), len(own)) for form, own in sets.items()}
    if not sets:
        return list(names)
    best = [sets[form] for form, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"--time-columns (time_columns=) fits several sets of columns, which start with "
            f"{listing(own[0] for own in best)}. Narrow it down to one."
        )
    return best[0]


@dataclass(frozen=True)
class DayColumns:
    """When each column's reading was taken, in seconds from the start of its row's date."""

    seconds: tuple[int, ...]
    are_periods: bool  # The seconds start their periods, whichever end a window includes.
    are_elapsed: bool = False  # They count on through a change of the clock.

    @classmethod
    def of(cls, names: Sequence[Column], closed: str | None) -> "DayColumns":
        """Read the names. Times that run to 24:00 end their periods, unless ``closed`` is left.

        >>> DayColumns.of(["08:00", "16:00", "24:00"], None)
        DayColumns(seconds=(0, 28800, 57600), are_periods=True, are_elapsed=False)
        """
        texts = list(map(str, names))
        for pattern in (_CLOCK, _HOUR, _HHMM):
            clocks = [list(pattern.finditer(text)) for text in texts]
            if all(clocks):
                seconds = np.array([_seconds(own[0]) for own in clocks])
                return cls._of_clocks(texts, seconds, all(own[1:] for own in clocks), closed)
        numbers = [[int(n[:9]) for n in _NUMBER.findall(text)] for text in texts]
        count = _LONG_DAYS.get(len(texts), len(texts))
        for own in zip(*numbers, strict=False):
            first = min(own)
            if count in _PERIODS and first < 2 and sorted(own) == [*range(first, first + len(own))]:
                starts = tuple((number - first) * _DAY // count for number in own)
                return cls(starts, True, count < len(texts))
        raise _not_a_day(texts)

    @classmethod
    def _of_clocks(
        cls, texts: list[str], seconds: np.ndarray, are_ranges: bool, closed: str | None
    ) -> "DayColumns":
        if seconds.max() > _DAY:
            raise _not_a_day(texts)
        # A day may start at 06:00, and run on past midnight. Other disorder is only that.
        back = np.diff(seconds, prepend=seconds[0]) < 0
        if back.sum() == 1 and seconds[-1] <= seconds[0]:
            seconds = seconds + _DAY * np.cumsum(back)
        if len(set(seconds.tolist())) < len(seconds):
            raise _not_a_day(texts)
        ordered = np.sort(seconds)
        ends = not are_ranges and closed != "left" and ordered[0] > 0 and ordered[-1] == _DAY
        if ends:
            step = np.diff(ordered, prepend=0).min()
            seconds = seconds - step
        return cls(tuple(seconds.tolist()), bool(are_ranges or ends))


def _not_a_day(names: Sequence[str]) -> InputError:
    return InputError(
        f"The {len(names)} columns {listing(names, 4)} do not each name another time of one day. "
        "Give --time-columns (time_columns=) names with a clock time, such as 00:30, or all the "
        "numbered periods of a day, such as 1 to 48."
    )
