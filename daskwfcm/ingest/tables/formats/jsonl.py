"""JSON Lines: a record on each line, whose nested fields are named with dots."""

import io
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from daskwfcm.ingest.columns import Column, Header
from daskwfcm.ingest.files import File
from daskwfcm.ingest.limits import MAX_VARIABLES, RUN_BYTES
from daskwfcm.ingest.tables.formats.csv_head import Head
from daskwfcm.ingest.tables.formats.csv_rows import Span, whole_rows
from daskwfcm.ingest.tables.keys import TEXT
from daskwfcm.ingest.tables.layout import Layout, Places
from daskwfcm.ingest.tables.piece import BAD_LINE, BLANK, CUT_SHORT, Notes, Raw, skippable

# Numbers stay text as typed, so that an id keeps its spelling and fields may change their type.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


def _flat(record: dict[str, object], prefix: str = "") -> dict[str, str | None]:
    fields: dict[str, str | None] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            fields |= _flat(value, f"{prefix}{name}.")
        elif value is None or isinstance(value, str):
            fields[prefix + name] = value
        else:
            fields[prefix + name] = json.dumps(value)
    return fields


def _record(line: str) -> dict[str, str | None] | None:
    try:
        record = _decode(line)
    except (ValueError, RecursionError):
        return None
    return _flat(record) if isinstance(record, dict) else None


def json_records(lines: Iterable[str]) -> Iterator[dict[str, str | None]]:
    """The records on the lines that have one."""
    return filter(None, map(_record, lines))


def json_header(file: File, kind: str, head: Head, needed: Sequence[Column]) -> Header:
    """The fields of the first records, and of as many more as it takes to find the needed ones."""
    names: dict[str, None] = {}
    with file.open(kind, head.start) as stream:
        records = json_records(io.TextIOWrapper(stream, head.encoding, "replace"))
        while batch := list(itertools.islice(records, len(head.lines))):
            names |= dict.fromkeys(name for record in batch for name in record)
            if all(map(Header(names).find, needed)) or len(names) > MAX_VARIABLES:
                break
    return Header(names)


@dataclass(frozen=True)
class JsonPiece:
    file: File
    kind: str
    header: tuple[Column, ...]
    places: Places
    span: Span
    encoding: str
    is_last: bool

    def share(self, layout: Layout) -> float:
        return self.span.size / layout.piece_bytes

    def load(self, layout: Layout) -> Raw:
        notes, numbers = Notes(), list[int]()
        names = {label: str(self.header[at]) for label, at in self.places.columns.items()}
        fields: dict[Column, list[str | None]] = {label: [] for label in names}
        lines = self.span.read(self.file, self.kind, self.encoding).splitlines()
        for number, data in enumerate(lines, self.span.line):
            line = data.decode()
            if (record := _record(line)) is not None:
                numbers.append(number)
                for label, name in names.items():
                    fields[label].append(record.get(name))
                continue
            place = f"{self.file.name}, line {number}: {line[:80]!r}"
            if not line.strip(" \t\0"):
                notes.skipped[BLANK] += 1
            elif self.is_last and number == self.span.line + len(lines) - 1:
                notes.skip(CUT_SHORT, 1, place)
            elif layout.spelling.skip_bad:
                notes.skip(BAD_LINE, 1, place)
            else:
                raise skippable(f"{place} is not a JSON record. Correct it.")
        columns = {label: pa.array(texts, TEXT) for label, texts in fields.items()}
        raw = Raw(self.file.name, columns, lambda row: f"line {numbers[row]}", notes, ",")
        return raw.with_places(self.places)


def plan_json(file: File, kind: str, head: Head, layout: Layout) -> list[JsonPiece]:
    header = json_header(file, kind, head, layout.needed(file))
    places = layout.locate(header, file.name, file)
    spans, line = [Span(head.start, 1)], 1
    size = min(layout.piece_bytes, RUN_BYTES)
    with file.open(kind, head.start) as stream:
        for data, count in whole_rows(file, stream, head.encoding, "\n", line, size, False):
            # The fields of a piece are held as Python's strings, which take more room.
            if spans[-1].size >= layout.piece_bytes // 4:
                spans.append(Span(spans[-1].start + spans[-1].size, line))
            spans[-1].extend(data)
            line += count
    return [
        JsonPiece(file, kind, header.names, places, span, head.encoding, span is spans[-1])
        for span in spans
    ]
