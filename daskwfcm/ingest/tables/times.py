"""Columns of times: typed, counted, spelled out, in a pattern, or in parts."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.data.windows import TICK
from daskwfcm.errors import InputError
from daskwfcm.ingest.selecting import Column, plain
from daskwfcm.ingest.tables.arrow import TEXT, is_text, mask, matches, spellings, to_numpy
from daskwfcm.ingest.tables.dates import (
    NOT_A_TIME,
    ORDERS,
    note_hour_24,
    read_spelled,
    with_century,
)
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.numbers import NA_WORDS, is_among
from daskwfcm.ingest.tables.raw import Raw

# Each count has the seconds in one of its units, and its value on 1970-01-01.
COUNTS = {"s": (1, 0), "ms": (1e-3, 0), "us": (1e-6, 0), "ns": (1e-9, 0), "excel": (86400, 25569)}
NO_ZONE = "no time zone"
DAY_OF_YEAR = re.compile(r"doy|dayofyear|jday|julian(day)?|yday|yearday")

_INSTANT = "M8[us]"
_WIDTHS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHIMS", 2)}
_DATE = r"\d{4}-?\d\d-?\d\d"
_INTERVAL = rf"({_DATE}[^/]*)/(?:{_DATE}.*|P[\dTYMWDHS.]+|\d\d:\d\d.*)"
_OFFSET = re.compile(r"\d[:.T]\d.*?\s*(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?$", re.IGNORECASE)
_LOOKED_AT = 256  # Offsets from UTC are noted in so many times of a piece, evenly spread.


def check_time_format(text: str) -> None:
    try:
        if text not in (*ORDERS, *COUNTS):
            pd.to_datetime(["1"], format=text if "%" in text else "%!", errors="coerce")
    except (ValueError, TypeError, re.error):
        raise InputError(
            f"The time format {text!r} is not understood. Give one of "
            f"{', '.join((*ORDERS, *COUNTS))}, or a pattern such as '%d.%m.%Y %H:%M'."
        ) from None


def _counted(counts: np.ndarray, unit: str) -> np.ndarray:
    scale, origin = COUNTS[unit]
    seconds = (counts - origin) * scale
    # Spreadsheets round their days to some ten digits, which leaves midnight a little early.
    ticks = np.round(seconds) * 1e6 if scale > 1 else np.round(counts * (scale * 1e6))
    valid = np.abs(seconds) < 2e11
    times = np.where(valid, ticks, 0).astype(np.int64).view(_INSTANT)
    return np.where(valid, times, np.datetime64("NaT", "us"))


def _texts(column: pa.Array, absent: Sequence[str]) -> tuple[pa.Array, np.ndarray]:
    """The distinct texts of any column, with null for the missing, and each row's place."""
    if pa.types.is_floating(column.type):  # As text, Arrow would give large ones an exponent.
        column = pc.if_else(pc.is_finite(column), column, None).cast(pa.decimal128(38, 9), False)
    texts, rows = spellings(column.cast(TEXT))
    texts = pc.replace_substring_regex(texts, r"^(-?\d+)[.,]0*$|^(0)E-9$", r"\1\2")
    return pc.if_else(is_among(texts, (*NA_WORDS, *absent)), None, texts), rows


def _absent(layout: Layout, name: Column) -> list[str]:
    """The words for no time. A sentinel such as 0 or 99 is meant for readings, not for parts."""
    marks = layout.spelling.na_values
    general = [w for w in marks.everywhere if not (w.isdecimal() and int(w) <= 2400)]
    return [*general, *marks.by_column.get(name, ())]


def _first(raw: Raw, name: Column, layout: Layout) -> str:
    texts = _texts(raw.columns[name].drop_null()[:1000], _absent(layout, name))[0].drop_null()
    return texts[0].as_py() if len(texts) else ""


def _iso(texts: pa.Array) -> tuple[np.ndarray, str] | None:
    """Read times that are all in ISO 8601, or return None."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:100].cast(pa.timestamp("us", zone))  # Arrow is slow to fail on every row.
            return to_numpy(texts.cast(pa.timestamp("us", zone))), zone or NO_ZONE
    return None


def _by_pattern(
    raw: Raw, name: Column, texts: pa.Array, rows: np.ndarray, pattern: str
) -> np.ndarray:
    def parse(some: np.ndarray, how: str) -> np.ndarray:
        parsed = pd.to_datetime(some, format=how, errors="coerce", utc=True)
        return parsed.tz_convert(None).values.astype(_INSTANT)

    spelled, given = to_numpy(texts), mask(texts.is_valid())
    times = parse(spelled, pattern)
    if "%H" in pattern:
        # strptime has no hour 24, and would rather read 2400 as 2:40 than fail.
        late = mask(pc.match_substring(texts, "24")) & (np.isnat(times) | ("%H%M" in pattern))
        ends = np.full_like(times, "NaT")
        ends[late] = parse(spelled[late], pattern.replace("%H", "24"))
        late = ends == ends.astype("M8[D]")
        times[late] = ends[late] + np.timedelta64(1, "D")
        note_hour_24(raw, late[rows])
    problem = f"does not fit the time format {pattern!r}. Correct one of them."
    raw.refuse(name, (np.isnat(times) & given)[rows], problem)
    return times[rows]


def _from_texts(
    raw: Raw, name: Column, texts: pa.Array, rows: np.ndarray, layout: Layout
) -> tuple[np.ndarray, str]:
    given, absent = layout.spelling.time_format, mask(texts.is_null())
    if given is None and not absent.all():
        # From 2001 to 2030, counts since 1970 look like no way of writing a date.
        for unit, digits in (("s", 8), ("ms", 11), ("us", 14), ("ns", 17)):
            fits = matches(texts, rf"1[0-8]\d{{{digits}}}([.,]\d*)?") | absent
            if fits.all() or (raw.skip_bad and fits[rows].mean() > 0.5):
                given = unit
    if given in COUNTS:
        raw.refuse(name, ~(matches(texts, r"-?\d+([.,]\d*)?") | absent)[rows], NOT_A_TIME)
        times = _counted(to_numpy(pc.replace_substring(texts, ",", ".").cast(pa.float64())), given)
        raw.refuse(name, (np.isnat(times) & ~absent)[rows], f"is too large a count of {given}.")
        return times[rows], NO_ZONE if given == "excel" else "UTC"
    if given is not None and given not in ORDERS:
        return _by_pattern(
            raw, name, texts, rows, given
        ), "UTC" if "%z" in given.lower() else NO_ZONE
    if found := _iso(texts):
        return found[0][rows], found[1]
    times, aware = read_spelled(raw, name, texts, rows, given)
    if aware.any() and not layout.clock.timezone:
        raw.refuse(
            name,
            ~aware & ~np.isnat(times),
            "has no UTC offset, while other times have one. Add it, or give --timezone "
            "(timezone=), which takes such times as UTC.",
        )
    return times, "UTC" if aware.any() else NO_ZONE


def _part(raw: Raw, name: Column, layout: Layout, part: str, low: int, high: int) -> np.ndarray:
    """One part of a time, such as the month, from a column of its own."""
    marks = layout.spelling.na_values.of(name)
    absent = [word for word in marks if not (word.isdecimal() and low <= int(word) <= high)]
    texts, rows = _texts(raw.columns[name], absent)
    digits = matches(texts, r"\d{1,4}" + (r"(\.\d*)?" if part == "second" else ""))
    values = to_numpy(pc.if_else(digits, texts, None).cast(pa.float64()))
    raw.refuse(
        name,
        (mask(texts.is_valid()) & ~((values >= low) & (values < high + 1)))[rows],
        f"is no {part} ({low} to {high}). Correct it, check that --time (time=) lists its columns "
        "in the order year, month, day, hour, minute, second, or describe them with "
        "--time-format (time_format=), as in '%Y %j %H%M'.",
    )
    return values[rows]


def _steps(values: np.ndarray, unit: str) -> np.ndarray:
    steps = np.round(np.nan_to_num(values)).astype(np.int64).astype(f"m8[{unit}]")
    steps[np.isnan(values)] = "NaT"
    return steps


def _calendar(raw: Raw, names: list[Column], layout: Layout) -> tuple[np.ndarray, list[Column]]:
    """Dates from a year and what follows it in columns of their own, and the columns left."""
    short = len(_first(raw, names[0], layout)) in (1, 2)
    if short and re.fullmatch(r"d+|day|m+|mon(th)?", plain(names[0])):
        raise InputError(
            f"--time (time=) starts with {names[0]!r}. List the year first, then month and day."
        )
    years = _part(raw, names[0], layout, "year", *((0, 99) if short else (1000, 9999)))
    months = 12 * ((with_century(years) if short else years) - 1970)
    by_day_of_year = len(names) > 1 and bool(DAY_OF_YEAR.fullmatch(plain(names[1])))
    if len(names) > 1 and not by_day_of_year:
        months += _part(raw, names[1], layout, "month", 1, 12) - 1
    first = np.datetime64("1970-01") + _steps(np.asarray(months), "M")
    at, period, most = (1, "year", 366) if by_day_of_year else (2, "month", 31)
    if len(names) <= at:
        return first.astype(_INSTANT), []
    days = first.astype("M8[D]") + _steps(_part(raw, names[at], layout, "day", 1, most) - 1, "D")
    unit = f"M8[{period[0].upper()}]"
    past = days.astype(unit) > first.astype(unit)
    raw.refuse(names[at], past, f"is past the end of its {period}. Correct it.")
    return days.astype(_INSTANT), names[at + 1 :]


def _padded(texts: pa.Array, pattern: str) -> pa.Array:
    """Give back the zeros that a number has lost, as 400 has under ``%H%M``."""
    if not re.fullmatch(f"(%[{''.join(_WIDTHS)}])+", pattern):
        return texts
    width = sum(_WIDTHS[letter] for letter in pattern[1::2])
    return pc.if_else(matches(texts, r"\d+"), pc.utf8_lpad(texts, width, "0"), texts)


def _joined(raw: Raw, layout: Layout) -> tuple[pa.Array, list[Column]]:
    """The first columns as one text, as far as they spell one time, and the columns left."""
    pattern, names = layout.spelling.time_format or "", list(layout.time)
    words = pattern.split() if "%" in pattern else []
    parts: list[tuple[Column, str]] = []
    while names and (words or not parts):
        count = max(1, len(_first(raw, names[0], layout).split())) if words else 0
        parts.append((names.pop(0), " ".join(words[:count])))
        words = words[count:]
    clock = r".*:.*|\d\d?\.\d\d\.\d\d"
    if len(parts) == 1 and names and re.fullmatch(clock, _first(raw, names[0], layout)):
        parts.append((names.pop(0), ""))
    first = raw.columns[parts[0][0]]
    if len(parts) == 1 and not (pattern.count("%") and not pa.types.is_temporal(first.type)):
        return first, names
    columns = []
    for name, own in parts:
        column = raw.columns[name]
        column = column.cast(pa.date32()) if pa.types.is_timestamp(column.type) else column
        texts, rows = _texts(column, _absent(layout, name))
        columns.append(_padded(texts, own).take(rows))
    return pc.binary_join_element_wise(*columns, pa.scalar(" ", TEXT)), names


def _note_offsets(raw: Raw, column: pa.Array) -> None:
    spread = np.linspace(0, len(column) - 1, min(len(column), _LOOKED_AT)).astype(np.int64)
    for text in column.take(spread).drop_null().to_pylist():
        if found := _OFFSET.search(text.strip()):
            minutes = 60 * int(found[2]) + int(found[3] or 0)
            raw.notes.offsets.setdefault(-minutes if found[1] == "-" else minutes, raw.source)


def _from_column(raw: Raw, name: Column, layout: Layout) -> tuple[np.ndarray, str]:
    """Read one column of whole times. An ISO 8601 interval counts for the window of its start."""
    column, absent = raw.columns[name], layout.spelling.na_values.of(name)
    shift = 0 * TICK
    if is_text(column) and re.fullmatch(_INTERVAL, _first(raw, name, layout)):
        column = pc.replace_substring_regex(column, rf"^\s*{_INTERVAL}\s*$", r"\1")
        shift = TICK * (layout.clock.closed == "right")
    dated = any(re.match(r"\d{4}-", word) for word in absent)
    usual = is_text(column) and layout.spelling.time_format is None and not dated
    found = _iso(column) if usual else None
    times, zone = found or _from_texts(raw, name, *_texts(column, absent), layout)
    if zone != NO_ZONE and is_text(column):
        _note_offsets(raw, column)
    return times.astype(_INSTANT) + shift, zone


def read_times(raw: Raw, layout: Layout) -> tuple[np.ndarray, datetime.tzinfo | None]:
    """Each row's time, NaT where it is missing, and the column's own zone if it has one.

    Times that have a zone or an offset come in UTC.
    """
    name, zone, own = layout.time[0], NO_ZONE, None
    column, rest = _joined(raw, layout)
    raw = replace(raw, columns=raw.columns | {name: column})  # Messages show the whole time.
    year = r"\d{4}|\d\d?|" if len(rest) > 1 else r"\d{4}|"
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = to_numpy(column).astype(_INSTANT)
        zone = getattr(column.type, "tz", None) or NO_ZONE
        own = None if zone in (NO_ZONE, "UTC") else pa.array([], column.type).to_pandas().dt.tz
    elif layout.spelling.time_format is None and re.fullmatch(year, _first(raw, name, layout)):
        times, rest = _calendar(raw, [name, *rest], layout)
    else:
        times, zone = _from_column(raw, name, layout)
    parts = (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60))
    for later, (part, seconds, high) in zip(rest, parts, strict=False):
        values = _part(raw, later, layout, part, 0, high)
        times = times + _steps(values * seconds * 1e6, "us")
        if part == "hour":
            note_hour_24(raw, values == 24)
    if len(rest) > len(parts):
        raise InputError(f"--time (time=) has a column too many, {rest[-1]!r}. Leave it out.")
    if not np.isnat(times).all():
        raw.notes.clocks[zone] = raw.source
    return times, own
