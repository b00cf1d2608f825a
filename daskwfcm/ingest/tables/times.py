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

from daskwfcm.data.windows import TICK, rounded_times
from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, plain
from daskwfcm.ingest.tables.keys import TEXT, is_text, mask, matches, spellings, to_numpy
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.numbers import NA_WORDS, is_among
from daskwfcm.ingest.tables.periods import WHOLE_HOURS, starts_of_periods
from daskwfcm.ingest.tables.piece import Raw
from daskwfcm.ingest.tables.readings import in_utc

ORDERS = ("DMY", "MDY", "YMD")
NOT_A_TIME = (
    "is not a date or time that can be read. Correct it, list it in --na-values (na_values=), or "
    "describe it with --time-format (time_format=): a pattern such as '%d.%m.%Y %Hh%M', "
    "s or ms since 1970, or excel."
)
_MONTHS = "january february march april may june july august september october november december"
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|[年月日]")
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt)?"
    r"\s*(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minute>\d\d)?)?"
)
# Each count has the seconds in one of its units, and its value on 1970-01-01.
COUNTS = {"s": (1, 0), "ms": (1e-3, 0), "us": (1e-6, 0), "ns": (1e-9, 0), "excel": (86400, 25569)}
_EXCEL_DIGITS = 4  # A count of days with fewer decimals than this has only lost its zeros.
NO_ZONE = "no time zone"
DAY_OF_YEAR = re.compile(r"doy|dayofyear|jday|julian(day)?|yday|yearday")
_INSTANT = "M8[us]"
# Counts of seconds at even steps can look like YYYYMMDDHH this many times in a row.
_HOURS_BY_CHANCE = 31
_WIDTHS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHIMS", 2)}
_OFFSET = re.compile(r"\d[:.T]\d.*?\s*(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?$", re.IGNORECASE)
_LOOKED_AT = 256  # Offsets from UTC are noted in so many times of a piece, evenly spread.


def with_century(year: np.ndarray | int) -> np.ndarray | int:
    """A year of two digits lies from 1969 to 2068, as in ``strptime``."""
    return year + 1900 + 100 * (year < 69)


def note_hour_24(raw: Raw, rows: np.ndarray) -> None:
    if rows.any() and not raw.notes.hour_24:
        raw.notes.hour_24 = raw.place(int(rows.argmax()))


def _date(text: str, order: str) -> datetime.date | None:
    """Read one date. The order matters only where the date itself leaves it open."""
    parts = [p for p in re.findall(r"\d+|[^\W\d_]+", text) if not _FILLER.fullmatch(p)]
    words = [part for part in parts if not part.isdecimal()]
    if len(parts) == 2 and len(parts[0]) == 4 and not words and "-" in text:
        parts.append("1")
    if len(parts) != 3 or len(words) > 1:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "YMD"
    elif words and (order != "YMD" or len(parts[2]) == 4):
        order = "MDY" if parts[0] in words else "DMY"
    year, month, day = (parts[order.index(letter)] for letter in "YMD")
    for number, name in enumerate(_MONTHS.split(), 1):
        month = str(number) if len(month) > 2 and name.startswith(month) else month
    with contextlib.suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            whole = int(year) if len(year) == 4 else int(with_century(int(year)))
            return datetime.date(whole, int(month), int(day))
    return None


def _dates(
    raw: Raw, name: Column, texts: pa.Array, rows: np.ndarray, given: str | None
) -> np.ndarray:
    """Read dates in the one order that fits them all. Each distinct date is read once."""
    found, codes = spellings(texts)
    days, codes = found.to_pylist(), codes[rows]
    read = {
        order: np.array([_date(day, order) for day in days], "M8[D]")
        for order in ([given] if given else ORDERS)
    }
    written = np.array([bool(day) for day in days])
    failed = {order: np.isnat(dates) & written for order, dates in read.items()}
    fitting = [order for order in read if not failed[order].any()]
    if not fitting:
        raw.refuse(name, np.all(list(failed.values()), axis=0)[codes], NOT_A_TIME)
        best = min(read, key=lambda order: failed[order].sum())
        raw.refuse(name, failed[best][codes], f"is not in the order {best}, as others are. Fix it.")
    # Dotted dates, and those like 31-Jan-24, put the day first wherever they are in use.
    customary = matches(found, r"\d\d?\.\s?\d\d?\.\s?\d+|.*[a-z]{3}.*") & (fitting[0] == "DMY")
    open_ = np.any([read[order] != read[fitting[0]] for order in fitting], axis=0)
    open_ &= written & ~customary

    def doubt() -> str:
        return raw.describe(
            name,
            open_[codes],
            f"can be read in the order {' or '.join(fitting)}. "
            f"Say which, as in --time-format {fitting[0]} (time_format=).",
        )

    return read[raw.choose("order of day and month", fitting, doubt if open_.any() else None)][
        codes
    ]


def read_spelled(
    raw: Raw, name: Column, texts: pa.Array, rows: np.ndarray, order: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Read any date with an optional clock time; also return which rows name an offset."""
    texts = pc.utf8_lower(texts.fill_null(""))
    for pattern, replacement in (
        (r"^(\d{8})[t _:]?(\d\d)$", r"\1 \2:00"),
        (r"^(\d{8})[t _:]?(\d\d)(\d\d)(\d\d)(z|[-+]\d{4})?$", r"\1 \2:\3:\4\5"),
        (r"^(\d{8})[t _:]?(\d\d)(\d\d)(z|[-+]\d{4})?$", r"\1 \2:\3\4"),
        (r"^((?:18|19|20|21)\d\d)(\d\d)(\d\d)($|[t ])", r"\1-\2-\3\4"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    # In "3. 4. 24" the spaces belong to the date, so that what follows them is no dotted clock.
    texts = pc.replace_substring_regex(texts, r"^(\d\d?\.) (\d\d?\.)", r"\1\2")
    parts = pc.extract_regex(texts, rf"(?s)^(?P<date>.*?)(?:(?:t|[\s,_]+){_CLOCK})?$")

    def number(part: str) -> np.ndarray:
        return to_numpy(pc.utf8_lpad(parts.field(part), 1, "0").cast(pa.int64()))

    def has(part: str, text: str) -> np.ndarray:
        return mask(pc.equal(parts.field(part), text))

    hour, minute, second = number("hour"), number("minute"), number("second")
    wrong = (minute > 59) | (second > 60) | (hour > np.where(has("half", ""), 24, 12))
    wrong |= (hour == 24) & (minute + second > 0) | (has("date", "") & ~has("hour", ""))
    wrong |= (number("east") > 14) | (number("east_minute") > 59)
    raw.refuse(name, wrong[rows], NOT_A_TIME)
    note_hour_24(raw, (hour == 24)[rows])
    hour = np.where(has("half", ""), hour, hour % 12 + 12 * has("half", "pm"))
    east = (60 * number("east") + number("east_minute")) * np.where(has("sign", "-"), -1, 1)
    seconds = (60 * (60 * hour + minute - east) + second).astype("m8[s]")
    digits = pc.utf8_slice_codeunits(pc.utf8_rpad(parts.field("fraction"), 6, "0"), 0, 6)
    clock = seconds + to_numpy(digits.cast(pa.int64())).astype("m8[us]")
    times = _dates(raw, name, parts.field("date"), rows, order) + clock[rows]
    return times, ~(has("zone", "") & has("sign", ""))[rows]


def check_time_format(text: str) -> None:
    try:
        if text not in (*ORDERS, *COUNTS):
            pd.to_datetime(["1"], format=text if "%" in text else "%!", errors="coerce")
    except (ValueError, TypeError, re.error):
        raise InputError(
            f"The time format {text!r} is not understood. Give one of "
            f"{', '.join((*ORDERS, *COUNTS))}, or a pattern such as '%d.%m.%Y %H:%M'."
        ) from None


def _counted(texts: pa.Array, unit: str, is_single: bool) -> np.ndarray:
    """Times from counts. Those in float32, and a spreadsheet's days, are only so precise."""
    scale, origin = COUNTS[unit]
    counts = to_numpy(pc.replace_substring(texts, ",", ".").cast(pa.float64()))
    valid = np.abs((counts - origin) * scale) < 2e11
    counts = np.where(valid, counts, origin)
    error = np.spacing(counts.astype(np.float32)) * scale / 2 if is_single else 0.0
    if unit == "excel":
        digits = pc.utf8_length(pc.replace_substring_regex(texts, r"^[^.,]*[.,]?|0+$", ""))
        written = scale / 2 * 0.1 ** np.maximum(to_numpy(digits.fill_null(0)), _EXCEL_DIGITS)
        error = np.maximum(error, np.maximum(written, 0.5))
    if np.any(error):
        ticks = rounded_times((counts - origin) * scale, np.abs(error))
    else:
        ticks = np.round(counts * (scale * 1e6)).astype(np.int64)
    return np.where(valid, ticks.view(_INSTANT), np.datetime64("NaT", "us"))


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


def _are_hours(raw: Raw, name: Column, texts: pa.Array) -> bool:
    """Whether stamps such as 1890010100 are hours of old dates, and not seconds since 1970."""
    hourly = matches(texts, r"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])")
    if hourly.sum() < len(texts) - texts.null_count:
        options = ["seconds"]
    elif hourly.sum() > _HOURS_BY_CHANCE:
        options = ["hours"]
    elif matches(texts, "18.*").any():
        options = ["hours", "seconds"]
    else:
        return False  # Records of every hour do not go back before 1800.

    def doubt() -> str:
        problem = "may be an hour, or seconds since 1970. Give --time-format %Y%m%d%H or s."
        return raw.describe(name, mask(raw.columns[name].is_valid()), problem)

    return raw.choose("way of writing times", options, doubt) == "hours"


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
        if given == "s" and _are_hours(raw, name, texts):
            given = None
    if given in COUNTS:
        raw.refuse(name, ~(matches(texts, r"-?\d+([.,]\d*)?") | absent)[rows], NOT_A_TIME)
        times = _counted(texts, given, raw.columns[name].type == pa.float32())
        raw.refuse(name, (np.isnat(times) & ~absent)[rows], f"is too large a count of {given}.")
        return times[rows], NO_ZONE if given == "excel" else "UTC"
    if given is not None and given not in ORDERS:
        return _by_pattern(
            raw, name, texts, rows, given
        ), "UTC" if "%z" in given.lower() else NO_ZONE
    if found := _iso(texts):
        return found[0][rows], found[1]
    times, aware = read_spelled(raw, name, texts, rows, given)
    if aware.any() and layout.is_local:
        times = np.where(aware, times, in_utc(times, True, layout))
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


def _require_dates(raw: Raw, name: Column, times: np.ndarray) -> None:
    problem = (
        "has a clock time of its own, so no other can be added. Give --time this column alone."
    )
    raw.refuse(name, times > times.astype("M8[D]"), problem)


def _joined(raw: Raw, layout: Layout) -> tuple[pa.Array, list[Column]]:
    """The first columns as one text, as far as they spell one time, and the columns left."""
    pattern, names = layout.spelling.time_format or "", list(layout.time)
    words = pattern.split() if "%" in pattern else []
    parts: list[tuple[Column, str]] = []
    while names and (words or not parts):
        count = max(1, len(_first(raw, names[0], layout).split())) if words else 0
        parts.append((names.pop(0), " ".join(words[:count])))
        words = words[count:]
    clock = rf".*:.*|\d\d?\.\d\d\.\d\d|{WHOLE_HOURS}"
    if len(parts) == 1 and names and re.fullmatch(clock, _first(raw, names[0], layout)):
        parts.append((names.pop(0), ""))
    first = raw.columns[parts[0][0]]
    if len(parts) == 1 and not (pattern.count("%") and not pa.types.is_temporal(first.type)):
        return first, names
    columns = []
    for name, own in parts:
        column = raw.columns[name]
        if pa.types.is_timestamp(column.type):
            _require_dates(raw, name, to_numpy(pc.local_timestamp(column)))
            column = column.cast(pa.date32())
        texts, rows = _texts(column, _absent(layout, name))
        if not pattern.count("%") and name == parts[0][0]:
            texts = pc.replace_substring_regex(texts, r"[T ]00:00(:00(\.0+)?)?$", "")
        columns.append(_padded(texts, own).take(rows))
    return pc.binary_join_element_wise(*columns, pa.scalar(" ", TEXT)), names


def _note_offsets(raw: Raw, column: pa.Array) -> None:
    spread = np.linspace(0, len(column) - 1, min(len(column), _LOOKED_AT)).astype(np.int64)
    for text in column.take(spread).drop_null().to_pylist():
        if found := _OFFSET.search(text.strip()):
            minutes = 60 * int(found[2]) + int(found[3] or 0)
            raw.notes.offsets.setdefault(-minutes if found[1] == "-" else minutes, raw.source)


def _from_column(raw: Raw, name: Column, layout: Layout) -> tuple[np.ndarray, str]:
    """Read one column of whole times. A period counts for the window of its start."""
    column, absent = raw.columns[name], layout.spelling.na_values.of(name)
    shift = 0 * TICK
    if is_text(column):
        first, given = _first(raw, name, layout), layout.spelling.time_format
        if (starts := starts_of_periods(raw, name, column, first, given)) is not None:
            column, shift = starts, TICK * (layout.clock.closed == "right" and not layout.day)
    dated = any(re.match(r"\d{4}-", word) for word in absent)
    usual = is_text(column) and layout.spelling.time_format is None and not dated
    found = _iso(column) if usual else None
    times, zone = found or _from_texts(raw, name, *_texts(column, absent), layout)
    if zone != NO_ZONE and is_text(column):
        _note_offsets(raw, column)
    return times.astype(_INSTANT) + shift, zone


def read_times(raw: Raw, layout: Layout) -> tuple[np.ndarray, datetime.tzinfo | None, bool]:
    """Each row's time or NaT, the column's own zone if it has one, and whether all lack offsets.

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
    if rest and zone == NO_ZONE:
        _require_dates(raw, name, times)
    for later, (part, seconds, high) in zip(rest, parts, strict=False):
        values = _part(raw, later, layout, part, 0, high)
        times = times + _steps(values * seconds * 1e6, "us")
        if part == "hour":
            note_hour_24(raw, values == 24)
    if len(rest) > len(parts):
        raise InputError(f"--time (time=) has a column too many, {rest[-1]!r}. Leave it out.")
    if not np.isnat(times).all():
        raw.notes.clocks[zone] = raw.source
    return times, own, zone == NO_ZONE
