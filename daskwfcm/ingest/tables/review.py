"""Refuse, or warn of, what the first read of a table has shown."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from daskwfcm.errors import InputError, warn
from daskwfcm.ingest.advice import advise, advise_closing_right
from daskwfcm.ingest.converting import check_named
from daskwfcm.ingest.limits import ROUNDING_OF_SIZE
from daskwfcm.ingest.selecting import Column
from daskwfcm.ingest.sentinels import suspects
from daskwfcm.ingest.tables.census import Census, check_largest
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.notes import INCOMPLETE, Notes
from daskwfcm.ingest.tables.readings import describe_object

_STRAIGHT = str.maketrans("\u2018\u2019\u2013\u2014", "''--")


def review(census: Census, layout: Layout, min_count: int, text_keys: bool) -> list[Column]:
    """Return the names of the variables, once all is said that the user should know."""
    variables = list(layout.variables or sorted(census.names, key=str))
    _refuse(census, layout, min_count)
    if layout.variables or not layout.continues:
        marked = [*layout.spelling.na_values.by_column]
        check_named("na_values", marked, [*variables, *layout.columns])
        check_named("units", [*layout.units], variables)
    notes = census.notes
    for reason, place in notes.first.items():
        warn(f"Skipped {reason}: {notes.skipped[reason]:,}. The first: {place}.")
    for message in notes.warnings.values():
        warn(message)
    for variable, extremes in notes.extremes.items():
        for suspect in suspects(variable, extremes):
            advise(suspect.message(), "--na-values", suspect.option)
    if layout.windowing or layout.derivation.cycle:
        _warn_of_clocks(notes, layout)
    _warn_of_repeats(census, layout)
    _warn_of_moving_objects(census, layout)
    if text_keys:
        _warn_of_lookalikes(census, layout)
    return variables


def is_counted(census: Census, layout: Layout) -> bool:
    """Whether cells have a number of readings, which quantiles and shares do not."""
    return layout.level is None and census.whole


def _refuse(census: Census, layout: Layout, min_count: int) -> None:
    notes = census.notes
    if census.sample is None and layout.windowing and notes.skipped[INCOMPLETE]:
        raise layout.windowing.none_complete()
    absent = [name for name in layout.variables if name not in census.names]
    if layout.is_long and absent and notes.rows and not layout.continues:
        raise InputError(
            f"No row has {absent[0]!r} in the column {layout.name!r}. Check its spelling and "
            "letter case, or leave out --variables (variables=) to take every name."
        )
    if census.sample is None:
        reasons = "".join(f"; skipped {why}: {n:,}" for why, n in notes.skipped.items() if n)
        first = "".join(f" The first: {place}." for place in list(notes.first.values())[:1])
        raise InputError(
            f"The table has no rows to use{reasons}.{first} Check the files and the columns."
        )
    check_largest(census.sample.keys, census.sample.rows, layout)
    is_cut = layout.windowing or layout.derivation.cycle
    if len(notes.clocks) > 1 and is_cut and layout.clock.timezone is None:
        zones = "; ".join(f"{zone} in {source}" for zone, source in notes.clocks.items())
        raise InputError(
            f"The times are on different clocks ({zones}). Say which zone's clock cuts the windows "
            "with --timezone (timezone=), which takes times without a zone as UTC."
        )
    if min_count > 1 and not is_counted(census, layout):
        raise InputError("Quantiles and shares have no count of readings. Leave out --min-count.")


def _zone_name(minutes: int) -> str:
    return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _warn_of_clocks(notes: Notes, layout: Layout) -> None:
    windowing, clock = layout.windowing, layout.clock
    if notes.hour_24 and clock.closed is None:
        advise_closing_right(f"The hours run to 24 ({notes.hour_24})")
    moves = windowing.window.is_moved_by if windowing and not layout.derivation.cycle else bool
    if clock.timezone is None and any(map(moves, notes.offsets)):
        what = "the parts of the cycle" if layout.derivation.cycle else "windows"
        zones = [_zone_name(minutes) for minutes in sorted(notes.offsets)]
        problem = (
            f"The times of {next(iter(notes.offsets.values()))} are in {' and '.join(zones[:3])}, "
            f"but {what} are cut in UTC. To cut them by the local clock, give --timezone"
        )
        silence = "(timezone=). To keep UTC, give --timezone UTC."
        if len(zones) == 1:
            advise(f"{problem} {zones[0]} {silence}", "--timezone", zones[0])
        else:
            warn(f"{problem} with its zone, such as Europe/Rome {silence}")


def _warn_of_repeats(census: Census, layout: Layout) -> None:
    found = census.row_sample and census.row_sample.repeats()
    if not found:
        return
    mostly_alike = found.alike >= 0.5
    if found.dates_only and not mostly_alike and layout.duplicates is None:
        return  # A date does not say when a reading was taken, so several may share one.
    problem = (
        f"{'' if found.exact else 'About '}{found.rows:,} of {census.notes.rows:,} rows repeat "
        f"the time of another row of the same object, such as {pd.Timestamp(found.time)} in "
        f"{describe_object(found.keys, 0, layout)}, and are counted again."
    )
    options = "--duplicates drop (duplicates='drop') counts the first only; keep counts all."
    if mostly_alike:
        advise(f"{problem} The files may overlap. {options}", "--duplicates", "drop")
    else:
        warn(
            f"{problem} Their values differ, so a column may be missing from --object, or the "
            f"clock was set back. {options}"
        )


def _warn_of_moving_objects(census: Census, layout: Layout) -> None:
    assert census.sample is not None
    for at, name in enumerate(layout.attach):
        high, low = census.sample.bounds[:, 2 * at], -census.sample.bounds[:, 2 * at + 1]
        moving = high - low > ROUNDING_OF_SIZE * np.maximum(abs(high), abs(low))
        if moving.any():
            first = int(moving.argmax())
            warn(
                f"{name!r} runs from {low[first]:g} to {high[first]:g} within the object "
                f"{describe_object(census.sample.keys, first, layout)}, so its median is attached. "
                "If these are different objects, add the column to --object (object=)."
            )


def lookalikes(texts: Iterable[str]) -> tuple[str, str] | None:
    """Two names that were probably meant to be one.

    >>> lookalikes(["007", "7", "North", "north."]), lookalikes(["9.5", "9.50"])
    (('North', 'north.'), ('9.5', '9.50'))
    """
    seen: dict[str, str] = {}
    for text in texts:
        folded = unicodedata.normalize("NFKC", text).casefold()
        folded = folded if folded.isascii() else folded.translate(_STRAIGHT)
        if "." in folded and re.fullmatch(r"-?\d+\.\d*", folded):
            folded = folded.rstrip("0")
        first = seen.setdefault(" ".join(folded.split()).rstrip("."), text)
        if first != text:
            return first, text
    return None


def _warn_of_lookalikes(census: Census, layout: Layout) -> None:
    keys = census.sample.keys.columns if census.sample else []
    columns = {n: key.unique().to_pylist() for n, key in zip(layout.keys, keys, strict=False)}
    for name, texts in (*columns.items(), (layout.name, sorted(map(str, census.names)))):
        if pair := lookalikes(texts):
            warn(
                f"The column {name!r} has both {pair[0]!r} and {pair[1]!r}, which are kept apart. "
                "If they are the same, spell them alike."
            )
