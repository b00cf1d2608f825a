"""The first lines of a text file: its header, and the rows of units below that."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import IO

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, Header, bare_name, is_indirect, split_alias
from daskwfcm.ingest.files import File
from daskwfcm.ingest.limits import HEAD_BYTES, HEADER_LINES, MAX_LINE_BYTES
from daskwfcm.ingest.tables.formats import csv_dialect
from daskwfcm.ingest.tables.formats.csv_dialect import (
    DELIMITERS,
    NUMBER,
    describes_columns,
    find_structure,
    is_datum,
    joined_names,
    may_be_numbered_header,
    record,
)
from daskwfcm.ingest.tables.formats.csv_rows import (
    Dialect,
    too_long,
)
from daskwfcm.ingest.tables.layout import Layout, Places, Spelling
from daskwfcm.ingest.tables.numbers import NA_WORDS

# A row of these describes the columns: widths as in "14n", C and Fortran formats, types, or rules.
_FORMAT = re.compile(
    r"\d+[sdn]|%[\d.]*[a-z]|[aif]\d+(\.\d+)?|:?[-=]{3,}:?|string|double|float\d*|int(eger|\d*)",
    re.IGNORECASE,
)
_RAGGED_SHARE = 0.1  # If this share of the rows is short, they were written so on purpose.
LOOKED_AHEAD = 8  # A header has a row of its own width within so many lines that are not blank.


def _first_bytes(file: File, stream: IO[bytes]) -> bytes:
    """The first whole lines, or all of a short file."""
    head = b""
    while len(more := stream.read(HEAD_BYTES)) == HEAD_BYTES:
        head += more
        end = max(head.rfind(b"\n"), head.rfind(b"\r"))
        if len(head) - end > MAX_LINE_BYTES:
            raise too_long(file, head.count(b"\n") + 1)
        if max(head.count(b"\n"), head.count(b"\r")) > 4:
            return head[:end]
    return head + more


def error_handler(encoding: str) -> str:
    """The way to decode under which text, even if faulty, encodes to as many bytes again."""
    return "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"


@dataclass(frozen=True)
class Head:
    """The first lines of a text file, as far as they are understood without a layout."""

    lines: list[str]
    encoding: str
    marked: bool  # The file or the user has named the encoding.
    start: int  # This many bytes mark the encoding.
    delimiter: str | None = None  # JSON Lines have none.
    top: int = 0  # This is the line of the header, and the next is the first line below it.
    below: int = 0
    header: Header = field(default_factory=lambda: Header(()))
    written: tuple[str, ...] = ()  # These are the names in the header's own line.
    warning: str = ""


def has_rows_below(lines: Sequence[str], below: int, delimiter: str, width: int) -> bool:
    rows = (record(lines, at, delimiter)[0] for at in range(below, len(lines)))
    return any(
        abs(len(fields) - width) <= 1 and any(map(is_datum, fields))
        for fields in itertools.islice(filter(any, rows), LOOKED_AHEAD)
    )


def _header_by_names(file: File, lines: list[str], needed: Sequence[Column]) -> tuple[int, str]:
    """The first line, and the delimiter, that give every wanted column and have rows below."""
    numbered = all(is_datum(str(name)) for name in needed if not is_indirect(name))
    best, fallback = ((-1, 0), Header(()), needed[0]), None
    for at in range(len(lines)):
        rows = [(*record(lines, at, delimiter), delimiter) for delimiter in DELIMITERS]
        for fields, below, delimiter in sorted(rows, key=lambda r: (r[2] == " ", -len(r[0]))):
            header = Header(fields)
            absent = [name for name in needed if not header.find(name)]
            if absent and any(header.find(bare_name(name)) for name in needed):
                header = Header(joined_names(fields, record(lines, below, delimiter)[0]))
                absent = [name for name in needed if not header.find(name)]
            if numbered and not absent and not may_be_numbered_header(fields):
                raise _no_header(file)
            if not absent:
                # Notes above the header may name the columns too, but are not shaped like rows.
                fits = has_rows_below(lines, below, delimiter, len(fields))
                if fits and not (delimiter == " " and _is_other_delimiter(lines)):
                    return at, delimiter
                fallback = fallback or (at, delimiter)
                continue
            score = (len(needed) - len(absent), len(fields) if delimiter != " " else 0)
            best = max(best, (score, header, absent[0]), key=lambda entry: entry[0])
    if fallback:
        return fallback
    if any("\0" in line for line in lines[:5]):
        raise InputError(f"{file.name} is neither delimited text nor Parquet. Leave it out.")
    structure = find_structure(lines)
    if structure and structure.header is None and not best[0][0]:
        raise _no_header(file, f"no column {needed[0]!r}, and ")
    if structure and structure.header is not None and not best[0][0]:
        raise Header(record(lines, structure.header, structure.delimiter)[0]).lacks(
            needed[0], file.name
        )
    raise best[1].lacks(best[2], file.name)


def _is_other_delimiter(lines: list[str]) -> bool:
    """Whether the rows are delimited by something else than spaces."""
    marks = DELIMITERS.strip(" ")
    if not any(mark in line for line in lines[len(lines) // 2 :] for mark in marks):
        return False
    structure = find_structure(lines)
    return structure is not None and structure.delimiter != " " and structure.width > 1


def _no_header(file: File, also: str = "") -> InputError:
    return InputError(
        f"{file.name} has {also}no header above its rows, it seems. If so, give --no-header "
        "(header=False), and name the columns by position, as in 'temp=#5'."
    )


def _row_names(head: Head, rows: list[list[str]], file: File) -> Head:
    """Allow for a first field that has no name in the header, as R writes the names of rows."""
    width = len(head.header.names) + 1
    firsts = [fields[0].strip() for fields in rows]
    if any(len(fields) != width for fields in rows) or not any(f[-1].strip() for f in rows):
        return head
    counted = all(map(str.isdecimal, firsts)) and may_be_numbered_header(firsts)
    quoted = head.lines[head.below].lstrip().startswith('"')
    named = quoted and len(set(firsts)) == len(firsts)
    if len(rows) < 2 or not (counted or named):
        return head
    warning = (
        f"The rows of {file.name} have one field more than its header. The first, as in "
        f"{firsts[0]!r}, is taken as the row's name. If that is wrong, complete the header."
    )
    header, warning = Header(("", *head.header.names)), "" if counted and quoted else warning
    return replace(head, header=header, written=("", *head.written), warning=warning)


def _with_header(head: Head, file: File, needed: Sequence[Column], has_header: bool) -> Head:
    lines = head.lines
    if has_header and not all(is_indirect(split_alias(name)[1]) for name in needed):
        top, delimiter = _header_by_names(file, lines, needed)
    elif (structure := find_structure(lines)) is None:
        raise InputError(
            f"{file.name} has no rows of numbers in its first lines. Check that it is a table."
        )
    elif not has_header:
        numbers = Header(f"#{at + 1}" for at in range(structure.width))
        first = structure.first_row
        return replace(head, delimiter=structure.delimiter, top=first, below=first, header=numbers)
    elif structure.header is None:
        raise _no_header(file)
    else:
        top, delimiter = structure.header, structure.delimiter
    names, below = record(lines, top, delimiter)
    later = (record(lines, at, delimiter)[0] for at in range(below, len(lines)))
    rows = list(itertools.islice((f for f in later if any(map(is_datum, f))), 100))
    if names[0] == "#" and delimiter == " " and not (rows and len(rows[0]) == len(names)):
        names = names[1:]  # The header is a comment, and its sign is no column.
    written = tuple(name.strip() for name in names)
    header = Header(joined_names(written, record(lines, below, delimiter)[0]))
    head = replace(head, delimiter=delimiter, top=top, below=below, header=header, written=written)
    return _row_names(head, rows, file)


def read_head(file: File, kind: str, needed: Sequence[Column], spelling: Spelling) -> Head | None:
    """Find the encoding, and the header that has the needed columns. An empty file gives None."""
    with file.open(kind) as stream:
        data = _first_bytes(file, stream)
    known, start = csv_dialect.declared(data, spelling.encoding)
    data = data[start:]
    if not data.strip():
        return None
    failures = []
    for encoding in [known] if known else csv_dialect.candidates(data):
        text = data.decode(encoding, error_handler(encoding))
        lines = list(itertools.islice(io.StringIO(text, newline=""), HEADER_LINES))
        head = Head(lines, encoding, known is not None, start)
        if re.match(r'\s*\{\s*"[^\n]*\}', text):
            return head
        if re.match(r'\s*(\[\s*)?\{\s*"', text):
            raise InputError(
                f"{file.name} is one JSON document. Save it as JSON Lines, with a record on each "
                "line, or read it with pandas and pass the frame to from_table."
            )
        try:
            return _with_header(head, file, needed, spelling.header)
        except InputError as error:
            failures.append(error)
            if all(str(name).isascii() for name in needed):
                raise
    raise failures[0]


def _is_formats(fields: list[str]) -> bool:
    filled = [field.strip() for field in fields if field.strip()]
    return len(filled) > 1 and all(map(_FORMAT.fullmatch, filled))


def _units(fields: list[str], places: Places, layout: Layout) -> dict[Column, str] | None:
    """The units, if the row describes the columns and so holds no object, time or number."""
    if _is_formats(fields):
        return {}
    cells = {label: fields[at].strip() for label, at in places.columns.items() if fields[at:]}
    values = {label: cells.get(label, "") for label in layout.values}
    if any(NUMBER.fullmatch(re.sub(r"\s", "", value)) for value in values.values()):
        return None
    timed = [cells[label] for label in layout.time if label in cells]
    keyed = [cells[label] for label in layout.keys if label in cells]
    if timed:
        is_labels = not any(re.search(r"\d", re.sub(r"(?i)(utc|gmt).*", "", t)) for t in timed)
    else:
        is_labels = all(re.fullmatch(r"-*|[\[(].*[\])]", key) for key in keyed)
    marks = layout.spelling.na_values
    absent = (v.lower() in (*NA_WORDS, *map(str.lower, marks.of(k))) for k, v in values.items())
    if not is_labels or (all(absent) and not describes_columns(fields)):
        return None
    units = {label: re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for label, unit in values.items()}
    return {
        k: unit.encode(errors="replace").decode() for k, unit in units.items() if unit.strip("-")
    }


def dialect_below(
    lines: Sequence[str], below: int, header: Header, delimiter: str, places: Places, layout: Layout
) -> tuple[Dialect, int]:
    """How the rows under a header are laid out, and the line after any units and formats."""
    described: list[dict[Column, str]] = []
    # Some loggers add a row of methods below the units.
    for _ in range(2 if layout.spelling.header else 0):
        fields, after = record(lines, below, delimiter)
        if (found := _units(fields, places, layout)) is None:
            break
        described += [] if _is_formats(fields) else [found]
        below = after
    names = tuple(map(str, header.names))
    named = max(at + 1 for at, name in enumerate(names) if name or at in places.columns.values())
    first = record(lines, below, delimiter)[0]
    width = len(first) if len(first) >= named and not any(first[len(names) :]) else len(names)
    units = described[0] if described and not layout.is_long else {}
    places = replace(places, units=places.units | units)
    return Dialect(delimiter, names, named, named, width, places), below


def fewest_fields(lines: Sequence[str], delimiter: str, named: int) -> int:
    """Where many rows are short, the writer leaves off empty last fields. A few are faults."""
    if delimiter == " " or all(line.count(delimiter) + 1 >= named for line in lines):
        return named
    rows = (record([line], 0, delimiter)[0] for line in lines if not line.count('"') % 2)
    sizes = Counter(len(fields) for fields in rows if fields[1:] and any(map(is_datum, fields)))
    # A width that only one line has is that of a title or a note.
    short = {size: count for size, count in sizes.items() if size < named and count > 1}
    return min(short) if sum(short.values()) >= max(3, _RAGGED_SHARE * sizes.total()) else named
