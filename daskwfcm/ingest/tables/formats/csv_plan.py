"""Say where the rows of a text file lie: below its header, around later ones, above a footer."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column, Header, is_indirect, split_alias
from daskwfcm.ingest.files import PACKED, File
from daskwfcm.ingest.limits import HEAD_BYTES, HEADER_LINES, MAX_LINE_BYTES, RUN_BYTES
from daskwfcm.ingest.tables.formats import csv_dialect
from daskwfcm.ingest.tables.formats.csv_dialect import (
    DELIMITERS,
    NUMBER,
    find_structure,
    is_datum,
    record,
)
from daskwfcm.ingest.tables.formats.csv_rows import (
    Dialect,
    Span,
    TextPiece,
    is_blank,
    too_long,
    whole_rows,
)
from daskwfcm.ingest.tables.layout import FOUND_UNITS, Layout, Places, Spelling
from daskwfcm.ingest.tables.numbers import NA_WORDS
from daskwfcm.ingest.tables.piece import BLANK, CUT_SHORT, FOOTER, NOT_DATA, Notes

# A row of these describes the columns: widths as in "14n", C and Fortran formats, types, or rules.
_FORMAT = re.compile(
    r"\d+[sdn]|%[\d.]*[a-z]|[aif]\d+(\.\d+)?|:?[-=]{3,}:?|string|double|float\d*|int(eger|\d*)",
    re.IGNORECASE,
)
_LOOKED_AHEAD = 8  # A header has a row of its own width within so many lines that are not blank.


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
    warning: str = ""


def _has_rows_below(lines: Sequence[str], below: int, delimiter: str, width: int) -> bool:
    rows = (record(lines, at, delimiter)[0] for at in range(below, len(lines)))
    return any(
        abs(len(fields) - width) <= 1 and any(map(is_datum, fields))
        for fields in itertools.islice(filter(any, rows), _LOOKED_AHEAD)
    )


def _may_be_numbered_header(fields: list[str]) -> bool:
    """Whether numbers in a line rise, as the depths or wavelengths that name columns do."""
    numbers = [float(f) for f in fields if re.fullmatch(r"-?\d+(\.\d*)?", f.strip())]
    return numbers == sorted(set(numbers))


def _header_by_names(file: File, lines: list[str], needed: Sequence[Column]) -> tuple[int, str]:
    """The first line, and the delimiter, that give every wanted column and have rows below."""
    numbered = all(is_datum(str(name)) for name in needed if not is_indirect(name))
    best, fallback = ((-1, 0), Header(()), needed[0]), None
    for at in range(len(lines)):
        rows = [(*record(lines, at, delimiter), delimiter) for delimiter in DELIMITERS]
        for fields, below, delimiter in sorted(rows, key=lambda r: (r[2] == " ", -len(r[0]))):
            header = Header(fields)
            absent = [name for name in needed if not header.find(name)]
            if numbered and not absent and not _may_be_numbered_header(fields):
                raise _no_header(file)
            if not absent:
                # Notes above the header may name the columns too, but are not shaped like rows.
                fits = _has_rows_below(lines, below, delimiter, len(fields))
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
    counted = all(map(str.isdecimal, firsts)) and _may_be_numbered_header(firsts)
    quoted = head.lines[head.below].lstrip().startswith('"')
    named = quoted and len(set(firsts)) == len(firsts)
    if len(rows) < 2 or not (counted or named):
        return head
    warning = (
        f"The rows of {file.name} have one field more than its header. The first, as in "
        f"{firsts[0]!r}, is taken as the row's name. If that is wrong, complete the header."
    )
    header = Header(("", *head.header.names))
    return replace(head, header=header, warning="" if counted and quoted else warning)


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
    header = Header(name.strip() for name in names)
    head = replace(head, delimiter=delimiter, top=top, below=below, header=header)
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


def _units(fields: list[str], places: Places, layout: Layout) -> dict[Column, str] | None:
    """The units, if the row describes the columns and so holds no object, time or number."""
    filled = [field.strip() for field in fields if field.strip()]
    if len(filled) > 1 and all(map(_FORMAT.fullmatch, filled)):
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
    if all(absent) or not is_labels:
        return None
    units = {label: re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for label, unit in values.items()}
    return {
        k: unit.encode(errors="replace").decode() for k, unit in units.items() if unit.strip("-")
    }


def dialect_below(
    lines: Sequence[str], below: int, header: Header, delimiter: str, places: Places, layout: Layout
) -> tuple[Dialect, int]:
    """How the rows under a header are laid out, and the line after any units and formats."""
    units: dict[Column, str] = {}
    # Some loggers add a row of methods below the units.
    for _ in range(2 if layout.spelling.header else 0):
        fields, after = record(lines, below, delimiter)
        found = _units(fields, places, layout)
        if found is None:
            break
        units, below = units or found, after
    names = tuple(map(str, header.names))
    named = max(at + 1 for at, name in enumerate(names) if name or at in places.columns.values())
    first = record(lines, below, delimiter)[0]
    width = len(first) if len(first) >= named and not any(first[len(names) :]) else len(names)
    places = replace(places, units=places.units | ({} if layout.is_long else units))
    return Dialect(delimiter, names, named, width, places), below


@dataclass
class _Scan:
    """The pieces of a file so far. Its bytes are added in order, as rows or as holes."""

    file: File
    kind: str
    layout: Layout
    dialect: Dialect
    encoding: str
    start: int
    line: int
    notes: Notes
    sections: list[tuple[Dialect, Span]] = field(default_factory=list)

    def decode(self, data: bytes) -> str:
        return data.decode(self.encoding, error_handler(self.encoding))

    def encode(self, lines: list[str]) -> bytes:
        return "".join(lines).encode(self.encoding, error_handler(self.encoding))

    def add(self, data: bytes, lines: int, *, hole: bool = False) -> None:
        if not data:
            return
        # A packed piece is reached by unpacking all before it, so those are made larger.
        room = self.layout.piece_bytes * (2 if self.kind in PACKED else 1)
        dialect, span = self.sections[-1] if self.sections else (None, Span(0, 0))
        is_full = span.size >= room or self.line - span.line >= self.layout.piece_rows
        if dialect != self.dialect or is_full:
            span = Span(self.start, self.line)
            self.sections.append((self.dialect, span))
        if hole:
            span.holes.append((span.size, len(data), lines))
        span.extend(data)
        self.start, self.line = self.start + len(data), self.line + lines

    def count_skipped(self, lines: list[str], reason: str) -> None:
        for line in lines:
            self.notes.skipped[BLANK if is_blank(self._fields(line)) else reason] += 1

    def _fields(self, line: str) -> list[str]:
        return record([line], 0, self.dialect.delimiter)[0]

    def _cells(self, fields: list[str], labels: tuple[Column, ...]) -> list[str]:
        places = self.dialect.places.columns
        return [
            fields[places[k]].strip() for k in labels if places.get(k, len(fields)) < len(fields)
        ]

    def _has_readings(self, fields: list[str]) -> bool:
        return any(map(is_datum, self._cells(fields, self.layout.values)))

    def is_row(self, line: str) -> bool:
        """Whether a line is a row for certain, sound or not, by its time or else its numbers."""
        fields = self._fields(line)
        if line.count('"') % 2:
            return True
        is_whole = len(fields) >= self.dialect.named
        time = "".join(self._cells(fields, self.layout.time[:1]))
        if time.lower() not in NA_WORDS:
            # A time may be spelled in any way that a pattern describes, but it has a digit.
            spelled = bool(re.search(r"\d", time)) and is_whole and self._has_readings(fields)
            return spelled or is_datum(time) or bool(re.match(r"\d{4}-", time))
        if is_whole:
            return self._has_readings(fields)
        return not self._is_comment(fields) and 2 * sum(map(is_datum, fields)) >= max(
            len(fields), 1
        )

    def _is_comment(self, fields: list[str]) -> bool:
        return bool(fields) and bool(re.match(r"#(?!\d)", fields[0]))

    def _may_be_row(self, line: str) -> bool:
        """Whether a line that is no row for certain is as wide as one, and so is to be read."""
        fields = self._fields(line)
        fits = self.dialect.named <= len(fields) and is_blank(fields[len(self.dialect.header) :])
        if not fits or is_blank(fields) or self._is_comment(fields):
            return False
        # Without its time a row is noted and skipped, but text in that place makes it a footer.
        times = self._cells(fields, self.layout.time[:1])
        keyed = any(self._cells(fields, self.layout.keys))
        return (
            not any(times) or times[0].lower() in NA_WORDS or (keyed and self._has_readings(fields))
        )

    def split_off_tail(self, data: bytes) -> tuple[bytes, list[str]]:
        """Part the last lines that are no rows from the rest. A header or the end may follow."""
        size = 2**12
        while True:
            # The first of these lines may be a part of one, unless they are all that there is.
            lines = io.StringIO(self.decode(data[-size:]), newline="").readlines()
            lines = lines if size >= len(data) else lines[1:]
            at = len(lines)
            while at and not self.is_row(lines[at - 1]):
                at -= 1
                if len(lines) - at > HEADER_LINES:
                    return data, []
            if at or size >= len(data):
                return data[: len(data) - len(self.encode(lines[at:]))], lines[at:]
            size *= 8

    def _header_names(self) -> dict[Column, str]:
        places = self.dialect.places.columns.items()
        return {label: self.dialect.header[at] for label, at in places if label != FOUND_UNITS}

    def _later_headers(self, text: str) -> Iterator[int]:
        """The offset of each line that has the wanted names of the header as fields."""
        names = {name for name in self._header_names().values() if name}
        edge = re.escape(self.dialect.delimiter)
        needle = re.escape(max(names, key=len))
        done = 0
        for found in re.finditer(rf'{needle}(?![^"\s{edge}])', text):
            start = max(text.rfind(end, done, found.start()) + 1 for end in "\r\n")
            if found.start() >= done:
                line = re.compile(r"[^\r\n]*").match(text, max(start, done))
                assert line is not None
                done = line.end()
                fields = self._fields(line[0]) if all(name in line[0] for name in names) else []
                if names <= {name.strip(" \ufeff") for name in fields}:
                    yield line.start()

    def add_earlier_tables(self, data: bytes, count: int) -> tuple[bytes, int]:
        """Add all that precedes the rows of the last table to start here, and return those rows."""
        longest = self.encode([max(self._header_names().values(), key=len)])
        # Single bytes are searched for many times as fast, and most letters are not in most rows.
        may_start = longest and all(byte in data for byte in longest) and longest in data
        if not (self.layout.spelling.header and may_start):
            return data, count
        text = self.decode(data)
        offsets = set(self._later_headers(text))
        if not offsets:
            return data, count
        lines = io.StringIO(text, newline="").readlines()
        done = offset = 0
        for at, line in enumerate(lines):
            if offset in offsets and at >= done:
                top = done + self._end_of_rows(lines[done:at])
                self.add(self.encode(lines[done:top]), top - done)
                done = self._start_section(lines, at)
                self.count_skipped(lines[top:done], NOT_DATA)
                self.add(self.encode(lines[top:done]), done - top, hole=True)
            offset += len(line)
        return data[len(self.encode(lines[:done])) :], len(lines) - done

    def _start_section(self, lines: list[str], at: int) -> int:
        """Take the dialect of the header on this line, and return the line of its first row."""
        delimiter = self.dialect.delimiter
        names, below = record(lines, at, delimiter)
        header = Header(name.strip(" \ufeff") for name in names)
        if header.names in (self.dialect.header, self.dialect.header[1:]) or names[0] == "#":
            header = Header(self.dialect.header)
        # A position was a position in the first header, so its name there is what is looked for.
        known = {label: name for label, name in self._header_names().items() if name}
        layout = replace(self.layout, selectors=self.layout.selectors | known)
        places = layout.locate(header, f"{self.file.name}, line {self.line}", self.file)
        dialect, below = dialect_below(lines, below, header, delimiter, places, self.layout)
        if not dialect.places.units:
            dialect = replace(dialect, places=replace(places, units=self.dialect.places.units))
        self.dialect = dialect
        return below

    def _end_of_rows(self, lines: list[str]) -> int:
        """How many of the lines are left once the notes at their end are taken away."""
        end = len(lines)
        while end and not self.is_row(lines[end - 1]):
            end -= 1
        # Lines that may be rows are read as such, unless they are text that is set off from those.
        for at in range(end, len(lines)):
            if at > end and not self.layout.time and not self._has_gaps_only(lines[at]):
                break
            if self._may_be_row(lines[at]):
                end = at + 1
        return end

    def _has_gaps_only(self, line: str) -> bool:
        values = self._cells(self._fields(line), self.layout.values)
        return all(value.lower() in NA_WORDS for value in values)

    def finish(self, data: bytes, tail: list[str]) -> None:
        """Add the last rows, less a last line that is cut short, and pass over the footer."""
        data = self.add_earlier_tables(data + self.encode(tail), 0)[0]
        lines = io.StringIO(self.decode(data), newline="").readlines()
        end = self._end_of_rows(lines)
        self.count_skipped(lines[end:], FOOTER)
        for at, line in enumerate(lines[end:], self.line + end):
            fields = self._fields(line)
            if len(fields) == self.dialect.width and self._has_readings(fields):
                place = f"{self.file.name}, line {at}, which has numbers: {line[:80].strip()!r}"
                self.notes.skip(FOOTER, 0, place)
        last = lines[end - 1] if end else ""
        unclosed = "".join(lines[:end]).count('"') % 2 and re.search(r'(^|\W)"[^"]*$', last)
        cut = bool(last) and (
            (len(self._fields(last)) < self.dialect.named and not last.count('"') % 2)
            or (bool(unclosed) and not last.endswith(("\n", "\r")))
        )
        self.add(self.encode(lines[: end - cut]), end - cut)
        if cut:
            self.notes.skip(
                CUT_SHORT, 1, f"{self.file.name}, line {self.line}: {last[:80].strip()!r}"
            )


def plan_text(file: File, kind: str, head: Head, layout: Layout) -> tuple[list[TextPiece], Notes]:
    """Cut the rows of a delimited file into pieces, without parsing more than a few of them."""
    assert head.delimiter is not None
    places = layout.locate(head.header, file.name, file)
    dialect, below = dialect_below(
        head.lines, head.below, head.header, head.delimiter, places, layout
    )
    notes = Notes(warnings={"row names": head.warning} if head.warning else {})
    scan = _Scan(file, kind, layout, dialect, head.encoding, head.start, below + 1, notes)
    scan.count_skipped(head.lines[: head.top] + head.lines[head.below : below], NOT_DATA)
    scan.start += len(scan.encode(head.lines[:below]))

    text = "".join(head.lines)
    newline = "\r" if text.count("\r") > 2 * text.count("\n") else "\n"
    undecided = not head.marked and head.encoding == "utf-8" and text.isascii()
    size = min(layout.piece_bytes, RUN_BYTES)
    # The latest run is held back, with the notes after it, until it is known not to be the last.
    held, held_lines, tail = b"", 0, list[str]()
    with file.open(kind, scan.start) as stream:
        for data, count in whole_rows(file, stream, scan.encoding, newline, scan.line, size, True):
            if undecided and not data.isascii():
                scan.encoding, undecided = csv_dialect.candidates(data)[0], False
            count += len(tail)
            rows, tail = scan.split_off_tail(scan.encode(tail) + data)
            if rows:
                scan.add(*scan.add_earlier_tables(held, held_lines))
                held, held_lines = rows, count - len(tail)
    scan.finish(held, tail)
    guessed = not head.marked and scan.encoding != "utf-8"
    pieces = [TextPiece(file, kind, *section, scan.encoding, guessed) for section in scan.sections]
    return pieces, notes
