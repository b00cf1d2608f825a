"""Some rows of a table as text, and the kind of thing that each column holds."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import (
    Header,
    bare_name,
    is_indirect,
    is_position,
    plain,
    units_in_names,
)
from daskwfcm.ingest.files import File
from daskwfcm.ingest.tables.formats.csv_dialect import (
    DATE,
    NUMBER,
    is_datum,
    record,
)
from daskwfcm.ingest.tables.formats.csv_head import Head, read_head
from daskwfcm.ingest.tables.formats.jsonl import json_records
from daskwfcm.ingest.tables.formats.parquet import open_parquet, plain_column
from daskwfcm.ingest.tables.formats.plan import sheet_heads
from daskwfcm.ingest.tables.keys import TEXT
from daskwfcm.ingest.tables.layout import Layout, Spelling
from daskwfcm.ingest.tables.numbers import NA_WORDS, numbers_under_any_mark
from daskwfcm.ingest.tables.periods import WHOLE_HOURS
from daskwfcm.ingest.tables.piece import BadRows, Raw
from daskwfcm.ingest.tables.times import read_times

_DELIMITER_NAMES = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "spaces"}
_TIME_NAME = re.compile(r"time|date|datum|stamp|epoch|yyyymmdd|^ts?$|^dt$")
_CLOCK = r"(?i)(\d\d?:\d\d(:\d\d\S*)?|\d\d?\.\d\d\.\d\d)( ?[ap]m)?( ?(-|–|to) ?\d\d?:\d\d.*)?"
_DIGITS_OF_A_TIME = r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}|1[0-8]\d{8}(\d{3}){0,3}(\.\d*)?"


def words_of(name: object) -> list[str]:
    """The words of a name, in lower case.

    >>> words_of("windDir_2 (deg)")
    ['wind', 'dir', 'deg']
    """
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def times_in(
    columns: Sequence[Sequence[str]], names: Sequence[str], pattern: str | None
) -> np.ndarray:
    """Each row's time as the reader itself takes it, or NaT. A doubt gets its first answer."""
    labels = tuple(
        name if names.count(name) == 1 else f"{name} {at}" for at, name in enumerate(names)
    )
    arrays = {label: pa.array(texts, TEXT) for label, texts in zip(labels, columns, strict=True)}
    raw = Raw("", dict(arrays.items()), str, skip_bad=True)
    times, rows = np.full(len(raw), "NaT", "M8[us]"), np.arange(len(raw))
    while len(raw):
        try:
            times[rows] = read_times(
                raw, Layout(time=labels, spelling=Spelling(time_format=pattern))
            )[0]
            break
        except BadRows as bad:
            raw.drop(bad.rows, "")
            rows = rows[~bad.rows]
        except InputError:
            break
    return times


@dataclass(frozen=True, eq=False)
class PreviewColumn:
    name: str
    selector: str  # This is the shortest way to name the column on the command line.
    texts: pd.Series  # A missing value is the empty text.
    unit: str = ""

    @cached_property
    def word(self) -> str:
        return plain(bare_name(self.name))

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.name)

    @cached_property
    def distinct(self) -> int:
        return int(self.given.nunique())

    @cached_property
    def values(self) -> np.ndarray:
        """Each row's number, or NaN."""
        return self.numbers.reindex(self.texts.index).to_numpy(float, na_value=np.nan)

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and bool((self.numbers.dropna() % 1 == 0).all())

    @cached_property
    def counts_days(self) -> bool:
        """Whether it holds times as a spreadsheet counts them, from 1982 to 2064."""
        is_called = re.search(r"date|datum|stamp|^time$", self.word)
        return bool(is_called and self.numbers.between(30_000, 60_000).all())

    @cached_property
    def given(self) -> pd.Series:
        return self.texts[~self.texts.str.lower().isin(NA_WORDS)]

    @cached_property
    def numbers(self) -> pd.Series:
        """The values under the decimal mark that makes numbers of more of them."""
        readings = numbers_under_any_mark(pa.array(self.given.tolist(), TEXT))
        return pd.Series(min(readings, key=lambda some: np.isnan(some).sum()), self.given.index)

    @cached_property
    def kind(self) -> str:
        """One of "empty", "clock", "time", "number" and "text", by what most values are."""
        some = self.given.iloc[:: 1 + len(self.given) // 200].tolist()

        def mostly(pattern: str | re.Pattern[str], whole: bool = True) -> bool:
            fits = re.compile(pattern).fullmatch if whole else re.compile(pattern).match
            return sum(bool(fits(text)) for text in some) > 0.6 * len(some)

        if not some:
            return "empty"
        if mostly(_CLOCK) and (":" in some[0] or not re.search("date|dat[au]", self.word)):
            return "clock"
        if mostly(WHOLE_HOURS) and re.search("hour|time|stunde|uhr|heure", self.word):
            return "clock"
        is_called = _TIME_NAME.search(self.word) or is_position(self.name) or self.word == "day"
        if (mostly(_DIGITS_OF_A_TIME) and is_called) or self.counts_days:
            return "time"
        # Gaps may be the larger part of a column, if they are all spelled in one way.
        words = {text for text in some if not NUMBER.fullmatch(text)}
        gappy = len(words) == 1 and len(set(some)) > 1 and not re.search(r"\d", min(words))
        is_numeric = gappy or mostly(NUMBER) or self.numbers.notna().mean() > 0.6
        if is_numeric and not mostly(r"\d\d?\.\d\d?\.\d\d(\d\d)?|\d{4}\.\d\d\.\d\d"):
            return "number"
        if mostly(DATE, whole=False):
            return "time"
        is_read = mostly(r".*\d.*\d.*") and np.isnat(times_in([some], [""], None)).mean() < 0.1
        return "time" if is_read else "text"

    def is_within(self, low: int, high: int) -> bool:
        """Whether all values are whole numbers in this range."""
        numbers = self.numbers
        return self.kind == "number" and bool(
            (numbers.between(low, high) & (numbers % 1 == 0)).all()
        )


@dataclass(frozen=True)
class Preview:
    facts: dict[str, object]
    flags: list[str]  # It takes these to get at the columns at all.
    columns: list[PreviewColumn]
    consecutive: int  # So many of the first rows follow each other. The rest are spread out.
    is_sample: bool
    has_end: bool  # The last row is the file's last.


def _selector(header: Header, at: int) -> str:
    name = str(header.names[at])
    for text in (bare_name(name).lstrip("# "), name):
        if (
            text.strip("#")
            and not text.isdecimal()
            and not is_indirect(text)
            and header.find(text) == [at]
        ):
            return text
    return f"#{at + 1}"


def _preview(
    facts: dict[str, object],
    flags: list[str],
    header: Header,
    rows: list[list[str]],
    units: Sequence[str] = (),
    *,
    is_sample: bool,
    has_end: bool = True,
) -> Preview:
    frame = pd.DataFrame(rows, columns=range(len(header.names)), dtype="string").fillna("")
    stated = dict(enumerate(units)) | units_in_names(dict(enumerate(header.names)), False)
    columns = [
        PreviewColumn(str(name), _selector(header, at), frame[at].str.strip(), stated.get(at, ""))
        for at, name in enumerate(header.names)
    ]
    return Preview(facts, flags, columns, min(len(rows), limits.PREVIEW_ROWS), is_sample, has_end)


def _picked(count: int) -> list[int]:
    """The first rows, and as many again from all over the rest, up to the last."""
    first = min(count, limits.PREVIEW_ROWS)
    rest = range(count - 1, first - 1, -1 - (count - first) // limits.PREVIEW_ROWS)
    return [*range(first), *reversed(rest)]


def _check_size(file: File, rows: int, columns: int) -> None:
    if columns > limits.MAX_PREVIEW_COLUMNS:
        raise InputError(
            f"{file.name} has {columns:,} columns, more than the limit of "
            f"{limits.MAX_PREVIEW_COLUMNS:,} for a proposal. Name them for `daskwfcm ingest`."
        )
    limits.check_cells(rows, columns, f"The sample of {file.name}")


def _of_parquet(file: File) -> Preview:
    """The first rows, and some of each batch in a few row groups from the first to the last."""
    parts, seen = [], 0
    with open_parquet(file) as parquet:
        names, count = parquet.schema_arrow.names, parquet.metadata.num_rows
        _check_size(file, min(count, limits.PREVIEW_ROWS), len(names))
        last = parquet.num_row_groups - 1
        is_small = count * len(names) <= limits.TRIAL_BYTES
        groups = range(last + 1) if is_small else sorted({0, last // 2, last})
        size = sum(parquet.metadata.row_group(at).num_rows for at in groups)
        picked = np.array(_picked(size), np.int64)
        for batch in parquet.iter_batches(limits.BATCH_SIZE, list(groups)) if size else ():
            parts.append(batch.take(picked[(picked >= seen) & (picked < seen + len(batch))] - seen))
            seen += len(batch)
    columns = pa.Table.from_batches(parts).columns if parts else []
    texts = [
        plain_column(one, True, Layout()).cast(TEXT, safe=False).to_pylist() for one in columns
    ]
    rows = [*map(list, zip(*texts, strict=True))]
    facts: dict[str, object] = {"format": "Parquet", "rows": count}
    return _preview(facts, [], Header(names), rows, is_sample=len(rows) < count)


def _head(file: File, kind: str, spelling: Spelling) -> tuple[File, Head, list[str]]:
    """The table in a file or, with the flag that chooses it, the longest in a workbook."""
    if kind != "workbook":
        head = read_head(file, kind, [], spelling)
        found = [(file, head)] if head else []
    else:
        found = sheet_heads(file, Layout(spelling=spelling))
    if not found:
        raise InputError(f"{file.name} is empty. Give a file of readings.")
    sheet, head = max(found, key=lambda pair: len(pair[1].lines) - pair[1].below)
    alike = [other for other, own in found if own.header.names == head.header.names]
    choice = "*" if len(alike) == len(found) else str(sheet.sheet)
    return sheet, head, ["--sheet", choice] if len(found) > 1 else []


def preview_table(file: File) -> Preview:
    kind = file.kind()
    if kind == "parquet":
        return _of_parquet(file)
    try:
        file, head, flags = _head(file, kind, Spelling())
    except InputError:
        file, head, flags = _head(file, kind, Spelling(header=False))
        flags.append("--no-header")
    with file.open(kind, head.start) as stream:
        data = stream.read(limits.TRIAL_BYTES)
    lines = io.StringIO(data.decode(head.encoding, "replace"), newline="").readlines()
    has_end = len(data) < limits.TRIAL_BYTES
    every = lines[head.below : None if has_end else -1]
    lines = [every[at] for at in _picked(len(every))]
    extent = {"is_sample": len(lines) < len(every) or not has_end, "has_end": has_end}
    if head.delimiter is None:
        records = list(json_records(lines))
        header = Header(dict.fromkeys(name for one in records for name in one))
        _check_size(file, len(records), len(header.names))
        rows = [[one.get(str(name)) or "" for name in header.names] for one in records]
        return _preview({"format": "JSON Lines"}, flags, header, rows, (), **extent)

    width = len(head.header.names)
    _check_size(file, len(lines), width)
    split = [record([line], 0, head.delimiter)[0] for line in lines]
    fewest = width if head.delimiter == " " else min(width, 2)
    wide = [[*fields, *[""] * width][:width] for fields in split if len(fields) >= fewest]
    rows = [fields for fields in wide if any(map(is_datum, fields))]
    described = wide[0] if wide and wide[0] not in rows[:1] else []
    units = ["" if text[:1].isdigit() else text.strip(" []()") for text in described]
    facts: dict[str, object] = {"format": "workbook", "sheet": file.sheet}
    if kind != "workbook":
        packing = "" if kind == "text" else f", in {kind}"
        facts = {
            "format": f"{head.encoding} text, with {_DELIMITER_NAMES[head.delimiter]}{packing}"
        }
    facts["header"] = "none" if "--no-header" in flags else f"line {head.top + 1}"
    return _preview(facts, flags, head.header, rows, units, **extent)
