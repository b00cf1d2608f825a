"""Guess the role of each column of a table, from its name and from what it holds."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError
from daskwfcm.ingest.files import File
from daskwfcm.ingest.guessing.previews import Preview, PreviewColumn, preview_table
from daskwfcm.ingest.guessing.proposal import Proposal, choose_window, usual_step
from daskwfcm.ingest.sentinels import Extremes, Suspect, suspects
from daskwfcm.ingest.tables.from_table import from_table
from daskwfcm.ingest.tables.times import DAY_OF_YEAR

# These are matched against whole names, in lower case and without spaces or underscores.
_NAMES = {
    "year": r"y+|year|yr|jahr",
    "month": r"m+|mo|mon|month|monat",
    "day": r"d+|dy|day|tag",
    "hour": r"h+|hr|hour|stunde",
    "minute": r"mm|mi|mn|min|minute",
    "hhmm": r"hhmm|hourminute|time",
    "id": r"(stations?|stn|site|sensor|device|logger|probe|meter|buoy|location|node|host|city"
    r"|country|plant|turbine|serial|wban|gauge)(id|no|nr|code|name|number)?|(.*\.)?id|name|mac",
    "name": r"(parameter|param|variable|metric|field|pollutant|element|species|quantity"
    r"|characteristic)(name|code)?",
    "value": r"value|val|reading|result(measurevalue)?|(sample)?measurement|concentration",
    "position": r"lat|latitude|lon|long|lng|longitude|elev|elevation|altitude",
    "flag": r".*(flag|qc|quality|validity|status).*|qn\d*|.*\dcd",
    "counter": r"|no|nr|index|record|rec|row|table|unnamed:\d+",
    "level": r"level|quantile",
    "lower": r"lower",
    "upper": r"upper",
}
Columns = list[PreviewColumn]


def _called(columns: Sequence[PreviewColumn], role: str, *kinds: str) -> Columns:
    kinds = kinds or ("number", "text")
    return [c for c in columns if c.kind in kinds and re.fullmatch(_NAMES[role], c.word)]


def _following(columns: Columns, parts: Sequence[tuple[str, int, int]], named: bool) -> Columns:
    """The first columns, as far as they are these parts of a time, each with its range."""
    found = []
    for column, (part, low, high) in zip(columns, parts, strict=False):
        if not (column.is_within(low, high) and (not named or _called([column], part))):
            break
        found.append(column)
    return found


def _time_columns(columns: Columns, named: bool) -> tuple[Columns, str | None]:
    """The columns that give the time, and their format if they need one."""
    clock = [("hour", 0, 24), ("minute", 0, 59)]
    if dated := [column for column in columns if column.kind == "time"]:
        date = max(dated, key=lambda column: column.given.nunique())
        if re.search(r"\d:\d|\d{10}", date.given.iloc[0]):
            return [date], None
        clocks = [column for column in columns if column.kind == "clock"]
        hours = [column for column in _called(columns, "hour") if column.is_within(0, 24)]
        after = columns[_place(columns, hours[0] if hours else date) + (not hours) :]
        return [date, *(clocks[:1] or _following(after, clock, named=True))], None
    for at, year in enumerate(columns):
        is_called = bool(_called([year], "year"))
        if not (year.is_within(1800, 2100) if not named else is_called and year.is_within(0, 2100)):
            continue
        rest = columns[at + 1 :]
        if rest and DAY_OF_YEAR.fullmatch(rest[0].word):
            if _called(rest[1:2], "hhmm") and rest[1].is_within(0, 2400):
                return [year, *rest[:2]], "%Y %j %H%M"
            return [year, rest[0], *_following(rest[1:], clock, named)], None
        if not named and rest and rest[0].is_within(1, 366) and _is_day_of_year(year, rest):
            rest = rest[1:]
        if parts := _following(rest, [("month", 1, 12), ("day", 1, 31), *clock], named):
            return [year, *parts], None
    return [], None


def _is_day_of_year(year: PreviewColumn, rest: Columns) -> bool:
    """Whether the first of the columns says again what the next two say as month and day."""
    if len(rest) < 3:
        return False
    parts = {"year": year.numbers, "month": rest[1].numbers, "day": rest[2].numbers}
    dates = pd.to_datetime(pd.DataFrame(parts).astype(float), errors="coerce")
    return bool((dates.dt.day_of_year == rest[0].numbers.reindex(dates.index)).all())


def _holds_readings(column: PreviewColumn) -> bool:
    """A column that counts the rows holds none, nor does one that has only a sentinel."""
    only_gaps = any(suspect.others is None for suspect in _suspects(column))
    return not (only_gaps or _is_counter(column))


def _suspects(column: PreviewColumn) -> list[Suspect]:
    numbers = column.numbers.to_numpy(float, na_value=np.nan)
    return list(suspects(column.selector, Extremes.of(numbers)))


def _place(columns: Columns, column: PreviewColumn) -> int:
    return next(at for at, other in enumerate(columns) if other is column)


def _without(columns: Columns, *taken: Columns) -> Columns:
    return [c for c in columns if not any(c is other for some in taken for other in some)]


def _frame(columns: Columns) -> pd.DataFrame:
    return pd.DataFrame({column.name or column.selector: column.texts for column in columns})


def _key_columns(free: Columns, moment: Columns) -> Columns:
    """The id with most values, and any other text that parts rows of the same moment."""
    ids = [c for c in _called(free, "id") if c.kind == "text" or c.is_within(0, 2**62)]
    keys = sorted(ids, key=lambda column: -column.given.nunique())[:1]
    texts = [column for column in _without(free, keys) if column.kind == "text"]
    if not moment:
        repeated = [c for c in texts if 1 < c.given.nunique() <= len(c.given) / 2]
        return keys or repeated[:1]

    def repeats(columns: Columns) -> float:
        return float(_frame([*moment, *columns]).duplicated().mean())

    for column in texts:
        if repeats([*keys, column]) < repeats(keys) - 0.2:
            keys.append(column)
    return keys


def _is_counter(column: PreviewColumn) -> bool:
    rising = column.is_within(0, 2**62) and bool((column.numbers.diff().iloc[1:100] == 1).all())
    return bool(_called([column], "counter")) or (rising and len(column.given) > 10)


def _meter_pattern(columns: Columns, everything: Columns) -> str | None:
    """A pattern for the columns, if they are numbered like meters and no others fit it."""
    stems = {re.sub(r"\d+$", "", column.name) for column in columns}
    numbered = all(re.search(r"\d\d$", column.name) for column in columns)
    alike = len({len(column.name) for column in columns}) == 1 or len(columns) >= 8
    if len(stems) != 1 or len(columns) < 3 or not (alike and (numbered or len(columns) >= 8)):
        return None
    (stem,) = stems
    others = [c for c in _without(everything, columns) if stem and c.name.startswith(stem)]
    return None if others or re.search(r"[=,?]", stem) else f"{stem}*"


def _times_of(time: Columns, time_format: str | None) -> np.ndarray:
    """The time of each row that has one, as the reader itself takes it."""
    frame = _frame(time)
    rows = frame.assign(_row=np.arange(len(frame)), _one=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"window": "1s", "levels": 1, "time_format": time_format, "skip_bad": True}
        q = from_table(rows, "_row", "_one", time=list(frame), **options)  # type: ignore[arg-type]
    times = np.full(len(frame), np.datetime64("NaT", "s"))
    times[q["_row"].values] = next(c.values for c in q.coords.values() if c.dtype.kind == "M")
    return times


def _propose_times(
    proposal: Proposal,
    preview: Preview,
    time: Columns,
    pattern: str | None,
    keys: Columns,
    files: int,
) -> None:
    series = files * (len(_frame(keys).drop_duplicates()) if keys else 1)
    try:
        times = _times_of(time, pattern)
    except InputError:
        window: str | None = "1D"  # The trial will say what is wrong, with the file's own line.
    else:
        own = (
            (_frame(keys) == _frame(keys).iloc[0]).all(axis=1).to_numpy(bool)
            if keys
            else ~np.isnat(times)
        )
        step = usual_step(times[: preview.consecutive][own[: preview.consecutive]])
        first, last = np.nanmin(times), np.nanmax(times)
        proposal.facts["times"] = f"{pd.Timestamp(first)} to {pd.Timestamp(last)}"
        proposal.facts["time_step"] = str(pd.Timedelta(seconds=step).to_pytimedelta())
        window = choose_window(step, (last - first) / np.timedelta64(1, "s"), series)
    proposal.add("--time", (column.selector for column in time))
    proposal.flags += ["--time-format", pattern] if pattern else []
    alone = "--object" not in proposal.flags and "--object-columns" not in proposal.flags
    proposal.flags += ["--window", window or "1D"] if window or alone else ["--duplicates", "warn"]


def _follow_each_other(files: Sequence[File], time: Columns) -> bool:
    """Whether the second file has other times than the first, as the next day's file does."""
    other = {column.selector: column for column in preview_table(files[1]).columns}
    if not time or not all(column.selector in other for column in time):
        return False
    both = pd.concat(
        [_frame(c).drop_duplicates() for c in (time, [other[c.selector] for c in time])]
    )
    return not both.duplicated().any()


def propose_for_table(files: Sequence[File]) -> Proposal:
    """Judge by the first file."""
    preview = preview_table(files[0])
    columns, proposal = preview.columns, Proposal(preview.facts, flags=preview.flags[:])
    named = "--no-header" not in preview.flags
    time, pattern = _time_columns(columns, named)
    free = _without(columns, time)
    flags = _called(free, "flag") if named else []
    attach = _called(free, "position", "number")
    value = _called(free, "value", "number")[:1]
    name = _called(free, "name")[:1] if value else []
    level = [c for c in _called(free, "level", "number") if value and c.numbers.between(0, 1).all()]
    bins = _called(free, "lower", "number")[:1] + _called(free, "upper", "number")[:1]
    extras = bins if len(bins) == 2 else level[:1]
    free = _without(free, flags, attach, name, extras)
    keys = _key_columns(free, [*time, *name, *extras] if time or extras else [])
    numbers = [c for c in _without(free, keys, _called(free, "id")) if c.kind == "number"]
    readings = value if name else [column for column in numbers if _holds_readings(column)]
    meters = None if keys or name or not named else _meter_pattern(readings, columns)

    by_file = not keys and (not time or (len(files) > 1 and not _follow_each_other(files, time)))
    proposal.add("--object", ["filename"] if by_file else (key.selector for key in keys))
    if name:
        proposal.flags += ["--name-column", name[0].selector, "--value-column", value[0].selector]
    elif meters:
        proposal.add("--object-columns", [meters])
    else:
        proposal.add("--variables", (column.selector for column in readings))
    proposal.add(
        "--bin-columns" if len(extras) == 2 else "--level-column", (c.selector for c in extras)
    )
    proposal.add("--attach", (column.selector for column in attach))
    if time:
        copies = (len(files) if by_file else 1) * (len(readings) if meters else 1)
        _propose_times(proposal, preview, time, pattern, keys, copies)
    if not (name or meters or extras):
        proposal.sampled = [suspect for column in readings for suspect in _suspects(column)]
    # A few words among the numbers, such as MM, stand for gaps. Other faults are left to the trial.
    words = {
        word
        for c in readings
        for word in c.given[c.numbers.isna()]
        if re.fullmatch(r"[^\d=]+", word)
    }
    proposal.add("--na-values", sorted(words) if len(words) <= 3 else ())
    if not readings:
        proposal.needs.append("No column seems to hold readings. Name them with --variables.")
    for flag in flags[:3]:
        common = flag.given.value_counts().index
        if 1 < len(common) < 10:
            proposal.notes.append(
                f"{flag.name!r} may be a quality flag ({', '.join(common)}). To read only good "
                f"rows, add for instance --keep '{flag.selector}={common[0]}'."
            )

    reading = "object and readings" if meters else "readings"
    roles = {"time": time, "object": keys, "variable's name": name, reading: readings}
    roles |= {
        "bin edge" if len(extras) == 2 else "level": extras,
        "attached": attach,
        "flag": flags,
    }
    proposal.facts["layout"] = "long" if name else "a column for each object" if meters else "wide"
    for at, column in enumerate(columns):
        role = next((role for role, some in roles.items() if not _without([column], some)), "")
        example = column.given.iloc[0][:30] if len(column.given) else ""
        proposal.columns.append(
            {"position": f"#{at + 1}", "name": column.name * named, "type": column.kind}
            | {"unit": column.unit * (column.kind == "number"), "example": example, "role": role}
        )
    return proposal
