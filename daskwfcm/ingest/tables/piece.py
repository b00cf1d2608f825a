"""A piece of a table as it was loaded, and the notes of what reading it has brought to light."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa

from daskwfcm.errors import InputError, Remedy
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.files import File
from daskwfcm.ingest.limits import MAX_UNITS
from daskwfcm.ingest.sentinels import Extremes
from daskwfcm.ingest.tables.keys import TEXT
from daskwfcm.ingest.tables.layout import Layout, Places

Topic = tuple[str, str]  # This is a file, and something that it spells one way throughout.
BLANK = "blank rows"
NOT_DATA = "title, unit, comment and repeated header rows"
FOOTER = "footer rows"
CUT_SHORT = "last lines that are cut short"
BAD_LINE = "lines that cannot be read"
BAD_VALUE = "values that cannot be read"
NOT_KEPT = "rows that fail keep"
OTHER = "rows of other variables"
NO_KEY = "rows with an empty key"
NO_TIME = "rows with no time"
NO_NAME = "rows with no variable name"
MISSING = "readings that are empty or NA"
SENTINEL = "readings that match na_values"
INCOMPLETE = "rows of windows that are not complete"
FLAGGED = "readings that fail keep"
UNFINISHED = "readings of windows that are not complete"
OTHER_TABLE = "lines of other tables"
OUT_OF_CYCLE = "readings in no part of the cycle"
REPEATED = "repeated readings"
# Skipping for these reasons may lose readings, so it brings a warning with the first place.
WARNED = (NO_KEY, NO_TIME, NO_NAME, CUT_SHORT, BAD_LINE, BAD_VALUE)


def skippable(message: str) -> InputError:
    """The error for a line or a value that ``skip_bad`` would pass over."""
    advice = "To pass over all such, give --skip-bad (skip_bad=True)."
    return InputError(f"{message} {advice}", remedy=Remedy("--skip-bad"))


@dataclass
class Notes:
    """Small and mergeable: its size does not depend on the number of rows or objects."""

    rows: int = 0
    readings: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    first: dict[str, str] = field(default_factory=dict)  # For each reason, this is the first place.
    warnings: dict[str, str] = field(default_factory=dict)
    # Each unit of a variable, each time zone and each offset maps to a source that has it.
    units: dict[Column, dict[str, str]] = field(default_factory=dict)
    clocks: dict[str, str] = field(default_factory=dict)
    offsets: dict[int, str] = field(default_factory=dict)  # They are in minutes east of UTC.
    own_zone: str = ""  # This is the zone of a column of times that brings its own clock.
    hour_24: str = ""  # This is the first place where a day ends at 24:00.
    # Each attached column is here with True if some piece has labels in it, and False for numbers.
    attached: set[tuple[Column, bool]] = field(default_factory=set)
    # This counts the rows in the hours around the changes of clocks.
    changes: Counter[tuple[tuple[str, int, int, bool], int]] = field(default_factory=Counter)
    extremes: dict[Column, Extremes] = field(default_factory=dict)
    possible: dict[Topic, frozenset[str]] = field(default_factory=dict)
    doubts: dict[Topic, str] = field(default_factory=dict)

    @property
    def labels(self) -> frozenset[Column]:
        return frozenset(name for name, has_labels in self.attached if has_labels)

    def skip(self, reason: str, count: int, place: str) -> None:
        self.skipped[reason] += count
        self.first.setdefault(reason, place)

    def add_unit(self, variable: Column, unit: str, source: str) -> None:
        known = self.units.setdefault(variable, {})
        if len(known) < MAX_UNITS:
            known.setdefault(unit, source)

    def add_extremes(self, variable: Column, extremes: Extremes) -> None:
        known = self.extremes.get(variable)
        self.extremes[variable] = known.merged(extremes) if known else extremes

    def narrow(self, topic: Topic, options: Iterable[str]) -> None:
        options = frozenset(options)
        self.possible[topic] = self.possible.get(topic, options) & options
        if not self.possible[topic]:
            raise InputError(f"{topic[0]} changes its {topic[1]} part way. Use one throughout.")

    def add(self, other: "Notes") -> None:
        self.rows += other.rows
        self.readings += other.readings
        self.skipped += other.skipped
        self.changes.update(other.changes)
        self.attached |= other.attached
        self.hour_24 = self.hour_24 or other.hour_24
        self.own_zone = self.own_zone or other.own_zone
        for variable, units in other.units.items():
            for unit, source in units.items():
                self.add_unit(variable, unit, source)
        for variable, extremes in other.extremes.items():
            self.add_extremes(variable, extremes)
        for topic, options in other.possible.items():
            self.narrow(topic, options)
        for name in ("first", "warnings", "clocks", "offsets", "doubts"):
            for key, text in getattr(other, name).items():
                getattr(self, name).setdefault(key, text)

    def settle(self) -> dict[str, dict[str, str]]:
        """Answer each doubt from the rest of its file, or raise it."""
        settled: dict[str, dict[str, str]] = {}
        for (source, subject), message in self.doubts.items():
            if len(self.possible[source, subject]) > 1:
                raise InputError(message)
            (settled.setdefault(source, {})[subject],) = self.possible[source, subject]
        return settled


class BadRows(Exception):
    """Under ``skip_bad``, this tells the reader to drop some rows and to try again."""

    def __init__(self, rows: np.ndarray, message: str) -> None:
        super().__init__(rows, message)
        self.rows, self.message = rows, message


@dataclass
class Raw:
    """The wanted columns of a piece of a table, and the way back to where each row stands."""

    source: str
    columns: dict[Column, pa.Array]
    locate: Callable[[int], str]
    notes: Notes = field(default_factory=Notes)
    delimiter: str | None = None  # This is None unless the piece was text.
    guessed_encoding: str | None = None
    units: dict[Column, str] = field(default_factory=dict)
    checksum: int = 0  # A piece that cannot check its own bytes gives this, to compare two reads.
    skip_bad: bool = False
    is_naive: bool = False  # The times name no zone and no offset.
    settled: dict[str, str] = field(default_factory=dict)
    kept: np.ndarray | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def with_places(self, places: Places) -> "Raw":
        """Add the columns that the path supplies, and the units that the header states."""
        size = len(self)
        for label, text in places.constants.items():
            self.columns[label] = pa.repeat(pa.scalar(text, TEXT), size)
        self.units = places.units
        return self

    def place(self, row: int) -> str:
        return f"{self.source}, {self.locate(row if self.kept is None else int(self.kept[row]))}"

    def describe(self, name: Column, rows: np.ndarray, problem: str = "") -> str:
        """A message on the first of the marked rows."""
        row = int(np.argmax(rows))
        value = self.columns[name][row].as_py()
        shown = value[:60] if isinstance(value, str) else value
        return f"{self.place(row)}, column {name!r}: {shown!r} {problem}".rstrip()

    def refuse(self, name: Column, rows: np.ndarray, problem: str) -> None:
        """Stop at the marked rows, if there are any. Where all are marked, an option is wrong."""
        if rows.any() and self.skip_bad:
            raise BadRows(rows, self.describe(name, rows))
        if rows.any():
            message = self.describe(name, rows, problem)
            raise InputError(message) if len(rows) > 1 and rows.all() else skippable(message)

    def drop(self, rows: np.ndarray, reason: str, first: str = "") -> None:
        if not rows.any():
            return
        self.notes.skipped[reason] += int(rows.sum())
        if reason in WARNED and reason not in self.notes.first:
            self.notes.first[reason] = first or self.place(int(np.argmax(rows)))
        keep = np.flatnonzero(~rows)
        self.columns = {name: column.take(keep) for name, column in self.columns.items()}
        self.kept = keep if self.kept is None else self.kept[keep]

    def choose(self, subject: str, options: list[str], doubt: Callable[[], str] | None) -> str:
        """Pick a spelling that fits. With a doubt, the pick stands only until it is settled."""
        self.notes.narrow((self.source, subject), options)
        if self.settled.get(subject) in options:
            return self.settled[subject]
        if doubt is not None and len(options) > 1:
            self.notes.doubts[self.source, subject] = doubt()
        return options[0]


class FilePiece(Protocol):
    """A part of a file that one task reads."""

    @property
    def file(self) -> File: ...

    def share(self, layout: Layout) -> float:
        """How much it is of what one task should hold."""
        ...

    def load(self, layout: Layout) -> Raw: ...
