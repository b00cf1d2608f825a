"""Some rows of a table as text, and the kind of thing that each column holds."""

import io
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Header, bare_name, is_indirect, is_position, plain, unit_in_name
from daskwfcm.ingest.files import File
from daskwfcm.ingest.tables.formats.csv_dialect import DATE, NUMBER, is_datum, record
from daskwfcm.ingest.tables.formats.csv_head import Head, read_head
from daskwfcm.ingest.tables.formats.jsonl import json_records
from daskwfcm.ingest.tables.formats.parquet import open_parquet
from daskwfcm.ingest.tables.formats.plan import sheet_heads
from daskwfcm.ingest.tables.keys import TEXT
from daskwfcm.ingest.tables.layout import Layout, Spelling
from daskwfcm.ingest.tables.numbers import NA_WORDS, numbers_under_any_mark

_DELIMITER_NAMES = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "spaces"}
_TIME_NAME = re.compile(r"time|date|datum|stamp|epoch|yyyymmdd|^ts?$|^dt$")
_DIGITS_OF_A_TIME = r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}|1[0-8]\d{8}(\d{3}){0,3}(\.\d*)?"


@dataclass(frozen=True)
class PreviewColumn:
    name: str
    selector: str  # This is the shortest way to name the column on the command line.
    texts: pd.Series  # A missing value is the empty text.
    unit: str = ""

    @cached_property
    def word(self) -> str:
        return plain(bare_name(self.name))

    @cached_property
    def given(self) -> pd.Series:
        return self.texts[~self.texts.str.lower().isin(NA_WORDS)]

    @cached_property
    def numbers(self) -> pd.Series:
        """The values under the decimal mark that makes numbers of more of them."""
        readings = numbers_under_any_mark(pa.array(self.given, TEXT))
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
        if mostly(r"(?i)(\d\d?:\d\d(:\d\d\S*)?|\d\d?\.\d\d\.\d\d)( ?[ap]m)?") and (
            ":" in some[0] or not re.search("date|dat[au]", self.word)
        ):
            return "clock"
        if mostly(_DIGITS_OF_A_TIME) and (_TIME_NAME.search(self.word) or is_position(self.name)):
            return "time"
        # Gaps may be the larger part of a column, if they are all spelled in one way.
        words = {text for text in some if not NUMBER.fullmatch(text)}
        gappy = len(words) == 1 and len(set(some)) > 1 and not re.search(r"\d", min(words))
        if (gappy or mostly(NUMBER)) and not mostly(r"\d\d?\.\d\d?\.\d\d(\d\d)?"):
            return "number"
        return "time" if mostly(DATE, whole=False) else "text"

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
    units: list[str],
) -> Preview:
    frame = pd.DataFrame(rows, columns=range(len(header.names)), dtype="string").fillna("")
    columns = [
        PreviewColumn(
            str(name), _selector(header, at), frame[at].str.strip(), unit_in_name(name) or unit
        )
        for (at, name), unit in zip(
            enumerate(header.names), units or [""] * len(frame.columns), strict=True
        )
    ]
    return Preview(facts, flags, columns, min(len(rows), limits.PREVIEW_ROWS))


def _picked(count: int) -> list[int]:
    """The first rows, and as many again from all over the rest, up to the last."""
    first = min(count, limits.PREVIEW_ROWS)
    rest = range(count - 1, first - 1, -1 - (count - first) // limits.PREVIEW_ROWS)
    return [*range(first), *reversed(rest)]


def _of_parquet(file: File) -> Preview:
    with open_parquet(file) as parquet:
        names = [field.name for field in parquet.schema_arrow if not pa.types.is_nested(field.type)]
        batch = next(parquet.iter_batches(limits.BATCH_SIZE, columns=names), None)
        facts: dict[str, object] = {"format": "Parquet", "rows": parquet.metadata.num_rows}
    columns = batch.take(_picked(len(batch))).columns if batch else []
    texts = [column.cast(TEXT, safe=False).to_pylist() for column in columns]
    return _preview(facts, [], Header(names), [*map(list, zip(*texts, strict=True))], [])


def _head(file: File, kind: str, spelling: Spelling) -> tuple[File, Head, list[str]]:
    """The first table in a file, and the flag that chooses it if there are others."""
    if kind != "workbook":
        head = read_head(file, kind, [], spelling)
        found = [(file, head)] if head else []
    else:
        found = sheet_heads(file, Layout(spelling=spelling))
    if not found:
        raise InputError(f"{file.name} is empty. Give a file of readings.")
    return *found[0], ["--sheet", str(found[0][0].sheet)] * (len(found) > 1)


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
    lines = lines[head.below : -1 if len(data) == limits.TRIAL_BYTES else None]
    lines = [lines[at] for at in _picked(len(lines))]
    if head.delimiter is None:
        records = list(json_records(lines))
        header = Header(dict.fromkeys(name for one in records for name in one))
        rows = [[one.get(str(name)) or "" for name in header.names] for one in records]
        return _preview({"format": "JSON Lines"}, flags, header, rows, [])

    width = len(head.header.names)
    split = [record([line], 0, head.delimiter)[0] for line in lines]
    wide = [
        [*fields, ""][:width]
        for fields in split
        if len(fields) >= width - (not head.header.names[-1])
    ]
    rows = [fields for fields in wide if any(map(is_datum, fields))]
    units = [text.strip(" []()") for text in wide[0]] if wide and wide[0] not in rows[:1] else []
    facts: dict[str, object] = {"format": "workbook", "sheet": file.sheet}
    if kind != "workbook":
        packing = "" if kind == "text" else f", in {kind}"
        facts = {
            "format": f"{head.encoding} text, with {_DELIMITER_NAMES[head.delimiter]}{packing}"
        }
    facts["header"] = "none" if "--no-header" in flags else f"line {head.top + 1}"
    return _preview(facts, flags, head.header, rows, [u * (not u[:1].isdigit()) for u in units])
