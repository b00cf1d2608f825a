"""Turn a piece of a table into readings: choose its rows, and read its keys, times and numbers.

Parsed text waits on disk between the two reads of a table, so that it is parsed only once. That
shelf only saves time. Whatever is not on it is parsed again, as happens on a worker of another
machine, on a full disk, and when the same lazy data is computed a second time.
"""

import pickle
import shutil
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.data.units import is_stated
from daskwfcm.data.zones import zone_named
from daskwfcm.engine.temporary import TemporaryFolder
from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, chosen
from daskwfcm.ingest.conditions import ORDERINGS, Condition
from daskwfcm.ingest.derived import COMPASS
from daskwfcm.ingest.limits import MAX_VARIABLES
from daskwfcm.ingest.quantiles import rows_by_group
from daskwfcm.ingest.request import factor_and_offset, wanted_unit
from daskwfcm.ingest.sentinels import Extremes
from daskwfcm.ingest.tables.attached import as_labels, holds_labels
from daskwfcm.ingest.tables.clock_changes import note_changes
from daskwfcm.ingest.tables.formats.parquet import load_frame
from daskwfcm.ingest.tables.keys import (
    TEXT,
    distinct,
    is_text,
    letters,
    mask,
    spellings,
    tidied,
    to_numpy,
)
from daskwfcm.ingest.tables.layout import FOUND_UNITS, Layout
from daskwfcm.ingest.tables.numbers import equals_a_number, numbers_or_nan, read_numbers
from daskwfcm.ingest.tables.piece import (
    BAD_LINE,
    FLAGGED,
    INCOMPLETE,
    MISSING,
    NO_KEY,
    NO_NAME,
    NO_TIME,
    NOT_KEPT,
    OTHER,
    BadRows,
    FilePiece,
    Notes,
    Raw,
)
from daskwfcm.ingest.tables.readings import (
    Readings,
    by_column,
    by_time_of_day,
    in_utc,
    windows_and_parts,
)
from daskwfcm.ingest.tables.times import read_times

_TIME, _WINDOW, _PART = object(), object(), object()  # No column of a table has these labels.
Result = TypeVar("Result")


@dataclass(frozen=True)
class Shelf:
    """A temporary folder with a file for each task. The default has none, and keeps nothing."""

    folder: Path | None = None
    owner: int = 0
    spare_bytes: int = 0  # This much of the disk is left free.

    @classmethod
    def make(cls) -> "Shelf":
        """The folder lasts as long as this object does, and not as long as its copies."""
        try:
            folder = TemporaryFolder()
            path = folder.path
            shelf = cls(path, path.stat().st_uid, shutil.disk_usage(path).free // 2)
        except OSError:
            return cls()
        weakref.finalize(shelf, folder.remove)
        return shelf

    def _path(self, name: str) -> Path:
        # A graph can outlive the folder, and another user could then make one of that name.
        if self.folder is None or self.folder.stat().st_uid != self.owner:
            raise FileNotFoundError
        return self.folder / name

    def keep(self, name: str, readings: list[Readings]) -> None:
        with suppress(OSError):
            path = self._path(name)
            if shutil.disk_usage(path.parent).free < self.spare_bytes:
                return
            draft = path.with_name(uuid.uuid4().hex)
            try:
                with draft.open("wb") as stream:
                    pickle.dump(readings, stream, pickle.HIGHEST_PROTOCOL)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def take(self, name: str, *, last: bool) -> list[Readings] | None:
        """The readings, if they were kept. The ``last`` use frees their room."""
        try:
            path = self._path(name)
            with path.open("rb") as stream:
                readings: list[Readings] = pickle.load(stream)
            if last:
                path.unlink()
        except OSError:
            return None
        return readings


@dataclass(frozen=True)
class Reader:
    """Turns pieces into readings. ``settled`` has what other pieces showed of each file."""

    layout: Layout
    text_keys: bool
    settled: dict[str, dict[str, str]]
    shelf: Shelf = field(default_factory=Shelf)

    def read(
        self, piece: FilePiece | pd.DataFrame, label: str, *, checking: bool
    ) -> tuple[Readings, Raw]:
        """``checking`` is for the first read, which also notes what may be sentinels."""
        layout = self.layout
        is_frame = isinstance(piece, pd.DataFrame)
        raw = load_frame(piece, layout, label) if is_frame else piece.load(layout)
        raw.settled, raw.skip_bad = self.settled.get(raw.source, {}), layout.spelling.skip_bad
        raw.notes.rows = len(raw)
        self._choose_rows(raw)
        if layout.time:
            _without_bad_rows(raw, self._add_times)
        return _without_bad_rows(raw, partial(self._convert, checking=checking)), raw

    def _choose_rows(self, raw: Raw) -> None:
        layout = self.layout
        for condition in layout.keep:
            if condition.reading is None:
                raw.drop(~_meets(raw, condition, layout.spelling.decimal), NOT_KEPT)
        if layout.is_long:
            raw.columns[layout.name] = _key(raw, layout.name, as_text=True)
            raw.drop(mask(raw.columns[layout.name].is_null()), NO_NAME)
            if layout.variables:
                wanted = pa.array(layout.variables, TEXT)
                raw.drop(~mask(pc.is_in(raw.columns[layout.name], wanted)), OTHER)
        for name in layout.keys:
            raw.columns[name] = _key(raw, name, self.text_keys)
            raw.drop(mask(raw.columns[name].is_null(nan_is_null=True)), NO_KEY)

    def _add_times(self, raw: Raw) -> None:
        layout = self.layout
        times, zone, is_naive = read_times(raw, layout)
        raw.notes.own_zone = str(zone_named(zone)) if zone else ""
        if layout.day is not None:  # The row's date is on the clock that the columns are on.
            dates = times if is_naive else replace(layout.clock, closed=None).wall(times, zone)
            raw.refuse(
                layout.time[0],
                dates > dates.astype("M8[D]"),
                "is not the start of a day. Give --time the date alone, or --timezone its zone.",
            )
        else:
            if is_naive and layout.is_local is None:
                note_changes(raw.notes, times, layout)
            times = in_utc(times, is_naive, layout)
            cuts = zip((_WINDOW, _PART), windows_and_parts(times, zone, layout), strict=True)
            raw.columns |= {label: pa.array(own) for label, own in cuts if own is not None}
        raw.columns[_TIME] = pa.array(times.view(np.int64))
        raw.is_naive = is_naive
        raw.drop(np.isnat(times), NO_TIME)
        if layout.windowing and layout.windowing.until is not None and _WINDOW in raw.columns:
            starts = to_numpy(raw.columns[_WINDOW]).view("M8[s]")
            raw.drop(~layout.windowing.are_complete(starts, zone), INCOMPLETE)

    def _convert(self, raw: Raw, checking: bool) -> Readings:
        layout = self.layout
        names, variable = self._names(raw)
        bearings = self._take_compass_points(raw, names, variable)
        self._blank_flagged(raw)
        labels = self._labels(raw)
        numeric = [name for name in layout.attach if name not in labels]
        numbers = labels | dict(read_numbers(raw, layout, self._marks(names, variable), numeric))
        for label, directions in bearings.items():
            given = ~np.isnan(directions)
            numbers[label] = np.where(given, directions, numbers[label])
            raw.notes.readings += int(given.sum())
            raw.notes.skipped[MISSING] -= int(given.sum())
        for name in layout.extras:
            raw.refuse(name, np.isnan(numbers[name]), "is missing. Each row needs it: fill it in.")
        if layout.level is not None:
            raw.refuse(
                layout.level,
                (numbers[layout.level] < 0) | (numbers[layout.level] > 1),
                "is not a level from 0 to 1. If the levels are percentages, divide them by 100.",
            )
        values = {}
        for label in (label for label in layout.values if label in raw.columns):
            own = [label] if layout.is_wide else names
            if checking and not layout.bins:
                _note_extremes(raw.notes, numbers[label], own, variable)
            values[label] = _in_wanted_units(raw, layout, label, numbers[label], own, variable)

        if layout.is_wide and len(values) < len(layout.variables):
            values = {k: values.get(k, np.full(len(raw), np.nan)) for k in layout.variables}

        keys = [raw.columns[name] for name in (*layout.keys, _WINDOW) if name in raw.columns]
        table, codes = distinct(keys or [pa.array(np.zeros(len(raw), np.int64))])
        readings = Readings(
            table if keys else table.select([]),
            codes,
            list(values.values()),
            [numbers[name] for name in layout.extras],
            [numbers[name] for name in layout.attach],
            variable,
            to_numpy(raw.columns[_TIME]) if layout.time else None,
            names if layout.is_long else (),
            to_numpy(raw.columns[_PART]) if _PART in raw.columns else None,
        )
        if layout.time_columns:
            return by_time_of_day(readings, raw, layout)
        return by_column(readings, list(values), layout) if layout.object_columns else readings

    def _blank_flagged(self, raw: Raw) -> None:
        """Empty each reading whose own flag fails its condition."""
        for condition in self.layout.keep:
            if (column := raw.columns.get(condition.reading)) is not None:
                fails = ~_meets(raw, condition, self.layout.spelling.decimal)
                fails &= ~mask(column.is_null(nan_is_null=True))
                fails &= ~mask(pc.equal(column, "")) if is_text(column) else True
                raw.columns[condition.reading] = pc.if_else(fails, None, column)
                raw.notes.skipped.update({FLAGGED: int(fails.sum()), MISSING: -int(fails.sum())})

    def _labels(self, raw: Raw) -> dict[Column, np.ndarray]:
        """The attached columns that hold text, here or in another piece."""
        layout, found = self.layout, {}
        for name in layout.attach:
            if name in layout.labels or holds_labels(raw, name, layout):
                found[name] = as_labels(raw.columns[name], layout.spelling.na_values.of(name))
            raw.notes.attached.add((name, name in found))
        return found

    def _names(self, raw: Raw) -> tuple[Sequence[Column], np.ndarray | None]:
        """The variables of the piece and, in a long table, the place of each row's among them."""
        layout = self.layout
        if not layout.is_long:
            return layout.variables, None
        found, which = distinct([raw.columns[layout.name]])
        if len(found) > MAX_VARIABLES:
            raise InputError(
                f"{raw.source}: the column {layout.name!r} names {len(found):,} variables, "
                f"more than the limit of {MAX_VARIABLES:,}. Check that it is the right column, "
                "or choose some with --variables (variables=)."
            )
        return found[0].to_pylist(), which.astype(np.int16)

    def _take_compass_points(
        self, raw: Raw, names: Sequence[Column], variable: np.ndarray | None
    ) -> dict[Column, np.ndarray]:
        """Empty the directions that are words such as NNW, and return them as numbers."""
        layout, found = self.layout, {}
        for label in layout.values if layout.derivation.circular else ():
            if label not in raw.columns or not is_text(raw.columns[label]):
                continue
            own, unit = [label] if layout.is_wide else names, raw.units.get(label, "")
            turns = np.array([layout.derivation.turn_of(name, unit) or np.nan for name in own])
            texts, rows = spellings(raw.columns[label])
            places = pc.index_in(pc.utf8_upper(texts), pa.array(list(COMPASS), TEXT)).fill_null(-1)
            shares = np.array([*COMPASS.values(), np.nan])[to_numpy(places)]
            directions = shares[rows] * (turns if variable is None else turns[variable])
            if not np.isnan(directions).all():
                raw.columns[label] = pc.if_else(np.isnan(directions), raw.columns[label], None)
                found[label] = directions
        return found

    def _marks(
        self, names: Sequence[Column], variable: np.ndarray | None
    ) -> list[tuple[np.ndarray | bool, Sequence[str]]]:
        """The NA values that were given by variable and not by column, with the rows of each."""
        marks: list[tuple[np.ndarray | bool, Sequence[str]]] = []
        for selector, words in self.layout.spelling.na_values.by_column.items():
            if not self.layout.is_wide and (own := chosen(selector, names)):
                places = [names.index(name) for name in own]
                marks.append((True if variable is None else np.isin(variable, places), words))
        return marks


def _without_bad_rows(raw: Raw, step: Callable[[Raw], Result]) -> Result:
    """Take a step again, from where it started, for as long as it finds rows to skip."""
    while True:
        before = (raw.notes.readings, raw.notes.skipped.copy(), dict(raw.columns))
        try:
            return step(raw)
        except BadRows as bad:
            raw.notes.readings, raw.notes.skipped, raw.columns = before
            raw.drop(bad.rows, BAD_LINE, bad.message)


def _note_extremes(
    notes: Notes, values: np.ndarray, names: Sequence[Column], variable: np.ndarray | None
) -> None:
    if variable is None:
        notes.add_extremes(names[0], Extremes.of(values))
        return
    order, starts = rows_by_group(variable, len(names))
    for name, start, stop in zip(names, starts, starts[1:], strict=False):
        notes.add_extremes(name, Extremes.of(values[order[start:stop]]))


def _in_wanted_units(
    raw: Raw,
    layout: Layout,
    label: Column,
    values: np.ndarray,
    names: Sequence[Column],
    variable: np.ndarray | None,
) -> np.ndarray:
    """Note the units of a column's readings, and convert those that are wanted in another."""
    column = raw.columns.get(FOUND_UNITS if layout.unit is None else layout.unit)
    stated = raw.units.get(label, "")
    if layout.bins or (column is None and not stated and not layout.units):
        return values
    units, which = [stated], np.zeros(len(values), np.int64)
    if column is not None:
        texts, which = spellings(column.cast(TEXT))
        units = [unit or stated for unit in texts.to_pylist()]
    pairs = which if variable is None else variable.astype(np.int64) * len(units) + which
    # The unit of a missing reading is of no account.
    present = pd.unique(pairs[~np.isnan(values)])
    changes = np.tile([1.0, 0.0], (len(present) + 1, 1))
    for at, pair in enumerate(present.tolist()):
        name, unit = names[pair // len(units)], units[pair % len(units)]
        if wanted := wanted_unit(layout.units, name):
            changes[at] = factor_and_offset(name, unit, wanted, raw.source)
        if is_stated(wanted or unit):
            raw.notes.add_unit(name, wanted or unit, raw.source)
    if (changes == (1, 0)).all():
        return values
    factor, offset = changes[pd.Index(present).get_indexer(pairs)].T
    return values * factor + offset


def _is_tidy(texts: pa.Array) -> bool:
    """Whether the texts are all ASCII, with none empty or padded, as nearly all keys are."""
    if not is_text(texts) or texts.null_count or not pc.min(pc.binary_length(texts)).as_py():
        return False
    found = letters(texts)
    if found.max() > ord("~") or found.min() < ord(" "):
        return False
    return found.min() > ord(" ") or len(letters(pc.ascii_trim(texts, " "))) == len(found)


def _meets(raw: Raw, condition: Condition, decimal: str | None) -> np.ndarray:
    """Text is compared as typed, and numbers by their value: ``0`` equals ``0.0``."""
    if condition.sign in ORDERINGS:
        numbers = numbers_or_nan(raw, condition.column, decimal)
        return ORDERINGS[condition.sign](numbers, float(condition.values[0]))
    column, words = raw.columns[condition.column], list(condition.values)
    if pa.types.is_boolean(column.type):
        words = [{"1": "true", "0": "false"}.get(word, word.lower()) for word in words]
    texts, rows = spellings(column.cast(TEXT))
    equal = mask(pc.is_in(texts, pa.array(words, TEXT))) | equals_a_number(texts, words)
    return (equal == (condition.sign == "="))[rows]


def _key(raw: Raw, name: Column, as_text: bool) -> pa.Array:
    """A key in a type that is the same for every piece. Text stays as typed, but for padding."""
    column, kinds = raw.columns[name], pa.types
    if raw.delimiter is not None:
        if _is_tidy(column):
            return column
        texts, rows = spellings(column)
        texts = tidied(texts)
        if raw.guessed_encoding and (foreign := ~mask(pc.string_is_ascii(texts))).any():
            raw.notes.warnings["encoding"] = (
                f"{raw.source} is not UTF-8, and was read as {raw.guessed_encoding}, which gives "
                f"{texts.filter(foreign)[0].as_py()!r}. If that is wrong, give --encoding "
                "(encoding=)."
            )
        return pc.if_else(pc.equal(texts, ""), None, texts).take(rows)
    if kinds.is_floating(column.type):
        column = column.cast(pa.float64())
        column = pc.if_else(pc.is_nan(column), None, pc.add(column, 0.0))
    if as_text or is_text(column):
        return column.cast(TEXT)
    if kinds.is_integer(column.type) and column.type != pa.uint64():
        return column.cast(pa.int64())
    if (
        kinds.is_timestamp(column.type)
        or kinds.is_date(column.type)
        or kinds.is_duration(column.type)
    ):
        given = to_numpy(column)
        rounded = pa.array(given.astype(f"{given.dtype.kind}8[us]"))
        if "ns" in given.dtype.name and len(rounded.unique()) < len(column.unique()):
            raise InputError(
                f"{raw.source}: some keys in {name!r} differ by less than a microsecond, and would "
                "become one object. Convert the column to integers."
            )
        return rounded
    return column if column.type in (pa.float64(), pa.uint64(), pa.bool_()) else column.cast(TEXT)
