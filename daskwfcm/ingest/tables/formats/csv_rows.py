"""Cut a text file into spans of whole rows, and read each with Arrow or, if irregular, ``csv``."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import google_crc32c
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskwfcm.errors import InputError
from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.files import File, changed
from daskwfcm.ingest.limits import BATCH_SIZE, MAX_LINE_BYTES, RUN_BYTES
from daskwfcm.ingest.tables.formats.csv_dialect import records
from daskwfcm.ingest.tables.keys import TEXT, mask, normalised
from daskwfcm.ingest.tables.layout import Layout, Places
from daskwfcm.ingest.tables.piece import BAD_LINE, BLANK, NOT_DATA, Notes, Raw, skippable

COMMENT = re.compile(r"#(\s|#|$)|```")


def too_long(file: File, line: int) -> InputError:
    return InputError(
        f"{file.name}, line {line} is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
        "Check that this is a table with one row on each line."
    )


def count_of(letter: bytes, data: bytes) -> int:
    """``data.count(letter)`` at several times its speed, and without holding the GIL."""
    view = np.frombuffer(data, np.uint8)
    runs = (view[at : at + RUN_BYTES] for at in range(0, len(view), RUN_BYTES))
    return sum(int(np.count_nonzero(run == ord(letter))) for run in runs)


@dataclass
class Span:
    """A range of a file's bytes. Rows that are added after it do not disturb it."""

    start: int
    line: int
    size: int = 0
    checksum: int = 0
    # Each hole holds no rows. It is an offset in the span, a size, and a number of lines.
    holes: list[tuple[int, int, int]] = field(default_factory=list)

    def extend(self, data: bytes) -> None:
        self.size += len(data)
        self.checksum = google_crc32c.extend(self.checksum, data)

    def _runs(self, file: File, kind: str, size: int) -> Iterator[bytes]:
        """The span's bytes, and after them an error if they are not those that it was given."""
        found = Span(self.start, self.line)
        with file.open(kind, self.start) as stream:
            while data := stream.read(min(size, self.size - found.size)):
                found.extend(data)
                yield data
        if (found.size, found.checksum) != (self.size, self.checksum):
            raise changed(file.name)

    def require_unchanged(self, file: File, kind: str) -> None:
        for _ in self._runs(file, kind, RUN_BYTES if file.local else self.size):
            pass

    def read(self, file: File, kind: str, encoding: str) -> bytes:
        """The span as UTF-8, with blank lines in the place of its holes."""
        data, parts, at = b"".join(self._runs(file, kind, self.size)), [], 0
        for offset, size, lines in self.holes:
            parts += [data[at:offset], ("\r\n" * lines).encode(encoding)]
            at = offset + size
        data = b"".join([*parts, data[at:]]) if parts else data
        if encoding == "utf-8" and data.isascii():
            return data
        try:
            return data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeDecodeError as error:
            line = self.line + data[: error.start].decode(encoding, "replace").count("\n")
            raise InputError(
                f"{file.name}, line {line}: the byte {data[error.start]:#04x} is not "
                f"{encoding} text. Correct it, or name the encoding with --encoding (encoding=)."
            ) from None


def _last_row_end(
    file: File, data: bytes, encoding: str, newline: str, line: int, quotes: bool
) -> tuple[int, int]:
    """The number of bytes in the whole rows of ``data``, and of their lines."""
    mark, quoted = newline.encode(encoding), quotes and b'"' in data
    if len(mark) == 1 and len(data) <= MAX_LINE_BYTES and not quoted:
        return data.rfind(mark) + 1, count_of(mark, data)
    unit = len("\n".encode(encoding))
    dtype = np.dtype(f"{'>' if encoding.endswith('be') else '<'}u{unit}")
    units = np.frombuffer(data, dtype, len(data) // unit)
    ends = np.flatnonzero(units == ord(newline))
    lengths = np.diff(ends, prepend=-1, append=len(units)) * unit
    if lengths.max() > MAX_LINE_BYTES:
        raise too_long(file, line + int(np.argmax(lengths > MAX_LINE_BYTES)))
    count = len(ends)
    if quoted:
        # A line end after an odd number of quotes lies inside a field, unless the quote is a
        # stray one, which no closing quote follows.
        even = np.flatnonzero(np.searchsorted(np.flatnonzero(units == ord('"')), ends) % 2 == 0)
        count = int(even[-1]) + 1 if even.size else count * (len(data) > MAX_LINE_BYTES)
    return (int(ends[count - 1]) + 1) * unit if count else 0, count


def whole_rows(
    file: File, stream: IO[bytes], encoding: str, newline: str, line: int, size: int, quotes: bool
) -> Iterator[tuple[bytes, int]]:
    """Yield runs of whole rows, each with its number of lines. ``quotes`` may hold line ends."""
    data = b""
    while more := stream.read(size):
        data += more
        cut, count = _last_row_end(file, data, encoding, newline, line, quotes)
        if count:
            yield data[:cut], count
            data, line = data[cut:], line + count
    if data:
        yield data, 1


def is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip(" \t\0\x1a")


@dataclass(frozen=True)
class Dialect:
    """How the rows under one header are laid out."""

    delimiter: str
    header: tuple[str, ...]
    named: int  # This counts the fields up to the last one with a name.
    fewest: int  # A row has at least so many, which is fewer if rows leave off empty ones.
    width: int  # This counts the fields of the first row, with any empty ones at its end.
    places: Places


@dataclass(frozen=True)
class TextPiece:
    file: File
    kind: str
    dialect: Dialect
    span: Span
    encoding: str
    guessed: bool  # Nothing has confirmed the encoding.

    def share(self, layout: Layout) -> float:
        return self.span.size / layout.piece_bytes

    def load(self, layout: Layout) -> Raw:
        dialect, notes, skip_bad = self.dialect, Notes(), layout.spelling.skip_bad
        data = self.span.read(self.file, self.kind, self.encoding)
        fields = self._regular(data, notes) or self._irregular(data, notes, skip_bad)
        notes.skipped[BLANK] -= sum(lines for *_, lines in self.span.holes)
        places = dialect.places.columns

        def locate(row: int) -> str:
            rows = self._rows(data, Notes(), skip_bad, strict=skip_bad)
            return f"line {next(itertools.islice(rows, row, None))[0]}"

        columns = {label: fields[at] for label, at in places.items()}
        guessed = self.encoding if self.guessed else None
        raw = Raw(self.file.name, columns, locate, notes, dialect.delimiter, guessed)
        raw = raw.with_places(dialect.places)
        raw.drop(_empty_rows(raw, list(places)), BLANK)
        self._note_total(raw, layout)
        return raw

    def _regular(self, data: bytes, notes: Notes) -> dict[int, pa.Array] | None:
        """Read rows that all have the same fields, or return None."""
        dialect, quoted = self.dialect, b'"' in data
        if dialect.delimiter == " " or (quoted and f'{dialect.delimiter} "'.encode() in data):
            return None
        spare = range(len(dialect.header), dialect.width)
        wanted = [str(at) for at in {*dialect.places.columns.values(), *spare}]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(at) for at in range(dialect.width)],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, TEXT)
                ),
            )
        except pa.ArrowInvalid:
            return None
        lines = count_of(b"\n", data) + (not data.endswith((b"\n", b"\r")))
        if b"\r" in data:
            lines += count_of(b"\r", data) - data.count(b"\r\n")
        # Arrow lets a quote that is never closed swallow the rows below it.
        if quoted and (lines != len(table) or data.count(b'"') % 2):
            return None
        if any(pc.any(pc.not_equal(table[str(at)], "")).as_py() for at in spare):
            return None
        notes.skipped[BLANK] += lines - len(table)
        return {int(name): normalised(table[name]) for name in wanted}

    def _irregular(self, data: bytes, notes: Notes, skip_bad: bool) -> dict[int, pa.Array]:
        parts: dict[int, list[pa.Array]] = {at: [] for at in self.dialect.places.columns.values()}
        rows = self._rows(data, notes, skip_bad, strict=True)
        step = max(1, BATCH_SIZE // self.dialect.width)
        while batch := [fields for _, fields in itertools.islice(rows, step)]:
            for at, arrays in parts.items():
                arrays.append(pa.array([fields[at] for fields in batch], TEXT))
        return {at: normalised(pa.chunked_array(arrays, TEXT)) for at, arrays in parts.items()}

    def _records(
        self, data: bytes, skip_bad: bool, strict: bool
    ) -> Iterator[tuple[int, list[str] | None]]:
        """Yield each row with the number of its first line, or None for a line with a bad quote."""
        lines, at = data.splitlines(keepends=True), 0
        while at < len(lines):
            start, rest = at, (lines[later].decode() for later in range(at, len(lines)))
            reader = records(rest, self.dialect.delimiter, strict=strict)
            try:
                for fields in reader:
                    count = start + reader.line_num - at
                    # Two stray quotes would make one field of all the rows between them.
                    if skip_bad and count > 1 and len(fields) != self.dialect.width:
                        raise csv.Error
                    yield self.span.line + at, fields
                    at += count
            except csv.Error as error:
                if not skip_bad:
                    raise skippable(
                        f"{self.file.name}, line {self.span.line + at} cannot be read ({error}). "
                        "Look for a quote that is not closed, and close it."
                    ) from None
                yield self.span.line + at, None
                at += 1

    def _rows(
        self, data: bytes, notes: Notes, skip_bad: bool, *, strict: bool
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows that have the header's fields, and account for the other lines."""
        dialect = self.dialect
        for line, fields in self._records(data, skip_bad, strict):
            if fields is None:
                notes.skip(BAD_LINE, 1, f"{self.file.name}, line {line}, which has a stray quote")
                continue
            beyond = "".join(fields[len(dialect.header) :]).strip()
            if len(fields) >= dialect.fewest and not beyond:
                yield line, fields + [""] * (dialect.named - len(fields))
            elif is_blank(fields):
                notes.skipped[BLANK] += 1
            elif COMMENT.match(fields[0]):
                notes.skipped[NOT_DATA] += 1
            else:
                fault = (
                    f"{self.file.name}, line {line} has {len(fields)} fields where the header "
                    f"has {dialect.named}: {dialect.delimiter.join(fields)[:80]!r}"
                )
                if not skip_bad:
                    commas = beyond and dialect.delimiter == ","
                    hint = "; values with commas need quotes" if commas else ""
                    raise skippable(f"{fault}. Correct or remove the line{hint}.")
                notes.skip(BAD_LINE, 1, fault)

    def _note_total(self, raw: Raw, layout: Layout) -> None:
        for name in layout.keys if len(raw) > 1 else ():
            last = raw.columns[name][-1]
            if (
                re.fullmatch(r"(grand )?totals?:?|sum", str(last.as_py()).strip(), re.IGNORECASE)
                and pc.equal(raw.columns[name], last).true_count == 1
            ):
                raw.notes.warnings["total"] = (
                    f"{raw.place(len(raw) - 1)} is read as the object {last.as_py()!r}. "
                    "If it is a row of totals, remove it."
                )


def _empty_rows(raw: Raw, names: list[Column]) -> np.ndarray:
    """Which rows have nothing in these columns."""
    rows = np.ones(len(raw), bool)
    for name in names:
        if rows.any():
            column = raw.columns[name]
            rows &= mask(pc.equal(pc.binary_length(column), 0)) | mask(pc.ascii_is_space(column))
    return rows
