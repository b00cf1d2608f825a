"""From files of any kind of table to their headers, and to the pieces that tasks will read."""

from contextlib import suppress
from dataclasses import replace

from daskwfcm.errors import InputError, listing
from daskwfcm.ingest.columns import Header
from daskwfcm.ingest.files import ARRAYS, File
from daskwfcm.ingest.tables.formats.csv_head import Head, read_head
from daskwfcm.ingest.tables.formats.csv_plan import plan_text
from daskwfcm.ingest.tables.formats.jsonl import json_header, plan_json
from daskwfcm.ingest.tables.formats.parquet import parquet_header, plan_parquet
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import FilePiece, Notes
from daskwfcm.ingest.workbooks import sheet_names


def _table_kind(file: File, layout: Layout) -> str:
    kind = file.kind()
    if kind in ARRAYS:
        raise InputError(
            f"{file.name} holds arrays ({kind}), not a table. Ingest it apart from tables; "
            "in Python, call from_samples."
        )
    if layout.spelling.sheet is not None and kind != "workbook":
        raise InputError(f"{file.name} is not a workbook. Leave out --sheet (sheet=).")
    if not layout.spelling.header and kind == "parquet":
        raise InputError(f"{file.name} names its columns. Leave out --no-header (header=False).")
    return kind


def sheet_heads(file: File, layout: Layout) -> list[tuple[File, Head]]:
    """The sheets that are asked for or, if none is, those that have the columns."""
    with file.open("text") as stream:
        sheets = Header(sheet_names(stream, file.name))
    wanted = layout.spelling.sheet
    places = range(len(sheets.names)) if wanted is None else sheets.find(wanted)
    if not places:
        raise InputError(
            f"{file.name} has no sheet {wanted!r}; it has {listing(sheets.names)}. Name one."
        )
    found, failures = [], []
    for name in (str(sheets.names[at]) for at in places):
        shown = f"{file.name}, sheet {name!r}"
        sheet = replace(file, name=shown, sheet=name, supplies=file.supplies | {"sheet": name})
        try:
            if head := read_head(sheet, "workbook", layout.needed(sheet), layout.spelling):
                found.append((sheet, head))
        except InputError as error:
            failures.append(error)
    if failures and (wanted is not None or not found):
        raise failures[0]
    return found


def _heads(file: File, kind: str, layout: Layout) -> list[tuple[File, Head]]:
    if layout.continues:  # A line that has all the columns is the surest header.
        with suppress(InputError):
            return _heads(file, kind, replace(layout, continues=False))
    if kind != "workbook":
        head = read_head(file, kind, layout.needed(file), layout.spelling)
        return [(file, head)] if head else []
    found = sheet_heads(file, layout)
    if len(found) > 1 and layout.spelling.sheet is None and "sheet" not in layout.keys:
        raise InputError(
            f"{file.name} has such a table in the sheets {listing(s.sheet for s, _ in found)}. "
            "Choose one with --sheet (sheet=), or give --sheet '*' for all."
        )
    return found


def read_headers(file: File, layout: Layout) -> dict[str, Header]:
    """The header of each table in a file, by the table's name."""
    kind = _table_kind(file, layout)
    if kind == "parquet":
        return {file.name: parquet_header(file)}
    return {
        table.name: head.header
        if head.delimiter
        else json_header(table, kind, head, layout.needed(table))
        for table, head in _heads(file, kind, layout)
    }


def plan_file(file: File, layout: Layout) -> tuple[list[FilePiece], Notes]:
    kind = _table_kind(file, layout)
    pieces: list[FilePiece] = []
    notes = Notes()
    if kind == "parquet":
        return [*plan_parquet(file, layout)], notes
    heads = _heads(file, kind, layout)
    if not heads:
        notes.warnings["empty"] = f"{file.name} is empty, and was passed over."
    for table, head in heads:
        if head.delimiter is None:
            pieces += plan_json(table, kind, head, layout)
        else:
            found, noted = plan_text(table, kind, head, layout)
            pieces += found
            notes.add(noted)
    return pieces, notes
