"""Say where the rows of a text file lie: below its header, around later ones, above a footer."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from daskwfcm.ingest.columns import Column, Header
from daskwfcm.ingest.files import PACKED, File
from daskwfcm.ingest.limits import HEADER_LINES, RUN_BYTES
from daskwfcm.ingest.tables.formats import csv_dialect
from daskwfcm.ingest.tables.formats.csv_dialect import (
    describes_columns,
    is_datum,
    is_like_row,
    record,
    shape_of,
)
from daskwfcm.ingest.tables.formats.csv_head import (
    LOOKED_AHEAD,
    Head,
    dialect_below,
    error_handler,
    fewest_fields,
    has_rows_below,
)
from daskwfcm.ingest.tables.formats.csv_rows import (
    Dialect,
    Span,
    TextPiece,
    is_blank,
    whole_rows,
)
from daskwfcm.ingest.tables.layout import FOUND_UNITS, Layout
from daskwfcm.ingest.tables.numbers import NA_WORDS
from daskwfcm.ingest.tables.piece import BLANK, CUT_SHORT, FOOTER, NOT_DATA, OTHER_TABLE, Notes

# Less text than this is always searched for the headers of other tables.
_SMALL_BYTES = 2**18
_PAGE_OR_TIME = re.compile(r"(?i)page \d+( of \d+)?|\d+([-/.:T]\d+)+")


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
    is_foreign: bool = False  # The bytes at hand belong to a table with other columns.
    titles: frozenset[str] = frozenset()  # These stand above the first header.
    sections: list[tuple[Dialect, Span]] = field(default_factory=list)

    def decode(self, data: bytes) -> str:
        return data.decode(self.encoding, error_handler(self.encoding))

    def encode(self, lines: list[str]) -> bytes:
        return "".join(lines).encode(self.encoding, error_handler(self.encoding))

    def add(self, data: bytes, lines: int, *, hole: bool = False) -> None:
        if not data:
            return
        if self.is_foreign and not hole:
            self.notes.skipped[OTHER_TABLE] += lines
            hole = True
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
        is_whole = len(fields) >= self.dialect.fewest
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

    def _may_pass_over_headers(self) -> bool:
        """Whether the header of another table could be skipped. Otherwise it stops the run."""
        layout, marks = self.layout, self.layout.spelling.na_values
        filters = layout.keep or (layout.is_long and layout.variables)
        return bool(layout.spelling.skip_bad or filters or marks.everywhere or marks.by_column)

    def _is_other_header(self, lines: list[str], at: int) -> bool:
        """Whether a line of words heads another table, and is not just a row that has faults."""
        fields, delimiter = self._fields(lines[at]), self.dialect.delimiter
        filled = [field.strip() for field in fields if field.strip()]
        if len(set(filled)) < 2 or self._is_comment(fields) or not describes_columns(fields):
            return False
        if not has_rows_below(lines, at + 1, delimiter, len(fields)):
            return False

        def words(names: Sequence[str]) -> set[str]:
            return set(re.findall(r"[^\W\d_]{2,}", " ".join(names).lower()))

        # The keys of a row, such as meter_a, may share a word with their column's name.
        keys = self._cells(fields, (*self.layout.keys, self.layout.name))
        others = [text for text in filled if text not in keys or text in self.dialect.header]
        is_set_off = at > 0 and sum(map(bool, self._fields(lines[at - 1]))) < 2
        is_akin = words(others) & words(self.dialect.header)
        is_wider = len(self._fields(lines[at + 1])) == len(fields) != self.dialect.width
        has_word = not self._has_gaps_only(lines[at])
        return bool(is_akin or is_wider or (is_set_off and (has_word or self.layout.time)))

    def add_earlier_tables(self, data: bytes, count: int) -> tuple[bytes, int]:
        """Add all that precedes the rows of the last table to start here, and return those rows."""
        longest = self.encode([max(self._header_names().values(), key=len)])
        # Single bytes are searched for many times as fast, and most letters are not in most rows.
        may_start = longest and all(byte in data for byte in longest) and longest in data
        is_wary = self._may_pass_over_headers() or len(data) < _SMALL_BYTES
        if not (self.layout.spelling.header and (may_start or is_wary)):
            return data, count
        text = self.decode(data)
        offsets = set(self._later_headers(text)) if may_start else set()
        wordy = _lines_without_numbers(text, self.dialect.delimiter) if is_wary else set()
        if not (offsets or wordy):
            return data, count
        lines = io.StringIO(text, newline="").readlines()
        done = offset = 0
        for at, line in enumerate(lines):
            is_own = offset in offsets
            is_other = offset in wordy and not (is_own or self.is_foreign)
            if at >= done and (is_own or (is_other and self._is_other_header(lines, at))):
                top = done + self._end_of_rows(lines[done:at])
                self.add(self.encode(lines[done:top]), top - done)
                self.is_foreign = not is_own
                done = self._start_section(lines, at) if is_own else at
                self.count_skipped(lines[top:done], NOT_DATA)
                self.add(self.encode(lines[top:done]), done - top, hole=True)
                if is_own:
                    self._note_new_title(lines[top:at])
                else:
                    place = f"{self.file.name}, line {self.line}, headed {line[:80].strip()!r}"
                    self.notes.skip(OTHER_TABLE, 0, place)
            offset += len(line)
        return data[len(self.encode(lines[:done])) :], len(lines) - done

    def _note_new_title(self, lines: list[str]) -> None:
        """The same columns under another title may hold another quantity, or another site."""
        if new := sorted(_titles(lines) - self.titles):
            self.notes.warnings.setdefault(
                "titles",
                f"The rows from {self.file.name}, line {self.line} have the columns of those "
                f"above, and are read with them, but stand under the title {new[0][:80]!r}. If "
                "they are another table, save it in a file of its own.",
            )

    def _start_section(self, lines: list[str], at: int) -> int:
        """Take the dialect of the header on this line, and return the line of its first row."""
        delimiter = self.dialect.delimiter
        names, below = record(lines, at, delimiter)
        header = Header(name.strip(" \ufeff") for name in names)
        if header.names in (self.dialect.header, self.dialect.header[1:]) or names[0] == "#":
            header, places = Header(self.dialect.header), self.dialect.places
        else:
            # A position was one in the first header, so its name there is what is looked for.
            known = {label: name for label, name in self._header_names().items() if name}
            layout = replace(self.layout, selectors=self.layout.selectors | known)
            places = layout.locate(header, f"{self.file.name}, line {self.line}", self.file)
        dialect, below = dialect_below(lines, below, header, delimiter, places, self.layout)
        if not dialect.places.units:
            dialect = replace(dialect, places=replace(places, units=self.dialect.places.units))
        is_same = dialect.header == self.dialect.header
        self.dialect = replace(dialect, fewest=self.dialect.fewest) if is_same else dialect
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
        cut = bool(last and not self.is_foreign) and (
            (len(self._fields(last)) < self.dialect.fewest and not last.count('"') % 2)
            or (bool(unclosed) and not last.endswith(("\n", "\r")))
        )
        self.add(self.encode(lines[: end - cut]), end - cut)
        if cut:
            self.notes.skip(
                CUT_SHORT, 1, f"{self.file.name}, line {self.line}: {last[:80].strip()!r}"
            )


def _titles(lines: Sequence[str]) -> frozenset[str]:
    """The lines that have words, less comments, and less what differs from page to page."""
    plain = (_PAGE_OR_TIME.sub("", line).strip(' \t\r\n,;|"\ufeff') for line in lines)
    return frozenset(text for text in plain if re.match(r"(?!#).*[^\W\d_]{2}", text))


def _lines_without_numbers(text: str, delimiter: str) -> set[int]:
    """The offsets of the lines in which no field starts with a number."""
    number, edge = r"""[ "']*[-+]?[.,]?\d""", re.escape(delimiter)
    wordy = re.compile(rf"\n(?!{number}|[^\n]*?{edge}{number}|\r?\n|\Z)")
    return {found.start() for found in wordy.finditer("\n" + re.sub(r"\r(?!\n)", "\n", text))}


def _rows_above(head: Head, below: int) -> list[int]:
    """The lines above the header that are like the rows below it, and so are no titles."""
    assert head.delimiter is not None
    if not head.top:
        return []
    lines = (*head.lines[: head.top], *head.lines[below : below + LOOKED_AHEAD])
    shapes = [shape_of(record([line], 0, head.delimiter)[0]) for line in lines]
    row = max(shapes[head.top :], key=lambda own: len(own) - own.count(" "), default="")
    like = [at for at in range(head.top) if "n" in shapes[at] and is_like_row(shapes[at], row)]
    return like if "t" in row or len(like) > 2 else []


def plan_text(file: File, kind: str, head: Head, layout: Layout) -> tuple[list[TextPiece], Notes]:
    """Cut the rows of a delimited file into pieces, without parsing more than a few of them."""
    assert head.delimiter is not None
    places = layout.locate(head.header, file.name, file)
    written = Header(head.written or head.header.names)
    dialect, below = dialect_below(head.lines, head.below, written, head.delimiter, places, layout)
    fewest = fewest_fields(head.lines[below:], head.delimiter, dialect.named)
    dialect = replace(dialect, fewest=fewest)
    notes = Notes(warnings={"row names": head.warning} if head.warning else {})
    scan = _Scan(file, kind, layout, dialect, head.encoding, head.start, below + 1, notes)
    earlier = _rows_above(head, below)
    if earlier:
        place = f"{file.name}, line {earlier[0] + 1}: {head.lines[earlier[0]][:80].strip()!r}"
        notes.skip(OTHER_TABLE, len(earlier), f"{place}, above the header on line {head.top + 1}")
    titles = [line for at, line in enumerate(head.lines[: head.top]) if at not in earlier]
    scan.titles = _titles(titles)
    scan.count_skipped(titles + head.lines[head.below : below], NOT_DATA)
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
