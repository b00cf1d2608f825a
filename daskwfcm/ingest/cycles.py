"""Cycles: the parts of a day, a week or a year that each make a variable of their own."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from daskwfcm.data.windows import DAY_NAMES, MONTH_NAMES, Clock
from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import several

GivenCycle = str | Mapping[str, str | int | Iterable[str | int]] | None
_DAY, _WEEK, _YEAR = "day", "week", "year"
_MINUTES = 24 * 60
# A day is cut by minutes, a week by days and a year by months.
_SLOTS = {_DAY: _MINUTES, _WEEK: 7, _YEAR: 12}
_NAMES = {_WEEK: DAY_NAMES, _YEAR: MONTH_NAMES}
_WEEKDAYS = {name.title(): name for name in DAY_NAMES}
_MONTHS = {name.title(): name for name in MONTH_NAMES}
_READY_MADE: dict[str, str | dict[str, str]] = {
    **dict.fromkeys(("hour", "hourofday"), "1h"),
    **dict.fromkeys(("weekday", "dayofweek"), _WEEKDAYS),
    **dict.fromkeys(("month", "monthofyear"), _MONTHS),
    "season": {"DJF": "Dec-Feb", "MAM": "Mar-May", "JJA": "Jun-Aug", "SON": "Sep-Nov"},
    "daynight": {"day": "6-18", "night": "18-6"},
    "weekend": {"workday": "Mon-Fri", "weekend": "Sat-Sun"},
}


def _unknown(text: object) -> InputError:
    return InputError(
        f"--cycle (cycle=) does not understand {text!r}. Give hour, weekday, month, season, "
        "day-night, weekend, a length that divides the day, such as 6h, or parts of your own, such "
        "as night=22-6,day=6-22 or work=Mon-Fri,rest=Sat-Sun or wet=Nov-Apr,dry=May-Oct."
    )


def _point(text: str) -> tuple[str, int]:
    """The period that a time of day, a day or a month belongs to, and its slot there."""
    if match := re.fullmatch(r"(\d\d?)(?::([0-5]\d)|h)?", text):
        minute = 60 * int(match[1]) + int(match[2] or 0)
        if minute <= _MINUTES:
            return _DAY, minute % _MINUTES
    for period, names in _NAMES.items():
        if text.isalpha() and text[:3].upper() in names:
            return period, names.index(text[:3].upper())
    raise _unknown(text)


def _span(text: str) -> tuple[str, np.ndarray]:
    """A span of hours stops before its end, and one of days or months includes it."""
    ends = [_point(end.strip()) for end in text.split("-")]
    (period, first), (other, last) = ends[0], ends[-1]
    if len(ends) > 2 or period != other:
        raise _unknown(text)
    if period != _DAY:
        last += 1
    elif len(ends) == 1:
        last += 60
    size = _SLOTS[period]
    return period, (first + np.arange((last - first - 1) % size + 1)) % size


def _parts(text: str) -> Mapping[str, str | list[str]]:
    """The spans of each part of a cycle that is given as text."""
    known = _READY_MADE.get(re.sub(r"[\s_/-]", "", text.lower()), text)
    if not isinstance(known, str):
        return known
    if (length := re.fullmatch(r"([1-9]\d?)h", known)) and 24 % (step := int(length[1])) == 0:
        return {f"{hour:02}h": f"{hour}-{hour + step}" for hour in range(0, 24, step)}
    if "=" not in known.partition(",")[0]:
        raise _unknown(text)
    parts: dict[str, list[str]] = {}
    name = ""
    for item in known.split(","):
        named, _, span = item.rpartition("=")
        name = named.strip() or name
        parts.setdefault(name, []).append(span)
    return parts


@dataclass(frozen=True)
class Cycle:
    period: str
    names: tuple[str, ...]
    part_of_slot: tuple[int, ...]  # A slot that is in no part has -1.
    clock: Clock

    @classmethod
    def parse(cls, given: GivenCycle, clock: Clock) -> "Cycle | None":
        """Read a cycle's name, or its parts.

        >>> cycle = Cycle.parse("night=22-6,day=6-22", Clock())
        >>> cycle.parts(np.array(["2024-01-01T05:59", "2024-01-01T06:00"], "M8[s]")).tolist()
        [0, 1]
        """
        if given is None:
            return None
        parts = _parts(given) if isinstance(given, str) else given
        if not isinstance(parts, Mapping) or not parts or not all(map(several, parts.values())):
            raise _unknown(given)
        spans = [[_span(str(text)) for text in several(own)] for own in parts.values()]
        periods = {period for own in spans for period, _ in own}
        if len(periods) > 1:
            raise InputError(
                f"--cycle (cycle=) mixes parts of a {' and of a '.join(sorted(periods))}. Give "
                "only hours, only days or only months."
            )
        (period,), names = periods, tuple(map(str, parts))
        owners = np.full(_SLOTS[period], -1)
        for at, own in enumerate(spans):
            slots = np.concatenate([slots for _, slots in own])
            if (other := owners[slots].max()) >= 0:
                raise InputError(
                    f"The parts {names[other]!r} and {names[at]!r} of --cycle (cycle=) overlap. "
                    "Give each time to one; 6-22 ends at 22:00, and Mon-Fri includes Friday."
                )
            owners[slots] = at
        return cls(period, names, tuple(owners.tolist()), clock)

    def parts(self, wall: np.ndarray) -> np.ndarray:
        """The part that each time on the wall clock lies in, or -1."""
        if wall.dtype.kind == "O":
            fields = [(60 * t.hour + t.minute, t.dayofwk, t.month - 1) for t in wall]
            slots = np.array(fields)[:, list(_SLOTS).index(self.period)]
        else:
            unit = {_DAY: "m", _WEEK: "D", _YEAR: "M"}[self.period]
            # 1970-01-01 was a Thursday.
            slots = wall.astype(f"M8[{unit}]").view(np.int64) + 3 * (self.period == _WEEK)
        return np.array(self.part_of_slot, np.int16)[slots % _SLOTS[self.period]]

    def describe(self, part: int) -> str:
        """A part's spans, spelled in one way however they were given."""
        inside, size = np.array(self.part_of_slot) == part, _SLOTS[self.period]
        spans = []
        for first in np.flatnonzero(inside & ~np.roll(inside, 1)).tolist():
            stop = (first + int(np.argmin(np.roll(inside, -first)))) % size
            if self.period == _DAY:
                spans.append("-".join(f"{m // 60:02}:{m % 60:02}" for m in (first, stop)))
            else:
                ends = (_NAMES[self.period][slot].title() for slot in (first, stop - 1))
                spans.append("-".join(dict.fromkeys(ends)))
        return ", ".join(spans) or f"the whole {self.period}"
