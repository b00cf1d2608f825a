"""The first read of a table: check it, find its repeats, and learn how to share out its keys."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.data.zones import Offsets
from daskwfcm.errors import InputError, Remedy, warn
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, check_named
from daskwfcm.ingest.limits import (
    HEAVY_ROWS,
    MAX_LEVELS,
    check_readings,
    check_variables,
)
from daskwfcm.ingest.result import advise, advise_closing_right
from daskwfcm.ingest.sentinels import suspects
from daskwfcm.ingest.tables.attached import as_numbers, varies
from daskwfcm.ingest.tables.keys import distinct
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import INCOMPLETE, OUT_OF_CYCLE, UNFINISHED, Notes, Raw
from daskwfcm.ingest.tables.readings import Readings, describe_object

_ODD = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by this spreads bits, and loses none.
_DAY = 86_400 * 10**6
_ALL = 2**64 - 1
_STRAIGHT = str.maketrans("\u2018\u2019\u2013\u2014", "''--")


def key_hashes(keys: pa.Table) -> np.ndarray:
    return pd.util.hash_pandas_object(keys.to_pandas(), index=False).to_numpy()


def _mixed(hashes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    bits = numbers.astype(np.float64) + 0.0 if numbers.dtype.kind == "f" else numbers
    return pd.util.hash_array(hashes * _ODD + bits.view(np.uint64))


@dataclass(frozen=True)
class Repeats:
    rows: int
    exact: bool  # Otherwise the number of rows is estimated from a sample.
    alike: float  # This share of the repeats has the values of the row that it repeats.
    dates_only: bool
    keys: pa.Table  # This and the time are those of one repeat.
    time: np.datetime64


@dataclass(frozen=True)
class RowSample:
    """The rows whose object and time have the lowest hashes.

    A row and its repeat have one hash, so both are kept or neither, in whichever pieces they lie.
    """

    hashes: np.ndarray
    present: np.ndarray  # Each variable with a reading sets a bit.
    contents: np.ndarray  # This is a hash of the readings.
    times: np.ndarray
    keys: pa.Table
    of_rows: int

    @classmethod
    def of(cls, readings: Readings, layout: Layout) -> "RowSample":
        assert readings.times is not None
        hashes = key_hashes(readings.keys)[readings.codes]
        if readings.variable is not None:
            names = pd.util.hash_array(np.array(readings.names, object))
            hashes = _mixed(hashes, names[readings.variable])
        for numbers in (*readings.extras, readings.times):
            hashes = _mixed(hashes, numbers)
        rows = _lowest(hashes)
        present, contents = np.zeros((2, len(rows)), np.uint64)
        for at, column in enumerate(readings.values):
            values = column[rows]
            present |= (values == values).astype(np.uint64) << np.uint64(at % 64)
            contents = _mixed(contents, np.nan_to_num(values))
        if layout.is_local and layout.clock.timezone:  # A repeated hour has each time twice.
            times = readings.times[rows].view("M8[us]")
            present[Offsets.around(layout.clock.timezone, times).second_showings(times) != 0] = 0
        keys = readings.keys.take(readings.codes[rows])
        return cls(hashes[rows], present, contents, readings.times[rows], keys, len(hashes))

    @classmethod
    def join(cls, samples: list["RowSample"]) -> "RowSample":
        arrays = [
            np.concatenate([getattr(sample, name) for sample in samples])
            for name in ("hashes", "present", "contents", "times")
        ]
        rows = _lowest(arrays[0])
        hashes, present, contents, times = (array[rows] for array in arrays)
        keys = pa.concat_tables([sample.keys for sample in samples]).take(rows)
        return cls(hashes, present, contents, times, keys, sum(s.of_rows for s in samples))

    def repeats(self) -> Repeats | None:
        """What the sample shows. Rows that hold different variables do not repeat each other."""
        order = np.lexsort((self.contents, self.present, self.hashes))
        later, earlier = order[1:], order[:-1]
        same = self.hashes[later] == self.hashes[earlier]
        same &= (self.present[later] & self.present[earlier]) > 0
        if not same.any():
            return None
        later, earlier = later[same], earlier[same]
        first = int(later[self.times[later].argmin()])
        return Repeats(
            rows=round(len(later) * self.of_rows / len(order)),
            exact=self.of_rows == len(order),
            alike=float(np.mean(self.contents[later] == self.contents[earlier])),
            dates_only=not (self.times % _DAY).any(),
            keys=self.keys.slice(first, 1),
            time=np.datetime64(int(self.times[first]), "us"),
        )


def _lowest(hashes: np.ndarray) -> np.ndarray:
    room = limits.SAMPLE_ROWS
    if len(hashes) <= room:
        return np.arange(len(hashes))
    # Hashes are spread evenly, so a guess at the cutoff leaves few to choose among.
    rows = np.flatnonzero(hashes < np.uint64(min(2**64 - 1, 2**64 * room * 9 // (8 * len(hashes)))))
    rows = rows if len(rows) > room else np.arange(len(hashes))
    return rows[np.argpartition(hashes[rows], room)[:room]]


def without_repeats(readings: Readings) -> tuple[Readings, int]:
    """Keep the first reading of each object, variable and time, and count those that go."""
    given = (readings.times, *readings.extras, readings.variable, readings.codes)
    identity = [array for array in given if array is not None]
    order = np.lexsort(identity)
    follows = np.zeros(len(order), bool)
    follows[1:] = np.all([array[order[1:]] == array[order[:-1]] for array in identity], axis=0)
    moments = np.cumsum(~follows)
    values, dropped = [], 0
    for column in readings.values:
        present = np.flatnonzero(~np.isnan(column[order]))
        later = order[present[1:][np.diff(moments[present]) == 0]]
        values.append(column.copy())
        values[-1][later] = np.nan
        dropped += len(later)
    return replace(readings, values=values), dropped


@dataclass
class KeySample:
    """Every key with its number of rows or, if there are too many, those with a low hash.

    A key with a low hash is kept by every piece, so its number of rows is exact.
    """

    keys: pa.Table
    rows: np.ndarray
    bounds: (
        np.ndarray
    )  # For each attached column, this has a key's largest value and least, negated.
    cutoff: int = _ALL

    @property
    def complete(self) -> bool:
        return self.cutoff == _ALL

    def thinned(self, room: int) -> "KeySample":
        size = self.keys.nbytes + self.rows.nbytes + self.bounds.nbytes
        room = min(room, limits.SAMPLE_BYTES * len(self.keys) // size)
        if self.complete and len(self.keys) <= room:
            return self
        room = max(1, min(room, limits.FEW_KEYS))
        hashes, cutoff = key_hashes(self.keys), self.cutoff
        if len(hashes) > room:
            cutoff = min(cutoff, int(np.partition(hashes, room)[room]))
        keep = np.flatnonzero((hashes < np.uint64(cutoff)) | (self.rows >= HEAVY_ROWS))
        keep = keep if keep.size else np.arange(1)
        return KeySample(self.keys.take(keep), self.rows[keep], self.bounds[keep], cutoff)

    def objects_per_key(self) -> np.ndarray:
        """How many objects each key stands for."""
        return np.where(self.rows >= HEAVY_ROWS, 1.0, _ALL / self.cutoff)


@dataclass(frozen=True)
class PieceSeen:
    """What a second read of a piece must find again, and the keys that it lies between."""

    rows: int
    checksum: int
    ends: pa.Table


@dataclass
class Census:
    notes: Notes
    sample: KeySample | None = None
    source: str = ""
    pieces: list[PieceSeen] = field(default_factory=list)
    names: set[Column] = field(default_factory=set)
    columns: set[Column] = field(default_factory=set)  # Some file has each of these variables.
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))
    whole: bool = True  # The counts of histograms are whole numbers.
    row_sample: RowSample | None = None
    # These are the starts of the windows, in seconds. Only differences need them.
    windows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))


def check_largest(keys: pa.Table, rows: np.ndarray, layout: Layout) -> None:
    at = int(rows.argmax())
    name = f"The object {describe_object(keys, at, layout)}"
    check_readings(int(rows[at]) * layout.readings_in_row, name)


def _largest(codes: np.ndarray, n_keys: int, columns: list[np.ndarray]) -> np.ndarray:
    found = np.full((len(columns), n_keys), np.nan)
    for largest, column in zip(found, columns, strict=True):
        np.fmax.at(largest, codes, column)
    return found.T


def census_of(readings: Readings, raw: Raw, layout: Layout) -> Census:
    keys, codes = readings.keys, readings.codes
    if not len(keys):
        return Census(raw.notes, pieces=[PieceSeen(0, raw.checksum, keys)])
    signed = [sign * column for column in map(as_numbers, readings.attached) for sign in (1, -1)]
    bounds = _largest(codes, len(keys), signed)
    sample = KeySample(keys, np.bincount(codes, minlength=len(keys)), bounds)
    seen = PieceSeen(len(codes), raw.checksum, keys.take([0, len(keys) - 1]))
    census = Census(raw.notes, sample, raw.source, [seen], set(readings.names))
    census.columns = {
        name for name in layout.variables if not layout.is_wide or name in raw.columns
    }
    if readings.parts is not None and (outside := readings.parts < 0).any():
        count = sum(int(np.count_nonzero(~np.isnan(v[outside]))) for v in readings.values)
        raw.notes.skipped[OUT_OF_CYCLE] += count
        raw.notes.readings -= count
    if layout.level is not None:
        census.levels = np.unique(readings.extras[0])[: MAX_LEVELS + 1]
    if layout.bins:
        census.whole = not any((column > np.floor(column)).any() for column in readings.values)
    if layout.windowing and layout.derivation.difference:
        census.windows = np.unique(keys.columns[-1].to_numpy())
    if layout.time and layout.duplicates in (None, "warn"):
        census.row_sample = RowSample.of(readings, layout)
    return census


def merge_censuses(room: int, *parts: Census) -> Census:
    merged = Census(Notes())
    for part in parts:
        merged.notes.add(part.notes)
        merged.pieces += part.pieces
        merged.names |= part.names
        merged.columns |= part.columns
        merged.levels = np.union1d(merged.levels, part.levels)[: MAX_LEVELS + 1]
        merged.windows = np.union1d(merged.windows, part.windows)
        merged.whole &= part.whole
    check_variables(len(merged.names) or 1)
    found = [(part.sample, part.source) for part in parts if part.sample is not None]
    if not found:
        return merged
    first, merged.source = found[0]
    for sample, source in found:
        if sample.keys.schema != first.keys.schema:
            raise InputError(
                f"The keys are of type {', '.join(map(str, first.keys.schema.types))} in "
                f"{merged.source}, but {', '.join(map(str, sample.keys.schema.types))} in "
                f"{source}. Convert them to one type."
            )
    samples = [sample for sample, _ in found]
    keys, codes = distinct(pa.concat_tables([sample.keys for sample in samples]).columns)
    rows = np.bincount(codes, np.concatenate([sample.rows for sample in samples]))
    bounds = _largest(codes, len(keys), [*np.concatenate([sample.bounds for sample in samples]).T])
    cutoff = min(sample.cutoff for sample in samples)
    merged.sample = KeySample(keys, rows.astype(np.int64), bounds, cutoff).thinned(room)
    if row_samples := [part.row_sample for part in parts if part.row_sample]:
        merged.row_sample = RowSample.join(row_samples)
    return merged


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
            advise(*suspect.advice())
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
    if (
        census.sample is None
        and layout.windowing
        and (notes.skipped[INCOMPLETE] or notes.skipped[UNFINISHED])
    ):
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
            advise(f"{problem} {zones[0]} {silence}", Remedy("--timezone", zones[0]))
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
        advise(f"{problem} The files may overlap. {options}", Remedy("--duplicates", "drop"))
    else:
        warn(
            f"{problem} Their values differ, so a column may be missing from --object, or the "
            f"clock was set back: see --clock. {options}"
        )


def _warn_of_moving_objects(census: Census, layout: Layout) -> None:
    assert census.sample is not None
    for at, name in enumerate(layout.attach):
        high, low = census.sample.bounds[:, 2 * at], -census.sample.bounds[:, 2 * at + 1]
        is_text = name in census.notes.labels
        moving = high > low if is_text else varies(name, low, high)
        if moving.any():
            first = int(moving.argmax())
            how = "changes" if is_text else f"runs from {low[first]:g} to {high[first]:g}"
            warn(
                f"{name!r} {how} within the object "
                f"{describe_object(census.sample.keys, first, layout)}, so its "
                f"{'commonest text' if is_text else 'median'} is attached. "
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
    most = limits.FEW_KEYS
    columns = {
        n: key.unique()[:most].to_pylist() for n, key in zip(layout.keys, keys, strict=False)
    }
    for name, texts in (*columns.items(), (layout.name, sorted(map(str, census.names)))):
        if pair := lookalikes(texts):
            warn(
                f"The column {name!r} has both {pair[0]!r} and {pair[1]!r}, which are kept apart. "
                "If they are the same, spell them alike."
            )
