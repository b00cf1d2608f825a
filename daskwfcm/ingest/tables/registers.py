"""Read a small table whole, such as a register of sensors, whose columns may all be text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from daskwfcm.errors import InputError, counted, warn
from daskwfcm.ingest import limits
from daskwfcm.ingest.files import ARRAYS, File
from daskwfcm.ingest.tables.formats.csv_dialect import describes_columns, records
from daskwfcm.ingest.tables.formats.csv_head import Head, read_head
from daskwfcm.ingest.tables.formats.csv_rows import COMMENT, is_blank
from daskwfcm.ingest.tables.formats.jsonl import json_records
from daskwfcm.ingest.tables.formats.parquet import open_parquet
from daskwfcm.ingest.tables.keys import TEXT, matches, tidied
from daskwfcm.ingest.tables.layout import Spelling
from daskwfcm.ingest.tables.numbers import NA_WORDS, is_among, numbers_under_any_mark
from daskwfcm.ingest.workbooks import sheet_names


def read_register(file: File, keys: Sequence[str]) -> tuple[pd.DataFrame, str | None] | None:
    """The first table whose header has one of these keys, and its delimiter. Text stays text."""
    kind, tables = file.kind(), [file]
    if kind in ARRAYS:
        raise InputError(f"{file.name} holds arrays, not a table. Give a CSV or Parquet file.")
    if kind == "parquet":
        with open_parquet(file) as parquet:
            limits.check_cells(parquet.metadata.num_rows, parquet.metadata.num_columns, file.name)
            frame = parquet.read().to_pandas()
        return frame.reset_index(drop=frame.index.names == [None]), None
    if kind == "workbook":
        with file.open("text") as stream:
            tables = [replace(file, sheet=name) for name in sheet_names(stream, file.name)]
    heads: list[Head | None] = []
    for table, key in ((table, key) for table in tables for key in keys):
        with suppress(InputError):
            heads.append(read_head(table, kind, [key], Spelling()))
        if heads and (head := heads[-1]):
            return _frame(table, kind, head, key), head.delimiter
    if len(heads) == len(tables) * len(keys) > 0:
        raise InputError(f"{file.name} is empty. Give a table with a header and rows.")
    return None


def _frame(file: File, kind: str, head: Head, key: str) -> pd.DataFrame:
    with file.open(kind, head.start) as stream:
        data = stream.read(limits.MAX_REGISTER_BYTES + 1)
    if len(data) > limits.MAX_REGISTER_BYTES:
        raise InputError(
            f"{file.name} is larger than the limit of {limits.MAX_REGISTER_BYTES // 2**20} MiB for "
            "a table about the objects. Keep fewer rows or columns, or save it as Parquet."
        )
    try:
        lines = io.StringIO(data.decode(head.encoding), newline="").readlines()
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not all {head.encoding}. Save it as UTF-8.") from None
    if head.delimiter is None:
        found = list(_json_rows(lines, file))
        limits.check_cells(len(found), len(set[str]().union(*found)), file.name)
        frame = pd.DataFrame(found, dtype=object).fillna("")
    else:
        limits.check_cells(len(lines), len(head.header.names), file.name)
        rows = list(_rows(lines, head, head.delimiter, file))
        own = rows[0][head.header.find(key)[0]] if rows else "none"
        has_units = re.fullmatch(r"-*|[\[(].*[\])]", own) and describes_columns(rows[0])
        frame = pd.DataFrame(rows[bool(has_units) :], columns=list(head.header.names), dtype=object)
    for at in range(frame.shape[1]):
        frame.iloc[:, at] = tidied(pa.array(frame.iloc[:, at], TEXT)).to_pylist()
    return frame


def _json_rows(lines: list[str], file: File) -> Iterator[dict[str, str | None]]:
    for number, line in enumerate(lines, 1):
        if not (found := list(json_records([line]))) and line.strip(" \t\r\n\0{}"):
            raise InputError(f"Line {number:,} of {file.name} is not a JSON record. Correct it.")
        yield from found


def _rows(lines: list[str], head: Head, delimiter: str, file: File) -> Iterator[list[str]]:
    width, done = len(head.header.names), 0
    reader = records(lines[head.below :], delimiter, strict=True)
    with suppress(csv.Error):
        for record in reader:
            fields = [field.strip() for field in record]
            # Two stray quotes would make one field of all the rows between them.
            swallowed = (part for field in fields for part in field.splitlines()[1:])
            if any(fields[width:]) or any(p.count(delimiter) >= width - 1 for p in swallowed):
                break
            done = reader.line_num
            is_note = is_blank(fields) or (len(fields) < width and COMMENT.match(fields[0]))
            if not is_note and tuple(fields) != head.header.names:
                yield (fields + [""] * width)[:width]
        else:
            return
    raise InputError(
        f"Line {head.below + done + 1:,} of {file.name} does not fit its header of "
        f"{counted(width, 'column')}. Put quotes around a field that holds the delimiter, and "
        "close each quote."
    )


def _as_numbers(column: pd.Series, where: str) -> dict[str, np.ndarray]:
    """The column's numbers under each decimal mark that fits all it says. ``007`` is a code."""
    if pd.api.types.infer_dtype(column) != "string":
        return {}
    texts = pa.array(column.fillna("").tolist(), TEXT)
    said = ~is_among(texts, NA_WORDS)
    if not said.any() or matches(texts, r"0\d.*").any():
        return {}
    readings = dict(zip(".,", numbers_under_any_mark(texts), strict=True))
    misfits = {mark: said & ~(np.abs(own) < 2**53) for mark, own in readings.items()}
    fewest = min(misfits.values(), key=np.count_nonzero)
    if 0 < 4 * fewest.sum() <= said.sum() and matches(texts, r"-?\d+[.,]\d+").any():
        warn(
            f"The column {column.name!r} of {where} is kept as text, since "
            f"{column.iloc[int(fewest.argmax())][:60]!r} is no number. Correct it to get numbers."
        )
    return {mark: own for mark, own in readings.items() if not misfits[mark].any()}


def with_numbers(frame: pd.DataFrame, delimiter: str | None, where: str) -> pd.DataFrame:
    """Columns of text that hold only numbers become numbers. Others settle what 1,234 means."""
    readings = {name: found for name in frame if (found := _as_numbers(frame[name], where))}
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found}
    frame = frame.copy()
    for name, found in readings.items():
        first, *others = found.values()
        if others and not np.array_equal(first, others[0], equal_nan=True):
            has_commas = frame[name].str.contains(",").any()
            marks = shown or set(".," if has_commas or delimiter == ";" else ".")
            if len(marks) > 1:
                warn(
                    f"The column {name!r} of {where} is kept as text, since "
                    f"{frame[name].iloc[int(np.nanargmax(abs(first - others[0])))]!r} may have a "
                    "decimal mark or a thousands mark. For numbers, save it with no thousands "
                    "marks, commas between fields, and decimal points."
                )
                continue
            first = found[min(marks)]
        frame[name] = first
    return frame
