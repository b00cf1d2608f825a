"""Guess the role of each column of a table, from its name and from what it holds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError, listing
from daskwfcm.ingest import limits
from daskwfcm.ingest.derived import COMPASS
from daskwfcm.ingest.files import File
from daskwfcm.ingest.guessing.names import Columns, called, has_word, names_a_direction, without
from daskwfcm.ingest.guessing.objects import counts_rows, find_keys, groups, repeats
from daskwfcm.ingest.guessing.previews import Preview, PreviewColumn, preview_table
from daskwfcm.ingest.guessing.proposal import (
    Proposal,
    add_totals,
    add_window,
    choose_window,
    is_running_total,
    usual_step,
)
from daskwfcm.ingest.guessing.stamps import Stamps, copies_time, find_stamps, names_an_end
from daskwfcm.ingest.sentinels import Extremes, Suspect, suspects
from daskwfcm.ingest.tables.day_columns import DayColumns, readings_among

_ENOUGH_ROWS = 30  # Fewer rows than this say little about what a column holds.
_FLAG_VALUES, _CODE_VALUES = 16, 4  # A flag has at most so many values, and so few suggest a code.
_MANY_SENSORS = 8
# Numbered columns with these names are the periods of a day. Others may as well be meters.
_PERIOD_NAME = (
    r"(?i)(hh?|hr|he|hour|p|sp|period|int(erval)?|t|v|val(ue)?|kwh?|read(ing)?)?[\W_]*\d+"
)


@dataclass
class _Roles:
    stamps: Stamps | None
    keys: Columns = field(default_factory=list)
    name: Columns = field(default_factory=list)
    readings: Columns = field(default_factory=list)
    extras: Columns = field(default_factory=list)
    attach: Columns = field(default_factory=list)
    flags: Columns = field(default_factory=list)
    doubtful: Columns = field(default_factory=list)  # These numbers are probably no readings.
    day: DayColumns | None = None
    meters: list[str] = field(default_factory=list)  # These select columns that are objects.

    @property
    def time(self) -> Columns:
        return self.stamps.columns if self.stamps else []


def _suspects(column: PreviewColumn) -> list[Suspect]:
    return list(suspects(column.selector, Extremes.of(column.values)))


def _without_sentinels(column: PreviewColumn) -> np.ndarray:
    gaps = [float(suspect.value) for suspect in _suspects(column)]
    return np.where(np.isin(column.values, gaps), np.nan, column.values)


def _is_flag(column: PreviewColumn) -> bool:
    is_called = has_word(column.name, "flag") or re.fullmatch(
        r"(?i)[qf]_.+|.+_[qf]|q\d*", column.name
    )
    is_coded = column.kind != "number" or column.is_whole
    return bool(is_called and is_coded and column.distinct <= _FLAG_VALUES)


def _is_compass(column: PreviewColumn) -> bool:
    points = column.given.str.upper().isin(COMPASS)
    return column.kind == "text" and column.distinct > 4 and points.mean() > 0.8


def _fills_circle(column: PreviewColumn) -> bool:
    """Whether the values end at 0 and 360, and every quarter between has its share of them."""
    numbers = pd.Series(_without_sentinels(column)).dropna()
    quarters = np.histogram(numbers, [0, 90, 180, 270, 360])[0]
    is_spread = (
        quarters.sum() == len(numbers) >= _ENOUGH_ROWS and quarters.min() > len(numbers) / 20
    )
    return bool(is_spread and numbers.min() <= 10 and numbers.max() >= 350)


def _is_direction(column: PreviewColumn) -> bool:
    if _is_compass(column) or (has_word(column.name, "angle") and _fills_circle(column)):
        return True
    numbers = pd.Series(_without_sentinels(column)).dropna()
    in_degrees = numbers.between(-180, 360).mean() > 0.95 and numbers.abs().max() > 40
    return names_a_direction(column.name) and bool(in_degrees or column.unit == "rad")


def _is_no_reading(column: PreviewColumn, roles: _Roles) -> bool:
    """Ids, codes, counters, parts of the time, and columns that have only a sentinel."""
    if called([column], "calendar") and column.word in ("period", "interval"):
        return column.is_within(0, 100)
    if called([column], "id") and not column.unit and column.is_whole:
        return True
    return bool(
        called([column], "calendar")
        or counts_rows(column)
        or (column.is_whole and not column.unit and has_word(column.name, "code"))
        or (roles.stamps is not None and copies_time(column, roles.stamps.times))
        or any(suspect.others is None for suspect in _suspects(column))
    )


def _looks_like_label(column: PreviewColumn, series: np.ndarray) -> bool:
    """Numbers that never change within an object, or that are a few whole ones with no unit."""
    given = ~np.isnan(column.values)
    owners = len(np.unique(series[given]))
    if given.sum() < max(_ENOUGH_ROWS, 5 * owners):
        return False
    is_steady = len(set(zip(series[given], column.values[given], strict=True))) == owners
    return is_steady or (column.is_whole and column.distinct <= _CODE_VALUES and not column.unit)


def _day_columns(numbers: Columns, stamps: Stamps | None) -> tuple[Columns, DayColumns | None]:
    """The columns that are the times of each row's day, if some are."""
    if stamps is None or stamps.are_dates:
        with suppress(InputError):
            names = readings_among([column.name for column in numbers])
            is_clocked = all(re.search(r"(?i)\d:\d\d|\d ?[ap]m|\d\d[03]0", str(n)) for n in names)
            is_numbered = all(re.fullmatch(_PERIOD_NAME, str(name)) for name in names)
            if len(names) >= 12 and (is_clocked or is_numbered):
                return [c for c in numbers if c.name in names], DayColumns.of(names, None)
    return [], None


def _meter_pattern(columns: Columns, everything: Columns) -> str | None:
    """A pattern for the columns, if they are numbered like meters and no others fit it."""
    stems = {re.sub(r"\d+$", "", column.name) for column in columns}
    numbered = all(re.search(r"\d\d$", column.name) for column in columns)
    alike = len({len(column.name) for column in columns}) == 1 or len(columns) >= 8
    if len(stems) != 1 or len(columns) < 3 or not (alike and (numbered or len(columns) >= 8)):
        return None
    (stem,) = stems
    others = [c for c in without(everything, columns) if stem and c.name.startswith(stem)]
    return None if others or re.search(r"[=,?]", stem) else f"{stem}*"


def _are_alike(columns: Columns) -> bool:
    """Whether several columns could hold one quantity, by their units, types and sizes."""
    if len(columns) < 4 or len({(c.kind, c.unit, c.is_whole) for c in columns}) > 1:
        return False
    sizes = [column.numbers.abs().mean() for column in columns]
    return max(sizes) <= 100 * min(sizes) and not any(map(_is_direction, columns))


def _move_together(columns: Columns) -> bool:
    ranks = pd.DataFrame({at: column.values for at, column in enumerate(columns[:30])}).rank()
    return bool(ranks.corr(min_periods=_ENOUGH_ROWS).median().median() > 0.5)


def _take_sensors(roles: _Roles, proposal: Proposal) -> None:
    """With no key, columns that are alike may each be a sensor. Many that move together are."""
    readings = roles.readings
    if roles.keys or roles.meters or roles.day or not (roles.time and _are_alike(readings)):
        return
    if len(readings) >= _MANY_SENSORS and _move_together(readings):
        roles.meters = [column.selector for column in readings]
        proposal.notes.append(
            f"The {len(readings)} columns of readings are alike and move together, so each is "
            "taken for a sensor. If they are different quantities, list them in --variables."
        )
    else:
        proposal.notes.append(
            "Is each column of readings a sensor of the same quantity? If so, list them in "
            "--object-columns, and not in --variables."
        )


def _find_roles(columns: Columns, named: bool) -> _Roles:
    roles = _Roles(find_stamps(columns, named))
    free = without(columns, roles.time)
    day, roles.day = _day_columns([c for c in free if c.kind in ("number", "empty")], roles.stamps)
    free = without(free, day)
    roles.flags = [column for column in free if named and _is_flag(column)]
    value = called(free, "value", "number")[:1]
    roles.name = called(free, "name")[:1] if value else []
    level = [c for c in called(free, "level", "number") if value and c.numbers.between(0, 1).all()]
    bins = called(free, "lower", "number")[:1] + called(free, "upper", "number")[:1]
    roles.extras = bins if len(bins) == 2 else level[:1]
    compass = [column for column in free if _is_compass(column)]
    periods = called(free, "calendar", "number") if roles.stamps and roles.stamps.are_dates else []
    free = without(free, roles.flags, roles.name, roles.extras, compass, periods)
    moment = (
        [*roles.time, *periods, *roles.name, *roles.extras] if roles.time or roles.extras else []
    )
    candidates = without(free, value if roles.name else [], called(free, "calendar"))
    roles.keys = find_keys(candidates, moment, roles.stamps.times if roles.stamps else None)
    roles.attach = without(called(free, "position", "number"), roles.keys)
    numbers = [c for c in without(free, roles.keys, roles.attach) if c.kind == "number"]
    if day or roles.name:
        roles.readings = day or value
        return roles
    readings = [column for column in numbers if not _is_no_reading(column, roles)]
    if named and not roles.keys and (pattern := _meter_pattern(readings, columns)):
        roles.readings, roles.meters = readings, [pattern]
        return roles
    series = groups(roles.keys, len(columns[0].texts))
    doubtful = [column for column in readings if _looks_like_label(column, series)]
    roles.doubtful = doubtful if len(doubtful) < len(readings) else []
    taken = {*without(readings, roles.doubtful), *compass}
    roles.readings = [column for column in columns if column in taken]
    return roles


def _take_profiles(roles: _Roles, proposal: Proposal) -> None:
    """Rows of one object and time are a profile if they differ in depth. Otherwise, ask."""
    if roles.stamps is None or roles.extras:
        return
    size = len(roles.stamps.times)
    # Sensors on a mooring each have a long series. Casts have more depths than times.
    for depth in called(roles.keys, "vertical", "number"):
        if depth.distinct * len(np.unique(groups(roles.keys, size))) >= size:
            roles.keys, roles.readings = without(roles.keys, [depth]), [*roles.readings, depth]
    if repeats([*roles.time, *roles.keys, *roles.name]) < 0.5:
        return
    if vertical := called([*roles.readings, *roles.attach], "vertical")[:1]:
        if repeats([*roles.keys, *roles.time]) < (repeats(roles.keys) if roles.keys else 1):
            roles.keys = [*roles.keys, *roles.time]
        roles.readings = without(roles.readings, vertical) or roles.readings
        roles.attach, roles.stamps = without(roles.attach, vertical), None
        proposal.notes.append(
            f"The rows of one time differ in {vertical[0].name!r}, so each profile is an object."
        )
    elif not roles.stamps.are_dates:
        proposal.needs.append(
            "Most rows share their time with another. Which column tells them apart? Add it to "
            "--object. If none does, give --duplicates keep."
        )


def _totals(roles: _Roles, stamps: Stamps, consecutive: int) -> list[str]:
    """The variables that are running totals, by the rows that follow each other or else by all."""
    size = len(stamps.times)
    series = groups([*roles.keys, *roles.name], size)
    order = np.lexsort((stamps.times, series))
    order = order[~np.isnat(stamps.times[order])]

    def is_total(column: PreviewColumn, rows: np.ndarray) -> bool:
        values = _without_sentinels(column)
        return any(is_running_total(values[r], series[r]) for r in (rows, rows[rows < consecutive]))

    if roles.day is not None:
        cells = np.column_stack([column.values[order] for column in roles.readings])
        owners = np.repeat(series[order], cells.shape[1])
        return ["value"] if is_running_total(cells.ravel(), owners) else []
    if roles.name:
        names = roles.name[0].texts.to_numpy()[order]
        return [n for n in pd.unique(names)[:100] if is_total(roles.readings[0], order[names == n])]
    found = [c.selector for c in roles.readings if c.kind == "number" and is_total(c, order)]
    if roles.meters:
        return ["value"] if 2 * len(found) > len(roles.readings) else []
    return found


def _propose_times(
    proposal: Proposal, preview: Preview, roles: _Roles, copies: int, spans: int
) -> None:
    """Each series has so many ``copies``, and lasts ``spans`` times as long as is seen."""
    assert roles.stamps is not None
    stamps, times = roles.stamps, roles.stamps.times
    proposal.add("--time", (column.selector for column in stamps.columns))
    proposal.flags += ["--time-format", stamps.pattern] if stamps.pattern else []
    is_alone = not {"--object", "--object-columns"} & set(proposal.flags)
    if np.isnat(times).all():  # The trial will say what is wrong, with the file's own line.
        proposal.flags += ["--window", "1D"]
        return
    series = groups(roles.keys, len(times))
    own = (series == series[0])[: preview.consecutive]
    step = usual_step(times[: preview.consecutive][own]) or usual_step(times)
    first, last = np.nanmin(times), np.nanmax(times)
    span = (last - first) / np.timedelta64(1, "s") + step
    if roles.day is not None:
        step, span = 86400 / len(roles.day.seconds), max(span, 86400)
    seen = ", in the rows that were looked at" if preview.is_sample or spans > 1 else ""
    proposal.facts["times"] = f"{pd.Timestamp(first)} to {pd.Timestamp(last)}{seen}"
    proposal.facts["time_step"] = str(pd.Timedelta(seconds=step).to_pytimedelta())
    window = choose_window(step, span * spans - step, copies * len(np.unique(series)))
    window = window or ("1D" if is_alone else None)
    if window and stamps.are_dates and roles.day is None and not roles.extras:
        in_day = np.bincount(groups([*roles.keys, *roles.name, *stamps.columns], len(times)))
        window = "1D" if np.median(in_day) >= limits.AMPLE_READINGS else window
    if window and names_an_end(stamps) and not stamps.are_dates:
        proposal.flags += ["--closed", "right"]
    add_window(proposal, window, [first, last] if preview.has_end else [first], step)
    proposal.flags += [] if window else ["--duplicates", "warn"]
    if not roles.extras:
        add_totals(proposal, _totals(roles, stamps, preview.consecutive))


def _follow_each_other(files: Sequence[File], time: Columns) -> bool:
    """Whether the second file has other times than the first, as the next day's file does."""
    other = {column.selector: column for column in preview_table(files[1]).columns}
    if not time or not all(column.selector in other for column in time):
        return False
    own, later = (
        set(zip(*(c.texts for c in some), strict=True))
        for some in (time, [other[c.selector] for c in time])
    )
    return len(own & later) <= (len(own) > 10)


def _propose_readings(proposal: Proposal, roles: _Roles) -> None:
    readings = roles.readings
    if roles.day is not None:
        pattern = re.sub(r"\d+", "*", readings[0].name)
        proposal.add("--time-columns", [pattern if "=" not in pattern else "*"])
        proposal.notes.append(
            f"Each row is a day, and its {len(readings)} readings are pooled. To compare the "
            "shapes of days, add --cycle hour or --cycle 6h."
        )
    elif roles.name:
        proposal.flags += ["--name-column", roles.name[0].selector]
        proposal.flags += ["--value-column", readings[0].selector]
    elif roles.meters:
        proposal.add("--object-columns", roles.meters)
    else:
        proposal.add("--variables", (column.selector for column in readings))
        proposal.add(
            "--circular", (c.selector for c in readings if _is_direction(c) and not roles.extras)
        )
        if unsure := [c.selector for c in readings if _fills_circle(c) and not _is_direction(c)]:
            proposal.notes.append(
                f"Are these directions: {listing(unsure)}? They run from 0 to 360. If so, add "
                "them to --circular."
            )
        proposal.sampled = [s for c in readings for s in _suspects(c) if not roles.extras]
    if roles.name and not roles.extras:
        proposal.add("--circular", filter(names_a_direction, roles.name[0].given.unique()))
    kind = "--bin-columns" if len(roles.extras) == 2 else "--level-column"
    proposal.add(kind, (column.selector for column in roles.extras))
    proposal.add("--attach", (column.selector for column in roles.attach))
    # A few words among the numbers, such as MM, stand for gaps. Other faults are left to the trial.
    texts = {text for column in readings for text in column.given[column.numbers.isna()]}
    words = sorted(t for t in texts if re.fullmatch(r"[^\d=]+", t) and t.upper() not in COMPASS)
    proposal.add("--na-values", words if len(words) <= 3 else ())


def _explain(proposal: Proposal, preview: Preview, roles: _Roles, named: bool) -> None:
    if not roles.readings:
        proposal.needs.append("No column seems to hold readings. Name them with --variables.")
    is_whole = not (preview.is_sample or roles.day or "judged_by" in proposal.facts)
    if is_whole and roles.keys and not repeats(roles.keys):
        proposal.needs.append(
            "Each object has one row, and a distribution takes several readings. Should a row's "
            "columns be pooled, or rows be grouped by another column? Give a row to each reading, "
            "or another --object."
        )
    if roles.doubtful:
        proposal.notes.append(
            f"Are these readings: {listing(c.selector for c in roles.doubtful)}? They never change "
            "within an object, or have a few whole values as codes do, so they are left out. If "
            "they are, add them to --variables."
        )
    for flag in roles.flags[: 1 if roles.day else 3]:
        common = flag.given.value_counts().index
        is_beside = roles.day is not None and len(roles.flags) == len(roles.readings)
        selector = re.sub(r"\d+", "*", flag.name) if is_beside else flag.selector
        if 1 < len(common) < 10:
            proposal.notes.append(
                f"{flag.name!r} may be a quality flag ({', '.join(common)}). To read only good "
                f"readings, add for instance --keep '{selector}={common[0]}'."
            )
    layouts = {
        "a column for each time of day": roles.day,
        "long": roles.name,
        "a column for each object": roles.meters,
    }
    proposal.facts["layout"] = next((text for text, holds in layouts.items() if holds), "wide")
    described = {
        "time": roles.time,
        "object": roles.keys,
        "variable's name": roles.name,
        "object and readings" if roles.meters else "readings": roles.readings,
        "bin edge" if len(roles.extras) == 2 else "level": roles.extras,
        "attached": roles.attach,
        "flag": roles.flags,
    }
    role_of = {column: role for role, some in described.items() for column in some}
    proposal.columns = [
        {
            "position": f"#{at + 1}",
            "name": column.name if named else "",
            "type": column.kind,
            "unit": column.unit if column.kind == "number" else "",
            "example": column.given.iloc[0][:30] if len(column.given) else "",
            "role": role_of.get(column, ""),
        }
        for at, column in enumerate(preview.columns)
    ]


def propose_for_table(files: Sequence[File]) -> Proposal:
    """Judge by the first file."""
    preview = preview_table(files[0])
    proposal = Proposal(preview.facts, flags=preview.flags[:])
    named, size = "--no-header" not in preview.flags, len(preview.columns[0].texts)
    if preview.is_sample or len(files) > 1:
        rows = f"a sample of {size:,} rows" if preview.is_sample else "the rows"
        proposal.facts["judged_by"] = rows + (" of the first file" if len(files) > 1 else "")
    roles = _find_roles(preview.columns, named)
    _take_profiles(roles, proposal)
    follow = len(files) > 1 and _follow_each_other(files, roles.time)
    by_file = not roles.keys and (not roles.time or (len(files) > 1 and not follow))
    if named and not by_file:
        _take_sensors(roles, proposal)
    by_sheet = preview.flags[:2] == ["--sheet", "*"] and not roles.keys
    supplied = ["sheet"] if by_sheet else []
    if by_file and not (len(files) == 1 and (roles.meters or by_sheet)):
        supplied.insert(0, "filename")
    proposal.add("--object", [*supplied, *(key.selector for key in roles.keys)])
    _propose_readings(proposal, roles)
    if roles.stamps is not None:
        copies = (len(files) if by_file else 1) * (len(roles.readings) if roles.meters else 1)
        _propose_times(proposal, preview, roles, copies, len(files) if follow else 1)
    _explain(proposal, preview, roles, named)
    return proposal
